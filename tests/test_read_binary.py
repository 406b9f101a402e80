"""zarr, HDF5, NumPy, MATLAB, Parquet and objects in memory."""

import sys
from contextlib import ExitStack
from decimal import Decimal

import anndata
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr
from reader_support import assert_fits
from support import cluster_client, dense, planted, true_error

import dnmf
from dnmf._formats import matrix

A = planted(40, 12, dtype=np.float32)
ROWS, COLUMNS = [f"cell {i}" for i in range(40)], [f"gène {j}" for j in range(12)]
FRAME = pd.DataFrame(A, ROWS, COLUMNS)

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2")


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(matrix, "CHUNK_BYTES", 500)


def assert_reads(source, expected=A, labels=(None, None), **options):
    found = dnmf.read(source, **options)
    np.testing.assert_array_equal(dense(found.data), expected)
    assert (found.row_names, found.column_names) == labels


def annotated(X):
    adata = anndata.AnnData(X, FRAME[[]], FRAME.T[[]], layers={"double": 2 * X})
    adata.raw = adata[:, :5].copy()
    return adata


def written(adata, path):
    (adata.write_h5ad if path.suffix == ".h5ad" else adata.write_zarr)(path)
    return path


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr", None])
def test_anndata(kind, name, tmp_path, client):
    source = written(annotated(kind(A)), tmp_path / name) if name else annotated(kind(A))
    assert_reads(source, A, (ROWS, COLUMNS))
    assert_reads(source, 2 * A.T, (COLUMNS, ROWS), layer="double", transpose=True)
    assert_reads(source, A[:, :5], (ROWS, COLUMNS[:5]), layer="raw")
    with pytest.raises(ValueError, match="'double', 'raw'"):
        dnmf.read(source, layer="counts")
    result = assert_fits(source, A, client=client)
    assert set(result.top_features(2)[0]) < set(COLUMNS)


def sparse_file(path, **changes):
    csr = scipy.sparse.csr_array(A)
    arrays = {"data": csr.data, "indices": csr.indices, "indptr": csr.indptr.astype(np.int64)}
    arrays |= {name: change(arrays[name]) for name, change in changes.items()}
    attributes = {"encoding-type": "csr_matrix", "shape": list(A.shape)}
    if path.suffix == ".zarr":
        group = zarr.create_group(path, attributes=attributes)
        for name, values in arrays.items():
            group.create_array(name, data=values, chunks=(16,))
    else:
        with h5py.File(path, "w") as file:
            file.create_group("X").update(arrays)
            file["X"].attrs.update(attributes)
    return path


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.uint32, np.uint64])
def test_any_type_of_indices(name, dtype, tmp_path, client):
    path = sparse_file(tmp_path / name, indices=lambda indices: indices.astype(dtype))
    assert_reads(path)
    assert_fits(path, A, client=client)


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
@pytest.mark.parametrize(
    "damage",
    [
        {"indptr": lambda pointers: pointers.astype(np.int8)},
        {"indptr": lambda pointers: pointers[[0, 2, 1, *range(3, 41)]]},
        {"indptr": lambda pointers: pointers[:-1]},
        {"indices": lambda indices: indices + 1},
        {"data": lambda data: data[:-1]},
    ],
)
def test_a_damaged_sparse_file_is_refused(name, damage, tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        dnmf.fit(sparse_file(tmp_path / name, **damage), 2)


@pytest.mark.parametrize("values", [A, np.asfortranarray(A), A.astype(">f8"), A > 1])
def test_npy(values, tmp_path):
    np.save(tmp_path / "a.npy", values)
    assert_reads((tmp_path / "a.npy").rename(tmp_path / "A.NPY"), values)


def test_npz_and_mat(tmp_path):
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csc_array(A))
    np.savez(tmp_path / "one.npz", X=A, y=A[0])
    scipy.io.savemat(tmp_path / "one.mat", {"fea": scipy.sparse.csc_array(A), "gnd": A[:, :1]})
    for name in ("sparse.npz", "one.npz", "one.mat"):
        assert_reads(tmp_path / name)
    np.savez(tmp_path / "two.npz", X=A, Y=A.T)
    assert_reads(tmp_path / "two.npz", A.T, key="Y")
    with pytest.raises(ValueError, match="Name one with `key`"):
        dnmf.read(tmp_path / "two.npz")


