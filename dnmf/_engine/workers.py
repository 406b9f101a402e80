"""Which workers a cluster has right now, and whether they can run a fit."""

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

REMIND_SECONDS = 60
_COMFORTABLE = 600e6  # below this limit, compiling alone can make a worker spill
_FRESH = 0.5  # seconds for which a list of the workers is taken to be true
_WELCOME = 2  # seconds that a pass waits for a worker that has just joined to load dnmf
_BRIEF_WELCOME = 0.1  # the same, while its tasks are running
_REPLACING = 1  # seconds in which a worker that was lost may be replaced
_NEWS = {"paused": "has paused", "silent": "does not answer", "leaving": "is gone"}


@dataclass
class View:
    """What the keeper saw of a call's tasks."""

    lockers: dict[str, dict[int, Key]] = field(default_factory=dict)  # finished, or on their way
    strays: dict[int, str] = field(default_factory=dict)  # where Dask has moved partitions to
    stuck: list[Key] = field(default_factory=list)  # they wait for a worker that is not running
    unfinished: dict[str, int] = field(default_factory=dict)  # lockers with no result yet, by kind
    closed: list[str] = field(default_factory=list)  # workers that said that they were leaving


class _Facts(NamedTuple):
    address: str
    machine: str
    threads: int
    limit: int | None
    state: str
    spilled: int


