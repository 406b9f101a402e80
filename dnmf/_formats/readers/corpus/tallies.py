"""Adding up counts by hash over all batches of a corpus, in bounded memory.

Terms, lines and whole documents are all told apart by a 64-bit hash. Each batch has a tally of its
own. One task adds up one *range* of hashes from all of those, and its sum stays where it was made.
So the millions of terms that a large corpus uses only once are never in one process together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dnmf._engine.shelf import Shelf, Ticket
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.crew import Crew
from dnmf._formats.readers.corpus.hashing import distinct
from dnmf._storage.scratch import Scratch, Stash
from dnmf._types import Array

_TALLIED_AT_ONCE = 1_000_000  # entries in one range; adding them up takes about 150 bytes for each
_MOST_RANGES = 4096
_PREFIXES = 2**16  # ranges are cut by the first 16 bits of a hash


class Tally(NamedTuple):
    """Hashes with a count for each. To be stashed, they must be in the order of `by_prefix`."""

    hashes: Array
    counts: Array
    words: pa.Array | None = None  # the text that each hash stands for

    def at(self, places: Array) -> "Tally":
        words = None if self.words is None else documents.taken(self.words, places)
        return Tally(self.hashes[places], self.counts[places], words)

    @classmethod
    def joined(cls, tallies: Sequence["Tally"]) -> "Tally":
        hashes, counts, words = zip(*tallies, strict=True)
        spelled = None if words[0] is None else pa.concat_arrays(words)
        return cls(np.concatenate(hashes), np.concatenate(counts), spelled)

    def summed(self) -> "Tally":
        """Return the tally in which the counts of each hash are added up."""
        numbers, firsts = distinct(self.hashes)
        words = None if self.words is None else documents.taken(self.words, firsts)
        return Tally(self.hashes[firsts], np.bincount(numbers, self.counts, len(firsts)), words)

    def stashed(self, scratch: Scratch) -> "StashedTally":
        words = None if self.words is None else documents.buffers(self.words)
        return StashedTally(scratch.put(self.hashes, self.counts), words and scratch.put(*words))


def by_prefix(hashes: Array) -> Array:
    """Return the order that sorts hashes by their first 16 bits, which takes linear time."""
    return np.argsort((hashes >> 48).astype(np.uint16), kind="stable").astype(np.int32)


def within(hashes: Array, number: int, ranges: int) -> slice:
    """Return where one of so many ranges lies among hashes that are sorted by their prefixes."""
    firsts = [(i * _PREFIXES // ranges) << 48 for i in (number, number + 1) if i < ranges]
    return slice(*[*hashes.searchsorted(np.array(firsts, np.uint64)).tolist(), len(hashes)][:2])


class StashedTally(NamedTuple):
    numbers: Stash
    words: Stash | None

    def get(self, number: int = 0, ranges: int = 1) -> Tally:
        """Read one of so many ranges of it."""
        hashes, counts = self.numbers.views()
        span, words = within(hashes, number, ranges), None
        if self.words:
            data, offsets = self.words.views()
            offsets = offsets[span.start : span.stop + 1]
            words = documents.from_buffers(
                data[offsets[0] : offsets[-1]].copy(), offsets - offsets[0]
            )
        return Tally(hashes[span].copy(), counts[span].copy(), words)


class Histogram(NamedTuple):
    counts: Array  # rising
    hashes: Array  # how many hashes have each of those counts

    def at_least(self, count: float) -> int:
        return int(self.hashes[self.counts >= count].sum())


@dataclass(frozen=True)
class Tallied:
    """The sum of many tallies, whose ranges lie on a shelf."""

    crew: Crew
    name: str
    shelf: Shelf
    tickets: list[Ticket]  # of the ranges, each a `StashedTally` that is sorted by hash
    histograms: list[Histogram]  # likewise, one for each range

    @classmethod
    def of(
        cls,
        crew: Crew,
        name: str,
        source: Shelf,
        tickets: list[Ticket],
        tallies_in: Callable[[Any], list[StashedTally]],
        entries: int,
        least: int = 0,
    ) -> "Tallied":
        """Add up the tallies in some values of the `source`, which have so many `entries` in all.

        Hashes whose count is below `least` are forgotten. `name` names the step.
        """
        at_once = min(_TALLIED_AT_ONCE, crew.room // 300)
        # More ranges keep more threads busy, but one under a tenth of `at_once` is not worth it.
        ranges = max(-(-entries // at_once), min(crew.threads, 10 * entries // at_once), 1)
        ranges, shelf = min(ranges, _MOST_RANGES), crew.temporary
        ask = partial(source.ask, tickets)
        tasks = [partial(_added_up, tallies_in, i, ranges, least) for i in range(ranges)]
        made = crew.make(f"tally-{name}", tasks, ask, shelf, f"Adding up the {name}")
        histograms, own = zip(*made, strict=True)
        return cls(crew, name, shelf, list(own), list(histograms))

    @property
    def histogram(self) -> Histogram:
        counts, hashes = map(np.concatenate, zip(*self.histograms, strict=True))
        counts, places = np.unique(counts, return_inverse=True)
        return Histogram(counts, np.bincount(places, hashes, len(counts)).astype(np.int64))

    def picked(self, step: str, picks: Sequence[Callable[[Tally], Tally]]) -> Tally:
        """Fetch what a function picks from each range, and join it."""
        tasks = [
            partial(_picked, self.shelf, ticket, pick)
            for ticket, pick in zip(self.tickets, picks, strict=True)
        ]
        return Tally.joined([found for found, _ in self.crew.make(f"{step}-{self.name}", tasks)])

    def cutoff(self, most: int, highest: float = np.inf) -> tuple[float, int]:
        """Find the `most` commonest hashes among those whose count is at most `highest`.

        Return a count such that all above it belong to them, and how many with just that count do.
        """
        counts, hashes = self.histogram
        counts, hashes = counts[counts <= highest][::-1], hashes[counts <= highest][::-1]
        if (last := int(np.cumsum(hashes).searchsorted(most))) == len(counts):
            return -1, 0
        return float(counts[last]), most - int(hashes[:last].sum())

    def commonest(self, most: int) -> Tally:
        """Fetch so many of the commonest hashes, without their words. The lower hash wins a tie."""
        (cutoff, ties), picks = self.cutoff(most), []
        for histogram in self.histograms:
            picks.append(partial(_above, cutoff, ties))
            ties = max(ties - int(histogram.hashes[histogram.counts == cutoff].sum()), 0)
        return self.picked("common", picks)


def _added_up(
    tallies_in: Callable[[Any], list[StashedTally]],
    number: int,
    ranges: int,
    least: int,
    ask: Callable[[Any], list[Any]],
    scratch: Scratch,
) -> tuple[Histogram, StashedTally]:
    found = Tally.joined(list(chain(*ask(partial(_range_of, tallies_in, number, ranges))))).summed()
    # The copies of a document each count for a part of one, and those parts add up to a whole.
    counts = np.rint(found.counts).astype(np.int64)
    counts = counts.astype(np.min_scalar_type(counts.max(initial=0)))
    kept = np.flatnonzero(counts >= least)
    found = found._replace(counts=counts).at(kept[np.argsort(found.hashes[kept])])
    return Histogram(*np.unique(found.counts, return_counts=True)), found.stashed(scratch)


def _range_of(tallies_in: Any, number: int, ranges: int, value: Any) -> list[Tally]:
    return [tally.get(number, ranges) for tally in tallies_in(value)]


def _picked(shelf: Shelf, ticket: Ticket, pick: Any, *_: Any) -> tuple[Tally, None]:
    return pick(shelf.ask([ticket], StashedTally.get)[0]), None


def _above(cutoff: float, ties: int, tally: Tally) -> Tally:
    is_kept = tally.counts > cutoff
    is_kept[np.flatnonzero(tally.counts == cutoff)[:ties]] = True
    return Tally(tally.hashes[is_kept], tally.counts[is_kept])
