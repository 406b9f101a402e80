"""Other libraries' objects, told apart without importing any library that is not in use."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr

from dnmf import _blocks
from dnmf._formats.matrix import Matrix, check_shape
from dnmf._formats.readers import annotated, containers, cubes
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Load, Part
from dnmf._formats.readers.corpus.json_lines import Fields
from dnmf._formats.readers.tables import arrow, frames
from dnmf._formats.readers.tables.table import Table
from dnmf._lazy import is_a

_RECORDS_AT_ONCE = 10_000
_ANNDATA = "anndata.AnnData"


def matrix_reader(source: Any) -> Callable[..., Matrix] | None:
    is_array = isinstance(source, np.ndarray | da.Array) or _blocks.is_sparse(source)
    if isinstance(source, Matrix) or (is_array and source.ndim == 2):
        return _read_array
    if isinstance(source, zarr.Array | zarr.Group):
        return annotated.read_zarr_node
    if is_a(source, _ANNDATA):
        return annotated.read_anndata
    if is_a(source, "xarray.DataArray"):
        return _read_xarray
    if is_a(source, "h5py.Dataset", "anndata.abc.CSRDataset", "anndata.abc.CSCDataset"):
        return _read_stored
    return _read_netcdf if is_a(source, "netCDF4.Variable", "h5netcdf.Variable") else None


def annotated_parts(source: Any) -> dict[str, Any]:
    """Return the items of a list or a dict of `AnnData`, by their names. Of others, return none."""
    if not isinstance(source, list | tuple | dict) or not source:
        return {}
    items = source.items() if isinstance(source, dict) else enumerate(source)
    if not is_a(next(iter(source.values() if isinstance(source, dict) else source)), _ANNDATA):
        return {}
    parts = {str(name): each for name, each in items}
    if not all(is_a(each, _ANNDATA) for each in parts.values()):
        raise ValueError("Only some of these items are AnnData. Give AnnData alone.")
    return parts


def _read_array(array: Any) -> Matrix:
    return array if isinstance(array, Matrix) else Matrix(array)


def _read_xarray(array: Any, *, feature_dim: str | None = None) -> Matrix:
    if feature_dim is not None or array.ndim > 2:
        return cubes.unfolded(array, feature_dim, _read_xarray)
    check_shape(array.shape)
    names = [list(array.indexes[dim]) if dim in array.indexes else None for dim in array.dims]
    fills = {name: array.attrs[name] for name in _blocks.FILLS if name in array.attrs}
    data = array.data
    if fills and isinstance(data, da.Array):  # it was opened with `mask_and_scale=False`
        data = data.map_blocks(
            partial(_blocks.masked, attributes=fills), meta=np.empty((0, 0), data.dtype)
        )
    elif isinstance(data, np.ndarray):
        data = _blocks.masked(data, fills)
    return Matrix(data, names[0], names[1])


def _read_stored(dataset: Any) -> Matrix:
    node = getattr(dataset, "group", dataset)
    if isinstance(node, zarr.Group):
        return annotated.read_zarr_node(node)
    return Matrix(annotated.element(containers.Held(node), node, ""))


def _read_netcdf(variable: Any) -> Matrix:
    return Matrix(containers.dense(containers.Held(variable), variable, ""))


def table_reader(source: Any) -> Callable[[Any], Table] | None:
    if is_a(source, "pandas.DataFrame"):
        return frames.Frame
    if is_a(source, "dask.dataframe.DataFrame"):
        return frames.DaskFrame
    if is_a(source, "pyarrow.Table", "pyarrow.RecordBatch"):
        return arrow.ArrowTable
    if is_a(source, "polars.DataFrame", "polars.LazyFrame"):
        return lambda frame: arrow.ArrowTable(frame.lazy().collect().to_arrow())
    return None


def as_table(source: Any) -> Any:
    """A column of text as a table whose one column is called "text". None for anything else."""
    if is_a(source, "pandas.Series", "dask.dataframe.Series"):
        return source.to_frame("text") if source.dtype.kind in "OU" else None
    if is_a(source, "polars.Series"):
        return None if source.dtype.is_numeric() else source.to_frame("text")
    if is_a(source, "pyarrow.Array", "pyarrow.ChunkedArray") and not arrow.is_numeric(source.type):
        return sys.modules["pyarrow"].table({"text": source})
    return None


def is_documents(source: Any) -> bool:
    """Whether it is a Dask Bag, or any sequence of strings, of lists of tokens or of records."""
    if is_a(source, "dask.bag.Bag"):
        return True
    if isinstance(source, str | bytes | Mapping) or getattr(source, "ndim", 1) != 1:
        return False
    is_sequence = hasattr(source, "__len__") and hasattr(source, "__getitem__")
    if not (is_sequence or isinstance(source, ValuesView)) or dask.is_dask_collection(source):
        return False
    if getattr(getattr(source, "dtype", None), "kind", "O") in "biufc":
        return False
    for each in source:
        first = next(iter(each), None) if documents.is_list(each) else each
        if not documents.is_gap(first):
            return isinstance(first, str) or isinstance(each, Mapping)
    return False


def document_parts(source: Any, fields: Fields, needs_records: bool) -> list[Part]:
    if is_a(source, "dask.bag.Bag"):
        loads = dask.delayed(partial(_loads, fields, needs_records))
        return [Part(loads(part)) for part in frames.steady(source).to_delayed()]
    items = list(source)  # as they are now
    if all(isinstance(each, str) and names_a_file(each) for each in items):
        raise ValueError(
            f"A list of strings is a list of documents, but {items[0]!r} is a file. Name files "
            "with a pattern, as in 'part-*.csv', or name their folder."
        )
    return [Part(partial(_each_load, fields, needs_records, items))]


def names_a_file(text: str) -> bool:
    is_url = "://" in text and len(text.split()) == 1
    return is_url or (("." in text or os.sep in text) and os.path.isfile(text))


def _loads(fields: Fields, needs_records: bool, items: Any) -> list[Load]:
    return list(_each_load(fields, needs_records, list(items)))


def _each_load(fields: Fields, needs_records: bool, items: Sequence[Any]) -> Iterator[Load]:
    if needs_records or any(isinstance(each, Mapping) for each in items[:100]):
        for start in range(0, len(items), _RECORDS_AT_ONCE):
            yield partial(fields.batch, list(enumerate(items[start : start + _RECORDS_AT_ONCE])))
    else:
        yield from documents.slices(items)
