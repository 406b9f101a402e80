"""A panel is a run of A's rows in memory. This is the one place that tells sparse from dense."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from dnmf._engine.sums import Sums
from dnmf._kernels import sparse, survey
from dnmf._kernels.workspace import Workspace
from dnmf._types import Array

_SPARSE_COST = 4  # a nonzero takes about as long as this many dense entries
_DENSE_SLAB = 2**20  # entries of WH that exist at a time


def product_cost(entries: int, nonzeros: int) -> int:
    """What a product with a matrix costs, in dense entries, in the better of the two formats."""
    return min(entries, _SPARSE_COST * nonzeros)


def _frozen(array: Array, dtype: Any) -> Array:
    """A read-only view: the user's data stays safe, and each kernel is compiled once."""
    with np.errstate(over="ignore"):  # the survey reports the infinity, with its place
        view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class DensePanel:
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @property
    def cost(self) -> int:
        return self.values.size

    def take(self, rows: Array) -> Any:
        return self.values[rows]

    def times(self, factor: Array, workspace: Workspace | None = None) -> Array:
        """A @ factor, in the factor's precision. In a workspace, it lasts until the next one."""
        shape = self.shape[0], factor.shape[1]
        out = workspace.empty("product", shape, factor.dtype) if workspace else None
        return np.matmul(self.values.astype(factor.dtype, copy=False), factor, out=out)

    def add_transposed_times(self, factor: Array, sums: Sums, name: str) -> None:
        """sums[name] += Aᵀ @ factor"""
        shape = self.shape[1], factor.shape[1]
        out = sums.workspace.empty("term", shape, factor.dtype) if name in sums else None
        sums.add(name, np.matmul(self.values.astype(factor.dtype, copy=False).T, factor, out=out))

    def over_product(self, W: Array, Ht: Array, floor: float) -> "DensePanel":
        """A / max(WH, floor), entry by entry."""
        quotient = np.empty_like(self.values)
        step = max(1, _DENSE_SLAB // self.shape[1])
        for start in range(0, len(W), step):
            rows = slice(start, start + step)
            out = np.maximum(
                np.matmul(W[rows], Ht.T, out=quotient[rows]), floor, out=quotient[rows]
            )
            np.divide(self.values[rows], out, out=out)
        return DensePanel(quotient)

    def survey(self, row_squares: Array, column_squares: Array) -> tuple[float, int, int]:
        return survey.survey_dense(self.values, row_squares, column_squares)

    def hash(self, first_row: int) -> int:
        return int(survey.hash_dense(self.values, first_row))

    def locate(self, position: int) -> tuple[int, int]:
        """The row and column of `values.flat[position]`."""
        return divmod(position, self.shape[1])


@dataclass(frozen=True)
class SparsePanel:
    """CSR without duplicates. The columns of a row may come in any order."""

    indptr: Array
    indices: Array
    values: Array
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.values.nbytes

    @property
    def cost(self) -> int:
        return _SPARSE_COST * len(self.values)

    def take(self, rows: Array) -> Any:
        return scipy.sparse.csr_array((self.values, self.indices, self.indptr), self.shape)[rows]

    def times(self, factor: Array, workspace: Workspace | None = None) -> Array:
        values = _frozen(self.values, factor.dtype)
        return sparse.gather(self.indptr, self.indices, values, factor, workspace or Workspace())

    def add_transposed_times(self, factor: Array, sums: Sums, name: str) -> None:
        total = sums.accumulator(name, self.shape[1], factor)
        total.add(self.indptr, self.indices, _frozen(self.values, factor.dtype), factor)

    def over_product(self, W: Array, Ht: Array, floor: float) -> "SparsePanel":
        quotient = np.empty(len(self.values), self.values.dtype)
        sparse.sample_product(self.indptr, self.indices, W, Ht, quotient)
        np.divide(self.values, np.maximum(quotient, floor, out=quotient), out=quotient)
        return SparsePanel(self.indptr, self.indices, quotient, self.shape)

    def survey(self, row_squares: Array, column_squares: Array) -> tuple[float, int, int]:
        csr = self.indptr, self.indices, self.values
        return survey.survey_sparse(*csr, row_squares, column_squares)

    def hash(self, first_row: int) -> int:
        return int(survey.hash_sparse(self.indptr, self.indices, self.values, first_row))

    def locate(self, position: int) -> tuple[int, int]:
        return int(np.searchsorted(self.indptr, position, "right")) - 1, int(self.indices[position])


Panel: TypeAlias = DensePanel | SparsePanel


def as_panel(block: Any, rows: slice, dtype: np.dtype[Any]) -> Panel:
    """Some rows of a normalized block, without a copy where its layout allows."""
    if isinstance(block, np.ndarray):
        return DensePanel(_frozen(block[rows], dtype))
    indptr = block.indptr[rows.start : rows.stop + 1]
    stored = slice(indptr[0], indptr[-1])
    panel = SparsePanel(
        _frozen(indptr - indptr[0], np.int64),
        _frozen(block.indices[stored], np.int32),
        _frozen(block.data[stored], dtype),
        (len(indptr) - 1, block.shape[1]),
    )
    if survey.has_duplicates(panel.indptr, panel.indices, block.shape[1]):
        arrays = panel.values, panel.indices, panel.indptr
        merged = scipy.sparse.csr_array(arrays, panel.shape, copy=True)
        merged.sum_duplicates()
        return as_panel(merged, slice(0, panel.shape[0]), dtype)
    return panel
