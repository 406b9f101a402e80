"""A result in other libraries' labelled containers: pandas and anndata."""

from collections import Counter
from typing import Any

import numpy as np

from dnmf._engine.lazy import LazyRows
from dnmf._engine.resources import Resources
from dnmf._engine.stream import stream
from dnmf._extras import require
from dnmf._formats.labels import places_among
from dnmf._formats.readers.notes import some
from dnmf._lazy import is_a, on_use
from dnmf._model.model import Model
from dnmf._types import Array

pyarrow = on_use("pyarrow")


def blocks_of(W: Array | LazyRows) -> Any:
    """W on its way to the driver, as `stream` yields it."""
    return stream(W.plain(), Resources(W.client())) if isinstance(W, LazyRows) else [(0, 0, W)]


def rows_of(W: Array | LazyRows, rows: Array) -> Array:
    """Those rows of W in memory, without ever holding the others."""
    order = np.argsort(rows)
    ascending, found = rows[order], []
    for first, _, block in blocks_of(W):
        start, stop = np.searchsorted(ascending, [first, first + len(block)])
        found.append(block[ascending[start:stop] - first])
    return np.vstack(found)[np.argsort(order)]


def to_pandas(result: Model) -> tuple[Any, Any]:
    pandas, names = require("pandas", "pandas", "to_pandas"), result.component_names
    W = np.vstack([block for _, _, block in blocks_of(result._W)])
    ids, levels = result._row_ids, ((result._origin or {}).get("rows") or {}).get("levels", ())
    index = pandas.Index(_values(ids.between(0, len(W))), name=ids.name) if ids else None
    table = result._kept and result._kept.whole()
    kept = {name: _values(table[name]) for name in table.column_names} if table else {}
    if levels and kept.keys() >= set(levels):
        titles = [None if name.startswith("__index_level_") else name for name in levels]
        index = pandas.MultiIndex.from_arrays([kept.pop(name) for name in levels], names=titles)
    loadings = pandas.DataFrame(W, index if ids else result.row_names, names)
    for name, values in kept.items():
        loadings.insert(loadings.shape[1], name, values, allow_duplicates=True)
    return loadings, pandas.DataFrame(result.H.copy(), names, result.column_names)


def _values(column: Any) -> Any:
    """Return an Arrow column for pandas. Arrow would make floats of long ids that have gaps."""
    values = column.to_pandas()
    if column.null_count and pyarrow.types.is_integer(column.type):
        numbers, gaps = np.array(column.fill_null(0)), np.array(column.is_null())
        return require("pandas", "pandas", "to_pandas").arrays.IntegerArray(numbers, gaps)
    return values.array if values.dtype.kind not in "biuf" else values.to_numpy()


def annotate(result: Model, adata: Any, key: str) -> None:
    if not is_a(adata, "anndata.AnnData"):
        raise ValueError(f"annotate takes an AnnData, not {type(adata).__name__!r}.")
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"key must be a name with no slash in it, such as 'nmf'; not {key!r}.")
    rows = _places("obs", list(adata.obs_names), result.row_names, result._W.shape[0])
    columns = _places("var", list(adata.var_names), result.column_names, result.H.shape[1])
    if len(strangers := adata.obs_names[rows < 0]):
        raise ValueError(
            f"{len(strangers):,} of the AnnData's rows were not in the fit "
            f"({some(list(strangers))}). Annotate only those that were, or score all of them: "
            f"`adata.obsm['X_{key}'] = result.transform(adata)`."
        )
    adata.obsm[f"X_{key}"] = rows_of(result._W, rows)
    adata.varm[key] = np.where(columns[:, None] >= 0, result.H.T[columns], 0)
    # Only what h5ad and zarr can store, which None is not in every release of anndata.
    notes = {
        "params": {name: value for name, value in result.settings.items() if value is not None},
        "relative_error": result.relative_error,
        "converged": result.converged,
        "stability": None if result.stability is None else result.stability.copy(),
        "component_names": result._names and result.component_names,
    }
    adata.uns[key] = {name: value for name, value in notes.items() if value is not None}


def _places(axis: str, wanted: list[str], own: list[str] | None, count: int) -> Array:
    """For each wanted label, its place among the model's, or −1."""
    if own is None or own == wanted:
        if len(wanted) != count:
            raise ValueError(
                f"The AnnData has {len(wanted):,} {axis}_names, but the model has {count:,} and no "
                "labels to match them by. Fit the AnnData itself, not its X."
            )
        return np.arange(count)
    ours, theirs = Counter(own), Counter(wanted)
    if unclear := [name for name in ours if name in theirs and ours[name] != theirs[name]]:
        raise ValueError(
            f"Some {axis}_names repeat ({some(unclear)}), so it is unclear which were fitted. "
            f"Call `adata.{axis}_names_make_unique()` before you filter and fit. For a model of "
            "several files, annotate their `anndata.concat`, in the same order."
        )
    if ours.keys().isdisjoint(theirs):
        raise ValueError(
            f"None of the AnnData's {axis}_names ({some(wanted)}) is among the model's "
            f"({some(own)}). To score another data set, use `result.transform(adata)`. If it is "
            "the one that was fitted, it is transposed or labelled in another way."
        )
    return places_among(own, wanted)
