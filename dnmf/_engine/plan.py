"""Where A is cut into partitions, bands and panels."""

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
_PANEL_LOAD = 32e6  # large enough that a panel's overhead does not show
_PANEL_ROWS = 512  # in a dense panel, so that its trip through H does not show
_PANEL_FACTORS = 8  # a sparse panel's load over the size of H, for the same reason
_WORTH_A_THREAD = 600e3  # the least load that pays for another thread
_UNEVEN = 0.02  # a thread's excess of rows that justifies a cut inside a chunk
_GUESSED_BANDS = 64  # where A's size is a guess, so that a wrong one joins few chunks in a band
_TASK_LOAD = 2e6  # as much time as Dask takes over a task
_TASK_SHARE = 20  # a partition's load is at least this many times its overhead
_TASKS = 4  # partitions for each thread, at most
_MOST_TASKS = 8  # partitions in all that even the smallest cluster may have
_LONG_TASK = 2e9  # a load that earns a partition beyond those, so that a lost one costs little


@dataclass(frozen=True)
class Sizes:
    """The bytes of A above some row numbers, between which they are taken to grow evenly."""

    rows: Array
    above: Array
    chunk: float  # the largest that must be read whole; 0 for an array in memory
    exact: bool

    @property
    def total(self) -> float:
        return float(self.above[-1])

    def at(self, rows: Any) -> Array:
        return np.interp(rows, *self._points)

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        """NumPy would convert them in every call, and there may be a million."""
        return self.rows.astype(float), self.above.astype(float)


@dataclass(frozen=True)
class Plan:
    sizes: Sizes
    footprint: Footprint
    partitions: list[list[int]]  # the edges of each one's bands
    panel_load: float
    hosts: list[Host]  # those that it was made for
    room: float  # the least that any of their threads has

    @classmethod
    def make(
        cls, sizes: Sizes, footprint: Footprint, hosts: list[Host], sent: bool, plain: bool
    ) -> "Plan":
        """`sent` says that all of a partition's data is on its worker at once, kept or not.

        `plain` says that a chunk can be read twice, at the price of the read alone.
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
        if hosts[0].is_driver:
            threads = max(1, min(int(load[-1] // _WORTH_A_THREAD), threads))
            each = 1 if sizes.exact or threads == 1 else 4  # to even out sizes that were guessed
        else:
            # Spare tasks let a cluster grow, and let Dask take work from a slow worker.
            each = load[-1] / threads / (3 * footprint.factor + _TASK_LOAD) / _TASK_SHARE
            least = _TASKS if streamed or threads == 1 else 2
            long_tasks = min(load[-1] / threads / _LONG_TASK, room / 8 / footprint.factor)
            long_tasks = min(long_tasks, _paying_tasks(load[-1], footprint) / threads)
            each = np.clip(each, least, max(_TASKS, _MOST_TASKS / threads, long_tasks))
        each = max(1, int(min(each, 1 + room / 4 / footprint.factor)))
        if (sent or footprint.lookup) and not hosts[0].is_driver:
            whole = _deferred_bytes(sizes, footprint) if footprint.lookup else sizes.total
            each = max(each, math.ceil(whole / threads / (room / 3)))

        efficient = max(
            _PANEL_LOAD, _PANEL_FACTORS * footprint.factor, load[-1] * _PANEL_ROWS / sizes.rows[-1]
        )
        # Where H is in blocks each panel opens them all, so it may take more of the room.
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
        """With a partition beginning at each of these rows too."""
        starts = np.union1d(self.edges, np.fromiter(rows, int))
        edges = np.union1d(np.fromiter(chain(*self.partitions), int), starts)
        ends = pairwise(edges.searchsorted(starts))
        return replace(self, partitions=[edges[first : last + 1].tolist() for first, last in ends])

    @cached_property
    def edges(self) -> list[int]:
        """Of the partitions."""
        return [0, *(edges[-1] for edges in self.partitions)]

    @cached_property
    def load(self) -> float:
        return self.sizes.total + self.footprint.work_row * float(self.sizes.rows[-1])

    @cached_property
    def band_bytes(self) -> float:
        """What a thread reads at once."""
        largest = np.diff(self.sizes.at(np.fromiter(chain(*self.partitions), int))).max()
        return float(max(largest, self.sizes.chunk) if self.sizes.chunk else largest / 3)

    def slots(self, host: Host) -> int:
        """How many of its threads have the memory to work at once."""
        return host.slots(self.footprint, self.sizes.chunk)

    @cached_property
    def threads(self) -> int:
        return sum(map(self.slots, self.hosts))

    def suits(self, host: Host) -> bool:
        """Whether a worker has room for H, a chunk and a panel, and so can run partitions."""
        room = _per_thread(host, host.room, self.footprint, self.sizes.chunk)
        has_room = room >= min(self.room, self.panel_load + 3 * self.band_bytes)
        return has_room and host.holds(self.footprint, self.sizes.chunk)

    def waves(self, threads: int) -> float:
        """How long a pass takes on so many threads, as a share of its time on one."""
        return math.ceil(len(self.partitions) / threads) / len(self.partitions)

    @property
    def affordable_totals(self) -> int:
        """How many totals of H's size each worker can send in a pass, at a cost that is slight."""
        spare = _TASK_LOAD + self.load / self.threads / _TASK_SHARE
        return max(1, int(spare // self.footprint.factor))

    def paying_tasks(self, share: float) -> int:
        """The most that are worth having, for a pass over this share of the rows."""
        return _paying_tasks(share * self.load, self.footprint)


def _paying_tasks(load: float, footprint: Footprint) -> int:
    """The number of tasks with which a pass over this load ends soonest, given enough threads.

    The tasks work side by side, but the scheduler handles them one after another.
    """
    return math.ceil(math.sqrt(load / (_TASK_LOAD + 3 * footprint.factor)))


def _per_thread(host: Host, memory: int, footprint: Footprint, chunk: float) -> float:
    """What is left of some memory beside the copies of H, for each thread that can work."""
    slots = host.slots(footprint, chunk)
    return max(memory - host.for_factors(footprint, slots, slots), host.margin) / slots


def _distances(points: Array, rising: Array) -> Array:
    """From each point to the nearest of some values."""
    after = rising.searchsorted(points).clip(1, len(rising) - 1)
    return np.minimum(np.abs(points - rising[after - 1]), np.abs(points - rising[after]))


def _deferred_bytes(sizes: Sizes, footprint: Footprint) -> float:
    """A's entries with their rows, and a W that is half zeros."""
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
    """Which of the bands' edges part the partitions, so that those have about equal loads."""
    if len(load) - 1 < count:
        count = max((len(load) - 1) // threads * threads, min(len(load) - 1, threads))
    nearest = np.interp(np.linspace(0, load[-1], count + 1), load, np.arange(len(load)))
    return np.unique(np.rint(nearest).astype(int)).tolist()
