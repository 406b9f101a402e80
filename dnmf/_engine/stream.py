"""Bring a Dask array to the driver a few chunks at a time, as for writing it to a file."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Iterator
from itertools import product
from typing import Any

import dask.array as da
import dask.core
from distributed import Client, Future

from dnmf import _blocks
from dnmf._engine.engine import current_client
from dnmf._engine.recipes import culled, tasks_of
from dnmf._engine.roster import patience
from dnmf._errors import ClusterError
from dnmf._threads import in_parallel, thread_count

logger = logging.getLogger("dnmf")

_MOST_IN_FLIGHT = 32


def stream(array: Any) -> Iterator[tuple[int, int, Any]]:
    """Yield each chunk's first row, first column and values, in row-major order."""
    if not isinstance(array, da.Array):
        yield 0, 0, _blocks.normalize(array)
        return
    tasks, futures = tasks_of(array)
    keys = [(array.name, *index) for index in product(*map(range, array.numblocks))]
    client = current_client()
    blocks = _here(tasks, keys) if client is None else _from_cluster(client, tasks, futures, keys)
    row = column = 0
    for (_, i, j), block in zip(keys, blocks, strict=True):
        yield row, column, _blocks.normalize(block)
        column += array.chunks[1][j]
        if column == array.shape[1]:
            row, column = row + array.chunks[0][i], 0


def _here(tasks: dict[Any, Any], keys: list[Any]) -> Iterator[Any]:
    step = thread_count()
    for start in range(0, len(keys), step):
        batch = keys[start : start + step]
        yield from in_parallel(lambda key: dask.core.get(culled(tasks, [key]), [key])[0], batch)


def _from_cluster(
    client: Client, tasks: dict[Any, Any], futures: dict[Any, Any], keys: list[Any]
) -> Iterator[Any]:
    window = min(sum(client.nthreads().values()) + 1, _MOST_IN_FLIGHT)
    flying: deque[Future] = deque()
    try:
        for key in keys:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # one chunk's data
                flying.append(client.get({**futures, **culled(tasks, [key])}, [key], sync=False)[0])
            if len(flying) >= window:
                yield _result(client, flying.popleft())
        while flying:
            yield _result(client, flying.popleft())
    finally:
        flying.clear()


def _result(client: Client, future: Future) -> Any:
    last_seen = time.monotonic()
    while True:
        try:
            return future.result(timeout=min(10.0, patience()))
        except TimeoutError:
            if future.status == "error":
                raise
        if client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > patience():
            raise ClusterError(f"The cluster has had no workers for {patience():g} s.")
        else:
            logger.warning("The cluster has no workers; waiting up to %g s.", patience())
