"""Arrow's tables and files, which polars gives too, and what Parquet shares with them."""

import json
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse
from pyarrow import types

from dnmf._errors import EmptyError
from dnmf._formats.places import Place
from dnmf._formats.readers import text
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Load, Part, Selection
from dnmf._formats.readers.notes import blaming
from dnmf._formats.readers.tables.table import (
    SAMPLE_ROWS,
    SPARK_VECTOR,
    UNEVEN,
    Cells,
    Table,
    common_dtype,
    filled,
)
from dnmf._storage.failures import is_lasting, is_outage
from dnmf._types import Array

UNNAMED = "__index_level_0__"  # what pandas calls an index with no name
BATCH_ROWS = 500_000
_TEXT_ROWS = 50_000
_NUMERIC = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null


def is_numeric(kind: pa.DataType) -> bool:
    return any(check(kind) for check in _NUMERIC)


def name_of(kind: pa.DataType) -> str:
    return str(kind.value_type if types.is_dictionary(kind) else kind)


def range_of(schema: pa.Schema, rows: int | None = None) -> tuple[str, range] | None:
    """Return the name and the values of a pandas index that a schema has in place of a column.

    Return None for one that only counts the rows, or that is not as long as a table of so many.
    """
    match (schema.pandas_metadata or {}).get("index_columns"):
        case [{"kind": "range", "name": name, "start": start, "stop": stop, "step": step}]:
            values, name = range(start, stop, step), name and str(name)
            is_plain = (start, step) == (0, 1) or name in schema.names
            return (
                None if is_plain or rows not in (None, len(values)) else (name or UNNAMED, values)
            )
    return None


def range_names(schema: pa.Schema) -> list[str]:
    """Return the name of a pandas index that a schema describes as a range, in a list."""
    levels = (schema.pandas_metadata or {}).get("index_columns", ())
    return [str(level["name"]) for level in levels if isinstance(level, dict)]


def with_range(schema: pa.Schema, index: tuple[str, range] | None) -> pa.Schema:
    """Return the schema with a last column for this index."""
    if index is None:
        return schema
    notes = json.dumps(schema.pandas_metadata | {"index_columns": [index[0]]})
    return schema.append(pa.field(index[0], pa.int64())).with_metadata({"pandas": notes})


def range_column(values: range) -> pa.Array:
    return pa.array(np.arange(values.start, values.stop, values.step))


class Typed(Table):
    """A table that an Arrow schema describes."""

    def _describe(self, schema: pa.Schema) -> None:
        self.names, self._types = list(schema.names), schema.types
        self.numeric = list(map(is_numeric, schema.types))
        annotations = {i for i, kind in enumerate(schema.types) if types.is_nested(kind)}
        stored = (schema.pandas_metadata or {}).get("index_columns", ())
        levels = [self.names.index(name) for name in stored if name in self.names]
        for i in levels[:1]:
            self.numeric[i] = types.is_integer(schema.types[i])
            if not (self.numeric[i] and self.names[i].startswith("__")):
                self.index = i
            elif len(levels) == 1:
                self.numbering = i
        plain = types.is_primitive, types.is_string, types.is_large_string, types.is_dictionary
        are_plain = all(any(check(schema.types[i]) for check in plain) for i in levels)
        self.levels = levels if len(levels) > 1 and are_plain else ()
        self.annotations = frozenset(annotations | set(levels) - {self.index})

    def type_of(self, column: int) -> str | None:
        return name_of(self._types[column]) if column < len(self._types) else None

    def _sampled(self, cells: Any, column: int) -> list[Any]:
        cells = cells.slice(0, SAMPLE_ROWS)
        return (
            np.array(cells.to_pylist(), float).tolist()
            if self.numeric[column]
            else cells.to_pylist()
        )


