import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from support import chunked, planted

import dnmf


def unreadable():
    def fail(block):
        pytest.fail("the matrix was read")

    return da.ones((20, 8), chunks=5).map_blocks(fail, meta=np.empty((0, 0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": 0}, "r must be a whole number"),
        ({"r": 2.5}, "r must be a whole number"),
        ({"r": True}, "r must be a whole number"),
        ({"r": 9}, "from 1 to 8"),
        ({"block_size": 9}, "from 1 to 8"),
        ({"solver": "cd"}, "'arknls', 'hals'"),
        ({"loss": "kl", "solver": "arknls"}, "solver='mu'"),
        ({"solver": "bpp", "block_size": 2}, "no meaning"),
        ({"init": "svd"}, "'nndsvd'"),
        ({"init": (None, np.ones((3, 8)))}, r"needs \(2, 8\)"),
        ({"init": (-np.ones((20, 2)), np.ones((2, 8)))}, "nonnegative"),
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"l1_ratio": 2}, "from 0 to 1"),
        ({"alpha_H": "other"}, "alpha_H"),
        ({"dtype": "int8"}, "float32, float64"),
        ({"random_state": -1}, "random_state"),
        ({"memory_limit": "lots"}, "such as '2GB'"),
        ({"client": "tcp://127.0.0.1:1"}, "Client"),
        ({"callback": 3}, "function"),
    ],
)
def test_bad_arguments_are_refused_before_any_read(options, message):
    with pytest.raises(ValueError, match=message):
        dnmf.fit(unreadable(), **{"r": 2, **options})


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (np.ones(5), "2-D"),
        (da.ones((2, 2, 2)), "2-D"),
        (np.ones((4, 4), complex), "complex"),
        (np.ones((0, 4)), "empty"),
        (np.array([["a"]]), "real numbers"),
        (np.ma.masked_equal(np.eye(3), 0), "masked"),
        (None, "Expected a matrix"),
        ("no-such-file.csv", "nothing at"),
    ],
)
def test_what_is_no_matrix_is_refused(A, message):
    with pytest.raises(ValueError, match=message):
        dnmf.fit(A, 1)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
@pytest.mark.parametrize("on_workers", [False, True])
def test_a_bad_value_in_the_last_chunk_is_placed(kind, value, on_workers, client):
    A = planted()
    A[118, 47] = value
    with pytest.raises(ValueError, match=f"{value:g} at row 118, column 47"):
        dnmf.fit(chunked(A, 25, kind), 3, client=client if on_workers else None)


@pytest.mark.parametrize(
    ("member", "at", "value"), [("indices", 5, 50), ("indices", 5, -1), ("indptr", 9, -7)]
)
def test_a_damaged_csr_matrix_never_reaches_a_kernel(member, at, value):
    A = scipy.sparse.csr_array(planted())
    getattr(A, member)[at] = value
    with pytest.raises(ValueError, match="damaged"):
        dnmf.fit(A, 3)


def test_transform_checks_its_input():
    result = dnmf.fit(planted(), 3)
    with pytest.raises(ValueError, match="49 columns, but the model has 50"):
        result.transform(planted()[:, 1:])
    with pytest.raises(ValueError, match="nonnegative"):
        result.transform(-planted())
