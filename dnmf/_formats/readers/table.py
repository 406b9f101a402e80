"""CSV and TSV, as spreadsheets and people save them."""

import csv
import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from dnmf._formats import spool
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.readers import numerals, text
from dnmf._formats.readers.table_layout import (
    Layout,
    Row,
    find_delimiter,
    find_layout,
    is_blank,
    split,
)
from dnmf._types import Array

_HEAD_LINES = 100
_HEAD_CHARACTERS = 4_000_000
_BATCH_CELLS = 500_000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\W*')  # Excel's hint


def read(
    place: Place,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    skip_rows: int = 0,
    missing: float | None = None,
    encoding: str | None = None,
) -> Matrix:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and len(delimiter := delimiter.replace("\\t", "\t")) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if not isinstance(skip_rows, int) or skip_rows < 0:
        raise ValueError(f"skip_rows must be a number of lines, not {skip_rows!r}.")
    lines, first = islice(text.lines(place, encoding), skip_rows, None), skip_rows + 1
    head = _head(lines)
    if head and (hint := _SEPARATOR_LINE.fullmatch(head[0])):
        delimiter, head[0] = delimiter or hint[1], "\n"
    delimiter = delimiter or find_delimiter(head)
    try:
        layout = find_layout(split(head, delimiter, first), header, labels)
    except csv.Error as error:
        raise ValueError(f"Its first lines are not a table ({error}). Check the quotes.") from None
    body = chain(head[layout.first_line - first :], lines)
    parser = _Parser(layout, delimiter, decimal, missing)
    data = spool.from_blocks(map(parser.block, _batches(body, delimiter, layout)))
    if parser.row_names and _TOTAL.fullmatch(parser.row_names[-1]):
        warnings.warn(
            f"{place}: the last row, {parser.row_names[-1]!r}, is read as a sample. If it is the "
            "sum of the others, delete it.",
            stacklevel=1,
        )
    return Matrix(data, None if layout.label is None else parser.row_names, layout.column_names)


def _head(lines: Iterator[str]) -> list[str]:
    head, size, filled = [], 0, 0
    for line in lines:
        head.append(line)
        size, filled = size + len(line), filled + bool(line.strip())
        if filled >= _HEAD_LINES or (size > _HEAD_CHARACTERS and filled >= 6):
            break
    return head


def _batches(lines: Iterator[str], delimiter: str, layout: Layout) -> Iterator[list[Row]]:
    first, gap, warned = layout.first_line, 0, layout.label is not None
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    batch: list[Row] = []
    try:
        for cells in reader:
            if not is_blank(cells):
                batch.append((first - 1 + reader.line_num, cells))
                warned = warned or (gap > 0 and _warn_of_gap(gap))
            elif len(cells) > 1:
                gap = first - 1 + reader.line_num
            if len(batch) * len(cells) >= _BATCH_CELLS:
                yield batch
                batch = []
    except csv.Error as error:
        line = first - 1 + reader.line_num
        raise ValueError(f"Line {line}: {error}. Check the quotes up to there.") from None
    if batch:
        yield batch


def _warn_of_gap(line: int) -> bool:
    warnings.warn(
        f"Line {line} has only empty cells, and is skipped. If it is a sample, fill it with zeros.",
        stacklevel=1,
    )
    return True


class _Parser:
    def __init__(
        self, layout: Layout, delimiter: str, decimal: str | None, missing: float | None
    ) -> None:
        self._layout, self._delimiter = layout, delimiter
        self._decimal, self._missing = decimal, missing
        self._width = layout.values.stop - layout.values.start
        self.row_names: list[str] = []

    def block(self, rows: list[Row]) -> Array:
        label, values = self._layout.label, self._layout.values
        for line, cells in rows:
            if len(cells) < values.stop or not is_blank(
                cells[values.stop :] + cells[: values.start - (label is not None)]
            ):
                raise ValueError(
                    f"Line {line} has {len(cells)} cells, but the table has {values.stop}. The "
                    "line is cut short or has a stray delimiter; or else set `delimiter`."
                )
        if label is not None:
            self.row_names += [cells[label].strip() for _, cells in rows]
        flat = [cell for _, cells in rows for cell in cells[values]]
        joined = "".join(flat)
        if self._decimal is None and ("." in joined or "," in joined):
            self._decimal = numerals.decimal_mark(flat) or self._likely_mark(flat, rows)
        numbers = _plain_numbers(flat, joined, self._decimal)
        if numbers is None:
            numbers = np.array([self._number(cell, i, rows) for i, cell in enumerate(flat)])
        return numbers.reshape(len(rows), self._width)

    def _likely_mark(self, flat: list[str], rows: list[Row]) -> str | None:
        """No cell shows the decimal mark: all that have one look like 1.234 or 1,234."""
        for i, cell in enumerate(flat):
            if ("." in cell or "," in cell) and numerals.is_number(cell):
                if self._delimiter == "," or ("." in cell and self._delimiter != ";"):
                    return "."
                raise ValueError(
                    f"{self._place(i, rows)}: {cell.strip()!r} could have decimals or thousands. "
                    "Name the decimal mark with decimal='.' or decimal=','."
                )
        return None

    def _number(self, cell: str, position: int, rows: list[Row]) -> float:
        number = numerals.value(cell, self._decimal or ".")
        if number is not None:
            return number
        if numerals.is_missing(cell):
            if self._missing is not None:
                return float(self._missing)
            raise ValueError(
                f"{self._place(position, rows)} is {repr(cell) if cell.strip() else 'empty'}. If "
                "such cells mean zero, pass missing=0."
            )
        remedy = "Mend it, or say what is not a value with `header`, `labels` or `skip_rows`."
        if numerals.is_number(cell):
            remedy = f"Other cells have the decimal mark {self._decimal!r}; see `decimal`."
        raise ValueError(f"{self._place(position, rows)}: {cell[:40]!r} is not a number. {remedy}")

    def _place(self, position: int, rows: list[Row]) -> str:
        row, column = divmod(position, self._width)
        return f"Line {rows[row][0]}, cell {self._layout.values.start + column + 1}"


def _plain_numbers(cells: list[str], joined: str, decimal: str | None) -> Array | None:
    """The fast way, for cells with nothing that `float` would misread."""
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    try:
        plain = [cell.replace(",", ".") for cell in cells] if decimal == "," else cells
        numbers = np.fromiter(map(float, plain), np.float64, len(cells))
    except ValueError:
        return None
    return None if np.isnan(numbers).any() else numbers
