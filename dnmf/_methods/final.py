"""W from H. The W that a fit returns and the one from `transform` are this same computation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._engine.reading import inspect
from dnmf._kernels.elementwise import column_sums
from dnmf._losses.base import Projection, Solution
from dnmf._methods.method import SharesItsPass
from dnmf._types import Array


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

    def __call__(self, work: Work) -> Totals:
        work.cache = None
        return self.totals(work, self.solution(work))

    def solution(self, work: Work) -> Solution:
        if self.check:
            inspect(work.A, work.rows.start)
        return self.projection.solve(work.A, work.workspace)

    def rows(self, work: Work) -> Array:
        return _unscaled(work, self.solution(work).W)

    def totals(self, work: Work, found: Solution) -> Totals:
        W = _unscaled(work, found.W)
        return Totals(
            found.squared_error,
            found.loss,
            self.projection.penalty.value(found.W),
            found.gram,
            column_sums(found.W),
            [W] if self.gather else [],
            self.write and self.write(work.rows.start, W),
            TransposedProduct(work.A, W.astype(np.float64)) if self.with_cross else None,
        )


def _unscaled(work: Work, W: Array) -> Array:
    """Row weights were multiplied into A, and so into W."""
    if work.A.row_scale is None:
        return W
    scale = work.A.row_scale[:, None]
    return np.divide(W, scale, out=np.zeros_like(W), where=scale > 0)


@dataclass(frozen=True)
class MayBeLast:
    """A method's pass with W solved exactly, so that no further pass is needed to end on it."""

    final: SolveW
    job: SharesItsPass
    lengths: Array  # the lengths of the job's components, divided by those in `final`
    name = "update-W"

    def __call__(self, work: Work) -> tuple[Totals, Any]:
        found, work.cache = self.final.solution(work), None
        terms = self.job.terms(work, found.W / self.lengths.astype(found.W.dtype))
        return self.final.totals(work, found), terms
