"""Minima, consensus beside cNMF, updates, and scikit-learn's own tests."""

import io
import os
import shutil
import subprocess
import time
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment

import dnmf
from benchmarks import data
from benchmarks.harness import main, table, timed

# Its steps as its manual gives them, with a process for each core.
_CNMF = """
import multiprocessing, sys, time, anndata, numpy as np, scipy.sparse
from cnmf import cNMF
from threadpoolctl import threadpool_limits
folder = sys.argv[1]
counts = scipy.sparse.csr_matrix(scipy.sparse.load_npz(f"{folder}/counts.npz"))
anndata.AnnData(counts).write(f"{folder}/counts.h5ad")
peer = cNMF(output_dir=folder, name="peer")
peer.prepare(f"{folder}/counts.h5ad", components=[7], n_iter=50, seed=0, num_highvar_genes=2000)
def factorize(worker):
    with threadpool_limits(1):
        peer.factorize(worker_i=worker, total_workers=2)
started = time.perf_counter()
with multiprocessing.get_context("fork").Pool(2) as pool:
    pool.map(factorize, range(2))
factorized = time.perf_counter() - started
peer.combine()
peer.consensus(k=7, density_threshold=0.1, show_clustering=False, build_ref=False)
seconds = time.perf_counter() - started
normalized = anndata.read_h5ad(peer.paths["normalized_counts"]).X
scipy.sparse.save_npz(f"{folder}/normalized.npz", scipy.sparse.csr_matrix(normalized))
H = np.load(peer.paths["consensus_spectra"] % (7, "0_1"), allow_pickle=True)["data"]
np.savez(f"{folder}/peer.npz", H=H, seconds=[factorized, seconds])
"""


def matched_cosines(H: Any, other: Any) -> Any:
    cosines = (H / np.linalg.norm(H, axis=1)[:, None]) @ (other.T / np.linalg.norm(other, axis=1))
    return cosines[linear_sum_assignment(cosines, maximize=True)]


def clusters_found(H: Any, count: int) -> int:
    """How many of `data.clusters` have a component of their own."""
    mass = np.square(H).reshape(len(H), count, -1).sum(axis=2)
    return len(set(mass.argmax(axis=1)[mass.max(axis=1) > 0.9 * mass.sum(axis=1)]))


def clusters(folder: Path) -> None:
    def whole(count: int, loss: str) -> int:
        fits = (dnmf.fit(data.clusters(count, seed), count, loss=loss) for seed in range(10))
        return sum(clusters_found(fit.H, count) == count for fit in fits)

    sizes = 20, 40, 60, 80, 100
    rows = ([loss, *(whole(count, loss) for count in sizes)] for loss in ("frobenius", "kl"))
    table(["inputs of ten with every cluster found", *map(str, sizes)], rows)


def consensus(folder: Path) -> None:
    """pbmc3k at r = 7 with 50 runs. `DNMF_CNMF` names a Python that has the package cnmf."""
    counts, work = data.real("pbmc3k"), folder / f"cnmf-{time.monotonic_ns()}"
    work.mkdir()
    scipy.sparse.save_npz(work / "counts.npz", counts[:, (counts > 0).sum(axis=0) >= 3])
    subprocess.run([os.environ["DNMF_CNMF"], "-c", _CNMF, work], check=True, capture_output=True)
    A = scipy.sparse.load_npz(work / "normalized.npz").astype("f4")
    peer = np.load(work / "peer.npz")
    dnmf.consensus(A, 7, runs=2)  # compiles
    seconds, result = sorted(
        (timed(dnmf.consensus, A, 7, random_state=s) for s in range(3)), key=lambda run: run[0]
    )[1]
    cosines = " ".join(f"{cosine:.3f}" for cosine in np.sort(matched_cosines(result.H, peer["H"])))
    header = ["cNMF's runs, s", "with its consensus", "dnmf, s", "lead", "cosines of the programs"]
    table(header, [[*peer["seconds"], seconds, f"{peer['seconds'][1] / seconds:.1f}×", cosines]])


def updates(folder: Path) -> None:
    """Ten random batches through saved models, at r = 20."""

    def row(name: str) -> list[Any]:
        A, path, times = data.real(name), folder / "nightly", []
        batches = np.array_split(np.random.default_rng(0).permutation(A.shape[0]), 10)
        dnmf.fit(A[batches[0]], 20, output=path).update(A[batches[1]])  # compiles
        for batch in batches[1:]:
            times.append(timed(lambda B: dnmf.load(path).update(B, output=path), A[batch])[0])
        model = dnmf.load(path)
        error = data.true_error(A, model.transform(A), model.H)
        whole = dnmf.fit(A, 20).relative_error
        return [name, f"{error:.4f}", f"{error / whole - 1:+.2%}", times[0], times[-1]]

    header = ["", "error", "over one whole fit", "first update, s", "last"]
    table(header, map(row, ("Reuters", "20 Newsgroups")))


class _Outcomes(dict[str, str]):
    """A pytest plugin that notes how each case ends."""

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call":
            self[report.nodeid.partition("::")[2]] = report.outcome

    __hash__ = object.__hash__


def stand_in(folder: Path) -> None:
    """The installed scikit-learn's `test_nmf.py`, with our class and function in its place."""
    import pytest
    from sklearn import decomposition

    tests = shutil.copy(Path(decomposition.__file__).with_name("tests") / "test_nmf.py", folder)
    ours = {name: getattr(dnmf, name) for name in ("NMF", "non_negative_factorization")}
    # The others test MiniBatchNMF, or scikit-learn's private functions.
    others = "minibatch mbnmf test_initialize beta_divergence special_sparse_dot underflow"
    words = [tests, "-k", " and ".join(f"not {word}" for word in others.split())]
    with mock.patch.multiple(decomposition, **ours), redirect_stdout(io.StringIO()):
        pytest.main([*words, "-c", os.devnull, "--rootdir", str(folder)], [ends := _Outcomes()])
    failed = Counter(case.partition("[")[0] for case, end in ends.items() if end != "passed")
    print(f"{len(ends) - failed.total()} of {len(ends)} cases pass.\n")
    table(["test", "cases that fail"], failed.items())


if __name__ == "__main__":
    main(clusters, consensus, updates, stand_in)
