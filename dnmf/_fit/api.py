"""`dnmf.fit`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from distributed import Client

from dnmf._fit import arguments, cubes
from dnmf._fit.inputs import Input, as_input, matched
from dnmf._fit.new_rows import features_of
from dnmf._fit.request import Request
from dnmf._fit.result import Result
from dnmf._formats.places import PathLike, Place
from dnmf._records import Record
from dnmf._run.checkpointing import Checkpointer
from dnmf._run.fitting import Fitting
from dnmf._run.loop import Clock
from dnmf._run.opening import Data
from dnmf._run.progress import Progress
from dnmf._settings import Settings, working_dtype
from dnmf._types import Array


def fit(
    A: Any,
    r: int,
    *,
    feature_dim: str | None = None,
    solver: str = "auto",
    block_size: int = 3,
    loss: str | float = "frobenius",
    mask: str | None = None,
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
        r: The number of components, from 1 to min(m, n).
        feature_dim: For an xarray cube or its file: the dimension that gives the columns.
        solver: "auto" is the fastest for the loss. Or "arknls", "hals", "rtri", "bpp", "als", "mu",
            "pgd", "anls-pg", "joint-pg" or "admm".
        block_size: The columns that "arknls" solves at a time, from 1 to 8.
        loss: "frobenius", "kl" for counts, "is" for spectrograms, or the β of a beta divergence.
        mask: "nan" if NaN and masked entries are missing; "zeros" if only nonzeros were observed.
        weights: For the entries, in any form that A may take; or (m, 1) for the rows; or (1, n)
            for the columns. An entry of weight 0 is missing.
        fixed: Up to r rows of H that are known, or a model. They come first, and unchanged.
        init: "auto", "random", "nndsvd", "sample", an earlier result, or a pair (W, H) in which
            W may be None.
        n_init: Return the best of this many starts. They share each read of A.
        accelerate: Extrapolate, and do several sweeps for each product. False gives the plain
            algorithm: one sweep of W, then one of H.
        alpha_W: The penalty on W, as scikit-learn defines it.
        alpha_H: The penalty on H, or "same".
        l1_ratio: The share of each penalty that is L1; the rest is L2.
        max_iter: The most passes over A, not counting the first read, the start and the final W.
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
    clock, where = Clock(), arguments.resources(client, memory_limit)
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
        n_init=n_init,
    )
    if settings.n_init > 1 and not isinstance(init, str):
        raise ValueError("n_init is for starts that dnmf makes. Leave it out, or leave out `init`.")
    A = cubes.along(A, feature_dim, storage_options)
    with where.as_current():
        matrix, init, fixed = _read_for_models(A, init, fixed, settings, storage_options)
    weights, kind = arguments.weights_for(weights, matrix, storage_options)
    held = 0 if fixed is None else len(fixed)
    # Pass the caller's `solver` again, since what "auto" resolves to depends on the weights.
    settings = replace(settings, weights=kind, fixed=held, solver=solver, block_size=block_size)
    settings.check_shape(matrix.array.shape)

    dtype, scale = _dtype_for(dtype, matrix, fixed), arguments.column_scale(weights, settings)
    fixed_Ht = (
        None if fixed is None else (fixed * (1 if scale is None else scale)).T.astype(dtype, "C")
    )
    start = arguments.start_for(init, matrix, settings.r, fixed_Ht, scale)
    checkpointer = None
    if checkpoint is not None:
        checkpointer = Checkpointer(
            Place.of(checkpoint, storage_options), settings, arguments.digest(fixed)
        )
    place = arguments.output_place(output, storage_options)
    # The engine may work on Aᵀ only in an accelerated Frobenius fit with no mask, weights, fixed
    # rows or given start.
    plain = (
        settings.beta == 2 and accelerate and isinstance(start, str) and not (mask or kind or held)
    )
    implied = arguments.columns_implied(init, fixed, weights, kind)
    data = Data(
        matrix.array, dtype, where, weights, transpose=None if plain else False, implied=implied
    )
    with Progress.shown(progress, settings.max_iter) as shown:
        fitting = Fitting(settings, start, fixed_Ht, checkpointer, callback, shown, clock)
        return Request(matrix, data, fitting, fixed, scale, place).carry_out()


def _read_for_models(
    A: Any, init: Any, fixed: Any, settings: Settings, storage_options: Any
) -> tuple[Input, Any, Array | None]:
    """Read A, and bring a start or fixed rows that come from a model to its columns."""
    model = next((each for each in (init, fixed) if isinstance(each, Result)), None)
    how = {"storage_options": storage_options, "keep_missing": settings.mask == "nan"}
    r = settings.r
    matrix, columns = (
        matched(A, features_of(model), "init", **how) if model else (as_input(A, **how), None)
    )
    H = model and (model.H if columns is None else model.H[:, columns] * (columns >= 0))
    if fixed is model and fixed is not None:
        fixed = arguments.fixed_for(H, None, matrix, r)
    elif isinstance(fixed, Result):
        fixed = arguments.fixed_for(fixed.H, fixed.column_names, matrix, r)
    elif fixed is not None:
        fixed = arguments.fixed_for(fixed, None, matrix, r)
    return matrix, (None, H) if isinstance(init, Result) else init, fixed


def _dtype_for(requested: Any, A: Input, fixed: Array | None) -> np.dtype[Any]:
    """Fixed rows come back bit for bit, so they may call for float64."""
    if requested is None and fixed is not None and (fixed.astype(np.float32) != fixed).any():
        return np.dtype(np.float64)
    return working_dtype(requested, A.array.dtype)
