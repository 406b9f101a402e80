"""Calls to a cluster that can be waited for with a time limit, as a frozen worker never answers."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any

from distributed import Client
from distributed.comm import CommClosedError

from dnmf._errors import ClusterError
from dnmf._storage.failures import described
from dnmf._storage.witness import Fault, Witness
from dnmf._threads import for_each_request

STRAGGLING = 10  # seconds after which a call goes on without the workers that have not answered


@contextmanager
def talking() -> Iterator[None]:
    """Turn a lost connection to the scheduler into a `ClusterError`, as a context or decorator."""
    try:
        yield
    except CommClosedError as error:
        raise lost_scheduler(error) from None


def lost_scheduler(error: Exception) -> ClusterError:
    return ClusterError(f"Lost the connection to the Dask scheduler: {error}")


def begun(client: Client, method: Any, *arguments: Any, **options: Any) -> Future[Any]:
    """Start one of the client's methods on its event loop, and return a future without waiting."""

    async def call() -> Any:
        return await method(*arguments, **options)

    return asyncio.run_coroutine_threadsafe(call(), client.loop.asyncio_loop)


def asked(client: Client, address: str, function: Callable[..., Any], *values: Any) -> Future[Any]:
    """Start `function(*values)` on one worker, outside any task, and return a future.

    The future's result is `{address: answer}`, or an empty dict if the worker is gone.
    """
    return begun(client, client.run, function, *values, workers=[address], on_error="ignore")


async def _faults(witnesses: list[Witness]) -> list[Fault | None]:
    """On a worker, return for each witness how the data there differs, or None if it is the same.

    An error in reaching the storage is marked as a fault that may pass, since it may be an outage.
    """

    def fault(witness: Witness) -> Fault | None:
        try:
            return Fault(words, False) if (words := witness.fault()) else None
        except Exception as error:
            return Fault(f"cannot reach {witness.name} ({described(error)})", True)

    return await asyncio.to_thread(for_each_request, fault, witnesses)


@talking()
def unseen_by(
    client: Client, witnesses: list[Witness], workers: Iterable[str] | None = None
) -> dict[Witness, Fault]:
    """Ask the workers, by default all, whether they see the same data as this process.

    A *witness* records what this process sees at a path. The result maps each witness that some
    worker disagrees with to the fault that the first such worker found. A worker that does not
    answer in time is skipped, since it checks the witness anyway before its first read.
    """
    if not witnesses:
        return {}
    started = time.monotonic()
    for_each_request(Witness.renew, witnesses)
    patience = STRAGGLING + 3 * (time.monotonic() - started)  # a large store takes long to list
    questions = [asked(client, each, _faults, witnesses) for each in workers or client.nthreads()]
    answered, late = wait(questions, patience)
    for question in late:
        question.cancel()
    answers = {address: faults for each in answered for address, faults in each.result().items()}
    return {
        witness: fault._replace(words=f"Worker {address} {fault.words}")
        for address, faults in sorted(answers.items(), reverse=True)
        for witness, fault in zip(witnesses, faults, strict=True)
        if fault
    }
