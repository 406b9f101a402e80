"""Which workers a cluster has right now, and whether they can run a fit."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from dnmf._engine.memory import Host
from dnmf._errors import ClusterError
from dnmf._version import __version__

logger = logging.getLogger("dnmf")

POLL_SECONDS = 0.2
REMIND_SECONDS = 60


def patience() -> float:
    """Seconds for which a fit waits when the cluster has no workers."""
    return float(parse_timedelta(dask.config.get("dnmf.worker-timeout", "5 minutes")))


def _greeting() -> Callable[..., Any]:
    # Nested, so that it travels by value and runs where dnmf is not installed.
    async def greet(dask_worker: Any) -> tuple[str | None, int, int, int]:
        import asyncio
        import importlib

        import psutil
        from distributed.system import MEMORY_LIMIT

        try:
            package = importlib.import_module("dnmf")
            await asyncio.to_thread(getattr, package, "fit")  # loads all that the tasks will use
            version = package.__version__
        except (ImportError, AttributeError):
            version = None
        limit = dask_worker.memory_manager.memory_limit or MEMORY_LIMIT
        return version, dask_worker.state.nthreads, limit, psutil.Process().memory_info().rss

    return greet


class Roster:
    """Its coroutines run on the client's event loop."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._hosts: dict[str, Host] = {}

    async def addresses(self) -> set[str]:
        try:
            return set(await self._client.nthreads())
        except (OSError, AttributeError, RuntimeError) as error:
            raise ClusterError(f"Lost the connection to the Dask scheduler: {error}") from error

    async def hosts(self) -> list[Host]:
        """The workers, waiting for one if there is none."""
        started, reminders = time.monotonic(), 0
        while not await self._refresh():
            waited = time.monotonic() - started
            if waited > patience():
                raise ClusterError(
                    f"The cluster has had no workers for {patience():g} s. Start some and call "
                    "again; with `checkpoint`, the fit resumes. The Dask setting "
                    "`dnmf.worker-timeout` sets how long to wait."
                )
            if waited >= reminders * REMIND_SECONDS:
                logger.warning("The cluster has no workers; waiting up to %g s.", patience())
                reminders += 1
            await asyncio.sleep(POLL_SECONDS)
        # Addresses differ from run to run. Equal workers are interchangeable, so order by size.
        return sorted(self._hosts.values(), key=lambda host: (host.threads, host.limit))

    async def _refresh(self) -> bool:
        present = await self.addresses()
        for address in self._hosts.keys() - present:
            logger.warning("Worker %s is gone; its panels go to the others.", address)
            del self._hosts[address]
        if new := sorted(present - self._hosts.keys()):
            answers = await self._client.run(_greeting(), workers=new, on_error="ignore")
            for address, (version, *resources) in sorted(answers.items()):
                if version != __version__:
                    has = f"has dnmf {version}" if version else "cannot import dnmf"
                    raise ValueError(
                        f"Worker {address} {has}, but this process has dnmf {__version__}. "
                        "Install the same version on every worker."
                    )
                self._hosts[address] = Host(address, *resources)
        return bool(self._hosts)
