"""Matrices larger than the memory that the fit is given. It writes about 20 GB."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import zarr

import dnmf
from benchmarks import data
from benchmarks.harness import main, peak_memory, seconds_per_pass, table, timed, workers

HEADER = ["", "s a pass", "fit, s", "save, s", "error", "restarts", "driver, GB", "all, GB"]


def dense_store(folder: Path, rows: int) -> Path:
    path = folder / f"dense-{rows}.zarr"
    if not path.exists():
        stored = zarr.create_array(path, shape=(rows, 4000), chunks=(2000, 4000), dtype="f4")
        for first in range(0, rows, 10_000):
            stored[first : first + 10_000] = data.dense_rows(10_000, 4000, first)
    return path


def sparse_store(folder: Path, rows: int) -> Path:
    path = folder / f"sparse-{rows}.zarr"
    if not path.exists():
        attributes = {"encoding-type": "csr_matrix", "shape": [rows, 30_000]}
        group = zarr.create_group(path, attributes=attributes)
        values, indices, indptr = (
            group.create_array(name, shape=(int(name == "indptr"),), chunks=(2**20,), dtype=dtype)
            for name, dtype in (("data", "f4"), ("indices", "i4"), ("indptr", "i8"))
        )
        for first in range(0, rows, 200_000):
            block = data.corpus_rows(200_000, 30_000, 30, first)
            indptr.append(block.indptr[1:].astype(np.int64) + values.shape[0])
            values.append(block.data)
            indices.append(block.indices)
    return path


def _fit(path: Path, on_workers: bool, passes: int) -> list[Any]:
    place = workers(2, memory_limit="1GB") if on_workers else nullcontext()
    with peak_memory() as peaks, place as client:
        before = set(client.run(os.getpid).values()) if client else set()
        limit = None if client else "2GB"
        seconds, result = timed(dnmf.fit, path, 120, max_iter=passes, tol=0, memory_limit=limit)
        saving = timed(result.save, path.parent / "model")[0]
        restarts = len(before - set(client.run(os.getpid).values())) if client else 0
    times = seconds_per_pass(result), seconds, saving
    return [*times, f"{result.relative_error:.4f}", restarts, peaks["driver"], peaks["all"]]


def measured(label: str, path: Path, on_workers: bool = True, passes: int = 3) -> list[Any]:
    """In a new process, so that its memory is the fit's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return [label, *pool.submit(_fit, path, on_workers, passes).result()]


def dense(folder: Path) -> None:
    cases = [
        ("500,000 × 4,000, two 1 GB workers", dense_store(folder, 500_000)),
        ("the same, no client, 2 GB", dense_store(folder, 500_000), False),
    ]
    table(HEADER, (measured(*case) for case in cases))


def sparse(folder: Path) -> None:
    table(
        HEADER,
        [
            measured(
                "8,000,000 × 30,000, two 1 GB workers", sparse_store(folder, 8_000_000), passes=2
            )
        ],
    )


def tenfold(folder: Path) -> None:
    """Both sizes on workers so small that they keep none of A."""

    def row(rows: int) -> list[Any]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return [f"{rows:,}", *pool.submit(_streamed, dense_store(folder, rows)).result()]

    table(["rows", "s a pass", "driver, GB", "plan"], map(row, (50_000, 500_000)))


def _streamed(path: Path) -> list[Any]:
    import logging

    plans: list[str] = []
    logger = logging.getLogger("dnmf")
    logger.setLevel(logging.INFO)
    logger.addFilter(lambda record: "Plan" in record.msg and plans.append(record.args[0]))
    with peak_memory() as peaks, workers(2, memory_limit="700MB"):
        result = dnmf.fit(path, 120, init="random", max_iter=4, tol=0)
    return [seconds_per_pass(result), peaks["driver"], plans[0]]


def _write_matrix_market(path: Path) -> None:
    blocks, rows = 160, 10_000
    body = path.with_suffix(".block")
    with open(path, "wb") as file:
        file.write(b"%%MatrixMarket matrix coordinate real general\n")
        sizes, entries = file.tell(), 0
        file.write(b" " * 60 + b"\n")
        for number in range(blocks):  # rows from all over, so that it must be sorted
            block = data.corpus_rows(rows, 50_000, 80, number).tocoo()
            places = block.row * blocks + number, block.col
            spread = type(block)((block.data / 7, places), (rows * blocks, 50_000))
            with open(body, "w+b") as part:
                scipy.io.mmwrite(part, spread, precision=6)
                part.seek(0)
                file.write(part.read().split(b"\n", 3)[3])
            entries += block.nnz
        file.seek(sizes)
        file.write(f"{rows * blocks} 50000 {entries}".encode())


def _write_text(path: Path) -> None:
    rng, size = np.random.default_rng(0), 3_000_000
    letters = rng.integers(ord("a"), ord("z") + 1, (size, 8), np.uint8)
    letters[:, -1] = ord(" ")
    with open(path, "wb") as file:
        while file.tell() < 1e9:
            lines = letters[(size ** rng.random((10_000, 150))).astype(int)].reshape(10_000, -1)
            lines[:, -1] = ord("\n")
            file.write(lines.tobytes())


def convert(folder: Path) -> None:
    def row(name: str, write: Any) -> list[Any]:
        path = folder / name
        if not path.exists():
            write(path)
        words = ["convert", path, "-o", folder / "converted", "--overwrite"]
        process = subprocess.Popen([sys.executable, "-m", "dnmf", *words], stdout=subprocess.PIPE)
        with peak_memory(process.pid) as peaks:
            seconds, (answer, _) = timed(process.communicate)
        shape = answer.decode().removeprefix("Wrote ").split(" to ")[0]
        return [name, path.stat().st_size / 1e9, shape, seconds, peaks["any"]]

    cases = ("large.mtx", _write_matrix_market), ("large.txt", _write_text)
    table(["input", "GB", "shape", "seconds", "peak memory, GB"], (row(*case) for case in cases))


if __name__ == "__main__":
    main(dense, sparse, tenfold, convert)
