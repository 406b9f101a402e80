"""Losses that must be summed entry by entry: the beta divergences, and any loss with weights."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.packed import Moments
from dnmf._engine.panels import Panel, SparsePanel, TransposedProduct
from dnmf._kernels import multiplicative, newton
from dnmf._kernels.elementwise import column_sums, extrapolate_by_ratio, inner
from dnmf._kernels.sparse import Strips, in_strips
from dnmf._kernels.tall import transposed_times
from dnmf._kernels.workspace import Workspace, frozen
from dnmf._losses.base import Loss, OnArray, Solution
from dnmf._solvers.base import Penalty, gram_of
from dnmf._threads import parallel_gram
from dnmf._types import Array

_REACH = 0.5  # in a bold step, a rising entry gains as if it had this part of an even share
_WARM_UP = 8  # multiplicative steps, which are far cheaper than Newton's first ones
_MOST_STEPS = 200
_TOLERANCE = {4: 1e-7, 8: 1e-13}  # by item size: the relative gain at which Newton's method ends


def _floor(dtype: np.dtype[Any]) -> float:
    """The least that WH counts as, so that no quotient overflows."""
    return float(np.finfo(dtype).tiny ** 0.5)


class Parts(NamedTuple):
    """The two nonnegative parts of the gradient for H, which is `loss − gain`."""

    gain: Any
    loss: Any  # under the KL loss with no weights, one row that stands for all


class Misfit(NamedTuple):
    loss: float
    squared_error: float  # for an unweighted sparse panel, the caller must still add ‖WH‖²


@dataclass(frozen=True)
class Divergence(Loss):
    beta: float
    weighted: bool = False
    bold: bool = False

    def projection(self, Ht: Array, penalty: Penalty, whole: Moments | None = None) -> "Newton":
        return Newton(Ht, penalty, self, whole)

    @property
    def power(self) -> float:
        """The exponent with which a multiplicative step is sure to descend.

        A `bold` step goes up to twice as far, which descends in practice.
        """
        safe = 1 / (2 - self.beta) if self.beta < 1 else 1 / max(self.beta - 1, 1)
        return min(2 * safe, 1) if self.bold else safe

    def reach(self, sizes: Array) -> Array:
        """For the kernels' steps on one factor, from the column sums of the other."""
        part = _REACH * self.bold / len(sizes)
        return np.divide(part, sizes, out=np.zeros_like(sizes), where=sizes > _floor(sizes.dtype))

    def rescale(
        self, X: Array, parts: Parts, sizes: Array, penalty: Penalty, fixed: int = 0
    ) -> float:
        """A step on rows of either factor. Return about how much it lowers the objective.

        `sizes` are the other factor's column sums.
        """
        gain, loss = (np.ascontiguousarray(np.atleast_2d(part), X.dtype) for part in parts)
        sizes, free = sizes.astype(X.dtype), (np.arange(len(sizes)) >= fixed).astype(X.dtype)
        rule = float(self.power), float(penalty.l1), float(penalty.l2)
        return multiplicative.rescale_rows(X, gain, loss, (sizes, self.reach(sizes), free), rule)

    @property
    def is_plain_kl(self) -> bool:
        return self.beta == 1 and not self.weighted

    def misfit(self, A: Panel, fitted: Array, mass: float) -> Misfit:
        """From WH at A's stored entries. `mass` is the sum of WH over all of them."""
        a, beta = A.values.astype(fitted.dtype, copy=False), self.beta
        weights = None if self.is_plain_kl else A.weights

        def weighed(terms: Array) -> Array:
            return terms if weights is None else terms * weights

        if isinstance(A, SparsePanel) and weights is None:
            squared_error = inner(a, a) - 2 * inner(a, fitted)
        else:
            residual = a - fitted
            squared_error = inner(weighed(residual), residual)
        if beta == 2:
            return Misfit(squared_error / 2, squared_error)
        y = np.maximum(fitted, _floor(fitted.dtype))
        if beta not in (0, 1):
            terms = (a**beta + y ** (beta - 1) * ((beta - 1) * y - beta * a)) / (beta * (beta - 1))
            return Misfit(float(weighed(terms).sum(dtype=np.float64)), squared_error)
        ratio = np.maximum(np.divide(a, y, out=y), np.finfo(y.dtype).tiny, out=y)
        if beta == 0:
            terms = weighed(ratio - np.log(ratio) - 1)
            return Misfit(float(terms.sum(dtype=np.float64)), squared_error)
        mass = mass if weights is None else inner(weights, fitted)
        logs = np.subtract(np.log(ratio, out=ratio), 1, out=ratio)
        return Misfit(inner(weighed(a), logs) + mass, squared_error)

    def factors(self, A: Panel, fitted: Array) -> tuple[Array, Array | None]:
        """Each entry's factor in the gradient's two `Parts`. The second is None if it is all 1."""
        weights = None if self.is_plain_kl else A.weights
        if self.beta == 2 and weights is not None:
            return weights * A.values, weights * fitted
        y = np.maximum(fitted, _floor(fitted.dtype))
        loss = weights
        if self.beta != 1:
            loss = y ** (self.beta - 1) if weights is None else weights * y ** (self.beta - 1)
        gain = np.divide(A.values, y, out=y)
        return gain if loss is None else np.multiply(gain, loss, out=gain), loss


