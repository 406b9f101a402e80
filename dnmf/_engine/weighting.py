"""Weighting a panel of counts, so that no column and no row has too much say in a fit.

Both weightings have one form. Each count is damped, each column is multiplied by its scale, and
each row is divided by its length. The scales are learnt from one pass.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import DensePanel, Panel, as_panel
from dnmf._engine.partitions import Work
from dnmf._engine.reading import inspect
from dnmf._types import Array

# The terms of a sum are rounded to multiples of this. Their sum is then exact, and so the scales
# are the same to the last bit however the rows are dealt out. A checkpoint depends on that.
_GRID = 2.0**-16
# Under "balanced", a rare column counts for less: its sum of squares is taken to be larger, by this
# many rows and by this share of all entries. Otherwise a few near-copies would make a topic.
_FEW_ROWS, _RARE = 30, 1e-5
# A short row counts for less too: this many mean squared lengths are added to its own.
_PIVOT = 2


@dataclass(frozen=True, eq=False)
class Weighting:
    name: str  # "tfidf" or "balanced"
    scales: Array  # of each column
    rows: float  # how many rows they were learnt from
    floor: float  # is added to each column's mean square, so that a rare column counts for less
    pivot: float  # is added to each row's squared length, so that a short row counts for less
    is_whole: bool  # whether all values of those rows were whole numbers

    def __call__(self, rows: slice, A: Panel) -> Panel:
        """Return the panel, which has these rows of the matrix, with its values weighted."""
        inspect(A, rows.start)  # now, while an error can quote the user's own value
        if self.is_whole and len(odd := np.flatnonzero(_is_fraction(A.values))):
            row, column = A.locate(int(odd[0]))
            raise ValueError(
                f"The matrix holds {A.values.flat[odd[0]]:g} at row {rows.start + row}, column "
                f"{column} (counted from 0), but the model was fitted to whole counts, which it "
                "weights by itself. Give it the raw counts; or round these, if they are raw."
            )
        values = _damped(self.name, A.values) * of_columns(A, self.scales).astype(A.values.dtype)
        squares = inspect(A := replace(A, values=values), rows.start)[0]
        squares = np.where(squares > 0, squares + self.pivot, 1)
        values *= of_rows(A, (squares**-0.5).astype(values.dtype))
        return A

    def of_block(self, dtype: np.dtype[Any], block: Any) -> Any:
        """The same for a NumPy or CSR block, whose place in the matrix is not known."""
        return self(slice(0, block.shape[0]), as_panel(block, dtype)).block()

    def note(self) -> dict[str, Any]:
        """Return all but the scales, as JSON."""
        return {name: value for name, value in vars(self).items() if name != "scales"}

    @property
    def nbytes(self) -> int:
        return self.scales.nbytes


def _is_fraction(values: Array) -> Array:
    """Counts that were recovered from their logarithms are whole but for round-off."""
    return np.abs(values - np.rint(values)) > 1e-5 * values


def _damped(name: str, counts: Array) -> Array:
    """Under "balanced", 1 + log(count). Below 1, where that turns negative, the count."""
    if name == "tfidf":
        return counts
    return np.minimum(counts, 1) + np.log(np.maximum(counts, 1))


def of_columns(A: Panel, values: Array) -> Array:
    """Return one value for each column, in a shape that broadcasts to the panel's values."""
    return values if isinstance(A, DensePanel) else values[A.indices]


def of_rows(A: Panel, values: Array) -> Array:
    """Return one value for each row, in a shape that broadcasts to the panel's values."""
    return values[:, None] if isinstance(A, DensePanel) else np.repeat(values, np.diff(A.indptr))


class Moments(NamedTuple):
    """What a weighting is learnt from. Each row counts with its weight."""

    rows: float
    nonzeros: float
    fractions: int  # how many values are not whole numbers
    columns: Array  # each column's nonzeros for "tfidf", or its damped squares for "balanced"

    def weighting(self, name: str, earlier: Weighting | None = None) -> Weighting:
        """Return the weighting of these rows.

        In an update, `earlier` is the model's. The result then suits the columns that are new, and
        so were empty in all of the model's rows.
        """
        rows = self.rows + (earlier.rows if earlier else 0)
        floor = earlier.floor if earlier else (_FEW_ROWS + _RARE * self.nonzeros) / self.rows
        if name == "tfidf":
            scales = np.log((1 + rows) / (1 + self.columns)) + 1
        else:
            scales = (self.columns / rows + floor) ** -0.5
        pivot = 0.0 if name == "tfidf" else _PIVOT * float(self.columns @ scales**2 / rows)
        return Weighting(name, scales.astype(np.float32), rows, floor, pivot, not self.fractions)


@dataclass(frozen=True)
class Measuring:
    """The job that sums the `Moments`. Any array that is given beside it has the rows' weights."""

    weighting: str
    name = "weigh-columns"

    def __call__(self, work: Work) -> Moments:
        A = work.A
        inspect(A, work.rows.start)
        weights = np.ones(A.shape[0]) if work.given is None else work.given[:, 0].astype(float)
        weights, is_filled = _on_the_grid(weights), A.values > 0
        own = of_rows(A, weights)
        terms = is_filled if self.weighting == "tfidf" else _damped(self.weighting, A.values) ** 2
        terms = _on_the_grid(terms * own)
        if isinstance(A, DensePanel):
            columns = terms.sum(axis=0)
        else:
            columns = np.bincount(A.indices, terms, A.shape[1])
        fractions = int(np.count_nonzero(_is_fraction(A.values)))
        return Moments(float(weights.sum()), float((is_filled * own).sum()), fractions, columns)


def _on_the_grid(values: Array) -> Array:
    return np.rint(values / _GRID) * _GRID
