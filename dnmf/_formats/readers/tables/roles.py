"""Which columns of a table are values, which name the rows, and which are left out.

Each rule either knows, or names the option that settles the matter: with an error where a
reading could only be a guess, and with a warning where it is likely but not sure.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from dnmf._formats.readers import notes
from dnmf._formats.readers.tables.table import Table

TOTAL = re.compile(r"(grand |row ?)?(totals?|sums?|summe|gesamt|all):?")
# A first column of such a name holds labels, unless its numbers repeat.
INDEX = re.compile(
    r"unnamed: 0|index|row|row ?names?|name|label|sample|gene|cell|barcode|doc|document|(.* )?id"
    r"|(user|item|doc|sample|cell|gene|row)id"
)
KEY = re.compile(
    r"(.* )?ids?|(user|item|movie|doc|word|node)(id)?|source|target|src|dst|from|to|row|col|column"
    r"|[ij]|document|term|gene|cell|sample|feature|node ?[12ab]"
)
_ID = re.compile(r"(.* )?id|(user|item|doc|sample|cell|gene|row)id|entrez.*|unnamed: 0")
TIME = re.compile(r"(.* )?(year|date|time|timestamp)")
_CLASS = re.compile(r"label|class|target")
_TEXT = re.compile(r"(.* )?(text|body|content|abstract|document|review|message|sentence|tweet)s?")
_PROSE_WORDS = 8
_FEW_VALUES = 10


@dataclass(frozen=True)
class Roles:
    labels: list[int]  # the first names the rows; the next ones help it if its names repeat
    values: list[int]


def words_of(name: Any) -> str:
    """`userId`, `user_id` and `User ID` are all "user id"."""
    parted = re.sub(r"(?<=[a-z])(?=I[dD]$)", " ", str(name).strip())
    return re.sub(r"[ ._-]+", " ", parted).lower()


def listed(option: Any, table: Table) -> list[Any]:
    """An option's names, given as a list or with commas between them."""
    if isinstance(option, str) and table.find(option.removeprefix("!")) is None:
        return [name.strip() for name in option.split(",")]
    return (
        list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]
    )


def choose(table: Table, label_column: Any, columns: Any, known: Collection[str]) -> Roles:
    """`known` are the columns of a model that the table is read for."""
    everything = range(len(table.names))
    asked = [] if label_column is None else listed(label_column, table)
    labels = [table.column(name, "label_column") for name in asked]
    picked, dropped = _selection(table, columns)
    taken = {*labels, *dropped, *table.annotations}
    sure = set(table.values) | {i for i in everything if known and str(table.names[i]) in known}
    sure = sure - taken if picked is None else picked - {*labels, *dropped}
    free = [i for i in everything if i not in taken and not (i in sure and table.numeric[i])]
    texts = [i for i in free if not table.numeric[i] and i != table.index]
    names = {i: words_of(table.names[i]) for i in free} if table.has_header else {}
    index = [table.index] if table.index in free else []
    strong = [i for i in index if not table.numeric[i]]
    ids = _ids(table, names, has_labels=bool(labels or strong or texts))
    others = {*texts, *ids, *index}
    values = sorted(
        {i for i in sure if table.numeric[i]}
        | set(() if picked is not None else set(free) - others)
    )
    settled = bool(labels) or columns is not None
    if not settled:
        _check_not_triplets(table, sorted(others - set(index)), values, names)
        _check_not_prose(table, texts, values, names)
    if not values:
        raise ValueError(
            f"Its columns {table.listed(everything)} hold no numbers. For a corpus, name the "
            "column of text with `field`; for a list of pairs, pass format='triplets'."
        )
    if picked is None:
        values = _without_total(table, values, names)
        _doubt_values(table, values, names)
    labels = labels or strong or _neighbours(texts) or ids[:1] or index
    _report(
        table, labels, values, [i for i in sorted(others) if i not in labels and picked is None]
    )
    if labels[:1] == ids[:1] != [] and not _is_distinct(table, ids[0]):
        notes.warn(f"The column {table.listed(ids[:1])} names the rows. {_AS_VALUES}")
    return Roles(labels, values)


