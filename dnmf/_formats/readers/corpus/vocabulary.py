"""Choosing a corpus's terms from the tally of all that it uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dnmf._formats import labels
from dnmf._formats.frequencies import Frequencies
from dnmf._formats.readers.corpus import words
from dnmf._formats.readers.corpus.tallies import Tallied, Tally, within
from dnmf._types import Array


@dataclass(frozen=True)
class Vocabulary:
    terms: Sequence[str]
    hashes: Array
    frequencies: Array  # the number of documents that hold each term


def chosen(
    tallied: Tallied,
    limits: tuple[float, float],
    known: Array,
    earlier: Frequencies,
    most: int | None = None,
) -> Vocabulary:
    """Return the terms within the limits whose hashes are not `known`, in alphabetical order.

    A term's `earlier` count is added to its own. With `most`, only so many of the commonest are
    chosen, and the alphabet settles ties. That is for a first text, which has no earlier counts.
    """
    cutoff, ties = (-1, 0) if most is None else tallied.cutoff(most, limits[1])
    known, ranges, picks = np.sort(known), len(tallied.tickets), []
    for number in range(ranges):  # each range is sent only its own part of what the model knows
        span = within(earlier.hashes, number, ranges)
        own = Frequencies(earlier.hashes[span], earlier.counts[span])
        picks.append(
            partial(_picked, limits, cutoff, ties, known[within(known, number, ranges)], own)
        )
    found = tallied.picked("choose", picks)
    order = words.alphabetical(found.words)
    if most is not None:
        order = order[np.sort(np.argsort(-found.counts[order], kind="stable")[:most])]
    hashes, counts, terms = found.at(order)
    return Vocabulary(labels.from_arrow(terms), hashes, counts)


def _picked(
    limits: tuple[float, float],
    cutoff: float,
    ties: int,
    known: Array,
    earlier: Frequencies,
    tally: Tally,
) -> Tally:
    """Return one range's candidates. Of those whose count is `cutoff`, only `ties` can win."""
    counts = tally.counts + earlier.of(tally.hashes).astype(float)
    passes = (limits[0] <= counts) & (counts <= limits[1]) & ~np.isin(tally.hashes, known)
    tied = np.flatnonzero(passes & (counts == cutoff))
    tied = tied[words.alphabetical(tally.at(tied).words)[:ties]]
    places = np.append(np.flatnonzero(passes & (counts > cutoff)), tied)
    return tally._replace(counts=counts).at(places)
