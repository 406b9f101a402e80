"""The saved model: a zarr group with W, H, their labels, and the fit's facts as attributes."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dnmf import _zarr
from dnmf._engine.factor import Blocking, Blocks, Factor, Whole, block_height
from dnmf._engine.packed import Packed
from dnmf._formats import labels, matrix
from dnmf._formats.places import Place
from dnmf._formats.stored import outline, saves, store
from dnmf._formats.stored.outline import ARRAYS, NOTES, Stored, damage_reported
from dnmf._formats.stored.output import Output
from dnmf._formats.stored.rows import Rows
from dnmf._storage.failures import ConflictError
from dnmf._threads import in_order
from dnmf._types import Array

_CHUNK_BYTES = 8_000_000


class Draft(ExitStack):
    """A model on its way to a place. W may be written before the rest is known.

    Nothing is written until `W` is first asked for, and nothing is replaced until the `with` ends.
    It is refused if another job saves to the place first.
    """

    def __init__(self, place: Place, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        super().__init__()
        self._place, self._shape, self._dtype = Output.for_group(place), shape, dtype

    @cached_property
    def W(self) -> Rows:
        staging = self.enter_context(store.replacing(self._place, "model"))
        self._group, self._noted = staging.group, staging.manifest
        return Rows(staging, "W", self._shape, self._dtype)

    def complete(self, model: Stored) -> None:
        """Write all but W."""
        group, facts = self._group, _strict_json(model.facts)
        arrays = {name: model.extras[name] for name in ARRAYS}
        _write_H(group, model.Ht)
        for name, array in arrays.items():
            if array is not None:
                step = max(1, _CHUNK_BYTES * array.shape[-1] // array.nbytes)
                chunks = *array.shape[:-1], min(array.shape[-1], step)
                store.create(group, name, array.shape, chunks, array.dtype)[:] = array
        for name in ("row_names", "column_names"):
            if (names := getattr(model, name)) is not None:
                store.write_labels(group, name, names)
        group.attrs.update(facts | {name: model.extras[name] for name in NOTES})
        if model.checksum is not None:  # so that a model loaded from here can still read its W
            self.W.array.attrs["checksum"] = model.checksum
        if arrays["shrinkage"] is None:  # else an earlier release would transform wrongly with it
            self._noted["version"] = 1
        self._noted["lazy_W"] = not isinstance(model.W, np.ndarray)


def _write_H(group: Any, Ht: Factor) -> None:
    """H is stored with its zeros, which compress to next to nothing."""
    n, r = Ht.shape
    width = min(block_height(r * Ht.dtype.itemsize, _CHUNK_BYTES), Ht.blocking.height, n)
    H = store.create(group, "H", (r, n), (r, width), Ht.dtype)
    for first, block in Ht.blocks():
        H[:, first : first + len(block)] = block.T


def _read_Ht(H: Any) -> Factor:
    blocking = Blocking.at_rest(H.shape[::-1], H.dtype)
    if blocking.is_whole:
        return Whole(H[:].T)
    parts = in_order(lambda i: Packed.of(H[:, blocking.rows_of(i)].T), blocking.numbers)
    return Blocks.from_packed(parts, blocking.height, H.shape[0])


def _strict_json(value: Any) -> Any:
    """JSON has no infinity, which a condition number can be. The largest float stands for it."""
    if isinstance(value, dict):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict_json, value))
    return (
        float(np.finfo(float).max)
        if isinstance(value, float) and not math.isfinite(value)
        else value
    )


def _W_rows(place: Place, group: Any, checksum: int, start: int, stop: int) -> Array:
    def take(group: Any, _: object = None) -> Array | None:
        with damage_reported(place):
            W = group["W"]
            return W[start:stop] if W.attrs["checksum"] == checksum else None

    try:
        with saves.unchanged(place, saves.version_of(group.attrs["dnmf"])):
            rows = take(group)
    except ConflictError:  # a later save may hold the same W
        rows = store.read(place, "model", take)
    if rows is None:
        raise ValueError(f"The model at {place} was replaced after it was loaded. Load it again.")
    return rows


def read(place: Place) -> Stored:
    def take(group: Any, noted: dict[str, Any]) -> Stored:
        found, members = outline.of_group(place, group, noted), noted["inventory"]
        with damage_reported(place):
            rows = labels.read(group["row_names"]) if "row_names" in members else None
            W = _lazy_W(place, group) if noted["lazy_W"] else group["W"][:]
            return replace(found, W=W, Ht=_read_Ht(group["H"]), row_names=rows)

    return store.read(place, "model", take)


def read_W(place: Place) -> Any:
    """The W that this job has just saved there, as a Dask array."""

    def take(group: Any, noted: dict[str, Any]) -> Any:
        if isinstance(place, Output) and saves.version_of(noted) != place.seen.version:
            raise ConflictError(
                f"Another job replaced the model at {place} just after this one had saved it. "
                "Run it again, or give each job its own output."
            )
        with damage_reported(place):
            return _lazy_W(Place(place.fs, place.path), group)

    return store.read(place, "model", take)


def _lazy_W(place: Place, group: Any) -> Any:
    stored = group["W"]
    (m, r), height = stored.shape, stored.chunks[0]
    step = height * max(1, _CHUNK_BYTES // (height * r * stored.dtype.itemsize))
    edges = [*range(0, m, step), m]
    return matrix.from_loader(
        _W_rows,
        [(place, group, stored.attrs["checksum"], *span) for span in pairwise(edges)],
        edges,
        r,
        stored.dtype,
        sparse=False,
        chunk_bytes=_CHUNK_BYTES,
        witnesses=[_zarr.witness(stored)],
    )
