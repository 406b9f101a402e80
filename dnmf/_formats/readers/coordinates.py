"""Files that list numbers below a header: Matrix Market and UCI's docword."""

import re
import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from dnmf._formats import spool
from dnmf._formats.matrix import Matrix, check_declared
from dnmf._formats.places import PathLike, Place
from dnmf._formats.readers import text
from dnmf._types import Array

Entries = Iterator[tuple[Array, Array, Array]]

_FEW_ENTRIES = 2**20
_BEST_PACKING = 100_000
_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern|complex)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)\b"
)


class _Body:
    """A file's lines: first a few by themselves, then the rest as rows of numbers."""

    def __init__(self, place: Place, encoding: str | None) -> None:
        self._batches = text.batches(place, encoding)
        self._number, self._lines = 1, list[str]()

    def next_line(self, comments: bool = False) -> str:
        while True:
            if not self._lines:
                self._number, self._lines = next(self._batches, (0, []))
                if not self._lines:
                    raise ValueError("It ends inside its header: it is empty or cut short.")
            self._number += 1
            line = self._lines.pop(0).strip()
            if line and (comments or not line.startswith(("%", "#"))):
                return line

    def sizes(self, count: int) -> list[int]:
        line = self.next_line()
        if len(line.split()) != count or not all(word.isdecimal() for word in line.split()):
            raise ValueError(
                f"Line {self._number - 1} should hold {count} whole number(s) for the size, "
                f"but reads {line[:60]!r}."
            )
        return [int(word) for word in line.split()]

    def numbers(self, width: int, declared: int, shape: tuple[int, ...] = ()) -> Iterator[Array]:
        """The rows of the body. With `shape`, each starts with indices that count from 1."""
        seen = 0
        for number, lines in chain([(self._number, self._lines)], self._batches):
            table = _parse(lines, width, shape)
            if table is None:
                bad = next(
                    i for i, line in enumerate(lines) if _parse([line], width, shape) is None
                )
                within = f", with indices from 1 within {shape[0]} × {shape[1]}" if shape else ""
                raise ValueError(
                    f"Line {number + bad} should hold {width} number(s){within}, but reads "
                    f"{lines[bad].strip()[:60]!r}. The file is cut short or damaged there."
                )
            seen += len(table)
            if seen > declared:
                raise ValueError(
                    f"It holds more entries than the {declared:,} its header declares."
                )
            yield table
        if seen < declared:
            raise ValueError(
                f"Its header declares {declared:,} entries, but it holds {seen:,}. The file is "
                "cut short, or the count is wrong."
            )


def _parse(lines: list[str], width: int, shape: tuple[int, ...]) -> Array | None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "loadtxt: input contained no data")
            table = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError:
        return None
    if not table.size:
        return np.empty((0, width))
    indices = table[:, : len(shape)]
    if (
        table.shape[1] != width
        or not ((indices >= 1) & (indices <= shape) & (indices % 1 == 0)).all()
    ):
        return None
    return table


def _listed(tables: Iterator[Array]) -> Entries:
    for table in tables:
        values = table[:, 2].copy() if table.shape[1] == 3 else np.ones(len(table))
        yield table[:, 0].astype(np.int32) - 1, table[:, 1].astype(np.int32) - 1, values


def _by_column(tables: Iterator[Array], m: int, n: int, below: int | None) -> Entries:
    """The places of values in column order; with `below`, from that far under the diagonal."""
    tops = np.zeros(n, np.int64) if below is None else np.arange(n) + below
    starts, seen = np.cumsum(np.append(0, m - tops)), 0
    for table in tables:
        positions = np.arange(seen, seen + len(table))
        columns = starts.searchsorted(positions, "right") - 1
        yield positions - starts[columns] + tops[columns], columns, table[:, 0]
        seen += len(table)


def _mirrored(entries: Entries, sign: int) -> Entries:
    above = below = False
    for rows, columns, values in entries:
        off = rows != columns
        above, below = above or bool((rows < columns).any()), below or bool((rows > columns).any())
        if above and below:
            raise ValueError(
                "It is declared symmetric, but lists both triangles. Declare it general."
            )
        yield rows, columns, values
        yield columns[off], rows[off], sign * values[off]


