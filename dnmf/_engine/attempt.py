"""The driver's record of a pass on a cluster: which work is under way, and which was lost."""

from dataclasses import dataclass, field

from distributed import Future

from dnmf._dask import Key
from dnmf._engine.layout import Team
from dnmf._engine.memory import Host
from dnmf._engine.scheduler import Pass
from dnmf._engine.tree import Tree


@dataclass
class Attempt:
    """The state of one pass over A, or over a sample of its rows, while the cluster works on it.

    A *unit* is what one task runs the job on: a partition, or in a pass over a sample a `Team` of
    partitions. A *group* is a range of units whose results the workers add up, so that the driver
    fetches one total for them all.
    """

    pass_: Pass
    tree: Tree  # how the units' results are added up, and in how many groups
    teams: list[Team] | None  # None in a pass over all rows
    edges: list[int]  # unit i covers the rows from edges[i] up to edges[i + 1]
    is_after_loss: bool  # whether work was lost in this pass or in the one before
    # The futures of the total of each group that has been submitted but not yet fetched.
    groups: dict[range, list[Future]] = field(default_factory=dict)
    # For each unit that has been submitted, its task's key and the worker that it was sent to.
    runs: dict[int, tuple[Key, str]] = field(default_factory=dict)
    # For each unit, the workers that it was lost with. This and `hiccups` are reset whenever a
    # total is fetched, so that the driver gives up only on a pass that makes no progress.
    losses: dict[int, list[str]] = field(default_factory=dict)
    hiccups: int = 0  # losses that no unit can be blamed for, such as a failed transfer

    @property
    def kind(self) -> str:
        """The kind of the lockers in which the keeper holds the units' results; see `keeper.py`."""
        return "output" if self.teams is None else "sample-output"

    def home(self, unit: int) -> Host:
        """Return the worker that holds a unit's data, and so should run its task."""
        leader = unit if self.teams is None else self.teams[unit].leader
        return self.pass_.layout.placement.homes[leader]

    def ungrouped(self) -> list[range]:
        """Return new groups for the units that are neither fetched nor in a submitted group.

        The units are divided evenly into groups, which are split further around any units that are
        not missing. After a loss the groups are smaller: their totals leave the workers sooner, so
        the next loss costs less.
        """
        units = len(self.edges) - 1
        groups = self.tree.most_groups if self.is_after_loss else self.tree.usual_groups
        missing = set(self.pass_.tally.missing(self.edges)).difference(*self.groups)
        found = list[range]()
        for unit in sorted(missing):
            is_first = unit * groups // units > (unit - 1) * groups // units
            start = unit if is_first or unit - 1 not in missing else found.pop().start
            found.append(range(start, unit + 1))
        return found

    def lacks(self, unit: int, lockers: dict[int, Key]) -> bool:
        """Return whether a unit's task has yet to be submitted in this pass, or has been lost.

        `lockers` maps each unit to the key that the keeper holds for it now.
        """
        return unit not in self.runs or self.runs[unit][0] != lockers.get(unit)

    def described(self, units: list[int]) -> str:
        """Name the step and the rows of these units, as the subject of an error message."""
        rows = ", ".join(f"{self.edges[i]:,} to {self.edges[i + 1] - 1:,}" for i in units[:4])
        more = " and more" if len(units) > 4 else ""
        return f"The step {self.pass_.name!r}" + (f" on rows {rows}{more}" if units else "")

    def release(self, group: range) -> None:
        """Forget a submitted group, and release the futures of its total."""
        for future in self.groups.pop(group):
            future.release()
