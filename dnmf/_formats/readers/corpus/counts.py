"""Counting a share of the documents, in batches that each have a vocabulary of their own."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from dnmf._formats import row_table
from dnmf._formats.readers import kept
from dnmf._formats.readers.corpus import documents, terms, words
from dnmf._formats.readers.corpus.cleaning import Cleaning
from dnmf._formats.readers.corpus.documents import Batch
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._formats.readers.corpus.tallies import StashedTally, Tally, by_prefix
from dnmf._kernels.survey import unordered
from dnmf._storage.scratch import Scratch, Stash
from dnmf._types import Array

PRINTED_LIST = re.compile(r"""\[(['"])[^\n]{0,80}?\1,? ['"]""")


class Counts(NamedTuple):
    """The counts of one batch, put aside."""

    csr: Stash  # its columns are the batch's terms in alphabetical order
    tally: StashedTally  # the terms, with the number of documents that hold each
    columns: Stash  # the column of each term of the tally
    rows: Stash | None  # the labels and the kept columns, as a table in bytes
    copies: Stash | None  # for each document, how often the corpus has it


class Size(NamedTuple):
    rows: int
    entries: int
    terms: int


@dataclass
class Summary:
    """What the driver hears of a share's counts."""

    sizes: list[Size] = field(default_factory=list)  # of each batch
    types: list[kept.Types] = field(default_factory=list)  # of each batch's `rows`
    mark: int = 0  # a hash of the documents, which adds up over batches in any order
    has_text_labels: bool = False
    are_tokens: bool = False  # whether the documents are lists of tokens
    look_like_lists: bool = False  # whether they are strings such as "['a', 'b']"
    dropped: Any = 0  # as in `Cleaned`
    examples: dict[int, str] = field(default_factory=dict)  # the text of some, by their hashes


@dataclass(frozen=True)
class Counter:
    """The work of counting a share. The same share always gives the same batches."""

    preparation: Preparation
    keep: tuple[str, ...]  # the names of the kept columns
    limit: int  # about the most bytes of text that are counted at once
    cleaning: Cleaning | None = None

    def __call__(self, batches: Iterator[Batch], scratch: Scratch) -> tuple[Summary, list[Counts]]:
        summary, found = Summary(), list[Counts]()
        for group in documents.grouped(batches, self.limit // 4):
            texts, rows = documents.texts_of(group), self._rows(group, summary)
            for run in documents.runs(np.diff(documents.buffers(texts)[1]), 2_000_000, self.limit):
                own = None if rows is None else scratch.put(row_table.to_bytes(rows[run]))
                found.append(self._counted(texts[run], own, summary, scratch))
        summary.types = summary.types and [kept.Types.common(summary.types)]
        return summary, found

    def _rows(self, group: list[Batch], summary: Summary) -> pa.Table | None:
        """Return the batches' labels and kept columns as one table, if they have any."""
        tables = []
        for batch in group:
            table = kept.table_of(self.keep, batch.kept)
            if batch.labels is not None:
                labels = documents.encoded(map(str, batch.labels))
                table = pa.Table.from_arrays(
                    [labels, *table.columns], [row_table.LABEL, *self.keep]
                )
                summary.has_text_labels |= isinstance(batch.labels[0], str)
            tables.append(table)
        summary.types.append(kept.Types.of(rows := row_table.joined(tables), group[0].guesses))
        if any(batch.labels is None for batch in group):  # then no row gets a label
            summary.types[-1] = summary.types[-1].with_nulls(row_table.LABEL)
        return rows if rows.num_columns else None

    def _counted(
        self, texts: pa.Array, rows: Stash | None, summary: Summary, scratch: Scratch
    ) -> Counts:
        copies = None
        summary.are_tokens |= documents.are_tokens(texts)
        summary.look_like_lists |= bool(PRINTED_LIST.match(documents.as_text(texts[0])))
        if self.cleaning:
            texts, copies, dropped, examples = self.cleaning.applied(texts)
            summary.dropped += dropped
            summary.examples = examples | summary.examples
        spelled, block = _by_alphabet(terms.uses_in(texts, self.preparation), texts)
        hashes = words.hashes(spelled)
        # All copies of a document count as one document together.
        weights = None if copies is None else np.repeat(1 / copies, np.diff(block.indptr))
        frequencies = np.bincount(block.indices, weights, len(hashes))
        frequencies = frequencies.astype(np.int32) if copies is None else frequencies
        summary.sizes.append(Size(len(texts), block.nnz, len(hashes)))
        summary.mark += unordered(block @ hashes)
        return Counts(
            scratch.put(block.data, block.indices.astype(np.int32, copy=False), block.indptr),
            Tally(hashes, frequencies, spelled).at(order := by_prefix(hashes)).stashed(scratch),
            scratch.put(order),
            rows,
            None if copies is None else scratch.put(copies),
        )


def tallies_in(batches: Iterable[Counts]) -> list[StashedTally]:
    return [batch.tally for batch in batches]


def _by_alphabet(uses: terms.Uses, texts: pa.Array) -> tuple[pa.Array, scipy.sparse.csr_array]:
    """Return the terms in alphabetical order, and how often each document has each of them."""
    order = words.alphabetical(uses.terms)
    places: Array = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    # By columns first: that adds up the repeats and sorts the indices in linear time.
    ones = np.ones(len(uses.rows), np.min_scalar_type(np.diff(documents.buffers(texts)[1]).max()))
    entries = ones, (uses.rows, places[uses.numbers])
    by_term = scipy.sparse.coo_array(entries, (len(texts), len(order))).tocsc()
    by_term.data = by_term.data.astype(np.min_scalar_type(by_term.data.max(initial=0)))
    return documents.taken(uses.terms, order), by_term.tocsr()
