"""A `RowTable` in a zarr group, with its columns encoded as those of anndata's `obs` are.

anndata has no times or decimals, so those are stored as text or as whole numbers. The group's
attribute "arrow-schema" has the true names and types, in Arrow's own form and in base64.
"""

import base64
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode

from dnmf._engine.resources import Resources, current_client
from dnmf._formats import labels, row_table
from dnmf._formats.row_table import LABEL, LazyLabels, RowTable
from dnmf._formats.stored import pieces, store
from dnmf._lazy import on_use
from dnmf._types import Array

pyarrow = on_use("pyarrow")

_SCHEMA = "arrow-schema"
_HEIGHT = 100_000  # rows in a stored chunk; so many labels take a few megabytes


def encoding(kind: str, version: str = "0.2.0") -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version}


def write_labels(
    staging: store.Staging, path: str, names: Sequence[str], **attributes: Any
) -> None:
    if isinstance(names, LazyLabels):
        _fill(staging, names.table, [(path, str, attributes, partial(_values, LABEL))])
    else:
        store.write_labels(staging.group, path, names, **attributes)


def write_columns(staging: store.Staging, path: str, table: RowTable) -> None:
    """Add a table's columns to the group at this path."""
    frame, arrays, keys = staging.group[path], list[Any](), list[str]()
    for number, field in enumerate(table.blank.schema):
        is_safe = re.fullmatch(r"[^\W_][\w -]*\w|[^\W_]", field.name)  # as the name of a folder
        is_free = field.name.casefold() not in map(str.casefold, keys)
        keys.append(key := field.name if is_safe and is_free else f"_column_{number}")
        own, values = f"{path}/{key}", partial(_values, field.name)
        if pyarrow.types.is_dictionary(field.type):
            notes = encoding("categorical") | {"ordered": field.type.ordered}
            categories = _plain(row_table.categories_of(table.blank[field.name]))
            dtype, length = _dtype_of(categories), len(categories)
            layout = [length], [max(length, 1)], dtype
            group = frame.create_group(key, attributes=notes)
            store.create(group, "categories", *layout, **_of_array(dtype))[:] = categories
            arrays.append((f"{own}/codes", np.int32, encoding("array"), values))
            continue
        dtype = _dtype_of(_plain(pyarrow.nulls(0, field.type)))
        kind = {"i": "integer", "u": "integer", "b": "boolean", "U": "string-array"}.get(
            np.dtype(dtype).kind
        )
        if field.name in table.nullable and kind:  # a float is NaN where it is null
            frame.create_group(key, attributes=encoding(f"nullable-{kind}", "0.1.0"))
            arrays.append((f"{own}/mask", bool, encoding("array"), partial(_mask, field.name)))
            own += "/values"
        arrays.append((own, dtype, _of_array(dtype), values))
    schema = base64.b64encode(table.blank.schema.serialize()).decode()
    frame.attrs.update({"column-order": keys, _SCHEMA: schema})
    _fill(staging, table, arrays)


def _dtype_of(values: Array) -> Any:
    return str if values.dtype.kind == "O" else values.dtype


def _of_array(dtype: Any) -> dict[str, Any]:
    return encoding("string-array" if dtype is str else "array")


def _fill(staging: store.Staging, table: RowTable, arrays: list[Any]) -> None:
    """Write arrays that are each given by a path, a dtype, attributes and a function of a piece."""
    offsets, key = np.array(table.edges), f"dnmf-shared-{uuid.uuid4().hex}"
    targets = [
        pieces.Target(path, dtype, offsets, _HEIGHT, notes) for path, dtype, notes, _ in arrays
    ]
    functions = [function for *_, function in arrays]
    loads = map(table.load, range(len(table.loads)))
    calls = [(partial(_piece, functions, load, key), [key]) for load in loads]
    # If the workers that had the pieces are gone, the present ones make them again.
    client = table.shelf and (table.shelf.client or current_client())
    with Resources(client).scheduler(None) as (scheduler, _):
        scheduler.hold({key: DataNode(key, [table.shared])}, [key])
        pieces.fill(staging, targets, calls, scheduler)


