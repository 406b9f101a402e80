"""What the factors say: each component's rows, and its share of the whole."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._checks import whole_number
from dnmf._engine.engine import Engine
from dnmf._engine.factor import Factor
from dnmf._engine.lazy import LazyRows
from dnmf._engine.memory import Needs
from dnmf._engine.partitions import Work
from dnmf._engine.reading import Reading
from dnmf._engine.resources import Resources
from dnmf._model.features import shares_of
from dnmf._types import Array

_ENTRY = np.dtype([("component", int), ("row", int), ("weight", float), ("usage", float)])


def usages_of(W: Any, Ht: Factor) -> Any:
    """W is NumPy or Dask, and so is the answer."""
    sizes = Ht.sums
    if isinstance(W, np.ndarray):
        return _usages(W, sizes)
    return W.map_blocks(_usages, sizes=sizes, dtype=W.dtype, meta=np.empty((0, 0), W.dtype))


def _usages(W: Array, sizes: Array) -> Array:
    return shares_of(W * sizes).astype(W.dtype)


@dataclass(frozen=True)
class Leaders:
    """The largest entries in each column of W, by column and then from the largest down."""

    count: int
    entries: Array  # of `_ENTRY`

    @classmethod
    def among(cls, entries: Array, count: int) -> "Leaders":
        entries = entries[np.lexsort((entries["row"], -entries["weight"], entries["component"]))]
        components = entries["component"]
        places = np.arange(len(entries)) - np.searchsorted(components, components)
        return cls(count, entries[places < count])

    def __add__(self, other: "Leaders") -> "Leaders":
        return self.among(np.concatenate([self.entries, other.entries]), self.count)

    def of(self, component: int) -> Array:
        return self.entries[self.entries["component"] == component]

    def distinct(self, component: int) -> Array:
        """As `of`, without any copy: a row with the weight and usage of the one before."""
        own = self.of(component)
        is_same = [
            np.isclose(own[name][1:], own[name][:-1], 1e-4, 0) for name in ("weight", "usage")
        ]
        return np.delete(own, 1 + np.flatnonzero(np.all(is_same, axis=0)))


class RowFindings(NamedTuple):
    masses: Array  # each component's part of the sum of WH
    main_rows: Array  # in how many rows each component is the largest
    leaders: Leaders

    def top_rows(self, names: list[str] | None) -> list[list[Any]]:
        numbers = [self.leaders.of(k)["row"].tolist() for k in range(len(self.masses))]
        if not names:
            return numbers
        # Labels may be read in pieces, so they are looked up in their order.
        found = {i: names[i] for i in sorted({i for rows in numbers for i in rows})}
        return [[found[i] for i in rows] for rows in numbers]


@dataclass(frozen=True)
class _Scan:
    sizes: Array  # the sums of H's rows
    count: int
    skips_copies: bool  # whether only one of the rows that are alike may be a leader
    name = "scan-W"

    def __call__(self, work: Work) -> RowFindings:
        W = work.A.values
        parts, count = W * self.sizes, min(self.count, len(W))
        totals = parts.sum(axis=1)
        W = W * _are_firsts(parts)[:, None] if self.skips_copies else W
        # Cut the rows into `count` groups. The least of the groups' maxima is a lower bound on a
        # column's `count` largest entries, so only entries from that bound up need be sorted.
        strides = W[: len(W) // count * count].reshape(count, -1, W.shape[1]).max(axis=1)
        rows, components = np.nonzero((strides.min(axis=0) <= W) & (W > 0))
        entries = np.empty(len(rows), _ENTRY)
        entries["component"], entries["row"] = components, work.rows.start + rows
        entries["weight"] = W[rows, components]
        entries["usage"] = parts[rows, components] / np.where(totals > 0, totals, 1)[rows]
        main_rows = np.bincount(parts.argmax(axis=1)[totals > 0], minlength=W.shape[1])
        return RowFindings(parts.sum(axis=0), main_rows, Leaders.among(entries, self.count))


def _are_firsts(X: Array) -> Array:
    """Return which rows are no copy of an earlier one, judged by two sums to four digits."""
    sums = X @ np.random.default_rng(0).random((X.shape[1], 2))
    digits = np.rint(1e4 * np.log(np.maximum(sums, 1e-300))).astype(np.int64)
    found = np.zeros(len(X), bool)
    found[np.unique(digits @ [2**32, 1], return_index=True)[1]] = True
    return found


def scan_rows(
    W: Array | LazyRows, Ht: Factor, count: int, skips_copies: bool = False
) -> RowFindings:
    """One pass over W, on the workers if there are any. Only the findings come back."""
    job = _Scan(Ht.sums, whole_number("count", count), skips_copies)
    array, client = (W.plain(), W.client()) if isinstance(W, LazyRows) else (W, None)
    with Engine.opened(
        array, Needs(Ht.shape[1], 0), Reading(Ht.dtype, dense=True), Resources(client)
    ) as engine:
        engine.keep(bands=False)
        return engine.run(job)
