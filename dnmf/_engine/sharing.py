"""Deciding which of the input's tasks Dask runs once and holds, and which each band runs again.

A band is a run of rows that is read at once. Dask holds a result until its last user is done. In `A
/ A.sum(0)`, that would be all of A. So a result that several rows of chunks need is held only if it
is small, like those column sums. A large one is made again by each band that needs it, unless it
would come out differently each time.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from graphlib import TopologicalSorter
from typing import Any

from dask.base import tokenize
from dask.sizeof import sizeof
from dask.task_spec import DataNode
from dask.utils import key_split

from dnmf._dask import Graph, Key, computed, culled, is_barrier, needs
from dnmf._engine.scheduler import Scheduler

logger = logging.getLogger("dnmf")


def share(
    graph: Graph,
    outputs: Mapping[Key, int],
    wanted: set[Key],
    notes: Mapping[Key, Any],
    scheduler: Scheduler,
) -> Graph:
    """Have the scheduler hold the shared results, and return the tasks that are left for the bands.

    `outputs` maps each chunk's key to its row of chunks. `wanted` has the keys that another array
    also needs, such as the weights. `notes` has each key's Dask annotations.

    Tasks that the user has tied to certain workers, and the outputs of a shuffle, cannot run inside
    a band. Their results are always held.
    """
    wanted = wanted | scheduler.held.keys()
    if not (graph := culled(graph, outputs, stop=scheduler.held)):
        return graph
    depths, uses, rows = _analyse(graph, outputs, wanted)
    barriers = {key for key, task in graph.items() if is_barrier(task)}
    groups = defaultdict[Any, list[Key]](list)  # tasks that are held together or not at all
    placing = "workers", "allow_other_workers", "resources", "executor"  # where a task must run
    small_data = 100_000  # bytes of a constant that can be copied into each band at little cost
    for key, task in graph.items():
        place = {name: note for name, note in notes.get(key, {}).items() if name in placing}
        place = place if scheduler.client else {}
        if place or not barriers.isdisjoint(task.dependencies):
            groups[depths[key], "Dask's", repr(place)].append(key)
        elif uses[key] > 1 and len(rows[key]) > 1 and key not in barriers:
            if not isinstance(task, DataNode):
                # Tasks of one name, depth and about one number of uses are taken to be alike.
                groups[depths[key], key_split(key), str(uses[key].bit_length() // 2)].append(key)
            elif sizeof(task.value) > small_data and key not in scheduler.verbatim:
                scheduler.hold({key: task}, [key])

    if barriers:
        logger.warning("The input is shuffled, so Dask holds all of it. If it is large, store it.")
    # Sorting by depth puts each group after those that it depends on.
    for (_, name, _), keys in sorted(groups.items()):
        if name == "Dask's":
            scheduler.hold(graph, keys, notes.get(keys[0], {}))
        elif keys := [key for key in keys if key not in scheduler.verbatim]:  # a shuffle runs whole
            hold_if_wise(graph, keys, scheduler, always=len(keys) == 1)
    left = culled(graph, outputs, stop=scheduler.held)
    needed = wanted.union(outputs, *(task.dependencies for task in left.values()))
    scheduler.release([key for key in graph if key in scheduler.held and key not in needed])
    return left


def hold_if_wise(graph: Graph, keys: list[Key], scheduler: Scheduler, always: bool = False) -> bool:
    """Hold these similar results if they are small or not repeatable, and return whether it did.

    The first result is computed, and stands for all. They count as small if, with all that is held
    already, they fit in a quarter of the smallest worker's room. With `always`, any size is held.
    """
    scheduler.hold(graph, keys[:1])
    budget = min(host.room for host in scheduler.hosts()) / 4
    size = scheduler.held[keys[0]]
    if not always and sum(scheduler.held.values()) + size * (len(keys) - 1) > budget:
        again = culled(graph, keys[:1], stop=scheduler.held.keys() - {keys[0]})
        if next(scheduler.each([(partial(_repeats, again, keys[0]), needs(again) | {keys[0]})])):
            scheduler.release(keys[:1])
            return False
        logger.warning(
            "The input's tasks %r give other values each time, so Dask holds their results. Seed "
            "them, or store the input.",
            key_split(keys[0]),
        )
    scheduler.hold(graph, keys[1:])
    return True


def _repeats(graph: Graph, key: Key, inputs: Mapping[Key, Any]) -> bool:
    """Compute `key` again, and return whether it equals the held value in `inputs`."""
    return tokenize(inputs[key]) == tokenize(computed(graph, key, inputs))


def _analyse(
    graph: Graph, outputs: Mapping[Key, int], wanted: set[Key]
) -> tuple[dict[Key, int], dict[Key, int], dict[Key, set[int]]]:
    """Return each task's depth, its number of direct uses, and the rows of chunks that need it.

    Only whether there are several such rows matters, so a set stops growing once it has two. A use
    by another array counts as row −1.
    """
    sorter = TopologicalSorter({key: task.dependencies for key, task in graph.items()})
    order = [key for key in sorter.static_order() if key in graph]
    depths = dict[Key, int]()
    uses = defaultdict[Key, int](int)
    rows = defaultdict[Key, set[int]](set)
    for key in order:
        depths[key] = max(
            (depths.get(other, 0) + 1 for other in graph[key].dependencies), default=0
        )
    for key in reversed(order):
        if key in wanted:
            uses[key] += 1
            rows[key].add(-1)
        if key in outputs:
            uses[key] += 1
            rows[key].add(outputs[key])
        for other in graph[key].dependencies:
            uses[other] += 1
            if len(rows[other]) < 2:
                rows[other] |= rows[key]
    return depths, uses, rows
