"""A table with a row for each entry: ratings, edge lists and long counts."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dnmf._formats import spool
from dnmf._formats.matrix import Matrix
from dnmf._formats.readers import notes
from dnmf._formats.readers.tables import doubts, headings
from dnmf._formats.readers.tables.table import Table
from dnmf._storage.scratch import Scratch
from dnmf._types import Array

_WHOLE = re.compile(r"-?\d+(\.0*)?")


class _Axis(dict[Any, int]):
    """Numbers each key when it is first met."""

    def __missing__(self, key: Any) -> int:
        if key is None or key != key or key == "":
            raise ValueError(
                "An entry lacks the name of its row or column, as a total does. Drop it."
            )
        self[key] = len(self)
        return self[key]

    def numbers(self, keys: list[Any]) -> Array:
        return np.fromiter(map(self.__getitem__, keys), np.int32, len(keys))

    def sorted(self) -> tuple[list[str], Array]:
        """The labels in order, by value if all are whole numbers, and each key's place there."""
        names = list(map(str, self))
        if all(map(_WHOLE.fullmatch, names)):
            names = [name.partition(".")[0] for name in names]
            labels = sorted(sorted(set(names)), key=int)
        else:
            labels = sorted(set(names))
        places = {label: place for place, label in enumerate(labels)}
        return labels, np.array([places[name] for name in names], np.int32)


def read(
    tables: list[Table], *, columns: Any = None, missing: float | None = None, square: bool = False
) -> Matrix:
    return _read(tables, columns, missing, square, is_undirected=False)


def read_edges(tables: list[Table], *, columns: Any = None, missing: float | None = None) -> Matrix:
    notes.key_rows("node", tables[0].type_of(roles(tables[0], columns, True)[0][0]))
    return _read(tables, columns, missing, square=True, is_undirected=True)


def _read(
    tables: list[Table], columns: Any, missing: float | None, square: bool, is_undirected: bool
) -> Matrix:
    scratch, stashes, entries, down = Scratch(), [], 0, _Axis()
    across = down if square else _Axis()
    for table in tables:
        with notes.blaming(table.place):
            keys, value = roles(table, columns, may_be_pairs=is_undirected)
            table.key_rows(keys[0])
            for values, (rows, others) in table.batches(value, keys, missing):
                values = _narrow(values[:, 0]) if value else np.ones(len(rows), np.int64)
                stashes.append(scratch.put(down.numbers(rows), across.numbers(others), values))
                entries += len(rows)
    for axis in (down, across)[: 2 - square] if columns is None else ():
        doubts.of_spellings(list(map(str, axis)))
    (row_names, row_places), (column_names, column_places) = down.sorted(), across.sorted()
    parts = (stash.get() for stash in stashes)
    placed = ((row_places[i], column_places[j], values) for i, j, values in parts)

    def blocks() -> Iterator[Any]:
        distinct, sides = 0, 1 + is_undirected
        shape = len(row_names), sides * len(column_names)
        for block in spool.sorted_by_row(_both_ways(placed) if is_undirected else placed, shape):
            distinct += block.nnz
            yield _undirected(block) if is_undirected else block
        distinct //= sides
        if distinct < entries:
            notes.warn(
                f"{entries - distinct:,} of its entries repeat the row and column of another, and "
                "are added to it. If they are not counts, drop the repeats."
            )

    return Matrix(spool.from_blocks(blocks()), row_names, column_names)


def _both_ways(entries: Iterator[tuple[Array, Array, Array]]) -> Iterator[Any]:
    """An edge as it is listed goes to an even column, and its mirror image to an odd one."""
    for i, j, weights in entries:
        if not (weights >= 0).all():
            raise ValueError("An edge's weight is negative or missing. Drop such edges.")
        yield i, 2 * j, weights
        yield j, 2 * i + 1, weights


def _undirected(block: Any) -> Any:
    """An edge that is listed both ways counts once."""
    listed, mirrored = block[:, ::2], block[:, 1::2]
    if (listed.multiply(mirrored > 0) != mirrored.multiply(listed > 0)).nnz:
        notes.warn(
            "Some edges are listed both ways with different weights, and get the larger one. For "
            "a directed graph, pass format='triplets' and square=True."
        )
    return listed.maximum(mirrored)


def _narrow(values: Array) -> Array:
    """Counts as integers, which a fit computes with in float32."""
    whole = (np.abs(values) < 2**31).all() and (np.round(values) == values).all()
    return values.astype(np.int64) if whole else values


def roles(table: Table, asked: Any, may_be_pairs: bool = False) -> tuple[list[int], list[int]]:
    """The two columns that place an entry, and that of its value unless each counts as one."""
    own = table.own_columns
    chosen = [table.column(name, "columns") for name in table.named_by(asked)] or _evident(table)
    chosen = chosen or own * (may_be_pairs and len(own) == 2)
    if len(chosen) not in (2, 3) or not all(table.numeric[i] for i in chosen[2:]):
        raise ValueError(
            f"Triplets need a row, a column and perhaps a number, and it has {table.listed(own)}. "
            "Name them in that order with `columns`, as in columns='user,item,rating'."
        )
    are_named = asked is not None or all(table.is_called(i, headings.KEY) for i in chosen)
    if table.header_is_assumed and not are_named:
        raise ValueError(
            f"Its first row ({table.listed(chosen)}) could be a header or an entry. Say which with "
            "header=True or header=False."
        )
    row, column, value = [*(table.listed([i]) for i in chosen), "counting"][:3]
    notes.say(f"rows from {row}, columns from {column}, values from {value}")
    if left := [i for i in own if i not in chosen]:
        times = " (a time)" * (asked is None and len(left) == 1 and table.is_time(left[0]))
        notes.say(f"left out {table.listed(left)}{times}")
    return chosen[:2], chosen[2:]


def _evident(table: Table) -> list[int]:
    """The row, column and value, if the table leaves no choice. Else an empty list."""
    own, keys = table.own_columns, table.keys
    if len(keys) < 2:
        if table.has_header and len(own) < 3:  # the second may be a value
            return []
        keys = own[:2]
    values = [i for i in own if i not in (*keys, table.index) and table.numeric[i]]
    values = [i for i in values if not table.is_time(i)]
    # Text after the value, such as a title, only describes an entry.
    if any(table.numeric[i] or i < max(values, default=0) for i in keys[2:]):
        return []
    if not table.has_header:
        return keys[:2] + values[:1]
    first, second = keys[:2]
    if values and values[0] < first:  # so the order of the columns tells nothing
        if table.is_called(first, headings.COLUMN) or table.is_called(second, headings.ROW):
            first, second = second, first
        elif not (table.is_called(first, headings.ROW) or table.is_called(second, headings.COLUMN)):
            notes.warn(
                f"The rows are taken from {table.listed([first])} and the columns from "
                f"{table.listed([second])}. Name the row, column and value with `columns`."
            )
    return [first, second, *values]
