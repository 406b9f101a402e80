"""Tracking which workers a cluster has right now, and which of them can run a fit.

The driver (the process that called dnmf) learns of the workers from the *keeper*, its plugin in the
Dask scheduler. A *host* is a worker that is running, has loaded dnmf and has enough memory.
"""

import logging
import math
import time
import uuid
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import Client

from dnmf._dask import Key
from dnmf._engine.keeper import HANDLER, Keeper
from dnmf._engine.memory import Host, in_units
from dnmf._engine.talking import STRAGGLING, asked, begun, lost_scheduler, talking
from dnmf._errors import ClusterError
from dnmf._kernels import jit
from dnmf._version import __version__

logger = logging.getLogger("dnmf")

REMIND_SECONDS = 60  # a wait that lasts this long is worth a line in the log
# The time between two looks at the cluster while waiting for a worker. While tasks are running, the
# driver waits only this long for a new worker to load dnmf.
_POLL_SECONDS = 0.1
_REPLACING = 1  # seconds to wait for a lost worker's replacement, before others take its rows


@dataclass
class View:
    """The state of this call's tasks, as the keeper last reported it."""

    # The keys of the results that the keeper holds, finished or not, by their kind and number.
    lockers: dict[str, dict[int, Key]] = field(default_factory=dict)
    strays: dict[int, str] = field(default_factory=dict)  # each moved partition's present worker
    stuck: list[Key] = field(default_factory=list)  # tasks that wait for a worker that has stalled
    unfinished: dict[str, int] = field(default_factory=dict)  # lockers with no result yet, by kind
    closed: list[str] = field(default_factory=list)  # workers that said that they were leaving


class _Facts(NamedTuple):
    """What the keeper reports of one worker."""

    address: str
    machine: str  # the host name or IP address, which several workers may share
    threads: int
    limit: int | None  # the worker's memory limit in bytes, if it has one
    state: str  # "running", "paused", "silent" or "leaving"
    spilled: int  # the bytes that it has spilled to disk


def _greeting() -> Callable[..., Any]:
    """Return the function that checks and loads dnmf in a worker's or the scheduler's process."""

    # A nested function is pickled by value, so it can run even where dnmf is not installed.
    async def greet(expected: str) -> tuple[Any, ...]:
        """Return `(fault,)` if dnmf is missing here or is not of the expected version.

        Otherwise return None for the fault, followed by the machine's memory, the memory in use,
        the bytes in a SIMD register, and whether the kernels have yet to be compiled on this
        machine.
        """
        import asyncio
        from importlib import import_module

        try:
            package = import_module("dnmf")
            if package.__version__ != expected:
                return (f"has dnmf {package.__version__}",)
            await asyncio.to_thread(getattr, package, "fit")  # loads the engine and the solvers
            memory, jit = map(import_module, ("dnmf._engine.memory", "dnmf._kernels.jit"))
            sizes = memory.machine_limit(), memory.in_use(), memory.REGISTER_BYTES
            return None, *sizes, jit.is_new_here()
        except Exception as error:
            return (f"cannot import dnmf ({error!r})",)

    return greet


def _refusal(who: str, fault: str) -> ValueError:
    return ValueError(
        f"{who} {fault}, but this process has dnmf {__version__}. "
        "Install the same version on the scheduler and on every worker."
    )


