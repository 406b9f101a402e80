"""Cubes on their way into a fit, and the factors back in a cube's shape."""

import os
from typing import Any

import numpy as np

from dnmf._extras import require
from dnmf._formats.places import Place
from dnmf._formats.readers import cubes
from dnmf._lazy import is_a
from dnmf._types import Array


def along(A: Any, feature_dim: str | None, storage_options: Any = None) -> Any:
    """A cube, or the path of one, as a matrix. With no `feature_dim`, A is left as it is."""
    if feature_dim is None:
        return A
    if not (isinstance(A, str | os.PathLike) or is_a(A, "xarray.DataArray")):
        raise ValueError(
            f"feature_dim is for an xarray.DataArray or its file, not {type(A).__name__!r}. Name "
            "the dimensions, as in `xarray.DataArray(A, dims=('y', 'x', 'band'))`."
        )
    from dnmf._formats.readers.read import read  # here, since it imports every reader

    return read(A, feature_dim=feature_dim, storage_options=storage_options)


def fitted_dim(B: Any, layout: dict[str, Any] | None, storage_options: Any = None) -> str | None:
    """The dimension that a model was fitted along, if its new input is a cube too."""
    if layout is None:
        return None
    dim = layout["dims"][-1]
    if isinstance(B, str | os.PathLike):
        return dim if cubes.is_stored(Place.of(B, storage_options)) else None
    return dim if is_a(B, "xarray.DataArray") and dim in B.dims else None


def as_fitted(B: Any, layout: dict[str, Any] | None, storage_options: Any = None) -> Any:
    return along(B, fitted_dim(B, layout, storage_options), storage_options)


def folded_W(W: Any, layout: dict[str, Any]) -> Any:
    r, shape = W.shape[1], layout["shape"][:-1]
    return _labelled(
        cubes.reshaped(W, (*shape, r)), [*layout["dims"][:-1], "component"], layout, "W"
    )


def folded_H(H: Array, layout: dict[str, Any], labels: list[str] | None) -> Any:
    dims = ["component", layout["dims"][-1]]
    if H.shape[1] == layout["shape"][-1]:
        array = _labelled(H, dims, layout, "H")
        if labels is None or labels == list(map(str, array.indexes.get(dims[1], ()))):
            return array
    # After an update, the model may have other features than its last cube.
    return _labelled(H, dims, {"coords": {}}, "H").assign_coords({dims[1]: labels})


def _labelled(values: Any, dims: list[str], layout: dict[str, Any], name: str) -> Any:
    xarray = require("xarray", "xarray", "to_xarray")
    numbers = {"component": np.arange(values.shape[dims.index("component")])}
    return xarray.DataArray(values, cubes.coordinates(layout, dims) | numbers, dims, name)
