"""Excel's .xlsx. A sheet is turned into CSV, and so follows the same rules."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any

from dnmf._extras import require
from dnmf._formats.places import Place
from dnmf._formats.readers import notes
from dnmf._formats.readers.tables.delimited import Delimited, Form
from dnmf._formats.readers.tables.numerals import is_number
from dnmf._formats.readers.tables.table import SAMPLE_ROWS, Table

_LARGEST = 1_000_000_000  # bytes, unpacked
_MOST_CELLS = 100_000_000


def open_file(
    place: Place,
    *,
    sheet: str | None = None,
    decimal: str = ".",
    header: bool | None = None,
    labels: bool | None = None,
    skip_rows: int = 0,
) -> Table:
    """`decimal` is the mark of numbers that are stored as text."""
    form = Form(",", decimal, True, header, labels, skip_rows)
    openpyxl = require("openpyxl", "excel", "Reading Excel")
    with place.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _LARGEST:
            raise ValueError("Unpacked, it is beyond the limit of 1 GB. Save the sheet as CSV.")
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                chosen = _choose(book.worksheets, sheet)
                content = _as_csv(_rows(chosen, decimal))
        except (KeyError, SyntaxError, TypeError) as error:
            raise ValueError(f"It is not an Excel workbook, or is damaged: {error}") from None
    notes.say(f"sheet {chosen.title!r}")
    return Delimited(place, partial(_whole, content), form)


def _whole(content: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    yield 1, content


def _choose(sheets: list[Any], name: str | None) -> Any:
    """The one that was named; else the only one that is filled, or holds a table of numbers."""
    candidates = [each for each in sheets if each.title == name]
    if name is None:
        heads = {each: list(islice(_rows(each, "."), SAMPLE_ROWS)) for each in sheets}
        candidates = [each for each in sheets if each.sheet_state == "visible" and any(heads[each])]
        if len(candidates) > 1:
            candidates = [each for each in candidates if _has_numbers(heads[each])]
    if len(candidates) != 1:
        problem = "does not hold exactly one table" if name is None else f"has no sheet {name!r}"
        titles = ", ".join(repr(each.title) for each in sheets)
        raise ValueError(f"It {problem}. Name one with `sheet`; it holds {titles}.")
    return candidates[0]


def _has_numbers(rows: list[list[str]]) -> bool:
    return sum(any(map(is_number, row[1:])) for row in rows) > 1


def _rows(sheet: Any, decimal: str) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs note a wrong size
    for row in sheet.iter_rows(values_only=True):
        cells = [_text(cell, decimal) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float) and not cell.is_integer():
        return repr(cell).replace(".", decimal)
    if isinstance(cell, bool | float):
        return str(int(cell))
    return "" if cell is None else str(cell).replace("\r", " ").replace("\n", " ")


def _as_csv(rows: Iterator[list[str]]) -> bytes:
    """A line for each row, so that an error's line is the sheet's row."""
    lines, width = [], 0
    for cells in rows:
        csv.writer(line := io.StringIO(), lineterminator="").writerow(cells)
        lines.append((line.getvalue(), max(len(cells), 1)))
        if len(lines) * (width := max(width, len(cells), 1)) > _MOST_CELLS:
            raise ValueError("The sheet is beyond the limit of 100 million cells. Save it as CSV.")
    return "".join(f"{line}{',' * (width - count)}\n" for line, count in lines).encode()
