"""Estimating the memory that A and H need, and cutting A's rows into partitions accordingly.

A *partition* is the run of rows that one task works on, and is read in shorter runs called *bands*.
A *host* is a process that runs partitions, and the *driver* is the process that called dnmf.
"""

import logging
import uuid
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dask.task_spec import DataNode

from dnmf._engine import sums
from dnmf._engine.bands import Band, place_of
from dnmf._engine.block import ONE_BLOCK
from dnmf._engine.factor import Blocking, block_height
from dnmf._engine.layout import Layout, Partitions
from dnmf._engine.memory import Footprint, Host, Needs, typical
from dnmf._engine.partitions import Partition
from dnmf._engine.placement import Keeps, Placement
from dnmf._engine.plan import Plan, Sizes
from dnmf._engine.reading import Reading
from dnmf._engine.scheduler import Scheduler
from dnmf._engine.source import Source, carried_bytes
from dnmf._errors import EmptyError

logger = logging.getLogger("dnmf")

_REREAD = 4  # the user is warned if loading A reads each chunk more often than this
# A wide A that is stored by columns is transposed if a row of its chunks takes more bytes than
# this.
_WIDE_BAND = 256e6


class Cutter:
    """Makes plans and partitions for A, at first and again whenever the cluster has changed.

    It also settles what stays the same throughout a call: whether A is transposed, how large its
    rows are, and whether H is cut into blocks.
    """

    def __init__(
        self,
        A: Any,
        needs: Needs,
        reading: Reading,
        scheduler: Scheduler,
        driver: Host,
        weights: Any,
        transpose: bool | None,
    ) -> None:
        self.dtype, self._scheduler, self._reading = reading.dtype, scheduler, reading
        # If H cannot be cut into blocks and is too large, say so before anything is read.
        if needs.whole_for and not np.isnan(A.shape[1]):
            driver.check(Footprint.of(A.shape[1], needs, self.dtype), 0, needs.whole_for)
        self.is_signed = reading.signed
        self.source = source = Source(A, scheduler, reading.mask == "nan", weights)
        if 0 in source.shape:
            kind = ValueError if source.shape[0] else EmptyError
            raise kind(f"The matrix is empty: its shape is {source.shape}.")
        self._sources = [source, *([] if weights is None else [self.beside(weights)])]
        sizes = source.sizes(self.dtype)
        if transpose is None:  # the driver gathers H at the end of a fit of Aᵀ
            has_room = driver.holds(Footprint.of(self.shape[1], needs, self.dtype), 0)
            transpose = has_room and _pays_to_transpose(source, sizes)
        if transpose:
            source.transpose()
            sizes = source.sizes(self.dtype)
        hosts, (m, n) = scheduler.hosts(), self.shape
        self.is_dense = reading.dense or sizes.total >= m * n * self.dtype.itemsize
        self.needs = needs._replace(register=max(host.register for host in (driver, *hosts)))
        self.sizes = self._as_panels(sizes)
        # An entrywise loss is allowed six temporary arrays in the shape of a dense panel.
        whole = Footprint.of(n, self.needs, self.dtype, 6 * (reading.entrywise and self.is_dense))
        height = self._block_height(whole, driver, typical(hosts))
        self.blocking = Blocking(n, self.dtype, height if height < n else ONE_BLOCK)
        self.footprint = whole.in_blocks(height, n) if height < n else whole
        driver.check(self.footprint, 0, needs.whole_for)
        persisted = sum(scheduler.held.get(key, sizes.chunk) for key in source.inputs)
        self._sent_reading: Reading | str = reading
        if scheduler.client and sums.nbytes(vars(reading)) > 1e6:
            # The reading has arrays as long as a row of A. So it is sent once, and the partitions
            # refer to it by its key.
            self._sent_reading = key = f"dnmf-reading-{uuid.uuid4().hex}"
            scheduler.hold({key: DataNode(key, reading)}, [key])
        # Whether A's data is sent to the workers or mostly persisted there, and not read by tasks.
        self._is_sent = source.on_driver or 2 * persisted >= sizes.total

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that jobs see, which is Aᵀ if the source is transposed."""
        return self.source.shape[0], self._reading.width or self.source.shape[1]

    def beside(self, array: Any) -> Source:
        """Return a source for an array that is read along with A, and so must have as many rows."""
        source = Source(array, self._scheduler)
        if source.shape[0] != self.shape[0]:
            raise ValueError(
                f"An array with {source.shape[0]} rows was given for a matrix with {self.shape[0]}."
            )
        return source

    def _as_panels(self, sizes: Sizes) -> Sizes:
        """Return the sizes of the panels as jobs see them: with any weights, and made dense."""
        reading, n = self._reading, self.shape[1]
        for other in (source.sizes(self.dtype) for source in self._sources[1:]):
            chunk = sizes.chunk + other.chunk
            sizes = replace(sizes, above=sizes.above + other.at(sizes.rows), chunk=chunk)
        above = sizes.above
        if reading.dense:
            above = sizes.rows * float(n * self.dtype.itemsize * (1 + reading.weighted))
        elif reading.weighted:  # each entry gains a weight, and a dense one an index too
            above = above * (3 if self.is_dense else 1.5)
        return replace(sizes, above=above)

    def _block_height(self, whole: Footprint, driver: Host, usual: Host) -> int:
        """Return the rows in a block of Hᵀ, or `ONE_BLOCK`. No other place makes this choice.

        An H that is in blocks already keeps their height if there is room. Otherwise H stays whole
        if the driver and a typical worker, `usual`, can hold it and its working copies. Failing
        that, the blocks are as large as lets both of them work with all their threads.
        """
        n, hosts, asked = self.shape[1], (driver, usual), self.needs.height

        def fits(footprint: Footprint) -> bool:
            return driver.holds(footprint, 0) and usual.holds(footprint, self.sizes.chunk)

        if asked and asked < n and fits(whole.in_blocks(asked, n)):
            return asked
        if fits(whole) or self.needs.whole_for or self.source.transposed:
            return ONE_BLOCK
        # As `Host.for_factors` counts, the driver holds eight blocks and each thread four more.
        room = min(max(host.room, 0) / (8 + 4 * host.threads) for host in hosts)
        # Blocks of under 64 rows would spend all their time on calls.
        height = max(block_height(whole.factor // n, room), 64)
        while height > 64 and not fits(whole.in_blocks(height, n)):
            height //= 2  # vectors that are as long as a row of A take room too
        cut, uncut = (usual.for_factors(each, 1, 1) for each in (whole.in_blocks(height, n), whole))
        return height if cut < uncut else ONE_BLOCK

    def is_able(self, host: Host) -> bool:
        """Return whether a host has the memory for H's working copies and one chunk of A."""
        return host.holds(self.footprint, self.sizes.chunk)

    def plan(self, hosts: list[Host]) -> Plan:
        """Return a plan for those of the hosts that can hold H and a chunk of A.

        If none can, raise an error that describes what the largest of them lacks.
        """
        max(hosts, key=lambda host: host.limit).check(
            self.footprint, self.sizes.chunk, self.needs.whole_for
        )
        able, is_plain = list(filter(self.is_able, hosts)), self._is_plain()
        return Plan.make(self.sizes, self.footprint, able, self._is_sent, is_plain)

    def _is_plain(self) -> bool:
        """Return whether A and its weights are read without any code of the user's."""
        return all(source.is_plain for source in self._sources)

    def layout(self, placement: Placement, keeps: Keeps) -> Layout:
        """Return the layout for a placement. Its partitions are built when they are first used."""
        plan, source = placement.plan, self.source
        for each in self._sources:
            each.share_cut_chunks(np.fromiter(chain(*plan.partitions), int))
            if self._scheduler.client is None:
                self._scheduler.export(each.inputs, 0)  # refuses futures
        make = partial(self.partition, plan.panel_load)
        every = Partitions(make, plan.partitions, are_kept=source.is_spelled_out)
        # Reading ahead is allowed if there are tasks to read with, and none runs the user's code.
        return Layout(placement, every, keeps, bool(source.graph) and self._is_plain())

    def partition(
        self, panel_load: float, edges: list[int], given: Source | None = None
    ) -> Partition:
        """Return the partition whose bands lie between the rows in `edges`.

        It reads A, or else `given`, a dense array with as many rows as A.
        """
        sources, reading = (
            ([given], Reading(self.dtype)) if given else (self._sources, self._sent_reading)
        )

        def band(rows: slice, size: float) -> Band:
            reads = tuple(source.read(rows) for source in sources)
            carried = sum(map(carried_bytes, reads)) if self._scheduler.client else 0
            place = place_of(rows.start, rows.stop, self.source.transposed)
            return Band(rows, place, reads, reading, int(size), carried)

        cuts: tuple[int, ...] = ()
        # If the workers build the reading tasks, send one band and let them cut it up.
        if len(edges) > 2 and not any(source.is_spelled_out for source in sources):
            edges, cuts = [edges[0], edges[-1]], tuple(edges)
        bands = map(band, map(slice, edges, edges[1:]), np.diff(self.sizes.at(edges)))
        row_bytes = self.footprint.work_row
        return Partition(tuple(bands), self.dtype, panel_load, row_bytes, (), edges[0], cuts)

    def warn_of_rereads(self, every: Partitions) -> None:
        """Warn if the chunks span so many bands that each is read several times in a pass."""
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
    """Return whether A is wide and stored by columns, so that any band would read most of it.

    The memory limit plays no part, so that a checkpoint means the same on any cluster.
    """
    m, n = source.shape
    by_columns = len(source.filled(1)) > len(source.filled(0))
    return n > m and by_columns and sizes.chunk > 0 and np.diff(sizes.above).max() > _WIDE_BAND
