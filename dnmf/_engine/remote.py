"""Running tasks on a Dask cluster, and submitting them again when a worker is lost.

Dask would run a lost task again by itself, but on any worker, whether or not that has room for it.
And it cancels a task whose scattered input is lost. So the driver (the process that called dnmf)
submits lost work anew. It learns of losses from the *keeper*, its plugin in the Dask scheduler.

Other fits and the user share the scheduler. So every task has a key of its own, and none is ever
cancelled: that would reach its dependents, whoever they belong to. We only release our futures.
"""

import concurrent.futures
import logging
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial
from itertools import count, takewhile
from typing import Any

import cloudpickle
import dask
from dask.sizeof import sizeof
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import key_split
from distributed import Client, Future, KilledWorker, LocalCluster

from dnmf._blocks import itself
from dnmf._dask import Graph, Key, culled, needs
from dnmf._engine.batch import Batch
from dnmf._engine.memory import FAR_SMALLER, Host, typical
from dnmf._engine.scheduler import Call, Scheduler, applied
from dnmf._engine.talking import begun, talking, unseen_by
from dnmf._engine.workers import REMIND_SECONDS, Workers
from dnmf._errors import ClusterError
from dnmf._storage.witness import Fault, Witness

logger = logging.getLogger("dnmf")

MOST_SETBACKS = 8  # how often work may be lost with no progress between, before the call fails
MOST_IN_FLIGHT = 64  # the most tasks that are submitted ahead when results are taken in order
TICK = 0.25  # seconds between two looks at the cluster, while the driver waits


class LostError(Exception):
    """Work was lost with a worker. It can be done again."""


def with_inputs(key: Key, function: Any, inputs: Mapping[Key, Key], *arguments: Any) -> Task:
    """Return a task that calls `function(*arguments, values)`, where `values` is a dict.

    `inputs` maps each name in that dict to the key of the result that is to be its value.
    """
    values = List(*map(TaskRef, inputs.values()))
    return Task(key, _call_with_inputs, function, list(inputs), values, *arguments)


def _call_with_inputs(function: Any, names: list[Key], values: Any, *arguments: Any) -> Any:
    return function(*arguments, dict(zip(names, values, strict=True)))


def _unpacked(function: bytes, values: Mapping[Key, Any]) -> Any:
    return cloudpickle.loads(function)(values)


