"""A pass on a Dask cluster: one task for each worker, and a tree that sums their results.

Each worker's shelf is scattered data that this fit holds a future of. So it has no lineage, and
the scheduler frees it when the fit ends, however it ends. Nothing that is lost is recomputed by
Dask: the driver deals the lost panels to other workers, who load them afresh.
"""

import asyncio
import concurrent.futures
import logging
import time
import uuid
from collections.abc import Coroutine, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker, LocalCluster

from dnmf._engine.ledger import Ledger
from dnmf._engine.memory import Host
from dnmf._engine.roster import POLL_SECONDS, REMIND_SECONDS, Roster
from dnmf._engine.shelf import Job, Share, Shelf, ShelfClearedError
from dnmf._engine.source import Source
from dnmf._engine.sums import Sums
from dnmf._errors import ClusterError
from dnmf._threads import thread_count

logger = logging.getLogger("dnmf")

Value = TypeVar("Value")

_FAN_IN = 4
_MAX_SETBACKS = 8  # in a row, with no panel finished between them


class _LostError(Exception):
    """Work was lost with a worker. It can be done again."""


@dataclass
class _Partial:
    """One worker's sum so far in this pass."""

    future: Future | None = None
    numbers: set[int] = field(default_factory=set)


def _work(
    shelf: Shelf, job: Job, parcel: tuple[Share, list[Any]], earlier: Sums | None, *inputs: Any
) -> Sums:
    share, keys = parcel
    sums = shelf.work(job, share, dict(zip(keys, inputs, strict=True)))
    return sums if earlier is None else Sums.merged([earlier, sums])


def _key(name: str) -> str:
    return f"dnmf-{name}-{uuid.uuid4().hex}"


