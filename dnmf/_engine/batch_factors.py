"""Taking the effect of batches out of a panel, by a factor for each batch and column."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine.panels import DensePanel, Panel
from dnmf._engine.reading import inspect
from dnmf._engine.weighting import of_rows
from dnmf._types import Array


@dataclass(frozen=True, eq=False)
class Batches:
    """What a model remembers of its batches."""

    column: str  # the kept column that tells each row's batch
    names: list[str]
    factors: Array  # a row for each batch, with a factor for each column
    is_given: bool = False  # whether that column was made from labels that the caller gave

    def note(self) -> dict[str, Any]:
        """Return all but the factors, as JSON."""
        return {"column": self.column, "names": self.names, "is_given": self.is_given}

    def on_columns(self, places: Array | None) -> "Batches":
        """Return the factors of the columns at these places. The place −1 gives ones."""
        if places is None:
            return self
        return replace(self, factors=np.where(places < 0, np.float32(1), self.factors[:, places]))

    def goes_with(self, column: str, is_given: bool) -> bool:
        """Return whether a label there means what it does here. Run 1 is not donor 1."""
        return column == self.column or is_given or self.is_given

    def joined(self, later: "Batches", most: int) -> "Batches":
        """Return these batches and the later ones. Beyond `most`, the oldest are forgotten."""
        if not self.goes_with(later.column, later.is_given):
            return later
        own = [i for i, name in enumerate(self.names) if name not in later.names]
        names = [*(self.names[i] for i in own), *later.names]
        factors = np.vstack([self.factors[own], later.factors])
        return replace(
            later if self.is_given else self, names=names[-most:], factors=factors[-most:]
        )


@dataclass(frozen=True, eq=False)
class Correction:
    """Divides each row of a matrix by the factors of its batch."""

    batches: Batches
    numbers: Array  # of each row's batch
    signed: bool  # whether negative values are allowed

    def __call__(self, rows: slice, A: Panel) -> Panel:
        inspect(A, rows.start, signed=self.signed)  # now, while an error can quote the user's value
        return divided(A, self.batches.factors, self.numbers[rows])

    @property
    def nbytes(self) -> int:
        return self.batches.factors.nbytes + self.numbers.nbytes


def divided(A: Panel, factors: Array, numbers: Array) -> Panel:
    if isinstance(A, DensePanel):
        divisors = factors[numbers]
    else:
        divisors = factors[of_rows(A, numbers), A.indices]
    return replace(A, values=np.divide(A.values, divisors, dtype=A.values.dtype))
