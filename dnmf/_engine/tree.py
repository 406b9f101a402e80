"""The tasks that add up the partitions' totals on a cluster.

A partition is a run of A's rows, and its *total* is the sum of a job's results on them. A *group*
is a run of partitions whose total the driver fetches as one. Neighbours on a worker are added
there, and those sums meet in a tree. If the totals are large, they are split into slices with a
tree for each, so that the workers share that work and its traffic.

If H is in blocks, sums such as AᵀW are not part of the totals. `add_block` adds those up later, one
block at a time.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from dnmf._dask import Key
from dnmf._engine import sums
from dnmf._engine.batch import Batch
from dnmf._engine.block import Call
from dnmf._engine.deferred import Deferred
from dnmf._engine.partitions import Output
from dnmf._engine.scheduler import Pass
from dnmf._threads import added, single_threaded_blas
from dnmf._types import Array

_BLOCK_BYTES = 8_000_000  # a smaller slice of a total travels in less time than its tasks take
_MOST_BLOCKS = 16  # the most slices, since each costs a task on every worker
_FAN_IN = 4  # how many large totals one task adds
# How many small totals one task adds, and the most groups in a pass in which nothing is lost.
_MANY = 16
_MOST_GROUPS = 64  # the most groups while workers are being lost


class Leaves(NamedTuple):
    """The keys of some partitions' results, and the address of the worker of each."""

    keys: list[Key]
    homes: list[str]


@dataclass(frozen=True)
class Tree:
    """The shape of the summation in one pass.

    The shape does not depend on timing, so that an undisturbed fit repeats bit for bit.
    """

    name: str  # the name of its tasks on the dashboard
    usual_groups: int  # the number of groups if no work has been lost
    # The number after a loss. Smaller groups leave the workers sooner, so the next loss costs less.
    most_groups: int
    blocks: int  # the number of slices into which each total is split; see `sums.combine`
    fan_in: int  # how many workers' sums one task adds
    # Whether a worker adds its partitions' totals one at a time, as they may not all fit in memory.
    one_by_one: bool

    @classmethod
    def of(cls, pass_: Pass) -> "Tree":
        plan = pass_.layout.plan
        factor, hosts, affordable = plan.footprint.factor, len(plan.hosts), plan.affordable_totals
        one_by_one = bool(plan.footprint.lookup)
        blocks = 1 if one_by_one else max(1, min(hosts, factor // _BLOCK_BYTES, _MOST_BLOCKS))
        # The driver holds a group's total until all the groups above it have come.
        room = pass_.driver.room // (4 * factor)
        runs = hosts * pass_.layout.placement.rounds  # runs of neighbouring partitions on one host
        usual = max(min(affordable, room, runs, _MANY), min(hosts, _FAN_IN) if blocks == 1 else 1)
        most, fan_in = max(usual, min(room, _MOST_GROUPS)), int(np.clip(affordable, _FAN_IN, _MANY))
        return cls(f"sum-{pass_.name}", usual, most, blocks, fan_in, one_by_one)

    def tops(self, batch: Batch, group: range) -> list[Key]:
        """Return the keys of the roots of a group's trees, one for each slice of its total."""
        return [batch.key(self.name, f"{group.start}.{block}") for block in range(self.blocks)]

    def add(self, groups: dict[range, Leaves], batch: Batch) -> None:
        """Add the tasks of these groups' trees to the batch."""
        for group, leaves in groups.items():
            for block, top in enumerate(self.tops(batch, group)):
                self._add_tree(leaves, block, top, batch)

    def _add_tree(self, leaves: Leaves, block: int, top: Key, batch: Batch) -> None:
        """Add the tasks that sum slice `block` of the leaves' totals, with `top` as the root."""
        nodes = list[tuple[Task, str]]()

        def add_up(keys: list[Key], home: str, *part: int) -> tuple[Key, str]:
            task = Task(batch.key(self.name), partial(_add, part), *map(TaskRef, keys))
            nodes.append((task, home))
            return task.key, home

        def on_a_host(keys: list[Key], home: str) -> tuple[Key, str]:
            if not self.one_by_one:
                return add_up(keys, home, block, self.blocks)
            last = list[Key]()
            for key in keys:
                last = [add_up([*last, key], home)[0]]
            return last[0], home

        by_host = groupby(zip(*leaves, strict=True), lambda leaf: leaf[1])
        level = [on_a_host([key for key, _ in own], home) for home, own in by_host]
        while len(level) > 1:
            runs = (level[i : i + self.fan_in] for i in range(0, len(level), self.fan_in))
            level = [add_up([key for key, _ in run], run[block % len(run)][1]) for run in runs]
        for task, home in nodes:
            batch.add(task.substitute({}, top) if task.key == level[0][0] else task, [home])

    def total(self, tops: list[Output]) -> Any:
        """Return a group's total, given the results of its `tops`."""
        return sums.joined([top.total for top in tops]) if self.blocks > 1 else tops[0].total


def _add(block: tuple[int, ...], *outputs: Output) -> Output:
    """Add up outputs. `block` has a slice's index and the number of slices, or is empty for all."""
    return Output(sums.combine([output.total for output in outputs], *block))


def add_block(call: Call, outputs: Leaves, batch: Batch) -> list[TaskRef]:
    """Add the tasks that compute one block of the deferred sums that a call needs.

    Each worker multiplies out the terms of its own partitions, and those sums meet in a tree.
    Return references to the last few partial sums, which the call's own task is to add.
    """
    by_host, level = defaultdict[str, list[TaskRef]](list), []
    for key, host in zip(*outputs, strict=True):
        by_host[host].append(TaskRef(key))
    multiply = partial(_product, call.slots, call.number, call.rows)
    for host, own in by_host.items():
        task = Task(batch.key("product"), multiply, *own)
        level.append((TaskRef(batch.add(task, [host], priority=-call.number)), host))
    while len(level) > _FAN_IN:
        terms, hosts = zip(*level[:_FAN_IN], strict=True)
        task, host = Task(batch.key("sum-product"), summed, *terms), hosts[call.number % _FAN_IN]
        level = [*level[_FAN_IN:], (TaskRef(batch.add(task, [host], priority=-call.number)), host)]
    return [term for term, _ in level]


def summed(*terms: tuple[Array, ...]) -> tuple[Array, ...]:
    """Add up partial sums, each of which is a tuple with one array for each deferred sum."""
    return reduce(added, terms)


def _product(slots: list[int], number: int, rows: slice, *outputs: Any) -> tuple[Any, ...]:
    """Return one block of each of these deferred sums, over the partitions of one host."""
    caches = [output.cache.deferred for output in outputs if output.cache.deferred]
    with single_threaded_blas():
        sums = (sum((own[slot] for own in caches), Deferred()) for slot in slots)
        return tuple(each.block(number, rows) for each in sums)
