"""The components in each group of rows that a kept column makes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dnmf._model.tallies import Tally
from dnmf._report.markup import Html, shortened, tag
from dnmf._types import Array

_ON_A_CARD, _IN_THE_TABLE = 4, 20  # so many groups are shown
_LEADING = 4  # the table has so many components for each
_APART = 1.2  # and only those whose share there is this many times their usual one


@dataclass(frozen=True)
class Groups:
    column: str
    tally: Tally

    @cached_property
    def _means(self) -> Array:
        return self.tally.means

    @cached_property
    def _explains(self) -> Array | None:
        return self.tally.explains

    def _name(self, group: int) -> Html:
        return tag("bdi", shortened(str(self.tally.groups[group]), 40))

    def bars(self, k: int) -> list[Html]:
        """The groups that use it most. Tiny ones may lead by chance, so they are left out."""
        if self._explains is None:
            return []
        means, counts = self._means[:, k], self.tally.counts
        order = np.argsort(-means, kind="stable")
        order = order[counts[order] >= min(10, np.median(counts))][:_ON_A_CARD]
        items = [
            tag(
                "li",
                self._name(group),
                tag("i", f"{means[group]:.1%}"),
                style=f"--bar:{means[group] / (means[order[0]] or 1):.0%}",
            )
            for group in order
        ]
        title = tag("bdi", shortened(self.column, 40)), f" explains {self._explains[k]:.0%}"
        return [tag("h4", title), tag("ol", items, class_="groups")]

    def section(self, link: Callable[[int], Html]) -> Html | None:
        if self._explains is None:
            return None
        counts = self.tally.counts
        gains = self._means - _APART * self.tally.sums.sum(axis=0) / counts.sum()

        def row(group: int) -> Html:
            leaders = np.argsort(-gains[group], kind="stable")[:_LEADING]
            own = [
                tag("span", link(k), tag("i", f" {self._means[group, k]:.1%}"))
                for k in leaders[gains[group, leaders] > 0]
            ]
            cells = self._name(group), f"{counts[group]:,.0f}", own or "Nothing"
            return tag("tr", [tag("td", cell) for cell in cells])

        names = "Group", "Rows", "What sets it apart, with its mean share there"
        rows = map(row, np.argsort(-counts, kind="stable")[:_IN_THE_TABLE])
        more = len(counts) - _IN_THE_TABLE
        return tag(
            "div",
            tag("h2", "By ", tag("bdi", shortened(self.column))),
            tag("table", tag("tr", [tag("th", name) for name in names]), rows),
            tag("p", f"{more:,} smaller groups are left out.", class_="note") if more > 0 else None,
            class_="by-group aside",
        )
