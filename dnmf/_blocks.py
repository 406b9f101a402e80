"""Checking, slicing and joining blocks of a matrix in memory, for the readers and the engine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dnmf._errors import GapError
from dnmf._lazy import is_a
from dnmf._storage import failures

FILLS = ("_FillValue", "missing_value")


@dataclass(frozen=True)
class Loader:
    """A function that loads a chunk and states its size, so that planning need not read any."""

    load: Callable[..., Any]
    chunk_bytes: int
    on_driver: bool = False  # its arguments carry the data along when they are pickled
    is_plain: bool = True  # it runs no code of the user's

    def __call__(self, *arguments: Any) -> Any:
        return self.load(*arguments)


class ReadHere:
    """A chunk that is read when it is called for, or when it is sent to a worker."""

    def __init__(self, load: Callable[..., Any], *arguments: Any) -> None:
        self._load, self._arguments = load, arguments

    def get(self) -> Any:
        return self._load(*self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return ReadHere, (itself, failures.patiently(self.get, "a chunk to send"))
        except Exception as error:  # Dask would call it a fault of pickling
            return ReadHere, (_raise, error)

    def __dask_tokenize__(self) -> int:
        return id(self)  # or Dask would read it for a hash


def itself(block: Any) -> Any:
    return block


def _raise(error: Exception) -> None:
    raise error


def is_data(value: Any) -> bool:
    """Whether it is an array or a data frame in memory."""
    is_frame = is_a(value, "pandas.DataFrame", "pandas.Series")
    return isinstance(value, np.ndarray) or is_frame or is_sparse(value)


def is_sparse(block: Any) -> bool:
    return scipy.sparse.issparse(block) or is_a(block, "sparse.SparseArray")


def nbytes(block: Any) -> int:
    """The size of a NumPy or CSR block."""
    if isinstance(block, np.ndarray):
        return block.nbytes
    return int(block.data.nbytes + block.indices.nbytes + block.indptr.nbytes)


def dense(block: Any) -> Any:
    """A NumPy or CSR block as a NumPy array."""
    return block if isinstance(block, np.ndarray) else block.toarray()


def check_dtype(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(
            f"The matrix holds {dtype} values, but NMF needs real numbers. "
            + ("Take abs() of complex values first." if dtype.kind == "c" else "Convert it first.")
        )


def check_indptr(indptr: Any, stored: int) -> None:
    if indptr[0] < 0 or indptr[-1] > stored or (indptr[1:] < indptr[:-1]).any():
        raise ValueError(
            f"The sparse matrix is damaged: its indptr decreases or leaves the range 0 to {stored}."
            " A 32-bit indptr wraps round at 2³¹ nonzeros; write the matrix again with int64."
        )


def check_compressed(indptr: Any, indices: Any, data: Any, width: int) -> None:
    """Refuse CSR or CSC arrays that would lead compiled code out of bounds."""
    check_indptr(indptr, min(len(indices), len(data)))
    _check_indices(indices[indptr[0] : indptr[-1]], width)


def _check_indices(indices: Any, width: int) -> None:
    for extreme in (indices.min(), indices.max()) if len(indices) else ():
        if not 0 <= extreme < width:
            raise ValueError(
                f"The sparse matrix is damaged: it holds the index {extreme}, out of range for an "
                f"axis of length {width}. Write the matrix again from its source."
            )


def normalize(block: Any, masked_as_nan: bool = False) -> Any:
    """Any block as a NumPy array or a validated SciPy CSR matrix. The input is not changed."""
    if not is_sparse(block):
        if np.ma.is_masked(block):
            if not masked_as_nan:
                raise GapError("The matrix has masked entries. Fill them, say with `.filled(0)`.")
            block = block.astype(np.result_type(block.dtype, np.float32)).filled(np.nan)
        block = np.asarray(block)
        check_dtype(block.dtype)
        return block
    check_dtype(block.dtype)
    if not scipy.sparse.issparse(block):
        if block.fill_value != 0:
            raise ValueError(f"The sparse matrix has fill_value {block.fill_value}; it must be 0.")
        block = block.to_scipy_sparse() if hasattr(block, "indptr") else _pydata_coo(block)
    if block.format in ("csr", "csc"):
        width = block.shape[block.format == "csr"]
        check_compressed(block.indptr, block.indices, block.data, width)
    elif block.format == "coo":
        _check_indices(block.row, block.shape[0])
        _check_indices(block.col, block.shape[1])
        if block.dtype.kind != "f":  # the conversion sums duplicates, which must not overflow
            block = scipy.sparse.coo_array((block.data * 1.0, block.coords), shape=block.shape)
    return block.tocsr()


def _pydata_coo(block: Any) -> Any:
    block = block.asformat("coo")
    return scipy.sparse.coo_array((block.data, tuple(block.coords)), shape=block.shape)


def rows_of(block: Any, rows: slice) -> Any:
    """Some rows of a normalized block, as a view. SciPy's own slices are copies."""
    if isinstance(block, np.ndarray):
        return block[rows]
    indptr = block.indptr[rows.start : rows.stop + 1]
    stored = slice(indptr[0], indptr[-1])
    part = scipy.sparse.csr_array((len(indptr) - 1, block.shape[1]), dtype=block.dtype)
    part.data = block.data[stored]
    part.indices = block.indices[stored]
    part.indptr = indptr - indptr[0]
    return part


def join(grid: list[list[Any]]) -> Any:
    """One block from a grid of normalized blocks. It is sparse if any of them is."""
    if len(grid) == len(grid[0]) == 1:
        return grid[0][0]
    if all(isinstance(block, np.ndarray) for row in grid for block in row):
        if len(grid[0]) == 1:
            return np.concatenate([row[0] for row in grid])
        return np.block(grid)
    rows = [[scipy.sparse.csr_array(block) for block in row] for row in grid]
    bands = [scipy.sparse.hstack(row, format="csr") if len(row) > 1 else row[0] for row in rows]
    return scipy.sparse.vstack(bands, format="csr")


def masked(block: Any, attributes: Mapping[str, Any]) -> Any:
    """Mask the values that stand for missing ones, as netCDF's conventions name them."""
    fills = [attributes[name] for name in FILLS if name in attributes]
    if not fills:
        return block
    marks = np.concatenate(list(map(np.ravel, fills))).astype(block.dtype)
    return np.ma.masked_where(np.isin(np.ma.getdata(block), marks), block, copy=False)
