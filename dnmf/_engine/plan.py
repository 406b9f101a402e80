"""Choosing the rows at which A is cut into partitions, bands and panels.

A *partition* is the run of rows of one task, a *band* is read at once, and a *panel* is worked on
at once. A *host* is a process that runs partitions. The *load* of some rows is their bytes in A
plus the work space that a job needs for them; both time and memory are taken to follow it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np

from dnmf._engine.memory import FAR_SMALLER, Footprint, Host, typical
from dnmf._types import Array

# Both time and memory follow a run of rows' *load*: its bytes, and the work space of its rows.
_PANEL_LOAD = 32e6  # a panel of this load makes the fixed cost of a panel negligible
# Each panel reads through H once. To make that negligible, a dense panel should have this many
# rows, and a sparse one a load of this many times the size of H.
_PANEL_ROWS = 512
_PANEL_FACTORS = 8
_WORTH_A_THREAD = 600e3  # the least load that pays for another thread
_UNEVEN = 0.02  # a chunk is cut if a thread's share of rows would be off by this fraction
# The fewest bands if A's size is only estimated, so that a wrong estimate joins few chunks in one.
_GUESSED_BANDS = 64
_TASK_LOAD = 2e6  # this load takes about as long as Dask's overhead for one task
_TASK_SHARE = 20  # a partition's load is at least this many times its overhead
_TASKS = 4  # the usual limit on the partitions for each thread
_MOST_TASKS = 8  # a cluster of very few threads may still have this many partitions in all
# Partitions with more load than this may be split beyond those limits, so a lost one costs little.
_LONG_TASK = 2e9


@dataclass(frozen=True)
class Sizes:
    """The cumulative size of A at some row numbers, between which it is taken to grow evenly."""

    rows: Array  # rising row numbers, from 0 to the number of rows
    above: Array  # for each of those, the bytes of all rows before it
    chunk: float  # the bytes of the largest chunk that must be read whole; 0 if A is in memory
    exact: bool  # False if the sizes were estimated from a few chunks

    @property
    def total(self) -> float:
        return float(self.above[-1])

    def at(self, rows: Any) -> Array:
        """Return the bytes of A before each of these rows."""
        return np.interp(rows, *self._points)

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        """The two arrays as floats. `np.interp` would convert up to a million on every call."""
        return self.rows.astype(float), self.above.astype(float)


@dataclass(frozen=True)
class Plan:
    """The cuts of A's rows for some hosts. `Placement` says which host gets which partition."""

    sizes: Sizes
    footprint: Footprint
    partitions: list[list[int]]  # for each partition, the rows at which its bands begin and end
    panel_load: float  # the load that a panel should have
    hosts: list[Host]  # the hosts that the plan was made for
    room: float  # the fewest bytes that any of their threads has beside the copies of H

    @classmethod
    def make(
        cls, sizes: Sizes, footprint: Footprint, hosts: list[Host], sent: bool, plain: bool
    ) -> "Plan":
        """Choose the partitions and bands for these hosts.

        `sent` says that all of a partition's data lies on its worker at once, whether or not it is
        kept, as when the driver sends it. `plain` says that reading a chunk runs no code of the
        user's, so that reading it twice costs only time.
        """
        load = sizes.above + footprint.work_row * sizes.rows

        def per_thread(host: Host, memory: int) -> float:
            return _per_thread(host, memory, footprint, sizes.chunk)

        usual = typical(hosts)
        least_room = per_thread(usual, usual.room) / FAR_SMALLER
        hosts = [host for host in hosts if per_thread(host, host.room) >= least_room]
        threads = sum(host.slots(footprint, sizes.chunk) for host in hosts)
        room = min(per_thread(host, host.room) for host in hosts)
        streamed = sizes.total > room * threads
        # Both branches choose `each`, the number of partitions for each thread.
        if hosts[0].is_driver:
            threads = max(1, min(int(load[-1] // _WORTH_A_THREAD), threads))
            # Estimated sizes may be uneven, which several partitions for each thread make up for.
            each = 1 if sizes.exact or threads == 1 else 4
        else:
            # Spare tasks let a cluster grow, and let Dask take work from a slow worker.
            each = load[-1] / threads / (3 * footprint.factor + _TASK_LOAD) / _TASK_SHARE
            least = _TASKS if streamed or threads == 1 else 2
            long_tasks = min(load[-1] / threads / _LONG_TASK, room / 8 / footprint.factor)
            long_tasks = min(long_tasks, _paying_tasks(load[-1], footprint) / threads)
            each = np.clip(each, least, max(_TASKS, _MOST_TASKS / threads, long_tasks))
        # Each partition has a sum of H's size, and the extra ones may take a quarter of the room.
        each = max(1, int(min(each, 1 + room / 4 / footprint.factor)))
        # A partition's sent data or deferred terms must fit into a third of a thread's room.
        if (sent or footprint.lookup) and not hosts[0].is_driver:
            whole = _deferred_bytes(sizes, footprint) if footprint.lookup else sizes.total
            each = max(each, math.ceil(whole / threads / (room / 3)))

        efficient = max(
            _PANEL_LOAD, _PANEL_FACTORS * footprint.factor, load[-1] * _PANEL_ROWS / sizes.rows[-1]
        )
        # If H is in blocks, every panel opens all of them. So panels may then be twice as large.
        panel, count = min(efficient, room / (4 if footprint.lookup else 8)), threads * each
        fewest = 1 if sizes.exact else min(len(sizes.rows) - 1, _GUESSED_BANDS)
        bands = count * math.ceil(max(load[-1] / panel, fewest) / count)
        edges = np.interp(np.linspace(0, load[-1], bands + 1), load, sizes.rows)
        if sizes.chunk:
            most = min(per_thread(host, host.most) for host in hosts)
            edges = _along_chunks(edges, sizes, most / 3, threads)
            if plain and not streamed:  # one more read of a chunk, for even shares in every pass
                even = np.interp(np.linspace(0, load[-1], threads + 1), load, sizes.rows)
                gaps = _distances(even, np.sort(edges))
                edges = np.append(edges, even[gaps > _UNEVEN * sizes.rows[-1] / threads])
        edges = np.unique(np.rint(edges).astype(int))
        groups = _groups(np.interp(edges, sizes.rows, load), count, threads)
        partitions = [edges[first : last + 1].tolist() for first, last in pairwise(groups)]
        return cls(sizes, footprint, partitions, panel, hosts, room)

    def cut_at(self, rows: Iterable[int]) -> "Plan":
        """Return this plan with a partition also beginning at each of these rows."""
        starts = np.union1d(self.edges, np.fromiter(rows, int))
        edges = np.union1d(np.fromiter(chain(*self.partitions), int), starts)
        ends = pairwise(edges.searchsorted(starts))
        return replace(self, partitions=[edges[first : last + 1].tolist() for first, last in ends])

    @cached_property
    def edges(self) -> list[int]:
        """The row at which each partition begins, and then the number of rows."""
        return [0, *(edges[-1] for edges in self.partitions)]

    @cached_property
    def load(self) -> float:
        return self.sizes.total + self.footprint.work_row * float(self.sizes.rows[-1])

    @cached_property
    def band_bytes(self) -> float:
        """The bytes that a thread reads at once. Only a third counts if A is in memory already."""
        largest = np.diff(self.sizes.at(np.fromiter(chain(*self.partitions), int))).max()
        return float(max(largest, self.sizes.chunk) if self.sizes.chunk else largest / 3)

    def slots(self, host: Host) -> int:
        """Return how many of a host's threads have the memory to work at once."""
        return host.slots(self.footprint, self.sizes.chunk)

    @cached_property
    def threads(self) -> int:
        return sum(map(self.slots, self.hosts))

    def suits(self, host: Host) -> bool:
        """Return whether a worker has room for H, a chunk and a panel, and so can take work."""
        room = _per_thread(host, host.room, self.footprint, self.sizes.chunk)
        has_room = room >= min(self.room, self.panel_load + 3 * self.band_bytes)
        return has_room and host.holds(self.footprint, self.sizes.chunk)

    def waves(self, threads: int) -> float:
        """Return the time of a pass on so many threads, as a fraction of its time on one."""
        return math.ceil(len(self.partitions) / threads) / len(self.partitions)

    @property
    def affordable_totals(self) -> int:
        """How many sums of H's size each worker can send in a pass without slowing it much."""
        spare = _TASK_LOAD + self.load / self.threads / _TASK_SHARE
        return max(1, int(spare // self.footprint.factor))

    def paying_tasks(self, share: float) -> int:
        """Return the most tasks that are worth their overhead in a pass over this share of A."""
        return _paying_tasks(share * self.load, self.footprint)


def _paying_tasks(load: float, footprint: Footprint) -> int:
    """Return the number of tasks that ends a pass over this load soonest, given enough threads.

    The tasks work side by side, but the scheduler handles them one after another. So n tasks take
    load / n + n × overhead, which is least at the square root of load / overhead.
    """
    return math.ceil(math.sqrt(load / (_TASK_LOAD + 3 * footprint.factor)))


def _per_thread(host: Host, memory: int, footprint: Footprint, chunk: float) -> float:
    """Return the bytes of `memory` that each working thread has beside the copies of H."""
    slots = host.slots(footprint, chunk)
    return max(memory - host.for_factors(footprint, slots, slots), host.margin) / slots


def _distances(points: Array, rising: Array) -> Array:
    """Return the distance from each point to the nearest of the sorted values in `rising`."""
    after = rising.searchsorted(points).clip(1, len(rising) - 1)
    return np.minimum(np.abs(points - rising[after - 1]), np.abs(points - rising[after]))


def _deferred_bytes(sizes: Sizes, footprint: Footprint) -> float:
    """Estimate the bytes that a pass stores if it defers AᵀW.

    Those are A's entries, each with its row number added, and a packed W that is half zeros.
    """
    return 1.25 * sizes.total + footprint.cached_row / 4 * float(sizes.rows[-1])


def _along_chunks(edges: Array, sizes: Sizes, largest: float, threads: int) -> Array:
    """Move the cuts to chunk edges. A chunk that two bands share is read twice in each pass."""
    rows = marks = sizes.rows
    if len(edges) < len(rows) / 2:
        rows = rows[np.rint(np.interp(edges, rows, np.arange(len(rows)))).astype(int)]
    # Only where a row of chunks is too large, or would leave threads idle, is it cut.
    parts = np.ceil(np.diff(sizes.above) / min(largest, 1.5 * sizes.total / threads)).astype(int)
    inner = [np.linspace(marks[i], marks[i + 1], parts[i] + 1) for i in np.flatnonzero(parts > 1)]
    return np.concatenate([rows, *inner])


def _groups(load: Array, count: int, threads: int) -> list[int]:
    """Return the indices of the band edges that give up to `count` partitions of equal loads.

    `load` has the cumulative load at each edge. If there are too few bands, the number of
    partitions is rounded down to a multiple of `threads` where that is possible.
    """
    if len(load) - 1 < count:
        count = max((len(load) - 1) // threads * threads, min(len(load) - 1, threads))
    nearest = np.interp(np.linspace(0, load[-1], count + 1), load, np.arange(len(load)))
    return np.unique(np.rint(nearest).astype(int)).tolist()
