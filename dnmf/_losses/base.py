"""What the rest of dnmf asks of a loss."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import Panel
from dnmf._kernels.elementwise import column_squares, column_sums
from dnmf._kernels.workspace import Workspace
from dnmf._solvers.base import Penalty
from dnmf._threads import over_slabs
from dnmf._types import Array


class Solution(NamedTuple):
    """The best rows of W for a panel, and how well they fit it."""

    W: Array
    gram: Array  # WᵀW
    squared_error: float
    loss: float


class Projection(ABC):
    """Solves any rows of W against a fixed H."""

    def __init__(self, Ht: Array, penalty: Penalty) -> None:
        self.Ht, self.penalty = Ht, penalty

    def __sizeof__(self) -> int:
        return self.Ht.nbytes

    @abstractmethod
    def solve(self, A: Panel, workspace: Workspace) -> Solution: ...

    @abstractmethod
    def gradients(self, A: Panel, W: Array) -> tuple[Array, Any]:
        """∇W, and the panel's term for `gradient_H`. Neither has the penalty."""

    @abstractmethod
    def gradient_H(self, total: Any) -> Array: ...


class Loss(ABC):
    beta: float
    weighted = False  # whether it reads the panels' weights
    is_quadratic = False  # whether it can be computed from AᵀW and the two Gram matrices

    @abstractmethod
    def projection(self, Ht: Array, penalty: Penalty) -> Projection: ...

    def scale(self, squares: float, total: float, observed: float) -> float:
        """A's size in the loss's units, so 2 × loss / size is like a squared relative error."""
        if self.beta == 2 or not total:
            return squares
        typical = squares / total
        return float(observed if self.beta == 0 else total * typical ** (self.beta - 1))

    def lengths(self, Ht: Array) -> Array:
        """The size of each component, in the norm that suits the loss."""
        if self.beta == 1:
            return over_slabs(lambda rows: column_sums(Ht[rows]), Ht.shape)
        return np.sqrt(over_slabs(lambda rows: column_squares(Ht[rows]), Ht.shape))
