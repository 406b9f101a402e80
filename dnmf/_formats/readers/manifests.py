"""Folders that say for themselves which of their files hold the table.

A table that was saved again, or had rows deleted, may leave stale files behind.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import unquote

from dnmf._formats.places import Place
from dnmf._formats.readers import notes
from dnmf._lazy import on_use

parquet = on_use("pyarrow.parquet")

# The tables whose logs are not read, by the name of the log's folder, with what does read them.
_LOGS = {
    "_delta_log": ("a Delta table", "the deltalake package"),
    ".hoodie": ("a Hudi table", "the hudi package"),
}


def listed(folder: Place) -> list[Place] | None:
    """Return the files that a manifest lists within a folder, or None if there is no manifest.

    The folder may be a partition of a table, whose manifest lies further up.
    """
    for root in _roots(folder):
        for name, (what, reader) in _LOGS.items():
            if _has(root / name):
                raise _refusal(folder, root, what, reader)
        if (
            _has(log := root / "metadata")
            and not log.is_file()
            and any(map(_is_icebergs, log.children()))
        ):
            raise _refusal(folder, root, "an Iceberg table", "the pyiceberg package")
        for name, read in _MANIFESTS.items():
            with notes.blaming(root / name):
                names = read(root / name) if _has(root / name) else []
            every = (root / posixpath.normpath(each) for each in names)
            if files := [
                file for file in every if file.path.startswith(f"{folder.path.rstrip('/')}/")
            ]:
                return _checked(folder, files, root / name)
    return None


def _roots(folder: Place) -> Iterator[Place]:
    """Yield the folder, and each above it of which it is a partition or the `data`."""
    yield folder
    while "=" in folder.name or folder.name == "data":
        yield (folder := folder.parent)


def _has(place: Place) -> bool:
    with suppress(PermissionError):  # a bucket's keys may be good for one partition only
        return place.exists()
    return False


def _is_icebergs(name: str) -> bool:
    return bool(re.search(r"\.metadata\.json(\.gz)?$", name))


def _refusal(folder: Place, root: Place, what: str, reader: str) -> ValueError:
    return ValueError(
        f"{folder} is {'part of ' * (folder != root)}{what}, whose folder may hold rows that were "
        f"deleted. Read it with {reader}; or name the files with a pattern."
    )


def _of_parquet(manifest: Place) -> list[str]:
    """Dask and pyarrow can write the footers of all files into one."""
    if not manifest.is_file():
        return []
    with manifest.open() as file:
        if file.read(4) != b"PAR1":
            return []
        footers = parquet.read_metadata(file)
    groups = map(footers.row_group, range(footers.num_row_groups))
    return list(dict.fromkeys(filter(None, (group.column(0).file_path for group in groups))))


def _of_hugging_face(manifest: Place) -> list[str]:
    with suppress(json.JSONDecodeError, UnicodeError, KeyError, TypeError):  # any other state.json
        return [str(each["filename"]) for each in json.loads(manifest.read_bytes())["_data_files"]]
    return []


def _of_spark_stream(log: Place) -> list[str]:
    """Each batch has a log file with the URLs of what it wrote. Their names are unique."""
    written = set[str]()
    for name in filter(re.compile(r"\d+(\.compact)?").fullmatch, log.children()):
        records = map(json.loads, (log / name).read_bytes().splitlines()[1:])
        written.update(unquote(posixpath.basename(record["path"])) for record in records)
    # A URL tells where the folder was when it was written, so the files are found by their names.
    found = {posixpath.basename(name): name for name in log.parent.files()}
    return sorted(found.get(name, name) for name in written)


_MANIFESTS = {
    "_metadata": _of_parquet,
    "state.json": _of_hugging_face,
    "_spark_metadata": _of_spark_stream,
}


def _checked(folder: Place, files: list[Place], manifest: Place) -> list[Place]:
    present, suffix = (
        {(folder / name).path for name in folder.files()},
        files[0].name.split(".")[-1],
    )
    if absent := [file for file in files if file.path not in present]:
        raise ValueError(
            f"{manifest} lists {absent[0].name}, which is not there. Copy the folder again; or "
            "name the files with a pattern."
        )
    if stale := sum(path.endswith(f".{suffix}") for path in present) - len(files):
        notes.say(f"left out {stale:,} file(s) that {manifest.name} does not list")
    return files
