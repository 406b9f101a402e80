import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from support import chunked, planted

import dnmf


@pytest.mark.parametrize("rank", [5, 12, 30])
@pytest.mark.parametrize("factors", ["uniform", "sparse"])
def test_the_planted_rank_is_found(rank, factors):
    rng = np.random.default_rng(rank)
    A = planted(600, 240, rank, noise=0.3)
    if factors == "uniform":
        A = rng.random((600, rank)) @ rng.random((rank, 240))
        A = np.abs(A + 0.2 * A.std() * rng.standard_normal(A.shape))
    ranks = [rank + step for step in (-3, -1, 0, 1, 2, 6)]
    assert dnmf.select_rank(A, ranks).best == rank


def test_chunking_and_format_do_not_matter(client):
    A = planted(noise=0.3)
    expected = dnmf.select_rank(A, [2, 6])
    for found in (
        dnmf.select_rank(scipy.sparse.csr_array(A), [6, 2]),
        dnmf.select_rank(chunked(A, 25), [2, 6], client=client),
    ):
        np.testing.assert_allclose(found.errors, expected.errors, rtol=1e-5)


def test_a_large_matrix_is_sampled():
    found = dnmf.select_rank(da.from_array(planted(50_000, 40, 3), 5000), [2, 3, 4])
    assert found.rows < 11_000
    assert found.best == 3


@pytest.mark.parametrize("ranks", [[], 5, [0], [2.5], [40]])
def test_bad_ranks_are_refused(ranks):
    with pytest.raises(ValueError, match="rank"):
        dnmf.select_rank(planted(), ranks)
