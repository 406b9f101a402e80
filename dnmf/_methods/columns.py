"""A few columns that stand for all of them: the heavy ones, and a weighted sample of the light.

Their AAᵀ is that of A on average. So they lead to nearly the same W, and a component that lives in
light columns alone still shows, if it outweighs a few of them as they are scaled.
KL takes the same ones. The scales that would make its loss unbiased are their squares, and with
those a drawn column outweighs the rest of its rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.packed import Factor, Packed, Rows, as_array
from dnmf._engine.panels import DensePanel, Panel
from dnmf._engine.partitions import Job, Work
from dnmf._kernels.sparse import renumbered
from dnmf._kernels.survey import Stream, uniform
from dnmf._kernels.workspace import frozen
from dnmf._types import Array

_FLOOR = 1e-3  # of a component's mean, in the columns that a start under KL lacks


@dataclass(frozen=True)
class Columns:
    numbers: Array
    scale: Array  # with which each stands for those that were not drawn
    among: int
    fills: bool = False  # whether the others must not start at zero

    @classmethod
    def drawn(
        cls, squares: Array, count: int, seed: int, dtype: Any, fills: bool = False
    ) -> "Columns":
        numbers, scale = drawn(squares, count, seed, Stream.COLUMNS)
        return cls(numbers, scale.astype(dtype), len(squares), fills)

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

    def widened(self, Ht: Array) -> Packed:
        """The other columns get zeros, or share evenly what the drawn ones stood for."""
        own, background = Ht / self.scale[:, None], None
        if self.fills:
            background = (self.scale**2 - 1 + _FLOOR) @ own / max(self.among - len(own), 1)
        rows = Rows.of(own).placed(self.numbers, self.among)
        return Packed.from_rows(rows, Ht.shape[1], background)


def carried(Ht: Factor, old: Columns | None, new: Columns | None) -> Array:
    """Hᵀ on other columns, where None is all of them."""
    if old is None:
        return as_array(Ht) if new is None else Ht[new.numbers] * new.scale[:, None]
    if new is not None or old.fills:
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
        return f"narrow-{self.job.name}"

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
