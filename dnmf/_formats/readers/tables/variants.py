"""Files that are nearly CSV, and that become CSV if each block of their lines is rewritten."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

from dnmf._formats.readers.tables import layout
from dnmf._formats.readers.tables.numerals import is_number

# NetworkX ends the line of an edge with its attributes, as Python prints a dict.
_ATTRIBUTES = re.compile(rb"(?<=[ ,;\t])\{(?:'.*)?\}[ \t]*$", re.MULTILINE)
_WEIGHT = re.compile(rb"[{ ]'weight': (?:np\.\w+\()?([^,)}]*)")


class Variant(NamedTuple):
    plain: Callable[[bytes], bytes]  # rewrites a block, and leaves the number of its lines as it is
    delimiter: str | None = None  # what it is afterwards, if that is known
    header: bool | None = None


def of(lines: list[str], delimiter: str | None, quotes: bool) -> Variant | None:
    """Return the variant that a file's first lines show, if they show one."""
    if delimiter == "::" or (delimiter is None and layout.has_double_colons(lines[:2])):
        return Variant(_without_double_colons, "\x1f")
    if not (body := [line for line in lines if not line.startswith(("#", "%"))]):
        return None
    if lists_edges(lines):
        return Variant(_with_weights, header=False)
    if delimiter in (None, " ") and _has_mixed_blanks(body[len(body) // 2 :]):
        return Variant(_without_tabs, " ")
    if quotes and any('\\"' in line for line in body) and _escapes_quotes(lines, delimiter):
        return Variant(_with_doubled_quotes)
    return None


def lists_edges(lines: list[str]) -> bool:
    """Whether each line has two nodes and their edge's attributes, as NetworkX writes them."""
    starts = [_ATTRIBUTES.split(line.encode()) for line in lines if not line.startswith("#")]
    return bool(starts) and all(
        len(each) == 2 and len(re.split(rb"[ ,;\t]", each[0])) == 3 for each in starts
    )


def _without_double_colons(block: bytes) -> bytes:
    return block.replace(b"::", b"\x1f")


def _with_weights(block: bytes) -> bytes:
    """An edge with no attribute "weight" has the weight 1, as in NetworkX."""
    return _ATTRIBUTES.sub(lambda own: (_WEIGHT.findall(own[0]) or [b"1"])[0], block)


def _has_mixed_blanks(lines: list[str]) -> bool:
    """Whether both tabs and spaces part numbers. A space may also group one number's thousands."""
    if not any("\t" in line for line in lines) or not any(" " in line for line in lines):
        return False
    rows, cells = [line.split() for line in lines], "\t".join(map(str.strip, lines)).split("\t")
    is_regular = len(set(map(len, rows))) == 1 and all(is_number(c) for row in rows for c in row)
    return is_regular and not all(is_number(cell) for cell in cells if cell.strip())


def _without_tabs(block: bytes) -> bytes:
    return block.replace(b"\t", b" ")


def _escapes_quotes(lines: list[str], delimiter: str | None) -> bool:
    """Whether a quote within a cell has a backslash before it, as Spark writes it by default."""

    def good_rows(lines: list[str]) -> int:
        """Return how many rows are read before one is faulty, or has a width of its own."""
        widths = list[int]()
        try:
            for cells in layout.reader(
                lines, delimiter or layout.find_delimiter(doubled, True), True, True
            ):
                if widths and len(cells) != widths[0]:
                    break
                widths.append(len(cells))
        except csv.Error:
            pass
        return len(widths)

    doubled = [_with_doubled_quotes(line.encode()).decode() for line in lines]
    return good_rows(doubled) > good_rows(lines)


def _with_doubled_quotes(block: bytes) -> bytes:
    return re.sub(rb'\\(["\\])', lambda found: b'""' if found[1] == b'"' else b"\\", block)
