"""The record of a fit. `dnmf.Result` adds the methods that users call, and explains the fields."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from dnmf._compact import expands
from dnmf._engine.lazy import LazyRows
from dnmf._engine.packed import Factor, Packed
from dnmf._formats.matrix import Features
from dnmf._model import findings
from dnmf._records import Record
from dnmf._settings import Settings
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
    def _masks_nan(self) -> bool:
        return self.settings.get("mask") == "nan"

    def _settings(self, **changes: Any) -> Settings:
        """Those of the fit, but with the solver reset to "auto", which suits any weights."""
        names = {field.name for field in fields(Settings)} - {"solver", "block_size", "n_init"}
        own = {name: value for name, value in self.settings.items() if name in names}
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
