"""The one loop: step, record, keep the best, and decide whether to stop."""

import math
import time
from collections.abc import Callable, Sequence

from dnmf._fit.alternating import Alternating
from dnmf._fit.convex import ConvexRestriction
from dnmf._fit.joint import JointGradient
from dnmf._fit.kl import KullbackLeibler
from dnmf._fit.method import Method, Problem, Start
from dnmf._fit.records import Record

_WINDOW = 5  # passes over which progress is judged, since extrapolation makes it uneven
_DEAR_WINDOW = 2
_DEAR_PASS = 5e9  # multiplications in a product
_INVISIBLE = 1e-3  # below this relative error, `tol` counts as a share of this instead


class Clock:
    def __init__(self) -> None:
        self._started = time.perf_counter()

    def __call__(self) -> float:
        return time.perf_counter() - self._started


def _method(problem: Problem, start: Start) -> Method:
    if problem.settings.symmetric == "convex":
        return ConvexRestriction(problem, start)
    if problem.settings.loss == "kl":
        return KullbackLeibler(problem, start)
    return (JointGradient if problem.settings.solver == "joint-pg" else Alternating)(problem, start)


class Run:
    """A fit in progress. `best`, `history` and `repairs` are all that a checkpoint needs."""

    def __init__(
        self,
        problem: Problem,
        start: Start,
        clock: Clock,
        history: Sequence[Record] = (),
        repairs: int = 0,
    ) -> None:
        self.problem, self.start_name = problem, start.name
        self.best, self.history, self.repairs = start.Ht, list(history), repairs
        self._start, self._clock = start, clock
        self._levels = [problem.level(record.objective) for record in history]

    def iterate(self, observe: Callable[[Record], object] = lambda record: None) -> str:
        """Run to the end and return the reason for it. A true value from `observe` stops it."""
        method, earlier_repairs = _method(self.problem, self._start), self.repairs
        del self._start
        earlier_seconds = self.history[-1].seconds if self.history else 0.0
        lowest = min(self._levels, default=math.inf)
        while (reason := self._reason_to_stop(method)) is None:
            outcome = method.step()
            record = Record(len(self.history) + 1, earlier_seconds + self._clock(), *outcome)
            level = self.problem.level(record.objective)
            if level <= lowest:
                self.best, lowest = method.Ht, level
            self._levels.append(level)
            self.history.append(record)
            self.repairs = earlier_repairs + method.repairs
            if observe(record):
                return "callback"
        return reason

    def _reason_to_stop(self, method: Method) -> str | None:
        settings = self.problem.settings
        settled = self._has_levelled_off() if method.settled is None else method.settled
        if not self.problem.survey.squares or (settings.tol and settled):
            return "tol"
        if settings.gradient_tol is not None and self._is_stationary(settings.gradient_tol):
            return "gradient_tol"
        if len(self.history) >= settings.max_iter:
            return "max_iter"
        if settings.max_time is not None and self.history and self._clock() >= settings.max_time:
            return "max_time"
        return None

    def _has_levelled_off(self) -> bool:
        levels, settings = self._levels, self.problem.settings
        if len(levels) <= _DEAR_WINDOW:
            return False
        enough = settings.tol * max(levels[-1], _INVISIBLE)
        if settings.loss == "frobenius":
            # In a large sparse graph even the best fit leaves an error near 1, and all the gains
            # are small beside that. So they are weighed against the part that is explained.
            enough = min(enough, settings.tol * max(4 * (1 - levels[-1]), 1e-6))
        if self.problem.survey.cost * settings.r >= _DEAR_PASS:
            falls = [levels[-i - 2] - levels[-i - 1] for i in range(_DEAR_WINDOW)]
            if all(0 <= fall < enough for fall in falls):
                return True
        if len(levels) <= _WINDOW:
            return False
        recent = levels[-_WINDOW - 1 :]
        # A fit that is climbing back from a setback has not levelled off, unless it stays up.
        if max(recent) - min(recent) < _WINDOW * enough:
            return True
        long_ago = levels[: -4 * _WINDOW]
        return bool(long_ago) and min(long_ago) - min(levels[-4 * _WINDOW :]) < _WINDOW * enough

    def _is_stationary(self, tolerance: float) -> bool:
        first = next((record.diagnosis for record in self.history if record.diagnosis), None)
        last = self.history[-1].diagnosis if self.history else None
        return bool(
            first and last and last.projected_gradient <= tolerance * first.projected_gradient
        )
