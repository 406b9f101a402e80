"""A rank above the matrix's shorter side, which scikit-learn allows and `fit` does not.

Rows and columns of zeros make room for it. They get zeros in W and H, so the problem stays the
same, once the penalties are corrected: those grow with the matrix's shape.
"""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse

from dnmf._engine.resources import Resources
from dnmf._fit.api import fit
from dnmf._fit.given import check_gaps, read_for_models
from dnmf._fit.preparing import preparer
from dnmf._inputs.matrices import NOTHING, Input
from dnmf._losses.estimate import Estimate
from dnmf._result import Result
from dnmf._settings import Settings


def fit_any_rank(X: Any, r: Any, **options: Any) -> Result:
    if (sides := _room(X, r, options)) is None:
        return fit(X, r, **options)
    check_gaps(options["mask"], None, init=options["init"], fixed=options["fixed"])
    plain = preparer(NOTHING, Settings(r, mask=options["mask"]), Resources(None))
    _, init, known = read_for_models(X, options["init"], options["fixed"], plain)
    m, n = (X := X.array).shape
    init = (None, init.Ht[:].T) if isinstance(init, Estimate) else init
    if isinstance(init, tuple):
        init = _padded(init[0], (sides[0], r)), _padded(init[1], (r, sides[1]))
    fixed = known and Input(
        _padded(known.Ht[:].T, (known.Ht.shape[1], sides[1])), False, known.names
    )
    alphas = {
        "alpha_W": options["alpha_W"] * n / sides[1],
        "alpha_H": options["alpha_H"] * m / sides[0],
    }
    padded: dict[str, Any] = options | alphas | {"init": init, "fixed": fixed}
    if options["shrink"] == "auto":  # the zeros would count in the mean row
        padded["shrink"] = False
    result = fit(_padded(X, sides), r, **padded)
    return _trimmed(result, X.shape, options)


def update_any_rank(
    update: Callable[[Result, Any], Result], model: Result, X: Any, weights: Any
) -> Result:
    r, settings = len(model.H), model.settings
    if (sides := _room(X, r, settings | {"weights": weights})) is None:
        return update(model, X)
    (m, n), seen = (X := X.array).shape, (model._summary or {})["rows"]
    alphas = {
        "alpha_W": settings["alpha_W"] * n / sides[1],
        "alpha_H": settings["alpha_H"] * (seen + m) / (seen + sides[0]),
    }
    wide = replace(model, H=_padded(model.H, (r, sides[1])), settings=settings | alphas)
    return _trimmed(update(wide, _padded(X, sides)), X.shape, settings)


def _room(X: Any, r: Any, options: dict[str, Any]) -> tuple[int, int] | None:
    """The shape to pad X to. None if r fits, X is not in memory, or zeros would matter."""
    if not (isinstance(X, Input) and isinstance(r, Integral) and int(r) > min(X.array.shape)):
        return None
    refused = Settings(1, loss=options["loss"]).divergence.refuses_zeros
    harmless = options["weights"] is None and options["mask"] in (None, "nan") and not refused
    harmless = harmless and options.get("shrink") is not True
    harmless = harmless and not options.get("weighting") and options.get("batch") is None
    m, n = X.array.shape
    return (max(m, int(r)), max(n, int(r))) if harmless else None


def _padded(X: Any, shape: tuple[int, int]) -> Any:
    if X is None:
        return None
    if not scipy.sparse.issparse(X):
        return np.pad(X, [(0, side - own) for side, own in zip(shape, X.shape, strict=True)])
    X = scipy.sparse.csr_array(X, copy=True)
    X.resize(shape)
    return X


def _trimmed(result: Result, shape: tuple[int, int], asked: dict[str, Any]) -> Result:
    (m, n), summary = shape, result._summary or {}
    return replace(
        result,
        _W=result.W[:m],
        H=result.H[:, :n].copy(),
        settings=result.settings | {name: asked[name] for name in ("alpha_W", "alpha_H")},
        _summary=summary | {"rows": summary["rows"] - (len(result.W) - m)},
    )
