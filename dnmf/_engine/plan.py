"""Where A is cut into partitions, bands and panels, and how much of it is kept."""

import math
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dnmf._engine.memory import Footprint, Host
from dnmf._engine.partitions import Allowance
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
_LONG_TASK = 2e9  # a load that earns a partition beyond those, so that a cluster can grow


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
        return np.interp(rows, self.rows, self.above)


@dataclass(frozen=True)
class Plan:
    sizes: Sizes
    footprint: Footprint
    partitions: list[list[int]]  # the edges of each one's bands
    panel_load: float
    hosts: list[Host]  # those that it was made for

    @classmethod
    def make(
        cls, sizes: Sizes, footprint: Footprint, hosts: list[Host], sent: bool, plain: bool
    ) -> "Plan":
        """`sent` says that all of a partition's data is on its worker at once, kept or not.

        `plain` says that a chunk can be read twice, at the price of the read alone.
        """
        load = sizes.above + footprint.work_row * sizes.rows
        slots = [host.slots(footprint, sizes.chunk) for host in hosts]

        def per_thread(memory: str) -> float:
            return min(
                max(getattr(h, memory) - h.for_factors(footprint, k, k), h.margin) / k
                for h, k in zip(hosts, slots, strict=True)
            )

        threads, room = sum(slots), per_thread("room")
        streamed = sizes.total > room * threads
        if hosts[0].is_driver:
            threads = max(1, min(int(load[-1] // _WORTH_A_THREAD), threads))
            each = 1 if sizes.exact or threads == 1 else 4  # to even out sizes that were guessed
        else:
            # Spare tasks let a cluster grow, and let Dask take work from a slow worker.
            each = load[-1] / threads / (3 * footprint.factor + _TASK_LOAD) / _TASK_SHARE
            least = _TASKS if streamed or threads == 1 else 2
            long_tasks = min(load[-1] / threads / _LONG_TASK, room / 8 / footprint.factor)
            each = np.clip(each, least, max(_TASKS, _MOST_TASKS / threads, long_tasks))
        each = max(1, int(min(each, 1 + room / 4 / footprint.factor)))
        if (sent or footprint.lookup) and not hosts[0].is_driver:
            whole = _deferred_bytes(sizes, footprint) if footprint.lookup else sizes.total
            each = max(each, math.ceil(whole / threads / (room / 3)))

        efficient = max(
            _PANEL_LOAD, _PANEL_FACTORS * footprint.factor, load[-1] * _PANEL_ROWS / sizes.rows[-1]
        )
        panel, count = min(efficient, room / 8), threads * each
        fewest = 1 if sizes.exact else min(len(sizes.rows) - 1, _GUESSED_BANDS)
        bands = count * math.ceil(max(load[-1] / panel, fewest) / count)
        edges = np.interp(np.linspace(0, load[-1], bands + 1), load, sizes.rows)
        if sizes.chunk:
            edges = _along_chunks(edges, sizes, per_thread("most") / 3, threads)
            if plain and not streamed:  # one more read of a chunk, for even shares in every pass
                even = np.interp(np.linspace(0, load[-1], threads + 1), load, sizes.rows)
                gaps = np.abs(even[:, None] - np.sort(edges)).min(axis=1)
                edges = np.append(edges, even[gaps > _UNEVEN * sizes.rows[-1] / threads])
        edges = np.unique(np.rint(edges).astype(int))
        groups = _groups(np.interp(edges, sizes.rows, load), count, threads)
        partitions = [edges[first : last + 1].tolist() for first, last in pairwise(groups)]
        return cls(sizes, footprint, partitions, panel, hosts)

    @cached_property
    def threads(self) -> int:
        """Those of its hosts that have the memory to work at once."""
        return sum(host.slots(self.footprint, self.sizes.chunk) for host in self.hosts)

    def homes(self, hosts: list[Host]) -> list[Host]:
        """Where each partition would best run. Neighbours share a host: their sums meet first."""
        slots = list(accumulate(host.slots(self.footprint, self.sizes.chunk) for host in hosts))
        count = len(self.partitions)
        return [hosts[bisect_left(slots, (i + 0.5) / count * slots[-1])] for i in range(count)]

    def spare(self, hosts: list[Host], *, reading: bool, now: bool = False) -> float:
        """The bytes that each partition has for its cache and its kept bands."""
        shares = []
        for host, count in Counter(self.homes(hosts)).items():
            slots = min(count, host.slots(self.footprint, self.sizes.chunk))
            work = self.panel_load + reading * 3 * self._band_bytes
            free = host.room - host.for_factors(self.footprint, slots, count) - slots * work
            shares.append(max(0, free - now * host.taken) / count)
        return min(shares)

    @cached_property
    def _band_bytes(self) -> float:
        largest = max(np.diff(self.sizes.at(edges)).max() for edges in self.partitions)
        return float(max(largest, self.sizes.chunk) if self.sizes.chunk else largest / 3)

    @cached_property
    def holds_all(self) -> bool:
        """Whether the hosts' limits leave room for both A and W."""
        needed = self.sizes.total + self.footprint.cached_row * self.sizes.rows[-1]
        return bool(needed <= self.spare(self.hosts, reading=True) * len(self.partitions))

    @property
    def can_defer(self) -> bool:
        """Whether workers have room for what a partition defers. Threads put it on disk."""
        each = _deferred_bytes(self.sizes, self.footprint) / len(self.partitions)
        return bool(self.footprint.lookup) or all(
            host.is_driver or 3 * each * host.threads <= host.room for host in self.hosts
        )

    @property
    def sample_room(self) -> float:
        """In each partition."""
        return self.spare(self.hosts, reading=False)

    def largest_sample(self) -> float:
        """The fraction of the rows that can be kept, with some room left for their W."""
        return 0.6 * self.sample_room * len(self.partitions) / self.sizes.total

    def allowances(
        self, hosts: list[Host], sampled: float, cached: bool, bands: bool, may_read_ahead: bool
    ) -> list[Allowance]:
        """A sample comes first, then W, which is smaller than A and dearer to make again."""
        spare = self.spare(hosts, reading=not sampled)
        free = self.spare(hosts, reading=True, now=True) * bands
        ahead = may_read_ahead and self.spare(hosts, reading=True) > 0
        allowances, homes = [], self.homes(hosts)
        shares = Counter(homes)
        for edges, host in zip(self.partitions, homes, strict=True):
            size, height = np.ptp(self.sizes.at(edges)), edges[-1] - edges[0]
            for_W = max(spare - sampled * size, host.margin / shares[host])
            rows = for_W // max(self.footprint.cached_row, 1) if cached else 0
            kept = max(0, free - sampled * size - min(rows, height) * self.footprint.cached_row)
            slots = host.slots(self.footprint, self.sizes.chunk)
            limit = slots if slots < host.threads and not host.is_driver else None
            deferred = host.room / 8 / len(homes) if host.is_driver else math.inf  # Dask spills
            allowances.append(
                Allowance(int(rows), int(kept), bool(kept < size), ahead, limit, deferred)
            )
        return allowances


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
