"""Which workers a cluster has right now, and whether they can run a fit."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future
from distributed.comm import CommClosedError

from dnmf._engine.memory import Host, in_units
from dnmf._errors import ClusterError
from dnmf._kernels import jit
from dnmf._storage.failures import described
from dnmf._storage.witness import Fault, Witness
from dnmf._threads import for_each_request
from dnmf._version import __version__

logger = logging.getLogger("dnmf")

REMIND_SECONDS = 60
_COMFORTABLE = 600e6  # below this limit, compiling alone can make a worker spill


def _greeting() -> Callable[..., Any]:
    # Nested, so that it travels by value and runs where dnmf is not installed.
    async def greet(expected: str) -> tuple[Any, ...]:
        """What is wrong, if anything. Then the machine's memory, the memory in use, and
        whether it has yet to compile.
        """
        import asyncio
        from importlib import import_module

        try:
            package = import_module("dnmf")
            if package.__version__ != expected:
                return (f"has dnmf {package.__version__}",)
            await asyncio.to_thread(getattr, package, "fit")  # loads the engine and the solvers
            memory, jit = map(import_module, ("dnmf._engine.memory", "dnmf._kernels.jit"))
            return None, memory.machine_limit(), memory.in_use(), jit.is_new_here()
        except Exception as error:
            return (f"cannot import dnmf ({error!r})",)

    return greet


async def _faults(witnesses: list[Witness]) -> list[Fault | None]:
    def fault(witness: Witness) -> Fault | None:
        try:
            return Fault(words, False) if (words := witness.fault()) else None
        except Exception as error:
            return Fault(f"cannot reach {witness.name} ({described(error)})", True)

    return await asyncio.to_thread(for_each_request, fault, witnesses)


@contextmanager
def talking() -> Iterator[None]:
    """Around any call to the scheduler."""
    try:
        yield
    except CommClosedError as error:
        raise _lost(error) from None


def _lost(error: Exception) -> ClusterError:
    return ClusterError(f"Lost the connection to the Dask scheduler: {error}")


@talking()
def unseen_by(client: Client, witnesses: list[Witness]) -> dict[Witness, Fault]:
    """As `Scheduler.unseen`. A worker that does not answer now is asked by its first task."""
    for_each_request(Witness.renew, witnesses)
    answers = client.run(_faults, witnesses, on_error="ignore") if witnesses else {}
    return {
        witness: fault._replace(words=f"Worker {address} {fault.words}")
        for address, faults in sorted(answers.items(), reverse=True)
        for witness, fault in zip(witnesses, faults, strict=True)
        if fault
    }


def _refusal(who: str, fault: str) -> ValueError:
    return ValueError(
        f"{who} {fault}, but this process has dnmf {__version__}. "
        "Install the same version on the scheduler and on every worker."
    )


class Workers:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._hosts: dict[str, Host] = {}
        self._spilled: dict[str, int] | None = {}  # at first sight; None once the user was told
        self.stalled: list[str] = []  # paused or retiring
        self.demand: Future | None = None
        self._has_met_scheduler = False

    def running(self) -> list[Host]:
        """The workers that take tasks, waiting for one if there is none."""
        patience = parse_timedelta(dask.config.get("dnmf.worker-timeout", "5 minutes"))
        started, reminders = time.monotonic(), 0
        while not (hosts := self._look()):
            waited = time.monotonic() - started
            if waited > patience:
                raise ClusterError(
                    f"The cluster has had no workers for {patience:g} s"
                    + f", apart from {len(self.stalled)} that are paused" * bool(self.stalled)
                    + ". Start some and call again; with `checkpoint`, the fit resumes. The Dask "
                    "setting `dnmf.worker-timeout` sets how long to wait."
                )
            if waited >= reminders * REMIND_SECONDS:
                logger.warning("The cluster has no workers; waiting up to %g s.", patience)
                reminders += 1
            if self.demand is None or self.demand.done():  # an adaptive cluster waits for a task
                self.demand = self._client.submit(int, pure=False)
            time.sleep(0.1)
        return hosts

    def _look(self) -> list[Host]:
        if self._client.status != "running":
            raise ClusterError("The Dask client is closed, or has lost its scheduler.")
        try:
            present = self._client.scheduler_info(n_workers=-1)["workers"]
            if not self._has_met_scheduler:  # it unpickles every task
                if fault := self._client.run_on_scheduler(_greeting(), __version__)[0]:
                    raise _refusal(f"The scheduler at {self._client.scheduler.address}", fault)
                self._has_met_scheduler = True
        except (OSError, TypeError, RuntimeError) as error:
            raise _lost(error) from error
        for address in self._hosts.keys() - present.keys():
            logger.warning("Worker %s is gone; its partitions go to the others.", address)
            del self._hosts[address]
        running = [address for address, facts in present.items() if facts["status"] == "running"]
        self.stalled = [address for address in present if address not in running]
        if new := [address for address in running if address not in self._hosts]:
            self._greet(new, present)
        self._watch_spills(present)
        # Addresses differ from run to run. Equal workers are interchangeable, so order by size.
        hosts = (host for address, host in self._hosts.items() if address in running)
        return sorted(hosts, key=lambda host: (host.threads, host.limit))

    @talking()
    def _greet(self, addresses: list[str], present: dict[str, Any]) -> None:
        neighbours = Counter(facts["host"] for facts in present.values())
        answers = self._client.run(_greeting(), __version__, workers=addresses, on_error="ignore")
        for address, (fault, *found) in sorted(answers.items()):
            if fault:
                raise _refusal(f"Worker {address}", fault)
            facts, (machine, used, is_new) = present[address], found
            if is_new:
                jit.announce()
            limit = facts["memory_limit"] or machine // neighbours[facts["host"]]
            self._hosts[address] = Host(address, facts["nthreads"], limit, used)
            if limit < _COMFORTABLE and self._spilled is not None:
                self._warn(address, "may spill", limit)

    def _watch_spills(self, present: dict[str, Any]) -> None:
        for address, facts in present.items():
            size = facts["metrics"].get("spilled_bytes", {}).get("memory", 0)
            if self._spilled is not None and size > self._spilled.setdefault(address, size):
                self._warn(address, "spills", facts["memory_limit"] or 0)

    def _warn(self, address: str, what: str, limit: int) -> None:
        self._spilled = None
        logger.warning(
            "Worker %s is short of memory and %s to disk, which slows the fit. Its limit is %s, "
            "of which Python and the kernels' compiler take about 300 MB.",
            address,
            what,
            in_units(limit),
        )
