"""Documents wherever they lie, cut into parts that can each be read by another worker."""

import reprlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._formats.places import Place
from dnmf._formats.readers import text
from dnmf._formats.readers.notes import blaming
from dnmf._kernels.jit import inlined, kernel
from dnmf._threads import for_each_request
from dnmf._types import Array

BLOCK_BYTES = 16_000_000
# A list of tokens is held as one string, with this before each token. Unicode keeps the character
# for such uses, so no text has it.
TOKEN = "\uffff"
_NEWLINE = ord("\n")
_NO_DOCUMENT = "The documents must all be strings, or all be lists of strings; any may be null."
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
    kept: list[pa.Array] = field(default_factory=list)  # the columns that `keep` names
    guesses: Sequence[pa.DataType] = ()  # the types that those of them that are text may stand for


class Selection(NamedTuple):
    """The columns of a table that a `Batch` is made from, by their numbers or names."""

    text: Any  # None if only the kept columns are wanted
    label: Any
    kept: Sequence[Any] = ()

    @property
    def columns(self) -> list[Any]:
        """Each of them once."""
        every = self.text, self.label, *self.kept
        return [column for column in dict.fromkeys(every) if column is not None]

    def mapped(self, function: Callable[[Any], Any]) -> "Selection":
        """Return the selection with `function` of each column in its place."""
        text, label = (None if each is None else function(each) for each in (self.text, self.label))
        return Selection(text, label, list(map(function, self.kept)))


Load: TypeAlias = Callable[[], Batch]
Parse: TypeAlias = Callable[[bytes], Batch]


@dataclass(frozen=True)
class Part:
    """Documents that must be read in order, such as those of one compressed file."""

    loads: Any  # a function that gives its loads in order, or a Dask `Delayed` list of them
    place: Place | None = None  # the file or folder, if a worker that sees it could read the part
    size: int = 0  # the bytes that are read there
    files: Sequence[str] = ()  # those that it reads, if the place is a folder
    is_one_batch: bool = False  # whether it is known to have about `BLOCK_BYTES` of text at most


def strings(values: Any) -> pa.Array:
    """Any column of text, or of lists of tokens, as one Arrow array. What is missing is null."""
    if isinstance(values, pa.Array | pa.ChunkedArray) and pa.types.is_nested(values.type):
        values = values.to_pylist()
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        if is_list(next((each for each in values if not is_gap(each)), None)):
            values = list(map(_joined, values))
        try:
            values = pa.array(values, pa.large_string(), from_pandas=True)
        except UnicodeEncodeError:  # half of a surrogate pair, as in a tweet that was cut short
            values = strings(
                [v.encode("utf-8", "replace") if isinstance(v, str) else v for v in values]
            )
        except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
            raise ValueError(f"{_NO_DOCUMENT} {error}.") from None
    values = values.cast(pa.large_string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def is_list(document: Any) -> bool:
    return isinstance(document, list | tuple | np.ndarray)


def is_gap(document: Any) -> bool:
    """Whether it is None, or the NaN with which pandas marks a missing string."""
    return document is None or (isinstance(document, float) and document != document)


def _joined(tokens: Any) -> str | None:
    if is_gap(tokens):
        return None
    if not is_list(tokens) or not all(isinstance(token, str | None) for token in tokens):
        raise ValueError(f"{_NO_DOCUMENT} One is {reprlib.repr(tokens)}.")
    return TOKEN + TOKEN.join(filter(None, tokens))


def as_text(document: pa.Scalar) -> str:
    """Return a document for a person to read."""
    return (document.as_py() or "").replace(TOKEN, " ")


def are_tokens(texts: pa.Array) -> bool:
    """Return whether the documents are lists of tokens. Refuse a mixture of those and strings."""
    if not (lists := pc.starts_with(texts, TOKEN).true_count):
        return False
    if lists < np.count_nonzero(np.diff(buffers(texts)[1])):
        raise ValueError(f"{_NO_DOCUMENT} It has some of each.")
    return True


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


@inlined
def character(data: Array, at: int) -> tuple[Any, int]:
    """The code point at a place in sound UTF-8, and the place of the next."""
    point = np.int64(data[np.uint64(at)])
    if point < 0x80:
        return point, at + 1
    size = 2 if point < 0xE0 else 3 if point < 0xF0 else 4
    point &= 0x7F >> size
    for following in range(at + 1, at + size):
        point = point << 6 | data[np.uint64(following)] & 0x3F
    return point, at + size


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
            spans = pairwise([*range(0, size, BLOCK_BYTES), size])
            return [
                Part(partial(_span, place, first, last, parse), place, last - first, (), True)
                for first, last in spans
            ]
    return [Part(partial(_stream, place, encoding, parse), place, size)]


def _span(place: Place, start: int, stop: int, parse: Parse) -> list[Load]:
    return [partial(_parsed, text.span(place, start, stop), parse)]


def _stream(place: Place, encoding: str | None, parse: Parse) -> Iterator[Load]:
    return of_blocks(text.raw_blocks(place, encoding, BLOCK_BYTES), parse)


def of_blocks(blocks: Iterable[bytes], parse: Parse) -> Iterator[Load]:
    return (partial(_parsed, raw, parse) for raw in blocks)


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
    # A task opens its files one after another, so a large folder is worth a thousand tasks.
    names, most = list(sizes), min(max(len(sizes) // 1000, 20), _MOST_FILES)
    return [
        Part(partial(_folder, folder, own, encoding), folder, sum(sizes[n] for n in own), own, True)
        for own in (names[run] for run in runs(sizes.values(), most))
    ]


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


def grouped(batches: Iterable[Batch], least: int) -> Iterator[list[Batch]]:
    """Gather the batches that are not empty, until they have at least so many bytes together."""
    group, size = list[Batch](), 0
    for batch in batches:
        if len(batch.texts):
            group.append(batch)
            size += batch.texts.nbytes
        if size >= max(least, 1):
            yield group
            group, size = [], 0
    if group:
        yield group


def texts_of(group: list[Batch]) -> pa.Array:
    """Return the batches' documents as one array, with an empty one for each null."""
    texts = pa.concat_arrays([each.texts for each in group]) if group[1:] else group[0].texts
    return texts.fill_null(encoded([""])[0]) if texts.null_count else texts


def slices(texts: Any, labels: Any = None, kept: Sequence[pa.Array] = ()) -> Iterator[Load]:
    """Cut columns in memory into batches. `texts` and `labels` are Arrow's arrays or Python's."""
    if texts is None:  # only the kept columns are wanted
        yield partial(Batch, None, kept=list(map(_copied, kept)))
        return
    is_arrow = isinstance(texts, pa.Array)
    sizes = np.diff(buffers(texts)[1]) if is_arrow else map(_size, texts)
    for run in runs(sizes):
        own = _copied(texts[run]) if is_arrow else strings(texts[run])
        names: Any = None if labels is None else labels[run]
        names = names.to_pylist() if hasattr(names, "to_pylist") else names
        yield partial(Batch, own, names, kept=[_copied(column[run]) for column in kept])


def _size(document: Any) -> int:
    """About how many bytes a document takes."""
    if is_list(document):
        return 8 * len(document)
    return len(document) if isinstance(document, str | bytes) else 0


def _copied(column: Any) -> pa.Array:
    """A slice of an array would be pickled with all of that array."""
    return pa.concat_arrays(getattr(column, "chunks", None) or [column])
