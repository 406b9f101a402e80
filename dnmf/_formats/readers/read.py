"""`dnmf.read`: tell the format, and hand over to its reader."""

import glob
import gzip
import inspect
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import zarr

from dnmf._formats.matrix import Matrix, stacked, transposed
from dnmf._formats.places import Place
from dnmf._formats.readers import (
    annotated,
    arrays,
    coordinates,
    corpus,
    frames,
    svmlight,
    table,
    text,
)
from dnmf._formats.readers.numerals import is_number
from dnmf._formats.stored import store

Reader = Callable[..., Matrix]

# A reader's keyword arguments are its options.
READERS: dict[str, Reader] = {
    "zarr": annotated.read_zarr,
    "h5ad": annotated.read_h5ad,
    "10x": coordinates.read_10x,
    "mtx": coordinates.read_matrix_market,
    "docword": coordinates.read_docword,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
    "csv": table.read,
    "parquet": frames.read_parquet,
    "svmlight": svmlight.read,
    "text": corpus.read,
}
_TAKE_ALL_SHARDS = ("svmlight", "text")  # what one shard holds decides how the others are read
_SUFFIXES = {
    **{f".{name}": name for name in ("h5ad", "mtx", "npy", "npz", "mat", "csv", "parquet")},
    **dict.fromkeys((".svm", ".svmlight", ".libsvm"), "svmlight"),
    **dict.fromkeys(corpus.JSON_LINES, "text"),
    **{".mm": "mtx", ".tsv": "csv", ".tab": "csv", ".pq": "parquet"},
}
_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup", store.STAGE}


def read(
    source: Any, *, format: str | None = None, transpose: bool = False, **options: Any
) -> Matrix:
    """Open a matrix with its labels. Binary formats are read lazily; text is parsed once, now.

    Args:
        source: A path, URL or glob of shards; a pandas or Dask DataFrame; an `AnnData`; or an
            open zarr array or group.
        format: "zarr", "h5ad", "10x", "mtx", "docword", "npy", "npz", "mat", "csv", "parquet",
            "svmlight" or "text". By default it is told from the name and the first lines.
        transpose: Swap rows and columns, where the source has its samples in columns.
        **options: The format's own, such as `layer="raw"` or `decimal=","`. See docs/inputs.md.

    Raises:
        ValueError: If the source is missing, damaged or ambiguous, naming the place and remedy.
    """
    if (reader := _object_reader(source)) is not None:
        if format is not None:
            raise ValueError("`format` is for paths. Leave it out for an object in memory.")
        matrix = _call(reader, source, options, type(source).__name__)
    else:
        matrix = _read_places(shards(Place.of(source)), format, options)
    return transposed(matrix) if transpose else matrix


def is_readable(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or _object_reader(source) is not None


def _object_reader(source: Any) -> Reader | None:
    if isinstance(source, zarr.Array | zarr.Group):
        return annotated.read_zarr_node
    for module, name, reader in (
        ("pandas", "DataFrame", frames.read_frame),
        ("dask.dataframe", "DataFrame", frames.read_frame),
        ("anndata", "AnnData", annotated.read_anndata),
    ):
        if isinstance(source, getattr(sys.modules.get(module), name, ())):
            return reader  # type: ignore[return-value]
    return None


def shards(place: Place) -> list[Place]:
    if not place.exists():
        paths = place.fs.glob(place.path) if glob.has_magic(place.path) else []
        if not paths:
            raise ValueError(f"There is nothing at {place}. Check the path.")
    elif not place.is_file() and _is_parquet_folder(place):
        paths = [(place / name).path for name in place.files() if _by_suffix(place / name)]
    else:
        return [place]
    return [Place(place.fs, path) for path in sorted(paths, key=_natural_order)]


def _is_parquet_folder(folder: Place) -> bool:
    names = [name for name in folder.children() if not name.startswith((".", "_"))]
    return bool(names) and all(_by_suffix(folder / name) == "parquet" for name in names)


def _natural_order(path: str) -> list[Any]:
    """part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))]


def _read_places(places: list[Place], format: str | None, options: dict[str, Any]) -> Matrix:
    if format is None:
        with _blaming(places[0]):
            format = "text" if "field" in options else _detect(places[0], options.get("encoding"))
    if format not in READERS:
        raise ValueError(f"format must be one of {', '.join(map(repr, READERS))}; not {format!r}.")
    if format in _TAKE_ALL_SHARDS:
        with _blaming(places[0] if len(places) == 1 else places[0].parent):
            return _call(READERS[format], places, options, format)
    matrices = {}
    for place in places:
        with _blaming(place):
            matrices[str(place)] = _call(READERS[format], place, options, format)
    return stacked(matrices) if len(places) > 1 else matrices[str(places[0])]


def _call(reader: Reader, source: Any, options: dict[str, Any], kind: str) -> Matrix:
    known = list(inspect.signature(reader).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise ValueError(
            f"The option `{unknown[0]}` does not apply to {kind} input, which takes "
            f"{', '.join(known) or 'no options'}. If that is not its format, set `format`."
        )
    return reader(source, **options)


@contextmanager
def _blaming(place: Place) -> Iterator[None]:
    """Put the file's name on whatever is wrong with it."""
    try:
        yield
    except UnicodeError as error:
        raise ValueError(f"{place}: {error}. Name its true `encoding`.") from None
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{place}: It is cut short or damaged ({error}).") from None
    except IsADirectoryError:
        raise ValueError(f"{place}: It is a folder, but this format is a single file.") from None
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _by_suffix(place: Place) -> str | None:
    return _SUFFIXES.get(os.path.splitext(place.plain_name)[1])


def _detect(place: Place, encoding: str | None) -> str:
    if not place.is_file():
        names = place.children()
        if _ZARR_MARKS.intersection(names) or place.plain_name.endswith(".zarr"):
            return "zarr"
        if coordinates.tenx_matrices(place):
            return "10x"
        if other := next((name for name in names if _by_suffix(place / name)), None):
            pattern = place / f"*.{other.partition('.')[2]}"
            raise ValueError(
                f"This folder holds {other}. Name such files with a pattern, as in '{pattern}', "
                "or read each file as one document with format='text'."
            )
        return "text"
    return _by_suffix(place) or (
        "docword" if "docword" in place.plain_name else _sniff(place, encoding)
    )


def _sniff(place: Place, encoding: str | None) -> str:
    lines = list(islice(filter(str.strip, text.lines(place, encoding)), 50))
    if lines and lines[0].strip().lower().startswith("%%matrixmarket"):
        return "mtx"
    last = [line for line in lines[len(lines) // 2 :] if not line.startswith("#")]
    words = [word for line in last for word in re.split(r"[\s;,|]+", line.strip())[:200]]
    if sum(bool(re.fullmatch(r"\d+:\S+", word)) for word in words) > 0.3 * len(words):
        return "svmlight"
    if words and sum(is_number(word.strip('"')) for word in words) >= 0.5 * len(words):
        return "csv"
    if place.plain_name.endswith((".txt", ".text")):
        return "text"
    raise ValueError(f"Its format is unknown. Set `format` to one of {', '.join(READERS)}.")
