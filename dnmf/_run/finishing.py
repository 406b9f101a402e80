"""Turning a fit's last H into its model: the factors, their true error, and any warnings."""

import logging
import math
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.factor import Factor, Whole
from dnmf._engine.lazy import LazyRows
from dnmf._inputs.matrices import Input
from dnmf._kernels.elementwise import column_sums, inner
from dnmf._losses.estimate import Estimate
from dnmf._losses.frobenius import LeastSquares
from dnmf._methods.final import Ending, Final, Peaks, SolveW
from dnmf._methods.problem import Problem
from dnmf._model.model import Model, prepared_fields
from dnmf._model.outline import field_of, frequency_fields
from dnmf._run.loop import Run
from dnmf._run.trouble import warn_of_trouble
from dnmf._settings import Settings
from dnmf._solvers.base import gram_of
from dnmf._types import Array

logger = logging.getLogger("dnmf")


class Factors(NamedTuple):
    """The factors that a fit returns, with the error and the sums of exactly these factors."""

    W: Any
    estimate: Estimate
    squared_error: float
    loss: float
    penalty: float = 0.0  # the objective minus the loss
    gram: Array | None = None  # WᵀW
    column_sums: Array | None = None  # of W
    peaks: Peaks | None = None  # the largest values of A and W, if entries may be missing


def solved_factors(
    engine: Engine, problem: Problem, ending: Ending, final: Final, lazy: bool
) -> Factors:
    """Return the factors from the pass that solved the final W.

    `lazy` says that the user is to get W as a lazy array. If the pass did not bring W to the
    driver, its rows are solved again from A whenever they are computed.
    """
    totals, Ht = final.totals, final.estimate.Ht
    if totals.W:
        W = LazyRows.from_blocks(totals.W) if lazy else np.vstack(totals.W)
    else:
        W = LazyRows.from_bands(engine, SolveW(final.job.projection), Ht.shape[1])
    return Factors(
        W,
        replace(final.estimate, Ht=ending.unscaled(Ht)),
        totals.squared_error,
        totals.loss,
        final.objective(problem) - max(totals.loss, 0.0),
        totals.gram,
        totals.column_sums,
        totals.peaks,
    )


def transposed_factors(problem: Problem, ending: Ending, fitted: Factor, lazy: bool) -> Factors:
    """Return the factors of A after a fit of Aᵀ, in which W and H had changed places.

    `fitted` is therefore the user's W. One pass solves H exactly for it. W is then solved for that
    H from the sums of the same pass, so that W is the best one for H, as after any other fit.
    """
    penalty_H, penalty_W = problem.penalties
    totals = problem.run(SolveW(LeastSquares(fitted, penalty_H), gather=True, with_cross=True))
    scale = ending.scale(found := Whole(np.vstack(totals.W)))
    Ht, cross = found.scaled(scale), totals.cross * scale
    W = LeastSquares(Ht, penalty_W).from_cross(cross)
    gram = gram_of(W.astype(np.float64))
    error = problem.squares - 2 * inner(cross, W) + float(np.vdot(gram, Ht.gram))
    penalty, sums = penalty_W.value(W) + penalty_H.value(Ht[:]), column_sums(W)
    rows = LazyRows.from_blocks([W]) if lazy else W
    return Factors(rows, Estimate(Ht), error, error / 2, penalty, gram, sums)


def model_of(
    A: Input, asked: Settings, problem: Problem, factors: Factors, run: Run | None, passes: int
) -> Model:
    """Return the model, and warn of any trouble in it.

    `asked` has the settings from before the survey, which drops a mask or weights that turn out to
    have no effect. `run` is None if H was known beforehand.
    """
    survey, loss, estimate = problem.survey, max(factors.loss, 0.0), factors.estimate
    # The summary is what the model remembers of its rows, chiefly for `update`. Its "batches" are
    # fingerprints of the data, by which an update recognizes rows that it has seen.
    summary: dict[str, Any] | None = None
    if factors.column_sums is not None:
        density = survey.weight / math.prod(survey.shape)
        summary = {
            "rows": factors.W.shape[0],
            "sums": factors.column_sums.tolist(),
            "density": density,
            "batches": [survey.batch or survey.fingerprint] if survey.batch or survey.hash else [],
        }
        empty = np.sum(survey.column_squares == 0) if problem.transposed else survey.empty_rows
        explained = 1 - problem.relative_error(factors.squared_error) ** 2
        summary["coverage"] = max(explained, 0) * (1 - int(empty) / factors.W.shape[0])
        if estimate.shrinkage and survey.observed:
            # Later rows that come without weights get this mean weight.
            summary["weight"] = survey.weight / survey.observed
        if factors.peaks and 0 < survey.observed < math.prod(survey.shape):
            # `Model._runaway` warns of predictions far off the data's scale. Finding the largest
            # would take all of WH, so the largest that one component makes alone is used.
            highest = np.max([X.max(axis=0) for _, X in estimate.Ht.blocks()], axis=0)
            predicted = np.max(factors.peaks.W.astype(float) * highest)
            typical = math.sqrt(problem.squares / survey.weight)
            summary["peaks"] = [typical, float(factors.peaks.A), float(predicted)]
    also_learnt: dict[str, Any] = {field_of(name): x for name, x in estimate.arrays().items()}
    model = Model(
        factors.W,
        estimate.Ht.as_H(),
        relative_error=problem.relative_error(factors.squared_error),
        loss=loss,
        objective=loss + factors.penalty,
        history=tuple(run.history) if run else (),
        stop_reason=(run and run.reason) or "tol",
        repairs=run.repairs if run else 0,
        settings=vars(problem.settings)
        | {"mask": asked.mask, "weights": asked.weights, "weighting": A.weighting_name}
        | {"init": run.name if run else "given", "dtype": estimate.Ht.dtype.name},
        row_names=A.row_names,
        column_names=A.column_names,
        _idf=A.idf if A.idf is not None and len(A.idf) else None,
        _text=A.text,
        _kept=A.kept,
        _origin=(A.origin or {}) | {"date": datetime.now(UTC).isoformat(timespec="seconds")},
        _gram=factors.gram,
        _summary=summary,
        n_passes=passes,
        _column_counts=survey.observed_columns if estimate.shrinkage else None,
        **also_learnt,
        **prepared_fields(A.weighting, A.correction.batches if A.correction else None),
        **frequency_fields(A.frequencies),
    )
    logger.info("%s", model)
    warn_of_trouble(model, problem, learnt_H=bool(run) and problem.settings.fixed < model._r)
    return model
