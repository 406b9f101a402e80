"""Initial factors. No start depends on how A is chunked, or on how H is cut into blocks."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.partitions import Work
from dnmf._kernels.survey import Stream, uniform
from dnmf._lazy import on_use
from dnmf._losses.divergence import flat_rows
from dnmf._losses.estimate import Estimate
from dnmf._methods import svd
from dnmf._methods.columns import carried
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._solvers import arknls
from dnmf._solvers.base import HalfStep, Sweeps, gram_of
from dnmf._types import Array

optimize = on_use("scipy.optimize")

NAMES = ("auto", "random", "nndsvd", "sample")  # the strings that `init` accepts


def named(name: str, problem: Problem, number: int = 0) -> Start:
    """Return the start for this value of `init`.

    `number` tells the starts of a fit with `n_init` apart. All but the first are random, so that
    they differ.
    """
    # The SVD costs more than it saves when A has fewer entries than W and H together. And
    # multiplicative updates do best from a start with no zeros.
    thin = problem.survey.cost < sum(problem.shape) * problem.settings.r
    unsuited = thin or problem.settings.solver == "mu" or problem.loss.weighted
    is_random = number or name == "random" or (name != "nndsvd" and unsuited)
    return with_fixed(random(problem, number) if is_random else _nndsvd(problem), problem)


def zeros(problem: Problem, width: int) -> Start:
    """Return an H of zeros, for a matrix of zeros or for the convex method."""
    return Start("zeros", Estimate(problem.blocking.make(width, _fill_with_zeros)[0]))


def _fill_with_zeros(rows: slice, out: Array) -> None:
    out[:] = 0


@dataclass(frozen=True)
class _Uniform:
    """Makes uniform random rows from 0 to `high`: of W when called, and of Hᵀ through `fill`."""

    seed: int
    stream: int
    high: float

    def __call__(self, work: Work, Ht: Factor) -> Array:
        return uniform(self.seed, self.stream, work.rows, Ht.shape[1], Ht.dtype, 0, self.high)

    def fill(self, rows: slice, out: Array, is_used: Array) -> None:
        out[:] = uniform(self.seed, self.stream, rows, out.shape[1], out.dtype, 0, self.high)
        out[~is_used] = 0


def random(problem: Problem, number: int = 0) -> Start:
    """Return uniform factors whose product has the mean of A. An empty column gets zeros."""
    survey, r, seed = problem.survey, problem.settings.r, problem.settings.random_state
    high, skip = 2 * math.sqrt(survey.mean / r), len(Stream) * number
    fill = _Uniform(seed, Stream.H + skip, high).fill
    Ht, _ = problem.blocking.make(r, fill, survey.column_squares > 0)
    return Start("random", Estimate(Ht), _Uniform(seed, Stream.W + skip, high), momentum=0.5)


@dataclass(frozen=True)
class _SweptRows:
    """Makes a panel's first W by a few sweeps of the solver, starting from zero."""

    step: HalfStep

    def __call__(self, work: Work, Ht: Factor) -> Array:
        # The calling job still needs its own product, so this one uses other memory.
        cross = Ht.product(work.A, work.workspace.part(-2))
        W = np.zeros_like(cross)
        self.step(W, cross)
        return W


def _nndsvd(problem: Problem) -> Start:
    """Return the NNDSVD start of Boutsidis and Gallopoulos.

    Each component of H is the positive or the negative part of a right singular vector, whichever
    is larger. Under the Frobenius loss, W is then swept from zero. That is as good a start as the
    left vectors' positive parts, and saves the pass that those would need.
    """
    r = problem.settings.r
    singular, V = svd.right_singular(problem, r, problem.settings.random_state)
    scale = (np.where(V.sum(_lean) < 0, -1, 1) * np.sqrt(singular)).astype(V.dtype)
    others = random(problem).Ht if len(singular) < r else None  # used if the rank of A is below r
    Ht, gram = problem.blocking.make(r, partial(_positive_parts, scale), V, others)
    if not problem.loss.is_quadratic:
        return Start("nndsvd", Estimate(lifted(Ht, problem)))
    step = arknls.prepare(gram, V.dtype, Sweeps(6, shuffle=0), 3)
    return Start("nndsvd", Estimate(Ht), _SweptRows(step))


def _lean(rows: slice, V: Array) -> Array:
    """Return the squares of each column's positive entries, less those of its negative ones."""
    return np.einsum("ij,ij->j", V, np.abs(V))


def _positive_parts(scale: Array, rows: slice, out: Array, V: Array, others: Array | None) -> Array:
    """Fill some rows of Hᵀ with [V × scale]₊ and then `others`. Return their Gram matrix."""
    np.maximum(V * scale, 0, out=out[:, : len(scale)])
    if others is not None:
        out[:, len(scale) :] = others[:, : out.shape[1] - len(scale)]
    return gram_of(out)


