"""From the first lines of a CSV file to its delimiter, its header and its columns of numbers.

Where those lines allow two readings, this stops and names the option that settles it.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any

from dnmf._errors import EmptyError
from dnmf._formats.readers import notes, text
from dnmf._formats.readers.corpus.stop_words import ENGLISH
from dnmf._formats.readers.tables.headings import CORNER, INDEX, words
from dnmf._formats.readers.tables.numerals import is_missing, is_number, is_text, value
from dnmf._formats.readers.tables.table import SAMPLE_ROWS

Row = tuple[int, list[str]]  # the number of its last line, and its cells

_DELIMITERS = "\t;|, "  # the later, the likelier to turn up inside cells
_LOOK = 200  # cells of a row that are enough to judge it by


@dataclass(frozen=True)
class Layout:
    first_line: int  # below the header
    left: int  # the empty columns of a spreadsheet's margin
    names: list[str] | None
    numeric: list[bool]
    indexed: bool  # whether the header marks the first column as labels
    rows: list[list[str]]  # the first ones, without the margin


def is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def reader(lines: Iterable[str], delimiter: str, quotes: bool, strict: bool = False) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), text.LONGEST_LINE))
    quoting: Any = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    return csv.reader(
        lines, delimiter=delimiter, skipinitialspace=True, strict=strict, quoting=quoting
    )


def split(lines: list[str], delimiter: str, first: int = 1, quotes: bool = True) -> list[Row]:
    """The first rows that are not blank. The last may be incomplete."""
    records = reader(lines, delimiter, quotes)
    rows = ((first - 1 + records.line_num, cells) for cells in records if not is_blank(cells))
    return list(islice(rows, SAMPLE_ROWS))


def regularity(rows: list[Row]) -> float:
    """The share of the rows that have the commonest number of cells, if that is more than one."""
    ((width, count),) = Counter(len(cells) for _, cells in rows).most_common(1) or [(0, 0)]
    return count / len(rows) if width > 1 else 0


def has_double_colons(lines: list[str]) -> bool:
    """As MovieLens parts its cells, where the last is a number."""
    return bool(lines) and bool(re.fullmatch(r"([\w.-]+::){2,}[\d.]+\s*", lines[-1]))


def find_delimiter(lines: list[str], quotes: bool) -> str:
    """The first that gives mostly numbers; or else the one that gives the most regular rows."""
    shares, regular = {}, {}
    for delimiter in _DELIMITERS:
        rows = split(lines, delimiter, quotes=quotes)
        body = [cells for _, cells in rows[len(rows) // 2 :]]
        cells = [cell for row in body for cell in row[1:_LOOK] or ["?"] if cell.strip()]
        shares[delimiter] = sum(map(is_number, cells)) / max(len(cells), 1)
        if regularity(rows[len(rows) // 2 :]) > 0.5:
            regular[delimiter] = regularity(rows), shares[delimiter]
    if any(shares[d] for d in _DELIMITERS[:-1]) or regular.keys() - {" "}:
        shares[" "] = 0
        regular.pop(" ", None)
    numeric = [d for d in _DELIMITERS if shares[d] >= 0.5]
    # A cell may hold a list, such as 100;250;900, and then the lists differ in length.
    if numeric and (numeric[0] in regular or not any(shares[d] for d in regular)):
        return numeric[0]
    if " " in regular and not shares[" "] and regular[" "][0] < 1:
        return ","  # one column of short texts
    return max(regular, key=regular.__getitem__, default=",")


def find_layout(rows: list[Row], header: bool | None) -> Layout:
    if not rows:
        raise EmptyError("It is empty.")
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    used = [i for i in range(width) if any(cells[i].strip() for _, cells in rows if i < len(cells))]
    left, right = (used[0], used[-1] + 1) if used else (0, width)  # a spreadsheet's empty margins
    width = right - left
    rows = [(line, _trimmed(cells, right)[left:]) for line, cells in rows]
    rows = _below_titles(_uncommented(rows, width), width)
    (line, top), below = rows[0], [cells for _, cells in rows[1:] if cells]
    numeric = _numeric_columns(below or [top], width)
    if header is None:
        kept = [i for i in range(width) if numeric[i] or not i]
        if len(kept) == width or len(top) != width:
            header = _is_header(line, top, below, width)
        else:  # only a column of numbers can tell its name from its cells
            narrow = [[cells[i] for i in kept] for cells in (top, *below) if len(cells) >= width]
            has_corner = not top[0].strip() and all(map(is_text, top[1:]))  # as pandas writes one
            header = (
                has_corner or not any(numeric) or _is_header(line, narrow[0], narrow[1:], len(kept))
            )
    if header and not below:
        raise EmptyError("It has a header, but no rows of numbers.")
    short = header and len(top) == width - 1  # R writes no cell above the row names
    if header and not short and len(top) != width:
        raise ValueError(
            f"The header in line {line} has {len(top)} cells, but the rows have {width}. "
            "Check `delimiter` and `skip_rows`."
        )
    if not header:
        body, first_line = [top, *below], line - "".join(top).count("\n")
        return Layout(first_line, left, None, _numeric_columns(body, width), False, body)
    names = [""] * short + [name.strip() for name in top]
    names[0] = names[0].removeprefix("# ")  # as NumPy writes a header
    distinct = len({cells[0] for cells in below}) == len(below)
    indexed = width > 1 and (not names[0] or (distinct and bool(INDEX.fullmatch(words(names[0])))))
    return Layout(line + 1, left, names, numeric, indexed, below)


def _numeric_columns(rows: list[list[str]], width: int) -> list[bool]:
    """A column with any numbers counts as numeric, unless most of it is text.

    Beyond the first column, that text must also take more than two values. Else it is taken for
    stray remarks among numbers, which the parser then reports.
    """

    # One look at each distinct cell, for the sake of very wide tables.
    remarks = {cell for cell in set(chain.from_iterable(rows)) if is_text(cell)}
    wordy = {i for row in rows for i, cell in enumerate(row) if cell in remarks}

    def is_numeric(i: int) -> bool:
        cells = [row[i] for row in rows if i < len(row)]
        texts = list(filter(is_text, cells))
        if len(texts) > len(cells) / 2 and (not i or len(set(texts)) > 2):
            return False
        return any(map(is_number, cells))

    return [i not in wordy or is_numeric(i) for i in range(width)]


def _uncommented(rows: list[Row], width: int) -> list[Row]:
    """Take NumPy's "# a b" for a header. A line with words like "of" is a comment instead."""
    for i, ((line, cells), (_, following)) in enumerate(pairwise(rows)):
        if cells[:1] != ["#"]:
            break
        is_remark = not ENGLISH.isdisjoint(cell for cell in cells if len(cell) > 1)
        if len(cells) == width + 1 and not is_remark and not any(map(is_text, following)):
            return [(line, cells[1:]), *rows[i + 1 :]]
    return rows