def _whole(entries: Entries) -> Entries:
    """Counts as integers, which a fit computes with in float32. Anything else stays exact."""
    for rows, columns, values in entries:
        small = (np.abs(values) < 2**31).all() and (values % 1 == 0).all()
        yield rows, columns, values.astype(np.int32) if small else values


def _check_room(place: Place, entries: int) -> None:
    """A header must not make us allocate for entries that the file is too small to hold."""
    if entries > _FEW_ENTRIES and (size := place.size()):
        limit = size * (_BEST_PACKING if place.compression else 1) // 2
        if entries > limit:
            raise ValueError(
                f"Its header declares {entries:,} entries, but the limit for its {size:,} bytes is "
                f"{limit:,}. The file is cut short, or the count is wrong."
            )


def matrix_market(place: Place, encoding: str | None, transpose: bool) -> Any:
    body = _Body(place, encoding)
    banner = _BANNER.match(body.next_line(comments=True).lower())
    if banner is None:
        raise ValueError("It does not start with a '%%MatrixMarket matrix ...' line.")
    layout, field, symmetry = banner.groups()
    if field == "complex":
        raise ValueError("It holds complex values, but NMF needs real numbers.")
    m, n, *count = body.sizes(3 if layout == "coordinate" else 2)
    if symmetry != "general" and m != n:
        raise ValueError(f"It is declared {symmetry}, but is {m} × {n}.")
    below = None if symmetry == "general" else int(symmetry == "skew-symmetric")
    declared = count[0] if count else m * n if below is None else n * (n + 1) // 2 - below * n
    check_declared((m, n), declared)
    _check_room(place, declared)
    if count:
        entries = _listed(body.numbers(2 if field == "pattern" else 3, declared, (m, n)))
    else:
        entries = _by_column(body.numbers(1, declared), m, n, below)
    if below is not None:
        entries = _mirrored(entries, -1 if below else 1)
    if field in ("integer", "pattern"):
        entries = _whole(entries)
    if transpose:
        entries, m, n = ((columns, rows, values) for rows, columns, values in entries), n, m
    blocks = spool.sorted_by_row(entries, (m, n))
    return spool.from_blocks(blocks if count else (block.toarray() for block in blocks))


def read_matrix_market(place: Place, *, encoding: str | None = None) -> Matrix:
    return Matrix(matrix_market(place, encoding, transpose=False))


def listed_names(
    place: Place, encoding: str | None, expected: int, has_columns: bool = False
) -> list[list[str]]:
    """The cells of each line, in a file of labels."""
    lines = [line.strip() for line in text.lines(place, encoding) if line.strip()]
    if len(lines) != expected:
        raise ValueError(
            f"{place.name} lists {len(lines):,} names, but the matrix has {expected:,}. The file "
            "is cut short, or belongs to another matrix."
        )
    # A spreadsheet may have saved the genes again, with its own delimiter.
    delimiter = next((d for d in "\t;," if has_columns and all(d in line for line in lines)), "\t")
    return [[_unquoted(cell.strip()) for cell in line.split(delimiter)] for line in lines]


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] == '"' else name


def vocabulary_beside(place: Place) -> Place | None:
    """The vocabulary of docword.NAME.txt is vocab.NAME.txt."""
    if (wanted := place.plain_name.replace("docword", "vocab", 1)) == place.plain_name:
        return None
    beside = (place.parent / name for name in place.parent.children())
    return next((each for each in beside if each.plain_name == wanted), None)


def read_docword(
    place: Place, *, vocabulary: PathLike | Place | None = None, encoding: str | None = None
) -> Matrix:
    body = _Body(place, encoding)
    (m,), (n,), (count,) = (body.sizes(1) for _ in range(3))
    check_declared((m, n), count)
    _check_room(place, count)
    entries = _whole(_listed(body.numbers(3, count, (m, n))))
    data = spool.from_blocks(spool.sorted_by_row(entries, (m, n)))
    words = vocabulary_beside(place)
    if vocabulary is not None:
        words = Place.of(vocabulary)
        if not words.is_file():
            raise ValueError(f"There is no vocabulary at {words}.")
    return Matrix(
        data, None, [row[0] for row in listed_names(words, encoding, n)] if words else None
    )