@dataclass(frozen=True)
class _FlatRows:
    """Makes a panel's first W, in which all components explain equal parts of each row."""

    H_sums: Array

    def __call__(self, work: Work, Ht: Factor) -> Array:
        return flat_rows(work.A, self.H_sums)


def spread(start: Start, totals: Array, problem: Problem) -> Start:
    """Turn a fit of A's square roots into a start for A, whose columns have these totals.

    Each column's total is split among the components: half as in that fit, and half evenly.
    """
    unit = start.Ht.scaled(1 / np.where(start.Ht.sums > 0, start.Ht.sums, 1))
    means = totals / problem.shape[0] / math.sqrt(problem.survey.total / problem.survey.weight)
    start = with_fixed(start.with_H(unit.map(_spread, means)[0]), problem)
    return replace(start, first=_FlatRows(start.Ht.sums))


def _spread(rows: slice, X: Array, means: Array) -> None:
    sums = X.sum(axis=1, keepdims=True)
    X[:] = (X / np.where(sums > 0, sums, 1) + 1 / X.shape[1]) * means[:, None].astype(X.dtype)


def leading(start: Start, r: int) -> Start:
    """Return the first r components of a start that was made for a higher rank."""
    first = start.first if start.name == "random" else None
    return replace(start.with_H(start.Ht.times(np.eye(start.Ht.shape[1], r))), first=first)


def lifted(Ht: Factor, problem: Problem, share: float = 1e-2, only_empty: bool = False) -> Factor:
    """Return Hᵀ raised to a small floor, since multiplicative updates are slow to leave zero.

    For any other solver, Hᵀ is returned as it is.

    An entry's floor is `share` of its component's mean, times the relative size of its column of H.
    With `only_empty`, only the columns that are all zeros are raised, and with `accelerate` also
    such components. Fixed components and A's empty columns are never raised.
    """
    if problem.settings.solver != "mu":
        return Ht
    means = Ht.sums / len(Ht)
    sizes = np.where(means > 0, means, means.max() or 1).astype(Ht.dtype)
    raised = (means == 0) & problem.settings.accelerate if only_empty else np.ones(len(means), bool)
    least = min(Ht.sum(partial(_least_column, sizes)))
    floors = share * sizes * (np.arange(len(sizes)) >= problem.settings.fixed)
    lift = partial(_lift, sizes, floors.astype(Ht.dtype), raised, least / share)
    return Ht.map(lift, problem.survey.column_squares > 0)[0]


def _least_column(sizes: Array, rows: slice, X: Array) -> list[float]:
    """Return the least positive relative size among some columns of H, in a list."""
    columns = (X / sizes).mean(axis=1)
    return [columns[columns > 0].min(initial=1)]


def _lift(
    sizes: Array, floors: Array, raised: Array, unseen: float, rows: slice, X: Array, is_used: Array
) -> None:
    """Raise some rows of Hᵀ to their floors, in place.

    A column that has entries in A but none in H is taken to have the relative size `unseen`.
    """
    columns = (X / sizes).mean(axis=1, keepdims=True)
    own = np.where(columns > 0, columns * raised, X.dtype.type(unseen)) * is_used[:, None]
    np.maximum(X, own * floors, out=X)


def continued(start: Start, problem: Problem) -> Start:
    """Convert a start from an earlier stage or checkpoint to this problem's columns and blocks."""
    Ht = carried(start.Ht, start.columns, problem.columns, problem.blocking)
    if start.name == "sample" and not start.past.history:
        # H is zero in the columns that the sample lacked. Multiplicative updates need those lifted,
        # and the fixed components need their values back.
        Ht = with_known(lifted(Ht, problem, 1e-3), problem.fixed)
    return replace(start.with_H(Ht), columns=None)


def with_known(Ht: Factor, fixed: Factor | None) -> Factor:
    """Return Hᵀ with its first components overwritten by the fixed ones, if there are any."""
    if fixed is None:
        return Ht
    return Ht.map(partial(_put_first, slice(fixed.shape[1], None)), fixed)[0]


def with_fixed(start: Start, problem: Problem) -> Start:
    """Return a new start with the fixed components first, in place of those most like them.

    Unlike `with_known`, this is for a start that was made without regard to the fixed components.
    """
    if (fixed := problem.fixed) is None:
        return start
    lengths = np.sqrt(np.outer(fixed.squares, start.Ht.squares))
    likeness = fixed.overlaps(start.Ht) / np.where(lengths > 0, lengths, 1)
    dropped = optimize.linear_sum_assignment(likeness, maximize=True)[1]
    free = np.delete(np.arange(start.Ht.shape[1]), dropped)
    return replace(start.with_H(start.Ht.map(partial(_put_first, free), fixed)[0]), first=None)


def _put_first(free: slice | Array, rows: slice, X: Array, fixed: Array) -> None:
    X[:] = np.hstack([fixed, X[:, free]])
