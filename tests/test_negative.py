"""`allow_negative=True`."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import nnls
from support import true_error

import dnmf

RNG = np.random.default_rng(0)
CLEAN = RNG.gamma(0.3, 1, (400, 3)) @ RNG.gamma(0.3, 1, (3, 50))
A = CLEAN + RNG.normal(0, 0.3, CLEAN.shape)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, lambda X: da.from_array(X, 90)]
)
@pytest.mark.parametrize("init", ["auto", "random", "nndsvd", "sample"])
def test_noise_below_zero_is_fitted_without_the_bias_of_clipping(form, init):
    result = dnmf.fit(form(A), 3, allow_negative=True, init=init)
    W, clipped = np.asarray(result.W), dnmf.fit(A.clip(0), 3)
    assert min(W.min(), result.H.min()) >= 0
    assert result.relative_error == pytest.approx(true_error(A, result), rel=1e-6)
    assert np.linalg.norm(W @ result.H - CLEAN) < 0.8 * np.linalg.norm(
        clipped.W @ clipped.H - CLEAN
    )
    np.testing.assert_allclose(
        result.transform(A[:5]), [nnls(result.H.T, a)[0] for a in A[:5]], atol=1e-6
    )


@pytest.mark.parametrize("shape", [(400, 50), (400, 1), (1, 50)], ids=str)
def test_with_weights(shape):
    weights = RNG.uniform(0.2, 2, shape)
    result = dnmf.fit(A, 3, allow_negative=True, weights=weights)
    roots = np.sqrt(np.broadcast_to(weights, A.shape)[0])
    np.testing.assert_allclose(result.W[0], nnls((result.H * roots).T, A[0] * roots)[0], atol=1e-4)


def test_every_verb_takes_it(tmp_path):
    options = {"allow_negative": True}
    dnmf.fit(A, 3, max_iter=2, tol=0, checkpoint=tmp_path, **options)
    result = dnmf.fit(A, 3, checkpoint=tmp_path, **options)
    for other in (result.update(A[:200]), dnmf.consensus(A, 3, 3, **options)):
        assert len(dnmf.compare(result, other).matches) == 3
    assert dnmf.diagnose(A, result).projected_gradient >= 0
    assert dnmf.select_rank(A, range(1, 6), **options).best == 3
    assert dnmf.NMF(3, **options).fit(A).transform(A).shape == (400, 3)
    assert not dnmf.fit(-np.abs(A), 3, **options).W.any()


def test_errors_name_the_option():
    with pytest.raises(ValueError, match="allow_negative=True"):
        dnmf.fit(A, 3)
    for other in ({"loss": "kl"}, {"solver": "mu"}):
        with pytest.raises(ValueError, match="allow_negative=True is for loss='frobenius'"):
            dnmf.fit(A, 3, allow_negative=True, **other)


def test_an_infinite_weight_is_named_by_its_column():
    matrix = dnmf.Matrix(CLEAN[:, :3], None, ["a", "b", "c"])
    with pytest.raises(ValueError, match="inf for the column 'b'"):
        dnmf.fit(matrix, 2, weights=np.array([[1, np.inf, 1]]))


def test_centred_data_brings_a_warning():
    A = np.random.default_rng(0).normal(size=(40, 20))
    with pytest.warns(UserWarning, match="average about zero"):
        dnmf.fit(A, 2, allow_negative=True)
