"""The cells of a CSV file's rows.

pyarrow parses each block of plain cells. A block that it would not take as we do, with 1'234,5 or
a stray delimiter, goes cell by cell through Python, which can also name the place of a fault.
"""

import csv
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dnmf._formats.readers import kept, notes, text
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Batch, Selection
from dnmf._formats.readers.tables import layout, numerals
from dnmf._formats.readers.tables.layout import Row, is_blank
from dnmf._formats.readers.tables.table import Cells
from dnmf._kernels.jit import kernel
from dnmf._types import Array

_MISSING = sorted({*numerals.MISSING, *map(str.upper, numerals.MISSING), "NaN", "None"})
_WIDE = 500  # columns
_QUOTE, _NEWLINE, _SPACE = b'"\n '


class Records(NamedTuple):
    """Whole rows, though a quoted cell may hold line breaks."""

    first_line: int
    content: bytes
    is_plain: bool  # whether every reader of CSV would agree on its quotes


def records(blocks: Iterable[tuple[int, bytes]], delimiter: str, quotes: bool) -> Iterator[Records]:
    first, rest = 0, b""
    for line, block in blocks:
        first, block = (first, rest + block) if rest else (line, block)
        end, is_plain = len(block), True
        if quotes and b'"' in block:
            end, is_plain = _scan(np.frombuffer(block, np.uint8), delimiter.encode()[-1])
        if end:
            yield Records(first, block[:end], is_plain and delimiter.isascii())
        if rest := block[end:]:
            first += block.count(b"\n", 0, end)
            text.check_length(len(rest))
    if rest:
        yield Records(first, rest, False)


@kernel
def _scan(block: Array, delimiter: int) -> tuple[int, bool]:
    """Where the last whole row ends, and whether quotes only ever enclose whole cells."""
    end, is_plain, at_start, at = 0, True, True, 0
    while at < len(block):
        byte = block[at]
        if byte == _QUOTE and at_start:
            is_plain &= at == 0 or block[at - 1] == delimiter or block[at - 1] == _NEWLINE
            while at < len(block) and block[at] == _QUOTE:  # a doubled quote opens the cell again
                at += 1
                while at < len(block) and block[at] != _QUOTE:
                    at += 1
                at += 1
            is_plain &= at >= len(block) or block[at] == delimiter or block[at] == _NEWLINE
            at_start = False
            continue
        at += 1
        at_start = byte in (delimiter, _NEWLINE) or (at_start and byte == _SPACE)
        end = at if byte == _NEWLINE else end
    return end, is_plain


