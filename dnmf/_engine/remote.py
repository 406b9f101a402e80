"""Tasks on a Dask cluster, which are submitted again when a worker is lost.

Dask would run a lost task again by itself, but on any worker, whatever that has room for. And it
cancels a task whose scattered input is lost. So the driver submits lost work anew.

Other fits and the user share the scheduler. So every task has a key of its own, and none is ever
cancelled: that would reach its dependents, whoever they belong to. We only release our futures.
"""

import concurrent.futures
import logging
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from functools import partial
from itertools import count
from typing import Any

import dask
from dask.sizeof import sizeof
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import key_split
from distributed import Client, Future, KilledWorker, LocalCluster

from dnmf._dask import Graph, Key, culled, needs
from dnmf._engine.batch import Batch
from dnmf._engine.memory import FAR_SMALLER, Host, typical
from dnmf._engine.scheduler import Call, Scheduler, applied
from dnmf._engine.talking import begun, talking, unseen_by
from dnmf._engine.workers import REMIND_SECONDS, Workers
from dnmf._errors import ClusterError
from dnmf._storage.witness import Fault, Witness

logger = logging.getLogger("dnmf")

MOST_SETBACKS = 8  # times that one piece of work may be lost
MOST_IN_FLIGHT = 64
TICK = 0.25  # seconds between two looks at the cluster, while the driver waits


class LostError(Exception):
    """Work was lost with a worker. It can be done again."""


def with_inputs(key: Key, function: Any, inputs: Mapping[Key, Key], *arguments: Any) -> Task:
    """A task that calls `function(*arguments, values)`. `inputs` gives each value's own key."""
    values = List(*map(TaskRef, inputs.values()))
    return Task(key, _call_with_inputs, function, list(inputs), values, *arguments)


def _call_with_inputs(function: Any, names: list[Key], values: Any, *arguments: Any) -> Any:
    return function(*arguments, dict(zip(names, values, strict=True)))


