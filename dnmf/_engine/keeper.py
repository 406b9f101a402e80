"""The keeper: a scheduler plugin that holds the partitions' results and watches the workers.

Dask keeps a result for as long as some client wants it. If that client were the driver (the process
that called dnmf), it would make, hear of and release a future for each partition in each pass. So
the keeper wants the results instead. It schedules nothing. Each call of dnmf has its own keeper,
which is removed when the call ends or the driver dies.

Each result is kept in a *locker*, a slot that is named by a kind, such as "partition" or "output",
and a number. A new result for a locker releases the old one.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from distributed import SchedulerPlugin, Status

from dnmf._dask import Key, hold_for, release_for
from dnmf._engine.batch import batch_of

HANDLER = "dnmf_keeper"  # the scheduler's RPC handler through which drivers call their keepers


class Keeper(SchedulerPlugin):
    """The plugin for one call. `driver` is the id of the client that makes the call.

    A task belongs to the keeper whose name is in its key. If its result is to go into a locker, the
    task has an annotation under the keeper's name, whose value is the locker's kind and number.
    """

    def __init__(self, name: str, driver: str) -> None:
        self.name, self._driver = name, driver
        self._lockers = defaultdict[str, dict[int, Key]](dict)
        self._batch = 0  # the number of the last batch of tasks that has arrived
        # After this many seconds without a heartbeat, a worker counts as silent. Dask waits five
        # minutes, since it then kills the worker. We only move its work, so we can act sooner.
        self._patience = 10.0
        self._troubled: dict[str, float] = {}  # since when each worker has been paused or silent
        self._silent: dict[str, float] = {}  # the last heartbeat of each worker reported as silent
        self._closing = set[str]()  # workers that have said that they are shutting down
        self._told: Any = None  # the last list of workers that the driver got

    def start(self, scheduler: Any) -> None:
        """Register the handler that calls a method of any keeper, by the keeper's name."""
        self._scheduler = scheduler

        def answer(keeper: str, question: str, **arguments: Any) -> Any:
            return getattr(scheduler.plugins[keeper], question)(**arguments)

        # `run_on_scheduler` would do, but it writes a line into the scheduler's log each time.
        scheduler.handlers[HANDLER] = answer

    def update_graph(
        self, scheduler: Any, *, keys: set[Key], annotations: dict[str, Any], **_: Any
    ) -> None:
        """Note the arrival of a batch, and put its results into their lockers."""
        self._batch = batch_of(next(iter(keys), ""), self.name) or self._batch
        held, old = annotations.get(self.name, {}), []
        for key, (kind, number) in held.items():
            old.append(self._lockers[kind].get(number))
            self._lockers[kind][number] = key
        if held:
            hold_for(scheduler, self.name, held)
            # The new tasks may depend on the old results, which Dask has not yet recorded. So the
            # release waits until the scheduler has finished taking in this graph.
            asyncio.get_running_loop().call_soon(self._release, old)

    def log_event(self, topic: str, msg: Any) -> None:
        """Note the workers that announce a shutdown. `topic` is then the worker's address."""
        if isinstance(msg, dict) and str(msg.get("status")).startswith("closing"):
            self._closing.add(topic)

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._driver:
            self.dismiss()

    def dismiss(self) -> None:
        """Remove this plugin from the scheduler, and release all that it holds."""
        self._scheduler.remove_plugin(self.name)
        release_for(self._scheduler, self.name)

    def drop(self, kinds: Iterable[str]) -> None:
        """Empty all lockers of these kinds."""
        self._release([key for kind in kinds for key in self._lockers.pop(kind, {}).values()])

    def _release(self, keys: list[Key | None]) -> None:
        release_for(self._scheduler, self.name, filter(None, keys))

    def look(self) -> dict[str, Any]:
        """Empty the lockers whose results are lost or stuck, and report the state to the driver.

        The report has the fields of `workers.View`, and two more. "batch" is the number of the last
        batch that has arrived. "workers" describes each worker, or is None if nothing has changed
        since the last report.
        """
        states, tasks = self._states(), self._scheduler.tasks
        stuck, lost = self._stuck(states), list[Key]()
        for lockers in self._lockers.values():
            # A failed task counts as lost, since Dask also fails one whose workers have died.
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
        """Return each worker's state: "running", "paused", "silent" or "leaving"."""
        workers, states, now = self._scheduler.workers, {}, time.monotonic()
        grace = 1.5  # seconds that a pause or a silence must last, so that a blip moves no work
        # Silence is measured against the other workers, in case the scheduler itself was busy.
        latest = max((worker.last_seen for worker in workers.values()), default=0)
        for address, worker in workers.items():
            if (pause := worker.last_seen - self._silent.get(address, worker.last_seen)) > 0:
                # A silent worker is back, so it was only busy in code that holds the GIL. The
                # others may run the same code next, so allow them twice as long.
                self._patience = max(self._patience, 2 * pause)
                del self._silent[address]
            state = {Status.paused: "paused", Status.running: "running"}.get(worker.status)
            state = "silent" if latest - worker.last_seen > self._patience else state or "leaving"
            if state not in ("paused", "silent"):
                self._troubled.pop(address, None)
            elif now - self._troubled.setdefault(address, now) < grace:
                state = "running"
            elif state == "silent":
                self._silent[address] = worker.last_seen
            states[address] = state
        return states

    def _stuck(self, states: dict[str, str]) -> set[Key]:
        """Return this call's tasks and results that depend on a worker that is not running.

        Dask would wait for such a worker: it neither takes a task from it, nor gives up a fetch
        from it.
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
                # Its dependents are stuck too, unless they run where this result already lies.
                holders = task.who_has or ()
                found += (each for each in task.waiters or () if each.processing_on not in holders)
        return stuck

    def _strays(self) -> dict[int, str]:
        """Map each partition that Dask has moved off its assigned worker to where it lies now."""
        tasks = ((i, self._scheduler.tasks[key]) for i, key in self._lockers["partition"].items())
        return {
            i: next(iter(task.who_has)).address
            for i, task in tasks
            if task.who_has and task.worker_restrictions.isdisjoint(w.address for w in task.who_has)
        }


def _spilled(worker: Any) -> int:
    """Return how many bytes a worker has spilled to disk, counted by their size in memory."""
    return worker.metrics.get("spilled_bytes", {}).get("memory", 0)
