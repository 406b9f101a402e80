"""How far a pass on a cluster has come: what is on its way, and what has been lost."""

from dataclasses import dataclass, field

from distributed import Future

from dnmf._dask import Key
from dnmf._engine.layout import Team
from dnmf._engine.memory import Host
from dnmf._engine.scheduler import Pass
from dnmf._engine.tree import Tree


@dataclass
class Attempt:
    """A pass's *units* are the partitions, or a sample's teams. Each has one task for the job."""

    pass_: Pass
    tree: Tree
    teams: list[Team] | None
    edges: list[int]  # of the units
    is_after_loss: bool  # whether work was lost in this pass or in the one before
    groups: dict[range, list[Future]] = field(default_factory=dict)  # that are not in yet
    runs: dict[int, tuple[Key, str]] = field(default_factory=dict)  # each unit's task and worker
    # Since a group last came in: the workers that each unit was lost with, and the other losses.
    losses: dict[int, list[str]] = field(default_factory=dict)
    hiccups: int = 0

    @property
    def kind(self) -> str:
        return "output" if self.teams is None else "sample-output"

    def home(self, unit: int) -> Host:
        leader = unit if self.teams is None else self.teams[unit].leader
        return self.pass_.layout.placement.homes[leader]

    def ungrouped(self) -> list[range]:
        """New groups, for the units that are neither in nor in one that is on its way."""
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
        """Whether its task has yet to be submitted in this pass, or has been lost."""
        return unit not in self.runs or self.runs[unit][0] != lockers.get(unit)

    def described(self, units: list[int]) -> str:
        """The work on some units, for a message."""
        rows = ", ".join(f"{self.edges[i]:,} to {self.edges[i + 1] - 1:,}" for i in units[:4])
        more = " and more" if len(units) > 4 else ""
        return f"The step {self.pass_.name!r}" + (f" on rows {rows}{more}" if units else "")

    def release(self, group: range) -> None:
        for future in self.groups.pop(group):
            future.release()
