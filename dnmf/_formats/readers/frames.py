"""Tables with typed columns: pandas and Dask DataFrames, and Parquet."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dnmf._extras import require
from dnmf._formats import matrix, spool
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._types import Array

_LARGE_GROUP = 256e6


def _label_column(is_numeric: dict[Any, bool], labels: Any, indexed: bool) -> Any:
    """The column that names the rows: the one chosen, or the only one without numbers."""
    if labels is not None and labels not in is_numeric:
        raise ValueError(f"It has no column {labels!r} to take the labels from.")
    others = [name for name, numeric in is_numeric.items() if not numeric and name != labels]
    if len(others) > (labels is None and not indexed):
        raise ValueError(
            f"Its columns {others[:5]} hold no numbers. Drop them, or keep one as `label_column`."
        )
    return others[0] if others else labels


def _common_dtype(dtypes: list[Any]) -> np.dtype[Any]:
    """Columns that may hold nulls become floats, where a fit will find and place the NaN."""
    plain = [getattr(dtype, "subtype", dtype) for dtype in dtypes]
    return np.result_type(
        *{d if isinstance(d, np.dtype) and d.kind != "O" else np.float64 for d in plain} or [float]
    )


def _values(frame: Any, dtype: np.dtype[Any]) -> Array:
    return frame.to_numpy(dtype, **({"na_value": np.nan} if dtype.kind == "f" else {}))


def _is_shuffled(collection: Any) -> bool:
    """Whether a Dask DataFrame holds a shuffle."""
    graph = collection.__dask_graph__()
    layers = getattr(graph, "layers", {"": graph})
    keys = (
        key[0] if isinstance(key, tuple) else key
        for layer in layers.values()
        if isinstance(layer, dict) or layer.is_materialized()
        for key in layer
    )
    return any("barrier" in str(name) or "p2p" in str(name) for name in {*layers, *keys})


def read_frame(frame: Any, *, label_column: Any = None) -> Matrix:
    import pandas as pd

    def holds_numbers(column: Any) -> bool:
        kinds = "decimal", "floating", "integer", "mixed-integer-float"
        return isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) in kinds

    if not isinstance(frame, pd.DataFrame) and _is_shuffled(frame):
        frame = frame.persist()  # or each look at it could find the rows in another order
    numeric = {
        name: pd.api.types.is_numeric_dtype(dtype) or holds_numbers(frame[name])
        for name, dtype in frame.dtypes.items()
    }
    label = _label_column(numeric, label_column, frame.index.dtype.kind not in "iu")
    names, numbers = (
        (frame.index, frame) if label is None else (frame[label], frame.drop(columns=label))
    )
    columns = None if isinstance(numbers.columns, pd.RangeIndex) else list(numbers.columns)
    dtype = _common_dtype(list(numbers.dtypes))
    if not isinstance(frame, pd.DataFrame):  # Dask's
        names = (
            None
            if label is None and names.dtype.kind in "iu" and not names.name
            else names.compute()
        )
        data = numbers.astype(dtype).to_dask_array(lengths=True)
    elif (
        all(isinstance(d, pd.SparseDtype) and d.fill_value == 0 for d in numbers.dtypes)
        and numbers.size
    ):
        data = numbers.sparse.to_coo()
    else:
        data = _values(numbers, dtype)
    unnamed = names is None or isinstance(names, pd.RangeIndex)
    return Matrix(data, None if unnamed else list(names), columns)


def _parquet() -> Any:
    return require("pyarrow.parquet", "parquet", "Reading Parquet")


def _block(table: Any, dtype: np.dtype[Any]) -> Array:
    if dtype.kind != "f" and any(column.null_count for column in table.columns):
        raise ValueError("A column of whole numbers has missing values. Fill them in.")
    return np.column_stack([np.asarray(column, dtype) for column in table.columns])


def _row_group(place: Place, number: int, columns: list[str], dtype: np.dtype[Any]) -> Array:
    with place.open() as file:
        table = _parquet().ParquetFile(file).read_row_group(number, columns, use_threads=False)
        return _block(table, dtype)


def read_parquet(place: Place, *, label_column: str | None = None) -> Matrix:
    parquet = _parquet()
    from pyarrow import types

    with place.open() as source:
        try:
            file = parquet.ParquetFile(source, buffer_size=2**16, pre_buffer=False)
        except ValueError as error:
            raise ValueError(f"It is not Parquet, or is cut short: {error}") from None
        schema, groups = file.schema_arrow, map(file.metadata.row_group, range(file.num_row_groups))
        index = [
            c for c in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(c, str)
        ]
        checks = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
        indexed = any(not types.is_integer(schema.field(name).type) for name in index)
        numeric = {
            f.name: any(check(f.type) for check in checks) for f in schema if f.name not in index
        }
        label = (
            label_column if label_column in index else _label_column(numeric, label_column, indexed)
        )
        columns = [name for name in numeric if name != label]
        if (
            label is None
            and index
            and not (index[0].startswith("__") and checks[0](schema.field(index[0]).type))
        ):
            label = index[0]
        names = None if label is None else file.read([label]).column(0).to_pylist()
        empty = schema.empty_table()
        dtype = _common_dtype([np.asarray(empty.column(name)).dtype for name in columns])
        heights = [group.num_rows for group in groups]
        matrix.check_shape((sum(heights), len(columns)))
        row_bytes = len(columns) * dtype.itemsize
        if max(heights) * row_bytes > _LARGE_GROUP:
            batches: Iterator[Any] = file.iter_batches(
                matrix.CHUNK_BYTES // row_bytes + 1, columns=columns
            )
            return Matrix(
                spool.from_blocks(_block(batch, dtype) for batch in batches), names, columns
            )
    arguments = [(place, number, columns, dtype) for number in range(len(heights))]
    edges, size = np.cumsum([0, *heights]).tolist(), max(heights) * row_bytes
    data = matrix.from_loader(
        _row_group, arguments, edges, len(columns), dtype, sparse=False, chunk_bytes=size
    )
    return Matrix(data, names, columns)
