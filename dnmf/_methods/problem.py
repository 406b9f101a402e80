"""A surveyed matrix and what to minimize. W is the factor on the panels, Ht the driver's."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from dnmf._engine.partitions import Job
from dnmf._losses.base import Loss
from dnmf._methods.columns import Columns
from dnmf._methods.survey import Heaviest, Survey
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty
from dnmf._types import Array

Total = TypeVar("Total")


class Passes(Protocol):
    """Runs a job over the rows of a problem, and returns its total."""

    def __call__(self, job: Job[Total], /, *, given: Any = None) -> Total: ...


@dataclass(frozen=True)
class Problem:
    run: Passes
    survey: Survey
    settings: Settings
    dtype: np.dtype[Any]
    transposed: bool = False  # whether the panels hold rows of Aᵀ
    width: int = 0  # the columns that the memory plan allows each start's sums
    fixed: Array | None = None  # the components that are known, as columns
    norm: float | None = None  # ‖A‖, if the survey saw rows that only stand in for A's
    pull: float = 0.0  # adds ½ pull ‖W − Hᵀ‖², for a symmetric factorization
    columns: Columns | None = None  # those of A that it has, if they only stand for all
    by_blocks: Callable[..., Iterator[Any]] | None = None  # the engine's, if H is to be packed
    held: Any = None  # `HeldRows` that count beside its own, where H is packed
    earlier: Any = None  # `evidence.Earlier` rows that do so, where it shrinks

    @property
    def shape(self) -> tuple[int, int]:
        return self.survey.shape

    @cached_property
    def squares(self) -> float:
        return self.survey.squares

    @cached_property
    def heaviest(self) -> Heaviest:
        return self.survey.heaviest.pruned()

    @cached_property
    def loss(self) -> Loss:
        return self.settings.divergence

    @cached_property
    def penalties(self) -> tuple[Penalty, Penalty]:
        if self.pull:
            return Penalty(l2=self.pull), Penalty(l2=self.pull)
        shape = self.shape[0], self.columns.among if self.columns else self.shape[1]
        if self.transposed:
            return self.settings.penalties(shape[::-1])[::-1]
        return self.settings.penalties(shape)

    @cached_property
    def _scale(self) -> float:
        return self.loss.scale(self.squares, self.survey.total, self.survey.weight)

    def level(self, objective: float) -> float:
        """An objective on the scale of a relative error, free of the data's units."""
        return math.sqrt(max(2 * objective / self._scale, 0))

    def relative_error(self, squared_error: float) -> float:
        return math.sqrt(max(squared_error, 0) / self.squares) if self.squares else 0.0
