"""anndata's layout, in h5ad or zarr, and the bare zarr arrays and sparse groups within it."""

import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import fsspec
import numpy as np
import scipy.sparse
import zarr
from fsspec.implementations.zip import ZipFileSystem
from zarr.storage import ZipStore

from dnmf._compact import changed
from dnmf._engine.weighting import Weighting
from dnmf._formats import matrix
from dnmf._formats.frequencies import Frequencies
from dnmf._formats.labels import AT_ONCE, strings
from dnmf._formats.labels import read as read_labels
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.readers import containers, kept, notes
from dnmf._formats.readers.containers import Container, labels
from dnmf._formats.readers.hdf5 import Hdf5
from dnmf._formats.row_table import RowTable
from dnmf._formats.stored import frames, saves, stage, store
from dnmf._formats.stored.converted import WEIGHTS
from dnmf._formats.traced import traced
from dnmf._formats.weighted import weighted
from dnmf._types import Array

MARKS = ("zarr.json", ".zarray", ".zgroup")


def read_h5ad(place: Place, *, layer: str | None = None, keep: Any = None) -> Matrix:
    return from_container(Hdf5(place), layer, keep)


def read_zarr(place: Place, *, layer: str | None = None, keep: Any = None) -> Matrix:
    if place.plain_name.endswith(".zip") and place.is_file():
        return read_zarr_node(_zipped(place), layer=layer, keep=keep)
    if store.manifest(place) or (not place.is_web and stage.FOLDER in place.children()):
        return store.read(place, "matrix", partial(_converted, place, layer, keep))
    return read_zarr_node(_opened(store.backend(place, read_only=True)), layer=layer, keep=keep)


def _converted(
    place: Place, layer: str | None, keep: Any, group: Any, noted: dict[str, Any]
) -> Matrix:
    guard = partial(saves.unchanged, place, saves.version_of(noted))
    container = containers.Zarr(group, guard)
    found = from_container(container, layer)
    own, count = frames.own_names(group["obs"]), found.data.shape[0]
    if names := _kept_names(keep, own, unasked=own):
        read = partial(_obs_rows, container, names)
        is_large = count > AT_ONCE
        table = (
            frames.lazily(read(slice(0)), count, read)
            if is_large
            else RowTable.of(read(slice(None)))
        )
        found = changed(found, _kept=table)
    if "obsm" in noted["inventory"]:
        found = changed(found, _weights=element(container, group, WEIGHTS))
    origin = group.attrs.get("origin") or {}
    if origin.get("layer"):
        found = traced(found, layer=origin["layer"])
    if origin.get("batch") in names:
        found = traced(found, batch=origin["batch"])
    if key := origin.get("rows"):
        notes.key_rows(key["name"], key["type"], key.get("levels", ()))
    if "counted" in noted:
        hashes, counts = (group[f"uns/term_{name}"][:] for name in ("hashes", "counts"))
        has_lines = ((noted.get("text") or {}).get("cleaned") or {}).get("recurring_lines")
        lines = group["uns/line_hashes"][:] if has_lines else None
        frequencies = Frequencies.from_stored(hashes, counts, lines, noted["counted"])
        found = changed(found, _frequencies=frequencies)
    if "weighted" in noted:
        found = weighted(found, Weighting(scales=group["var/scales"][:], **noted["weighted"]))
    if "weighting" not in noted:
        return found
    idf = group["var/idf"][:] if noted["weighting"] == "tfidf" else np.empty(0)
    return changed(found, _idf=np.asarray(idf), _text=noted.get("text"))


def _obs_rows(container: Container, names: Sequence[str], rows: slice) -> Any:
    with container.open() as root:
        return kept.table_of(names, frames.read_columns(root["obs"], names, rows))


def _opened(backend: Any, path: str = "") -> Any:
    try:
        return zarr.open(backend, mode="r", path=path)
    except (FileNotFoundError, KeyError) as error:
        raise ValueError("It is not a zarr array or group.") from error


def _zipped(place: Place) -> Any:
    """The archive may hold the store's files, or its folder."""
    with place.open() as file:
        names = [name.rpartition("/") for name in zipfile.ZipFile(file).namelist()]
    root = min((folder for folder, _, name in names if name in MARKS), key=len, default="")
    if place.is_local:
        return _opened(ZipStore(place.path, mode="r"), root)
    archive = ZipFileSystem(fsspec.core.OpenFile(place.fs, place.path))
    return _opened(store.backend(Place(archive, root), read_only=True))


def read_zarr_node(node: Any, *, layer: str | None = None, keep: Any = None) -> Matrix:
    return from_container(containers.Zarr(node), layer, keep)


def from_container(container: Container, layer: str | None, keep: Any = None) -> Matrix:
    with container.open() as root:
        if layer is None and (not hasattr(root, "keys") or _sparse_format(root)):
            return Matrix(element(container, root, ""), _kept=_kept(keep, [], list))
        key, var = _locate(root, layer)
        data = element(container, root, key)
        names = _index(root, "obs", data.shape[0]), _index(root, var, data.shape[1])
        obs = root["obs"] if keep and "obs" in root and hasattr(root["obs"], "keys") else None
        columns = [] if obs is None else frames.names_in(obs)
        return Matrix(data, *names, _kept=_kept(keep, columns, partial(frames.read_columns, obs)))


def _kept(keep: Any, columns: list[str], read: Callable[[Any], list[Any]]) -> RowTable | None:
    """Return those of the `columns` of an `obs` that are to be kept. `read` takes their names."""
    names = _kept_names(keep, columns)
    return RowTable.of(kept.table_of(names, read(names))) if names else None


