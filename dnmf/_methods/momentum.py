"""The adaptive weight with which the factors are extrapolated.

The scheme follows Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation".
"""

import math
from typing import NamedTuple


class Momentum(NamedTuple):
    """A factor is extrapolated to new + weight × (new − old)."""

    weight: float  # the weight for W, in the coming pass
    leap: float = 0.0  # the weight for H, after the pass that has just ended
    restarted: bool = False  # whether the last pass raised the objective
    ceiling: float = 1.0  # the most that the weight may grow to
    objective: float = math.inf  # of the last pass

    def after(self, objective: float) -> "Momentum":
        """Return the momentum after a pass that reached this objective.

        While the objective falls, the weight grows by 5% up to a ceiling that grows by 1%. When it
        rises, the weight is cut by a third, and the one that failed becomes the ceiling.
        """
        if objective > self.objective + 1e-12 * abs(self.objective):  # beyond round-off
            return Momentum(self.weight / 1.5, 0.0, True, self.weight, objective)
        leap = self.weight if self.objective < math.inf else 0.0  # none after the first pass
        weight = min(self.weight * 1.05, self.ceiling)
        return Momentum(weight, leap, False, min(self.ceiling * 1.01, 1.0), objective)
