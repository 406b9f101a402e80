"""The rows of W, as they are cached beside their panels between passes.

Any part of this cache may be missing. Such rows are solved to their optimum from H, so a lack of
memory costs time but not accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import extrapolate
from dnmf._methods.momentum import Momentum
from dnmf._solvers.repair import Edit
from dnmf._types import Array

FirstRows: TypeAlias = Callable[[Work, Factor], Array]
"""Makes the first W of a panel, from the panel and Hᵀ."""


class Kept(NamedTuple):
    """What a pass leaves in a panel's cache."""

    iteration: int  # the number of the pass that stored it
    arrays: tuple[Array, ...]  # W, and anything else of its shape that the method needs


@dataclass(frozen=True)
class Loadings:
    """Tells a job how to find, update and store a panel's rows of W.

    The driver sends this with each pass, and never sees W itself.
    """

    first: FirstRows | None = None  # makes the start's W; it is set in the first pass only
    iteration: int = 1  # the number of the pass that this is sent with
    edits: tuple[Edit, ...] = ()  # changes to W that the driver has decided on since the last pass
    is_rough: bool = False  # whether W began as a guess, and not at its optimum
    is_lost: bool = False  # whether to ignore the cache, so that all rows are solved anew

    @classmethod
    def starting(cls, first: FirstRows | None) -> "Loadings":
        return cls(first, is_rough=first is not None)

    def next(self) -> "Loadings":
        """Return the loadings for the following pass, with no edits pending."""
        return Loadings(None, self.iteration + 1, (), self.is_rough)

    def edited(self, edit: Edit) -> "Loadings":
        """Return the loadings with an edit that each panel will apply when it recalls its W."""
        return replace(self, edits=(*self.edits, edit))

    def rescaled(self, scale: Array | None) -> "Loadings":
        """Return loadings that divide W's columns by the scales that H's were multiplied by."""
        return self if scale is None else self.edited(Edit(np.diag(1 / scale)))

    def recall(self, work: Work) -> list[Array] | None:
        """Return the arrays that the last pass stored, with the edits, or None if they are lost."""
        kept = work.cache
        if isinstance(kept, Kept) and kept.iteration == self.iteration - 1 and not self.is_lost:
            return [self._edited(X, work) for X in kept.arrays]
        return None

    def begin(self, work: Work, Ht: Factor) -> Array | None:
        """Return the start's rows, if this is the first pass and the start has a W."""
        return None if self.first is None else self._edited(self.first(work, Ht), work)

    def stored(self, *arrays: Array) -> Kept:
        return Kept(self.iteration, arrays)

    def store(self, work: Work, *arrays: Array) -> None:
        work.cache = self.stored(*arrays)

    def advance(
        self,
        work: Work,
        Ht: Factor,
        improve: Callable[[Array], None],
        solve: Callable[[], Array],
        momentum: Momentum,
    ) -> Array:
        """Return the panel's W for this pass, and cache it.

        `improve` updates a cached or initial W in place. If there is neither, `solve` makes one.
        With momentum, the W that is returned is extrapolated beyond the improved one, and the cache
        holds both.
        """
        kept = self.recall(work)
        if kept and momentum.weight:
            last, ahead = kept[0], kept[-1]
            solved = last.copy() if momentum.restarted or ahead is last else ahead
            improve(solved)
            extrapolate(solved, last, momentum.weight)  # this overwrites `last` with the new W
            self.store(work, solved, last)
            return last
        if (W := kept[0] if kept else self.begin(work, Ht)) is None:
            W = solve()
        else:
            improve(W)
        self.store(work, W)
        return W

    def _edited(self, X: Array, work: Work) -> Array:
        for edit in self.edits:
            X = edit.apply(X, work.rows.start)
        return X


def given_rows(work: Work, Ht: Factor) -> Array:
    """Return a panel's rows of the user's W, which the engine carries beside the first pass."""
    W = np.array(work.given, Ht.dtype, order="C")
    if not (np.isfinite(W).all() and (W >= 0).all()):
        raise ValueError("The W in `init` must be finite and nonnegative. Clip it, or give None.")
    return W if work.A.row_scale is None else W * work.A.row_scale[:, None]
