"""How the terms that a job returns for its panels are added up.

Numbers and arrays add, lists join in the order of the rows, tuples add field by field, and None
is nothing. The order is always the same, so the same panels give the same bits.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._kernels.sparse import Strips
from dnmf._kernels.workspace import Workspace
from dnmf._threads import over_slabs
from dnmf._types import Array


def accumulate(total: Any, term: Any, workspace: Workspace) -> Any:
    """Add a panel's term to a partition's total. Both may be written to."""
    if isinstance(term, tuple):
        totals = total or [None] * len(term)
        return _like(term, [accumulate(a, b, workspace) for a, b in zip(totals, term, strict=True)])
    if isinstance(term, TransposedProduct):
        return term.added_to(total, workspace)
    if total is None or isinstance(term, Strips):  # which a job has added all its panels into
        return term
    if term is None:
        return total
    return operator.iadd(total, term)


def combine(totals: Sequence[Any]) -> Any:
    """Add up partitions' totals. They stay unchanged, because Dask may hand them out again."""
    totals = [total for total in totals if total is not None]
    if not totals:
        return None
    if isinstance(totals[0], tuple):
        return _like(totals[0], map(combine, zip(*totals, strict=True)))
    if getattr(totals[0], "ndim", None) == 2:
        return _matrix_sum(totals)
    return reduce(operator.add, totals)


def nbytes(value: Any) -> int:
    """The size of the arrays in a total or a cache."""
    if isinstance(value, dict):
        return nbytes(list(value.values()))
    if isinstance(value, tuple | list):
        return sum(map(nbytes, value))
    return int(getattr(value, "nbytes", 0))


def _like(example: tuple[Any, ...], fields: Iterable[Any]) -> tuple[Any, ...]:
    return tuple.__new__(type(example), fields)


def _matrix_sum(terms: list[Any]) -> Array:
    if len(terms) == 1 and isinstance(terms[0], np.ndarray):
        return np.ascontiguousarray(terms[0])
    total = np.empty(terms[0].shape, terms[0].dtype)

    def add(rows: slice) -> None:
        first, *others = terms
        total[rows] = 0 if isinstance(first, Strips) else first[rows]
        for term in terms if isinstance(first, Strips) else others:
            if isinstance(term, Strips):
                term.add_to(total[rows], rows.start)
            else:
                total[rows] += term[rows]

    over_slabs(add, total.shape)
    return total
