"""Raw text to a document-term matrix, out of core and in one reading of the text.

Each batch of documents is counted with a vocabulary of its own and put aside. Document
frequencies are tallied by 64-bit hash, so the millions of words that a large corpus uses only
once are never in memory as strings. A second round, over the counts, keeps the chosen words.
"""

import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import count
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse

from dnmf._formats import spool
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.readers import stop_words as lists
from dnmf._formats.readers import text
from dnmf._types import Array

_BATCH_ENTRIES = 1_500_000
_BATCH_DOCUMENTS = 200_000
JSON_LINES = (".jsonl", ".ndjson")


def read(
    places: list[Place],
    *,
    field: str | None = None,
    weighting: str = "counts",
    stop_words: str | Iterable[str] | None = "english",
    min_df: float = 1,
    max_df: float = 1.0,
    max_features: int | None = None,
    encoding: str | None = None,
) -> Matrix:
    """A folder has a document in each file; a file has one in each line or JSON record."""
    if weighting not in ("counts", "tfidf"):
        raise ValueError(f"weighting must be 'counts' or 'tfidf', not {weighting!r}.")
    for name, limit in (("min_df", min_df), ("max_df", max_df)):
        if (
            not isinstance(limit, Integral | float)
            or limit < 0
            or (isinstance(limit, float) and limit > 1)
        ):
            raise ValueError(f"{name} must be a whole number, or a share up to 1.0, not {limit!r}.")
    if max_features is not None and not (isinstance(max_features, Integral) and max_features > 0):
        raise ValueError(f"max_features must be a whole number above 0, not {max_features!r}.")
    names: list[str] = []
    documents = (d for place in places for d in _documents(place, field, encoding, names))
    scratch, stashes, tally, total = spool.Scratch(), [], _Tally(), 0
    for counts, words in _counted(documents, _stop_words(stop_words)):
        hashes = np.fromiter(map(hash, words), np.int64, len(words))
        tally.add(hashes, np.bincount(counts.indices, minlength=len(words)))
        spelled = np.frombuffer("\n".join(words).encode(), np.uint8)
        stashes.append(
            (scratch.put(hashes, spelled), scratch.put(counts.data, counts.indices, counts.indptr))
        )
        total += counts.shape[0]

    low, high = (limit * total if isinstance(limit, float) else limit for limit in (min_df, max_df))
    vocabulary, hashes, frequencies = _vocabulary(
        tally, low, high, max_features, [s for s, _ in stashes]
    )
    if not vocabulary:
        raise ValueError(
            f"No words are left in its {total:,} documents. Lower min_df, raise max_df, or use "
            "fewer stop_words."
        )
    idf = np.log((1 + total) / (1 + frequencies)) + 1 if weighting == "tfidf" else None
    order = np.argsort(hashes)
    blocks = (
        _block(words.get()[0], counts.get(), hashes[order], order, idf) for words, counts in stashes
    )
    data, rows = spool.from_blocks(blocks), names if len(names) == total else None
    return Matrix(data, rows, vocabulary, np.empty(0) if idf is None else idf)


@cache
def _word(is_ascii: bool) -> re.Pattern[str]:
    """Two characters or more, the first a letter. Indic vowels are marks, which \\w leaves out."""
    characters = map(chr, () if is_ascii else range(0x300, 0x2000))
    marks = "".join(c for c in characters if unicodedata.category(c) in ("Mn", "Mc"))
    return re.compile(rf"[^\W\d_][\w{marks}]+")


def _folded(words: str) -> str:
    """An accent may be a character of its own, as macOS writes it. That would split the word."""
    return unicodedata.normalize("NFC", words.lower())


def _stop_words(choice: str | Iterable[str] | None) -> frozenset[str]:
    if choice is None or choice == "none":
        return frozenset()
    if choice == "english":
        return lists.ENGLISH
    if isinstance(choice, str | PathLike):
        if not Place.of(choice).is_file():
            raise ValueError(f"stop_words is 'english', 'none', a list or a file, not {choice!r}.")
        choice = "".join(text.lines(Place.of(choice))).split()
    return frozenset(map(_folded, choice))


def _documents(
    place: Place, field: str | None, encoding: str | None, names: list[str]
) -> Iterator[Iterable[str]]:
    """Each document as pieces of text. Those that are files add their names to `names`."""
    if place.is_file() and (field is not None or place.plain_name.endswith(JSON_LINES)):
        for number, line in enumerate(text.lines(place, encoding), 1):
            if line.strip():
                yield [_field(line, field or "text", number)]
    elif place.is_file():
        yield from ([line] for line in text.lines(place, encoding) if line.strip())
    elif field is not None:
        raise ValueError("`field` is for JSON Lines files. Name them with a pattern: 'x/*.jsonl'.")
    else:
        for name in sorted(place.files()):
            if not any(part.startswith(".") for part in name.split("/")):
                names.append(name.encode("utf-8", "replace").decode())  # may not be UTF-8
                yield _pieces(place / name, encoding)


