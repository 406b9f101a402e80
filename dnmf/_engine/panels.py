"""Panels, which are runs of A's rows in memory, dense or sparse, and the products with them."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse

from dnmf._kernels import checksum, sparse, survey
from dnmf._kernels.tall import transposed_times
from dnmf._kernels.workspace import Workspace, frozen
from dnmf._types import Array

_SPARSE_COST = 4  # a nonzero takes about as long as this many dense entries


def product_cost(entries: int, nonzeros: int) -> int:
    """Return the cost of a product with a matrix, in dense entries, in the quicker format."""
    return min(entries, _SPARSE_COST * nonzeros)


def _smallest(values: Array) -> Array:
    """Return the values as one- or two-byte integers if that loses nothing, else unchanged."""
    if values.size and 0 <= values.min() <= values.max() < 2**16:
        counts = values.astype(np.min_scalar_type(int(values.max())))
        if np.array_equal(counts, values):
            return counts
    return values


def _words(values: Array) -> Array:
    """Return the bits of the values as 32-bit words, for a checksum."""
    return frozen(values, None).view(np.uint32)


def _part(array: Array | None, index: Any) -> Any:
    return None if array is None else array[index]


@dataclass(frozen=True, kw_only=True)
class _Panel:
    """What dense and sparse panels have in common."""

    values: Array
    weights: Array | None = None  # one for each of the values; where it is 0, so is the value
    row_scale: Array | None = None  # what the rows were multiplied by, for row weights

    def _arrays(self) -> list[Array]:
        return [array for array in vars(self).values() if isinstance(array, np.ndarray)]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays())

    def of_weights(self) -> Self:
        """Return a panel of the same shape whose values are this one's weights."""
        assert self.weights is not None
        return replace(self, values=self.weights)

    def checksum(self, first_row: int) -> int:
        """Return a checksum of the values and weights, to detect a change between two reads.

        It is far quicker than `hash`, and less thorough. `first_row` is the panel's first row in A.
        """
        of_weights = 0 if self.weights is None else self._checksum(self.weights, first_row)
        return (self._checksum(self.values, first_row) + 3 * of_weights) % 2**64

    def _checksum(self, values: Array, first_row: int) -> int:
        raise NotImplementedError

    def compact(self) -> Self:
        """Return the panel with small integers in narrow types, so that more of A can be kept.

        The result must be `expanded` before it is used in a product.
        """
        weights = None if self.weights is None else _smallest(self.weights)
        return replace(self, values=_smallest(self.values), weights=weights)

    def expanded(self, dtype: np.dtype[Any]) -> Self:
        """Return the panel as the kernels take it: read-only, and with values of this dtype."""
        if self.weights is None and self.values.dtype == dtype and not self.values.flags.writeable:
            return self
        weights = None if self.weights is None else frozen(self.weights, dtype)
        return replace(self, values=frozen(self.values, dtype), weights=weights)


@dataclass(frozen=True, kw_only=True)
class DensePanel(_Panel):
    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __getitem__(self, rows: slice | Array) -> Self:
        return replace(self, **{name: _part(array, rows) for name, array in vars(self).items()})

    def block(self) -> Any:
        """Return the values as a NumPy array. A sparse panel returns a SciPy CSR array."""
        return self.values

    def columns(self, which: slice | Array) -> Self:
        weights = _part(self.weights, np.s_[:, which])
        return replace(self, values=self.values[:, which], weights=weights)

    def times(self, factor: Array, workspace: Workspace | None = None) -> Array:
        """Return A @ factor in the factor's dtype. A workspace's next product overwrites it."""
        shape = self.shape[0], factor.shape[1]
        out = workspace.empty("product", shape, factor.dtype) if workspace else None
        return np.matmul(self.values.astype(factor.dtype, copy=False), factor, out=out)

    def fitted(self, W: Array, Ht: Array) -> Array:
        """Return WH in the shape of `values`, so for a sparse panel only at its stored entries."""
        return W @ Ht.T

    def survey(self, row_squares: Array, column_squares: Array) -> tuple[float, int, int]:
        """Return the sum of the values, and the numbers of nonzero and of negative ones.

        Each row's sum of squares is written to `row_squares`, and each column's is added to
        `column_squares`.
        """
        return survey.survey_dense(self.values, row_squares, column_squares)

    def _checksum(self, values: Array, first_row: int) -> int:
        return int(checksum.of_dense(_words(values), first_row))

    def hash(self, first_row: int, mirrored: bool = False) -> int:
        """Return this panel's term of a hash of A, or of Aᵀ if `mirrored`.

        The hash is a sum over the rows, and is the same however A is stored or cut.
        """
        return int(survey.hash_dense(self.values, first_row, mirrored))

    def mark(self, first_row: int, transposed: bool, marks: Array) -> None:
        """Add this panel's entries to `marks`, which has a hash for each of the user's rows.

        A row's hash does not depend on its position. If `transposed`, the user's rows are this
        panel's columns.
        """
        survey.mark_dense(self.values, first_row, transposed, marks)

    def locate(self, position: int) -> tuple[int, int]:
        """Return the row and column of `values.flat[position]`."""
        return divmod(position, self.shape[1])


