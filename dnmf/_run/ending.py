"""How a fit's last H becomes the job that solves for the W that is returned."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._engine.partitions import FAN_IN
from dnmf._losses.base import Loss
from dnmf._methods.final import SolveW
from dnmf._solvers.base import Penalty
from dnmf._types import Array


@dataclass(frozen=True)
class Ending:
    loss: Loss
    penalties: tuple[Penalty, Penalty]
    normalize: bool  # give each component the size one
    gather: bool
    new_writer: Callable[[], Any] | None = None
    column_scale: Array | None = None  # what column weights have multiplied H by

    @property
    def tops(self) -> int:
        """Rows that fill no stored chunk must meet their neighbours on a worker."""
        return 1 if self.new_writer else FAN_IN

    def job(self, Ht: Array, write: bool = True) -> tuple[SolveW, Array]:
        """The job, and what it has divided the components by."""
        lengths = self.lengths(Ht)
        projection = self.loss.projection(Ht / lengths.astype(Ht.dtype), self.penalties[0])
        writer = self.new_writer() if write and self.new_writer else None
        return SolveW(projection, self.gather, writer), lengths

    def lengths(self, Ht: Array) -> Array:
        if not self.normalize:
            return np.ones(Ht.shape[1])
        lengths = self.loss.lengths(self.unscaled(Ht))
        return np.where(lengths > 0, lengths, 1)

    def unscaled(self, Ht: Array) -> Array:
        if self.column_scale is None:
            return Ht
        scale = self.column_scale[:, None]
        return np.divide(Ht, scale, out=np.zeros_like(Ht), where=scale > 0)
