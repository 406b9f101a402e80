"""The whole family behind `fit`, with penalties and the KL loss."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.special import kl_div
from sklearn.decomposition import non_negative_factorization
from support import chunked, objectives, planted, true_error

import dnmf

A = planted(noise=0.3)
START = np.random.default_rng(1).random((120, 5)) / 2, np.random.default_rng(2).random((5, 50))
NAMES = ["arknls", "hals", "rtri", "bpp", "als", "mu", "pgd", "anls-pg", "joint-pg", "admm"]
FAMILY = {name: {"solver": name} for name in NAMES} | {"kl": {"solver": "mu", "loss": "kl"}}
PENALTY = {"alpha_W": 0.002, "alpha_H": 0.001, "l1_ratio": 0.4}
each_solver = pytest.mark.parametrize("solver", FAMILY.values(), ids=FAMILY)


def objective(W, H, loss="frobenius", alpha_W=0, alpha_H=0, l1_ratio=0, solver=None):
    value = kl_div(A, W @ H).sum() if loss == "kl" else np.square(A - W @ H).sum() / 2
    for X, alpha in ((W, alpha_W * A.shape[1]), (H, alpha_H * A.shape[0])):
        value += alpha * (l1_ratio * X.sum() + (1 - l1_ratio) / 2 * np.square(X).sum())
    return value


@each_solver
@pytest.mark.parametrize("penalty", [{}, PENALTY], ids=["free", "penalized"])
def test_chunked_on_workers_equals_unchunked(solver, penalty, client):
    options = {"max_iter": 5, "tol": 0, "init": "random", **solver, **penalty}
    whole, cut = dnmf.fit(A, 5, **options), dnmf.fit(chunked(A, 25), 5, client=client, **options)
    np.testing.assert_allclose(cut.H, whole.H, atol=1e-6)
    np.testing.assert_allclose(cut.W, whole.W, atol=1e-6)
    assert whole.objective == pytest.approx(objective(whole.W, whole.H, **solver, **penalty))


@each_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_reaches_a_good_fit(solver, dtype):
    result = dnmf.fit(A, 6, max_iter=1000, dtype=dtype, **solver)
    assert true_error(A, result) < 1.1 * dnmf.fit(A, 6).relative_error


@pytest.mark.parametrize("name", [name for name in FAMILY if name not in ("als", "admm")])
@pytest.mark.parametrize("penalty", [{}, PENALTY], ids=["free", "penalized"])
def test_those_that_promise_descent_never_rise(name, penalty):
    result = dnmf.fit(A, 5, accelerate=False, max_iter=60, tol=0, **FAMILY[name], **penalty)
    assert (np.diff(objectives(result)) <= 1e-9).all()


@pytest.mark.parametrize("name", ["hals", "mu", "kl"])
@pytest.mark.parametrize("penalty", [{}, PENALTY], ids=["free", "penalized"])
def test_hals_and_mu_match_scikit_learn(name, penalty):
    options = {"max_iter": 25, "tol": 0, **penalty}
    ours = dnmf.fit(A, 5, init=START, accelerate=False, **FAMILY[name], **options)
    W, H, _ = non_negative_factorization(
        A,
        *(X.copy() for X in START),
        init="custom",
        solver="cd" if name == "hals" else "mu",
        beta_loss="kullback-leibler" if name == "kl" else "frobenius",
        **options,
    )
    np.testing.assert_allclose(ours.H, H, atol=1e-6)
    theirs = objective(W, H, **FAMILY[name], **penalty)
    if name != "kl":  # whose records are taken before H's update
        assert ours.history[-1].objective == pytest.approx(theirs)
    assert ours.objective <= theirs


@each_solver
def test_each_streams_and_resumes(solver, tmp_path):
    tall = planted(20_000, 30, 4, dtype=np.float32)
    options = {"tol": 0, "init": "random", "checkpoint": tmp_path, **solver}
    first = dnmf.fit(chunked(tall, (2000, -1)), 4, max_iter=3, memory_limit="3MB", **options)
    second = dnmf.fit(tall, 4, max_iter=6, **options)
    assert second.history[:3] == first.history
    assert second.objective < first.objective


@pytest.mark.parametrize("solver", [FAMILY["arknls"], FAMILY["kl"]])
def test_transform_uses_the_fits_objective(solver):
    result = dnmf.fit(A, 5, **solver, **PENALTY)
    W = result.transform(A)
    np.testing.assert_allclose(W, result.W, atol=1e-8)
    for nudged in (W * 1.01, W * 0.99, W + 0.01):
        assert objective(nudged, result.H, **solver, **PENALTY) > result.objective


@pytest.mark.parametrize("solver", ["arknls", "mu", "joint-pg"])
@pytest.mark.parametrize(("alpha_W", "alpha_H"), [(0.01, 0), (0, 0.01)])
def test_a_penalty_on_one_factor_cannot_be_escaped(solver, alpha_W, alpha_H):
    options = {"alpha_W": alpha_W, "alpha_H": alpha_H, "l1_ratio": 1, "tol": 0, "solver": solver}
    early, late = (dnmf.fit(A, 5, max_iter=count, **options) for count in (300, 900))
    assert max(late.W.max(), late.H.max()) < 1.2 * max(early.W.max(), early.H.max())


@pytest.mark.slow
def test_the_kl_loss_makes_no_large_temporary():
    counts = scipy.sparse.random_array((10_000, 10_000), density=0.01, format="csr", random_state=0)
    options = {"solver": "mu", "loss": "kl", "max_iter": 2, "tol": 0, "dtype": "float32"}
    dnmf.fit(counts[:130], 120, **options)  # compiles
    tracemalloc.start()
    dnmf.fit(counts, 120, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # nonzeros × r would be 480 MB, and m × n 400 MB
