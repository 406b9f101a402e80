"""`dnmf.fit_symmetric`."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import kl_div

from dnmf import _progress
from dnmf._checks import one_of
from dnmf._compact import changed
from dnmf._engine.engine import Engine
from dnmf._engine.factor import Factor, Whole
from dnmf._engine.lazy import LazyRows
from dnmf._engine.panels import TransposedProduct, diagonal
from dnmf._engine.partitions import Work
from dnmf._engine.reading import inspect
from dnmf._errors import warn
from dnmf._formats.places import PathLike, Place
from dnmf._inputs import arguments
from dnmf._inputs.matrices import as_input
from dnmf._inputs.opening import Data, in_enough_precision
from dnmf._kernels.survey import Stream
from dnmf._losses.estimate import Estimate
from dnmf._methods import convex, starts, svd
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Take
from dnmf._model.model import Model
from dnmf._model.saving import write_rows
from dnmf._records import Record
from dnmf._result import Result
from dnmf._run.checkpointing import Checkpointer
from dnmf._run.finishing import Factors, model_of
from dnmf._run.fitting import Fitting, Request
from dnmf._run.progress import Progress
from dnmf._run.watching import Clock, Watch
from dnmf._settings import Settings, working_dtype
from dnmf._solvers import hadamard
from dnmf._types import Array, Client

_HUB = 10  # times a typical node's squares. In a random graph, the largest has two to seven
_EDGES = "If it lists each edge of a graph once, read it with format='edges'."


def fit_symmetric(
    A: Any,
    r: int,
    *,
    method: str = "arknls",
    normalize: bool = False,
    max_iter: int = 200,
    tol: float = 1e-4,
    max_time: float | None = None,
    dtype: Any = None,
    random_state: Any = 0,
    client: Client | None = None,
    memory_limit: str | int | None = None,
    checkpoint: PathLike | None = None,
    output: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Find a nonnegative U (n × r) with A ≈ UUᵀ. The result has W = U and H = Uᵀ.

    For a graph, `result.H.argmax(axis=0)` is each node's community.

    Args:
        A: A symmetric n × n matrix, in any form that `fit` takes. `dnmf.read` makes one of
            an edge list, with format="edges".
        r: The number of components.
        method: "arknls" fits two factors under a penalty that pulls them together, and scales as
            `fit` does. "convex" fits exp(X) for a semidefinite X under the KL loss and then
            factorizes that; it takes n up to 1,000, and warns if X has an eigenvalue over 1.
        normalize: Fit D^-½ A D^-½, where D holds the nodes' degrees, so that hubs do not take the
            components for themselves. The errors are then of that matrix.

    The other arguments are those of `fit`.
    """
    one_of("method", method, ("arknls", "convex"))
    if one_of("normalize", normalize, (True, False)) and method == "convex":
        raise ValueError("normalize=True does not go with method='convex'. Leave one of them out.")
    solver, loss = ("pgd", "kl") if method == "convex" else ("arknls", "frobenius")
    settings = Settings(
        r=r,
        solver=solver,
        loss=loss,
        max_iter=max_iter,
        tol=tol,
        max_time=max_time,
        random_state=random_state,
        symmetric=method,
    )
    started, where = time.perf_counter(), arguments.resources(client, memory_limit)
    arguments.check_watchers(callback, progress)
    checkpointer = None
    if checkpoint is not None:
        checkpointer = Checkpointer(Place.of(checkpoint, storage_options), settings)
    place = arguments.output_place(output, storage_options)
    with where.as_current(), _progress.wanted(progress):
        matrix = as_input(A, storage_options=storage_options)
    if matrix.weighting:
        raise ValueError("A `weighting` would leave the matrix asymmetric. Read it with none.")
    _check_shape(matrix.array.shape, method)
    settings.check_shape(matrix.array.shape)
    with Progress.shown(progress, settings.max_iter) as shown:
        watch = Watch(Clock(settings.max_time, started), shown, checkpointer, callback)
        data = Data(matrix.array, working_dtype(dtype, matrix.array.dtype), where)
        if normalize:
            with in_enough_precision(_node_scale, data, settings, 1) as scale:
                data = replace(data, node_scale=scale)
        with Request(matrix, data, settings, watch, place).surveyed(_start) as fitting:
            return Result(**vars(fitting.saved(_learn(fitting))))


class _Degrees:
    name = "degrees"

    def __call__(self, work: Work) -> list[Array]:
        inspect(work.A, work.rows.start)  # while the values are still the user's own
        return [work.A.block().sum(axis=1, dtype=np.float64)]


def _node_scale(engine: Engine, _: object) -> Array:
    """The diagonal of D^-½."""
    _check_shape(engine.shape, None)
    engine.keep(bands=False)
    degrees = np.concatenate(engine.run(_Degrees()))
    return 1 / np.sqrt(np.where(degrees > 0, degrees, 1))


def _learn(fitting: Fitting) -> Model:
    request, problem = fitting.request, fitting.problem
    matrix, settings = request.matrix, request.settings
    is_convex, normalize = settings.symmetric == "convex", request.data.node_scale is not None
    _check_shape(problem.shape, settings.symmetric)
    _check_symmetry(problem)
    if not (normalize or is_convex):
        _warn_of_hubs(problem.survey.column_squares, matrix.row_names)
    problem = replace(problem, pull=0.0 if is_convex else _pull(problem))
    run = fitting.best_run(problem, _start, None)
    factors = (_convex if is_convex else _pulled)(problem, run.best.Ht)
    U = factors.estimate.Ht
    factors = factors._replace(W=LazyRows.from_factor(U) if matrix.lazy else U[:].copy())
    if fitting.draft:
        write_rows(factors.W, fitting.draft.W)
    model = model_of(matrix, settings, problem, factors, run, fitting.engine.passes + normalize)
    return changed(model, settings=model.settings | {"normalize": normalize})


