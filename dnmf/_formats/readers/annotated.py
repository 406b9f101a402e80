"""anndata's layout, in h5ad or zarr, and the bare zarr arrays and sparse groups within it."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import zarr

from dnmf._formats import matrix
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.readers import containers
from dnmf._formats.readers.containers import Container
from dnmf._formats.stored import store
from dnmf._formats.stored.store import strings


def read_h5ad(place: Place, *, layer: str | None = None) -> Matrix:
    return from_container(containers.Hdf5(place), layer)


def read_zarr(place: Place, *, layer: str | None = None) -> Matrix:
    if store.manifest(place) is not None or store.STAGE in place.children():
        group, noted = store.open_group(place, "matrix")
        found = from_container(containers.Zarr(group), layer)
        if "weighting" not in noted:
            return found
        idf = group["var/idf"][:] if noted["weighting"] == "tfidf" else np.empty(0)
        return replace(found, _idf=idf)
    try:
        root = zarr.open(store.backend(place, read_only=True), mode="r")
    except (FileNotFoundError, KeyError) as error:
        raise ValueError("It is not a zarr array or group.") from error
    return read_zarr_node(root, layer=layer)


def read_zarr_node(node: Any, *, layer: str | None = None) -> Matrix:
    return from_container(containers.Zarr(node), layer)


def from_container(container: Container, layer: str | None) -> Matrix:
    with container.open() as root:
        if layer is None and (not hasattr(root, "keys") or _sparse_format(root)):
            return Matrix(_element(container, root, ""))
        key, var = _locate(root, layer)
        return Matrix(_element(container, root, key), _index(root, "obs"), _index(root, var))


def _locate(root: Any, layer: str | None) -> tuple[str, str]:
    """Where the values and the column labels are."""
    places = {}
    if hasattr(root, "keys"):
        places = {name: (f"layers/{name}", "var") for name in root.get("layers") or ()}
        for prefix in ("raw/", "raw."):  # the second in files from before anndata 0.7
            if f"{prefix}X" in root:
                places["raw"] = f"{prefix}X", f"{prefix}var"
        if "X" in root:
            places["X"] = "X", "var"
    if (layer or "X") not in places:
        choices = (
            f"Choose `layer` from {sorted(places)}." if places else "It holds no other matrix."
        )
        raise ValueError(f"It has no {f'layer {layer!r}' if layer else 'X'}. {choices}")
    return places[layer or "X"]


def _sparse_format(node: Any) -> str | None:
    kind = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", ""))
    kind = (kind.decode() if isinstance(kind, bytes) else kind).removesuffix("_matrix")
    return kind if kind in ("csr", "csc") else None


def _element(container: Container, root: Any, key: str) -> da.Array:
    node = root[key] if key else root
    if not hasattr(node, "keys"):
        return containers.dense(container, root, key)
    shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
    if _sparse_format(node) is None or shape is None:
        raise ValueError(
            f"{key or 'It'} is not a sparse matrix: that has the attributes 'shape' and "
            "'encoding-type' ('csr_matrix' or 'csc_matrix')."
        )
    if _sparse_format(node) == "csr":
        return containers.compressed(container, root, key, shape)
    return matrix.transposed_array(containers.compressed(container, root, key, shape[::-1]))


def _index(root: Any, key: str) -> list[str] | None:
    if key not in root or root[key].attrs.get("unlabelled"):
        return None
    frame = root[key]
    if not hasattr(frame, "keys"):  # a table of records, from before anndata 0.7
        return strings(frame[:][frame.dtype.names[0]])
    index = frame[frame.attrs.get("_index", "_index")]
    if not hasattr(index, "keys"):
        return strings(index[:])
    if "codes" in index:
        return strings(index["categories"][:][index["codes"][:]])
    return strings(index["values"][:])


def read_anndata(adata: Any, *, layer: str | None = None) -> Matrix:
    if adata.isbacked and not adata.is_view and layer in (None, "X", "raw"):
        data = read_h5ad(Place.of(adata.filename), layer=layer).data
        return Matrix(
            data, list(adata.obs_names), list((adata.raw if layer == "raw" else adata).var_names)
        )
    choices = {name: (values, adata) for name, values in adata.layers.items() if name}
    if adata.raw is not None:
        choices["raw"] = adata.raw.X, adata.raw
    if adata.X is not None:
        choices["X"] = adata.X, adata
    if (layer or "X") not in choices:
        raise ValueError(
            f"The AnnData has no {layer or 'X'!r}. Choose `layer` from {sorted(choices)}."
        )
    values, owner = choices[layer or "X"]
    return Matrix(values, list(adata.obs_names), list(owner.var_names))
