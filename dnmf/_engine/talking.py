"""Calls to a cluster that can be waited for with a limit. A frozen worker never answers."""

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
    """Around any call to the scheduler."""
    try:
        yield
    except CommClosedError as error:
        raise lost_scheduler(error) from None


def lost_scheduler(error: Exception) -> ClusterError:
    return ClusterError(f"Lost the connection to the Dask scheduler: {error}")


def begun(client: Client, method: Any, *arguments: Any, **options: Any) -> Future[Any]:
    """Call one of the client's methods, and do not wait for it."""

    async def call() -> Any:
        return await method(*arguments, **options)

    return asyncio.run_coroutine_threadsafe(call(), client.loop.asyncio_loop)


def asked(client: Client, address: str, function: Callable[..., Any], *values: Any) -> Future[Any]:
    """Its result is a dict with the worker's answer, or an empty one if the worker is gone."""
    return begun(client, client.run, function, *values, workers=[address], on_error="ignore")


async def _faults(witnesses: list[Witness]) -> list[Fault | None]:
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
    """As `Scheduler.unseen`. A worker that does not answer now is asked by its first task."""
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
