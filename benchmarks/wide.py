"""Millions of columns: corpora with their pairs of words, and a graph."""

import tempfile
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
import scipy.sparse
from distributed import Client

import dnmf
from benchmarks import data, stores
from benchmarks.harness import apart, main, peak_memory, seconds_per_pass, table, timed
from benchmarks.namespaces import ISOLATED, SCHEDULER, Network

R = 120


def _loaded(path: Path) -> Any:
    return scipy.sparse.vstack(dask.compute(*dnmf.read(path).data.to_delayed().ravel()), "csr")


def _leading(A: Any, weights: Any, count: int) -> Any:
    """The columns whose entries have the largest sum of these weights."""
    sums = np.bincount(A.indices, weights, A.shape[1])
    return A[:, np.sort(np.argsort(-sums, kind="stable")[:count])]


def corpora(folder: Path) -> None:
    def row(name: str, path: Path) -> list[Any]:
        A = _loaded(path)
        heavy = _leading(A, A.data**2, 30_000)
        dnmf.fit(A[:: len(A.indptr) // 2000], R, max_iter=2, tol=0)  # compiles
        alone, (seconds, result) = timed(dnmf.fit, heavy, R)[0], timed(dnmf.fit, A, R)
        shape, error = "{:,} × {:,}".format(*A.shape), f"{result.relative_error:.5f}"
        return [name, shape, error, result.n_passes, seconds, alone, seconds / alone]

    paths = {"Linux": stores.wide_linux(folder), "GCIDE": stores.wide_dictionary(folder)}
    header = ["", "shape", "error", "trips", "seconds", "its heaviest 30,000 columns, s", "ratio"]
    table(header, (row(*each) for each in paths.items()))


def on_four_hosts(folder: str, path: str) -> list[Any]:
    network = Network(Path(folder), 4, memory="3GB")
    with Client(SCHEDULER):
        before = np.array([host.traffic() for host in network.hosts])
        result = dnmf.fit(path, 60, output=network.share("all", network.hosts) / "model")
        copies = (np.array([host.traffic() for host in network.hosts]) - before) / result.H.nbytes
    return [f"{result.relative_error:.5f}", result.n_passes, copies[:, 1].sum(), copies[0].sum()]


def traffic(folder: Path) -> None:
    """Every second row of the Linux corpus and its 300,000 commonest columns, at r = 60."""
    if not (path := folder / "half_linux.zarr").exists():
        A = _leading(_loaded(stores.wide_linux(folder))[::2], None, 300_000)
        stores.write_csr(path, A.shape, [A])
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        row = apart(on_four_hosts, scratch, path, within=ISOLATED)
    table(["error", "trips", "copies of H on the network", "at the driver"], [row])


def graph_on_four_hosts(folder: str, path: str) -> list[Any]:
    network, moved = Network(Path(folder), 4, memory="3GB"), []
    options = {"init": "random", "max_iter": 5, "tol": 0}
    with Client(SCHEDULER):
        dnmf.fit(data.corpus_rows(100, 50, 5), 16, **options)  # loads the kernels
        before = psutil.Process().memory_info().rss
        with peak_memory() as peaks:
            watch = {"callback": lambda _: moved.append(sum(network.driver.traffic()))}
            result = dnmf.fit(path, 16, **options, **watch)
    copies = np.array([np.median(np.diff(moved)), 1e9 * peaks["driver"] - before]) / result.H.nbytes
    return [seconds_per_pass(result), *copies]


def graph(folder: Path) -> None:
    """Two million nodes with ten random edges each, at r = 16. No column is heavy."""
    if not (path := folder / "graph.zarr").exists():
        ends = np.random.default_rng(0).integers(2 * 10**6, size=(2, 10**7), dtype=np.int32)
        A = scipy.sparse.csr_array((np.ones(10**7, np.float32), tuple(ends)), (2 * 10**6,) * 2)
        stores.write_csr(path, A.shape, [A + A.T])
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        row = apart(graph_on_four_hosts, scratch, path, within=ISOLATED)
    table(["a pass, s", "copies of H through the driver in it", "in the driver's memory"], [row])


if __name__ == "__main__":
    main(corpora, traffic, graph)
