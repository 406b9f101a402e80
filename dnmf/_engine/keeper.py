"""A call's agent in the Dask scheduler. It holds the partitions' results, and watches the workers.

Dask keeps a result for as long as some client wants it. If that client were the driver, it would
make, hear of and release a future for each partition in each pass. So a plugin wants them instead.
It schedules nothing, and it goes when its call ends or its driver dies.

Each result is kept in a *locker*, which is named by a kind and a number. A new result for a locker
pushes out the old one.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from distributed import SchedulerPlugin, Status

from dnmf._dask import Key, hold_for, release_for
from dnmf._engine.batch import batch_of

HANDLER = "dnmf_keeper"

_SILENCE = 10  # seconds without a heartbeat. Dask's own limit is five minutes, since it then kills
_GRACE = 1.5  # seconds for which a worker may pause, or seem silent, before its work is moved


class Keeper(SchedulerPlugin):
    """A task belongs to the keeper whose name is in its key.

    Its locker, if it has one, is its annotation under that name.
    """

    def __init__(self, name: str, driver: str) -> None:
        self.name, self._driver = name, driver
        self._lockers = defaultdict[str, dict[int, Key]](dict)
        self._batch = 0  # the number of the last batch of tasks that has arrived
        self._patience: float = _SILENCE
        self._troubled: dict[str, float] = {}  # since when each worker has been paused or silent
        self._silent: dict[str, float] = {}  # the last heartbeat of those that were given up
        self._closing = set[str]()  # workers that have said that they are shutting down
        self._told: Any = None  # the last list of workers that the driver got

    def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

        def answer(keeper: str, question: str, **arguments: Any) -> Any:
            return getattr(scheduler.plugins[keeper], question)(**arguments)

        # `run_on_scheduler` would do, but it writes a line into the scheduler's log each time.
        scheduler.handlers[HANDLER] = answer

    def update_graph(
        self, scheduler: Any, *, keys: set[Key], annotations: dict[str, Any], **_: Any
    ) -> None:
        self._batch = batch_of(next(iter(keys), ""), self.name) or self._batch
        held, old = annotations.get(self.name, {}), []
        for key, (kind, number) in held.items():
            old.append(self._lockers[kind].get(number))
            self._lockers[kind][number] = key
        if held:
            hold_for(scheduler, self.name, held)
            # Dask has yet to note that the new tasks wait for the old results.
            asyncio.get_running_loop().call_soon(self._release, old)

    def log_event(self, topic: str, msg: Any) -> None:
        if isinstance(msg, dict) and str(msg.get("status")).startswith("closing"):
            self._closing.add(topic)

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._driver:
            self.dismiss()

    def dismiss(self) -> None:
        self._scheduler.remove_plugin(self.name)
        release_for(self._scheduler, self.name)

    def drop(self, kinds: Iterable[str]) -> None:
        self._release([key for kind in kinds for key in self._lockers.pop(kind, {}).values()])

    def _release(self, keys: list[Key | None]) -> None:
        release_for(self._scheduler, self.name, filter(None, keys))

    def look(self) -> dict[str, Any]:
        """The fields of a `View`. It empties the lockers of results that are lost or stuck."""
        states, tasks = self._states(), self._scheduler.tasks
        stuck, lost = self._stuck(states), list[Key]()
        for lockers in self._lockers.values():
            # A task that has failed must be made anew, since it may only have lost its workers.
            gone = [
                number
                for number, key in lockers.items()
                if key in stuck or key not in tasks or tasks[key].state == "erred"
            ]
            lost += map(lockers.pop, gone)
        self._release(lost)
        workers = [
            (w.address, w.host, w.nthreads, w.memory_limit, states[w.address], _spilled(w))
            for w in self._scheduler.workers.values()
        ]
        is_news, self._told = workers != self._told, workers
        return {
            "workers": workers if is_news else None,
            "closed": list(self._closing),
            "batch": self._batch,
            "lockers": dict(self._lockers),
            "strays": self._strays(),
            "stuck": list(stuck),
            "unfinished": {
                kind: sum(not tasks[key].who_has for key in lockers.values())
                for kind, lockers in self._lockers.items()
            },
        }

    def _states(self) -> dict[str, str]:
        """Each worker is "running", "paused", "silent" or "leaving"."""
        workers, states, now = self._scheduler.workers, {}, time.monotonic()
        # Silence is measured against the other workers, in case the scheduler itself was busy.
        latest = max((worker.last_seen for worker in workers.values()), default=0)
        for address, worker in workers.items():
            if (pause := worker.last_seen - self._silent.get(address, worker.last_seen)) > 0:
                # It was only busy in code that holds the interpreter, and the others may be next.
                self._patience = max(self._patience, 2 * pause)
                del self._silent[address]
            state = {Status.paused: "paused", Status.running: "running"}.get(worker.status)
            state = "silent" if latest - worker.last_seen > self._patience else state or "leaving"
            if state not in ("paused", "silent"):
                self._troubled.pop(address, None)
            elif now - self._troubled.setdefault(address, now) < _GRACE:
                state = "running"
            elif state == "silent":
                self._silent[address] = worker.last_seen
            states[address] = state
        return states

    def _stuck(self, states: dict[str, str]) -> set[Key]:
        """This call's tasks and results that depend on a worker which is not running.

        Dask would wait for such a worker: it neither takes a task from it, nor gives up a fetch.
        """
        tasks = self._scheduler.tasks
        held = (tasks.get(key) for lockers in self._lockers.values() for key in lockers.values())
        waiting = (t for t in held if t and t.state == "waiting" and not t.loose_restrictions)
        found = [
            task
            for task in (*self._scheduler.unrunnable, *waiting)
            if task.worker_restrictions
            and all(states.get(address) != "running" for address in task.worker_restrictions)
        ]
        for address, state in states.items():
            worker = self._scheduler.workers[address]
            found += worker.processing if state != "running" else ()
            found += worker.has_what if state == "silent" else ()
        stuck = set[Key]()
        while found:
            task = found.pop()
            if task.key not in stuck and self.name in str(task.key):
                stuck.add(task.key)
                holders = task.who_has or ()  # a task that runs on one of them has what it needs
                found += (each for each in task.waiters or () if each.processing_on not in holders)
        return stuck

    def _strays(self) -> dict[int, str]:
        """Where partitions lie that Dask has moved away from the worker that they were sent to."""
        tasks = ((i, self._scheduler.tasks[key]) for i, key in self._lockers["partition"].items())
        return {
            i: next(iter(task.who_has)).address
            for i, task in tasks
            if task.who_has and task.worker_restrictions.isdisjoint(w.address for w in task.who_has)
        }


def _spilled(worker: Any) -> int:
    return worker.metrics.get("spilled_bytes", {}).get("memory", 0)
