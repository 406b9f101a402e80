"""A few columns that stand for all of them: the heavy ones, and a weighted sample of the light.

Their AAᵀ is that of A on average. So they lead to nearly the same W, and a component that lives in
light columns alone still shows, if it outweighs a few of them as they are scaled.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.panels import DensePanel, Panel, frozen
from dnmf._engine.partitions import Job, Work
from dnmf._kernels.sparse import renumbered
from dnmf._kernels.survey import Stream, uniform
from dnmf._types import Array


@dataclass(frozen=True)
class Columns:
    numbers: Array
    scale: Array  # with which each stands for those that were not drawn
    among: int

    @classmethod
    def drawn(cls, squares: Array, count: int, seed: int, dtype: Any) -> "Columns":
        numbers, scale = drawn(squares, count, seed, Stream.COLUMNS)
        return cls(numbers, scale.astype(dtype), len(squares))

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
        if isinstance(A, DensePanel):
            return replace(A, values=frozen(A.values[:, self.numbers] * self.scale, dtype))
        kept = renumbered(A.indptr, A.indices, A.values, self._places, self.scale)
        indptr, indices, values = (frozen(each, None) for each in kept)
        shape = A.shape[0], len(self.numbers)
        return replace(A, indptr=indptr, indices=indices, values=values, shape=shape)


def carried(Ht: Array, old: Columns | None, new: Columns | None) -> Array:
    """Hᵀ on other columns, where None is all of them. Those that it lacks get zeros."""
    if old is None:
        return Ht if new is None else Ht[new.numbers] * new.scale[:, None]
    Ht = Ht / old.scale[:, None]
    if new is None:
        whole = np.zeros((old.among, Ht.shape[1]), Ht.dtype)
        whole[old.numbers] = Ht
        return whole
    places = old._places[new.numbers]
    return Ht[places] * np.where(places < 0, 0, new.scale)[:, None]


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
