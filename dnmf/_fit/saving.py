"""Writing a W that may be larger than the driver: by the workers, if they can reach the place."""

import logging
import operator
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask.array as da

from dnmf._engine.engine import Engine, Resources, current_client
from dnmf._engine.lazy import LazyRows
from dnmf._engine.memory import Widths
from dnmf._engine.partitions import Work
from dnmf._engine.reading import Reading
from dnmf._engine.stream import stream
from dnmf._formats.places import Place
from dnmf._formats.stored import converted
from dnmf._formats.stored.rows import Rows, Writer, Written

logger = logging.getLogger("dnmf")


class _UnreachableError(Exception):
    pass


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
    if isinstance(W, da.Array) and try_workers:
        opened = Engine.opened(W, Widths(1, 0), Reading(W.dtype), Resources(client))
        with suppress(_UnreachableError), opened as engine:
            engine.keep(bands=False)
            if rows.finish_with(engine.run(_Write(rows.new_writer()), tops=1)):
                return
    if isinstance(W, da.Array):
        logger.warning("The workers cannot reach the output, so W goes through this process.")
    writer = rows.new_writer()
    blocks = (writer(first, block) for first, _, block in stream(W, Resources(client)))
    if not rows.finish_with(reduce(operator.add, blocks)):
        raise OSError("Another process is saving to the same path. Only one may at a time.")


def save_loadings(
    W: Any, row_names: list[str] | None, dtype: Any, place: Place, job: str | None
) -> None:
    """Write W in the layout of `dnmf convert`."""
    with converted.filled_by_rows(place, W.shape, dtype, row_names, job) as rows:
        write_rows(W, rows)
