"""`dnmf.fit`."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dnmf import _progress
from dnmf._engine.factor import Factor
from dnmf._fit import given
from dnmf._fit.preparing import preparer
from dnmf._formats.places import PathLike, Place
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Asked, Input, split_as
from dnmf._inputs.opening import Data, check_mask
from dnmf._losses.estimate import Estimate
from dnmf._methods.final import Final, SolveW
from dnmf._model import cubes
from dnmf._model.comparison import compared
from dnmf._model.model import Model
from dnmf._model.names import carried
from dnmf._records import Record
from dnmf._result import Result
from dnmf._run.checkpointing import Checkpointer, batches_of, splitting_of
from dnmf._run.fitting import Fitting, Request
from dnmf._run.progress import Progress
from dnmf._run.watching import Clock, Watch
from dnmf._settings import Settings, working_dtype
from dnmf._types import Client


def fit(
    A: Any,
    r: int,
    *,
    feature_dim: str | None = None,
    solver: str = "auto",
    block_size: int = 3,
    weighting: str | None = None,
    batch: Any = None,
    allow_negative: bool = False,
    loss: str | float = "frobenius",
    mask: str | None = None,
    shrink: bool | Literal["auto"] = "auto",
    weights: Any = None,
    fixed: Any = None,
    init: str | Result | tuple[Any, Any] = "auto",
    n_init: int = 1,
    accelerate: bool = True,
    alpha_W: float = 0.0,
    alpha_H: float | Literal["same"] = "same",
    l1_ratio: float = 0.0,
    max_iter: int = 200,
    tol: float = 1e-4,
    gradient_tol: float | None = None,
    max_time: float | None = None,
    dtype: Any = None,
    random_state: Any = 0,
    client: Client | None = None,
    memory_limit: str | int | None = None,
    checkpoint: PathLike | None = None,
    output: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
    callback: Callable[[Record], object] | None = None,
    diagnostics: bool = False,
    progress: bool | None = None,
) -> Result:
    """Find nonnegative W (m × r) and H (r × n) that minimize ½‖A − WH‖², or another loss.

    Args:
        A: The m × n matrix, one row for each sample: a Dask, NumPy, SciPy, pydata/sparse or zarr
            array, or anything that `dnmf.read` takes or returns.
        r: The number of components, from 1 to min(m, n). Fixed ones may outnumber the rows.
        feature_dim: For an xarray cube or its file: the dimension that gives the columns.
        solver: "auto" is the fastest for the loss. Or "arknls", "hals", "rtri", "bpp", "als", "mu",
            "pgd", "anls-pg", "joint-pg" or "admm".
        block_size: The columns that "arknls" solves at a time, from 1 to 8.
        weighting: For counts. "balanced" evens out the columns, and gives the best topics and
            gene programs; "tfidf" is scikit-learn's. The model remembers it, and so takes counts.
        batch: A column of `obs` or of a table, or a label for each row. Each batch gets a factor
            for each column, so that the components are what the batches share. False keeps several
            files of cells from being batches.
        allow_negative: Fit data whose noise goes below zero, under the Frobenius loss.
        loss: "frobenius", "kl" for counts, "is" for spectrograms, or the β of a beta divergence.
        mask: "nan" if NaN and masked entries are missing; "zeros" if only nonzeros were observed;
            "unlisted" if only what a sparse matrix or a table of triplets lists was, zeros too.
        shrink: Pull thinly observed rows and columns towards the mean ones, as hard as the data
            say. "auto" does so if there is a `mask`, under the Frobenius loss with no penalty.
        weights: For the entries, in any form that A may take; or (m, 1) for the rows; or (1, n)
            for the columns. An entry of weight 0 is missing.
        fixed: Up to r rows of H that are known, or a model. They come first, and unchanged,
            and keep their labels as `component_names`.
        init: "auto", "random", "nndsvd", "sample", an earlier result, or a pair (W, H) in which
            W may be None.
        n_init: Return the best of this many starts. They share each read of A.
        accelerate: Extrapolate, and do several sweeps for each product. False gives the plain
            algorithm: one sweep of W, then one of H.
        alpha_W: The penalty on W, as scikit-learn defines it.
        alpha_H: The penalty on H, or "same".
        l1_ratio: The share of each penalty that is L1; the rest is L2.
        max_iter: The most passes over A, trials of moves included. The first read, the start and
            the final W add at most 12 in a call. If H does not fit in memory, the start may take
            `max_iter` more.
        tol: Stop when the error falls by less than this share of itself in each pass. 0 never does.
        gradient_tol: Stop when the projected gradient has fallen to this share of the first one.
        max_time: Stop after this many seconds from the call. The start, one pass and the final W
            are always computed.
        dtype: float32 or float64. By default float64 stays, and all else is computed in float32.
        random_state: A seed. The same seed and set-up give the same bits.
        client: A Dask client. By default the current one, or else threads in this process.
        memory_limit: A budget such as "2GB", with no client. By default the machine's memory.
        checkpoint: A folder or URL to save progress in. The same call again resumes from it.
        output: A path or URL at which the last pass saves the model.
        storage_options: For fsspec, wherever A, `checkpoint` or `output` is a URL.
        callback: Gets each history record. A true return value stops the fit.
        diagnostics: Add a `Diagnosis` to each record.
        progress: Show a bar. By default only on a terminal or in a notebook.

    Raises:
        ValueError: For bad arguments or data, naming the cause.
        OSError: If a chunk cannot be read, even after retries.
        RuntimeError: If the cluster is lost, or has no workers for five minutes.

    Example:
        >>> import dask.array as da, dnmf
        >>> A = da.random.default_rng(0).random((2000, 300), chunks=(500, 300))
        >>> result = dnmf.fit(A, r=10)
        >>> result.W.shape, result.H.shape
        ((2000, 10), (10, 300))
    """
    started, where = time.perf_counter(), arguments.resources(client, memory_limit)
    arguments.check_watchers(callback, progress)
    settings = Settings(
        r=r,
        solver=solver,
        block_size=block_size,
        loss=loss,
        accelerate=accelerate,
        alpha_W=alpha_W,
        alpha_H=alpha_H,  # type: ignore[arg-type]
        l1_ratio=l1_ratio,
        max_iter=max_iter,
        tol=tol,
        gradient_tol=gradient_tol,
        max_time=max_time,
        diagnostics=diagnostics,
        random_state=random_state,
        mask=mask,
        shrink=shrink,
        allow_negative=allow_negative,
        n_init=n_init,
    )
    if settings.n_init > 1 and not isinstance(init, str):
        raise ValueError("n_init is for starts that dnmf makes. Leave it out, or leave out `init`.")
    models = {"init": init, "fixed": fixed}
    A = cubes.along(A, feature_dim, storage_options)
    folder = None if checkpoint is None else Place.of(checkpoint, storage_options)
    with where.as_current(), _progress.wanted(progress):
        prepare = preparer(Asked(weighting, batch), settings, where)
        others = init, fixed, replace(prepare, settled=batches_of(folder)), storage_options
        matrix, first, known = given.read_for_models(A, *others)
        # A fit that an earlier release began goes on with that release's words.
        if folder and matrix.corpus and 0 < (saved := splitting_of(folder)) < matrix.splitting:
            matrix, first, known = given.read_for_models(split_as(matrix, saved), *others)
    fixed, names = known or (None, None)
    weights, kind = arguments.weights_for(weights, matrix, storage_options)
    given.check_gaps(mask, kind, **models)
    settings = settings.given(kind, fixed.shape[1] if fixed else 0)
    settings.check_shape(matrix.array.shape)

    scale = arguments.column_scale(weights, settings)
    start = given.start_for(first, matrix, settings.r, scale)
    checkpointer = None
    if folder:
        checkpointer = Checkpointer(folder, settings, fixed, weights, matrix)
    place = arguments.output_place(output, storage_options)
    as_wide = None if isinstance(start, str) else start.estimate.Ht, fixed
    implied = next(
        (len(Ht) for Ht in as_wide if Ht), weights.shape[1] if kind == "columns" else None
    )
    # The engine may work on Aᵀ only if nothing sets the rows apart from the columns.
    is_even = not (kind or implied or matrix.preparations)
    plain = settings.divergence.is_quadratic and accelerate and is_even
    dtype, transpose = _dtype_for(dtype, matrix, fixed), None if plain else False
    data = Data(
        matrix.array,
        dtype,
        where,
        weights,
        transpose=transpose,
        implied=implied,
        preparations=matrix.preparations,
    )
    with Progress.shown(progress, settings.max_iter) as shown:
        watch = Watch(Clock(settings.max_time, started), shown, checkpointer, callback)
        request = Request(matrix, data, settings, watch, place, scale, fixed, names)
        is_known = settings.fixed == settings.r and not settings.shrink
        return Result(**vars(_solve(request) if is_known else _learn(request, start, init)))


def _learn(request: Request, init: str | given.Given, earlier: Any) -> Model:
    """If the start is an `earlier` model, the components that go on from it keep their names."""
    with request.surveyed(init) as fitting:
        problem = fitting.problem
        ending = fitting.ending(problem.settings, normalize=isinstance(init, str))
        run = fitting.best_run(problem, init, ending)
        model = fitting.finish(problem, ending, run.best, run, run.final)
        if isinstance(earlier, Model) and earlier._names:
            model = carried(earlier, model, compared(earlier, model))
        return fitting.saved(model)


def _solve(request: Request) -> Model:
    """All of H is fixed, so the survey and the final W share the only pass."""
    finals, Ht = list[Final](), request.fixed
    assert Ht is not None

    def solve(fitting: Fitting) -> SolveW:
        fitting.engine.keep(bands=False)
        finals[:] = [fitting.ending(request.settings, False).final(Estimate(fitting.on_scale(Ht)))]
        return finals[0].job

    with replace(request, watch=replace(request.watch, checkpointer=None)).surveyed(
        None, solve
    ) as fitting:
        check_mask(request.settings, fitting.problem.survey, request.matrix.array)
        final = finals[0]._replace(totals=fitting.ridden)
        ending = fitting.ending(request.settings, False)
        return fitting.saved(fitting.finish(fitting.problem, ending, final.estimate, None, final))


def _dtype_for(requested: Any, A: Input, fixed: Factor | None) -> np.dtype[Any]:
    """Fixed rows come back bit for bit, so they may call for float64."""
    blocks = fixed.blocks() if fixed and requested is None else ()
    if any((X.astype(np.float32) != X).any() for _, X in blocks):
        return np.dtype(np.float64)
    return working_dtype(requested, A.array.dtype)
