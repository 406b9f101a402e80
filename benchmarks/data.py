"""The real matrices, synthetic ones, and an error that owes nothing to dnmf."""

import gzip
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

FILES = {
    "Reuters": "reuters21578.npz",
    "20 Newsgroups": "20newsgroups.npz",
    "pbmc3k": "pbmc3k.npz",
    "ORL": "orl.npz",
    "Samson": "samson.npz",
}
FASHION = Path(os.environ.get("DNMF_FASHION", "/usr/share/datasets/fashion-mnist"))


@cache
def real(name: str) -> Any:
    """In float32: CSR, or a NumPy array for the images."""
    if name == "Fashion-MNIST":
        return _idx("train-images-idx3-ubyte.gz", 16).reshape(-1, 784).astype(np.float32)
    if "DNMF_DATA" not in os.environ:
        raise SystemExit(f"Set DNMF_DATA to the folder that holds {FILES[name]}.")
    path = Path(os.environ["DNMF_DATA"], FILES[name])
    if name in ("ORL", "Samson"):
        return np.load(path)["A"].astype(np.float32)
    return scipy.sparse.csr_array(scipy.sparse.load_npz(path), dtype=np.float32)


def fashion_classes() -> Any:
    return _idx("train-labels-idx1-ubyte.gz", 8)


def _idx(name: str, header: int) -> Any:
    return np.frombuffer(gzip.decompress((FASHION / name).read_bytes()), np.uint8, offset=header)


def dense_rows(rows: int, columns: int, seed: int = 0, rank: int = 150) -> Any:
    """Rows of one noisy nonnegative product, whatever the seed."""
    H = np.random.default_rng(2**32).random((rank, columns), np.float32) ** 8
    rng = np.random.default_rng(seed)
    block = rng.random((rows, rank), np.float32) ** 8 @ H
    return block + rng.random((rows, columns), np.float32)


@cache
def dense_parts(columns: int) -> tuple[Any, Any]:
    """The H of `dense_rows`, and a pool of its noise."""
    rng = np.random.default_rng(2**32)
    return rng.random((150, columns), np.float32) ** 8, rng.random(2**21, np.float32)


def corpus_rows(rows: int, columns: int, words: int, seed: int = 0, topics: int = 150) -> Any:
    """Documents of two topics each. A topic is Zipf's law over its own order of the words."""
    rng = np.random.default_rng(seed)
    pairs = rng.integers(topics, size=(rows, 2))
    topic = pairs[:, (np.arange(words) % 3 == 0).astype(int)]
    rank = (columns ** rng.random((rows, words))).astype(np.int64)
    indices = ((rank * (2 * topic + 101) + topic * 7919) % columns).astype(np.int32).ravel()
    pointers = np.arange(0, rows * words + 1, words, dtype=np.int32)
    block = scipy.sparse.csr_array(
        (np.ones(len(indices), "f4"), indices, pointers), (rows, columns)
    )
    block.sum_duplicates()
    return block


def clusters(count: int, seed: int) -> Any:
    """Disjoint blocks of Poisson counts, each of rank one."""
    rng = np.random.default_rng(seed)
    means = (
        rng.uniform(2, 4) * np.outer(*(rng.random(k) + 0.3 for k in (30, 20))) for _ in range(count)
    )
    return scipy.sparse.csr_array(
        scipy.sparse.block_diag([rng.poisson(m) for m in means], dtype="f4")
    )


def programs(rows: int, columns: int, count: int, seed: int) -> tuple[Any, Any]:
    """Poisson counts from mixtures of some programs, and those programs."""
    rng = np.random.default_rng(seed)
    H = rng.gamma(0.3, size=(count, columns))
    return rng.poisson(10 * rng.dirichlet([0.3] * count, rows) @ H).astype("f4"), H


@cache
def sorted_counts(rows: int, has_gaps: bool, chunk: int) -> Any:
    """A chunk of Poisson counts of twelve programs. Over 64 chunks, each program has its time."""
    H = np.random.default_rng(2**32).gamma(0.3, size=(12, 200))
    rng, likings = (
        np.random.default_rng(chunk),
        np.exp(-((np.arange(12) - chunk % 64 / 5.5) ** 2) / 8),
    )
    block = rng.poisson(20 * rng.dirichlet(0.05 + likings, rows) @ H).astype(np.float32)
    return np.where(rng.random(block.shape) < 0.2, np.nan, block) if has_gaps else block


