"""Losses that must be summed entry by entry: the beta divergences, and any loss with weights."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Factor, Tile, joined
from dnmf._engine.panels import DensePanel, Panel, SparsePanel, TransposedProduct
from dnmf._kernels import multiplicative, newton
from dnmf._kernels.elementwise import extrapolate_by_ratio, inner
from dnmf._kernels.sparse import in_strips
from dnmf._kernels.workspace import Workspace, frozen
from dnmf._losses import long_rows
from dnmf._losses.base import Loss, Projection, Solution
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array


def _floor(dtype: np.dtype[Any]) -> float:
    """Return the least value that an entry of WH counts as, so that no quotient overflows."""
    return float(np.finfo(dtype).tiny ** 0.5)


class Parts(NamedTuple):
    """The two nonnegative parts of a factor's gradient, which is `loss − gain`.

    They are the numerator and the denominator of the multiplicative update.
    """

    gain: Any
    loss: Any  # under plain KL it is the same for all rows, so one row is enough


class Misfit(NamedTuple):
    loss: float
    squared_error: float  # for an unweighted sparse panel, the caller must still add ‖WH‖²


@dataclass(frozen=True)
class Divergence(Loss):
    beta: float
    weighted: bool = False
    bold: bool = False  # whether multiplicative steps may be longer than those proven to descend

    def projection(self, Ht: Factor, penalty: Penalty) -> "Newton":
        return Newton(Stepper(self, Ht, penalty, Ht.sums), Ht.gram if self.is_plain_kl else None)

    def gradient_H(self, X: Array, total: Array, gram_W: Array, sums_W: Array) -> Array:
        return total + sums_W * self.is_plain_kl

    @property
    def power(self) -> float:
        """The exponent of the ratio gain / loss in a multiplicative step.

        The safe exponent is sure to lower the objective. A `bold` step goes up to twice as far,
        which lowers it in practice.
        """
        safe = 1 / (2 - self.beta) if self.beta < 1 else 1 / max(self.beta - 1, 1)
        return min(2 * safe, 1) if self.bold else safe

    def reach(self, sizes: Array) -> Array:
        """Return for each component the value below which an entry is small, per unit of total.

        The total is the sum of the entry's row of WH. An entry is small if it explains less than
        half of an even share of that. In a `bold` step, a small entry that would rise does so as if
        it were larger, so that it can leave zero. Otherwise no entry counts as small.

        `sizes` are the column sums of the other factor.
        """
        part = 0.5 * self.bold / len(sizes)
        return np.divide(part, sizes, out=np.zeros_like(sizes), where=sizes > _floor(sizes.dtype))

    def rescale(
        self, X: Array, parts: Parts, sizes: Array, penalty: Penalty, fixed: int = 0
    ) -> float:
        """Take a multiplicative step on rows X of either factor, in place.

        Return an estimate of how much it lowers the objective. `sizes` are the other factor's
        column sums.
        """
        gain, loss = (np.ascontiguousarray(np.atleast_2d(part), X.dtype) for part in parts)
        sizes, free = sizes.astype(X.dtype), (np.arange(len(sizes)) >= fixed).astype(X.dtype)
        rule = float(self.power), float(penalty.l1), float(penalty.l2)
        return multiplicative.rescale_rows(X, gain, loss, (sizes, self.reach(sizes), free), rule)

    @property
    def is_plain_kl(self) -> bool:
        """Whether this is the KL loss with no weights."""
        return self.beta == 1 and not self.weighted

    def misfit(self, A: Panel, fitted: Array, mass: float) -> Misfit:
        """Return a panel's loss and squared error, given WH at its stored entries.

        `mass` is the sum of WH over the whole panel, including the zeros that are not stored. Only
        the plain KL loss needs it.
        """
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
        """Return weights × A × (WH)^(β−2) and weights × (WH)^(β−1), at A's stored entries.

        Their products with one factor are the `Parts` of the other's gradient. The second is None
        under plain KL, where it is all ones.
        """
        weights = None if self.is_plain_kl else A.weights
        if self.beta == 2 and weights is not None:
            return weights * A.values, weights * fitted
        y = np.maximum(fitted, _floor(fitted.dtype))
        loss = weights
        if self.beta != 1:
            loss = y ** (self.beta - 1) if weights is None else weights * y ** (self.beta - 1)
        gain = np.divide(A.values, y, out=y)
        return gain if loss is None else np.multiply(gain, loss, out=gain), loss


def flat_rows(A: Panel, H_sums: Array) -> Array:
    """Return a W that gives each component an equal part of each row's total."""
    totals = A.times(np.ones((A.shape[1], 1), A.values.dtype))
    shares = np.divide(1, len(H_sums) * H_sums, where=H_sums > 0, out=0 * H_sums)
    return totals * shares.astype(totals.dtype)


