"""Each solver's half-step against SciPy's `nnls`."""

import numpy as np
import pytest
from scipy.optimize import nnls

from dnmf._solvers import arknls
from dnmf._solvers.base import Penalty, Sweeps
from dnmf._solvers.exact import Exact
from dnmf._solvers.registry import SOLVERS

FLOAT64 = np.dtype(np.float64)


def problem(r, rows=70, seed=0):
    """Signs in B, so that every active set turns up."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal((rows, 3 * r + 5)), rng.random((3 * r + 5, r)) - 0.3


def truth(B, F):
    return np.array([nnls(F, row, maxiter=10_000)[0] for row in B])


@pytest.mark.parametrize(("dtype", "close"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@pytest.mark.parametrize("size", range(1, arknls.MAX_BLOCK_SIZE + 1))
@pytest.mark.parametrize("r", [1, 2, 3, 4, 8, 11])
def test_a_sweep_is_one_exact_solve_for_each_block(r, size, dtype, close):
    B, F = problem(r)
    X = np.random.default_rng(1).random((len(B), r)).astype(dtype)
    expected, k = X.astype(np.float64), min(size, r)
    for first in range(0, r, k):
        block = slice(min(first, r - k), min(first, r - k) + k)
        expected[:, block] = 0
        expected[:, block] = truth(B - expected @ F.T, F[:, block])
    arknls.prepare(F.T @ F, np.dtype(dtype), Sweeps(), size)(X, (B @ F).astype(dtype))
    np.testing.assert_allclose(X, expected, atol=close)


@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 0])
@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_float32_sweep_descends_on_nearly_parallel_columns(size, gap):
    rng = np.random.default_rng(0)
    F = (rng.random((40, 1)) + gap * rng.random((40, 6))).astype(np.float32).astype(float)
    B, X = rng.random((200, 40)), rng.random((200, 6), np.float32)
    step = arknls.prepare(F.T @ F, X.dtype, Sweeps(), size)
    for _ in range(10):
        before = np.linalg.norm(B - X @ F.T)
        step(X, (B @ F).astype(np.float32))
        assert np.linalg.norm(B - X @ F.T) <= before * (1 + 1e-6)


@pytest.mark.parametrize(
    ("solver", "calls"), [("bpp", 1), ("anls-pg", 30), ("admm", 60), ("rtri", 200), ("pgd", 3000)]
)
@pytest.mark.parametrize("r", [1, 5, 20])
def test_solvers_converge_to_nnls(solver, calls, r):
    B, F = problem(r)
    X, step = (
        np.ones((len(B), r)),
        SOLVERS[solver].prepare(F.T @ F, FLOAT64, Sweeps(), 3, Penalty()),
    )
    for _ in range(calls):
        step(X, B @ F)
    np.testing.assert_allclose(X, truth(B, F), atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_exact_solvers_cope_with_a_singular_gram_matrix(seed):
    B, F = problem(9, seed=seed)
    F[:, 1], F[:, 4], F[:, 7] = 0, 2 * F[:, 3], F[:, 2] + F[:, 5]
    pivoted = np.zeros((len(B), 9))
    SOLVERS["bpp"].prepare(F.T @ F, FLOAT64, Sweeps(), 3, Penalty())(pivoted, B @ F)
    for X in (pivoted, Exact(F.T @ F, FLOAT64)(B @ F)):
        assert X.min() >= 0
        np.testing.assert_allclose(X @ F.T, truth(B, F) @ F.T, atol=1e-6)


def test_als_is_least_squares_clipped():
    B, F = problem(6)
    X = np.zeros((len(B), 6))
    SOLVERS["als"].prepare(F.T @ F, FLOAT64, Sweeps(), 3, Penalty())(X, B @ F)
    np.testing.assert_allclose(X, np.linalg.lstsq(F, B.T)[0].T.clip(0), atol=1e-10)
