"""Signs that a table is not the matrix that it seems.

Each names the option that settles the matter: in an error where a reading could only be a guess,
and in a warning where it is likely but not sure.
"""

import re
import unicodedata
from collections import Counter

import numpy as np

from dnmf._formats.readers import notes
from dnmf._formats.readers.tables import headings
from dnmf._formats.readers.tables.table import Table
from dnmf._types import Array

_PROSE_WORDS = 8
_FEW_VALUES = 10
_AMOUNT = re.compile(r"[^\w\s]{0,2} ?\d[\d.,]*( ?[^\w\s]| \w{1,3})?")  # $5, 5%, 5 kg, <5
_PLAIN = re.compile(r"-?[0-9]+(\.0)?")
_EDGE, _INNER = 3, 200  # columns: of the values at either end, and those that they are judged by
_FAR = 10  # times their size
_TRIPLETS = "pass format='triplets', or 'edges' for a graph. If it is a matrix, pass columns='*'."


def check_not_triplets(table: Table, values: list[int]) -> None:
    own = table.own_columns
    has_labels = (
        table.index is not None and table.index not in own and not table.numeric[table.index]
    )
    if has_labels or not 2 <= len(own) <= 5:
        return
    keys = table.keys
    if any(_mean_words(table, i) >= _PROSE_WORDS for i in keys[:2]):  # prose names no row or column
        return
    rest = [i for i in own if i not in keys and not table.is_time(i)]
    if (
        len(keys) >= 2
        and len(rest) <= 1
        and any(table.numeric[i] for i in own)
        and _are_places(table, *keys[:2])
    ):
        raise ValueError(
            f"Its columns {table.listed(keys[:2])} look like the row and the column of each entry, "
            f"as in ratings, edge lists and long counts. If they are, {_TRIPLETS}"
        )
    places = all(i in keys or (i in values and table.is_whole(i)) for i in own[:2])
    if len(own) <= 4 and places and own[0] in values:
        rows, columns = table.samples(own[:2])
        once = len(set(zip(rows, columns, strict=True))) == len(rows) > 5
        grouped = len(set(rows)) < len(rows) and rows == sorted(rows)
        rated = len(own) > 2 and len(set(table.sample(own[2]))) * 5 < len(set(columns))
        named = own[1] in keys and not table.is_distinct(own[1])
        if once and (grouped or rated or (named and len(own) > 2)):
            notes.warn(
                f"It is read as {len(values)} columns of values. If the first two are the row and "
                f"the column of each entry, {_TRIPLETS}"
            )


def _are_places(table: Table, first: int, second: int) -> bool:
    """Their names say so; or else each repeats, while their pairs hardly do."""
    if table.is_called(first, headings.ROW) and table.is_called(second, headings.COLUMN):
        return True
    if all(table.is_called(i, headings.ID) for i in (first, second)):
        return not table.is_distinct(first)
    rows, columns = table.samples([first, second])
    pairs = set(zip(rows, columns, strict=True))
    both_text = not (table.numeric[first] or table.numeric[second])
    repeat = not (table.is_distinct(first) or (table.is_distinct(second) and len(rows) < 50))
    return repeat and (both_text or len(pairs) > 0.9 * len(rows))


def check_not_prose(table: Table, texts: list[int], values: list[int]) -> None:
    for i in texts if 0 < len(values) <= _FEW_VALUES else ():
        length = _mean_words(table, i)
        is_named = table.is_called(i, headings.TEXT) and length >= 2
        if is_named or length >= _PROSE_WORDS:
            name = table.names[i]
            doubt = (
                f"Its column {name!r} looks like prose. For a corpus, pass field={name!r}. To fit "
                f"the numbers in {table.listed(values)}, pass columns='*'."
            )
            if is_named or len(values) == 1:
                raise ValueError(doubt)
            notes.warn(doubt)
            return


def _filled(table: Table, column: int) -> list[str]:
    return [cell for cell in table.sample(column) if isinstance(cell, str) and cell]


def _mean_words(table: Table, column: int) -> float:
    return float(np.mean([_word_count(cell) for cell in _filled(table, column)] or [0]))


def _word_count(text: str) -> float:
    """A script without spaces has a word for every two characters or so."""
    return max(len(text.split()), sum(c >= "\u2e80" for c in text) / 2)


