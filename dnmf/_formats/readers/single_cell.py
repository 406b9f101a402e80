"""Cell Ranger's folders and .h5 files, and loom. Each is read as cells × genes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dnmf._formats.labels import strings
from dnmf._formats.matrix import Matrix, selected
from dnmf._formats.places import Place
from dnmf._formats.readers import containers, coordinates, notes
from dnmf._formats.readers.hdf5 import Hdf5

_GENES = "Gene Expression"


def tenx_matrices(folder: Place) -> list[Place]:
    files = (folder / name for name in folder.children() if not name.startswith("."))
    return [file for file in files if file.plain_name.endswith("matrix.mtx")]


def label_files(matrix: Place) -> list[Place]:
    """The barcodes and the features that lie beside a matrix, as far as they do."""
    folder, prefix = matrix.parent, matrix.plain_name.removesuffix("matrix.mtx")
    files = {(folder / name).plain_name: folder / name for name in folder.children()}
    genes = files.get(f"{prefix}features.tsv") or files.get(f"{prefix}genes.tsv")
    return list(filter(None, [files.get(f"{prefix}barcodes.tsv"), genes]))


def read_10x(
    place: Place,
    *,
    feature_type: str | None = None,
    key: str | None = None,
    encoding: str | None = None,
) -> Matrix:
    """`place` is an .h5 file, a folder or its matrix. `key` names one of several genomes."""
    if place.is_file() and not place.plain_name.endswith(".mtx"):
        matrix, types = _read_h5(place, key)
    else:
        matrix, types = _read_folder(place if key is None else place / key, encoding)
    return _of_type(matrix, types, feature_type)


def _of_type(matrix: Matrix, types: list[str], wanted: str | None) -> Matrix:
    """Antibodies and peaks are counted on other scales than genes."""
    found = list(dict.fromkeys(types))
    if wanted == "all" or (wanted is None and len(found) == 1):
        return matrix
    if (wanted or _GENES) not in found:
        raise ValueError(f"Choose `feature_type` from {notes.some(found)}, or 'all'.")
    others = [kind for kind in found if kind != (wanted or _GENES)]
    notes.say(f"features of type {wanted or _GENES!r}")
    if wanted is None:
        notes.warn(
            f"Its features of type {notes.some(others)} are left out. Choose with "
            f"feature_type={_GENES!r}, another type, or feature_type='all'."
        )
    return selected(matrix, columns=np.array(types) == (wanted or _GENES)) if others else matrix


def _read_folder(place: Place, encoding: str | None) -> tuple[Matrix, list[str]]:
    matrices = [place] if place.is_file() else tenx_matrices(place)
    if not matrices:  # Cell Ranger 2 has a folder for each genome
        inner = (place / name for name in place.children())
        matrices = [file for each in inner if not each.is_file() for file in tenx_matrices(each)]
    if len({(str(matrix.parent), matrix.plain_name) for matrix in matrices}) != 1:
        raise ValueError(
            f"It holds {len(matrices)} files named *matrix.mtx. Name the one that you want, or its "
            "folder, with format='10x'."
        )
    if len(labels := label_files(matrices[0])) < 2:
        prefix = matrices[0].plain_name.removesuffix("matrix.mtx")
        raise ValueError(
            f"A 10x matrix needs {prefix}barcodes.tsv and {prefix}features.tsv (or genes.tsv) "
            "beside it. To read the matrix alone, name the .mtx file."
        )
    barcodes, genes = labels
    data = coordinates.matrix_market(matrices[0], encoding, transpose=True)
    cells = [row[0] for row in coordinates.listed_names(barcodes, encoding, data.shape[0])]
    features = coordinates.listed_names(genes, encoding, data.shape[1], has_columns=True)
    types = [row[2] if len(row) > 2 else _GENES for row in features]
    return Matrix(data, cells, [row[:2][-1] for row in features]), types


def tenx_groups(root: Any) -> list[str]:
    return [
        name
        for name, node in root.items()
        if hasattr(node, "keys") and {"barcodes", "indptr", "shape"} <= set(node)
    ]


def _read_h5(place: Place, key: str | None) -> tuple[Matrix, list[str]]:
    container = Hdf5(place)
    with container.open() as root:
        groups = tenx_groups(root)
        if not groups:
            raise ValueError("It is not Cell Ranger's matrix: no group of it has 'barcodes'.")
        if key not in groups and (key is not None or len(groups) > 1):
            raise ValueError(f"Name a genome with `key`; it holds {notes.some(groups)}.")
        group = root[key := key or groups[0]]
        data = containers.compressed(container, root, key, group["shape"][:][::-1])
        m, n = data.shape
        names = _labels(group, ("features/name", "gene_names"), n)
        types = _labels(group, ("features/feature_type",), n) or [_GENES] * n
        return Matrix(data, _labels(group, ("barcodes",), m), names), types


def read_loom(place: Place, *, layer: str | None = None) -> Matrix:
    container = Hdf5(place)
    with container.open() as root:
        key = "matrix" if layer in (None, "X") else f"layers/{layer}"
        if not hasattr(root.get(key), "shape"):
            layers = notes.some(list(root.get("layers", ())))
            raise notes.NoLayerError(f"It has no {key!r}. Its choices for `layer` are {layers}.")
        data = containers.dense(container, root, key, transpose=True)
        cells = (f"col_attrs/{name}" for name in ("CellID", "obs_names", "cell_names"))
        genes = (f"row_attrs/{name}" for name in ("Gene", "var_names", "gene_names", "Accession"))
        return Matrix(
            data, _labels(root, cells, data.shape[0]), _labels(root, genes, data.shape[1])
        )


def _labels(group: Any, keys: Iterable[str], count: int) -> list[str] | None:
    """From the first of these arrays that the group has."""
    node = next((group[key] for key in keys if key in group), None)
    return None if node is None else strings(containers.labels(node, count))
