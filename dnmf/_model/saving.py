"""Saving and loading. The workers write a W that may be larger than the driver, if they can."""

import logging
import operator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any

from dnmf import _dask
from dnmf._compact import changed
from dnmf._engine.engine import Engine
from dnmf._engine.lazy import LazyRows
from dnmf._engine.memory import Needs
from dnmf._engine.partitions import Work
from dnmf._engine.reading import Reading
from dnmf._engine.resources import Resources, current_client
from dnmf._engine.stream import stream
from dnmf._formats.matrix import Matrix
from dnmf._formats.places import Place
from dnmf._formats.stored import converted
from dnmf._formats.stored import model as stored
from dnmf._formats.stored.outline import ARRAYS, FACTS, NOTES, Stored
from dnmf._formats.stored.rows import Rows, Writer, Written
from dnmf._model.model import Model
from dnmf._model.outline import field_of
from dnmf._model.prevalence import tallies_of
from dnmf._model.tallies import stored_fields

logger = logging.getLogger("dnmf")


class _UnreachableError(Exception):
    """Ends a pass in which a worker has found that it cannot write to the output."""


@dataclass(frozen=True)
class _Write:
    writer: Writer
    name = "write-W"

    def __call__(self, work: Work) -> Written:
        written = self.writer(work.rows.start, work.A.values)
        if not written.rows and written.nbytes < work.A.nbytes:
            raise _UnreachableError
        return written


def write_rows(W: Any, rows: Rows, try_workers: bool = True) -> None:
    """W is a NumPy array, a Dask array or `LazyRows`."""
    client = W.client() if isinstance(W, LazyRows) else current_client()
    W = W.plain() if isinstance(W, LazyRows) else W
    if _dask.is_array(W) and try_workers:
        opened = Engine.opened(W, Needs(1, 0), Reading(W.dtype), Resources(client))
        with suppress(_UnreachableError), opened as engine:
            engine.keep(bands=False)
            if rows.finish_with(engine.run(_Write(rows.new_writer()))):
                return
    writer = rows.own_writer()  # it raises if the workers failed because another job has won
    if _dask.is_array(W):
        logger.warning("The workers cannot reach the output, so W goes through this process.")
    blocks = (writer(first, block) for first, _, block in stream(W, Resources(client)))
    if not rows.finish_with(reduce(operator.add, blocks)):
        raise OSError(f"Could not write all rows to {rows.stage.slot.output}. Try again.")


def save_loadings(W: Any, of: Matrix, dtype: Any, place: Place, job: str | None) -> None:
    """Write the W `of` a matrix in the layout of `dnmf convert`, with that matrix's labels."""
    with converted.filled_by_rows(place, W.shape, dtype, of, job) as rows:
        write_rows(W, rows)


def as_stored(model: Model) -> Stored:
    facts = {name: getattr(model, name) for name in FACTS}
    facts["history"] = [asdict(record) for record in model.history]
    extras = {name: getattr(model, field_of(name)) for name in (*ARRAYS, *NOTES)}
    checksum = getattr(model._W, "checksum", None)
    labels = model._rows, model._columns
    return Stored(model._W, model._Ht, *labels, facts, extras, checksum, model._kept)


def completed(draft: stored.Draft, model: Model) -> Model:
    """Write all but W, which is there already. Return the model with the tallies that it stores."""
    if model._kept and model._tallied is None:
        # To read a lazy W back is quicker than to solve it from A again.
        W = (
            LazyRows(draft.written_W(), client=model._W.client())
            if isinstance(model._W, LazyRows)
            else None
        )
        model = changed(model, **stored_fields(tallies_of(model, W)))
    draft.complete(as_stored(model))
    return model


def save(model: Model, place: Place) -> None:
    with stored.Draft(place, model._W.shape, model._Ht.dtype) as draft:
        write_rows(model._W, draft.W)
        completed(draft, model)


def load(place: Place) -> Model:
    found = stored.read(place)
    if _dask.is_array(found.W):
        found = replace(found, W=LazyRows(found.W))
        found.W.checksum = found.checksum
    return Model._of(found, found.Ht.as_H())
