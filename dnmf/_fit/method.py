"""A method is what the loop drives: one pass over A for each step."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.shelf import Job
from dnmf._engine.sums import Sums
from dnmf._fit.loadings import FirstRows, Orders
from dnmf._fit.records import Diagnosis
from dnmf._fit.settings import Settings
from dnmf._fit.survey import Survey
from dnmf._solvers.base import Penalty, gram_of
from dnmf._solvers.repair import Edit
from dnmf._threads import over_slabs
from dnmf._types import Array

_CHEAP_PASS = 2e5  # multiplications, at which float64 sums cost nothing that one could notice
_LOPSIDED = 1e16  # a ratio of a component's squared norms in W and H


@dataclass(frozen=True)
class Problem:
    """A surveyed matrix and what to minimize. W is the factor on the panels, Ht the driver's."""

    engine: Engine
    survey: Survey
    settings: Settings
    pull: float = 0.0  # adds ½ pull ‖W − Hᵀ‖², for a symmetric factorization

    def penalties(self) -> tuple[Penalty, Penalty]:
        if self.pull:
            return Penalty(l2=self.pull), Penalty(l2=self.pull)
        if self.engine.transposed:
            return self.settings.penalties(self.engine.shape[::-1])[::-1]
        return self.settings.penalties(self.engine.shape)

    def level(self, objective: float) -> float:
        """An objective on the scale of a relative error, free of the data's units."""
        scale = self.survey.total if self.settings.loss == "kl" else self.survey.squares
        return math.sqrt(max(2 * objective / scale, 0))


@dataclass(frozen=True)
class Start:
    name: str
    Ht: Array
    first: FirstRows | None = None  # None: solve W from H
    W: Any = None  # for `given_rows`


class Outcome(NamedTuple):
    relative_error: float
    objective: float
    diagnosis: Diagnosis | None


def parallel_gram(X: Array, dtype: Any = None) -> Array:
    return over_slabs(lambda rows: gram_of(np.asarray(X[rows], dtype)), X.shape)


class Method(ABC):
    """`step` never writes to an array that it has put in `Ht`, so the loop may keep any."""

    def __init__(self, problem: Problem, start: Start) -> None:
        self.problem, self.settings = problem, problem.settings
        self.dtype = problem.engine.dtype
        self.penalty_W, self.penalty_H = problem.penalties()
        self.Ht = start.Ht
        self.repairs = 0
        self.settled: bool | None = None  # set by a method that has its own test of convergence
        self._start: Start | None = start
        self._iteration = 0
        self._edits: list[Edit] = []
        self._last_share = math.inf
        # The error is a difference of large sums. Once float32 would drown it, they go to float64.
        self._precise = self.dtype == np.float64 or (
            problem.survey.cost * self.settings.r < _CHEAP_PASS
        )

    @abstractmethod
    def step(self) -> Outcome:
        """Update W, then `Ht`."""

    def _orders(self) -> Orders:
        self._iteration += 1
        first = self._start.first if self._start else None
        return Orders(self._iteration, tuple(self._edits), first)

    def _run(self, job: Job) -> Sums:
        sums = self.problem.engine.run(job, aside=self._start and self._start.W)
        self._start, self._edits = None, []
        return sums

    def _squared_error(self, inner: float, gram_W: Array, gram_H: Array) -> float:
        """‖A − WH‖² from ⟨AᵀW, Hᵀ⟩ and the Gram matrices."""
        squares = self.problem.survey.squares
        share = 1 - (2 * inner - float(np.vdot(gram_W, gram_H))) / squares
        share = max(share, 0.0 if self._precise else 1e-7)
        self._precise |= share < 1e-5 or (share < 1e-2 and abs(self._last_share - share) < 1e-6)
        self._last_share = share
        return share * squares

    def _hold_scale(self, gram_W: Array, gram_H: Array) -> Array | None:
        """Keep a component from growing in one factor while it shrinks in the other.

        Returns what H's components must be multiplied by; W's are divided.
        """
        on_W, on_H = gram_W.diagonal(), gram_H.diagonal()
        if self.penalty_W and self.penalty_H:
            return None
        if self.penalty_W or self.penalty_H:
            # The free factor would grow to escape the penalty. It is held to the norm √‖A‖,
            # the most that one of a balanced pair can need.
            free = (on_H if self.penalty_W else on_W) / math.sqrt(self.problem.survey.squares)
            scale = np.maximum(free, 1) ** (-0.5 if self.penalty_W else 0.5)
        else:  # a component that only fits round-off drifts, and would overflow in the end
            ratio = np.divide(on_W, on_H, out=np.ones(len(on_W)), where=on_W * on_H > 0)
            scale = np.where((ratio > _LOPSIDED) | (ratio < 1 / _LOPSIDED), ratio**0.25, 1)
        if (scale == 1).all():
            return None
        self._edits.append(Edit(np.diag(1 / scale)))
        return scale

    def _penalty(self, sums_W: Any, gram_W: Array, Ht: Array, scale: Array | None) -> float:
        """Both penalties, from W's column sums and Gram matrix as they were before `scale`."""
        if not (self.penalty_W or self.penalty_H):
            return 0.0
        factor = 1.0 if scale is None else 1 / scale
        on_W = (
            self.penalty_W.l1 * sums_W * factor
            + self.penalty_W.l2 / 2 * gram_W.diagonal() * factor**2
        )
        return float(on_W.sum()) + self.penalty_H.value(Ht)

    def _outcome(
        self, squared_error: float, objective: float, diagnosis: Diagnosis | None
    ) -> Outcome:
        if not math.isfinite(objective):
            raise FloatingPointError(
                f"The fit overflowed {self.dtype} in iteration {self._iteration}. Pass "
                "dtype='float64', or a start on the scale of the data."
            )
        return Outcome(math.sqrt(squared_error / self.problem.survey.squares), objective, diagnosis)
