"""`Result.update`: a fit of the new rows together with a few that stand in for the old ones."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from dnmf._compact import changed
from dnmf._engine.packed import Factor, Packed, as_array, as_packed, blocks_of
from dnmf._engine.resources import Resources
from dnmf._engine.stream import stream
from dnmf._errors import warn
from dnmf._formats.frequencies import REMEMBERED
from dnmf._formats.labels import extended
from dnmf._formats.places import Place
from dnmf._inputs.matrices import Input, matched
from dnmf._kernels.elementwise import column_sums
from dnmf._methods import starts
from dnmf._methods.columns import carried
from dnmf._methods.evidence import Earlier
from dnmf._methods.final import Ending
from dnmf._methods.method import Start
from dnmf._methods.old_rows import OldRows
from dnmf._methods.problem import Problem
from dnmf._methods.survey import OrderedHashes, Surveying
from dnmf._model import comparison
from dnmf._model.model import Model
from dnmf._model.new_rows import column_scale_of, model_data
from dnmf._model.outline import frequency_fields
from dnmf._run import parts, plan
from dnmf._run.fitting import Fitting, Request
from dnmf._run.loop import Run
from dnmf._run.progress import Progress
from dnmf._run.stages import follow
from dnmf._run.watching import Clock, Watch
from dnmf._settings import real_number
from dnmf._solvers.base import gram_of
from dnmf._types import Array

logger = logging.getLogger("dnmf")


def update(
    model: Model,
    B: Any,
    forget: float,
    weights: Any,
    where: Resources,
    output: Place | None,
    storage_options: dict[str, Any] | None,
    progress: bool | None,
    repeats_count: bool = False,
) -> Model:
    forget = real_number("forget", forget, 1)
    before, features = model, model._features_after(forget)
    if model.settings.get("symmetric"):
        raise ValueError("A symmetric model cannot learn from rows alone. Use `fit_symmetric`.")
    with where.as_current():
        rows, columns = matched(
            B,
            features,
            "update",
            storage_options=storage_options,
            keep_missing=model._masks_nan,
        )
    model, columns = _widened(_summarized(model), rows, columns)
    data, settings = model_data(model, rows, columns, weights, where)
    if weights is not None and settings.weights == "columns":
        raise ValueError("An update takes no new column weights. Give them to `fit`.")
    scale = column_scale_of(model, data, settings)
    fixed = model.H[: settings.fixed] if settings.fixed else None
    text = model._text and (rows.text or model._text)  # the new record counts the new documents
    matrix = replace(rows, column_names=model._columns, idf=model._idf, text=text)
    if rows.frequencies and not features.frequencies.has(rows.frequencies):
        counts = features.frequencies.joined(rows.frequencies, model._n)
    else:
        counts = model._frequencies

    def learn(fitting: Fitting) -> Model:
        new, is_retry = _learn(model, 1 - forget, repeats_count, fitting)
        if not (found := comparison.last_changes(before) if is_retry else None):
            places = np.arange(new._n)
            found = comparison.compared(before, new, np.where(places < before._n, places, -1))
        for line in found._lines():
            logger.info("%s", line)
        return changed(new, _changes=comparison.noted(found), **frequency_fields(counts))

    with Progress.shown(progress, settings.max_iter) as shown:
        watch = Watch(Clock(settings.max_time), shown)
        obstacle = plan.needs_all_columns(settings)
        request = Request(
            matrix, data, settings, watch, output, scale, fixed, obstacle, model._names
        )
        return request.carry_out(learn)


def _learn(model: Model, kept: float, repeats_count: bool, fitting: Fitting) -> tuple[Model, bool]:
    """`kept` is the weight that the old rows keep. It also tells if the batch was the last one."""
    problem, ordered = fitting.survey_with(OrderedHashes())
    survey, old = problem.survey, model._summary or {}
    is_packed = fitting.engine.is_too_wide
    Ht = as_packed(model._Ht) if is_packed else fitting.on_scale(as_array(model._Ht).T)
    # A model of dnmf 0.2 has noted ordered hashes; of Aᵀ, if the fit of a wide A worked on that.
    ordered = ordered[: 1 + (problem.shape[1] > problem.shape[0])]
    hashes = {survey.batch, *(survey._replace(hash=each).fingerprint for each in ordered)}
    # Text is known by itself, since its matrix changes with the vocabulary.
    is_known = model._frequencies.has(fitting.request.matrix.frequencies)
    is_known = not repeats_count and (is_known or not hashes.isdisjoint(old["batches"]))
    # To a model that shrinks, an observed zero says as much as any other value.
    has_values = bool(survey.observed if problem.settings.shrink else problem.squares)
    is_news = has_values and not is_known and problem.settings.fixed < model._r
    ending = fitting.ending(problem.settings, normalize=is_news)
    own: dict[str, Any] = {"_column_weights": model._column_weights}
    if model._column_counts is not None and model._pulls:
        earlier = Earlier(as_array(Ht), kept * model._column_counts, kept * old["rows"])
        problem, ending = replace(problem, earlier=earlier), replace(ending, shrinkage=model._pulls)
    if not is_news:
        if is_known and has_values:
            warn("The model has learnt from this batch already, so H stays as it is.")
        new = fitting.finish(problem, ending, Ht, None)
        if is_retry := not hashes.isdisjoint(old["batches"][-1:]):  # so its history is this batch's
            new = changed(
                new, history=model.history, stop_reason=model.stop_reason, n_passes=model.n_passes
            )
        settings = new.settings | {"init": "update"}
        own |= {"_shrinkage": model._shrinkage, "_column_counts": model._column_counts}
        own |= {"_gram": model._gram, "_summary": old, "_text": model._text}
        return changed(new, settings=settings, **own), is_retry

    fitted = _shrunk if problem.earlier else _fitted
    run, (gram, sums) = fitted(model, kept, problem, Ht, ending, fitting)
    if earlier := problem.earlier:
        own["_column_counts"] = earlier.counts + survey.observed_columns
        problem = replace(problem, earlier=replace(earlier, Ht=Ht / ending.lengths(run.best)))
    new = fitting.finish(problem, ending, run.best, run, run.solved)
    summary = new._summary or {}
    count = summary["rows"] + kept * old["rows"]
    summary = summary | {
        "rows": count,
        "sums": (summary["sums"] + sums).tolist(),
        "density": (summary["density"] * summary["rows"] + old["density"] * kept * old["rows"])
        / count,
        "batches": [*old["batches"], *summary["batches"]][-REMEMBERED:],
    }
    if "peaks" in summary and "peaks" in old:  # the data's scale is that of all rows so far
        summary["peaks"][:2] = map(max, summary["peaks"][:2], old["peaks"])
    return changed(new, _gram=new._gram + gram, _summary=summary, **own), False


def _shrunk(
    model: Model, kept: float, batch: Problem, old: Any, ending: Ending, fitting: Fitting
) -> tuple[Run, tuple[Array, Array]]:
    """As `_fitted`. The old rows are a pull on H, and their W stays as it was."""
    watch, start = fitting.request.watch, Start("update", old, shrinkage=ending.shrinkage)
    sums = np.array((model._summary or {})["sums"])
    if not batch.squares:  # errors need some scale to be judged on
        squares = batch.survey.observed_columns * (old @ sums / (model._summary or {})["rows"]) ** 2
        batch = replace(batch, survey=batch.survey._replace(column_squares=squares))
    (run,), _ = follow(plan.for_update(batch, start, watch.clock), watch)
    scale = ending.lengths(run.best)
    return run, (kept * np.outer(scale, scale) * model._gram, kept * scale * sums)


def _fitted(
    model: Model, kept: float, whole: Problem, old: Factor, ending: Ending, fitting: Fitting
) -> tuple[Run, tuple[Array, Array]]:
    """The last run, and the old rows' WᵀW and column sums under its H.

    A packed H is first fitted on a few columns, where the old rows' W is free to follow.
    """
    batch, watch = whole, fitting.request.watch
    if isinstance(old, Packed):
        gram = np.asarray(model._gram, old.dtype)
        squares = np.concatenate([((X @ gram) * X).sum(axis=1) for _, X in blocks_of(old)])
        count = plan.few_columns(model._r)
        batch = parts.narrowed(whole, count, whole.survey.column_squares + kept * squares)
        batch = replace(batch, survey=batch.run(Surveying(model._r)))
    Ht = carried(old, None, batch.columns)
    weights = model._column_weights if fitting.request.column_scale is None else None
    is_held = model.objective > 1.01 * model.loss  # a smaller penalty can do no harm
    rows = OldRows(batch, Ht, model._gram, model._summary or {}, kept, weights, is_held)
    joint = rows.with_batch()
    # Only accelerated multiplicative updates can leave a zero, as new rows may need them to.
    Ht = (starts.covering if joint.settings.accelerate else starts.lifted)(Ht, joint)
    (run,), _ = follow(plan.for_update(joint, Start("update", Ht), watch.clock), watch)
    has_moved = run.moves > 0
    if isinstance(old, Packed) and batch.columns:
        problem, Ht = rows.beside(whole, old, run.best, has_moved)
        start = Start("update", batch.columns.widened(Ht))
        stages = plan.for_packed_update(fitting.engine, problem, start, watch.clock, ending)
        (run,), _ = follow(stages, watch)
    return run, rows.sums(carried(ending.projection(run.best).Ht, None, batch.columns), has_moved)


def _summarized(model: Model) -> Model:
    """A model that dnmf 0.1 saved has no summary of its rows, but it has their W."""
    if model._summary is not None:
        return model
    if not model._W.shape[0]:
        raise ValueError("This model has kept nothing of its rows. Fit it again.")
    gram, totals = np.zeros((model._r,) * 2), np.zeros(model._r)
    for _, _, W in stream(model.W):
        gram += gram_of(W.astype(np.float64))
        totals += column_sums(W)
    summary = {"rows": model._W.shape[0], "sums": totals.tolist(), "density": 1.0, "batches": []}
    return changed(model, _gram=gram, _summary=summary)


def _widened(model: Model, rows: Input, columns: Array | None) -> tuple[Model, Array | None]:
    """Add the columns that are new, with zeros in H or, if it shrinks, with its mean row."""
    if columns is None or not len(new := np.flatnonzero(columns < 0)):
        return model, columns
    columns, ones, Ht = columns.copy(), np.ones(len(new)), model._Ht
    columns[new] = model._n + np.arange(len(new))
    idf = ones if rows.idf is None or not len(rows.idf) else rows.idf[new]
    H: Any = (
        Ht.padded(len(new)) if isinstance(Ht, Packed) else np.pad(Ht.T, ((0, 0), (0, len(new))))
    )
    if model._pulls:
        free = slice(model.settings["fixed"], None)
        H[free, model._n :] = model._pulls.H.mean[free, None]

    def longer(own: Array | None, more: Array) -> Array | None:
        return None if own is None else np.append(own, more)

    widened = changed(
        model,
        H=H,
        column_names=extended(model._columns or [], [rows.column_names[j] for j in new]),
        _idf=longer(model._idf, idf),
        _column_weights=longer(model._column_weights, ones),
        _column_counts=longer(model._column_counts, 0 * ones),
    )
    return widened, columns
