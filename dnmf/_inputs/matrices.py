"""From whatever the user passes to an array that the engine takes, with its labels."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import scipy.sparse

from dnmf import _blocks, _dask
from dnmf._engine.batch_factors import Correction
from dnmf._engine.weighting import Weighting
from dnmf._errors import warn
from dnmf._formats.frequencies import Frequencies
from dnmf._formats.labels import places_among
from dnmf._formats.matrix import Features, Matrix, Purpose, check_shape
from dnmf._formats.readers.notes import some
from dnmf._formats.traced import Traced
from dnmf._formats.weighted import learnt, unweighted
from dnmf._lazy import is_a, on_use
from dnmf._types import Array

da = on_use("dask.array")


class Asked(NamedTuple):
    """The arguments of a call that say how its rows are to be prepared."""

    weighting: str | None = None
    batch: Any = None

    @property
    def column(self) -> str | None:
        return self.batch if isinstance(self.batch, str) else None


NOTHING = Asked()


@dataclass(frozen=True)
class Input:
    array: Any  # Dask, NumPy, SciPy or pydata/sparse
    lazy: bool  # whether W is to be a Dask array
    row_names: Any = None  # a list, or `Labels` if there are very many
    column_names: Any = None  # likewise
    idf: Array | None = None  # as in `Matrix`
    text: dict[str, Any] | None = None
    origin: dict[str, Any] | None = None  # as in `Traced`
    frequencies: Frequencies | None = None
    kept: Any = None  # as in `Matrix`
    weights: Any = None  # likewise
    corpus: Any = None  # likewise
    weighting: Weighting | None = None  # which the engine is to apply to `array`
    correction: Correction | None = None  # and which it is to apply after that
    reads: int = 0  # how often this call has read the array so far

    @property
    def weighting_name(self) -> str | None:
        has_idf = self.idf is not None and len(self.idf)
        return "tfidf" if has_idf else self.weighting.name if self.weighting else None

    @property
    def preparations(self) -> tuple[Any, ...]:
        """As `Reading` takes them."""
        return tuple(filter(None, (self.weighting, self.correction)))

    @property
    def splitting(self) -> int:
        """For raw text, the version of the rules by which it was split into words."""
        return (self.text or {}).get("splitting", 1)


def is_lazy(A: Any) -> bool:
    """Whether A may be larger than memory, so that its W is to be a Dask array."""
    if isinstance(A, Traced):
        return not A._in_memory
    if is_a(A, "anndata.AnnData"):
        return bool(A.isbacked) or _dask.is_array(A.X)
    if isinstance(A, list | tuple | dict):
        parts = list(A.values()) if isinstance(A, dict) else A
        return bool(parts) and is_a(parts[0], "anndata.AnnData") and any(map(is_lazy, parts))
    if is_a(A, "pandas.DataFrame", "pandas.Series", "pyarrow.ChunkedArray"):
        return False
    is_stored = isinstance(A, str | os.PathLike | Matrix) or is_a(A, "zarr.Group")
    return is_stored or dask.is_dask_collection(A) or bool(getattr(A, "chunks", None))


def is_plain(A: Any) -> bool:
    """Whether A is just numbers in memory, so that another library's conversion loses nothing."""
    if is_a(A, "pandas.DataFrame"):
        return len({is_a(dtype, "pandas.SparseDtype") for dtype in A.dtypes}) < 2
    pydata = _blocks.is_sparse(A) and not scipy.sparse.issparse(A)
    return not (is_lazy(A) or _is_readable(A) or np.ma.is_masked(A) or pydata)


def _is_array(A: Any) -> bool:
    return isinstance(A, np.ndarray) or _dask.is_array(A) or _blocks.is_sparse(A)


def _is_readable(A: Any) -> bool:
    """The readers import zarr and Arrow, so they are not asked about a plain matrix."""
    if isinstance(A, Matrix) or (_is_array(A) and A.ndim == 2):
        return False
    from dnmf._formats.readers.read import is_readable

    return is_readable(A)


def as_input(
    A: Any,
    *,
    storage_options: dict[str, Any] | None = None,
    keep_missing: bool = False,
    asked: Asked = NOTHING,
) -> Input:
    """With `keep_missing`, a table's empty cells are NaN, and not an error."""
    return _as_input(A, None, "transform", keep_missing, storage_options, asked)


