"""W from H. The W that a fit returns and the one from `transform` are this same computation."""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.packed import Factor, Packed
from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Job, Work
from dnmf._engine.reading import inspect
from dnmf._kernels.elementwise import column_sums
from dnmf._losses.base import Loss, Projection, Solution
from dnmf._losses.shrinkage import Shrinkage
from dnmf._losses.touched import Touched, projection_on
from dnmf._methods.evidence import learnt
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.method import Method, Start, Step
from dnmf._methods.problem import Problem
from dnmf._solvers.base import Penalty
from dnmf._types import Array


@dataclass(frozen=True)
class Peaks:
    """The largest value of A, and of each of W's columns."""

    A: float
    W: Array

    def __add__(self, other: "Peaks") -> "Peaks":
        return Peaks(max(self.A, other.A), np.maximum(self.W, other.W))


class Totals(NamedTuple):
    """Of exactly the factors that are returned."""

    squared_error: float
    loss: float
    penalty: float  # on W
    gram: Array  # WᵀW
    column_sums: Array
    W: list[Array]  # if it is gathered
    written: Any  # the writer's own total
    cross: Any = None  # AᵀW, if it was asked for
    scatter: Any = None  # if W is shrunk
    peaks: Peaks | None = None  # if entries may be missing


@dataclass(frozen=True)
class SolveW:
    """The last pass of a fit, and the only one of a transform."""

    projection: Projection
    gather: bool = False
    write: Callable[[int, Array], Any] | None = None  # called with a first row and a block of W
    with_cross: bool = False
    check: bool = False  # whether to refuse bad values, which `transform` has not seen before
    name = "solve-W"

    def __sizeof__(self) -> int:
        return self.projection.Ht.nbytes

    @property
    def is_packed(self) -> bool:
        return self.projection.is_packed

    def only(self, touched: Array) -> "SolveW":
        assert isinstance(self.projection, Touched)
        return replace(self, projection=self.projection.only(touched))

    def __call__(self, work: Work) -> Totals:
        work.cache = None
        return self.totals(work, self.solution(work))

    def solution(self, work: Work) -> Solution:
        if self.check:
            inspect(work.A, work.rows.start)
        return self.projection.solve(work.A, work.workspace)

    def rows(self, work: Work) -> Array:
        return _divided(self.solution(work).W, work.A.row_scale)

    def totals(self, work: Work, found: Solution) -> Totals:
        A, W = work.A, _divided(found.W, work.A.row_scale)
        return Totals(
            found.squared_error,
            found.loss,
            self.projection.penalty.value(found.W),
            found.gram,
            column_sums(found.W),
            [W] if self.gather else [],
            self.write and self.write(work.rows.start, W),
            TransposedProduct(A, W.astype(np.float64)) if self.with_cross else None,
            found.scatter,
            None if A.weights is None else Peaks(A.values.max(initial=0), W.max(axis=0, initial=0)),
        )


def _divided(X: Array, scale: Array | None) -> Array:
    """Weights of rows or columns were multiplied into A, and so into W or Hᵀ."""
    if scale is None:
        return X
    return np.divide(X, scale[:, None], out=np.zeros_like(X), where=scale[:, None] > 0)


@dataclass(frozen=True)
class Ending:
    """How a fit's last H becomes the job that solves for the W that is returned."""

    loss: Loss
    penalty: Penalty  # on W
    normalize: bool  # give each component the size one
    gather: bool
    new_writer: Callable[[], Any] | None = None
    column_scale: Array | None = None  # what column weights have multiplied H by
    shrinkage: Shrinkage | None = None  # that goes with the H to come

    def job(self, Ht: Factor) -> SolveW:
        return SolveW(self.projection(Ht), self.gather, self.new_writer and self.new_writer())

    def projection(self, Ht: Factor) -> Projection:
        lengths = self.lengths(Ht)
        shrinkage = self.shrinkage and self.shrinkage.divided(lengths)
        return projection_on(Ht / lengths.astype(Ht.dtype), self.loss, self.penalty, shrinkage)

    def lengths(self, Ht: Factor) -> Array:
        """What the components are divided by."""
        if not self.normalize:
            return np.ones(Ht.shape[1])
        lengths = self.loss.lengths(self.unscaled(Ht))
        return np.where(lengths > 0, lengths, 1)

    def unscaled(self, Ht: Any) -> Any:
        return _divided(Ht, self.column_scale)


class Solved(NamedTuple):
    """A pass that solved the final W."""

    projection: Projection
    totals: Totals
    updated: Array | None = None  # the Hᵀ that a method made of the same pass

    def objective(self, problem: Problem) -> float:
        totals, Ht, on_H = self.totals, self.projection.Ht, problem.penalties[1]
        if shrinkage := self.projection.shrinkage:
            return learnt(problem, shrinkage, totals.scatter, Ht, totals.squared_error)[1]
        return max(totals.loss, 0.0) + totals.penalty + penalty_of(Ht, on_H)


def penalty_of(Ht: Factor, penalty: Penalty) -> float:
    if isinstance(Ht, Packed):
        return penalty.from_sums(Ht.moments.sums, Ht.moments.gram.diagonal())
    return penalty.value(Ht)


@dataclass(frozen=True)
class _AlsoFinal:
    final: SolveW
    job: Any
    lengths: Array  # the lengths of the job's components, divided by those in `final`
    name = "final-update-W"

    def __call__(self, work: Work) -> tuple[Totals, Any]:
        found, work.cache = self.final.solution(work), None
        terms = self.job.terms(work, found.W / self.lengths.astype(found.W.dtype))
        return self.final.totals(work, found), terms


class Finishing(Method[Iterate]):
    """Another method, which in the given passes takes the final W for its own.

    A fit can end on such a pass, which saves a read. Its step is that of the H before the update.
    """

    def __init__(self, method: Extrapolating, ending: Ending, passes: Container[int]) -> None:
        super().__init__(method.problem)
        self._method, self._ending, self._passes, self.turns = method, ending, passes, method.turns

    @classmethod
    def around(cls, method: Method[Any], ending: Ending, passes: Container[int]) -> Method[Any]:
        return cls(method, ending, passes) if isinstance(method, Extrapolating) else method

    def begin(self, start: Start) -> Iterate:
        return self._method.begin(start)

    def job(self, state: Iterate) -> Job[Any]:
        job, ending = self._method.job(state), replace(self._ending, shrinkage=state.shrinkage)
        if state.loadings.iteration not in self._passes:
            return job
        return _AlsoFinal(
            ending.job(state.ahead), self._method.for_terms(job), ending.lengths(state.ahead)
        )

    def update(self, state: Iterate, sums: Any) -> tuple[Iterate, Step]:
        if state.loadings.iteration not in self._passes:
            return self._method.update(state, sums)
        ending, totals = replace(self._ending, shrinkage=state.shrinkage), sums[0]
        solved = Solved(projection := ending.projection(state.ahead), totals)
        state, step = self._method.update(state, sums[1])
        objective = solved.objective(self.problem)
        return state, Step(
            projection.Ht,
            totals.squared_error,
            objective,
            step.diagnosis,
            further=objective - (step.objective - step.further),
            repairs=step.repairs,
            solved=solved if step.shrinkage else solved._replace(updated=step.Ht),
            shrinkage=projection.shrinkage,
        )
