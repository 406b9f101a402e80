"""From documents to their words, in compiled code that leaves other threads free."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._formats.readers.corpus.documents import (
    buffers,
    character,
    encoded,
    from_buffers,
    integers,
    taken,
)
from dnmf._formats.readers.corpus.hashing import mixed, slot_of, table_of
from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._types import Array

# What a character is to a word. The first four may continue one, and a letter or a digit may begin
# one. An unspaced character belongs to a script that has no spaces between its words.
_LETTER, _MARK, _DIGIT, _INNER, _JOINER, _UNSPACED, _OTHER = range(7)

_JOINERS = "\u200c\u200d"  # Persian and Indic words hold them
_HAN_AND_KANA = (
    "\u3005-\u3007\u3041-\u30ff\u31f0-\u31ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\uff66-\uff9f"
    "\U00020000-\U000323af"
)
_THAI_TO_KHMER = "\u0e01-\u0eff\u1000-\u109f\u1780-\u17ff"  # with Lao and Burmese
_UNSPACED_SCRIPTS = _HAN_AND_KANA + _THAI_TO_KHMER
_SENSITIVE = re.compile(rf"[{_JOINERS}{_UNSPACED_SCRIPTS}]")
_SPACE = ord(" ")


class Rule(NamedTuple):
    """The ways in which the words of earlier models differ from today's."""

    joiners: bool  # whether a zero-width joiner stays inside a word
    digits: bool  # whether a word may begin with a digit


def depend_on_splitting(words: Iterable[str]) -> bool:
    """Whether joiners or character pairs could have made a difference to these words."""
    return bool(_SENSITIVE.search("".join(word for word in words if not word.isascii())))


def are_spaced(texts: pa.Array, character_pairs: bool | None) -> Array:
    """Return which documents have spaces between the words of a script that usually has none.

    Unless `character_pairs` is None, it gives the answer for all.
    """
    if character_pairs is None and pc.string_is_ascii(texts).false_count:
        return _spaced(*buffers(texts), _kinds(Rule(True, True))[0])
    return np.full(len(texts), character_pairs is False)


@cache
def _kinds(rule: Rule) -> Array:
    """Return each character's kind: in row 0 for most documents, and in row 1 for spaced ones."""
    characters = np.arange(sys.maxunicode + 1, dtype=np.uint32).view("U1")
    kinds = np.where(np.strings.isalnum(characters), _LETTER, _OTHER).astype(np.uint8)
    kinds[np.strings.isdecimal(characters)] = _DIGIT if rule.digits else _INNER
    kinds[ord("_")] = _INNER
    marks = [c for c in range(0x300, 0x2000) if unicodedata.category(chr(c)) in ("Mn", "Mc")]
    kinds[marks] = _MARK  # Indic vowels are marks
    if rule.joiners:
        kinds[list(map(ord, _JOINERS))] = _JOINER
    both = np.stack([kinds, kinds])
    for first, last in re.findall("(.)-(.)", _UNSPACED_SCRIPTS):
        script = both[0, ord(first) : ord(last) + 1]
        script[script == _LETTER] = _UNSPACED
    return both


def split(
    texts: pa.Array, spaced: Array, stop_words: Iterable[str], rule: Rule
) -> tuple[pa.Array, Array, Array]:
    """Return the distinct words of folded texts; and for each use of one, its document and number.

    A script without spaces gives pairs of characters, except in the documents that are `spaced`.
    """
    data, offsets = buffers(texts)
    stop = _stop_hashes(frozenset(stop_words))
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
            spaced,
            _kinds(rule),
            *scratch,
            table_of(stop, size),
            seen,
            len(stop),
            firsts,
            uses,
        )
        size *= 4
    return from_buffers(*_gather(data, firsts[len(stop) : count])), uses[0, :used], uses[1, :used]


@lru_cache(8)
def _stop_hashes(stop_words: frozenset[str]) -> Array:
    return np.unique(hashes(encoded(stop_words)))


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
def _kind(data: Array, at: int, end: int, kinds: Array) -> int:
    return kinds[character(data, at)[0]] if at < end else _OTHER


@inlined
def _after_marks(data: Array, at: int, end: int, kinds: Array) -> int:
    while _kind(data, at, end, kinds) == _MARK:
        at = character(data, at)[1]
    return at


@inlined
def _hash(data: Array, start: int, stop: int) -> Any:
    code = np.uint64(1)
    while start < stop:
        point, start = character(data, start)
        code = mixed(code, point)
    return code


@helper
def _find_words(data: Array, at: int, end: int, kinds: Array, spans: Array, codes: Array) -> int:
    """Fill in the span and the hash of each word of a document. Return their number."""
    found, paired_to = 0, -1
    while at < end:
        start = at
        point, at = character(data, at)
        kind, code = kinds[np.uint64(point)], mixed(np.uint64(1), point)
        if kind in (_LETTER, _DIGIT):
            second, has_letter = at, kind == _LETTER
            while at < end:
                point, following = character(data, at)
                kind = kinds[np.uint64(point)]
                if kind > _INNER and (
                    kind != _JOINER or _kind(data, following, end, kinds) > _MARK
                ):
                    break
                code, at = mixed(code, point), following
                has_letter |= kind == _LETTER
            if at > second and has_letter:
                spans[found, 0], spans[found, 1], codes[found] = start, at, code
                found += 1
        elif kind == _UNSPACED:
            at = stop = _after_marks(data, at, end, kinds)
            if _kind(data, at, end, kinds) == _UNSPACED:
                stop = _after_marks(data, character(data, at)[1], end, kinds)
            if stop > paired_to:  # a pair, or a character that stands alone
                spans[found, 0], spans[found, 1] = start, stop
                codes[found], paired_to = _hash(data, start, stop), stop
                found += 1
    return found


@kernel
def _number_words(
    data: Array,
    offsets: Array,
    spaced: Array,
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
        start, end, own = offsets[document], offsets[document + 1], kinds[int(spaced[document])]
        for i in range(_find_words(data, start, end, own, spans, codes)):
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
def _spaced(data: Array, offsets: Array, kinds: Array) -> Array:
    """Return the documents in which four fifths of the unspaced characters lie in single words.

    A single word is a short run of them with a space on at least one side.
    """
    found = np.zeros(len(offsets) - 1, np.bool_)
    for document in range(len(found)):
        at, end, every, in_words = offsets[document], offsets[document + 1], 0, 0
        while at < end:
            start, length = at, 1
            point, at = character(data, at)
            if kinds[np.uint64(point)] == _UNSPACED:
                while _kind(data, at, end, kinds) in (_UNSPACED, _MARK):
                    at, length = character(data, at)[1], length + 1
                longest = 10 if point < 0x3000 else 4  # Thai and its like spell words at length
                before = start > offsets[document] and data[start - 1] == _SPACE
                after = at < end and data[at] == _SPACE
                every += length
                in_words += length if length <= longest and (before or after) else 0
        found[document] = 5 * in_words > 4 * every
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
