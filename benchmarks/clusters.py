"""Many workers, and workers that come and go. Most of them are the light ones of `crowd.py`."""

import os
import pickle
import random
import resource
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
import zarr
from distributed import get_task_stream

import dnmf
from benchmarks import data
from benchmarks.crowd import Crowd, crowd, sleepy
from benchmarks.harness import apart, main, table, timed, workers
from dnmf._engine.batch import Batch

R, CHUNKS = 10, 64
SMALL = 5.2e8  # such a worker has room for a sample and for W, but for none of A
FITS: dict[str, dict[str, Any]] = {"default": {}, "KL": {"loss": "kl"}, "masked": {"mask": "nan"}}


def tall(seconds: float, rows: int = 2500, has_gaps: bool = False, chunks: int = CHUNKS) -> Any:
    return sleepy(partial(data.sorted_counts, rows, has_gaps), chunks, seconds)


def warmed(cluster: Crowd, rows: int = 2500, **options: Any) -> None:
    """Have the child load its kernels and make its chunks, neither of which is to be timed."""
    A = tall(0, rows, "mask" in options)
    dnmf.fit(A, R, client=cluster.client, **options | {"init": "random", "max_iter": 1, "tol": 0})
    cluster.take_counts()


def reads_of(cluster: Crowd, A: Any) -> float:
    return sum(cluster.take_counts()[0].values()) / A.shape[0]


def churned(name: str, seconds: float, rows: int = 12_500, **options: Any) -> list[Any]:
    """A calm fit on 16 workers, and one in which a worker is replaced each fifth of a pass."""
    options |= FITS[name]
    A = tall(seconds / 4, rows, "mask" in options)
    with crowd(16, memory=SMALL) as cluster:
        warmed(cluster, rows, **options)
        calm_time, calm = timed(dnmf.fit, A, R, client=cluster.client, **options)
        calm_reads = reads_of(cluster, A)
        with cluster.churning(seconds / 5) as replaced:
            stormy_time, stormy = timed(dnmf.fit, A, R, client=cluster.client, **options)
        reads = reads_of(cluster, A)
    gap = (stormy.loss / calm.loss) ** 0.5 - 1
    return [name, *replaced, calm_reads, reads, reads / calm_reads, gap, calm_time, stormy_time]


CHURN = ["", "replaced", "calm reads", "reads", "ratio", "error over calm", "calm, s", "s"]


def churn(folder: Path) -> None:
    """A is 640 MB, and a pass takes 11 s. The last fit has no sample, and reads A 12 times."""
    plain = {"init": "random", "max_iter": 10, "tol": 0}
    table(CHURN, (churned(name, 11) for name in FITS))
    table(CHURN, [churned("default", 11, **plain)])


def _logged(log: Path, seconds: float, block: Any) -> Any:
    with open(log, "a") as file:
        file.write(f"{block.shape[0]}\n")
    time.sleep(seconds)
    return block


@contextmanager
def _killing(client: Any, seconds: float) -> Iterator[list[int]]:
    """Kill a random worker every so many seconds. Its nanny starts another."""
    is_over, dice, killed = threading.Event(), random.Random(0), list[int]()

    def kill() -> None:
        while not is_over.wait(seconds):
            pids = [nanny.pid for nanny in client.cluster.workers.values()]
            killed.append(dice.choice([pid for pid in pids if pid and pid not in killed]))
            with suppress(ProcessLookupError):
                os.kill(killed[-1], signal.SIGKILL)

    (killer := threading.Thread(target=kill)).start()
    try:
        yield killed
    finally:
        is_over.set()
        killer.join()