class Workers:
    """The driver's picture of the cluster's workers, and its connection to the keeper.

    Each new worker is sent a *greeting*, which loads dnmf there and reports its memory. It becomes
    a host once it has answered. Greetings run in the background, so a frozen worker holds up
    nothing.
    """

    def __init__(self, client: Client) -> None:
        self.keeper = f"keeper{uuid.uuid4().hex}"  # the plugin's name
        self.hosts: list[Host] = []  # the workers that take tasks, as of the last look
        self.present: dict[str, _Facts] = {}  # all workers that the scheduler knows, by address
        self.gone: list[str] = []  # the addresses of the hosts that were lost, oldest first
        self.view = View()
        self._expected: tuple[int, Any] | None = None  # the arguments of the last `expect`
        self._client, self._has_keeper, self._looked = client, False, -math.inf
        self._greeted: dict[str, Host] = {}  # the workers that have answered their greeting
        self._greetings: dict[str, Future[Any]] = {}  # the greetings that have no answer yet
        self._welcome_ends = 0.0  # the time until which `running` waits for those answers
        self._is_able: Callable[[Host], bool] = lambda host: True
        # The bytes that each worker had spilled when it was first seen. This becomes None once the
        # user has been warned of spilling, so that the warning is not repeated.
        self._spilled: dict[str, int] | None = {}
        self._demand: Any = None  # a dummy task's future, which makes an adaptive cluster grow

    def running(
        self, *, afresh: bool = False, briefly: bool = False, with_lockers: bool = True
    ) -> list[Host]:
        """Return the hosts. If there is none, wait for one until `dnmf.worker-timeout` has passed.

        This also waits a little for workers that have just joined to answer their greeting. Pass
        `briefly` to cut that short while tasks are running, and `afresh` to ask the keeper even if
        its last report is recent. `with_lockers` is passed on to `look`.
        """
        max_age = 0.5  # seconds for which a report is reused, since each costs a round trip
        if afresh or time.monotonic() - self._looked > max_age:
            self.look(with_lockers)
        patience = parse_timedelta(dask.config.get("dnmf.worker-timeout", "5 minutes"))
        started, reminders = time.monotonic(), 0
        latest = started + _POLL_SECONDS if briefly else math.inf
        while (welcome := min(self._welcome_ends, latest) - time.monotonic()) > 0 or not self.hosts:
            if self.hosts and not self._greetings:
                break
            waited = time.monotonic() - started
            if waited > patience and not self.hosts:
                raise self._without_workers(patience)
            if self._greetings:
                wait(self._greetings.values(), min(welcome, max_age) if self.hosts else max_age)
            else:
                if waited >= reminders * REMIND_SECONDS:
                    logger.warning("The cluster has no workers; waiting up to %g s.", patience)
                    reminders += 1
                if self._demand is None or self._demand.done():
                    # An adaptive cluster starts no worker until there is a task.
                    self._demand = self._client.submit(int, pure=False)
                time.sleep(_POLL_SECONDS)
            self.look(with_lockers)
        return self.hosts

    def has(self, host: Host) -> bool:
        return host in self.hosts

    def require(self, is_able: Callable[[Host], bool]) -> None:
        """From now on, use only the workers that pass this test, and warn of the rest."""
        self._is_able, self.hosts = is_able, list(filter(is_able, self.hosts))
        for host in self._greeted.values():
            self._warn_if_unable(host)

    def _warn_if_unable(self, host: Host) -> None:
        if not self._is_able(host):
            words = "Worker %s gets no work: its %s are too few for H and a chunk of the input."
            logger.warning(words, host.name, in_units(host.limit))

    def await_replacements(self, count: int) -> None:
        """Wait a moment for there to be `count` hosts again, as when a nanny restarts one."""
        deadline = time.monotonic() + _REPLACING
        while len(self.running(afresh=True)) < count and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _without_workers(self, seconds: float) -> ClusterError:
        """Return the error for a cluster that has had no usable worker for so many seconds."""

        def state(facts: _Facts) -> str:
            idle = "with too little memory" if facts.address in self._greeted else "loading dnmf"
            return idle if facts.state == "running" else facts.state

        states = Counter(map(state, self.present.values()))
        others = " and ".join(f"{count} {state}" for state, count in states.items())
        return ClusterError(
            f"The cluster has had no workers for {seconds:g} s"
            + f", apart from {others}" * bool(others)
            + ". Start some and call again; with `checkpoint`, the fit resumes. The Dask "
            "setting `dnmf.worker-timeout` sets how long to wait."
        )

    def expect(self, batch: int, future: Any) -> None:
        """Have the next `look` wait until the batch with this number has reached the keeper.

        A graph and a question to the keeper travel over different connections, so the question
        could arrive first and make the batch's tasks seem lost. `future` is one of the batch's, and
        ends the wait if the scheduler refuses the batch. This object takes over releasing it.
        """
        self._stop_expecting()
        self._expected = batch, future

    def _stop_expecting(self) -> None:
        if self._expected:
            self._expected[1].release()
        self._expected = None

    def look(self, with_lockers: bool = True) -> None:
        """Ask the keeper for a report, and bring `hosts` and `view` up to date.

        Pass `with_lockers=False` while building a batch. The driver has then written keys into
        `view.lockers` that the keeper does not know yet, and they must not be overwritten.
        """
        while True:
            # If the scheduler refuses a batch for a lost input, it cancels the batch's futures.
            expected = self._expected[0] if self._expected and not self._expected[1].done() else 0
            found, self._looked = self.ask("look"), time.monotonic()
            if (workers := found.pop("workers")) is not None:
                self.present = {facts[0]: _Facts(*facts) for facts in workers}
                self._watch_spills()
            if workers is not None or self._greetings:
                self._update_hosts()
            if found.pop("batch") >= expected or not with_lockers:
                break
            time.sleep(0.02)
        if with_lockers:
            self._stop_expecting()
        self.view = View(**found if with_lockers else found | {"lockers": self.view.lockers})

    def ask(self, question: str, **arguments: Any) -> Any:
        """Call the keeper's method named `question`, and return its result.

        The first call checks the scheduler's version of dnmf and installs the keeper.
        """
        client = self._client
        if client.status != "running":
            raise ClusterError("The Dask client is closed, or has lost its scheduler.")
        try:
            if not self._has_keeper:
                if fault := client.run_on_scheduler(_greeting(), __version__)[0]:
                    raise _refusal(f"The scheduler at {client.scheduler.address}", fault)
                self._has_keeper = True
                client.register_plugin(Keeper(self.keeper, client.id), self.keeper)
            call = getattr(client.scheduler, HANDLER)
            return client.sync(call, keeper=self.keeper, question=question, **arguments)
        except Exception as error:
            # A scheduler that has no keeper of this name has been started anew.
            is_lost = isinstance(error, OSError | RuntimeError) or error.args == (self.keeper,)
            if not is_lost and client.status == "running":
                raise
            raise lost_scheduler(error) from error

    def close(self) -> None:
        """Dismiss the keeper and cancel the open greetings.

        This does not wait for the scheduler, whose failure may be the reason that the call has
        ended.
        """
        client, self._demand = self._client, None
        self._is_able = bool  # the old test refers to the input, and would keep it in memory
        self._stop_expecting()
        for greeting in self._greetings.values():
            greeting.cancel()
        if self._has_keeper and client.status == "running":
            call = getattr(client.scheduler, HANDLER)
            begun(client, call, keeper=self.keeper, question="dismiss")

    def _update_hosts(self) -> None:
        """Rebuild `hosts` from `present`: log the hosts that were lost, and greet new workers."""
        running = {address for address, facts in self.present.items() if facts.state == "running"}
        for host in self.hosts:
            if host.name not in running:
                facts = self.present.get(host.name)
                words = {"paused": "has paused", "silent": "does not answer", "leaving": "is gone"}
                news = words[facts.state if facts else "leaving"]
                logger.warning("Worker %s %s; its partitions go to the others.", host.name, news)
                self.gone.append(host.name)
        self._greeted = {name: host for name, host in self._greeted.items() if name in self.present}
        self._greet(running - self._greeted.keys())
        # Addresses differ from run to run. Equal workers are interchangeable, so order by size.
        hosts = (self._greeted[address] for address in running & self._greeted.keys())
        self.hosts = sorted(
            filter(self._is_able, hosts), key=lambda host: (host.threads, host.limit, host.name)
        )

    @talking()
    def _greet(self, strangers: set[str]) -> None:
        """Greet the running workers that are not known yet, and admit those that have answered."""
        now, was_empty = time.monotonic(), not self._greeted
        loading_seconds = 2  # how long a pass waits for a worker that has just joined to load dnmf
        for address in self._greetings.keys() - strangers:
            self._greetings.pop(address).cancel()
        for address in sorted(strangers):
            if address in self._greetings and self._greetings[address].done():
                for answer in self._greetings.pop(address).result().values():
                    self._admit(self.present[address], *answer)
            elif address not in self._greetings:
                self._welcome_ends = max(self._welcome_ends, now + loading_seconds)
            if address not in self._greeted and address not in self._greetings:
                self._greetings[address] = asked(self._client, address, _greeting(), __version__)
        if was_empty and self._greeted:
            # After the first answer, wait longer for the others. The plan is made for the workers
            # that answer in time, and the same plan is needed to repeat a result bit for bit.
            self._welcome_ends = now + STRAGGLING

    def _admit(self, facts: _Facts, fault: str | None, *found: Any) -> None:
        """Record a worker as a `Host`, given its answer to the greeting, or raise for its fault.

        A worker with no memory limit is assumed to get an equal share of its machine's memory.
        """
        if fault:
            raise _refusal(f"Worker {facts.address}", fault)
        machine, used, register, is_new = found
        if is_new:
            jit.announce()
        neighbours = (each.machine == facts.machine for each in self.present.values())
        limit = facts.limit or machine // sum(neighbours)
        self._greeted[facts.address] = Host(
            facts.address, facts.threads, limit, used, False, register
        )
        self._warn_if_unable(self._greeted[facts.address])
        comfortable = 600e6  # with fewer bytes, compiling the kernels alone can make a worker spill
        if limit < comfortable and self._spilled is not None:
            self._warn(facts.address, "may spill", limit)

    def _watch_spills(self) -> None:
        """Warn, once in a call, if a worker has spilled more since it was first seen."""
        for address, facts in self.present.items():
            if self._spilled is None:
                return
            if facts.spilled > self._spilled.setdefault(address, facts.spilled):
                self._warn(address, "spills", facts.limit or 0)

    def _warn(self, address: str, what: str, limit: int) -> None:
        self._spilled = None
        logger.warning(
            "Worker %s is short of memory and %s to disk, which slows the fit. Its limit is %s, "
            "of which Python and the kernels' compiler take about 300 MB.",
            address,
            what,
            in_units(limit),
        )

    def failure(self, what: str, culprits: list[str]) -> ClusterError:
        """Return the error for work that was lost again and again, with each of `culprits` in turn.

        `what` names the work. The message gives the commonest way in which those workers ended, and
        what the user can do about it.
        """
        causes = {
            "paused": "paused for want of memory. Store the input in smaller chunks, or give them "
            "more",
            "silent": "stopped answering. Look for code in the input's graph that hangs",
            "leaving": "were shut down before they could finish it. Use workers that stay for "
            "longer, or store the input in smaller chunks",
            "dead": "died with no warning. Their logs say whether they ran out of memory, crashed "
            "in the input's own code or were killed from outside",
        }

        def end(address: str) -> str:
            if facts := self.present.get(address):
                return facts.state.replace("running", "paused")  # it has resumed since
            return "leaving" if address in self.view.closed else "dead"

        if not culprits:
            return ClusterError(f"{what} failed again and again. The scheduler's log may say why.")
        ((commonest, count),) = Counter(map(end, culprits)).most_common(1)
        return ClusterError(
            f"{what} was lost again and again, with {len(culprits)} worker(s); the last was "
            f"{culprits[-1]}. {count} of them {causes[commonest]}."
        )
