"""The engine: run a job on every panel of A, wherever the panels are, and add up its terms."""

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

_GROWTH = 1.5  # the gain in threads, speed or sample for which A is cut again
DRIVER_BYTES = 2**27  # a pass over less takes the driver no longer than a round on a cluster


class Engine:
    """A, cut up for jobs with the given needs. `opened` makes one."""

    def __init__(self, cutter: Cutter, scheduler: Scheduler, driver: Host) -> None:
        self._cutter, self.scheduler, self.driver = cutter, scheduler, driver
        self.source, self.shape, self.dtype = cutter.source, cutter.shape, cutter.dtype
        self.needs, self.is_dense, self.blocking = cutter.needs, cutter.is_dense, cutter.blocking
        self.passes = 0  # trips over all rows
        self.sampling: Sampling | None = None
        self.bands_seen: list[Trace] = []  # in the first pass
        # It is told the number of workers, and the share of the pass that is done if it has begun.
        self.watch: Callable[[int, float | None], object] = lambda workers, done: None
        self._reports: list[Report] = []
        self._choose: Callable[[Placement], Sampling | None] | None = None  # until it is drawn
        self._brought: list[Tiers] = []  # each partition's part of the small samples

        self._hosts = scheduler.hosts()  # at the last check for a new cut
        placement = Placement.dealt(cutter.plan(self._hosts))
        self._threads = placement.plan.threads  # of the last plan made, even if it was not used
        scheduler.require(cutter.is_able)
        if placement.holds_all:  # then they would only lie in memory twice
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
        """`weights` is as tall as A. With `transpose=None` it works on Aᵀ where that pays."""
        with where.scheduler(A) as (scheduler, driver):
            cutter = Cutter(A, needs, reading, scheduler, driver, weights, transpose)
            engine = cls(cutter, scheduler, driver)
            engine.passes += int(np.isnan(A.shape).any())  # it took one to find the sizes
            yield engine

    def partition(self, edges: list[int], given: Source | None = None) -> Partition:
        return self._cutter.partition(self.plan.panel_load, edges, given)

    @property
    def plan(self) -> Plan:
        return self.layout.plan

    @property
    def workers(self) -> int:
        """How many have partitions. It is 0 where the threads of this process do the work."""
        return len(self.placement.counts) if self.scheduler.client else 0

    @property
    def placement(self) -> Placement:
        return self.layout.placement

    @property
    def transposed(self) -> bool:
        return self.source.transposed

    def is_near(self, r: int) -> bool:
        """Whether W is no burden to the driver: it is small, and A is there or read there."""
        near = self.scheduler.client is None or self.source.on_driver
        return near and self.shape[0] * r * self.dtype.itemsize <= self.driver.room / 4

    def keep(
        self,
        sample: Callable[[Placement], Sampling | None] | None = None,
        *,
        cache: bool = True,
        bands: bool = True,
    ) -> None:
        """Say what later passes are to keep: a sample, the panels' caches, and bands of A.

        The next pass draws the sample. If the cluster grows early in it, `sample` is asked again.
        """
        sampling = sample(self.placement) if sample else None
        if self.sampling or sampling:  # the old sample must go before bands of A take its memory
            self.scheduler.drop_caches()
        self.sampling, self._choose, self._brought = sampling, sample, []
        self.layout.keep(self._keeps(cache, bands))

    def _keeps(self, cache: bool, bands: bool) -> Keeps:
        """On a cluster, passes in blocks keep no W if a lost partition must repeat its sums."""
        must_repeat = self.needs.is_strict and self.scheduler.client and not self.blocking.is_whole
        return Keeps(self._sampled_share(), cache and bool(self.sampling or not must_repeat), bands)

    def _sampled_share(self) -> float:
        return self.sampling.fractions[-1] if self.sampling else 0.0

    def suits_driver(self, sample: int) -> bool:
        """Whether a sample is better fitted in this process than on the workers.

        Each lost worker would hold up those short passes, while its part is read again. So once
        one has been lost, this process takes any sample that it has room for.
        """
        assert self.sampling is not None
        size = self.plan.sizes.total + self.plan.footprint.cached_row * self.shape[0]
        most = min(self.driver.room / 8, np.inf if self.scheduler.has_lost else DRIVER_BYTES)
        return bool(self.sampling.fractions[sample] * size <= most)

    def run(self, job: Job[Total], *, given: Any = None, sample: int | None = None) -> Total:
        """One pass over A, or over one of its samples.

        `given` is a dense array as tall as A. Each panel is shown its own rows of it.
        """
        if sample is not None and sample < min(map(len, self._brought), default=0):
            return self._run_here(job, [t for tiers in self._brought for t in tiers[: sample + 1]])
        tally, beside = sums.Tally(), None if given is None else self._cutter.beside(given)
        self.passes += sample is None
        while tally.rows < self.shape[0]:
            self.scheduler.run(self._pass(job, beside, sample, tally))
        total, reports = tally.total
        if sample is None:
            self._take_in(reports)
        if self.blocking.is_whole or not self.scheduler.client:
            return total
        return sums.replaced(total, Deferred, partial(replace, cluster=self.scheduler))

    def _pass(
        self, job: Job[Any], given: Source | None, sample: int | None, tally: sums.Tally
    ) -> Pass:
        layout, client = self.layout, self.scheduler.client
        # The small samples leave the workers with the first totals, so that they cannot be lost.
        to_draw = self.sampling.fractions if self.sampling and self._choose and client else ()
        brought = sum(map(self.suits_driver, range(len(to_draw))))
        scope = Scope(self.sampling, brought, self.blocking.height, is_remote=bool(client))

        def goes_on(hosts: list[Host]) -> bool:
            # Deferred sums lie with the partitions, so a pass that has left some keeps its cut.
            is_free = sample is None and (self.blocking.is_whole or not tally.covered)
            if hosts != self._hosts and is_free:
                self._follow(hosts, tally)
            return self.layout is layout

        def watch(done: float | None) -> None:
            homes, teams = layout.placement.homes, client and layout.teams(self.sampling, sample)
            self.watch(len({homes[team.leader] for team in teams}) if teams else self.workers, done)

        edges = layout.plan.partitions
        beside = Partitions(partial(self.partition, given=given), edges) if given else None
        return Pass(job, layout, self.driver, scope, sample, beside, tally, goes_on, watch)

    def _run_here(self, job: Job[Total], tiers: list[list[Panel]]) -> Total:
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
        """Learn from a pass over all rows."""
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
        """Reports from before A was cut again may be of a smaller sampling, or of none."""
        own = [report for report in reports if report.sampling == sampling]
        count = min(report.samples for report in own)
        # A part that is drawn again must have all of these, whatever its size.
        self.sampling = replace(sampling, fractions=sampling.fractions[:count], most_bytes=np.inf)
        self._brought = [report.sample for report in own] if len(own) == len(reports) else []
        self._reports = [report._replace(sample=[]) for report in reports]
        self.layout.keep(self.layout.keeps._replace(sampled=self._sampled_share()))

    def describe(self) -> str:
        """The plan in one line, once a pass has shown what fits."""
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
