"""Whether a pass is worth its price. It is if it can be expected to gain `tol` times that price.

A price counts in passes over all rows in memory. A gain is a fall in level, and `tol` is a share of
the level, as the loss's `small_gain` defines it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dnmf._methods.problem import Problem
from dnmf._records import Record
from dnmf._run.loop import Run

_FIRST_GAIN = 3  # of least squares, over its second


@dataclass(frozen=True)
class Stop:
    max_iter: int
    tol: float = 0.0
    gradient_tol: float | None = None
    is_late: Callable[[], bool] = lambda: False
    window: int = 5  # passes over which progress is judged, since extrapolation makes it uneven
    price: float = 1.0  # of a pass that tries a move
    read: float = 1.0  # the price of a pass over all rows, in the first ones after a sample
    rehearsal: Sequence[float] | None = None  # the levels of the same fit on a sample
    first_end: int = 1  # the first pass whose H could be the final one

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
        # Momentum takes a while to build up again after a setback, and longer in a long creep.
        setback = max(b - a for a, b in pairwise(levels[-self.window - 1 :]))
        window = max(self.window * (2 if setback > self.window * enough else 1), len(levels) // 8)
        gain = min(levels[:-window], default=math.inf) - best
        return gain < window * enough and levels[-2] - levels[-1] < enough

    def likely_ends(self) -> set[int]:
        """The passes of a fit from a sample that may well be its last."""
        last = {self.max_iter} if self.max_iter >= self.first_end else set()
        if not (self.tol and self.rehearsal):
            return last
        # These solve W afresh, so it has no momentum. That is a loss in a fit that goes on, so
        # only the first few do.
        return {*range(self.first_end, self.window), *last}

    def _has_converged(self, run: Run) -> bool:
        if not self.tol or (step := run.step) is None:
            return False
        if step.settled is not None:
            return step.settled
        problem, levels = run.problem, run.levels[:: -run.method.turns][::-1]
        if self.has_levelled_off(problem, levels):
            return True
        if not step.solved or self.rehearsal is None or levels[-1] > run.level:
            return False
        enough = self.worth(problem, run.level, 1)
        pace = run.level - problem.level(step.objective - step.further)
        # The first update also makes up for what the sample lacked, so the next gains far less.
        later = pace / _FIRST_GAIN if len(levels) == 1 and problem.loss.is_quadratic else pace
        gain = pace + _surplus(self.rehearsal[:: run.method.turns], later, enough)
        return gain < self.read * enough


def _surplus(rehearsal: Sequence[float], pace: float, enough: float) -> float:
    """What the rehearsal gained in passes that were slower than this, beyond `enough` for each."""
    falls = -np.diff(np.minimum.accumulate(rehearsal))
    return float(np.maximum(falls[falls < pace] - enough, 0).sum())


def _is_stationary(history: Sequence[Record], tolerance: float) -> bool:
    first = next((record.diagnosis for record in history if record.diagnosis), None)
    last = history[-1].diagnosis if history else None
    return bool(first and last and last.projected_gradient <= tolerance * first.projected_gradient)


def is_hopeless(run: Run, goal: float, window: int, patience: float) -> bool:
    """Whether a run would miss a level even if it kept its recent pace for so many passes."""
    if len(levels := run.levels[:: -run.method.turns]) <= window:
        return False
    return run.level - patience * (max(levels[: window + 1]) - run.level) / window > goal
