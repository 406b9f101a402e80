"""`dnmf.diagnose`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Client

from dnmf._engine.engine import Engine, current_client
from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._fit import stationarity
from dnmf._fit.inputs import as_input
from dnmf._fit.projection import Projection
from dnmf._fit.records import Diagnosis
from dnmf._fit.result import Result, projection_of, settings_of
from dnmf._fit.settings import memory_bytes
from dnmf._fit.survey import inspect
from dnmf._solvers.base import gram_of
from dnmf._threads import single_threaded_blas


@dataclass(frozen=True)
class _Gradients:
    projection: Projection
    name = "diagnose"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        inspect(visit)
        if visit.aside is None:
            W, cross = self.projection.solve(visit.A)
        else:
            W = np.array(visit.aside, np.float64, order="C")
            cross = visit.A.times(self.projection.Ht)
        gradient = self.projection.gradients(visit.A, W, cross, sums)
        gradient += self.projection.penalty.gradient(W)
        sums.add("violations", stationarity.violations(W, gradient))
        sums.add("gram", gram_of(W))


def diagnose(
    A: Any, result: Result, *, client: Client | None = None, memory_limit: str | int | None = None
) -> Diagnosis:
    """Measure, in one pass over A, how near a fit is to a stationary point.

    Args:
        A: The matrix that was fitted, in any form that `fit` takes.
        result: From `fit`, `fit_symmetric` or `load`.
        client: As for `fit`.
        memory_limit: As for `fit`.
    """
    if not isinstance(result, Result):
        raise ValueError(f"result must be a `dnmf.Result`, not {type(result).__name__!r}.")
    settings, client = settings_of(result), client or current_client()
    limit, fitted = memory_bytes(memory_limit, client), (result.W.shape[0], result.H.shape[1])
    matrix = as_input(A)
    if matrix.column_names and result.column_names not in (None, matrix.column_names):
        raise ValueError("The matrix's column labels differ. Pass the matrix that was fitted.")
    # To compute a lazy W would be a pass of its own, so it is solved again in this one.
    W = result.H.T if settings.symmetric else result.W
    aside = W if isinstance(W, np.ndarray) else None
    with (
        single_threaded_blas(),
        Engine(matrix.array, settings.r, np.dtype(np.float64), client, limit) as engine,
    ):
        if engine.shape != fitted:
            raise ValueError(
                f"The matrix has shape {engine.shape}, but the result is of one with shape "
                f"{fitted}. Pass the matrix that was fitted."
            )
        solver = projection_of(result, dtype=np.float64)
        sums = engine.run(_Gradients(solver), aside=aside)
    gradient = solver.gradient_H(sums) + settings.penalties(fitted)[1].gradient(solver.Ht)
    squares = sums["violations"] + stationarity.violations(solver.Ht, gradient)
    return stationarity.diagnosis(squares, sums["gram"], solver.gram)