def of_values(table: Table, values: list[int], labels: list[int]) -> None:
    """Numbers near the table's edges that are fitted, though they may well be something else."""
    edges = sorted({*values[:_EDGE], *values[-_EDGE:]})
    if (
        not table.has_header
    ):  # a bare matrix is taken at its word, but for a time among other values
        times = list(filter(table.is_time, edges))
        edges = times if times != edges else []
    inner = values[_EDGE:]  # what describes a row mostly comes first
    inner = (inner[:-_EDGE] if len(inner) > 2 * _EDGE else inner) or values
    inner = inner[:: 1 + len(inner) // _INNER]
    wanted = edges and sorted({*edges, *inner})
    samples = {
        i: np.array(each, float) for i, each in zip(wanted, table.samples(wanted), strict=True)
    }

    def is_odd(i: int) -> bool:
        is_class = i in (values[0], values[-1]) and table.is_called(i, headings.CLASS)
        is_time, is_id = table.is_time(i), table.is_called(i, headings.ID)
        numbers = samples[i]
        least = numbers.min(initial=np.inf)
        if (is_class or (is_time and least >= 1000) or (is_id and least > 0)) and table.is_whole(i):
            return True
        is_ahead = any(i < label < values[len(values) // 2] for label in labels)
        return is_ahead or _is_unlike(numbers, [samples[j] for j in inner if j != i])

    for i in filter(is_odd, edges if len(values) > 1 else ()):
        name = str(table.names[i])
        notes.warn(
            f"The column {name!r} is read as values, though it does not look like the others. If "
            f"it is not, pass label_column={name!r} or columns={'!' + name!r}. If it is, "
            "columns='*' says so."
        )


def _is_unlike(numbers: Array, others: list[Array]) -> bool:
    """It is never 0, or only at first; and it alone never falls, or is far off in size."""
    if len(numbers) < 3 or not (numbers[1:] > 0).all():
        return False
    if len(numbers) > 9 and (np.diff(numbers) >= 0).all():
        return not any(each.any() and (np.diff(each) >= 0).all() for each in others)
    sizes = [each[each > 0].mean() for each in others if (each > 0).any()]
    return len(sizes) > 2 and not min(sizes) / _FAR < numbers.mean() < max(sizes) * _FAR


def of_ids(table: Table, ids: list[int], labels: list[int]) -> None:
    remedy = "If it holds values, pass columns='*'."
    if left := [i for i in ids if i not in labels]:
        notes.warn(f"The column {table.listed(left)} is taken for an id, and left out. {remedy}")
    for i in labels[:1]:
        is_odd = (
            i == table.index == 0 and table.numeric[i] and table.names[i] and not table.is_whole(i)
        )
        if is_odd or (i in ids and not (table.is_called(i, headings.ID) and table.is_distinct(i))):
            notes.warn(f"The column {table.listed([i])} is taken to name the rows. {remedy}")


def of_texts(table: Table, texts: list[int], values: list[int]) -> None:
    """Words before the values describe the rows. Other text may have been meant as values."""

    def holds_amounts(column: int) -> bool:
        cells = _filled(table, column)
        return sum(bool(_AMOUNT.fullmatch(cell)) for cell in cells) > len(cells) / 2

    if odd := [i for i in texts if i > values[0] or holds_amounts(i)]:
        drop = f"!{table.names[odd[0]]}"
        notes.warn(
            f"The column {table.listed(odd)} holds no numbers, and is not fitted. Mend it if it "
            f"should be; if not, columns={drop!r} says so."
        )


def of_spellings(names: list[str]) -> None:
    """A row or column that is spelled in two ways would count as two."""
    odd = [name for name in names if not _PLAIN.fullmatch(name)]
    if len(odd) > len(names) / 2:
        forms = [unicodedata.normalize("NFKC", name).casefold().strip(" .") for name in names]
        counts = Counter(forms)
        odd = sorted(name for name, form in zip(names, forms, strict=True) if counts[form] > 1)
    if odd:
        notes.warn(
            f"Each of the labels {notes.some(odd)} is taken as it is spelled, though it may stand "
            "for another. Mend them; or, if they are right, name the `columns`."
        )
