"""Whether a pass is worth its price. It is if it can be expected to gain `tol` times that price.

A price is counted in passes over all rows in memory. A gain is a fall in the level, which is the
objective on the scale of a relative error. `Loss.small_gain` tells what fall `tol` stands for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dnmf._losses.base import Loss
from dnmf._records import Record
from dnmf._run.loop import Run


@dataclass(frozen=True)
class Stop:
    max_iter: int
    tol: float = 0.0
    gradient_tol: float | None = None
    is_late: Callable[[], bool] = lambda: False  # whether `max_time` has run out
    window: int = 5  # passes over which progress is judged, since extrapolation makes it uneven
    price: float = 1.0  # of a pass that goes on with the fit
    trial_price: float = 1.0  # of a pass that searches for a move, or tries one
    # The last three are for the first passes over all of A after the samples, which may end a fit.
    read_price: float = 1.0  # of such a pass
    sample_levels: Sequence[float] | None = None  # of the last sample's fit, if that converged
    first_end: int = 1  # the first pass whose H is good enough to be the final one

    def __call__(self, run: Run) -> str | None:
        """Return the reason to stop, if there is one."""
        if not run.problem.squares or run.past.converged or self._has_converged(run):
            return "tol"
        if self.gradient_tol is not None and _is_stationary(run.history, self.gradient_tol):
            return "gradient_tol"
        return self.exhausted(run) if run.history else None

    def exhausted(self, run: Run) -> str | None:
        """Return the limit that the run has reached, if any."""
        return "max_iter" if run.spent >= self.max_iter else "max_time" if self.is_late() else None

    def worth(self, loss: Loss, level: float, price: float) -> float:
        """Return the gain that justifies this price."""
        return price * loss.small_gain(level, self.tol)

    def has_levelled_off(self, run: Run, price: float) -> bool:
        """Whether the last passes were not worth this price, and none is making up a setback."""
        if len(levels := run.levels) <= self.window:
            return False
        enough = self.worth(run.problem.loss, best := min(levels), price)
        # Momentum takes a while to build up again after a setback. So the window is doubled after
        # a large one, and it is at least an eighth of a long fit.
        setback = max(b - a for a, b in pairwise(levels[-self.window - 1 :]))
        window = max(self.window * (2 if setback > self.window * enough else 1), len(levels) // 8)
        gain = min(levels[:-window], default=math.inf) - best
        return gain < window * enough and levels[-2] - levels[-1] < enough

    def likely_ends(self) -> set[int]:
        """Return the passes that may well be the last, and so should solve the final W.

        Such a pass has no momentum in W, which is a loss if the fit goes on. So beside the last
        that `max_iter` allows, only the first few after a sample do.
        """
        last = {self.max_iter} if self.max_iter >= self.first_end else set()
        if not self.tol or self.sample_levels is None:
            return last
        return {*range(self.first_end, self.window), *last}

    def _has_converged(self, run: Run) -> bool:
        if not self.tol or (step := run.step) is None:
            return False
        if step.settled is not None:
            return step.settled
        return self.has_levelled_off(run, self.price) or self._may_spare_a_read(run)

    def _may_spare_a_read(self, run: Run) -> bool:
        """Whether to end on a pass that solved the final W, since all later ones gain too little.

        The next pass's gain is known, as H's step has been taken. Those after it are taken to gain
        what the sample's fit still gained once it had slowed to that pace.
        """
        step, problem = run.step, run.problem
        if not (step and run.final and run.best is step.estimate) or self.sample_levels is None:
            return False
        enough = self.worth(problem.loss, run.level, 1)
        pace = run.level - problem.level(step.objective - step.further)
        # The first least-squares step on all rows also makes up for what the sample lacked. It
        # gains about three times as much as the second.
        later = pace / 3 if len(run.levels) == 1 and problem.loss.is_quadratic else pace
        falls = -np.diff(np.minimum.accumulate(self.sample_levels))
        return pace + np.maximum(falls[falls < later] - enough, 0).sum() < self.read_price * enough


def _is_stationary(history: Sequence[Record], tolerance: float) -> bool:
    """Whether the projected gradient has fallen to this share of the first one."""
    first = next((record.diagnosis for record in history if record.diagnosis), None)
    last = history[-1].diagnosis if history else None
    return bool(first and last and last.projected_gradient <= tolerance * first.projected_gradient)


def is_hopeless(run: Run, goal: float, window: int, patience: float) -> bool:
    """Whether a run would miss a level in `patience` passes, at the pace of its last `window`."""
    if len(run.levels) <= window:
        return False
    return run.level - patience * (max(run.levels[-window - 1 :]) - run.level) / window > goal
