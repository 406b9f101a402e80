"""From the batches' counts, wherever they lie, to a lazy matrix with its labels and weights.

Each batch is one chunk of rows. It only has its columns renumbered, whenever it is read. If workers
have the counts, a chunk also carries the recipe for them. So it outlives any worker, and the
cluster too, at the price of counting its text again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from dnmf._engine.shelf import Shelf, Ticket
from dnmf._formats import labels, matrix, row_table, spool
from dnmf._formats.readers import kept
from dnmf._formats.readers.corpus.counts import Counter, Counts, Size
from dnmf._formats.readers.corpus.crew import Crew, Made
from dnmf._formats.readers.corpus.shares import Share
from dnmf._formats.row_table import LABEL, LazyLabels, RowTable
from dnmf._storage.scratch import Stash
from dnmf._threads import in_order
from dnmf._types import Array, DaskArray


class ChangedError(ValueError):
    """The text is not what it was when it was first counted."""


class Lookup(NamedTuple):
    """Finds a matrix's columns by their terms' hashes."""

    hashes: Array  # rising
    columns: Array  # of each hash
    idf: Array | None  # of each column, under TF-IDF

    @classmethod
    def of(cls, hashes: Array, idf: Array | None) -> "Lookup":
        order = np.argsort(hashes, kind="stable")
        return cls(hashes[order], order.astype(np.int32), idf)

    def columns_of(self, hashes: Array) -> Array:
        """Return the column of each hash, or −1."""
        places = self.hashes.searchsorted(hashes).clip(max=len(self.hashes) - 1)
        return np.where(self.hashes[places] == hashes, self.columns[places], np.int32(-1))

    def moves(self, hashes: Array, own: Array) -> tuple[Array, ...]:
        """Return the matrix's column for each of a batch's columns, and under TF-IDF its IDF.

        `own` has the batch's column for each of the `hashes`.
        """
        numbers = np.empty(len(own), np.int32)
        numbers[own] = self.columns_of(hashes)
        return (numbers,) if self.idf is None else (numbers, self.idf[numbers])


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
        stays = np.flatnonzero(moved >= 0)
        data, moved, indptr = data[stays], moved[stays], stays.searchsorted(indptr)
    block = scipy.sparse.csr_array((data, moved, indptr.astype(np.int32)), (len(indptr) - 1, width))
    block.sort_indices()
    if weights is not None:
        lengths = np.sqrt(block.power(2).sum(axis=1))
        block.data /= np.repeat(np.where(lengths > 0, lengths, 1), np.diff(block.indptr))
    return block


@dataclass(frozen=True)
class _Shared:
    """What all chunks need. It is sent to each worker once."""

    counter: Counter
    lookup: Lookup | None = None

    def __sizeof__(self) -> int:
        """Report a large size, so that the engine sends this once to each worker."""
        cleaning = self.counter.cleaning
        arrays = (each for each in self.lookup or () if each is not None)
        return sum(each.nbytes for each in arrays) + (10**6 if cleaning else 0)


@dataclass(frozen=True)
class _Recipe:
    """Where one batch's counts lie, and how to make them again."""

    shelf: Shelf
    ticket: Any
    share: Share
    checksums: tuple[int, ...]
    number: int  # of the batch within its share

    def read(self, function: Callable[[Counts], Any], shared: _Shared) -> Any:
        """Return `function` of the counts. It runs where they lie."""
        of_batch = partial(_of_batch, function, self.number)
        again = partial(self._count_again, shared.counter)
        return self.shelf.get(self.ticket.key, [self.ticket.holder], of_batch, again)

    def _count_again(self, counter: Counter) -> list[Counts]:
        report, batches = self.share(counter, self.shelf.scratch)
        if report.checksums != self.checksums:
            raise ChangedError(
                f"{self.share.parts[0].place or 'The text'} has changed since it was read, and the "
                "worker that had its counts is gone. Read it again; `dnmf convert` stores counts."
            )
        return batches


