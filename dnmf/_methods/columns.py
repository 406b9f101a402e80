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

from dnmf._engine.factor import Blocking, Factor
from dnmf._engine.panels import DensePanel, Panel
from dnmf._kernels.sparse import renumbered
from dnmf._kernels.survey import Stream, uniform
from dnmf._kernels.workspace import frozen
from dnmf._types import Array


@dataclass(frozen=True)
class Columns:
    numbers: Array
    scale: Array  # what each is multiplied by, so that it also stands for those that were not drawn
    among: int  # the number of A's columns

    @classmethod
    def drawn(cls, squares: Array, count: int, seed: int, dtype: Any) -> "Columns":
        numbers, scale = drawn(squares, count, seed, Stream.COLUMNS)
        return cls(numbers, scale.astype(dtype), len(squares))

    @cached_property
    def places(self) -> Array:
        """The place of each of A's columns among these, or −1."""
        places = np.full(self.among, -1, np.int32)
        places[self.numbers] = np.arange(len(self.numbers))
        return places

    def __getstate__(self) -> dict[str, Any]:
        """`places` is as long as a row of A, so a worker makes its own."""
        return {name: value for name, value in vars(self).items() if name != "places"}

    def of(self, A: Panel) -> Panel:
        """Return these columns of a panel, each times its scale.

        The loss must not be weighted. A panel may still have weights, from a mask that hid nothing.
        """
        A, dtype = replace(A, weights=None), A.values.dtype
        if isinstance(A, DensePanel):
            return replace(A, values=frozen(A.values.take(self.numbers, 1) * self.scale, dtype))
        kept = renumbered(A.indptr, A.indices, A.values, self.places, self.scale)
        indptr, indices, values = (frozen(each, None) for each in kept)
        shape = A.shape[0], len(self.numbers)
        return replace(A, indptr=indptr, indices=indices, values=values, shape=shape)


def carried(Ht: Factor, old: Columns | None, new: Columns | None, blocking: Blocking) -> Factor:
    """Bring Hᵀ from some columns to others, where None is all of them. New ones get zeros."""
    numbers, scale = (new.numbers, new.scale) if new else (None, None)
    if old:
        numbers = old.places if numbers is None else old.places[numbers]
        scale = (1 if scale is None else scale) / old.scale[numbers]
    return blocking.of(Ht, numbers, scale)


def drawn(squares: Array, count: int, seed: int, stream: Stream) -> tuple[Array, Array]:
    """Draw about `count` numbers, by chances in proportion to the squares.

    Return them, and the scale with which each stands for those that were not drawn. The largest
    are certain to be drawn, and have the scale 1.
    """
    chances = (squares > 0).astype(float)
    if np.count_nonzero(squares) > count:
        rising = np.sort(squares)
        levels = np.cumsum(rising)[-count:] / np.arange(1, count + 1)
        certain = np.count_nonzero(rising[-count:] > levels)
        chances = np.minimum(squares / levels[-1 - certain], 1)
    keys = uniform(seed, stream, slice(0, len(chances)), 1, float, 0, 1)[:, 0]
    numbers = np.flatnonzero(keys < chances)
    return numbers, chances[numbers] ** -0.5
