"""How far to extrapolate.

After Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation".
"""

import math

_GROWTH = 1.05
_CEILING_GROWTH = 1.01
_SHRINK = 1.5


class Momentum:
    def __init__(self, enabled: bool, from_random: bool) -> None:
        # From a good start, a long first leap overshoots.
        self.beta = (0.5 if from_random else 0.3) if enabled else 0.0
        self.restarted = False
        self._ceiling = 1.0
        self._objective = math.inf

    def judge(self, objective: float) -> float:
        """Take note of an iteration's objective. Return how far to go beyond its H."""
        last, self._objective = self._objective, objective
        self.restarted = objective > last
        if self.restarted:
            self._ceiling, self.beta = self.beta, self.beta / _SHRINK
            return 0.0
        beta, self.beta = self.beta, min(self.beta * _GROWTH, self._ceiling)
        self._ceiling = min(self._ceiling * _CEILING_GROWTH, 1.0)
        return beta if last < math.inf else 0.0  # the way from the start is no guide
