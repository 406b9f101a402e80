"""Giving each worker its own copies of the blocks of H, which it keeps on its disk.

A large Hᵀ is cut into *blocks* of rows, and every *host* (a worker that has rows of A) needs them
all. A block that a worker has made goes from there to the other hosts. A block with a `recipe` is
computed again by each host, from its copies of other blocks. The *driver*, which called dnmf, sends
only the rest: a start that the user gave, and what a new worker lacks.
"""

from collections.abc import Callable, Mapping
from functools import partial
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
    """The part of the cluster's scheduler that keeps the hosts' copies of the blocks of H."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        # The futures of each block's copies, by the host's name. The keys are weak, so once the
        # driver drops a block, its futures go too and Dask frees the copies.
        self._copies = WeakKeyDictionary[Block, dict[str, Future]]()

    def _copies_for(self, parcel: Parcel, hosts: list[Host]) -> dict[str, dict[Key, Key]]:
        """Make sure that each host has, or is about to get, a copy of each block in the parcel.

        Return, for each host's name, the Dask keys of its copies by the blocks' names.
        """
        under_way, keys = list[Future](), {host.name: dict[Key, Key]() for host in hosts}
        for name, block in parcel.blocks.items():
            earlier, under_way = under_way, self._copy(block, hosts)
            for host, own in keys.items():
                own[name] = self._copies[block][host].key
            # A block waits in memory until each host has stored it, so only two may be on the way.
            while not self._wait(earlier, TICK):
                self._workers.look(with_lockers=False)
                if not all(map(self._is_sound, earlier)):
                    raise LostError("a worker was lost with a block of H")
        return keys

    def _copy(self, block: Block, hosts: list[Host]) -> list[Future]:
        """Give a block to those of the hosts that lack it, and return the new copies' futures."""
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
        """Submit a batch whose task `key` computes `block`, and return that task's future.

        Each of the hosts also fetches the result, and stores it as its copy of the block.
        """
        keys = [_add_copy(block, key, host, {}, batch) for host in hosts]
        made, *copies = self._submit(batch, [key, *keys])
        self._copies[block] = dict(zip((host.name for host in hosts), copies, strict=True))
        return made

    def close(self) -> None:
        while self._copies:
            release_all(self._copies.popitem()[1])
        super().close()


def _add_copy(block: Block, source: Key, host: Host, parents: dict[Key, Key], batch: Batch) -> Key:
    """Add a task that stores a copy of a block on a host, and return its key.

    `parents` has the keys of that host's copies of the blocks that a recipe needs.
    """
    # A worker remembers a task for as long as any later one descends from it. So the task only
    # names the scratch, which would otherwise keep its file on the disk until the fit ends.
    twin = partial(Scratch.shared, block.scratch.in_memory, block.scratch.name)
    task = with_inputs(batch.key("keep-H"), _kept, parents, twin, TaskRef(source))
    # These tasks run before all others, since each frees the memory of a block in transit.
    return batch.add(task, [host.name], priority=2)


def _kept(scratch: Callable[[], Scratch], source: Any, parents: Mapping[Key, Any]) -> Block:
    """Store a block on this worker, and return it.

    `source` is a tuple that begins with the packed rows, or a parcel with a `Call` that makes them.
    """
    rows, *_ = source.opened(parents)() if isinstance(source, Parcel) else source
    return Block(scratch()).fill(rows)
