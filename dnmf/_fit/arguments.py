"""The arguments that are arrays, models or clients, checked before any work."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client

from dnmf import _blocks
from dnmf._engine.engine import Resources, current_client
from dnmf._fit.inputs import Input, as_input, match_columns
from dnmf._formats.places import PathLike, Place
from dnmf._formats.stored import store
from dnmf._methods import starts
from dnmf._methods.loadings import given_rows
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._settings import Settings, memory_bytes, one_of
from dnmf._types import Array


def resources(client: Any, memory_limit: Any, use_current: bool = True) -> Resources:
    if client is not None and not isinstance(client, Client):
        raise ValueError(f"client must be a `distributed.Client` or None, not {client!r}.")
    client = client or (current_client() if use_current else None)
    return Resources(client, memory_bytes(memory_limit, client))


def check_watchers(callback: Any, progress: Any) -> None:
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one record, not {callback!r}.")
    if progress is not None:
        one_of("progress", progress, (True, False))


def output_place(output: PathLike | None, storage_options: dict[str, Any] | None) -> Place | None:
    if output is None:
        return None
    place = Place.of(output, storage_options)
    store.check_target(place, "model")
    return place


def _check_values(name: str, factor: Array) -> None:
    if not (factor.dtype.kind in "biuf" and np.isfinite(factor).all() and factor.min() >= 0):
        raise ValueError(f"{name} must be finite and nonnegative. Clip it.")


def _fits(shape: tuple[Any, ...], wanted: tuple[Any, ...]) -> bool:
    """Whether the shapes match. A Dask array's unknown length (NaN) matches any."""
    return len(shape) == len(wanted) and not (np.abs(np.subtract(shape, wanted)) > 0).any()


def weights_for(weights: Any, A: Input, storage_options: Any = None) -> tuple[Any, str | None]:
    """The array, and whether it weighs "entries", "rows" or "columns"."""
    if weights is None:
        return None, None
    m, n = A.array.shape
    shapes = {"entries": (m, n), "rows": (m, 1), "columns": (1, n)}
    flat = isinstance(weights, list | tuple) or getattr(weights, "ndim", 2) != 2
    given = (
        None
        if flat and np.ndim(weights) != 2
        else as_input(weights, storage_options=storage_options)
    )
    shape = np.shape(weights) if given is None else given.array.shape
    # An unknown length matches any other. So the kind whose known lengths agree best is taken.
    fitting = [kind for kind, wanted in shapes.items() if _fits(shape, wanted)]
    kind = max(fitting, key=lambda kind: np.equal(shape, shapes[kind]).sum(), default=None)
    if given is None or kind is None:
        raise ValueError(
            f"weights has shape {shape}, but a matrix of shape {(m, n)} takes weights of that "
            f"shape, or {(m, 1)} for its rows, or {(1, n)} for its columns."
        )
    for axis, own, theirs in (
        ("row", A.row_names, given.row_names),
        ("column", A.column_names, given.column_names),
    ):
        if own and theirs and len(own) == len(theirs) and own != theirs:
            raise ValueError(
                f"The {axis} labels of `weights` are not the matrix's. Put them in its order."
            )
    if kind != "columns":
        return given.array, kind
    block = _blocks.normalize(
        given.array.compute() if isinstance(given.array, da.Array) else given.array
    )
    block = _blocks.dense(block)
    _check_values("weights", block)
    return block.astype(np.float64), kind


def fixed_for(fixed: Any, names: list[str] | None, A: Input, r: int) -> Array:
    """The fixed rows of H, with A's columns. `names` labels their own, if they are an array."""
    if not isinstance(fixed, np.ndarray):
        given = as_input(fixed)
        fixed = given.array.compute() if isinstance(given.array, da.Array) else given.array
        fixed, names = _blocks.dense(_blocks.normalize(fixed)), given.column_names
    if fixed.ndim != 2 or not 1 <= len(fixed) <= r:
        raise ValueError(
            f"fixed has shape {fixed.shape}, but it must hold from 1 to r={r} rows of H. Raise r, "
            "or give each component as a row."
        )
    _check_values("fixed", fixed)
    use = "The first are zero in the fixed components, and the second are dropped."
    columns = match_columns(A, names, fixed.shape[1], use)
    return fixed if columns is None else np.where(columns >= 0, fixed[:, columns], 0)


def columns_implied(init: Any, fixed: Array | None, weights: Any, kind: str | None) -> int | None:
    """How many columns A must have to suit a start, fixed rows or column weights."""
    given = (
        None if isinstance(init, str) else init[1],
        fixed,
        weights if kind == "columns" else None,
    )
    return next((np.shape(each)[1] for each in given if each is not None), None)


def column_scale(weights: Any, settings: Settings) -> Array | None:
    """What the columns of A, and so of H, are multiplied by in place of their weights."""
    scaled = settings.weights == "columns" and settings.weights_scale
    return weights[0] ** (1 / settings.beta) if scaled else None


def digest(array: Array | None) -> str | None:
    return None if array is None else f"{zlib.crc32(array.astype(float).tobytes()):08x}"


@dataclass(frozen=True)
class _Given:
    W: Any
    H: Array
    fixed: Array | None
    column_scale: Array | None

    def __call__(self, problem: Problem) -> Start:
        Ht = np.array(self.H.T, problem.dtype, order="C")
        if self.column_scale is not None:
            Ht *= self.column_scale[:, None]
        if self.fixed is not None:
            Ht[:, : self.fixed.shape[1]] = self.fixed
        if self.W is None and problem.settings.accelerate:
            return Start("given", starts.lifted(Ht, problem))
        return Start(
            "given", starts.covering(Ht, problem), None if self.W is None else given_rows, self.W
        )


def start_for(
    init: Any, A: Input, r: int, fixed: Array | None, column_scale: Array | None
) -> str | Callable[[Problem], Start]:
    """A start's name, or the start from a pair (W or None, H) that fits A."""
    if isinstance(init, str):
        return one_of("init", init, starts.NAMES)
    if not isinstance(init, tuple | list) or len(init) != 2 or init[1] is None:
        raise ValueError(
            f"init must be one of {', '.join(map(repr, starts.NAMES))}, an earlier result, or a "
            "pair (W, H) in which only W may be None."
        )
    (W, H), (m, n) = init, A.array.shape
    W, H = W if W is None or isinstance(W, da.Array) else np.asarray(W), np.asarray(H)
    for name, factor, shape in (("W", W, (m, r)), ("H", H, (r, n))):
        if factor is not None and not _fits(factor.shape, shape):
            raise ValueError(
                f"The {name} in `init` has shape {factor.shape}, but this matrix at r={r} needs "
                f"{shape}. Give a start of the same rank and size."
            )
        if isinstance(factor, np.ndarray):
            _check_values(f"The {name} in `init`", factor)
    return _Given(W, H, fixed, column_scale)
