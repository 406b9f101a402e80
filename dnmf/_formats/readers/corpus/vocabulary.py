"""From the batches' own vocabularies to the corpus's, in bounded memory.

Terms are told apart by a 64-bit hash, and tallied one range of hashes at a time. So the millions
that a large corpus uses only once are never in memory together.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from dnmf._formats import labels
from dnmf._formats.frequencies import Frequencies
from dnmf._formats.readers.corpus import documents, words
from dnmf._formats.readers.corpus.counts import Counts
from dnmf._formats.readers.corpus.hashing import Index, distinct
from dnmf._storage.scratch import Scratch, Stash
from dnmf._threads import in_order
from dnmf._types import Array

_RANGES = 1024
_TALLIED_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Stashed:
    """A batch's `Counts`, put aside."""

    csr: Stash
    terms: Stash
    tally: Stash  # hashes and frequencies
    columns: Stash
    edges: Array  # where each range of hashes begins in the tally
    rows: int
    entries: int
    mark: int

    @classmethod
    def of(cls, counts: Counts, scratch: Scratch) -> "Stashed":
        firsts = np.arange(_RANGES, dtype=np.uint64) * np.uint64(2**64 // _RANGES)
        return cls(
            scratch.put(*counts.csr),
            scratch.put(*counts.terms),
            scratch.put(counts.hashes, counts.frequencies),
            scratch.put(counts.columns),
            np.append(counts.hashes.searchsorted(firsts), len(counts.hashes)).astype(np.int32),
            len(counts.csr[2]) - 1,
            len(counts.csr[0]),
            counts.mark,
        )


@dataclass(frozen=True)
class Vocabulary:
    terms: Sequence[str]
    hashes: Array
    frequencies: Array


def tallies(batches: list[Stashed]) -> Iterator[tuple[Array, Array]]:
    """Every term's hash and document frequency, some at a time."""
    sizes = sum((batch.edges.astype(np.int64) for batch in batches), np.zeros(_RANGES + 1, int))
    cuts = np.flatnonzero(np.diff(sizes // _TALLIED_AT_ONCE)) + 1
    for first, last in pairwise(np.unique([0, *cuts, _RANGES])):
        parts = (batch.tally.get(slice(*batch.edges[[first, last]].tolist())) for batch in batches)
        hashes, frequencies = (np.concatenate(each) for each in zip(*parts, strict=True))
        numbers, firsts = distinct(hashes)
        yield hashes[firsts], np.bincount(numbers, frequencies).astype(np.int64)


def counted(batches: list[Stashed], columns: int) -> Frequencies:
    found, mark = Frequencies(), sum(batch.mark for batch in batches) % 2**64
    for hashes, counts in tallies(batches):
        order = np.argsort(hashes)
        found = found.joined(Frequencies(hashes[order], counts[order].astype(np.float32)), columns)
    return replace(found, documents=sum(each.rows for each in batches), batches=(f"{mark:016x}",))


def chosen(
    batches: list[Stashed],
    limits: tuple[float, float],
    known: Array,
    earlier: Frequencies,
    most: int | None = None,
) -> Vocabulary:
    """The terms within the limits, in alphabetical order, but for those of `known` hashes."""
    (low, high), old = limits, Index(known)
    hashes, counts = np.empty(0, np.uint64), np.empty(0, np.int64)
    for more, own in tallies(batches):
        frequencies = own + earlier.of(more)
        kept = (frequencies >= low) & (frequencies <= high) & (old.places(more) < 0)
        hashes, counts = np.append(hashes, more[kept]), np.append(counts, frequencies[kept])
        if most is not None and len(counts) > most:
            kept = counts >= np.partition(counts, -most)[-most]
            hashes, counts = hashes[kept], counts[kept]
    terms = _spelled(batches, hashes)
    order = words.alphabetical(terms)
    if most is not None:
        order = order[np.sort(np.argsort(-counts[order], kind="stable")[:most])]  # ties by alphabet
    return Vocabulary(
        labels.from_arrow(documents.taken(terms, order)), hashes[order], counts[order]
    )


def _spelled(batches: list[Stashed], hashes: Array) -> pa.Array:
    index, pieces = Index(hashes), [documents.encoded([])]
    positions, count = np.full(len(hashes), -1), 0
    found = in_order(lambda batch: index.places(batch.tally.get()[0]), batches)
    for batch, places in zip(batches, found, strict=True):
        if count == len(hashes):
            break
        new = np.flatnonzero((places >= 0) & (positions[places] < 0))
        if len(new):
            terms = documents.from_buffers(*batch.terms.get())
            pieces.append(documents.taken(terms, batch.columns.get()[0][new]))
            positions[places[new]] = np.arange(count, count := count + len(new))
    return documents.taken(pa.concat_arrays(pieces), positions)
