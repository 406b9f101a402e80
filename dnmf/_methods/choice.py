"""Choose the method for a fit's settings, and tell the engine how much memory it needs."""

from typing import Any

from dnmf._engine.memory import Needs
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


def needs(settings: Settings) -> Needs:
    """Return the method's memory needs, multiplied by the number of starts that share a pass."""
    one, count = method_for(settings).needs(settings), settings.n_init
    return one._replace(sums=count * one.sums, W=count * one.W)
