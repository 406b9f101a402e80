"""Arrow's tables and files, which polars gives too, and what Parquet shares with them."""

from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dnmf._formats.places import Place
from dnmf._formats.readers import text
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Batch, Load, Part
from dnmf._formats.readers.notes import blaming
from dnmf._formats.readers.tables.table import (
    SAMPLE_ROWS,
    UNEVEN,
    Cells,
    Table,
    common_dtype,
    filled,
)
from dnmf._storage.failures import is_lasting, is_outage
from dnmf._types import Array

BATCH_ROWS = 500_000
_TEXT_ROWS = 50_000
_NUMERIC = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null


def is_numeric(kind: pa.DataType) -> bool:
    return any(check(kind) for check in _NUMERIC)


def name_of(kind: pa.DataType) -> str:
    return str(kind.value_type if types.is_dictionary(kind) else kind)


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
            if not (self.numeric[i] and self.names[i].startswith("__")):  # a count of the rows
                self.index = i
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
        self._table = pa.table(table)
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

    def parts(self, field: int, label: int | None) -> list[Part]:
        columns = [self._table.column(i) for i in (field, label) if i is not None]
        return [Part(partial(loads, *columns))]


class ArrowFile(ArrowTable):
    """Feather, or a stream as Hugging Face stores it. Only its first rows are held."""

    def __init__(self, place: Place) -> None:
        self.place, head = place, list[Any]()
        with closing(_stored(place)) as batches:
            while sum(map(len, head)) < SAMPLE_ROWS and (more := next(batches, None)) is not None:
                head.append(more)
        if not head:
            raise ValueError("It holds no rows.")
        super().__init__(pa.Table.from_batches(head))

    read = Table.read

    def batches(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> Iterator[tuple[Array, Cells]]:
        for batch in _stored(self.place):
            yield split(batch.select(values + labels), len(values), missing)

    def parts(self, field: int, label: int | None) -> list[Part]:
        place: Any = self.place
        return [Part(partial(_stored_loads, place, field, label), place, place.size())]


def _stored(place: Any) -> Generator[Any, None, None]:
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


def _stored_loads(place: Place, field: int, label: int | None) -> Iterator[Load]:
    for batch in _stored(place):
        yield from loads(*(batch.column(i) for i in (field, label) if i is not None))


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


def stacked(vectors: Any, missing: float | None) -> Array:
    if not len(vectors):
        return np.empty((0, 0))
    if vectors.null_count or len(pc.list_value_length(vectors).unique()) > 1:
        raise ValueError(UNEVEN)
    flat = pa.table([pc.list_flatten(vectors)], ["values"])
    return split(flat, 1, missing)[0].reshape(len(vectors), -1)


def loads(texts: Any, labels: Any = None) -> Iterator[Load]:
    for start in range(0, len(texts), _TEXT_ROWS):
        own = documents.strings(texts.slice(start, _TEXT_ROWS))
        for run in documents.runs(np.diff(documents.buffers(own)[1])):
            names = None if labels is None else labels.slice(start, _TEXT_ROWS)[run].to_pylist()
            yield partial(Batch, pa.concat_arrays([own[run]]), names)  # a slice would pickle whole
