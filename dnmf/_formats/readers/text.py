"""Lines of text, however they were encoded, compressed and ended. Every text reader starts here."""

import codecs
import io
import re
import sys
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import chain, pairwise
from typing import IO

import pyarrow as pa

from dnmf._formats.places import Place
from dnmf._formats.readers import notes

BATCH_CHARACTERS = 2_000_000
LONGEST_LINE = 64_000_000  # bytes
CODE_PAGE = (
    "is not UTF-8, so it was read as Windows-1252. Numbers are not affected; if words or labels "
    "look wrong, name the code page with `encoding`."
)

_HEAD_BYTES = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INNER_MARK = re.compile(b"\n(?:%s)+" % codecs.BOM_UTF8)  # as in files that were joined
# Bytes that are not UTF-8, as "surrogateescape" holds them, and what they are on Windows.
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}


class NotTextError(ValueError):
    """The file holds binary data."""


def head(place: Place) -> bytes:
    with place.streaming() as file:
        return file.read(_HEAD_BYTES)


def marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:1024:2].count(0), start[1:1024:2].count(0)
    if max(even, odd) > len(start[:1024]) / 4 > 4 * min(even, odd):  # UTF-16 with no mark
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def is_utf8(data: bytes) -> bool:
    ends = pa.py_buffer((0).to_bytes(8) + len(data).to_bytes(8, sys.byteorder))
    try:  # several times as fast as decoding, and other threads go on
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def lacks_utf8(place: Place) -> bool:
    """Whether a file, or one of a folder's first files, starts with text that is not UTF-8."""
    files = [place] if place.is_file() else [place / name for name in sorted(place.files())[:100]]
    for file in files:
        with closing(raw_blocks(file, None, BATCH_CHARACTERS)) as source, suppress(ValueError):
            if cleaned(next(source, b""))[1] is not None:
                return True
    return False


def check_length(length: int) -> None:
    if length > LONGEST_LINE:
        raise ValueError(
            f"It has a line or quoted cell beyond the limit of {LONGEST_LINE // 10**6} MB. Break "
            "it up, or check the quotes."
        )


def raw_blocks(place: Place, encoding: str | None, size: int) -> Generator[bytes, None, None]:
    """Whole lines, about `size` bytes at a time. A known encoding is turned into UTF-8."""
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise ValueError(
                f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'."
            ) from None
    with place.streaming() as file:
        start = file.read(1024)
        start += file.read(max(size - len(start), 0))
        pieces: Iterable[bytes] = chain([start], iter(partial(file.read, size), b""))
        if encoding := marked_encoding(start) or encoding:
            pieces = map(str.encode, codecs.iterdecode(pieces, encoding))
        yield from _whole_lines(pieces)


def _whole_lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    waiting, length = list[bytes](), 0
    for piece, following in pairwise(chain(pieces, [b""])):
        # A last "\r" may be half of a line's end.
        end = (piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1) if following else len(piece)
        check_length(length + (piece.find(b"\n") + 1 or piece.find(b"\r") + 1 or len(piece)))
        if end:
            yield b"".join([*waiting, memoryview(piece)[:end]])
            waiting, length = [], 0
        waiting.append(piece[end:])
        length += len(piece) - end


def span(place: Place, start: int, stop: int) -> bytes:
    """The lines that begin within a range of bytes, in a plain file whose lines end in "\\n"."""
    with place.open() as file:
        first, last = _line_start(file, start), _line_start(file, stop)
        file.seek(first)
        return file.read(last - first)


def _line_start(file: IO[bytes], position: int) -> int:
    """Of the first line that begins at this position or later; else the end of the file."""
    if position == 0:
        return 0
    file.seek(found := position - 1)
    while piece := file.read(_HEAD_BYTES):
        found += piece.find(b"\n") + 1 or len(piece)
        check_length(found - position)
        if b"\n" in piece:
            break
    return found


def cleaned(block: bytes) -> tuple[bytes, int | None]:
    """Sound UTF-8 with "\\n" after each line, and the number of lines before a stray byte."""
    if b"\0" in block:
        raise NotTextError("It holds a NUL byte, as binary data does. Check the file and its name.")
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not block.endswith(b"\n") and (block := block.removesuffix(b"\x1a")):  # DOS's end mark
        block += b"\n" * (not block.endswith(b"\n"))
    if block.isascii():
        return block, None
    if codecs.BOM_UTF8 in block:
        block = _INNER_MARK.sub(b"\n", b"\n" + block)[1:]
    if is_utf8(block):
        return block, None
    lines = block.split(b"\n")
    strays = [i for i, line in enumerate(lines) if not line.isascii() and not is_utf8(line)]
    for i in strays:
        lines[i] = lines[i].decode("utf-8", "surrogateescape").translate(_STRAY_BYTES).encode()
    return b"\n".join(lines), strays[0]


def blocks(place: Place, encoding: str | None, size: int) -> Iterator[tuple[int, bytes]]:
    """Yield the number of a block's first line, and the block, cleaned."""
    number, warned = 1, False
    for raw in raw_blocks(place, encoding, size):
        block, stray = cleaned(raw)
        if stray is not None and not warned:
            notes.warn(f"{place}, line {number + stray}, {CODE_PAGE}")
            warned = True
        yield number, block
        number += block.count(b"\n")


def split(block: bytes) -> list[str]:
    return io.StringIO(block.decode()).readlines()


def batches(place: Place, encoding: str | None = None) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of a batch's first line, and its lines with their newlines."""
    return ((n, split(block)) for n, block in blocks(place, encoding, BATCH_CHARACTERS) if block)


def lines(place: Place, encoding: str | None = None) -> Iterator[str]:
    return chain.from_iterable(batch for _, batch in batches(place, encoding))


def first_lines(place: Place, encoding: str | None, count: int) -> list[str]:
    """Up to `count` lines that are not blank, and fewer if they are very long."""
    found, size = list[str](), 0
    with closing(raw_blocks(place, encoding, _HEAD_BYTES)) as source:
        for block in source:
            found += filter(str.strip, split(cleaned(block)[0]))
            size += len(block)
            if len(found) >= count or (size > BATCH_CHARACTERS and len(found) > 5):
                break
    return found[:count]
