"""Tasks on a Dask cluster, which are submitted again when a worker is lost.

Dask forgets a task that took scattered data, once both are released. The job, with H in it, is
scattered for each pass. So the W that goes from pass to pass drags no lineage along. The price is
that Dask cancels such a task where it would otherwise run it again. `_retrying` submits it anew.

Other fits and the user share the scheduler. So every task has a key of its own, and none is ever
cancelled: that would reach its dependents, whoever they belong to. We only release our futures.
"""

import logging
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from itertools import chain
from typing import Any

import dask
from dask.sizeof import sizeof
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import key_split
from distributed import Client, Future, KilledWorker, LocalCluster

from dnmf._dask import Graph, Key, culled, needs
from dnmf._engine.memory import Host
from dnmf._engine.scheduler import Call, Scheduler, applied, new_key
from dnmf._engine.workers import REMIND_SECONDS, Workers, talking, unseen_by
from dnmf._errors import ClusterError
from dnmf._storage.witness import Fault, Witness
from dnmf._threads import in_background

logger = logging.getLogger("dnmf")

_MAX_SETBACKS = 8  # in a row, with no partition finished between them
MOST_IN_FLIGHT = 64


class _LostError(Exception):
    """Work was lost with a worker. It can be done again."""


def is_sound(future: Future | None) -> bool:
    return future is not None and future.status not in ("cancelled", "error")


def _with_inputs(function: Callable[..., Any], keys: list[Key], values: Any, *others: Any) -> Any:
    return function(*others, dict(zip(keys, values, strict=True)))


