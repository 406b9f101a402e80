"""Importance sampling of A's columns, so that early stages can fit a much narrower matrix.

Columns with large norms are always taken. The others are drawn with a probability p in proportion
to their squared norm, and multiplied by 1/√p. The sample's AAᵀ then equals that of A on average, so
it leads to nearly the same W. A component that lives only in light columns still shows, if it
outweighs a few of the scaled ones.

The KL loss uses the same sample and scales. An unbiased KL loss would need the scale 1/p, but with
that a drawn column outweighs all else in its rows.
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
    """A sample of A's columns."""

    numbers: Array  # the indices of the sampled columns in A, in rising order
    scale: Array  # what each column is multiplied by, to make up for those that were not drawn
    among: int  # the number of A's columns

    @classmethod
    def drawn(cls, squares: Array, count: int, seed: int, dtype: Any) -> "Columns":
        numbers, scale = drawn(squares, count, seed, Stream.COLUMNS)
        return cls(numbers, scale.astype(dtype), len(squares))

    @cached_property
    def places(self) -> Array:
        """The position of each of A's columns in the sample, or −1 if it was not drawn."""
        places = np.full(self.among, -1, np.int32)
        places[self.numbers] = np.arange(len(self.numbers))
        return places

    def __getstate__(self) -> dict[str, Any]:
        """Leave out `places`, which is as long as a row of A. A worker makes its own."""
        return {name: value for name, value in vars(self).items() if name != "places"}

    def of(self, A: Panel) -> Panel:
        """Return the sampled columns of a panel, each multiplied by its scale.

        The loss must not be weighted. Any weights that the panel has are then from a mask that hid
        nothing, and are dropped.
        """
        A, dtype = replace(A, weights=None), A.values.dtype
        if isinstance(A, DensePanel):
            return replace(A, values=frozen(A.values.take(self.numbers, 1) * self.scale, dtype))
        kept = renumbered(A.indptr, A.indices, A.values, self.places, self.scale)
        indptr, indices, values = (frozen(each, None) for each in kept)
        shape = A.shape[0], len(self.numbers)
        return replace(A, indptr=indptr, indices=indices, values=values, shape=shape)


def carried(Ht: Factor, old: Columns | None, new: Columns | None, blocking: Blocking) -> Factor:
    """Return Hᵀ converted from one sample of columns to another. None means all columns.

    The old sample's scales are undone and the new one's applied. Columns that the old sample lacks
    get zeros.
    """
    numbers, scale = (new.numbers, new.scale) if new else (None, None)
    if old:
        numbers = old.places if numbers is None else old.places[numbers]
        scale = (1 if scale is None else scale) / old.scale[numbers]
    return blocking.of(Ht, numbers, scale)


def drawn(squares: Array, count: int, seed: int, stream: Stream) -> tuple[Array, Array]:
    """Draw about `count` indices, with probabilities in proportion to `squares`.

    Return the indices, and the scale 1/√probability of each. The largest are certain to be drawn,
    and have the scale 1.
    """
    chances = (squares > 0).astype(float)
    if np.count_nonzero(squares) > count:
        # Find the threshold at which the probabilities min(square / threshold, 1) sum to `count`.
        rising = np.sort(squares)
        levels = np.cumsum(rising)[-count:] / np.arange(1, count + 1)
        certain = np.count_nonzero(rising[-count:] > levels)
        chances = np.minimum(squares / levels[-1 - certain], 1)
    keys = uniform(seed, stream, slice(0, len(chances)), 1, float, 0, 1)[:, 0]
    numbers = np.flatnonzero(keys < chances)
    return numbers, chances[numbers] ** -0.5
