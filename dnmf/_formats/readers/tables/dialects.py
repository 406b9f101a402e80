"""Tab-separated formats that say for themselves where their table is and what it holds."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

NAMES = ("gct", "geo", "featurecounts")

_FEATURE_COUNTS = re.compile(r"Geneid\tChr\tStart\tEnd\tStrand\t")


@dataclass(frozen=True)
class Dialect:
    """In each, a header comes first, and the first column names the rows."""

    name: str
    skip_rows: int
    annotations: int = 0  # columns after the labels
    annotation_rows: int = 0  # below the header
    shape: tuple[int, int] | None = None
    last_line: bytes = b""


def name_of(head: list[str]) -> str | None:
    """From a file's first lines that are not blank."""
    first, second = [*head, "", ""][:2]
    if re.fullmatch(r"#1\.[23]\s*", first):
        return "gct"
    if first.startswith(("!Series_", "!series_matrix_table_begin")):
        return "geo"
    header = second if first.startswith("# Program:featureCounts") else first
    return "featurecounts" if _FEATURE_COUNTS.match(header) else None


def find(name: str, lines: Iterator[str]) -> Dialect:
    """`lines` are those of a file that `name_of` has given this name."""
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    if name == "gct":
        next(filled)
        number, line = next(filled, (2, ""))
        if len(sizes := line.split()) not in (2, 4) or not all(map(str.isdecimal, sizes)):
            raise ValueError(f"Line {number} should hold a GCT file's sizes, not {line[:60]!r}.")
        rows, columns, annotations, annotation_rows = [*map(int, sizes), 1, 0][:4]
        return Dialect(name, number, annotations, annotation_rows, (rows, columns))
    for number, line in filled:
        if name == "geo" and line.startswith("!series_matrix_table_begin"):
            return Dialect(name, number, last_line=b"!series_matrix_table_end")
        if name == "featurecounts" and _FEATURE_COUNTS.match(line):
            return Dialect(name, number - 1)
    raise ValueError(
        "It has no line '!series_matrix_table_begin'. It is cut short, or holds no matrix."
    )
