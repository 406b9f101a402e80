"""Each row's highest scores, a tile of them at a time."""

from typing import Any

from dnmf._kernels.jit import inlined, kernel
from dnmf._kernels.simd import lane_sum, load, maximum, positive, width, zeros
from dnmf._types import Array

NONE = -1  # below every score


@inlined
def _may_exceed(like: Any, flat: Array, start: int, stop: int, least: float) -> bool:
    if (stop - start) % width(like):
        return True
    top = like
    for at in range(start, stop, width(like)):
        top = maximum(top, load(like, flat, at))
    return lane_sum(positive(-least + top)) > 0


@kernel
def keep_best(tile: Array, numbers: Array, excluded: Any, scores: Array, columns: Array) -> None:
    """Merge a tile of these columns into the best so far, which are in falling order.

    `excluded` has the indptr and indices of the entries to pass over, and each column's place in
    the tile, or −1. Of equal scores the first stays.
    """
    (indptr, indices, places), (m, n), last = excluded, tile.shape, scores.shape[1] - 1
    flat, wide, narrow = tile.reshape(m * n), zeros(tile, 4), zeros(tile, 1)
    for i in range(m):
        if not _may_exceed(wide, flat, i * n, (i + 1) * n, scores[i, last]):
            continue  # as nearly all do
        for p in range(indptr[i], indptr[i + 1]):
            if indices[p] >= 0 and places[indices[p]] >= 0:
                tile[i, places[indices[p]]] = NONE
        for start in range(0, n, width(narrow)):
            stop = min(start + width(narrow), n)
            if not _may_exceed(narrow, flat, i * n + start, i * n + stop, scores[i, last]):
                continue
            for j in range(start, stop):
                if tile[i, j] > scores[i, last]:
                    at = last
                    while at and scores[i, at - 1] < tile[i, j]:
                        scores[i, at], columns[i, at] = scores[i, at - 1], columns[i, at - 1]
                        at -= 1
                    scores[i, at], columns[i, at] = tile[i, j], numbers[j]
