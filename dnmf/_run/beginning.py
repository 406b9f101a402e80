"""The starts of a fit, with the one that needs the loop itself.

From a random start, multiplicative updates spend dozens of passes on plateaus. But the square
roots of counts have about equal variance, so least squares suits them, and a few passes of ARkNLS
tell the components apart.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine.partitions import Job, Work
from dnmf._methods import starts
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._run.loop import Clock, Run, iterate
from dnmf._settings import Settings

_PASSES = 6


def begin(name: str, problem: Problem, numbers: Iterable[int]) -> list[Start]:
    """Start 0 is the one that `name` stands for. The others are random, so that they differ."""
    settings, loss = problem.settings, problem.loss
    if (
        name in ("auto", "sample")
        and settings.accelerate
        and not (loss.is_quadratic or loss.weighted)
    ):
        return _from_roots(problem, numbers)
    return [starts.named(name, problem, number) for number in numbers]


@dataclass(frozen=True)
class _OnRoots:
    job: Job[Any]
    name = "start"

    def __call__(self, work: Work) -> Any:
        A = work.A
        work.A = replace(A, values=np.sqrt(A.values), weights=None).expanded(A.values.dtype)
        return self.job(work)


def _from_roots(problem: Problem, numbers: Iterable[int]) -> list[Start]:
    def run(job: Job[Any], /, **options: Any) -> Any:
        return problem.run(_OnRoots(job), **options)

    r, seed = problem.settings.r, problem.settings.random_state
    settings = Settings(r, max_iter=_PASSES, tol=0, random_state=seed)
    roots = Problem(run, run(Surveying(r)), settings, problem.dtype)
    runs = [Run(roots, starts.random(roots, number), Clock()) for number in numbers]
    iterate(run, runs)
    totals = roots.survey.column_squares  # of A's columns
    return [Start("roots", starts.spread(run.best, totals, problem)) for run in runs]
