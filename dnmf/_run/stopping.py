"""Whether a pass is worth its price. It is if it can be expected to gain `tol` times that price.

A price counts in passes over all rows in memory. A gain is a fall in level, and `tol` is a share of
the level, as the loss's `small_gain` defines it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dnmf._methods.problem import Problem
from dnmf._records import Record
from dnmf._run.loop import Run

WINDOW = 5  # passes over which progress is judged, since extrapolation makes it uneven
_PATIENCE = 30  # passes at its present pace in which a run must be able to catch up


@dataclass(frozen=True)
class Stop:
    max_iter: int
    tol: float = 0.0
    gradient_tol: float | None = None
    is_late: Callable[[], bool] = bool
    window: int = WINDOW
    price: float = 1.0  # of each pass, where a `rehearsal` tells what it will gain
    rehearsal: Sequence[float] = ()  # the levels of the same fit on a sample

    def __call__(self, run: Run) -> str | None:
        """The reason to stop, if there is one."""
        if not run.problem.squares or run.start.past.converged or self._has_converged(run):
            return "tol"
        if self.gradient_tol is not None and _is_stationary(run.history, self.gradient_tol):
            return "gradient_tol"
        return self.exhausted(run) if run.history else None

    def exhausted(self, run: Run) -> str | None:
        return "max_iter" if run.spent >= self.max_iter else "max_time" if self.is_late() else None

    def worth(self, problem: Problem, level: float, price: float) -> float:
        """The gain that justifies this price."""
        return price * problem.loss.small_gain(level, self.tol)

    def has_levelled_off(self, problem: Problem, levels: Sequence[float], price: float = 1) -> bool:
        """Whether the last passes were not worth their price, and none is making up a setback."""
        if len(levels) <= self.window:
            return False
        enough = self.worth(problem, best := min(levels), price)
        gain = min(levels[: -self.window]) - best
        return gain < self.window * enough and levels[-2] - levels[-1] < enough

    def likely_ends(self, problem: Problem) -> set[int]:
        """The passes of a rehearsed fit that may well be its last."""
        if not (self.tol and self.rehearsal):
            return {self.max_iter}
        # Each stage gains a fraction of what the one before did.
        level = min(self.rehearsal)
        is_near = self.rehearsal[0] - level < self.worth(problem, level, self.window)
        return {*range(1 if is_near else 2, self.window), self.max_iter}

    def _has_converged(self, run: Run) -> bool:
        if not self.tol or run.step is None:
            return False
        if run.step.settled is not None:
            return run.step.settled
        levels = run.levels[:: -run.method.turns][::-1]
        if self.has_levelled_off(run.problem, levels):
            return True
        if run.step.solved:  # then the gain of the next pass is known already
            levels = [*levels, run.problem.level(run.step.objective - run.step.further)]
        if (
            not self.rehearsal
            or len(levels) < 2
            or levels[-2] > run.level + max(0, levels[-2] - levels[-1])
        ):
            return False
        rest = _rest(self.rehearsal, run.method.turns, levels[-2] - levels[-1])
        return rest < self.worth(run.problem, run.level, self.window * self.price)


def _rest(rehearsal: Sequence[float], turns: int, pace: float) -> float:
    """All that is left to gain: what the rehearsal still gained once it had slowed to this pace."""
    if pace < 0:
        return math.inf
    best = np.minimum.accumulate(rehearsal[::turns])
    slow = np.flatnonzero(-np.diff(best) <= pace)
    return pace + (best[slow[0] + 1] - best[-1] if len(slow) else 0)


def _is_stationary(history: Sequence[Record], tolerance: float) -> bool:
    first = next((record.diagnosis for record in history if record.diagnosis), None)
    last = history[-1].diagnosis if history else None
    return bool(first and last and last.projected_gradient <= tolerance * first.projected_gradient)


def is_hopeless(run: Run, goal: float) -> bool:
    """Whether a run is too far above a level to reach it."""
    if len(levels := run.levels[:: -run.method.turns]) <= WINDOW:
        return False
    return run.level - _PATIENCE * (max(levels[: WINDOW + 1]) - run.level) / WINDOW > goal
