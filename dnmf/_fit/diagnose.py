"""`dnmf.diagnose`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine.partitions import Work
from dnmf._formats.matrix import Purpose
from dnmf._inputs.arguments import resources
from dnmf._inputs.matrices import as_input, matched
from dnmf._inputs.opening import open_engine
from dnmf._losses.base import Projection
from dnmf._methods import relocation, stationarity
from dnmf._methods.loadings import Loadings, given_rows
from dnmf._methods.method import Step
from dnmf._methods.problem import Part, Problem
from dnmf._methods.survey import Survey, Surveying
from dnmf._model import cubes
from dnmf._model.new_rows import as_fitted, estimate_of, model_data, projection_of
from dnmf._records import Diagnosis
from dnmf._result import Result
from dnmf._run.loop import iterate
from dnmf._types import Client


@dataclass(frozen=True)
class _Gradients:
    projection: Projection
    survey: Surveying
    name = "diagnose"

    def __call__(self, work: Work) -> tuple[Survey, stationarity.Gradients]:
        survey, exact = self.survey(work), self.projection
        W = exact.rows(work.A, work.workspace) if work.given is None else given_rows(work, exact.Ht)
        Loadings().store(work, W)
        return survey, stationarity.gradients(exact, work.A, W)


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
        A = cubes.as_fitted(A, result._cube)
        if result._text or result._features.layer or result._kept:  # read it as the model's was
            # The copies of a document get their weights only where rows are read to be fitted.
            purpose: Purpose = "init" if (result._text or {}).get("clean") else "transform"
            matrix, _ = matched(A, result._features, purpose, keep_missing=result._masks_nan)
        else:
            matrix = as_input(A, keep_missing=result._masks_nan)
    if matrix.column_names and result.column_names not in (None, matrix.column_names):
        raise ValueError("The matrix's column labels differ. Pass the matrix that was fitted.")
    matrix = as_fitted(result, matrix, where)
    if (
        weights is None
        and matrix.weights is None
        and result.settings.get("weights") in ("rows", "entries")
    ):
        raise ValueError("This model was fitted with `weights`. Pass the same ones.")
    weights = weights if result._column_weights is None else None  # the model has them
    data, settings = model_data(result, matrix, None, weights, where)
    # To compute a lazy W would be a pass of its own, so it is solved again in this one.
    W = result._Ht[:] if settings.symmetric else result._W
    fitted = result._W.shape[0], result._n
    with open_engine(
        replace(data, dtype=np.dtype(np.float64), implied=None), settings, settings.r
    ) as engine:
        if engine.shape != fitted:
            raise ValueError(
                f"The matrix has shape {engine.shape}, but the result is of one with shape "
                f"{fitted}. Pass the matrix that was fitted."
            )
        estimate = estimate_of(result, data, settings, engine.blocking)
        job = _Gradients(projection_of(estimate, settings), Surveying(1, signed=engine.is_signed))
        survey, sums = engine.run(job, given=W if isinstance(W, np.ndarray) else None)
        problem = Problem(Part(engine), survey, replace(settings, n_init=1))
        found = stationarity.diagnose(problem, estimate, sums)
        error = result.relative_error**2 * problem.squares
        step = Step(estimate, error, result.objective, gram_W=sums.gram)
        # A component counts as misplaced only if its move gains 0.5% of the squared error.
        search = relocation.search(problem, step, Loadings().next(), least_gain=0.005)
        move = None if settings.symmetric else iterate(problem, [search])[0]
    assert found is not None
    return replace(found, misplaced=None if move is None else int(move.components[0]))
