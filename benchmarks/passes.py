"""One pass against the hardware's limit, on threads and on workers; and the first compile."""

import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

import dnmf
from benchmarks import data
from benchmarks.harness import main, seconds_per_pass, table, timed, workers

R = 120
_FIRST_CALL = """
import time, numpy as np, scipy.sparse
from dnmf import fit
A = np.random.default_rng(0).random((300, 200), np.float32)
started = time.perf_counter()
fit(A, 10), fit(scipy.sparse.csr_array(A), 10)
print(time.perf_counter() - started)
"""


def pass_seconds(A: Any, passes: int = 8, **options: Any) -> float:
    return seconds_per_pass(dnmf.fit(A, R, init="random", max_iter=passes, tol=0, **options))


def median_seconds(function: Any) -> float:
    return statistics.median(timed(function)[0] for _ in range(5))


def dense(folder: Path) -> None:
    """The rounds take turns, so that a busy moment of the machine touches both sides."""
    A = data.dense_rows(20_000, 5000)
    H, W = np.ones((R, 5000), A.dtype), np.ones((20_000, R), A.dtype)

    def row(label: str, chunks: Any = None, **codec: Any) -> list[Any]:
        source, options, rounds = da.from_array(A, (1000, -1)), {}, []
        if chunks:
            stored = zarr.create_array(
                folder / "pass.zarr", data=A, chunks=chunks, overwrite=True, **codec
            )
            source, options = da.from_zarr(stored), {"memory_limit": "500MB"}
        for _ in range(3):
            bare = median_seconds(lambda: (A @ H.T, A.T @ W))
            if chunks:
                bare += median_seconds(
                    source.map_blocks(lambda block: block[:1, :1].copy()).compute
                )
            rounds.append((bare, pass_seconds(source, **options)))
        bare, ours = np.median(rounds, axis=0)
        return [label, bare, ours, ours / bare]

    rows = [row("in memory"), row("streamed, zstd", (500, 5000))]
    rows.append(row("streamed, raw", (500, 5000), compressors=None))
    table(["20,000 × 5,000", "bare read and products, s", "a pass, s", "ratio"], rows)


def two_workers(folder: Path) -> None:
    def stack(make: Any, rows: int, columns: int, count: int) -> da.Array:
        chunks = (rows,) * count, (columns,)
        return da.map_blocks(make, chunks=chunks, meta=np.empty((0, 0), "f4"))

    def images(block_id: tuple[int, int]) -> Any:
        return data.dense_rows(2000, 4000, block_id[0])

    def documents(block_id: tuple[int, int]) -> Any:
        return data.corpus_rows(10_000, 20_000, 80, block_id[0])

    matrices = {
        "dense, 80,000 × 4,000": stack(images, 2000, 4000, 40),
        "sparse, 400,000 × 20,000": stack(documents, 10_000, 20_000, 40),
        "sparse, 1,200,000 × 20,000": stack(documents, 10_000, 20_000, 120),
    }

    def row(label: str) -> list[Any]:
        rounds = []
        for _ in range(3):
            rounds.append([pass_seconds(matrices[label])])
            for count in (1, 2):
                with workers(count):
                    rounds[-1].append(pass_seconds(matrices[label]))
        threads, one, two = np.median(rounds, axis=0)
        return [label, threads, one, two, one / two, two / threads]

    header = ["seconds for a pass", "threads", "1 worker", "2 workers", "speed-up", "over threads"]
    table(header, map(row, matrices))


def compiling(folder: Path) -> None:
    def run() -> float:
        settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / f"cache-{os.getpid()}")}
        return float(subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=settings))

    table(["a dense and a sparse fit", "seconds"], [["first process", run()], ["later", run()]])


if __name__ == "__main__":
    main(dense, two_workers, compiling)
