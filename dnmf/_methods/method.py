"""What a method is: a step for W, which is a job for one pass, and a step for H from its total."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

from dnmf._engine.factor import Factor
from dnmf._engine.memory import Needs
from dnmf._engine.partitions import Job, Work
from dnmf._losses.estimate import Estimate
from dnmf._methods.columns import Columns
from dnmf._methods.loadings import FirstRows, Loadings
from dnmf._methods.problem import Problem
from dnmf._records import Diagnosis, Record
from dnmf._settings import Settings
from dnmf._types import Array

State = TypeVar("State")


class Past(NamedTuple):
    """What a start that comes from a checkpoint has been through."""

    history: tuple[Record, ...] = ()
    repairs: int = 0
    spent: int = 0  # of the `max_iter` passes
    converged: bool = False


@dataclass(frozen=True)
class Start:
    name: str  # as `result.settings["init"]` gives it
    estimate: Estimate
    first: FirstRows | None = None  # makes the first W. With None, that is solved from H
    W: Any = None  # the user's own, which the engine shows to `loadings.given_rows`
    momentum: float = 0.3  # little, since a start that is near its end would overshoot
    past: Past = Past()  # noqa: RUF009
    columns: Columns | None = None  # the sample of A's columns that H has, if it lacks others

    @property
    def Ht(self) -> Factor:
        return self.estimate.Ht

    def with_H(self, Ht: Factor) -> "Start":
        return replace(self, estimate=replace(self.estimate, Ht=Ht))


class Step(NamedTuple):
    """What a pass achieved."""

    estimate: Estimate
    squared_error: float
    objective: float
    diagnosis: Diagnosis | None = None
    gram_W: Array | None = None
    # Returns so many of A's columns, those that fit worst first. It holds until the next pass.
    worst_columns: Callable[[int], Array] | None = None
    further: float = 0.0  # what H's step is thought to gain, if `objective` was measured before it
    repairs: int = 0
    settled: bool | None = None  # from a method that has its own test of convergence


class WStep(ABC):
    """The job of a method that takes turns on W and H."""

    loadings: Loadings
    Ht: Factor
    name = "update-W"

    @abstractmethod
    def __call__(self, work: Work) -> Any:
        """Update the panel's W, and return its `terms`."""

    @abstractmethod
    def terms(self, work: Work, W: Array) -> Any:
        """Return the panel's terms of the sums that H's step needs, for a W that is given."""


class Method(ABC, Generic[State]):
    """An algorithm. All that changes from pass to pass is in its `State`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self.dtype = problem, problem.settings, problem.dtype
        self.penalty_W, self.penalty_H = problem.penalties

    @staticmethod
    def needs(settings: Settings) -> Needs:
        """Declare to the engine what one start of this method takes."""
        return Needs(settings.r, settings.r)

    @abstractmethod
    def begin(self, start: Start) -> State: ...

    @abstractmethod
    def W_step(self, state: State) -> Job[Any]:
        """Return the job that updates W, and sums what H's step needs."""

    @abstractmethod
    def H_step(self, state: State, sums: Any) -> tuple[State, Step]:
        """Update H from the job's total."""

    def momentum(self, state: State) -> float:
        """Return the momentum with which the next stage is to go on from this state."""
        return Start.momentum

    def penalty(self, sums: Any, Ht: Factor) -> float:
        """Return the penalty on both factors. W's follows from the `column_sums` and `gram`."""
        on_W = self.penalty_W
        of_W = on_W.from_sums(sums.column_sums, sums.gram.diagonal()) if on_W else 0.0
        return of_W + self.problem.penalty_on(Ht)