def spectra(rows: int, columns: int, count: int, seed: int, noise: float = 0.02) -> Any:
    """Mixtures of wide bumps that overlap, so that the factors are ill-conditioned."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, columns)
    H = 0.05 + np.exp(-(((bands - np.linspace(0.25, 0.75, count)[:, None]) / 0.25) ** 2))
    return rng.dirichlet([0.3] * count, rows) @ H * rng.lognormal(0, noise, (rows, columns))


def long_tailed(rows: int, columns: int, count: int, seed: int) -> Any:
    """Poisson counts in which a few rows and columns hold most of the total."""
    rng = np.random.default_rng(seed)
    H = rng.gamma(0.5, size=(count, columns)) / np.arange(1, columns + 1) ** 0.8
    W = rng.dirichlet([0.3] * count, rows) * rng.lognormal(4, 1, (rows, 1))
    return rng.poisson(W @ H).astype(float)


def ratings(rows: int, columns: int, count: int, seed: int = 0) -> tuple[Any, Any, Any]:
    """Rows, columns and stars from 1 to 5, of ten tastes. A few raters and items have the most."""
    rng, keys = np.random.default_rng(seed), np.empty(0, np.int64)
    activity, fame = rng.lognormal(0, 1, rows), 1 / (np.arange(columns) + 20.0)
    while (lacking := count - len(keys)) > 0:
        i = np.repeat(
            np.arange(rows), rng.poisson(1.4 * lacking * activity / activity.sum() + 1e-3)
        )
        j = np.cumsum(fame / fame.sum())[:-1].searchsorted(rng.random(len(i), "f4"))
        keys = np.sort(np.append(keys, i * columns + j))
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
    i, j = np.divmod(np.delete(keys, rng.choice(len(keys), len(keys) - count, False)), columns)
    tastes = rng.dirichlet([0.5] * 10, rows) * rng.normal(1, 0.12, (rows, 1))
    appeal = np.clip(
        rng.normal(3.5, 0.4, (columns, 1)) + rng.normal(0, 1.2, (columns, 10)), 0, None
    )
    stars = rng.normal(0, 0.6, count)
    for taste, liked in zip(tastes.T.copy(), appeal.T.copy(), strict=True):
        stars += taste[i] * liked[j]
    return i, j, np.clip(np.round(stars), 1, 5).astype("f4")


def true_error(A: Any, W: Any, H: Any) -> float:
    A, W, H = A.astype(np.float64), np.asarray(W, np.float64), np.asarray(H, np.float64)
    if not scipy.sparse.issparse(A):
        return float(np.linalg.norm(A - W @ H) / np.linalg.norm(A))
    fitted = 2 * np.vdot(A @ H.T, W) - np.vdot(W.T @ W, H @ H.T)
    return float(np.sqrt(max(1 - fitted / A.power(2).sum(), 0)))


def graph_with_hubs(nodes: int, communities: int, seed: int = 0) -> tuple[Any, Any]:
    """Each edge once, and each node's community. The largest is five times the smallest.

    Degrees follow Pareto's law with a mean of about 20, and a fifth of the edges go anywhere.
    """
    rng, sizes = np.random.default_rng(seed), np.geomspace(1, 5, communities)
    labels, pull = rng.choice(communities, nodes, p=sizes / sizes.sum()), 1 + rng.pareto(1.8, nodes)

    def drawn(among: Any, edges: float) -> Any:
        own = pull[among].sum()
        return rng.choice(among, (int(edges * nodes * own / pull.sum()), 2), p=pull[among] / own)

    inside = [drawn(np.flatnonzero(labels == k), 8) for k in range(communities)]
    ends = np.unique(np.sort(np.vstack([*inside, drawn(np.arange(nodes), 2)])), axis=0)
    return ends[ends[:, 0] != ends[:, 1]], labels
