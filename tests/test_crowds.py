"""Many light workers that come and go: the cases of `benchmarks/clusters.py`, small."""

import gc
import re
import threading
import time
import weakref
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import get_task_stream
from support import dense, python, true_error, wait_until, wait_until_clean

import dnmf
from benchmarks import clusters, data
from benchmarks.clusters import R, after, frozen_worker, reads_of, tall, workers_in_passes
from benchmarks.crowd import crowd, sleepy
from dnmf._engine import engine
from dnmf._engine.placement import Keeps, Placement
from dnmf._engine.remote import Remote
from dnmf._run import plan, progress, sizing

ROWS = 200
A = tall(0, ROWS)
FEW = {"init": "random", "max_iter": 3, "tol": 0}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def shared():
    with crowd(0) as cluster:
        yield cluster


@pytest.fixture
def of(shared, monkeypatch):
    """Gives a crowd of so many new workers. Their process has loaded its kernels already."""
    monkeypatch.setattr(sizing, "_WORTH_A_SAMPLE", 0)

    def renewed(*sizes, **named):
        shared.clear()
        wait_until(lambda: not shared.client.nthreads())
        shared.join(*sizes, **named)
        shared.take_counts()
        return shared

    return renewed


@pytest.fixture
def streamed(monkeypatch):
    """No worker has room for any of A."""
    allowances = Placement.allowances
    monkeypatch.setattr(Placement, "holds_all", False)
    monkeypatch.setattr(
        Placement,
        "allowances",
        lambda own, keeps, ahead: allowances(own, Keeps(*keeps[:2], bands=False), ahead),
    )


def names(stream):
    return {dask.utils.key_split(task["key"]) for task in stream.data}


def test_the_totals_of_many_workers_are_those_of_one_process_and_repeat(of):
    cluster = of(12, threads=2)
    first, second = (dnmf.fit(A, R, client=cluster.client, **FEW).H for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, dnmf.fit(dense(A), R, **FEW).H, atol=2e-4)
    wait_until_clean(cluster.client)
    plugins = cluster.client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.plugins))
    assert not [name for name in plugins if "keeper" in name]


@slow
@pytest.mark.parametrize("name", clusters.FITS)
def test_a_streamed_fit_ends_while_a_worker_is_replaced_in_each_fifth_of_a_pass(name, of, streamed):
    options, seconds = clusters.FITS[name], 1.6
    cluster = of(16)
    fit = partial(dnmf.fit, r=R, client=cluster.client, **options)
    calm = fit(tall(0, ROWS, "mask" in options))
    calm_reads = reads_of(cluster, A)
    with cluster.churning(seconds / 5) as replaced:
        stormy = fit(tall(seconds / 4, ROWS, "mask" in options))
    assert replaced[0] >= 8
    # A busy machine draws a pass out, and so has more workers replaced in it.
    assert reads_of(cluster, A) < calm_reads + 3 * replaced[0] / clusters.CHUNKS
    assert stormy.loss == pytest.approx(calm.loss, rel=2e-3)


def test_a_replaced_worker_costs_only_its_share(of):
    cluster = of(8)
    reads, moved = after(cluster.replace, cluster, A, 4)
    assert reads == 1 / 8
    assert moved < 0.02


@pytest.mark.parametrize("memory", [1e6, 3e8], ids=["too small for H", "with no room to keep"])
def test_a_small_worker_costs_the_others_nothing(memory, of):
    cluster, large = of(8), tall(0, 2500)
    reads, moved = after(partial(cluster.join, memory=memory), cluster, large, 4)
    assert reads == 0
    assert moved < 0.01


def test_a_worker_that_is_too_small_is_named_and_waited_out(of, caplog):
    cluster = of(1)
    cluster.join(memory=1e5)
    leave = lambda record: record.iteration == 1 and cluster.leave()  # noqa: E731
    with (
        dask.config.set({"dnmf.worker-timeout": "200ms"}),
        pytest.raises(RuntimeError, match="apart from 1 with too little memory"),
    ):
        dnmf.fit(A, R, client=cluster.client, callback=leave, **FEW)
    assert "gets no work: its 100 kB are too few" in caplog.text


def test_a_cluster_that_grows_is_used(of):
    assert workers_in_passes(of(1), A, 31)[1] >= 24


def test_a_change_of_the_input_is_found_across_a_new_cut(of, streamed, tmp_path):
    cluster, flag = of(1), tmp_path / "changed"
    source = A.map_blocks(lambda block: block + flag.exists(), meta=A._meta)

    def grow(record):
        cluster.join(7)
        flag.touch()

    with pytest.raises(ValueError, match="input changed during the fit"):
        dnmf.fit(source, R, client=cluster.client, callback=grow, **FEW)


