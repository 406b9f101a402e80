"""An xarray cube as a matrix: one dimension gives the columns, and all the others the rows."""

import math
import operator
import os
from dataclasses import replace
from typing import Any

import numpy as np

from dnmf import _zarr
from dnmf._extras import require
from dnmf._formats.matrix import CHUNK_BYTES, check_shape, witnessed_array
from dnmf._formats.places import Place, witness_of
from dnmf._formats.stored.store import backend
from dnmf._formats.traced import Traced, traced
from dnmf._lazy import on_use
from dnmf._storage.witness import Witness

zarr = on_use("zarr")


def is_netcdf(place: Place) -> bool:
    return place.plain_name.endswith((".nc", ".nc4", ".cdf"))


def is_stored(place: Place) -> bool:
    """Whether it is named as netCDF, or is a zarr group that is not anndata's or one array."""
    if place.is_file():
        return is_netcdf(place)
    children = set(place.children())
    is_zarr = not children.isdisjoint(("zarr.json", ".zgroup"))
    return is_zarr and children.isdisjoint(("X", "c", "indptr"))


def open_file(place: Place, *, feature_dim: str | None = None, key: str | None = None) -> Any:
    """A variable of a netCDF file or of xarray's zarr, lazily."""
    xarray = require("xarray", "xarray", "Reading a cube")
    if not place.is_file():
        source = place.path if place.is_local else place.fs.get_mapper(place.path)
        dataset = xarray.open_dataset(source, engine="zarr", chunks="auto", consolidated=False)
    elif place.is_local:
        dataset = xarray.open_dataset(place.path, chunks="auto")
    else:
        raise ValueError("A cube at a URL must be zarr. Convert or download it.")
    arrays = {name: array for name, array in dataset.data_vars.items() if array.ndim > 1}
    along = [name for name, array in arrays.items() if feature_dim in array.dims]
    if key in along or (key is None and len(along) == 1):
        cube = arrays[key or along[0]]
        return cube.copy(deep=False, data=witnessed_array(cube.data, _witness(place, cube.name)))
    listing = ", ".join(f"{name!r} {array.dims}" for name, array in arrays.items())
    raise ValueError(
        f"It holds {listing or 'no cube'}. Name the dimension of the features with `feature_dim`"
        + ", and the variable with `key`, which `dnmf.read` takes" * (len(arrays) > 1)
        + "."
    )


def _witness(place: Place, name: str) -> Witness | None:
    if place.is_file():
        return witness_of([place])
    return _zarr.witness(zarr.open_array(backend(place, read_only=True), path=name, mode="r"))


def unfolded(cube: Any, feature_dim: str | None, read_flat: Any) -> Traced:
    """`read_flat` reads a 2-D `DataArray`. The last of the other dimensions varies fastest."""
    if feature_dim not in cube.dims:
        raise ValueError(
            f"The cube has the dimensions {cube.dims}. Name the one that holds the features, such "
            f"as the bands, with `feature_dim`{f'; not {feature_dim!r}' * bool(feature_dim)}. "
            "`fit`, `consensus` and `read` take it, and what `read` returns serves anywhere."
        )
    source = os.path.basename(str(cube.encoding.get("source", "")).partition("?")[0])
    cube = cube.transpose(..., feature_dim)
    check_shape((math.prod(cube.shape[:-1]), cube.shape[-1]))
    flat = type(cube)(
        reshaped(cube.data, (cube.size // cube.shape[-1], cube.shape[-1])), attrs=cube.attrs
    )
    matrix = read_flat(flat)
    indexes = [cube.indexes.get(dim) for dim in cube.dims]
    rows, columns = (
        None if index is None else list(index)
        for index in (indexes[0] if cube.ndim == 2 else None, indexes[-1])
    )
    layout = {
        "dims": list(map(str, cube.dims)),
        "shape": list(cube.shape),
        "coords": {str(name): _stored(each) for name, each in cube.coords.items() if each.ndim < 2},
    }
    name = source or cube.name or "a DataArray"
    matrix = traced(
        replace(matrix, row_names=rows, column_names=columns), input=str(name), cube=layout
    )
    return replace(matrix, _in_memory=not cube.chunks)


def reshaped(array: Any, shape: tuple[int, ...]) -> Any:
    """Merge or split all axes but the last. Under query planning, Dask has no `reshape` yet."""
    if hasattr(array, "reshape"):
        return array.reshape(shape)
    before, after = math.prod(array.shape[1:-1]), math.prod(shape[1:-1])
    step = max(1, CHUNK_BYTES // (before * after * shape[-1] * array.dtype.itemsize))
    array = array.rechunk((step * after, *array.shape[1:]))
    return array.map_blocks(
        operator.methodcaller("reshape", (-1, *shape[1:])),
        chunks=(tuple(height * before // after for height in array.chunks[0]), *zip(shape[1:])),
        drop_axis=list(range(1, array.ndim - 1)),
        new_axis=list(range(1, len(shape) - 1)) or None,
        meta=np.empty((0,) * len(shape), array.dtype),
    )


def _stored(coordinate: Any) -> dict[str, Any]:
    """As JSON, which has no dates and no NaN."""
    values = coordinate.values
    if values.dtype.kind not in "biufmM":
        values = np.vectorize(str, otypes=[object])(values).astype(str)
    plain = values.astype(np.int64) if values.dtype.kind in "mM" else values
    if plain.dtype.kind == "f":
        plain = np.where(np.isfinite(plain), plain, np.array(None))
    return {
        "dims": list(map(str, coordinate.dims)),
        "dtype": values.dtype.str,
        "values": plain.tolist(),
        "attrs": {
            str(name): text for name, text in coordinate.attrs.items() if isinstance(text, str)
        },
    }


def coordinates(layout: dict[str, Any], dims: list[str]) -> dict[str, Any]:
    """Those that belong with these dimensions, as xarray takes them."""
    return {
        name: (each["dims"], np.array(each["values"], each["dtype"]), each["attrs"])
        for name, each in layout["coords"].items()
        if set(each["dims"]) <= set(dims)
    }