def killed(folder: Path) -> None:
    """Sixteen real processes, and SIGKILL. A pass takes 40 s, since they start on two cores."""
    seconds, log = 40, folder / "reads"
    values = np.vstack([data.sorted_counts(25_000, False, chunk) for chunk in range(CHUNKS)])
    stored = zarr.create_array(folder / "tall", data=values, chunks=(25_000, 200), overwrite=True)
    A = da.from_zarr(stored).map_blocks(partial(_logged, log, seconds / 4), meta=values[:0])

    def fitted() -> tuple[float, Any, float]:
        log.unlink(missing_ok=True)
        return *timed(dnmf.fit, A, R, output=folder / "model"), np.loadtxt(log).sum() / len(A)

    with workers(16, memory_limit="600MB", silence_logs=100) as client:
        calm_time, calm, calm_reads = fitted()
        with _killing(client, seconds / 5) as pids:
            stormy_time, stormy, reads = fitted()
        gap = data.true_error(values, stormy.W, stormy.H) / calm.relative_error - 1
    row = [len(pids), calm_reads, reads, reads / calm_reads, gap, calm_time, stormy_time]
    table(CHURN, [["default, killed", *row]])


def after(event: Callable[[], object], cluster: Crowd, A: Any, passes: int = 6) -> list[float]:
    """What A costs in reads and in moves, from an event after the second pass to the end."""

    def callback(record: Any) -> None:
        if record.iteration == 2:
            cluster.take_counts()
            event()

    options = {"init": "random", "max_iter": passes, "tol": 0, "callback": callback}
    dnmf.fit(A, R, client=cluster.client, **options)
    reads, moved = cluster.take_counts()
    return [sum(reads.values()) / A.shape[0], moved / A.nbytes]


def workers_in_passes(cluster: Crowd, A: Any, newcomers: int) -> list[int]:
    """How many work in each of the three passes after some have joined."""
    ends = list[float]()

    def callback(record: Any) -> None:
        ends.append(time.time())
        if record.iteration == 1:
            cluster.join(newcomers)

    with get_task_stream(cluster.client) as stream:
        dnmf.fit(A, R, client=cluster.client, init="random", max_iter=4, tol=0, callback=callback)
    runs = [
        (t["startstops"][-1]["stop"], t["worker"]) for t in stream.data if "update-W" in t["key"]
    ]
    return [len({who for when, who in runs if a < when <= b}) for a, b in pairwise(ends)]


@contextmanager
def frozen_worker(cluster: Crowd) -> Iterator[Callable[[], None]]:
    """Add a worker that is a process of its own. Gives a function that suspends it."""
    words = "worker", cluster.client.scheduler.address, "--no-nanny", "--nthreads=1"
    local = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    count = len(cluster.client.nthreads())
    command = [sys.executable, "-m", "dask", *words, *local, "--memory-limit=8GB"]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=settings) as process:
        try:
            cluster.client.wait_for_workers(count + 1, timeout=60)
            yield partial(process.send_signal, signal.SIGSTOP)
        finally:
            process.kill()


def changes(folder: Path) -> None:
    A, rows = tall(0.05), []
    events = {
        "nothing happens": lambda cluster: None,
        "the oldest of eight is replaced": Crowd.replace,
        "it leaves, and another comes two seconds later": _replace_slowly,
        "a 400 MB worker joins eight of 8 GB": lambda cluster: cluster.join(memory=4e8),
    }
    for label, event in events.items():
        with crowd(8) as cluster:
            warmed(cluster)
            rows.append([label, *after(partial(event, cluster), cluster, A, 60)])
    table(["", "reads of A", "moved, as a share of A"], rows)
    with crowd(1) as cluster:
        used = workers_in_passes(cluster, A, 31)
    table(["workers in the first pass after 31 join one", "the second", "the third"], [used])
    rows = []
    for when in (0, 2):
        with crowd(4) as cluster, frozen_worker(cluster) as freeze:
            warmed(cluster)
            calm = timed(after, bool, cluster, A)[0]
            if not when:
                freeze()
            rows.append([when, calm, timed(after, freeze, cluster, A)[0]])
    table(["one of five is frozen after pass", "calm, s", "s"], rows)


def _replace_slowly(cluster: Crowd) -> None:
    cluster.leave()
    threading.Timer(2, cluster.join).start()


