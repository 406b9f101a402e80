"""A factor in blocks as plain arrays, the form in which checkpoints and pickles hold it.

Each row has a count of its nonzeros, and that many components and values. Releases that wrote
version 2 of those formats also had a `background`, the values of every row whose count is 0.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from dnmf._engine.factor import Blocks, Factor, block_height
from dnmf._engine.packed import Packed
from dnmf._types import Array

MEMBERS = "counts", "components", "values"


def as_arrays(Ht: Blocks) -> dict[str, Array]:
    """Return all of its blocks as one set of arrays."""
    arrays = dict(zip(MEMBERS, Packed.joined(Ht.packed()), strict=False))
    return arrays | {"background": np.zeros(Ht.shape[1])}


def from_arrays(arrays: Mapping[str, Array]) -> Factor:
    rows, background = Packed.indexed(*(arrays[name] for name in MEMBERS)), arrays["background"]
    height, n = block_height(len(background) * rows.values.itemsize), len(rows.counts)
    parts = (rows.take(np.arange(first, min(first + height, n))) for first in range(0, n, height))
    Ht = Blocks.from_packed(parts, height, len(background))
    return Ht.map(partial(_fill, background))[0] if background.any() else Ht


def _fill(background: Array, rows: slice, X: Array) -> None:
    X[~X.any(axis=1)] = background
