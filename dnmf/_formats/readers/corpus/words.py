"""From documents to their words, in compiled code that leaves other threads free."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._formats.readers.corpus.documents import buffers, encoded, from_buffers, integers, taken
from dnmf._formats.readers.corpus.hashing import mixed, slot_of, table_of
from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._types import Array

# What a character is to a word. The first three may continue one.
_LETTER, _MARK, _DIGIT, _JOINER, _UNSPACED, _OTHER = range(6)

_JOINERS = "\u200c\u200d"  # Persian and Indic words hold them
_HAN_AND_KANA = (
    "\u3005-\u3007\u3041-\u30ff\u31f0-\u31ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\uff66-\uff9f"
    "\U00020000-\U000323af"
)
_THAI_TO_KHMER = "\u0e01-\u0eff\u1000-\u109f\u1780-\u17ff"  # with Lao and Burmese
_UNSPACED_SCRIPTS = _HAN_AND_KANA + _THAI_TO_KHMER
_UNSPACED_RUN = re.compile(rf"[{_UNSPACED_SCRIPTS}]+")
_SHORT_RUN = rf"(?:[{_HAN_AND_KANA}]{{1,4}}|[{_THAI_TO_KHMER}]{{1,10}})"
_SPACED_WORD = re.compile(rf"(?<= ){_SHORT_RUN}(?!\S)|(?<!\S){_SHORT_RUN}(?= )")
_SENSITIVE = re.compile(rf"[{_JOINERS}{_UNSPACED_SCRIPTS}]")


def folded(text: str) -> str:
    """An accent may be a character of its own, as macOS writes it. That would split the word."""
    return unicodedata.normalize("NFC", text.lower())


def depend_on_splitting(words: Iterable[str]) -> bool:
    """Whether `joiners` or `pairs` could have made a difference to these words."""
    return bool(_SENSITIVE.search("".join(word for word in words if not word.isascii())))


def spacing(texts: pa.Array) -> tuple[int, int]:
    """Of a sample's characters in scripts without spaces: all, and those in spaced words."""
    others = texts.take(pc.indices_nonzero(pc.invert(pc.string_is_ascii(texts)))[:50]).to_pylist()
    sample = "\n".join(text[:1000] for text in others)
    every, spaced = (sum(map(len, r.findall(sample))) for r in (_UNSPACED_RUN, _SPACED_WORD))
    return every, spaced


@cache
def _kinds(joiners: bool, pairs: bool) -> Array:
    characters = np.arange(sys.maxunicode + 1, dtype=np.uint32).view("U1")
    kinds = np.where(np.strings.isalnum(characters), _LETTER, _OTHER).astype(np.uint8)
    kinds[np.strings.isdecimal(characters)] = kinds[ord("_")] = _DIGIT
    for first, last in re.findall("(.)-(.)", _UNSPACED_SCRIPTS) if pairs else ():
        script = kinds[ord(first) : ord(last) + 1]
        script[script == _LETTER] = _UNSPACED
    marks = [c for c in range(0x300, 0x2000) if unicodedata.category(chr(c)) in ("Mn", "Mc")]
    kinds[marks] = _MARK  # Indic vowels are marks
    if joiners:
        kinds[list(map(ord, _JOINERS))] = _JOINER
    return kinds


@cache
def _changed_by_folding() -> Array:
    """Marks each character beyond ASCII that `folded` may change, alone or with its neighbour."""
    marked = np.ones(sys.maxunicode + 1, np.uint8)
    for point in chain(range(0x1100), range(0x1200, 0xD800), range(0x1F300, 0x1FB00)):
        c = chr(point)
        marked[point] = point > 0x7F and (folded(c) != c or unicodedata.category(c)[0] == "M")
    return marked


def _folded_all(texts: pa.Array) -> pa.Array:
    """Only the documents that need it go through Python."""
    texts = texts.fill_null(encoded([""])[0]) if texts.null_count else texts
    if pc.string_is_ascii(texts).false_count:
        hard = np.flatnonzero(_holding(*buffers(texts), _changed_by_folding()))
        if len(hard):
            places = np.arange(len(texts))
            places[hard] = np.arange(len(texts), len(texts) + len(hard))
            lower = encoded(map(folded, taken(texts, hard).to_pylist()))
            texts = taken(pa.concat_arrays([texts, lower]), places)
    return pc.ascii_lower(texts)


