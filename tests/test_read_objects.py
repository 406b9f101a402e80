"""Other libraries' objects keep their labels and masks, and are not loaded whole."""

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sparse
import xarray as xr
from reader_support import assert_fits
from support import dense, planted, true_error

import dnmf
from dnmf._formats import matrix
from dnmf._inputs.matrices import as_input

A = planted(40, 6, 3)
FRAME = pd.DataFrame(A, columns=list("abcdef"))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(matrix, "CHUNK_BYTES", 800)


@pytest.mark.parametrize("kind", [pa.table, pl.from_pandas, xr.DataArray])
def test_columns_in_another_order_are_matched_by_label(kind):
    result = dnmf.fit(kind(FRAME), 3)
    assert isinstance(result.W, np.ndarray)
    np.testing.assert_allclose(result.transform(kind(FRAME.iloc[:, ::-1])), result.W, atol=1e-7)


def test_xarray_over_a_sparse_array():
    assert true_error(A, dnmf.fit(xr.DataArray(sparse.COO(A)), 3)) < 0.05


def test_fill_values_are_never_fitted(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, length in zip("xy", A.shape, strict=True):
            file.createDimension(name, length)
        file.createVariable("v", "f8", ("x", "y"), fill_value=999)[:] = np.ma.masked_greater(A, 0.8)
    with netCDF4.Dataset(tmp_path / "a.nc") as file, pytest.raises(ValueError, match="masked"):
        dnmf.fit(file["v"], 2)
    with h5py.File(tmp_path / "a.nc") as file:
        raw = xr.DataArray(file["v"][:], attrs={"_FillValue": 999})
        for source in (file["v"], raw, raw.chunk(10)):
            np.testing.assert_array_equal(np.ma.getmask(as_input(source).array.compute()), A > 0.8)


def test_one_ordinary_column_leaves_a_frame_sparse():
    frame = FRAME.astype(pd.SparseDtype(float, 0)).assign(b=FRAME["b"])
    block = dnmf.read(frame).data.to_delayed()[0, 0].compute()
    assert scipy.sparse.issparse(block)
    np.testing.assert_array_equal(block.toarray(), A)


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_a_backed_anndata_its_view_and_its_x_are_streamed(kind, mode, tmp_path, client):
    anndata.AnnData(kind(A)).write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed=mode)
    rows = np.random.default_rng(0).permutation(40)[:30]
    for source, expected in ((adata.X, A), (adata[rows, 1:], A[rows, 1:])):
        data = as_input(source).array
        assert data.npartitions > 1 or kind is scipy.sparse.csc_matrix  # stored in one chunk
        np.testing.assert_array_equal(dense(data), expected)
    assert_fits(adata, A, client=client)
    adata.file.close()
