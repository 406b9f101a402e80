"""On real worker processes."""

import asyncio
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import distributed.client
import joblib
import numpy as np
import pytest
from distributed import Client, get_task_stream
from distributed.system import MEMORY_LIMIT
from sklearn.model_selection import GridSearchCV
from support import (
    chunked,
    cluster_client,
    planted,
    task_count,
    true_error,
    wait_until_clean,
)

import dnmf
from dnmf._engine.engine import Engine
from dnmf._engine.memory import Host, Needs
from dnmf._engine.reading import Reading
from dnmf._engine.resources import Resources
from dnmf._engine.workers import Workers

A = planted(2000, 60)


def test_both_workers_work_on_tasks_with_readable_names(client):
    with get_task_stream(client) as stream:
        result = dnmf.fit(chunked(A, 100), 6, client=client)
    updates = [task for task in stream.data if task["key"].startswith("dnmf-update-W-")]
    assert len({task["worker"] for task in updates}) == 2
    assert result.relative_error == pytest.approx(true_error(A, result))


@pytest.mark.slow
def test_sixteen_workers_sum_in_a_tree():
    options = {"init": "random", "max_iter": 3, "tol": 0}
    with cluster_client(16, processes=False) as client, get_task_stream(client) as stream:
        result = dnmf.fit(chunked(A, 50), 6, client=client, **options)
    assert len({task["worker"] for task in stream.data if "update-W" in task["key"]}) == 16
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
    wait_until_clean(client)


def test_a_fit_that_is_interrupted_in_a_send_leaves_nothing_behind(client, monkeypatch):
    deliver = distributed.client.scatter_to_workers

    async def interrupt(workers, data, *rest):
        receipt = await deliver(workers, data, *rest)
        if any(key.startswith("dnmf-H-") for key in data):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
            await asyncio.sleep(0.3)
        return receipt

    monkeypatch.setattr(distributed.client, "scatter_to_workers", interrupt)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        dnmf.fit(A, 6, client=client)
    signal.signal(signal.SIGUSR1, before)
    time.sleep(0.5)
    wait_until_clean(client)


@pytest.mark.slow
def test_the_task_count_stays_flat(client):
    counts = []
    watch = lambda record: counts.append(task_count(client))  # noqa: E731
    dnmf.fit(chunked(A, 100), 6, client=client, max_iter=40, tol=0, callback=watch)
    assert max(counts[20:]) <= max(counts[:20]) <= 24


@pytest.mark.slow
def test_two_fits_share_a_client(client):
    def fit(matrix):
        return dnmf.fit(chunked(matrix, 100), 6, client=client, max_iter=20, tol=0).H

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fit, (A, A[::-1] * 2)))
    np.testing.assert_array_equal(together, [fit(A), fit(A[::-1] * 2)])


@pytest.mark.slow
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
    wait_until_clean(client)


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


def test_fits_inside_tasks_that_take_every_thread(client):
    def fit(make):
        return dnmf.fit(make(A), 6, max_iter=3, tol=0).H

    futures = client.map(fit, [np.asarray, *[lambda A: chunked(A, 500)] * 2], pure=False)
    for H in client.gather(futures):
        np.testing.assert_allclose(H, fit(np.asarray), atol=1e-9)


@pytest.mark.slow
def test_a_grid_search_under_joblibs_dask_backend(client):
    score = lambda model, X, y=None: -model.reconstruction_err_  # noqa: E731
    search = GridSearchCV(
        dnmf.NMF(max_iter=5, tol=0), {"n_components": [2, 6]}, scoring=score, cv=2
    )
    with client.as_current(), joblib.parallel_config("dask", client=client):
        assert search.fit(A).best_params_ == {"n_components": 6}


def test_an_asynchronous_client_is_refused_by_name(client):
    async def call():
        async with Client(client.scheduler.address, asynchronous=True):
            dnmf.fit(A, 2)

    with pytest.raises(ValueError, match="asynchronous"):
        asyncio.run(call())


def test_workers_with_no_limit_share_their_machine():
    with cluster_client(4, processes=False, memory_limit=0) as client:
        assert sum(host.limit for host in Workers(client).running()) <= MEMORY_LIMIT


@pytest.mark.slow
def test_workers_too_small_for_the_compiler_are_warned_of(caplog):
    with cluster_client(1, memory_limit="512MB") as client:
        dnmf.fit(chunked(A, 100), 6, client=client, max_iter=2, tol=0)
    assert "may spill" in caplog.text


def test_a_large_job_has_tasks_for_far_more_workers_than_it_starts_with(client):
    large = da.ones((50_000_000, 1000), dtype="f4", chunks=(50_000, -1))  # 200 GB, never read
    with Engine.opened(large, Needs(20, 20), Reading(large.dtype), Resources(client)) as engine:
        assert len(engine.layout.partitions) >= 100


def test_a_worker_whose_dnmf_is_broken_is_refused_with_the_cause(monkeypatch):
    with cluster_client(1, processes=False) as client:
        monkeypatch.setattr(Host, "here", lambda limit: Host("driver", 1, 10**9, 0, True))
        monkeypatch.setattr("dnmf._engine.memory.in_use", lambda: 1 / 0)
        with pytest.raises(ValueError, match=r"cannot import dnmf \(ZeroDivisionError"):
            dnmf.fit(A, 2, client=client)


def test_a_scheduler_without_dnmf_is_named(tmp_path):
    (tmp_path / "dnmf.py").write_text("raise ModuleNotFoundError('dnmf')")
    file, local = (
        tmp_path / "address",
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    )
    words = "-m", "dask", "scheduler", "--port", "0", "--no-dashboard", "--scheduler-file", file
    with subprocess.Popen([sys.executable, *words, *local], cwd=tmp_path) as scheduler:
        try:
            with (
                Client(scheduler_file=str(file), set_as_default=False) as client,
                pytest.raises(ValueError, match="The scheduler at .* cannot import dnmf"),
            ):
                dnmf.fit(A, 2, client=client)
        finally:
            scheduler.kill()
