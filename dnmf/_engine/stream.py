"""Bring an array to the driver a few chunks at a time, as for writing it to a file."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from dnmf._engine.bands import Read
from dnmf._engine.engine import Resources, current_client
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


def _read(read: Read, inputs: Mapping[Any, Any]) -> Any:
    return read(inputs, "the copy of it")