def growing_in_the_survey(cluster, rows, caplog, memory=8e9):
    """A first pass that would take one worker 13 s. More join once so many rows have been read."""
    source, read = tall(0.2, ROWS), []

    def grow():
        def is_due():
            read.extend(cluster.take_counts()[0].values())
            return sum(read) > rows + 3 * ROWS  # three chunks are read for their size

        wait_until(is_due)
        cluster.join(15, memory=memory)

    (growing := threading.Thread(target=grow)).start()
    with caplog.at_level("INFO", "dnmf"):
        result = dnmf.fit(source, R, client=cluster.client, tol=1e-3)
    growing.join()
    assert result.relative_error == pytest.approx(true_error(dense(A), result), rel=1e-4)
    assert "Cut A again" in caplog.text
    return result


@slow
def test_rows_that_are_done_stay_done_when_a_pass_is_cut_again(of, streamed, caplog, monkeypatch):
    cluster, surveyed, add = of(1), [], engine.sums.Tally.add
    monkeypatch.setattr(
        engine.sums.Tally, "add", lambda *all_: surveyed.append(all_[1:3]) or add(*all_)
    )
    growing_in_the_survey(cluster, A.shape[0] * 0.6, caplog)
    heights = np.diff(surveyed).ravel()
    first = heights[: 1 + np.cumsum(heights).tolist().index(A.shape[0])]  # no row comes twice
    assert first[0] == A.shape[0] / 4
    assert first[-1] <= A.shape[0] / 16


@slow
def test_a_cluster_that_grows_early_draws_a_larger_sample(of, streamed, caplog, monkeypatch):
    monkeypatch.setattr(Placement, "largest_sample", lambda own: 0.015 * len(own.hosts))
    monkeypatch.setattr(plan, "_is_worthwhile", lambda *_: True)
    growing_in_the_survey(of(1), ROWS, caplog)
    sizes = re.findall(r"Sample of ([\d,]+) rows", caplog.text)
    assert int(sizes[-1].replace(",", "")) > 0.05 * A.shape[0]


def test_a_large_sample_is_gathered_on_a_few_workers(of, monkeypatch):
    cluster, expected = of(16), dnmf.fit(dense(A), R, tol=1e-3)
    monkeypatch.setattr(engine, "DRIVER_BYTES", 0)
    with get_task_stream(cluster.client) as stream:
        result = dnmf.fit(A, R, client=cluster.client, tol=1e-3)
    on_samples = {t["worker"] for t in stream.data if t["key"].startswith("dnmf-sample-update-W")}
    assert 1 <= len(on_samples) <= 4
    assert result.loss == pytest.approx(expected.loss, rel=0.02)
    stages = "load", "survey", "sum-survey", "gather-sample", "update-W", "solve-W"
    assert {f"dnmf-{name}" for name in stages} <= names(stream)


@slow
def test_a_gathered_sample_outlives_its_workers(of, monkeypatch):
    cluster, passing, events = of(8), progress.Progress.passing, iter([True])
    monkeypatch.setattr(engine, "DRIVER_BYTES", 0)
    calm = dnmf.fit(A, R, client=cluster.client)

    def replace_all(*arguments):
        for _ in range(8 * next(events, False)):
            cluster.replace()
        passing(*arguments)

    monkeypatch.setattr(progress.Progress, "passing", replace_all)
    with get_task_stream(cluster.client) as stream:
        assert dnmf.fit(A, R, client=cluster.client).loss == pytest.approx(calm.loss, rel=0.02)
    assert "dnmf-draw-sample" in names(stream)


def test_small_samples_come_with_the_first_pass(of):
    cluster = of(4)
    with get_task_stream(cluster.client) as stream:
        assert dnmf.fit(A, R, client=cluster.client).settings["init"] == "sample"
    assert not [name for name in names(stream) if "sample" in name]


@pytest.mark.parametrize("count", [4, 24])
def test_a_pass_is_one_graph_and_one_send_however_many_workers_there_are(count, of, monkeypatch):
    cluster, calls, marks = of(count), [], []
    for name in ("get", "scatter", "run", "scheduler_info"):
        usual = getattr(cluster.client, name)
        noted = lambda *a, name=name, usual=usual, **k: calls.append((name, a)) or usual(*a, **k)  # noqa: E731
        monkeypatch.setattr(cluster.client, name, noted)
    options = FEW | {"callback": lambda record: marks.append(len(calls))}
    dnmf.fit(tall(0, 20, chunks=400), R, client=cluster.client, **options)
    (scatter, _), (get, (_, futures)) = calls[marks[1] : marks[2]]
    assert (scatter, get) == ("scatter", "get")
    assert len(futures) <= 16
    assert [name for name, _ in calls[: marks[0]]].count("scatter") == 2  # the survey, and a pass


@slow
@pytest.mark.parametrize("when", ["before the call", "after a pass"])
def test_the_others_go_on_without_a_frozen_worker(when, of, caplog):
    cluster, expected = of(4), dnmf.fit(dense(A), R, **FEW)
    with frozen_worker(cluster) as freeze:
        if when == "before the call":
            freeze()
        started, callback = time.monotonic(), lambda record: freeze()
        result = dnmf.fit(A, R, client=cluster.client, callback=callback, **FEW)
        assert time.monotonic() - started < 120  # Dask itself would wait for five minutes
    assert result.loss == pytest.approx(expected.loss, rel=0.1)
    assert ("does not answer" in caplog.text) == (when == "after a pass")


