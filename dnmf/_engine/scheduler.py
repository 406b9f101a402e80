"""The interface through which the engine runs tasks, and its implementation on local threads.

`Cluster` implements it for a Dask client. A *pass* runs a job on every *partition* of A's rows, and
a *host* is a process that runs partitions. A *held* result is one that the input's graph needs
again and again, and so is computed once and kept.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.threaded
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef

from dnmf._dask import Graph, Key, culled, needs
from dnmf._engine import partitions, sums
from dnmf._engine.layout import Layout, Partitions, Team
from dnmf._engine.memory import Host
from dnmf._engine.partitions import Job, Output, Partition, Scope
from dnmf._storage.witness import Fault, Witness
from dnmf._threads import Pool, in_parallel
from dnmf._types import Client

Call: TypeAlias = tuple[Callable[[Mapping[Key, Any]], Any], Iterable[Key]]
"""A function, and the keys of the held or persisted results that it takes as a dict."""


@dataclass(frozen=True)
class Pass:
    """All that a scheduler needs to know to run a job on the rows of A, or on a sample of them."""

    job: Job[Any]
    layout: Layout
    driver: Host
    scope: Scope
    sample: int | None  # the number of the sample that it covers, in place of all rows
    given: Partitions | None  # the same partitions of an array that the job gets beside A
    tally: sums.Tally  # collects pairs of the job's total and the partitions' reports
    # Is called with the present hosts, and returns False if the engine has cut A again for them.
    goes_on: Callable[[list[Host]], bool]
    # Is called with None at the start, and then with the fraction of the pass that is done.
    watch: Callable[[float | None], object]

    @property
    def name(self) -> str:
        """The name of the pass's tasks on Dask's dashboard."""
        return self.job.name if self.sample is None else f"sample-{self.job.name}"

    @property
    def teams(self) -> list[Team] | None:
        """The teams of partitions that share a task in a pass over a sample, or else None."""
        return self.layout.teams(self.scope.sampling, self.sample)


def applied(function: Callable[[Any], Any], keys: Iterable[Key], name: str) -> Graph:
    """Return a graph with one task for each key, which applies the function to its result."""
    return {
        f"{name}-{i}": Task(f"{name}-{i}", function, TaskRef(key)) for i, key in enumerate(keys)
    }


class Scheduler(ABC):
    """Runs the tasks of one call of dnmf, and holds their results until it is closed."""

    client: Client | None = None

    def __init__(self) -> None:
        self.held: dict[Key, int] = {}  # the results that are computed once, with their bytes
        # The held chunks that were read to estimate A's size. They last only for the first pass.
        self.probes: set[Key] = set()
        # The user's tasks that must run under their own keys, as those of a shuffle must.
        self.verbatim: set[Key] = set()

    @property
    def has_lost(self) -> bool:
        """Whether a worker has been lost since the call began."""
        return False

    def require(self, is_able: Callable[[Host], bool]) -> None:  # noqa: B027
        """From now on, count as hosts only the workers that pass this test."""

    def addresses(self) -> list[str]:
        """Return the addresses of all workers that the cluster has now, with or without work."""
        return []

    def release_probes(self) -> None:
        while self.probes:
            self.release([self.probes.pop()])

    @abstractmethod
    def hosts(self) -> list[Host]:
        """Return the processes that can take work now."""

    @abstractmethod
    def hold(self, graph: Graph, keys: list[Key], annotations: Mapping[str, Any] = {}) -> None:
        """Compute the results with these keys, and keep them until they are released.

        Results that are held already are reused. `annotations` are Dask's, for the new tasks.
        """

    @abstractmethod
    def release(self, keys: list[Key]) -> None: ...

    @abstractmethod
    def compute(self, graph: Graph, function: Callable[[Any], Any], keys: list[Key]) -> list[Any]:
        """Return `function` of each key's result. It runs where the result is, to fetch less."""

    @abstractmethod
    def each(
        self, calls: Iterable[Call], step: str = "read", where: str | None = None
    ) -> Iterator[Any]:
        """Run the calls on the hosts, a few at a time, and yield their results in order.

        `step` names their tasks, and `where` is the address of the worker to prefer for them.
        """

    def spread(self, calls: Sequence[Call], step: str) -> Iterator[Any]:
        """As `each`, for calls and results that are small, so that all can be under way at once."""
        return self.each(calls, step)

    def unseen(self, witnesses: list[Witness]) -> dict[Witness, Fault]:
        """Return the witnesses of files that some worker sees differently, each with its fault.

        A *witness* is a record of what this process found at a path.
        """
        return {}

    @abstractmethod
    def export(self, keys: Iterable[Key], most_bytes: float) -> dict[Key, Any]:
        """Return held or persisted results in a form that stays valid after `close`.

        On a cluster they are futures, except that the held ones are fetched if they take at most
        `most_bytes` together.
        """

    @abstractmethod
    def run(self, pass_: Pass) -> None:
        """Run the job on the rows that the pass's tally lacks, and add their totals to it.

        This returns before all rows are done only if the engine has cut A again.
        """

    @abstractmethod
    def drop_caches(self) -> None:
        """Free what the last pass left for the next: the samples, and W."""

    @abstractmethod
    def close(self) -> None: ...