_AS_VALUES = "If it holds values, pass columns='*'."


def _selection(table: Table, columns: Any) -> tuple[set[int] | None, set[int]]:
    """The columns that were chosen as values, if any were, and those that were dropped."""
    picked, dropped = None, set()
    for name in () if columns is None else listed(columns, table):
        drops = isinstance(name, str) and name.startswith("!") and table.find(name) is None
        name = name[1:] if drops else name
        found = set()
        if table.find(name) is None:
            found = {i for i, each in enumerate(table.names) if fnmatchcase(str(each), str(name))}
            found -= (
                set() if drops else table.annotations | ({table.index} - _numbers_in_place(table))
            )
        if not found:
            found = {table.column(name, "columns")}
            if not drops and not table.numeric[min(found)]:
                raise ValueError(
                    f"The column {name!r} holds no numbers. Leave it out of `columns`."
                )
        if drops:
            dropped |= found
        else:
            picked = (picked or set()) | found
    return picked, dropped


def _numbers_in_place(table: Table) -> set[int]:
    """A first column that only its name has made the index."""
    return {0} if table.index == 0 and table.numeric[0] and table.names[0] != "" else set()


def _numbers(table: Table, column: int) -> Any:
    return np.array(table.sample(column), float)


def _is_whole(table: Table, column: int) -> bool:
    numbers = _numbers(table, column)
    return bool(len(numbers) and np.isfinite(numbers).all() and (numbers % 1 == 0).all())


def _is_distinct(table: Table, column: int) -> bool:
    return len(set(cells := table.sample(column))) == len(cells)


def _ids(table: Table, names: dict[int, str], has_labels: bool) -> list[int]:
    """Whole numbers under an id's name. A count of the word "id" repeats, and is mostly zero."""
    ids, leading = [], True
    for i, name in names.items():
        if not table.numeric[i] or i == table.index:
            continue
        first = i == 0 and not has_labels and table.index is None and INDEX.fullmatch(name)
        if (first or _ID.fullmatch(name)) and _is_whole(table, i):
            numbers = _numbers(table, i)
            distinct = _is_distinct(table, i) and (leading or len(numbers) > 2)
            if distinct or (
                leading and name != "id" and _ID.fullmatch(name) and np.median(numbers) > 0
            ):
                ids.append(i)
                continue
        leading = False
    return ids


def document_names(table: Table, text: int) -> int | None:
    """What names a corpus's rows: the index, or else the first id that does not repeat."""
    ids = (i for i, name in enumerate(table.names) if _ID.fullmatch(words_of(name)))
    found = next((i for i in ids if i != text and _is_distinct(table, i)), None)
    is_count = table.index is not None and table.numeric[table.index]
    return found if table.index in (None, text) or (is_count and found is not None) else table.index


def _neighbours(texts: list[int]) -> list[int]:
    return [column for offset, column in enumerate(texts) if column == texts[0] + offset]


def keys_of(table: Table) -> list[int]:
    """The columns that could name the row or the column of an entry."""
    return [
        i
        for i, name in enumerate(table.names)
        if not table.numeric[i] or (KEY.fullmatch(words_of(name)) and _is_whole(table, i))
    ]


def _check_not_triplets(
    table: Table, others: list[int], values: list[int], names: dict[int, str]
) -> None:
    own = [i for i in range(len(table.names)) if i != table.index or i == 0]
    if not 2 <= len(own) <= 5:
        return
    keys = [i for i in keys_of(table) if i in own]
    rest = [i for i in own if i not in keys and not TIME.fullmatch(names.get(i, ""))]
    remedy = "pass format='triplets'. If it is a matrix, pass columns='*'."
    if len(keys) >= 2 and len(rest) <= 1 and values + others and any(table.numeric):
        are_named = all(KEY.fullmatch(names.get(i, "")) for i in keys[:2])
        if are_named or not (_is_distinct(table, keys[0]) or _is_distinct(table, keys[1])):
            raise ValueError(
                f"Its columns {table.listed(keys[:2])} look like the row and the column of each "
                f"entry, as in ratings, edge lists and long counts. If they are, {remedy}"
            )
    if len(own) <= 4 and own[:2] == values[:2] and _is_whole(table, 0) and _is_whole(table, 1):
        rows, columns = (_numbers(table, i).tolist() for i in (0, 1))
        once = len(set(zip(rows, columns, strict=True))) == len(rows) > 5
        grouped = len(set(rows)) < len(rows) and rows == sorted(rows)
        rated = len(own) > 2 and len(set(table.sample(2))) * 5 < len(set(columns))
        if once and (grouped or rated):
            notes.warn(
                f"It is read as {len(values)} columns of values. If the first two are the row and "
                f"the column of each entry, {remedy}"
            )


