"""Have the parts counted: by the current cluster, or by this process's threads."""

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

from dask.delayed import Delayed

from dnmf._dask import Key
from dnmf._engine.resources import Resources, current_client
from dnmf._engine.scheduler import Call, Scheduler
from dnmf._engine.stream import calls_for
from dnmf._formats.places import Place, witness_of
from dnmf._formats.readers.corpus.counts import Counted, count_all
from dnmf._formats.readers.corpus.documents import Load, Part
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._formats.readers.notes import blaming
from dnmf._storage.failures import patiently
from dnmf._storage.witness import UnseenError, witnessed

logger = logging.getLogger("dnmf")

# The largest part, in stored bytes, that one task reads by itself. The driver cuts up larger ones.
# The second limit applies when there are at least as many parts as threads.
_SMALL_PART, _LARGE_PART = 2_000_000, 64_000_000

Inputs = Mapping[Key, Any]
Outcome = list[Counted] | Exception


def counted(parts: Sequence[Part], preparation: Preparation) -> Iterator[tuple[Part, Counted]]:
    """Each batch's counts, in the order of the documents."""
    client = current_client()
    client = client if client and not client.asynchronous and client.nthreads() else None
    with Resources(client).scheduler(parts[0].loads) as (scheduler, _):
        for part, outcome in _Counting(scheduler, preparation).of(parts):
            if isinstance(outcome, Exception):
                raise outcome
            yield from ((part, each) for each in outcome)


@dataclass
class _Counting:
    scheduler: Scheduler
    preparation: Preparation
    workers_read: bool = True  # until one fails to; from then on the driver sends them the text

    def of(self, parts: Sequence[Part]) -> Iterator[tuple[Part, Outcome]]:
        is_graph = isinstance(parts[0].loads, Delayed)
        with closing(self._from_graphs(parts) if is_graph else self._from_files(parts)) as batches:
            first = list(islice(batches, 2))
            if len(first) == 1 and not is_graph:  # a single batch is quicker here
                ((part, (count, _)),) = first
                yield part, count({})
                return
            yield from self._scheduled(chain(first, batches))

    def _scheduled(self, batches: Iterable[tuple[Part, Call]]) -> Iterator[tuple[Part, Outcome]]:
        flying = deque[tuple[Part, Call]]()

        def calls() -> Iterator[Call]:
            for part, call in batches:
                flying.append((part, call))
                yield call

        for outcome in self.scheduler.each(calls(), "count-words"):
            part, (count, _) = flying.popleft()
            if self.scheduler.client and part.place and isinstance(outcome, OSError | UnseenError):
                if self.workers_read:
                    fault = str(outcome).partition(". ")[0]
                    logger.warning("%s. This process reads the text instead.", fault)
                self.workers_read, outcome = False, count({})
            yield part, outcome

    def _from_files(self, parts: Sequence[Part]) -> Generator[tuple[Part, Call], None, None]:
        slots = sum(host.threads for host in self.scheduler.hosts())
        largest = _LARGE_PART if len(parts) >= slots else _SMALL_PART
        for part in parts:
            if part.place is not None and part.size <= largest and self.workers_read:
                witness = witness_of([part.place / name for name in part.files] or [part.place])
                yield self._batch(part, partial(_called, witnessed(part.loads, witness)))
                continue
            with blaming(part.place):
                for load in part.loads():
                    yield self._batch(part, partial(_called, [load].copy))

    def _from_graphs(self, parts: Sequence[Part]) -> Generator[tuple[Part, Call], None, None]:
        calls = calls_for([part.loads for part in parts], self.scheduler)
        for part, (loads, inputs) in zip(parts, calls, strict=True):
            yield self._batch(part, loads, inputs)

    def _batch(self, part: Part, loads: Any, inputs: Iterable[Key] = ()) -> tuple[Part, Call]:
        return part, (partial(_outcome, self.preparation, part.place, loads), inputs)


def _called(loads: Callable[[], Any], inputs: Inputs) -> Any:
    return loads()


def _outcome(
    preparation: Preparation,
    place: Place | None,
    loads: Callable[[Inputs], list[Load]],
    inputs: Inputs,
) -> Outcome:
    """A fault in a file is for the driver to report. A worker would log it with its traceback."""

    def count() -> list[Counted]:
        with blaming(place):
            return count_all(preparation, partial(loads, inputs))

    try:
        return patiently(count, str(place or "the documents"))
    except (ValueError, OSError, UnseenError) as error:
        return error
