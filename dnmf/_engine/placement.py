"""Which worker holds each partition of A's rows, and how much memory the partition may use there.

A *host* is a process that can run partitions, and the one that holds a partition is its *home*. A
partition stays at home for as long as it can. When workers come and go, only the partitions that
have lost their home and a newcomer's share are moved.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dnmf._engine.memory import Host, typical
from dnmf._engine.partitions import Allowance
from dnmf._engine.plan import Plan
from dnmf._types import Array


class Keeps(NamedTuple):
    """What passes are to keep in memory for later passes."""

    sampled: float = 0.0  # the share of A's bytes that its samples take
    cache: bool = True  # whether to keep W
    bands: bool = True  # whether to keep rows of A, as far as they fit


@dataclass(frozen=True)
class Placement:
    """An assignment of a plan's partitions to hosts."""

    plan: Plan
    hosts: list[Host]  # the hosts that were available, even if some got no partition
    homes: list[Host]  # the host of each partition
    rounds: int  # the number of rounds in which `dealt` first gave the partitions out

    @classmethod
    def dealt(cls, plan: Plan) -> "Placement":
        """Deal the partitions out in rounds. In each, every host gets a run of neighbours.

        A round is worked on at about one time and covers a run of rows. So its total can leave
        the workers while later rounds go on. Each round costs every host the sending of a total,
        which pays only in the long passes of a matrix that is streamed.
        """
        quotas = _quotas(plan, plan.hosts, Counter())

        def in_rounds(rounds: int) -> Placement:
            homes = [
                host
                for turn in range(rounds)
                for host, quota in quotas.items()
                for _ in range(
                    math.ceil(quota * (turn + 1) / rounds) - math.ceil(quota * turn / rounds)
                )
            ]
            return cls(plan, plan.hosts, homes, rounds)

        if (at_once := in_rounds(1)).holds_all:
            return at_once
        return in_rounds(
            min(plan.affordable_totals, math.ceil(len(plan.partitions) / plan.threads))
        )

    def on(self, hosts: list[Host], strays: Mapping[int, str]) -> "Placement":
        """Return a placement on these hosts that moves as few partitions as possible.

        `strays` maps the partitions that Dask has already moved to the workers where they now lie.
        """
        quotas, own = _quotas(self.plan, hosts, Counter(self.homes)), defaultdict(list)
        for number, home in enumerate(self.homes):
            own[home].append(number)
        # A host that must give some up parts with strays, and then with those that it runs last.
        leaving = [
            number
            for home, numbers in own.items()
            for number in sorted(numbers, key=strays.__contains__)[quotas.get(home, 0) :]
        ]
        wanted = {host.name: quota - len(own[host]) for host, quota in quotas.items()}
        homes, by_name, rest = list(self.homes), {host.name: host for host in hosts}, []
        for number in sorted(leaving):
            if wanted.get(name := strays.get(number, ""), 0) > 0:
                homes[number], wanted[name] = by_name[name], wanted[name] - 1
            else:
                rest.append(number)
        takers = (by_name[name] for name, count in wanted.items() for _ in range(count))
        for number, host in zip(rest, takers, strict=True):
            homes[number] = host
        return replace(self, hosts=hosts, homes=homes)

    @cached_property
    def counts(self) -> Counter[Host]:
        """The number of partitions on each host that has any."""
        return Counter(self.homes)

    @cached_property
    def sizes(self) -> Array:
        """The bytes of A in each partition."""
        return np.diff(self.plan.sizes.at(self.plan.edges))

    @cached_property
    def needs(self) -> Array:
        """The bytes of A and of W in each partition."""
        return self.sizes + self.plan.footprint.cached_row * np.diff(self.plan.edges)

    def spare(self, host: Host, *, reading: bool) -> float:
        """Return the bytes that a host has left for its partitions' samples, W and rows of A.

        With `reading`, memory is first set aside for the bands that its threads are reading.
        """
        return max(0, _spare(self.plan, host, self.counts[host], reading))

    @cached_property
    def holds_all(self) -> bool:
        """Whether the hosts' limits leave room for both A and W."""
        needed = Counter[Host]()
        for home, need in zip(self.homes, self.needs, strict=True):
            needed[home] += need
        return all(need <= self.spare(host, reading=True) for host, need in needed.items())

    @property
    def sample_room(self) -> float:
        """The bytes that every partition has for its rows of the samples."""
        return min(
            max(self.spare(host, reading=False), host.margin) / count
            for host, count in self.counts.items()
        )

    def largest_sample(self) -> float:
        """Return the fraction of A's rows that fills 60% of `sample_room`. The rest is for W."""
        return 0.6 * self.sample_room * len(self.homes) / self.plan.sizes.total

    def allowances(self, keeps: Keeps, may_read_ahead: bool) -> list[Allowance]:
        """Return the memory budget of each partition.

        The samples are served first. W comes before A, since it is smaller and costs more to make
        again.
        """
        plan, row = self.plan, self.plan.footprint.cached_row

        def allowance(host: Host, size: float, height: int) -> Allowance:
            count, slots, sample = self.counts[host], plan.slots(host), keeps.sampled * size
            spare = self.spare(host, reading=not keeps.sampled) / count
            rows = max(spare - sample, host.margin / count) // max(row, 1) if keeps.cache else 0
            free = (self.spare(host, reading=True) - host.taken) / count * keeps.bands
            kept = max(0, free - sample - min(rows, height) * row)
            return Allowance(
                int(rows),
                int(kept),
                compact=bool(kept < size),
                read_ahead=may_read_ahead and self.spare(host, reading=True) > 0,
                slots=slots if slots < host.threads and not host.is_driver else None,
                deferred_bytes=max(host.room, 0) / 8 / count,
            )

        each = map(allowance, self.homes, self.sizes.tolist(), np.diff(plan.edges).tolist())
        # Equal allowances become one object, which is then pickled only once.
        alike = dict[Allowance, Allowance]()
        return [alike.setdefault(own, own) for own in each]


