"""How the terms that a job returns for its panels are added up.

Numbers and arrays add, lists join in the order of the rows, tuples add field by field, and None
is nothing. The order is always the same, so the same panels give the same bits.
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
    """Add a panel's term to a partition's total. Both may be written to."""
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
    """Add up partitions' totals. They stay unchanged, because Dask may hand them out again.

    One of several `blocks` has its share of each matrix's rows. The first has all else too.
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
    """The total that `combine` has made in these blocks."""
    if isinstance(blocks[0], tuple):
        return _like(blocks[0], map(joined, zip(*blocks, strict=True)))
    return np.concatenate(blocks) if getattr(blocks[0], "ndim", None) == 2 else blocks[0]


class Tally:
    """A pass's total on the driver. Its parts come in any order, and are added from the top."""

    def __init__(self) -> None:
        self.total: Any = None
        self.covered: dict[int, int] = {}  # for each part, its first row and the one after its last
        self._waiting: dict[int, Any] = {}
        self._reached = 0

    @property
    def rows(self) -> int:
        return sum(stop - start for start, stop in self.covered.items())

    def add(self, start: int, stop: int, part: Any) -> None:
        self.covered[start], self._waiting[start] = stop, part

    def settle(self) -> None:
        """Add up what can be. The bits do not depend on when, or how often, this is called."""
        ready = []
        while self._reached in self._waiting:
            ready.append(self._waiting.pop(self._reached))
            self._reached = self.covered[self._reached]
        if ready:
            self.total = combine([self.total, *ready])

    def missing(self, edges: list[int]) -> list[int]:
        """The numbers of the runs of rows between these edges that no part covers yet."""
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
    """The size of the arrays in a total or a cache."""
    if isinstance(value, dict):
        return nbytes(list(value.values()))
    if isinstance(value, tuple | list):
        return sum(map(nbytes, value))
    return int(getattr(value, "nbytes", 0))


def _like(example: tuple[Any, ...], fields: Iterable[Any]) -> tuple[Any, ...]:
    return tuple.__new__(type(example), fields)


def _matrix_sum(terms: list[Any], start: int, stop: int) -> Array:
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