def flat_rows(A: Panel, Ht: Array, H_sums: Array) -> Array:
    """Loadings that give each component an equal part of a row's total."""
    totals = A.times(np.ones((len(Ht), 1), Ht.dtype))
    shares = np.divide(1, len(H_sums) * H_sums, where=H_sums > 0, out=0 * H_sums)
    return totals * shares.astype(totals.dtype)


@dataclass(frozen=True)
class Stepper:
    """Multiplicative updates of W against a fixed H, and the sums for H's own."""

    loss: Divergence
    Ht: Array
    penalty: Penalty
    whole: Moments | None = None

    @cached_property
    def H_sums(self) -> Array:
        return self.whole.sums if self.whole else column_sums(self.Ht)

    @cached_property
    def _Ht_in_strips(self) -> Array:
        return in_strips(self.Ht)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the fields. The strips are laid out for this process's processor."""
        return Stepper, tuple(getattr(self, field.name) for field in fields(self))

    def improve(self, A: Panel, W: Array, steps: int) -> None:
        if isinstance(A, SparsePanel):
            self._fused(A, W, steps, W[:0], 0.0, [])
            return
        for _ in range(steps):
            gain, loss = self.loss.factors(A, W @ self.Ht.T)
            parts = Parts(gain @ self.Ht, self.H_sums if loss is None else loss @ self.Ht)
            self.loss.rescale(W, parts, self.H_sums, self.penalty)

    def improve_and_sum(
        self, A: Panel, W: Array, steps: int, last: Array, momentum: float, workspace: Workspace
    ) -> tuple[Array, Parts]:
        """Improve W. Unless `last` is empty, then copy W into it and extrapolate W.

        Return WH at A's stored entries, and the panel's sums for H.
        """
        count = 1 if self.loss.is_plain_kl else 2
        sums = workspace.own(
            self, lambda: [Strips(len(self.Ht), W.shape[1], W.dtype) for _ in range(count)]
        )
        if isinstance(A, SparsePanel):
            fitted = self._fused(A, W, steps, last, momentum, sums)
        else:
            self.improve(A, W, steps)
            if len(last):
                extrapolate_by_ratio(W, last, momentum)
            fitted = W @ self.Ht.T
            for total, factors in zip(sums, self.loss.factors(A, fitted), strict=False):
                total += transposed_times(np.asarray(factors), W)
        return fitted, Parts(sums[0], column_sums(W) if count == 1 else sums[1])

    def slopes(self, A: Panel, W: Array) -> tuple[Panel, bool]:
        """The loss's derivative at each stored entry, and whether all entries add 1 to that."""
        gain, loss = self.loss.factors(A, A.fitted(W, self.Ht))
        return replace(A, values=-gain if loss is None else loss - gain), loss is None

    def gradients(self, A: Panel, W: Array) -> tuple[Array, Any]:
        """As `Projection.gradients`."""
        slopes, plus_one = self.slopes(A, W)
        total = TransposedProduct(slopes, W), plus_one * W.sum(axis=0)
        return slopes.times(self.Ht) + plus_one * self.H_sums, total

    def _fused(
        self, A: SparsePanel, W: Array, steps: int, last: Array, momentum: float, sums: list[Strips]
    ) -> Array:
        loss, fitted = self.loss, np.empty(len(A.values), W.dtype)
        weights = frozen(A.values[:0], W.dtype) if loss.is_plain_kl else A.weights
        numbers = loss.beta, loss.power, _floor(W.dtype), self.penalty.l1, self.penalty.l2
        multiplicative.update_rows(
            (A.indptr, A.indices, A.values, weights),
            (W, last, self._Ht_in_strips, self.H_sums, loss.reach(self.H_sums.astype(W.dtype))),
            [total.open_for(len(W)) for total in sums],
            (*map(float, numbers), steps, float(momentum)),
            fitted,
        )
        return fitted


