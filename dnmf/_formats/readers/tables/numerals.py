"""Numbers as people write them in tables: 1,234.5 or 1.234,5 or 1 234,5."""

import re
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "."})

_SPACES = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    mark, separator = re.escape(decimal), f"[{group}{_SPACES}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{separator}\d{{2,3}})*{separator}\d{{3}}|\d+)"
    return re.compile(rf"[+-]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?|inf)", re.I)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}
# The minus sign, and what a Chinese or Japanese keyboard types.
_TO_ASCII = {0x2212: ord("-")} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}


def _tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.strip().translate(_TO_ASCII)


def value(cell: str, decimal: str) -> float | None:
    cell = _tidy(cell)
    return float(cell.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _PATTERNS.values())


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark shown by the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in _PATTERNS if value(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None
