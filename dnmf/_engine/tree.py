"""Where the partitions' totals meet on a cluster.

A *group* is a run of partitions whose total the driver fetches as one. Neighbours on a host are
added there, and those sums meet in a tree. A wide H has a tree for each block of its columns, so
that the workers share that work and its traffic.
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

_BLOCK_BYTES = 8_000_000  # a smaller one travels in less time than its tasks take
_MOST_BLOCKS = 16  # each is a task on every host
_FAN_IN = 4  # large totals that are added at once
_MANY = (
    16  # small totals that are added at once, and that the driver fetches in an undisturbed pass
)
_MOST_GROUPS = 64  # while workers are being lost


class Leaves(NamedTuple):
    """The results of some partitions, and the worker of each."""

    keys: list[Key]
    homes: list[str]


@dataclass(frozen=True)
class Tree:
    """Its shape does not depend on timing, so that an undisturbed fit repeats bit for bit."""

    name: str
    usual_groups: int
    most_groups: int  # smaller ones leave the workers sooner, so less is lost with a worker
    blocks: int
    fan_in: int
    one_by_one: bool  # on each host, since its outputs may not fit in memory together

    @classmethod
    def of(cls, pass_: Pass) -> "Tree":
        plan = pass_.layout.plan
        factor, hosts, affordable = plan.footprint.factor, len(plan.hosts), plan.affordable_totals
        one_by_one = bool(plan.footprint.lookup)
        blocks = 1 if one_by_one else max(1, min(hosts, factor // _BLOCK_BYTES, _MOST_BLOCKS))
        # The driver holds a group's total until all the groups above it have come.
        room = pass_.driver.room // (4 * factor)
        runs = hosts * pass_.layout.placement.rounds  # of neighbours on one host
        usual = max(min(affordable, room, runs, _MANY), min(hosts, _FAN_IN) if blocks == 1 else 1)
        most, fan_in = max(usual, min(room, _MOST_GROUPS)), int(np.clip(affordable, _FAN_IN, _MANY))
        return cls(f"sum-{pass_.name}", usual, most, blocks, fan_in, one_by_one)

    def tops(self, batch: Batch, group: range) -> list[Key]:
        """The keys of a group's total, one for each block."""
        return [batch.key(self.name, f"{group.start}.{block}") for block in range(self.blocks)]

    def add(self, groups: dict[range, Leaves], batch: Batch) -> None:
        for group, leaves in groups.items():
            for block, top in enumerate(self.tops(batch, group)):
                self._add_tree(leaves, block, top, batch)

    def _add_tree(self, leaves: Leaves, block: int, top: Key, batch: Batch) -> None:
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
        return sums.joined([top.total for top in tops]) if self.blocks > 1 else tops[0].total


def _add(block: tuple[int, ...], *outputs: Output) -> Output:
    return Output(sums.combine([output.total for output in outputs], *block))


def add_block(call: Call, outputs: Leaves, batch: Batch) -> list[TaskRef]:
    """Add the tasks that sum one block of what the partitions have deferred.

    Each host multiplies out the terms of its own partitions, and those sums meet in a tree. Return
    references to the few that are left for the step's own task to add.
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
    return reduce(added, terms)


def _product(slots: list[int], number: int, rows: slice, *outputs: Any) -> tuple[Any, ...]:
    """Return one block of each of these deferred sums, over the partitions of one host."""
    caches = [output.cache.deferred for output in outputs if output.cache.deferred]
    with single_threaded_blas():
        sums = (sum((own[slot] for own in caches), Deferred()) for slot in slots)
        return tuple(each.block(number, rows) for each in sums)
