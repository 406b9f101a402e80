"""What a method is: it turns its state into a job, and the job's total into its next state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from dnmf._engine.memory import Widths
from dnmf._engine.partitions import Job
from dnmf._kernels.elementwise import column_squares, column_sums
from dnmf._losses.shrinkage import Shrinkage
from dnmf._methods.columns import Columns
from dnmf._methods.loadings import FirstRows
from dnmf._methods.problem import Problem
from dnmf._records import Diagnosis, Record
from dnmf._settings import Settings
from dnmf._types import Array

State = TypeVar("State")


class Past(NamedTuple):
    """What a start that comes from a checkpoint has been through."""

    history: tuple[Record, ...] = ()
    repairs: int = 0
    spent: int = 0  # of `max_iter`
    converged: bool = False


@dataclass(frozen=True)
class Start:
    name: str
    Ht: Any  # an array, or `Packed`
    first: FirstRows | None = None  # None: solve W from H
    W: Any = None  # for `given_rows`
    momentum: float = 0.3  # little, since a start that is near its end would overshoot
    past: Past = Past()  # noqa: RUF009
    columns: Columns | None = None  # those that `Ht` has, if not all
    shrinkage: Shrinkage | None = None  # None: guess it, if the fit shrinks


class Step(NamedTuple):
    """What a pass achieved. No method writes to this `Ht` again, so the loop may keep it."""

    Ht: Any
    squared_error: float
    objective: float
    diagnosis: Diagnosis | None = None
    gram_W: Array | None = None
    gram_H: Array | None = None  # of the H that `objective` was measured at
    cross: Array | None = None  # AᵀW
    further: float = 0.0  # the estimated gain of H's update, if `objective` was measured before it
    momentum: float = Start.momentum
    repairs: int = 0
    settled: bool | None = None  # from a method that has its own test of convergence
    solved: Any = None  # if the pass solved the final W for this `Ht`: a `final.Solved`
    shrinkage: Shrinkage | None = None


class Method(ABC, Generic[State]):
    """An algorithm. All that changes is in its `State`, whose memory `update` may reuse."""

    turns = 1  # passes in which all of H is updated once

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self.dtype = problem, problem.settings, problem.dtype
        self.penalty_W, self.penalty_H = problem.penalties

    @staticmethod
    def widths(settings: Settings) -> Widths:
        return Widths(settings.r, settings.r)

    @abstractmethod
    def begin(self, start: Start) -> State: ...

    @abstractmethod
    def job(self, state: State) -> Job[Any]:
        """The pass: it updates W, and sums what H's update needs."""

    @abstractmethod
    def update(self, state: State, sums: Any) -> tuple[State, Step]:
        """Update H."""

    def penalty(self, sums: Any, Ht: Array) -> float:
        """On both factors. W's follows from the `column_sums` and the `gram` of a pass."""
        on_W, on_H = self.penalty_W, self.penalty_H
        of_W = on_W.from_sums(sums.column_sums, sums.gram.diagonal()) if on_W else 0.0
        return of_W + (on_H.from_sums(column_sums(Ht), column_squares(Ht)) if on_H else 0.0)
