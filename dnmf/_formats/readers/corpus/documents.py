"""Documents wherever they lie, cut into parts that can each be read by another worker."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._formats.places import Place
from dnmf._formats.readers import text
from dnmf._formats.readers.notes import blaming
from dnmf._kernels.jit import kernel
from dnmf._threads import for_each_request
from dnmf._types import Array

BLOCK_BYTES = 16_000_000
_NEWLINE = ord("\n")
_MOST_FILES = 2000  # in one part
_LARGEST_FILE = 256_000_000  # bytes of a file that is read as one document


class LineError(ValueError):
    """Its arguments are the lines before this one in the batch, and the rest of a sentence."""


@dataclass
class Batch:
    texts: pa.Array  # a null is an empty document
    labels: list[Any] | None = None
    lines: int = 0  # of its file, so that the lines of later batches can be numbered
    doubts: dict[str, int | str] = field(default_factory=dict)  # each with its line or file


Load: TypeAlias = Callable[[], Batch]
Parse: TypeAlias = Callable[[bytes], Batch]


@dataclass(frozen=True)
class Part:
    """Documents that must be read in order, such as those of one compressed file."""

    loads: Any  # a function that gives its loads in order, or a Dask `Delayed` list of them
    place: Place | None = None  # the file or folder, if a worker that sees it could read the part
    size: int = 0  # the bytes that are read there
    files: Sequence[str] = ()  # those that it reads, if the place is a folder


def strings(values: Any) -> pa.Array:
    """Any column of text as one Arrow array. What is missing becomes null."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, pa.large_string(), from_pandas=True)
        except UnicodeEncodeError:  # half of a surrogate pair, as in a tweet that was cut short
            values = strings(
                [v.encode("utf-8", "replace") if isinstance(v, str) else v for v in values]
            )
        except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
            raise ValueError(f"Each document must be a string or null. {error}.") from None
    values = values.cast(pa.large_string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def buffers(texts: pa.Array) -> tuple[Any, Any]:
    """The bytes of large strings, and the offset of each within them. Neither is a copy."""
    _, offsets, data = texts.buffers()
    offsets = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    return np.frombuffer(data or b"", np.uint8), offsets


def from_buffers(data: Any, offsets: Any) -> pa.Array:
    ends, values = pa.py_buffer(offsets.astype(np.int64, copy=False)), pa.py_buffer(data)
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, ends, values)


def encoded(texts: Iterable[str]) -> pa.Array:
    """As `strings`, for plain strings. It spares a worker pyarrow's import of pandas."""
    pieces = [each.encode("utf-8", "replace") for each in texts]
    return from_buffers(b"".join(pieces), np.cumsum([0, *map(len, pieces)]))


def integers(places: pa.Array) -> Array:
    """Arrow's 64-bit indices. `to_numpy` would import pandas."""
    return np.frombuffer(places.buffers()[1] or b"", np.int64, len(places), 8 * places.offset)


def taken(texts: pa.Array, places: Any) -> pa.Array:
    indices = pa.py_buffer(places.astype(np.int64))
    return texts.take(pa.Array.from_buffers(pa.int64(), len(places), [None, indices]))


def lines_of(block: bytes) -> pa.Array:
    starts = _line_starts(np.frombuffer(block, np.uint8))
    text.check_length(np.diff(starts).max(initial=0))
    return from_buffers(block, starts)


@kernel
def _line_starts(block: Array) -> Array:
    count = 0
    for at in range(len(block)):
        count += block[at] == _NEWLINE
    starts, count = np.zeros(count + 1, np.int64), 0
    for at in range(len(block)):
        if block[at] == _NEWLINE:
            count += 1
            starts[count] = at + 1
    return starts


def parse_lines(block: bytes) -> Batch:
    """A document in each line that is not blank."""
    lines = lines_of(block)
    return Batch(lines.filter(pc.invert(pc.utf8_is_space(lines))), lines=len(lines))