@dataclass
class Parser:
    delimiter: str
    quotes: bool
    left: int
    width: int
    decimal: str | None  # learnt from the first cell that shows it

    def numbers(
        self, block: Records, values: list[int], labels: list[int], missing: float | None
    ) -> tuple[Array, Cells]:
        parse = self._by_column if self.width < _WIDE else self._as_one_column
        for kind, mark in self._attempts(block):
            found = parse(block, values, labels, kind, mark, missing is not None)
            if found is not None and _fill(found[0], missing):
                if kind == pa.float64() and b"." in block.content:
                    self.decimal = mark
                return found[0], [[cell.strip() for cell in column] for column in found[1]]
        rows, gap = self._rows(block)
        if gap and not labels:
            notes.warn(
                f"Line {gap} has only empty cells, and is skipped. If it is a sample, fill it "
                "with zeros."
            )
        names = [[cells[i].strip() for _, cells in rows] for i in labels]
        return self._by_cell(rows, values, missing), names

    def documents(self, block: Records, selection: Selection) -> Batch:
        columns = selection.columns
        table = self._table(block, dict.fromkeys(columns, pa.large_string()), ".", False)
        if table is not None and not _has_blank_row(table, columns):
            found = {i: table[str(i)].combine_chunks() for i in columns}
        else:
            rows = [cells for _, cells in self._rows(block)[0]]
            found = {i: documents.encoded(cells[i] for cells in rows) for i in columns}
        texts, labels, beside = selection.mapped(found.get)
        names = None if labels is None else [cell.strip() for cell in labels.to_pylist()]
        beside = list(map(pc.utf8_trim_whitespace, beside))
        return Batch(texts, names, kept=beside, guesses=kept.ANY)

    def _attempts(self, block: Records) -> list[tuple[pa.DataType, str]]:
        """The ways in which pyarrow may read the numbers, with no guess at the decimal mark."""
        if self.decimal is not None:
            return [(pa.float64(), self.decimal)]
        whole = [(pa.int64(), ".")] if b"." in block.content or self.delimiter == ";" else []
        return whole + [(pa.float64(), ".")] * (self.delimiter != ";")

    def _by_column(
        self,
        block: Records,
        values: list[int],
        labels: list[int],
        kind: pa.DataType,
        mark: str,
        has_gaps: bool,
    ) -> tuple[Array, Cells] | None:
        types = dict.fromkeys(labels, pa.string()) | dict.fromkeys(values, kind)
        table = self._table(block, types, mark, has_gaps)
        if table is None or not len(table) or (not values and _has_blank_row(table, labels)):
            return None
        names = [table[str(i)].to_pylist() for i in labels]
        if not values:
            return np.empty((len(table), 0)), names
        batches = table.select(list(map(str, values))).to_batches()
        return np.concatenate(
            [each.to_tensor(null_to_nan=True) for each in batches], dtype=float
        ), names

    def _as_one_column(
        self, block: Records, values: list[int], labels: list[int], *how: Any
    ) -> tuple[Array, Cells] | None:
        """pyarrow is slow with many columns, so it parses a wide table's values as one column."""
        first, delimiter = self.width - len(values), self.delimiter.encode()
        if self.left or not values or values[0] != first or max(labels, default=-1) >= first:
            return None
        rows = [line.split(delimiter, first) for line in block.content.split(b"\n") if line]
        starts = (delimiter.join([*row[:-1], b"0"]).decode() for row in rows)
        heads = list(layout.reader(starts, self.delimiter, self.quotes))
        counts = [
            len(head) + row[-1].count(delimiter) for head, row in zip(heads, rows, strict=False)
        ]
        if counts != [self.width] * len(rows) or any(len(head) != first + 1 for head in heads):
            return None
        cells = Records(
            0, b"\n".join(row[-1] for row in rows).replace(delimiter, b"\n"), block.is_plain
        )
        found = replace(self, width=1, quotes=False)._by_column(cells, [0], [], *how)
        if found is None or found[0].size != len(rows) * len(values):
            return None
        return found[0].reshape(len(rows), -1), [[head[i] for head in heads] for i in labels]

    def _table(
        self, block: Records, types: dict[int, pa.DataType], mark: str, has_gaps: bool
    ) -> pa.Table | None:
        if self.left or not block.is_plain or not self.delimiter.isascii():
            return None
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(block.content),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(self.width))),
                    block_size=max(len(block.content) // 2, 2**20),
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    quote_char='"' if self.quotes else False,
                    newlines_in_values=True,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types={str(i): kind for i, kind in types.items()},
                    include_columns=list(map(str, types)),
                    null_values=[
                        cell for cell in _MISSING if has_gaps and (cell or self.delimiter != " ")
                    ],
                    decimal_point=mark,
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _rows(self, block: Records) -> tuple[list[Row], int]:
        """The rows without their margins, and the line of an empty one that others follow."""
        lines, rows, gap, empty = text.split(block.content), [], 0, 0
        reader = layout.reader(lines, self.delimiter, self.quotes, strict=True)
        right = self.left + self.width
        try:
            for cells in reader:
                line = block.first_line - 1 + reader.line_num
                # pandas writes "" for a missing cell that is alone in its row.
                if is_blank(cells) and not (right == 1 and lines[reader.line_num - 1] == '""\n'):
                    empty = empty or line * (len(cells) > 1)
                    continue
                if len(cells) < right or not is_blank(cells[right:] + cells[: self.left]):
                    raise ValueError(
                        f"Line {line} has {len(cells)} cells, but the table has {right}. The line "
                        "is cut short or has a stray delimiter; or else set `delimiter`."
                    )
                rows.append((line, cells[self.left :] if self.left else cells))
                gap = empty
        except csv.Error as error:
            remedy = (
                "Check the quotes up to there; or pass quotes=False, if they are plain characters."
            )
            if '\\"' in "".join(lines[reader.line_num - 1 : reader.line_num]):
                remedy = (
                    "It has a backslash before a quote. Write it again with such quotes doubled."
                )
            line = block.first_line - 1 + reader.line_num
            raise ValueError(f"Line {line}: {error}. {remedy}") from None
        return rows, gap

    def _by_cell(self, rows: list[Row], values: list[int], missing: float | None) -> Array:
        flat = [cells[i] for _, cells in rows for i in values]

        def place(position: int) -> str:
            row, column = divmod(position, len(values))
            return f"Line {rows[row][0]}, cell {self.left + values[column] + 1}"

        joined = "".join(flat)
        if self.decimal is None and ("." in joined or "," in joined):
            self.decimal = numerals.decimal_mark(flat) or self._likely_mark(flat, place)
        numbers = _plain_numbers(flat, joined, self.decimal)
        if numbers is None:
            known = {cell: self._number(cell, missing) for cell in set(flat)}
            if None in known.values():
                i = next(i for i, cell in enumerate(flat) if known[cell] is None)
                raise ValueError(place(i) + self._fault(flat[i]))
            numbers = np.array([known[cell] for cell in flat], float)
        return numbers.reshape(len(rows), len(values))

    def _likely_mark(self, flat: list[str], place: Callable[[int], str]) -> str | None:
        """No cell shows the decimal mark: all that have one look like 1.234 or 1,234."""
        for i, cell in enumerate(flat):
            if ("." in cell or "," in cell) and numerals.is_number(cell):
                if self.delimiter == "," or ("." in cell and self.delimiter != ";"):
                    return "."
                raise ValueError(
                    f"{place(i)}: {cell.strip()!r} could have decimals or thousands. "
                    "Name the decimal mark with decimal='.' or decimal=','."
                )
        return None

    def _number(self, cell: str, missing: float | None) -> float | None:
        return missing if numerals.is_missing(cell) else numerals.value(cell, self.decimal or ".")

    def _fault(self, cell: str) -> str:
        if numerals.is_missing(cell):
            return (
                f" is {repr(cell) if cell.strip() else 'empty'}. If such cells mean zero, pass "
                "missing=0; if they are unknown, missing=nan."
            )
        remedy = "Mend it, or say what is not a value with `columns`, `header` or `skip_rows`."
        if numerals.is_number(cell):
            remedy = f"Other cells have the decimal mark {self.decimal!r}; see `decimal`."
        return f": {cell[:40]!r} is not a number. {remedy}"


def _has_blank_row(table: pa.Table, columns: list[int]) -> bool:
    lengths = (pc.binary_length(pc.utf8_trim_whitespace(table[str(i)])).to_numpy() for i in columns)
    return not np.all(sum(lengths))


def _fill(numbers: Array, missing: float | None) -> bool:
    """Replace NaN by `missing`. Return False if none was given, or if a whole row is NaN."""
    if (gaps := np.isnan(numbers)).any():
        if missing is None or gaps.all(axis=1).any():
            return False
        numbers[gaps] = missing
    return True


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
