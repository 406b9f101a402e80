"""The engine, which runs a job on all rows of A, wherever they are, and adds up the results.

A *job* is a function of a *panel*, a short run of rows. One *pass* runs it on every panel, and the
sum of its results is the pass's *total*. The *driver* is the process that called dnmf.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from dnmf._engine import partitions, sums, traces
from dnmf._engine.bands import Trace
from dnmf._engine.cutting import Cutter
from dnmf._engine.deferred import Deferred
from dnmf._engine.layout import Partitions
from dnmf._engine.memory import Host, Needs, in_units
from dnmf._engine.panels import Panel
from dnmf._engine.partitions import Job, Partition, Report, Scope
from dnmf._engine.placement import Keeps, Placement
from dnmf._engine.plan import Plan
from dnmf._engine.reading import Reading
from dnmf._engine.resources import Resources
from dnmf._engine.sampling import Sampling, Tiers
from dnmf._engine.scheduler import Pass, Scheduler
from dnmf._engine.source import Source

logger = logging.getLogger("dnmf")

Total = TypeVar("Total")

# A is cut again if the threads, the speed or the sample's size would change by this factor.
_GROWTH = 1.5
# A pass over fewer bytes takes the driver no longer than a round of tasks takes a cluster.
DRIVER_BYTES = 2**27


class Engine:
    """A matrix that is cut into partitions and ready for passes. Use `opened` to make one."""

    def __init__(self, cutter: Cutter, scheduler: Scheduler, driver: Host) -> None:
        self._cutter, self.scheduler, self.driver = cutter, scheduler, driver
        self.source, self.shape, self.dtype = cutter.source, cutter.shape, cutter.dtype
        self.needs, self.is_dense, self.blocking = cutter.needs, cutter.is_dense, cutter.blocking
        self.is_signed = cutter.is_signed  # whether A may have negative values
        self.passes = 0  # how many passes over all rows there have been
        self.sampling: Sampling | None = None
        # The checksums of the bands in the first pass, with which later passes detect a changed A.
        self.bands_seen: list[Trace] = []
        # The progress callback. It gets the number of workers, and the fraction of the pass that is
        # done, or None at the start of a pass.
        self.watch: Callable[[int, float | None], object] = lambda workers, done: None
        self._reports: list[Report] = []  # from the partitions, in the last pass over all rows
        # The function that chooses the samples for a placement. It is None once they are drawn.
        self._choose: Callable[[Placement], Sampling | None] | None = None
        # For each partition, its rows of those samples that are small enough for the driver.
        self._brought: list[Tiers] = []

        self._hosts = scheduler.hosts()  # the hosts when `_follow` last considered a new cut
        placement = Placement.dealt(cutter.plan(self._hosts))
        self._threads = placement.plan.threads  # in the last plan made, even if it was not used
        scheduler.require(cutter.is_able)
        # If all of A is to be kept, the chunks read to estimate its size would be held twice.
        if placement.holds_all:
            scheduler.release_probes()
        self.layout = cutter.layout(placement, self._keeps(True, True))
        cutter.warn_of_rereads(self.layout.partitions)

    @classmethod
    @contextmanager
    def opened(
        cls,
        A: Any,
        needs: Needs,
        reading: Reading,
        where: Resources,
        weights: Any = None,
        transpose: bool | None = False,
    ) -> Iterator["Engine"]:
        """Yield an engine for A, and release all that it holds afterwards.

        `weights` is an array with as many rows as A. With `transpose=None`, the engine works on Aᵀ
        if that is quicker to read.
        """
        with where.scheduler(A) as (scheduler, driver):
            cutter = Cutter(A, needs, reading, scheduler, driver, weights, transpose)
            engine = cls(cutter, scheduler, driver)
            engine.passes += int(np.isnan(A.shape).any())  # it took one to find the sizes
            yield engine

    def partition(self, edges: list[int], given: Source | None = None) -> Partition:
        """Return a partition of A, or of `given`, whose bands lie between the rows in `edges`."""
        return self._cutter.partition(self.plan.panel_load, edges, given)

    @property
    def plan(self) -> Plan:
        return self.layout.plan

    @property
    def workers(self) -> int:
        """The number of workers that have partitions, or 0 if local threads do the work."""
        return len(self.placement.counts) if self.scheduler.client else 0

    @property
    def placement(self) -> Placement:
        return self.layout.placement

    @property
    def transposed(self) -> bool:
        return self.source.transposed

    def is_near(self, r: int) -> bool:
        """Return whether a W of r columns is best gathered on the driver, instead of left lazy.

        That is so if W is small, and A lies on the driver or is read there.
        """
        near = self.scheduler.client is None or self.source.on_driver
        return near and self.shape[0] * r * self.dtype.itemsize <= self.driver.room / 4

    def keep(
        self,
        sample: Callable[[Placement], Sampling | None] | None = None,
        *,
        cache: bool = True,
        bands: bool = True,
    ) -> None:
        """Say what later passes are to keep in memory: samples, the panels' W, and bands of A.

        `sample` chooses the samples for a placement, and the next pass draws them. If the cluster
        grows early in that pass, `sample` is called again.
        """
        sampling = sample(self.placement) if sample else None
        if self.sampling or sampling:  # the old sample must go before bands of A take its memory
            self.scheduler.drop_caches()
        self.sampling, self._choose, self._brought = sampling, sample, []
        self.layout.keep(self._keeps(cache, bands))

    def _keeps(self, cache: bool, bands: bool) -> Keeps:
        """Return what passes may keep, given what the caller would like them to.

        If H is in blocks on a cluster, a lost partition is run again for its deferred sums. They
        come out the same only if the job did not start from a kept W. So no room is set aside for
        the W of a method that `Needs.is_strict`. Samples are an exception, since they have few
        columns and defer nothing.
        """
        must_repeat = self.needs.is_strict and self.scheduler.client and not self.blocking.is_whole
        return Keeps(self._sampled_share(), cache and bool(self.sampling or not must_repeat), bands)

    def _sampled_share(self) -> float:
        """Return the fraction of the rows in the largest sample, which includes the others."""
        return self.sampling.fractions[-1] if self.sampling else 0.0

    def suits_driver(self, sample: int) -> bool:
        """Return whether a sample is better fitted in this process than on the workers.

        Each lost worker would hold up the sample's short passes while its rows are read again. So
        once a worker has been lost, this process takes any sample that it has room for.
        """
        assert self.sampling is not None
        size = self.plan.sizes.total + self.plan.footprint.cached_row * self.shape[0]
        most = min(self.driver.room / 8, np.inf if self.scheduler.has_lost else DRIVER_BYTES)
        return bool(self.sampling.fractions[sample] * size <= most)

    def run(self, job: Job[Total], *, given: Any = None, sample: int | None = None) -> Total:
        """Make one pass over A, or over the sample with this number, and return the job's total.

        `given` is a dense array with as many rows as A. The job finds each panel's rows of it in
        `Work.given`.
        """
        if sample is not None and sample < min(map(len, self._brought), default=0):
            return self._run_here(job, [t for tiers in self._brought for t in tiers[: sample + 1]])
        tally, beside = sums.Tally(), None if given is None else self._cutter.beside(given)
        self.passes += sample is None
        # The scheduler returns early if A is cut again, and is then called for the missing rows.
        while tally.rows < self.shape[0]:
            self.scheduler.run(self._pass(job, beside, sample, tally))
        total, reports = tally.total
        if sample is None:
            self._take_in(reports)
        if self.blocking.is_whole or not self.scheduler.client:
            return total
        cluster: Any = self.scheduler
        by_blocks = partial(cluster.by_blocks, cluster.passes)
        return sums.replaced(total, Deferred, partial(replace, by_blocks=by_blocks))

    def _pass(
        self, job: Job[Any], given: Source | None, sample: int | None, tally: sums.Tally
    ) -> Pass:
        """Describe a pass on the current layout, for the scheduler to run."""
        layout, client = self.layout, self.scheduler.client
        # The small samples go to the driver with the first totals, so that they cannot be lost.
        to_draw = self.sampling.fractions if self.sampling and self._choose and client else ()
        brought = sum(map(self.suits_driver, range(len(to_draw))))
        scope = Scope(
            self.sampling, brought, self.blocking.height, bool(client), self.needs.is_strict
        )

        def goes_on(hosts: list[Host]) -> bool:
            # Deferred sums lie with the partitions, so once some are counted the cut must stay.
            may_cut = sample is None and (self.blocking.is_whole or not tally.covered)
            if hosts != self._hosts and may_cut:
                self._follow(hosts, tally)
            return self.layout is layout

        def watch(done: float | None) -> None:
            homes, teams = layout.placement.homes, client and layout.teams(self.sampling, sample)
            self.watch(len({homes[team.leader] for team in teams}) if teams else self.workers, done)

        edges = layout.plan.partitions
        beside = Partitions(partial(self.partition, given=given), edges) if given else None
        return Pass(job, layout, self.driver, scope, sample, beside, tally, goes_on, watch)

    def _run_here(self, job: Job[Total], tiers: list[list[Panel]]) -> Total:
        """Run a job on the panels of a sample that has been brought to the driver."""
        self.watch(0, None)
        rows = partitions.made_of(self.layout.partitions.blank(0), chain(*tiers))
        allowance = replace(self.layout.allowances[0], cached_rows=0, slots=None)
        scope = Scope(height=self.blocking.height)
        output = partitions.run(job, rows, None, allowance, scope, None, bool, {})
        return sums.combine([output.total[0]])

    def _follow(self, hosts: list[Host], tally: sums.Tally) -> None:
        """Cut A again if the cluster has outgrown the plan, or has become too small for it."""
        old, self._hosts = self.layout, hosts
        suited = list(filter(old.plan.suits, hosts))
        threads = sum(map(old.plan.slots, suited))
        # Each partition's total lies on its worker, so a few workers cannot take very many.
        totals = len(old.partitions) * old.plan.footprint.factor * self.blocking.is_whole
        has_shrunk = _GROWTH * threads < self._threads and totals > sum(h.room for h in suited) / 2
        if not has_shrunk and 0 < threads < _GROWTH * self._threads:
            return
        plan = self._cutter.plan(hosts).cut_at(chain(*tally.covered.items()))
        placement, self._threads = Placement.dealt(plan), plan.threads
        # The rows that are done would have to be read again for a larger sample.
        is_early = 2 * tally.rows < self.shape[0]
        sampling = self._choose(placement) if self._choose and is_early else None
        shares = [each.fractions[-1] if each else 0 for each in (self.sampling, sampling)]
        is_quicker = not threads or old.plan.waves(threads) >= _GROWTH * plan.waves(plan.threads)
        if shares[1] > _GROWTH * shares[0]:
            self.sampling = sampling
        elif not (is_quicker or has_shrunk):
            return
        logger.info("Cut A again, into %d partition(s).", len(plan.partitions))
        self.layout = self._cutter.layout(
            placement, old.keeps._replace(sampled=self._sampled_share())
        )

    def _take_in(self, reports: list[Report]) -> None:
        """Record what a pass over all rows has found, and check that the input has not changed."""
        self._reports, seen = reports, [trace for report in reports for trace in report.traces]
        self.scheduler.release_probes()
        if self.sampling and self._choose:
            self._note_samples(self.sampling, reports)
        self._choose = None
        if self.bands_seen:
            traces.check_unchanged(self.bands_seen, seen, self.transposed)
            return
        self.bands_seen = seen
        if self.scheduler.client:
            traces.check_blanks(
                seen, lambda *rows: self.partition(list(rows)).bands[0], self.scheduler
            )

    def _note_samples(self, sampling: Sampling, reports: list[Report]) -> None:
        """Settle which samples exist after the pass that drew them: those that all had room for.

        If A was cut again during the pass, the earlier reports may be of smaller samples or of
        none. Those are left out.
        """
        own = [report for report in reports if report.sampling == sampling]
        count = min(report.samples for report in own)
        # A partition that draws again after a loss must have all these samples, whatever their
        # size.
        self.sampling = replace(sampling, fractions=sampling.fractions[:count], most_bytes=np.inf)
        self._brought = [report.sample for report in own] if len(own) == len(reports) else []
        self._reports = [report._replace(sample=[]) for report in reports]
        self.layout.keep(self.layout.keeps._replace(sampled=self._sampled_share()))

    def describe(self) -> str:
        """Return the plan as one line for the log. A pass must first have shown what fits."""
        plan, placement = self.plan, self.placement
        kept = sum(report.kept_bytes for report in self._reports)
        streamed = sum(report.streamed_bytes for report in self._reports)
        allowances = placement.allowances(self._keeps(True, True)._replace(sampled=0.0), False)
        rows = np.minimum([each.cached_rows for each in allowances], np.diff(plan.edges)).sum()
        threads = (
            plan.threads if plan.hosts[0].is_driver else sum(map(plan.slots, placement.counts))
        )
        return (
            f"{len(allowances)} partition(s) on {len(placement.counts)} worker(s), "
            f"{threads} thread(s); "
            f"{in_units(kept)} of A kept in memory, {in_units(streamed)} streamed each pass; "
            f"room for {rows / self.shape[0]:.0%} of W"
            + f", H in {len(self.blocking.numbers)} blocks" * (not self.blocking.is_whole)
            + ", transposed" * self.transposed
        )
