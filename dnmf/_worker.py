"""Whether this code runs in a task of a Dask worker."""

import sys
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

_worker = ContextVar[str | None]("worker", default=None)


def current_worker() -> Any:
    """The Dask worker that runs this task, if it is one."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


def worker_address() -> str | None:
    """Of that worker. A thread that reads ahead inherits it."""
    if worker := current_worker():
        _worker.set(worker.address)
    return _worker.get()
