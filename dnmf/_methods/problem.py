"""A `Problem` is a matrix that has been surveyed, and the objective to minimize on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dnmf._engine.factor import Blocking, Factor
from dnmf._engine.panels import Panel
from dnmf._engine.partitions import Job, Work
from dnmf._losses.base import Loss
from dnmf._methods.columns import Columns
from dnmf._methods.survey import Heaviest, Survey
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty

Total = TypeVar("Total")


@dataclass(frozen=True)
class Part:
    """The matrix that a problem's passes read: the engine's own, or a sample or view of it."""

    engine: Any
    sample: int | None = None  # which of the engine's samples of rows to read, or None for all rows
    views: tuple[Callable[[Panel], Panel], ...] = ()  # applied to each panel, e.g. to pick columns
    old_rows: Any = None  # in an update, the `OldRows` whose terms are added to each total

    def seen_through(self, view: Callable[[Panel], Panel]) -> "Part":
        return replace(self, views=(*self.views, view))

    def run(self, job: Job[Total], given: Any = None) -> Total:
        """Make one pass, and return the job's total."""
        own = _Viewing(self.views, job) if self.views else job
        total = self.engine.run(own, given=given, sample=self.sample)
        return self.old_rows.added_to(total, job) if self.old_rows else total


@dataclass(frozen=True)
class _Viewing:
    """A job that applies the views to each panel, and then runs another job on the result."""

    views: tuple[Callable[[Panel], Panel], ...]
    job: Job[Any]

    @property
    def name(self) -> str:
        return f"part-{self.job.name}"

    def __call__(self, work: Work) -> Any:
        for view in self.views:
            work.A = view(work.A)
        return self.job(work)


@dataclass(frozen=True)
class Problem:
    """A matrix, its survey and the settings of a fit.

    W always means the factor whose rows go with the panels' rows, and Hᵀ the other one. If the
    problem is `transposed`, these are the user's Hᵀ and W.
    """

    part: Part
    survey: Survey
    settings: Settings
    transposed: bool = False  # whether the panels hold rows of Aᵀ, so that W and H change places
    fixed: Factor | None = None  # the components that the user has fixed, as columns
    columns: Columns | None = None  # the sample of A's columns that it reads, or None for all
    norm: float | None = None  # the true ‖A‖ in an update, whose survey sees only stand-in rows
    pull: float = 0.0  # adds ½ pull ‖W − Hᵀ‖², for a symmetric factorization
    earlier: Any = None  # an `evidence.Earlier`, in an update of a model that shrinks

    def run(self, job: Job[Total], given: Any = None) -> Total:
        return self.part.run(job, given)

    @property
    def shape(self) -> tuple[int, int]:
        return self.survey.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.part.engine.dtype

    @property
    def blocking(self) -> Blocking:
        """How this problem's factors are cut into blocks, at the height that the engine chose."""
        return self.part.engine.blocking._replace(rows=self.shape[1])

    @cached_property
    def squares(self) -> float:
        """‖A‖²"""
        return self.survey.squares

    @cached_property
    def heaviest(self) -> Heaviest:
        return self.survey.heaviest.pruned()

    @cached_property
    def loss(self) -> Loss:
        return self.settings.divergence

    @cached_property
    def penalties(self) -> tuple[Penalty, Penalty]:
        """The penalties on W and on H.

        That on W grows with the number of A's columns. In a sample of columns it still counts all
        of them, since the sample is scaled to stand for all.
        """
        if self.pull:
            return Penalty(l2=self.pull), Penalty(l2=self.pull)
        shape = self.shape[0], self.columns.among if self.columns else self.shape[1]
        if self.transposed:
            return self.settings.penalties(shape[::-1])[::-1]
        return self.settings.penalties(shape)

    def penalty_on(self, Ht: Factor) -> float:
        return on_H.from_sums(Ht.sums, Ht.squares) if (on_H := self.penalties[1]) else 0.0

    @cached_property
    def _scale(self) -> float:
        return self.loss.scale(self.squares, self.survey.total, self.survey.weight)

    def level(self, objective: float) -> float:
        """Return an objective on the scale of a relative error, free of the data's units."""
        return math.sqrt(max(2 * objective / self._scale, 0))

    def relative_error(self, squared_error: float) -> float:
        return math.sqrt(max(squared_error, 0) / self.squares) if self.squares else 0.0
