"""Sizing A and a job's working copies, and cutting A into partitions for some hosts."""

import logging
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dnmf._engine.bands import Band, place_of
from dnmf._engine.layout import Layout, Partitions
from dnmf._engine.memory import Footprint, Host, Widths, typical
from dnmf._engine.partitions import Partition
from dnmf._engine.placement import Keeps, Placement
from dnmf._engine.plan import Plan, Sizes
from dnmf._engine.reading import Reading
from dnmf._engine.scheduler import Scheduler
from dnmf._engine.source import Source, carried_bytes

logger = logging.getLogger("dnmf")

_REREAD = 4  # reads of each chunk in a pass at which the user should hear of it
_WIDE_BAND = 256e6


class Cutter:
    """It holds all that stays the same when the cluster changes and A is cut again."""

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
        self.dtype, self._scheduler, self._reading = reading.dtype, scheduler, reading
        if not (np.isnan(A.shape[1]) or widths.few):  # before any work
            driver.check(Footprint.of(A.shape[1], widths, self.dtype))
        self.source = source = Source(A, scheduler, reading.mask == "nan", weights)
        if 0 in source.shape:
            raise ValueError(f"The matrix is empty: its shape is {source.shape}.")
        self._sources = [source, *([] if weights is None else [self.beside(weights)])]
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
        widths = widths._replace(register=max(host.register for host in (driver, *hosts)))
        self.widths = widths.within([driver, typical(hosts)], n, self.dtype)
        self.sizes, self.footprint = self._needs(sizes, driver, typical(hosts))

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix that jobs see, which is Aᵀ if the source is transposed."""
        return self.source.shape[0], self._reading.width or self.source.shape[1]

    def beside(self, array: Any) -> Source:
        source = Source(array, self._scheduler)
        if source.shape[0] != self.shape[0]:
            raise ValueError(
                f"An array with {source.shape[0]} rows was given for a matrix with {self.shape[0]}."
            )
        return source

    def _needs(self, sizes: Sizes, driver: Host, usual: Host) -> tuple[Sizes, Footprint]:
        """The sizes of the panels as jobs see them, and what a job takes beside them."""
        reading, n = self._reading, self.shape[1]
        for other in (source.sizes(self.dtype) for source in self._sources[1:]):
            chunk = sizes.chunk + other.chunk
            sizes = replace(sizes, above=sizes.above + other.at(sizes.rows), chunk=chunk)
        above, is_dense, widths = sizes.above, self.is_dense, self.widths
        if reading.dense:
            above = sizes.rows * float(n * self.dtype.itemsize * (1 + reading.weighted))
        elif reading.weighted:  # each entry gains a weight, and a dense one an index too
            above = above * (3 if is_dense else 1.5)
        footprint = Footprint.of(n, widths, self.dtype, 6 * (reading.entrywise and is_dense))
        blocks = Footprint.by_blocks(n, widths, self.dtype) if widths.few else footprint
        self.is_too_wide = any(
            not host.holds(footprint, chunk)
            and host.for_factors(blocks, 1, 1) < host.for_factors(footprint, 1, 1)
            for host, chunk in ((driver, 0), (usual, sizes.chunk))
        )
        footprint = blocks if self.is_too_wide or widths.is_packed else footprint
        driver.check(footprint)
        persisted = sum(self._scheduler.held.get(key, sizes.chunk) for key in self.source.inputs)
        self._is_sent = self.source.on_driver or 2 * persisted >= sizes.total
        return replace(sizes, above=above), footprint

    def is_able(self, host: Host) -> bool:
        return host.holds(self.footprint, self.sizes.chunk)

    def plan(self, hosts: list[Host]) -> Plan:
        """For those of the hosts that can hold H and a chunk. If none can, the largest says why."""
        max(hosts, key=lambda host: host.limit).check(self.footprint, self.sizes.chunk)
        able, is_plain = list(filter(self.is_able, hosts)), self._is_plain()
        return Plan.make(self.sizes, self.footprint, able, self._is_sent, is_plain)

    def _is_plain(self) -> bool:
        return all(source.is_plain for source in self._sources)

    def layout(self, placement: Placement, keeps: Keeps) -> Layout:
        plan, source = placement.plan, self.source
        for each in self._sources:
            each.share_cut_chunks(np.fromiter(chain(*plan.partitions), int))
            if self._scheduler.client is None:
                self._scheduler.export(each.inputs, 0)  # refuses futures
        make = partial(self.partition, plan.panel_load)
        every = Partitions(make, plan.partitions, are_kept=source.is_spelled_out)
        return Layout(placement, every, keeps, bool(source.graph) and self._is_plain())

    def partition(
        self, panel_load: float, edges: list[int], given: Source | None = None
    ) -> Partition:
        """Of A, or of a dense array that is given beside it, with bands between these rows."""
        sources, reading = (
            ([given], Reading(self.dtype)) if given else (self._sources, self._reading)
        )

        def band(rows: slice, size: float) -> Band:
            reads = tuple(source.read(rows) for source in sources)
            carried = sum(map(carried_bytes, reads)) if self._scheduler.client else 0
            place = place_of(rows.start, rows.stop, self.source.transposed)
            return Band(rows, place, reads, reading, int(size), carried)

        cuts: tuple[int, ...] = ()
        if len(edges) > 2 and not any(source.is_spelled_out for source in sources):
            edges, cuts = [edges[0], edges[-1]], tuple(edges)
        bands = map(band, map(slice, edges, edges[1:]), np.diff(self.sizes.at(edges)))
        row_bytes = self.footprint.work_row
        return Partition(tuple(bands), self.dtype, panel_load, row_bytes, (), edges[0], cuts)

    def warn_of_rereads(self, every: Partitions) -> None:
        graph = self.source.graph
        if not (graph and self.source.is_spelled_out):
            return
        tasks = sum(len(band.reads[0].graph) for each in every for band in each.bands)
        unavoidable = len(every) if len(self.source.filled(0)) == 1 else 1
        if tasks > max(_REREAD, unavoidable) * len(graph):
            logger.warning(
                "The input's chunks cut across its rows, so each is read about %d times to load "
                "it. `dnmf convert` stores it by rows.",
                tasks // len(graph),
            )


def _pays_to_transpose(source: Source, sizes: Sizes) -> bool:
    """Whether A is wide and stored by columns, so that any band of rows would read most of it.

    Memory plays no part, so that a checkpoint means the same on any cluster.
    """
    m, n = source.shape
    by_columns = len(source.filled(1)) > len(source.filled(0))
    return n > m and by_columns and sizes.chunk > 0 and np.diff(sizes.above).max() > _WIDE_BAND
