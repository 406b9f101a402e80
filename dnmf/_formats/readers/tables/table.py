"""What the rules need to know of a table, whatever holds it."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dnmf._formats import row_ids, spool
from dnmf._formats.places import Place
from dnmf._formats.readers import kept, notes
from dnmf._formats.readers.corpus.documents import Part, Selection
from dnmf._formats.readers.notes import some
from dnmf._formats.readers.tables import headings
from dnmf._types import Array

SAMPLE_ROWS = 100
UNEVEN = "Some of its vectors are missing, or differ in length. Drop those rows, or pad them."
SPARK_VECTOR = "type", "size", "indices", "values"  # the fields of one; type 0 is sparse
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_CLOCK = 7.9e8, 2.2e9  # Unix times from 1995 to 2039

Cells = list[list[Any]]  # for each of some columns, its cells


class Table(ABC):
    """Columns are known by their numbers. A table's index counts as one of them."""

    names: list[Any]  # the numbers from 0, if there is no header
    numeric: list[bool]
    has_header: bool = True
    header_is_assumed: bool = False  # no number below it shows that the first row is one
    index: int | None = None  # what the source itself marks as the rows' labels
    # An index of whole numbers that has no name. It is among the annotations, and labels the rows
    # if nothing else does, unless it only counts them.
    numbering: int | None = None
    levels: Sequence[int] = ()  # of an index that has several. They are kept, to make it again
    annotations: frozenset[int] = frozenset()  # never values, and labels only on request
    values: frozenset[int] = frozenset()  # what the user has called values
    place: Place | None = None

    @abstractmethod
    def sample(self, column: int) -> list[Any]:
        """The first `SAMPLE_ROWS` cells: floats in a numeric column, with NaN for a gap."""

    @abstractmethod
    def batches(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> Iterator[tuple[Array, Cells]]:
        """Some rows at a time: the values as a matrix, and the labels."""

    def read(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> tuple[Any, Cells]:
        """As `batches`, for all rows. The matrix may be lazy."""
        cells: Cells = [[] for _ in labels]
        width = self.width(values)

        def blocks() -> Iterator[Array]:
            for block, more in self.batches(values, labels, missing):
                if block.shape[0] and block.shape[1] != width:
                    raise ValueError(UNEVEN)
                for column, each in zip(cells, more, strict=True):
                    column += each
                yield block

        return spool.from_blocks(blocks()), cells

    @abstractmethod
    def parts(self, selection: Selection) -> list[Part]:
        """Some columns as batches of documents."""

    def may_name_rows(self) -> bool:
        """Whether the `numbering` does more than count the rows, as far as can be told now."""
        batches = self.batches([], [self.numbering], None) if self.numbering is not None else ()
        return not row_ids.are_row_numbers(
            row_ids.span_of(cells) for _, (cells,) in batches if cells
        )

    def type_of(self, column: int) -> str | None:
        """As Arrow names it. None where the source has no types."""
        return None

    def key_rows(self, column: int) -> None:
        levels = [str(self.names[i]) for i in self.levels if column == self.index]
        notes.key_rows(self.names[column], self.type_of(column), levels)

    @cached_property
    def vectors(self) -> dict[int, int]:
        """The columns of Spark's vectors, or of lists of equally many numbers, with that length."""
        found, others = (
            {},
            [i for i, each in enumerate(self.numeric) if not each and i != self.index],
        )
        for i, cells in zip(others, self.samples(others), strict=True):
            lists = [cell for cell in cells if isinstance(cell, list | tuple | np.ndarray)]
            if len(set(map(len, lists))) == 1 and len(lists[0]) and isinstance(lists[0][0], Real):
                found[i] = len(lists[0])
            elif cells and isinstance(first := cells[0], dict) and tuple(first) == SPARK_VECTOR:
                found[i] = len(first["values"]) if first["type"] else int(first["size"])
        return found

    def width(self, values: list[int]) -> int:
        return sum(1 if self.numeric[i] else self.vectors[i] for i in values)

    def find(self, name: Any) -> int | None:
        """By its exact name, or else ignoring case and spaces around it."""
        for same in (str, _plain):
            wanted = same(name)
            if places := [i for i, each in enumerate(self.names) if same(each) == wanted]:
                return places[0]
        return None

    def column(self, name: Any, option: str) -> int:
        if (found := self.find(name)) is None:
            raise ValueError(
                f"It has no column {name!r} for `{option}`; it has {some(self.names)}."
            )
        return found

    def named_by(self, option: Any) -> list[Any]:
        """The names in an option: a list, or one name, or several with commas between them."""
        if isinstance(option, str):
            is_one = self.find(option.removeprefix("!")) is not None
            return [option] if is_one else [name.strip() for name in option.split(",")]
        return list(option) if isinstance(option, Iterable) else [option] * (option is not None)

    def kept(self, keep: Any) -> list[int]:
        """The columns that the option `keep` names, and the `levels`."""
        columns = list(dict.fromkeys(self.column(name, "keep") for name in self.named_by(keep)))
        if columns:
            notes.say(f"kept {self.listed(columns)}")
        levels = [i for i in self.levels if not kept.is_taken(str(self.names[i]))]
        return list(dict.fromkeys([*columns, *levels]))

    @cached_property
    def _headings(self) -> list[str]:
        return list(map(headings.words, self.names))

    def is_called(self, column: int, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.fullmatch(self._headings[column]))

    def samples(self, columns: list[int]) -> Cells:
        return list(map(self.sample, columns))

    def numbers(self, column: int) -> Array:
        return np.array(self.sample(column), float)

    def is_whole(self, column: int) -> bool:
        numbers = self.numbers(column)
        return bool(len(numbers) and np.isfinite(numbers).all() and (numbers % 1 == 0).all())

    def may_be_text(self, column: int) -> bool:
        """A column of nothing but gaps passes for numeric."""
        return not self.numeric[column] or bool(np.isnan(self.numbers(column)).all())

    def is_distinct(self, column: int) -> bool:
        cells = self.sample(column)
        return len(set(map(str, cells))) == len(cells)

    @property
    def own_columns(self) -> list[int]:
        """Without annotations, and without an index that has no name."""
        unnamed = self.index is not None and self.names[self.index] in ("", "__index_level_0__")
        left = self.annotations | ({self.index} if unnamed else set())
        return [i for i in range(len(self.names)) if i not in left]

    @property
    def keys(self) -> list[int]:
        """The columns that could name the row or the column of an entry.

        A time is none, unless it is one of just two that come first, or there are too few others.
        """
        keys = [
            i
            for i in self.own_columns
            if not self.numeric[i] or (self.is_called(i, headings.KEY) and self.is_whole(i))
        ]
        timeless = [i for i in keys if not self.is_time(i)]
        are_first = keys[:2] == self.own_columns[:2] and keys[:3] != self.own_columns[:3]
        return timeless if len(timeless) > 1 and not are_first else keys

    def is_time(self, column: int) -> bool:
        """Whether it holds dates, or a Unix clock's seconds or parts of them, or is called a time.

        A time since any other moment is a number like any other, so only its name can tell.
        """
        if self.is_called(column, headings.TIME):
            return True
        if not self.numeric[column]:
            return any(_DATE.match(str(cell)) for cell in self.sample(column)[:1])
        if self.is_called(column, headings.KEY) or not len(numbers := self.numbers(column)):
            return False
        low, high = numbers.min(), numbers.max()
        return any(
            low >= _CLOCK[0] * unit and high < _CLOCK[1] * unit for unit in 1e3 ** np.arange(4)
        )

    def listed(self, columns: Sequence[int]) -> str:
        return some([self.names[i] for i in columns[:6]])


def _plain(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).strip().casefold()


def common_dtype(dtypes: list[Any]) -> np.dtype[Any]:
    """Columns that may hold nulls become floats, where a fit will find and place the NaN."""
    plain = {getattr(dtype, "subtype", dtype) for dtype in dtypes}
    return np.result_type(
        *{d if isinstance(d, np.dtype) and d.kind != "O" else np.float64 for d in plain} or [float]
    )


def filled(values: Array, missing: float | None) -> Array:
    if missing is None or values.dtype.kind != "f":
        return values
    return np.where(np.isnan(values), values.dtype.type(missing), values)
