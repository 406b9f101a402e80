"""Which method a problem gets, and how much memory that takes."""

from typing import Any

from dnmf._engine.memory import Widths
from dnmf._methods.alternating import Alternating
from dnmf._methods.convex import ConvexRestriction
from dnmf._methods.joint import JointGradient
from dnmf._methods.method import Method
from dnmf._methods.multiplicative import Multiplicative
from dnmf._methods.weighted import Weighted
from dnmf._settings import Settings


def method_for(settings: Settings) -> type[Method[Any]]:
    if settings.symmetric == "convex":
        return ConvexRestriction
    if settings.divergence.is_quadratic:
        return JointGradient if settings.solver == "joint-pg" else Alternating
    return Weighted if settings.chosen_solver == "hals" else Multiplicative


def widths(settings: Settings) -> Widths:
    """Of all the starts that share a pass."""
    return Widths(*(settings.n_init * each for each in method_for(settings).widths(settings)))
