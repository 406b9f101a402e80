"""Which method a problem gets, and how much memory that takes."""

from collections.abc import Container
from typing import Any

from dnmf._engine.memory import Widths
from dnmf._methods.alternating import Alternating
from dnmf._methods.blockwise import Blockwise
from dnmf._methods.convex import ConvexRestriction
from dnmf._methods.final import Ending, Finishing
from dnmf._methods.joint import JointGradient
from dnmf._methods.method import Method
from dnmf._methods.multiplicative import Multiplicative
from dnmf._methods.problem import Problem
from dnmf._methods.weighted import Weighted
from dnmf._settings import Settings


def method_for(settings: Settings) -> type[Method[Any]]:
    if settings.symmetric == "convex":
        return ConvexRestriction
    if settings.divergence.is_quadratic:
        return JointGradient if settings.solver == "joint-pg" else Alternating
    return Weighted if settings.chosen_solver == "hals" else Multiplicative


def made_for(problem: Problem, ending: Ending | None, ends: Container[int]) -> Method[Any]:
    """With an `ending`, the passes in which it may well end solve the final W too."""
    if problem.by_blocks:
        return Blockwise(problem, ending)
    method = method_for(problem.settings)(problem)
    return Finishing.around(method, ending, ends) if ending else method


def widths(settings: Settings) -> Widths:
    """Of all the starts that share a pass."""
    one, count = method_for(settings).widths(settings), settings.n_init
    return Widths(count * one.sums, count * one.W, count * one.wanted)
