"""Workers that die, join and leave."""

import multiprocessing
import os
import signal
import threading
import time
from collections import Counter
from functools import partial
from itertools import count

import dask
import numpy as np
import pytest
from distributed import Status, get_task_stream, get_worker
from distributed.utils import get_mp_context
from support import chunked, cluster_client, corpus, planted, true_error, wait_until

import dnmf
from dnmf._cli.clusters import local_cluster
from dnmf._engine.cluster import Cluster
from dnmf._engine.cutting import Cutter

A = planted(4000, 80, noise=0.3)
OPTIONS = {"max_iter": 25, "tol": 0}


@pytest.fixture(scope="module", autouse=True)
def forked_workers():
    """These tests start some twenty workers. A fork server imports dnmf once for all of them."""
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    # A send to a worker that has just died waits for this long.
    patience = {"distributed.comm.timeouts.connect": "6s"}
    with dask.config.set(patience | {"distributed.worker.multiprocessing-method": method}):
        get_mp_context().set_forkserver_preload(["dnmf._fit.api"])
        yield


@pytest.fixture(scope="module")
def own():
    with cluster_client() as client:
        yield client


@pytest.fixture
def client(own):
    own.cluster.scale(2)
    own.wait_for_workers(2)
    return own


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def fit_with(client, event, source=None):
    """Fit, with something happening after the fifth pass. It must not change the outcome."""

    def callback(record):
        if record.iteration == 5:
            event()

    source = chunked(A, 250) if source is None else source
    result = dnmf.fit(source, 6, client=client, callback=callback, **OPTIONS)
    assert result.relative_error == pytest.approx(
        dnmf.fit(A, 6, **OPTIONS).relative_error, rel=2e-3
    )
    return result


@pytest.mark.parametrize("delay", [0, 0.05])
def test_a_worker_killed_at_any_moment(delay, client, caplog):
    pid = min(client.run(os.getpid).values())
    fit_with(client, threading.Timer(delay, os.kill, (pid, signal.SIGKILL)).start)
    assert "is gone" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize(
    ("owner", "step", "call"),
    [
        (Cluster, "by_blocks", 1),
        (Cluster, "_submit_with_copies", 3),
        (Cluster, "_copy", 3),
        (Cluster, "_copy", 25),
    ],
    ids=["before the blocks", "amid them", "while H is sent", "while it is passed on"],
)
def test_a_worker_killed_in_a_fit_by_blocks(loss, owner, step, call, client, tmp_path, monkeypatch):
    monkeypatch.setattr(Cutter, "_block_height", lambda *_: 2048)
    wide, calls, usual = corpus(3000), count(1), getattr(owner, step)

    def deadly(*arguments):
        if next(calls) == call:
            kill_a_worker(client)
        return usual(*arguments)

    start = dnmf.fit(wide, 6, loss=loss, max_iter=2, tol=0)
    options = {"loss": loss, "init": start, "max_iter": 3, "tol": 0}
    expected = dnmf.fit(chunked(wide, (375, -1)), 6, client=client, **options)
    monkeypatch.setattr(owner, step, deadly)
    result = dnmf.fit(chunked(wide, (375, -1)), 6, client=client, output=tmp_path / "m", **options)
    assert next(calls) > call
    assert result.loss == pytest.approx(expected.loss, rel=1e-3 if loss == "kl" else 1e-9)
    assert result.relative_error == pytest.approx(true_error(wide.toarray(), result))


def test_an_input_from_the_drivers_memory_is_sent_again(client):
    fit_with(client, lambda: kill_a_worker(client), A)


def test_a_worker_that_dies_while_it_reads(client, tmp_path):
    def read(block, block_id):
        if block_id[0] == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    fit_with(client, lambda: None, chunked(A, 250, np.asarray).map_blocks(read, meta=A[:0]))
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_all_workers_restarted_during_the_fit_and_after_it():
    # A new cluster, since `restart` can hang on a nanny that has just replaced its worker.
    with cluster_client() as client, client.as_current():
        result = fit_with(client, client.restart)
        client.restart()
        assert true_error(A, result) == pytest.approx(result.relative_error)


@pytest.mark.slow
def test_a_worker_that_joins_gets_work_and_one_may_retire(client):
    client.cluster.scale(1)
    wait_until(lambda: len(client.nthreads()) == 1)

    def grow():
        client.cluster.scale(2)
        client.wait_for_workers(2)

    with get_task_stream(client) as stream:
        fit_with(client, grow)
    assert len({task["worker"] for task in stream.data if "update-W" in task["key"]}) == 2
    fit_with(client, lambda: client.cluster.scale(1))


