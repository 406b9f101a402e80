"""Decide when a float32 fit must compute its sums in float64.

The squared error is ‖A‖² − 2⟨AᵀW, Hᵀ⟩ + ⟨WᵀW, HHᵀ⟩. In a close fit these terms nearly cancel, so
float32's round-off would hide the error or its changes.
"""

import math
from typing import NamedTuple

import numpy as np

from dnmf._losses.frobenius import COARSE_GRAM, COARSE_PRODUCT
from dnmf._methods.problem import Problem

_FLOAT32_FLOOR = 1e-7  # the least squared error that float32 sums can resolve, as a share of ‖A‖²
_CHEAP_PASS = 2e5  # in a pass with fewer multiplications, float64 sums cost nothing noticeable


class Precision(NamedTuple):
    grams: bool  # whether WᵀW and HHᵀ are summed in float64
    products: bool  # whether AᵀW is summed in float64
    share: float = math.inf  # the last squared error, over ‖A‖²

    @classmethod
    def first(cls, problem: Problem, r: int) -> "Precision":
        """Return the precision of the first pass, which is float64 only if that costs nothing."""
        free = problem.dtype == np.float64 or problem.survey.cost * r < _CHEAP_PASS
        return cls(free, free)

    def after(self, share: float, columns: int) -> "Precision":
        """Return the precision after a pass whose squared error was this share of ‖A‖².

        The Gram matrices go to float64 once the error is small and changes little. AᵀW costs far
        more, so it follows only if the error is tiny, or if its own round-off could be mistaken for
        progress. Neither goes back to float32.
        """
        # `noise` is the round-off that a float32 AᵀW leaves in the share. It averages out over A's
        # columns.
        change, noise = abs(self.share - share), 3e-7 / math.sqrt(columns)
        creeping = share < COARSE_GRAM and change < 1e-6
        visible = noise > 4e-7 * math.sqrt(share) and change < 50 * noise
        products = self.products or share < COARSE_PRODUCT or (creeping and visible)
        return Precision(self.grams or products or creeping, products, share)

    def seen(self, share: float) -> float:
        """Return a squared error over ‖A‖², raised to the least that these sums can resolve."""
        return max(share, 0.0 if self.products else _FLOAT32_FLOOR)
