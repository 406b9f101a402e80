"""Lines of text, however they were encoded, compressed and ended. Every text reader starts here."""

import codecs
import io
import warnings
from collections.abc import Iterator
from itertools import chain

from dnmf._formats.places import Place

BATCH_CHARACTERS = 2_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Bytes that are not UTF-8, as "surrogateescape" holds them, and what they are on Windows.
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}


class NotTextError(ValueError):
    """The file holds binary data."""


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):  # ASCII in UTF-16 with no mark
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def batches(place: Place, encoding: str | None = None) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of a batch's first line, and its lines with their newlines."""
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise ValueError(
                f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'."
            ) from None
    with place.open() as binary:
        encoding = _marked_encoding(binary.read(1024)) or encoding
        binary.seek(0)
        errors = "strict" if encoding else "surrogateescape"
        text = io.TextIOWrapper(binary, encoding or "utf-8", errors)
        number, warned = 1, False
        while lines := text.readlines(BATCH_CHARACTERS):
            whole = "".join(lines)
            if "\0" in whole:
                raise NotTextError("It holds binary data, not text. Check the file and its name.")
            if not whole.isascii():
                lines = [line.lstrip("\ufeff") for line in lines]
                for i, line in enumerate(lines if encoding is None else ()):
                    if not _is_utf8(line):
                        lines[i] = line.translate(_STRAY_BYTES)
                        warned = warned or _warn_of_code_page(place, number + i)
            lines[-1] = lines[-1].removesuffix("\x1a")  # the end-of-file mark of DOS
            yield number, lines
            number += len(lines)


def lines(place: Place, encoding: str | None = None) -> Iterator[str]:
    return chain.from_iterable(batch for _, batch in batches(place, encoding))


def _is_utf8(line: str) -> bool:
    try:
        line.encode("utf-8")
    except UnicodeEncodeError:
        return False
    return True


def _warn_of_code_page(place: Place, line: int) -> bool:
    warnings.warn(
        f"{place}, line {line}, is not UTF-8, so it was read as Windows-1252. Numbers are not "
        "affected; if words or labels look wrong, name the code page with `encoding`.",
        stacklevel=1,
    )
    return True
