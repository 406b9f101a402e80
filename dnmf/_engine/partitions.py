"""The two tasks of a partition: loading the rows that it keeps, and running a job on them all.

A *partition* is the run of A's rows that one task works on. It is read in *bands*, and a *job* is
called on *panels*, which are parts of a band. The sum of the job's results is the partition's
*total*. The same code runs on a Dask worker and on a thread of this process.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import chain, pairwise
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dnmf._dask import Key
from dnmf._engine import sums
from dnmf._engine.bands import Band, Trace
from dnmf._engine.block import ONE_BLOCK
from dnmf._engine.deferred import Deferred, deferring, left_behind
from dnmf._engine.panels import Panel, stacked
from dnmf._engine.parcel import Parcel
from dnmf._engine.sampling import Sampling, Tiers
from dnmf._kernels.workspace import Workspace, recycling
from dnmf._threads import read_ahead, single_threaded_blas
from dnmf._types import Array

_STRETCH = 1.25  # a panel may exceed its planned size by this factor before it is split

Total_co = TypeVar("Total_co", covariant=True)


@dataclass
class Work:
    """What a job is called with: one panel, and what goes with its rows."""

    A: Panel
    rows: slice  # the panel's rows in A, or in the sample
    workspace: Workspace = field(default_factory=Workspace)
    given: Array | None = None  # these rows of the array that was passed beside the job
    # What the job of the last pass left here, usually these rows of W. A job may replace it for the
    # next pass, but must expect to find None at any time.
    cache: Any = None


class Job(Protocol[Total_co]):
    """A function that a pass calls on every panel. It must pickle."""

    @property
    def name(self) -> str:
        """The name of the job's tasks on Dask's dashboard."""

    def __call__(self, work: Work) -> Total_co:
        """Return the panel's term of the total. `sums.py` says how the terms are added."""


@dataclass(frozen=True)
class Allowance:
    """The memory that a partition may use."""

    cached_rows: int  # how many of its first rows keep their `Work.cache` between passes
    kept_bytes: int  # the bytes of A that it may keep in memory
    compact: bool  # whether space is short enough to keep counts as small integers
    read_ahead: bool  # whether it may read its next band while it works on one
    slots: int | None  # how many of a worker's threads may work at once, if not all
    deferred_bytes: float  # the memory for deferred terms, beyond which they go to disk


@dataclass(frozen=True)
class Scope:
    """The settings of a pass that do not belong to its job."""

    sampling: Sampling | None = None  # the samples to keep, which are drawn if they are missing
    brought: int = 0  # how many of the samples, from the smallest, to send to the driver
    height: int = ONE_BLOCK  # a sum with more rows than this is deferred
    is_remote: bool = False  # whether the total is sent away, while deferred terms stay behind
    is_strict: bool = False  # whether a pass whose terms stay behind must keep no W, as in `Needs`

    def without_sample(self) -> "Scope":
        """Return the scope for a pass over a sample, which must not draw a sample of its own."""
        return replace(self, sampling=None, brought=0)


