"""Which columns of a table are values, which name the rows, and which are left out."""

from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import groupby
from typing import Any

import numpy as np

from dnmf._formats.readers import notes
from dnmf._formats.readers.corpus.documents import is_list
from dnmf._formats.readers.tables import doubts, headings
from dnmf._formats.readers.tables.table import Table


@dataclass(frozen=True)
class Roles:
    labels: list[int]  # the first names the rows; the next ones help it if its names repeat
    values: list[int]


def choose(
    table: Table, label_column: Any, columns: Any, known: Collection[str], kept: list[int]
) -> Roles:
    """`known` are the columns of a model that the table is read for. They are values.

    The `kept` columns are neither values nor labels, unless an option names them as such.
    """
    everything = range(len(table.names))
    asked = [table.column(name, "label_column") for name in table.named_by(label_column)]
    picked, dropped = _selection(table, columns)
    dropped |= set(kept) - {table.index, *map(table.find, table.named_by(columns))}
    sure = picked or table.values | {i for i in everything if str(table.names[i]) in known}
    sure = {i for i in sure - {*asked, *dropped} if table.numeric[i]}
    taken = {*asked, *dropped, *sure, *table.annotations, *table.vectors}
    free = [i for i in everything if i not in taken]

    index = [table.index] if table.index in free else []
    loci = _loci(table, free)
    texts = [i for i in free if not table.numeric[i] and i != table.index and i not in loci]
    labels = asked or [i for i in index if not table.numeric[i]] or _first_run(texts)
    ids = _ids(table, [i for i in free if i not in loci], has_labels=bool(labels or index))
    own_ids = [i for i in index + ids if table.numeric[i] and table.names[i]][:1]
    if labels and labels[0] in texts and not table.is_distinct(labels[0]):
        labels = [i for i in own_ids if i < labels[0] and table.is_distinct(i)] or labels
    others = {*index, *texts, *loci, *ids}
    guessed = [] if picked else [i for i in free if i not in others]
    values = sorted({*sure, *guessed})
    if vectors := _vectors(table, picked, dropped, len(values), bool(sure)):
        values, picked = vectors, set(vectors)
    elif not asked and columns is None:
        doubts.check_not_triplets(table, values)
        doubts.check_not_prose(table, texts, values)
    if not values:
        raise ValueError(
            f"Its columns {table.listed(everything)} hold no numbers. For a corpus, name the "
            "column of text with `field`; for a list of pairs, pass format='triplets' or 'edges'."
        )
    values = _without_total(table, values, guessed)
    labels = labels or [i for i in index if i == 0 and table.names[0]] or ids[:1] or index
    if not labels and table.numbering is not None and table.may_name_rows():
        labels = [table.numbering]
    used = {*labels, *values, *kept, table.numbering}
    if left := [i for i in everything if i not in used]:
        notes.say(f"left out {table.listed(left)}")
    if not picked:
        doubts.of_values(table, [i for i in values if i not in sure], [*labels, *ids])
        doubts.of_ids(table, ids, [] if asked else labels)
        doubts.of_texts(table, [i for i in texts if i not in labels[:1]], values)
    return Roles(labels, values)


def _vectors(
    table: Table, picked: set[int], dropped: set[int], count: int, sure: bool
) -> list[int]:
    """A column of vectors is the matrix if it was picked, or has more numbers than all others."""
    others = {} if picked else {i: n for i, n in table.vectors.items() if i not in dropped}
    found = [i for i in picked if i in table.vectors]
    found += [i for i, length in others.items() if length > count and not sure]
    if len(found) > 1 or (found and count and picked):
        raise ValueError(
            f"A column of vectors is a matrix by itself, and it has {table.listed(found)}. Name "
            "just one with `columns`."
        )
    if others and not found and not sure:
        name = table.names[next(iter(others))]
        notes.warn(f"The vectors in {name!r} are left out. To fit them, pass columns={name!r}.")
    return found


def has_values(table: Table, keep: Any) -> bool:
    """Whether it has numbers beyond an index, ids and the columns that `keep` names."""
    others = {table.numbering, *table.levels, *map(table.find, table.named_by(keep))}
    numbers = [i for i, each in enumerate(table.numeric) if each and i not in others]
    ids = {table.index, *(i for i in numbers if table.is_called(i, headings.ID))}
    return bool(numbers and (table.vectors or not ids.issuperset(numbers)))


