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


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Terms are known by their hashes, since only those in the text at hand need a spelling."""

    hashes: Array = field(default_factory=lambda: np.empty(0, np.uint64))  # rising
    counts: Array = field(default_factory=lambda: np.empty(0, np.float32))
    documents: float = 0
    batches: tuple[str, ...] = ()  # a hash of each text that was counted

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
        return Frequencies(hashes[kept], counts[kept], self.documents + later.documents, batches)

    def stored(self) -> tuple[Array, Array, dict[str, Any]]:
        return self.hashes, self.counts, {"documents": self.documents, "batches": [*self.batches]}

    @classmethod
    def from_stored(cls, hashes: Any, counts: Any, note: dict[str, Any]) -> "Frequencies":
        return cls(hashes, counts, note["documents"], tuple(note["batches"]))
