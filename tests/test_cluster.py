"""On real worker processes."""

import asyncio
import gc
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import distributed.client
import numpy as np
import pytest
from distributed import get_task_stream
from support import chunked, cluster_client, planted, true_error, wait_until

import dnmf

A = planted(2000, 60)


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def assert_clean(client):
    gc.collect()
    wait_until(lambda: task_count(client) == 0, 10)
    held = lambda dask_worker: len(dask_worker.data)  # noqa: E731
    wait_until(lambda: not any(client.run(held).values()), 10)


def test_both_workers_work_on_tasks_with_readable_names(client):
    with get_task_stream(client) as stream:
        result = dnmf.fit(chunked(A, 100), 6, client=client)
    updates = [task for task in stream.data if task["key"].startswith("dnmf-update-W-")]
    assert len({task["worker"] for task in updates}) == 2
    assert result.relative_error == pytest.approx(true_error(A, result))


def test_more_than_four_workers_sum_in_a_tree():
    options = {"init": "random", "max_iter": 5, "tol": 0}
    with cluster_client(5) as client, get_task_stream(client) as stream:
        result = dnmf.fit(chunked(A, 100), 6, client=client, **options)
    assert any(task["key"].startswith("dnmf-sum-") for task in stream.data)
    np.testing.assert_allclose(result.H, dnmf.fit(A, 6, **options).H, atol=1e-9)


def test_the_same_set_up_gives_the_same_bits(client):
    lazy = chunked(A.astype(np.float32), 100)
    assert len({dnmf.fit(lazy, 6, client=client).H.tobytes() for _ in range(3)}) == 1


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, ZeroDivisionError])
def test_a_fit_leaves_nothing_behind_however_it_ends(ending, client):
    def callback(record):
        if ending and record.iteration == 3:
            raise ending

    if ending:
        with pytest.raises(ending):
            dnmf.fit(chunked(A, 100), 6, client=client, callback=callback)
    else:
        dnmf.fit(chunked(A, 100), 6, client=client)
    with pytest.raises(ValueError, match="nonnegative"):
        dnmf.fit(chunked(-A, 100), 6, client=client)
    assert_clean(client)


def test_a_fit_that_fails_in_the_middle_of_a_send_leaves_nothing_behind(client, monkeypatch):
    deliver, stalled = distributed.client.scatter_to_workers, []

    async def stall_one_survey(workers, data, *rest):
        receipt = await deliver(workers, data, *rest)
        if not stalled and any(key.startswith("dnmf-share-") for key in data):
            stalled.append(workers)
            await asyncio.sleep(3)  # meanwhile the other worker finds a negative value
        return receipt

    monkeypatch.setattr(distributed.client, "scatter_to_workers", stall_one_survey)
    with pytest.raises(ValueError, match="nonnegative"):
        dnmf.fit(-A, 6, client=client)
    assert stalled
    assert_clean(client)


def test_the_task_count_stays_flat(client):
    counts = []
    watch = lambda record: counts.append(task_count(client))  # noqa: E731
    dnmf.fit(chunked(A, 100), 6, client=client, max_iter=100, tol=0, callback=watch)
    assert max(counts) <= 12


def test_two_fits_share_a_client(client):
    def fit(matrix):
        return dnmf.fit(chunked(matrix, 100), 6, client=client, max_iter=20, tol=0).H

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fit, (A, A[::-1] * 2)))
    np.testing.assert_array_equal(together, [fit(A), fit(A[::-1] * 2)])


def test_a_large_input_and_a_large_h_raise_no_warning(client, recwarn):
    wide = np.random.default_rng(0).random((60, 100_000), np.float32)  # H takes 16 MB
    with client.as_current():
        for source in (wide, da.from_array(wide, (10, -1)), da.ones(wide.shape, chunks=(10, -1))):
            result = dnmf.fit(source, 40, init="random", max_iter=2, tol=0)
            assert np.asarray(result.W).shape == (60, 40)
    assert not [warning for warning in recwarn if "large graph" in str(warning.message)]


def test_a_persisted_input(client):
    with client.as_current():
        result = dnmf.fit(client.persist(da.from_array(A, (300, 25))), 6)
        assert true_error(A, result) < 0.03
    del result
    assert_clean(client)


def test_a_worker_with_another_version_is_refused(client):
    def claim(version):
        import dnmf

        dnmf.__version__ = version

    client.run(claim, "0.0.1")
    try:
        with pytest.raises(ValueError, match=r"has dnmf 0\.0\.1, but this process has"):
            dnmf.fit(A, 2, client=client)
    finally:
        client.run(claim, dnmf.__version__)


def test_a_worker_without_dnmf_is_refused(client):
    def hide(hidden):
        import sys

        if hidden:
            sys.modules["hidden dnmf"], sys.modules["dnmf"] = sys.modules.get("dnmf"), None
        else:
            sys.modules["dnmf"] = sys.modules.pop("hidden dnmf")

    dnmf.fit(A, 2, client=client)
    client.run(hide, True)
    try:
        with pytest.raises(ValueError, match="cannot import dnmf"):
            dnmf.fit(A, 2, client=client)
    finally:
        client.run(hide, False)