@dataclass(frozen=True, kw_only=True)
class SparsePanel(_Panel):
    """Rows in CSR form without duplicates. The columns of a row may come in any order.

    With `weights`, the entries that are not stored are missing. Without, they are zeros.
    `DensePanel` documents the methods.
    """

    indptr: Array
    indices: Array
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice | Array) -> Self:
        if isinstance(rows, slice):
            indptr = self.indptr[rows.start : rows.stop + 1]
            stored: Any = slice(indptr[0], indptr[-1])
        else:
            counts = self.indptr[rows + 1] - self.indptr[rows]
            indptr = np.append(0, np.cumsum(counts))
            stored = np.repeat(self.indptr[rows] - indptr[:-1], counts) + np.arange(indptr[-1])
        return replace(
            self,
            values=self.values[stored],
            weights=_part(self.weights, stored),
            row_scale=_part(self.row_scale, rows),
            indptr=frozen(indptr - indptr[0], np.int64),
            indices=self.indices[stored],
            shape=(len(indptr) - 1, self.shape[1]),
        )

    def compact(self) -> Self:
        return replace(super().compact(), indices=_smallest(self.indices))

    def expanded(self, dtype: np.dtype[Any]) -> Self:
        return replace(super().expanded(dtype), indices=frozen(self.indices, np.int32))

    def block(self) -> Any:
        # SciPy would widen the indices to the type of the row pointers.
        indptr = self.indptr.astype(np.int32) if self.indptr[-1] < 2**31 else self.indptr
        return scipy.sparse.csr_array((self.values, self.indices, indptr), self.shape)

    def times(self, factor: Array, workspace: Workspace | None = None) -> Array:
        values = frozen(self.values, factor.dtype)
        return sparse.gather(self.indptr, self.indices, values, factor, workspace or Workspace())

    def fitted(self, W: Array, Ht: Array) -> Array:
        fitted = np.empty(len(self.values), W.dtype)
        sparse.sample_product(self.indptr, self.indices, W, Ht, fitted)
        return fitted

    def survey(self, row_squares: Array, column_squares: Array) -> tuple[float, int, int]:
        csr = self.indptr, self.indices, self.values
        return survey.survey_sparse(*csr, row_squares, column_squares)

    def _checksum(self, values: Array, first_row: int) -> int:
        return int(checksum.of_sparse(self.indptr, self.indices, _words(values), first_row))

    def hash(self, first_row: int, mirrored: bool = False) -> int:
        return int(survey.hash_sparse(self.indptr, self.indices, self.values, first_row, mirrored))

    def mark(self, first_row: int, transposed: bool, marks: Array) -> None:
        survey.mark_sparse(self.indptr, self.indices, self.values, first_row, transposed, marks)

    def locate(self, position: int) -> tuple[int, int]:
        return int(np.searchsorted(self.indptr, position, "right")) - 1, int(self.indices[position])


