"""The tables that `dnmf transform` writes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow

from dnmf._cli.exports import about
from dnmf._engine.lazy import LazyRows
from dnmf._engine.stream import stream
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.row_ids import restored
from dnmf._formats.stored import exported
from dnmf._formats.traced import row_key_of
from dnmf._model import scores
from dnmf._model.scores import Coverage
from dnmf._model.transform import no_scores
from dnmf._result import Result
from dnmf._threads import added
from dnmf._types import Array


def write_table(
    model: Result, rows: Matrix, found: LazyRows, place: Place, top: int | None, explained: bool
) -> Coverage:
    """Write the scores that were `found` for these rows."""
    total = Coverage()

    def blocks() -> Iterator[tuple[int, int, Array]]:
        nonlocal total
        for each in stream(found.plain()):
            total = added(total, Coverage.of(each[2]))
            yield each

    beside = restored(rows._rows, row_key_of(rows)), rows._kept, about(model)
    exported.write(place, blocks(), rows._rows, _lines(model, top, explained), "row", *beside)
    return total


def write_empty_table(model: Result, place: Place, top: int | None, explained: bool) -> None:
    """The table has the types of the model's own rows, so that it goes with the other nights'."""
    blocks, lines = [(0, 0, no_scores(model))], _lines(model, top, explained)
    exported.write(
        place, blocks, model._rows, lines, "row", model._row_ids, model._kept, about(model)
    )


def _lines(model: Result, top: int | None, explained: bool) -> exported.Lines:
    if explained and not top and "explained" in model.component_names:
        raise ValueError("A component is called 'explained' too. Rename it.")
    if top:
        captions = zip(model._captions(), model.component_names, strict=True)
        of_W = partial(_long, top, pyarrow.array([own or usual for own, usual in captions]))
    wide = exported.wide(model.component_names)

    def lines(block: Array) -> tuple[Array, dict[str, Any]]:
        rows, columns = of_W(block) if top else wide(scores.loadings(block))
        return rows, columns | ({"explained": scores.explained(block)[rows]} if explained else {})

    return lines


def _long(top: int, names: pyarrow.Array, block: Array) -> tuple[Array, dict[str, Any]]:
    rows, ranks, components = scores.ranked(top, block)
    columns = {"rank": ranks + 1, "component": components, "component_name": names.take(components)}
    return rows, columns | {"loading": np.asarray(block[rows, components])}
