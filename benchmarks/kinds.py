"""One matrix of counts, as every kind of input that dnmf takes."""

import json
from collections.abc import Callable
from itertools import product
from pathlib import Path
from string import ascii_lowercase
from typing import Any, NamedTuple

import anndata
import dask.array as da
import dask.bag
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import xarray
import zarr
from sklearn.datasets import dump_svmlight_file

PARTS = 6  # how many chunks or files hold the rows, where the format has such


def counts(rows: int, columns: int, rank: int, seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    W, H = rng.dirichlet([0.3] * rank, rows), rng.dirichlet([0.2] * columns, rank)
    A = rng.poisson(150 * W @ H).astype(np.float32)
    A[:2] += 1  # so that no word is too rare for a vocabulary
    return A


def words(count: int) -> list[str]:
    """In the order of a vocabulary."""
    return ["zq" + "".join(letters) for letters in product(ascii_lowercase, repeat=3)][:count]


def _frame(A: Any) -> pd.DataFrame:
    return pd.DataFrame(A, [f"row{i:06}" for i in range(len(A))], words(A.shape[1]))


def _texts(A: Any) -> list[str]:
    vocabulary = np.array(words(A.shape[1]))
    return [" ".join(vocabulary.repeat(row.astype(int))) for row in A]


def in_files(name: str, write: Callable[[Any, Path], Any], parts: int = PARTS) -> Any:
    def each(A: Any, path: Path) -> None:
        path.mkdir()
        for number, rows in enumerate(np.array_split(A, parts)):
            write(rows, path / name.format(number))

    return each


def save_npy(A: Any, path: Path) -> None:
    np.save(path, A)


def _zarr(A: Any, path: Path, **options: Any) -> None:
    zarr.create_array(path, data=A, chunks=(len(A) // PARTS, A.shape[1]), **options)


def _zipped(A: Any, path: Path) -> None:
    with zarr.storage.ZipStore(path, mode="w") as store:
        _zarr(A, store)


def _anndata(kind: Any) -> Any:
    def write(A: Any, path: Path) -> None:
        adata = anndata.AnnData(kind(A), _frame(A)[[]], _frame(A).T[[]])
        (adata.write_h5ad if path.suffix == ".h5ad" else adata.write_zarr)(path)

    return write


def _virtual(A: Any, path: Path) -> None:
    """An h5ad file whose values lie in another file."""
    _anndata(np.asarray)(A, path.with_suffix(".source.h5ad"))
    _anndata(np.zeros_like)(A, path)
    layout = h5py.VirtualLayout(A.shape, A.dtype)
    layout[:] = h5py.VirtualSource(path.with_suffix(".source.h5ad").name, "X", A.shape)
    with h5py.File(path, "r+") as file:
        del file["X"]
        file.create_virtual_dataset("X", layout)


def _tenx_file(A: Any, path: Path) -> None:
    csr, frame = scipy.sparse.csr_array(A), _frame(A)
    with h5py.File(path, "w") as file:
        group = file.create_group("matrix")
        group.update(data=csr.data, indices=csr.indices, indptr=csr.indptr, shape=A.shape[::-1])
        group["barcodes"] = np.array(frame.index, "S")
        group["features/name"] = group["features/id"] = np.array(frame.columns, "S")
        group["features/feature_type"] = np.array(["Gene Expression"] * A.shape[1], "S")


def _tenx_folder(A: Any, path: Path) -> None:
    path.mkdir()
    scipy.io.mmwrite(path / "matrix.mtx", scipy.sparse.coo_array(A.T))
    (path / "barcodes.tsv").write_text("\n".join(_frame(A).index))
    (path / "features.tsv").write_text("\n".join(f"{w}\t{w}" for w in words(A.shape[1])))


def _loom(A: Any, path: Path) -> None:
    with h5py.File(path, "w") as file:
        file["matrix"], file["row_attrs/Gene"] = A.T, np.array(words(A.shape[1]), "S")
        file["col_attrs/CellID"] = np.array(_frame(A).index, "S")


def _matlab_7_3(A: Any, path: Path) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"] = A.T
        file["A"].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _cube(A: Any, path: Path) -> None:
    cube = xarray.Dataset({"light": (("y", "x", "band"), A.reshape(PARTS, -1, A.shape[1]))})
    (cube.to_netcdf if path.suffix == ".nc" else cube.chunk(y=1).to_zarr)(path)


def _docword(A: Any, path: Path) -> None:
    entries = scipy.sparse.coo_array(A)
    lines = np.column_stack([entries.row + 1, entries.col + 1, entries.data])
    np.savetxt(path, lines, "%d", header="\n".join(map(str, [*A.shape, entries.nnz])), comments="")


def _triplets(A: Any, path: Path) -> None:
    _frame(A).stack().rename_axis(["row", "word"]).rename("count").to_csv(path)


def _lines(A: Any, path: Path) -> None:
    path.write_text("\n".join(_texts(A)))


def _json_lines(A: Any, path: Path) -> None:
    path.write_text("\n".join(json.dumps({"text": text}) for text in _texts(A)))


def _documents(A: Any, path: Path) -> None:
    path.mkdir()
    for number, text in enumerate(_texts(A)):
        (path / f"{number:06}.txt").write_text(text)


class File(NamedTuple):
    name: str  # a glob, if the first part of it is a folder of shards
    write: Callable[[Any, Path], Any]
    flags: tuple[str, ...] = ()

    def put(self, A: Any, folder: Path) -> None:
        self.write(A, folder / self.name.split("/")[0])


_CSR = scipy.sparse.csr_matrix
FILES = {
    "zarr": File("a.zarr", _zarr),
    "zarr 2": File("a2.zarr", lambda A, path: _zarr(A, path, zarr_format=2)),
    "zarr in a zip": File("a.zarr.zip", _zipped),
    "anndata's zarr, dense": File("dense.zarr", _anndata(np.asarray)),
    "anndata's zarr, CSR": File("csr.zarr", _anndata(_CSR)),
    "anndata's zarr, CSC": File("csc.zarr", _anndata(scipy.sparse.csc_matrix)),
    "h5ad": File("a.h5ad", _anndata(_CSR)),
    "h5ad, virtual": File("virtual.h5ad", _virtual),
    "10x file": File("tenx.h5", _tenx_file),
    "10x folder": File("tenx", _tenx_folder),
    "loom": File("a.loom", _loom),
    "netCDF cube": File("a.nc", _cube, ("--feature-dim", "band")),
    "zarr cube": File("cube.zarr", _cube, ("--feature-dim", "band")),
    "npy": File("a.npy", save_npy),
    "npy shards": File("shards/*.npy", in_files("{}.npy", save_npy)),
    "npz": File("a.npz", lambda A, path: scipy.sparse.save_npz(path, _CSR(A))),
    "mat": File("a.mat", lambda A, path: scipy.io.savemat(path, {"A": A})),
    "mat 7.3": File("a73.mat", _matlab_7_3),
    "mtx": File("a.mtx", lambda A, path: scipy.io.mmwrite(path, _CSR(A))),
    "docword": File("docword.a.txt", _docword),
    "svmlight": File(
        "a.svm", lambda A, path: dump_svmlight_file(A, np.zeros(len(A)), str(path), zero_based=True)
    ),
    "parquet": File("table", lambda A, path: dd.from_pandas(_plain(A), PARTS).to_parquet(path)),
    "csv": File("a.csv", lambda A, path: _frame(A).to_csv(path)),
    "xlsx": File("a.xlsx", lambda A, path: _frame(A).to_excel(path)),
    "triplets": File("long.csv", _triplets, ("--format", "triplets")),
    "lines": File("lines/*.txt", in_files("{}.txt", _lines)),
    "JSON Lines": File("records/*.jsonl", in_files("{}.jsonl", _json_lines)),
    "text in Parquet": File(
        "prose",
        in_files("{}.parquet", lambda A, path: pd.DataFrame({"t": _texts(A)}).to_parquet(path)),
        ("--field", "t"),
    ),
    "a folder of documents": File("documents", _documents),
}


def _plain(A: Any) -> pd.DataFrame:
    return _frame(A).reset_index(drop=True)


def _unfolded(cube: Any) -> Any:
    return cube.light.stack(pixel=("y", "x")).T.data


# What users open by themselves: the file, and how they open it.
OBJECTS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "da.from_zarr": ("zarr", da.from_zarr),
    "da.from_zarr, with arithmetic": ("zarr", lambda url: (2 * da.from_zarr(url).T).T / 2),
    "da.from_zarr, optimized": ("zarr", lambda url: dask.optimize(da.from_zarr(url) + 0)[0]),
    "zarr.open_array": ("zarr", lambda url: zarr.open_array(url, mode="r")),
    "xarray.open_zarr": ("zarr cube", lambda url: _unfolded(xarray.open_zarr(url))),
    "anndata's read_elem_lazy": (
        "anndata's zarr, CSR",
        lambda url: anndata.experimental.read_elem_lazy(zarr.open_group(url, mode="r")["X"]),
    ),
    "a backed AnnData": ("h5ad", lambda url: anndata.read_h5ad(url, backed="r")),
    "xarray.open_dataset": (
        "netCDF cube",
        lambda url: _unfolded(xarray.open_dataset(url).chunk(y=1)),
    ),
    "dd.read_parquet": ("parquet", dd.read_parquet),
    "bag.read_text": ("lines", dask.bag.read_text),
}
