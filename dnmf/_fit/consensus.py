"""`dnmf.consensus`."""

from dataclasses import replace
from typing import Any, Literal

from dnmf import _progress
from dnmf._checks import whole_number
from dnmf._compact import changed
from dnmf._engine.memory import Footprint, Needs
from dnmf._fit.given import read_for_models
from dnmf._fit.preparing import preparer
from dnmf._formats.places import PathLike
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Asked
from dnmf._inputs.opening import Data
from dnmf._losses.estimate import Estimate
from dnmf._methods import agreement, starts
from dnmf._model import cubes
from dnmf._model.model import Model
from dnmf._result import Result
from dnmf._run import plan
from dnmf._run.fitting import Fitting, Request
from dnmf._run.progress import Progress
from dnmf._run.watching import Watch
from dnmf._settings import Settings, working_dtype
from dnmf._types import Client


def consensus(
    A: Any,
    r: int,
    runs: int = 50,
    *,
    feature_dim: str | None = None,
    weighting: str | None = None,
    batch: Any = None,
    allow_negative: bool = False,
    loss: str | float = "frobenius",
    mask: str | None = None,
    shrink: bool | Literal["auto"] = "auto",
    weights: Any = None,
    alpha_W: float = 0.0,
    alpha_H: float | Literal["same"] = "same",
    l1_ratio: float = 0.0,
    max_iter: int = 200,
    tol: float = 1e-4,
    dtype: Any = None,
    random_state: Any = 0,
    client: Client | None = None,
    memory_limit: str | int | None = None,
    output: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit from many random starts, and return the components that they agree on.

    Components are matched across the runs, outliers are dropped, and H is the median of the rest.
    W is solved against it. `stability` says how well each component recurs, from 0 to 1, and
    `history` is that of the best run. On tall data the runs fit a sample, so A is read twice.

    Args:
        A: Anything that `fit` takes.
        r: The number of components.
        runs: How many starts, at least 2.

    The other arguments are those of `fit`.

    Example:
        >>> import numpy as np, dnmf
        >>> A = np.random.default_rng(0).poisson(np.kron(np.eye(3), np.full((40, 10), 5)))
        >>> dnmf.consensus(A, 3, runs=10).stability.round(1)
        array([1., 1., 1.])
    """
    if whole_number("runs", runs) < 2:
        raise ValueError("A consensus needs at least 2 runs. For one, use `fit`.")
    where = arguments.resources(client, memory_limit)
    arguments.check_watchers(None, progress)
    settings = Settings(
        r,
        loss=loss,
        mask=mask,
        shrink=shrink,
        allow_negative=allow_negative,
        alpha_W=alpha_W,
        alpha_H=alpha_H,  # type: ignore[arg-type]
        l1_ratio=l1_ratio,
        max_iter=max_iter,
        tol=tol,
        random_state=random_state,
    )
    place = arguments.output_place(output, storage_options)
    A = cubes.along(A, feature_dim, storage_options)
    with where.as_current(), _progress.wanted(progress):
        prepare = preparer(Asked(weighting, batch), settings, where)
        matrix = read_for_models(A, None, None, prepare, storage_options)[0]
    weights, kind = arguments.weights_for(weights, matrix, storage_options)
    settings = replace(settings.given(kind), n_init=plan.runs_at_once(settings.r, runs))
    settings.check_shape(matrix.array.shape)
    implied = weights.shape[1] if kind == "columns" else None
    dtype = working_dtype(dtype, matrix.array.dtype)
    scale = arguments.column_scale(weights, settings)
    data = Data(
        matrix.array, dtype, where, weights, implied=implied, preparations=matrix.preparations
    )
    with Progress.shown(progress, settings.max_iter) as shown:
        request = Request(matrix, data, settings, Watch(progress=shown), place, scale)
        with request.surveyed("auto") as fitting:
            return Result(**vars(fitting.saved(_agreed(fitting, runs))))


def _agreed(fitting: Fitting, count: int) -> Model:
    engine, problem, watch = fitting.engine, fitting.problem, fitting.watch
    if not problem.squares:
        raise ValueError("The matrix is all zeros, so there are no components to agree on.")
    # The runs may go by blocks, but their components are matched in memory.
    factors = Footprint.of(problem.shape[1], Needs(problem.settings.r, 0), engine.dtype)
    engine.driver.check(factors, 0, whole_for="`consensus`")
    runs = plan.consensus(problem, count, watch)
    median, stability = agreement.consensus([run.best.Ht[:] for run in runs])
    Ht = starts.lifted(problem.blocking.of(median), problem, only_empty=True)
    # No run's own shrinkage suits these components.
    best = plan.shrinkage(problem, Ht, watch) if problem.settings.shrink else Estimate(Ht)
    engine.keep(cache=False, bands=not engine.sampling)
    model = fitting.finish(problem, fitting.ending(problem.settings, normalize=True), best, runs[0])
    told = model.settings | {"init": "consensus", "n_init": count}
    return changed(model, stability=stability, settings=told)