def test_a_worker_may_leave_at_any_look_at_the_cluster(of, monkeypatch):
    cluster, wait, looks = of(6), Remote._wait, iter(range(0, 9))

    def leaving(*arguments):
        if next(looks, 1) % 2 == 0:
            cluster.leave()
        return wait(*arguments)

    monkeypatch.setattr(Remote, "_wait", leaving)
    monkeypatch.setattr("dnmf._engine.workers._REPLACING", 0)
    result = dnmf.fit(tall(0.005, ROWS), R, client=cluster.client, **FEW)
    assert len(cluster.client.nthreads()) == 1
    assert result.n_iter == 3


def test_a_task_that_dask_blames_for_a_death_is_run_again(of):
    def strictly(limit, dask_scheduler):
        dask_scheduler.allowed_failures = limit

    async def remove_a_busy_one(dask_scheduler):
        for worker in list(dask_scheduler.workers.values()):
            if any("dnmf-load" in str(task.key) for task in worker.processing):
                return await dask_scheduler.remove_worker(worker.address, stimulus_id="test")

    cluster = of(3)
    remove = partial(cluster.client.run_on_scheduler, remove_a_busy_one)
    cluster.client.run_on_scheduler(strictly, 0)
    (removing := threading.Thread(target=wait_until, args=(remove,))).start()
    try:
        assert dnmf.fit(tall(0.03, ROWS), R, client=cluster.client, **FEW).n_iter == 3
    finally:
        removing.join()
        cluster.client.run_on_scheduler(strictly, 3)
    assert len(cluster.client.nthreads()) == 2


def test_a_new_cut_of_chunks_in_memory_and_lazy_ones_is_no_change(of):
    cluster, top = of(1), data.sorted_counts(4500, False, 0)
    mixed = da.concatenate([da.from_array(top, (100, -1)), A])
    grow = lambda record: record.iteration == 1 and cluster.join(9)  # noqa: E731
    assert dnmf.fit(mixed, R, client=cluster.client, callback=grow, **FEW).n_iter == 3


def test_the_input_is_freed_without_the_garbage_collector(of):
    client, values = of(2).client, dense(A)
    gc.disable()
    try:
        dnmf.fit(values, R, client=client, **FEW)
        left, values = weakref.ref(values), None
        assert left() is None
    finally:
        gc.enable()


@slow
def test_workers_that_never_stay_long_enough_are_the_cause_that_is_named(of, streamed, monkeypatch):
    monkeypatch.setattr("dnmf._engine.cluster.MOST_SETBACKS", 3)
    cluster = of(1)
    source = da.from_array(np.ones((40, 5)), (10, 5)).map_blocks(
        lambda block, block_id: time.sleep(3 * (block_id[0] == 2)) or block, meta=np.ones((0, 0))
    )
    with (
        cluster.churning(1),
        pytest.raises(RuntimeError, match="were shut down before they could finish"),
    ):
        dnmf.fit(source, 2, client=cluster.client)


def test_a_graph_that_the_scheduler_cannot_read_is_the_cause_that_is_named(of):
    class Foreign:
        def __reduce__(self):
            return __import__, ("a_module_of_the_drivers",)

        def __call__(self, chunk):
            return data.sorted_counts(ROWS, False, chunk)

        def __dask_tokenize__(self):
            return "foreign"

    with pytest.raises(RuntimeError, match="deserialization of the task graph"):
        dnmf.fit(sleepy(Foreign(), 4, 0), R, client=of(1).client)


def test_the_progress_names_the_stage_and_the_workers_and_follows_a_long_pass(
    of, caplog, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "LONG_IN_A_LOG", 0)
    monkeypatch.setattr(progress, "LONG_ON_A_BAR", 0)
    cluster, source = of(3), tall(0.04, ROWS)
    with caplog.at_level("INFO", "dnmf"):
        dnmf.fit(source, R, client=cluster.client, **FEW)
    assert "Surveying the matrix on 3 workers" in caplog.text
    assert re.search(r"This pass is [1-9]\d% done on 3 workers", caplog.text)
    assert re.search(r"Pass 2: .* s on 3 workers", caplog.text)
    dnmf.fit(source, R, client=cluster.client, progress=True, **FEW)
    bar = capsys.readouterr().err
    assert re.search(r"Surveying the matrix on 3 workers, [1-9]\d% of this pass", bar)
    assert "All rows on 3 workers" in bar


@slow
def test_what_a_dead_driver_kept_is_released():
    code = (
        "import os, sys, distributed, dnmf, numpy as np; distributed.Client(sys.argv[1]); "
        "dnmf.fit(np.ones((400, 9)), 2, callback=lambda record: os._exit(7))"
    )
    with crowd(2) as cluster:  # of its own, so that any task that is left is that driver's
        assert python(code, cluster.client.scheduler.address).returncode == 7
        wait_until_clean(cluster.client)
