"""Where the partitions' totals meet on a cluster: on each host, and then in a fixed tree.

A wide H has a tree for each block of its columns. So the workers share that work and its traffic,
and the driver receives one copy. If the product was deferred, a block's tree ends on a worker.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby, pairwise
from typing import Any

from dask.task_spec import Task, TaskRef

from dnmf._dask import Key
from dnmf._engine import deferred, sums
from dnmf._engine.deferred import Deferred
from dnmf._engine.memory import Host
from dnmf._engine.partitions import FAN_IN, Output
from dnmf._engine.scheduler import Pass, new_key
from dnmf._types import Array

_BLOCK_BYTES = 8_000_000  # a smaller one travels in less time than its tasks take
_MOST_BLOCKS = 16  # each is a task on every host


@dataclass(frozen=True)
class Tree:
    blocks: int
    tops: int  # the most totals of a block that are left for the driver
    one_by_one: bool = False  # on each host, since its outputs may not fit in memory together

    @classmethod
    def of(cls, pass_: Pass) -> "Tree":
        plan = pass_.plan
        if pass_.is_packed or plan.footprint.lookup:
            return cls(1, pass_.tops, one_by_one=True)
        blocks = min(len(plan.hosts), plan.footprint.factor // _BLOCK_BYTES, _MOST_BLOCKS)
        return cls(blocks, 1) if blocks > 1 else cls(1, pass_.tops)

    def tasks(self, leaves: list[Key], homes: list[Host]) -> tuple[list[Task], list[Task]]:
        """All of them, and the tops."""
        tasks, tops = list[Task](), list[Task]()

        def added(keys: Iterable[Key], *block: int) -> Task:
            tasks.append(Task(new_key("sum"), partial(_add, block), *map(TaskRef, keys)))
            return tasks[-1]

        def on_a_host(keys: list[Key], block: int) -> Task:
            if self.one_by_one:
                return reduce(lambda last, key: added([last.key, key]), keys[1:], added(keys[:1]))
            return added(keys, block, self.blocks)

        for block in range(self.blocks):
            by_host = groupby(zip(homes, leaves, strict=True), lambda pair: pair[0])
            level = [on_a_host([key for _, key in own], block) for _, own in by_host]
            while len(level) > self.tops:
                groups = (level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN))
                level = [added(task.key for task in group) for group in groups]
            tops += level
        return tasks, tops

    def total(self, tops: list[Output]) -> Any:
        return (sums.joined if self.blocks > 1 else sums.combine)([top.total for top in tops])


def _add(block: tuple[int, ...], *outputs: Output) -> Output:
    return Output(sums.combine([output.total for output in outputs], *block))


def shelves(blocks: int) -> list[range]:
    """Runs of blocks whose deferred entries share a key."""
    count = min(blocks, _MOST_BLOCKS)
    return [range(*ends) for ends in pairwise(blocks * i // count for i in range(count + 1))]


def shelved(output: Key, runs: list[range]) -> list[Task]:
    """A partition's output without its entries, and then those of each run."""
    entries = (Task(new_key("shelve"), partial(_entries, run), TaskRef(output)) for run in runs)
    return [Task(new_key("shelve"), _without_entries, TaskRef(output)), *entries]


def of_block(block: int, leaves: list[tuple[Key, Key]], homes: list[Host], call: Key) -> list[Task]:
    """The last task calls a function on the block's sum. A leaf is two keys from `shelved`."""
    tasks = []
    for _, pairs in groupby(zip(homes, leaves, strict=True), lambda pair: pair[0]):
        own = [key for _, leaf in pairs for key in leaf]
        groups = (own[i : i + 2 * FAN_IN] for i in range(0, len(own), 2 * FAN_IN))
        tasks += [Task(new_key("product"), _product, block, *map(TaskRef, each)) for each in groups]
    level = [task.ref() for task in tasks]
    while len(level) > FAN_IN:
        tasks.append(Task(new_key("sum"), deferred.added, *level[:FAN_IN]))
        level = [*level[FAN_IN:], tasks[-1].ref()]
    return [*tasks, Task(new_key("solve-H"), deferred.finished, TaskRef(call), *level)]


def _entries(blocks: range, output: Any) -> Deferred:
    return output.cache.deferred.within(blocks)


def _without_entries(output: Any) -> Output:
    rest = replace(output.cache.deferred, entries=())
    return Output((None, []), replace(output.cache, deferred=rest))


def _product(block: int, *leaves: Any) -> Array:
    pairs = zip(leaves[::2], leaves[1::2], strict=True)
    parts = [replace(rest.cache.deferred, entries=own.entries) for rest, own in pairs]
    return deferred.block_of(block, parts)
