"""Samples of the rows. The first pass draws them, and each partition keeps its own part."""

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
"""For each fraction, panels of the rows that it adds to the one before."""


@dataclass(frozen=True)
class Sampling:
    """Uniform samples of the rows, each within the next. A row's number decides where it falls."""

    seed: int
    fractions: tuple[float, ...]
    most_bytes: float = math.inf  # in a partition; beyond it, the largest samples are given up

    def keys(self, rows: slice) -> Array:
        return uniform(self.seed, Stream.SAMPLE, rows, 1, np.float64, 0, 1).ravel()

    def drawing(
        self,
        bands: Iterable[Panel],
        places: list[slice],
        dtype: np.dtype[Any],
        panel_bytes: float,
        tiers: Tiers,
    ) -> Iterator[Panel]:
        """Pass on the bands, which hold the rows at `places`, and put their sample into `tiers`.

        Its pieces are stacked a panel at a time, so that it never lies in memory twice.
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
