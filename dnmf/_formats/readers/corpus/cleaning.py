"""`clean=True`: copies of a document count once, and lines that recur in many are dropped.

Documents are copies if their text is exactly the same. Lines are the same if they have the same
words in the same order, whatever their numbers, their punctuation and the case of A to Z. A first
reading of the text finds both, and the reading that counts the words applies what it found.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dnmf._engine.shelf import Shelf, Ticket
from dnmf._formats.frequencies import MOST_LINES
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.crew import Crew, Made
from dnmf._formats.readers.corpus.documents import Batch
from dnmf._formats.readers.corpus.hashing import Index, distinct, mixed
from dnmf._formats.readers.corpus.shares import Share
from dnmf._formats.readers.corpus.tallies import StashedTally, Tallied, Tally, by_prefix, within
from dnmf._kernels.jit import kernel
from dnmf._storage.scratch import Scratch, Stash
from dnmf._types import Array

RECURRING = 10  # a line is dropped if this many distinct documents have it
_SHOWN, _SHOWN_LENGTH = 5, 200  # the user is shown so many lines, each cut to so many characters
_NEWLINE = ord("\n")
_PRIME = 0x100000001B3  # of the FNV hash


@dataclass(frozen=True)
class Copies:
    """Tells how often the corpus has a document, from a table that each process has for itself."""

    shelf: Shelf
    make: Callable[[], list[StashedTally]]  # builds that table: the repeated documents, by range
    holders: Sequence[str] = ()  # workers that have the table already

    def of(self, hashes: Array) -> Array:
        return self.shelf.get("copies", self.holders, partial(_looked_up, hashes), self.make)

    def later(self, holders: Sequence[str], shares: Sequence[Share]) -> "Copies":
        """Return the same for use after the corpus has been read, when the tallies are gone."""
        return Copies(self.shelf, partial(_found_again, self.shelf, shares), holders)


class Cleaned(NamedTuple):
    texts: pa.Array
    copies: Array | None  # for each document, how often the corpus has it
    dropped: Array  # how many lines were dropped, and how many documents lost all of theirs
    examples: dict[int, str]  # the text of those of them that are to be shown, by their hashes


@dataclass(frozen=True)
class Cleaning:
    lines: Array  # the hashes of the lines to drop, the commonest first
    shown: Sequence[int] = ()  # how many documents have each of the first few, if that is known
    copies: Copies | None = None  # None if there are none, or if they do not matter
    extra: int = 0  # how many documents are copies of an earlier one

    @cached_property
    def _index(self) -> Index:
        return Index(self.lines)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the index, which is quicker made than sent."""
        return Cleaning, (self.lines, self.shown, self.copies, self.extra)

    def applied(self, texts: pa.Array) -> Cleaned:
        (data, offsets), found = documents.buffers(texts), _Hashes.of(texts)
        copies = self.copies.of(found.documents) if self.copies else None
        places = self._index.places(found.lines)
        if not len(dropped := np.flatnonzero(places >= 0)):
            return Cleaned(texts, copies, np.zeros(2, int), {})
        numbers, firsts = np.unique(places[dropped], return_index=True)
        examples = {
            int(found.lines[i]): _shown(data[slice(*found.spans[i])])
            for i in dropped[firsts[numbers < len(self.shown)]]
        }
        texts = documents.from_buffers(*_without(data, offsets, found.spans[dropped]))
        emptied = np.setdiff1d(found.owners[dropped], found.owners[places < 0])
        return Cleaned(texts, copies, np.array([len(dropped), len(emptied)]), examples)

    def facts(self, dropped: Array, examples: dict[int, str]) -> dict[str, Any]:
        """Return what was done, as JSON."""
        commonest = zip(self.lines.tolist(), self.shown, strict=False)
        return {
            "copies": self.extra,
            "recurring_lines": len(self.lines),
            "dropped_lines": int(dropped[0]),
            "emptied_documents": int(dropped[1]),
            "commonest": [{"line": examples[line], "documents": n} for line, n in commonest],
        }


