"""Each component over time, and which are rising, from the tallies of a kept column of dates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dnmf._model.prevalence import by_period
from dnmf._model.tallies import Tally
from dnmf._report import drawings
from dnmf._report.markup import Html, shortened, tag
from dnmf._types import Array

_DAYS = {"day": 1, "week": 7, "month": 30, "year": 365}
_MOST_POINTS = 70  # of a curve, unless they are years
_FEW_ROWS = 20  # a period with fewer rows tells too little, and is left out if most have more
_LISTED = 6  # so many of the risers are listed, and so many of the fallers


class Change(NamedTuple):
    """The mean usages in the latest stretch of time, and in all that came before."""

    name: str
    since: np.datetime64
    rows: int
    before: Array
    after: Array
    doubt: Array  # three standard errors of the difference

    def leaders(self, sign: int) -> list[int]:
        """Return the components that have surely risen, or with −1 fallen, the most first."""
        gains = sign * (self.after - self.before)
        return [k for k in np.argsort(-gains).tolist() if gains[k] > self.doubt[k]][:_LISTED]


@dataclass(frozen=True)
class Trends:
    column: str
    tally: Tally

    @cached_property
    def _curves(self) -> tuple[str, Array, Array]:
        """The period, each one's first day, and the mean usages in each."""
        span = np.ptp(self.tally.groups)
        every = next((name for name, days in _DAYS.items() if span < _MOST_POINTS * days), "year")
        periods = by_period(self.tally, every)
        order = np.argsort(periods.groups)
        order = order[periods.counts[order] >= min(_FEW_ROWS, np.median(periods.counts) / 2)]
        return every, np.array(periods.groups, "M8[D]")[order], periods.means[order]

    def curve(self, k: int) -> Html:
        every, days, means = self._curves
        about = f"Component {k}'s mean share in each {every} of {shortened(self.column)}"
        unit = {"year": "Y", "month": "M"}.get(every, "D")
        labels = np.datetime_as_string(days, unit).tolist()  # type: ignore[call-overload]
        return drawings.timeline(days.astype(int), means[:, k], labels, every, about)

    @cached_property
    def changes(self) -> list[Change]:
        """The change in each recent stretch that has enough rows, the page's default first.

        That is the shortest stretch that has a twentieth of all rows.
        """
        tally, days = self.tally, np.array(self.tally.groups)
        rows, last = tally.counts.sum(), days.max()
        ends = {f"the last {name}": last - length for name, length in _DAYS.items()}
        for name, share in (("the latest tenth", 0.9), ("the later half", 0.5)):  # of the rows
            day = np.quantile(days, share, weights=tally.counts, method="inverted_cdf")
            ends[name] = min(day, last - 1)
        variance = np.maximum(tally.squares / rows - (tally.sums.sum(axis=0) / rows) ** 2, 0)
        found = dict[int, Change]()
        for name, end in ends.items():
            late, early = (tally.counts[each].sum() for each in (days > end, days <= end))
            if min(late, early) >= _FEW_ROWS:
                after, before = (tally.sums[each].sum(axis=0) for each in (days > end, days <= end))
                doubt = 3 * np.sqrt(variance * (1 / late + 1 / early)) + 1e-6
                since = np.datetime64(int(days[days > end].min()), "D")
                change = Change(name, since, int(late), before / early, after / late, doubt)
                found.setdefault(change.rows, change)
        return sorted(found.values(), key=lambda each: (20 * each.rows < rows, each.rows))

    def arrow(self, k: int) -> Html | None:
        """A mark for a component that is among the first change's leaders."""
        for change in self.changes[:1]:
            for sign, mark, name in ((1, "▲", "rising"), (-1, "▼", "falling")):
                if k in change.leaders(sign):
                    return tag("span", mark, class_=name, title=f"{name} in {change.name}")
        return None

    def section(
        self, link: Callable[[int], Html], colour: Callable[[int], str], anchor: str
    ) -> Html | None:
        """Every change is in the page, and the script shows one at a time."""

        def listed(change: Change, sign: int, title: str) -> Html:
            items = [
                tag(
                    "li",
                    link(k),
                    tag("b", f"{change.before[k]:.1%} → {change.after[k]:.1%}"),
                    self.curve(k),
                    style=colour(k),
                )
                for k in change.leaders(sign)
            ]
            rest = tag("ol", items) if items else tag("p", "None, beyond chance.", class_="note")
            return tag("div", tag("h3", title), rest, class_=title.lower())

        def panel(change: Change) -> Html:
            about = (
                f"The mean share of a row before {change.since}, and in {change.name} "
                f"({change.rows:,} of the {self.tally.counts.sum():,.0f} rows that have a date). "
                "The largest change comes first."
            )
            lists = listed(change, 1, "Rising"), listed(change, -1, "Falling")
            return tag("div", tag("p", about, class_="note"), lists, class_="change")

        if not self.changes:
            return None
        options = [tag("option", each.name) for each in self.changes]
        choice = tag("label", "in ", tag("select", options, class_="stretch"), hidden="")
        title = tag("h2", "Trends by ", tag("bdi", shortened(self.column)), " ", choice)
        return tag("div", title, map(panel, self.changes), class_="trends aside", id=anchor)
