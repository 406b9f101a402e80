import warnings

import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics import adjusted_rand_score
from support import chunked, objectives, true_error

import dnmf
from benchmarks.answers import no_room_for_W


def graph(size=600, communities=4):
    rng, labels = np.random.default_rng(0), np.arange(size) % communities
    edges = np.triu(rng.random((size, size)) < np.where(labels == labels[:, None], 0.15, 0.01), 1)
    return (edges | edges.T).astype(np.float64), labels


def exponential(largest, size=12):
    V = np.linalg.qr(np.random.default_rng(0).standard_normal((size, 3)))[0]
    return np.exp(V * [largest, largest / 2, largest / 4] @ V.T)


@pytest.mark.parametrize("seed", range(4))
def test_planted_communities_are_found(seed):
    A, labels = graph()
    result = dnmf.fit_symmetric(scipy.sparse.csr_array(A), 4, random_state=seed)
    np.testing.assert_array_equal(result.W, result.H.T)
    assert adjusted_rand_score(labels, result.W.argmax(axis=1)) > 0.99
    assert result.relative_error == pytest.approx(true_error(A, result))


def test_two_communities_that_share_a_component_are_parted_by_a_move():
    rng, size, count = np.random.default_rng(0), 4800, 24
    source, target = rng.integers(size, size=(2, 8 * size))
    target = np.where(rng.random(8 * size) < 0.9, target - target % count + source % count, target)
    A = scipy.sparse.csr_array((np.ones(8 * size), (source, target)), (size, size))
    for seed in range(4):
        with no_room_for_W():  # which leaves W no momentum to get past such a place
            result = dnmf.fit_symmetric(A + A.T, count, random_state=seed)
        assert adjusted_rand_score(np.arange(size) % count, result.W.argmax(axis=1)) > 0.99


def test_chunked_on_workers_equals_unchunked(client, tmp_path):
    A, options = graph()[0], {"max_iter": 10, "tol": 0}
    result = dnmf.fit_symmetric(chunked(A, 130), 4, client=client, **options)
    np.testing.assert_allclose(result.W, dnmf.fit_symmetric(A, 4, **options).W, atol=1e-8)
    result.save(tmp_path / "model")
    assert dnmf.diagnose(A, dnmf.load(tmp_path / "model")).dead == ()


def test_an_exact_product_is_fitted():
    U = np.random.default_rng(0).random((80, 5))
    assert dnmf.fit_symmetric(U @ U.T, 5, max_iter=1000).relative_error < 1e-3


def test_a_bipartite_graph_does_not_pull_the_factors_apart():
    A = np.kron([[0.0, 1], [1, 0]], np.ones((20, 20)))
    assert dnmf.fit_symmetric(A, 2).relative_error == pytest.approx(0.5**0.5, rel=1e-2)


@pytest.mark.parametrize("method", ["arknls", "convex"])
def test_one_asymmetric_entry_is_refused(method):
    A = graph()[0]
    A[77, 501] += 0.01
    with pytest.raises(ValueError, match="not symmetric: row 77"):
        dnmf.fit_symmetric(A, 4, method=method)
    with pytest.raises(ValueError, match="square"):
        dnmf.fit_symmetric(A[1:], 4, method=method)


@pytest.mark.parametrize("method", ["arknls", "convex"])
def test_zeros_and_checkpoints(method, tmp_path):
    assert not dnmf.fit_symmetric(np.zeros((5, 5)), 2, method=method).W.any()
    options = {"method": method, "tol": 0, "checkpoint": tmp_path}
    first = dnmf.fit_symmetric(exponential(0.5), 4, max_iter=3, **options)
    assert (
        dnmf.fit_symmetric(exponential(0.5), 4, max_iter=6, **options).history[:3] == first.history
    )


def test_the_convex_method_descends_and_fits_a_hadamard_exponential():
    A = exponential(0.5)
    with warnings.catch_warnings(action="error"):
        result = dnmf.fit_symmetric(A, 12, method="convex")
    assert result.converged
    assert (np.diff(objectives(result)) <= 1e-12).all()
    assert result.W.min() >= 0
    assert result.relative_error == pytest.approx(true_error(A, result))
    assert result.relative_error < 0.01


def test_the_convex_method_states_its_limits():
    with pytest.warns(UserWarning, match="largest eigenvalue is 5"):
        dnmf.fit_symmetric(exponential(5), 6, method="convex", tol=1e-6, max_iter=2000)
    with pytest.raises(ValueError, match="up to 1,000 rows"):
        dnmf.fit_symmetric(scipy.sparse.eye_array(1001), 2, method="convex")
