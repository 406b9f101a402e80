"""Solve W exactly for a given H. This ends a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums
from dnmf._losses.base import Loss, Projection
from dnmf._losses.estimate import Estimate
from dnmf._methods.evidence import learnt
from dnmf._methods.method import WStep
from dnmf._methods.problem import Problem
from dnmf._solvers.base import Penalty
from dnmf._types import Array


@dataclass(frozen=True)
class Peaks:
    """The largest value of A, and of each of W's columns.

    A fit with missing entries uses them to warn of predictions far beyond the data's range.
    """

    A: float
    W: Array

    def __add__(self, other: "Peaks") -> "Peaks":
        return Peaks(max(self.A, other.A), np.maximum(self.W, other.W))


class Totals(NamedTuple):
    """What `SolveW` sums over the panels. All of it is for the factors as they are returned."""

    squared_error: float
    loss: float
    penalty: float  # on W
    gram: Array  # WᵀW
    column_sums: Array  # of W
    W: list[Array]  # the panels' rows of W, if `SolveW.gather` is set
    written: Any  # the sum of what `SolveW.write` returns
    cross: Any = None  # AᵀW, if it was asked for
    scatter: Any = None  # a `shrinkage.Scatter` of W, if the fit shrinks
    peaks: Peaks | None = None  # if entries may be missing
    sums: Any = None  # the total of the job in `SolveW.shared_with`, if there is one


@dataclass(frozen=True)
class SolveW:
    """The job that solves W for a given H: the last pass of a fit."""

    projection: Projection
    gather: bool = False  # whether to bring W to the driver
    write: Callable[[int, Array], Any] | None = None  # stores a block of W, given its first row
    with_cross: bool = False  # whether to sum AᵀW as well
    # A method's job, and the scales that convert this W to that job's H. The job sums its terms
    # from this W and caches it, so that the pass also counts as an iteration and the fit can go on.
    shared_with: tuple[WStep, Array] | None = None
    name = "solve-W"

    def __sizeof__(self) -> int:
        return self.projection.Ht.nbytes

    def __call__(self, work: Work) -> Totals:
        A, found, sums, work.cache = (
            work.A,
            self.projection.solve(work.A, work.workspace),
            None,
            None,
        )
        if self.shared_with:
            job, scale = self.shared_with
            sums = job.terms(work, own := found.W * scale.astype(found.W.dtype))
            job.loadings.store(work, own)
        W = divided(found.W, A.row_scale)
        return Totals(
            found.squared_error,
            found.loss,
            self.projection.penalty.value(found.W),
            found.gram,
            column_sums(found.W),
            [W] if self.gather else [],
            self.write and self.write(work.rows.start, W),
            TransposedProduct(A, W.astype(np.float64)) if self.with_cross else None,
            found.scatter,
            None if A.weights is None else Peaks(A.values.max(initial=0), W.max(axis=0, initial=0)),
            sums,
        )

    def rows(self, work: Work) -> Array:
        """Return the panel's W alone, for a W that is computed when the user asks for it."""
        return divided(self.projection.rows(work.A, work.workspace), work.A.row_scale)


def divided(X: Array, scale: Array | None) -> Array:
    """Return X with each row divided by its scale, or set to zero where that is zero.

    This undoes weights of rows or columns, which were multiplied into A and so into a factor.
    """
    if scale is None:
        return X
    return np.divide(X, scale[:, None], out=np.zeros_like(X), where=scale[:, None] > 0)


class Final(NamedTuple):
    """A pass that solves W for one estimate. If the fit ends there, it returns these factors."""

    estimate: Estimate  # normalized as it would be returned
    job: SolveW
    totals: Any = None  # the job's `Totals`, once the pass has been made

    def objective(self, problem: Problem) -> float:
        totals, Ht = self.totals, self.estimate.Ht
        if shrinkage := self.estimate.shrinkage:
            return learnt(problem, shrinkage, totals.scatter, Ht, totals.squared_error)[1]
        return max(totals.loss, 0.0) + totals.penalty + problem.penalty_on(Ht)


@dataclass(frozen=True)
class Ending:
    """The settings for the end of a fit: how to normalize H, and how to solve and store W."""

    loss: Loss
    penalty: Penalty  # on W
    normalize: bool  # whether to scale each component of H to the norm one
    gather: bool  # as in `SolveW`
    # Makes the `SolveW.write` of a pass. Several passes may each turn out to be the last, and a new
    # writer takes the right to write from the ones before.
    new_writer: Callable[[], Any] | None = None
    column_scale: Array | None = None  # what the weights of columns have multiplied H by

    def final(self, estimate: Estimate, shared_with: WStep | None = None) -> Final:
        """Return the pass that solves the final W for this estimate, ready to be run."""
        scale = self.scale(estimate.Ht)
        estimate = estimate.scaled(scale) if self.normalize else estimate
        job = SolveW(
            estimate.projection(self.loss, self.penalty),
            self.gather,
            self.new_writer and self.new_writer(),
            shared_with=(shared_with, scale) if shared_with else None,
        )
        return Final(estimate, job)

    def scale(self, Ht: Factor) -> Array:
        """Return the scales that normalize H's components, or ones if they are to stay."""
        if not self.normalize:
            return np.ones(Ht.shape[1])
        lengths = self.loss.lengths(self.unscaled(Ht))
        return 1 / np.where(lengths > 0, lengths, 1)

    def unscaled(self, Ht: Factor) -> Factor:
        """Return Hᵀ without the weights of columns, which were multiplied into A and so into H."""
        return Ht if self.column_scale is None else Ht.map(_divide, self.column_scale)[0]


def _divide(rows: slice, X: Array, scale: Array) -> None:
    X[:] = divided(X, scale)
