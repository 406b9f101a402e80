"""Have the parts counted, a few at a time: by the current cluster, or by this process's threads."""

import os
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import chain, islice
from typing import Any

import dask
from dask.delayed import Delayed
from distributed import Client, KilledWorker, get_worker

from dnmf._formats.places import Place
from dnmf._formats.readers.corpus.counts import Counted, count_all
from dnmf._formats.readers.corpus.documents import Load, Part
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._formats.readers.notes import blaming
from dnmf._threads import thread_count

# The largest part, in stored bytes, that one task reads by itself. The driver cuts up larger ones.
# The second limit applies when there are at least as many parts as threads.
_SMALL_PART, _LARGE_PART = 2_000_000, 64_000_000
_MOST_IN_FLIGHT = 64
_PATIENCE = 10  # seconds between looks at whether the cluster still has workers

Job = Callable[[], list[Counted]]


def counted(parts: Sequence[Part], preparation: Preparation) -> Iterator[tuple[Part, Counted]]:
    """Each batch's counts, in the order of the documents."""
    client = _client()
    slots = sum(client.nthreads().values()) if client else thread_count()
    shared = client is None or _sees(client, parts[0].place)
    largest = -1 if not shared else _LARGE_PART if len(parts) >= slots else _SMALL_PART
    with closing(_jobs(parts, preparation, largest)) as jobs, ThreadPoolExecutor(slots) as pool:
        first = list(islice(jobs, 2))
        if len(first) == 1 and not isinstance(first[0][1], Delayed):
            client = None  # a single batch is quicker to count here
        flying: deque[tuple[Part, Job]] = deque()
        for part, job in chain(first, jobs):
            flying.append((part, _sent(client, job) if client else pool.submit(_here, job).result))
            if len(flying) > min(slots + slots * bool(client), _MOST_IN_FLIGHT):
                yield from _landed(*flying.popleft())
        while flying:
            yield from _landed(*flying.popleft())


def _client() -> Client | None:
    """None inside a task, which must not wait for others, and for a cluster without workers."""
    with suppress(ValueError):
        get_worker()
        return None
    with suppress(ValueError):
        client = Client.current()
        return client if not client.asynchronous and client.nthreads() else None
    return None


def _stamp(path: str) -> tuple[int, float] | None:
    return (os.path.getsize(path), os.path.getmtime(path)) if os.path.exists(path) else None


def _sees(client: Client, place: Place | None) -> bool:
    """Whether the workers have this very file. If not, the driver sends them its text."""
    if place is None or not place.is_local:
        return place is None or "memory" not in place.fs.protocol
    stamps = client.run(_stamp, place.path, on_error="ignore")
    return all(stamp and tuple(stamp) == _stamp(place.path) for stamp in stamps.values())


def _count_listed(preparation: Preparation, loads: list[Load]) -> list[Counted]:
    return count_all(preparation, loads.copy)


def _jobs(parts: Sequence[Part], preparation: Preparation, largest: int) -> Any:
    for part in parts:
        if isinstance(part.loads, Delayed):
            yield part, dask.delayed(partial(_count_listed, preparation))(part.loads)
        elif part.place is not None and part.size <= largest:
            yield part, partial(count_all, preparation, part.loads)
        else:
            with blaming(part.place):
                for load in part.loads():
                    yield part, partial(_count_listed, preparation, [load])


def _here(job: Any) -> list[Counted]:
    return job.compute(scheduler="sync") if isinstance(job, Delayed) else job()


def _outcome(job: Job) -> list[Counted] | Exception:
    """A fault in a file is for the driver to report. A worker would log it with its traceback."""
    try:
        return job()
    except (ValueError, EOFError, OSError) as error:
        return error


def _sent(client: Client, job: Any) -> Job:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # one batch's text
        if isinstance(job, Delayed):
            return client.compute(job).result
        future = client.submit(_outcome, job, key=f"count-words-{uuid.uuid4().hex}")

    def result() -> list[Counted]:
        outcome = None
        while outcome is None:
            try:
                outcome = future.result(timeout=_PATIENCE)
            except (TimeoutError, KilledWorker):
                if future.done() or not client.nthreads():
                    break
        # If the worker failed, count here: the driver may be able to read the file, or will raise.
        return outcome if isinstance(outcome, list) else job()

    return result


def _landed(part: Part, result: Job) -> Iterator[tuple[Part, Counted]]:
    with blaming(part.place):
        found = result()
    return ((part, each) for each in found)
