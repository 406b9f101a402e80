"""The columns that `keep` names, from batches whose types may differ to one type for each."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dnmf._formats import row_table
from dnmf._formats.row_table import LABEL, RowTable

# The types that a column of text is tried as, in this order, where the source could not say so.
DATES = pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")
ANY = pa.int64(), pa.float64(), pa.bool_(), *DATES


class Wanted(NamedTuple):
    """The option `keep` for a reader of `obs`, with the columns that the call needs besides."""

    keep: Any
    batch: str | None = None  # which must be there
    usual: Sequence[str] = ()  # a model's, which are kept if they are there


def names_in(keep: Any) -> list[Any]:
    """Return the names in the option: a list, or one name, or several with commas between them."""
    if isinstance(keep, str):
        return [name.strip() for name in keep.split(",")]
    return list(keep) if isinstance(keep, Iterable) else [keep] * (keep is not None)


def checked(names: Iterable[Any]) -> tuple[str, ...]:
    """Return the columns' names as text, each once. Refuse those that an output has already."""
    found = tuple(dict.fromkeys(map(str, names)))
    for name in found:
        if is_taken(name):
            raise ValueError(
                f"A column called {name!r} cannot be kept beside the scores. Rename it."
            )
    return found


def is_taken(name: str) -> bool:
    return name in ("", "row", LABEL) or bool(re.fullmatch(r"component_\d+", name))


def from_python(cells: Any, name: Any) -> pa.Array:
    """Return a list or a pandas column in Arrow."""
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError) as error:
        raise ValueError(f"The column {name!r} must be of one type to be kept: {error}") from None


def table_of(names: Sequence[str], columns: Sequence[Any]) -> pa.Table:
    """Return the columns as a table, in types that can be stored and that other batches' join."""

    def plain(name: str, column: Any) -> Any:
        kind = column.type
        if pa.types.is_dictionary(kind):
            values = plain(name, pa.nulls(0, kind.value_type)).type
            return column.cast(pa.dictionary(pa.int32(), values, kind.ordered))
        if pa.types.is_string(kind) or pa.types.is_string_view(kind):
            return column.cast(pa.large_string())
        is_number = pa.types.is_primitive(kind) or pa.types.is_decimal(kind) or kind == pa.null()
        if not (is_number or row_table.is_text(kind)) or pa.types.is_interval(kind):
            raise ValueError(
                f"The column {name!r} holds {kind}, and only text, numbers, times and categories "
                "can be kept. Turn it into one of those."
            )
        return column

    return pa.Table.from_arrays(list(map(plain, names, columns)), list(names))


class Types(NamedTuple):
    """What some rows show of their columns."""

    blank: pa.Table  # as in `RowTable`
    nullable: frozenset[str]
    guesses: dict[str, list[pa.DataType]]  # for a column of text, the types that all its cells fit

    @classmethod
    def of(cls, table: pa.Table, guesses: Sequence[pa.DataType]) -> "Types":
        nullable, fitting = {n for n in table.column_names if table[n].null_count}, {}
        for name in table.column_names:
            if name != LABEL and row_table.is_text(table[name].type):
                cells = row_table.without_empties(table[name]) if guesses else table[name]
                fitting[name] = [kind for kind in guesses if _fits(cells, kind)]
                nullable |= {name} if fitting[name] and cells.null_count else set()
        return cls(_emptied(table), frozenset(nullable), fitting)

    @classmethod
    def common(cls, every: Sequence["Types"]) -> "Types":
        blank, guesses = (
            _emptied(row_table.joined([each.blank for each in every])),
            dict[str, Any](),
        )
        lacking = {
            n for each in every for n in blank.column_names if n not in each.blank.schema.names
        }
        for each in every:
            for name, kinds in each.guesses.items():
                guesses[name] = [kind for kind in guesses.get(name, kinds) if kind in kinds]
        return cls(blank, frozenset(lacking).union(*(each.nullable for each in every)), guesses)

    def with_nulls(self, name: str) -> "Types":
        return self._replace(nullable=self.nullable | {name})

    def settled(self) -> pa.Table:
        """Return the blank table in which each column of text has the first type that it fits."""
        kinds = {name: each[0] for name, each in self.guesses.items() if each}
        kinds |= {f.name: pa.large_string() for f in self.blank.schema if f.type == pa.null()}
        names = self.blank.column_names
        columns = [pa.nulls(0, kinds[n]) if n in kinds else self.blank[n] for n in names]
        return pa.Table.from_arrays(columns, names)


def in_memory(table: pa.Table, guesses: Sequence[pa.DataType] = ()) -> RowTable:
    """Return a table with its types settled."""
    blank = Types.of(table := table.unify_dictionaries(), guesses).settled()
    columns = [row_table.cast_like(table[name], blank[name]) for name in blank.column_names]
    return RowTable.of(pa.Table.from_arrays(columns, blank.column_names))


def _emptied(table: pa.Table) -> pa.Table:
    """Return a table with no rows, which keeps the categories but refers to no other data."""

    def emptied(column: Any) -> pa.Array:
        if not pa.types.is_dictionary(kind := column.type):
            return pa.nulls(0, kind)
        categories = row_table.categories_of(column)
        return pa.DictionaryArray.from_arrays(
            pa.nulls(0, pa.int32()), categories, ordered=kind.ordered
        )

    return pa.Table.from_arrays(list(map(emptied, table.columns)), table.column_names)


def _fits(cells: Any, kind: pa.DataType) -> bool:
    """Return whether every cell parses as this type. "007", "+49" and long ids are no numbers."""
    with suppress(pa.ArrowException):
        cells[:10].cast(kind)  # which mostly fails, and then at once
        if kind in (pa.int64(), pa.float64()):
            odd = r"^-?0[\dxX]|^\+\d+$" + r"|^-?\d{16,}$" * (kind == pa.float64())
            if pc.any(pc.match_substring_regex(cells, odd)).as_py():
                return False
        cells.cast(kind)
        return True
    return False
