"""Random samples of A's rows. The first pass draws them, and each partition keeps its own part."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dnmf._engine import sums
from dnmf._engine.panels import Panel, stacked
from dnmf._kernels.survey import Stream, uniform
from dnmf._types import Array

Tiers: TypeAlias = list[list[Panel]]
"""For each sample, from the smallest, the panels of the rows that it adds to the one before."""


@dataclass(frozen=True)
class Sampling:
    """Nested uniform samples of the rows: each contains the smaller ones.

    The seed and a row's number decide which samples it is in, so chunking makes no difference.
    """

    seed: int
    fractions: tuple[float, ...]  # the fraction of the rows in each sample, rising
    # A partition whose samples take more bytes than this gives up the largest of them.
    most_bytes: float = math.inf

    def keys(self, rows: slice) -> Array:
        """Return a number in [0, 1) for each row. A sample has the rows below its fraction."""
        return uniform(self.seed, Stream.SAMPLE, rows, 1, np.float64, 0, 1).ravel()

    def drawing(
        self,
        bands: Iterable[Panel],
        places: list[slice],
        dtype: np.dtype[Any],
        panel_bytes: float,
        tiers: Tiers,
    ) -> Iterator[Panel]:
        """Yield the bands unchanged, and meanwhile collect their sampled rows in `tiers`.

        A band is a run of rows that was read at once, and `places` has the rows of each. The
        sampled rows are stacked whenever they fill a panel, so that they never all lie in memory
        twice.
        """
        tiers += [[] for _ in self.fractions]
        loose: Tiers = [[] for _ in self.fractions]
        waiting = iter(bands)
        for rows in places:
            band = next(waiting)
            tier_of = np.searchsorted(self.fractions, self.keys(rows), "right")
            for tier, pieces in enumerate(loose):
                pieces.append(band[np.flatnonzero(tier_of == tier)].expanded(dtype))
                if sums.nbytes(pieces) >= panel_bytes or rows is places[-1]:
                    tiers[tier].append(stacked(pieces))
                    pieces.clear()
            while len(tiers) > 1 and sums.nbytes([tiers, loose]) > self.most_bytes:
                del tiers[-1], loose[-1]  # A is larger than the plan guessed
            yield band
            del band
