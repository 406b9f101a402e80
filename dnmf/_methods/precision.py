"""Which sums are in float64. The error is their difference, which float32 may lose."""

import math
from typing import NamedTuple

import numpy as np

from dnmf._losses.frobenius import COARSE_GRAM, COARSE_PRODUCT
from dnmf._methods.problem import Problem

_FLOAT32_FLOOR = 1e-7  # of ‖A‖²: the least squared error that float32 sums can show
_CHEAP_PASS = 2e5  # multiplications, at which float64 sums cost nothing that one could notice


class Precision(NamedTuple):
    grams: bool
    products: bool
    share: float = math.inf  # the last squared error, over ‖A‖²

    @classmethod
    def first(cls, problem: Problem, r: int) -> "Precision":
        free = problem.dtype == np.float64 or problem.survey.cost * r < _CHEAP_PASS
        return cls(free, free)

    def after(self, share: float, columns: int) -> "Precision":
        change, noise = abs(self.share - share), 3e-7 / math.sqrt(columns)  # of a float32 product
        creeping = share < COARSE_GRAM and change < 1e-6
        visible = noise > 4e-7 * math.sqrt(share) and change < 50 * noise
        products = self.products or share < COARSE_PRODUCT or (creeping and visible)
        return Precision(self.grams or products or creeping, products, share)

    def seen(self, share: float) -> float:
        """A squared error over ‖A‖², but no less than these sums can show."""
        return max(share, 0.0 if self.products else _FLOAT32_FLOOR)
