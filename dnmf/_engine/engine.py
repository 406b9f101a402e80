"""The engine: run a job on every panel of A, wherever the panels are, and add up its terms."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from dnmf._engine import traces
from dnmf._engine.bands import Band, Trace
from dnmf._engine.memory import Footprint, Host, Widths, in_units
from dnmf._engine.partitions import FAN_IN, Allowance, Job, Partition, Report, Sampling, Scope
from dnmf._engine.plan import Plan, Sizes
from dnmf._engine.reading import Reading
from dnmf._engine.resources import Resources
from dnmf._engine.scheduler import Pass, Scheduler
from dnmf._engine.source import Source, carried_bytes
from dnmf._types import Array

logger = logging.getLogger("dnmf")

Total = TypeVar("Total")

_REREAD = 4  # reads of each chunk in a pass at which the user should hear of it
_WIDE_BAND = 256e6
_WIDE_H = 16e6  # a smaller one is sent sooner than it is thinned


class Engine:
    """A, cut up for jobs of the given widths. `opened` makes one."""

    def __init__(
        self,
        A: Any,
        widths: Widths,
        reading: Reading,
        scheduler: Scheduler,
        driver: Host,
        weights: Any,
        transpose: bool | None,
    ) -> None:
        self.dtype, self.scheduler, self.driver = reading.dtype, scheduler, driver
        self._reading, self._keeps = reading, (True, True)
        self.sampling: Sampling | None = None
        self._traces: dict[int, list[Trace]] = {}  # of each partition's bands, when first read
        self._reports: list[Report] = []
        self._allowances: dict[Any, list[Allowance]] = {}
        self._touched: list[Array] = []  # the columns of each partition
        self._last: Pass | None = None  # if it may have deferred a product
        if not (np.isnan(A.shape[1]) or widths.few):  # before any work
            driver.check(Footprint.of(A.shape[1], widths, self.dtype))
        self.source = source = Source(A, scheduler, reading.mask == "nan", weights)
        if 0 in source.shape:
            raise ValueError(f"The matrix is empty: its shape is {source.shape}.")
        sources = [source, *([] if weights is None else [self._beside(weights)])]
        sizes = source.sizes(self.dtype)
        if transpose is None:  # the driver gathers H at the end of a fit of Aᵀ
            has_room = driver.holds(Footprint.of(self.shape[1], widths, self.dtype), 0)
            transpose = has_room and _pays_to_transpose(source, sizes)
        if transpose:
            source.transpose()
            sizes = source.sizes(self.dtype)
        hosts, (m, n) = scheduler.hosts(), self.shape
        self.is_dense = reading.dense or sizes.total >= m * n * self.dtype.itemsize
        is_dense = reading.dense if widths.is_packed else self.is_dense
        widths = widths._replace(few=0) if is_dense or transpose or widths.few > n else widths
        self.widths = widths.within([driver, *hosts], n, self.dtype)
        self.passes = int(np.isnan(A.shape).any())  # trips over all rows; one finds unknown sizes
        self.plan = self._plan(sources, sizes, hosts)
        is_wide = widths.few or (self.plan.footprint.factor >= _WIDE_H and not self.is_dense)
        self._notes_columns = bool(is_wide and scheduler.client)
        if self.plan.holds_all:  # then they would only lie in memory twice
            scheduler.release_probes()
        self.partitions = self._partitions(sources, reading)
        self._may_read_ahead = bool(source.graph) and all(each.is_plain for each in sources)
        tasks = sum(len(band.reads[0].graph) for each in self.partitions for band in each.bands)
        unavoidable = len(self.partitions) if len(source.filled(0)) == 1 else 1
        if tasks > max(_REREAD, unavoidable) * len(source.graph):
            logger.warning(
                "The input's chunks cut across its rows, so each is read about %d times to load "
                "it. `dnmf convert` stores it by rows.",
                tasks // len(source.graph),
            )

    @classmethod
    @contextmanager
    def opened(
        cls,
        A: Any,
        widths: Widths,
        reading: Reading,
        where: Resources,
        weights: Any = None,
        transpose: bool | None = False,
    ) -> Iterator["Engine"]:
        """`weights` is as tall as A. With `transpose=None` it works on Aᵀ where that pays."""
        with where.scheduler(A) as (scheduler, driver):
            yield cls(A, widths, reading, scheduler, driver, weights, transpose)

    def _beside(self, array: Any) -> Source:
        source = Source(array, self.scheduler)
        if source.shape[0] != self.shape[0]:
            raise ValueError(
                f"An array with {source.shape[0]} rows was given for a matrix with {self.shape[0]}."
            )
        return source

    def _plan(self, sources: list[Source], sizes: Sizes, hosts: list[Host]) -> Plan:
        reading, n = self._reading, self.shape[1]
        for other in (source.sizes(self.dtype) for source in sources[1:]):
            chunk = sizes.chunk + other.chunk
            sizes = replace(sizes, above=sizes.above + other.at(sizes.rows), chunk=chunk)
        above, is_dense, widths = sizes.above, self.is_dense, self.widths
        if reading.dense:
            above = sizes.rows * float(n * self.dtype.itemsize * (1 + reading.weighted))
        elif reading.weighted:  # each entry gains a weight, and a dense one an index too
            above = above * (3 if is_dense else 1.5)
        footprint = Footprint.of(n, widths, self.dtype, 6 * (reading.entrywise and is_dense))
        fits = self.driver.holds(footprint, 0) and all(
            h.holds(footprint, sizes.chunk) for h in hosts
        )
        self.is_too_wide = bool(widths.few) and not fits
        if self.is_too_wide or (widths.few and widths.is_packed):
            footprint = Footprint.by_blocks(n, widths, self.dtype)
        self.driver.check(footprint)
        for host in hosts:
            host.check(footprint, sizes.chunk)
        persisted = sum(self.scheduler.held.get(key, sizes.chunk) for key in self.source.inputs)
        sent = self.source.on_driver or 2 * persisted >= sizes.total
        return Plan.make(
            replace(sizes, above=above),
            footprint,
            hosts,
            sent,
            all(source.is_plain for source in sources),
        )

    def _partitions(self, sources: list[Source], reading: Reading) -> list[Partition]:
        plan, axis = self.plan, "columns" if self.transposed else "rows"

        def band(start: int, stop: int, size: float) -> Band:
            reads = tuple(source.read(slice(start, stop)) for source in sources)
            carried = sum(map(carried_bytes, reads)) if self.scheduler.client else 0
            place = f"{axis} {start} to {stop - 1}"
            return Band(slice(start, stop), place, reads, reading, int(size), carried)

        for source in sources:
            source.share_cut_chunks(np.concatenate(plan.partitions))
            if self.scheduler.client is None:
                self.scheduler.export(source.inputs, 0)  # refuses futures
        bands = (
            [
                band(*rows, size)
                for rows, size in zip(pairwise(e), np.diff(plan.sizes.at(e)), strict=True)
            ]
            for e in plan.partitions
        )
        row_bytes = plan.footprint.work_row
        return [Partition(tuple(each), self.dtype, plan.panel_load, row_bytes) for each in bands]

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix that jobs see, which is Aᵀ if `transposed`."""
        return self.source.shape[0], self._reading.width or self.source.shape[1]

    @property
    def transposed(self) -> bool:
        return self.source.transposed

    @property
    def checksums(self) -> list[int | None]:
        """Of each band, once a pass has seen them."""
        return [trace.checksum for _, each in sorted(self._traces.items()) for trace in each]

    @property
    def rounding_gain(self) -> float:
        """How many times as many rows a sample has room for if it is rounded."""
        m, n = self.shape
        return self.plan.sizes.total / (m * (n + self.dtype.itemsize))

    def check_width(self) -> None:
        """For a fit that turns out to need all of H at once."""
        for host in (self.driver, *self.plan.hosts):
            host.check(Footprint.of(self.shape[1], self.widths, self.dtype), self.plan.sizes.chunk)

    def is_near(self, r: int) -> bool:
        """Whether W is no burden to the driver: it is small, and A is there or read there."""
        near = self.scheduler.client is None or self.source.on_driver
        return near and self.shape[0] * r * self.dtype.itemsize <= self.driver.room / 4

    def keep(
        self, sampling: Sampling | None = None, *, cache: bool = True, bands: bool = True
    ) -> None:
        """Say what later passes are to keep: a sample, the panels' caches, and bands of A."""
        if self.sampling:  # the old sample must go before bands of A take its memory
            self.scheduler.drop_caches()
        self.sampling, self._keeps = sampling, (cache, bands)
        self._allowances.clear()

    def run(
        self, job: Job[Total], *, given: Any = None, sample: int | None = None, tops: int = FAN_IN
    ) -> Total:
        """One pass over A, or over one of its samples.

        `given` is a dense array as tall as A. Each panel is shown its own rows of it. The
        workers add up their totals until `tops` are left for the driver.
        """
        beside = None
        if given is not None:
            beside = self._partitions([self._beside(given)], Reading(self.dtype))
        is_news = self._notes_columns and not self._touched and sample is None
        scope = Scope(self.sampling, sample, is_news)
        pass_ = Pass(
            job, self.plan, self.partitions, self._allowances_on, scope, beside, tops, self._touched
        )
        self.passes, self._last = self.passes + (sample is None), pass_ if pass_.is_packed else None
        total, self._reports = self.scheduler.run(pass_)
        if is_news:
            self._touched = list(map(self._columns_of, self._reports, self.plan.partitions))
        self.scheduler.release_probes()
        if self.sampling:
            count = min(report.samples for report in self._reports)
            self.sampling = replace(self.sampling, fractions=self.sampling.fractions[:count])
        self._compare_traces()
        return total

    def _columns_of(self, report: Report, edges: list[int]) -> Array:
        marks = np.unpackbits(report.touched, count=self.shape[1])
        if self.shape[0] == self.shape[1]:  # a symmetric fit ties each row to its own column
            marks[edges[0] : edges[-1]] = 1
        return np.packbits(marks)

    def by_blocks(self, blocks: int, calls: Iterable[Callable[[Array], Total]]) -> Iterator[Total]:
        """Have the workers call each on its block of the product that the last pass deferred."""
        assert self._last is not None
        return self.scheduler.by_blocks(self._last, blocks, calls)

    def _compare_traces(self) -> None:
        is_first = not self._traces
        for i, report in enumerate(self._reports):
            first = self._traces.setdefault(i, report.traces) if report.traces else []
            bands = self.partitions[i].bands
            for band, before, now in zip(bands, first, report.traces, strict=False):
                if before.checksum != now.checksum:
                    raise traces.changed(band, before, now)
        if is_first and self.scheduler.client:
            each = (
                zip(self.partitions[i].bands, found, strict=True)
                for i, found in self._traces.items()
            )
            traces.check_blanks([pair for pairs in each for pair in pairs], self.scheduler)

    def _allowances_on(self, hosts: list[Host]) -> list[Allowance]:
        if tuple(hosts) not in self._allowances:
            sampled = self.sampling.fractions[-1] if self.sampling else 0.0
            sampled /= self.rounding_gain if self.sampling and self.sampling.rounded else 1
            found = self.plan.allowances(hosts, sampled, *self._keeps, self._may_read_ahead)
            self._allowances = {tuple(hosts): found}
        return self._allowances[tuple(hosts)]

    def describe(self) -> str:
        """The plan in one line, once a pass has shown what fits."""
        plan, pairs = self.plan, list(zip(self.partitions, self._reports, strict=True))
        kept = sum(report.kept_bytes for _, report in pairs)
        streamed = sum(band.nbytes for p, report in pairs for band in p.bands[report.kept_bands :])
        allowances = plan.allowances(plan.hosts, 0, True, True, False)
        rows = sum(
            min(a.cached_rows, e[-1] - e[0])
            for a, e in zip(allowances, plan.partitions, strict=True)
        )
        return (
            f"{len(pairs)} partition(s) on {len(plan.hosts)} worker(s), {plan.threads} thread(s); "
            f"{in_units(kept)} of A kept in memory, {in_units(streamed)} streamed each pass; "
            f"room for {rows / self.shape[0]:.0%} of W" + ", transposed" * self.transposed
        )


def _pays_to_transpose(source: Source, sizes: Sizes) -> bool:
    """Whether A is wide and stored by columns, so that any band of rows would read most of it.

    Memory plays no part, so that a checkpoint means the same on any cluster.
    """
    m, n = source.shape
    by_columns = len(source.filled(1)) > len(source.filled(0))
    return n > m and by_columns and sizes.chunk > 0 and np.diff(sizes.above).max() > _WIDE_BAND