def _pieces(file: Place, encoding: str | None) -> Iterator[str]:
    try:
        yield from ("".join(lines) for _, lines in text.batches(file, encoding))
    except text.NotTextError:
        raise ValueError(
            f"{file} is not text. Move it out of the folder; or, if such files hold the matrix, "
            "name them with a pattern such as 'folder/**/*.parquet'."
        ) from None
    except IsADirectoryError:
        raise ValueError(f"{file} is a link to a folder. Copy its files here instead.") from None


def _field(line: str, field: str, number: int) -> str:
    try:
        record = json.loads(line)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"Line {number} is not JSON ({error.msg}). Each line must be one whole object."
        ) from None
    if not isinstance(record, dict) or field not in record:
        has = ", ".join(map(repr, record)) if isinstance(record, dict) and record else "none"
        raise ValueError(f"Line {number} has no text in {field!r}. Set `field`; its fields: {has}.")
    if not isinstance(record[field], str):
        raise ValueError(f'Line {number}: {field!r} is not text. For an empty document, write "".')
    return str(record[field])


def _counted(
    documents: Iterator[Iterable[str]], stop: frozenset[str]
) -> Iterator[tuple[Any, list[str]]]:
    while True:
        numbers = defaultdict[str, int](count().__next__)
        indices, data, indptr = list[int](), list[int](), [0]
        for document in documents:
            words = Counter[str]()
            for piece in document:
                words.update(_word(piece.isascii()).findall(_folded(piece)))
            for word in stop.intersection(words):
                words.pop(word)
            indices += map(numbers.__getitem__, words)
            data += words.values()
            indptr.append(len(data))
            if len(data) >= _BATCH_ENTRIES or len(indptr) > _BATCH_DOCUMENTS:
                break
        if len(indptr) == 1:
            return
        arrays = np.array(data, np.float32), np.array(indices, np.int32), np.array(indptr, np.int32)
        yield scipy.sparse.csr_array(arrays, (len(indptr) - 1, len(numbers))), list(numbers)


class _Tally:
    """Document frequencies by ascending hash."""

    def __init__(self) -> None:
        self.hashes, self.counts = np.empty(0, np.int64), np.empty(0, np.int64)

    def add(self, hashes: Array, counts: Array) -> None:
        order = np.argsort(hashes)
        hashes, counts = hashes[order], counts[order]
        places, known = _look_up(self.hashes, hashes)
        self.counts[places[known]] += counts[known]
        self.hashes = np.insert(self.hashes, places[~known], hashes[~known])
        self.counts = np.insert(self.counts, places[~known], counts[~known])


def _look_up(ascending: Array, wanted: Array) -> tuple[Array, Array]:
    places = ascending.searchsorted(wanted)
    known = places < len(ascending)
    known[known] = ascending[places[known]] == wanted[known]
    return places, known


def _vocabulary(
    tally: _Tally, low: float, high: float, most: int | None, spellings: list[spool.Stash]
) -> tuple[list[str], Array, Array]:
    """The chosen words in alphabetical order, with their hashes and document frequencies."""
    kept = (tally.counts >= low) & (tally.counts <= high)
    if most is not None and kept.sum() > most:
        kept &= tally.counts >= np.partition(tally.counts[kept], -most)[-most]
    hashes, counts = tally.hashes[kept], tally.counts[kept]
    words, named = [""] * len(hashes), np.zeros(len(hashes), bool)
    for stash in spellings:
        own, spelled = stash.get()
        places, known = _look_up(hashes, own)
        new = np.flatnonzero(known)[~named[places[known]]]
        own_words = spelled.tobytes().decode().split("\n")
        for i in new:
            words[places[i]] = own_words[i]
        named[places[new]] = True
    order = np.array(sorted(range(len(words)), key=words.__getitem__), np.intp)
    order = order[np.sort(np.argsort(-counts[order], kind="stable")[:most])]  # ties by alphabet
    return [words[i] for i in order], hashes[order], counts[order]


def _block(
    own: Array, csr: tuple[Array, ...], hashes: Array, columns: Array, idf: Array | None
) -> Any:
    data, indices, indptr = csr
    places, known = _look_up(hashes, own)
    kept = known[indices]
    indptr = np.append(0, np.cumsum(kept))[indptr].astype(np.int32)
    indices = columns[places[indices[kept]]].astype(np.int32)
    block = scipy.sparse.csr_array((data[kept], indices, indptr), (len(indptr) - 1, len(hashes)))
    block.sort_indices()
    return block if idf is None else weighted(block, idf)


def weighted(block: Any, weights: Array) -> Any:
    """Scale each column by its weight, and then each row to length one."""
    block = scipy.sparse.csr_array(block, copy=True)
    block.data *= weights[block.indices]
    lengths = np.sqrt((block * block).sum(axis=1))
    block.data /= np.repeat(np.where(lengths > 0, lengths, 1), np.diff(block.indptr))
    return block
