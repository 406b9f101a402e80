"""Where a fit begins. No start depends on how A is chunked."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.shelf import Visit
from dnmf._fit import svd
from dnmf._fit.loadings import given_rows
from dnmf._fit.loop import Clock, Run
from dnmf._fit.method import Problem, Start, parallel_gram
from dnmf._fit.settings import Settings
from dnmf._fit.survey import survey, uniform
from dnmf._solvers import arknls
from dnmf._solvers.base import Step, Sweeps
from dnmf._threads import over_slabs
from dnmf._types import Array

NAMES = ("auto", "random", "nndsvd", "sample")

_SAMPLE_SHARE = 5  # at most one row in this many
_SAMPLE_BYTES = 128e6
_STAGES = ((10, 50), (3, 40), (1, 20))  # one in so many rows of the sample, for so many passes
_TALL = 200  # rows for each component, from which a sample pays
_WORTH_A_SAMPLE = 3e8  # multiplications in a dense product


def sample_rows(init: Any, engine: Engine, settings: Settings) -> int:
    """How many rows the survey should draw."""
    (m, n), r = engine.shape, settings.r
    if not isinstance(init, str) or init not in ("auto", "sample"):
        return 0
    row_bytes = engine.sizes.total / m + 6 * r * engine.dtype.itemsize
    most_bytes = min(max(_SAMPLE_BYTES, 30 * r * row_bytes), engine.driver.room / 8)
    rows = int(min(m / _SAMPLE_SHARE, max(100 * r, 2 * n, 10_000), most_bytes / row_bytes))
    if init == "sample":
        return min(m, max(rows, 10 * r))
    pays = m >= max(_TALL * r, n) and m * n * r >= _WORTH_A_SAMPLE and rows >= 10 * r
    return rows if pays else 0


def choose(init: Any, problem: Problem, clock: Clock) -> Start:
    """`init` is a name, or a pair (W or None, H) whose shapes have been checked."""
    if not isinstance(init, str):
        W, H = init
        Ht = np.array(H.T, problem.engine.dtype, order="C")
        return (
            Start("given", Ht, given_rows, W)
            if W is not None
            else _lifted(Start("given", Ht), problem)
        )
    if init in ("auto", "sample") and problem.survey.sample is not None:
        return _sample(problem, clock)
    # The SVD's own dense work outweighs what it saves when A has few entries for each of the
    # factors'. And multiplicative updates do best from a start with no zeros.
    thin = problem.survey.cost < sum(problem.engine.shape) * problem.settings.r
    if init == "random" or (init == "auto" and (thin or problem.settings.solver == "mu")):
        return _random(problem)
    return _nndsvd(problem)


@dataclass(frozen=True)
class _RandomRows:
    seed: int
    high: float

    def __call__(self, visit: Visit, cross: Array) -> Array:
        return uniform(self.seed, 1, visit.rows, cross.shape[1], cross.dtype, 0, self.high)


def _random(problem: Problem, components: int | None = None) -> Start:
    """Uniform factors whose product has the mean of A."""
    (m, n), settings = problem.engine.shape, problem.settings
    high = 2 * math.sqrt(problem.survey.total / (m * n * settings.r))
    width = components or settings.r
    Ht = uniform(settings.random_state, 2, slice(0, n), width, problem.engine.dtype, 0, high)
    Ht[problem.survey.column_squares == 0] = 0
    return Start("random", Ht, _RandomRows(settings.random_state, high))


def symmetric(problem: Problem) -> Start:
    """A random H, from which the pull makes W."""
    return replace(_random(problem), first=None)


@dataclass(frozen=True)
class _SweptRows:
    step: Step

    def __call__(self, visit: Visit, cross: Array) -> Array:
        W = np.zeros_like(cross)
        self.step(W, cross)
        return W


def _nndsvd(problem: Problem) -> Start:
    """After Boutsidis and Gallopoulos: each component is the larger side of a singular vector.

    W is then swept from zero. That is as good a start as the left vectors' positive parts, and
    needs no pass to weigh their sides.
    """
    r, dtype = problem.settings.r, problem.engine.dtype
    singular, V = svd.right_singular(problem.engine, r, problem.settings.random_state)
    lean = over_slabs(lambda rows: np.einsum("ij,ij->j", V[rows], np.abs(V[rows])), V.shape)
    V *= (np.where(lean < 0, -1, 1) * np.sqrt(singular)).astype(dtype)
    Ht = np.maximum(V, 0, out=V)
    if len(singular) < r:  # A has no more directions
        Ht = np.hstack([Ht, _random(problem, r - len(singular)).Ht])
    if problem.settings.loss == "kl":
        return _lifted(Start("nndsvd", Ht), problem)
    step = arknls.prepare(parallel_gram(Ht), dtype, Sweeps(6, shuffle=0), 3)
    return Start("nndsvd", Ht, _SweptRows(step))


def _sample(problem: Problem, clock: Clock) -> Start:
    """Fit ever more of the sampled rows on the driver, where a pass costs next to nothing."""
    sample, settings, dtype = problem.survey.sample, problem.settings, problem.engine.dtype
    if problem.engine.transposed:
        settings = replace(settings, alpha_W=settings.alpha_H, alpha_H=settings.alpha_W)
    sizes = [(sample.shape[0] // share, passes) for share, passes in _STAGES]
    stages = [(rows, passes) for rows, passes in sizes if rows >= 8 * settings.r]
    stages = stages or [(sample.shape[0], 0)]
    stages[0] = stages[0][0], sum(passes for _, passes in sizes[: len(sizes) - len(stages) + 1])
    start = None
    for rows, passes in stages if sample.shape[0] >= settings.r else ():
        stage = replace(settings, max_iter=passes, tol=1e-4, gradient_tol=None, diagnostics=False)
        with Engine(sample[:rows], settings.r, dtype, None, problem.engine.driver.limit) as engine:
            small = Problem(engine, survey(engine, settings.r), stage)
            if small.survey.squares:
                run = Run(small, start or choose("auto", small, clock), clock)
                run.iterate()
                start = _lifted(Start("sample", run.best), problem)
    return start or _random(problem)  # the sample was all zeros


def _lifted(start: Start, problem: Problem) -> Start:
    """Under the KL loss a zero in H stays for ever, and may make the divergence infinite."""
    if problem.settings.loss != "kl":
        return start
    floor = 1e-2 * (start.Ht.mean() or 1) * (problem.survey.column_squares > 0)
    return replace(start, Ht=np.maximum(start.Ht, floor[:, None].astype(start.Ht.dtype)))
