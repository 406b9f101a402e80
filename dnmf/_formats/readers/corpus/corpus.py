"""A corpus to a document-term matrix, out of core and in one reading of the text.

Workers count each batch with a vocabulary of its own, and the driver puts the counts aside. Once
the corpus's terms are chosen, each batch only has its columns renumbered.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
from dask.delayed import Delayed

from dnmf._engine.stream import computed
from dnmf._formats import spool
from dnmf._formats.labels import Labels, extended, in_arrow
from dnmf._formats.matrix import Features, Matrix, Purpose
from dnmf._formats.readers import notes
from dnmf._formats.readers.corpus import documents, vocabulary, words, workers
from dnmf._formats.readers.corpus.documents import Part
from dnmf._formats.readers.corpus.hashing import Index
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._formats.readers.corpus.stop_words import ENGLISH
from dnmf._formats.readers.corpus.vocabulary import Stashed
from dnmf._storage.scratch import Scratch, Stash
from dnmf._threads import in_order
from dnmf._types import Array

# Chinese, Thai and the like count as split into words already, if this share of their characters
# lies in short runs between spaces.
_SPACED = 0.8


class ChangedError(ValueError):
    """The text is not what it was when it was first counted."""


@dataclass(frozen=True)
class Corpus:
    parts: list[Part]
    given: dict[str, Any]  # the options of `Preparation` that the user gave
    origin: dict[str, Any]  # the options that said where the text lies, for a model to remember
    checksums: tuple[int, ...] | None = None  # of the text, once it has been read
    after: tuple[str, ...] = ()  # the earlier batches whose counts its terms were chosen with

    def preparation(self, model: Features | None, purpose: Purpose) -> tuple[Preparation, bool]:
        """How to prepare this text for a model, and whether with the model's words."""
        if model is None or model.names is None:
            return Preparation(**self.given), False
        if model.text is None:
            # Nothing tells how its text was prepared, but none of its words was a stop word.
            unknown: dict[str, Any] = {"joiners": False, "character_pairs": False}
            unknown["stop_words"] = tuple(sorted(ENGLISH.difference(model.names)))
            weighting: dict[str, Any] = {} if model.idf is None else {"weighting": "tfidf"}
            if purpose == "init" and self.given:
                return Preparation(**weighting | self.given), False
            return Preparation(**unknown | self.given | weighting), True
        own = Preparation.of(model.text)
        if purpose == "init" and own.differs_from(self.given):
            return replace(own, **self.given), False
        return own, True

    def matrix(self, model: Features | None = None, purpose: Purpose = "transform") -> Matrix:
        preparation, keeps_words = self.preparation(model, purpose)
        tally = _Tally.of(self.parts, preparation)
        if preparation.character_pairs is None:
            preparation = replace(preparation, character_pairs=not tally.is_spaced)
            if tally.is_spaced:
                notes.say("spaces part the words of its Asian script, so no character pairs")
                tally = _Tally.of(self.parts, preparation)
        if self.checksums not in (None, tuple(tally.checksums)):
            raise ChangedError("The text has changed since it was read.")
        batches, total = tally.batches, sum(batch.rows for batch in tally.batches)
        if not total:
            raise ValueError("It holds no documents.")

        old = model if model is not None and keeps_words else Features(0, [], np.empty(0))
        terms: Any = extended(old.names or [], [])
        hashes, idf, earlier = hashes_of(terms), old.idf, old.frequencies
        seen, new = total + (old.text or {}).get("documents", 0), None
        if not keeps_words:
            limits = preparation.limits(total)
            new = vocabulary.chosen(batches, limits, hashes, earlier, preparation.max_features)
        own = vocabulary.counted(batches, len(new.terms if new else terms))
        if idf is None and preparation.weighting == "tfidf":
            idf = idf_of(total, own.of(hashes))
        if adds := keeps_words and purpose == "update":
            limits = preparation.later_limits(earlier, own, len(terms))
            new = vocabulary.chosen(batches, limits, hashes, earlier)
        if new:
            terms, hashes = extended(terms, new.terms), np.append(hashes, new.hashes)
            more = idf_of(seen, new.frequencies)
            idf = None if idf is None else np.append(idf, more)
        if not terms:
            raise ValueError(
                f"No words are left in its {total:,} documents. Lower min_df, raise max_df, or "
                "use fewer stop_words."
            )
        idf = idf if preparation.weighting == "tfidf" else None
        data, known = _renumbered(tally, hashes, idf)
        if keeps_words:
            self._report(old, preparation, known, sum(batch.entries for batch in batches))
        record = preparation.record() | self.origin | {"documents": seen}
        if old.text is not None and purpose != "update":
            record = old.text
        source = replace(self, checksums=tuple(tally.checksums), after=earlier.batches * adds)
        labels = tally.labels if len(tally.labels) == total else None
        if name := self.origin.get("label_column"):  # a table has named its own already
            notes.key_rows(name, "string" if tally.has_text_labels else None)
        idf = np.empty(0) if idf is None else idf
        return Matrix(data, labels, terms, idf, record, source, own)

    def texts_at(self, rows: Collection[int]) -> dict[int, str]:
        """It reads no further than the last of them."""
        found, first = dict[int, str](), 0
        for part in self.parts:
            is_graph = isinstance(part.loads, Delayed)
            with notes.collected(), notes.blaming(part.place):
                (loads,) = computed([part.loads]) if is_graph else [part.loads()]
                for load in loads:
                    texts = load().texts
                    own = (row for row in rows if 0 <= row - first < len(texts))
                    found |= {row: texts[row - first].as_py() or "" for row in own}
                    first += len(texts)
                    if len(found) == len(rows):
                        return found
        return found

    def _report(self, model: Features, preparation: Preparation, kept: int, entries: int) -> None:
        notes.say(
            f"prepared for the model, whose words are {kept / (entries or 1):.0%} of the entries"
        )
        if entries and not kept:
            report_no_word(model)
        if ignored := preparation.differs_from(self.given):
            notes.warn(
                "The text is prepared as the model's was, and not with the given "
                f"{', '.join(ignored)}. Leave such options out."
            )