class Remote(Scheduler):
    client: Client

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client, self._workers = client, Workers(client)
        # Elsewhere a firewall may stand between the driver and the workers.
        self._direct = True if isinstance(client.cluster, LocalCluster) else None
        self._futures: dict[Any, Future] = {}  # all that outlasts a call, so that it can be freed
        self._caches: dict[int, Future] = {}  # each partition's last result
        self._per_call: dict[Any, Future] = {}  # what one call needs
        self._makers: dict[Key, Callable[[], None]] = {}  # how to submit each held result
        self._needs: dict[Key, frozenset[Key]] = {}  # of each of our tasks that may be unfinished

    def hosts(self) -> list[Host]:
        return self._workers.running()

    def hold(self, graph: Graph, keys: list[Key], annotations: Mapping[str, Any] = {}) -> None:
        tasks = culled(graph, keys, stop=self.held)

        def make() -> None:
            if len(tasks) == 1 and isinstance(tasks[keys[0]], DataNode):
                self._futures[keys[0]] = self._scatter("input", tasks[keys[0]].value)
                return
            with dask.annotate(**annotations):
                self._futures.update(zip(keys, self._submit_graph(tasks, keys), strict=True))

        self._makers.update(dict.fromkeys(keys, make))
        self.held.update(zip(keys, self.compute({}, sizeof, keys), strict=True))

    def release(self, keys: list[Key]) -> None:
        for key in keys:
            del self.held[key]
            self._futures.pop(key).release()

    def compute(self, graph: Graph, function: Callable[[Any], Any], keys: list[Key]) -> list[Any]:
        def submit() -> list[Future]:
            tasks = applied(function, keys, new_key("inspect"))
            return self._submit_graph(graph | tasks, list(tasks))

        return self._retrying("reading the input", submit) if keys else []

    def each(
        self, calls: Iterable[Call], step: str = "read", where: str | None = None
    ) -> Iterator[Any]:
        def submit(number: int, call: Call) -> Future:
            (function, inputs), home = call, self._home(number, where)
            self._per_call["function", number] = sent = self._scatter("function", function, home)
            return self._submit([self._task(step, TaskRef(sent.key), list(inputs))], home)[0]

        return self._in_turn(calls, submit, step, MOST_IN_FLIGHT)

    def _home(self, number: int, where: str | None = None) -> Host:
        """Calls are dealt out to the threads in turn."""
        hosts = self.hosts()
        slots = [host for host in hosts for _ in range(host.threads) if where in (None, host.name)]
        return (slots or hosts)[number % len(slots or hosts)]

    def _in_turn(
        self, items: Iterable[Any], submit: Callable[[int, Any], Future], step: str, most: int
    ) -> Iterator[Any]:
        """The results of what is submitted for each item, with at most so many under way."""
        flying: dict[str, tuple[int, Any]] = {}

        def first() -> list[Future]:
            for name, numbered in flying.items():
                if not is_sound(self._futures.get(name)):
                    self._futures[name] = submit(*numbered)
            return [self._futures[next(iter(flying))]]

        def landed() -> Any:
            (result,), name = self._retrying(step, first), next(iter(flying))
            del flying[name], self._futures[name]
            return result

        ahead = min(2 * sum(host.threads for host in self.hosts()), most)
        for numbered in enumerate(items):
            flying[new_key("call")] = numbered
            if len(flying) >= ahead:
                yield landed()
        while flying:
            yield landed()

    def unseen(self, witnesses: list[Witness]) -> dict[Witness, Fault]:
        return unseen_by(self.client, witnesses) if witnesses and self.hosts() else {}

    def export(self, keys: Iterable[Key], most_bytes: float) -> dict[Key, Any]:
        keys = list(keys)
        ours = [key for key in keys if key in self.held]
        found = {key: Future(self._input(key).key, self.client) for key in keys}
        if sum(self.held[key] for key in ours) <= most_bytes:
            found.update(zip(ours, self.compute({}, _identity, ours), strict=True))
        return found

    def drop_caches(self) -> None:
        release_all(self._caches)

    def close(self) -> None:
        self.drop_caches()
        release_all(self._futures)
        self._makers.clear()
        self._workers.demand = None

    def _task(self, name: str, function: Any, inputs: list[Key], *arguments: Any) -> Task:
        """A task that calls `function(*arguments, inputs by key)`."""
        values = List(*(TaskRef(self._input(key).key) for key in inputs))
        arguments = tuple(TaskRef(a.key) if isinstance(a, Future) else a for a in arguments)
        return Task(new_key(name), _with_inputs, function, inputs, values, *arguments)

    def _input(self, key: Key) -> Future:
        if key in self._makers:
            if not is_sound(self._futures.get(key)):
                self._makers[key]()
            return self._futures[key]
        if key not in self._futures:
            self._futures[key] = Future(key, self.client)
        if self._futures[key].cancelled():
            raise ClusterError(
                "A persisted chunk of the input is gone, and Dask cannot make it again. Pass the "
                "array without `persist()` or `scatter()`: a fit keeps what it needs by itself."
            )
        return self._futures[key]

    def _submit_graph(self, graph: Graph, keys: list[Key]) -> list[Future]:
        """Submit tasks of the input's own graph, on top of what is held or persisted."""
        tasks = culled(graph, keys, stop=self.held.keys() - set(keys))
        token = uuid.uuid4().hex
        names = {key: self._input(key).key for key in needs(tasks, keys)} | {
            key: key if key in self.verbatim else f"dnmf-{key_split(key)}-{token}-{number}"
            for number, key in enumerate(tasks)
        }
        renamed = {names[key]: task.substitute(names, names[key]) for key, task in tasks.items()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the user's own
            return self.client.get(renamed, [names[key] for key in keys], sync=False)

    def _submit(
        self,
        tasks: Collection[Task],
        home: Host | None = None,
        rest: Iterable[Task] = (),
        **options: Any,
    ) -> list[Future]:
        if home:  # only a hint: Dask moves the task if that worker is slow, paused or gone
            options |= {"workers": [home.name], "allow_other_workers": True}
        keys, graph = [task.key for task in tasks], {task.key: task for task in (*rest, *tasks)}
        self._needs.update((key, task.dependencies) for key, task in graph.items())
        return self.client.get(graph, keys, sync=False, **options)

    def _scatter(self, name: str, value: Any, home: Host | None = None) -> Future:
        key, where = new_key(name), [(home or self.hosts()[0]).name]
        sending = in_background(
            self.client.scatter, {key: value}, where, direct=self._direct, timeout=1
        )
        try:
            return sending.result()[key]
        except (OSError, KeyError, CancelledError) as error:  # the ways in which it finds no worker
            raise _LostError(repr(error)) from None
        except BaseException:  # an interrupt, after which the value arrives all the same
            sending.add_done_callback(
                lambda sent: release_all({} if sent.exception() else sent.result())
            )
            raise

    @talking()
    def _retrying(self, step: str, submit: Callable[[], list[Future]]) -> list[Any]:
        """The results of what `submit` submits. It is called again whenever work is lost."""
        setbacks = most_done = 0
        try:
            while setbacks < _MAX_SETBACKS:
                try:
                    futures = submit()
                    self._per_call.update((("result", i), each) for i, each in enumerate(futures))
                    return self._gather(futures)
                except _LostError as loss:
                    logger.info("Work was lost (%s); doing it again.", loss)
                    time.sleep(0.05 * 2**setbacks)
                done = sum(future.status == "finished" for future in self._per_call.values())
                setbacks, most_done = 0 if done > most_done else setbacks + 1, max(done, most_done)
            raise ClusterError(
                f"Workers were lost {_MAX_SETBACKS} times in a row in the step {step!r}. If their "
                "logs show that they ran out of memory, store the input in smaller chunks or give "
                "them more."
            )
        finally:
            release_all(self._per_call)
            unfinished = (each.key for each in self._futures.values() if not each.done())
            self._needs = {key: self._needs[key] for key in unfinished if key in self._needs}

    def _gather(self, futures: list[Future]) -> list[Any]:
        started, reminders = time.monotonic(), 1
        try:
            while pending := [future for future in futures if future.status != "finished"]:
                for future in pending:
                    if not is_sound(future):
                        future.result()  # raises, with the worker's traceback
                try:
                    pending[0].exception(timeout=0.5)
                except TimeoutError as error:
                    error.__traceback__ = None  # its cycle would keep the callers' copies of H
                    self._rescue_stalled()
                if time.monotonic() - started > reminders * REMIND_SECONDS:
                    busy = [worker for worker, keys in self.client.processing().items() if keys]
                    logger.warning("This pass is still waiting for %s.", ", ".join(busy[:5]))
                    reminders *= 2
            return self.client.gather(futures, direct=self._direct)
        except (CancelledError, KilledWorker) as error:
            raise _LostError(type(error).__name__) from None

    def _rescue_stalled(self) -> None:
        """Dask leaves a paused worker its last tasks. Take ours back, to submit them elsewhere."""
        self.hosts()
        if not self._workers.stalled:
            return
        stuck = self._needs.keys() & chain(*self.client.processing(self._workers.stalled).values())
        for key, needed in self._needs.items():  # each was submitted after what it needs
            if not stuck.isdisjoint(needed):
                stuck.add(key)
        for futures in (self._per_call, self._futures, self._caches):
            release_all(
                {name: futures.pop(name) for name in list(futures) if futures[name].key in stuck}
            )
        if stuck:
            raise _LostError("a worker has paused")


def _identity(value: Any) -> Any:
    return value


def release_all(futures: dict[Any, Future]) -> None:
    """By hand, because a traceback may keep the objects alive."""
    while futures:
        futures.popitem()[1].release()
