"""What the readers report: one line for the log, warnings, and errors that name their file."""

import gzip
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from dnmf._errors import EmptyError
from dnmf._formats.places import Place, zstd

_DAMAGE = (
    EOFError,
    gzip.BadGzipFile,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
)


@dataclass
class Notes:
    """Each is kept once, however many shards repeat it."""

    facts: dict[str, None] = field(default_factory=dict)
    doubts: dict[str, None] = field(default_factory=dict)
    row_key: dict[str, Any] | None = None


_CURRENT: ContextVar[Notes] = ContextVar("notes")


@contextmanager
def collected() -> Iterator[Notes]:
    token = _CURRENT.set(notes := Notes())
    try:
        yield notes
    finally:
        _CURRENT.reset(token)


def say(fact: str) -> None:
    """Add a clause to the line that tells what was read."""
    _CURRENT.get(Notes()).facts[fact] = None


class NoLayerError(ValueError):
    """The input lacks the layer that was asked for."""


def key_rows(name: Any, kind: str | None, levels: Sequence[str] = ()) -> None:
    """Note the column that labels the rows, and its Arrow type if the source has types.

    `levels` names the kept columns that make up an index of several levels.
    """
    is_named = isinstance(name, str) and name and not name.startswith(("__index_", "__null_"))
    notes = _CURRENT.get(Notes())
    key: dict[str, Any] = {"name": name if is_named else None, "type": kind}
    notes.row_key = notes.row_key or key | ({"levels": list(levels)} if levels else {})


def warn(doubt: str) -> None:
    if (notes := _CURRENT.get(None)) is None:
        warnings.warn(doubt, stacklevel=2)
    else:
        notes.doubts[doubt] = None


def some(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:5])) + ", ..." * (len(names) > 5) if names else "none"


class FileError(ValueError):
    """Its message names the file at fault."""


class _EmptyFileError(FileError, EmptyError):
    pass


@contextmanager
def blaming(place: Place | None) -> Iterator[None]:
    """Put the file's name on whatever is wrong with it."""
    try:
        with place.reaching() if place else nullcontext():
            yield
    except FileError:
        raise
    except UnicodeError as error:
        raise FileError(f"{place}: {error}. Name its true `encoding`.") from None
    except _DAMAGE as error:
        raise FileError(f"{place}: It is cut short or damaged ({error}).") from None
    except IsADirectoryError:
        raise FileError(f"{place}: It is a folder, but this format is a single file.") from None
    except ValueError as error:
        if place is None:
            raise
        kind = _EmptyFileError if isinstance(error, EmptyError) else FileError
        raise kind(f"{place}: {error}") from None
