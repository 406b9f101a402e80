"""Other NMF libraries. Each yields (seconds, error) until it reaches the target or its time."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from dask.system import CPU_COUNT
from sklearn.decomposition import NMF, MiniBatchNMF, non_negative_factorization

from benchmarks.data import true_error
from benchmarks.harness import timed

Curve = list[tuple[float, float]]

_RCPPML = """
arguments <- commandArgs(TRUE); folder <- arguments[1]; numbers <- as.integer(arguments[-(1:2)])
suppressMessages(library(Matrix)); stored <- file.path(folder, "A.rds")
if (!file.exists(stored)) {
  A <- as(readMM(file.path(folder, "A.mtx")), "CsparseMatrix")
  saveRDS(if (numbers[3]) as.matrix(A) else A, stored, compress = FALSE)
}
A <- readRDS(stored); invisible(loadNamespace("RcppML"))
seconds <- system.time(model <- RcppML::nmf(
  A, numbers[1], tol = 1e-30, maxit = numbers[2], threads = numbers[4], resource = "cpu",
  solver = "cd", cd_maxit = numbers[5], seed = if (arguments[2] == "random") 1 else arguments[2]
))[["elapsed"]]
writeBin(c(seconds, t(model@w), t(model@d * model@h)), file.path(folder, "out"))
"""
_RCPPML_SETTINGS = (("random", 5), ("random", 2), ("random", 10), ("randomized", 5))


def scikit_learn(A: Any, r: int, target: float) -> Curve:
    """Coordinate descent from each start, shuffled or not. The best is timed as one whole call."""
    limit, best = 600.0, (dict[str, Any](), 0, Curve())
    for shuffle, init in product((True, False), ("nndsvd", "nndsvda", "nndsvdar", "random")):
        options = {"n_components": r, "tol": 0, "random_state": 0, "shuffle": shuffle, "init": init}
        curve, start, iterations = Curve(), {}, 0
        while not curve or (curve[-1][1] > target and curve[-1][0] < limit):
            step = 1 + iterations // 25
            again = options | start | {"max_iter": step, "random_state": iterations}
            seconds, (W, H, _) = timed(non_negative_factorization, A, **again)
            curve.append((seconds + (curve[-1][0] if curve else 0), true_error(A, W, H)))
            start, iterations = {"init": "custom", "W": W, "H": H}, iterations + step
        if curve[-1][1] <= target and curve[-1][0] < limit:
            limit, best = curve[-1][0], (options, iterations, curve)
    options, iterations, curve = best
    seconds = timed(NMF(max_iter=iterations, **options).fit_transform, A)[0]
    return [(at * min(seconds / limit, 1), error) for at, error in curve]


def _search(
    run: Callable[[int], tuple[float, Any, Any]], A: Any, target: float, limit: float
) -> Curve:
    """Whole calls with ever more iterations, then a bisection for the fewest that are enough."""
    points: dict[int, tuple[float, float]] = {}

    def reaches(iterations: int) -> bool:
        seconds, W, H = run(iterations)
        points[iterations] = seconds, true_error(A, W, H)
        return points[iterations][1] <= target

    low, high = 0, 1
    while not reaches(high):
        if points[high][0] >= 0.9 * limit:
            return sorted(points.values())
        low, high = high, max(high + 1, min(4 * high, round(high * limit / points[high][0])))
    while high - low > max(1, high / 10):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return [points[count] for count in sorted(points) if count <= high]


def others(A: Any, r: int, target: float, limit: float) -> Iterator[tuple[str, Curve]]:
    def mini_batch(passes: int) -> tuple[float, Any, Any]:
        model = MiniBatchNMF(r, max_iter=passes, tol=0, max_no_improvement=None, random_state=0)
        seconds = timed(model.fit, A)[0]
        return seconds, _loadings(A, model.components_), model.components_

    def gensim(passes: int) -> tuple[float, Any, Any]:
        from gensim.models import Nmf

        corpus, words = scipy.sparse.csc_matrix(A.T), {j: str(j) for j in range(A.shape[1])}
        options = {"passes": passes, "normalize": False, "eval_every": None, "random_state": 0}
        seconds, model = timed(Nmf, corpus, r, words, **options)
        return seconds, _loadings(A, model.get_topics()), model.get_topics()

    if curve := rcppml(A, r, target, limit):
        limit = min(limit, curve[-1][0]) if curve[-1][1] <= target else limit
        yield "RcppML", curve
    yield "MiniBatchNMF", _search(mini_batch, A, target, limit)
    yield "gensim", _search(gensim, A, target, limit)


def rcppml(A: Any, r: int, target: float, limit: float) -> Curve:
    """With the best of its settings, if R has version 1.0 or later."""
    probe = ["Rscript", "-e", 'stopifnot(packageVersion("RcppML") >= "1.0")']
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return []
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(Path(folder, "A.mtx"), scipy.sparse.coo_array(A))
        Path(folder, "fit.R").write_text(_RCPPML)

        def run(start: str, sweeps: int, iterations: int) -> tuple[float, Any, Any]:
            numbers = map(str, (r, iterations, int(isinstance(A, np.ndarray)), CPU_COUNT, sweeps))
            subprocess.run(["Rscript", Path(folder, "fit.R"), folder, start, *numbers], check=True)
            seconds, W, H = np.split(np.fromfile(Path(folder, "out")), [1, 1 + A.shape[0] * r])
            return seconds[0], W.reshape(-1, r), H.reshape(r, -1)

        curves = []
        for settings in _RCPPML_SETTINGS:
            curves.append(curve := _search(partial(run, *settings), A, target, limit))
            limit = min(limit, curve[-1][0]) if curve[-1][1] <= target else limit
    return min(curves, key=lambda curve: (max(curve[-1][1], target), curve[-1][0]))


def _loadings(A: Any, H: Any) -> Any:
    """The online methods keep no W. They get a good one, free of charge."""
    options = {"n_components": len(H), "update_H": False, "max_iter": 30}
    return non_negative_factorization(A, H=H.astype(A.dtype), **options)[0]