class ArrowTable(Typed):
    def __init__(self, table: Any) -> None:
        self._table = table = pa.table(table)
        if index := range_of(table.schema, len(table)):
            columns = [*table.columns, range_column(index[1])]
            self._table = pa.table(columns, schema=with_range(table.schema, index))
        self._describe(self._table.schema)

    def sample(self, column: int) -> list[Any]:
        return self._sampled(self._table.column(column), column)

    def read(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> tuple[Any, Cells]:
        return split(self._table.select(values + labels), len(values), missing)

    def batches(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> Iterator[tuple[Array, Cells]]:
        for batch in self._table.select(values + labels).to_batches(BATCH_ROWS):
            yield split(batch, len(values), missing)

    def parts(self, selection: Selection) -> list[Part]:
        return [Part(partial(loads, self._table.column, selection))]


class ArrowFile(ArrowTable):
    """Feather, or a stream as Hugging Face stores it. Only its first rows are held."""

    def __init__(self, place: Place) -> None:
        self.place, head = place, list[Any]()
        with closing(_stored(place)) as batches:
            while sum(map(len, head)) < SAMPLE_ROWS and (more := next(batches, None)) is not None:
                head.append(more)
        if not head:
            raise EmptyError("It holds no rows.")
        super().__init__(pa.Table.from_batches(head))

    read = Table.read

    def batches(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> Iterator[tuple[Array, Cells]]:
        for batch in _stored(self.place):
            yield split(batch.select(values + labels), len(values), missing)

    def parts(self, selection: Selection) -> list[Part]:
        place: Any = self.place
        return [Part(partial(_stored_loads, place, selection), place, place.size())]


def _stored(place: Any) -> Generator[Any, None, None]:
    """Yield the file's batches, with a column for any index that its schema describes."""
    first, index = 0, None
    for batch in _batches(place):
        if not first and range_of(batch.schema):  # a filtered table keeps its stale description
            index = range_of(batch.schema, sum(map(len, _batches(place))))
        rows = slice(first, first := first + len(batch))
        if index:
            columns = [*batch.columns, range_column(index[1][rows])]
            batch = pa.record_batch(columns, with_range(batch.schema, index))
        yield batch


def _batches(place: Any) -> Iterator[Any]:
    is_stream = not text.head(place).startswith(b"ARROW1")
    with place.streaming() if is_stream else place.open() as file:
        try:
            if is_stream:
                batches = pa.ipc.open_stream(file)
            else:
                reader = pa.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in filter(len, batches):
                batch.validate(full=True)
                yield batch
        except (ValueError, OSError) as error:
            if is_outage(error) or is_lasting(error):
                raise
            raise ValueError(f"It is not Arrow or Feather 2, or is cut short: {error}") from None


def has_rows(place: Place) -> bool:
    with blaming(place), closing(_stored(place)) as batches:
        return next(batches, None) is not None


def _stored_loads(place: Place, selection: Selection) -> Iterator[Load]:
    for batch in _stored(place):
        yield from loads(batch.column, selection)


def dtype_of(kind: pa.DataType, has_nulls: bool) -> np.dtype[Any]:
    plain = types.is_floating(kind) or (
        not has_nulls and (types.is_integer(kind) or types.is_boolean(kind))
    )
    return np.dtype(kind.to_pandas_dtype() if plain else float)


def block(columns: list[Any], rows: int, dtype: np.dtype[Any], missing: float | None) -> Array:
    if dtype.kind != "f" and any(column.null_count for column in columns):
        raise ValueError(
            "A column of whole numbers has missing values. Say what they are with `missing`."
        )
    if not columns:
        return np.empty((rows, 0), dtype)
    return filled(np.column_stack([np.asarray(column, dtype) for column in columns]), missing)


def split(table: Any, count: int, missing: float | None) -> tuple[Array, Cells]:
    """The first `count` columns as a matrix, and the others as labels."""
    values, labels = table.columns[:count], table.columns[count:]
    if count == 1 and types.is_nested(values[0].type):
        return stacked(values[0], missing), [column.to_pylist() for column in labels]
    dtype = common_dtype([dtype_of(column.type, column.null_count > 0) for column in values])
    return block(values, len(table), dtype, missing), [column.to_pylist() for column in labels]


def stacked(vectors: Any, missing: float | None) -> Any:
    if types.is_struct(vectors.type):
        return _of_spark(vectors, missing)
    if not len(vectors):
        return np.empty((0, 0))
    if vectors.null_count or len(pc.list_value_length(vectors).unique()) > 1:
        raise ValueError(UNEVEN)
    flat = pa.table([pc.list_flatten(vectors)], ["values"])
    return split(flat, 1, missing)[0].reshape(len(vectors), -1)


def _of_spark(vectors: Any, missing: float | None) -> Any:
    """Return Spark's vectors as a CSR matrix. The dense ones have neither a size nor indices."""
    kinds, sizes, indices, values = (pc.struct_field(vectors, name) for name in SPARK_VECTOR)
    if vectors.null_count or values.null_count:
        raise ValueError(UNEVEN)
    lengths, is_dense = np.asarray(pc.list_value_length(values)), np.asarray(kinds) == 1
    if len(widths := np.unique(np.where(is_dense, lengths, np.asarray(sizes.fill_null(0))))) > 1:
        raise ValueError(UNEVEN)
    indptr = np.append(0, np.cumsum(lengths))
    columns = np.arange(indptr[-1]) - np.repeat(indptr[:-1], lengths)
    columns[np.repeat(~is_dense, lengths)] = pc.list_flatten(indices.filter(~is_dense))
    data = filled(np.asarray(pc.list_flatten(values), float), missing)
    found = scipy.sparse.csr_array((data, columns, indptr), (len(lengths), widths.max(initial=0)))
    found.check_format()
    return found


def loads(column: Callable[[Any], Any], selection: Selection) -> Iterator[Load]:
    """Cut the selected columns, which `column` returns, into batches."""
    whole = selection.mapped(column)
    for start in range(0, len(column(selection.columns[0])), _TEXT_ROWS):
        texts, labels, kept = whole.mapped(itemgetter(slice(start, start + _TEXT_ROWS)))
        yield from documents.slices(
            None if texts is None else documents.strings(texts), labels, kept
        )
