"""Killed, paused and retired workers, killed drivers, the checkpoint's cost, and a long run."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
import scipy.sparse
from distributed import Status

import dnmf
from benchmarks import data
from benchmarks.harness import main, table, timed, workers
from dnmf._run.checkpointing import Checkpointer

RUNS, R = 25, 60
HEADER = ["", "runs", "undisturbed error", "lowest", "highest", "median s (undisturbed)"]


def _row(label: str, calm: tuple[float, float], runs: list[tuple[float, float]]) -> list[Any]:
    seconds, errors = np.transpose(runs)
    gaps = (f"{error / calm[1] - 1:+.3%}" for error in (errors.min(), errors.max()))
    return [label, len(runs), f"{calm[1]:.5f}", *gaps, f"{np.median(seconds):.1f} ({calm[0]:.1f})"]


def _error(result: Any) -> float:
    return data.true_error(data.real("20 Newsgroups"), result.W, result.H)


def _stored(folder: Path) -> Path:
    scipy.sparse.save_npz(folder / "news.npz", data.real("20 Newsgroups"))
    words = ["convert", folder / "news.npz", "-o", folder / "news.zarr", "--overwrite"]
    subprocess.run([sys.executable, "-m", "dnmf", *words], check=True, capture_output=True)
    return folder / "news.zarr"


def _set_status(name: str, dask_worker: Any) -> None:
    dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
    dask_worker.status = Status[name]


def _noted(began: list[bool], event: Any, *victim: Any) -> None:
    began.append(True)
    event(*victim)


def _kill(client: Any, address: str, pid: int) -> None:
    os.kill(pid, signal.SIGKILL)


def _pause(client: Any, address: str, pid: int) -> None:
    client.run(_set_status, "paused", workers=[address])


def _retire(client: Any, address: str, pid: int) -> None:
    client.retire_workers([address])


def _disturbed(label: str, event: Any, path: Path, **options: Any) -> list[Any]:
    """Fits on two workers, one of which meets with the event at a random moment."""
    rng, runs = np.random.default_rng(0), []
    with workers(2, silence_logs=100) as client:
        dnmf.fit(path, R, **options)
        calm, undisturbed = timed(dnmf.fit, path, R, **options)
        undisturbed = _error(undisturbed)
        while len(runs) < RUNS:
            victim, began = sorted(client.run(os.getpid).items())[rng.integers(2)], []
            timer = threading.Timer(rng.uniform(0, calm), _noted, (began, event, client, *victim))
            timer.start()
            seconds, result = timed(dnmf.fit, path, R, **options)
            in_time = bool(began)
            timer.cancel()
            timer.join()
            if began and event is _pause:
                client.run(_set_status, "running")
            elif began and event is _retire:
                client.cluster.scale(len(client.cluster.worker_spec) + 1)
            elif began:  # until the scheduler has noticed
                time.sleep(0.2)
            client.wait_for_workers(2, timeout=60)
            dnmf.fit(path, R, max_iter=1, tol=0, **options)  # a new worker imports dnmf
            runs += [(seconds, _error(result))] if in_time else []
    return _row(label, (calm, undisturbed), runs)


def disturbed_workers(folder: Path) -> None:
    events = {"a worker killed": _kill, "a worker paused": _pause, "a worker retired": _retire}
    path = _stored(folder)
    table(HEADER, (_disturbed(*each, path) for each in events.items()))


def random_start(folder: Path) -> None:
    """In its first passes such a fit has not yet chosen a minimum. Other seeds show the range."""
    path = _stored(folder)
    killed = _disturbed("a worker killed", _kill, path, init="random")
    fits = (timed(dnmf.fit, path, R, init="random", random_state=s) for s in range(RUNS + 1))
    first, *others = ((seconds, _error(result)) for seconds, result in fits)
    table(HEADER, [killed, _row("another seed, on threads", first, others)])


def killed_drivers(folder: Path) -> None:
    path, rng, runs = _stored(folder), np.random.default_rng(0), []
    dnmf.fit(path, R)
    calm, result = timed(dnmf.fit, path, R)
    while len(runs) < RUNS:
        saved = folder / f"checkpoint-{time.monotonic_ns()}"
        script = (
            f"from dnmf import fit; print(); fit({str(path)!r}, {R}, checkpoint={str(saved)!r})"
        )
        with subprocess.Popen([sys.executable, "-uc", script], stdout=subprocess.PIPE) as driver:
            while not (saved / "checkpoint.npz").exists() and driver.poll() is None:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, calm))
            driver.kill()
        if driver.returncode == -signal.SIGKILL:
            seconds, resumed = timed(dnmf.fit, path, R, checkpoint=saved)
            runs.append((seconds, _error(resumed)))
    table(HEADER, [_row("the driver killed", (calm, _error(result)), runs)])


def checkpoint_cost(folder: Path) -> None:
    costs, save = [], Checkpointer.save
    options = {"max_iter": 200, "tol": 0, "checkpoint": folder / f"cost-{time.monotonic_ns()}"}
    with mock.patch.object(Checkpointer, "save", lambda *all_: costs.append(timed(save, *all_)[0])):
        seconds = timed(dnmf.fit, data.real("20 Newsgroups"), 120, **options)[0]
    table(["run, s", "saves", "share"], [[seconds, len(costs), f"{sum(costs) / seconds:.1%}"]])


def long_run(folder: Path) -> None:
    rows, last = [], [0.0]
    with workers(2) as client:
        processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]

        def watch(record: Any) -> None:
            if record.iteration % 100 == 0:
                tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
                sizes = (round(process.memory_info().rss / 1e6) for process in processes)
                rows.append([record.iteration, tasks, 10 * (record.seconds - last[0]), *sizes])
                last[0] = record.seconds

        dnmf.fit(_stored(folder), R, max_iter=500, tol=0, callback=watch)
    table(["pass", "tasks", "ms a pass", "driver, MB", "worker 1, MB", "worker 2, MB"], rows)


if __name__ == "__main__":
    main(disturbed_workers, killed_drivers, random_start, checkpoint_cost, long_run)
