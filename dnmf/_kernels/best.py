"""Each row's highest scores, a tile of them at a time."""

from typing import Any

from dnmf._kernels.jit import kernel
from dnmf._kernels.simd import lane_sum, load_within, positive, width, zeros
from dnmf._types import Array

NONE = -1  # below every score


@kernel
def keep_best(tile: Array, first: int, excluded: Any, scores: Array, columns: Array) -> None:
    """Merge a tile that starts at this column into the best so far, which are in falling order.

    `excluded` has the indptr and indices of the entries to pass over. Of equals, the first stays.
    """
    (indptr, indices), like, n = excluded, zeros(tile, 4), tile.shape[1]
    last = scores.shape[1] - 1
    for i in range(len(tile)):
        row, best, places = tile[i], scores[i], columns[i]
        for p in range(indptr[i], indptr[i + 1]):
            if 0 <= indices[p] - first < n:
                row[indices[p] - first] = NONE
        for start in range(0, n, width(like)):
            if lane_sum(positive(-best[last] + load_within(like, row, start))) == 0:
                continue  # as nearly all do
            for j in range(start, min(start + width(like), n)):
                if row[j] > best[last]:
                    at = last
                    while at and best[at - 1] < row[j]:
                        best[at], places[at] = best[at - 1], places[at - 1]
                        at -= 1
                    best[at], places[at] = row[j], first + j
