"""The saved model: a zarr group with W, H, their labels, and the fit's facts as attributes."""

import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dnmf._formats import matrix
from dnmf._formats.places import PathLike, Place
from dnmf._formats.stored import store
from dnmf._types import Array

_CHUNK_BYTES = 8_000_000
_LABELS = ("row_names", "column_names")
_FACTS = ("relative_error", "loss", "objective", "stop_reason", "repairs", "settings", "history")


@dataclass(frozen=True)
class Model:
    W: Any
    H: Array
    row_names: list[str] | None
    column_names: list[str] | None
    idf: Array | None
    text: dict[str, Any] | None
    facts: dict[str, Any]


def write(path: PathLike, model: Model, W_blocks: Iterable[tuple[int, int, Array]]) -> None:
    (r, n), m = model.H.shape, model.W.shape[0]
    step = max(1, _CHUNK_BYTES // (r * model.H.itemsize))
    with store.replacing(Place.of(path), "model") as (group, noted):
        store.create(group, "H", (r, n), (r, min(n, step)), model.H.dtype)[:] = model.H
        W = store.create(group, "W", (m, r), (min(m, step), r), model.H.dtype)
        checksum = 0

        def summed() -> Iterator[Array]:
            nonlocal checksum
            for _, _, block in W_blocks:
                checksum = zlib.crc32(block.tobytes(), checksum)
                yield block

        store.write_rows(W, summed())
        W.attrs["checksum"] = checksum
        for name in _LABELS:
            if (labels := getattr(model, name)) is not None:
                store.write_labels(group, name, labels)
        if model.idf is not None:
            store.create(group, "idf", [n], [min(n, step)], float)[:] = model.idf
        group.attrs.update(_strict_json(model.facts) | {"text": model.text})
        noted["lazy_W"] = not isinstance(model.W, np.ndarray)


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


def read(path: PathLike) -> Model:
    place = Place.of(path)
    group, noted = store.open_group(place, "model")
    with _damage_reported(place):
        stored, H = group["W"], group["H"][:]
        labels = [
            store.strings(group[name][:]) if name in noted["inventory"] else None
            for name in _LABELS
        ]
        facts = {name: group.attrs[name] for name in _FACTS}
        idf = group["idf"][:] if "idf" in noted["inventory"] else None
        if not noted["lazy_W"]:
            return Model(stored[:], H, labels[0], labels[1], idf, group.attrs.get("text"), facts)
        (m, r), step = stored.shape, stored.chunks[0]
        edges = [*range(0, m, step), m]
        arguments = [(place, group, stored.attrs["checksum"], *rows) for rows in pairwise(edges)]
    W = matrix.from_loader(
        _W_rows, arguments, edges, r, H.dtype, sparse=False, chunk_bytes=_CHUNK_BYTES
    )
    return Model(W, H, labels[0], labels[1], idf, group.attrs.get("text"), facts)
