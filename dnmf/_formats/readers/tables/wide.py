"""A table with a column for each feature, as a matrix."""

from collections.abc import Collection
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dnmf._engine.stream import computed
from dnmf._formats import row_table
from dnmf._formats.matrix import Matrix, check_shape, column_sums, selected
from dnmf._formats.readers import kept, notes
from dnmf._formats.readers.corpus.documents import Selection
from dnmf._formats.readers.tables import headings, roles
from dnmf._formats.readers.tables.table import Cells, Table
from dnmf._formats.row_table import RowTable

# What HTSeq and STAR report beside the genes.
_SUMMARIES = {
    *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"),
    *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
}
_KEEP = "keep_totals=True"


def read(
    table: Table,
    known: Collection[str],
    *,
    label_column: Any = None,
    columns: Any = None,
    missing: float | None = None,
    keep_totals: bool = False,
    keep: Any = None,
) -> Matrix:
    beside = table.kept(keep)
    chosen = roles.choose(table, label_column, columns, known, beside)
    has_vectors = chosen.values[0] in table.vectors  # which any table gives in batches
    reading = partial(Table.read, table) if has_vectors else table.read
    data, cells = reading(chosen.values, chosen.labels, missing)
    check_shape(data.shape)
    used = len(cells) if label_column is not None else _needed(cells)
    if cells and chosen.labels != [table.numbering]:
        notes.say(f"rows named by {table.listed(chosen.labels[:used])}")
    if cells and used == 1:
        table.key_rows(chosen.labels[0])
    if unused := chosen.labels[used:]:
        notes.say(f"left out {table.listed(unused)}")
    names = (
        [table.names[i] for i in chosen.values] if table.has_header and not has_vectors else None
    )
    rows = [" ".join(map(str, row)) for row in zip(*cells[:used], strict=True)] if cells else None
    matrix = Matrix(data, rows, names, _kept=_kept(table, beside, data.shape[0]))
    return matrix if keep_totals else _without_totals(matrix)


def _kept(table: Table, columns: list[int], rows: int) -> RowTable | None:
    """Read these columns into memory. That takes a reading of the table of its own."""
    if not columns:
        return None
    names = kept.checked(table.names[i] for i in columns)
    parts = [part.loads for part in table.parts(Selection(None, None, columns))]
    loads = computed(parts) if isinstance(parts[0], Delayed) else (each() for each in parts)
    batches = [load() for load in chain.from_iterable(loads)]
    found = row_table.joined([kept.table_of(names, batch.kept) for batch in batches])
    if len(found) != rows:
        raise ValueError(f"It has {rows:,} rows of values, but {len(found):,} of {names[0]!r}.")
    return kept.in_memory(found, batches[0].guesses)


def _needed(cells: Cells) -> int:
    """The fewest columns that tell the rows apart; or just one, if even all do not."""
    for count in range(1, len(cells) + 1) if len(cells) > 1 else ():
        distinct = set(zip(*(map(str, column) for column in cells[:count]), strict=True))
        if len(distinct) == len(cells[0]):
            return count
    return 1


def _without_totals(matrix: Matrix) -> Matrix:
    names = matrix.row_names or []
    if summaries := sorted(_SUMMARIES.intersection(names)):
        notes.warn(
            f"The rows {notes.some(summaries)} sum up reads that belong to no gene, and are left "
            f"out. To keep them, pass {_KEEP}."
        )
        return selected(matrix, rows=np.array([name not in _SUMMARIES for name in names]))
    for row in (len(names) - 1, 0) if len(names) > 1 else ():
        if headings.TOTAL.fullmatch(names[row].lower()):
            alone = np.arange(len(names)) == row
            others = selected(matrix, rows=~alone)
            own, sums = column_sums(selected(matrix, rows=alone).data), column_sums(others.data)
            is_telling = len(names) > 2 and own.sum() > 10  # else it may be chance
            if is_telling and np.allclose(own, sums, rtol=1e-3):
                notes.warn(
                    f"The row {names[row]!r} is the sum of the others, and is left out. To keep "
                    f"it, pass {_KEEP}."
                )
                return others
            if row and names[row].lower() != "all":
                notes.warn(
                    f"The last row, {names[row]!r}, is read as a sample. If it is a total, delete "
                    f"it; if not, {_KEEP} says so."
                )
    return matrix
