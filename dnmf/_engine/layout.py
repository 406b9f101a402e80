"""The current division of A into partitions, with where each one lives and what it may keep.

A *partition* is the run of rows that one task works on, and it is read in shorter runs called
*bands*. Its *home* is the worker that holds its data. A *host* is any process that can be a home.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dnmf._dask import Key
from dnmf._engine.memory import Host
from dnmf._engine.partitions import Allowance, Partition
from dnmf._engine.placement import Keeps, Placement
from dnmf._engine.sampling import Sampling


class Team(NamedTuple):
    """Neighbouring partitions whose parts of a sample are worked on as one task."""

    members: range  # the partitions' numbers
    leader: int  # the member at whose home the parts are gathered and the task runs


class Partitions(Sequence[Partition]):
    """A lazy sequence of partitions, each of which is built when it is first asked for."""

    def __init__(
        self, make: Callable[[list[int]], Partition], edges: list[list[int]], are_kept: bool = True
    ) -> None:
        """`edges` has the boundaries of each partition's bands, from which `make` builds it.

        With `are_kept=False`, a partition is built anew for every access, to save the driver's
        memory.
        """
        self._make, self._edges, self._are_kept = make, edges, are_kept
        self._kept: dict[int, Partition] = {}
        self._outlines: dict[int, tuple[list[Key], int]] = {}

    def __len__(self) -> int:
        return len(self._edges)

    def __getitem__(self, number: Any) -> Any:
        if (made := self._kept.get(number)) is None:
            made = self._make(self._edges[number])
            self._outlines[number] = made.inputs, made.carried
            if self._are_kept:
                self._kept[number] = made
        return made

    def _outline(self, number: int) -> tuple[list[Key], int]:
        """Return a partition's `inputs` and `carried`, which are remembered even if it is not."""
        if number not in self._outlines:
            self.__getitem__(number)
        return self._outlines[number]

    def inputs(self, number: int) -> list[Key]:
        """Return the keys of the held or persisted results that a partition's reads need."""
        return self._outline(number)[0]

    def carried(self, number: int) -> int:
        """Return the bytes of data from the driver that travel with a partition."""
        return self._outline(number)[1]

    def blank(self, number: int) -> Partition:
        """Return a partition that begins at the same row as this one, but has no bands.

        It is cheap to build and to send, and serves as the container for the rows of a sample.
        """
        return self._make(self._edges[number][:1])


class Layout:
    """The partitions of A, their homes, and the memory that each may use between passes.

    `keeps` says which of A's rows, W and the samples are to stay in memory. `may_read_ahead` says
    whether a partition may read its next band while it works on the current one.

    The engine makes a new layout when it cuts A into other partitions. All that the old partitions
    kept in memory is then given up.
    """

    def __init__(
        self, placement: Placement, partitions: Partitions, keeps: Keeps, may_read_ahead: bool
    ) -> None:
        self.plan, self.placement = placement.plan, placement
        self.partitions, self.keeps = partitions, keeps
        self._may_read_ahead = may_read_ahead
        self._teams: dict[float, list[Team]] = {}

    def keep(self, keeps: Keeps) -> None:
        """Change what later passes are to keep in memory."""
        self.keeps = keeps
        self._forget_allowances()

    def place_on(self, hosts: list[Host], strays: Mapping[int, str]) -> None:
        """Spread the partitions over the hosts that have enough memory, or over all if none has.

        `strays` maps the partitions that Dask has already moved to the workers where they now lie.
        """
        if (hosts := list(filter(self.plan.suits, hosts)) or hosts) != self.placement.hosts:
            self.placement = self.placement.on(hosts, strays)
            self._forget_allowances()

    def _forget_allowances(self) -> None:
        vars(self).pop("allowances", None)
        vars(self).pop("movable", None)

    @cached_property
    def allowances(self) -> list[Allowance]:
        """The memory budget of each partition, given its home and what is to be kept."""
        return self.placement.allowances(self.keeps, self._may_read_ahead)

    @cached_property
    def movable(self) -> list[bool]:
        """For each partition, whether it is so small that any host could take it in for one pass.

        Dask's work stealing is allowed to move only such partitions.
        """
        placement = self.placement
        room = min(max(host.room, host.margin) for host in placement.hosts)
        shares = {host: max(host.room, 0) / count for host, count in placement.counts.items()}
        taken = np.minimum(placement.needs, [shares[home] for home in placement.homes])
        return (taken <= room / 2).tolist()

    def teams(self, sampling: Sampling | None, sample: int | None) -> list[Team] | None:
        """Return the teams for a pass over the sample with this number, or None if there is none.

        Passes over a sample are many and short, so the overhead of their tasks matters. The sample
        is therefore gathered into only as many tasks as are worth that overhead, provided that
        their hosts have room for a second copy of it. Otherwise each partition is a team of its
        own.

        A sample's teams are chosen once, because its rows are numbered from the top of their team,
        and those numbers must not change between passes.
        """
        if sampling is None or sample is None:
            return None
        if (fraction := sampling.fractions[sample]) not in self._teams:
            count, placement = self.plan.paying_tasks(fraction), self.placement
            most = min(sum(map(self.plan.slots, placement.counts)), len(self.partitions)) / 2
            while count <= most and not self._has_room_for(self._split(count), fraction):
                count *= 2
            self._teams[fraction] = self._split(count if count <= most else len(self.partitions))
        return self._teams[fraction]

    def _split(self, count: int) -> list[Team]:
        """Divide the partitions evenly into `count` teams, spreading the leaders over the hosts."""
        homes, teams, leading = self.placement.homes, [], Counter[Host]()
        for first, last in pairwise(len(homes) * i // count for i in range(count + 1)):
            leader = min(range(first, last), key=lambda member: leading[homes[member]])
            leading[homes[leader]] += 1
            teams.append(Team(range(first, last), leader))
        return teams

    def _has_room_for(self, teams: list[Team], fraction: float) -> bool:
        """Return whether the hosts can hold the gathered sample beside what they keep already."""
        placement, taken = self.placement, Counter[Host]()
        for home, size, own in zip(placement.homes, placement.sizes, self.allowances, strict=True):
            taken[home] += self.keeps.sampled * size + min(own.kept_bytes, size)
        for members, leader in teams:
            taken[placement.homes[leader]] += fraction * placement.needs[members].sum()
        return all(
            size <= placement.spare(host, reading=False) + host.margin
            for host, size in taken.items()
        )
