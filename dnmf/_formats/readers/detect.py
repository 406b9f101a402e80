"""Which files a path names, and their format. Detection either knows, or stops and says so."""

import glob
import os
import re
import zipfile
from collections import Counter
from contextlib import suppress

from dnmf._extras import MissingExtraError
from dnmf._formats.places import Place
from dnmf._formats.readers import annotated, coordinates, hdf5, manifests, notes, single_cell, text
from dnmf._formats.readers.corpus import json_lines
from dnmf._formats.readers.tables import dialects, layout, variants
from dnmf._formats.readers.tables.numerals import is_missing, is_number, is_text
from dnmf._formats.stored import stage
from dnmf._storage import listing

_SUFFIXES = {
    **{
        f".{n}": n
        for n in ("h5ad", "loom", "mtx", "npy", "npz", "mat", "csv", "parquet", "xlsx", "gct")
    },
    **dict.fromkeys((".svm", ".svmlight", ".libsvm"), "svmlight"),
    **dict.fromkeys(json_lines.SUFFIXES, "jsonl"),
    **dict.fromkeys((".arrow", ".arrows", ".feather"), "arrow"),
    **{".mm": "mtx", ".tsv": "csv", ".tab": "csv", ".pq": "parquet", ".xlsm": "xlsx"},
}
_SIGNATURES = {b"PAR1": "parquet", b"\x93NUMPY": "npy", b"MATLAB ": "mat"}
_SIGNATURES |= dict.fromkeys((b"ARROW1", b"\xff\xff\xff\xff"), "arrow")
_HDF5, _ZIP = b"\x89HDF\r\n", b"PK\x03\x04"
_AS_A_CUBE = "Open it with rioxarray, and fit that with feature_dim='band'."
_MUDATA = "MuData (.h5mu). Fit one modality, as in `mudata.read_h5ad(path, 'rna')`."
_FOREIGN = {  # by how they start
    rb"\xd0\xcf\x11\xe0": "in Excel's old format, or has a password. Save it as plain .xlsx.",
    rb"%PDF-\d": "a PDF. Extract its text first.",
    rb"Obj\x01": "Avro. Write it as Parquet.",
    rb"ORC[\0-\x20]\0|ORC[\0-\x08\x0e-\x1f]": "ORC. Read it with pyarrow.orc, and pass the table.",
    rb"SQLite format 3\0": "an SQLite database. Query it with pandas, and pass the frame.",
    rb"MuData \(format": _MUDATA,
    rb"II[*+]\0|MM\0[*+]": f"a TIFF image. {_AS_A_CUBE}",
    rb"ENVI\s+[\w ]+=": f"the header of an ENVI image, whose data lies beside it. {_AS_A_CUBE}",
}
_LINES = 50


class UnsureError(ValueError):
    """A text file could be a table, or could have a document in each line."""


def shards(place: Place, of_a_table: bool = False, as_text: bool = False) -> list[Place]:
    """The files that a path or glob names.

    `of_a_table` says that a folder is one table, and `as_text` that its files are plain text.
    """
    if place.is_web:
        if "*" not in place.path and (_is_zarr_on_the_web(place) or place.exists()):
            return [place]
    elif place.exists():
        return [place] if place.is_file() else _dataset(place, of_a_table, as_text) or [place]
    folder, names = (
        listing.matching(place.fs, place.path) if glob.has_magic(place.path) else ("", [])
    )
    # Skip what Spark leaves beside its output: hidden files, _SUCCESS and folders like _temporary.
    names = [name for name in names if not re.search(r"(^|/)(\.|_[^/]*/|_SUCCESS$)", name)] or names
    if not names:
        raise ValueError(f"There is nothing at {place}. Check the path.")
    return [Place(place.fs, folder + name) for name in sorted(names, key=_natural_order)]


def companions(place: Place) -> list[Place] | None:
    """The other files that a reader of this one may open. None if some cannot be found."""
    if place.plain_name.endswith("matrix.mtx"):
        return single_cell.label_files(place)
    if place.is_local and place.is_file() and not place.compression and _is_hdf5(place):
        with suppress(MissingExtraError), hdf5.Hdf5(place).open() as root:  # netCDF needs no h5py
            return hdf5.other_files(root)
    return list(filter(None, [coordinates.vocabulary_beside(place)]))


