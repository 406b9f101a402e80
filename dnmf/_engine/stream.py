"""Bringing an array into this process a few chunks at a time, as for writing it to a file."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from dnmf import _dask
from dnmf._engine import sharing, tasks
from dnmf._engine.resources import Resources, current_client
from dnmf._engine.rowwise import AnyRead
from dnmf._engine.scheduler import Call, Scheduler
from dnmf._engine.source import Source


def stream(array: Any, where: Resources | None = None) -> Iterator[tuple[int, int, Any]]:
    """Yield each chunk's first row, first column and values, in row-major order."""
    with (where or Resources(current_client())).scheduler(array) as (scheduler, _):
        source = Source(array, scheduler)
        rows, columns = source.edges
        places = [(i, j) for i in source.filled(0) for j in source.filled(1)]
        reads = (source.read(slice(*rows[i : i + 2]), [j]) for i, j in places)
        if source.on_driver and not source.inputs:
            blocks: Iterator[Any] = (_read(read, {}) for read in reads)
        else:
            blocks = scheduler.each((partial(_read, read), read.inputs) for read in reads)
        for (i, j), block in zip(places, blocks, strict=True):
            yield rows[i], columns[j], block


def computed(parts: Sequence[Any]) -> Iterator[Any]:
    """Yield the values of `Delayed` parts in order, computing only a few ahead.

    Unlike `dask.compute`, this treats the tasks as a fit treats those of its input: it checks that
    the workers see the same files, and it survives the loss of a worker.
    """
    with Resources(current_client()).scheduler(parts[0]) as (scheduler, _):
        yield from scheduler.each(calls_for(parts, scheduler))


def calls_for(parts: Sequence[Any], scheduler: Scheduler) -> Iterator[Call]:
    """Yield a call for `Scheduler.each` for each `Delayed` part, which computes that part.

    Results that several parts share are first computed and held, as far as `sharing.share` sees
    fit.
    """
    graph, notes, keys = _dask.Graph(), dict[Any, Any](), [part.key for part in parts]
    for part in parts:
        graph |= _dask.tasks_of(part)[0]
        notes |= _dask.annotations_of(part)
    rows = {key: number for number, key in enumerate(keys)}
    graph = sharing.share(tasks.prepared(graph, scheduler, notes), rows, set(), notes, scheduler)
    for key in keys:
        own = _dask.culled(graph, [key])
        yield partial(_dask.computed, own, key), _dask.needs(own, [key])


def _read(read: AnyRead, inputs: Mapping[Any, Any]) -> Any:
    return read(inputs, "the copy of it")
