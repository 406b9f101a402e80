"""`batch=`: telling each row's batch, and drawing some rows of each to learn its factors from."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dnmf import _blocks, _dask
from dnmf._engine.batch_factors import Batches
from dnmf._engine.engine import Engine
from dnmf._engine.factor import Factor
from dnmf._engine.panels import as_panel
from dnmf._engine.partitions import Work
from dnmf._engine.reading import inspect
from dnmf._errors import warn
from dnmf._formats.labels import places_among
from dnmf._formats.readers.notes import some
from dnmf._formats.row_table import FILE, RowTable
from dnmf._inputs.matrices import Input
from dnmf._lazy import is_a
from dnmf._methods.batch_effects import factors_of
from dnmf._types import Array

logger = logging.getLogger("dnmf")

# An Hᵀ that is to stay as it is, in the input's columns, or a function that fits one to a block.
Basis: TypeAlias = Factor | Callable[[Any], Array]

_COLUMN = "batch"  # the name under which labels that were given for each row are kept
# The sample has this many rows of each batch, or more if it would otherwise have fewer in all.
_OF_EACH, _IN_ALL = 500, 20_000


@dataclass(frozen=True)
class Labels:
    column: str
    # The batches' names. Files have none, since tomorrow's file may be called as today's is. They
    # are known by a hash of their values instead.
    names: list[str] | None
    numbers: Array  # of each row's batch
    is_given: bool = False  # as in `Batches`

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    def are_among(self, known: Batches | None) -> bool:
        return bool(known and self.names and set(self.names) <= set(known.names))


def labelled(rows: Input, batch: Any, usual: Batches | str | None) -> tuple[Input, Labels | None]:
    """Return the input with its batches among its kept columns, and those batches.

    If `batch` is None, it goes by `usual`: a model's batches, or a column's name.
    """
    if batch is False or (batch is None and not usual):
        return rows, None
    if np.isnan(rows.array.shape[0]):
        raise ValueError("Batches need the number of rows. Call `compute_chunk_sizes()` first.")
    if batch is None and isinstance(usual, Batches):
        return rows, _as_in_the_model(rows, usual)
    if not isinstance(column := usual if batch is None else batch, str):
        rows, column = _with_column(rows, batch)
        return rows, replace(_by_column(rows, column), is_given=True)
    if column not in (kept := rows.kept.names if rows.kept else []):
        raise ValueError(
            f"batch={batch!r} is no column of the input, which keeps {some(kept)}. Add it to "
            "`keep` where the input is read, or give a label for each row."
        )
    return rows, _by_column(rows, column)


def _as_in_the_model(rows: Input, known: Batches) -> Labels:
    """Rows that lack the model's column are one batch."""
    if rows.kept and known.column in rows.kept.names:
        found = _by_column(rows, known.column)
        # If the model's labels were given by hand, this column may only happen to have their name.
        if not (known.is_given and set(found.names or ()).isdisjoint(known.names)):
            return replace(found, is_given=known.is_given)
    if known.column != FILE or not rows.row_names:
        warn(
            f"The model was fitted to batches, but these rows do not tell their {known.column!r}. "
            "So they count as one new batch. Give `batch` a label for each row, or a column."
        )
    return Labels(known.column, None, np.zeros(rows.array.shape[0], np.uint8), known.is_given)


def _by_column(rows: Input, column: str) -> Labels:
    names, numbers = _numbered(rows.kept.select([column]))
    return Labels(column, None if column == (rows.origin or {}).get("batch") else names, numbers)


def _with_column(rows: Input, labels: Any) -> tuple[Input, str]:
    """Return the input with a label for each row as a kept column, and that column's name."""
    from dnmf._formats.readers import kept  # here, since it imports Arrow

    labels, count = labels.compute() if _dask.is_array(labels) else labels, rows.array.shape[0]
    if np.shape(labels) != (count,):
        raise ValueError(
            f"batch must be a column's name, False, or a label for each of the {count:,} rows; but "
            f"it has the shape {np.shape(labels)}."
        )
    name = _COLUMN
    if is_a(labels, "pandas.Series"):
        name = (
            labels.name if isinstance(labels.name, str) and not kept.is_taken(labels.name) else name
        )
        places = places_among([*map(str, labels.index)], rows.row_names or [""])
        labels = labels.iloc[places] if len(places) == count and places.min() >= 0 else labels
    table, new = rows.kept and rows.kept.whole(), kept.from_python(labels, name)
    columns = {each: table[each] for each in table.column_names} if table else {}
    while name in columns and columns[name].to_pylist() != new.to_pylist():
        name += "_"
    columns[name] = new
    return replace(rows, kept=RowTable.of(kept.table_of([*columns], [*columns.values()]))), name


