"""A cluster of many light workers on 127.0.0.1, which come and go on command.

The scheduler and all of the workers are one child process, so they cannot compute side by side.
Let chunk functions sleep in place of work, and count reads, bytes and the driver's processor time.
"""

import asyncio
import logging
import os
import random
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import distributed
import numpy as np

_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
_LIGHT = {
    # The workers share one process, and each would take all of its memory for its own.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # What each worker does while it is idle would add up to a whole core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "5s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@dataclass
class _Child:
    """The state of the child process."""

    address: str = ""
    workers: list[Any] = field(default_factory=list)
    reads: Counter[str] = field(default_factory=Counter)  # rows, by the worker that read them
    churn: Any = None
    replacing: asyncio.Lock = field(default_factory=asyncio.Lock)
    replaced: int = 0

    async def join(self, count: int, threads: int, memory: float) -> None:
        sizes = {"nthreads": threads, "memory_limit": int(memory)}
        for _ in range(count):
            self.workers.append(await distributed.Worker(self.address, **sizes, **_LOOPBACK))

    async def leave(self, number: int) -> None:
        await self.workers.pop(number).close(executor_wait=False, timeout=1)

    async def clear(self) -> None:
        await asyncio.gather(*(self.leave(0) for _ in self.workers[:]))

    async def replace(self, number: int) -> None:
        worker = self.workers[number]
        await self.leave(number)
        await self.join(1, worker.state.nthreads, worker.memory_manager.memory_limit)
        self.replaced += 1

    async def start_churn(self, seconds: float) -> None:
        async def churn() -> None:
            dice, started, self.replaced = random.Random(0), time.monotonic(), 0
            while True:
                await asyncio.sleep(started + (self.replaced + 1) * seconds - time.monotonic())
                async with self.replacing:
                    await self.replace(dice.randrange(len(self.workers)))

        self.churn = asyncio.create_task(churn())

    async def stop_churn(self) -> int:
        # A replacement that is under way ends first, or its worker would join at some later time.
        async with self.replacing:
            self.churn.cancel()
        return self.replaced

    async def take_counts(self) -> tuple[dict[str, int], int]:
        logs = [worker.transfer_incoming_log for worker in self.workers]
        found = dict(self.reads), sum(each["total"] for log in logs for each in log)
        for counted in (self.reads, *logs):
            counted.clear()
        return found


_child = _Child()


async def _command(name: str, *arguments: Any) -> Any:
    return await getattr(_child, name)(*arguments)


async def _serve() -> None:
    dask.config.set(_LIGHT)
    logging.disable(logging.CRITICAL)
    distributed.system.MEMORY_LIMIT = 2**50  # so that a worker may claim any memory
    _child.address = (await distributed.Scheduler(port=0, **_LOOPBACK)).address
    print(_child.address, flush=True)
    await asyncio.to_thread(sys.stdin.read)  # until the parent is gone
    os._exit(0)


@dataclass(frozen=True)
class Crowd:
    client: distributed.Client

    def _do(self, name: str, *arguments: Any) -> Any:
        return self.client.run_on_scheduler(_command, name, *arguments)

    def join(self, count: int = 1, threads: int = 1, memory: float = 8e9) -> None:
        self._do("join", count, threads, memory)

    def leave(self, number: int = 0) -> None:
        """The oldest is number 0. It says goodbye, but hands nothing over."""
        self._do("leave", number)

    def clear(self) -> None:
        self._do("clear")

    def replace(self, number: int = 0) -> None:
        self._do("replace", number)

    @contextmanager
    def churning(self, seconds: float) -> Iterator[list[int]]:
        """Replace a random worker every so many seconds. The list then gets their number."""
        replaced = list[int]()
        self._do("start_churn", seconds)
        try:
            yield replaced
        finally:
            replaced.append(self._do("stop_churn"))

    def take_counts(self) -> tuple[dict[str, int], int]:
        """Since the last call: the rows that each worker read, and the bytes moved between them."""
        return self._do("take_counts")


@contextmanager
def crowd(count: int, threads: int = 1, memory: float = 8e9) -> Iterator[Crowd]:
    code = "import asyncio, benchmarks.crowd as crowd; asyncio.run(crowd._serve())"
    paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(__file__).parent.parent)]
    settings, pipe = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}, subprocess.PIPE
    command = [sys.executable, "-Pc", code]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=settings) as child:
        try:
            with distributed.Client(
                child.stdout.readline().strip(), set_as_default=False
            ) as client:
                (made := Crowd(client)).join(count, threads, memory)
                yield made
        finally:
            child.kill()


def _read(make: Callable[[int], Any], seconds: float, block_id: tuple[int, int]) -> Any:
    """A read counts from its start, so one that is cut short counts too."""
    block = make(block_id[0])
    try:
        _child.reads[distributed.get_worker().address] += block.shape[0]
    except ValueError:  # a thread that reads ahead
        _child.reads[""] += block.shape[0]
    time.sleep(seconds)
    return block


def sleepy(make: Callable[[int], Any], chunks: int, seconds: float) -> Any:
    """A Dask array whose chunk i is `make(i)`. Each is counted, and takes so many seconds."""
    first = make(0)
    layout = (first.shape[0],) * chunks, (first.shape[1],)
    return da.map_blocks(_read, make, seconds, chunks=layout, meta=np.empty((0, 0), first.dtype))
