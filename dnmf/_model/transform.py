"""`transform` and `explained`: from any input to its scores, and on to what was asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dnmf._checks import one_of
from dnmf._engine.lazy import LazyRows
from dnmf._errors import EmptyError
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Asked, is_lazy, matched
from dnmf._inputs.opening import open_engine
from dnmf._model import new_rows
from dnmf._model.model import Model
from dnmf._model.scorer import scores_of_a_few
from dnmf._model.scores import EXTRA, Coverage, Scoring
from dnmf._types import Array

Form = Callable[[Array], Any]
"""Makes what the caller wants from a block of scores."""


class Options(NamedTuple):
    """The arguments of `transform` that say how B is to be read."""

    absent: str | None = None
    batch: Any = None
    weights: Any = None
    client: Any = None
    memory_limit: Any = None


def transformed(model: Model, B: Any, form: Form, options: Options) -> Any:
    """Return the `form` of B's scores: in memory if B is, and else as a Dask array."""
    if all(each is None for each in options) and (few := scores_of_a_few(model, B)) is not None:
        Coverage.of(few).check(model._coverage)
        return _joined([form(few)])
    blank = no_scores(model)
    try:
        found, coverage = scores_of(model, B, options, form)
    except EmptyError:
        found, coverage = LazyRows.from_blocks([blank]) if is_lazy(B) else [form(blank)], None
    if coverage is not None:
        coverage.check(model._coverage)
    if not isinstance(found, LazyRows):
        return _joined(found)
    scores, like = found.array(), form(blank)
    step = partial(_checked, form, model._coverage) if coverage is None else form
    sides = {"chunks": (scores.chunks[0], like.shape[1:])} if like.ndim > 1 else {"drop_axis": 1}
    return scores.map_blocks(step, meta=like, dtype=like.dtype, **sides)


def no_scores(model: Model) -> Array:
    return np.empty((0, model._r + EXTRA), model._Ht.dtype)


def _checked(form: Form, usual: float | None, scores: Array) -> Any:
    """A lazy result has no total, so each of its chunks is judged when it is computed."""
    Coverage.of(scores).check(usual, "a chunk of these rows")
    return form(scores)


def _joined(blocks: list[Any]) -> Any:
    if scipy.sparse.issparse(blocks[0]):
        return blocks[0] if len(blocks) == 1 else scipy.sparse.vstack(blocks, "csr")
    return np.concatenate(blocks)


def scores_of(
    model: Model, B: Any, options: Options, form: Form = np.asarray
) -> tuple[LazyRows | list[Any], Coverage | None]:
    """Return B's scores as `LazyRows`; or if B is in memory, the `form` of each block of them.

    Their coverage comes too, if they have been computed already.
    """
    absent, batch, weights, client, memory_limit = options
    if absent is not None:
        one_of("absent", absent, ("zero", "missing"))
    with arguments.resources(client, None).as_current():
        how: dict[str, Any] = {"keep_missing": model._masks_nan, "asked": Asked(None, batch)}
        rows, columns = matched(B, model._features, "transform", **how)
    absent = absent or ("missing" if new_rows.is_of_assays(model) else None)
    if absent == "missing" and rows.text and model._text:
        raise ValueError("A word that a text lacks is a zero, and not missing. Leave `absent` out.")
    where = arguments.resources(client, memory_limit, use_current=rows.lazy)
    rows = replace(new_rows.preparer_of(model, columns, batch, where), grows=False)(rows)
    (data, settings), r = new_rows.model_data(model, rows, columns, weights, where), model._r
    if columns is not None:
        model, data, settings = new_rows.without_absent(model, rows, data, settings, absent)
    with open_engine(replace(data, height=model._Ht.blocking.cut_at), settings, r) as engine:
        estimate = new_rows.estimate_of(model, data, settings, engine.blocking)
        job = Scoring(new_rows.projection_of(estimate, settings), settings.allow_negative)
        if rows.lazy and not (engine.source.on_driver and engine.is_near(r)):
            return LazyRows.from_bands(engine, job, r + EXTRA), None
        engine.keep(bands=False)
        blocks, coverage = engine.run(replace(job, form=np.asarray if rows.lazy else form))
    return LazyRows.from_blocks(blocks) if rows.lazy else blocks, coverage
