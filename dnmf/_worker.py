"""Whether this code runs in a task of a Dask worker."""

import sys
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

_worker = ContextVar[Any]("worker", default=None)


def current_worker() -> Any:
    """The Dask worker that runs this task, if it is one."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


def task_worker() -> Any:
    """As `current_worker`, but also in a thread that reads ahead for a task."""
    if worker := current_worker():
        _worker.set(worker)
    return _worker.get()


def worker_address() -> str | None:
    """The address of the `task_worker`, if there is one."""
    return worker.address if (worker := task_worker()) else None
