"""From the first lines of a CSV file to its delimiter, header and label column.

Where those lines allow two readings, this stops and names the option that settles it.
"""

import csv
import logging
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from dnmf._formats.readers.numerals import is_missing, is_number, is_text, value

logger = logging.getLogger("dnmf")

Row = tuple[int, list[str]]  # the number of its last line, and its cells

_DELIMITERS = "\t;|, "  # the later, the likelier to turn up inside cells
_LOOK = 200  # cells of a row that are enough to judge it by
_INDEX_NAME = re.compile(
    r"unnamed: 0|index|row|row[ ._]?names?|name|label|sample|gene|cell|barcode|doc|document"
    r"|(.*[ ._]|user|item|doc|sample|cell|gene|row)?id"
)


@dataclass(frozen=True)
class Layout:
    first_line: int  # of the numbers
    label: int | None  # the column of the row names
    values: slice
    column_names: list[str] | None


def is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def split(lines: list[str], delimiter: str, first: int = 1) -> list[Row]:
    """The rows that are not blank. The last may be incomplete."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [(first - 1 + reader.line_num, cells) for cells in reader if not is_blank(cells)]


def find_delimiter(lines: list[str]) -> str:
    def numeric_share(delimiter: str) -> float:
        try:
            rows = split(lines, delimiter)
        except csv.Error:
            return 0
        body = [cells for _, cells in rows[len(rows) // 2 :]]
        cells = [cell for row in body for cell in row[1:_LOOK] or ["?"] if cell.strip()]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    shares = {delimiter: numeric_share(delimiter) for delimiter in _DELIMITERS}
    if any(share for delimiter, share in shares.items() if delimiter != " "):
        shares[" "] = 0
    best = max(shares, key=shares.__getitem__)
    return next((d for d in _DELIMITERS if shares[d] >= 0.5), best if shares[best] else ",")


def find_layout(rows: list[Row], header: bool | None, labels: bool | None) -> Layout:
    if not rows:
        raise ValueError("It is empty.")
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    used = [i for i in range(width) if any(cells[i].strip() for _, cells in rows if i < len(cells))]
    left, width = (used[0], used[-1] + 1) if used else (0, width)  # a spreadsheet's empty margins
    rows = _below_titles(
        [(line, _trimmed(cells, width)[left:]) for line, cells in rows], width - left
    )
    (line, top), below = rows[0], [cells for _, cells in rows[1:] if cells]
    if header is None:
        header = _is_header(line, top, below, width - left)
    if header and not below:
        raise ValueError("It has a header, but no rows of numbers.")
    short = header and len(top) == width - left - 1  # R writes no cell above the row names
    if header and not short and len(top) != width - left:
        raise ValueError(
            f"The header in line {line} has {len(top)} cells, but the rows have {width - left}. "
            "Check `delimiter` and `skip_rows`."
        )
    if labels is None:
        firsts = [cells[0] for cells in (below if header else [top, *below])]
        labels = short or (width - left > 1 and _are_labels(firsts, top[0] if header else None))
    names = [name.strip() for name in top[labels and not short :]] if header else None
    if names:
        names[0] = names[0].removeprefix("# ")  # as NumPy writes a header
    first_line = line + 1 if header else line - "".join(top).count("\n")
    return Layout(first_line, left if labels else None, slice(left + labels, width), names)


def _trimmed(cells: list[str], width: int) -> list[str]:
    return cells[:width] if is_blank(cells[width:]) else cells


def _is_wordy(cells: list[str]) -> bool:
    rest = [cell for cell in cells[1:_LOOK] or cells if not is_missing(cell)]
    return sum(map(is_text, rest)) > len(rest) / 2


def _below_titles(rows: list[Row], width: int) -> list[Row]:
    def is_title(cells: list[str], following: list[str]) -> bool:
        if not cells or not is_text(cells[0]):
            return False
        if len(cells) == width > 1:  # padded by a spreadsheet, or else a row of the table
            labelled = is_text(following[0]) and any(map(is_number, following[1:_LOOK]))
            padded = not cells[-1].strip() and not labelled
            return padded and (is_blank(cells[1:]) or _is_wordy(following))
        if _is_wordy(cells) and _is_wordy(following):
            return True
        if (
            len(cells) == width - 1
            and (width > 2 or is_text(following[0]))
            and len(following) == width
        ):
            return _is_wordy(following) or (width > 2 and is_blank(cells[1:]))
        alone = width > 1 and is_blank(cells[1:])
        return alone or (len(cells) != width and (_is_wordy(following) or cells[0].startswith("#")))

    while len(rows) > 1 and is_title(rows[0][1], rows[1][1] or [""]):
        logger.info("Line %d is taken for a title: %.60r", rows[0][0], " ".join(rows[0][1]))
        rows = rows[1:]
    return rows


def _is_header(line: int, top: list[str], below: list[list[str]], width: int) -> bool:
    if _is_wordy(top):
        return True
    corner = top[0].strip()
    named_rows = bool(below) and all(is_text(cells[0]) for cells in below)
    if width > 1 and not any(map(is_text, top[1:])):
        if named_rows and (
            not corner or len(top) == width - 1 or _INDEX_NAME.fullmatch(corner.lower())
        ):
            return True
        if not corner and [cell.strip() for cell in top[1:]] == list(map(str, range(width - 1))):
            return True  # as pandas writes a frame with no labels
        skip = int(is_text(corner))
        odd_corner = (
            bool(below) and is_text(corner) and not any(is_text(cells[0]) for cells in below)
        )
        no_corner = not corner and bool(below) and all(cells[0].strip() for cells in below)
        body = [cells[skip:_LOOK] for cells in below]
        if not (odd_corner or no_corner or _could_name_columns(top[skip:], body, bool(skip))):
            return False
    elif width == 1:
        return False
    raise ValueError(
        f"Line {line} ({', '.join(top[:4])}{', ...' * (len(top) > 4)}) could be a header or a row "
        "of values. Say which with header=True or header=False."
    )


def _numbers(cells: list[str]) -> list[float]:
    return [value(cell, ".") or value(cell, ",") or 0.0 for cell in cells]


def _is_rising(numbers: list[float]) -> bool:
    return all(a < b for a, b in pairwise(numbers))


def _could_name_columns(cells: list[str], body: list[list[str]], has_corner: bool) -> bool:
    """Whether numbers stand apart from those below, as 0, 1, 2 do, or years, wavelengths or ids."""
    top, rows = _numbers(cells), list(map(_numbers, body))
    values = [number for row in rows for number in row]
    if len(top) < 2 or not values or len(set(top)) < len(top):
        return False
    whole = all(cell.strip().isdecimal() for cell in cells)
    if whole and len(rows) > 1 and min(top) > 10 * max(*values, 10):
        return True
    counts = whole and top[0] <= 1 and top[-1] - top[0] == len(top) - 1
    unlike = has_corner or any(number % 1 for number in values) or len(top) > 2 + 2 * top[0]
    years = whole and all(1900 <= number < 2100 for number in top)
    axis = _is_rising(top) and ((counts and unlike) or years or len(top) >= 8)
    return axis and not all(map(_is_rising, rows))


def _are_labels(firsts: list[str], corner: str | None) -> bool:
    if sum(map(is_text, firsts)) > len(firsts) / 2 or (corner is not None and not corner.strip()):
        return True
    is_index = corner is not None and _INDEX_NAME.fullmatch(corner.strip().lower())
    return bool(is_index) and len(set(firsts)) == len(firsts)
