"""Other people's matrices, from the folder that DNMF_DATA names."""

import anndata
import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support import dense

import dnmf


@pytest.mark.parametrize(
    ("name", "r", "published"),
    [
        ("reuters21578", 60, 0.6935),
        ("reuters21578", 120, 0.6402),
        ("20newsgroups", 60, 0.5909),
        ("20newsgroups", 120, 0.5349),
    ],
)
@pytest.mark.slow
def test_text_reaches_the_papers_error(name, r, published, data):
    A = scipy.sparse.csr_array(scipy.sparse.load_npz(data / f"{name}.npz"))
    result = dnmf.fit(da.from_array(A, (1000, -1), asarray=False), r)
    A, W, H = A.astype(float), np.asarray(result.W, float), result.H.astype(float)
    squares = A.power(2).sum()
    error = np.sqrt(1 - (2 * np.vdot(A @ H.T, W) - np.vdot(W.T @ W, H @ H.T)) / squares)
    assert result.relative_error == pytest.approx(error, abs=1e-5)
    assert error <= 1.003 * published


@pytest.mark.slow
def test_raw_pixels_get_a_real_fit(data):
    assert dnmf.fit(data / "orl.npz", 120).relative_error <= 0.1135


def test_matrix_market_files_read_as_scipy_reads_them(data):
    paths = sorted((data / "mtx").glob("*.mtx*"))
    assert paths
    for path in paths:
        expected = dense(scipy.io.mmread(path))
        if expected.dtype.kind == "c":
            with pytest.raises(ValueError, match="complex"):
                dnmf.read(path)
            continue
        np.testing.assert_array_equal(dense(dnmf.read(path).data), expected, str(path))
        if expected.min() < 0:
            with pytest.raises(ValueError, match="nonnegative"):
                dnmf.fit(path, 1)


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("reuters21578.npz", scipy.sparse.load_npz),
        ("20newsgroups.npz", scipy.sparse.load_npz),
        ("pbmc3k.npz", scipy.sparse.load_npz),
        ("Reuters21578.mat", lambda path: scipy.io.loadmat(path)["fea"]),
        ("orl.npz", lambda path: np.load(path)["A"]),
        ("samson.npz", lambda path: np.load(path)["A"]),
        ("10x_v2", lambda path: scipy.io.mmread(path / "matrix.mtx").T),
        ("10x_v3", lambda path: scipy.io.mmread(path / "matrix.mtx.gz").T),
    ],
)
def test_files_read_as_their_own_library_reads_them(name, load, data):
    (block,) = dnmf.read(data / name).data.to_delayed().ravel()
    assert (block.compute() != load(data / name)).sum() == 0


@pytest.mark.filterwarnings("ignore")
def test_h5ad_files_read_as_anndata_reads_them(data):
    paths = sorted((data / "h5ad").glob("*.h5ad"))
    assert paths
    for path in paths:
        adata = anndata.read_h5ad(path)
        if adata.X is None:
            with pytest.raises(ValueError, match="no X"):
                dnmf.read(path)
            continue
        for layer, own in {"X": adata, **({"raw": adata.raw} if adata.raw else {})}.items():
            found = dnmf.read(path, layer=layer)
            np.testing.assert_array_equal(dense(found.data), dense(own.X))
            assert found.column_names == list(own.var_names)
            assert found.row_names == list(adata.obs_names)