@dataclass(frozen=True)
class Partition:
    """A run of A's rows: how to read its bands, and those of them that are kept in memory."""

    bands: tuple[Band, ...]
    dtype: np.dtype[Any]
    panel_bytes: float  # the most that a panel may take, with `row_bytes` for each of its rows
    row_bytes: int
    kept: tuple[tuple[Panel, Trace], ...] = ()  # the leading bands, as `load` has read them
    top: int = 0  # the number of its first row
    # If the partition is sent as one long band, the rows at which `load` is to cut that up.
    cuts: tuple[int, ...] = ()

    def __sizeof__(self) -> int:
        return self.kept_bytes + self.carried

    @property
    def carried(self) -> int:
        """The bytes of A that are sent with the partition, from the driver's memory or disk."""
        return sum(band.carried for band in self.bands)

    @cached_property
    def kept_bytes(self) -> int:
        return sums.nbytes(self.kept)

    @cached_property
    def inputs(self) -> list[Key]:
        """The keys of the held or persisted Dask results that its reads need."""
        return list(frozenset().union(*(band.inputs for band in self.bands)))

    def probes(self, held: set[Key]) -> list[Key]:
        """Return the keys in `held` of its own chunks, which were read to estimate A's size."""
        reads = (read for band in self.bands for read in band.reads) if held else ()
        return list(held & {key for read in reads for key in read.probe_keys()})

    def panels(self, band: Panel, top: int) -> Iterator[tuple[Panel, slice]]:
        """Cut a band whose first row is `top` into panels, and yield each with its rows.

        The cuts do not depend on whether the band was kept in compact form, so neither do the
        result's bits.
        """
        height = band.shape[0]
        load = band.values.size * self.dtype.itemsize + height * self.row_bytes
        count = min(math.ceil(load / self.panel_bytes / _STRETCH), height)
        if count == 1:
            yield band.expanded(self.dtype), slice(top, top + height)
            return
        for start, stop in pairwise(height * i // max(count, 1) for i in range(count + 1)):
            yield band[start:stop].expanded(self.dtype), slice(top + start, top + stop)


@dataclass
class Cache:
    """What a pass leaves on a partition's worker for later use."""

    panels: dict[int, Any] = field(default_factory=dict)  # `Work.cache`, by first row
    sample: Tiers = field(default_factory=list)  # the partition's rows of the samples
    deferred: list[Deferred] = field(default_factory=list)  # indexed by `Deferred.slot`

    def __sizeof__(self) -> int:
        return sums.nbytes([self.panels, self.sample, self.deferred])


class Report(NamedTuple):
    """What the engine learns from a partition, beside the job's total."""

    traces: list[Trace]  # a record of the read of each band, with its checksum
    kept_bytes: int  # the bytes of A that were in memory already
    streamed_bytes: int  # the bytes of A that this pass had to read
    sampling: Sampling | None
    samples: int  # how many of its samples there was room for
    sample: Tiers  # its rows of the samples that `Scope.brought` asks for


@dataclass
class Output:
    """The result of a partition's task, or without a cache the sum of several such results."""

    total: tuple[Any, list[Report]]  # the job's total, and a report from each partition
    cache: Cache | None = None

    def __sizeof__(self) -> int:
        return sums.nbytes(self.total) + sys.getsizeof(self.cache)


@cache
def _slots(count: int) -> threading.Semaphore:
    """Return the one semaphore of this process that admits `count` tasks at a time."""
    return threading.Semaphore(count)


def _turn(allowance: Allowance) -> Any:
    """Return a context that waits until the worker has the memory for one more task."""
    return nullcontext() if allowance.slots is None else _slots(allowance.slots)


def load(
    partition: Partition,
    allowance: Allowance,
    check: Callable[[], object],
    inputs: Mapping[Key, Any],
) -> Partition:
    """Return the partition with as many of its leading bands in memory as its allowance permits.

    Every pass scans the bands in the same order, so evicting one for another would gain nothing.
    `check` is called before each read, and may raise to end the load.
    """
    bands = partition.bands[0].cut(partition.cuts) if partition.cuts else [*partition.bands]
    kept = []
    # `size_ratio` is the last band's actual size over its estimate, which predicts the next one's.
    room, size_ratio = allowance.kept_bytes, 1.0
    with _turn(allowance):
        for number, band in enumerate(bands):
            # Data that came from the driver takes its space anyway, and cannot be read again.
            resident = not band.reads or 2 * band.carried >= band.nbytes
            if number < len(partition.kept):
                panel, trace = partition.kept[number]
            elif resident or size_ratio * band.nbytes <= room:
                check()
                panel, trace = band.read(inputs)
                panel = panel.compact() if allowance.compact else panel
                size_ratio = panel.nbytes / max(band.nbytes, 1)
            else:
                break
            room -= panel.nbytes
            if room < 0 and not resident:
                break
            kept.append((panel, trace))
            # Only a band that no later load can drop may forget how to read itself.
            if resident and not (number and bands[number - 1].reads):
                bands[number] = replace(band, reads=(), carried=0)
    return replace(partition, bands=tuple(bands), kept=tuple(kept), cuts=())


def run(
    job: Job[Any] | Parcel | None,
    partition: Partition,
    earlier: Output | None,
    allowance: Allowance,
    scope: Scope,
    given: Partition | None,
    check: Callable[[int], object],
    inputs: Mapping[Key, Any],
) -> Output:
    """Run a job on each panel of a partition, and return the total with the next pass's cache.

    `earlier` is the partition's output from the last pass, whose cache this pass uses up. `given`
    reads the same rows of an array that goes beside A. With no job, only the samples are drawn.
    `check` is called after each panel with its number of rows, and may raise to end the run.
    """
    last = (earlier and earlier.cache) or Cache()
    last.deferred.clear()  # which frees their disk space
    traces, workspace, total = list[Trace](), Workspace(), None
    new = Cache(sample=last.sample if scope.sampling else [])
    job = job.opened(inputs) if isinstance(job, Parcel) else job
    deferred = deferring(scope.height, allowance.deferred_bytes)
    bands, top = _bands(partition, inputs, allowance.read_ahead, traces), partition.top
    if scope.sampling and not new.sample:
        places, new.sample = [band.rows for band in partition.bands], []
        layout = partition.dtype, partition.panel_bytes
        bands = scope.sampling.drawing(bands, places, *layout, new.sample)
    with _turn(allowance), single_threaded_blas(), recycling():
        beside = None if given is None else _bands(given, inputs, False, [])
        for band in bands:
            given_rows = None if beside is None else next(beside).values
            for A, rows in partition.panels(band, top):
                own = None if given_rows is None else given_rows[rows.start - top : rows.stop - top]
                work = Work(A, rows, workspace, own, last.panels.pop(rows.start, None))
                if job is not None:
                    total = sums.accumulate(total, deferred(job(work)), workspace)
                if work.cache is not None and rows.stop - partition.top <= allowance.cached_rows:
                    new.panels[rows.start] = work.cache
                del A, work
                check(rows.stop - rows.start)
            top += band.shape[0]
            del band  # before the next one is read
    report = Report(
        traces,
        partition.kept_bytes,
        sum(max(band.nbytes, 1) for band in partition.bands[len(partition.kept) :]),
        scope.sampling,
        len(new.sample),
        new.sample[: scope.brought],
    )
    total = left_behind(total, new.deferred, scope.height) if scope.is_remote else total
    if new.deferred and scope.is_strict:
        new.panels.clear()
    return Output((total, [report]), new)


def sample_of(partition: Partition, number: int, drawn: Output) -> Partition:
    """Return a partition of the rows of sample `number` that `drawn` holds.

    The rows are numbered consecutively from the first row of `partition`.
    """
    assert drawn.cache is not None
    return made_of(partition, chain(*drawn.cache.sample[: number + 1]))


def joined(*parts: Partition) -> Partition:
    """Join neighbouring partitions of a sample, stacking small panels into efficient ones."""
    runs, size = list[list[Panel]](), math.inf
    for panel, _ in chain(*(part.kept for part in parts)):
        if (size := size + panel.nbytes) > parts[0].panel_bytes:
            runs, size = [*runs, []], panel.nbytes
        runs[-1].append(panel)
    return made_of(parts[0], map(stacked, runs))


def made_of(like: Partition, panels: Iterable[Panel]) -> Partition:
    """Return a partition with the settings of `like`, whose only rows are these panels."""
    return replace(like, bands=(), kept=tuple((panel, Trace()) for panel in panels))


def _bands(
    partition: Partition, inputs: Mapping[Key, Any], ahead: bool, traces: list[Trace]
) -> Iterator[Panel]:
    """Yield the kept bands, then read and yield the rest. Append each one's trace to `traces`."""

    def noted(read: tuple[Panel, Trace]) -> Panel:
        traces.append(read[1])
        return read[0]

    streamed = partition.bands[len(partition.kept) :]
    yield from map(noted, partition.kept)
    yield from map(noted, (read_ahead if ahead else map)(lambda band: band.read(inputs), streamed))