class Cluster:
    def __init__(self, client: Client, source: Source) -> None:
        self._client, self._source = client, source
        self._roster = Roster(client)
        self._shelves: dict[str, Future] = {}
        self._shared: dict[Any, Future] = {}
        # Elsewhere a firewall may stand between the driver and the workers.
        self._direct = True if isinstance(client.cluster, LocalCluster) else None

    def hosts(self) -> list[Host]:
        return self._wait(self._roster.hosts())

    def run(self, job: Job, ledger: Ledger, numbers: list[int], aside: Any) -> Sums:
        return self._wait(self._run(job, ledger, set(numbers), aside))

    def shared(self) -> dict[Any, Any]:
        self._submit_shared()
        return dict(
            zip(self._shared, self._client.gather(list(self._shared.values())), strict=True)
        )

    def clear(self) -> None:
        for shelf in self._shelves.values():
            shelf.release()
        self._shelves.clear()

    def close(self) -> None:
        self.clear()
        for future in self._shared.values():
            future.release()
        self._shared.clear()

    def _wait(self, coroutine: Coroutine[Any, Any, Value]) -> Value:
        """Run on the client's event loop, where a call to a dead worker can be abandoned."""
        if self._client.status != "running":
            coroutine.close()
            raise ClusterError("The Dask client is closed, or has lost its scheduler.")
        outcome = asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([outcome], timeout=1).done:
                if self._client.status in ("closed", "closing"):
                    raise ClusterError("The Dask client was closed, or lost its scheduler.")
            return outcome.result()
        finally:
            outcome.cancel()

    async def _run(self, job: Job, ledger: Ledger, wanted: set[int], aside: Any) -> Sums:
        partials: dict[str, _Partial] = {}
        held: list[Future] = []  # a traceback must not keep these alive
        setbacks = most_done = 0
        try:
            while setbacks < _MAX_SETBACKS:
                hosts = await self._roster.hosts()
                ledger.enrol(hosts)
                for worker in self._shelves.keys() - ledger.owned.keys():
                    self._shelves.pop(worker).release()
                partials = {
                    worker: partial
                    for worker, partial in partials.items()
                    if worker in ledger.owned and _is_finished(partial.future)
                }
                done = set().union(*(partial.numbers for partial in partials.values()))
                setbacks = 0 if len(done) > most_done else setbacks + 1
                most_done = max(most_done, len(done))
                try:
                    await self._visit(job, ledger, hosts, wanted - done, aside, partials, held)
                    # In the order of the rows, so that equal set-ups give equal bits.
                    ordered = sorted(partials.values(), key=lambda partial: min(partial.numbers))
                    total = self._sum([partial.future for partial in ordered], held)
                    return (await self._watch({frozenset(partials): total}))[0]
                except _LostError as loss:
                    logger.info("Work was lost (%s); doing it again.", loss)
                    await asyncio.sleep(POLL_SECONDS * 2**setbacks / 4)
            raise ClusterError(
                f"Workers were lost {_MAX_SETBACKS} times in a row in the step {job.name!r}. If "
                "their logs show that they ran out of memory, store the input in smaller chunks "
                "or give them more."
            )
        finally:
            for future in held:
                future.release()

    async def _visit(
        self,
        job: Job,
        ledger: Ledger,
        hosts: list[Host],
        numbers: set[int],
        aside: Any,
        partials: dict[str, _Partial],
        held: list[Future],
    ) -> None:
        """Have each worker add its part of these panels to its partial sum."""
        busy = {
            host: mine
            for host in hosts
            if (mine := [*filter(numbers.__contains__, ledger.owned[host.name])])
        }
        if not busy:
            return
        self._submit_shared()
        # The others fetch it from this worker, so that H leaves the driver once.
        first = next(iter(busy)).name
        (sent,) = await self._watch({frozenset([first]): self._send("H", job, first)})
        held.append(sent)

        async def errand(host: Host, mine: list[int]) -> None:
            worker, partial = host.name, partials.setdefault(host.name, _Partial())
            try:
                if worker not in self._shelves:
                    self._shelves[worker] = await self._send("panels", Shelf(), worker)
                for leg in _legs(mine, ledger, host, aside):
                    # A Dask array cannot be computed on this thread.
                    share = (
                        ledger.share(worker, leg)
                        if aside is None
                        else await asyncio.to_thread(ledger.share, worker, leg, aside)
                    )
                    partial.future = await self._do(job.name, sent, share, worker, partial.future)
                    partial.numbers.update(leg)
            except _LostError:
                ledger.write_off(worker)
                if not _is_finished(self._shelves.get(worker)):
                    self._shelves.pop(worker, None)
                raise
            finally:
                held.extend(filter(None, [partial.future]))

        await self._watch({frozenset([host.name]): errand(host, busy[host]) for host in busy})

    async def _do(
        self, name: str, job: Future, share: Share, worker: str, earlier: Future | None
    ) -> Future:
        keys = list({key for recipe in share.recipes.values() for key in recipe.inputs})
        inputs = [self._input(key) for key in keys]
        parcel = await self._send("share", (share, keys), worker)
        try:
            arguments = self._shelves[worker], job, parcel, earlier, *inputs
            return await self._finish(_work, arguments, _key(name), workers=[worker])
        finally:
            parcel.release()

    async def _sum(self, futures: list[Any], held: list[Future]) -> Sums:
        while len(futures) > _FAN_IN:
            groups = [futures[i : i + _FAN_IN] for i in range(0, len(futures), _FAN_IN)]
            sums = [self._finish(Sums.merged, (group,), _key("sum")) for group in groups]
            futures = await asyncio.gather(*sums)
            held += futures
        try:
            parts = await self._client.gather(futures, direct=self._direct)
        except (OSError, concurrent.futures.CancelledError, KilledWorker) as error:
            raise _LostError(repr(error)) from None
        return Sums.merged(parts, thread_count())

    async def _send(self, name: str, value: Any, worker: str) -> Future:
        key = _key(name)
        sending = asyncio.ensure_future(
            self._client.scatter({key: value}, workers=[worker], direct=self._direct)
        )
        try:
            # Cancelled halfway, it would leave the value on the worker with no future to free it.
            sent = await asyncio.shield(sending)
        except asyncio.CancelledError:
            sending.add_done_callback(_discard)
            raise
        except (OSError, KeyError, ValueError) as error:  # the ways in which it finds no worker
            raise _LostError(repr(error)) from None
        return sent[key]

    async def _finish(self, function: Any, arguments: Any, key: str, **where: Any) -> Future:
        """Run a task to its end, and leave the result on its worker."""
        future = self._client.submit(function, *arguments, key=key, pure=False, **where)
        try:
            error = await future.exception()
            passing = KilledWorker | ShelfClearedError | concurrent.futures.CancelledError
            if isinstance(error, passing) or future.cancelled():
                raise _LostError(repr(error) if error else "its task was cancelled")
            if error is not None:
                raise error.with_traceback(await future.traceback())
        except BaseException:
            future.release()
            raise
        return future

    async def _watch(self, work: dict[frozenset[str], Coroutine[Any, Any, Value]]) -> list[Value]:
        """Await each coroutine, unless one of the workers that it needs goes away.

        A task that is tied to a worker would wait for it for ever.
        """
        tasks = {asyncio.ensure_future(coroutine): needs for needs, coroutine in work.items()}
        started, reminders, lost = time.monotonic(), 1, None
        pending = set(tasks)
        try:
            while pending:
                done, pending = await asyncio.wait(pending, timeout=POLL_SECONDS)
                for task in done:
                    try:
                        task.result()
                    except _LostError as loss:
                        lost = str(loss)
                present = await self._roster.addresses() if pending else set()
                for task in [task for task in pending if tasks[task] - present]:
                    pending.remove(task)
                    task.cancel()
                    lost = f"{', '.join(tasks[task] - present)} left"
                if pending and time.monotonic() - started > reminders * REMIND_SECONDS:
                    waiting = sorted(set().union(*(tasks[task] for task in pending)))
                    logger.warning("This pass is still waiting for %s.", ", ".join(waiting[:5]))
                    reminders *= 2
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if lost:
            raise _LostError(lost)
        return [task.result() for task in tasks]

    def _submit_shared(self) -> None:
        stale = [
            key
            for key in self._source.shared
            if key not in self._shared or self._shared[key].status in ("cancelled", "error")
        ]
        if stale:
            futures = self._client.get(self._source.shared_graph(), stale, sync=False)
            self._shared.update(zip(stale, futures, strict=True))

    def _input(self, key: Any) -> Future:
        future = self._shared.get(key) or self._source.futures[key]
        if key in self._source.futures and future.cancelled():
            raise ClusterError(
                "A persisted chunk of the input is gone, and Dask cannot make it again. Pass the "
                "array without `persist()` or `scatter()`: a fit keeps what it needs by itself."
            )
        return future


def _discard(sending: asyncio.Future[dict[str, Future]]) -> None:
    if not sending.cancelled() and sending.exception() is None:
        for future in sending.result().values():
            future.release()


def _is_finished(future: Future | None) -> bool:
    return future is not None and future.status == "finished"


def _legs(numbers: list[int], ledger: Ledger, host: Host, aside: Any) -> Iterator[list[int]]:
    """Cut a worker's share where its data must be sent to it, so that little is in transit."""
    beside = 0 if aside is None else aside.nbytes / len(ledger.recipes)
    leg: list[int] = []
    size = 0.0
    for number in numbers:
        more = ledger.travelling_bytes(number) + beside
        if len(leg) >= host.threads and size + more > min(host.room / 8, 256e6):
            yield leg
            leg, size = [], 0
        leg.append(number)
        size += more
    yield leg