def _kept_names(keep: Any, columns: list[str], unasked: Sequence[str] = ()) -> tuple[str, ...]:
    keep, batch, usual = keep if isinstance(keep, kept.Wanted) else kept.Wanted(keep)
    asked = [keep] if keep in columns else kept.names_in(unasked if keep is None else keep)
    names = kept.checked([*asked, *filter(None, [batch]), *(n for n in usual if n in columns)])
    if lacking := [name for name in names if name not in columns]:
        option = "batch" if lacking[0] == batch else "keep"
        raise ValueError(
            f"Its obs has no column {lacking[0]!r} for `{option}`; it has {notes.some(columns)}."
        )
    return names


def _locate(root: Any, layer: str | None) -> tuple[str, str]:
    """Where the values and the column labels are."""
    places = {}
    if hasattr(root, "keys"):
        if layer is not None and f"layers/{layer}" in root:
            places[layer] = f"layers/{layer}", "var"
        for prefix in ("raw/", "raw."):  # the second in files from before anndata 0.7
            if f"{prefix}X" in root:
                places["raw"] = f"{prefix}X", f"{prefix}var"
        if "X" in root:
            places["X"] = "X", "var"
    if (layer or "X") not in places:
        # Only now, since a web server may list nothing.
        places |= dict.fromkeys((hasattr(root, "keys") and root.get("layers")) or (), ("", ""))
        choices = (
            f"Choose `layer` from {sorted(places)}." if places else "It holds no other matrix."
        )
        raise notes.NoLayerError(f"It has no {f'layer {layer!r}' if layer else 'X'}. {choices}")
    return places[layer or "X"]


def _sparse_format(node: Any) -> str | None:
    kind = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", ""))
    kind = (kind.decode() if isinstance(kind, bytes) else kind).removesuffix("_matrix")
    return kind if kind in ("csr", "csc") else None


def element(container: Container, root: Any, key: str) -> da.Array:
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


def _index(root: Any, key: str, count: int) -> Any:
    if key not in root or root[key].attrs.get("unlabelled"):
        return None
    frame = root[key]
    if not hasattr(frame, "keys"):  # a table of records, from before anndata 0.7
        return strings(labels(frame, count)[frame.dtype.names[0]])
    index = frame[frame.attrs.get("_index", "_index")]
    if not hasattr(index, "keys"):
        return read_labels(containers.checked_labels(index, count))
    if "codes" in index:
        return strings(index["categories"][:][labels(index["codes"], count)])
    return strings(labels(index["values"], count))


def read_anndata(adata: Any, *, layer: str | None = None, keep: Any = None) -> Matrix:
    def columns(names: list[str]) -> list[Any]:
        return [kept.from_python(adata.obs[name], name) for name in names]

    beside = _kept(keep, list(adata.obs.columns), columns)
    if adata.isbacked and layer in (None, "X", "raw"):
        owner = adata.raw if layer == "raw" else adata
        return Matrix(
            _backed(adata, layer), list(adata.obs_names), list(owner.var_names), _kept=beside
        )
    choices = {name: (values, adata) for name, values in adata.layers.items() if name}
    if adata.raw is not None:
        choices["raw"] = adata.raw.X, adata.raw
    if adata.X is not None:
        choices["X"] = adata.X, adata
    if (layer or "X") not in choices:
        raise notes.NoLayerError(
            f"The AnnData has no {layer or 'X'!r}. Choose `layer` from {sorted(choices)}."
        )
    values, owner = choices[layer or "X"]
    return Matrix(values, list(adata.obs_names), list(owner.var_names), _kept=beside)


def _backed(adata: Any, layer: str | None) -> da.Array:
    if not adata.file.is_open:
        adata.file.open()
    file = adata.file["/"].file
    key, container = _locate(file, layer)[0], containers.Held(file)
    # A writer's lock keeps the workers from opening the file for themselves.
    if file.mode == "r" and not adata.is_view:
        return element(Hdf5(Place.of(adata.filename)), file, key)
    whole = element(container, file, key)
    if not adata.is_view:
        return whole
    # anndata tells in no public way which rows a view has, and a view's `X` loads all of them.
    rows = np.atleast_1d(np.arange(whole.shape[0])[adata._oidx])
    columns = np.atleast_1d(
        np.arange(whole.shape[1])[slice(None) if layer == "raw" else adata._vidx]
    )
    node = file[key]
    sparse = hasattr(node, "keys")
    row_bytes = (
        12 * node["data"].size / whole.shape[0] if sparse else whole.shape[1] * node.dtype.itemsize
    )
    edges = matrix.row_edges(len(rows), row_bytes + 8)
    arguments = [(key, rows[a:b], columns) for a, b in pairwise(edges)]
    sizes = {"sparse": sparse, "chunk_bytes": edges[1] * (row_bytes + 8)}
    return containers.lazily(
        _picked, container, [], arguments, edges, len(columns), whole.dtype, **sizes
    )


def _picked(container: Container, key: str, rows: Array, columns: Array) -> Any:
    from anndata.io import sparse_dataset

    ascending, order = np.unique(rows, return_inverse=True)
    with container.open() as root:
        if _sparse_format(node := root[key]) == "csc":  # any row needs all of the columns
            step = max(1, int(matrix.CHUNK_BYTES / 12 * len(columns) / (node["data"].size + 1)))
            thin = sparse_dataset(node)
            bands = [thin[:, j : j + step][ascending] for j in range(0, thin.shape[1], step)]
            block = scipy.sparse.hstack(bands, format="csr")
        else:
            block = (sparse_dataset(node) if hasattr(node, "keys") else node)[ascending]
    return block[order][:, columns]
