"""Rows that a model has not seen: how they are read into its columns, and their W."""

from dataclasses import replace
from typing import Any

import numpy as np

from dnmf._engine.engine import Resources
from dnmf._engine.lazy import LazyRows
from dnmf._engine.packed import Packed, as_array
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Input, matched
from dnmf._inputs.opening import Data, open_engine
from dnmf._losses.touched import projection_on
from dnmf._methods.final import SolveW
from dnmf._model.model import Model
from dnmf._settings import Settings
from dnmf._types import Array


def model_data(
    result: Model, rows: Input, columns: Array | None, weights: Any, where: Resources
) -> tuple[Data, Settings]:
    """How to read new rows into a model's columns."""
    weights, kind = arguments.weights_for(weights, rows)
    if result._column_weights is not None:
        if kind is not None:
            raise ValueError("This model has column weights, which apply. Leave `weights` out.")
        own = result._column_weights
        weights, kind = (own if columns is None else own[columns])[None], "columns"
    width = None if columns is None else result._n
    data = Data(rows.array, result._Ht.dtype, where, weights, columns, width, implied=result._n)
    return data, result._settings(weights=kind)


def column_scale_of(result: Model, data: Data, settings: Settings) -> Array | None:
    """As `arguments.column_scale`, but for the model's columns."""
    weights = data.weights
    if result._column_weights is not None:
        weights = result._column_weights[None]
    elif settings.weights == "columns" and data.columns is not None:
        weights, known = np.ones((1, result._n)), data.columns >= 0
        weights[:, data.columns[known]] = data.weights[:, known]
    return arguments.column_scale(weights, settings)


def projection_of(
    result: Model, data: Data, settings: Settings, dtype: Any = None, packed: bool = False
) -> Any:
    Ht, loss = result._Ht, settings.divergence
    penalty, scale = settings.penalties((0, len(Ht)))[0], column_scale_of(result, data, settings)
    if packed:
        return projection_on(Ht, loss, penalty)
    Ht = np.array(as_array(Ht), dtype, order="C")
    if scale is not None:
        Ht *= scale[:, None]
    return loss.projection(Ht, penalty)


def loadings_of(result: Model, B: Any, weights: Any, client: Any, memory_limit: Any) -> Any:
    """`transform`, with a lazy W still as `LazyRows`."""
    with arguments.resources(client, None).as_current():
        rows, columns = matched(B, result._features, "transform", keep_missing=result._masks_nan)
    where = arguments.resources(client, memory_limit, use_current=rows.lazy)
    (data, settings), r = model_data(result, rows, columns, weights, where), result._r
    if isinstance(Ht := result._Ht, Packed) and settings.weights != "columns":
        data = replace(data, few=min(Ht.height, len(Ht)), is_packed=True)
    with open_engine(data, settings, r) as engine:
        projection = projection_of(result, data, settings, packed=bool(engine.widths.few))
        job = SolveW(projection, gather=True, check=True)
        if rows.lazy and not (engine.source.on_driver and engine.is_near(r)):
            return LazyRows.from_bands(engine, job, r)
        engine.keep(bands=False)
        blocks = engine.run(job).W
    return LazyRows.from_blocks(blocks) if rows.lazy else np.vstack(blocks)
