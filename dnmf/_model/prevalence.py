"""Each component's mean usage by a kept column. One pass over W sums them, where W lies."""

import uuid
from collections.abc import Callable, Container, Mapping
from functools import partial
from itertools import pairwise, starmap, takewhile
from typing import Any

import numpy as np
import scipy.sparse
from dask.task_spec import DataNode

from dnmf._checks import one_of
from dnmf._engine.lazy import LazyRows
from dnmf._engine.resources import Resources
from dnmf._engine.scheduler import Call
from dnmf._engine.source import Source
from dnmf._errors import warn
from dnmf._extras import require
from dnmf._formats import row_table
from dnmf._formats.readers.notes import some
from dnmf._lazy import on_use
from dnmf._model.features import shares_of
from dnmf._model.model import Model
from dnmf._model.tallies import Tally
from dnmf._types import Array

pyarrow, compute = on_use("pyarrow"), on_use("pyarrow.compute")

# A model stores the tallies of a column with at most so many values, or of a century of days.
_MOST_GROUPS, _MOST_DAYS = 1000, 36_600
_ROWS_AT_ONCE = 100_000
_UNITS = {"day": "D", "week": "W", "month": "M", "year": "Y"}


def tallies_of(model: Model, W: Any = None, also: Container[str] = ()) -> dict[str, Tally]:
    """Return the stored tallies, or else sum them. `W` is a copy that is quicker to read.

    A column of floats gets a tally only if it is named in `also`.
    """
    if model._tallied is not None or not model._kept:
        return model._stored_tallies
    types = pyarrow.types
    fields = [(f.name, getattr(f.type, "value_type", f.type)) for f in model._kept.blank.schema]
    tests = _is_time, row_table.is_text, types.is_integer, types.is_boolean
    names = [name for name, kind in fields if any(test(kind) for test in tests)]
    names += [name for name, kind in fields if types.is_floating(kind) and name in also]
    return _summed(model, model._W if W is None else W, names, is_bounded=True) if names else {}


def _summed(model: Model, W: Any, names: list[str], is_bounded: bool) -> dict[str, Tally]:
    """With `is_bounded`, leave out any column that has too many groups."""
    array, client = (W.plain(), W.client()) if isinstance(W, LazyRows) else (W, None)
    kept, key, total = model._kept, f"dnmf-shared-{uuid.uuid4().hex}", dict[str, Tally]()
    job, names = partial(_of_rows, model._Ht.sums, is_bounded, key), list(names)
    with Resources(client).scheduler(array) as (scheduler, _):
        source = Source(array, scheduler)
        scheduler.hold({key: DataNode(key, [kept.shelf and kept.shared])}, [key])
        cuts = range(0, source.shape[0], _ROWS_AT_ONCE) if source.on_driver else ()

        def call(start: int, stop: int) -> Call:
            read, table = source.read(slice(start, stop)), kept.select(names).recipe(start, stop)
            return partial(job, read, table), [key, *read.inputs]

        calls = starmap(call, pairwise(sorted({*source.edges[0], *cuts})))
        for found in scheduler.each(takewhile(lambda _: names, calls), "tally"):
            both = {n: total[n] + found[n] if total else found[n] for n in names if n in found}
            total = {
                n: x for n, x in both.items() if not is_bounded or is_small(x.is_time, x.groups)
            }
            names[:] = total
    return total


def _is_time(kind: Any) -> bool:
    return bool(pyarrow.types.is_date(kind) or pyarrow.types.is_timestamp(kind))


def is_small(is_time: bool, groups: Any) -> bool:
    return len(groups) <= (_MOST_DAYS if is_time else _MOST_GROUPS)


def _of_rows(
    sizes: Array,
    is_bounded: bool,
    key: str,
    read: Callable[..., Array],
    recipe: Callable[[Any], Any],
    inputs: Mapping[Any, Any],
) -> dict[str, Tally]:
    usages, table, found = shares_of(read(inputs, "W") * sizes), recipe(*inputs[key]), {}
    for name in table.column_names:
        column = table[name].combine_chunks()
        column = column.cast(getattr(column.type, "value_type", column.type))
        if is_time := _is_time(column.type):  # the day is that of the column's own time zone
            column = compute.local_timestamp(column) if getattr(column.type, "tz", 0) else column
            column = column.cast(pyarrow.date32(), safe=False).cast("int32")
        is_known = compute.invert(compute.is_null(column, nan_is_null=True))
        rows, own = np.flatnonzero(is_known), column.filter(is_known).dictionary_encode()
        if is_bounded and not is_small(is_time, own.dictionary):
            continue
        shape = len(own.dictionary), len(usages)
        members = scipy.sparse.csr_array((np.ones(len(rows)), (own.indices, rows)), shape)
        squares = members.sum(axis=0) @ np.square(usages)
        sums = members.sum(axis=1), members @ usages, squares
        found[name] = Tally(is_time, own.dictionary.to_pylist(), *sums)
    return found


def by_period(tally: Tally, every: str) -> Tally:
    """Return a tally of days by the first days of their periods. Weeks begin on Monday."""
    days = np.array(tally.groups, int)
    if every == "week":
        firsts = days - (days + 3) % 7  # the first day of 1970 was a Thursday
    else:
        firsts = days.astype("M8[D]").astype(f"M8[{_UNITS[every]}]").astype("M8[D]").astype(int)
    return tally.regrouped(firsts.tolist())


def prevalence(model: Model, column: str, every: str | None) -> Any:
    pandas = require("pandas", "pandas", "prevalence")
    known, kept = model._stored_tallies, model._kept.names if model._kept else []
    if not isinstance(column, str | int):
        raise ValueError(f"prevalence takes one column's name, not {type(column).__name__!r}.")
    if (column := str(column)) not in (names := list(dict.fromkeys([*known, *kept]))):
        raise ValueError(
            f"The model has no kept column {column!r}; it has {some(names)}. Read its input with "
            f"keep=[{column!r}]."
        )
    if column in model._untallied:
        warn(
            f"Updates keep the history of dates, and of columns with up to {_MOST_GROUPS:,} "
            f"labels. {column!r} is neither, so this is of the last batch alone."
        )
    tally = known.get(column) or _summed(model, model._W, [column], is_bounded=False)[column]
    if tally.is_time:
        tally = by_period(tally, one_of("every", every or "day", tuple(_UNITS)))
        index = pandas.DatetimeIndex(np.array(tally.groups, "M8[D]").astype("M8[s]"), name=column)
    elif every is not None:
        raise ValueError(
            f"`every` is for times, but {column!r} holds values such as {some(tally.groups[:2])}. "
            "Turn it into dates before the fit, or leave `every` out."
        )
    else:
        index = pandas.Index(tally.groups, name=column)
    frame = pandas.DataFrame(tally.means, index, model.component_names)
    frame = frame.iloc[_order(model, column, tally.groups)]
    explains = tally.explains
    frame.attrs["explains"] = (
        None if explains is None else dict(zip(frame, explains.tolist(), strict=True))
    )
    return frame


def _order(model: Model, column: str, groups: list[Any]) -> list[int]:
    """Return the groups' places, in the order of the column's categories or else of the values."""
    blank = model._kept.blank[column] if model._kept and column in model._kept.names else None
    is_ranked = blank is not None and pyarrow.types.is_dictionary(blank.type)
    ranks = row_table.categories_of(blank).to_pylist() if is_ranked else []
    places = {value: place for place, value in enumerate(ranks)}
    return sorted(range(len(groups)), key=lambda i: (places.get(groups[i], len(places)), groups[i]))
