"""When a fit has gone far enough. A *level* is an objective on the scale of a relative error."""

from collections.abc import Sequence

from dnmf._methods.problem import Problem
from dnmf._records import Record

_WINDOW = 5  # passes over which progress is judged, since extrapolation makes it uneven
_SHORT_WINDOW = 2
_INVISIBLE = 1e-3  # below this relative error, `tol` counts as a share of this instead
_DEAR_READ = 10
_PATIENCE = 30  # passes at its present pace in which a start must be able to catch up


def small_gain(problem: Problem, level: float) -> float:
    """The fall in level for each pass that `tol` stands for."""
    tol = problem.settings.tol
    if problem.loss.beta != 2:  # a divergence is no square, so `tol` is a share of itself
        # Below β = 1 the updates take shorter steps, so a small gain says less.
        return tol * max(level, _INVISIBLE) / 2 / max(1, 2 - problem.loss.beta)
    # In a large sparse graph even the best fit leaves an error near 1, and all the gains are
    # small beside that. So they are weighed against the part that is explained.
    return tol * min(max(level, _INVISIBLE), max(4 * (1 - level), 1e-6))


def has_levelled_off(problem: Problem, levels: Sequence[float], hasty: bool) -> bool:
    """Whether the last few passes gained less than `tol` each, on average.

    If `hasty`, two such passes in a row will do. That suits a fit that began near its end, and one
    of many whose median is taken.
    """
    if len(levels) <= _SHORT_WINDOW:
        return False
    enough = small_gain(problem, levels[-1])
    falls = [levels[-i - 2] - levels[-i - 1] for i in range(_SHORT_WINDOW)]
    if hasty and all(0 <= fall < enough for fall in falls):
        return True
    # Multiplicative updates take longer to regain their pace after a setback.
    window = _WINDOW if problem.loss.beta == 2 else 2 * _WINDOW
    if len(levels) <= window:
        return False
    recent = levels[-window - 1 :]
    # A fit that is climbing back from a setback has not levelled off, unless it stays up.
    if max(recent) - min(recent) < window * enough:
        return True
    long_ago = levels[: -4 * _WINDOW]
    return bool(long_ago) and min(long_ago) - min(levels[-4 * _WINDOW :]) < _WINDOW * enough


def is_not_worth_a_read(problem: Problem, levels: Sequence[float], gain: float) -> bool:
    """Whether to end a streamed fit from a sample, where one more pass would gain this much.

    The first pass makes up for what the sample lacked. What is left after it is a slow creep,
    which the sample has already followed at a fraction of the price.
    """
    return gain < small_gain(problem, min(levels)) * (1 if len(levels) == 1 else _DEAR_READ)


def is_stationary(history: Sequence[Record], tolerance: float) -> bool:
    first = next((record.diagnosis for record in history if record.diagnosis), None)
    last = history[-1].diagnosis if history else None
    return bool(first and last and last.projected_gradient <= tolerance * first.projected_gradient)


def is_hopeless(levels: Sequence[float], goal: float) -> bool:
    """Whether a run is too far above a level to reach it."""
    if len(levels) <= _WINDOW:
        return False
    pace = (max(levels[-_WINDOW - 1 :]) - min(levels)) / _WINDOW
    return min(levels) - _PATIENCE * pace > goal
