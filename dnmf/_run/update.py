"""`Result.update`: learning from a batch of new rows, without reading the old ones again.

The batch is fitted together with a few synthetic rows, the *stand-ins*, which `OldRows` makes from
the model's summary of its old rows. In a model that shrinks, the old rows act as a prior on H
instead.
"""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dnmf import _progress
from dnmf._compact import changed
from dnmf._engine.factor import Blocking
from dnmf._engine.resources import Resources
from dnmf._errors import warn
from dnmf._formats.frequencies import REMEMBERED
from dnmf._formats.labels import extended
from dnmf._formats.places import Place
from dnmf._inputs.matrices import Asked, Input, matched, warn_of_unmatched
from dnmf._losses.estimate import Estimate
from dnmf._methods.evidence import Earlier
from dnmf._methods.method import Start
from dnmf._methods.old_rows import Summary
from dnmf._methods.problem import Problem
from dnmf._methods.survey import OrderedHashes
from dnmf._model import comparison, names
from dnmf._model.history import with_history
from dnmf._model.model import Model, prepared_fields
from dnmf._model.new_rows import column_scale_of, is_of_assays, model_data, preparer_of
from dnmf._model.outline import frequency_fields
from dnmf._model.prevalence import tallies_of
from dnmf._model.saving import quicker_W, save
from dnmf._model.tallies import stored_fields
from dnmf._run import plan, summaries
from dnmf._run.fitting import Fitting, Request
from dnmf._run.loop import Run
from dnmf._run.news import with_stand_ins
from dnmf._run.progress import Progress
from dnmf._run.stages import Stage
from dnmf._run.watching import Clock, Watch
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
    batch: Any = None,
    repeats_count: bool = False,
) -> Model:
    """Return a new model that has also learnt from the rows of B.

    A batch that the model has seen before leaves H as it is, so that a retry does no harm. With
    `repeats_count`, as in `partial_fit`, such a batch is learnt from again.
    """
    before, features = model, model._features_after(forget)
    if model.settings.get("symmetric"):
        raise ValueError("A symmetric model cannot learn from rows alone. Use `fit_symmetric`.")
    with where.as_current(), _progress.wanted(progress):
        rows, columns = matched(
            B,
            features,
            "update",
            storage_options=storage_options,
            keep_missing=model._masks_nan,
            asked=Asked(None, batch),
        )
    # The old cells were not measured in a new gene, and zeros there would set the new ones apart.
    grows, model = not is_of_assays(model), summaries.summarized(model)
    rows = replace(preparer_of(model, columns, batch, where), grows=grows)(rows)
    if grows:
        model, columns = _widened(model, rows, columns)
    elif columns is not None:
        use = "The first are ignored, and the second count as zeros."
        warn_of_unmatched(rows, model._columns or [], columns, use)
    data, settings = model_data(model, rows, columns, weights, where)
    if weights is not None and settings.weights == "columns":
        raise ValueError("An update takes no new column weights. Give them to `fit`.")
    scale = column_scale_of(model, data, settings)
    fixed = model._Ht.times(np.eye(model._r, settings.fixed)) if settings.fixed else None
    text = model._text and (rows.text or model._text)  # the new rows' has what `clean` did to them
    origin = ({"layer": features.layer} if features.layer else {}) | (rows.origin or {})
    matrix = replace(rows, column_names=model._columns, idf=model._idf, text=text, origin=origin)
    if rows.frequencies and not features.frequencies.has(rows.frequencies):
        counts = features.frequencies.joined(rows.frequencies, model._n)
    else:
        counts = model._frequencies

    with Progress.shown(progress, settings.max_iter) as shown:
        watch = Watch(Clock(settings.max_time), shown)
        request = Request(matrix, data, settings, watch, output, scale, fixed, model._names)
        with request.surveyed(None, lambda _: OrderedHashes()) as fitting:
            new, is_nothing_new, is_retry = _learn(model, 1 - float(forget), repeats_count, fitting)
            places = np.arange(new._n)
            found = comparison.compared(before, new, np.where(places < before._n, places, -1))
            new = names.carried(before, new, found)
            # A known batch is in the history already. One of zeros stays out of it, since nothing
            # would show if it came again.
            if is_nothing_new:
                new = changed(new, **stored_fields(tallies_of(before)))
            elif before._kept or before._tallied or new._kept:
                new = with_history(before, new, found, quicker_W(fitting.draft, new))
            # A retry repeats the first attempt's report of how the components have changed.
            found = (is_retry and comparison.last_changes(before)) or found._named(before, new)
            for line in found._lines(of_update=True):
                logger.info("%s", line)
            notes = {"_changes": comparison.noted(found), **frequency_fields(counts)}
            notes |= _prepared(model, rows, columns)
            return fitting.saved(changed(new, **notes))


