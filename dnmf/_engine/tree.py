"""Where the partitions' totals meet on a cluster: on each host, and then in a fixed tree.

A wide H has a tree for each block of its columns. So the workers share that work and its traffic,
and the driver receives one copy.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

from dask.task_spec import Task, TaskRef

from dnmf._dask import Key
from dnmf._engine import sums
from dnmf._engine.memory import Host
from dnmf._engine.partitions import FAN_IN, Output
from dnmf._engine.plan import Plan
from dnmf._engine.scheduler import new_key

_BLOCK_BYTES = 8_000_000  # a smaller one travels in less time than its tasks take
_MOST_BLOCKS = 16  # each is a task on every host


@dataclass(frozen=True)
class Tree:
    blocks: int
    tops: int  # the most totals of a block that are left for the driver

    @classmethod
    def of(cls, plan: Plan, tops: int) -> "Tree":
        blocks = min(len(plan.hosts), plan.footprint.factor // _BLOCK_BYTES, _MOST_BLOCKS)
        return cls(blocks, 1) if blocks > 1 else cls(1, tops)

    def tasks(self, leaves: list[Key], homes: list[Host]) -> tuple[list[Task], list[Task]]:
        """All of them, and the tops."""
        tasks, tops = list[Task](), list[Task]()

        def added(keys: Iterable[Key], *block: int) -> Task:
            tasks.append(Task(new_key("sum"), partial(_add, block), *map(TaskRef, keys)))
            return tasks[-1]

        for block in range(self.blocks):
            by_host = groupby(zip(homes, leaves, strict=True), lambda pair: pair[0])
            level = [added((key for _, key in own), block, self.blocks) for _, own in by_host]
            while len(level) > self.tops:
                groups = (level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN))
                level = [added(task.key for task in group) for group in groups]
            tops += level
        return tasks, tops

    def total(self, tops: list[Output]) -> Any:
        return (sums.joined if self.blocks > 1 else sums.combine)([top.total for top in tops])


def _add(block: tuple[int, ...], *outputs: Output) -> Output:
    return Output(sums.combine([output.total for output in outputs], *block))