def driver_pass(count: int, threads: int = 1, passes: int = 12) -> list[float]:
    """In a pass: the driver's processor time, the seconds, and the graphs that it submits."""
    marks, A = [], tall(0, rows=100, chunks=1024)
    with (
        crowd(count, threads) as cluster,
        mock.patch.object(cluster.client, "get", wraps=cluster.client.get) as get,
    ):

        def callback(record: Any) -> None:
            marks.append((time.process_time(), time.perf_counter(), get.call_count))
            get.call_args_list.clear()
            get.mock_calls.clear()

        options = {"init": "random", "max_iter": passes, "tol": 0, "callback": callback}
        dnmf.fit(A, R, client=cluster.client, **options)
    return np.median(np.diff(marks, axis=0), axis=0).tolist()


def driver(folder: Path) -> None:
    sizes = (4, 1), (16, 1), (64, 1), (128, 1), (16, 8)
    found = [(size, driver_pass(*size)) for size in sizes]
    rows = ([*size, 1e3 * own[0], own[0] / found[0][1][0], *own[1:]] for size, own in found)
    table(["workers", "threads", "the driver, ms", "over four workers", "s", "graphs"], rows)


def _pickled(batch: Batch, *_: Any) -> None:
    pickle.dumps(batch)
    raise StopAsyncIteration


def planned(folder: str, opener: str, chunks: int) -> list[float]:
    """Seconds and peak GB, from a store of 100 MB chunks to the pickled graph of a first pass."""
    shape, chunk = (chunks * 6250, 4000), (6250, 4000)
    zarr.create_array(folder, shape=shape, chunks=chunk, dtype="f4", overwrite=True)
    with crowd(256, 32, 256e9) as cluster, mock.patch.object(Batch, "submit", _pickled):
        started = time.perf_counter()
        with suppress(StopAsyncIteration):
            dnmf.fit(OPENERS[opener](folder), 120, client=cluster.client)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return [time.perf_counter() - started, peak]


OPENERS: dict[str, Callable[[str], Any]] = {
    "its path": str,
    "`da.sqrt(da.from_zarr(path))`": lambda path: da.sqrt(da.from_zarr(path)),
}


def plans(folder: Path) -> None:
    """For 256 workers of 32 threads."""

    def row(opener: str) -> list[Any]:
        sizes = 100_000, 1_000_000
        few, many = (apart(planned, folder / "empty.zarr", opener, size) for size in sizes)
        return [opener, *few, *many, many[0] / few[0]]

    header = ["100,000 chunks: s", "the driver's peak, GB", "a million: s", "GB", "ratio of times"]
    table(["the input", *header], map(row, OPENERS))


def whole_fit(count: int, seconds: float, rows: int, memory: float) -> tuple[float, float]:
    """The time and the reads of a default fit. One worker would take so long to read all of A."""
    with crowd(count, memory=memory) as cluster:
        dnmf.fit(tall(0, rows, chunks=256), R, client=cluster.client)
        cluster.take_counts()
        A = tall(seconds / 256, rows, chunks=256)
        return timed(dnmf.fit, A, R, client=cluster.client)[0], reads_of(cluster, A)


def speed_up(folder: Path) -> None:
    """The model is that of docs/scaling.md: the reads share out, and the rest does not."""

    def row(label: str, seconds: float, *sizes: Any) -> list[Any]:
        (few, reads), (many, _) = (whole_fit(count, seconds, *sizes) for count in (8, 64))
        rests = [whole - round(reads) * seconds / n for whole, n in ((few, 8), (many, 64))]
        return [label, seconds, reads, few, many, few / many, *rests, f"{rests[1] / many:.0%}"]

    cases = [("2.6 GB, streamed", 12_500, SMALL), ("0.2 GB, kept", 1000, 8e9)]
    header = ["A", "a read, worker-seconds", "reads", "8 workers, s", "64", "ratio"]
    rows = (row(label, seconds, *sizes) for label, *sizes in cases for seconds in (256, 1024))
    table([*header, "not reading on 8, s", "on 64", "its share on 64"], rows)


if __name__ == "__main__":
    main(churn, killed, changes, driver, plans, speed_up)
