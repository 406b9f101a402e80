"""Running a pass over A on a Dask cluster, and the block-by-block steps on H that follow it.

A pass is submitted as one graph. Its *units* (partitions of the rows, or teams of them in a pass
over a sample) are summed in *groups*, and the driver fetches each group's total as soon as it is
ready. What the driver has fetched stays counted, so after a loss it submits only what is missing.
The units' own results stay on the workers, in *lockers* of the scheduler plugin in `keeper.py`.
"""

import logging
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from dask.task_spec import TaskRef
from distributed import Client, Future

from dnmf._engine import tree
from dnmf._engine.attempt import Attempt
from dnmf._engine.block import Block, Call
from dnmf._engine.layout import Layout
from dnmf._engine.parcel import Parcel
from dnmf._engine.remote import (
    MOST_IN_FLIGHT,
    MOST_SETBACKS,
    TICK,
    LostError,
    release_all,
    with_inputs,
)
from dnmf._engine.running import Running
from dnmf._engine.scheduler import Pass
from dnmf._engine.talking import talking
from dnmf._engine.tree import Leaves, Tree

logger = logging.getLogger("dnmf")

_TASK_SECONDS = 0.002  # the time that Dask's scheduler spends on a partition in a pass
# The kinds of lockers that hold a sample's gathered rows, and the results of passes over them.
_OF_SAMPLES = "sample", "sample-output"


