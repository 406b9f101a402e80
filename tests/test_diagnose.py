import numpy as np
import pytest
from support import chunked, planted

import dnmf

A = planted(noise=0.3)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize("alpha", [0, 0.002])
@pytest.mark.parametrize("lazy", [False, True])
def test_it_equals_a_naive_computation(loss, alpha, lazy, client):
    source, where = (chunked(A, 25), client) if lazy else (A, None)
    options = {"solver": "mu", "loss": loss, "alpha_W": alpha, "l1_ratio": 0.5}
    result = dnmf.fit(source, 5, max_iter=4, tol=0, **options)
    W, H = np.asarray(result.W), result.H
    slope = 1 - A / np.maximum(W @ H, 1e-300) if loss == "kl" else W @ H - A
    pairs = [
        (W, slope @ H.T + alpha * 50 * (1 + W) / 2),
        (H, W.T @ slope + alpha * 120 * (1 + H) / 2),
    ]
    found = dnmf.diagnose(source, result, client=where)
    projected = sum(np.square(G[(X > 0) | (G < 0)]).sum() for X, G in pairs)
    assert found.projected_gradient**2 == pytest.approx(projected)
    assert found.complementarity**2 == pytest.approx(sum(np.square(X * G).sum() for X, G in pairs))
    assert found.condition_W == pytest.approx(np.linalg.cond(W.T @ W))
    assert found.condition_H == pytest.approx(np.linalg.cond(H @ H.T))
    assert found.dead == found.duplicates == ()


def test_dead_and_duplicate_components_are_named():
    W, H = np.ones((120, 5)), np.random.default_rng(0).random((5, 50))
    W[:, 1], H[1], H[4] = 0, 0, H[2]
    found = dnmf.diagnose(A, dnmf.fit(A, 5, solver="pgd", init=(W, H), max_iter=5, tol=0))
    assert (found.dead, found.duplicates) == ((1,), ((2, 4),))


def test_a_fit_stops_on_the_projected_gradient():
    result = dnmf.fit(A, 6, tol=0, gradient_tol=1e-6, max_iter=1000)
    norms = [record.diagnosis.projected_gradient for record in result.history]
    assert (result.stop_reason, result.converged) == ("gradient_tol", True)
    assert norms[-1] <= 1e-6 * norms[0] < norms[-2]
    assert dnmf.diagnose(A, result).projected_gradient < 1e-5 * norms[0]


def test_another_matrix_is_refused():
    with pytest.raises(ValueError, match="matrix that was fitted"):
        dnmf.diagnose(A[1:], dnmf.fit(A, 2))
