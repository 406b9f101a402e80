"""Where a call runs: on a cluster, in a worker's task, or on this process's threads."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import dask

from dnmf import _dask
from dnmf._engine.memory import Host
from dnmf._engine.scheduler import Scheduler, Threads
from dnmf._lazy import on_use
from dnmf._threads import single_threaded_blas
from dnmf._types import Client
from dnmf._worker import current_worker

distributed = on_use("distributed")


def current_client() -> Client | None:
    """Return the current Dask client or None, without importing `distributed` to find out."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].Client.current()
    return None


def _cluster(client: Client) -> Scheduler:
    from dnmf._engine.cluster import Cluster  # here, since it imports `distributed`

    return Cluster(client)


@dataclass(frozen=True)
class Resources:
    """The user's choice of where a call runs: on a client's cluster, or else on local threads."""

    client: Client | None = None
    memory_limit: int | None = None  # the bytes that this process may use, if there is no client

    def as_current(self) -> AbstractContextManager[Any]:
        """Return a context in which this client, if there is one, is Dask's current client.

        The readers take no client. Those that need a cluster, as for counting the terms of a
        corpus, use the current one.
        """
        return self.client.as_current() if self.client else nullcontext()

    @contextmanager
    def scheduler(self, A: Any) -> Iterator[tuple[Scheduler, Host]]:
        """Open the scheduler for passes over A, and yield it with a description of this process.

        A call from inside a worker's task uses that worker's cluster if A is a Dask collection and
        no memory limit is set. Otherwise such a call runs within its task.
        """
        client, limit, worker = self.client, self.memory_limit, current_worker()
        joined: Any = nullcontext(client)
        if worker is not None and dask.is_dask_collection(A) and limit is None:
            # This frees the task's slot on the worker, or none might be left for the fit's tasks.
            joined = distributed.worker_client()
        elif worker is not None:  # the data is in this task's memory, so it is fitted there
            joined, limit = nullcontext(), limit or _dask.memory_for_a_task(worker)
        elif client is not None and client.asynchronous:
            raise ValueError(
                "The Dask client is asynchronous, and dnmf's calls block. Pass a `client` made "
                "with asynchronous=False, or run the call as a task: client.submit(dnmf.fit, ...)."
            )
        with joined as client, single_threaded_blas():
            driver = Host.here(limit)
            scheduler = Threads(driver) if client is None else _cluster(client)
            try:
                yield scheduler, driver
            finally:
                scheduler.close()
