"""The two tasks of a partition: load what is to be kept of it, and run a job on its panels.

The same code runs on a Dask worker and on a thread of this process.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import chain, pairwise
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dnmf._dask import Key
from dnmf._engine import sums
from dnmf._engine.bands import Band, Trace
from dnmf._engine.deferred import Deferred, Product
from dnmf._engine.panels import Panel, as_sparse, stacked
from dnmf._engine.rounded import RoundedPanel
from dnmf._kernels.survey import Stream, uniform
from dnmf._kernels.workspace import Workspace, recycling
from dnmf._storage.scratch import Scratch
from dnmf._threads import read_ahead, single_threaded_blas
from dnmf._types import Array

_STRETCH = 1.25  # a panel may be this much too large, sooner than be halved
FAN_IN = 4  # totals that are added at once, and so the most that the driver gathers

Total_co = TypeVar("Total_co", covariant=True)


@dataclass
class Work:
    """One panel, as a job sees it."""

    A: Panel
    rows: slice
    workspace: Workspace = field(default_factory=Workspace)
    given: Array | None = None  # these rows of the array that was passed beside the job
    cache: Any = None  # whatever the last job left here. It may be lost at any time
    deferred: Product | None = None  # for `Engine.by_blocks`, after this pass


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
    deferred_bytes: float  # of W, and of A's entries; the rest goes to disk


@dataclass(frozen=True)
class Sampling:
    """Uniform samples of the rows, each within the next. A row's number decides where it falls."""

    seed: int
    fractions: tuple[float, ...]
    most_bytes: float = math.inf  # in a partition; beyond it, the largest samples are given up
    rounded: float = 0.0  # a last fraction that fits only if each entry is kept in one byte

    def kept(self, rows: Panel) -> Panel:
        return RoundedPanel.of(rows) if self.rounded else rows

    def keys(self, rows: slice) -> Array:
        return uniform(self.seed, Stream.SAMPLE, rows, 1, np.float64, 0, 1).ravel()


@dataclass(frozen=True)
class Scope:
    """Which rows a pass covers."""

    sampling: Sampling | None = None  # the sample is drawn if it is missing, and kept
    sample: int | None = None  # only the rows below this one of its fractions
    notes_columns: bool = False  # whether to report those that the partition touches


@dataclass(frozen=True)
class Partition:
    bands: tuple[Band, ...]
    dtype: np.dtype[Any]
    panel_bytes: float  # the most that a panel may take, with `row_bytes` for each of its rows
    row_bytes: int
    kept: tuple[tuple[Panel, Trace], ...] = ()  # the first bands

    def __sizeof__(self) -> int:
        return self.kept_bytes + sum(band.carried for band in self.bands)

    @cached_property
    def kept_bytes(self) -> int:
        return sums.nbytes(self.kept)

    @property
    def inputs(self) -> list[Key]:
        return list(frozenset().union(*(band.inputs for band in self.bands)))

    def probes(self, held: set[Key]) -> list[Key]:
        reads = (read for band in self.bands for read in band.reads) if held else ()
        return list(held & {read.probe_key(p) for read in reads for row in read.grid for p in row})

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
    sample: list[list[Panel]] | None = None  # for each fraction, panels of the rows that it adds
    deferred: Deferred = field(default_factory=Deferred)

    def __sizeof__(self) -> int:
        return sums.nbytes([self.panels, self.sample, self.deferred])


class Report(NamedTuple):
    """What the engine learns from a partition, beside the job's total."""

    traces: list[Trace]  # of each band that this pass saw
    kept_bands: int
    kept_bytes: int
    samples: int  # how many there was room for
    touched: Any  # a bit for each column, if the scope asks for that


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
    inputs: Mapping[Key, Any],
    check: Callable[[], object] = bool,
) -> Partition:
    """Keep the first bands, as far as they fit. A cyclic scan gains nothing from turnover.

    `check` is called before each read, and may raise to end the load.
    """
    bands, kept = list(partition.bands), []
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
    return replace(partition, bands=tuple(bands), kept=tuple(kept))


def run(
    job: Job[Any],
    partition: Partition,
    earlier: Output | None,
    allowance: Allowance,
    scope: Scope,
    given: Partition | None,
    inputs: Mapping[Key, Any],
) -> Output:
    last = (earlier and earlier.cache) or Cache()
    traces, workspace, total = list[Trace](), Workspace(), None
    new, touched = Cache(sample=last.sample if scope.sampling else None), None
    scratches = Scratch(allowance.deferred_bytes), Scratch(allowance.deferred_bytes)
    bands = _bands(partition, inputs, allowance.read_ahead, traces)
    top = first = partition.bands[0].rows.start
    if scope.sampling and new.sample is None:
        bands = _drawing(bands, scope.sampling, partition, new)
    with _turn(allowance), single_threaded_blas(), recycling():
        if scope.sample is not None:
            while new.sample is None:  # it was lost with a worker
                next(bands, None)
            bands = chain(*new.sample[: scope.sample + 1])
        beside = None if given is None else _bands(given, inputs, False, [])
        for band in bands:
            given_rows = None if beside is None else next(beside).values
            for A, rows in partition.panels(band, top):
                own = None if given_rows is None else given_rows[rows.start - top : rows.stop - top]
                work = Work(A, rows, workspace, own, last.panels.pop(rows.start, None))
                total = sums.accumulate(total, job(work), workspace)
                if work.cache is not None and rows.stop - first <= allowance.cached_rows:
                    new.panels[rows.start] = work.cache
                if work.deferred:
                    new.deferred = new.deferred.plus(work.deferred, *scratches)
                if scope.notes_columns:
                    touched = np.zeros(A.shape[1], bool) if touched is None else touched
                    touched[as_sparse(A).indices] = True
                del A, work
            top += band.shape[0]
            del band  # before the next one is read
    bits = None if touched is None else np.packbits(touched)
    report = Report(traces, len(partition.kept), partition.kept_bytes, len(new.sample or ()), bits)
    return Output((total, [report]), new)


def _bands(
    partition: Partition, inputs: Mapping[Key, Any], ahead: bool, traces: list[Trace]
) -> Iterator[Panel]:
    def noted(read: tuple[Panel, Trace]) -> Panel:
        traces.append(read[1])
        return read[0]

    streamed = partition.bands[len(partition.kept) :]
    yield from map(noted, partition.kept)
    yield from map(noted, (read_ahead if ahead else map)(lambda band: band.read(inputs), streamed))


def _drawing(
    bands: Iterator[Panel], sampling: Sampling, partition: Partition, cache: Cache
) -> Iterator[Panel]:
    """Pass the bands on, and leave their sample in the cache at the end.

    Its pieces are stacked a panel at a time, so that it never lies in memory twice.
    """
    tiers: list[list[Panel]] = [[] for _ in sampling.fractions]
    loose: list[list[Panel]] = [[] for _ in sampling.fractions]
    for planned in partition.bands:
        band = next(bands)
        tier_of = np.searchsorted(sampling.fractions, sampling.keys(planned.rows), "right")
        for tier, pieces in enumerate(loose):
            drawn = band[np.flatnonzero(tier_of == tier)].expanded(partition.dtype)
            pieces.append(sampling.kept(drawn))
            if sums.nbytes(pieces) >= partition.panel_bytes or planned is partition.bands[-1]:
                tiers[tier].append(stacked(pieces))
                pieces.clear()
        while len(tiers) > 1 and sums.nbytes([tiers, loose]) > sampling.most_bytes:
            del tiers[-1], loose[-1]  # A is larger than the plan guessed
        yield band
        del band
    cache.sample = tiers