def unchanged(model: Model, output: Place | None) -> Model:
    """Return the model after an update with no rows."""
    logger.warning("The batch has no rows, so the model stays as it is.")
    found = comparison.compared(model, model, np.arange(model._n))
    model = changed(model, _changes=comparison.noted(found))
    if output:
        save(model, output)
    return model


def _prepared(model: Model, rows: Input, columns: Array | None) -> dict[str, Any]:
    """Return the new model's weighting and batches, in the order of its own columns."""
    known = model._features.batches
    if rows.correction:
        places = np.full(model._n + 1, -1)  # the last takes the columns that the model lacks
        places[slice(-1) if columns is None else columns] = np.arange(rows.array.shape[1])
        new = rows.correction.batches.on_columns(places[:-1])
        known = known.joined(new, max(REMEMBERED, len(known.names))) if known else new
    return prepared_fields(model._features.weighting, known)


def _learn(
    model: Model, kept: float, repeats_count: bool, fitting: Fitting
) -> tuple[Model, bool, bool]:
    """Return the new model, whether the batch is void or known, and whether it was the last one.

    `kept` is the weight that the old rows keep, which is 1 − `forget`.
    """
    problem, old = fitting.problem, model._summary or {}
    survey, start = problem.survey, replace(model._estimate, Ht=fitting.on_scale(model._Ht))
    # A model of dnmf 0.2 knows its batches by hashes that depend on the order of the rows. For a
    # wide batch, that may be the hash of Aᵀ.
    ordered = fitting.ridden[: 1 + (problem.shape[1] > problem.shape[0])]
    hashes = {survey.batch, *(survey._replace(hash=each).fingerprint for each in ordered)}
    # A batch of text is recognized by the text itself, since its matrix changes with the
    # vocabulary.
    is_known = model._frequencies.has(fitting.request.matrix.frequencies)
    is_known = not repeats_count and (is_known or not hashes.isdisjoint(old["batches"]))
    # To a model that shrinks, an observed zero says as much as any other value.
    has_values = bool(survey.observed if problem.settings.shrink else problem.squares)
    is_news = has_values and not is_known and problem.settings.fixed < model._r
    ending = fitting.ending(problem.settings, normalize=is_news)
    # `own` collects the fields of the new model that a fit of the batch alone would get wrong.
    own: dict[str, Any] = {"_column_weights": model._column_weights}
    if model._column_counts is not None and start.shrinkage:
        earlier = Earlier(start.Ht, kept * model._column_counts, kept * old["rows"])
        problem = replace(problem, earlier=earlier)
    if not is_news:
        if is_known and has_values:
            warn("The model has learnt from this batch already, so H stays as it is.")
        new = fitting.finish(problem, ending, start, None)
        # After a retry, the old history still applies.
        if is_retry := not hashes.isdisjoint(old["batches"][-1:]):
            new = changed(
                new, history=model.history, stop_reason=model.stop_reason, n_passes=model.n_passes
            )
        settings = new.settings | {"init": "update"}
        own |= {"_shrinkage": model._shrinkage, "_column_counts": model._column_counts}
        old = old | {"coverage": model._coverage or 0}
        if has_values and not is_known:  # all of H is fixed, but the history must know the batch
            old["batches"] = [*old["batches"], survey.batch][-REMEMBERED:]
        own |= {"_gram": model._gram, "_summary": old, "_text": model._text}
        return changed(new, settings=settings, **own), is_known or not has_values, is_retry

    summary = summaries.summary_of(model, is_scaled=fitting.request.column_scale is not None)
    if earlier := problem.earlier:
        run = _shrunk(problem, start, summary, fitting.watch)
        scale = ending.scale(run.best.Ht)
        gram, sums = kept * summary.gram / np.outer(scale, scale), kept * summary.sums / scale
        past = summary._replace(rows=kept * summary.rows)
        own["_column_counts"] = earlier.counts + survey.observed_columns
        problem = replace(problem, earlier=replace(earlier, Ht=start.Ht.scaled(scale)))
    else:
        run, rows, has_moved = with_stand_ins(problem, start.Ht, summary, kept, fitting.watch)
        gram, sums = rows.sums(run.best.Ht.scaled(ending.scale(run.best.Ht)), has_moved)
        past = summary._replace(rows=rows.count, recent=rows.recent)
    new = fitting.finish(problem, ending, run.best, run)
    both = summaries.joined(model, new, kept, past._replace(gram=gram, sums=sums))
    if kept < 1 and not earlier:
        summaries.warn_of_few_rows(both["recent_rows"], 1 - kept, model._r)
    return changed(new, _gram=new._gram + gram, _summary=both, **own), False, False


