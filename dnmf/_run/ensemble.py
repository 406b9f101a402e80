"""Many random starts, each taken to its end, for their consensus."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._methods import agreement, starts
from dnmf._methods.problem import Problem
from dnmf._run import sampling
from dnmf._run.beginning import begin
from dnmf._run.ending import Ending
from dnmf._run.fitting import Fitting
from dnmf._run.loop import Run, iterate
from dnmf._types import Array

_COLUMNS_AT_ONCE = 128  # of all the factors that share a pass
_ENOUGH_ROWS = 20_000  # in a sample, or 200 for each component


def runs_at_once(r: int, runs: int) -> int:
    return min(runs, max(1, _COLUMNS_AT_ONCE // r))


@dataclass
class Ensemble(Fitting):
    """`settings.n_init` of the runs share each pass."""

    runs: int = 2
    stability: Array | None = None

    def best_run(self, engine: Engine, problem: Problem, ending: Ending | None = None) -> Run:
        """The run that ended lowest, with the consensus in place of its own H."""
        if not problem.squares:
            raise ValueError("The matrix is all zeros, so there are no components to agree on.")
        fractions = engine.sampling.fractions if engine.sampling else ()
        enough = max(_ENOUGH_ROWS, 200 * self.settings.r) / problem.shape[0]
        stages = sampling.stages(engine, problem, int(np.searchsorted(fractions[:-1], enough)))
        part = next(stages, (0, problem))[1]
        best, self.stability = agreed(replace(part, settings=problem.settings), self.runs, self)
        best.best = starts.covering(best.best, problem)
        engine.keep(cache=False, bands=not fractions)
        return best


def agreed(problem: Problem, count: int, fitting: Fitting) -> tuple[Run, Array]:
    ends: list[tuple[float, Array]] = []
    best: Any = None
    step = runs_at_once(problem.settings.r, count)
    for first in range(0, count, step):
        numbers = range(1 + first, 1 + min(first + step, count))
        runs = [
            Run(problem, start, fitting.clock, hasty=True)
            for start in begin("auto", problem, numbers)
        ]
        iterate(problem.run, runs)
        ends += [(run.level, run.best) for run in runs]
        best = min(filter(None, [best, *runs]), key=lambda run: run.level)
        fitting.progress.stage(f"{len(ends)} of {count} runs have ended")
    best.best, stability = agreement.consensus(
        [Ht for _, Ht in sorted(ends, key=lambda end: end[0])]
    )
    return best, stability
