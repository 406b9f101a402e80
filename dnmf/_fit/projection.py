"""W from H. The W that a fit returns and the one from `transform` are this same computation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import xlogy

from dnmf._engine.engine import Engine
from dnmf._engine.lazy import LazyRows
from dnmf._engine.panels import Panel
from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._fit.method import parallel_gram
from dnmf._fit.survey import inspect
from dnmf._kernels.elementwise import inner
from dnmf._solvers.base import Penalty, gram_of
from dnmf._solvers.exact import Exact
from dnmf._solvers.mu import kl_step
from dnmf._types import Array

_KL_STEPS = 200
_FLAT = 1e-5  # a curvature at which float32's noise in A Hᵀ would show in the error
_CANCELLATION = 1e-3  # a share of ‖A‖² below which the error needs float64 products


class Projection:
    """Solves any rows of W against a fixed H, for the Frobenius loss."""

    def __init__(self, Ht: Array, penalty: Penalty, gram: Array | None = None) -> None:
        """`gram` is HHᵀ, where H has columns beside these in which the rows are zero."""
        self.Ht, self.penalty = Ht, penalty
        self.gram = parallel_gram(Ht, np.float64) if gram is None else gram
        self._exact = Exact(penalty.fold_gram(self.gram), Ht.dtype)

    def __sizeof__(self) -> int:
        return self.Ht.nbytes

    def solve(self, A: Panel) -> tuple[Array, Array]:
        """W, and A Hᵀ."""
        cross = A.times(self.Ht.astype(np.float64) if self._exact.curvature < _FLAT else self.Ht)
        return self.from_cross(cross), cross

    def from_cross(self, cross: Array) -> Array:
        return self._exact(self.penalty.fold_cross(cross))

    def squared_error(self, A: Panel, W: Array, cross: Array, squares: float) -> float:
        fitted = float(np.vdot(gram_of(W.astype(np.float64, copy=False)), self.gram))
        error = squares - 2 * inner(cross, W) + fitted
        if error < _CANCELLATION * squares and cross.dtype != np.float64:
            error = squares - 2 * inner(A.times(self.Ht.astype(np.float64)), W) + fitted
        return float(error)

    def loss(self, A: Panel, W: Array, squared_error: float) -> float:
        return squared_error / 2

    def gradients(self, A: Panel, W: Array, cross: Array, sums: Sums) -> Array:
        """Return ∇W, and add to `sums` what `gradient_H` needs. Neither has the penalty."""
        A.add_transposed_times(W, sums, "gain")
        return W @ self.gram - cross

    def gradient_H(self, sums: Sums) -> Array:
        return self.Ht @ sums["gram"] - sums["gain"]


def kl_floor(dtype: Any) -> float:
    """The least that WH counts as, so that A / WH stays finite."""
    return float(np.finfo(dtype).tiny ** 0.5)


def kl_divergence(A: Panel, quotient: Panel, W: Array, H_sums: Array) -> float:
    """Σ A log(A / WH) − A + WH, given the quotient A / WH."""
    terms = xlogy(A.values, np.maximum(quotient.values, np.finfo(W.dtype).tiny))
    fitted = W.sum(axis=0, dtype=np.float64) @ H_sums
    return float(terms.sum(dtype=np.float64) - A.values.sum(dtype=np.float64) + fitted)


def kl_rows(A: Panel, Ht: Array, H_sums: Array, penalty: Penalty, steps: int) -> Array:
    """W for the KL loss, from equal loadings that match each row's total."""
    totals = A.times(np.ones((len(Ht), 1), Ht.dtype))
    W = np.repeat(totals / Ht.dtype.type(H_sums.sum() or 1), Ht.shape[1], axis=1)
    for _ in range(steps):
        kl_step(W, A.over_product(W, Ht, kl_floor(W.dtype)).times(Ht), H_sums, penalty)
    return W


class KLProjection(Projection):
    def __init__(
        self, Ht: Array, penalty: Penalty, gram: Array | None = None, sums: Array | None = None
    ) -> None:
        super().__init__(Ht, penalty, gram)
        self.sums = Ht.sum(axis=0, dtype=np.float64) if sums is None else sums

    def solve(self, A: Panel) -> tuple[Array, Array]:
        return kl_rows(A, self.Ht, self.sums, self.penalty, _KL_STEPS), A.times(self.Ht)

    def loss(self, A: Panel, W: Array, squared_error: float) -> float:
        return kl_divergence(A, A.over_product(W, self.Ht, kl_floor(W.dtype)), W, self.sums)

    def gradients(self, A: Panel, W: Array, cross: Array, sums: Sums) -> Array:
        quotient = A.over_product(W, self.Ht, kl_floor(W.dtype))
        quotient.add_transposed_times(W, sums, "gain")
        sums.add("sums", W.sum(axis=0, dtype=np.float64))
        return self.sums - quotient.times(self.Ht)

    def gradient_H(self, sums: Sums) -> Array:
        return sums["sums"] - sums["gain"]


def projection(Ht: Array, loss: str, penalty: Penalty, columns: Array | None = None) -> Projection:
    """`columns` gives, for each column of the new rows, its place in H, or −1."""
    aligned, gram = Ht, None
    if columns is not None:
        aligned, gram = Ht[columns] * (columns >= 0)[:, None], parallel_gram(Ht, np.float64)
    if loss == "kl":
        return KLProjection(aligned, penalty, gram, Ht.sum(axis=0, dtype=np.float64))
    return Projection(aligned, penalty, gram)


@dataclass(frozen=True)
class SolveW:
    """The last pass of a fit, and the only one of a transform."""

    projection: Projection
    gather: bool
    transposed: bool = False
    name = "solve-W"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        visit.state = None
        squares = float(inspect(visit)[0].sum())
        W, cross = self.projection.solve(visit.A)
        error = self.projection.squared_error(visit.A, W, cross, squares)
        sums.add("squared error", error)
        sums.add("loss", self.projection.loss(visit.A, W, error))
        sums.add("penalty", self.projection.penalty.value(W))
        if self.gather:
            sums.keep("W", visit.rows.start, W)
        else:
            sums.keep("hashes", visit.rows.start, visit.A.hash(0))
        if self.transposed:
            visit.A.add_transposed_times(W.astype(np.float64), sums, "cross")


@dataclass(frozen=True)
class _SolveLater:
    projection: Projection
    hashes: dict[int, int]  # of each panel as the fit saw it

    def __sizeof__(self) -> int:
        return self.projection.Ht.nbytes

    def __call__(self, visit: Visit) -> Array:
        if not self.hashes:
            inspect(visit)
        elif visit.A.hash(0) != self.hashes[visit.rows.start]:
            raise ValueError(
                f"Rows {visit.rows.start} to {visit.rows.stop - 1} of the input have changed since "
                "the fit, and W is computed from them. Use `transform` on the new data; save a "
                "result before its input is replaced."
            )
        return self.projection.solve(visit.A)[0]


def fits_on_driver(engine: Engine, r: int) -> bool:
    return engine.shape[0] * r * engine.dtype.itemsize <= engine.driver.room / 4


def loadings(
    engine: Engine, projection: Projection, sums: Sums | None, lazy: bool
) -> Array | LazyRows:
    """W in the form that the caller gets: what `SolveW` gathered, or else a promise of it."""
    if sums is not None and "W" in sums:
        blocks = sums.in_order("W")
        return LazyRows.from_blocks(blocks) if lazy else np.vstack(blocks)
    later = _SolveLater(projection, {} if sums is None else sums["hashes"])
    return LazyRows.from_panels(engine, later, projection.Ht.shape[1])
