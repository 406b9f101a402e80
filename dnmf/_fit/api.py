"""`dnmf.fit`."""

from collections.abc import Callable
from typing import Any, Literal

import dask.array as da
import numpy as np
from distributed import Client

from dnmf._engine.lazy import LazyRows
from dnmf._fit import starts
from dnmf._fit.inputs import Input, as_input, matched
from dnmf._fit.method import Problem
from dnmf._fit.projection import Projection, SolveW, fits_on_driver, loadings, projection
from dnmf._fit.records import Record
from dnmf._fit.result import Result, features_of
from dnmf._fit.session import Factors, Session
from dnmf._fit.settings import Settings, one_of, working_dtype
from dnmf._formats.places import PathLike
from dnmf._kernels.elementwise import inner
from dnmf._solvers.base import gram_of
from dnmf._types import Array


def fit(
    A: Any,
    r: int,
    *,
    solver: str = "arknls",
    block_size: int = 3,
    loss: str = "frobenius",
    init: str | Result | tuple[Any, Any] = "auto",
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
    callback: Callable[[Record], object] | None = None,
    diagnostics: bool = False,
    progress: bool | None = None,
) -> Result:
    """Find nonnegative W (m × r) and H (r × n) that minimize ½‖A − WH‖², or the KL divergence.

    Args:
        A: The m × n matrix, one row for each sample: a Dask, NumPy, SciPy, pydata/sparse or zarr
            array, or anything that `dnmf.read` takes or returns.
        r: The number of components, from 1 to min(m, n).
        solver: "arknls", "hals", "rtri", "bpp", "als", "mu", "pgd", "anls-pg", "joint-pg" or
            "admm".
        block_size: The columns that "arknls" solves at a time, from 1 to 8.
        loss: "frobenius", or "kl" with solver="mu".
        init: "auto", "random", "nndsvd", "sample", an earlier result, or a pair (W, H) in which
            W may be None.
        accelerate: Extrapolate, and do several sweeps for each product. False gives the plain
            algorithm: one sweep of W, then one of H.
        alpha_W: The penalty on W, as scikit-learn defines it.
        alpha_H: The penalty on H, or "same".
        l1_ratio: The share of each penalty that is L1; the rest is L2.
        max_iter: The most passes over A, not counting the survey, the start and the final W.
        tol: Stop when the error falls by less than this share of itself in each pass. 0 never does.
        gradient_tol: Stop when the projected gradient has fallen to this share of the first one.
        max_time: Start no pass after this many seconds from the call.
        dtype: float32 or float64. By default float64 stays, and all else is computed in float32.
        random_state: A seed. The same seed and set-up give the same bits.
        client: A Dask client. By default the current one, or else threads in this process.
        memory_limit: A budget such as "2GB", with no client. By default the machine's memory.
        checkpoint: A folder or URL to save progress in. The same call again resumes from it.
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
    settings = Settings(
        r=r,
        solver=solver,
        block_size=block_size,
        loss=loss,
        accelerate=accelerate,
        alpha_W=alpha_W,
        alpha_H=alpha_W if isinstance(alpha_H, str) and alpha_H == "same" else alpha_H,
        l1_ratio=l1_ratio,
        max_iter=max_iter,
        tol=tol,
        gradient_tol=gradient_tol,
        max_time=max_time,
        diagnostics=diagnostics,
        random_state=random_state,
    )
    session = Session(settings, client, memory_limit, checkpoint, callback, progress)
    if isinstance(init, Result):
        matrix, columns = matched(A, features_of(init), "init")
        init = None, init.H if columns is None else init.H[:, columns] * (columns >= 0)
    else:
        matrix = as_input(A)
    start = _checked_init(init, matrix, settings.r)
    with session.surveyed(matrix, working_dtype(dtype, matrix.array.dtype), start) as problem:
        finished = session.iterate(problem, lambda: starts.choose(start, problem, session.clock))
        finish = _finish_transposed if problem.engine.transposed else _finish
        return finished.result(matrix, finish(problem, finished.run.best, matrix.lazy))


def _checked_init(init: Any, A: Input, r: int) -> Any:
    """A start's name, or a pair (W or None, H) that fits A."""
    if isinstance(init, str):
        return one_of("init", init, starts.NAMES)
    if not isinstance(init, tuple | list) or len(init) != 2 or init[1] is None:
        raise ValueError(
            f"init must be one of {', '.join(map(repr, starts.NAMES))}, an earlier result, or a "
            "pair (W, H) in which only W may be None."
        )
    (W, H), (m, n) = init, A.array.shape
    W = W if W is None or isinstance(W, da.Array) else np.asarray(W)
    H = np.asarray(H)
    for name, factor, shape in (("W", W, (m, r)), ("H", H, (r, n))):
        if factor is None:
            continue
        if factor.ndim != 2 or (np.abs(np.subtract(factor.shape, shape)) > 0).any():
            raise ValueError(
                f"The {name} in `init` has shape {factor.shape}, but this matrix at r={r} needs "
                f"{shape}. Give a start of the same rank and size."
            )
        if isinstance(factor, np.ndarray) and not (
            factor.dtype.kind in "biuf" and np.isfinite(factor).all() and factor.min() >= 0
        ):
            raise ValueError(f"The {name} in `init` must be finite and nonnegative. Clip it.")
    return W, H


def _finish(problem: Problem, Ht: Array, lazy: bool) -> Factors:
    """Solve W against the final H."""
    engine, (penalty_W, penalty_H) = problem.engine, problem.penalties()
    solver = projection(Ht, problem.settings.loss, penalty_W)
    # Where the driver holds A or is the only worker, W is no burden to it.
    near = engine.client is None or engine.source.on_driver
    sums = engine.run(SolveW(solver, not lazy or (near and fits_on_driver(engine, Ht.shape[1]))))
    W, penalty = loadings(engine, solver, sums, lazy), sums["penalty"] + penalty_H.value(Ht)
    return Factors(W, Ht, sums["squared error"], sums["loss"], penalty)


def _finish_transposed(problem: Problem, W: Array, lazy: bool) -> Factors:
    """As `_finish`, where the driver has held W: solve H on the panels, then W once more."""
    penalty_H, penalty_W = problem.penalties()
    sums = problem.engine.run(SolveW(Projection(W, penalty_H), gather=True, transposed=True))
    Ht = np.vstack(sums.in_order("W"))
    solver = Projection(Ht, penalty_W)
    W = solver.from_cross(sums["cross"])
    fitted = float(np.vdot(gram_of(W.astype(np.float64)), solver.gram))
    error = problem.survey.squares - 2 * inner(sums["cross"], W) + fitted
    penalty = penalty_W.value(W) + penalty_H.value(Ht)
    return Factors(LazyRows.from_blocks([W]) if lazy else W, Ht, error, error / 2, penalty)
