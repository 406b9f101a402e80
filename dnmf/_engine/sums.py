"""Adding up the terms that a job returns, one for each panel of A's rows, to a *total*.

Numbers and arrays add, lists join in the order of the rows, tuples add field by field, and None
counts as nothing. The order is always the same, so the same panels give the same bits.
"""

import operator
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._kernels.sparse import Strips
from dnmf._kernels.workspace import Workspace
from dnmf._storage.scratch import Stash
from dnmf._threads import over_slabs
from dnmf._types import Array


def accumulate(total: Any, term: Any, workspace: Workspace) -> Any:
    """Add a panel's term to a partition's total, and return that. Both may be written to."""
    if isinstance(term, tuple):
        totals = total or [None] * len(term)
        return _like(term, [accumulate(a, b, workspace) for a, b in zip(totals, term, strict=True)])
    if isinstance(term, TransposedProduct):
        for part in term.parts():
            total = part.added_to(total, workspace)
        return total
    if total is None:
        return term
    if term is None:
        return total
    return operator.iadd(total, term)


def combine(totals: Sequence[Any], block: int = 0, blocks: int = 1) -> Any:
    """Return the sum of some totals. They stay unchanged, because Dask may hand them out again.

    To share the work among tasks, each matrix can be split by rows into `blocks` equal slices,
    which are unrelated to the blocks of a `Factor`. Only slice number `block` is then returned.
    Slice 0 also has all fields that are not matrices, and the others have None for those.
    """
    totals = [x.get()[0] if isinstance(x, Stash) else x for x in totals if x is not None]
    if not totals:
        return None
    if isinstance(totals[0], tuple):
        fields = zip(*totals, strict=True)
        return _like(totals[0], (combine(each, block, blocks) for each in fields))
    if getattr(totals[0], "ndim", None) == 2:
        height = totals[0].shape[0]
        return _matrix_sum(totals, height * block // blocks, height * (block + 1) // blocks)
    return None if block else reduce(operator.add, totals)


def joined(blocks: Sequence[Any]) -> Any:
    """Return the whole total, from the slices that `combine` has made for each `block`."""
    if isinstance(blocks[0], tuple):
        return _like(blocks[0], map(joined, zip(*blocks, strict=True)))
    return np.concatenate(blocks) if getattr(blocks[0], "ndim", None) == 2 else blocks[0]


class Tally:
    """The running total of a pass, in the process that called dnmf.

    Its parts, each the total of a run of rows, arrive in any order. They are added in the order of
    the rows, so that the result does not depend on timing.
    """

    def __init__(self) -> None:
        self.total: Any = None
        # For each part that has arrived, its first row and the row after its last.
        self.covered: dict[int, int] = {}
        self._waiting: dict[int, Any] = {}  # the parts not yet added, by their first rows
        self._reached = 0  # `total` covers all rows before this one

    @property
    def rows(self) -> int:
        """The number of rows whose parts have arrived."""
        return sum(stop - start for start, stop in self.covered.items())

    def add(self, start: int, stop: int, part: Any) -> None:
        self.covered[start], self._waiting[start] = stop, part

    def settle(self) -> None:
        """Add to `total` each waiting part for which all earlier rows have arrived.

        The result's bits do not depend on when, or how often, this is called.
        """
        ready = []
        while self._reached in self._waiting:
            ready.append(self._waiting.pop(self._reached))
            self._reached = self.covered[self._reached]
        if ready:
            self.total = combine([self.total, *ready])

    def missing(self, edges: list[int]) -> list[int]:
        """Return the indices of the runs of rows between these edges that no part covers yet."""
        is_missing = np.ones(len(edges) - 1, bool)
        for start, stop in self.covered.items():
            is_missing[bisect_left(edges, start) : bisect_left(edges, stop)] = False
        return np.flatnonzero(is_missing).tolist()


def replaced(total: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    """Return a term or a total with a function applied to each of its fields of one type."""
    if isinstance(total, tuple):
        return _like(total, [replaced(each, kind, function) for each in total])
    return function(total) if isinstance(total, kind) else total


def nbytes(value: Any) -> int:
    """Return the bytes of all arrays in a value, which may nest tuples, lists and dicts."""
    if isinstance(value, dict):
        return nbytes(list(value.values()))
    if isinstance(value, tuple | list):
        return sum(map(nbytes, value))
    return int(getattr(value, "nbytes", 0))


def _like(example: tuple[Any, ...], fields: Iterable[Any]) -> tuple[Any, ...]:
    """Return the fields as a tuple of the example's class, which may be a named tuple."""
    return tuple.__new__(type(example), fields)


def _matrix_sum(terms: list[Any], start: int, stop: int) -> Array:
    """Return the rows from `start` to `stop` of a sum of arrays and `Strips`, as one array."""
    if len(terms) == 1 and isinstance(terms[0], np.ndarray):
        return np.ascontiguousarray(terms[0][start:stop])
    total = np.empty((stop - start, terms[0].shape[1]), terms[0].dtype)

    def add(rows: slice) -> None:
        (first, *others), own = terms, slice(start + rows.start, start + rows.stop)
        total[rows] = 0 if isinstance(first, Strips) else first[own]
        for term in terms if isinstance(first, Strips) else others:
            if isinstance(term, Strips):
                term.add_to(total[rows], own.start)
            else:
                total[rows] += term[own]

    over_slabs(add, total.shape)
    return total