def _shrunk(batch: Problem, start: Estimate, old: Summary, watch: Watch) -> Run:
    """Fit the batch of a model that shrinks. The old rows are a prior on H, in `batch.earlier`."""
    # Errors are relative to the batch's norm. An all-zero batch has none, so it gets the norm that
    # it would have if each row were the model's mean row.
    if not batch.squares:
        means = start.Ht.times(old.sums[:, None] / old.rows)[:][:, 0]
        squares = batch.survey.observed_columns * means**2
        batch = replace(batch, survey=batch.survey._replace(column_squares=squares))
    stage = Stage(plan.as_asked(batch.settings, watch))
    return stage.run(batch, [Start("update", start)], watch)[0]


def _widened(model: Model, rows: Input, columns: Array | None) -> tuple[Model, Array | None]:
    """Add the batch's new columns to the model. Return the model and the completed `columns`.

    `columns` has the model's column for each of the batch's, or a negative number for a new one.
    New columns of H are zero, or equal to H's mean column if the model shrinks.
    """
    if columns is None or not len(new := np.flatnonzero(columns < 0)):
        return model, columns
    columns, ones, Ht = columns.copy(), np.ones(len(new)), model._Ht
    columns[new] = model._n + np.arange(len(new))
    idf = ones if rows.idf is None or not len(rows.idf) else rows.idf[new]
    blocking = Blocking.at_rest((model._n + len(new), model._r), Ht.dtype)
    blocking = blocking._replace(height=min(blocking.height, Ht.blocking.height))  # blocks stay so
    Ht = blocking.of(Ht, numbers := np.append(np.arange(model._n), -ones).astype(int))
    if shrinkage := model._estimate.shrinkage:
        mean = shrinkage.H.mean * (np.arange(model._r) >= model.settings["fixed"])
        Ht, _ = Ht.map(partial(_fill, mean), numbers < 0)

    def longer(own: Array | None, more: Array) -> Array | None:
        return None if own is None else np.append(own, more)

    factors = model._batch_factors
    widened = changed(
        model,
        H=Ht.as_H(),
        column_names=extended(model._columns or [], [rows.column_names[j] for j in new]),
        _idf=longer(model._idf, idf),
        _scales=longer(model._scales, rows.weighting.scales[new] if rows.weighting else ones),
        _batch_factors=None
        if factors is None
        else np.pad(factors, ((0, 0), (0, len(new))), constant_values=1),
        _column_weights=longer(model._column_weights, ones),
        _column_counts=longer(model._column_counts, 0 * ones),
    )
    return widened, columns


def _fill(mean: Array, rows: slice, X: Array, is_new: Array) -> None:
    X[is_new] = mean
