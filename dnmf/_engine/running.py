"""Building the tasks that run a job on a cluster, on all rows of A or on a sample of them.

Each task works on one *unit*: a partition of the rows, or in a pass over a sample a `Team` of
partitions. It runs at the unit's *home*, the worker that holds the data. Its result goes into a
*locker* of the scheduler plugin in `keeper.py`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from dask.task_spec import Task, TaskRef
from distributed import Client

from dnmf._dask import Key
from dnmf._engine import partitions
from dnmf._engine.attempt import Attempt
from dnmf._engine.batch import Batch
from dnmf._engine.layout import Layout, Team
from dnmf._engine.parcel import Parcel
from dnmf._engine.replicating import Replicating
from dnmf._engine.scheduler import Pass
from dnmf._engine.task_lists import TaskFacts, TaskList


class Running(Replicating):
    """The part of the cluster's scheduler that builds the tasks of a pass."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._ran_on: dict[int, str] = {}  # the worker that each partition was last sent to

    def _add_runs(self, attempt: Attempt, todo: list[int]) -> Batch:
        """Return a batch, yet to be submitted, that runs the pass's job on the units in `todo`.

        The job is sent to one worker and the others fetch it there, so H leaves the driver once. If
        H is in blocks, the job travels without them and uses each worker's own copies.
        """
        if not todo:
            return self._batch()
        parcel, homes = Parcel(attempt.pass_.job), list(dict.fromkeys(map(attempt.home, todo)))
        copies = self._copies_for(parcel, homes)
        if not self._is_sound(job := self._per_call.get("job")):
            sent = parcel if parcel.blocks else attempt.pass_.job
            job = self._per_call["job"] = self._scatter("H", sent, homes[0])
        batch, jobs = self._batch(), dict.fromkeys(todo, job and job.key)
        pass_, lockers = attempt.pass_, self._lockers(attempt.kind)
        if attempt.teams is None:
            runs = self._on_partitions(pass_, jobs, batch)
        else:
            runs = self._on_teams(pass_, attempt.teams, jobs, batch)
        notes = TaskList(partitions.run, pass_.name, attempt.kind)
        for run in runs:
            # A task that uses its home's copies of blocks must not be moved away from them.
            if own := copies[run.home]:
                run = run._replace(inputs=run.inputs | own, is_movable=False)
            lockers[run.number] = notes.note(run, batch)
            attempt.runs[run.number] = lockers[run.number], run.home
        return batch

    def _on_partitions(
        self, pass_: Pass, jobs: dict[int, Key], batch: Batch
    ) -> Iterator[TaskFacts]:
        """Yield the description of a task for each partition in `jobs`, and add any loads needed.

        `jobs` maps a partition's number to the key of its job, or to None to only draw the samples.
        """
        layout, numbers = pass_.layout, list(jobs)
        homes, allowances = layout.placement.homes, layout.allowances
        movable, sizes = self._movable(layout), layout.placement.sizes.tolist()
        self._load(layout, numbers, batch, movable)
        # A task needs the last pass's output only for its W or its samples.
        is_cached = layout.keeps.cache or pass_.scope.sampling
        loaded, earlier = self._lockers("partition"), self._lockers("output") if is_cached else {}
        given = self._sent("given", pass_.given, numbers, homes, batch) if pass_.given else {}
        for i, job in jobs.items():
            keeps_all = self._loaded[loaded[i]].whole_bytes is not None  # so it reads nothing
            inputs = {} if keeps_all else self._inputs_of(layout.partitions, i)
            inputs |= self._inputs_of(pass_.given, i) if pass_.given else {}
            # An output with deferred terms is as large as its rows of A, so it is not moved.
            has_moved = self._ran_on.get(i) != homes[i].name and layout.plan.footprint.lookup
            last = None if has_moved and not pass_.scope.sampling else earlier.get(i)
            self._ran_on[i] = homes[i].name
            arguments = job, loaded[i], last, allowances[i], pass_.scope, given.get(i)
            # To move rows that are kept takes longer than to work on them where they are.
            is_movable = movable[i] and 2 * allowances[i].kept_bytes < sizes[i]
            yield TaskFacts(i, homes[i].name, is_movable, arguments, inputs)

    def _on_teams(
        self, pass_: Pass, teams: list[Team], jobs: dict[int, Key], batch: Batch
    ) -> Iterator[TaskFacts]:
        """Yield the description of a task for each team in `jobs`, in a pass over a sample.

        Tasks that gather a team's rows at its home are added to `batch` where needed. If a
        partition's rows of the sample have been lost, it reads A and draws them again.
        """
        layout, gathered, drawn = pass_.layout, self._lockers("sample"), self._lockers("output")
        homes, earlier = layout.placement.homes, "sample-output"
        sample = pass_.sample or 0
        needed = (i for unit in jobs if unit not in gathered for i in teams[unit].members)
        if lost := [i for i in needed if i not in drawn]:
            draws = TaskList(partitions.run, "draw-sample", "output")
            for run in self._on_partitions(pass_, dict.fromkeys(lost), batch):
                drawn[run.number] = draws.note(run, batch)

        def part(i: int, key: Key = None) -> Task:
            shell = layout.partitions.blank(i)
            return Task(key, partial(partitions.sample_of, shell, sample), TaskRef(drawn[i]))

        for unit, job in jobs.items():
            members, leader = teams[unit]
            home = homes[leader].name
            if len(members) > 1 and unit not in gathered:
                parts = (
                    batch.add(part(i, batch.key("pick-sample")), [homes[i].name]) for i in members
                )
                task = Task(batch.key("gather-sample"), partitions.joined, *map(TaskRef, parts))
                gathered[unit] = batch.add(task, [home], locker=("sample", unit))
            rows = sum(layout.allowances[i].cached_rows for i in members)
            allowance = replace(layout.allowances[leader], cached_rows=rows)
            own, last = gathered.get(unit) or part(leader), self._lockers(earlier).get(unit)
            arguments = job, own, last, allowance, pass_.scope.without_sample(), None
            yield TaskFacts(unit, home, False, arguments, {})

    def _movable(self, layout: Layout) -> list[bool]:
        """Return for each partition whether Dask may give its task to a worker that is idle.

        None may move if the cluster has a worker that the fit avoids, since Dask might pick it.
        """
        must_avoid_some = bool(self._only(layout.placement.hosts))
        return [False] * len(layout.partitions) if must_avoid_some else layout.movable