class Newton(OnArray):
    def __init__(
        self, Ht: Array, penalty: Penalty, loss: Divergence, whole: Moments | None
    ) -> None:
        super().__init__(Ht, penalty)
        self._loss, self._whole, self._steps = loss, whole, Stepper(loss, Ht, penalty, whole)

    def on(self, Ht: Array) -> "Newton":
        return Newton(Ht, self.penalty, self._loss, self._whole)

    @cached_property
    def _gram(self) -> Array:
        return self._whole.gram if self._whole else parallel_gram(self.Ht, np.float64)

    @cached_property
    def precise_Ht(self) -> Array:
        return frozen(self.Ht, np.float64)

    def rows(self, A: Panel, workspace: Workspace) -> Array:
        return self._solved(A)[0].astype(self.Ht.dtype)

    def solve(self, A: Panel, workspace: Workspace, near: Array | None = None) -> Solution:
        W, fitted = self._solved(A) if near is None else self._from(A, near, 1)
        mass, loss = W.sum(axis=0) @ self._steps.H_sums, self._loss
        gram, (value, error) = gram_of(W), loss.misfit(A.expanded(W.dtype), fitted, mass)
        if isinstance(A, SparsePanel) and loss.is_plain_kl:
            error += float(np.vdot(gram, self._gram))
        if loss.beta <= 1 and A.values[fitted == 0].any():
            value = np.inf
        return Solution(W.astype(self.Ht.dtype), gram, error, value, fitted)

    def improve(self, A: Panel, W: Array) -> None:
        """One step, which is enough for a W that was the best for a similar H."""
        W[:] = self._from(A, W, 1)[0]

    def _solved(self, A: Panel) -> tuple[Array, Array]:
        W = flat_rows(A, self.Ht, self._steps.H_sums)
        self._steps.improve(A, W, 0 if self._loss.is_squared else _WARM_UP)
        return self._from(A, W, _MOST_STEPS)

    def _from(self, A: Panel, W: Array, most: int) -> tuple[Array, Array]:
        """W, and WH at A's stored entries, in float64."""
        loss, steps, float64 = self._loss, self._steps, np.dtype(np.float64)
        W, A, fitted = W.astype(float64), A.expanded(float64), np.empty(A.values.shape)
        if isinstance(A, SparsePanel):
            places = A.indptr, A.indices
        else:
            places = (
                frozen(np.arange(len(W) + 1) * A.shape[1], np.int64),
                frozen(np.arange(A.shape[1]), np.int32),
            )
        weights = A.weights if A.weights is not None and not loss.is_plain_kl else A.values[:0]
        numbers = loss.beta, self.penalty.l1, self.penalty.l2, _TOLERANCE[self.Ht.itemsize]
        newton.solve_rows(
            (*places, A.values.reshape(-1), weights.reshape(-1)),
            frozen(self.Ht, None),
            steps.H_sums,
            (*map(float, numbers), most),
            W,
            fitted.reshape(-1),
        )
        return W, fitted

    def gradients(self, A: Panel, W: Array) -> tuple[Array, Any]:
        return self._steps.gradients(A, W)

    def gradient_H(self, total: Any) -> Array:
        return total[0] + total[1]
