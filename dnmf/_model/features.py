"""The columns that tell most of each component."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from dnmf._checks import one_of, whole_number
from dnmf._types import Array

Blocks: TypeAlias = Iterable[tuple[int, Array]]
"""Runs of Hᵀ's rows, each with the number of its first."""

# For by="distinct", a feature's weight is multiplied by the component's share of that feature, at
# this power. A lower power keeps ubiquitous genes on top; a higher one favours very rare words.
_EXCLUSIVENESS = 4


def shares_of(values: Array, axis: int = -1) -> Array:
    """Divide by the sums along an axis. Where a sum is zero, the values stay zero."""
    totals = values.sum(axis=axis, keepdims=True)
    return values / np.where(totals > 0, totals, 1)


def profiles_of(Ht: Array, sizes: Array) -> Array:
    """Some rows of Hᵀ, as shares of their components, which have these sums."""
    return Ht / np.where(sizes > 0, sizes, 1)


def scores_of(Ht: Array, sizes: Array, by: str) -> Array:
    """What some rows of Hᵀ are ranked by."""
    if by != "distinct":
        return Ht
    profiles = profiles_of(Ht, sizes)
    return profiles * shares_of(profiles) ** _EXCLUSIVENESS


def top_columns(blocks: Blocks, sizes: Array, count: int, by: str = "weight") -> list[Array]:
    """For each component, best first. Zeros are left out, and of equals the first is taken."""
    is_distinct = one_of("by", by, ("weight", "distinct")) == "distinct"
    count = whole_number("count", count)
    numbers, kept, least = np.empty(0, int), np.empty((0, len(sizes)), np.float32), 0 * sizes
    for first, block in blocks:
        # No score is above the weight or the profile, so most columns need none.
        (rivals,) = (block > least * (sizes if is_distinct else 1)).any(axis=1).nonzero()
        numbers, kept = np.append(numbers, first + rivals), np.vstack([kept, block[rivals]])
        scores = scores_of(kept, sizes, by)
        tops = [_largest(each, count) for each in np.ascontiguousarray(scores.T)]
        least = np.array([scores[t[-1], k] if len(t) == count else 0 for k, t in enumerate(tops)])
        found, leaders = [numbers[top] for top in tops], np.unique(np.concatenate(tops))
        numbers, kept = numbers[leaders], kept[leaders]
    return found


def _largest(scores: Array, count: int) -> Array:
    near = np.flatnonzero(scores > 0)  # `partition` is very slow among many equal values
    if len(near) > count:
        near = near[scores[near] >= np.partition(scores[near], -count)[-count]]
    return near[np.argsort(-scores[near], kind="stable")[:count]]