def _is_hdf5(place: Place) -> bool:
    """MATLAB's has a header of its own before that."""
    with place.open() as file:
        start = file.read(1024)
    return start.startswith(_HDF5) or start[512:].startswith(_HDF5)


def _visible(folder: Place) -> list[str]:
    """As pyarrow has it: nothing whose name, or whose folder's name, starts with . or _."""
    return [name for name in folder.files() if not re.search(r"(^|/)[._]", name)]


def _dataset(folder: Place, of_a_table: bool, as_text: bool) -> list[Place]:
    """The files of a folder that holds one table or one stream of lines, or else none."""
    children = folder.children()
    if {*annotated.MARKS, stage.FOLDER}.intersection(children):
        return []
    if listed := manifests.listed(folder):
        return listed
    is_job = "_SUCCESS" in children  # which Spark and Hadoop write after the parts of one output
    if not is_job and any(name.endswith(".txt") and name[0] not in "._" for name in children):
        return []  # which spares a large folder of documents a listing
    files = [folder / name for name in sorted(_visible(folder), key=_natural_order)]
    if "dataset_info.json" in children:  # as Hugging Face caches one split
        files = [f for f in files if f.name.endswith(".arrow") and not f.name.startswith("cache-")]
    kinds = {by_suffix(file) for file in files}
    if kinds == {None} and is_job:
        return [file for file in files if file.size()] or files
    if kinds == {None} and not as_text and not any("." in file.plain_name for file in files):
        # Hive and WikiExtractor give their files no suffix.
        kinds = {_by_contents(file) for file in (files[0], files[-1])}
        of_a_table = True
    are_shards = kinds in ({"csv"}, {"jsonl"}) and (of_a_table or is_job)
    return files if are_shards or kinds in ({"parquet"}, {"arrow"}) else []


def _by_contents(file: Place) -> str | None:
    """The format of a binary file, or "jsonl" for one whose lines are whole records."""
    if not file.is_file():
        return None
    if kind := _by_signature(file):
        return kind
    with suppress(text.NotTextError):
        return "jsonl" if json_lines.first_record(file, None) else None
    return None