def split(
    texts: pa.Array, stop_words: Iterable[str], joiners: bool, pairs: bool
) -> tuple[pa.Array, Array, Array]:
    """The distinct words; and for each use of one, its document and its number."""
    data, offsets = buffers(_folded_all(texts))
    stop = np.unique(hashes(encoded(stop_words)))
    # A word takes two bytes or more. Of these arrays, only the pages that are used cost anything.
    most, longest = (int(n) // 2 + 1 for n in (offsets[-1] - offsets[0], np.diff(offsets).max()))
    uses, firsts = np.empty((2, most), np.int32), np.empty((len(stop) + most, 2), np.int32)
    seen = np.empty(len(stop) + most, np.uint64)
    size = 2 ** (most // 8 + 4 * len(stop)).bit_length()
    seen[: len(stop)], count, used = stop, -1, 0
    scratch = np.empty((longest, 2), np.int32), np.empty(longest, np.uint64)
    while count < 0:
        count, used = _number_words(
            data,
            offsets,
            _kinds(joiners, pairs),
            *scratch,
            table_of(stop, size),
            seen,
            len(stop),
            firsts,
            uses,
        )
        size *= 4
    return from_buffers(*_gather(data, firsts[len(stop) : count])), uses[0, :used], uses[1, :used]


def alphabetical(terms: pa.Array) -> Array:
    """The order of the terms. Most differ in their first eight bytes, which sort as one number."""
    prefixes = _prefixes(*buffers(terms))
    order = np.argsort(prefixes)
    same = np.diff(prefixes[order]) == 0
    tied = (
        np.flatnonzero(np.append(same, False) | np.append(False, same)) if same.any() else order[:0]
    )
    order[tied] = order[tied].take(integers(pc.sort_indices(taken(terms, order[tied]))))
    return order


def hashes(words: pa.Array) -> Array:
    """64 bits for each word, the same in every process."""
    return _hash_all(*buffers(words))


@inlined
def _character(data: Array, at: int) -> tuple[Any, int]:
    """The code point at a place in sound UTF-8, and the place of the next."""
    point = np.int64(data[np.uint64(at)])
    if point < 0x80:
        return point, at + 1
    size = 2 if point < 0xE0 else 3 if point < 0xF0 else 4
    point &= 0x7F >> size
    for following in range(at + 1, at + size):
        point = point << 6 | data[np.uint64(following)] & 0x3F
    return point, at + size


@inlined
def _kind(data: Array, at: int, end: int, kinds: Array) -> int:
    return kinds[_character(data, at)[0]] if at < end else _OTHER


@inlined
def _after_marks(data: Array, at: int, end: int, kinds: Array) -> int:
    while _kind(data, at, end, kinds) == _MARK:
        at = _character(data, at)[1]
    return at


@inlined
def _hash(data: Array, start: int, stop: int) -> Any:
    code = np.uint64(1)
    while start < stop:
        point, start = _character(data, start)
        code = mixed(code, point)
    return code


@helper
def _find_words(data: Array, at: int, end: int, kinds: Array, spans: Array, codes: Array) -> int:
    """Fill in the span and the hash of each word of a document. Return their number."""
    found, paired_to = 0, -1
    while at < end:
        start = at
        point, at = _character(data, at)
        kind, code = kinds[np.uint64(point)], mixed(np.uint64(1), point)
        if kind == _LETTER:
            second = at
            while at < end:
                point, following = _character(data, at)
                kind = kinds[np.uint64(point)]
                if kind > _DIGIT and (
                    kind != _JOINER or _kind(data, following, end, kinds) > _MARK
                ):
                    break
                code, at = mixed(code, point), following
            if at > second:
                spans[found, 0], spans[found, 1], codes[found] = start, at, code
                found += 1
        elif kind == _UNSPACED:
            at = stop = _after_marks(data, at, end, kinds)
            if _kind(data, at, end, kinds) == _UNSPACED:
                stop = _after_marks(data, _character(data, at)[1], end, kinds)
            if stop > paired_to:  # a pair, or a character that stands alone
                spans[found, 0], spans[found, 1] = start, stop
                codes[found], paired_to = _hash(data, start, stop), stop
                found += 1
    return found


@kernel
def _number_words(
    data: Array,
    offsets: Array,
    kinds: Array,
    spans: Array,
    codes: Array,
    table: Array,
    seen: Array,
    stop_words: int,
    firsts: Array,
    uses: Array,
) -> tuple[int, int]:
    """Note the span of each word's first use, and the document and the number of every use.

    `table` and `seen` start with the stop words. Return the numbers of words and of uses, or −1
    if the table is too small.
    """
    count, used = stop_words, 0
    for document in range(len(offsets) - 1):
        for i in range(
            _find_words(data, offsets[document], offsets[document + 1], kinds, spans, codes)
        ):
            slot = slot_of(table, seen, codes[i])
            if table[slot] < 0:
                if 2 * count + 2 > len(table):
                    return -1, 0
                table[slot], seen[count] = count, codes[i]
                firsts[count, 0], firsts[count, 1] = spans[i, 0], spans[i, 1]
                count += 1
            uses[0, used], uses[1, used] = document, table[slot] - stop_words
            used += 1 if table[slot] >= stop_words else 0
    return count, used


@kernel
def _holding(data: Array, offsets: Array, marked: Array) -> Array:
    """Which documents hold one of the marked characters."""
    found = np.zeros(len(offsets) - 1, np.uint8)
    for document in range(len(found)):
        at = offsets[document]
        while at < offsets[document + 1] and not found[document]:
            point, at = _character(data, at)
            found[document] = marked[np.uint64(point)]
    return found


@kernel
def _prefixes(data: Array, offsets: Array) -> Array:
    prefixes = np.zeros(len(offsets) - 1, np.uint64)
    for i in range(len(prefixes)):
        for j in range(min(8, offsets[i + 1] - offsets[i])):
            prefixes[i] |= np.uint64(data[offsets[i] + j]) << np.uint64(56 - 8 * j)
    return prefixes


@kernel
def _gather(data: Array, spans: Array) -> tuple[Array, Array]:
    offsets = np.zeros(len(spans) + 1, np.int64)
    for i in range(len(spans)):
        offsets[i + 1] = offsets[i] + spans[i, 1] - spans[i, 0]
    gathered = np.empty(offsets[-1], np.uint8)
    for i in range(len(spans)):
        for j in range(spans[i, 1] - spans[i, 0]):
            gathered[offsets[i] + j] = data[spans[i, 0] + j]
    return gathered, offsets


@kernel
def _hash_all(data: Array, offsets: Array) -> Array:
    codes = np.empty(len(offsets) - 1, np.uint64)
    for i in range(len(codes)):
        codes[i] = _hash(data, offsets[i], offsets[i + 1])
    return codes
