"""Rows that a model has not seen: how they are read into its columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from dnmf._compact import changed
from dnmf._engine.factor import Blocking, Factor
from dnmf._engine.resources import Resources
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Asked, Input, warn_of_unmatched
from dnmf._inputs.opening import Data
from dnmf._inputs.preparing import Preparer
from dnmf._losses.base import Projection
from dnmf._losses.estimate import Estimate
from dnmf._model.model import Model
from dnmf._settings import Settings
from dnmf._types import Array


def on_columns(Ht: Factor, columns: Array | None) -> Factor:
    """`columns` has the place in Ht of each column of A, or −1. With None they are the same."""
    if columns is None:
        return Ht
    return Blocking.at_rest((len(columns), Ht.shape[1]), Ht.dtype).of(Ht, columns)


def preparer_of(result: Model, columns: Array | None, batch: Any, where: Resources) -> Preparer:
    """Return what prepares new rows as the model's own were."""
    has_batches = result._batches or batch is not None
    Ht = on_columns(result._Ht, columns) if has_batches else result._Ht
    return Preparer(Asked(None, batch), result._settings(), where, Ht, result._features, columns)


def as_fitted(result: Model, rows: Input, where: Resources) -> Input:
    """Return the matrix that a model was fitted to, prepared as it was then."""
    is_whole = result._batches and result._kept and len(result._kept) == rows.array.shape[0]
    if is_whole:  # it has the batches, even if they were given by hand
        rows = replace(rows, kept=result._kept, origin=result._origin)
    return preparer_of(result, None, None, where)(replace(rows, weighting=None))


def is_of_assays(result: Model) -> bool:
    """Return whether a column that an input lacks was not measured, as in batches of cells."""
    return bool(result._batches and not result._text)


def model_data(
    result: Model, rows: Input, columns: Array | None, weights: Any, where: Resources
) -> tuple[Data, Settings]:
    """How to read new rows into a model's columns."""
    if result.settings.get("normalize"):
        raise ValueError(
            "This model was fitted with normalize=True, so it holds only for its own graph's "
            "degrees. Use its W, or fit the graph again."
        )
    weights, kind = arguments.weights_for(weights, rows)
    if rows.preparations:
        arguments.check_prepared(result._settings(weights=kind))
    if result._column_weights is not None:
        if kind is not None:
            raise ValueError("This model has column weights, which apply. Leave `weights` out.")
        own = result._column_weights
        weights, kind = (own if columns is None else own[columns])[None], "columns"
    width = None if columns is None else result._n
    data = Data(
        rows.array,
        result._Ht.dtype,
        where,
        weights,
        columns,
        width,
        implied=result._n,
        preparations=rows.preparations,
    )
    # The noise that a model has learnt is in the units of its weights.
    usual = (result._summary or {}).get("weight", 1.0) if result._shrinkage is not None else 1.0
    return replace(data, usual_weight=usual), result._settings(weights=kind)


def column_scale_of(result: Model, data: Data, settings: Settings) -> Array | None:
    """As `arguments.column_scale`, but for the model's columns."""
    weights = data.weights
    if result._column_weights is not None:
        weights = result._column_weights[None]
    elif settings.weights == "columns" and data.columns is not None:
        weights, known = np.ones((1, result._n)), data.columns >= 0
        weights[:, data.columns[known]] = data.weights[:, known]
    return arguments.column_scale(weights, settings)


def estimate_of(result: Model, data: Data, settings: Settings, blocking: Blocking) -> Estimate:
    """Return what a model has learnt, in the units, type and blocks in which rows will meet it."""
    Ht = blocking.of(result._Ht, scale=column_scale_of(result, data, settings))
    return replace(result._estimate, Ht=Ht)


def projection_of(estimate: Estimate, settings: Settings) -> Projection:
    return estimate.projection(settings.divergence, settings.penalties((0, len(estimate.Ht)))[0])


def without_absent(
    result: Model, rows: Input, data: Data, settings: Settings, absent: str | None
) -> tuple[Model, Data, Settings]:
    """Settle what the model's columns that the rows lack are, and say so."""
    columns, is_absent = np.asarray(data.columns), np.ones(result._n, bool)
    is_absent[columns[columns >= 0]] = False
    has_gaps, own = settings.is_weighted, result._column_weights
    if settings.mask == "zeros" and absent == "zero":
        fate = "are zeros, which this model's mask takes as missing."
    elif absent == "missing" or (has_gaps and not absent):
        fate = "count as missing."
    elif absent:
        fate = "count as zeros."
    else:
        fate = "count as zeros. If they were not measured, pass absent='missing'."
    use = f"The first are ignored, and the second {fate}"
    warn_of_unmatched(rows, result._columns or [], columns, use)
    if not is_absent.any():
        return result, data, settings
    if has_gaps and absent == "zero" and settings.mask != "zeros":
        if settings.weights in ("rows", "entries"):
            raise ValueError(
                "absent='zero' does not go with these `weights`, which have none for the columns "
                "that are absent. Add those columns to both, or leave `absent` out."
            )
        return (
            result,
            replace(data, absent=is_absent * (data.usual_weight if own is None else own)),
            settings,
        )
    if has_gaps or absent != "missing":
        return result, data, settings
    # A model of the shared columns alone has no gaps, so it keeps its quicker solver.
    (shared,), Ht = (~is_absent).nonzero(), result._Ht
    H = Ht.blocking._replace(rows=len(shared)).of(Ht, shared).as_H()
    columns = np.where(columns < 0, -1, shared.searchsorted(columns))
    return (
        changed(result, H=H, _column_weights=None if own is None else own[shared]),
        replace(data, columns=columns, width=len(shared), implied=len(shared)),
        replace(settings, alpha_W=settings.alpha_W * result._n / len(shared)),
    )