def _natural_order(path: str) -> list[int | str]:
    """part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))]


def by_suffix(place: Place) -> str | None:
    return _SUFFIXES.get(os.path.splitext(place.plain_name)[1])


def _is_zarr_on_the_web(place: Place) -> bool:
    is_named_as_a_file = by_suffix(place) or place.plain_name.endswith(".txt")
    for mark in () if is_named_as_a_file else annotated.MARKS:
        with suppress(PermissionError):  # as a bucket's web site says of what is not there
            if (place / mark).exists():
                return True
    return False


def format_of(place: Place, encoding: str | None) -> str:
    if place.is_web and _is_zarr_on_the_web(place):
        return "zarr"
    if not place.is_file():
        return _of_folder(place, encoding)
    found = by_suffix(place) or _by_signature(place)
    if found not in (None, "csv"):
        return found
    lines = text.first_lines(place, encoding, _LINES)
    return dialects.name_of(lines) or found or _of_lines(place, lines)


def holder_of(place: Place, encoding: str | None) -> str:
    """The format of a file that is known to be a table, or to hold records."""
    found = by_suffix(place) or _by_signature(place)
    if found in ("parquet", "arrow", "xlsx"):
        return found
    is_json = any(map(json_lines.is_record, text.first_lines(place, encoding, 1)))
    return "jsonl" if is_json or found == "jsonl" else "csv"


def _by_signature(place: Place) -> str | None:
    start = b"" if place.compression else text.head(place)
    for mark, what in _FOREIGN.items():
        if re.match(mark, start):
            raise ValueError(f"It is {what}")
    if start.startswith(_ZIP):
        with place.open() as file:
            names = {name.rpartition("/")[2] for name in zipfile.ZipFile(file).namelist()}
        if names.intersection(annotated.MARKS):
            return "zarr"
        if "workbook.xml" not in names:
            raise ValueError("It is a zip archive that holds no zarr store. Unpack it.")
        return "xlsx"
    if start.startswith(_HDF5):
        with hdf5.Hdf5(place).open() as root:
            if single_cell.tenx_groups(root):
                return "10x"
            if "mod" in root and "X" not in root:
                raise ValueError(f"It is {_MUDATA}")
            if "row_attrs" not in root and "obs" not in root and "X" not in root:
                raise ValueError(
                    "It is HDF5, but not anndata, loom or Cell Ranger's. Open it with h5py, "
                    "netCDF4 or xarray, and pass the matrix."
                )
            return "loom" if "row_attrs" in root else "h5ad"
    binary = b"\0" in start or start.startswith(b"\x93")
    found = [kind for mark, kind in _SIGNATURES.items() if binary and start.startswith(mark)]
    headers = {f"{name}.hdr" for name in (place.name, os.path.splitext(place.name)[0])}
    if binary and not found and any((place.parent / name).exists() for name in headers):
        raise ValueError(f"It is an ENVI image, as the .hdr beside it shows. {_AS_A_CUBE}")
    return found[0] if found else None


def check_cube(place: Place) -> None:
    """xarray's own words for another format do not help."""
    if place.is_file() and not text.head(place).startswith((b"CDF", _HDF5)):
        raise ValueError(
            f"It is {by_suffix(place) or _by_signature(place) or 'of another format'}, but "
            "`feature_dim` is for a cube in netCDF or zarr, whose dimensions have names. Give it "
            "some, as in `xarray.DataArray(x, dims=('y', 'x', 'band'))`, and fit or save that."
        )


def _of_folder(folder: Place, encoding: str | None) -> str:
    children = folder.children()
    if {*annotated.MARKS, stage.FOLDER}.intersection(children) or folder.plain_name.endswith(
        ".zarr"
    ):
        return "zarr"
    names = sorted(_visible(folder))
    if any(
        name.count("/") < 2 and (folder / name).plain_name.endswith("matrix.mtx") for name in names
    ):
        return "10x"
    others = [name for name in names if by_suffix(folder / name)]
    # A few such files below the top, or of JSON, may well be documents among documents.
    on_top = [name for name in others if "/" not in name and not name.endswith(".json")]
    if not others and names and all(_holds_numbers(folder / name, encoding) for name in names[:5]):
        on_top = names
    if others or on_top:
        name = (on_top or others)[0]
        suffixes = "".join(re.findall(r"\.[A-Za-z]\w*", (folder / name).name))
        pattern = folder / f"{'**/' * ('/' in name)}*{suffixes}"
        doubt = (
            f"This folder holds {name}. Name such files with a pattern, as in '{pattern}', or read "
            "each file as one document with format='text'."
        )
        if on_top or len(others) > len(names) / 2:
            raise ValueError(doubt)
        notes.warn(doubt)
    with suppress(text.NotTextError, IsADirectoryError):  # the reader will say so
        for name in names[:1]:
            _check_readable(text.first_lines(folder / name, encoding, _LINES), folder / name)
    return "text"


def _check_readable(lines: list[str], place: Place) -> None:
    """Refuse the formats that would pass for prose."""
    remedy = "If it is plain text after all, pass format='text'."
    if lines and re.fullmatch(r"WARC/\d\.\d+\s*", lines[0]):
        raise ValueError(
            f"{place.name} is a web archive (WARC or WET), which is not read. Take its records out "
            f"with the warcio package. {remedy}"
        )
    if lines and lines[0].startswith("<mediawiki"):
        raise ValueError(
            f"{place.name} is a MediaWiki dump, which is not read. Run WikiExtractor with --json "
            f"on it. {remedy}"
        )
    rows = [line.split()[:200] for line in lines]
    counts = [
        sum(bool(re.fullmatch(r"[^:]*[^\W\d][^:]*:[\d.]*\d", w)) for w in row) for row in rows
    ]
    is_prose = any(word.endswith((".", ",", ":", ";")) for row in rows for word in row)
    is_usual = sum(map(bool, counts)) >= 0.8 * len(rows) and sum(counts) > 0.15 * sum(
        map(len, rows)
    )
    if rows and (".vw" in place.plain_name or (is_usual and not is_prose)):
        raise ValueError(
            f"{place.name} has words with their counts, as in Vowpal Wabbit's format, which is not "
            f"read. Write it as triplets of document, word and count. {remedy}"
        )


