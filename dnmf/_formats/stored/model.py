"""The saved model: a zarr group with W, H, their labels, and the fit's facts as attributes."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dnmf import _zarr
from dnmf._formats import matrix
from dnmf._formats.places import Place
from dnmf._formats.stored import store
from dnmf._formats.stored.rows import Rows
from dnmf._types import Array

_CHUNK_BYTES = 8_000_000
_LABELS = ("row_names", "column_names")
FACTS = ("relative_error", "loss", "objective", "stop_reason", "repairs", "settings", "history")
ARRAYS = ("idf", "column_weights", "stability", "gram")  # each is optional,
NOTES = ("text", "summary", "origin", "n_passes")  # and so is each of these attributes


@dataclass(frozen=True)
class Stored:
    W: Any
    H: Array
    row_names: list[str] | None
    column_names: list[str] | None
    facts: dict[str, Any]
    extras: dict[str, Any]  # by the names in `ARRAYS` and `NOTES`
    checksum: int | None = None  # that W had where it was read from


class Draft(ExitStack):
    """A model on its way to a place. W may be written before the rest is known.

    Nothing is written until `W` is first asked for, and nothing is replaced until the `with` ends.
    """

    def __init__(self, place: Place, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        super().__init__()
        self._place, self._shape, self._dtype = place, shape, dtype

    @cached_property
    def W(self) -> Rows:
        self._group, self._noted = self.enter_context(store.replacing(self._place, "model"))
        return Rows(self._place, self._group, "W", self._shape, self._dtype)

    def complete(self, model: Stored) -> None:
        """Write all but W."""
        group, facts = self._group, _strict_json(model.facts)
        for name, array in {"H": model.H, **{name: model.extras[name] for name in ARRAYS}}.items():
            if array is not None:
                step = max(1, _CHUNK_BYTES * array.shape[-1] // array.nbytes)
                chunks = *array.shape[:-1], min(array.shape[-1], step)
                store.create(group, name, array.shape, chunks, array.dtype)[:] = array
        for name in _LABELS:
            if (labels := getattr(model, name)) is not None:
                store.write_labels(group, name, labels)
        group.attrs.update(facts | {name: model.extras[name] for name in NOTES})
        if model.checksum is not None:  # so that a model loaded from here can still read its W
            self.W.array.attrs["checksum"] = model.checksum
        self._noted["lazy_W"] = not isinstance(model.W, np.ndarray)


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


@contextmanager
def _damage_reported(place: Place) -> Iterator[None]:
    try:
        with place.reaching():
            yield
    except (ValueError, KeyError, TypeError, RuntimeError, FileNotFoundError) as error:
        raise ValueError(
            f"The model at {place} is damaged ({error}). Copy or save it again."
        ) from error


def _W_rows(place: Place, group: Any, checksum: int, start: int, stop: int) -> Array:
    with _damage_reported(place):
        W = group["W"]
        rows = W[start:stop]
    if W.attrs["checksum"] != checksum:
        raise ValueError(f"The model at {place} was replaced after it was loaded. Load it again.")
    return rows


def read(place: Place, labels: bool = True) -> Stored:
    group, noted = store.open_group(place, "model")
    with _damage_reported(place):
        stored, H, members = group["W"], group["H"][:], noted["inventory"]
        rows, columns = (
            store.strings(group[name][:]) if labels and name in members else None
            for name in _LABELS
        )
        facts, checksum = {name: group.attrs[name] for name in FACTS}, stored.attrs["checksum"]
        extras = {name: group[name][:] if name in members else None for name in ARRAYS}
        extras |= {name: group.attrs.get(name) for name in NOTES}
        if not noted["lazy_W"]:
            return Stored(stored[:], H, rows, columns, facts, extras, checksum)
    (m, r), height = stored.shape, stored.chunks[0]
    step = height * max(1, _CHUNK_BYTES // (height * r * H.itemsize))
    edges = [*range(0, m, step), m]
    arguments = [(place, group, checksum, *span) for span in pairwise(edges)]
    W = matrix.from_loader(
        _W_rows,
        arguments,
        edges,
        r,
        H.dtype,
        sparse=False,
        chunk_bytes=_CHUNK_BYTES,
        witnesses=[_zarr.witness(stored)],
    )
    return Stored(W, H, rows, columns, facts, extras, checksum)