def _trimmed(cells: list[str], width: int) -> list[str]:
    return cells[:width] if is_blank(cells[width:]) else cells


def _is_wordy(cells: list[str]) -> bool:
    rest = [cell for cell in cells[1:_LOOK] or cells if not is_missing(cell)]
    return sum(map(is_text, rest)) > len(rest) / 2


def _below_titles(rows: list[Row], width: int) -> list[Row]:
    def is_title(cells: list[str], following: list[str]) -> bool:
        if not cells or not is_text(cells[0]) or (len(cells) == 1 and is_one_text):
            return False
        if cells[0] == "#" and len(cells) < width:
            return True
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

    titles, is_one_text = 0, width == 1 and _is_wordy(rows[-1][1] or [""])
    while len(rows) > 1 and is_title(rows[0][1], rows[1][1] or [""]):
        titles, rows = titles + 1, rows[1:]
    if titles:
        notes.say(f"skipped {titles} line(s) above the table")
    return rows


def _is_header(line: int, top: list[str], below: list[list[str]], width: int) -> bool:
    if _is_wordy(top):
        return True
    corner = top[0].strip()
    named_rows = bool(below) and all(is_text(cells[0]) for cells in below)
    if width > 1 and not any(map(is_text, top[1:])):
        is_heading = INDEX.fullmatch(words(corner)) or (
            CORNER.fullmatch(words(corner)) and len(set(top)) == len(top)
        )
        if named_rows and (not corner or len(top) == width - 1 or is_heading):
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
            if named_rows and _stands_out(top, below):
                notes.warn(
                    f"Line {line} ({', '.join(top[:4])}) is read as a row of values. Say whether "
                    "it is one with header=False or header=True."
                )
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


def _stands_out(top: list[str], below: list[list[str]]) -> bool:
    """Distinct whole numbers after a plain word, where every other label has a digit."""
    numbered = [bool(re.search(r"\d", cells[0])) for cells in (top, *below)]
    whole = all(cell.strip().isdecimal() for cell in top[1:]) and len(set(top)) == len(top)
    return whole and len(below) > 1 and not numbered[0] and all(numbered[1:])