Panel: TypeAlias = DensePanel | SparsePanel


@dataclass(frozen=True)
class TransposedProduct:
    """A panel's term Aᵀ @ factor of a sum, which a job returns without computing it.

    The product is as large as H. So the engine adds it straight into the sum, or defers it if H is
    in blocks.
    """

    A: Panel
    factor: Array

    def parts(self) -> tuple["TransposedProduct", ...]:
        """Return the products whose sum this term is. A subclass may have more than one."""
        return (self,)

    def added_to(self, total: Any, workspace: Workspace) -> Any:
        """Add the product to `total`, which is None at first, and return the new total.

        `total` may be changed in place. After a sparse panel the total is a `Strips`, which
        `sums.combine` turns into an array.
        """
        A, factor = self.A, self.factor
        shape, values = (A.shape[1], factor.shape[1]), frozen(A.values, factor.dtype)
        if isinstance(A, SparsePanel):
            if not isinstance(total, sparse.Strips):
                total = sparse.Strips(*shape, factor.dtype, start=total)
            total.add(A.indptr, A.indices, values, factor)
            return total
        # OpenBLAS computes (factorᵀ A)ᵀ 10 to 30% sooner. `sums.combine` makes it row-major again.
        if total is None:
            return transposed_times(factor, values).T
        term = workspace.empty("term", shape[::-1], factor.dtype)
        total += transposed_times(factor, values, term).T
        return total


def as_panel(block: Any, dtype: np.dtype[Any]) -> Panel:
    """Return a NumPy or CSR array as a panel, without a copy where its layout allows."""
    if isinstance(block, np.ndarray):
        return DensePanel(values=frozen(block, dtype))
    stored = slice(block.indptr[0], block.indptr[-1])
    panel = SparsePanel(
        indptr=frozen(block.indptr - block.indptr[0], np.int64),
        indices=frozen(block.indices[stored], np.int32),
        values=frozen(block.data[stored], dtype),
        shape=block.shape,
    )
    if survey.has_duplicates(panel.indptr, panel.indices, np.full(block.shape[1], -1)):
        merged = panel.block().copy()
        merged.sum_duplicates()
        return as_panel(merged, dtype)
    return panel


def diagonal(rows: slice, columns: int, value: Any, dtype: np.dtype[Any]) -> SparsePanel:
    """Return these rows of a square matrix that has one value along its diagonal."""
    count = rows.stop - rows.start
    return SparsePanel(
        indptr=frozen(np.arange(count + 1), np.int64),
        indices=frozen(np.arange(rows.start, rows.stop), np.int32),
        values=frozen(np.full(count, value), dtype),
        shape=(count, columns),
    )


def as_sparse(panel: Panel) -> SparsePanel:
    """Return a sparse panel of the nonzeros, or with weights of the entries that are observed."""
    if isinstance(panel, SparsePanel):
        return panel
    stored = (panel.values if panel.weights is None else panel.weights) != 0
    return SparsePanel(
        indptr=frozen(np.append(0, np.cumsum(stored.sum(axis=1))), np.int64),
        indices=frozen(stored.nonzero()[1], np.int32),
        values=frozen(panel.values[stored], None),
        weights=_part(panel.weights, stored),
        row_scale=panel.row_scale,
        shape=panel.shape,
    )


def stacked(panels: list[Panel]) -> Panel:
    """Stack panels vertically. If any of them is sparse, so is the result."""
    if any(isinstance(panel, SparsePanel) for panel in panels):
        panels = list(map(as_sparse, panels))
    first = panels[0]
    arrays = {
        name: np.concatenate([getattr(panel, name) for panel in panels])
        for name, array in vars(first).items()
        if isinstance(array, np.ndarray) and name != "indptr"
    }
    if isinstance(first, DensePanel):
        return replace(first, **arrays)
    counts = np.concatenate([np.diff(vars(panel)["indptr"]) for panel in panels])
    indptr = frozen(np.append(0, np.cumsum(counts)), np.int64)
    return replace(first, **arrays, indptr=indptr, shape=(len(counts), first.shape[1]))
