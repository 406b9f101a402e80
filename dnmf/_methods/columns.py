"""A few columns that stand for all of them: the heavy ones, and a weighted sample of the light.

Their AAᵀ is that of A on average. So they lead to nearly the same W, and a component that lives in
light columns alone still shows, if it outweighs a few of them as they are scaled.

Under KL a scaled light column would outweigh the rest of its rows. But sums of counts are counts.
So there they are the heaviest columns, and one more that is the sum of all others.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.packed import Factor, Packed, Rows, as_array, sums_of
from dnmf._engine.panels import DensePanel, Panel, as_sparse, frozen
from dnmf._engine.partitions import Job, Work
from dnmf._kernels.sparse import renumbered
from dnmf._kernels.survey import Stream, uniform
from dnmf._types import Array

_FLOOR = 1e-3  # of a component's mean, in the columns that a start under KL lacks


@dataclass(frozen=True)
class Columns:
    numbers: Array
    scale: Array  # with which each stands for those that were not drawn
    among: int
    rest: float | None = None  # the scale of a last column that is the sum of all others

    @classmethod
    def drawn(cls, squares: Array, count: int, seed: int, dtype: Any) -> "Columns":
        numbers, scale = drawn(squares, count, seed, Stream.COLUMNS)
        return cls(numbers, scale.astype(dtype), len(squares))

    @classmethod
    def heaviest(cls, squares: Array, count: int, rest: float, dtype: Any) -> "Columns":
        numbers = np.sort(np.argpartition(squares, -count)[-count:])
        numbers = numbers[squares[numbers] > 0]
        return cls(numbers, np.ones(len(numbers), dtype), len(squares), rest)

    @cached_property
    def _places(self) -> Array:
        """Of each of A's columns among these, or -1."""
        places = np.full(self.among, -1, np.int32)
        places[self.numbers] = np.arange(len(self.numbers))
        return places

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_places"}

    def of(self, A: Panel) -> Panel:
        dtype = A.values.dtype
        if isinstance(A, DensePanel) and self.rest is None:
            return replace(A, values=frozen(A.values[:, self.numbers] * self.scale, dtype))
        A, rest = as_sparse(A), float(self.rest or 0)
        kept = renumbered(A.indptr, A.indices, A.values, self._places, self.scale, rest)
        indptr, indices, values = (frozen(each, None) for each in kept)
        shape = A.shape[0], len(self.numbers) + (self.rest is not None)
        return replace(A, indptr=indptr, indices=indices, values=values, shape=shape)

    def narrowed(self, Ht: Factor) -> Array:
        own = Ht[self.numbers]
        if self.rest is None:
            return own * self.scale[:, None]
        others = np.maximum(sums_of(Ht) - sums_of(own), 0)
        return np.vstack([own, self.rest * others], dtype=own.dtype)

    def widened(self, Ht: Array) -> Packed:
        """The other columns get zeros, or even shares of their sum."""
        own, background = Ht[: len(self.numbers)] / self.scale[:, None], None
        if self.rest is not None:
            background = (Ht[-1] + _FLOOR * sums_of(Ht)) / (self.among - len(own))
        rows = Rows.of(own).placed(self.numbers, self.among)
        return Packed.from_rows(rows, Ht.shape[1], background)


def carried(Ht: Factor, old: Columns | None, new: Columns | None) -> Array:
    """Hᵀ on other columns, where None is all of them."""
    if old is None:
        return as_array(Ht) if new is None else new.narrowed(Ht)
    if new is not None or old.rest is not None:
        return carried(old.widened(as_array(Ht)), None, new)
    whole = np.zeros((old.among, Ht.shape[1]), Ht.dtype)
    whole[old.numbers] = Ht / old.scale[:, None]
    return whole


@dataclass(frozen=True)
class OnColumns:
    """A job that sees only these columns."""

    columns: Columns
    job: Job[Any]

    @property
    def name(self) -> str:
        return self.job.name

    def __call__(self, work: Work) -> Any:
        work.A = self.columns.of(work.A)
        return self.job(work)


def drawn(squares: Array, count: int, seed: int, stream: Stream) -> tuple[Array, Array]:
    """About `count` numbers, by chances in proportion to the squares; and the scale of each."""
    chances = (squares > 0).astype(float)
    if np.count_nonzero(squares) > count:
        rising = np.sort(squares)
        levels = np.cumsum(rising)[-count:] / np.arange(1, count + 1)
        certain = np.count_nonzero(rising[-count:] > levels)
        chances = np.minimum(squares / levels[-1 - certain], 1)
    keys = uniform(seed, stream, slice(0, len(chances)), 1, float, 0, 1)[:, 0]
    numbers = np.flatnonzero(keys < chances)
    return numbers, chances[numbers] ** -0.5
