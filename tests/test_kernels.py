from math import comb

import numpy as np
import pytest
import scipy.sparse

from dnmf._engine.panels import TransposedProduct, as_panel
from dnmf._engine.sums import accumulate, combine
from dnmf._kernels.workspace import Workspace
from dnmf._losses.own_grams import add_grams


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("r", [1, 2, 7, 8, 9, 16, 31, 65, 120, 150, 257])
def test_sparse_products_equal_scipys(r, dtype):
    rng = np.random.default_rng(r)
    A = scipy.sparse.csr_array(rng.random((70, 45)) * (rng.random((70, 45)) < 0.2), dtype=dtype)
    Ht, W = rng.random((45, r)).astype(dtype), rng.random((70, r)).astype(dtype)
    panel = as_panel(A, np.dtype(dtype))
    total = accumulate(None, TransposedProduct(panel, W), Workspace())
    close = {"rtol": 100 * np.finfo(dtype).eps}
    np.testing.assert_allclose(panel.times(Ht), A @ Ht, **close)
    np.testing.assert_allclose(combine([total]), A.T @ W, **close)
    tall = as_panel(scipy.sparse.vstack([A] * 2, "csr"), np.dtype(dtype))  # the factor is copied
    np.testing.assert_allclose(tall.times(Ht)[70:], A @ Ht, **close)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("r", [1, 3, 8, 17, 33])
def test_each_rows_own_gram_matrix(r, dtype):
    """The rows go from empty to longer than a batch."""
    rng = np.random.default_rng(r)
    weights = rng.random((9, 700)) * (rng.random((9, 700)) < np.linspace(0, 1, 9)[:, None] ** 3)
    csr, factor = scipy.sparse.csr_array(weights, dtype=dtype), rng.random((700, r)).astype(dtype)
    grams = add_grams(
        csr.indptr, csr.indices, csr.data, factor, np.ones((9, comb(r + 1, 2)), dtype)
    )
    expected = np.einsum("ij,jk,jl->ikl", weights, factor, factor)[:, *np.tril_indices(r)]
    np.testing.assert_allclose(grams, 1 + expected, rtol=1e-5)


def test_the_fingerprint_sees_values_and_places_but_not_cuts_or_formats():
    A = np.random.default_rng(0).poisson(0.5, (40, 9)).astype(float)

    def fingerprint(block, *edges):
        cuts = map(slice, edges, edges[1:])
        return sum(as_panel(block, A.dtype)[rows].hash(rows.start) for rows in cuts) % 2**64

    assert fingerprint(A, 0, 40) == fingerprint(scipy.sparse.csr_array(A), 0, 13, 40)
    assert len({fingerprint(B, 0, 40) for B in (A, A[::-1], A[:, ::-1], A * 2)}) == 4