def _check_not_prose(
    table: Table, texts: list[int], values: list[int], names: dict[int, str]
) -> None:
    for i in texts if 0 < len(values) <= _FEW_VALUES else ():
        cells = [cell for cell in table.sample(i) if isinstance(cell, str) and cell] or [""]
        length = np.mean(
            [
                len(cell.split()) if cell.isascii() else max(len(cell.split()), len(cell) / 5)
                for cell in cells
            ]
        )
        named = bool(_TEXT.fullmatch(names.get(i, ""))) and length >= 2
        if named or length >= _PROSE_WORDS:
            name = table.names[i]
            doubt = (
                f"Its column {name!r} looks like prose. For a corpus, pass field={name!r}. To fit "
                f"the numbers in {table.listed(values)}, pass columns='*'."
            )
            if named or len(values) == 1:
                raise ValueError(doubt)
            notes.warn(doubt)
            return


def _without_total(table: Table, values: list[int], names: dict[int, str]) -> list[int]:
    for i in {values[0], values[-1]} if len(values) > 2 else ():
        if TOTAL.fullmatch(names.get(i, "")):
            others = [j for j in values if j != i]
            sums = np.nansum([_numbers(table, j) for j in others], axis=0)
            if sums.any() and np.allclose(_numbers(table, i), sums, rtol=1e-3):
                notes.warn(
                    f"The column {table.listed([i])} is the sum of the others, and is left out. To "
                    "keep it, pass columns='*'."
                )
                return others
    return values


def _doubt_values(table: Table, values: list[int], names: dict[int, str]) -> None:
    """Numbers that are fitted, though they may well be something else."""
    for i in sorted({*values[:2], *values[-2:]} & names.keys()) if len(values) > 1 else ():
        if not _is_whole(table, i):
            continue
        numbers, at_an_end = _numbers(table, i), i in (values[0], values[-1])
        counts_rows = i == 0 and len(numbers) > 9 and (np.diff(numbers) == 1).all()
        is_time = TIME.fullmatch(names[i]) and numbers.min() >= 1000
        is_id = _ID.fullmatch(names[i]) and numbers.min() > 0
        if counts_rows or is_time or is_id or (at_an_end and _CLASS.fullmatch(names[i])):
            name = str(table.names[i])
            notes.warn(
                f"The column {name!r} is read as values. If it is not, pass label_column={name!r} "
                f"or columns={'!' + name!r}. If it is, columns='*' says so."
            )


def _report(table: Table, labels: list[int], values: list[int], unasked: list[int]) -> None:
    used = {*labels[:1], *values}
    left = [i for i in range(len(table.names)) if i not in used and i not in labels]
    if left:
        notes.say(f"left out {table.listed(left)}")
    # Text before the values describes the rows. Anything else may have been meant as values.
    doubted = [i for i in unasked if i != table.index and (table.numeric[i] or i > values[0])]
    if ids := [i for i in doubted if table.numeric[i]]:
        notes.warn(f"{table.listed(ids)} is taken for an id, and left out. {_AS_VALUES}")
    if texts := [i for i in doubted if not table.numeric[i]]:
        name = f"!{table.names[texts[0]]}"
        notes.warn(
            f"{table.listed(texts)} holds no numbers, and is left out; columns={name!r} says so."
        )