class _Hashes(NamedTuple):
    """The hashes of some documents, and of those of their lines that have words."""

    documents: Array
    lines: Array
    owners: Array  # the document of each line
    spans: Array  # where each line begins and ends in the documents' bytes

    @classmethod
    def of(cls, texts: pa.Array) -> "_Hashes":
        found = cls(*_hashed(*documents.buffers(texts)))
        if documents.are_tokens(texts):  # which have no lines
            return cls(found.documents, found.lines[:0], found.owners[:0], found.spans[:0])
        return found


class _Hashed(NamedTuple):
    """What the first reading keeps of a batch."""

    tally: StashedTally  # of the documents
    arrays: Stash  # `documents`, `lines` and `owners` of `_Hashes`; a line counts once in each


def hash_all(batches: Iterator[Batch], scratch: Scratch) -> tuple[list[Any], list[_Hashed]]:
    """The work of the first reading. Its summary counts each batch's documents and lines."""
    sizes, found = [], []
    for group in documents.grouped(batches, documents.BLOCK_BYTES // 2):
        hashes, lines, owners, _ = _Hashes.of(documents.texts_of(group))
        once = distinct(lines + owners.astype(np.uint64) * np.uint64(_PRIME))[1]
        tally = Tally(hashes, np.ones(len(hashes), np.uint8)).at(by_prefix(hashes))
        found.append(
            _Hashed(tally.stashed(scratch), scratch.put(hashes, lines[once], owners[once]))
        )
        sizes.append((len(hashes), len(once)))
    return sizes, found


def found_in(crew: Crew, hashed: list[Made], remembered: Array) -> Cleaning:
    """Return how to clean a corpus, given what its first reading made with `hash_all`.

    The lines that a model has `remembered` are dropped too, as far as there is room for them.
    """
    shelf, tickets = crew.temporary, [made.ticket for made in hashed]
    count = sum(size for made in hashed for size, _ in made.report.summary)
    repeated = Tallied.of(crew, "documents", shelf, tickets, _tallies_in, count, least=2)
    counts, numbers = repeated.histogram
    copies = Copies(crew.shelf, partial(_fetched, shelf, repeated.tickets, crew.shelf))
    if not crew.is_remote:  # workers cannot ask this process, so the table goes along to them
        copies = replace(copies, make=copies.make().copy)
    tasks = [partial(_lines_of, shelf, made.ticket, len(made.report.summary)) for made in hashed]
    sizes, tickets = map(list, zip(*crew.make("weigh-lines", tasks, copies), strict=True))
    lines = Tallied.of(crew, "lines", shelf, tickets, list, sum(sizes), least=RECURRING)
    found = lines.commonest(MOST_LINES)
    found = found.at(np.argsort(-found.counts.astype(np.int64), kind="stable"))
    every = np.append(found.hashes, remembered[~np.isin(remembered, found.hashes)])[:MOST_LINES]
    extra = int((counts.astype(np.int64) - 1) @ numbers)
    return Cleaning(every, found.counts[:_SHOWN].tolist(), copies if extra else None, extra)


def _tallies_in(batches: list[_Hashed]) -> list[StashedTally]:
    return [batch.tally for batch in batches]


def _arrays_of(number: int, batches: list[_Hashed]) -> tuple[Array, ...]:
    return batches[number].arrays.get()


def _lines_of(
    shelf: Shelf, ticket: Ticket, batches: int, copies: Copies, scratch: Scratch
) -> tuple[int, list[StashedTally]]:
    """Tally a share's lines, where all copies of a document count as one document together."""
    entries, found = 0, []
    for number in range(batches):
        ((hashes, lines, owners),) = shelf.ask([ticket], partial(_arrays_of, number))
        tally = Tally(lines, 1 / copies.of(hashes)[owners]).summed()
        found.append(tally.at(by_prefix(tally.hashes)).stashed(scratch))
        entries += len(tally.hashes)
    return entries, found


def _fetched(source: Shelf, tickets: list[Ticket], target: Shelf) -> list[StashedTally]:
    ranges = (source.ask([ticket], StashedTally.get)[0] for ticket in tickets)
    return [each.stashed(target.scratch) for each in ranges]


def _found_again(shelf: Shelf, shares: Sequence[Share]) -> list[StashedTally]:
    """Read the whole text in this process. That is the last resort, once all workers are gone."""
    hashes = np.concatenate([share(_document_hashes, shelf.scratch)[1] for share in shares])
    every = Tally(*np.unique(hashes, return_counts=True))
    return [every.at(np.flatnonzero(every.counts > 1)).stashed(shelf.scratch)]


def _document_hashes(batches: Iterator[Batch], _: Scratch) -> tuple[None, Array]:
    hashes = (_Hashes.of(documents.texts_of([batch])) for batch in batches)
    return None, np.concatenate([np.empty(0, np.uint64), *map(itemgetter(0), hashes)])


def _looked_up(hashes: Array, ranges: list[StashedTally]) -> Array:
    order, copies = np.argsort(hashes), np.ones(len(hashes), np.int64)
    rising = hashes[order]
    for number, stashed in enumerate(ranges):
        (known, counts), span = stashed.numbers.views(), within(rising, number, len(ranges))
        if len(known):
            places = known.searchsorted(rising[span]).clip(max=len(known) - 1)
            copies[order[span]] = np.where(known[places] == rising[span], counts[places], 1)
    return copies


def _shown(line: Array) -> str:
    return " ".join(line.tobytes().decode().split())[:_SHOWN_LENGTH]


@kernel
def _hashed(data: Array, offsets: Array) -> tuple[Array, Array, Array, Array]:
    """Return the fields of `_Hashes`. Each byte beyond ASCII counts as a letter."""
    most = len(offsets)
    for at in range(offsets[0], offsets[-1]):
        most += data[np.uint64(at)] == _NEWLINE
    hashes, lines = np.empty(len(offsets) - 1, np.uint64), np.empty(most, np.uint64)
    owners, spans, count = np.empty(most, np.int32), np.empty((most, 2), np.int64), 0
    one, prime = np.uint64(1), np.uint64(_PRIME)
    for document in range(len(hashes)):
        start, end = offsets[document], offsets[document + 1]
        whole, line, word, has_letter = one, one, one, False
        for at in range(start, end + 1):
            byte = np.uint64(data[np.uint64(at)] if at < end else _NEWLINE)
            whole, lower = (whole ^ byte) * prime, byte | np.uint64(0x20)
            is_letter = bool(0x61 <= lower <= 0x7A)
            if is_letter or 0x30 <= byte <= 0x39 or byte == 0x5F or byte > 0x7F:
                word = (word ^ (lower if is_letter else byte)) * prime
                has_letter |= is_letter or bool(byte > 0x7F)
                continue
            line, word, has_letter = mixed(line, word) if has_letter else line, one, False
            if byte == _NEWLINE:
                if line != one:
                    lines[count], owners[count] = line, document
                    spans[count, 0], spans[count, 1] = start, at
                    count += 1
                whole, line, start = mixed(whole, one), one, at + 1
        hashes[document] = mixed(whole, one)
    return hashes, lines[:count], owners[:count], spans[:count]


@kernel
def _without(data: Array, offsets: Array, spans: Array) -> tuple[Array, Array]:
    """Return the bytes and the offsets of documents from which these spans are cut out."""
    kept, ends = np.empty(offsets[-1] - offsets[0], np.uint8), np.zeros(len(offsets), np.int64)
    at, size, span = offsets[0], 0, 0
    for document in range(1, len(offsets)):
        while at < offsets[document]:
            is_cut = span < len(spans) and spans[span, 0] < offsets[document]
            for source in range(at, spans[span, 0] if is_cut else offsets[document]):
                kept[np.uint64(size)], size = data[np.uint64(source)], size + 1
            at, span = (spans[span, 1], span + 1) if is_cut else (offsets[document], span)
        ends[document] = size
    return kept[:size], ends
