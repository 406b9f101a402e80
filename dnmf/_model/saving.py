"""Saving and loading. The workers write a W that may be larger than the driver, if they can."""

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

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
from dnmf._model.scores import Coverage, loadings
from dnmf._model.tallies import stored_fields
from dnmf._threads import added
from dnmf._types import Array

logger = logging.getLogger("dnmf")


class _UnreachableError(Exception):
    """Ends a pass in which a worker has found that it cannot write to the output."""


@dataclass(frozen=True)
class _Write:
    writer: Writer
    are_scores: bool
    name = "write-W"

    def __call__(self, work: Work) -> tuple[Written, Coverage]:
        W, coverage = _parted(work.A.values, self.are_scores)
        written = self.writer(work.rows.start, W)
        if not written.rows and written.nbytes < W.nbytes:
            raise _UnreachableError
        return written, coverage


def _parted(block: Array, are_scores: bool) -> tuple[Array, Coverage]:
    if not are_scores:
        return block, Coverage()
    return np.ascontiguousarray(loadings(block)), Coverage.of(block)


def write_rows(W: Any, rows: Rows, try_workers: bool = True, are_scores: bool = False) -> Coverage:
    """W is a NumPy array, a Dask array or `LazyRows`.

    If it holds scores, only their loadings are written, and their coverage is returned.
    """
    client = W.client() if isinstance(W, LazyRows) else current_client()
    W = W.plain() if isinstance(W, LazyRows) else W
    if _dask.is_array(W) and try_workers:
        opened = Engine.opened(W, Needs(1, 0), Reading(W.dtype), Resources(client))
        with suppress(_UnreachableError), opened as engine:
            engine.keep(bands=False)
            written, coverage = engine.run(_Write(rows.new_writer(), are_scores))
            if rows.finish_with(written):
                return coverage
    writer = rows.own_writer()  # it raises if the workers failed because another job has won
    if _dask.is_array(W):
        logger.warning("The workers cannot reach the output, so W goes through this process.")
    parts = ((first, *_parted(X, are_scores)) for first, _, X in stream(W, Resources(client)))
    written, coverage = reduce(added, ((writer(first, X), own) for first, X, own in parts))
    if not rows.finish_with(written):
        raise OSError(f"Could not write all rows to {rows.stage.slot.output}. Try again.")
    return coverage


def save_loadings(scores: Any, of: Matrix, model: Model, place: Place, job: str | None) -> Coverage:
    """Write the W `of` a matrix in the layout of `dnmf convert`, with that matrix's labels."""
    shape, notes = (scores.shape[0], model._r), dict[str, Any]()
    with converted.filled_by_rows(place, shape, model._Ht.dtype, of, job, notes) as rows:
        coverage = write_rows(scores, rows, are_scores=True)
        notes["scored"] = coverage.facts(model)
    return coverage


def as_stored(model: Model) -> Stored:
    facts = {name: getattr(model, name) for name in FACTS}
    facts["history"] = [asdict(record) for record in model.history]
    extras = {name: getattr(model, field_of(name)) for name in (*ARRAYS, *NOTES)}
    checksum = getattr(model._W, "checksum", None)
    labels = model._rows, model._columns
    return Stored(model._W, model._Ht, *labels, facts, extras, checksum, model._kept)


def quicker_W(draft: stored.Draft | None, model: Model) -> LazyRows | None:
    """Return a lazy W as it has been written. To read that is quicker than to solve it again."""
    if draft is None or not isinstance(model._W, LazyRows):
        return None
    return LazyRows(draft.written_W(), client=model._W.client())


def completed(draft: stored.Draft, model: Model) -> Model:
    """Write all but W, which is there already. Return the model with the tallies that it stores."""
    if model._kept and model._tallied is None:
        model = changed(model, **stored_fields(tallies_of(model, quicker_W(draft, model))))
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
