"""The two tasks of a partition: load what is to be kept of it, and run a job on its panels.

The same code runs on a Dask worker and on a thread of this process.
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

_STRETCH = 1.25  # a panel may be this much too large, sooner than be halved

Total_co = TypeVar("Total_co", covariant=True)


@dataclass
class Work:
    """One panel, as a job sees it."""

    A: Panel
    rows: slice
    workspace: Workspace = field(default_factory=Workspace)
    given: Array | None = None  # these rows of the array that was passed beside the job
    cache: Any = None  # whatever the last job left here. It may be lost at any time


class Job(Protocol[Total_co]):
    @property
    def name(self) -> str:
        """What its tasks are called on the dashboard."""

    def __call__(self, work: Work) -> Total_co:
        """The panel's term of the total; see `sums`."""


@dataclass(frozen=True)
class Allowance:
    """The memory that a partition may use."""

    cached_rows: int  # rows whose `Work.cache` is kept
    kept_bytes: int  # of A
    compact: bool  # whether space is short enough to keep counts as small integers
    read_ahead: bool
    slots: int | None  # how many of a worker's threads may work at once, if not all
    deferred_bytes: float  # of the terms that a pass defers; the rest of them go to disk


@dataclass(frozen=True)
class Scope:
    """What a pass does beside its job."""

    sampling: Sampling | None = None  # the sample is drawn if it is missing, and kept
    brought: int = 0  # how many of its tiers to report
    height: int = ONE_BLOCK  # a sum with more rows than this is deferred
    is_remote: bool = False  # whether its total leaves this process, which deferred terms do not

    def without_sample(self) -> "Scope":
        """For a pass over a sample, which draws none of its own."""
        return replace(self, sampling=None, brought=0)


@dataclass(frozen=True)
class Partition:
    bands: tuple[Band, ...]
    dtype: np.dtype[Any]
    panel_bytes: float  # the most that a panel may take, with `row_bytes` for each of its rows
    row_bytes: int
    kept: tuple[tuple[Panel, Trace], ...] = ()  # the first bands
    top: int = 0  # the number of its first row
    cuts: tuple[int, ...] = ()  # the edges of its bands, if it travels as one that `load` cuts up

    def __sizeof__(self) -> int:
        return self.kept_bytes + self.carried

    @property
    def carried(self) -> int:
        """The bytes of data that travel with it, from the driver's memory or disk."""
        return sum(band.carried for band in self.bands)

    @cached_property
    def kept_bytes(self) -> int:
        return sums.nbytes(self.kept)

    @cached_property
    def inputs(self) -> list[Key]:
        return list(frozenset().union(*(band.inputs for band in self.bands)))

    def probes(self, held: set[Key]) -> list[Key]:
        reads = (read for band in self.bands for read in band.reads) if held else ()
        return list(held & {key for read in reads for key in read.probe_keys()})

    def panels(self, band: Panel, top: int) -> Iterator[tuple[Panel, slice]]:
        """Cut a band whose first row is `top`. How it was kept must not move the cuts."""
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
    """What one pass leaves for the next."""

    panels: dict[int, Any] = field(default_factory=dict)  # `Work.cache`, by first row
    sample: Tiers = field(default_factory=list)
    deferred: list[Deferred] = field(default_factory=list)  # by their slots

    def __sizeof__(self) -> int:
        return sums.nbytes([self.panels, self.sample, self.deferred])


class Report(NamedTuple):
    """What the engine learns from a partition, beside the job's total."""

    traces: list[Trace]  # of each band
    kept_bytes: int
    streamed_bytes: int
    sampling: Sampling | None
    samples: int  # how many of its samples there was room for
    sample: Tiers  # as far as the scope asks for it


@dataclass
class Output:
    total: tuple[Any, list[Report]]
    cache: Cache | None = None

    def __sizeof__(self) -> int:
        return sums.nbytes(self.total) + sys.getsizeof(self.cache)


@cache
def _slots(count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


def _turn(allowance: Allowance) -> Any:
    return nullcontext() if allowance.slots is None else _slots(allowance.slots)


def load(
    partition: Partition,
    allowance: Allowance,
    check: Callable[[], object],
    inputs: Mapping[Key, Any],
) -> Partition:
    """Keep the first bands, as far as they fit. A cyclic scan gains nothing from turnover.

    `check` is called before each read, and may raise to end the load.
    """
    bands, kept = (
        partition.bands[0].cut(partition.cuts) if partition.cuts else [*partition.bands],
        [],
    )
    room, shrinkage = allowance.kept_bytes, 1.0
    with _turn(allowance):
        for number, band in enumerate(bands):
            # Data that came from the driver takes its space anyway, and cannot be read again.
            resident = not band.reads or 2 * band.carried >= band.nbytes
            if number < len(partition.kept):
                panel, trace = partition.kept[number]
            elif resident or shrinkage * band.nbytes <= room:
                check()
                panel, trace = band.read(inputs)
                panel = panel.compact() if allowance.compact else panel
                shrinkage = panel.nbytes / max(band.nbytes, 1)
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
    """With no job, it only draws the sample.

    `check` is told how many rows each panel had, and may raise to end the run.
    """
    last = (earlier and earlier.cache) or Cache()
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
    return Output(
        (left_behind(total, new.deferred, scope.height) if scope.is_remote else total, [report]),
        new,
    )


def sample_of(partition: Partition, number: int, drawn: Output) -> Partition:
    """Its part of a sample, as a partition of its own. The rows are numbered from its top."""
    assert drawn.cache is not None
    return made_of(partition, chain(*drawn.cache.sample[: number + 1]))


def joined(*parts: Partition) -> Partition:
    """Neighbouring parts of a sample as one, in panels that are large enough to be efficient."""
    runs, size = list[list[Panel]](), math.inf
    for panel, _ in chain(*(part.kept for part in parts)):
        if (size := size + panel.nbytes) > parts[0].panel_bytes:
            runs, size = [*runs, []], panel.nbytes
        runs[-1].append(panel)
    return made_of(parts[0], map(stacked, runs))


def made_of(like: Partition, panels: Iterable[Panel]) -> Partition:
    return replace(like, bands=(), kept=tuple((panel, Trace()) for panel in panels))


def _bands(
    partition: Partition, inputs: Mapping[Key, Any], ahead: bool, traces: list[Trace]
) -> Iterator[Panel]:
    def noted(read: tuple[Panel, Trace]) -> Panel:
        traces.append(read[1])
        return read[0]

    streamed = partition.bands[len(partition.kept) :]
    yield from map(noted, partition.kept)
    yield from map(noted, (read_ahead if ahead else map)(lambda band: band.read(inputs), streamed))
