"""However A is held, the answer is that of the NumPy array."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sparse
import zarr
from support import chunked, dense, planted, true_error

import dnmf
from dnmf._engine import cutting

A = planted()
OPTIONS = {"max_iter": 8, "tol": 0}


def untidy(block):
    """CSR that is unsorted, lists each entry twice, and is read-only."""
    tidy = scipy.sparse.csr_array(block[:, ::-1])
    parts = np.repeat(tidy.data / 2, 2), np.repeat(block.shape[1] - 1 - tidy.indices, 2)
    made = scipy.sparse.csr_array((*parts, 2 * tidy.indptr), block.shape)
    for array in (made.data, made.indices, made.indptr):
        array.flags.writeable = False
    return made


KINDS = {
    "ndarray": np.asfortranarray,
    "csr_array": scipy.sparse.csr_array,
    "csr_matrix": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "coo": scipy.sparse.coo_matrix,
    "COO": sparse.COO.from_numpy,
    "GCXS": sparse.GCXS.from_numpy,
    "untidy": untidy,
}


def assert_same(result, matrix=A, **options):
    expected = dnmf.fit(matrix, 5, **OPTIONS, **options)
    np.testing.assert_allclose(result.H, expected.H, atol=1e-7)
    np.testing.assert_allclose(result.W, expected.W, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_chunk_types(kind):
    assert_same(dnmf.fit(chunked(A, (35, 20), kind), 5, **OPTIONS))
    assert_same(dnmf.fit(kind(A), 5, **OPTIONS))


@pytest.mark.parametrize("chunks", [-1, (7, -1), (-1, 6), (2, 1), ((0, 100, 0, 20), (50, 0))])
@pytest.mark.parametrize("on_workers", [False, True])
def test_chunk_shapes(chunks, on_workers, client):
    lazy = da.from_array(A, chunks) * 1
    assert_same(dnmf.fit(lazy, 5, client=client if on_workers else None, **OPTIONS))


@pytest.mark.parametrize("init", ["random", "nndsvd", "sample"])
@pytest.mark.parametrize("matrix", [A, A.T], ids=["tall", "wide"])
def test_starts_do_not_depend_on_chunks(init, matrix, client):
    result = dnmf.fit(chunked(matrix, (17, 30)), 5, init=init, client=client, **OPTIONS)
    assert_same(result, matrix, init=init)


@pytest.mark.parametrize("on_workers", [False, True])
def test_unknown_chunk_sizes(on_workers, client):
    lazy = da.from_array(A, (15, -1))
    kept = A.sum(axis=1) > 15
    kept[15:30] = False
    lazy = lazy[da.from_array(kept, 15)]
    assert_same(dnmf.fit(lazy, 5, client=client if on_workers else None, **OPTIONS), A[kept])


@pytest.mark.parametrize("on_workers", [False, True])
def test_a_graph_with_a_reduction_behind_every_chunk(on_workers, client):
    lazy = da.from_array(A, (10, 25))
    result = dnmf.fit(lazy / lazy.max(axis=0), 5, client=client if on_workers else None, **OPTIONS)
    assert_same(result, A / A.max(axis=0))


def test_delayed_chunks_and_dask_arrays_of_scipy_matrices():
    parts = [dask.delayed(scipy.sparse.csr_matrix)(part) for part in np.split(A, 4)]
    lazy = da.concatenate([da.from_delayed(part, (30, 50), A.dtype) for part in parts])
    assert_same(dnmf.fit(lazy, 5, **OPTIONS))
    lazy = da.from_array(scipy.sparse.csr_matrix(A), (30, 50), asarray=False)
    assert_same(dnmf.fit(lazy, 5, **OPTIONS))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_as_a_path_an_array_and_a_dask_array(version, tmp_path, client):
    path = tmp_path / "A.zarr"
    stored = zarr.create_array(path, data=A, chunks=(32, 16), zarr_format=version)
    for source in (path, stored, da.from_zarr(stored)):
        result = dnmf.fit(source, 5, client=client, **OPTIONS)
        assert isinstance(result.W, da.Array)
        assert_same(result)


def test_the_input_is_untouched():
    given = untidy(A)
    before = given.data.copy(), given.indices.copy()
    W, H = np.ones((120, 5)), np.ones((5, 50))
    dnmf.fit(given, 5, init=(W, H), **OPTIONS)
    np.testing.assert_array_equal((given.data, given.indices), before)
    assert (W == 1).all()
    assert (H == 1).all()


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("alpha", [0, 1e-3])
def test_a_wide_matrix_stored_by_columns_is_transposed_unseen(kind, alpha, monkeypatch, caplog):
    monkeypatch.setattr(cutting, "_WIDE_BAND", 0)
    wide = chunked(A.T, (-1, 15), kind)
    with caplog.at_level("INFO", "dnmf"):
        result = dnmf.fit(wide, 6, alpha_W=alpha, alpha_H=2 * alpha)
    assert "transposed" in caplog.text
    assert result.relative_error == pytest.approx(true_error(A.T, result), abs=1e-6)
    expected = dnmf.fit(A.T, 6, alpha_W=alpha, alpha_H=2 * alpha)
    assert result.objective == pytest.approx(expected.objective, rel=0.02)
    np.testing.assert_allclose(result.transform(A.T), dense(result.W), atol=1e-6)


def test_a_transposed_fit_names_the_factors_rightly_in_its_diagnosis(monkeypatch):
    monkeypatch.setattr(cutting, "_WIDE_BAND", 0)
    rng = np.random.default_rng(0)
    wide = (np.eye(3).repeat(10, axis=0)) @ (1 + rng.random((3, 120)))  # only H's rows are alike
    result = dnmf.fit(chunked(wide, (-1, 15)), 3, diagnostics=True, max_iter=20, tol=0)
    for found in (result.history[-1].diagnosis, dnmf.diagnose(wide, result)):
        assert found.condition_H > 2 * found.condition_W
