"""Turning blocks of the input into panels, with masks, weights and a model's order of columns.

A *panel* is some rows of A, dense or CSR, in the form that the solvers' jobs work on. It may carry
a weight for each of its values. See `panels.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from dnmf import _blocks
from dnmf._engine.panels import DensePanel, Panel, SparsePanel, as_panel, as_sparse
from dnmf._errors import GapError
from dnmf._kernels.workspace import frozen
from dnmf._types import Array


@dataclass(frozen=True)
class Reading:
    """The options that say how a block of the input becomes a panel. Call it to convert one.

    It is sent to the workers with every band of rows, so it should stay small.
    """

    dtype: np.dtype[Any]
    mask: str | None = None  # which entries are missing: "nan", "zeros" or "unlisted"
    weighted: bool = False  # whether panels carry a weight for each value
    # The weights to use if none are read beside A: 1 × n, or 1 × 1 for one weight for all entries.
    column_weights: Array | None = None
    # If not None, the values are multiplied by their row's or column's weight raised to this power.
    # That turns the weighted problem into an unweighted one, whose panels carry no weights.
    power: float | None = None
    dense: bool = False  # whether the loss needs every entry, even the zeros of a sparse A
    # Whether the loss makes temporary arrays with an entry for each of a panel's, such as WH. This
    # changes no panel, but the plan must leave memory for those arrays.
    entrywise: bool = False
    positive: bool = False  # whether the loss is undefined at zero, so that zeros are refused
    columns: Array | None = None  # for each input column, its index in a fitted model, or −1
    width: int | None = None  # that model's number of columns
    # For each of the model's columns: if the input lacks it and it is to count as observed zeros,
    # the weight of those zeros, and otherwise 0.
    absent: Array | None = None
    # The diagonal of D^-½, with which a symmetric fit normalizes a graph as D^-½ A D^-½.
    node_scale: Array | None = None
    # What is done to the values first, such as a weighting. Each takes the rows and their panel.
    preparations: tuple[Callable[[slice, Panel], Panel], ...] = ()
    signed: bool = False  # whether negative values are allowed

    def __call__(self, rows: slice, block: Any, weights: Any = None) -> Panel:
        """Return the panel for `block`, which holds these `rows` of A.

        `weights` holds the same rows of the user's weights, if those are by row or by entry.
        """
        if weights is not None:
            inspect(as_panel(weights, self.dtype), rows.start, name="`weights`")
        return self.of_panel(rows, as_panel(block, self.dtype), weights)

    def of_panel(self, rows: slice, panel: Panel, weights: Any = None) -> Panel:
        for prepare in self.preparations:
            panel = prepare(rows, panel)
        if self.node_scale is not None:
            factors = _outer(self.node_scale[rows], self.node_scale, panel)
            panel = replace(panel, values=(panel.values * factors).astype(self.dtype))
        if self.weighted:
            panel = self._observed(panel, self.column_weights if weights is None else weights)
        if self.power is not None:
            factors = self._factors(panel, weights)
            panel = (
                panel
                if factors.all()
                else replace(panel, values=np.where(factors, panel.values, 0))
            )
        if self.columns is not None or self.power is not None:
            # Check now, while an error can still quote the user's own value and column.
            inspect(panel, rows.start, signed=self.signed)
        if self.power is not None:
            row_scale = (
                None
                if weights is None
                else (_blocks.dense(weights)[:, 0] ** self.power).astype(self.dtype)
            )
            panel = replace(panel, values=panel.values * factors, row_scale=row_scale)
        if self.columns is not None:
            panel = _rearranged(panel, self.columns, self.width or 0)
        if self.absent is not None:
            panel = _with_zeros(panel, self.absent)
        if self.dense and isinstance(panel, SparsePanel) and panel.weights is None:
            panel = DensePanel(values=panel.block().toarray(), row_scale=panel.row_scale)
        if self.positive:
            _refuse_zeros(panel, rows.start)
        return panel.expanded(self.dtype)

    def _observed(self, panel: Panel, weights: Any) -> Panel:
        """Return the panel with a weight for each value. Missing entries get weight and value 0.

        The result is sparse if the mask or sparse weights list the observed entries, and dense
        otherwise.
        """
        A, weights = panel.block(), np.ones((1, 1), self.dtype) if weights is None else weights
        if self.mask == "unlisted" and isinstance(panel, DensePanel):
            if not panel.values.all():
                raise ValueError(
                    "The matrix is dense, so mask='unlisted' cannot tell whether its zeros are "
                    "listed. Put NaN in its gaps, or make it sparse."
                )
            panel = replace(panel, values=np.where(np.isnan(panel.values), 0, panel.values))
        if self.mask in ("zeros", "unlisted"):
            panel = as_sparse(panel)
            values, weights = panel.values, _entries(weights, panel)
            weights = weights * (values != 0) if self.mask == "zeros" else weights
        elif _blocks.is_sparse(weights) and weights.shape == A.shape:
            pattern = scipy.sparse.csr_array(weights, copy=True)
            pattern.eliminate_zeros()
            panel = as_panel(pattern, self.dtype)
            values, weights = _entries(A, panel), panel.values
        else:
            values, weights = _blocks.dense(A), np.broadcast_to(_blocks.dense(weights), A.shape)
            panel = DensePanel(values=values)
        if self.mask in ("nan", "unlisted"):
            weights = np.where(np.isnan(values), 0, weights)
        return replace(panel, values=np.where(weights > 0, values, 0), weights=weights)

    def _factors(self, panel: Panel, row_weights: Any) -> Array:
        """Return the weights raised to `power`, shaped to broadcast to the panel's values."""
        weights: Any = self.column_weights if row_weights is None else _blocks.dense(row_weights)
        scale = (weights**self.power).astype(self.dtype)
        if isinstance(panel, DensePanel):
            return scale
        if row_weights is None:
            return scale[0, panel.indices]
        return np.repeat(scale[:, 0], np.diff(panel.indptr))


