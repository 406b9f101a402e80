"""An `Estimate` is all that a fit learns. It leaves out W, since any row of W follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass

from dnmf._engine.factor import Factor
from dnmf._losses.base import Loss, Projection
from dnmf._losses.shrinkage import Shrinkage, Shrunk
from dnmf._solvers.base import Penalty
from dnmf._types import Array


@dataclass(frozen=True)
class Estimate:
    """H, and whatever is learnt beside it.

    Stages, checkpoints and models hand it on without looking inside. So a new thing to learn needs
    only a field here, and its part in each of these methods.
    """

    Ht: Factor
    shrinkage: Shrinkage | None = None

    def scaled(self, scale: Array) -> "Estimate":
        """Return the estimate with H's components multiplied by these scales.

        The W that is solved from it is divided by the same scales, so WH does not change.
        """
        return Estimate(self.Ht.scaled(scale), self.shrinkage and self.shrinkage.scaled(scale))

    def projection(self, loss: Loss, penalty: Penalty) -> Projection:
        """Return the solver of W, with this penalty on it."""
        if self.shrinkage:
            return Shrunk(self.Ht, self.shrinkage)
        return loss.projection(self.Ht, penalty)

    def arrays(self) -> dict[str, Array]:
        """Return every field but H as an array, under its name in checkpoints and models."""
        return {"shrinkage": self.shrinkage.flat()} if self.shrinkage else {}

    @classmethod
    def from_arrays(cls, Ht: Factor, arrays: Mapping[str, Array | None]) -> "Estimate":
        flat = arrays.get("shrinkage")
        return cls(Ht, None if flat is None else Shrinkage.from_flat(flat, Ht.shape[1]))
