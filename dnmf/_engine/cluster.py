"""A pass on a Dask cluster: a task for each partition, and a fixed tree of sums."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import Any

from dask.task_spec import Task
from distributed import Client, Future

from dnmf._engine import partitions, thinning, tree
from dnmf._engine.memory import Host
from dnmf._engine.partitions import Allowance, Report
from dnmf._engine.remote import MOST_IN_FLIGHT, Remote, is_sound, release_all
from dnmf._engine.scheduler import Pass
from dnmf._engine.tree import Tree
from dnmf._types import Array

Jobs = Iterable[tuple[Future, list[int]]]  # each with the partitions of one host that run it


class Cluster(Remote):
    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._allowed: dict[int, int] = {}  # the bytes that each partition was loaded with
        self._whole: set[int] = set()  # partitions that are known to read nothing more

    def run(self, pass_: Pass) -> tuple[Any, list[Report]]:
        sums = Tree.of(pass_)
        tops = self._retrying(pass_.job.name, partial(self._submit_pass, pass_, sums))
        total, reports = sums.total(tops)
        for i, (report, partition) in enumerate(zip(reports, pass_.partitions, strict=True)):
            if report.kept_bands == len(partition.bands):
                self._whole.add(i)
        return total, reports

    def by_blocks(
        self, pass_: Pass, blocks: int, calls: Iterable[Callable[[Array], Any]]
    ) -> Iterator[Any]:
        shelves, count, shelved = tree.shelves(blocks), len(pass_.partitions), set[int]()

        def submit(block: int, call: Callable[[Array], Any]) -> Future:
            self._shelve(pass_, shelves, shelved)
            shelf, home = next(each for each in shelves if block in each), self._home(block)
            leaves = [(self._caches[i].key, self._futures[i, shelf].key) for i in range(count)]
            self._per_call["function", block] = sent = self._scatter("function", call, home)
            *terms, top = tree.of_block(block, leaves, pass_.plan.homes(self.hosts()), sent.key)
            return self._submit([top], rest=terms, priority=-block)[0]

        room = min(host.room for host in self.hosts()) // (4 * pass_.plan.footprint.factor)
        yield from self._in_turn(calls, submit, "solve-H", max(2, min(room, MOST_IN_FLIGHT)))
        release_all({(i, s): self._futures.pop((i, s)) for i in range(count) for s in shelves})

    def _shelve(self, pass_: Pass, shelves: list[range], shelved: set[int]) -> None:
        """Give the deferred entries keys of their own, so that Dask can spill those not yet due.

        A partition that has lost any part is run again.
        """
        for i in range(len(pass_.partitions)):
            own = [self._futures.get((i, shelf)) for shelf in shelves]
            if all(map(is_sound, (self._caches.get(i), *own))):
                continue
            if i in shelved or not is_sound(self._caches.get(i)):
                self._submit_runs(pass_, [i])
            self._caches[i], *own = self._submit(tree.shelved(self._caches[i].key, shelves))
            self._futures.update(zip(((i, shelf) for shelf in shelves), own, strict=True))
            shelved.add(i)

    def _submit_pass(self, pass_: Pass, sums: Tree) -> list[Future]:
        numbers = range(len(pass_.partitions))
        todo = [i for i in numbers if not is_sound(self._per_call.get(("run", i)))]
        homes = self._submit_runs(pass_, todo)
        tasks, tops = sums.tasks([self._per_call["run", i].key for i in numbers], homes)
        return self._submit(tops, rest=tasks, priority=1)

    def _submit_runs(self, pass_: Pass, todo: list[int]) -> list[Host]:
        """Return the homes of all partitions."""
        hosts = self.hosts()
        homes, allowances = pass_.plan.homes(hosts), pass_.allowances(hosts)
        jobs = self._own_jobs if pass_.is_packed else self._shared_jobs
        for job, group in jobs(pass_, todo, homes) if todo else ():
            home = homes[group[0]]
            runs = {i: self._run_task(pass_, job, i, allowances[i], home) for i in group}
            for i, future in zip(runs, self._submit(runs.values(), home), strict=True):
                # Beside its total, it holds the W for the next pass.
                self._per_call["run", i], self._caches[i] = future, Future(future.key, self.client)
        return homes

    def _own_jobs(self, pass_: Pass, todo: list[int], homes: list[Host]) -> Jobs:
        """One for each partition. The hosts take turns, so that all start early."""
        for i in sorted(todo, key=lambda i: i - homes.index(homes[i])):
            self._per_call["job"] = self._scatter("H", pass_.job_for(i), homes[i])
            yield self._per_call["job"], [i]
            self._per_call.pop("job").release()

    def _shared_jobs(self, pass_: Pass, todo: list[int], homes: list[Host]) -> Jobs:
        """The other hosts fetch it from the first, so that H leaves the driver once."""
        (first, own), *others = ((h, list(each)) for h, each in groupby(todo, homes.__getitem__))
        if not is_sound(self._per_call.get("job")):
            self._per_call["job"] = self._scatter("H", pass_.job, first)
        whole = self._per_call["job"]
        thinned = [(self._thinned(pass_, home, group) or whole, group) for home, group in others]
        return [(whole, own), *thinned]

    def _thinned(self, pass_: Pass, home: Host, group: list[int]) -> Future | None:
        job: Any = pass_.job
        if not (pass_.touched and hasattr(job, "holding")):
            return None
        touched, height = [pass_.touched[i] for i in group], len(job.Ht)
        if (pair := thinning.tasks(self._per_call["job"].key, touched, height)) is None:
            return None
        (self._per_call["thin", home],) = self._submit(pair[:1], priority=2)
        (self._per_call["job", home],) = self._submit(pair[1:], home)
        return self._per_call["job", home]

    def _run_task(self, pass_: Pass, job: Future, i: int, allowance: Allowance, home: Host) -> Task:
        partition, loaded = pass_.partitions[i], self._futures.get(("partition", i))
        probes = partition.probes(self.probes)
        if not is_sound(loaded) or self._allowed[i] != allowance.kept_bytes:
            source = loaded if is_sound(loaded) else self._scatter("bands", partition, home)
            self._per_call["source"] = source
            task = self._task("load", partitions.load, partition.inputs + probes, source, allowance)
            (loaded,) = self._submit([task], home)
            self._futures["partition", i], self._allowed[i] = loaded, allowance.kept_bytes
            self._whole.discard(i)
        inputs, given = [] if i in self._whole else partition.inputs + probes, None
        if pass_.given:
            given = self._per_call["given", i] = self._scatter("given", pass_.given[i], home)
            inputs = [*inputs, *pass_.given[i].inputs]
        last = self._caches.get(i)
        last = last if is_sound(last) and ("run", i) not in self._per_call else None
        arguments = job, loaded, last, allowance, pass_.scope, given
        return self._task(pass_.job.name, partitions.run, inputs, *arguments)
