"""From documents to their terms: words, the user's own tokens, and runs of either."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._formats.readers.corpus import documents, hashing, words
from dnmf._formats.readers.corpus.documents import TOKEN, buffers, character, encoded, taken
from dnmf._formats.readers.corpus.folding import folded, folded_all
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._formats.readers.corpus.stop_words import ENGLISH
from dnmf._kernels.jit import kernel
from dnmf._types import Array

_STOPS, _CLOSERS, _BLANKS = (tuple(map(ord, c)) for c in (".!?", "\"')]»’”", " \t\r\n\xa0"))
_SURE_STOPS = tuple(map(ord, "。！？।؟۔"))  # these end a sentence even with no space after them
_NEWLINE = ord("\n")


class Uses(NamedTuple):
    """The distinct terms of some documents, and each use of one in the order of the text."""

    terms: pa.Array
    rows: Array  # for each use, the number of its document
    numbers: Array  # for each use, the number of its term


def uses_in(texts: pa.Array, preparation: Preparation) -> Uses:
    """Split the documents into terms. None of them may be null."""
    low, high = preparation.ngram_range
    if documents.are_tokens(texts):
        if preparation.token_pattern:
            raise ValueError("Its documents are lists of tokens already. Drop `token_pattern`.")
        uses = _tokens(texts, _listed_stop_words(preparation))
        return uses if high == 1 else _merged(_grams(uses, low, high))
    texts = folded_all(texts, preparation.splitting)
    spaced, owners = words.are_spaced(texts, preparation.character_pairs), None
    if high > 1 and preparation.splitting > 1:  # so that no run of words crosses a sentence's end
        data, offsets = buffers(texts)
        starts, owners = _sentences(data, offsets)
        texts, spaced = documents.from_buffers(data, starts), spaced[owners]
    if preparation.token_pattern:
        found = map(re.compile(preparation.token_pattern).findall, texts.to_pylist())
        uses = _tokens(encoded(map(TOKEN.join, found)), stop_words_of(preparation))
    else:
        uses = Uses(*words.split(texts, spaced, stop_words_of(preparation), preparation.rule))
    if high > 1:
        uses = _grams(uses, low, high)
        uses = _merged(uses) if preparation.token_pattern else uses
    return uses if owners is None else uses._replace(rows=owners[uses.rows])


@lru_cache(8)
def stop_words_of(preparation: Preparation) -> frozenset[str]:
    """Return the stop words, and the words that each would be split into if it stood in a text."""
    listed = frozenset(preparation.stop_words)
    if preparation.splitting == 1 or not (own := sorted(listed - ENGLISH)):
        return listed
    if preparation.token_pattern:
        return listed.union(*map(re.compile(preparation.token_pattern).findall, own))
    # A word of a script without spaces may stand whole, or in pairs of characters.
    ways = {True, False} if (pairs := preparation.character_pairs) is None else {not pairs}
    split = (words.split(encoded(own), np.full(len(own), w), (), preparation.rule) for w in ways)
    return listed.union(*(terms.to_pylist() for terms, _, _ in split))


def _listed_stop_words(preparation: Preparation) -> frozenset[str]:
    """Return the stop words for lists of tokens, which have none unless the user gave some."""
    given = preparation.stop_words if preparation.has_own_stop_words else ()
    return frozenset(given).union(word.rstrip(",") for word in given)  # a file may have "a, b"


def _tokens(texts: pa.Array, stop_words: frozenset[str]) -> Uses:
    """Take each document's tokens, which `TOKEN` parts, as they are."""
    lists = pc.split_pattern(texts, TOKEN)
    found = lists.flatten().dictionary_encode()
    terms, numbers = found.dictionary, np.asarray(found.indices)
    plain = (t.lower() if t.isascii() else folded(t) for t in terms.to_pylist())
    is_kept = np.array([bool(term) and term not in stop_words for term in plain], bool)
    used, renumbered = is_kept[numbers], np.cumsum(is_kept, dtype=np.int32) - 1
    rows = np.asarray(pc.list_parent_indices(lists))[used]
    return Uses(taken(terms, np.flatnonzero(is_kept)), rows, renumbered[numbers[used]])


def _grams(uses: Uses, low: int, high: int) -> Uses:
    """Return the runs of `low` to `high` terms that lie within a document."""
    spelled, rows, numbers = uses
    terms, starts, grams = spelled, np.arange(len(rows)), numbers
    found: list[Uses] = []
    for size in range(1, high + 1):
        if size > 1:
            ends = starts + size - 1
            whole = (ends < len(rows)) & (rows[starts] == rows[np.minimum(ends, len(rows) - 1)])
            starts, before, last = starts[whole], grams[whole], numbers[ends[whole]]
            grams, examples = hashing.distinct(
                before.astype(np.uint64) << 32 | last.astype(np.uint64)
            )
            halves = taken(terms, before[examples]), taken(spelled, last[examples])
            terms = pc.binary_join_element_wise(*halves, encoded([" "])[0])
        if size >= low:
            earlier = sum(len(each.terms) for each in found)
            found.append(Uses(terms, rows[starts], grams + earlier))
    all_terms, all_rows, all_numbers = zip(*found, strict=True)
    return Uses(pa.concat_arrays(all_terms), np.concatenate(all_rows), np.concatenate(all_numbers))


def _merged(uses: Uses) -> Uses:
    """Make one term of those that are spelled alike, as a token with a space and a run may be."""
    numbers, firsts = hashing.distinct(words.hashes(uses.terms))
    return Uses(taken(uses.terms, firsts), uses.rows, numbers[uses.numbers])


@kernel
def _sentences(data: Array, offsets: Array) -> tuple[Array, Array]:
    """Cut documents into sentences. Return their offsets, and the document of each.

    A sentence ends at a blank line, or at a stop that a space follows.
    """
    most = len(offsets) + (offsets[-1] - offsets[0]) // 2  # an end takes two bytes or more
    starts, owners, count = np.empty(most, np.int64), np.empty(most, np.int32), 0
    for document in range(len(offsets) - 1):
        at, has_stopped, is_blank = offsets[document], False, False
        starts[count], owners[count], count = at, document, count + 1
        while at < offsets[document + 1]:
            point, at = character(data, at)
            ends = has_stopped and point in _BLANKS
            if ends or point in _SURE_STOPS or (is_blank and point == _NEWLINE):
                starts[count], owners[count], count = at, document, count + 1
                has_stopped = is_blank = False
            else:
                has_stopped = point in _STOPS or (has_stopped and point in _CLOSERS)
                is_blank = point == _NEWLINE or (is_blank and point in _BLANKS)
    starts[count] = offsets[-1]
    return starts[: count + 1], owners[:count]
