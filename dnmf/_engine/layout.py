"""A as it is cut for the time being: its partitions, their homes, and what each of them keeps."""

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

    members: range
    leader: int  # the member at whose home that happens


class Partitions(Sequence[Partition]):
    """Each is made when it is first asked for."""

    def __init__(
        self, make: Callable[[list[int]], Partition], edges: list[list[int]], are_kept: bool = True
    ) -> None:
        """`make` takes the edges of a partition's bands.

        With `are_kept=False`, each is made again on demand, to save the driver's memory.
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
        if number not in self._outlines:
            self.__getitem__(number)
        return self._outlines[number]

    def inputs(self, number: int) -> list[Key]:
        return self._outline(number)[0]

    def carried(self, number: int) -> int:
        return self._outline(number)[1]

    def blank(self, number: int) -> Partition:
        """One with no bands, that begins where this one does."""
        return self._make(self._edges[number][:1])


class Layout:
    """The engine makes a new one when it cuts A again. All that was kept is then given up."""

    def __init__(
        self, placement: Placement, partitions: Partitions, keeps: Keeps, may_read_ahead: bool
    ) -> None:
        self.plan, self.placement = placement.plan, placement
        self.partitions, self.keeps = partitions, keeps
        self._may_read_ahead = may_read_ahead
        self._teams: dict[float, list[Team]] = {}

    def keep(self, keeps: Keeps) -> None:
        self.keeps = keeps
        self._forget_allowances()

    def place_on(self, hosts: list[Host], strays: Mapping[int, str]) -> None:
        """On those of the hosts that have the memory, or on all of them if none has."""
        if (hosts := list(filter(self.plan.suits, hosts)) or hosts) != self.placement.hosts:
            self.placement = self.placement.on(hosts, strays)
            self._forget_allowances()

    def _forget_allowances(self) -> None:
        vars(self).pop("allowances", None)
        vars(self).pop("movable", None)

    @cached_property
    def allowances(self) -> list[Allowance]:
        return self.placement.allowances(self.keeps, self._may_read_ahead)

    @cached_property
    def movable(self) -> list[bool]:
        """Whether each partition is so small that any host could take it in for one pass."""
        placement = self.placement
        room = min(max(host.room, host.margin) for host in placement.hosts)
        shares = {host: max(host.room, 0) / count for host, count in placement.counts.items()}
        taken = np.minimum(placement.needs, [shares[home] for home in placement.homes])
        return (taken <= room / 2).tolist()

    def teams(self, sampling: Sampling | None, sample: int | None) -> list[Team] | None:
        """For the passes over a sample. They stay the same, since they give the rows their numbers.

        These passes are many and short. So the sample is gathered on only as many threads as pay
        for their tasks, if those have room for a second copy of it.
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
        homes, teams, leading = self.placement.homes, [], Counter[Host]()
        for first, last in pairwise(len(homes) * i // count for i in range(count + 1)):
            leader = min(range(first, last), key=lambda member: leading[homes[member]])
            leading[homes[leader]] += 1
            teams.append(Team(range(first, last), leader))
        return teams

    def _has_room_for(self, teams: list[Team], fraction: float) -> bool:
        placement, taken = self.placement, Counter[Host]()
        for home, size, own in zip(placement.homes, placement.sizes, self.allowances, strict=True):
            taken[home] += self.keeps.sampled * size + min(own.kept_bytes, size)
        for members, leader in teams:
            taken[placement.homes[leader]] += fraction * placement.needs[members].sum()
        return all(
            size <= placement.spare(host, reading=False) + host.margin
            for host, size in taken.items()
        )