@pytest.mark.parametrize("key", ["full", "thin"])
def test_matlab_7_3(key, tmp_path):
    csc = scipy.sparse.csc_array(A)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["full"] = A.T
        pointers = {"ir": csc.indices.astype("u8"), "jc": csc.indptr.astype("u8")}
        file.create_group("thin").update(data=csc.data, **pointers)
        file["thin"].attrs["MATLAB_sparse"] = 40
        file[key].attrs["MATLAB_class"] = np.bytes_("double")
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_reads(tmp_path / "a.mat")


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_a_pickle_is_never_opened(save, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    save(tmp_path / "a", np.array([[Trap()]]))
    with pytest.raises(ValueError, match="object"):
        dnmf.read(next(tmp_path.glob("a.*")))
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.h5ad", "a.parquet"])
@pytest.mark.parametrize("share", [0, 0.02, 0.6])
def test_a_file_cut_short_is_refused(name, share, tmp_path):
    np.save(tmp_path / "a.npy", A)
    np.savez(tmp_path / "a.npz", A)
    scipy.io.savemat(tmp_path / "a.mat", {"A": A})
    FRAME.to_parquet(tmp_path / "a.parquet")
    written(annotated(A), tmp_path / "a.h5ad")
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="cut short"):
        dnmf.read(tmp_path / name)


def test_frames_and_parquet(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet", row_group_size=7)
    named = FRAME.reset_index(names="name")
    dd.from_pandas(named, npartitions=12).to_parquet(tmp_path / "parts")
    thin = FRAME.astype(pd.SparseDtype(np.float32, 0))
    lazy = dd.from_pandas(named, npartitions=3)
    for source in (FRAME, named, thin, lazy, tmp_path / "a.parquet", tmp_path / "parts"):
        assert_reads(source, A, (ROWS, COLUMNS))
    assert_reads(pd.DataFrame(A))
    assert isinstance(dnmf.fit(FRAME, 2).W, np.ndarray)
    with pytest.warns(UserWarning, match="'kind' holds no numbers"):
        assert_reads(named.assign(kind="x"), A, (ROWS, COLUMNS))


def test_shards_are_stacked_in_natural_order_and_matched_by_label(tmp_path):
    FRAME[:25].to_parquet(tmp_path / "part-2.parquet")
    FRAME[25:][COLUMNS[::-1]].to_parquet(tmp_path / "part-10.parquet")
    assert_reads(tmp_path / "part-*.parquet", A, (ROWS, COLUMNS))
    FRAME[COLUMNS[1:]].to_parquet(tmp_path / "part-11.parquet")
    with pytest.raises(ValueError, match="same columns"):
        dnmf.read(tmp_path / "part-*.parquet")


def test_a_missing_extra_and_a_stray_option_are_named(tmp_path, monkeypatch):
    path = written(annotated(A), tmp_path / "a.h5ad")
    with pytest.raises(ValueError, match="`decimal` does not apply to h5ad"):
        dnmf.read(path, decimal=",")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"dnmf\[hdf5\]"):
        dnmf.read(path)


def test_transform_matches_columns_by_label():
    result = dnmf.fit(FRAME, 4)
    np.testing.assert_allclose(result.transform(FRAME[COLUMNS[::-1]]), result.W, atol=1e-4)
    with pytest.warns(UserWarning, match=r"not in the model \('new'\).*\('gène 0'\)"):
        W = result.transform(FRAME[COLUMNS[:0:-1]].assign(new=np.float32(5)))
    np.testing.assert_allclose(W, result.transform(A * (np.arange(12) > 0)), atol=1e-4)


def test_a_column_of_decimals_holds_numbers(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2], "b": [Decimal("1.5"), Decimal(3)]}, ["x", "y"])
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet"):
        assert_reads(source, [[1, 1.5], [2, 3]], (["x", "y"], ["a", "b"]))


@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.slow
def test_a_shuffled_dask_frame(on_workers):
    table = pd.DataFrame(np.random.default_rng(0).random((600, 4)), columns=list("abcd"))
    with ExitStack() as stack:
        if on_workers:  # its own: Dask may keep a shuffle's spent tasks, and other tests count them
            stack.enter_context(stack.enter_context(cluster_client()).as_current())
        frame = dd.from_pandas(table, 6).sort_values("a")
        for source in (frame, frame.to_dask_array()):
            result = dnmf.fit(source, 2, max_iter=2, tol=0)
            assert result.relative_error == pytest.approx(
                true_error(table.sort_values("a"), result)
            )