@dataclass(frozen=True)
class Stepper:
    """Takes multiplicative steps on W, while H stays constant."""

    loss: Divergence
    Ht: Factor  # all of Hᵀ, or only the rows that a tile needs
    penalty: Penalty
    H_sums: Array  # the column sums of all of Hᵀ, even if `Ht` is only a tile's part

    def improve(self, A: Panel, W: Array, steps: int, last: Array, momentum: float = 0.0) -> Array:
        """Take `steps` steps on W in place, and return WH at A's stored entries.

        Unless `last` is empty, W is then extrapolated away from `last` by `momentum`, and `last` is
        overwritten with the W before that extrapolation.
        """
        if isinstance(A, SparsePanel):
            tiles = self.Ht.tiles(A, Workspace())
            return joined([self._fused(each, W, steps, last, momentum) for each in tiles])
        for _ in range(steps):
            gain, loss = (
                self.H_sums if part is None else self.Ht.product(replace(A, values=part))
                for part in self.loss.factors(A, self.Ht.fitted(A, W))
            )
            self.loss.rescale(W, Parts(gain, loss), self.H_sums, self.penalty)
        if len(last):
            extrapolate_by_ratio(W, last, momentum)
        return self.Ht.fitted(A, W)

    def _fused(self, tile: Tile, W: Array, steps: int, last: Array, momentum: float) -> Array:
        """Do the work of `improve` for one sparse tile, in a single compiled loop over its rows."""
        (rows, A, Ht), loss = tile, self.loss
        assert isinstance(A, SparsePanel)
        weights = frozen(A.values[:0], W.dtype) if loss.is_plain_kl else A.weights
        numbers = loss.beta, loss.power, _floor(W.dtype), self.penalty.l1, self.penalty.l2
        reach, fitted = loss.reach(self.H_sums.astype(W.dtype)), np.empty(len(A.values), W.dtype)
        multiplicative.update_rows(
            (A.indptr, A.indices, A.values, weights),
            (W[rows], last[rows], Ht.once(in_strips), self.H_sums, reach),
            (*map(float, numbers), steps, float(momentum)),
            fitted,
        )
        return fitted


class Newton(Projection):
    """Solves each row of W by Newton's method, in float64."""

    def __init__(self, stepper: Stepper, gram: Array | None = None) -> None:
        """`gram` is HHᵀ. `solve` needs it for the squared error at the zeros of a sparse panel."""
        super().__init__(stepper.Ht, stepper.penalty)
        self._loss, self._stepper, self._gram = stepper.loss, stepper, gram

    def rows(self, A: Panel, workspace: Workspace) -> Array:
        return self.improved(A, None)[0].astype(self.Ht.dtype)

    def solve(self, A: Panel, workspace: Workspace) -> Solution:
        (W, fitted), loss = self.improved(A, None), self._loss
        mass = W.sum(axis=0) @ self._stepper.H_sums
        gram, (value, error) = gram_of(W), loss.misfit(A.expanded(W.dtype), fitted, mass)
        if isinstance(A, SparsePanel) and self._gram is not None:
            error += float(np.vdot(gram, self._gram))
        # With β ≤ 1, a positive entry fitted as zero has an infinite loss, which `misfit` hides.
        if loss.beta <= 1 and A.values[fitted == 0].any():
            value = np.inf
        return Solution(W.astype(self.Ht.dtype), gram, error, value)

    def improved(self, A: Panel, near: Array | None) -> tuple[Array, Array]:
        """Return an optimized W, and WH at A's stored entries, both in float64.

        Without `near`, W is solved from scratch. `near` is the best W for a similar H, and from
        there a single step of Newton's method is taken, which is enough.
        """
        if isinstance(A, DensePanel):
            return self._of_tile(A, self.Ht, near)
        found = (
            self._of_tile(part, Ht, None if near is None else near[rows])
            for rows, part, Ht in self.Ht.tiles(A, Workspace())
        )
        W, fitted = zip(*found, strict=True)
        return joined(W), joined(fitted)

    def _of_tile(self, A: Panel, Ht: Factor, W: Array | None) -> tuple[Array, Array]:
        # From scratch, the tolerance is meant to end the search, and 200 steps are only a limit.
        loss, stepper, steps = self._loss, replace(self._stepper, Ht=Ht), 200 if W is None else 1
        if W is None:
            W = flat_rows(A, stepper.H_sums)
            if not loss.is_squared:  # multiplicative steps are far cheaper than Newton's first ones
                stepper.improve(A, W, 8, W[:0])
        # The search ends once a step gains less than this share of the row's loss.
        tolerance = 1e-7 if Ht.dtype == np.float32 else 1e-13
        W, A = W.astype(float), A.expanded(np.dtype(float))
        if long_rows.are_long(A, Ht):
            return W, long_rows.solve_rows(A, Ht, loss.beta, self.penalty, tolerance, steps, W)
        if isinstance(A, SparsePanel):
            places = A.indptr, A.indices
        else:
            indptr = np.arange(len(W) + 1) * A.shape[1]
            places = frozen(indptr, np.int64), frozen(np.arange(A.shape[1]), np.int32)
        weights = A.weights if A.weights is not None and not loss.is_plain_kl else A.values[:0]
        fitted = np.empty(A.values.shape)
        newton.solve_rows(
            (*places, A.values.reshape(-1), weights.reshape(-1)),
            frozen(Ht[:], None),
            stepper.H_sums,
            (*map(float, (loss.beta, self.penalty.l1, self.penalty.l2, tolerance)), steps),
            W,
            fitted.reshape(-1),
        )
        return W, fitted

    def gradients(self, A: Panel, W: Array) -> tuple[Array, TransposedProduct]:
        """Return the gradient for W, and the panel's term of the gradient for H.

        Under plain KL, the derivative at each entry is 1 − A / WH. The 1 applies to unstored zeros
        too, so it is added through the factors' column sums: here for W, and in `gradient_H` for H.
        """
        gain, loss = self._loss.factors(A, self.Ht.fitted(A, W))
        slopes = replace(A, values=-gain if loss is None else loss - gain)
        of_ones = self._stepper.H_sums * (loss is None)
        return self.Ht.product(slopes) + of_ones, TransposedProduct(slopes, W)
