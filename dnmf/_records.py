"""What a fit reports as it goes."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Diagnosis:
    """How near W and H are to a stationary point, and whether each component earns its place.

    Gradients are of the fit's own objective, penalties included.

    Attributes:
        projected_gradient: The Frobenius norm over both factors. Zero exactly at a KKT point.
        complementarity: The Frobenius norm of W ∘ ∇W and H ∘ ∇H together.
        condition_W: The condition number of WᵀW.
        condition_H: The condition number of HHᵀ.
        dead: Components that add nothing to WH.
        duplicates: Pairs of components whose rows of H or columns of W have a cosine over 0.999.
        misplaced: A component that would explain more elsewhere, if `diagnose` found one.
    """

    projected_gradient: float
    complementarity: float
    condition_W: float
    condition_H: float
    dead: tuple[int, ...]
    duplicates: tuple[tuple[int, int], ...]
    misplaced: int | None = None


@dataclass(frozen=True)
class Record:
    """One pass over A.

    Attributes:
        iteration: Counted from 1.
        seconds: Since `fit` was called, and on top of the time that a checkpoint holds.
        relative_error: ‖A − WH‖ / ‖A‖.
        objective: What is minimized: ½‖A − WH‖² or another divergence, plus any penalties.
        diagnosis: With `diagnostics=True`, the state between this pass's updates of W and H.
    """

    iteration: int
    seconds: float
    relative_error: float
    objective: float
    diagnosis: Diagnosis | None = None


def record_from(stored: dict[str, Any]) -> Record:
    """The inverse of `dataclasses.asdict`, after a trip through JSON."""
    diagnosis = stored["diagnosis"]
    if diagnosis is not None:
        lists = {"dead": tuple(diagnosis["dead"])}
        lists["duplicates"] = tuple(map(tuple, diagnosis["duplicates"]))
        diagnosis = Diagnosis(**{**diagnosis, **lists})
    return Record(**{**stored, "diagnosis": diagnosis})
