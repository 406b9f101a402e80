"""What a method is, and the steps that methods share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from dnmf._engine.partitions import Job, Work
from dnmf._losses.frobenius import COARSE_GRAM, COARSE_PRODUCT
from dnmf._methods.loadings import FirstRows, Loadings
from dnmf._methods.momentum import Momentum
from dnmf._methods.problem import Problem
from dnmf._records import Diagnosis
from dnmf._solvers.repair import Edit
from dnmf._types import Array

State = TypeVar("State")

FLOAT32_FLOOR = 1e-7  # of ‖A‖²: the least squared error that float32 sums can show
_CHEAP_PASS = 2e5  # multiplications, at which float64 sums cost nothing that one could notice
_LOPSIDED = 1e16  # a ratio of a component's squared norms in W and H


@dataclass(frozen=True)
class Start:
    name: str
    Ht: Array
    first: FirstRows | None = None  # None: solve W from H
    W: Any = None  # for `given_rows`
    momentum: float | None = None  # that an earlier run has built up


@dataclass(frozen=True)
class Iterate:
    """The state that all extrapolating methods have."""

    Ht: Array  # the last iterate
    ahead: Array  # where the next pass starts from
    loadings: Loadings
    momentum: Momentum


class Step(NamedTuple):
    """What a pass achieved. No method writes to this `Ht` again, so the loop may keep it."""

    Ht: Array
    squared_error: float
    objective: float
    diagnosis: Diagnosis | None = None
    gram_W: Array | None = None
    cross: Array | None = None  # AᵀW
    further: float = 0.0  # the estimated gain of H's update, if `objective` was measured before it
    momentum: float | None = None
    repairs: int = 0
    settled: bool | None = None  # from a method that has its own test of convergence


class SharesItsPass(Protocol):
    """A job that can take its W from elsewhere, so that its pass may be the last."""

    Ht: Array

    def terms(self, work: Work, W: Array) -> Any: ...


class Method(ABC, Generic[State]):
    """An algorithm. All that changes is in its `State`, whose memory `update` may reuse."""

    takes_exact_W = False  # whether its job is a `SharesItsPass`

    def __init__(self, problem: Problem) -> None:
        self.problem, self.settings, self.dtype = problem, problem.settings, problem.dtype
        self.penalty_W, self.penalty_H = problem.penalties

    @abstractmethod
    def begin(self, start: Start) -> State: ...

    @abstractmethod
    def job(self, state: State) -> Job[Any]:
        """The pass: it updates W, and sums what H's update needs."""

    @abstractmethod
    def update(self, state: State, sums: Any) -> tuple[State, Step]:
        """Update H."""


class Precision(NamedTuple):
    """Which sums are in float64. The error is their difference, which float32 may lose."""

    grams: bool
    products: bool
    share: float = math.inf  # the last squared error, over ‖A‖²

    @classmethod
    def first(cls, problem: Problem) -> "Precision":
        free = problem.dtype == np.float64 or problem.survey.cost * problem.settings.r < _CHEAP_PASS
        return cls(free, free)

    def after(self, share: float, columns: int) -> "Precision":
        change, noise = abs(self.share - share), 3e-7 / math.sqrt(columns)  # of a float32 product
        creeping = share < COARSE_GRAM and change < 1e-6
        visible = noise > 4e-7 * math.sqrt(share) and change < 50 * noise
        products = self.products or share < COARSE_PRODUCT or (creeping and visible)
        return Precision(self.grams or products or creeping, products, share)

    def share_of(self, squares: float, product: float, gram_W: Array, gram_H: Array) -> float:
        """‖A − WH‖² / ‖A‖², from ⟨AᵀW, Hᵀ⟩ and the Gram matrices."""
        share = 1 - (2 * product - float(np.vdot(gram_W, gram_H))) / squares
        return max(share, 0.0 if self.products else FLOAT32_FLOOR)


def held_scale(problem: Problem, gram_W: Array, gram_H: Array) -> Array | None:
    """Keep a component from growing in one factor while it shrinks in the other.

    Returns what H's components must be multiplied by, if anything. W's are divided.
    """
    on_W, on_H, (penalty_W, penalty_H) = gram_W.diagonal(), gram_H.diagonal(), problem.penalties
    if penalty_W and penalty_H:
        return None
    if penalty_W or penalty_H:
        # The free factor would grow to escape the penalty. It is held to the norm √‖A‖,
        # the most that one of a balanced pair can need.
        free = (on_H if penalty_W else on_W) / math.sqrt(problem.squares)
        scale = np.maximum(free, 1) ** (-0.5 if penalty_W else 0.5)
    elif max(sizes := on_W.tolist() + on_H.tolist()) < _LOPSIDED * min(sizes):
        return None  # the usual case, told quickly: no pair can be lopsided
    else:  # a component that only fits round-off drifts, and would overflow in the end
        ratio = np.divide(on_W, on_H, out=np.ones(len(on_W)), where=on_W * on_H > 0)
        scale = np.where((ratio > _LOPSIDED) | (ratio < 1 / _LOPSIDED), ratio**0.25, 1)
    scale[: problem.settings.fixed] = 1
    return None if (scale == 1).all() else scale


def scaled(Ht: Array, scale: Array | None) -> Array:
    return Ht if scale is None else Ht * scale.astype(Ht.dtype)


def scale_edits(scale: Array | None) -> tuple[Edit, ...]:
    """What W must undergo when H is `scaled`."""
    return () if scale is None else (Edit(np.diag(1 / scale)),)


def penalty(
    problem: Problem, sums_W: Any, gram_W: Array, Ht: Array, scale: Array | None = None
) -> float:
    """Both penalties, from W's column sums and Gram matrix as they were before `scale`."""
    on_W, on_H = problem.penalties
    if not (on_W or on_H):
        return 0.0
    factor = 1.0 if scale is None else 1 / scale
    each = on_W.l1 * sums_W * factor + on_W.l2 / 2 * gram_W.diagonal() * factor**2
    return float(each.sum()) + on_H.value(Ht)