class Cluster(Running):
    """The `Scheduler` for a Dask client.

    It is built in layers, one to a file: `Remote` submits tasks, `Loading` loads the partitions,
    `Replicating` copies the blocks of H, and `Running` makes a job's tasks. This class drives a
    pass to its end.
    """

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        # The last pass, if H is in blocks. `by_blocks` needs it to find the deferred sums.
        self._last: Attempt | None = None
        self.passes = 0  # that have begun, over all rows or over a sample
        self._has_lost_work = False  # whether work was lost in the last pass
        # The layout and the sample's number that the results in the lockers were made for.
        self._layout: Layout | None = None
        self._sample: int | None = None

    @talking()
    def run(self, pass_: Pass) -> None:
        if not pass_.goes_on(self._workers.running(afresh=True)):
            return
        attempt, remind, started = self._begin(pass_), self._reminder(), time.monotonic()
        units = len(attempt.edges) - 1
        pass_.watch(None)
        try:
            while True:
                try:
                    self._submit_missing(attempt)
                    # Looking at the cluster costs time, and a delay matters little in a large or a
                    # long pass. So the wait grows with the tasks and by 2% of the time so far, by
                    # up to 5 s.
                    tick = TICK + min(_TASK_SECONDS * units + (time.monotonic() - started) / 50, 5)
                    self._wait((f for tops in attempt.groups.values() for f in tops), tick)
                    self._collect(attempt)
                except LostError as loss:
                    self._hiccup(attempt, loss)
                if pass_.tally.rows == attempt.edges[-1]:
                    return
                if not pass_.goes_on(self._workers.running(afresh=True, briefly=True)):
                    return
                pass_.watch(done := self._share_done(attempt.kind, units))
                remind(done)
        finally:
            release_all(self._per_call)
            for group in list(attempt.groups):
                attempt.release(group)

    def _share_done(self, kind: str, units: int) -> float:
        """Return the fraction of the pass's tasks that have finished, for the progress line.

        Loads that read data count too, since a first pass spends most of its time in them.
        """
        left = self._workers.view.unfinished
        loads = min(left.get("partition", 0), self._loads)
        return 1 - (left.get(kind, 0) + loads) / (units + self._loads)

    def _begin(self, pass_: Pass) -> Attempt:
        """Drop the results that this pass cannot reuse, choose the homes, and start its record."""
        layout = pass_.layout
        if layout is not self._layout:
            self._drop(list(self._workers.view.lockers))
            self._loaded, self._placed_on = {}, []
        elif pass_.sample != self._sample:
            self._drop(_OF_SAMPLES)
        self._layout, self._sample, self._loads = layout, pass_.sample, 0
        self.passes += 1
        self._place(layout)
        teams, edges = pass_.teams, layout.plan.edges
        edges = edges if teams is None else [0, *(edges[team.members.stop] for team in teams)]
        attempt = Attempt(pass_, Tree.of(pass_), teams, edges, self._has_lost_work)
        self._last, self._has_lost_work = attempt if layout.plan.footprint.lookup else None, False
        return attempt

    def _submit_missing(self, attempt: Attempt) -> None:
        """Submit one graph with all of the pass's work that is new or has been lost."""
        self._place(attempt.pass_.layout)
        self._give_up_broken(attempt)
        if not (groups := attempt.ungrouped()):
            return
        lockers = self._lockers(attempt.kind)
        todo = [unit for group in groups for unit in group if attempt.lacks(unit, lockers)]
        batch = self._add_runs(attempt, todo)

        def leaves(group: range) -> Leaves:
            return Leaves(
                [attempt.runs[i][0] for i in group], [attempt.home(i).name for i in group]
            )

        batch.add_later(partial(attempt.tree.add, {group: leaves(group) for group in groups}))
        tops = {group: attempt.tree.tops(batch, group) for group in groups}
        futures = iter(self._submit(batch, [key for own in tops.values() for key in own]))
        attempt.groups |= {group: [next(futures) for _ in own] for group, own in tops.items()}

    def _give_up_broken(self, attempt: Attempt) -> None:
        """Release the groups whose totals can no longer arrive, so that they are submitted again.

        Raise an error if the same unit has been lost too often.
        """
        groups = attempt.groups
        if not (broken := [g for g, tops in groups.items() if not all(map(self._is_sound, tops))]):
            return
        lockers, gone = self._lockers(attempt.kind), self._workers.gone
        lost = sorted(unit for group in broken for unit in group if attempt.lacks(unit, lockers))
        # At the first loss all groups are released, so that smaller ones can take their place.
        for group in broken if attempt.is_after_loss else list(groups):
            attempt.release(group)
        if not lost:
            self._hiccup(attempt, "a sum")
            return
        for unit in lost:
            # If its home is still there, Dask had moved it to the worker that was lost.
            home = attempt.runs[unit][1]
            worker = home if home in gone or not gone else gone[-1]
            attempt.losses.setdefault(unit, []).append(worker)
        # A worker takes all of its partitions with it, so any of these may be the one at fault.
        if doomed := [unit for unit in lost if len(attempt.losses[unit]) >= MOST_SETBACKS]:
            culprits = [each for each in dict.fromkeys(attempt.losses[doomed[0]]) if each in gone]
            raise self._workers.failure(attempt.described(doomed), culprits)
        self._note_loss(attempt, f"{len(lost)} partition(s)")

    def _hiccup(self, attempt: Attempt, what: object) -> None:
        """Record a loss that no unit can be blamed for, such as a failed transfer of the job.

        Wait before the retry, and raise an error if there have been too many such losses.
        """
        self._note_loss(attempt, what)
        self._back_off(attempt.hiccups)
        attempt.hiccups += 1
        if attempt.hiccups >= MOST_SETBACKS:
            culprits = self._workers.gone[-MOST_SETBACKS:]
            raise self._workers.failure(attempt.described([]), culprits)

    def _note_loss(self, attempt: Attempt, what: object) -> None:
        logger.info("Work was lost (%s); doing it again.", what)
        self._has_lost_work = attempt.is_after_loss = True

    def _collect(self, attempt: Attempt) -> None:
        """Fetch the totals of the groups that have finished, and add them to the pass's tally."""
        groups, edges, tally = attempt.groups, attempt.edges, attempt.pass_.tally
        ended = [g for g, tops in groups.items() if all(f.status == "finished" for f in tops)]
        if not ended:
            return
        outputs = iter(self._gather([future for group in ended for future in groups[group]]))
        loaded = self._lockers("partition") if attempt.teams is None else {}
        for group in ended:
            total, reports = attempt.tree.total([next(outputs) for _ in groups[group]])
            tally.add(edges[group.start], edges[group.stop], (total, reports))
            attempt.release(group)
            for i, report in zip(group, reports, strict=True):
                self._note(loaded.get(i), report)
        attempt.losses, attempt.hiccups = {}, 0
        tally.settle()

    def by_blocks(self, number: int, calls: Iterable[tuple[Call, Block]]) -> Iterator[Any]:
        """Run each call on a worker, with the sums that the last pass deferred.

        `number` is what `passes` was after the pass that the sums are from.

        Each call comes with the empty `Block` that its result is for. The results are yielded in
        order, as `Call.__call__` returns them.

        The hosts take the calls in turn. A new block goes from its host to the others, and once to
        the driver, whose copy survives the loss of any worker. If a partition's deferred terms have
        been lost, the last pass's job is first run on that partition again.
        """
        attempt = self._last
        if attempt is None or number != self.passes:
            raise RuntimeError("A deferred sum was used after a later pass had replaced it.")
        layout, units = attempt.pass_.layout, range(len(attempt.edges) - 1)

        def submit(turn: int, item: tuple[Call, Block]) -> Future:
            self._place(layout)
            lockers = self._lockers(attempt.kind)
            if lost := [unit for unit in units if attempt.lacks(unit, lockers)]:
                self._submit(self._add_runs(attempt, lost), [attempt.runs[i][0] for i in lost])
            homes = [attempt.home(unit) for unit in units]
            (call, block), hosts = item, list(dict.fromkeys(homes))
            home, parcel = hosts[turn % len(hosts)], Parcel(call)
            copies = self._copies_for(parcel, [home])[home.name]
            self._per_batch["step"] = sent = self._scatter("step", parcel, home)
            batch, outputs = self._batch(), [attempt.runs[i][0] for i in units]
            # The terms are multiplied out where they were made, unless that worker has stopped.
            running = {host.name for host in self._workers.hosts}
            places = [
                attempt.runs[i][1] if attempt.runs[i][1] in running else homes[i].name
                for i in units
            ]
            terms = tree.add_block(call, Leaves(outputs, places), batch)
            task = with_inputs(batch.key("solve-H"), _stepped, copies, TaskRef(sent.key), *terms)
            key = batch.add(task, [home.name], priority=-turn)
            return self._submit_with_copies(batch, key, block, hosts if call.width else [])

        # For each call that is under way, a host holds its part of the sum and perhaps the new
        # block too. So these calls take at most a third of the smallest host's room.
        least = min(host.room for host in layout.placement.hosts)
        most = max(2, min(least // (6 * layout.plan.footprint.factor), MOST_IN_FLIGHT))
        return self._in_turn(calls, submit, "solve-H", most)

    def drop_caches(self) -> None:
        if self._layout:
            self._drop(["output", *_OF_SAMPLES])

    def close(self) -> None:
        self._layout = self._last = None  # they refer to the input, and back to this
        super().close()


def _stepped(parcel: Parcel, *arguments: Any) -> Any:
    """Run the `Call` in a parcel, on a worker.

    The last argument has the worker's copies of blocks. The others are the hosts' partial sums.
    """
    return parcel.opened(arguments[-1])(tree.summed(*arguments[:-1]))
