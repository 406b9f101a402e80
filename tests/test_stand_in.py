"""The estimator beyond a plain fit: what programs for scikit-learn use, and what dnmf adds."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import sklearn.decomposition
from sklearn.base import clone
from support import planted

import dnmf

A = planted(120, 30, 4)


def error(model, X):
    return np.linalg.norm(X - model.inverse_transform(model.transform(X))) / np.linalg.norm(X)


@pytest.mark.parametrize(("beta_loss", "loss"), [("itakura-saito", "is"), (1, "kl"), (1.5, 1.5)])
def test_beta_loss_alone_chooses_the_solver(beta_loss, loss):
    model = dnmf.NMF(4, beta_loss=beta_loss, tol=1e-2).fit(A + 0.1)
    np.testing.assert_array_equal(model.components_, dnmf.fit(A + 0.1, 4, loss=loss, tol=1e-2).H)
    with pytest.raises(ValueError, match="Frobenius loss only"):
        model.set_params(solver="cd").fit(A + 0.1)


@pytest.mark.parametrize(
    "options", [{"mask": "nan"}, {"mask": "zeros"}, {"fixed": A[:2]}, {"n_init": 3}]
)
def test_it_passes_on_the_options_of_fit(options):
    X = (
        np.where(A > 1, np.nan, A)
        if options.get("mask") == "nan"
        else A + np.tile(np.eye(30), (4, 1))
    )
    model, result = clone(dnmf.NMF(4, tol=1e-2, **options)), dnmf.fit(X, 4, tol=1e-2, **options)
    np.testing.assert_array_equal(model.fit_transform(X), result.W)
    np.testing.assert_allclose(model.transform(X), result.transform(X))


def test_weights_go_through_fit():
    weights = np.arange(1.0, 121)[:, None]
    model = dnmf.NMF(4).fit(A, weights=weights)
    np.testing.assert_array_equal(model.components_, dnmf.fit(A, 4, weights=weights).H)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("shape", [(20, 4), (4, 20)])
def test_more_components_than_the_shorter_side(shape, kind):
    X = np.random.default_rng(0).random(shape)
    options = {"alpha_W": 0.01, "alpha_H": 0.02, "init": "random", "tol": 1e-8, "max_iter": 3000}

    def objective(model):
        W, H = model.fit_transform(kind(X)), model.components_
        assert (W.shape, H.shape) == ((shape[0], 6), (6, shape[1]))
        np.testing.assert_allclose(model.transform(X) @ H, W @ H, atol=1e-3)
        penalty = 0.01 * shape[1] * np.sum(W**2) + 0.02 * shape[0] * np.sum(H**2)
        return np.sum((X - W @ H) ** 2) + penalty

    theirs = sklearn.decomposition.NMF(6, random_state=0, **options)
    assert objective(dnmf.NMF(6, **options)) == pytest.approx(objective(theirs), rel=0.01)


def test_shuffle_chooses_the_order_of_the_sweeps():
    def H(**options):
        return dnmf.NMF(4, max_iter=5, tol=0, **options).fit(A).components_

    np.testing.assert_array_equal(H(shuffle=True), H())
    np.testing.assert_array_equal(H(shuffle=False), H(accelerate=False))
    with pytest.raises(ValueError, match="needs accelerate"):
        H(shuffle=True, accelerate=False)


def test_the_function():
    W, H, passes = dnmf.non_negative_factorization(A, n_components=4)
    model = dnmf.NMF(4)
    np.testing.assert_array_equal(W, model.fit_transform(A))
    assert passes == model.n_iter_
    W, same, _ = dnmf.non_negative_factorization(A[:9], H=H, update_H=False)
    np.testing.assert_array_equal(same, H)
    np.testing.assert_allclose(W, [scipy.optimize.nnls(H.T, row)[0] for row in A[:9]], atol=1e-8)
    with pytest.warns(RuntimeWarning, match="ignored"):
        dnmf.non_negative_factorization(A, H=H, n_components=4)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, da.from_array])
def test_partial_fit_remembers_batches_that_it_sees_no_more(kind):
    X = np.kron(np.eye(2), planted(60, 15, 2))  # the second half has other components
    model = dnmf.NMF(4)
    for batch in np.split(X[np.r_[0:30, 60:62, 62:120, 30:60]], [32, 60, 90]):
        model = pickle.loads(pickle.dumps(model.partial_fit(kind(batch))))
    assert error(model, X) < 1.2 * error(dnmf.NMF(4).fit(X), X)


@pytest.mark.parametrize("r", [4, 32])
def test_partial_fit_takes_small_batches_and_counts_repeats(r):
    frame = pd.DataFrame(A).add_prefix("w")
    model = dnmf.NMF(r, alpha_W=1e-5, tol=1e-2)
    for batch in (frame[:60], frame[60:62], frame[60:62], frame[62:]):
        model.partial_fit(batch)
    assert model._model._summary["rows"] == 122
    assert list(model.feature_names_in_) == list(frame)
    assert error(model, frame) < 0.06
    with pytest.raises(ValueError, match="alpha_W was 1e-05"):
        model.set_params(alpha_W=1.0, alpha_H=1e-5).partial_fit(frame)


def test_an_estimator_from_the_first_release():
    model = pickle.loads((Path(__file__).parent / "stored" / "estimator-1.pickle").read_bytes())
    assert model.get_params().keys() == dnmf.NMF().get_params().keys()
    X = pd.DataFrame(np.ones((5, model.n_features_in_)), columns=model.feature_names_in_)
    assert model.transform(X).shape == (5, model.n_components_)
    with pytest.raises(ValueError, match="Call `fit`"):
        model.partial_fit(X)
