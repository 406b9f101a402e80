"""What the rules need to know of a table, whatever holds it."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dnmf._formats import spool
from dnmf._formats.places import Place
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Load, Part
from dnmf._formats.readers.notes import some
from dnmf._types import Array

SAMPLE_ROWS = 100

Cells = list[list[Any]]  # for each of some columns, its cells


class Table(ABC):
    """Columns are known by their numbers. A table's index counts as one of them."""

    names: list[Any]  # the numbers from 0, if there is no header
    numeric: list[bool]
    has_header: bool = True
    header_is_assumed: bool = False  # no number below it shows that the first row is one
    index: int | None = None  # what the source itself marks as the rows' labels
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

        def blocks() -> Iterator[Array]:
            for block, more in self.batches(values, labels, missing):
                for column, each in zip(cells, more, strict=True):
                    column += each
                yield block

        return spool.from_blocks(blocks()), cells

    def parts(self, field: int, label: int | None) -> list[Part]:
        """One column as documents."""
        return [Part(partial(self._loads, [field] if label is None else [field, label]))]

    def _loads(self, columns: list[int]) -> Iterator[Load]:
        for _, cells in self.batches([], columns, None):
            yield from documents.slices(*cells)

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
