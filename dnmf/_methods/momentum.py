"""How far to extrapolate.

After Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation".
"""

import math
from typing import NamedTuple

_GROWTH = 1.05
_CEILING_GROWTH = 1.01
_SHRINK = 1.5


class Momentum(NamedTuple):
    weight: float  # for W, in the coming pass
    leap: float = 0.0  # for H, after the last one
    restarted: bool = False
    ceiling: float = 1.0
    objective: float = math.inf

    def after(self, objective: float) -> "Momentum":
        if objective > self.objective + 1e-12 * abs(self.objective):  # beyond round-off
            return Momentum(self.weight / _SHRINK, 0.0, True, self.weight, objective)
        leap = self.weight if self.objective < math.inf else 0.0  # none after the first pass
        weight = min(self.weight * _GROWTH, self.ceiling)
        return Momentum(weight, leap, False, min(self.ceiling * _CEILING_GROWTH, 1.0), objective)
