"""In an update, what one half of the batch suggests is tested on the other half.

A few rows always differ from a model by chance. Only what recurs in other rows is a change.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums
from dnmf._kernels.survey import Stream, uniform
from dnmf._losses.base import Loss, Projection
from dnmf._losses.stand_ins import ratio
from dnmf._methods.problem import Problem
from dnmf._solvers.base import Penalty, gram_of, project_gradient
from dnmf._types import Array


@dataclass(frozen=True)
class Half:
    """A random half of a batch. Called on a panel, it gives a column of ones for its own rows."""

    side: bool
    seed: int
    rows: int  # of the batch; any beyond these are stand-ins, which are in neither half

    def __call__(self, work: Work) -> Array:
        A, rows = work.A, work.rows
        if A.row_scale is None:
            sides = uniform(self.seed, Stream.SAMPLE, rows, 1, np.float32, 0, 1)[:, 0] < 0.5
        else:  # copies that share one row's weight are one row, so they must not be parted
            A.mark(rows.start, False, marks := np.zeros(A.shape[0], np.uint64))
            sides = marks >= 2**63
        is_own = (sides == self.side) & (rows.start < self.rows)
        return is_own[:, None].astype(A.values.dtype)


def halves(batch: Problem) -> list[Half]:
    return [Half(side, batch.settings.random_state, batch.shape[0]) for side in (False, True)]


@dataclass(frozen=True)
class _Gradient:
    """The job that sums what `Loss.gradient_H` needs, over one half of the rows."""

    projection: Projection
    half: Half
    name = "test-half"

    def __call__(self, work: Work) -> tuple[Any, Array, Array]:
        W = self.projection.rows(work.A, work.workspace)
        product, W = self.projection.gradients(work.A, W)[1], W * self.half(work)
        return replace(product, factor=W), gram_of(W), column_sums(W)


@dataclass(frozen=True)
class _HeldOut:
    """The job that sums how steeply each row's loss falls along the other half's steps.

    It returns that sum for each component, and the sum of the squares.
    """

    loss: Loss
    projection: Projection
    # For each half: its rows, the other half's steps, H times those, and one over its own weight.
    tests: list[tuple[Half, Factor, Array, Array]]
    name = "test-half"

    def __call__(self, work: Work) -> Array:
        W, found = self.projection.rows(work.A, work.workspace), np.zeros(1)
        A = self.projection.gradients(work.A, W)[1].A
        for half, steps, overlaps, scale in self.tests:
            # With W in the place of Hᵀ, this gives each row's derivative along each step.
            slopes = self.loss.gradient_H(W, steps.product(A), overlaps, steps.sums)
            found = found + slopes * W * half(work) * scale
        return np.array([found.sum(axis=0), np.square(found).sum(axis=0)])


def standard_error(total: Array, squares: Array, rows: int) -> Array:
    """Return the standard error of a sum over so many rows, given the sum of the squares."""
    return np.sqrt(np.maximum(rows * squares - total**2, 0) / max(rows - 1, 1))


def worth_of_old_rows(batch: Problem, Ht: Factor, gram: Array, sums: Array) -> Array:
    """Return, for each component, the weight of the old rows that would best predict new ones.

    `gram` and `sums` are those of the old rows' W. Each half of the batch gives a gradient at the
    old H. What the two surely share is a change in the component, and the rest is noise. As in a
    Kalman filter, the past is worth as many rows as the ratio of the noise to the change.
    """
    loss, (on_W, on_H), rows = batch.loss, batch.penalties, batch.shape[0]
    projection, sides, ones = loss.projection(Ht, on_W), halves(batch), np.ones(len(sums))
    gradients, scales = [], []
    for half in sides:
        total, *of_W = batch.run(_Gradient(projection, half))
        scales.append(ratio(ones, of_W[0].diagonal() if loss.is_squared else of_W[1]))
        gradients.append(Ht.map(partial(_mean_gradient, loss, on_H, of_W, scales[-1]), total)[0])
    steps = [Ht.map(partial(_step, loss), each)[0] for each in gradients]
    own, shared = Ht.sum(_slopes, *gradients, *steps)
    tests = [(h, x, Ht.overlaps(x), s) for h, x, s in zip(sides, steps[::-1], scales, strict=True)]
    total, squares = batch.run(_HeldOut(loss, projection, tests))
    change = shared - 3 * standard_error(total, squares, rows)
    noise = ratio(2 * (own - shared), scales[0] + scales[1])
    old = gram.diagonal() if loss.is_squared else sums
    return np.where(change * old > 0, ratio(noise, change * old), np.inf)


def _mean_gradient(
    loss: Loss, on_H: Penalty, of_W: list[Array], scale: Array, rows: slice, X: Array, total: Array
) -> None:
    X[:] = (loss.gradient_H(X, total, *of_W) + on_H.gradient(X) / 2) * scale


def _step(loss: Loss, rows: slice, X: Array, gradient: Array) -> None:
    """Replace some rows of Hᵀ by the direction against which the loss's own method would move."""
    X[:] = project_gradient(X, gradient) if loss.is_squared else X * gradient


def _slopes(rows: slice, X: Array, first: Array, second: Array, *steps: Array) -> Array:
    """Return how steeply the halves' steps lower their own loss, and how steeply each other's."""
    pairs = (first, second), (second, first)
    return np.array([column_sums(steps[0] * a + steps[1] * b) for a, b in pairs])