def _as_input(
    A: Any,
    model: Features | None,
    purpose: Purpose,
    keep_missing: bool,
    storage_options: Any,
    asked: Asked,
) -> Input:
    if isinstance(A, Input):
        return A
    lazy, matrix = is_lazy(A), A
    if model and model.idf is not None and asked.weighting in ("counts", "balanced"):
        # A start under another weighting needs the counts of the model's words, not their TF-IDF.
        model = replace(model, idf=None, text=model.text and model.text | {"weighting": "counts"})
    if _is_readable(A):
        from dnmf._formats.readers.read import Reader

        reader = Reader(
            model, purpose, keep_missing, asked.weighting, is_for_fit=True, batch=asked.column
        )
        matrix = reader.of(A, storage_options=storage_options).reported()
    origin = matrix._origin if isinstance(matrix, Traced) else {}
    if "input" not in origin:
        origin = {"type": "Matrix" if isinstance(A, Matrix) else type(A).__name__} | origin
    if model and model.layer and origin.get("layer", model.layer) is None:
        warn(
            f"The model was fitted to the layer {model.layer!r}, but this input's main matrix is "
            f"read. Read it with layer={model.layer!r} if it has that, or else with layer='X'."
        )
    origin = {k: v for k, v in origin.items() if k != "layer" or v not in (None, "X")}
    if isinstance(matrix, Matrix):
        weighting, matrix = matrix._weighting, unweighted(matrix)
        if model is not None:
            from dnmf._formats.readers.corpus.matching import for_model

            before, matrix = matrix.data, for_model(matrix, model, purpose)
            if weighting and purpose != "init":
                if not model.weighting and (model.idf is None or weighting.name != "tfidf"):
                    warn(
                        f"The model was not fitted with {weighting.name!r}, so it takes the counts."
                    )
                weighting = None  # the model's own applies
            elif weighting and matrix.data is not before:
                weighting = learnt(matrix, weighting.name)._weighting
        labels, text = (matrix._rows, matrix._columns), (matrix._idf, matrix._text)
        found = Input(matrix.data, lazy, *labels, *text, frequencies=matrix._frequencies)
        # A row's weight says how much it is to teach, and so plays no part in its scores.
        weights = None if model and purpose == "transform" else matrix._weights
        found = replace(
            found, kept=matrix._kept, weights=weights, corpus=matrix._corpus, weighting=weighting
        )
    elif _is_array(A):
        found = Input(A, lazy)
    elif lazy and not dask.is_dask_collection(A):
        # It is stored in chunks by a library that we do not know.
        found = Input(da.from_array(A, name=False), lazy)
    else:
        fills = {name: getattr(A, name) for name in _blocks.FILLS if hasattr(A, name)}
        # SciPy's netCDF variables have them.
        found = Input(_blocks.masked(np.asanyarray(A[:]), fills) if fills else np.asarray(A), lazy)
    _check(found.array, A)
    return replace(found, origin=origin)


def _check(array: Any, given: Any) -> None:
    if array.ndim == 0:
        raise ValueError(
            f"Expected a matrix, a path or a `dnmf.Matrix`, not {type(given).__name__!r}."
        )
    check_shape(array.shape)
    if array.shape[1] >= 2**31:
        raise ValueError(f"The matrix has {array.shape[1]} columns; the limit is 2³¹ − 1.")
    _blocks.check_dtype(array.dtype)


def split_as(rows: Input, splitting: int) -> Input:
    """Return raw text counted again by this version of the rules for words."""
    given = rows.corpus.given | {"splitting": splitting}
    counted = as_input(replace(rows.corpus, given=given).matrix())
    return replace(counted, lazy=rows.lazy, origin=rows.origin)


def matched(
    A: Any,
    model: Features,
    purpose: Purpose,
    *,
    use: str | None = None,
    storage_options: dict[str, Any] | None = None,
    keep_missing: bool = False,
    asked: Asked = NOTHING,
) -> tuple[Input, Array | None]:
    """Read A as a model's own input was read, and find its columns' places in the model.

    `use` tells what becomes of the columns that only one of them has, if the user should hear it.
    """
    rows = _as_input(A, model, purpose, keep_missing, storage_options, asked)
    return rows, match_columns(rows, model.names, model.count, use)


def match_columns(
    new: Input, names: Sequence[str] | None, count: int, use: str | None
) -> Array | None:
    """For each column of `new`, its place in a model or −1. None if they are the same columns."""
    if names is None or new.column_names is None or new.column_names == names:
        if new.array.shape[1] != count and not np.isnan(new.array.shape[1]):
            raise ValueError(
                f"The matrix has {new.array.shape[1]} columns, but the model has {count}. Give it "
                "the model's columns in their order, or label the columns of both."
            )
        return None
    columns = places_among(names, new.column_names)
    if (columns < 0).all():
        raise ValueError(
            f"No column of the matrix ({some(new.column_names)}) is among the model's "
            f"({some(names)}). Is it transposed, or labelled in another way?"
        )
    if use:
        warn_of_unmatched(new, names, columns, use)
    return columns


def warn_of_unmatched(new: Input, names: Sequence[str], columns: Array, use: str) -> None:
    unknown, is_missing = np.flatnonzero(columns < 0), np.ones(len(names), bool)
    is_missing[columns[columns >= 0]] = False
    if len(missing := np.flatnonzero(is_missing)) or len(unknown):
        warn(
            f"Columns were matched by label. {len(unknown)} of the matrix's are not in the model "
            f"({some([new.column_names[i] for i in unknown[:6]])}), and {len(missing)} of the "
            f"model's are not in the matrix ({some([names[i] for i in missing[:6]])}). {use}"
        )
