"""Matrices larger than the memory that the fit is given. It writes about 30 GB."""

import json
import logging
import os
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil

import dnmf
from benchmarks import bare, data, stores
from benchmarks.harness import (
    apart,
    main,
    peak_memory,
    seconds_per_pass,
    table,
    timed,
    workers,
)

HEADER = ["", "passes", "seconds", "error", "restarts", "driver, GB", "a process, GB", "all, GB"]


def _pids(client: Any) -> set[int]:
    return set(client.run(os.getpid).values()) if client else set()


def _measured(A: Any, output: Path, worker_limit: str | None, **options: Any) -> list[Any]:
    place = workers(2, memory_limit=worker_limit) if worker_limit else nullcontext()
    with peak_memory() as peaks, place as client:
        before = _pids(client)
        seconds, result = timed(dnmf.fit, A, 120, output=output, **options)
        restarts = len(before - _pids(client))
    return [result.n_iter, seconds, f"{result.relative_error:.5f}", restarts, *peaks.values()]


def _stored(path: str, on_workers: bool) -> list[Any]:
    options = {} if on_workers else {"memory_limit": "2GB"}
    return _measured(path, Path(path).parent / "model", "1GB" if on_workers else None, **options)


def memory(folder: Path) -> None:
    dense, sparse = stores.dense(folder, 500_000), stores.sparse(folder, 8_000_000)
    cases = {
        "dense 500,000 × 4,000 (8 GB), two 1 GB workers": (dense, True),
        "the same, no client, 2 GB": (dense, False),
        "sparse 8,000,000 × 30,000 (W is 3.8 GB), two 1 GB workers": (sparse, True),
    }
    table(HEADER, ([label, *apart(_stored, *case)] for label, case in cases.items()))


def _noted(log: Path, block: Any) -> Any:
    with open(log, "a") as file:
        file.write(f"{block.shape[0]}\n")
    return block


def counted(path: str, limit: str, r: int = 120, **options: Any) -> list[Any]:
    A, log, model = dnmf.read(path).data, Path(path).parent / "reads", Path(path).parent / "model"
    log.unlink(missing_ok=True)
    A = A.map_blocks(partial(_noted, log), meta=np.empty((0, 0), A.dtype))
    with workers(2, memory_limit=limit):
        seconds, result = timed(dnmf.fit, A, r, output=model, **options)
    quality = f"{result.loss:,.0f}" if "loss" in options else f"{result.relative_error:.5f}"
    return [np.loadtxt(log).sum() / A.shape[0], quality, seconds]


def reads(folder: Path) -> None:
    """Fitted and saved on two 800 MB workers. Every chunk that is made counts, probes included."""
    paths = {"Linux": stores.linux(folder), "patches": stores.patches(folder)}
    rows = ([name, *apart(counted, path, "800MB")] for name, path in paths.items())
    table(["", "reads", "error", "seconds"], rows)


def _streamed(path: str, limit: str) -> list[Any]:
    plans, logger = list[str](), logging.getLogger("dnmf")
    logger.setLevel(logging.INFO)
    logger.addFilter(lambda record: "Plan" in record.msg and plans.append(record.args[0]))
    with peak_memory() as peaks, workers(2, memory_limit=limit):
        result = dnmf.fit(path, 120, init="random", max_iter=4, tol=0)
    return [seconds_per_pass(result), peaks["driver"], plans[0]]


def command(folder: Path) -> None:
    """The 8 GB job from the command line to the saved model, and one of its passes. Linux only."""

    def row(label: str, path: Path) -> list[Any]:
        words = [path, "-r", 120, "-o", folder / "model", "--overwrite", "--json", "--quiet"]
        line = [sys.executable, "-m", "dnmf", "fit", *words, "--workers=2", "--memory-limit=1GB"]
        stored = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        bare.store(path)  # which brings it into the page cache

        def one_round() -> list[float]:
            least = bare.store(path)
            decoded = bare.store(path, decode=True) if label == "zstd" else least
            before = psutil.Process().io_counters().read_chars  # it counts ended children too
            seconds, job = timed(subprocess.run, list(map(str, line)), capture_output=True)
            reads = (psutil.Process().io_counters().read_chars - before) / stored
            error, spills = json.loads(job.stdout)["relative_error"], job.stderr.count(b"spills")
            return [least, decoded, seconds, reads, error, spills]

        rounds = [one_round() for _ in range(3)]
        least, decoded, seconds, reads, error, _ = np.median(rounds, axis=0)
        one, spills = apart(_streamed, path, "1GB")[0], sum(each[-1] for each in rounds)
        ratios = (f"{s:.3g} s: {s / least:.2f}, {s / decoded:.2f}" for s in (seconds, one))
        return [label, least, decoded, *ratios, reads, f"{error:.5f}", spills]

    paths = {"raw": stores.raw(folder, 500_000), "zstd": stores.dense(folder, 500_000)}
    header = ["", "bare, s", "and decoded", "the job", "a pass", "reads", "error", "spills"]
    table(header, (row(*case) for case in paths.items()))


def _chunk(block_id: tuple[int, int]) -> Any:
    """As `data.dense_rows`, but quick to make: the noise is a window on one pool."""
    rng, (H, noise) = np.random.default_rng(block_id[0]), data.dense_parts(4000)
    block = rng.random((2000, len(H)), np.float32) ** 8 @ H
    for rows in np.split(block, 20):
        rows += noise[rng.integers(len(noise) - rows.size) :][: rows.size].reshape(rows.shape)
    return block


def _made(folder: str) -> list[Any]:
    A = da.map_blocks(_chunk, chunks=((2000,) * 3125, (4000,)), meta=np.empty((0, 0), "f4"))
    return _measured(A, Path(folder, "model"), "1GB")


def hundred(folder: Path) -> None:
    table(HEADER, [["6,250,000 × 4,000 (100 GB), two 1 GB workers", *apart(_made, folder)]])


def tenfold(folder: Path) -> None:
    """Both sizes on workers so small that they keep little of A."""
    rows = (
        [f"{m:,}", *apart(_streamed, stores.dense(folder, m), "700MB")] for m in (50_000, 500_000)
    )
    table(["rows", "s a pass", "driver, GB", "plan"], rows)


if __name__ == "__main__":
    main(reads, command, memory, hundred, tenfold)
