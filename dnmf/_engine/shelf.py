"""Values that stay on the worker that made them, and that other processes ask for in pieces.

Dask could hold such values as results. But it moves a result whole, and counts it as memory, while
these values lie on disk and most tasks need only a small piece of each. And a graph that refers to
a result is of no use once its cluster has closed.

A `Shelf` is a cache. A worker that is lost takes its values with it, so whoever asks for one must
be able to make it again.
"""

import asyncio
import pickle
import threading
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dnmf import _dask
from dnmf._lazy import on_use
from dnmf._storage import scratch
from dnmf._storage.scratch import Scratch
from dnmf._types import Client
from dnmf._worker import task_worker

distributed = on_use("distributed")

_HANDLER = "dnmf_shelf"  # the name under which a worker answers the others
_LEASE_SECONDS = 5  # how often a worker asks whether the driver still has the shelf
_PATIENCE = 60  # seconds after which a worker that has not answered counts as lost

# The shelves that have reached this process, for as long as a task or a lease refers to them.
_twins = weakref.WeakValueDictionary[str, "Shelf"]()
_leases = dict[tuple[str, str], Any]()  # the running `_lease`s, by shelf and worker
_lock = threading.Lock()


class Ticket(NamedTuple):
    """Where a value lies."""

    key: Hashable
    holder: str | None  # the address of a worker, or None for the driver


class MissingError(Exception):
    """A worker that held a value is gone. The argument is its address."""


class Shelf:
    """Values by their keys. A shelf that is sent to another process becomes its *twin* there.

    The driver makes it, with the client whose workers are to hold the values, or with None to hold
    them itself. The workers drop their values a few seconds after the driver has dropped the shelf,
    or has died.
    """

    def __init__(self, client: Client | None = None, name: str | None = None) -> None:
        self._client, self._name = client, name or f"dnmf-shelf-{uuid.uuid4().hex}"
        # The workers watch this task. The scheduler forgets it when its future is dropped.
        self._future = client and client.submit(int, key=self._name)
        # A worker's memory is planned for the fit, so there even the first arrays go to disk.
        in_memory = 0 if client or name else scratch.IN_MEMORY_BYTES
        self.scratch = Scratch.shared(in_memory, self._name)  # for the arrays inside the values
        self._values = dict[Hashable, Any]()
        self._making = dict[Hashable, Any]()  # a lock for each value that is made here
        self._missed = set[str]()  # the workers that `get` has asked in vain
        self._needed_until = 0.0  # a while after `get` last used a value that it had made

    def __reduce__(self) -> tuple[Any, ...]:
        return _twin, (self._name,)

    @property
    def client(self) -> Client | None:
        """The client whose workers hold the values, as long as it runs."""
        return self._client if self._client and self._client.status == "running" else None

    def put(self, key: Hashable, value: Any) -> Ticket:
        """Keep a value in this process."""
        self._values[key] = value
        if _twins.get(self._name) is not self or not (worker := task_worker()):
            return Ticket(key, None)
        worker.handlers[_HANDLER] = _handler
        with _lock:
            if (lease := (self._name, worker.address)) not in _leases:
                _leases[lease] = _on_its_loop(worker, _lease(self, lease, worker))
        return Ticket(key, worker.address)

    def ask(self, tickets: Sequence[Ticket], function: Callable[[Any], Any]) -> list[Any]:
        """Return `function` of each ticket's value. It runs where the value is, to fetch less.

        Raise `MissingError` if one of the values is lost.
        """
        found, elsewhere = dict[Hashable, Any](), defaultdict[Any, list[Hashable]](list)
        for key, holder in tickets:
            if key in self._values:
                found[key] = function(self._values[key])
            else:
                elsewhere[holder].append(key)
        for holder, keys in elsewhere.items():
            if (answer := self._request(holder, pickle.dumps((self, keys, function)))) is None:
                raise MissingError(holder)
            found.update(zip(keys, pickle.loads(answer), strict=True))
        return [found[key] for key, _ in tickets]

    def get(
        self,
        key: Hashable,
        holders: Iterable[str],
        function: Callable[[Any], Any],
        make: Callable[[], Any],
    ) -> Any:
        """Return `function` of one value, which `make` makes here if none of its holders has it."""
        for holder in holders:
            if holder not in self._missed:
                with suppress(MissingError):
                    return self.ask([Ticket(key, holder)], function)[0]
                self._missed.add(holder)
        with self._making.setdefault(key, threading.Lock()):
            if key not in self._values:
                self.put(key, make())
        self._needed_until = time.monotonic() + _PATIENCE
        return function(self._values[key])

    def _request(self, holder: str, request: bytes) -> bytes | None:
        """Return a worker's answer to a request, or None if it gives none."""
        if worker := task_worker():
            call = getattr(worker.rpc(holder), _HANDLER)(request=request)
            return _on_its_loop(worker, _unless_gone(call, holder, worker.scheduler)).result()
        if (client := self.client) is None:
            return None

        async def by_the_scheduler() -> bytes | None:
            answers = await client.run(_reply, request, workers=[holder], on_error="ignore")
            return answers.get(holder)

        return _on_its_loop(
            client, _unless_gone(by_the_scheduler(), holder, client.scheduler)
        ).result()


def _twin(name: str) -> Shelf:
    with _lock:
        return _twins.get(name) or _twins.setdefault(name, Shelf(name=name))


def _on_its_loop(node: Any, coroutine: Any) -> Any:
    """Start a coroutine on the event loop of a worker or a client, and return its future."""
    return asyncio.run_coroutine_threadsafe(coroutine, node.loop.asyncio_loop)


async def _lease(shelf: Shelf, lease: tuple[str, str], worker: Any) -> None:
    """Keep a twin alive, by referring to it, until the driver has dropped the shelf.

    Only the cluster that the shelf was made for can tell that. Any other keeps it while it is used.
    """

    async def is_needed() -> bool:
        if is_at_home:
            return await _dask.is_known(worker, shelf._name)
        return time.monotonic() < shelf._needed_until

    try:
        is_at_home = await _dask.is_known(worker, shelf._name)
        await asyncio.sleep(_LEASE_SECONDS)
        while worker.status.name != "closed" and await is_needed():
            await asyncio.sleep(_LEASE_SECONDS)
    finally:
        del _leases[lease]


async def _reply(request: bytes) -> bytes | None:
    """On a worker, return the pickled answer to a request of `Shelf.ask`."""

    def answer() -> bytes | None:
        shelf, keys, function = pickle.loads(request)
        if not shelf._values.keys() >= set(keys):  # a new worker has the address of the old one
            return None
        return pickle.dumps([function(shelf._values[key]) for key in keys], protocol=5)

    return await asyncio.to_thread(answer)


async def _handler(request: bytes) -> Any:
    """As `_reply`, marked so that Dask sends it without another copy."""
    return distributed.protocol.to_serialize(await _reply(request))


async def _unless_gone(call: Any, address: str, scheduler: Any) -> Any:
    """Return the result of a call to a worker, or None once that worker is gone or too slow.

    Left to itself, Dask would try to reach a dead worker for 30 s, and a frozen one for ever.
    """
    task, deadline = asyncio.ensure_future(call), time.monotonic() + _PATIENCE
    try:
        while (await asyncio.wait([task], timeout=0.5))[1]:
            if time.monotonic() > deadline or not await scheduler.ncores(workers=[address]):
                return None
        return task.result()
    except OSError:
        return None
    finally:
        task.cancel()
