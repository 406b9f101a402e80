"""A checksum of some rows at about the speed of memory, to tell whether an input has changed.

It is a sum over the rows, and zeros add nothing. So it is the same however A is cut into bands,
and whether a band is dense or sparse. The values come as 32-bit words.
"""

import numpy as np

from dnmf._kernels.jit import inlined, kernel
from dnmf._kernels.survey import keyed
from dnmf._types import Array


@inlined
def _term(word: np.uint32, place: np.uint64) -> np.uint64:
    """The word times an odd number that depends on its place in the row."""
    factor = np.uint32(place * np.uint64(0x9E3779B1))
    return np.uint64(word) * np.uint64(np.uint32(factor ^ (factor >> np.uint32(15)) | np.uint32(1)))


@kernel
def of_dense(words: Array, first_row: int) -> np.uint64:
    total = np.uint64(0)
    for i in range(words.shape[0]):
        row = np.uint64(0)
        for j in range(np.uint64(words.shape[1])):
            row += _term(words[i, j], j)
        total += keyed(row, first_row + i)
    return total


@kernel
def of_sparse(indptr: Array, indices: Array, words: Array, first_row: int) -> np.uint64:
    """`words` has one word for each index in float32, and two in float64."""
    total, shift = np.uint64(0), np.uint64(len(words) > len(indices))
    for i in range(len(indptr) - 1):
        row = np.uint64(0)
        for p in range(np.uint64(indptr[i]) << shift, np.uint64(indptr[i + 1]) << shift):
            row += _term(words[p], (np.uint64(indices[p >> shift]) << shift) + (p & shift))
        total += keyed(row, first_row + i)
    return total