@dataclass
class Chunks:
    """A corpus that has been counted. `counted` has what each of the `shares` made."""

    crew: Crew
    counter: Counter
    shares: list[Share]
    counted: list[Made]

    @cached_property
    def sizes(self) -> list[Size]:
        return [size for made in self.counted for size in made.report.summary.sizes]

    @cached_property
    def _edges(self) -> list[int]:
        return np.cumsum([0, *(size.rows for size in self.sizes)]).tolist()

    @property
    def tickets(self) -> list[Ticket]:
        return [made.ticket for made in self.counted]

    @cached_property
    def _batches(self) -> list[Counts]:
        """The counts, if this process has them."""
        return [batch for each in self.crew.shelf.ask(self.tickets, list) for batch in each]

    @cached_property
    def _recipes(self) -> list[_Recipe]:
        """A recipe for each batch, if the workers have the counts."""
        return [
            _Recipe(self.crew.shelf, made.ticket, share, made.report.checksums, number)
            for share, made in zip(self.shares, self.counted, strict=True)
            for number in range(len(made.report.summary.sizes))
        ]

    def known_fraction(self, lookup: Lookup) -> float | None:
        """Return the fraction of the entries whose terms the lookup has, if there are any."""
        tasks = [partial(_entries_in, self.crew.shelf, ticket) for ticket in self.tickets]
        known, every = np.sum([made.report for made in self.crew.make("match", tasks, lookup)], 0)
        return known / every if every else None

    def data(self, lookup: Lookup) -> DaskArray:
        width, scratch = len(lookup.hashes), self.crew.shelf.scratch
        largest = max(8 * size.entries + 4 * size.rows for size in self.sizes)
        if self.crew.is_remote:
            return self._lazily(_block, lookup, width, True, largest)
        moves = in_order(lambda batch: lookup.moves(*_columns(batch)), self._batches)
        arguments = [
            (batch.csr, scratch.put(*own), width)
            for batch, own in zip(self._batches, moves, strict=True)
        ]
        layout = self._edges, width, np.float32, True, largest
        return spool.from_stashes(scratch, _stashed_block, arguments, *layout)

    def weights(self) -> DaskArray | None:
        """Return a column with each row's share of its document's weight, if there are copies."""
        if not (self.counter.cleaning and self.counter.cleaning.copies):
            return None
        largest = 4 * max(size.rows for size in self.sizes)
        if self.crew.is_remote:
            return self._lazily(_weights, None, 1, False, largest)
        arguments = [(batch.copies,) for batch in self._batches]
        layout = self._edges, 1, np.float32, False, largest
        return spool.from_stashes(self.crew.shelf.scratch, _stashed_weights, arguments, *layout)

    def _lazily(self, load: Any, lookup: Lookup | None, width: int, *form: Any) -> DaskArray:
        (is_sparse, largest), shared = form, _Shared(self.counter, lookup)
        arguments = [(recipe,) for recipe in self._recipes]
        layout = self._edges, width, np.float32
        return matrix.from_loader(
            load, arguments, *layout, sparse=is_sparse, chunk_bytes=largest, shared=shared
        )

    @cached_property
    def _types(self) -> kept.Types:
        return kept.Types.common([t for made in self.counted for t in made.report.summary.types])

    @property
    def all_null(self) -> list[str]:
        """The kept columns of which no value shows even the type, as where a name is misspelled."""
        return [field.name for field in self._types.blank.schema if field.type == pa.null()]

    def rows(self) -> tuple[Any, RowTable | None]:
        """Return the rows' labels if all of them have one, and any kept columns."""
        types = self._types
        layout = (blank := types.settled()), types.nullable, self._edges
        if self.crew.is_remote:
            loads = [partial(recipe.read, _rows) for recipe in self._recipes]
            table = RowTable(*layout, loads, _Shared(self.counter), self.crew.shelf)
        else:
            table = RowTable(*layout, [partial(_stashed_rows, each.rows) for each in self._batches])
        is_small = not self.crew.is_remote and len(table) <= labels.AT_ONCE
        names: Any = LazyLabels(table) if LABEL in blank.schema.names else None
        names = None if LABEL in types.nullable else list(names) if names and is_small else names
        if not self.counter.keep:
            return names, None
        table = table.select(list(self.counter.keep))
        return names, RowTable.of(table.whole()) if is_small else table


def _of_batch(function: Callable[[Counts], Any], number: int, batches: list[Counts]) -> Any:
    return function(batches[number])


def _columns(batch: Counts) -> tuple[Array, Array]:
    return batch.tally.numbers.get()[0], batch.columns.get()[0]


def _arrays(batch: Counts) -> tuple[Any, Any]:
    return batch.csr.get(), _columns(batch)


def _block(shared: _Shared, recipe: _Recipe) -> Any:
    assert shared.lookup
    csr, columns = recipe.read(_arrays, shared)
    return renumbered(csr, len(shared.lookup.hashes), *shared.lookup.moves(*columns))


def _stashed_block(csr: Stash, moves: Stash, width: int) -> Any:
    return renumbered(csr.get(), width, *moves.get())


def _stashed_weights(copies: Any) -> Array:
    return (1 / copies.get()[0][:, None]).astype(np.float32)


def _weights_in(batch: Counts) -> Array:
    return _stashed_weights(batch.copies)


def _weights(shared: _Shared, recipe: _Recipe) -> Array:
    return recipe.read(_weights_in, shared)


def _stashed_rows(rows: Any, _: Any = None) -> pa.Table:
    return row_table.from_bytes(rows.get()[0])


def _rows(batch: Counts) -> pa.Table:
    return _stashed_rows(batch.rows)


def _frequencies(batches: list[Counts]) -> list[tuple[Array, ...]]:
    return [batch.tally.numbers.get() for batch in batches]


def _entries_in(shelf: Shelf, ticket: Ticket, lookup: Lookup, _: Any) -> tuple[Array, None]:
    sums = np.zeros(2)
    for hashes, counts in shelf.ask([ticket], _frequencies)[0]:
        sums += counts.sum(where=lookup.columns_of(hashes) >= 0), counts.sum()
    return sums, None