def token_lists(table: Table) -> list[int]:
    """Return the columns whose cells are lists of strings."""

    def has_tokens(cells: list[Any]) -> bool:
        return any(is_list(cell) and len(cell) and isinstance(cell[0], str) for cell in cells)

    others = (i for i, is_numeric in enumerate(table.numeric) if not is_numeric)
    return [i for i in others if has_tokens(table.sample(i))]


def document_names(table: Table, text: int) -> int | None:
    """What names a corpus's rows: an index of text, else an id, else an index of numbers.

    Of several ids, the first that does not repeat at the top of the table is preferred.
    """
    index = None if table.index == text else table.index
    if index is not None and not table.numeric[index]:
        return index
    ids = [i for i in range(len(table.names)) if i != text and table.is_called(i, headings.ID)]
    plain = [i for i in ids if i == table.find("id")]
    choices = *filter(table.is_distinct, ids), *plain, index, *ids, table.numbering
    return next((i for i in choices if i is not None), None)


def _selection(table: Table, columns: Any) -> tuple[set[int], set[int]]:
    """The columns that were chosen as values, and those that were dropped."""
    picked, dropped = set[int](), set[int]()
    for name in table.named_by(columns):
        if isinstance(name, str) and name.startswith("!") and table.find(name) is None:
            dropped |= _matching(table, name[1:]) or {table.column(name[1:], "columns")}
        elif found := _matching(table, name):
            # A pattern passes over an index that is no column of the table's own.
            is_own = table.index == 0 and table.names[0] != ""
            picked |= (
                found - {*table.annotations, *table.vectors} - (set() if is_own else {table.index})
            )
        elif table.numeric[column := table.column(name, "columns")] or column in table.vectors:
            picked.add(column)
        else:
            raise ValueError(f"The column {name!r} holds no numbers. Leave it out of `columns`.")
    return picked, dropped


def _matching(table: Table, pattern: Any) -> set[int]:
    """The columns that a glob matches. Empty if the pattern is itself a column's name."""
    names = table.names if table.find(pattern) is None else []
    return {i for i, name in enumerate(names) if fnmatchcase(str(name), str(pattern))}


def _first_run(columns: list[int]) -> list[int]:
    return [column for offset, column in enumerate(columns) if column == columns[0] + offset]


def _loci(table: Table, free: list[int]) -> list[int]:
    """A gene's chromosome, start, end and so on, side by side as featureCounts writes them."""
    for is_locus, group in groupby(free, lambda i: table.is_called(i, headings.LOCUS)):
        run = list(group)
        if is_locus and len(run) > 3 and any(table.is_called(i, headings.CHROMOSOME) for i in run):
            return run
    return []


def _ids(table: Table, free: list[int], has_labels: bool) -> list[int]:
    """Whole numbers under an id's name. A count of the word "id" repeats, and is mostly zero."""
    ids, leading = [], True
    for i in (i for i in free if table.numeric[i] and i != table.index):
        names = headings.INDEX if i == 0 and not has_labels else headings.ID
        is_id = table.is_called(i, names) and table.is_whole(i)
        may_be_a_word = str(table.names[i]).lower() == "id" or not table.is_called(i, headings.ID)
        if is_id and table.is_distinct(i):
            numbers = table.numbers(i)
            is_sure = i == 0 or (leading and not may_be_a_word)
            is_id = is_sure or len(numbers) > 9 or (len(numbers) > 2 and numbers.min() > 0)
        elif is_id:  # as of a patient with several visits
            numbers = table.numbers(i)
            is_varied = len(numbers) > 9 and len(set(numbers)) > len(numbers) / 2
            is_id = leading and (is_varied or not may_be_a_word) and np.median(numbers) > 0
        ids += [i] * bool(is_id)
        leading &= bool(is_id)
    return ids


def _without_total(table: Table, values: list[int], guessed: list[int]) -> list[int]:
    for i in (values[-1], values[0]) if len(values) > 2 else ():
        if i in guessed and table.is_called(i, headings.TOTAL):
            others = [j for j in values if j != i]
            sums = np.nansum(np.array(table.samples(others), float), axis=0)
            if sums.any() and np.allclose(table.numbers(i), sums, rtol=1e-3):
                notes.warn(
                    f"The column {table.listed([i])} is the sum of the others, and is left out. To "
                    "keep it, pass columns='*'."
                )
                return others
    return values