def _numbered(table: RowTable) -> tuple[list[str], Array]:
    """Return the distinct values of a table's only column, and each row's number among them."""
    names, numbers = dict[str, int](), []
    for start, stop in zip(table.edges, table.edges[1:], strict=False):
        labels = table.between(start, stop)[0].cast("large_string").combine_chunks()
        if labels.null_count:
            row = start + int(np.argmax(labels.is_null()))
            raise ValueError(
                f"Row {row} (counted from 0) has no batch in {table.names[0]!r}. Give it one."
            )
        own = labels.dictionary_encode()
        places = [names.setdefault(name, len(names)) for name in own.dictionary.to_pylist()]
        numbers.append(np.array(places, np.min_scalar_type(len(names)))[np.asarray(own.indices)])
    return list(names), np.concatenate(numbers)


class Drawn(NamedTuple):
    blocks: list[Any]
    numbers: list[Array]  # of the batches of each block's rows
    hashes: Array  # of all rows of each batch, in any order


@dataclass(frozen=True)
class Drawing:
    """The job that takes the rows that were chosen."""

    chosen: Array  # rising
    numbers: Array
    count: int  # of the batches
    signed: bool
    hashed: Array | None  # the columns that go into a hash, in a model's order; or None for all
    name = "sample-batches"

    @classmethod
    def planned(
        cls, labels: Labels, r: int, signed: bool, columns: Array | None, engine: Engine
    ) -> "Drawing":
        """`columns` has a model's place for each of the input's columns, or −1."""
        (m, n), count, room = engine.shape, labels.count, engine.driver.room
        if 32 * (count + r) * n > room:
            raise ValueError(
                f"There is no room for the factors of {count:,} batches and {n:,} columns. Use "
                "fewer of either, or leave `batch` out."
            )
        fitting = room / 8 / (engine.plan.sizes.total / m + 8 * r)
        each = max(int(min(max(_OF_EACH * count, _IN_ALL), fitting)) // count, 1)
        order = np.random.default_rng(0).permutation(m)
        order = order[np.argsort(labels.numbers[order], kind="stable")]
        places = np.arange(m) - labels.numbers[order].searchsorted(labels.numbers[order])
        hashed = None if columns is None else np.argsort(columns)[(columns < 0).sum() :]
        return cls(np.sort(order[places < each]), labels.numbers, count, signed, hashed)

    def __call__(self, work: Work) -> Drawn:
        inspect(work.A, work.rows.start, signed=self.signed)
        marks, hashes = (np.zeros(length, np.uint64) for length in (work.A.shape[0], self.count))
        A = work.A
        A = A if self.hashed is None else as_panel(A.block()[:, self.hashed], A.values.dtype)
        A.mark(0, False, marks)
        np.add.at(hashes, self.numbers[work.rows], marks)
        own = self.chosen[slice(*self.chosen.searchsorted((work.rows.start, work.rows.stop)))]
        return Drawn([work.A[own - work.rows.start].block()], [self.numbers[own]], hashes)

    def __sizeof__(self) -> int:
        return self.chosen.nbytes + self.numbers.nbytes


def learnt(
    rows: Input, labels: Labels, drawn: Drawn | None, known: Batches | None, basis: Basis
) -> Batches:
    """Return the input's batches. Those that are not `known` get their factors from `drawn`."""
    names = labels.names or [f"#{each:016x}" for each in (drawn.hashes if drawn else ())]
    places = {name: place for place, name in enumerate(known.names)} if known else {}
    is_new = np.array([name not in places for name in names])
    factors = np.ones((len(names), rows.array.shape[1]), np.float32)
    if known:
        factors[~is_new] = known.factors[[places[name] for name in names if name in places]]
    if drawn and is_new.any():
        numbers = np.concatenate(drawn.numbers)
        order = np.argsort(numbers, kind="stable")
        order = order[is_new[numbers[order]]]
        logger.info("Learning %d batch(es) from %s rows.", is_new.sum(), f"{len(order):,}")
        block = _blocks.join([[each] for each in drawn.blocks])[order]
        block = rows.weighting.of_block(np.dtype(np.float32), block) if rows.weighting else block
        own = (np.cumsum(is_new) - 1)[numbers[order]]
        factors[is_new] = factors_of(block, own, basis[:] if isinstance(basis, Factor) else basis)
    return Batches(labels.column, names, factors, labels.is_given)
