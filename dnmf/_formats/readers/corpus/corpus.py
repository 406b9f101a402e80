"""A corpus to a document-term matrix, out of core and in one reading of the text.

Each batch is counted with a vocabulary of its own, and its counts are put aside where they were
made. The corpus's terms are chosen from the sum of the batches' tallies. `clean` takes one more
reading, before the counting.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dnmf._engine.resources import Resources, current_client
from dnmf._engine.stream import computed
from dnmf._errors import EmptyError
from dnmf._formats import frequencies, row_ids
from dnmf._formats.frequencies import Frequencies
from dnmf._formats.labels import Labels, extended, in_arrow
from dnmf._formats.matrix import Features, Matrix, Purpose
from dnmf._formats.readers import notes
from dnmf._formats.readers.corpus import cleaning, counts, documents, vocabulary, words
from dnmf._formats.readers.corpus.chunks import ChangedError, Chunks, Lookup
from dnmf._formats.readers.corpus.cleaning import Cleaning
from dnmf._formats.readers.corpus.counts import Counter
from dnmf._formats.readers.corpus.crew import Crew, Made
from dnmf._formats.readers.corpus.documents import Part
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._formats.readers.corpus.shares import Text
from dnmf._formats.readers.corpus.stop_words import ENGLISH
from dnmf._formats.readers.corpus.tallies import Tallied
from dnmf._storage.witness import UnseenError
from dnmf._types import Array

logger = logging.getLogger("dnmf")

# Counts of up to this many bytes are fetched from the workers. The steps that follow are then
# quicker in this process, and the matrix no longer depends on the workers or on the text.
_FETCHED_BYTES = 4e6


@dataclass(frozen=True)
class Corpus:
    parts: list[Part]
    given: dict[str, Any]  # the options of `Preparation` that the user gave
    origin: dict[str, Any]  # the options that said where the text lies, for a model to remember
    keep: tuple[str, ...] = ()  # the names of the columns that the parts' batches keep
    may_count_rows: bool = False  # whether the labels are an index that may only count the rows
    checksums: tuple[int, ...] | None = None  # of the text, once it has been read
    # The hashes of a model's earlier batches, if their counts had a say in the choice of terms.
    earlier_batches: tuple[str, ...] = ()
    lines: Array | None = None  # the hashes of the lines that `clean` dropped when it was read

    def preparation(self, model: Features | None, purpose: Purpose) -> tuple[Preparation, bool]:
        """How to prepare this text for a model, and whether with the model's words."""
        if model is None or model.names is None:
            return Preparation(**self.given), False
        if model.text is None:
            # Nothing tells how its text was prepared, but none of its words was a stop word.
            unknown: dict[str, Any] = {"joiners": False, "character_pairs": False, "splitting": 1}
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
        """Read the text: with the current client's workers, or else on this process's threads."""
        if not self.parts:
            raise EmptyError("It holds no documents.")
        client = current_client()
        client = client if client and not client.asynchronous and client.nthreads() else None
        with Resources(client).scheduler(self.parts[0].loads) as (scheduler, driver):
            text = Text(self.parts, scheduler)

            def read(crew: Crew) -> Matrix:
                return crew.outlasting_losses(partial(self._read, text, crew, model, purpose))

            if scheduler.client and text.is_portable:
                try:
                    return read(Crew(scheduler, driver, is_remote=True))
                except (OSError, UnseenError) as error:
                    if self.parts[0].place is None:
                        raise
                    fault = str(error).partition(". ")[0]
                    logger.warning("%s. This process reads the text instead.", fault)
            return read(Crew(scheduler, driver, is_remote=False))

    def _read(self, text: Text, crew: Crew, model: Features | None, purpose: Purpose) -> Matrix:
        preparation, keeps_words = self.preparation(model, purpose)
        old = model if model is not None and keeps_words else Features(0, [], np.empty(0))
        # Rows that are only to be scored must not depend on the other rows that come with them.
        learns = not keeps_words or purpose != "transform"
        chunks = self._counted(text, crew, preparation, old.frequencies.lines, learns)
        cleaned, counted = chunks.counter.cleaning, chunks.counted
        total = sum(size.rows for size in chunks.sizes) - (cleaned.extra if cleaned else 0)
        seen, adds = (
            total + (old.text or {}).get("documents", 0),
            keeps_words and purpose == "update",
        )

        terms: Any = extended(old.names or [], [])
        hashes, idf, earlier, own = hashes_of(terms), old.idf, old.frequencies, None
        if learns or (idf is None and preparation.weighting == "tfidf"):
            entries, new = sum(size.terms for size in chunks.sizes), None
            tallied = Tallied.of(
                crew, "terms", crew.shelf, chunks.tickets, counts.tallies_in, entries
            )
            if not keeps_words:
                limits, most = preparation.limits(total), preparation.max_features
                new = vocabulary.chosen(tallied, limits, hashes, earlier, most)
            own = _frequencies(tallied, len(new.terms if new else terms), total, chunks)
            if idf is None and preparation.weighting == "tfidf":
                idf = idf_of(total, own.of(hashes))
            if adds:
                limits = preparation.later_limits(earlier, own, len(terms))
                new = vocabulary.chosen(tallied, limits, hashes, earlier)
            if new:
                terms, hashes = extended(terms, new.terms), np.append(hashes, new.hashes)
                idf = None if idf is None else np.append(idf, idf_of(seen, new.frequencies))
        if not terms:
            raise ValueError(
                f"No words are left in its {total:,} documents. Lower min_df, raise max_df, or "
                f"use fewer stop_words. Now min_df={preparation.min_df}."
                + " Or pass clean=False, since copies count once." * preparation.clean
                + " `token_pattern` sees the text in lower case." * bool(preparation.token_pattern)
            )
        lookup = Lookup.of(hashes, idf if preparation.weighting == "tfidf" else None)
        if keeps_words:
            self._report(old, preparation, chunks.known_fraction(lookup))

        record = self._record(preparation, chunks, old.text or {}) | {"documents": seen}
        record = old.text if old.text is not None and purpose != "update" else record
        record = record | ({"cleaned": _cleaned(cleaned, counted)} if cleaned else {})
        source = replace(
            self,
            checksums=_checksums(counted),
            earlier_batches=earlier.batches * adds,
            lines=cleaned.lines if cleaned else None,
        )
        (labels, kept), idf = chunks.rows(), np.empty(0) if lookup.idf is None else lookup.idf
        seen_batches = (each for made in counted for each in made.report.seen if each.rows)
        if self.may_count_rows and row_ids.are_row_numbers(each.span for each in seen_batches):
            labels = None
        for name in chunks.all_null:
            notes.warn(f"No row has a value for {name!r}, which `keep` names.")
        if label := self.origin.get("label_column"):  # a table has named its own already
            is_text = any(made.report.summary.has_text_labels for made in counted)
            notes.key_rows(label, "string" if is_text else None)
        data = chunks.data(lookup)
        return Matrix(data, labels, terms, idf, record, source, own, kept, chunks.weights())

    def _record(self, preparation: Preparation, chunks: Chunks, old: dict[str, Any]) -> Any:
        """Return how the text was read, as JSON. `old` is the same of the model that it is for."""
        are_tokens = any(made.report.summary.are_tokens for made in chunks.counted)
        if any(made.report.summary.look_like_lists for made in chunks.counted):
            notes.warn(
                "Its documents look like lists of tokens that became strings, as in CSV or a "
                "Dask frame. They are split again; to avoid that, give Parquet or a list."
            )
        if old.get("tokens", are_tokens) != are_tokens:
            notes.warn(
                f"The model was fitted to {'strings' if are_tokens else 'lists of tokens'}, and "
                "these documents are not, so their terms may differ. Give it the same form."
            )
        if are_tokens and not preparation.has_own_stop_words:
            preparation = replace(preparation, stop_words=())
        # One batch that lacks the kept columns does not make a model forget them.
        keep = [*self.keep] or old.get("keep", [])
        return (
            preparation.record()
            | self.origin
            | {"keep": keep, "tokens": old.get("tokens", are_tokens)}
        )

    def _counted(
        self, text: Text, crew: Crew, preparation: Preparation, lines: Array, learns: bool
    ) -> Chunks:
        """Count all documents. `lines` are those that a model drops, if the text is cleaned."""
        shares, expected = text.shares(crew) if crew.is_remote else [], self.checksums
        cleaned = Cleaning(lines) if preparation.clean else None
        if cleaned and learns:
            title = "Looking for copies and recurring lines"
            hashed = text.read(crew, shares, "hash-text", cleaning.hash_all, crew.temporary, title)
            if not any(made.report.summary for made in hashed):
                raise EmptyError("It holds no documents.")
            cleaned, expected = (
                cleaning.found_in(crew, hashed, lines),
                expected or _checksums(hashed),
            )
        # Counting takes about twelve times the memory of the text, and more for runs of words.
        limit = min(2 * documents.BLOCK_BYTES, crew.room // 12)
        limit = max(limit // (2 * preparation.ngram_range[1] - 1), 1)
        counter = Counter(preparation, self.keep, limit, cleaned)
        counted = text.read(crew, shares, "count-words", counter, crew.shelf, "Counting words")
        if expected not in (None, _checksums(counted)):
            raise ChangedError("The text has changed since it was read.")
        chunks = Chunks(crew, counter, shares, counted)
        if not chunks.sizes:
            raise EmptyError("It holds no documents.")
        size = sum(20 * each.rows + 5 * each.entries + 30 * each.terms for each in chunks.sizes)
        if crew.is_remote and size <= _FETCHED_BYTES:
            pairs = zip(counted, crew.bring_home(chunks.tickets), strict=True)
            return replace(chunks, counted=[Made(made.report, ticket) for made, ticket in pairs])
        if crew.is_remote and cleaned and cleaned.copies:
            holders = list(dict.fromkeys(ticket.holder or "" for ticket in chunks.tickets))
            cleaned = replace(cleaned, copies=cleaned.copies.later(holders, shares))
        return replace(chunks, counter=replace(counter, cleaning=cleaned))

    def texts_at(self, rows: Collection[int]) -> dict[int, str]:
        """Return the text of these rows, and read no further than the last of them."""
        found, first = dict[int, str](), 0
        for part in self.parts:
            is_graph = isinstance(part.loads, Delayed)
            with notes.collected(), notes.blaming(part.place):
                (loads,) = computed([part.loads]) if is_graph else [part.loads()]
                for load in loads:
                    texts = load().texts
                    own = (row for row in rows if 0 <= row - first < len(texts))
                    found |= {row: documents.as_text(texts[row - first]) for row in own}
                    first += len(texts)
                    if len(found) == len(rows):
                        return found
        return found

    def _report(self, model: Features, preparation: Preparation, share: float | None) -> None:
        """`share` is that of the text's entries whose terms the model has."""
        notes.say(f"prepared for the model, whose words are {share or 0:.0%} of the entries")
        if share == 0:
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


def _checksums(shares: list[Made]) -> tuple[int, ...]:
    return tuple(checksum for made in shares for checksum in made.report.checksums)


def _frequencies(tallied: Tallied, columns: int, total: int, chunks: Chunks) -> Frequencies:
    """Return what a model with so many columns remembers of a text with `total` documents."""
    hashes, numbers, _ = tallied.commonest(columns + frequencies.SPARE_TERMS)
    mark = sum(made.report.summary.mark for made in chunks.counted) % 2**64
    found = Frequencies(hashes, numbers.astype(np.float32), total, (f"{mark:016x}",))
    return replace(found, lines=cleaned.lines) if (cleaned := chunks.counter.cleaning) else found


def _cleaned(cleaned: Cleaning, counted: list[Made]) -> dict[str, Any]:
    """Tell the user what cleaning has done, and return the same as JSON."""
    summaries = [made.report.summary for made in counted]
    examples = {line: text for each in summaries[::-1] for line, text in each.examples.items()}
    facts = cleaned.facts(sum((each.dropped for each in summaries), np.zeros(2, int)), examples)
    lines = ", ".join(f"{each['line']!r} in {each['documents']:,}" for each in facts["commonest"])
    if cleaned.shown or cleaned.extra or not len(cleaned.lines):
        notes.say(f"{cleaned.extra:,} documents are copies, which count once with their originals")
    notes.say(
        f"dropped {len(cleaned.lines):,} recurring lines in {facts['dropped_lines']:,} places"
        + f", most often {lines}" * bool(lines)
    )
    if emptied := facts["emptied_documents"]:
        notes.say(f"{emptied:,} documents have no other line")
    if 2 * emptied > sum(size.rows for each in summaries for size in each.sizes):
        notes.warn(
            f"Most documents ({emptied:,}) have nothing but lines that recur, so `clean` leaves "
            "them empty. If those lines are the content, pass clean=False."
        )
    return facts
