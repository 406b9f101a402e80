"""Which method a problem gets."""

from dataclasses import replace
from typing import Any

from dnmf._methods.alternating import Alternating
from dnmf._methods.convex import ConvexRestriction
from dnmf._methods.joint import JointGradient
from dnmf._methods.method import Method
from dnmf._methods.multiplicative import Multiplicative
from dnmf._methods.problem import Problem
from dnmf._methods.weighted import Weighted, pairs
from dnmf._settings import Settings

# Limits up to which "auto" picks coordinate descent for weights. Its Gram matrix for each row costs
# r / 2 ordinary products, and its Gram matrix for each column must be sent to the driver.
_MOST_GRAM_RANK = 32
_MOST_GRAM_ENTRIES = 2e6


def _has_own_grams(settings: Settings, columns: int) -> bool:
    small = settings.r <= _MOST_GRAM_RANK and columns * pairs(settings.r) <= _MOST_GRAM_ENTRIES
    chosen = settings.solver == "hals" or (settings.solver == "auto" and small)
    return settings.is_weighted and chosen


def width(settings: Settings, columns: int) -> int:
    """How many columns a job's factors and sums have, for the memory plan."""
    if _has_own_grams(settings, columns):
        return settings.r + pairs(settings.r)
    two_sums = settings.is_weighted or settings.beta not in (1, 2)
    return settings.r * (4 if settings.solver == "joint-pg" else 2 if two_sums else 1)


def with_solver(problem: Problem) -> Problem:
    """Settle "auto", now that the survey has shown whether the weights matter."""
    settings = problem.settings
    if settings.solver != "auto":
        return problem
    if not problem.loss.weighted:
        return replace(problem, settings=replace(settings, mask=None, weights=None))
    solver = "hals" if _has_own_grams(settings, problem.shape[1]) else "mu"
    return replace(problem, settings=replace(settings, solver=solver))


def method_for(problem: Problem) -> Method[Any]:
    settings = problem.settings
    if settings.symmetric == "convex":
        return ConvexRestriction(problem)
    if problem.loss.is_quadratic:
        return (JointGradient if settings.solver == "joint-pg" else Alternating)(problem)
    return (Weighted if settings.solver == "hals" else Multiplicative)(problem)