class Remote(Scheduler):
    """The part of the cluster's scheduler that runs everything but the passes over A.

    It holds shared results, runs single functions on workers, and moves data. `Loading`, `Running`
    and `Cluster` build the passes on top of it. `Scheduler` documents the public methods.
    """

    client: Client

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client, self._workers, self._batches = client, Workers(client), count(1)
        # Data bypasses the scheduler on a local cluster. On any other, Dask decides, since a
        # firewall may stand between the driver and the workers.
        self._direct = True if isinstance(client.cluster, LocalCluster) else None
        # Futures are filed by how long they are needed, so that each can be released in time.
        self._futures: dict[Any, Future] = {}  # until `close` at the latest
        self._per_call: dict[Any, Future] = {}  # until the current pass or `_retrying` ends
        self._per_batch: dict[Any, Future] = {}  # until the next batch has been submitted
        # For each held result, a function that submits it, at first and again after a loss.
        self._makers: dict[Key, Callable[[], None]] = {}

    @property
    def has_lost(self) -> bool:
        return bool(self._workers.gone)

    def require(self, is_able: Callable[[Host], bool]) -> None:
        self._workers.require(is_able)

    def hosts(self) -> list[Host]:
        """Return the running workers, except those with far less memory than is typical.

        They are left out because the memory that a task of the input's graph needs is not known.
        """
        hosts = self._workers.running(with_lockers=False)
        least = typical(hosts).limit / FAR_SMALLER
        return [host for host in hosts if host.limit >= least]

    def addresses(self) -> list[str]:
        self._workers.look(with_lockers=False)
        return list(self._workers.present)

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
        # Asking for the sizes calls `make`, through `_input`, and waits for the results.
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

    def spread(self, calls: Sequence[Call], step: str) -> Iterator[Any]:
        waiting, token = deque(range(len(calls))), uuid.uuid4().hex

        def first() -> list[Future]:
            """Submit the calls that are new or lost, and return the futures that come next."""
            if lost := [i for i in waiting if not self._is_sound(self._futures.get((token, i)))]:
                batch, only = self._batch(), self._only(self.hosts())
                for i, key in zip(lost, keys := [batch.key(step) for _ in lost], strict=True):
                    # The scheduler may lack the libraries to unpickle the function.
                    packed, inputs = cloudpickle.dumps(calls[i][0]), self._inputs(calls[i][1])
                    batch.add(with_inputs(key, _unpacked, inputs, packed), only, priority=-i)
                futures = batch.submit(self.client, keys)
                self._futures.update(((token, i), f) for i, f in zip(lost, futures, strict=True))
            in_order = (self._futures[token, i] for i in waiting)
            return [next(in_order), *takewhile(lambda each: each.status == "finished", in_order)]

        try:
            while waiting:
                for result in self._retrying(step, first):
                    del self._futures[token, waiting.popleft()]
                    yield result
        finally:
            release_all({i: f for i in waiting if (f := self._futures.pop((token, i), None))})

    def _home(self, number: int, where: str | None = None) -> Host:
        """Return the worker for call `number`: the one named `where` if it runs, or else the next.

        Calls are dealt out in turn, one for each of a worker's threads.
        """
        hosts = self.hosts()
        turns = [host for host in hosts for _ in range(host.threads) if where in (None, host.name)]
        return (turns or hosts)[number % len(turns or hosts)]

    def _in_turn(
        self, items: Iterable[Any], submit: Callable[[int, Any], Future], step: str, most: int
    ) -> Iterator[Any]:
        """Call `submit(number, item)` for each item, and yield the tasks' results in order.

        Up to two tasks for each thread are under way at once, and never more than `most`. An item
        whose task is lost is submitted again. `step` names the work in an error message.
        """
        flying: dict[str, tuple[int, Any]] = {}

        def first() -> list[Future]:
            """Submit the items that are new or lost, and return the future of the oldest."""
            for name, numbered in flying.items():
                if not self._is_sound(self._futures.get(name)):
                    self._futures[name] = submit(*numbered)
            return [self._futures[next(iter(flying))]]

        def landed() -> Any:
            """Wait for the oldest item's result, and take that item off the list."""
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
        """Return the witnesses of data that some worker sees differently, each with its fault."""
        return (
            unseen_by(self.client, witnesses, (h.name for h in self.hosts())) if witnesses else {}
        )

    def export(self, keys: Iterable[Key], most_bytes: float) -> dict[Key, Any]:
        """Return held or persisted results in a form that stays valid after this scheduler closes.

        If the held ones take at most `most_bytes` together, their values are fetched. All others
        are returned as new futures, which the caller owns.
        """
        keys = list(keys)
        ours = [key for key in keys if key in self.held]
        found = {key: Future(self._input(key).key, self.client) for key in keys}
        if sum(self.held[key] for key in ours) <= most_bytes:
            found.update(zip(ours, self.compute({}, itself, ours), strict=True))
        return found

    def close(self) -> None:
        release_all(self._futures)
        release_all(self._per_batch)
        self._makers.clear()
        self._workers.close()

    def _batch(self) -> Batch:
        return Batch(self._workers.keeper, next(self._batches))

    def _submit(self, batch: Batch, keys: list[Key]) -> list[Future]:
        """Submit a batch, and release the scattered values, which its tasks now keep alive.

        The next look at the cluster waits until the batch has reached the keeper.
        """
        futures = batch.submit(self.client, keys)
        self._workers.expect(batch.number, Future(keys[0], self.client))
        release_all(self._per_batch)
        return futures

    def _lockers(self, kind: str) -> dict[int, Key]:
        """Return the driver's copy of the keeper's lockers of one kind: a key for each number.

        A *locker* is a slot in which the keeper holds one result. Whoever adds a task with a locker
        must also write its key into this dict, which is otherwise updated only by the next look at
        the cluster.
        """
        return self._workers.view.lockers.setdefault(kind, {})

    def _drop(self, kinds: Iterable[str]) -> None:
        """Empty all lockers of these kinds, both in the driver's copy and in the keeper."""
        if kinds := [kind for kind in kinds if self._workers.view.lockers.pop(kind, None)]:
            self._workers.ask("drop", kinds=kinds)

    def _only(self, hosts: list[Host]) -> list[str]:
        """Return the names of `hosts` to restrict tasks to, or [] if the cluster has no others.

        Without the restriction, Dask would prefer a worker that is frozen or too small, since it
        looks idle.
        """
        return [host.name for host in hosts] if len(hosts) < len(self._workers.present) else []

    def _is_sound(self, future: Future | None) -> bool:
        """Return whether a future has its result or can still get it.

        It cannot if it was cancelled, lost with its worker, or is stuck behind a worker that is not
        running. If the task itself has failed, its error is raised.
        """
        _raise_error_of(future)
        if future is None or future.status in ("cancelled", "error"):
            return False
        return future.key not in self._workers.view.stuck

    def _inputs(self, keys: Iterable[Key]) -> dict[Key, Key]:
        """Map the keys of held or persisted results to their present keys on the cluster."""
        return {key: self._input(key).key for key in keys}

    def _input(self, key: Key) -> Future:
        """Return the future of a persisted or held result, resubmitting a lost held one."""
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
        """Submit the tasks of the input's own graph that `keys` need, and return their futures.

        Held and persisted results are reused. The tasks get new keys, so that they share nothing
        with other computations. Only those in `verbatim`, which belong to a shuffle, keep theirs.
        """
        tasks = culled(graph, keys, stop=self.held.keys() - set(keys))
        # Where the user has named workers, the tasks wait for those, and the keeper ignores them.
        is_placed = not {"workers", "resources"}.isdisjoint(dask.get_annotations())
        # The keeper finds its name in these keys. With no hyphen after it, they are of no batch.
        token = f"{self._workers.keeper}{next(self._batches)}"
        token, only = (uuid.uuid4().hex, []) if is_placed else (token, self._only(self.hosts()))
        names = self._inputs(needs(tasks, keys)) | {
            key: key if key in self.verbatim else f"dnmf-{key_split(key)}-{token}-{number}"
            for number, key in enumerate(tasks)
        }
        renamed = {names[key]: task.substitute(names, names[key]) for key, task in tasks.items()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it is the user's own graph
            return self.client.get(renamed, [names[key] for key in keys], workers=only, sync=False)

    def _scatter(self, name: str, value: Any, home: Host) -> Future:
        key = self._batch().key(name)
        return self._scatter_all({home: {key: value}})[key]

    def _scatter_all(self, parcels: Mapping[Host, dict[Key, Any]]) -> dict[Key, Future]:
        """Send each worker its values, all at the same time, and return the futures by key.

        Raise `LostError` if one of the workers is lost first.
        """
        client = self.client
        options = {"direct": self._direct, "timeout": 1}
        futures = dict[Key, Future]()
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
            # Dask's scatter raises one of these if its worker is gone.
            if isinstance(error, OSError | KeyError | CancelledError):
                raise LostError(repr(error)) from None
            raise
        return futures

    def _gather(self, futures: list[Future]) -> list[Any]:
        """Fetch the results of finished futures. Raise `LostError` if one is lost meanwhile."""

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
        """Return a transfer's result, or raise `LostError` as soon as `can_end()` is false.

        Left to itself, Dask would go on trying to reach a dead worker for 30 s, and a frozen one
        for ever.
        """
        while concurrent.futures.wait([transfer], TICK).not_done:
            self._workers.look(with_lockers=False)
            if not can_end():
                raise LostError("a worker was lost in a transfer")
        return transfer.result()

    def _wait(self, futures: Iterable[Future], seconds: float) -> bool:
        """Wait up to `seconds`, and return whether all futures have their results.

        If a task has failed, its error is raised.
        """
        futures, deadline = list(futures), time.monotonic() + seconds
        for future in reversed(futures):  # the last tends to end last
            try:
                if not future.done():
                    future.exception(timeout=max(deadline - time.monotonic(), 1e-3))
            except (TimeoutError, CancelledError) as error:
                # The traceback forms a reference cycle, which would keep the callers' H alive.
                error.__traceback__ = None
            if future.status != "finished":
                break
        for future in futures:
            _raise_error_of(future)
        return all(future.status == "finished" for future in futures)

    def _back_off(self, setbacks: int) -> None:
        """Sleep before a retry, twice as long after each setback.

        The scheduler may have yet to notice the loss that a send or a fetch has run into.
        """
        time.sleep(0.02 * 2**setbacks)

    def _reminder(self) -> Callable[[float], None]:
        """Return a function that a waiting loop calls with any measure of its progress.

        If the measure stands still for long, that function logs which workers are still busy. Each
        warning doubles the time until the next.
        """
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
        """Call `submit`, wait for the futures that it returns, and return their results.

        Whenever work is lost, `submit` is called again and must replace the lost futures. After
        `MOST_SETBACKS` losses with no progress between them, a `ClusterError` names `step` and the
        cause.
        """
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
    """Raise the error of a future's task, unless the task only died with its worker."""
    if future and future.status == "error" and not isinstance(future.exception(), KilledWorker):
        future.result()  # raises, with the worker's traceback


def _release_sent(sending: concurrent.futures.Future[Any]) -> None:
    """Release the futures of a scatter that has completed after the driver gave up on it."""
    if not (sending.cancelled() or sending.exception()):
        release_all(sending.result())


def release_all(futures: dict[Any, Future]) -> None:
    """Release the futures and empty the dict.

    Dropping the references would not do, because a traceback may keep the futures alive.
    """
    while futures:
        futures.popitem()[1].release()
