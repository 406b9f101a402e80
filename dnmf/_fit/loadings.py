"""W as it lies on the panels between passes. It is a cache, and any of it may be missing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dnmf._engine.shelf import Visit
from dnmf._solvers.repair import Edit
from dnmf._types import Array

FirstRows: TypeAlias = Callable[[Visit, Array], Array]
"""The start of a panel's W, from the visit and A Hᵀ."""


@dataclass(frozen=True)
class Orders:
    """What the driver tells the panels about their W before a pass."""

    iteration: int
    edits: tuple[Edit, ...]  # decided since the last pass
    first: FirstRows | None  # in the first pass only

    def recall(self, visit: Visit) -> list[Array] | None:
        """The arrays that the last pass stored, brought up to date, or None if they are lost."""
        if visit.state is None or visit.state[0] != self.iteration - 1:
            return None
        return [self._edited(X, visit) for X in visit.state[1]]

    def begin(self, visit: Visit, cross: Array) -> Array | None:
        """The start's rows, if this is the first pass and the start has a W."""
        return None if self.first is None else self._edited(self.first(visit, cross), visit)

    def store(self, visit: Visit, *arrays: Array) -> None:
        visit.state = self.iteration, arrays

    def _edited(self, X: Array, visit: Visit) -> Array:
        for edit in self.edits:
            X = edit.apply(X, visit.rows.start)
        return X


def given_rows(visit: Visit, cross: Array) -> Array:
    """The user's W, which the engine carries beside the first pass."""
    W = np.array(visit.aside, cross.dtype, order="C")
    if not (np.isfinite(W).all() and (W >= 0).all()):
        raise ValueError("The W in `init` must be finite and nonnegative. Clip it, or give None.")
    return W
