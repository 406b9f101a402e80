"""The stages of an update: the batch is fitted together with stand-ins for the old rows."""

from dataclasses import replace

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._losses.estimate import Estimate
from dnmf._methods import starts
from dnmf._methods.columns import carried
from dnmf._methods.halves import worth_of_old_rows
from dnmf._methods.method import Past, Start
from dnmf._methods.old_rows import OldRows, Summary
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._run import plan, samples, sizing
from dnmf._run.loop import Run
from dnmf._run.stages import Stage
from dnmf._run.watching import Watch


def with_stand_ins(
    batch: Problem, old: Factor, summary: Summary, kept: float, watch: Watch
) -> tuple[Run, OldRows, bool]:
    """Return the last run, the stand-ins, and whether any component was moved.

    `kept` is 1 − `forget`. If H is in blocks, passes over all columns are costly, so most of the
    work is done on a sample of the columns if that is possible.
    """
    settings, faded, few = batch.settings, kept * summary.recent, None
    stop = plan.as_asked(settings, watch)
    if not batch.blocking.is_whole:
        joint = (
            rows := OldRows(batch, old, summary, np.full(len(faded), kept), faded)
        ).with_batch()
        few = sizing.few_columns(batch, joint.survey.column_squares)
    if not few:
        return _from_old(batch, old, summary, kept, Stage(stop, moves=settings.accelerate), watch)

    narrow = samples.narrowed(batch, few, joint.survey.column_squares)
    narrow = replace(narrow, survey=narrow.run(Surveying(batch.survey.heaviest.count, signed=True)))
    Ht, stage = carried(old, None, narrow.columns, narrow.blocking), Stage(stop, "Heavy columns")
    first, some, has_moved = _from_old(narrow, Ht, summary, kept, replace(stage, moves=True), watch)
    if (some.weights != rows.weights).any():
        joint = (rows := OldRows(batch, old, summary, some.weights, faded)).with_batch()
    # A penalty on so few columns would give the components the wrong norms, so each is scaled back
    # to its old norm.
    sizes = some.sizes(first.best.Ht)
    Ht = first.best.Ht.scaled(np.where(sizes > 0, sizes, 1))
    if has_moved:  # the stand-ins' old W does not suit a component that has moved
        rows.hold(some.W(Ht))
    start = starts.continued(Start("sample", Estimate(Ht), columns=narrow.columns), joint)
    # Under least squares the other columns follow from W at once, so one slow pass ends the fit.
    window = 1 if batch.loss.is_quadratic else stop.window
    stage = Stage(replace(stop, window=window, price=plan.READ))
    return stage.run(joint, [replace(start, name="update")], watch)[0], rows, has_moved


def _from_old(
    batch: Problem, old: Factor, summary: Summary, kept: float, stage: Stage, watch: Watch
) -> tuple[Run, OldRows, bool]:
    """Fit from the old model's H, and go on with new weights whenever a move needs them."""
    weights = np.full(len(summary.sums), kept)
    if 0 < kept < 1:
        weights = worth_of_old_rows(batch, old, summary.gram, summary.sums).clip(kept, 1)
    Ht, past, has_moved = old, Past(), False
    while True:
        rows = OldRows(batch, old, summary, weights, kept * summary.recent)
        if has_moved:
            rows.hold(rows.W(Ht))
        # New rows may need entries of H that are zero, and plain multiplicative updates never
        # change a zero. So zeros are raised a little. Accelerated updates need that only where a
        # whole column or component is empty.
        Ht = starts.lifted(Ht, joint := rows.with_batch(), only_empty=batch.settings.accelerate)
        (run,) = stage.run(joint, [Start("update", Estimate(Ht), past=past)], watch)
        has_moved |= run.moves > 0
        if rows.next_weights is None:
            return run, rows, has_moved
        weights, Ht, past = rows.next_weights, run.best.Ht, Past((), run.repairs, run.spent)
