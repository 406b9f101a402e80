"""From whatever the user passes to an array that the engine takes, with its labels."""

import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import dask.array as da
import numpy as np
import scipy.sparse

from dnmf import _blocks
from dnmf._formats.matrix import Matrix, check_shape
from dnmf._formats.readers import corpus
from dnmf._formats.readers.read import is_readable, read
from dnmf._types import Array

Purpose: TypeAlias = Literal["transform", "init", "update"]

_UNMATCHED = {
    "transform": "The first are ignored, and the second count as zeros.",
    "init": "The first start at zero, and the second are dropped.",
    "update": None,  # new columns are expected
}


@dataclass(frozen=True)
class Input:
    array: Any  # Dask, NumPy, SciPy or pydata/sparse
    lazy: bool  # whether W is to be a Dask array
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    idf: Array | None = None  # as in `Matrix`
    text: dict[str, Any] | None = None


@dataclass(frozen=True)
class Features:
    """What a model knows of its columns, so that new input can be read to match them."""

    count: int
    names: list[str] | None = None
    idf: Array | None = None
    text: dict[str, Any] | None = None


def is_lazy(A: Any) -> bool:
    """Whether A is read only when it is needed, and so may be larger than memory."""
    pandas, anndata = sys.modules.get("pandas"), sys.modules.get("anndata")
    if pandas is not None and isinstance(A, pandas.DataFrame):
        return False
    if anndata is not None and isinstance(A, anndata.AnnData):
        return bool(A.isbacked) or isinstance(A.X, da.Array)
    return is_readable(A) or isinstance(A, Matrix) or bool(getattr(A, "chunks", None))


def is_plain(A: Any) -> bool:
    """Whether A is just numbers in memory, so that another library's conversion loses nothing."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(A, pandas.DataFrame):
        return len({isinstance(dtype, pandas.SparseDtype) for dtype in A.dtypes}) < 2
    pydata = _blocks.is_sparse(A) and not scipy.sparse.issparse(A)
    return not (is_lazy(A) or is_readable(A) or np.ma.is_masked(A) or pydata)


def as_input(A: Any) -> Input:
    lazy = is_lazy(A)
    if is_readable(A) or isinstance(A, Matrix):
        matrix = A if isinstance(A, Matrix) else read(A)
        found = Input(
            matrix.data, lazy, matrix.row_names, matrix.column_names, matrix._idf, matrix._text
        )
    elif isinstance(A, da.Array | np.ndarray) or _blocks.is_sparse(A):
        found = Input(A, lazy)
    elif isinstance(getattr(A, "data", None), da.Array):  # xarray
        found = Input(A.data, lazy)
    else:  # HDF5 and its like, or lists
        found = Input(da.from_array(A, name=False) if lazy else np.asarray(A), lazy)
    _check(found.array, A)
    return found


def _check(array: Any, given: Any) -> None:
    if array.ndim == 0:
        raise ValueError(
            f"Expected a matrix, a path or a `dnmf.Matrix`, not {type(given).__name__!r}."
        )
    check_shape(array.shape)
    if array.shape[1] >= 2**31:
        raise ValueError(f"The matrix has {array.shape[1]} columns; the limit is 2³¹ − 1.")
    _blocks.check_dtype(array.dtype)


def matched(A: Any, model: Features, purpose: Purpose) -> tuple[Input, Array | None]:
    """Read A as a model's own input was read, and find its columns' places in the model."""
    rows = as_input(A)
    columns = match_columns(rows, model.names, model.count, _UNMATCHED[purpose])
    return rows if purpose == "init" else weighted_as(rows, model.idf, columns), columns


def match_columns(new: Input, names: list[str] | None, count: int, use: str | None) -> Array | None:
    """For each column of `new`, its place in a model or −1. None if they are the same columns."""
    if names is None or new.column_names is None or new.column_names == names:
        if new.array.shape[1] != count and not np.isnan(new.array.shape[1]):
            raise ValueError(
                f"The matrix has {new.array.shape[1]} columns, but the model has {count}. Give it "
                "the model's columns in their order, or label the columns of both."
            )
        return None
    places = {label: place for place, label in enumerate(_numbered(names))}
    columns = np.array([places.get(label, -1) for label in _numbered(new.column_names)])
    if (columns < 0).all():
        raise ValueError(
            f"No column of the matrix ({_some(new.column_names)}) is among the model's "
            f"({_some(names)}). Is it transposed, or labelled in another way?"
        )
    unknown = [new.column_names[i] for i in np.flatnonzero(columns < 0)]
    missing = [names[i] for i in np.setdiff1d(np.arange(count), columns)]
    if use and (unknown or missing):
        warnings.warn(
            f"Columns were matched by label. {len(unknown)} of the matrix's are not in the model "
            f"({_some(unknown)}), and {len(missing)} of the model's are not in the matrix "
            f"({_some(missing)}). {use}",
            stacklevel=4,
        )
    return columns


def weighted_as(rows: Input, idf: Array | None, columns: Array | None) -> Input:
    """Give raw text the TF-IDF weights of a model's own corpus."""
    if idf is None or rows.idf is None:
        return rows
    weights = idf if columns is None else idf[columns] * (columns >= 0)
    weigh = partial(corpus.weighted, weights=weights / rows.idf if len(rows.idf) else weights)
    return replace(rows, array=rows.array.map_blocks(weigh, meta=rows.array._meta))


def _numbered(names: Sequence[str]) -> list[tuple[str, int]]:
    """Labels that repeat, as gene symbols do, match in the order of their appearance."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        numbered.append((name, seen[name]))
        seen[name] += 1
    return numbered


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + ", ..." * (len(names) > 5) if names else "none"
