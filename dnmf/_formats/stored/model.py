"""The saved model: a zarr group with W, H, their labels, and the fit's facts as attributes."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from dnmf import _zarr
from dnmf._engine.factor import Blocking, Blocks, Factor, Whole, block_height
from dnmf._engine.packed import Packed
from dnmf._formats import labels, matrix
from dnmf._formats.places import Place
from dnmf._formats.row_table import LABEL, LazyLabels, RowTable
from dnmf._formats.stored import frames, outline, saves, store
from dnmf._formats.stored.outline import ARRAYS, NOTES, Stored, damage_reported
from dnmf._formats.stored.output import Output
from dnmf._formats.stored.rows import Rows
from dnmf._lazy import on_use
from dnmf._storage.failures import ConflictError
from dnmf._threads import in_order
from dnmf._types import Array

pyarrow = on_use("pyarrow")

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
        self._staging = staging
        return Rows(staging, "W", self._shape, self._dtype)

    def written_W(self) -> Any:
        """Return the W that has been written here, as a Dask array."""
        return _lazily(self.W.array, partial(_slice_of, self.W.array))

    def complete(self, model: Stored) -> None:
        """Write all but W."""
        (_, group, noted), facts = self._staging, _strict_json(model.facts)
        arrays = {name: model.extras[name] for name in ARRAYS}
        _write_H(group, model.Ht)
        for name, array in arrays.items():
            if array is not None:
                step = max(1, _CHUNK_BYTES * array.shape[-1] // array.nbytes)
                chunks = *array.shape[:-1], min(array.shape[-1], step)
                store.create(group, name, array.shape, chunks, array.dtype)[:] = array
        for name in ("row_names", "column_names"):
            if (names := getattr(model, name)) is not None:
                frames.write_labels(self._staging, name, names)
        if model.kept:
            group.create_group("kept")
            frames.write_columns(self._staging, "kept", model.kept)
        group.attrs.update(facts | {name: model.extras[name] for name in NOTES})
        if model.checksum is not None:  # so that a model loaded from here can still read its W
            self.W.array.attrs["checksum"] = model.checksum
        # A model gets the lowest version whose readers would transform new rows rightly with it.
        is_prepared = model.extras["weighting"] or model.extras["batches"]
        if not (is_prepared or outline.has_new_text_rules(model.extras["text"])):
            noted["version"] = 1 if arrays["shrinkage"] is None else 2
        noted["lazy_W"] = not isinstance(model.W, np.ndarray)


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


def _read_later(place: Place, group: Any, checksum: int, read: Callable[[Any], Any]) -> Any:
    """Return `read(group)`, if the model at the place still has the W of this checksum."""

    def take(group: Any, _: object = None) -> Any:
        with damage_reported(place):
            return read(group) if group["W"].attrs["checksum"] == checksum else None

    try:
        with saves.unchanged(place, saves.version_of(group.attrs["dnmf"])):
            found = take(group)
    except ConflictError:  # a later save may hold the same W
        found = store.read(place, "model", take)
    if found is None:
        raise ValueError(f"The model at {place} was replaced after it was loaded. Load it again.")
    return found


def _W_rows(place: Place, group: Any, checksum: int, start: int, stop: int) -> Array:
    return _read_later(place, group, checksum, lambda group: group["W"][start:stop])


def _table_rows(place: Place, group: Any, checksum: int, read: Any, rows: slice) -> Any:
    return _read_later(place, group, checksum, partial(read, rows))


def _labels(rows: slice, group: Any) -> Any:
    return pyarrow.table({LABEL: labels.in_arrow(labels.strings(group["row_names"][rows]))})


def _kept(rows: slice, group: Any) -> Any:
    names = frames.own_names(frame := group["kept"])
    return pyarrow.Table.from_arrays(frames.read_columns(frame, names, rows), names)


def _of_rows(place: Place, group: Any, noted: dict[str, Any]) -> dict[str, Any]:
    """Return W, the rows' labels and the kept columns, as fields of `Stored`.

    If W is lazy and has very many rows, the other two are read only when they are needed, as it is.
    """
    members, W = noted["inventory"], group["W"]
    found = {
        "W": _lazy_W(place, group) if noted["lazy_W"] else W[:],
        "row_names": None,
        "kept": None,
    }
    is_large = noted["lazy_W"] and W.shape[0] > labels.AT_ONCE

    def lazily(read: Any) -> RowTable:
        later = partial(_table_rows, place, group, W.attrs["checksum"], read)
        return frames.lazily(read(slice(0), group), W.shape[0], later)

    if "row_names" in members:
        found["row_names"] = (
            LazyLabels(lazily(_labels)) if is_large else labels.read(group["row_names"])
        )
    if "kept" in members:
        found["kept"] = lazily(_kept) if is_large else RowTable.of(_kept(slice(None), group))
    return found


def read(place: Place) -> Stored:
    def take(group: Any, noted: dict[str, Any]) -> Stored:
        found = outline.of_group(place, group, noted)
        with damage_reported(place):
            return replace(found, Ht=_read_Ht(group["H"]), **_of_rows(place, group, noted))

    return store.read(place, "model", take)


def read_rows(place: Place, with_labels: bool) -> dict[str, Any]:
    """Return what `_of_rows` does, or only W, of the model that this job has just saved there."""

    def take(group: Any, noted: dict[str, Any]) -> dict[str, Any]:
        if isinstance(place, Output) and saves.version_of(noted) != place.seen.version:
            raise ConflictError(
                f"Another job replaced the model at {place} just after this one had saved it. "
                "Run it again, or give each job its own output."
            )
        with damage_reported(place):
            plain = Place(place.fs, place.path)
            return _of_rows(plain, group, noted) if with_labels else {"W": _lazy_W(plain, group)}

    return store.read(place, "model", take)


def _lazy_W(place: Place, group: Any) -> Any:
    return _lazily(group["W"], partial(_W_rows, place, group, group["W"].attrs["checksum"]))


def _slice_of(stored: Any, start: int, stop: int) -> Array:
    return stored[start:stop]


def _lazily(stored: Any, read: Callable[[int, int], Array]) -> Any:
    """Return a stored W as a Dask array, given a function that reads from one row to another."""
    (m, r), height = stored.shape, stored.chunks[0]
    step = height * max(1, _CHUNK_BYTES // (height * r * stored.dtype.itemsize))
    edges = [*range(0, m, step), m]
    sizes: dict[str, Any] = {"sparse": False, "chunk_bytes": _CHUNK_BYTES}
    spans, witnesses = list(pairwise(edges)), [_zarr.witness(stored)]
    return matrix.from_loader(read, spans, edges, r, stored.dtype, **sizes, witnesses=witnesses)
