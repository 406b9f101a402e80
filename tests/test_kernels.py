import numpy as np
import pytest
import scipy.sparse

from dnmf._engine.panels import as_panel
from dnmf._engine.sums import Sums


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("r", [1, 2, 7, 8, 9, 16, 31, 65, 120, 150, 257])
def test_sparse_products_equal_scipys(r, dtype):
    rng = np.random.default_rng(r)
    A = scipy.sparse.csr_array(rng.random((70, 45)) * (rng.random((70, 45)) < 0.2), dtype=dtype)
    Ht, W = rng.random((45, r)).astype(dtype), rng.random((70, r)).astype(dtype)
    panel, sums = as_panel(A, slice(0, 70), np.dtype(dtype)), Sums()
    panel.add_transposed_times(W, sums, "cross")
    close = {"rtol": 100 * np.finfo(dtype).eps}
    np.testing.assert_allclose(panel.times(Ht), A @ Ht, **close)
    np.testing.assert_allclose(Sums.merged([sums])["cross"], A.T @ W, **close)
    quotient = A.data / (W @ Ht.T)[A.nonzero()]
    np.testing.assert_allclose(panel.over_product(W, Ht, 0).values, quotient, **close)


def test_the_fingerprint_sees_values_and_places_but_not_cuts_or_formats():
    A = np.random.default_rng(0).poisson(0.5, (40, 9)).astype(float)

    def fingerprint(block, *edges):
        cuts = map(slice, edges, edges[1:])
        return sum(as_panel(block, rows, A.dtype).hash(rows.start) for rows in cuts) % 2**64

    assert fingerprint(A, 0, 40) == fingerprint(scipy.sparse.csr_array(A), 0, 13, 40)
    assert len({fingerprint(B, 0, 40) for B in (A, A[::-1], A[:, ::-1], A * 2)}) == 4
