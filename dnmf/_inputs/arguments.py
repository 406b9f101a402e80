"""The arguments that several calls share, checked before any work."""

from typing import Any

import numpy as np

from dnmf import _blocks, _dask
from dnmf._checks import memory_bytes, one_of
from dnmf._engine.resources import Resources, current_client
from dnmf._errors import EmptyError
from dnmf._formats.matrix import computed
from dnmf._formats.places import PathLike, Place
from dnmf._formats.stored import store
from dnmf._inputs.matrices import Input, as_input
from dnmf._lazy import is_a
from dnmf._settings import Settings
from dnmf._types import Array


def resources(client: Any, memory_limit: Any, use_current: bool = True) -> Resources:
    if client is not None and not is_a(client, "distributed.Client"):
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
    return store.check_target(Place.of(output, storage_options), "model")


def check_values(name: str, factor: Array) -> None:
    if not (factor.dtype.kind in "biuf" and np.isfinite(factor).all() and factor.min() >= 0):
        raise ValueError(f"{name} must be finite and nonnegative. Clip it.")


def shapes_match(shape: tuple[Any, ...], wanted: tuple[Any, ...]) -> bool:
    """Whether the shapes match. A Dask array's unknown length (NaN) matches any."""
    return len(shape) == len(wanted) and not (np.abs(np.subtract(shape, wanted)) > 0).any()


def weights_for(weights: Any, A: Input, storage_options: Any = None) -> tuple[Any, str | None]:
    """The array, and whether it weighs "entries", "rows" or "columns"."""
    if weights is None:
        return A.weights, None if A.weights is None else "rows"
    if A.weights is not None:
        raise ValueError(
            "`clean` weighs the copies of a document, so it does not go with `weights`. Leave one "
            "of them out."
        )
    m, n = A.array.shape
    shapes = {"entries": (m, n), "rows": (m, 1), "columns": (1, n)}
    flat = isinstance(weights, list | tuple) or getattr(weights, "ndim", 2) != 2
    try:
        is_matrix = not flat or np.ndim(weights) == 2
        given = as_input(weights, storage_options=storage_options) if is_matrix else None
    except EmptyError:  # which the caller would take for an empty A
        raise ValueError(f"`weights` has no rows, but the matrix has {m:,}.") from None
    shape = np.shape(weights) if given is None else given.array.shape
    # An unknown length matches any other. So the kind whose known lengths agree best is taken.
    fitting = [kind for kind, wanted in shapes.items() if shapes_match(shape, wanted)]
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
    if len(odd := np.flatnonzero(~np.isfinite(block := in_memory(given)) | (block < 0))):
        name = A.column_names[odd[0]] if A.column_names else int(odd[0])
        raise ValueError(
            f"`weights` has {block.flat[odd[0]]:g} for the column {name!r}, and {len(odd) - 1:,} "
            "more that are not finite and nonnegative. One over the variance of a constant column "
            "is infinite; give such a column the weight 0."
        )
    return block.astype(np.float64), kind


def check_copies(A: Input, settings: Settings) -> None:
    """Refuse a fit in which the copies of a document could not count as that document does.

    That holds even if this text has no copies, since the batch of a later update may have some.
    """
    is_clean = A.weights is not None or (A.text or {}).get("clean")
    if is_clean and (settings.is_penalized or settings.shrink or settings.weights == "columns"):
        raise ValueError(
            "Under `clean` the copies of a document share its weight. That does not go with a "
            "penalty, `shrink` or the columns' `weights`. Leave those out, or read the text "
            "with clean=False."
        )


def check_prepared(settings: Settings) -> None:
    if settings.mask or settings.weights == "entries":
        raise ValueError(
            "`weighting` and `batch` are for values with no gaps, so they do not go with a `mask` "
            "or with a weight for each entry. Leave them out; for several files, pass batch=False."
        )


def in_memory(given: Input) -> Array:
    array = computed(given.array) if _dask.is_array(given.array) else given.array
    return _blocks.dense(_blocks.normalize(array))


def column_scale(weights: Any, settings: Settings) -> Array | None:
    """What the columns of A, and so of H, are multiplied by in place of their weights."""
    power = settings.weight_power if settings.weights == "columns" else None
    return None if power is None else weights[0] ** power
