"""The sums of a model's usages in each group of rows that a kept column makes, or on each day."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._types import Array


@dataclass(frozen=True, eq=False)
class Tally:
    is_time: bool
    groups: list[Any]  # the column's distinct values, or the numbers of days since 1970
    counts: Array  # of the rows in each group
    sums: Array  # a row for each group, with each component's sum of usages
    squares: Array  # each component's sum of squared usages, over all groups

    def __add__(self, other: "Tally") -> "Tally":
        return replace(
            self,
            groups=self.groups + other.groups,
            counts=np.append(self.counts, other.counts),
            sums=np.vstack([self.sums, other.sums]),
            squares=self.squares + other.squares,
        ).regrouped(self.groups + other.groups)

    def regrouped(self, labels: list[Any]) -> "Tally":
        """Give each group a new label, and merge those that get the same."""
        places = dict[Any, int]()
        numbers = np.array([places.setdefault(label, len(places)) for label in labels], int)
        sums = np.zeros((len(places), len(self.squares)))
        np.add.at(sums, numbers, self.sums)
        counts = np.bincount(numbers, self.counts, len(places))
        return replace(self, groups=list(places), counts=counts, sums=sums)

    @property
    def means(self) -> Array:
        return self.sums / self.counts[:, None]

    @property
    def explains(self) -> Array | None:
        """Each component's share of variance that lies between the groups, or None if unknown.

        The share that as many random groups would explain is taken off, as in an adjusted R².
        """
        rows, groups = self.counts.sum(), len(self.groups)
        if not 1 < groups < rows:
            return None
        total = self.squares - self.sums.sum(axis=0) ** 2 / rows
        within = self.squares - (self.sums * self.means).sum(axis=0)
        varies = total > 1e-6 * self.squares  # less is round-off
        share = 1 - (within / (rows - groups)) / (np.where(varies, total, 1) / (rows - 1))
        return np.where(varies, share, 0).clip(0, 1)


def stored_fields(tallies: dict[str, Tally]) -> dict[str, Any]:
    """Return a model's fields for these: one array of all numbers, and the rest as JSON."""
    blocks = [
        np.block([[each.counts[:, None], each.sums], [np.zeros((1, 1)), each.squares[None]]])
        for each in tallies.values()
    ]
    note = {name: {"is_time": x.is_time, "groups": x.groups} for name, x in tallies.items()}
    return {"_tallies": np.vstack(blocks) if blocks else None, "_tallied": [*note.items()]}


def from_fields(numbers: Any, notes: list[Any]) -> dict[str, Tally]:
    found, top = {}, 0
    for name, note in notes:
        own = numbers[top : (top := top + len(note["groups"]) + 1)]
        found[name] = Tally(note["is_time"], note["groups"], own[:-1, 0], own[:-1, 1:], own[-1, 1:])
    return found


def explained_by(tallies: dict[str, Tally]) -> dict[str, list[float]]:
    shares = {name: tally.explains for name, tally in tallies.items()}
    return {name: each.tolist() for name, each in shares.items() if each is not None}
