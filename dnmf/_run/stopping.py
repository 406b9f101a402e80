"""When a run stops: once a pass cannot be expected to gain `tol` times its price.

A *price* is a cost in time, in units of one pass over all rows in memory. A *gain* is a fall in the
*level*, which is the objective on the scale of a relative error. `Loss.small_gain` tells what gain
`tol` stands for.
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
    """A stopping rule. Called with a run, it returns the reason to stop, or None to go on."""

    max_iter: int
    tol: float = 0.0
    gradient_tol: float | None = None
    is_late: Callable[[], bool] = lambda: False  # whether `max_time` has run out
    window: int = 5  # passes over which progress is judged, since extrapolation makes it uneven
    price: float = 1.0  # the price of an ordinary pass
    trial_price: float = 1.0  # the price of a pass that searches for a move, or tries one
    # The last three fields let a fit end in its first few passes over all of A, if the samples have
    # left little to gain; see `_may_spare_a_read`.
    read_price: float = 1.0  # the price of such a pass
    # The levels of the last sample's fit, which predict the later gains. An empty sequence predicts
    # none, and None rules out such an early end.
    sample_levels: Sequence[float] | None = None
    first_end: int = 1  # the first pass whose H is good enough to be the final one

    def __call__(self, run: Run) -> str | None:
        """Return the reason to stop, if there is one."""
        if not run.problem.squares or run.past.converged or self._has_converged(run):
            return "tol"
        if self.gradient_tol is not None and _is_stationary(run.history, self.gradient_tol):
            return "gradient_tol"
        # The first pass is always made, even if the time has run out.
        return self.exhausted(run) if run.history else None

    def exhausted(self, run: Run) -> str | None:
        """Return the limit that the run has reached, if any."""
        return "max_iter" if run.spent >= self.max_iter else "max_time" if self.is_late() else None

    def worth(self, loss: Loss, level: float, price: float) -> float:
        """Return the least gain from this level that justifies this price."""
        return price * loss.small_gain(level, self.tol)

    def has_levelled_off(self, run: Run, price: float) -> bool:
        """Return whether the recent passes have gained too little, on average, for this price.

        The last pass must have gained too little as well, since a run that is recovering from a
        rise in the objective may be falling fast without having reached a new low.
        """
        if len(levels := run.levels) <= self.window:
            return False
        enough = self.worth(run.problem.loss, best := min(levels), price)
        # A setback is a rise in the level, after which momentum takes a while to build up again. So
        # the window is doubled after a large one, and is at least an eighth of a long fit.
        setback = max(b - a for a, b in pairwise(levels[-self.window - 1 :]))
        window = max(self.window * (2 if setback > self.window * enough else 1), len(levels) // 8)
        gain = min(levels[:-window], default=math.inf) - best
        return gain < window * enough and levels[-2] - levels[-1] < enough

    def likely_ends(self) -> set[int]:
        """Return the numbers of the passes that may be the last, and so should solve the final W.

        Such a pass has no momentum in W, which slows the fit if it goes on. So these are only the
        last pass that `max_iter` allows, and the first few after the samples.
        """
        last = {self.max_iter} if self.max_iter >= self.first_end else set()
        if not self.tol or self.sample_levels is None:
            return last
        return {*range(self.first_end, self.window), *last}

    def _has_converged(self, run: Run) -> bool:
        if not self.tol or (step := run.step) is None:
            return False
        if step.settled is not None:  # the method has its own test of convergence
            return step.settled
        return self.has_levelled_off(run, self.price) or self._may_spare_a_read(run)

    def _may_spare_a_read(self, run: Run) -> bool:
        """Return whether to end on the pass that has just solved the final W.

        The fit ends if all further passes together would gain less than one more read of A is
        worth. The next pass's gain, `pace`, is known, because H has been updated already. The gains
        after that are predicted from the last sample's fit: each of its passes that was slower
        still counts with what it gained beyond the worth of an ordinary pass.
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
    """Return whether the projected gradient has fallen to `tolerance` times the first one."""
    first = next((record.diagnosis for record in history if record.diagnosis), None)
    last = history[-1].diagnosis if history else None
    return bool(first and last and last.projected_gradient <= tolerance * first.projected_gradient)


def is_hopeless(run: Run, goal: float, window: int, patience: float) -> bool:
    """Return whether a run would still be above the level `goal` after `patience` more passes.

    The run is assumed to keep the pace of its last `window` passes.
    """
    if len(run.levels) <= window:
        return False
    return run.level - patience * (max(run.levels[-window - 1 :]) - run.level) / window > goal