def _piece(functions: list[Any], load: Any, key: str, inputs: Mapping[Any, Any]) -> list[Array]:
    table = load(*inputs[key])
    return [function(table) for function in functions]


def _values(name: str, table: Any) -> Array:
    column = table[name].combine_chunks()
    if pyarrow.types.is_dictionary(column.type):
        return np.asarray(column.indices.fill_null(-1), np.int32)
    return _plain(column)


def _mask(name: str, table: Any) -> Array:
    return table[name].is_null().to_numpy()


def _plain(column: Any) -> Array:
    """Return an Arrow array as NumPy's numbers or strings, with zeros or "" for most nulls."""
    kind, types = column.type, pyarrow.types
    if types.is_time(kind) or types.is_duration(kind):
        column = column.cast(f"int{kind.bit_width}")
    elif not (types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)):
        return np.array([each or "" for each in column.cast("large_string").to_pylist()], object)
    if column.null_count and not types.is_floating(kind):
        column = column.fill_null(pyarrow.scalar(False).cast(column.type))
    return column.to_numpy(zero_copy_only=False)


def own_names(frame: Any) -> list[str]:
    """Return the names of the columns that `write_columns` has added to a group, if any."""
    return _schema(frame).names


def _schema(frame: Any) -> Any:
    if (text := frame.attrs.get(_SCHEMA)) is None:
        return pyarrow.schema([])
    return pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(text)))


def names_in(frame: Any) -> list[str]:
    """Return the names of the columns of any `obs`, in zarr or HDF5."""
    return own_names(frame) or labels.strings(frame.attrs.get("column-order", []))


def read_columns(frame: Any, names: Sequence[str], rows: slice = slice(None)) -> list[Any]:
    """Return some rows of some columns of any `obs`, as Arrow arrays."""
    keys = dict(zip(names_in(frame), labels.strings(frame.attrs["column-order"]), strict=True))
    kinds = {field.name: field.type for field in _schema(frame)}
    return [_read(frame, frame[keys[name]], rows, kinds.get(name)) for name in names]


def _read(frame: Any, node: Any, rows: slice, kind: Any) -> Any:
    if hasattr(node, "keys") and "codes" not in node:
        return _typed(node["values"][rows], node["mask"][rows], kind)
    if hasattr(node, "keys"):
        codes, categories, notes = node["codes"][rows], node["categories"], node.attrs
    elif "categories" in node.attrs:  # as anndata 0.7 refers to them
        codes, categories = node[rows], frame[node.attrs["categories"]]
        notes = categories.attrs
    else:
        return _typed(node[rows], None, kind)
    values = categories["values"] if hasattr(categories, "keys") else categories
    return pyarrow.DictionaryArray.from_arrays(
        pyarrow.array(codes.astype(np.int32), mask=codes < 0),
        _typed(values[:], None, kind and kind.value_type),
        ordered=bool(notes.get("ordered")),
    )


def _typed(values: Array, mask: Array | None, kind: Any) -> Any:
    if values.dtype.kind in "OSTU":
        column = pyarrow.array(labels.strings(values), pyarrow.large_string(), mask=mask)
    else:
        column = pyarrow.array(values, mask=mask, from_pandas=True)
    return column if kind is None else column.cast(kind)


def lazily(blank: Any, count: int, read: Callable[[slice], Any]) -> RowTable:
    """Return a table of so many stored rows, of which `read` returns some as an Arrow table."""
    edges = [*range(0, count, _HEIGHT), count]
    loads = [partial(_stored_piece, read, rows) for rows in map(slice, edges, edges[1:])]
    return RowTable(blank, frozenset(blank.column_names), edges, loads)


def _stored_piece(read: Callable[[slice], Any], rows: slice, _: Any) -> Any:
    return read(rows)
