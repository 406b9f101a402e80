"""From a fit's last H to its model: the factors, their true error, and the warnings."""

import logging
import math
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.lazy import LazyRows
from dnmf._engine.packed import Factor, Packed, as_array
from dnmf._inputs.matrices import Input
from dnmf._kernels.elementwise import column_sums, inner
from dnmf._losses.frobenius import LeastSquares
from dnmf._losses.shrinkage import Shrinkage
from dnmf._methods.final import Ending, Peaks, Solved, SolveW
from dnmf._methods.problem import Problem
from dnmf._model.model import Model
from dnmf._model.outline import frequency_fields
from dnmf._run.loop import Run
from dnmf._run.trouble import warn_of_trouble
from dnmf._settings import Settings
from dnmf._solvers.base import gram_of
from dnmf._threads import over_slabs
from dnmf._types import Array

logger = logging.getLogger("dnmf")


class Factors(NamedTuple):
    """The factors that a fit returns, and how good exactly these are."""

    W: Any
    Ht: Factor
    squared_error: float
    loss: float
    penalty: float = 0.0
    gram: Array | None = None  # WᵀW
    column_sums: Array | None = None  # of W
    shrinkage: Shrinkage | None = None
    peaks: Peaks | None = None


def solved_factors(
    engine: Engine, problem: Problem, ending: Ending, solved: Solved, lazy: bool
) -> Factors:
    Ht, totals = solved.projection.Ht, solved.totals
    if totals.W:
        W = LazyRows.from_blocks(totals.W) if lazy else np.vstack(totals.W)
    else:
        W = LazyRows.from_bands(engine, SolveW(solved.projection), Ht.shape[1])
    return Factors(
        W,
        ending.unscaled(Ht),
        totals.squared_error,
        totals.loss,
        solved.objective(problem) - max(totals.loss, 0.0),
        totals.gram,
        totals.column_sums,
        solved.projection.shrinkage,
        totals.peaks,
    )


def transposed_factors(problem: Problem, ending: Ending, W: Array, lazy: bool) -> Factors:
    """End a fit of Aᵀ, in which the driver held W: solve H exactly, and then W for that H."""
    penalty_H, penalty_W = problem.penalties
    totals = problem.run(SolveW(LeastSquares(W, penalty_H), gather=True, with_cross=True))
    Ht = np.vstack(totals.W)
    lengths = ending.lengths(Ht)
    Ht, cross = Ht / lengths.astype(Ht.dtype), totals.cross / lengths
    solver = LeastSquares(Ht, penalty_W)
    W = solver.from_cross(cross)
    gram = gram_of(W.astype(np.float64))
    error = problem.squares - 2 * inner(cross, W) + float(np.vdot(gram, solver.gram))
    penalty, sums = penalty_W.value(W) + penalty_H.value(Ht), column_sums(W)
    return Factors(
        LazyRows.from_blocks([W]) if lazy else W, Ht, error, error / 2, penalty, gram, sums
    )


def model_of(
    A: Input, asked: Settings, problem: Problem, factors: Factors, run: Run | None, passes: int
) -> Model:
    """`run` is None where H was known from the start."""
    survey, loss = problem.survey, max(factors.loss, 0.0)
    summary: dict[str, Any] | None = None
    if factors.column_sums is not None:
        density = survey.weight / math.prod(survey.shape)
        summary = {
            "rows": factors.W.shape[0],
            "sums": factors.column_sums.tolist(),
            "density": density,
            "batches": [survey.batch or survey.fingerprint] if survey.batch or survey.hash else [],
        }
        if factors.shrinkage and survey.observed:
            summary["weight"] = survey.weight / survey.observed
        if factors.peaks and 0 < survey.observed < math.prod(survey.shape):
            # Some entry of WH is at least this large. Finding the largest would take all of WH.
            predicted = np.max(factors.peaks.W.astype(float) * as_array(factors.Ht).max(axis=0))
            typical = math.sqrt(problem.squares / survey.weight)
            summary["peaks"] = [typical, float(factors.peaks.A), float(predicted)]
    model = Model(
        factors.W,
        _transposed(factors.Ht),
        relative_error=problem.relative_error(factors.squared_error),
        loss=loss,
        objective=loss + factors.penalty,
        history=tuple(run.history) if run else (),
        stop_reason=(run and run.reason) or "tol",
        repairs=run.repairs if run else 0,
        settings=vars(problem.settings)
        | {"mask": asked.mask, "weights": asked.weights}
        | {"init": run.start.name if run else "given", "dtype": factors.Ht.dtype.name},
        row_names=A.row_names,
        column_names=A.column_names,
        _idf=A.idf if A.idf is not None and len(A.idf) else None,
        _text=A.text,
        _origin=(A.origin or {}) | {"date": datetime.now(UTC).isoformat(timespec="seconds")},
        _gram=factors.gram,
        _summary=summary,
        n_passes=passes,
        _shrinkage=factors.shrinkage.flat() if factors.shrinkage else None,
        _column_counts=survey.observed_columns if factors.shrinkage else None,
        **frequency_fields(A.frequencies),
    )
    logger.info("%s", model)
    warn_of_trouble(model, problem, learnt_H=bool(run) and problem.settings.fixed < model._r)
    return model


def _transposed(Ht: Factor) -> Any:
    """A slab at a time, which stays in cache. A model takes a packed one as it is."""
    if isinstance(Ht, Packed):
        return Ht
    H = np.empty(Ht.shape[::-1], Ht.dtype)
    over_slabs(lambda rows: np.copyto(H[:, rows], Ht[rows].T), Ht.shape)
    return H
