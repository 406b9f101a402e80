"""The scores of new rows: their loadings, and how well the model covers them.

A block of *scores* is some rows of W with two more columns: each row's norm in A, and the share of
its squares that the model explains. All that a caller can ask for is made from such a block.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dnmf._engine.panels import DensePanel, Panel
from dnmf._engine.partitions import Work
from dnmf._engine.reading import inspect
from dnmf._errors import warn
from dnmf._losses.base import Projection
from dnmf._losses.frobenius import LeastSquares
from dnmf._losses.stand_ins import ratio
from dnmf._methods.final import divided
from dnmf._model.outline import Outline
from dnmf._types import Array

EXTRA = 2  # the columns of a block of scores that are not loadings
# A batch brings a warning if it has this many rows, and the odds that a square of it is explained
# are this many times lower than in the fit. Rows that were not fitted often have half the odds.
_MANY_ROWS, _MUCH_WORSE = 20, 5
_NEGLIGIBLE = 0.02  # is added to the unexplained share, so that an exact fit sets no standard


def loadings(scores: Array) -> Array:
    return scores[:, :-EXTRA]


def explained(scores: Array) -> Array:
    return np.maximum(scores[:, -1], 0)


def ranked(count: int, scores: Array) -> tuple[Array, Array, Array]:
    """Return the row, rank and component of each row's largest loadings, without any zeros."""
    W = loadings(scores)
    best = np.argsort(-W, axis=1, kind="stable")[:, :count]
    rows, ranks = np.nonzero(np.take_along_axis(W, best, axis=1) > 0)
    return rows, ranks, best[rows, ranks]


def largest(count: int, scores: Array) -> Any:
    rows, _, components = ranked(count, scores)
    entries = scores[rows, components], (rows, components)
    return scipy.sparse.csr_array(entries, loadings(scores).shape)


class Coverage(NamedTuple):
    """How much of some rows a model explains. The fields add up over rows."""

    rows: int = 0
    filled: int = 0  # the rows that have any value in the model's columns
    squares: float = 0.0
    explained: float = 0.0  # that much of the squares

    @classmethod
    def of(cls, scores: Array) -> "Coverage":
        squares = np.square(scores[:, -2], dtype=np.float64)
        filled = int(np.count_nonzero(squares))
        return cls(len(scores), filled, float(squares.sum()), float(squares @ scores[:, -1]))

    @property
    def share(self) -> float:
        """The explained share of the squares, where an empty row counts as an unexplained one."""
        return max(self.explained / self.squares, 0) * self.filled / self.rows if self.filled else 0

    def facts(self, model: Outline) -> dict[str, Any]:
        """Return, as JSON, which model made the scores and how well it covers their rows."""
        return {
            "model_id": model._id,
            "explained": self.share if self.rows else None,
            "explained_in_fit": model._coverage,
            "empty_rows": self.rows - self.filled,
        }

    def check(self, usual: float | None, name: str = "these rows") -> None:
        """Warn if the rows are covered much worse than the fit's own, whose `share` was `usual`."""
        if usual is None or self.rows < _MANY_ROWS:
            return
        own, theirs = (each / (1 + _NEGLIGIBLE - each) for each in (self.share, usual))
        if _MUCH_WORSE * own < theirs:
            empty = f" {self.rows - self.filled:,} of the {self.rows:,} have nothing that it knows."
            warn(
                f"The model explains {self.share:.2%} of {name}, against {usual:.2%} of those that "
                f"it was fitted to.{empty * (self.filled < self.rows)} Check that they are the "
                "right input; if so, `update` the model or fit it again."
            )


@dataclass(frozen=True)
class Scoring:
    """The job that scores panels."""

    projection: Projection
    signed: bool  # whether negative values are allowed
    form: Callable[[Array], Any] = loadings  # what a pass returns of each block of scores
    name = "solve-W"

    def __sizeof__(self) -> int:
        return self.projection.Ht.nbytes

    def __call__(self, work: Work) -> tuple[list[Any], Coverage]:
        scores = self.rows(work)
        return [self.form(scores)], Coverage.of(scores)

    def rows(self, work: Work) -> Array:
        A = work.A
        squares = inspect(A, work.rows.start, signed=self.signed)[0]
        W = self.projection.rows(A, work.workspace)
        if A.weights is None:
            gain = self._gain(A, W.astype(np.float64))
        else:
            misfit = A.values - self.projection.Ht.fitted(A, W)
            squares = _weighted_squares(A, A.values)
            gain = squares - _weighted_squares(A, misfit)
        scores = np.empty((len(W), W.shape[1] + EXTRA), W.dtype)
        scores[:, :-EXTRA] = divided(W, A.row_scale)
        scores[:, -2], scores[:, -1] = np.sqrt(squares), np.minimum(ratio(gain, squares), 1)
        return scores

    def _gain(self, A: Panel, W: Array) -> Array:
        """Return ‖a‖² − ‖a − wH‖² for each row."""
        Ht = self.projection.Ht
        fitted = np.einsum("ik,ik->i", W @ Ht.gram, W)
        # Under plain least squares the residual is orthogonal to the fit, which spares a product.
        if isinstance(self.projection, LeastSquares) and not self.projection.penalty:
            return fitted
        return 2 * np.einsum("ik,ik->i", Ht.product(A), W) - fitted


def _weighted_squares(A: Panel, values: Array) -> Array:
    terms = A.weights * np.square(values, dtype=np.float64)
    return (terms if isinstance(A, DensePanel) else replace(A, values=terms).block()).sum(axis=1)
