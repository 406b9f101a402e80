"""Whether a model's columns lie along an axis or in an image, and whether its rows make a map."""

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dnmf._model.findings import usages_of
from dnmf._model.frames import rows_of
from dnmf._model.model import Model
from dnmf._types import Array


class Axis(NamedTuple):
    name: str
    positions: Array
    certain: bool = True  # else the labels may as well be ids


def feature_axis(result: Model) -> Axis | None:
    """Columns lie along an axis if their labels are numbers in order, as wavelengths are."""
    n, cube = result._n, result._cube
    name = cube["dims"][-1] if cube else "feature"
    if result._columns is None:
        return Axis(name, np.arange(n)) if cube else None
    try:
        positions = np.fromiter(map(float, result._columns), float)
    except ValueError:
        return None
    steps = np.diff(positions)
    if (
        result._text
        or not np.isfinite(positions).all()
        or not ((steps > 0).all() or (steps < 0).all())
    ):
        return None
    may_be_ids = not cube and bool((positions % 1 == 0).all())
    if may_be_ids and n > 1:
        least, usual, wide = np.quantile(np.abs(steps), [0, 0.5, 0.9])
        if wide > 2 * least or (usual == 1 and positions.min() <= 1):
            return None  # too uneven for a scale, or counted from the start
    units = cube and cube["coords"].get(name, {}).get("attrs", {}).get("units")
    return Axis(f"{name} ({units})" if units else name, positions, not may_be_ids)


def column_axis(result: Model) -> Axis:
    return feature_axis(result) or Axis("column", np.arange(result._n))


def _holds(shape: Any, count: int, colour: bool) -> bool:
    if not isinstance(shape, tuple | list):
        return False
    sides_are_whole = all(isinstance(side, Integral) and int(side) > 0 for side in shape)
    ends_well = len(shape) >= 2 and tuple(shape[2:]) in ((), (3,) * colour)
    return sides_are_whole and ends_well and math.prod(shape) == count


def is_map(result: Model, shape: Any) -> bool:
    """Whether the rows are the pixels of an image of this shape, and the columns cannot be."""
    return _holds(shape, result._W.shape[0], False) and not _holds(shape, result._n, True)


def check_image(result: Model, shape: Any) -> None:
    if not _holds(shape, result._n, True):
        raise ValueError(
            f"An image of shape {shape} cannot hold the model's {result._n} columns. Give "
            "the height and width, and 3 after them for colour."
        )


def map_shape(result: Model) -> tuple[int, ...] | None:
    cube = result._cube
    return tuple(cube["shape"][:2]) if cube and len(cube["shape"]) == 3 else None


class Maps(NamedTuple):
    """Each of shape (r, height, width)."""

    loadings: Array
    usages: Array


def maps(result: Model, shape: Any, longest: int) -> Maps:
    """W as images, subsampled until no side is over `longest`. This takes a pass over W."""
    if not _holds(shape, result._W.shape[0], False):
        raise ValueError(
            f"A map of shape {shape} cannot hold the model's {result._W.shape[0]} rows. Give the "
            "height and width of the image whose pixels they are."
        )
    down, across = (np.arange(0, side, math.ceil(max(shape) / longest)) for side in shape)
    W = rows_of(result._W, np.add.outer(down * shape[1], across).ravel())
    return Maps(
        *(each.T.reshape(-1, len(down), len(across)) for each in (W, usages_of(W, result._Ht)))
    )
