"""A sample's rows, rounded to one byte for each entry so that four times as many fit.

That adds noise of about half a percent, which averages out over the rows as their own noise does.
Such a sample only leads to a start: every result is of A itself.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf import _blocks
from dnmf._engine.panels import DensePanel, Panel
from dnmf._kernels import rounding
from dnmf._kernels.workspace import frozen, recycled
from dnmf._types import Array


@dataclass(frozen=True, kw_only=True)
class RoundedPanel(DensePanel):
    """`values` are the bytes. As any compact panel, it must be `expanded` for use."""

    units: Array

    @classmethod
    def of(cls, panel: Panel) -> "RoundedPanel":
        A = frozen(_blocks.dense(panel.block()), None)
        units, roots = A.max(axis=1) / rounding.STEPS**2, np.empty(A.shape, np.uint8)
        units[units < np.finfo(A.dtype).tiny] = 0  # their inverses would overflow
        rounding.to_roots(A, units, roots)
        return cls(values=roots, units=units, row_scale=panel.row_scale)

    def expanded(self, dtype: np.dtype[Any]) -> Any:
        A = recycled(self.values.size * dtype.itemsize).view(dtype).reshape(self.shape)
        rounding.from_roots(frozen(self.values, None), frozen(self.units, dtype), A)
        return DensePanel(values=frozen(A, None), row_scale=self.row_scale)
