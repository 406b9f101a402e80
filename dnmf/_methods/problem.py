"""A surveyed matrix and what to minimize. W is the factor on the panels, Ht the driver's."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from dnmf._engine.partitions import FAN_IN, Job
from dnmf._losses.base import Loss
from dnmf._losses.divergence import Divergence
from dnmf._losses.frobenius import Frobenius
from dnmf._methods.survey import Heaviest, Survey
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty

Total = TypeVar("Total")


class Passes(Protocol):
    """Runs a job over the rows of a problem, and returns its total."""

    def __call__(self, job: Job[Total], /, *, given: Any = None, tops: int = FAN_IN) -> Total: ...


def loss_of(beta: float, weighted: bool) -> Loss:
    return Frobenius() if beta == 2 and not weighted else Divergence(beta, weighted)


@dataclass(frozen=True)
class Problem:
    run: Passes
    survey: Survey
    settings: Settings
    dtype: np.dtype[Any]
    transposed: bool = False  # whether the panels hold rows of Aᵀ
    driver_room: float = 0  # bytes
    pull: float = 0.0  # adds ½ pull ‖W − Hᵀ‖², for a symmetric factorization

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
        weighted = self.settings.is_weighted and not self.survey.is_evenly_observed
        return loss_of(self.settings.beta, weighted)

    @cached_property
    def penalties(self) -> tuple[Penalty, Penalty]:
        if self.pull:
            return Penalty(l2=self.pull), Penalty(l2=self.pull)
        if self.transposed:
            return self.settings.penalties(self.shape[::-1])[::-1]
        return self.settings.penalties(self.shape)

    def level(self, objective: float) -> float:
        """An objective on the scale of a relative error, free of the data's units."""
        scale = self.loss.scale(self.squares, self.survey.total, self.survey.weight)
        return math.sqrt(max(2 * objective / scale, 0))

    def relative_error(self, squared_error: float) -> float:
        return math.sqrt(max(squared_error, 0) / self.squares) if self.squares else 0.0