def test_with_no_workers_left_it_says_so_and_gives_up(client, caplog, tmp_path):
    def callback(record):
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())

    with (
        dask.config.set({"dnmf.worker-timeout": "1s"}),
        pytest.raises(RuntimeError, match="no workers for 1 s"),
    ):
        dnmf.fit(chunked(A, 250), 6, client=client, callback=callback, checkpoint=tmp_path)
    assert "no workers; waiting up to 1 s" in caplog.text
    assert (tmp_path / "checkpoint.npz").exists()


@pytest.mark.slow
def test_the_command_lines_workers_come_back_however_long_they_take():
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"}),
        local_cluster(1) as client,
    ):
        fit_with(client, lambda: kill_a_worker(client))


def set_status(name, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
    dask_worker.status = Status[name]


@pytest.mark.parametrize("delay", [0, 0.02])
@pytest.mark.slow
def test_the_others_finish_when_a_worker_is_paused(delay):
    with cluster_client(3, processes=False) as client:
        pause = partial(client.run, set_status, "paused", workers=[min(client.nthreads())])
        fit_with(client, threading.Timer(delay, pause).start)


def test_a_worker_that_pauses_with_tasks_in_hand_gives_them_up(tmp_path):
    def read(block, block_id):
        if block_id[0] == 1 and not (tmp_path / "paused").exists():
            (tmp_path / "paused").touch()
            get_worker().loop.add_callback(set_status, "paused", get_worker())
            time.sleep(0.1)
        return block

    with cluster_client(2, processes=False) as client:
        fit_with(client, lambda: None, chunked(A, 250, np.asarray).map_blocks(read, meta=A[:0]))


def slowly(block):
    time.sleep(0.15)
    return block


@pytest.mark.slow
def test_an_adaptive_cluster_starts_from_nothing_and_grows():
    source = chunked(A, 250, np.asarray).map_blocks(slowly, meta=A[:0])
    with cluster_client(0, processes=False) as client, get_task_stream(client) as stream:
        client.cluster.adapt(
            minimum=0, maximum=3, interval="50ms", target_duration="200ms", wait_count=40
        )
        fit_with(client, lambda: None, source)
    assert len({task["worker"] for task in stream.data if "update-W" in task["key"]}) > 1


@pytest.mark.slow
def test_a_slow_worker_loses_work_to_the_others():
    def read(block):
        # Dask never moves a kind of task that it has seen to take next to no time.
        time.sleep(0.4 if get_worker().name == 0 else 0.03)
        return block

    source = chunked(A, 250, np.asarray).map_blocks(read, meta=A[:0])
    with (
        dask.config.set({"distributed.scheduler.work-stealing-interval": "100ms"}),
        cluster_client(2, processes=False) as client,
        get_task_stream(client) as stream,
    ):
        dnmf.fit(source, 6, client=client, max_iter=1, tol=0)
    batch = lambda task: int(task["key"].split("-")[-2])  # noqa: E731
    # A partition that was moved is loaded once more, at home and with no read.
    loads = sorted((t for t in stream.data if "load" in t["key"]), key=batch)
    assert sorted(Counter(task["worker"] for task in loads[:4]).values()) == [1, 3]


@pytest.mark.slow
def test_a_sum_is_taken_back_from_a_worker_that_pauses(monkeypatch):
    """The worker has run its partitions, and pauses before it can add up their totals."""
    submit, paused = Cluster._submit, []

    def pausing(self, batch, keys):
        if "sum-update-W" in keys[0] and not paused:
            paused.append(self._layout.placement.homes[0].name)
            self.client.run(refuse_sums, workers=paused)
        return submit(self, batch, keys)

    def refuse_sums(dask_worker):
        compute = dask_worker.stream_handlers["compute-task"]

        def pause_first(**message):
            if "sum-update-W" in message["key"]:
                set_status("paused", dask_worker)
            compute(**message)

        dask_worker.stream_handlers["compute-task"] = pause_first

    monkeypatch.setattr(Cluster, "_submit", pausing)
    with cluster_client(5, processes=False) as client:
        result = dnmf.fit(chunked(A, 250), 6, client=client, max_iter=1, tol=0)
        assert client.scheduler_info()["workers"][paused[0]]["status"] == "paused"
    np.testing.assert_allclose(result.H, dnmf.fit(A, 6, max_iter=1, tol=0).H, atol=1e-8)


@pytest.mark.slow
def test_rows_that_kill_every_worker_are_named_and_memory_is_not_blamed(client, monkeypatch):
    def read(block, block_id):
        if block_id[0] == 5:
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    monkeypatch.setattr("dnmf._engine.cluster.MOST_SETBACKS", 3)
    source = chunked(A, 250, np.asarray).map_blocks(read, meta=A[:0])
    with pytest.raises(RuntimeError, match=r"'survey' on rows .*1,000 to 1,999.* died with no"):
        dnmf.fit(source, 6, client=client)
