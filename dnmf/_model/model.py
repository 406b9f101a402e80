"""The record of a fit. `dnmf.Result` adds the methods that users call, and explains the fields."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dnmf._compact import expands
from dnmf._engine.lazy import LazyRows
from dnmf._engine.packed import Factor, Packed
from dnmf._formats.matrix import Features
from dnmf._losses.shrinkage import Shrinkage
from dnmf._model import findings
from dnmf._records import Record
from dnmf._settings import Settings, masks_nan
from dnmf._types import Array


@expands("H", "column_names")
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    _W: Array | LazyRows
    H: Array
    relative_error: float
    loss: float
    objective: float
    history: tuple[Record, ...]
    stop_reason: str
    repairs: int
    settings: dict[str, Any]
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    _idf: Array | None = None  # if A was raw text with TF-IDF weights
    _text: dict[str, Any] | None = None  # if A was raw text: how it was prepared
    stability: Array | None = None
    _column_weights: Array | None = None
    # What `update` knows of all rows so far: WᵀW, and a summary with their number, W's column
    # sums, the observed density and each batch's hash.
    _gram: Array | None = None
    _summary: dict[str, Any] | None = None
    _origin: dict[str, Any] | None = None  # as in `Traced`, with the "date" of the fit
    n_passes: int | None = None
    _shrinkage: Array | None = None  # a flat `Shrinkage`,
    _column_counts: Array | None = None  # and with it how much of each column was observed
    _names: list[str] | None = None  # of the fixed components

    @property
    def W(self) -> Any:
        """The loadings, of shape (m, r): NumPy if A was in memory, else a Dask array."""
        return self._W.array() if isinstance(self._W, LazyRows) else self._W

    @property
    def _Ht(self) -> Factor:
        """Hᵀ as it is kept. Asking for `H` would expand a wide one."""
        H = vars(self)["H"]
        return H if isinstance(H, Packed) else H.T

    @property
    def _columns(self) -> Sequence[str] | None:
        """`column_names` as they are kept."""
        return vars(self).get("column_names")

    @property
    def _r(self) -> int:
        return self._Ht.shape[1]

    @property
    def _n(self) -> int:
        return self._Ht.shape[0]

    @property
    def _cube(self) -> dict[str, Any] | None:
        return (self._origin or {}).get("cube")

    @property
    def n_iter(self) -> int:
        """The number of records in `history`."""
        return len(self.history)

    @property
    def _passes(self) -> str:
        count = self.n_iter if self.n_passes is None else self.n_passes
        return f"{count} pass{'es' * (count != 1)}"

    @property
    def converged(self) -> bool:
        """Whether the fit stopped because it had ceased to improve."""
        return self.stop_reason in ("tol", "gradient_tol")

    @property
    def _features(self) -> Features:
        return Features(self._n, self._columns, self._idf, self._text)

    @property
    def _pulls(self) -> Shrinkage | None:
        return None if self._shrinkage is None else Shrinkage.from_flat(self._shrinkage, self._r)

    @property
    def _runaway(self) -> str | None:
        """What to tell the user, if the fit has filled gaps with values off the data's scale."""
        typical, observed, predicted = (self._summary or {}).get("peaks", (0, 0, 0))
        # Stars end at five, but where values have a long tail, a gap may hide a far larger one.
        if not typical or predicted <= observed * np.clip(observed / typical, 2, 10):
            return None
        remedy = "Lower r."
        if self._shrinkage is None:
            remedy = (
                "Fit with shrink=True, which takes the Frobenius loss and no penalty; or lower r, "
                "or raise the penalty alpha_W."
            )
        return (
            f"The model predicts {predicted:.3g} in a gap, where no observed value is above "
            f"{observed:.3g}. Some rows or columns are too thinly observed for it. {remedy}"
        )

    @property
    def _masks_nan(self) -> bool:
        return masks_nan(self.settings.get("mask"))

    @property
    def component_names(self) -> list[str]:
        """The labels of the `fixed` rows, if they had any, and "component_k" for all others."""
        known = self._names or []
        return [*known, *(f"component_{k}" for k in range(len(known), self._r))]

    def _title(self, k: int, usual: str) -> str:
        """What to call a component, where one with no name of its own is called so."""
        return self._names[k] if self._names and k < len(self._names) else usual

    def _settings(self, **changes: Any) -> Settings:
        """Those of the fit, but with the solver reset to "auto", which suits any weights."""
        names = {field.name for field in fields(Settings)} - {"solver", "block_size", "n_init"}
        own = {name: value for name, value in self.settings.items() if name in names}
        own["shrink"] = self._shrinkage is not None
        return Settings(**own | changes)

    def _top_columns(self, count: int, by: str) -> list[Array]:
        """Distinctness is judged in the units that column weights gave the fit."""
        Ht, weights = self._Ht, self._column_weights
        if by == "distinct" and weights is not None:
            Ht = (self.H * weights ** (self._settings().divergence.weight_power or 0)).T
        return findings.top_columns(Ht, count, by)

    def __repr__(self) -> str:
        W = self._W.shape
        return (
            f"<dnmf.Result: {W[0]:,} × {self._n:,} at r={self._r}, relative error "
            f"{self.relative_error:.5g} after {self._passes} of {self.settings['solver']}; "
            f"{'converged' if self.converged else 'stopped'} by {self.stop_reason}>"
        )