def _warn_of_hubs(squares: Array, names: list[str] | None) -> None:
    usual, hub = np.median(squares[squares > 0]) if squares.any() else 0, int(squares.argmax())
    if squares[hub] > _HUB * usual:
        warn(
            f"The graph has hubs: node {names[hub] if names else hub!r} counts "
            f"{squares[hub] / usual:,.0f} times as much as a typical one, so components may follow "
            "hubs and not communities. To find communities, pass normalize=True."
        )


def _start(problem: Problem) -> Start:
    """X = 0 for the convex method. Else a random H, with W solved from it."""
    if problem.settings.symmetric == "convex":
        return starts.zeros(problem, problem.shape[1])
    return replace(starts.random(problem), first=None)


def _check_shape(shape: tuple[Any, ...], method: str | None) -> None:
    if abs(shape[0] - shape[1]) > 0:  # false for a Dask array's unknown length (NaN)
        raise ValueError(
            f"A symmetric matrix is square, but this one is {shape}. Use `fit`. {_EDGES}"
        )
    if method == "convex" and shape[1] > convex.MAX_SIZE:
        raise ValueError(
            f"method='convex' takes up to {convex.MAX_SIZE:,} rows, but the matrix has "
            f"{shape[1]:,}. Use method='arknls'."
        )


@dataclass(frozen=True)
class _BothSides:
    """Sums A and Aᵀ times a probe. The first goes through a diagonal, so that it is a sum too."""

    probe: Factor
    name = "check-symmetry"

    def __call__(self, work: Work) -> tuple[Any, Any]:
        ones = diagonal(work.rows, work.A.shape[1], 1, self.probe.dtype)
        right = TransposedProduct(ones, self.probe.product(work.A))
        return right, TransposedProduct(work.A, self.probe[work.rows])


def _check_symmetry(problem: Problem) -> None:
    """Compare Ax with Aᵀx for random x, row by row: that shows even one stray entry."""
    blocking = problem.blocking._replace(dtype=np.dtype(np.float64))
    probe, _ = blocking.make(3, partial(svd.fill_at_random, 0, Stream.SYMMETRY))
    sides = problem.run(_BothSides(probe))
    if rows := blocking.sum(_differing, *sides, problem.survey.column_squares):
        raise ValueError(
            f"The matrix is not symmetric: row {min(rows)} differs from column {min(rows)}. Pass "
            f"(A + A.T) / 2, or use `fit`. {_EDGES}"
        )


def _differing(rows: slice, right: Array, left: Array, squares: Array) -> list[int]:
    """Return the first row that differs by more than round-off in a computed similarity, if any."""
    differs = np.abs(right - left).max(axis=1) > 1e-5 * np.sqrt(squares)
    return (rows.start + np.flatnonzero(differs)[:1]).tolist()


@dataclass(frozen=True)
class _Form:
    """Sums XᵀAX."""

    X: Factor
    name = "quadratic-form"

    def __call__(self, work: Work) -> Array:
        return self.X.precise[work.rows].T @ self.X.precise.product(work.A)


def _pull(problem: Problem) -> float:
    """The weight of the penalty ½‖W − Hᵀ‖², which pulls the two factors together.

    They gain from differing only along the residual's negative eigenvectors. So the weight must
    reach the size of those eigenvalues, and a larger one only slows the fit.
    """
    if not problem.survey.squares:
        return 0.0
    singular, V = svd.right_singular(problem, problem.settings.r + 1, seed=0)
    lowest = np.linalg.eigvalsh(problem.run(_Form(V)))[0]
    return float(max(singular[-1], -lowest, 0.01 * singular[0]))


def _pulled(problem: Problem, U: Factor) -> Factors:
    error = float(problem.squares - 2 * np.trace(problem.run(_Form(U))) + np.square(U.gram).sum())
    return Factors(None, Estimate(U), error, error / 2)


def _convex(problem: Problem, fitted: Factor) -> Factors:
    if not problem.squares:
        return Factors(None, Estimate(fitted), 0.0, 0.0)
    X, A = fitted[:], convex.dense(problem.run(Take()))
    largest = np.linalg.eigvalsh(X)[-1]
    if largest > hadamard.SOUND_EIGENVALUE or A.diagonal().min() < 0.9:
        warn(
            "method='convex' holds for A near exp(X), where X is semidefinite with no eigenvalue "
            f"over {hadamard.SOUND_EIGENVALUE:g}; so A's diagonal is at least 1. Here the largest "
            f"eigenvalue is {largest:.3g} and the diagonal goes down to {A.diagonal().min():.3g}, "
            "so the factors may be poor. Use method='arknls'."
        )
    U = hadamard.factorize(X, problem.settings.r).astype(problem.dtype)
    product = U.astype(np.float64) @ U.T
    error, loss = float(np.square(A - product).sum()), float(kl_div(A, product).sum())
    return Factors(None, Estimate(Whole(U)), error, loss)
