"""The driver's books: which host owns which panel, and what it holds."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dnmf._engine.memory import Allowance, Footprint, Host, in_units
from dnmf._engine.recipes import Recipe
from dnmf._engine.shelf import LOADED, Share
from dnmf._engine.sums import Sums

_UNEVEN = 1.05  # moving a panel means reading it again, so small gains are let go
_ROW_COST = 100  # a row's own work, in dense entries


def _height(recipe: Recipe) -> int:
    return int(recipe.rows.stop - recipe.rows.start)


class Ledger:
    def __init__(self, recipes: list[Recipe], footprint: Footprint, chunk: float) -> None:
        self.recipes, self._footprint, self._chunk = recipes, footprint, chunk
        self._costs = [recipe.nbytes / 4 + _ROW_COST * _height(recipe) for recipe in recipes]
        self._largest = max(chunk, *(r.nbytes + footprint.work_row * _height(r) for r in recipes))
        self.owned: dict[str, list[int]] = {}
        self._allowances: dict[str, Allowance] = {}
        self._terms: dict[str, tuple[frozenset[int], frozenset[int], Allowance, int]] = {}
        self._kept: set[int] = set()
        self._settled = False

    def enrol(self, hosts: Iterable[Host]) -> None:
        """Take these as the present hosts, and share the panels out evenly among them."""
        present = {host.name: host for host in hosts}
        if self._settled and present.keys() == self.owned.keys():
            return
        self.owned = {name: self.owned.get(name, []) for name in present}
        for name, host in present.items():
            lanes = host.lanes(self._footprint, self._chunk)
            self._allowances[name] = Allowance.of(host, self._footprint, lanes, self._largest)
        self._balance()
        self._terms = {name: self._terms_of(name) for name in present}
        self._settled = True

    def _balance(self) -> None:
        def load(name: str, extra: float = 0) -> float:
            return (work[name] + extra) / self._allowances[name].lanes

        def give(number: int, name: str) -> None:
            self.owned[name].append(number)
            work[name] += self._costs[number]
            self._kept.discard(number)

        work = {name: sum(self._costs[n] for n in owned) for name, owned in self.owned.items()}
        for number in sorted(set(range(len(self.recipes))).difference(*self.owned.values())):
            give(number, min(work, key=load))
        while True:
            busiest, idlest = max(work, key=load), min(work, key=load)
            number = min(self.owned[busiest], key=self._costs.__getitem__)
            uneven = load(busiest) > _UNEVEN * load(idlest)
            if not uneven or load(idlest, self._costs[number]) >= 0.999 * load(busiest):
                return
            self.owned[busiest].remove(number)
            work[busiest] -= self._costs[number]
            give(number, idlest)

    def _terms_of(self, name: str) -> tuple[frozenset[int], frozenset[int], Allowance, int]:
        """State comes before panels: it is smaller, and dearer to make again."""
        allowance, owned = self._allowances[name], self.owned[name]
        rows = np.cumsum([0, *(_height(self.recipes[number]) for number in owned)])
        count = int(np.searchsorted(rows, allowance.state_rows, "right")) - 1
        panel_room = allowance.room - int(rows[count]) * self._footprint.state_row
        return frozenset(owned), frozenset(owned[:count]), allowance, panel_room

    def share(self, name: str, numbers: list[int], aside: Any = None) -> Share:
        return Share(
            {number: self._costs[number] for number in numbers},
            {number: self.recipes[number] for number in numbers if number not in self._kept},
            *self._terms[name],
            {} if aside is None else {n: np.asarray(aside[self.recipes[n].rows]) for n in numbers},
        )

    def travelling_bytes(self, number: int) -> int:
        recipe = self.recipes[number]
        return recipe.nbytes if recipe.travels and number not in self._kept else 0

    def record(self, sums: Sums) -> None:
        for number, (cost, kept) in sums[LOADED].items() if LOADED in sums else ():
            cost += _ROW_COST * _height(self.recipes[number])
            self._settled &= cost == self._costs[number]
            self._costs[number] = cost
            if kept:
                self._kept.add(number)

    def write_off(self, name: str) -> None:
        """Count on nothing that this host held."""
        self._kept.difference_update(self.owned.get(name, ()))

    def describe(self) -> str:
        total = sum(recipe.nbytes for recipe in self.recipes)
        kept = sum(self.recipes[number].nbytes for number in self._kept)
        stateful = [n for _, numbers, _, _ in self._terms.values() for n in numbers]
        rows = sum(_height(self.recipes[n]) for n in stateful) / self.recipes[-1].rows.stop
        lanes = sum(self._allowances[name].lanes for name in self.owned)
        return (
            f"{len(self.recipes)} panels of about {in_units(total / len(self.recipes))} on "
            f"{len(self.owned)} worker(s), {lanes} thread(s); {in_units(kept)} of A kept in "
            f"memory, {in_units(total - kept)} streamed each pass; {rows:.0%} of W kept"
        )
