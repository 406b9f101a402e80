"""A factor as a table for other tools: a label, and a column for each component."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import pyarrow
import pyarrow.parquet

from dnmf._formats.places import Place
from dnmf._types import Array

_ROWS_AT_ONCE = 20_000
_FORMULA_MARKS = ("=", "+", "-", "@")

Batches = Iterator[tuple[Sequence[Any], Array]]


def format_of(place: Place) -> str | None:
    suffix = os.path.splitext(place.name.lower())[1][1:]
    return suffix if suffix in ("csv", "parquet") else None


def component_names(r: int) -> list[str]:
    return [f"component_{k}" for k in range(r)]


def write(
    place: Place,
    blocks: Iterable[tuple[int, int, Array]],
    labels: Sequence[str] | None,
    r: int,
    label_name: str,
) -> None:
    """Rows that have no labels are numbered from 0."""

    def batches() -> Batches:
        for first, _, block in blocks:
            names = (labels or range(first + len(block)))[first : first + len(block)]
            for start in range(0, len(block), _ROWS_AT_ONCE):
                yield names[start : start + _ROWS_AT_ONCE], block[start : start + _ROWS_AT_ONCE]

    header = [label_name, *component_names(r)]
    with place.replacing() as file:
        (_write_csv if format_of(place) == "csv" else _write_parquet)(file, header, batches())


def _text_cell(label: Any) -> str:
    """A spreadsheet would run `=1+1`, even in quotes. It shows `'=1+1` as text."""
    if not isinstance(label, str):
        return str(label)
    is_formula = label.lstrip().startswith(_FORMULA_MARKS) or label.startswith(("\t", "\r"))
    return '"' + "'" * is_formula + label.replace('"', '""') + '"'


def _write_csv(file: IO[bytes], header: list[str], batches: Batches) -> None:
    file.write((",".join(header) + "\n").encode())
    for labels, block in batches:
        numbers = (",%.9g" if block.itemsize == 4 else ",%r") * block.shape[1] + "\n"  # exact
        rows = zip(map(_text_cell, labels), block.tolist(), strict=True)
        file.write("".join(label + numbers % tuple(row) for label, row in rows).encode())


def _write_parquet(file: IO[bytes], header: list[str], batches: Batches) -> None:
    tables = (pyarrow.table([list(labels), *block.T], header) for labels, block in batches)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
