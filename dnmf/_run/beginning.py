"""The starts of a fit, with those that are short fits themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from dnmf import _blocks
from dnmf._engine.engine import Resources
from dnmf._engine.partitions import Job, Work
from dnmf._engine.reading import inspect
from dnmf._kernels.survey import uniform
from dnmf._methods import relocation, starts
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._run.loop import Clock, Run, iterate
from dnmf._run.opening import Data, open_problem
from dnmf._settings import Settings
from dnmf._types import Array

_ROOT_PASSES = 6
_CORE_PASSES = (9, 7)  # before and after the moves
_CORE_ROWS, _CORE_COLUMNS = 40, 30  # for each component,
_SMALL_RANK = 40  # and as for this many at least, since a smaller core is no quicker
_CORE_BYTES = 128e6


def begin(name: str, problem: Problem, numbers: Sequence[int]) -> list[Start]:
    """Start 0 is the one that `name` stands for. The others begin at random, to differ."""
    settings, loss, found = problem.settings, problem.loss, None
    if name in ("auto", "sample") and settings.accelerate and not loss.weighted:
        if not loss.is_quadratic:
            found = _from_roots(problem, numbers)
        elif settings.solver != "mu" and not settings.is_penalized:
            found = _from_core(problem, numbers)
    return found or [starts.named(name, problem, number) for number in numbers]


def _short_runs(problem: Problem, numbers: Sequence[int]) -> list[Run]:
    runs = [Run(problem, starts.random(problem, number), Clock()) for number in numbers]
    iterate(problem.run, runs)
    return runs


def _short(problem: Problem, passes: int) -> Settings:
    return Settings(
        problem.settings.r, max_iter=passes, tol=0, random_state=problem.settings.random_state
    )


@dataclass(frozen=True)
class _OnRoots:
    job: Job[Any]
    name = "start"

    def __call__(self, work: Work) -> Any:
        A = work.A
        work.A = replace(A, values=np.sqrt(A.values), weights=None).expanded(A.values.dtype)
        return self.job(work)


def _from_roots(problem: Problem, numbers: Sequence[int]) -> list[Start]:
    """From a random start, multiplicative updates spend dozens of passes on plateaus.

    But the square roots of counts have about equal variance, so least squares suits them, and a
    few passes of ARkNLS tell the components apart.
    """

    def run(job: Job[Any], /, **options: Any) -> Any:
        return problem.run(_OnRoots(job), **options)

    roots = Problem(
        run, run(Surveying(problem.settings.r)), _short(problem, _ROOT_PASSES), problem.dtype
    )
    totals = roots.survey.column_squares  # of A's columns
    return [
        Start("roots", starts.spread(run.best, totals, problem))
        for run in _short_runs(roots, numbers)
    ]


@dataclass(frozen=True)
class _Columns:
    numbers: Array
    name = "start"

    def __call__(self, work: Work) -> tuple[list[Any], list[Array]]:
        return [work.A.block()[:, self.numbers]], [inspect(work.A, work.rows.start)[0]]


def _chances(squares: Array, count: float) -> Array:
    """In proportion to the squares but at most 1, and about `count` in all."""
    ordered = np.sort(squares[squares > 0])[::-1]
    if len(ordered) <= count:
        return (squares > 0).astype(float)
    levels = np.cumsum(ordered[::-1])[::-1][: int(count)] / (count - np.arange(int(count)))
    return np.minimum(squares / levels[np.argmax(ordered[: int(count)] <= levels)], 1)


def _drawn(chances: Array, seed: int, stream: int) -> tuple[Array, Array]:
    """The numbers that are drawn, and the scale with which each stands for those that are not."""
    numbers = np.flatnonzero(
        uniform(seed, stream, slice(0, len(chances)), 1, float, 0, 1)[:, 0] < chances
    )
    return numbers, chances[numbers] ** -0.5


def _from_core(problem: Problem, numbers: Sequence[int]) -> list[Start] | None:
    """In counts, a few columns and rows hold most of ‖A‖². Fit those first, on the driver.

    The core has all the heavy ones, and a weighted sample of the light.
    """
    n, dtype = problem.shape[1], problem.dtype
    r = problem.settings.r
    seed = problem.settings.random_state
    count, squares = _CORE_COLUMNS * max(r, _SMALL_RANK), problem.survey.column_squares
    if n < 3 * count or problem.survey.cost * dtype.itemsize > min(
        _CORE_BYTES, problem.driver_room / 4
    ):
        return None
    chances = _chances(squares, count)
    sampled = squares[chances < 1].sum() / problem.squares
    if sampled > 1 / 3:
        return None
    columns, column_scale = _drawn(chances, seed, 6)
    blocks, row_squares = problem.run(_Columns(columns))
    rows, row_scale = _drawn(
        _chances(np.concatenate(row_squares), _CORE_ROWS * max(r, _SMALL_RANK)), seed, 7
    )
    core = _blocks.join([[block] for block in blocks])[rows]
    core = diags_array(row_scale.astype(dtype)) @ core @ diags_array(column_scale.astype(dtype))
    data = Data(core, dtype, Resources())
    with open_problem(data, _short(problem, _CORE_PASSES[0])) as (_, small):
        runs = _short_runs(small, numbers)
        if not runs[0].history or runs[0].history[-1].relative_error ** 2 < sampled:
            return None  # so good a fit depends on the light columns too
        small = replace(small, settings=_short(problem, _CORE_PASSES[1]))
        moved = (relocation.to_heavy_rows(small, run.best, run.gram_W) for run in runs)
        runs = [Run(small, Start("core", Ht), Clock()) for Ht in moved]
        iterate(small.run, runs)
    found = [np.zeros((n, r), dtype) for _ in runs]
    for Ht, run in zip(found, runs, strict=True):
        Ht[columns] = run.best / column_scale[:, None]
    return [Start("core", Ht) for Ht in found]
