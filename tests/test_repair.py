import numpy as np
import pytest
from support import chunked, errors, planted, true_error

import dnmf
from dnmf._solvers import arknls
from dnmf._solvers.repair import repair

# Each makes a singular block from two independent columns.
CASES = {
    "first is zero": lambda a, b: (0 * a, a, b),
    "last is zero": lambda a, b: (a, b, 0 * a),
    "all are zero": lambda a, b: (0 * a, 0 * a, 0 * a),
    "second is parallel": lambda a, b: (a, 2 * a, b),
    "all are parallel": lambda a, b: (a, 2 * a, a / 4),
    "third is a sum": lambda a, b: (a, b, 2 * a + b / 2),
    "second is a sum": lambda a, b: (a, 2 * a + b / 2, b),
    "first is a sum": lambda a, b: (2 * a + b / 2, a, b),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def singular(case, rows):
    F = np.random.default_rng(0).random((rows, 6))
    F[:, 3:] = np.column_stack(case(F[:, 3], F[:, 4]))
    return F


@each_case
def test_a_repair_keeps_the_product_and_restores_the_rank(case):
    F, X = singular(case, 30), np.random.default_rng(1).random((20, 6))
    found = repair(F.T @ F, arknls.blocks(6, 3), np.arange(30), F)
    new_F, new_X = found.fixed.apply(F), found.moving.apply(X)
    np.testing.assert_allclose(new_X @ new_F.T, X @ F.T, atol=1e-9)
    np.testing.assert_allclose(found.gram, new_F.T @ new_F, atol=1e-9)
    assert np.linalg.matrix_rank(new_F[:, 3:]) == 3
    assert min(new_F.min(), new_X.min()) >= 0


def test_a_sound_factor_is_left_alone():
    F = np.random.default_rng(0).random((30, 6))
    assert repair(F.T @ F, arknls.blocks(6, 3), np.arange(30), F) is None


@each_case
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_singular_start_is_repaired_alike_here_and_on_workers(case, dtype, client):
    A = planted(dtype=dtype)
    W, H = np.random.default_rng(1).random((120, 6)) / 6, singular(case, 50).T
    options = {"init": (W, H), "accelerate": False, "max_iter": 6, "tol": 0}
    here, there = dnmf.fit(A, 6, **options), dnmf.fit(chunked(A, 25), 6, client=client, **options)
    assert here.repairs == there.repairs > 0
    assert np.linalg.matrix_rank(there.H) == 6
    assert errors(here)[0] < np.linalg.norm(A - W @ H) / np.linalg.norm(A)
    assert (np.diff(errors(there)) <= 1e-6).all()
    np.testing.assert_allclose(errors(there), errors(here), rtol=1e-3)


def test_a_dead_column_of_w_is_repaired_on_workers(client):
    A = np.hstack([planted(), np.zeros((120, 1))])
    H = np.random.default_rng(0).random((6, 51))
    H[4] = np.eye(51)[50]  # sees only the empty column, so its loadings fall to zero
    result = dnmf.fit(chunked(A, 25), 6, init=(None, H), client=client)
    assert result.repairs > 0
    assert true_error(A, result) < 0.03
    # The step on H in the same pass already fits the new column.
    assert np.count_nonzero(dnmf.fit(A, 6, init=(None, H), max_iter=1, tol=0).H, axis=1).min() > 1
