"""`dnmf.fit_symmetric`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Client
from scipy.special import kl_div

from dnmf._engine.lazy import LazyRows
from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._fit import convex, starts, svd
from dnmf._fit.inputs import as_input
from dnmf._fit.method import Problem, Start, parallel_gram
from dnmf._fit.records import Record
from dnmf._fit.result import Result
from dnmf._fit.session import Factors, Finished, Session
from dnmf._fit.settings import Settings, one_of, working_dtype
from dnmf._fit.survey import uniform
from dnmf._formats.places import PathLike
from dnmf._solvers import hadamard
from dnmf._types import Array

_ASYMMETRY = 1e-5  # of a row's norm: more than round-off in a computed similarity


def fit_symmetric(
    A: Any,
    r: int,
    *,
    method: str = "arknls",
    max_iter: int = 200,
    tol: float = 1e-4,
    max_time: float | None = None,
    dtype: Any = None,
    random_state: Any = 0,
    client: Client | None = None,
    memory_limit: str | int | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Find a nonnegative U (n × r) with A ≈ UUᵀ. The result has W = U and H = Uᵀ.

    For a similarity graph, `result.H.argmax(axis=0)` is each node's community.

    Args:
        A: A symmetric n × n matrix, in any form that `fit` takes.
        r: The number of components.
        method: "arknls" fits two factors under a penalty that pulls them together, and scales as
            `fit` does. "convex" fits exp(X) for a semidefinite X under the KL loss and then
            factorizes that; it takes n up to 1,000, and warns if X has an eigenvalue over 1.

    The other arguments are those of `fit`.
    """
    one_of("method", method, ("arknls", "convex"))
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
    session = Session(settings, client, memory_limit, checkpoint, callback, progress)
    matrix = as_input(A)
    _check_shape(matrix.array.shape, method)
    with session.surveyed(matrix, working_dtype(dtype, matrix.array.dtype), None) as problem:
        _check_shape(problem.engine.shape, method)
        _check_symmetry(problem)
        finished, factors = (_convex if method == "convex" else _pulled)(session, problem)
    if matrix.lazy:
        factors = factors._replace(W=LazyRows.from_blocks([factors.W]))
    return finished.result(matrix, factors)


def _check_shape(shape: tuple[Any, ...], method: str) -> None:
    if abs(shape[0] - shape[1]) > 0:  # which an unknown length is not
        raise ValueError(f"A symmetric matrix is square, but this one is {shape}. Use `fit`.")
    if method == "convex" and shape[1] > convex.MAX_SIZE:
        raise ValueError(
            f"method='convex' takes up to {convex.MAX_SIZE:,} rows, but the matrix has "
            f"{shape[1]:,}. Use method='arknls'."
        )


@dataclass(frozen=True)
class _BothSides:
    probe: Array
    name = "check-symmetry"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        sums.keep("right", visit.rows.start, visit.A.times(self.probe))
        visit.A.add_transposed_times(self.probe[visit.rows], sums, "left")


def _check_symmetry(problem: Problem) -> None:
    """Compare Ax with Aᵀx for random x, row by row: that shows even one stray entry."""
    probe = uniform(0, 4, slice(0, problem.engine.shape[0]), 3, np.float64, -1, 1)
    sums = problem.engine.run(_BothSides(probe))
    gaps = np.abs(np.vstack(sums.in_order("right")) - sums["left"]).max(axis=1)
    rows = np.flatnonzero(gaps > _ASYMMETRY * np.sqrt(problem.survey.column_squares))
    if len(rows):
        raise ValueError(
            f"The matrix is not symmetric: row {rows[0]} differs from column {rows[0]}. Pass "
            "(A + A.T) / 2, or use `fit`."
        )


@dataclass(frozen=True)
class _Form:
    X: Array
    name = "quadratic-form"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        sums.add("form", self.X[visit.rows].T @ visit.A.times(self.X))


def _form(problem: Problem, X: Array) -> Array:
    """XᵀAX"""
    return problem.engine.run(_Form(X.astype(np.float64)))["form"]


def _pull(problem: Problem) -> float:
    """Two factors gain from parting only along the residual's negative eigenvectors.

    So the pull must match those, and any more of it only slows the fit.
    """
    if not problem.survey.squares:
        return 0.0
    singular, V = svd.right_singular(problem.engine, problem.settings.r + 1, seed=0)
    lowest = np.linalg.eigvalsh(_form(problem, V))[0]
    return float(max(singular[-1], -lowest, 0.01 * singular[0]))


def _pulled(session: Session, problem: Problem) -> tuple[Finished, Factors]:
    problem = replace(problem, pull=_pull(problem))
    finished = session.iterate(problem, lambda: starts.symmetric(problem))
    U = finished.run.best
    fitted = np.square(parallel_gram(U, np.float64)).sum()
    error = float(problem.survey.squares - 2 * np.trace(_form(problem, U)) + fitted)
    return finished, Factors(U, U, error, error / 2)


def _convex(session: Session, problem: Problem) -> tuple[Finished, Factors]:
    finished = session.iterate(problem, lambda: Start("zeros", np.zeros(problem.engine.shape)))
    if not problem.survey.squares:
        return finished, Factors(finished.run.best, finished.run.best, 0.0, 0.0)
    A, X = convex.dense_copy(problem), finished.run.best
    largest = np.linalg.eigvalsh(X)[-1]
    if largest > hadamard.SOUND_EIGENVALUE or A.diagonal().min() < 0.9:
        warnings.warn(
            "method='convex' holds for A near exp(X), where X is semidefinite with no eigenvalue "
            f"over {hadamard.SOUND_EIGENVALUE:g}; so A's diagonal is at least 1. Here the largest "
            f"eigenvalue is {largest:.3g} and the diagonal goes down to {A.diagonal().min():.3g}, "
            "so the factors may be poor. Use method='arknls'.",
            stacklevel=3,
        )
    U = hadamard.factorize(X, problem.settings.r).astype(problem.engine.dtype)
    fitted = U.astype(np.float64) @ U.T
    return finished, Factors(
        U, U, float(np.square(A - fitted).sum()), float(kl_div(A, fitted).sum())
    )
