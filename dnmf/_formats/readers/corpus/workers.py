"""Have the parts counted: by the current cluster, or by this process's threads."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import Any

from dask.delayed import Delayed

from dnmf import _dask
from dnmf._engine import sharing, tasks
from dnmf._engine.engine import Resources, current_client
from dnmf._engine.scheduler import Call, Scheduler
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

Inputs = Mapping[_dask.Key, Any]


def counted(parts: Sequence[Part], preparation: Preparation) -> Iterator[tuple[Part, Counted]]:
    """Each batch's counts, in the order of the documents."""
    client = current_client()
    client = client if client and not client.asynchronous and client.nthreads() else None
    flying, failures = deque[tuple[Part, Call]](), list[Exception]()

    def calls(loaders: Iterator[tuple[Part, Call]]) -> Iterator[Call]:
        for part, (loads, inputs) in loaders:
            flying.append((part, (partial(_outcome, preparation, part.place, loads), inputs)))
            yield flying[-1][1]

    with Resources(client).scheduler(None) as (scheduler, _):
        is_graph = isinstance(parts[0].loads, Delayed)
        loaders = (
            _from_graphs(parts, scheduler) if is_graph else _from_files(parts, scheduler, failures)
        )
        with closing(loaders):
            first = list(islice(every := calls(loaders), 2))
            is_here = len(first) == 1 and not is_graph  # a single batch is quicker so
            for outcome in (
                [first[0][0]({})] if is_here else scheduler.each(chain(first, every), "count-words")
            ):
                part, (count, _inputs) = flying.popleft()
                if (
                    scheduler.client
                    and not is_here
                    and part.place
                    and isinstance(outcome, OSError | UnseenError)
                ):
                    if not failures:
                        logger.warning(
                            "%s. This process reads the text instead.",
                            str(outcome).partition(". ")[0],
                        )
                    failures.append(outcome)
                    outcome = count({})
                if isinstance(outcome, Exception):
                    raise outcome
                yield from ((part, each) for each in outcome)


def _from_files(parts: Sequence[Part], scheduler: Scheduler, failures: list[Exception]) -> Any:
    """Workers read the files, until one fails to. From then on the driver sends them the text."""
    slots = sum(host.threads for host in scheduler.hosts())
    largest = _LARGE_PART if len(parts) >= slots else _SMALL_PART
    for part in parts:
        if part.place is not None and part.size <= largest and not failures:
            witness = witness_of([part.place / name for name in part.files] or [part.place])
            yield part, (partial(_called, witnessed(part.loads, witness)), ())
            continue
        with blaming(part.place):
            for load in part.loads():
                yield part, (partial(_called, [load].copy), ())


def _called(loads: Callable[[], Any], inputs: Inputs) -> Any:
    return loads()


def _from_graphs(parts: Sequence[Part], scheduler: Scheduler) -> Any:
    """The partitions of a Dask collection, whose tasks run as those of a fit's input do."""
    graph, notes, keys = _dask.Graph(), dict[Any, Any](), [part.loads.key for part in parts]
    for part in parts:
        graph |= _dask.tasks_of(part.loads)[0]
        notes |= _dask.annotations_of(part.loads)
    rows = {key: number for number, key in enumerate(keys)}
    graph = sharing.share(tasks.prepared(graph, scheduler, notes), rows, set(), notes, scheduler)
    for part, key in zip(parts, keys, strict=True):
        own = _dask.culled(graph, [key])
        yield part, (partial(_dask.computed, own, key), _dask.needs(own, [key]))


def _outcome(
    preparation: Preparation,
    place: Place | None,
    loads: Callable[[Inputs], list[Load]],
    inputs: Inputs,
) -> list[Counted] | Exception:
    """A fault in a file is for the driver to report. A worker would log it with its traceback."""

    def count() -> list[Counted]:
        with blaming(place):
            return count_all(preparation, partial(loads, inputs))

    try:
        return patiently(count, str(place or "the documents"))
    except (ValueError, OSError, UnseenError) as error:
        return error