def _holds_numbers(file: Place, encoding: str | None) -> bool:
    try:
        lines = text.first_lines(file, encoding, _LINES)
        return len(lines) > 1 and _is_mostly_numbers(_words(lines))
    except (ValueError, IsADirectoryError):
        return False


def _words(lines: list[str]) -> list[str]:
    last = [line for line in lines[len(lines) // 2 :] if not line.startswith(("#", "% "))]
    return [
        word for line in last for word in re.split(r"[\s;,|]+", line.strip(), maxsplit=200)[:200]
    ]


def _is_mostly_numbers(words: list[str]) -> bool:
    numbers = sum(is_number(word.strip('"')) for word in words)
    gaps = sum(is_missing(word.strip('"')) for word in words if len(word) > 1)
    return numbers > 0 and numbers + gaps >= 0.5 * len(words)


def _of_lines(place: Place, lines: list[str]) -> str:
    if "docword" in place.plain_name:
        return "docword"
    if lines and lines[0].strip().lower().startswith("%%matrixmarket"):
        return "mtx"
    if lines and json_lines.is_record(lines[0]):
        return "jsonl"
    if layout.has_double_colons(lines[:2]):
        return "csv"
    words = _words(lines)
    if sum(bool(re.fullmatch(r"\d+:\S+", word)) for word in words) > 0.3 * len(words):
        return "svmlight"
    if variants.lists_edges(lines):
        return "edges"
    if graph := re.match(
        r"% (sym|asym|bip) \w+\s*$", "".join(lines[:1])
    ):  # as KONECT's files begin
        return "edges" if graph[1] == "sym" else "triplets"
    if _is_mostly_numbers(words):
        return "csv"
    _check_readable(lines, place)
    if _is_table(lines):
        return "csv"
    if place.plain_name.endswith((".txt", ".text")):
        return "text"
    raise UnsureError("Its format is unknown. Set `format`, say to 'csv', 'triplets' or 'text'.")


def _is_table(lines: list[str]) -> bool:
    """Whether a delimiter parts the lines into regular columns, some of them of numbers."""
    ways = "For a table, pass format='csv' or 'triplets', or name its column of text with `field`."
    for delimiter in "\t;|, ":
        rows = layout.split(
            [line.strip(" \t\n") for line in lines] if delimiter == " " else lines, delimiter
        )
        titles = next((i for i, row in enumerate(rows[:-1]) if len(row[1]) > 1), 0)
        body = rows[len(rows) // 2 :] if len(rows) > 5 else rows[titles:]
        if len(body) < 2 + (delimiter != "\t") or layout.regularity(body) < 0.9:
            continue
        width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
        columns = list(zip(*(cells for _, cells in body[1:] if len(cells) == width), strict=True))
        columns = [cells for cells in columns if any(map(str.strip, cells))]
        numeric = sum(any(map(is_number, c)) and not any(map(is_text, c)) for c in columns)
        has_phrases = any(len(cell.split()) > 2 for cells in columns for cell in cells)
        if delimiter == " ":
            if numeric and width <= 4 * numeric:
                notes.warn(f"Each line is read as a document; format='text' says so. {ways}")
        elif numeric and not has_phrases:
            return True
        # Prose has a space after its commas.
        elif len(columns) > 1 and (
            numeric
            or delimiter == "\t"
            or not any(re.search(rf"\{delimiter}(\s|\d{{3}})", line) for line in lines)
        ):
            raise UnsureError(
                f"{delimiter!r} parts its lines into {width} columns. {ways} If each line is a "
                "document, pass format='text'."
            )
    return False