def file_parts(place: Place, encoding: str | None, parse: Parse) -> list[Part]:
    """A plain file is cut into ranges of bytes. Any other can only be read from its start."""
    size = place.size()
    if size > BLOCK_BYTES and not (encoding or place.compression or place.is_web):
        start = text.head(place)
        if (
            text.marked_encoding(start) in (None, "utf-8")
            and b"\r" not in start.replace(b"\r\n", b"")[:-1]
        ):
            return [
                Part(partial(_span, place, first, min(first + BLOCK_BYTES, size), parse), place)
                for first in range(0, size, BLOCK_BYTES)
            ]
    return [Part(partial(_stream, place, encoding, parse), place, size)]


def _span(place: Place, start: int, stop: int, parse: Parse) -> list[Load]:
    return [partial(_parsed, text.span(place, start, stop), parse)]


def _stream(place: Place, encoding: str | None, parse: Parse) -> Iterator[Load]:
    return (partial(_parsed, raw, parse) for raw in text.raw_blocks(place, encoding, BLOCK_BYTES))


def _parsed(raw: bytes, parse: Parse) -> Batch:
    block, stray = text.cleaned(raw)
    try:
        batch = parse(block)
    except LineError as error:
        hint = " The text is not UTF-8, so name its `encoding`." * (stray is not None)
        raise LineError(error.args[0], error.args[1] + hint) from None
    if stray is not None:
        batch.doubts[text.CODE_PAGE] = stray
    return batch


def folder_parts(folder: Place, encoding: str | None) -> list[Part]:
    """A document in each file, named after it."""
    sizes = {
        name: size
        for name, size in sorted(folder.files().items())
        if not any(part.startswith(".") for part in name.split("/"))
    }
    names = list(sizes)
    groups = (names[run] for run in runs(sizes.values(), _MOST_FILES))
    return [Part(partial(_folder, folder, own, encoding), folder, files=own) for own in groups]


def _folder(folder: Place, names: list[str], encoding: str | None) -> list[Load]:
    def read(name: str) -> tuple[bytes, int | None]:
        with blaming(folder / name):
            return _content(folder / name, encoding)

    texts, lines = zip(*(map if folder.is_local else for_each_request)(read, names), strict=True)
    strays = [
        f"{folder / name}, line {line + 1},"
        for name, line in zip(names, lines, strict=True)
        if line is not None
    ]
    labels = [name.encode("utf-8", "replace").decode() for name in names]  # may not be UTF-8
    data = from_buffers(b"".join(texts), np.cumsum([0, *map(len, texts)]))
    return [partial(Batch, data, labels, doubts={text.CODE_PAGE: strays[0]} if strays else {})]


def _content(file: Place, encoding: str | None) -> tuple[bytes, int | None]:
    pieces, size = [], 0
    try:
        for piece in text.raw_blocks(file, encoding, 2**18):
            pieces.append(piece)
            if (size := size + len(piece)) > _LARGEST_FILE:
                raise ValueError(
                    f"It is beyond the limit of {_LARGEST_FILE // 10**6} MB for one document. If "
                    "each of its lines is one, name the files with a pattern: 'folder/*.txt'."
                )
        return text.cleaned(b"".join(pieces))
    except text.NotTextError:
        raise ValueError(
            "It is not text. Move it out of the folder; or, if such files hold the matrix, "
            "name them with a pattern such as 'folder/**/*.parquet'."
        ) from None


def runs(sizes: Iterable[int], most: int = 200_000, limit: int | None = None) -> Iterator[slice]:
    """Cut a sequence into runs of about a block's bytes, and of at most `most` items."""
    ends, start = np.cumsum(np.fromiter(sizes, np.int64)), 0
    while start < len(ends):
        before = ends[start - 1] if start else 0
        stop = int(ends.searchsorted(before + (limit or BLOCK_BYTES))) + 1
        yield slice(start, start := min(stop, start + most, len(ends)))


def slices(texts: Sequence[Any], labels: Sequence[Any] | None = None) -> Iterator[Load]:
    for run in runs(len(each) if isinstance(each, str | bytes) else 0 for each in texts):
        yield partial(Batch, strings(texts[run]), None if labels is None else list(labels[run]))
