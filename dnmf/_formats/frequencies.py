"""In how many documents each term is, over all the text that a model has seen."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dnmf._types import Array

# A model also counts the documents of terms that are not among its columns, since an update may
# make them columns. It keeps the counts of this many more terms than it has columns.
SPARE_TERMS = 1_000_000
# A model keeps the hashes of this many of its latest batches, to notice one that is given again.
REMEMBERED = 1000
# `clean` drops at most this many distinct lines, since a model must remember them.
MOST_LINES = 200_000


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Terms are known by their hashes, since only those in the text at hand need a spelling."""

    hashes: Array = field(default_factory=lambda: np.empty(0, np.uint64))  # rising
    counts: Array = field(default_factory=lambda: np.empty(0, np.float32))
    documents: float = 0
    batches: tuple[str, ...] = ()  # a hash of each text that was counted
    # The hashes of the lines that `clean` drops. Those of the latest text come first.
    lines: Array = field(default_factory=lambda: np.empty(0, np.uint64))

    def of(self, hashes: Array) -> Array:
        if not len(self.hashes):
            return np.zeros(len(hashes), np.float32)
        places = np.minimum(self.hashes.searchsorted(hashes), len(self.hashes) - 1)
        return self.counts[places] * (self.hashes[places] == hashes)

    def has(self, other: "Frequencies | None") -> bool:
        return other is not None and not set(other.batches).isdisjoint(self.batches)

    def faded(self, kept: float) -> "Frequencies":
        return replace(self, counts=self.counts * np.float32(kept), documents=self.documents * kept)

    def joined(self, later: "Frequencies", columns: int) -> "Frequencies":
        """Beyond its room, the rarest terms are forgotten; of equals, those that `later` lacks."""
        earlier = later.of(self.hashes) == 0
        hashes = np.append(later.hashes, self.hashes[earlier])
        counts = np.append(later.counts + self.of(later.hashes), self.counts[earlier])
        kept, room = np.flatnonzero(counts), columns + SPARE_TERMS
        if len(kept) > room:
            kept = np.sort(np.argsort(-counts, kind="stable")[:room])
        kept = kept[np.argsort(hashes[kept], kind="stable")]
        batches = (*self.batches, *later.batches)[-REMEMBERED:]
        lines = np.append(later.lines, self.lines[~np.isin(self.lines, later.lines)])[:MOST_LINES]
        documents = self.documents + later.documents
        return Frequencies(hashes[kept], counts[kept], documents, batches, lines)

    def stored(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the arrays by the names under which they are stored, and the rest as JSON."""
        arrays = {"term_hashes": self.hashes, "term_counts": self.counts}
        arrays |= {"line_hashes": self.lines} if len(self.lines) else {}
        return arrays, {"documents": self.documents, "batches": [*self.batches]}

    @classmethod
    def from_stored(
        cls, hashes: Any, counts: Any, lines: Any, note: dict[str, Any]
    ) -> "Frequencies":
        found = cls(hashes, counts, note["documents"], tuple(note["batches"]))
        return found if lines is None else replace(found, lines=lines)
