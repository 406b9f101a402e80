"""Tables for other tools, in CSV or Parquet."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import IO, Any, TypeAlias

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.csv
import pyarrow.parquet

from dnmf._formats.places import Place
from dnmf._formats.row_ids import RowIds
from dnmf._formats.row_table import RowTable
from dnmf._types import Array

_NOTE_VERSION = 1  # of what a Parquet file says about its model


def _parquet(file: IO[bytes], schema: pyarrow.Schema) -> pyarrow.parquet.ParquetWriter:
    """Few values repeat, so dictionaries would take half of the time and save little.

    But a column of categories would lose their order without one.
    """
    categorical = [field.name for field in schema if pyarrow.types.is_dictionary(field.type)]
    return pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=categorical or False)


def format_of(place: Place) -> str | None:
    suffix = os.path.splitext(place.name.lower())[1][1:]
    return suffix if suffix in ("csv", "parquet") else None


def check_name(place: Place) -> Place:
    if not format_of(place):
        raise ValueError(f"The output is a .csv or .parquet file; not {place.name}. Name it so.")
    return place


Lines: TypeAlias = Callable[[Array], tuple[Array, dict[str, Any]]]
"""Lays out a block as lines of a table. It returns each line's row there, and the columns."""


def wide(components: list[str]) -> Lines:
    """A line for each row, with a column for each component."""
    return lambda block: (np.arange(len(block)), dict(zip(components, block.T, strict=True)))


def write(
    place: Place,
    blocks: Iterable[tuple[int, int, Array]],
    labels: Sequence[str] | None,
    lines: Lines,
    label_name: str,
    ids: RowIds | None = None,
    kept: RowTable | None = None,
    model: dict[str, Any] | None = None,
) -> None:
    """Write a factor as a table. Rows with no labels are numbered from 0.

    Parquet gets the facts about the `model` as JSON, under the key "dnmf" of its metadata.
    """
    rows_at_once = 20_000  # A block is converted in pieces, so that Arrow's copy stays small.
    notes = model and {"dnmf": json.dumps({"version": _NOTE_VERSION} | model)}

    def table(first: int, block: Array) -> pyarrow.Table:
        (rows, columns), stop = lines(block), first + len(block)
        if clashes := columns.keys() & (kept.names if kept else ()):
            raise ValueError(
                f"A kept column and a component, or another column of the output, are both called "
                f"{min(clashes)!r}. Rename one."
            )
        if labels:
            names = pyarrow.array(list(labels[first:stop]), pyarrow.string())
        else:
            names = pyarrow.array(np.arange(first, stop))
        beside = kept.between(first, stop).take(rows) if kept else pyarrow.table({})
        found = pyarrow.table(
            [names.take(rows), *columns.values(), *beside.columns],
            [label_name, *columns, *beside.column_names],
        )
        return with_ids(found, place, ids, first + rows).replace_schema_metadata(notes)

    tables = (
        table(first + start, block[start : start + rows_at_once])
        for first, _, block in blocks
        for start in range(0, max(len(block), 1), rows_at_once)
    )
    write_tables(place, tables)


def with_ids(table: pyarrow.Table, place: Place, ids: RowIds | None, rows: Array) -> pyarrow.Table:
    """Parquet gets the labels of these rows as they came in. They go last, so no column moves."""
    if ids is None or format_of(place) != "parquet" or ids.name in (None, *table.schema.names):
        return table
    first, last = rows[[0, -1]].tolist() if len(rows) else (0, 0)  # the rows rise
    return table.append_column(ids.name, ids.between(first, last + 1).take(rows - first))


def write_tables(place: Place, tables: Iterator[pyarrow.Table]) -> int:
    """One below the other. Return the number of rows."""
    first, count = next(tables), 0
    with place.replacing() as file:
        is_csv = format_of(place) == "csv"
        with (_Csv if is_csv else _parquet)(file, first.schema) as writer:
            for table in chain([first], tables):
                writer.write_table(table)
                count += len(table)
    return count


def _as_text(cells: Any) -> Any:
    """A spreadsheet would run `=1+1`, even in quotes. It shows `'=1+1` as text."""
    if pyarrow.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if cells.type not in (pyarrow.string(), pyarrow.large_string()):
        return cells
    # A formula begins with =, +, - or @ after any white space, or with a tab or a carriage return.
    formula = r"^([\s\pZ\v\x1c-\x1f\x{85}]*[=+\-@]|[\t\r])"
    return pyarrow.compute.replace_substring_regex(cells, formula, r"'\1", max_replacements=1)


def _as_table(table: pyarrow.Table) -> pyarrow.Table:
    return pyarrow.table(list(map(_as_text, table.columns)), table.column_names)


class _Csv(pyarrow.csv.CSVWriter):
    def __init__(self, file: IO[bytes], schema: pyarrow.Schema) -> None:
        names = _as_text(pyarrow.array(schema.names)).to_pylist()
        quoted = (n if n.isidentifier() else '"' + n.replace('"', '""') + '"' for n in names)
        file.write((",".join(quoted) + "\n").encode())
        schema = _as_table(schema.empty_table()).schema
        super().__init__(file, schema, write_options=pyarrow.csv.WriteOptions(include_header=False))

    def write_table(self, table: pyarrow.Table) -> None:
        super().write_table(_as_table(table))
