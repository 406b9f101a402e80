"""`dnmf.diagnose`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from distributed import Client

from dnmf._engine.partitions import Work
from dnmf._fit import cubes
from dnmf._fit.arguments import resources
from dnmf._fit.inputs import as_input, matched
from dnmf._fit.new_rows import features_of, masks_nan, model_data, projection_of
from dnmf._fit.result import Result
from dnmf._losses.base import Projection
from dnmf._methods import relocation, stationarity
from dnmf._methods.loadings import Loadings, given_rows
from dnmf._methods.method import Step
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Survey, Surveying
from dnmf._records import Diagnosis
from dnmf._run.loop import alone
from dnmf._run.opening import open_engine
from dnmf._solvers.base import gram_of
from dnmf._types import Array

_CLEAR_GAIN = 0.005  # of the squared error
_SURVEY = Surveying(1)


class _Sums(NamedTuple):
    survey: Survey
    for_H: Any
    violations: Array
    gram: Array


@dataclass(frozen=True)
class _Gradients:
    projection: Projection
    name = "diagnose"

    def __call__(self, work: Work) -> _Sums:
        survey, A = _SURVEY(work), work.A
        if work.given is None:
            W = self.projection.solve(A, work.workspace).W
        else:
            W = given_rows(work, self.projection.Ht)
        Loadings().store(work, W)
        gradient, for_H = self.projection.gradients(A, W)
        violations = stationarity.violations(W, gradient + self.projection.penalty.gradient(W))
        return _Sums(survey, for_H, violations, gram_of(W))


def diagnose(
    A: Any,
    result: Result,
    *,
    weights: Any = None,
    client: Client | None = None,
    memory_limit: str | int | None = None,
) -> Diagnosis:
    """Measure how near a fit is to a stationary point, and whether a component is misplaced.

    Args:
        A: The matrix that was fitted, in any form that `fit` takes.
        result: From `fit`, `fit_symmetric` or `load`.
        weights: Those of the fit, if they were of rows or of entries.
        client: As for `fit`.
        memory_limit: As for `fit`.
    """
    if not isinstance(result, Result):
        raise ValueError(f"result must be a `dnmf.Result`, not {type(result).__name__!r}.")
    where = resources(client, memory_limit)
    with where.as_current():
        if result._text:  # raw text must be prepared as the model's was
            matrix = matched(A, features_of(result), "transform")[0]
        else:
            matrix = as_input(cubes.as_fitted(A, result._cube), keep_missing=masks_nan(result))
    if matrix.column_names and result.column_names not in (None, matrix.column_names):
        raise ValueError("The matrix's column labels differ. Pass the matrix that was fitted.")
    if weights is None and result.settings.get("weights") in ("rows", "entries"):
        raise ValueError("This model was fitted with `weights`. Pass the same ones.")
    weights = weights if result._column_weights is None else None  # the model has them
    data, settings = model_data(result, matrix, None, weights, where)
    # To compute a lazy W would be a pass of its own, so it is solved again in this one.
    W = result.H.T if settings.symmetric else result._W
    fitted = result._W.shape[0], result.H.shape[1]
    with open_engine(
        replace(data, dtype=np.dtype(np.float64), implied=None), settings, settings.r
    ) as engine:
        if engine.shape != fitted:
            raise ValueError(
                f"The matrix has shape {engine.shape}, but the result is of one with shape "
                f"{fitted}. Pass the matrix that was fitted."
            )
        solver = projection_of(result, data, settings, np.float64)
        sums = engine.run(_Gradients(solver), given=W if isinstance(W, np.ndarray) else None)
        problem, Ht = Problem(engine.run, sums.survey, settings, engine.dtype), solver.Ht
        step = Step(
            Ht, result.relative_error**2 * problem.squares, result.objective, gram_W=sums.gram
        )
        move = (
            None
            if settings.symmetric
            else alone(engine.run, relocation.search(problem, step, Loadings().next(), _CLEAR_GAIN))
        )
    gradient = solver.gradient_H(sums.for_H) + problem.penalties[1].gradient(Ht)
    found = stationarity.diagnose(
        sums.violations, Ht, gradient, sums.gram, gram_of(Ht), settings.fixed
    )
    return replace(found, misplaced=None if move is None else int(move.components[0]))
