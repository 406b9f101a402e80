"""A worker's job: count a batch of documents, with a vocabulary of the batch's own."""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from dnmf._formats.readers import notes
from dnmf._formats.readers.corpus import documents, hashing, words
from dnmf._formats.readers.corpus.documents import Batch, LineError, Load
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._kernels.survey import unordered
from dnmf._types import Array


@dataclass(frozen=True)
class Counts:
    csr: tuple[Array, Array, Array]  # its columns are the terms in alphabetical order
    terms: tuple[Array, Array]  # their bytes and offsets
    hashes: Array  # of the terms, in the order of their first 16 bits
    columns: Array  # for each hash
    frequencies: Array  # for each hash: the documents that hold its term
    mark: int  # a hash of the documents, which adds up over batches in any order


@dataclass(frozen=True)
class Counted:
    batch: Batch  # without its text
    counts: list[Counts]
    checksum: int = 0
    spacing: tuple[int, int] = (0, 0)
    warnings: tuple[str, ...] = ()
    error: LineError | None = None  # only the driver can tell the line's number


def count_all(preparation: Preparation, loads: Callable[[], Iterable[Load]]) -> list[Counted]:
    with notes.collected() as heard:  # the driver gives the warnings
        found = _count_each(preparation, loads)
    return [*found[:-1], replace(found[-1], warnings=tuple(heard.doubts))] if found else []


def _count_each(preparation: Preparation, loads: Callable[[], Iterable[Load]]) -> list[Counted]:
    found: list[Counted] = []
    for load in loads():
        try:
            batch = load()
        except LineError as error:
            return [*found, Counted(Batch(None), [], error=error)]
        data, offsets = documents.buffers(batch.texts)
        limit = 2 * documents.BLOCK_BYTES // (2 * preparation.ngram_range[1] - 1)
        runs = documents.runs(np.diff(offsets), 2_000_000, limit)
        found.append(
            Counted(
                replace(batch, texts=None),
                [_count(batch.texts[run], preparation) for run in runs],
                zlib.crc32(data[offsets[0] : offsets[-1]]),
                words.spacing(batch.texts) if preparation.character_pairs is None else (0, 0),
            )
        )
    return found


def _count(texts: pa.Array, preparation: Preparation) -> Counts:
    pairs = preparation.character_pairs is not False
    terms, rows, numbers = words.split(texts, preparation.stop_words, preparation.joiners, pairs)
    if preparation.ngram_range != (1, 1):
        terms, rows, numbers = _grams(terms, rows, numbers, *preparation.ngram_range)

    order = words.alphabetical(terms)
    terms, places = documents.taken(terms, order), np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    numbers = places[numbers]
    # By columns first: that adds up the repeats and sorts the indices in linear time.
    ones = np.ones(len(rows), np.min_scalar_type(np.diff(documents.buffers(texts)[1]).max()))
    by_term = scipy.sparse.coo_array((ones, (rows, numbers)), (len(texts), len(terms))).tocsc()
    by_term.data = by_term.data.astype(np.min_scalar_type(by_term.data.max(initial=0)))
    block, hashes = by_term.tocsr(), words.hashes(terms)
    columns = np.argsort((hashes >> 48).astype(np.uint16), kind="stable").astype(np.int32)
    data, offsets = documents.buffers(terms)
    return Counts(
        (block.data, block.indices.astype(np.int32, copy=False), block.indptr),
        (data, offsets.astype(np.int32)),
        hashes[columns],
        columns,
        np.diff(by_term.indptr).astype(np.int32)[columns],
        unordered(block @ hashes),
    )


def _grams(
    spelled: pa.Array, rows: Array, numbers: Array, low: int, high: int
) -> tuple[pa.Array, Array, Array]:
    """From words to runs of `low` to `high` words: the terms, and each use's row and number."""
    terms, starts, grams = spelled, np.arange(len(rows)), numbers
    found: list[tuple[pa.Array, Array, Array]] = []
    for size in range(1, high + 1):
        if size > 1:
            ends = starts + size - 1
            whole = (ends < len(rows)) & (rows[starts] == rows[np.minimum(ends, len(rows) - 1)])
            starts, before, last = starts[whole], grams[whole], numbers[ends[whole]]
            grams, examples = hashing.distinct(
                before.astype(np.uint64) << 32 | last.astype(np.uint64)
            )
            halves = (
                documents.taken(terms, before[examples]),
                documents.taken(spelled, last[examples]),
            )
            terms = pc.binary_join_element_wise(*halves, documents.encoded([" "])[0])
        if size >= low:
            earlier = sum(len(each[0]) for each in found)
            found.append((terms, rows[starts], grams + earlier))
    all_terms, all_rows, all_numbers = zip(*found, strict=True)
    return pa.concat_arrays(all_terms), np.concatenate(all_rows), np.concatenate(all_numbers)
