"""What runs the partitions: a Dask cluster, or with no client this process's threads."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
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
    job: Job[Any]
    layout: Layout
    driver: Host
    scope: Scope
    sample: int | None  # the number of the sample that it covers, in place of all rows
    given: Partitions | None
    tally: sums.Tally  # for the job's totals and the partitions' reports, as pairs
    goes_on: Callable[[list[Host]], bool]  # false once the engine has cut A again for these hosts
    watch: Callable[[float | None], object]  # is told None at first, then the share that is done

    @property
    def name(self) -> str:
        """Of its tasks, on the dashboard."""
        return self.job.name if self.sample is None else f"sample-{self.job.name}"

    @property
    def teams(self) -> list[Team] | None:
        return self.layout.teams(self.scope.sampling, self.sample)


def applied(function: Callable[[Any], Any], keys: Iterable[Key], name: str) -> Graph:
    return {
        f"{name}-{i}": Task(f"{name}-{i}", function, TaskRef(key)) for i, key in enumerate(keys)
    }


class Scheduler(ABC):
    client: Client | None = None

    def __init__(self) -> None:
        self.held: dict[Key, int] = {}  # the results that are computed once, with their bytes
        self.probes: set[Key] = set()  # those of them that last only for the first pass
        self.verbatim: set[Key] = set()  # the user's tasks that must run under their own keys

    @property
    def has_lost(self) -> bool:
        """Whether a worker has been lost since the call began."""
        return False

    def require(self, is_able: Callable[[Host], bool]) -> None:  # noqa: B027
        """From now on, count as hosts only the workers that pass this test."""

    def release_probes(self) -> None:
        while self.probes:
            self.release([self.probes.pop()])

    @abstractmethod
    def hosts(self) -> list[Host]: ...

    @abstractmethod
    def hold(self, graph: Graph, keys: list[Key], annotations: Mapping[str, Any] = {}) -> None:
        """Compute results and keep them. The graph is followed only as far as those held."""

    @abstractmethod
    def release(self, keys: list[Key]) -> None: ...

    @abstractmethod
    def compute(self, graph: Graph, function: Callable[[Any], Any], keys: list[Key]) -> list[Any]:
        """A small function of each of some results."""

    @abstractmethod
    def each(
        self, calls: Iterable[Call], step: str = "read", where: str | None = None
    ) -> Iterator[Any]:
        """Run functions where the work is done, a few ahead, and yield their results in order.

        `step` names their tasks, and `where` a worker that they would best run on.
        """

    def unseen(self, witnesses: list[Witness]) -> dict[Witness, Fault]:
        """The data that some worker does not see as this process does, each with its fault."""
        return {}

    @abstractmethod
    def export(self, keys: Iterable[Key], most_bytes: float) -> dict[Key, Any]:
        """Held or persisted results, for a graph that outlives this. Small ones are values."""

    @abstractmethod
    def run(self, pass_: Pass) -> None:
        """Add what its tally lacks. It returns before that is done only if A has been cut again."""

    @abstractmethod
    def drop_caches(self) -> None:
        """Free what the last pass left for the next: the sample, and W."""

    @abstractmethod
    def close(self) -> None: ...


class Threads(Scheduler):
    def __init__(self, host: Host) -> None:
        super().__init__()
        self._host = host
        self._values: dict[Key, Any] = {}
        self._loaded: dict[int, tuple[Partition, int]] = {}  # with the bytes that were allowed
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
            """It stops a thread at its next panel once another has failed or been interrupted."""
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
        pass_.tally.add(0, height, sums.combine([totals[i] for i in sorted(totals)]))
        pass_.tally.settle()

    def drop_caches(self) -> None:
        self._outputs.clear()
        self._sample_outputs.clear()

    def close(self) -> None:
        self.drop_caches()
        self._values.clear()
        self._loaded.clear()


class _AbandonedError(Exception):
    pass
