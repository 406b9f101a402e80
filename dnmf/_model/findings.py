"""What the factors say: each component's features, its rows, and its share of the whole."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.engine import Engine, Resources
from dnmf._engine.lazy import LazyRows
from dnmf._engine.memory import Widths
from dnmf._engine.packed import Factor, blocks_of, sums_of
from dnmf._engine.partitions import Work
from dnmf._engine.reading import Reading
from dnmf._settings import one_of, whole_number
from dnmf._types import Array

# For by="distinct", a feature's weight is multiplied by the component's share of that feature, at
# this power. A lower power keeps ubiquitous genes on top; a higher one favours very rare words.
_EXCLUSIVENESS = 4
_ENTRY = np.dtype([("component", int), ("row", int), ("weight", float), ("usage", float)])


def shares_of(values: Array, axis: int = -1) -> Array:
    """Divide by the sums along an axis. Where a sum is zero, the values stay zero."""
    totals = values.sum(axis=axis, keepdims=True)
    return values / np.where(totals > 0, totals, 1)


def profiles_of(Ht: Array, sizes: Array) -> Array:
    """Some rows of Hᵀ, as shares of their components, which have these sums."""
    return Ht / np.where(sizes > 0, sizes, 1)


def top_columns(Ht: Factor, count: int, by: str = "weight") -> list[Array]:
    """For each component, best first. Zeros are left out, and of equals the first is taken."""
    is_distinct = one_of("by", by, ("weight", "distinct")) == "distinct"
    count, sizes = whole_number("count", count), sums_of(Ht)
    numbers, kept, least = np.empty(0, int), np.empty((0, len(sizes)), Ht.dtype), 0 * sizes
    for first, block in blocks_of(Ht):
        # No score is above the weight or the profile, so most columns need none.
        (rivals,) = (block > least * (sizes if is_distinct else 1)).any(axis=1).nonzero()
        numbers, kept = np.append(numbers, first + rivals), np.vstack([kept, block[rivals]])
        scores = profiles_of(kept, sizes) if is_distinct else kept
        scores = scores * shares_of(scores) ** _EXCLUSIVENESS if is_distinct else scores
        tops = [_largest(each, count) for each in np.ascontiguousarray(scores.T)]
        least = np.array([scores[t[-1], k] if len(t) == count else 0 for k, t in enumerate(tops)])
        found, leaders = [numbers[top] for top in tops], np.unique(np.concatenate(tops))
        numbers, kept = numbers[leaders], kept[leaders]
    return found


def _largest(scores: Array, count: int) -> Array:
    least = np.partition(scores, -count)[-count] if len(scores) > count else 0
    near = np.flatnonzero((scores >= least) & (scores > 0))
    return near[np.argsort(-scores[near], kind="stable")[:count]]


def usages_of(W: Any, Ht: Factor) -> Any:
    """W is NumPy or Dask, and so is the answer."""
    sizes = sums_of(Ht)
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


class RowFindings(NamedTuple):
    masses: Array  # each component's part of the sum of WH
    main_rows: Array  # in how many rows each component is the largest
    leaders: Leaders

    def top_rows(self, names: list[str] | None) -> list[list[Any]]:
        numbers = (self.leaders.of(k)["row"].tolist() for k in range(len(self.masses)))
        return [[names[i] for i in rows] if names else rows for rows in numbers]


@dataclass(frozen=True)
class _Scan:
    sizes: Array  # the sums of H's rows
    count: int
    name = "scan-W"

    def __call__(self, work: Work) -> RowFindings:
        W = work.A.values
        parts, count = W * self.sizes, min(self.count, len(W))
        totals = parts.sum(axis=1)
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


def scan_rows(W: Array | LazyRows, Ht: Factor, count: int) -> RowFindings:
    """One pass over W, on the workers if there are any. Only the findings come back."""
    job = _Scan(sums_of(Ht), whole_number("count", count))
    array, client = (W.plain(), W.client()) if isinstance(W, LazyRows) else (W, None)
    with Engine.opened(
        array, Widths(Ht.shape[1], 0), Reading(Ht.dtype, dense=True), Resources(client)
    ) as engine:
        engine.keep(bands=False)
        return engine.run(job)