class Remote(Scheduler):
    client: Client

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client, self._workers, self._batches = client, Workers(client), count(1)
        # Elsewhere a firewall may stand between the driver and the workers.
        self._direct = True if isinstance(client.cluster, LocalCluster) else None
        self._futures: dict[Any, Future] = {}  # all that outlasts a call, so that it can be freed
        self._per_call: dict[Any, Future] = {}  # what one call needs
        self._per_batch: dict[Any, Future] = {}  # what has been scattered for the next batch
        self._makers: dict[Key, Callable[[], None]] = {}  # how to submit each held result

    @property
    def has_lost(self) -> bool:
        return bool(self._workers.gone)

    def require(self, is_able: Callable[[Host], bool]) -> None:
        self._workers.require(is_able)

    def hosts(self) -> list[Host]:
        """Not those that are far smaller than is typical: it is not known what a task will take."""
        hosts = self._workers.running(with_lockers=False)
        least = typical(hosts).limit / FAR_SMALLER
        return [host for host in hosts if host.limit >= least]

    def hold(self, graph: Graph, keys: list[Key], annotations: Mapping[str, Any] = {}) -> None:
        tasks = culled(graph, keys, stop=self.held)

        def make() -> None:
            wanted = (key for key in keys if key in self._makers)
            lost = [key for key in wanted if not self._is_sound(self._futures.get(key))]
            if len(tasks) == 1 and isinstance(tasks[keys[0]], DataNode):
                self._futures[keys[0]] = self._scatter("input", tasks[keys[0]].value, self._home(0))
                return
            with dask.annotate(**annotations):
                self._futures.update(zip(lost, self._submit_graph(tasks, lost), strict=True))

        self._makers.update(dict.fromkeys(keys, make))
        self.held.update(zip(keys, self.compute({}, sizeof, keys), strict=True))

    def release(self, keys: list[Key]) -> None:
        for key in keys:
            del self.held[key], self._makers[key]
            self._futures.pop(key).release()

    def compute(self, graph: Graph, function: Callable[[Any], Any], keys: list[Key]) -> list[Any]:
        tasks, futures = applied(function, keys, "inspect"), self._per_call

        def submit() -> list[Future]:
            if lost := [key for key in tasks if not self._is_sound(futures.get(key))]:
                futures.update(zip(lost, self._submit_graph(graph | tasks, lost), strict=True))
            return [futures[key] for key in tasks]

        return self._retrying("reading the input", submit) if keys else []

    def each(
        self, calls: Iterable[Call], step: str = "read", where: str | None = None
    ) -> Iterator[Any]:
        def submit(number: int, call: Call) -> Future:
            (function, inputs), home, batch = call, self._home(number, where), self._batch()
            self._per_call["function", number] = sent = self._scatter("function", function, home)
            task = with_inputs(batch.key(step), TaskRef(sent.key), self._inputs(inputs))
            batch.add(task, [home.name], movable=not (where or self._only(self.hosts())))
            return batch.submit(self.client, [task.key])[0]

        return self._in_turn(calls, submit, step, MOST_IN_FLIGHT)

    def _home(self, number: int, where: str | None = None) -> Host:
        """Calls are dealt out to the threads in turn."""
        hosts = self.hosts()
        turns = [host for host in hosts for _ in range(host.threads) if where in (None, host.name)]
        return (turns or hosts)[number % len(turns or hosts)]

    def _in_turn(
        self, items: Iterable[Any], submit: Callable[[int, Any], Future], step: str, most: int
    ) -> Iterator[Any]:
        """The results of what is submitted for each item, with at most so many under way."""
        flying: dict[str, tuple[int, Any]] = {}

        def first() -> list[Future]:
            for name, numbered in flying.items():
                if not self._is_sound(self._futures.get(name)):
                    self._futures[name] = submit(*numbered)
            return [self._futures[next(iter(flying))]]

        def landed() -> Any:
            (result,), name = self._retrying(step, first), next(iter(flying))
            del flying[name], self._futures[name]
            return result

        ahead = min(2 * sum(host.threads for host in self.hosts()), most)
        for numbered in enumerate(items):
            flying[uuid.uuid4().hex] = numbered
            if len(flying) >= ahead:
                yield landed()
        while flying:
            yield landed()

    def unseen(self, witnesses: list[Witness]) -> dict[Witness, Fault]:
        return (
            unseen_by(self.client, witnesses, (h.name for h in self.hosts())) if witnesses else {}
        )

    def export(self, keys: Iterable[Key], most_bytes: float) -> dict[Key, Any]:
        keys = list(keys)
        ours = [key for key in keys if key in self.held]
        found = {key: Future(self._input(key).key, self.client) for key in keys}
        if sum(self.held[key] for key in ours) <= most_bytes:
            found.update(zip(ours, self.compute({}, _identity, ours), strict=True))
        return found

    def close(self) -> None:
        release_all(self._futures)
        release_all(self._per_batch)
        self._makers.clear()
        self._workers.close()

    def _batch(self) -> Batch:
        return Batch(self._workers.keeper, next(self._batches))

    def _submit(self, batch: Batch, keys: list[Key]) -> list[Future]:
        futures = batch.submit(self.client, keys)
        self._workers.expect(batch.number, Future(keys[0], self.client))
        release_all(self._per_batch)
        return futures

    def _lockers(self, kind: str) -> dict[int, Key]:
        """Those that the keeper holds. Whoever adds a task with a locker notes it here too."""
        return self._workers.view.lockers.setdefault(kind, {})

    def _drop(self, kinds: Iterable[str]) -> None:
        if kinds := [kind for kind in kinds if self._workers.view.lockers.pop(kind, None)]:
            self._workers.ask("drop", kinds=kinds)

    def _only(self, hosts: list[Host]) -> list[str]:
        """The workers that tasks must be kept to, or an empty list if these are all that there are.

        Dask would prefer a worker that is frozen or too small, since it looks idle.
        """
        return [host.name for host in hosts] if len(hosts) < len(self._workers.present) else []

    def _is_sound(self, future: Future | None) -> bool:
        """Whether it has its result, or is on its way to one. If its task has failed, raise."""
        _raise_error_of(future)
        if future is None or future.status in ("cancelled", "error"):
            return False
        return future.key not in self._workers.view.stuck

    def _inputs(self, keys: Iterable[Key]) -> dict[Key, Key]:
        return {key: self._input(key).key for key in keys}

    def _input(self, key: Key) -> Future:
        if key in self._makers:
            if not self._is_sound(self._futures.get(key)):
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
        # Where the user has named workers, the tasks wait for those, and the keeper ignores them.
        is_placed = not {"workers", "resources"}.isdisjoint(dask.get_annotations())
        token = f"{self._workers.keeper}{next(self._batches)}"  # of the keeper's, but of no batch
        token, only = (uuid.uuid4().hex, []) if is_placed else (token, self._only(self.hosts()))
        names = self._inputs(needs(tasks, keys)) | {
            key: key if key in self.verbatim else f"dnmf-{key_split(key)}-{token}-{number}"
            for number, key in enumerate(tasks)
        }
        renamed = {names[key]: task.substitute(names, names[key]) for key, task in tasks.items()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the user's own
            return self.client.get(renamed, [names[key] for key in keys], workers=only, sync=False)

    def _scatter(self, name: str, value: Any, home: Host) -> Future:
        key = self._batch().key(name)
        return self._scatter_all({home: {key: value}})[key]

    def _scatter_all(self, parcels: Mapping[Host, dict[Key, Any]]) -> dict[Key, Future]:
        """Send values to each of some workers, to all at once."""
        client, options, futures = (
            self.client,
            {"direct": self._direct, "timeout": 1},
            dict[Key, Future](),
        )
        sendings = {
            home: begun(client, client.scatter, values, [home.name], **options)
            for home, values in parcels.items()
        }
        try:
            for home, sending in sendings.items():
                futures |= self._awaited(sending, partial(self._workers.has, home))
        except BaseException as error:
            for sending in sendings.values():  # the values may arrive all the same
                sending.add_done_callback(_release_sent)
            if isinstance(error, OSError | KeyError | CancelledError):  # it has found no worker
                raise LostError(repr(error)) from None
            raise
        return futures

    def _gather(self, futures: list[Future]) -> list[Any]:
        """The results of finished futures."""

        def are_there() -> bool:
            return all(self._is_sound(each) and each.status == "finished" for each in futures)

        fetching = begun(self.client, self.client.gather, futures, direct=self._direct)
        try:
            return self._awaited(fetching, are_there)
        except (CancelledError, KilledWorker) as error:
            raise LostError(type(error).__name__) from None
        finally:
            fetching.cancel()

    def _awaited(
        self, transfer: concurrent.futures.Future[Any], can_end: Callable[[], bool]
    ) -> Any:
        """Dask would go on trying to reach a dead worker for 30 s, and a frozen one for ever."""
        while concurrent.futures.wait([transfer], TICK).not_done:
            self._workers.look(with_lockers=False)
            if not can_end():
                raise LostError("a worker was lost in a transfer")
        return transfer.result()

    def _wait(self, futures: Iterable[Future], seconds: float) -> bool:
        """Wait for at most so long, and return whether all have ended. Raise a task's error."""
        futures, deadline = list(futures), time.monotonic() + seconds
        for future in reversed(futures):  # the last tends to end last
            try:
                if not future.done():
                    future.exception(timeout=max(deadline - time.monotonic(), 1e-3))
            except (TimeoutError, CancelledError) as error:
                error.__traceback__ = None  # its cycle would keep the callers' copies of H
            if future.status != "finished":
                break
        for future in futures:
            _raise_error_of(future)
        return all(future.status == "finished" for future in futures)

    def _back_off(self, setbacks: int) -> None:
        """The scheduler may have yet to notice the loss that a send or a fetch has run into."""
        time.sleep(0.02 * 2**setbacks)

    def _reminder(self) -> Callable[[float], None]:
        """Call the result with how far the work is. It warns now and then if that stands still."""
        since, due, last = time.monotonic(), REMIND_SECONDS, 0.0

        def remind(done: float) -> None:
            nonlocal since, due, last
            if done != last:
                since, last = time.monotonic(), done
            elif time.monotonic() - since > due:
                busy = [worker for worker, keys in self.client.processing().items() if keys]
                logger.warning("This pass is still waiting for %s.", ", ".join(busy[:5]))
                due *= 2

        return remind

    @talking()
    def _retrying(self, step: str, submit: Callable[[], list[Future]]) -> list[Any]:
        """The results of what `submit` submits. It is called again whenever work is lost."""
        gone_before, remind = len(self._workers.gone), self._reminder()
        setbacks = most_done = 0  # setbacks since a task was last finished
        try:
            while setbacks < MOST_SETBACKS:
                try:
                    futures = submit()
                    self._per_call.update((("result", i), each) for i, each in enumerate(futures))
                    while not self._wait(futures, TICK):
                        self._workers.running(afresh=True, briefly=True)
                        if not all(map(self._is_sound, futures)):
                            raise LostError("a worker was lost")
                        remind(sum(future.done() for future in futures))
                    return self._gather(futures)
                except LostError as loss:
                    logger.info("Work was lost (%s); doing it again.", loss)
                self._back_off(setbacks)
                self._workers.look()
                done = sum(future.status == "finished" for future in self._per_call.values())
                setbacks, most_done = 0 if done > most_done else setbacks + 1, max(done, most_done)
            raise self._workers.failure(f"The step {step!r}", self._workers.gone[gone_before:])
        finally:
            release_all(self._per_call)


def _raise_error_of(future: Future | None) -> None:
    """If its task has failed, but not if it was only lost with its worker."""
    if future and future.status == "error" and not isinstance(future.exception(), KilledWorker):
        future.result()  # raises, with the worker's traceback


def _release_sent(sending: concurrent.futures.Future[Any]) -> None:
    if not (sending.cancelled() or sending.exception()):
        release_all(sending.result())


def _identity(value: Any) -> Any:
    return value


def release_all(futures: dict[Any, Future]) -> None:
    """By hand, because a traceback may keep the objects alive."""
    while futures:
        futures.popitem()[1].release()
