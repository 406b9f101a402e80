"""What a pass brings back: named values, combined over the panels."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dnmf._kernels.sparse import Strips
from dnmf._kernels.workspace import Workspace
from dnmf._threads import over_slabs
from dnmf._types import Array

Combine = Callable[[Any, Any], Any]

# A float32 sum stops growing truly once it is millions of times its terms.
_ROWS_PER_ACCUMULATOR = 2**17


class Sums:
    def __init__(self) -> None:
        self.workspace = Workspace()  # a thread has one `Sums` for all of its panels
        self._values: dict[str, tuple[Any, Combine]] = {}
        self._accumulators: dict[str, tuple[Strips, int]] = {}  # with the rows added so far

    def __getitem__(self, name: str) -> Any:
        return self._values[name][0]

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def add(self, name: str, value: Any, combine: Combine = operator.iadd) -> None:
        """Combine a value with the others of its name. It is given away, and may be written to."""
        self._values[name] = (combine(self[name], value) if name in self else value), combine

    def keep(self, name: str, key: int, value: Any) -> None:
        """Collect a value as it is. `sums[name]` is a dict of them."""
        self.add(name, {key: value}, operator.ior)

    def in_order(self, name: str) -> list[Any]:
        """The values that were kept under a name, sorted by key."""
        return [self[name][key] for key in sorted(self[name])]

    def accumulator(self, name: str, length: int, factor: Array) -> Strips:
        """Where a sparse panel's transposed product with the factor is to be added."""
        total, added = self._accumulators.get(name, (None, 0))
        if total is not None and added > _ROWS_PER_ACCUMULATOR:
            self.add(name, _matrix_sum([total], 1))
            total, added = None, 0
        total = total or Strips(length, factor.shape[1], factor.dtype)
        self._accumulators[name] = total, added + len(factor)
        return total

    @classmethod
    def merged(cls, parts: Sequence["Sums"], threads: int = 1) -> "Sums":
        """Combine in the order given, so that the same parts give the same bits."""
        terms: dict[str, list[Any]] = {}
        combines: dict[str, Combine] = {}
        for part in parts:
            for name, (value, combines[name]) in part._values.items():
                terms.setdefault(name, []).append(value)
            for name, (total, _) in part._accumulators.items():
                terms.setdefault(name, []).append(total)
                combines[name] = operator.iadd
        merged = cls()
        for name, values in terms.items():
            merged._values[name] = _combined(values, combines[name], threads), combines[name]
        return merged


def _combined(values: list[Any], combine: Combine, threads: int) -> Any:
    """Unlike `Sums.add`, this writes to none of the values: Dask may hand them out again."""
    first, *others = values
    if combine is operator.iadd and np.ndim(first) == 2:
        return _matrix_sum(values, threads)
    for other in others:
        first = _COPYING.get(combine, combine)(first, other)
    return first


_COPYING: dict[Combine, Combine] = {operator.iadd: operator.add, operator.ior: operator.or_}


def _matrix_sum(terms: list[Any], threads: int) -> Array:
    if len(terms) == 1 and isinstance(terms[0], np.ndarray):
        return np.ascontiguousarray(terms[0])
    total = np.empty(terms[0].shape, terms[0].dtype)

    def add(rows: slice) -> None:
        total[rows] = 0
        for term in terms:
            if isinstance(term, Strips):
                term.add_to(total[rows], rows.start)
            else:
                total[rows] += term[rows]

    over_slabs(add, total.shape, threads)
    return total