class Threads(Scheduler):
    """The scheduler for a call with no client, which works on this process's threads."""

    def __init__(self, host: Host) -> None:
        super().__init__()
        self._host = host
        self._values: dict[Key, Any] = {}  # the held results
        # Each loaded partition, with the bytes of A that it was allowed to keep when it was loaded.
        self._loaded: dict[int, tuple[Partition, int]] = {}
        self._outputs: dict[int, Output] = {}
        self._sample_outputs: dict[int, Output] = {}

    def hosts(self) -> list[Host]:
        return [self._host]

    def _get(self, graph: Graph, keys: list[Key]) -> list[Any]:
        graph = culled(graph, keys, stop=self._values)
        held = {
            key: DataNode(key, each) for key, each in self.export(needs(graph, keys), 0).items()
        }
        with Pool(self._host.threads) as pool:
            return list(dask.threaded.get(graph | held, keys, pool=pool))

    def hold(self, graph: Graph, keys: list[Key], annotations: Mapping[str, Any] = {}) -> None:
        self._values.update(zip(keys, self._get(graph, keys), strict=True))
        self.held.update((key, sizeof(self._values[key])) for key in keys)

    def release(self, keys: list[Key]) -> None:
        for key in keys:
            del self._values[key], self.held[key]

    def compute(self, graph: Graph, function: Callable[[Any], Any], keys: list[Key]) -> list[Any]:
        tasks = applied(function, keys, "dnmf-compute")
        return self._get(graph | tasks, list(tasks))

    def each(
        self, calls: Iterable[Call], step: str = "read", where: str | None = None
    ) -> Iterator[Any]:
        flying: deque[Future[Any]] = deque()
        with Pool(self._host.threads) as pool:
            for function, inputs in calls:
                flying.append(pool.submit(function, self.export(inputs, 0)))
                if len(flying) > self._host.threads:
                    yield flying.popleft().result()
            while flying:
                yield flying.popleft().result()

    def export(self, keys: Iterable[Key], most_bytes: float) -> dict[Key, Any]:
        try:
            return {key: self._values[key] for key in keys}
        except KeyError:
            raise ValueError(
                "The input is persisted on a cluster. Pass that cluster's `client`."
            ) from None

    def run(self, pass_: Pass) -> None:
        layout, is_whole = pass_.layout, pass_.sample is None
        allowances, height = layout.allowances, layout.plan.edges[-1]
        waiting, totals, done = iter(range(len(allowances))), dict[int, Any](), list[int]()
        outputs = self._outputs if is_whole else self._sample_outputs
        scope, is_abandoned = pass_.scope if is_whole else pass_.scope.without_sample(), False

        def check(rows: int = 0) -> None:
            """Report progress, and stop this thread if another has failed or been interrupted."""
            if is_abandoned:
                raise _AbandonedError
            if is_whole and rows:
                done[:] = [sum(done) + rows]  # it is only shown, so a race does no harm
                pass_.watch(done[0] / height)

        def rows_of(i: int) -> Partition:
            if pass_.sample is not None:
                blank = layout.partitions.blank(i)
                return partitions.sample_of(blank, pass_.sample, self._outputs[i])
            partition, allowed = self._loaded.get(i) or (layout.partitions[i], None)
            if allowed != allowances[i].kept_bytes:
                partition = partitions.load(partition, allowances[i], check, self._values)
                self._loaded[i] = partition, allowances[i].kept_bytes
            return partition

        def run_one(i: int) -> None:
            own = rows_of(i), outputs.pop(i, None), allowances[i]
            given = pass_.given[i] if pass_.given else None
            output = partitions.run(pass_.job, *own, scope, given, check, self._values)
            totals[i], outputs[i] = output.total, Output((None, []), output.cache)

        def work(_: int) -> None:
            nonlocal is_abandoned
            try:
                for i in waiting:
                    run_one(i)
            except _AbandonedError:
                pass
            except BaseException:
                is_abandoned = True
                raise

        pass_.watch(None)
        in_parallel(work, range(min(layout.plan.threads, len(allowances))))
        for i, total in totals.items():
            pass_.tally.add(layout.plan.edges[i], layout.plan.edges[i + 1], total)
        pass_.tally.settle()

    def drop_caches(self) -> None:
        self._outputs.clear()
        self._sample_outputs.clear()

    def close(self) -> None:
        self.drop_caches()
        self._values.clear()
        self._loaded.clear()


class _AbandonedError(Exception):
    """Ends a thread's work on a pass because another thread has failed."""