def hashes_of(terms: Sequence[str]) -> Array:
    is_arrow = isinstance(terms, Labels)
    return words.hashes(in_arrow(terms).combine_chunks() if is_arrow else documents.encoded(terms))


def idf_of(total: float, frequencies: Array) -> Array:
    return np.log((1 + total) / (1 + frequencies.astype(float))) + 1


def report_no_word(model: Features) -> None:
    problem = f"No word of the text is among the model's ({notes.some(model.names or ())})."
    if model.text is None and model.idf is None:
        raise ValueError(f"{problem} Was the model fitted to text?")
    notes.warn(f"{problem} Each document counts as empty.")


@dataclass
class _Tally:
    """What the workers have sent."""

    scratch: Scratch = field(default_factory=Scratch)
    batches: list[Stashed] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)
    is_spaced: bool = False
    has_text_labels: bool = False

    @classmethod
    def of(cls, parts: list[Part], preparation: Preparation) -> "_Tally":
        self, spacing, doubts = cls(), np.zeros(2, int), dict[str, str]()
        place, line = None, 1
        for part, counted in workers.counted(parts, preparation) if parts else ():
            if part.place != place:
                place, line = part.place, 1
            if counted.error is not None:
                before, problem = counted.error.args
                with notes.blaming(place):
                    raise ValueError(f"{'Line' if place else 'Record'} {line + before} {problem}")
            for doubt, where in counted.batch.doubts.items():
                if isinstance(where, int):
                    where = f"{place}, line {line + where}," if place else f"Record {line + where}"
                doubts.setdefault(doubt, where)
            for warning in counted.warnings:
                notes.warn(warning)
            line += counted.batch.lines
            self.batches += [Stashed.of(counts, self.scratch) for counts in counted.counts]
            self.labels += map(str, own := counted.batch.labels or ())
            self.has_text_labels |= any(isinstance(label, str) for label in own[:1])
            self.checksums.append(counted.checksum)
            spacing += counted.spacing
        for doubt, where in doubts.items():
            notes.warn(f"{where} {doubt}")
        self.is_spaced = bool(spacing[1] > _SPACED * spacing[0])
        return self


def _renumbered(tally: _Tally, hashes: Array, idf: Array | None) -> tuple[Any, int]:
    """The matrix whose columns have these hashes, and the number of its entries."""
    index, arguments, known = Index(hashes), [], 0

    def columns_of(batch: Stashed) -> tuple[Array, int]:
        (own, frequencies), (columns,) = batch.tally.get(), batch.columns.get()
        places, numbers = index.places(own), np.empty(len(own), np.int32)
        numbers[columns] = places
        return numbers, int(frequencies.sum(where=places >= 0))

    for batch, (numbers, entries) in zip(
        tally.batches, in_order(columns_of, tally.batches), strict=True
    ):
        weights = () if idf is None else (idf[numbers],)
        arguments.append((batch.csr, tally.scratch.put(numbers, *weights), len(hashes)))
        known += entries
    edges = np.cumsum([0, *(batch.rows for batch in tally.batches)]).tolist()
    largest = max(8 * batch.entries + 4 * batch.rows for batch in tally.batches)
    data = spool.from_stashes(
        tally.scratch, _block, arguments, edges, len(hashes), np.float32, True, largest
    )
    return data, known


def _block(csr: Stash, columns: Stash, width: int) -> Any:
    return renumbered(csr.get(), width, *columns.get())


def renumbered(
    csr: tuple[Array, ...], width: int, numbers: Array, weights: Array | None = None
) -> Any:
    """A CSR block with column j moved to `numbers[j]`, or dropped if that is −1.

    With `weights`, each column is scaled by its weight, and then each row to length one.
    """
    data, indices, indptr = csr
    data, moved = data.astype(np.float32), numbers.take(indices)
    if weights is not None:
        data *= weights.take(indices)
    if len(numbers) and numbers.min() < 0:
        kept = np.flatnonzero(moved >= 0)
        data, moved, indptr = data[kept], moved[kept], kept.searchsorted(indptr)
    block = scipy.sparse.csr_array((data, moved, indptr.astype(np.int32)), (len(indptr) - 1, width))
    block.sort_indices()
    if weights is not None:
        lengths = np.sqrt(block.power(2).sum(axis=1))
        block.data /= np.repeat(np.where(lengths > 0, lengths, 1), np.diff(block.indptr))
    return block