def _greeting() -> Callable[..., Any]:
    # Nested, so that it travels by value and runs where dnmf is not installed.
    async def greet(expected: str) -> tuple[Any, ...]:
        """What is wrong, if anything. Then the machine's memory, the memory in use, the
        width of its registers, and whether it has yet to compile.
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
    """A worker becomes a host once it has answered a greeting. No call waits for them all."""

    def __init__(self, client: Client) -> None:
        self.keeper = f"keeper{uuid.uuid4().hex}"
        self.hosts: list[Host] = []  # those that take tasks, as of the last look
        self.present: dict[str, _Facts] = {}
        self.gone: list[str] = []  # the hosts that have been lost, in their order
        self.view = View()
        self._expected: tuple[int, Any] | None = None
        self._client, self._has_keeper, self._looked = client, False, -math.inf
        self._greeted: dict[str, Host] = {}
        self._greetings: dict[str, Future[Any]] = {}  # that have no answer yet
        self._welcome_ends = 0.0
        self._is_able: Callable[[Host], bool] = lambda host: True
        # The bytes that each had spilled when it was first seen. None after the warning.
        self._spilled: dict[str, int] | None = {}
        self._demand: Any = None

    def running(
        self, *, afresh: bool = False, briefly: bool = False, with_lockers: bool = True
    ) -> list[Host]:
        """The hosts, waiting for one if there is none.

        It also waits a little for workers that have just come, or `briefly` if tasks are running.
        """
        if afresh or time.monotonic() - self._looked > _FRESH:
            self.look(with_lockers)
        patience = parse_timedelta(dask.config.get("dnmf.worker-timeout", "5 minutes"))
        started, reminders = time.monotonic(), 0
        latest = started + _BRIEF_WELCOME if briefly else math.inf
        while (welcome := min(self._welcome_ends, latest) - time.monotonic()) > 0 or not self.hosts:
            if self.hosts and not self._greetings:
                break
            waited = time.monotonic() - started
            if waited > patience and not self.hosts:
                raise self._without_workers(patience)
            if self._greetings:
                wait(self._greetings.values(), min(welcome, _FRESH) if self.hosts else _FRESH)
            else:
                if waited >= reminders * REMIND_SECONDS:
                    logger.warning("The cluster has no workers; waiting up to %g s.", patience)
                    reminders += 1
                if self._demand is None or self._demand.done():
                    # An adaptive cluster starts no worker until there is a task.
                    self._demand = self._client.submit(int, pure=False)
                time.sleep(0.1)
            self.look(with_lockers)
        return self.hosts

    def has(self, host: Host) -> bool:
        return host in self.hosts

    def require(self, is_able: Callable[[Host], bool]) -> None:
        self._is_able, self.hosts = is_able, list(filter(is_able, self.hosts))
        for host in self._greeted.values():
            self._warn_if_unable(host)

    def _warn_if_unable(self, host: Host) -> None:
        if not self._is_able(host):
            words = "Worker %s gets no work: its %s are too few for H and a chunk of the input."
            logger.warning(words, host.name, in_units(host.limit))

    def await_replacements(self, count: int) -> None:
        """Wait a moment for the cluster to have so many hosts again, as when a nanny restarts."""
        deadline = time.monotonic() + _REPLACING
        while len(self.running(afresh=True)) < count and time.monotonic() < deadline:
            time.sleep(_BRIEF_WELCOME)

    def _without_workers(self, seconds: float) -> ClusterError:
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
        """Note a batch that was just submitted. It travels apart from questions to the keeper."""
        self._stop_expecting()
        self._expected = batch, future

    def _stop_expecting(self) -> None:
        if self._expected:
            self._expected[1].release()
        self._expected = None

    def look(self, with_lockers: bool = True) -> None:
        """Bring `hosts` and `view` up to date.

        Pass `with_lockers=False` while building a batch, whose lockers only the driver knows.
        """
        while True:
            # If the scheduler refuses a batch for a lost input, it cancels the batch's futures.
            expected = self._expected[0] if self._expected and not self._expected[1].done() else 0
            found, self._looked = self.ask("look"), time.monotonic()
            if (workers := found.pop("workers")) is not None:
                self.present = {facts[0]: _Facts(*facts) for facts in workers}
                self._watch_spills()
            if workers is not None or self._greetings:
                self._count_hosts()
            if found.pop("batch") >= expected or not with_lockers:
                break
            time.sleep(0.02)
        if with_lockers:
            self._stop_expecting()
        self.view = View(**found if with_lockers else found | {"lockers": self.view.lockers})

    def ask(self, question: str, **arguments: Any) -> Any:
        """Call a method of the keeper."""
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
        """It does not wait for the scheduler, which may be the reason that the call has ended."""
        client, self._demand = self._client, None
        self._is_able = bool  # the test refers to the input, which would outlive the call
        self._stop_expecting()
        for greeting in self._greetings.values():
            greeting.cancel()
        if self._has_keeper and client.status == "running":
            call = getattr(client.scheduler, HANDLER)
            begun(client, call, keeper=self.keeper, question="dismiss")

    def _count_hosts(self) -> None:
        running = {address for address, facts in self.present.items() if facts.state == "running"}
        for host in self.hosts:
            if host.name not in running:
                facts = self.present.get(host.name)
                news = _NEWS[facts.state] if facts else "is gone"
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
        now, was_empty = time.monotonic(), not self._greeted
        for address in self._greetings.keys() - strangers:
            self._greetings.pop(address).cancel()
        for address in sorted(strangers):
            if address in self._greetings and self._greetings[address].done():
                for answer in self._greetings.pop(address).result().values():
                    self._admit(self.present[address], *answer)
            elif address not in self._greetings:
                self._welcome_ends = max(self._welcome_ends, now + _WELCOME)
            if address not in self._greeted and address not in self._greetings:
                self._greetings[address] = asked(self._client, address, _greeting(), __version__)
        if was_empty and self._greeted:
            # The plan is made for those that answer in time, and the result's bits follow from it.
            self._welcome_ends = now + STRAGGLING

    def _admit(self, facts: _Facts, fault: str | None, *found: Any) -> None:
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
        if limit < _COMFORTABLE and self._spilled is not None:
            self._warn(facts.address, "may spill", limit)

    def _watch_spills(self) -> None:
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
        """For work that was lost with each of these workers in turn. It says how they ended."""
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
