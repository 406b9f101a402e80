"""CSV and TSV, as spreadsheets and people save them."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any, TypeAlias

import numpy as np

from dnmf._formats.places import Place
from dnmf._formats.readers import text
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Load, Part, Selection
from dnmf._formats.readers.tables import cells, dialects, layout, numerals, variants
from dnmf._formats.readers.tables.table import SAMPLE_ROWS, Cells, Table
from dnmf._types import Array

BLOCK_BYTES = 8_000_000
_HEAD_BYTES = 2**18, 4_000_000  # the least and the most that are looked at
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\W*')  # Excel's hint

Blocks: TypeAlias = Callable[[int], Iterator[tuple[int, bytes]]]  # as `text.blocks`, given a size


@dataclass(frozen=True)
class Form:
    """What the user has said of a file. None is left to detection."""

    delimiter: str | None
    decimal: str | None
    quotes: bool
    header: bool | None
    labels: bool | None
    skip_rows: int

    def __post_init__(self) -> None:
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            raise ValueError(f"skip_rows must be a number of lines, not {self.skip_rows!r}.")


def open_file(
    place: Place,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    quotes: bool = True,
    header: bool | None = None,
    labels: bool | None = None,
    skip_rows: int = 0,
    encoding: str | None = None,
) -> Table:
    delimiter = delimiter and delimiter.replace("\\t", "\t")
    lines = text.first_lines(place, encoding, SAMPLE_ROWS)
    first, blocks = lines[:2], partial(text.blocks, place, encoding)
    if variant := variants.of(lines, delimiter, quotes):
        delimiter, blocks = (
            variant.delimiter or delimiter,
            partial(_rewritten, variant.plain, blocks),
        )
        header = variant.header if header is None else header
    form = Form(delimiter, decimal, quotes, header, labels, skip_rows)
    if (name := dialects.name_of(first)) is None or skip_rows or header is False:
        return Delimited(place, blocks, form)
    dialect = dialects.find(name, text.lines(place, encoding))
    form = replace(form, delimiter=delimiter or "\t", header=True, labels=labels is not False)
    blocks = partial(_until, dialect.last_line, blocks)
    return _Declared(place, blocks, replace(form, skip_rows=dialect.skip_rows), dialect)


class Delimited(Table):
    def __init__(self, place: Place, blocks: Blocks, form: Form) -> None:
        delimiter, decimal, quotes, header, labels, skip_rows = astuple(form)
        self.place, self._blocks = place, blocks
        head, is_all = _head(_from_line(blocks(_HEAD_BYTES[0]), skip_rows + 1))
        if head and (hint := _SEPARATOR_LINE.fullmatch(head[0])):
            delimiter, head[0] = delimiter or hint[1], "\n"
        remarks = len(list(takewhile(lambda line: line.startswith("%"), head)))
        delimiter = delimiter or layout.find_delimiter(head[remarks:] or head, quotes)
        # KONECT and Matrix Market begin a comment so. But "% cover,depth" or "%GC len" is a header.
        for i in range(remarks):
            is_remark = delimiter == " " and head[i].startswith(("% ", "%%"))
            head[i] = "\n" if is_remark or delimiter not in head[i].rstrip() else head[i]
        rows = layout.split(head, delimiter, skip_rows + 1, quotes)
        if not is_all and len(rows) > 2 and rows[-1][0] == skip_rows + len(head):
            rows.pop()  # a quoted cell may go on
        self._layout = found = layout.find_layout(rows, header)
        self.numeric, self.has_header = list(found.numeric), found.names is not None
        self.names = found.names or list(range(len(self.numeric)))
        self.header_is_assumed = header is None and not any(self.numeric)
        if labels is False:
            self.values, self.numeric[0] = frozenset([0]), True
        elif labels or found.indexed:
            self.index = 0
            self.numeric[0] &= not labels
        self._parser = cells.Parser(delimiter, quotes, found.left, len(self.names), decimal)

    def sample(self, column: int) -> list[Any]:
        found = [row[column].strip() for row in self._layout.rows if column < len(row)]
        if not self.numeric[column]:
            return found
        mark = self._parser.decimal or numerals.decimal_mark(found) or "."
        return np.array([numerals.value(cell, mark) for cell in found], float).tolist()

    def _body(self, size: int) -> Iterator[tuple[int, bytes]]:
        return _from_line(self._blocks(size), self._layout.first_line)

    def batches(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> Iterator[tuple[Array, Cells]]:
        parser = self._parser
        for block in cells.records(self._body(BLOCK_BYTES), parser.delimiter, parser.quotes):
            yield parser.numbers(block, values, labels, missing)

    def parts(self, selection: Selection) -> list[Part]:
        loads = partial(_loads, self._blocks, self._layout.first_line, self._parser, selection)
        return [Part(loads, self.place, self.place.size() if self.place else 0)]


def _loads(
    blocks: Blocks, first_line: int, parser: cells.Parser, selection: Selection
) -> Iterator[Load]:
    body = _from_line(blocks(documents.BLOCK_BYTES), first_line)
    for block in cells.records(body, parser.delimiter, parser.quotes):
        yield partial(parser.documents, block, selection)


class _Declared(Delimited):
    """A table in one of the `dialects`."""

    def __init__(self, place: Place, blocks: Blocks, form: Form, dialect: dialects.Dialect) -> None:
        super().__init__(place, blocks, form)
        self._dialect = dialect
        found, skipped = self._layout, dialect.annotation_rows
        self._layout = replace(
            found, first_line=found.first_line + skipped, rows=found.rows[skipped:]
        )
        self.annotations = frozenset(range(1, 1 + dialect.annotations))
        if dialect.shape is not None:  # rows of annotations would pass for text
            self.numeric[1:] = [i not in self.annotations for i in range(1, len(self.names))]

    def read(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> tuple[Any, Cells]:
        data, names = super().read(values, labels, missing)
        declared = self._dialect.shape
        found = data.shape[0], len(self.names) - 1 - self._dialect.annotations
        if declared not in (None, found):
            raise ValueError(
                f"Its header declares the shape {declared}, but it holds {found}. The file is cut "
                "short, or the sizes are wrong."
            )
        return data, names


def _rewritten(plain: Any, blocks: Blocks, size: int) -> Iterator[tuple[int, bytes]]:
    return ((number, plain(block)) for number, block in blocks(size))


def _until(last_line: bytes, blocks: Blocks, size: int) -> Iterator[tuple[int, bytes]]:
    for number, block in blocks(size):
        if last_line and (end := (b"\n" + block).find(b"\n" + last_line)) >= 0:
            yield number, block[:end]
            return
        yield number, block
    if last_line:
        raise ValueError(f"It is cut short: it lacks the line {last_line.decode()!r}.")


def _from_line(blocks: Iterable[tuple[int, bytes]], first: int) -> Iterator[tuple[int, bytes]]:
    for number, block in blocks:
        if number >= first:
            yield number, block
        elif len(lines := block.split(b"\n", first - number)) > first - number:
            yield first, lines[-1]


def _head(blocks: Iterable[tuple[int, bytes]]) -> tuple[list[str], bool]:
    """The first lines, and whether they are all."""
    head, size, filled = list[str](), 0, 0
    for _, block in blocks:
        if filled > SAMPLE_ROWS or (size > _HEAD_BYTES[1] and filled > 6):
            return head, False
        head += (lines := text.split(block))
        size, filled = size + len(block), filled + sum(not line.isspace() for line in lines)
    return head, True
