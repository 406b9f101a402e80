"""The singularity repair: restore a block of F to full rank, and leave X Fᵀ as it was.

A column of F that is a nonnegative combination of others in its block hands its weight in X to
them. It is then free to become a unit vector. This one rule covers each case in section 4.2 of
the ARkNLS paper: a zero column, a parallel pair, and the three signs of a dependent triple.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array

# Both thresholds are for the squared sine of the angle between a column and the span of the others
# in its block. Up to the first, the column counts as a combination of them: that much can come from
# the round-off of float32 values, or of a float64 Gram matrix. The unit vector that replaces it
# must exceed the second, so that the repaired block is well conditioned.
_DEPENDENT = 1e-13
_INDEPENDENT = 1e-3


@dataclass(frozen=True)
class Edit:
    """A change to a factor that any of its rows can undergo alone: X ← X mix, then set entries."""

    mix: Array
    entries: tuple[tuple[int, int, float], ...] = ()

    def apply(self, X: Array, first_row: int = 0) -> Array:
        X = X @ self.mix.astype(X.dtype)
        for row, column, value in self.entries:
            if 0 <= row - first_row < len(X):
                X[row - first_row, column] = value
        return X


@dataclass(frozen=True)
class Repair:
    moving: Edit  # for X
    fixed: Edit  # for F; an entry (i, k) makes column k of F a multiple of the i-th unit vector
    gram: Array


def repair(
    gram: Array, blocks: Array, rows: Array, F_rows: Array, *, merge: bool = True
) -> Repair | None:
    """Repair the given blocks, or return None where nothing can be done.

    `rows` are the places for the unit vectors, the best first, and `F_rows` is F[rows]. Without
    `merge`, only zero columns are replaced: a float32 Gram matrix can show nothing else for sure.
    """
    gram, F_rows = gram.copy(), F_rows.astype(np.float64)
    moves, kept, entries = np.eye(len(gram)), np.ones(len(gram)), {}
    # A unit vector is as long as the other columns, so that the data's units do not matter.
    length = float(np.sqrt(gram.diagonal().mean())) or 1.0
    unused = list(range(len(rows)))
    for block in blocks:
        for _ in block:
            freed, weights = next(_redundant(gram, block, merge), (None, None))
            if freed is None or weights is None:
                break
            others = block[block != freed]
            place = next((i for i in unused if _is_independent(gram, others, F_rows[i])), None)
            if place is None:
                break
            unused.remove(place)
            moves += np.outer(moves[:, freed], weights)
            moves[:, freed] = kept[freed] = F_rows[:, freed] = 0
            F_rows[place, freed] = length
            gram[freed] = gram[:, freed] = length * F_rows[place]
            entries[freed] = (int(rows[place]), int(freed), length)
    if not entries:
        return None
    return Repair(Edit(moves), Edit(np.diag(kept), tuple(entries.values())), gram)


def _redundant(gram: Array, block: Array, merge: bool) -> Iterator[tuple[int, Array]]:
    """Columns that are nonnegative combinations of others in the block, with their weights."""
    for column in block[gram[block, block] == 0]:
        yield column, np.zeros(len(gram))
    if not merge:
        return
    scaled, lengths = unit_diagonal(gram[np.ix_(block, block)])
    for k in range(1, len(block)):
        alpha = np.linalg.lstsq(scaled[:k, :k], scaled[:k, k], rcond=1e-15)[0]
        if 1 - alpha @ scaled[:k, k] > _DEPENDENT:
            continue
        alpha[np.abs(alpha) < np.sqrt(_DEPENDENT)] = 0
        null = np.append(-alpha, 1.0) / lengths[: k + 1]  # F null = 0
        for side in (null > 0, null < 0):
            if side.sum() == 1:
                freed = int(side.argmax())
                weights = np.zeros(len(gram))
                weights[block[: k + 1]] = np.where(side, 0, -null / null[freed])
                yield block[freed], weights


def _is_independent(gram: Array, others: Array, F_row: Array) -> bool:
    """Whether the unit vector at this row of F stands well clear of the other columns."""
    if len(others) == 0:
        return True
    scaled, lengths = unit_diagonal(gram[np.ix_(others, others)])
    cosines = F_row[others] / lengths
    return bool(1 - cosines @ np.linalg.lstsq(scaled, cosines, rcond=1e-12)[0] > _INDEPENDENT)
