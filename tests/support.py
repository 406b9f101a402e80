"""Matrices and independent truths that several test files use."""

import gc
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster

from dnmf._cli.clusters import KEEP_RESTARTING


def seeds(quick, count):
    """Those after the first few are slow tests."""
    return [pytest.param(n, marks=[pytest.mark.slow] * (n >= quick)) for n in range(count)]


def planted(m=120, n=50, r=6, noise=0.05, seed=0, dtype=np.float64):
    """A sparse nonnegative product of rank r, plus noise on its nonzeros."""
    rng = np.random.default_rng(seed)
    W, H = (rng.random(shape) * (rng.random(shape) < 0.5) for shape in ((m, r), (r, n)))
    return (W @ H * (1 + noise * rng.uniform(-1, 1, (m, n)))).astype(dtype)


def stars(m=200, n=300, seed=0):
    """Ratings from 1 to 5, of which item j has a share min(0.6, 3 / j^0.9); and all of them."""
    rng = np.random.default_rng(seed)
    tastes = rng.dirichlet([0.4] * 3, m) @ rng.uniform(1.5, 5, (3, n))
    truth = np.clip(
        np.round(tastes + rng.normal(0, 0.4, (m, 1)) + rng.normal(0, 0.5, (m, n))), 1, 5
    )
    seen = rng.random((m, n)) < np.minimum(0.6, 3 / np.arange(1, n + 1) ** 0.9)
    return scipy.sparse.csr_array(np.float32(truth * seen)), truth


def dense(A):
    if isinstance(A, da.Array):
        return np.block([[dense(block.compute()) for block in row] for row in A.to_delayed()])
    return np.asarray(A.todense() if hasattr(A, "todense") else A)


def true_error(A, result):
    A, W = dense(A).astype(np.float64), np.asarray(result.W, np.float64)
    return np.linalg.norm(A - W @ result.H) / np.linalg.norm(A)


def errors(result):
    return np.array([record.relative_error for record in result.history])


def objectives(result):
    return np.array([record.objective for record in result.history])


def chunked(A, chunks, kind=scipy.sparse.csr_array):
    """Chunks that a task makes, as a file's are. Its `meta` says dense, whatever they are."""
    return da.from_array(A, chunks).map_blocks(kind, meta=np.empty((0, 0), A.dtype))


@contextmanager
def cluster_client(workers=2, **options):
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(KEEP_RESTARTING),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            **loopback,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def wait_until_clean(client):
    gc.collect()
    with suppress(AssertionError):
        wait_until(lambda: task_count(client) == 0, 10)

    def tasks(dask_scheduler):
        every = dask_scheduler.tasks.values()
        return [(t.key, t.state, [c.client_key for c in t.who_wants or ()]) for t in every]

    left = client.run_on_scheduler(tasks)
    assert not left, left
    held = lambda dask_worker: len(dask_worker.data)  # noqa: E731
    wait_until(lambda: not any(client.run(held).values()), 10)


def counted(A, rows, before_read=lambda index, count: None):
    reads, lock = Counter(), threading.Lock()

    def read(block, block_id):
        with lock:
            reads[block_id[0]] += 1
        before_read(block_id[0], reads[block_id[0]])
        return block.copy()

    return da.from_array(A, (rows, -1)).map_blocks(read, meta=A[:0]), reads


def corpus(rows, columns=8000, topics=6, words=30, seed=0):
    """Each document has one topic, which is Zipf's law over its own order of the words."""
    rng = np.random.default_rng(seed)
    ranks = (columns ** rng.random((rows, words))).astype(int)
    terms = (ranks * 7 + 1000 * rng.integers(topics, size=(rows, 1))) % columns
    places = np.repeat(np.arange(rows), words), terms.ravel()
    return scipy.sparse.csr_array((np.ones(rows * words), places)).sign()
