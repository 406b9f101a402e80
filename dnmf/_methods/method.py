"""The interface of a method, and the records that go in and out of it.

A method has a step for W, which is a job for one pass over A, and a step for H, which works from
that job's total.
"""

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
    """The progress that a run had made before the checkpoint from which it resumes."""

    history: tuple[Record, ...] = ()
    repairs: int = 0
    spent: int = 0  # how many of the `max_iter` passes it has used
    converged: bool = False


@dataclass(frozen=True)
class Start:
    """The initial factors of a run."""

    name: str  # as `result.settings["init"]` gives it
    estimate: Estimate
    first: FirstRows | None = None  # makes the first W; with None, W is solved from H
    W: Any = None  # the user's initial W, which the engine passes to `loadings.given_rows`
    momentum: float = 0.3  # the first weight; small, since a start near its optimum would overshoot
    past: Past = Past()  # noqa: RUF009
    columns: Columns | None = None  # the sample of A's columns that H is for, or None for all

    @property
    def Ht(self) -> Factor:
        return self.estimate.Ht

    def with_H(self, Ht: Factor) -> "Start":
        return replace(self, estimate=replace(self.estimate, Ht=Ht))


class Step(NamedTuple):
    """The result of one iteration: the new H, and how well the factors fit A."""

    estimate: Estimate
    squared_error: float
    objective: float
    diagnosis: Diagnosis | None = None
    gram_W: Array | None = None
    # Given a count, this returns the indices of A's columns with the largest residuals, the worst
    # first. It reads the pass's AᵀW, so it may be called only until the next pass begins.
    worst_columns: Callable[[int], Array] | None = None
    # If `objective` was measured before H's update, this estimates how much that update gained.
    further: float = 0.0
    repairs: int = 0  # the number of components that were repaired
    settled: bool | None = None  # whether the method has converged, if it has its own test for that


class WStep(ABC):
    """A job that updates W, in a method that alternates between W and H.

    Its sums can also be made from a W that was solved elsewhere, as `SolveW` and `OldRows` need.
    """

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
    """An NMF algorithm for one problem. All that changes from pass to pass is in its `State`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self.dtype = problem, problem.settings, problem.dtype
        self.penalty_W, self.penalty_H = problem.penalties

    @staticmethod
    def needs(settings: Settings) -> Needs:
        """Return the widths of the arrays that one start needs, for the engine's memory plan."""
        return Needs(settings.r, settings.r)

    @abstractmethod
    def begin(self, start: Start) -> State: ...

    @abstractmethod
    def W_step(self, state: State) -> Job[Any]:
        """Return the job that updates W, and sums what H's step needs."""

    @abstractmethod
    def H_step(self, state: State, sums: Any) -> tuple[State, Step]:
        """Update H from the total of `W_step`'s job. Return the new state and the result."""

    def momentum(self, state: State) -> float:
        """Return the momentum weight for a later stage that starts from this state's H."""
        return Start.momentum

    def penalty(self, sums: Any, Ht: Factor) -> float:
        """Return the penalty on both factors. W's is computed from the `sums` of a pass."""
        on_W = self.penalty_W
        of_W = on_W.from_sums(sums.column_sums, sums.gram.diagonal()) if on_W else 0.0
        return of_W + self.problem.penalty_on(Ht)
