"""NumPy's, SciPy's and MATLAB's binary files. None is ever unpickled."""

import math
import zipfile
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import psutil
import scipy.io
import scipy.sparse

from dnmf import _blocks
from dnmf._formats import matrix
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place, witness_of
from dnmf._formats.readers import containers
from dnmf._formats.readers.hdf5 import Hdf5
from dnmf._storage.failures import is_outage
from dnmf._types import Array


def _npy_header(file: Any, size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy = np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
    except ValueError as error:
        raise ValueError(f"It is not a NumPy file, or is cut short: {error}") from None
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(
            f"Its header declares shape {shape} of {dtype}, but the limit is the {size:,} bytes "
            "that it holds. The file is cut short, or the header is wrong."
        )
    return shape, fortran, dtype


def _npy_rows(place: Place, offset: int, shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    rows = np.empty(shape, dtype)
    with place.open() as file:
        file.seek(offset)
        if file.readinto(rows.reshape(-1).view(np.uint8)) != rows.nbytes:  # type: ignore[attr-defined]
            raise OSError(f"{place} is shorter than it was.")
    return rows


def read_npy(place: Place) -> Matrix:
    _refuse_compression(place)
    with place.open() as file:
        shape, fortran, dtype = _npy_header(file, place.size())
        offset = file.tell()
    matrix.check_shape(shape)
    rows, columns = shape[::-1] if fortran else shape
    row_bytes = columns * dtype.itemsize
    edges = matrix.row_edges(rows, row_bytes)
    arguments = [
        (place, offset + a * row_bytes, (b - a, columns), dtype) for a, b in pairwise(edges)
    ]
    data = matrix.from_loader(
        _npy_rows,
        arguments,
        edges,
        columns,
        dtype,
        sparse=False,
        chunk_bytes=edges[1] * row_bytes,
        witnesses=[witness_of([place])],
    )
    return Matrix(matrix.transposed_array(data) if fortran else data)


def read_npz(place: Place, *, key: str | None = None) -> Matrix:
    _refuse_compression(place)
    with place.open() as file:
        with zipfile.ZipFile(file) as archive:
            sizes = {
                m.filename[:-4]: m.file_size
                for m in archive.infolist()
                if m.filename.endswith(".npy")
            }
            headers = {
                name: _npy_header(archive.open(f"{name}.npy"), sizes[name]) for name in sizes
            }
        file.seek(0)
        if key is None and {"format", "shape", "data"} <= sizes.keys():
            _refuse_if_too_large(sum(sizes.values()))
            with np.load(file) as members:
                matrix.check_declared(members["shape"].tolist(), headers["data"][0][0])
            file.seek(0)
            return Matrix(scipy.sparse.load_npz(file))
        matrices = {
            name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "biufcO"
        }
        key = _choose(key, matrices)
        _blocks.check_dtype(headers[key][2])
        _refuse_if_too_large(sizes[key])
        with np.load(file) as members:
            return Matrix(members[key])


def read_mat(place: Place, *, key: str | None = None) -> Matrix:
    _refuse_compression(place)
    with place.open() as file:
        try:
            if scipy.io.matlab.matfile_version(file)[0] == 2:
                return _read_mat_hdf5(place, key)
            listed = scipy.io.whosmat(file)
            other = ("char", "cell", "struct", "object", "function", "opaque")
            key = _choose(key, {name: shape for name, shape, kind in listed if kind not in other})
            shape, kind = next(entry[1:] for entry in listed if entry[0] == key)
            _refuse_if_too_large(place.size() if kind == "sparse" else math.prod(shape))
            return Matrix(scipy.io.loadmat(file, variable_names=[key])[key])
        except (scipy.io.matlab.MatReadError, OSError, IndexError, TypeError) as error:
            if is_outage(error):
                raise
            raise ValueError(f"It is not a MATLAB file, or is cut short: {error}") from None


def _read_mat_hdf5(place: Place, key: str | None) -> Matrix:
    """Version 7.3 is HDF5, with every array stored transposed."""
    container = Hdf5(place)
    with container.open() as root:
        shapes = {
            name: (len(node["jc"]) - 1, int(node.attrs["MATLAB_sparse"]))
            if "MATLAB_sparse" in node.attrs
            else getattr(node, "shape", ())
            for name, node in root.items()
            if node.attrs.get("MATLAB_class") not in (b"char", b"cell", b"struct", None)
        }
        key = _choose(key, shapes)
        if "MATLAB_sparse" in root[key].attrs:
            data = containers.compressed(container, root, key, shapes[key], ("data", "ir", "jc"))
        else:
            data = containers.dense(container, root, key)
    return Matrix(matrix.transposed_array(data))


def _choose(key: str | None, shapes: Mapping[str, Iterable[int]]) -> str:
    """The array that was named, or else the only one that is a matrix and not a vector."""
    sizes = {name: tuple(shape) for name, shape in shapes.items()}
    flat = [name for name, shape in sizes.items() if len(shape) == 2]
    candidates = [name for name in flat if min(sizes[name]) > 1] or flat
    if key in sizes:
        return key
    if key is None and len(candidates) == 1:
        return candidates[0]
    if key is None and "A" in candidates:
        return "A"
    listing = ", ".join(f"{name!r} {shape}" for name, shape in sizes.items()) or "no arrays"
    problem = f"has no array {key!r}" if key else "does not hold exactly one 2-D matrix"
    raise ValueError(f"It {problem}. Name one with `key`; it holds {listing}.")


def _refuse_if_too_large(size: int) -> None:
    if size > psutil.virtual_memory().total / 2:
        raise ValueError(
            f"It holds {size / 1e9:.3g} GB, and this format must be loaded whole; the limit is "
            "half of this machine's memory. Save the matrix as .npy, zarr or h5ad instead."
        )


def _refuse_compression(place: Place) -> None:
    if place.compression:
        raise ValueError("A binary format cannot be read in parts when compressed. Unpack it.")
