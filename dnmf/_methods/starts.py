"""Where a fit begins. No start depends on how A is chunked."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dnmf._engine.packed import Packed
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums
from dnmf._kernels.survey import Stream, uniform
from dnmf._lazy import on_use
from dnmf._losses.divergence import flat_rows
from dnmf._methods import svd
from dnmf._methods.columns import carried
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._solvers import arknls
from dnmf._solvers.base import HalfStep, Sweeps
from dnmf._threads import over_slabs, parallel_gram
from dnmf._types import Array

optimize = on_use("scipy.optimize")

NAMES = ("auto", "random", "nndsvd", "sample")


def named(name: str, problem: Problem, number: int = 0) -> Start:
    """The first of several starts, or a later one. Those are random, so that they differ."""
    # The SVD costs more than it saves when A has fewer entries than W and H together. And
    # multiplicative updates do best from a start with no zeros.
    thin = problem.survey.cost < sum(problem.shape) * problem.settings.r
    unsuited = thin or problem.settings.solver == "mu" or problem.loss.weighted
    is_random = number or name == "random" or (name != "nndsvd" and unsuited)
    return with_fixed(random(problem, number) if is_random else _nndsvd(problem), problem)


@dataclass(frozen=True)
class _RandomRows:
    seed: int
    stream: int
    high: float

    def __call__(self, work: Work, Ht: Array) -> Array:
        return uniform(self.seed, self.stream, work.rows, Ht.shape[1], Ht.dtype, 0, self.high)


def random(problem: Problem, number: int = 0) -> Start:
    """Uniform factors whose product has the mean of A."""
    n, r, seed = problem.shape[1], problem.settings.r, problem.settings.random_state
    high, skip = (
        2 * math.sqrt(problem.survey.total / (problem.survey.weight * r)),
        len(Stream) * number,
    )
    Ht = uniform(seed, Stream.H + skip, slice(0, n), r, problem.dtype, 0, high)
    Ht[problem.survey.column_squares == 0] = 0
    return Start("random", Ht, _RandomRows(seed, Stream.W + skip, high), momentum=0.5)


@dataclass(frozen=True)
class _SweptRows:
    step: HalfStep

    def __call__(self, work: Work, Ht: Array) -> Array:
        cross = work.A.times(Ht, work.workspace.part(-2))
        W = np.zeros_like(cross)
        self.step(W, cross)
        return W


def _nndsvd(problem: Problem) -> Start:
    """After Boutsidis and Gallopoulos: a singular vector's positive or negative part, the larger.

    W is then swept from zero. That is as good a start as the left vectors' positive parts, and
    saves the pass that those would need.
    """
    r, dtype = problem.settings.r, problem.dtype
    singular, V = svd.right_singular(problem, r, problem.settings.random_state)
    lean = over_slabs(lambda rows: np.einsum("ij,ij->j", V[rows], np.abs(V[rows])), V.shape)
    V *= (np.where(lean < 0, -1, 1) * np.sqrt(singular)).astype(dtype)
    Ht = np.maximum(V, 0, out=V)
    if len(singular) < r:  # A has no more directions
        Ht = np.hstack([Ht, random(problem).Ht[:, : r - len(singular)]])
    if not problem.loss.is_quadratic:
        return Start("nndsvd", lifted(Ht, problem))
    step = arknls.prepare(parallel_gram(Ht), dtype, Sweeps(6, shuffle=0), 3)
    return Start("nndsvd", Ht, _SweptRows(step))


@dataclass(frozen=True)
class _FlatRows:
    H_sums: Array

    def __call__(self, work: Work, Ht: Array) -> Array:
        return flat_rows(work.A, Ht, self.H_sums)


def spread(start: Start, totals: Array, problem: Problem) -> Start:
    """Split each column's total among the components: half as in the start, and half evenly."""
    r, sizes = start.Ht.shape[1], start.Ht.sum(axis=0)
    shares = start.Ht / np.where(sizes > 0, sizes, 1)
    sums = shares.sum(axis=1, keepdims=True)
    shares = shares / np.where(sums > 0, sums, 1) + 1 / r
    mean = problem.survey.total / problem.survey.weight
    Ht = shares * (totals[:, None] / problem.shape[0] / math.sqrt(mean)).astype(shares.dtype)
    start = with_fixed(replace(start, Ht=Ht), problem)
    return replace(start, first=_FlatRows(column_sums(start.Ht)))


def leading(start: Start, r: int) -> Start:
    """The first components of a start that was made for a higher rank."""
    first = start.first if start.name == "random" else None
    return replace(start, Ht=start.Ht[:, :r].copy(), first=first)


def lifted(Ht: Array, problem: Problem, share: float = 1e-2) -> Array:
    """Raise H's entries to a small floor, for multiplicative updates, which are slow to leave 0."""
    if problem.settings.solver != "mu":
        return Ht
    sizes, used = Ht.mean(axis=0), problem.survey.column_squares > 0
    sizes[sizes == 0] = sizes.max() or 1
    columns = (Ht / sizes).mean(axis=1)
    columns[used & (columns == 0)] = columns[columns > 0].min(initial=1) / share
    floor = np.outer(share * columns * used, sizes).astype(Ht.dtype)
    floor[:, : problem.settings.fixed] = 0
    return np.maximum(Ht, floor)


def on_columns_of(problem: Problem, start: Start) -> Start:
    if problem.by_blocks:
        Ht = start.columns.widened(start.Ht) if start.columns else start.Ht
        return replace(start, Ht=Ht, columns=None)
    if not (start.columns or problem.columns or isinstance(start.Ht, Packed)):
        return start
    Ht = carried(start.Ht, start.columns, problem.columns)
    return completed(replace(start, Ht=Ht, columns=None), problem)


def completed(start: Start, problem: Problem) -> Start:
    """A sample lacks some columns, of the fixed components too."""
    Ht = lifted(start.Ht, problem, 1e-3)
    if problem.fixed is not None:
        Ht = np.hstack([problem.fixed, Ht[:, problem.settings.fixed :]])
    return replace(start, Ht=Ht)


def covering(Ht: Array, problem: Problem) -> Array:
    """Lift only what is empty where A is not: H's columns, and with `accelerate` its rows."""
    empty = ~Ht.any(axis=1, keepdims=True) | ~Ht.any(axis=0) & problem.settings.accelerate
    return np.where(empty, lifted(Ht, problem), Ht) if empty.any() else Ht


def with_fixed(start: Start, problem: Problem) -> Start:
    """The fixed components come first, in place of those of the start that are most like them."""
    if (fixed := problem.fixed) is None:
        return start
    lengths = np.linalg.norm(start.Ht, axis=0)
    likeness = fixed.T @ start.Ht / np.where(lengths > 0, lengths, 1)
    likeness /= np.maximum(np.linalg.norm(fixed, axis=0), np.finfo(fixed.dtype).tiny)[:, None]
    free = np.delete(start.Ht, optimize.linear_sum_assignment(likeness, maximize=True)[1], axis=1)
    return replace(start, Ht=np.ascontiguousarray(np.hstack([fixed, free])), first=None)
