"""Each host's copies of the blocks of H, which it keeps on its own disk.

A block that a worker has made goes from there to the other hosts. One that follows from other
blocks is made again by each host. Only the rest is sent by the driver: a start that the user gave,
and what a new worker lacks.
"""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

from dask.task_spec import TaskRef
from distributed import Client, Future

from dnmf._dask import Key
from dnmf._engine.batch import Batch
from dnmf._engine.block import Block
from dnmf._engine.loading import Loading
from dnmf._engine.memory import Host
from dnmf._engine.parcel import Parcel
from dnmf._engine.remote import TICK, LostError, release_all, with_inputs
from dnmf._storage.scratch import Scratch


class Replicating(Loading):
    def __init__(self, client: Client) -> None:
        super().__init__(client)
        # By the host's name. Dask drops the copies of a block once the driver has dropped that.
        self._copies = WeakKeyDictionary[Block, dict[str, Future]]()

    def _copies_for(self, parcel: Parcel, hosts: list[Host]) -> dict[str, dict[Key, Key]]:
        """Have the hosts hold the parcel's blocks. Return each one's keys, by the blocks' names."""
        under_way = list[Future]()
        for block in parcel.blocks.values():
            earlier, under_way = under_way, self._copy(block, hosts)
            # A block waits in memory until each host has stored it, so only two may be on the way.
            while not self._wait(earlier, TICK):
                self._workers.look(with_lockers=False)
                if not all(map(self._is_sound, earlier)):
                    raise LostError("a worker was lost with a block of H")
        return {
            host.name: {name: self._copies[b][host.name].key for name, b in parcel.blocks.items()}
            for host in hosts
        }

    def _copy(self, block: Block, hosts: list[Host]) -> list[Future]:
        """Give a block to those of the hosts that lack it. Return the new copies' futures."""
        copies = self._copies.setdefault(block, {})
        for name in [name for name, copy in copies.items() if not self._is_sound(copy)]:
            copies.pop(name).release()
        if not (lacking := [host for host in hosts if host.name not in copies]):
            return []
        if block.recipe:
            parents = self._copies_for(value := Parcel(block.recipe), lacking)
        else:
            parents, value = {host.name: {} for host in lacking}, (block.packed(),)  # type: ignore[assignment]
        self._per_batch["block"] = sent = self._scatter("block", value, lacking[0])
        batch = self._batch()
        keys = [_add_copy(block, sent.key, host, parents[host.name], batch) for host in lacking]
        copies |= zip((host.name for host in lacking), self._submit(batch, keys), strict=True)
        return [copies[host.name] for host in lacking]

    def _submit_with_copies(
        self, batch: Batch, key: Key, block: Block, hosts: list[Host]
    ) -> Future:
        """Submit a task that makes a block, and have these hosts keep copies. Return its future."""
        keys = [_add_copy(block, key, host, {}, batch) for host in hosts]
        made, *copies = self._submit(batch, [key, *keys])
        self._copies[block] = dict(zip((host.name for host in hosts), copies, strict=True))
        return made

    def close(self) -> None:
        while self._copies:
            release_all(self._copies.popitem()[1])
        super().close()


def _add_copy(block: Block, source: Key, host: Host, parents: dict[Key, Key], batch: Batch) -> Key:
    task = with_inputs(batch.key("keep-H"), _kept, parents, block.scratch, TaskRef(source))
    return batch.add(task, [host.name], priority=2)  # before anything else, to free the memory


def _kept(scratch: Scratch, source: Any, parents: Mapping[Key, Any]) -> Block:
    """Store a block on this worker. `source` is the result of a `Call`, or a parcel with one."""
    rows, *_ = source.opened(parents)() if isinstance(source, Parcel) else source
    return Block(scratch).fill(rows)
