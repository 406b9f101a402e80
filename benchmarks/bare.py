"""What the hardware takes for a pass with nothing around it: the read, and the two products."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Zstd
from threadpoolctl import threadpool_limits

R = 120


def _files(paths: list[Path], decode: bool) -> float:
    block, stored = np.ones((2000, 4000), "f4"), bytearray(33_000_000)
    H, W = np.ones((R, 4000), "f4"), np.ones((2000, R), "f4")
    with threadpool_limits(1):
        started = time.perf_counter()
        for path in paths:
            with open(path, "rb", buffering=0) as file:
                size = file.readinto(stored)
            if decode:
                Zstd().decode(memoryview(stored)[:size], block)
            A = np.frombuffer(stored, "f4", block.size) if size == block.nbytes else block
            A.reshape(block.shape) @ H.T, W.T @ A.reshape(block.shape)
        return time.perf_counter() - started


def in_processes(count: int, function: Any, *arguments: Any) -> float:
    """The seconds of the slowest. Each argument has a value for each process."""
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        return max(pool.map(function, *arguments))


def store(path: Path, decode: bool = False) -> float:
    """A pass over a dense store of `stores`, by two processes that read into one buffer each."""
    paths = sorted(file for file in (path / "c").rglob("*") if file.is_file())
    return in_processes(2, _files, (paths[::2], paths[1::2]), (decode, decode))
