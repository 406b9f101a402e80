"""Bring an array to the driver a few chunks at a time, as for writing it to a file."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from dnmf._engine.bands import Read
from dnmf._engine.engine import Resources, current_client
from dnmf._engine.source import Source
from dnmf._threads import thread_count


def stream(array: Any, where: Resources | None = None) -> Iterator[tuple[int, int, Any]]:
    """Yield each chunk's first row, first column and values, in row-major order."""
    with (where or Resources(current_client())).scheduler(array) as (scheduler, _):
        source = Source(array, scheduler)
        rows, columns = source.edges
        places = [(i, j) for i in source.filled(0) for j in source.filled(1)]
        threads = thread_count() if source.on_driver else sum(h.threads for h in scheduler.hosts())
        step = min(threads, 32)
        for start in range(0, len(places), step):
            batch = places[start : start + step]
            reads = [source.read(slice(*rows[i : i + 2]), [j]) for i, j in batch]
            calls = [(partial(_read, read), read.inputs) for read in reads]
            here = source.on_driver and not source.inputs
            blocks = (read({}) for read, _ in calls) if here else scheduler.call(calls)
            for (i, j), block in zip(batch, blocks, strict=True):
                yield rows[i], columns[j], block


def _read(read: Read, inputs: Mapping[Any, Any]) -> Any:
    return read(inputs, "the copy of it")