def _spare(plan: Plan, host: Host, partitions: int, reading: bool) -> float:
    """Return a host's room less the copies of H and its threads' work space. It may be negative."""
    slots = min(partitions, plan.slots(host))
    work = plan.panel_load + reading * 3 * plan.band_bytes
    return host.room - host.for_factors(plan.footprint, slots, partitions) - slots * work


def _quotas(plan: Plan, hosts: list[Host], present: Counter[Host]) -> dict[Host, int]:
    """Return how many partitions each host gets: equally many per thread, as far as memory allows.

    `present` counts those that each host has now. Of two equally good hosts, the one that already
    has a partition keeps it.
    """
    slots, limits, quotas = list(map(plan.slots, hosts)), _capacities(plan, hosts), [0] * len(hosts)

    def offer(i: int) -> tuple[bool, float, bool, int]:
        """Rank host i for one more partition. The host with the lowest tuple gets it."""
        more = quotas[i] + 1
        return more > limits[i], more / slots[i], more > present[hosts[i]], i

    offers = sorted(map(offer, range(len(hosts))))
    for _ in plan.partitions:
        quotas[taker := offers[0][-1]] += 1
        heapq.heapreplace(offers, offer(taker))
    return dict(zip(hosts, quotas, strict=True))


def _capacities(plan: Plan, hosts: list[Host]) -> Array:
    """Return how many partitions each host has the memory for.

    If all of A and W can be kept with no thread doing over twice its share, this is the number of
    whole partitions that a host can keep. Otherwise a partition is to get at least half of the
    memory that it would get on a typical host.
    """
    count, footprint = len(plan.partitions), plan.footprint
    slots = np.array(list(map(plan.slots, hosts)))
    each = math.ceil(count / slots.sum())
    rooms = np.array([max(_spare(plan, h, plan.slots(h), True), h.margin) for h in hosts])
    whole = (plan.sizes.total + footprint.cached_row * plan.edges[-1]) / count + footprint.factor
    if np.minimum(rooms // whole, 2 * each * slots).sum() >= count:
        return rooms // whole
    usual = hosts.index(typical(hosts))
    return rooms // (rooms[usual] / slots[usual] / each / 2)
