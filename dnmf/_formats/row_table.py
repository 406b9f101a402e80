"""Columns that go with a matrix's rows: their labels, and what `keep` names.

They grow with the rows, so they come in pieces that are read only when they are asked for.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dnmf._formats.labels import Labels
from dnmf._lazy import on_use
from dnmf._types import Array

pyarrow, compute = on_use("pyarrow"), on_use("pyarrow.compute")

LABEL = "__label__"  # the column that has the rows' labels, as text
FILE = "file"  # the kept column that tells which of several files a row is from


@dataclass(frozen=True, eq=False)
class RowTable:
    """An Arrow table in pieces. Rows `edges[i]` to `edges[i + 1]` are `loads[i](shared)`.

    A piece may have further columns, or other types. It is brought into the form of `blank`.
    """

    blank: Any  # a table with no rows, but with the columns' names, types and categories
    nullable: frozenset[str]  # the columns that may have nulls
    edges: Sequence[int]
    loads: Sequence[Callable[[Any], Any]]
    shared: Any = None
    shelf: Any = None  # the `Shelf` on which the pieces lie, if workers have them
    _last: dict[int, Any] = field(default_factory=dict, init=False)  # the piece that was read last

    @classmethod
    def of(cls, table: Any) -> "RowTable":
        """Wrap an Arrow table in memory."""
        table = table.unify_dictionaries().combine_chunks().replace_schema_metadata()
        nullable = frozenset(name for name in table.column_names if table[name].null_count)
        return cls(table.slice(0, 0), nullable, [0, len(table)], [_itself], table)

    def __len__(self) -> int:
        return self.edges[-1]

    @property
    def names(self) -> list[str]:
        return self.blank.column_names

    @property
    def is_lazy(self) -> bool:
        return list(self.loads) != [_itself]

    def select(self, names: list[str]) -> "RowTable":
        return replace(self, blank=self.blank.select(names))

    def load(self, number: int) -> Callable[[Any], Any]:
        """Return a function that makes a piece from `shared`, and can be sent to a worker."""
        return partial(_conformed, self.blank, self.loads[number])

    def between(self, start: int, stop: int) -> Any:
        """Return these rows as an Arrow table."""
        stop, pieces = min(stop, len(self)), []
        for i in range(bisect_right(self.edges, start) - 1, bisect_left(self.edges, stop)):
            if (piece := self._last.get(i)) is None:
                self._last.clear()
                self._last[i] = piece = self.load(i)(self.shared)
            pieces.append(piece[max(start - self.edges[i], 0) : stop - self.edges[i]])
        return pyarrow.concat_tables(pieces or [self.blank])

    def recipe(self, start: int, stop: int) -> Callable[[Any], Any]:
        """Return a function that makes these rows from `shared`, and can be sent to a worker.

        Unless the workers have the pieces, the rows are read now: they may not see the same files.
        """
        if not self.shelf:  # a pickled slice of a table would take all of the table along
            return partial(_from_stream, to_bytes(self.between(start, stop)))
        first, last = bisect_right(self.edges, start) - 1, bisect_left(self.edges, stop)
        own = replace(
            self,
            edges=self.edges[first : last + 1],
            loads=self.loads[first:last],
            shelf=None,
            shared=None,
        )
        return partial(_between, own, start, stop)

    def whole(self) -> Any:
        return self.between(0, len(self))


class LazyLabels(Labels):
    """The labels in a `RowTable`."""

    def __init__(self, table: RowTable) -> None:
        self.table = table.select([LABEL])

    @property
    def array(self) -> Any:  # type: ignore[override]
        return self.table.whole()[LABEL]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Any) -> Any:
        rows = range(len(self))[index]
        if isinstance(rows, int):
            return self.table.between(rows, rows + 1)[LABEL][0].as_py()
        if rows.step != 1:
            return [self[row] for row in rows]
        return self.table.between(rows.start, rows.stop)[LABEL].to_pylist() if rows else []

    def __iter__(self) -> Iterator[str]:
        edges = self.table.edges
        return chain.from_iterable(self[rows] for rows in map(slice, edges, edges[1:]))


def joined(tables: Sequence[Any]) -> Any:
    """Return Arrow tables one below the other. A column that some of them lack is null there."""
    try:
        return pyarrow.concat_tables(tables, promote_options="permissive").unify_dictionaries()
    except pyarrow.ArrowException as error:
        raise ValueError(f"A kept column must have one type throughout. {error}.") from None


def to_bytes(table: Any) -> Array:
    """Return a table in Arrow's stream format, which is stable between versions of pyarrow."""
    with pyarrow.ipc.new_stream(sink := pyarrow.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_bytes(stream: Array) -> Any:
    return pyarrow.ipc.open_stream(pyarrow.py_buffer(stream)).read_all()


def _from_stream(stream: Array, _: Any) -> Any:
    return from_bytes(stream)


def _between(table: RowTable, start: int, stop: int, shared: Any) -> Any:
    return replace(table, shared=shared).between(start, stop)


def _itself(table: Any) -> Any:
    return table


def _conformed(blank: Any, load: Callable[[Any], Any], shared: Any) -> Any:
    piece = load(shared)
    columns = [cast_like(piece[name], blank[name]) for name in blank.column_names]
    return pyarrow.Table.from_arrays(columns, schema=blank.schema)


def cast_like(column: Any, blank: Any) -> Any:
    """Return a column with the type, and any categories, of an empty one."""
    if pyarrow.types.is_dictionary(blank.type):
        categories = categories_of(blank)
        codes = compute.index_in(column.cast(categories.type), categories).combine_chunks()
        codes = codes.cast(blank.type.index_type)
        return pyarrow.DictionaryArray.from_arrays(codes, categories, ordered=blank.type.ordered)
    if is_text(column.type) and not is_text(blank.type):
        column = without_empties(column)
    return column.cast(blank.type)


def categories_of(column: Any) -> Any:
    return column.chunk(0).dictionary if column.num_chunks else column.combine_chunks().dictionary


def is_text(kind: Any) -> bool:
    return kind in (pyarrow.string(), pyarrow.large_string())


def without_empties(texts: Any) -> Any:
    """Return a column of text with nulls for its empty cells."""
    return compute.if_else(compute.equal(compute.binary_length(texts), 0), None, texts)