def _outer(down: Array, across: Array, like: Panel) -> Array:
    """Return the outer product of two vectors, at the entries that the panel `like` stores."""
    if isinstance(like, DensePanel):
        return np.outer(down, across)
    return np.repeat(down, np.diff(like.indptr)) * across[like.indices]


def _refuse_zeros(panel: Panel, first_row: int) -> None:
    """Raise a `ValueError` that locates the first stored zero, unless its weight is zero."""
    zeros = panel.values == 0
    if (zeros := zeros if panel.weights is None else zeros & (panel.weights > 0)).any():
        row, column = panel.locate(int(zeros.argmax()))
        raise ValueError(
            f"The matrix holds 0 at row {first_row + row}, column {column} (counted from 0), where "
            "this loss has no value. Add a small constant, pass mask='zeros' to treat zeros as "
            "missing, or choose a loss above 0."
        )


def _entries(block: Any, like: Any) -> Array:
    """Return a block's entries at the positions that the sparse panel `like` stores.

    A block with a single row or a single column is broadcast.
    """
    counts, (height, width) = np.diff(like.indptr), block.shape
    block = _blocks.dense(block) if 1 in block.shape or not counts.any() else block
    if width == 1:
        return np.repeat(np.broadcast_to(block[:, 0], len(counts)), counts)
    rows = np.repeat(np.arange(height), counts) if height > 1 else 0
    return np.asarray(block[rows, like.indices]).reshape(-1)


def _rearranged(panel: Panel, columns: Array, width: int) -> Panel:
    """Move the panel's columns to their places in a model, and drop those that the model lacks.

    The model's columns that the input lacks become zeros, or missing entries if there are weights.
    """
    known = columns >= 0
    if isinstance(panel, DensePanel) and panel.weights is None and width > 4 * len(columns):
        panel = as_sparse(panel)

    def moved(array: Array | None, kept: Array) -> Any:
        if array is None or isinstance(panel, SparsePanel):
            return array if array is None else array[kept]
        out = np.zeros((len(array), width), array.dtype)
        out[:, columns[kept]] = array[:, kept]
        return out

    if isinstance(panel, DensePanel):
        return replace(
            panel, values=moved(panel.values, known), weights=moved(panel.weights, known)
        )
    kept = known[panel.indices]
    return replace(
        panel,
        values=moved(panel.values, kept),
        weights=moved(panel.weights, kept),
        indices=columns[panel.indices[kept]],
        indptr=frozen(np.append(0, np.cumsum(kept))[panel.indptr], np.int64),
        shape=(panel.shape[0], width),
    )


def _with_zeros(panel: Panel, weights: Array) -> Panel:
    """Return the panel with observed zeros in the empty columns whose `weights` are not zero."""
    if isinstance(panel, DensePanel):
        return replace(panel, weights=panel.of_weights().values + weights)
    (columns,), m = weights.nonzero(), panel.shape[0]
    ends = np.repeat(panel.indptr[1:], len(columns))
    return replace(
        panel,
        values=np.insert(panel.values, ends, 0),
        weights=np.insert(panel.of_weights().values, ends, np.tile(weights[columns], m)),
        indices=np.insert(panel.indices, ends, np.tile(columns, m)),
        indptr=frozen(panel.indptr + len(columns) * np.arange(m + 1), np.int64),
    )


def inspect(
    A: Panel,
    first_row: int,
    transposed: bool = False,
    name: str = "The matrix",
    signed: bool = False,
) -> tuple[Array, Array, float, int]:
    """Check that a panel is finite, and nonnegative unless `signed`. Return statistics of it.

    These are the sums of squares of each row and of each column, the sum of all values, and the
    number of nonzeros. The other arguments serve the error message, which locates the first bad
    value in the user's own matrix.
    """
    row_squares, column_squares = np.empty(A.shape[0]), np.zeros(A.shape[1])
    total, nonzeros, negatives = A.survey(row_squares, column_squares)
    if (negatives and not signed) or not math.isfinite(total):
        values = A.values.ravel()
        position = int(np.argmax(~np.isfinite(values) | ((values < 0) & (not signed))))
        row, column = A.locate(position)
        place, value = (first_row + row, column)[:: -1 if transposed else 1], values[position]
        remedy = "Fill in or drop such entries."
        if name != "The matrix":
            remedy = "Give an entry that is missing the weight 0."
        elif -np.inf < value < 0:
            remedy = (
                "Noise around zero is fitted with allow_negative=True and no `weighting`. A value "
                "that marks a gap should be NaN, with mask='nan'. Scaled or centred values need "
                "their raw counts, which an AnnData may have as a `layer`."
            )
        elif np.isnan(value):
            remedy = "Fill such entries in."
        elif values.dtype == np.float32:
            remedy += " If it is finite but beyond float32, pass dtype='float64'."
        raise (GapError if name == "The matrix" and np.isnan(value) else ValueError)(
            f"{name} holds {value:g} at row {place[0]}, column {place[1]} (counted from 0), "
            f"but NMF needs finite, nonnegative values. {remedy}"
        )
    return row_squares, column_squares, total, nonzeros
