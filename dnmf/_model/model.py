"""The record of a fit. `dnmf.Result` adds the methods that users call, and explains the fields."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dnmf._compact import expands
from dnmf._engine.batch_factors import Batches
from dnmf._engine.factor import Factor, Whole
from dnmf._engine.lazy import LazyRows
from dnmf._engine.weighting import Weighting
from dnmf._formats.matrix import Features
from dnmf._formats.stored.outline import ARRAYS
from dnmf._losses.estimate import Estimate
from dnmf._model.features import top_columns
from dnmf._model.outline import Outline, field_of
from dnmf._settings import Settings, masks_nan, real_number
from dnmf._types import Array


def prepared_fields(weighting: Weighting | None, batches: Batches | None) -> dict[str, Any]:
    """Return the fields in which a model remembers how its rows were prepared."""
    own: dict[str, Any] = dict.fromkeys(("_scales", "_weighting", "_batch_factors", "_batches"))
    own |= {"_scales": weighting.scales, "_weighting": weighting.note()} if weighting else {}
    own |= {"_batch_factors": batches.factors, "_batches": batches.note()} if batches else {}
    return own


@expands("H", "row_names", "column_names")
@dataclass(frozen=True, eq=False, repr=False)
class Model(Outline):
    @property
    def W(self) -> Any:
        """The loadings, of shape (m, r): NumPy if A was in memory, else a Dask array."""
        return self._W.array() if isinstance(self._W, LazyRows) else self._W

    @property
    def _Ht(self) -> Factor:
        """Hᵀ as it is kept. Asking for `H` would expand a wide one."""
        H = vars(self)["H"]
        return H if isinstance(H, Factor) else Whole(H.T)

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
    def _features(self) -> Features:
        text, scales, factors = (self._idf, self._text), self._scales, self._batch_factors
        return Features(
            *(self._n, self._columns, *text, self._frequencies),
            weighting=None if scales is None else Weighting(scales=scales, **self._weighting or {}),
            kept=self._kept.names if self._kept else (),
            layer=(self._origin or {}).get("layer"),
            batches=None if factors is None else Batches(factors=factors, **self._batches or {}),
        )

    def _features_after(self, forget: float) -> Features:
        kept = 1 - real_number("forget", forget, 1)
        return replace(self._features, frequencies=self._frequencies.faded(kept))

    @property
    def _estimate(self) -> Estimate:
        return Estimate.from_arrays(
            self._Ht, {name: getattr(self, field_of(name)) for name in ARRAYS}
        )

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

    def _settings(self, **changes: Any) -> Settings:
        """Those of the fit, but with the solver reset to "auto", which suits any weights."""
        names = {field.name for field in fields(Settings)} - {"solver", "block_size", "n_init"}
        own = {name: value for name, value in self.settings.items() if name in names}
        own["shrink"] = self._shrinkage is not None
        return Settings(**own | changes)

    def _in_the_fits_units(self, by: str) -> Factor:
        """Distinctness is judged in the units that column weights gave the fit."""
        if by != "distinct" or (weights := self._column_weights) is None:
            return self._Ht
        scale = weights ** (self._settings().divergence.weight_power or 0)
        return self._Ht.blocking.of(self._Ht, scale=scale)

    def _top_columns(self, count: int, by: str) -> list[Array]:
        Ht = self._in_the_fits_units(by)
        return top_columns(Ht.blocks(), Ht.sums, count, by)

    def __repr__(self) -> str:
        W = self._W.shape
        return (
            f"<dnmf.Result: {W[0]:,} × {self._n:,} at r={self._r}, relative error "
            f"{self.relative_error:.5g} after {self._passes} of {self.settings['solver']}; "
            f"{'converged' if self.converged else 'stopped'} by {self.stop_reason}>"
        )
