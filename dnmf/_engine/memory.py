"""How much memory a process has, and how a fit shares it out. Nothing here reads data.

A *host* is a process that works on A: a Dask worker, or the *driver*, which called dnmf.

Every choice that changes the result's bits (where A's rows are cut, and which of them keep their W
between passes) follows from the memory limits alone. The memory that is in use right now decides
only how much of A is kept, and how much is read again in each pass.
"""

import os
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from dnmf._kernels.jit import is_warm
from dnmf._kernels.simd import REGISTER_BYTES
from dnmf._kernels.sparse import strip_lanes
from dnmf._threads import thread_count

_INTERPRETER = 300e6  # the bytes that Python, its libraries and the compiled kernels take
_COMPILER = 80e6  # the part of those bytes that is not in use until the kernels are loaded
# A Dask worker spills once its process takes 70% of its limit, or its results alone take 60%. It
# pauses at 80%. The first two fractions here stay a little under Dask's.
_SPILL = 0.65
_TARGET = 0.58
_PAUSE = 0.8
# The driver's arrays of H's size: the best H, two for momentum, products, and those in transit.
_DRIVER_COPIES = 8
_WORKER_COPIES = 3  # a worker's: the job's H, the worker's sum, and one in transit
FAR_SMALLER = 4  # a worker with under 1/4 of the typical memory is left out of a plan

# The files that hold memory limits, by cgroup controller. Version 2 of cgroups names no controller.
_CGROUP_LIMITS = {
    "": ("memory.max", "memory.high"),
    "memory": ("memory.limit_in_bytes", "memory.soft_limit_in_bytes"),
}

_process = cache(psutil.Process)


@cache
def machine_limit(
    cgroups: Path = Path("/sys/fs/cgroup"), memberships: Path = Path("/proc/self/cgroup")
) -> int:
    """Return the machine's memory in bytes, or the lowest limit that applies to this process.

    A container's limit is on the root cgroup, while that of systemd or Slurm is on a nested one.
    """
    limits, groups = [psutil.virtual_memory().total], dict[str, str]()
    with suppress(OSError):
        for line in memberships.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, names in _CGROUP_LIMITS.items():
        own = Path(groups.get(controller, "").lstrip("/"))
        for folder, name in product((own, *own.parents), names):
            with suppress(OSError, ValueError):  # "max" is no limit
                limits.append(int((cgroups / controller / folder / name).read_text()))
    with suppress(AttributeError):  # not on macOS or Windows
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


def in_use() -> int:
    """Return the bytes that this process will be using once the kernels are loaded."""
    return _process(os.getpid()).memory_info().rss + (0 if is_warm() else int(_COMPILER))


def in_units(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.0f} bytes"


class Needs(NamedTuple):
    """What a method tells the engine about its jobs, so that the engine can plan their memory."""

    # The combined width of the job's sums that have a row for each column of A: r for AᵀW alone.
    sums: int
    W: int  # the width of what a job keeps for each row of A between passes
    # The option that rules out cutting H into blocks, if any does, in the words of an error
    # message.
    whole_for: str | None = None
    # The height of H's blocks if H is cut already. That height is kept if there is room for it.
    height: int | None = None
    # Whether the update of H goes wrong unless all its sums, such as AᵀW and WᵀW, come from the
    # same W. A lost partition is run again without the W that it had kept from the pass before, so
    # it repeats its sums exactly only if passes keep no W.
    is_strict: bool = True
    # The bytes in the widest SIMD register of any host. Sums are padded to whole registers.
    register: int = REGISTER_BYTES


@dataclass(frozen=True)
class Footprint:
    """The memory that a job needs in addition to A itself."""

    factor: int  # the bytes of H or of a sum of its shape, or of one block if H is in blocks
    cached_row: int  # bytes for each row of A, kept from pass to pass
    work_row: int  # bytes for each row of a panel while it is worked on
    # Further bytes for each thread if H is in blocks. It is 0 exactly if H is whole.
    lookup: int = 0

    @classmethod
    def of(cls, columns: int, needs: Needs, dtype: np.dtype[Any], scratch: int = 0) -> "Footprint":
        """Return the footprint of jobs with these needs on a matrix of so many columns.

        `scratch` is the number of arrays that a job makes in the shape of a dense panel.
        """
        size, lanes = dtype.itemsize, strip_lanes(needs.sums, dtype, needs.register)
        factor = columns * -(-needs.sums // lanes) * lanes * size
        # With momentum a row keeps two versions of its W. It is allowed six arrays of work space.
        return cls(factor, 2 * needs.W * size, (6 * needs.sums + scratch * columns) * size)

    def in_blocks(self, height: int, columns: int) -> "Footprint":
        """Return this footprint for an H that is cut into blocks of `height` of its `columns`.

        A thread then holds three blocks at a time, and two float64 sums for each column of A.
        """
        block = self.factor // columns * height
        return replace(self, factor=block, lookup=16 * columns + 3 * block)


@dataclass(frozen=True)
class Host:
    """A process that runs partitions: a Dask worker, or this one."""

    name: str  # the worker's address, or "this process"
    threads: int
    limit: int  # the memory limit in bytes
    used: int  # the bytes that were in use when the call first saw this host
    is_driver: bool = False
    register: int = REGISTER_BYTES  # the bytes in one of its SIMD registers

    @classmethod
    def here(cls, memory_limit: int | None = None) -> "Host":
        """Describe this process, with the user's `memory_limit` or else the machine's."""
        if memory_limit is not None:  # a budget for the fit, whatever else the process holds
            return cls("this process", thread_count(), memory_limit, 0, True)
        used = max(in_use(), machine_limit() - psutil.virtual_memory().available)
        return cls("this process", thread_count(), machine_limit(), used, True)

    @property
    def _fixed(self) -> float:
        """The bytes set aside for Python itself, capped so that a small limit leaves some room."""
        # The driver's cap is lower: a small budget there is meant for the fit alone, while a
        # worker's limit always counts Python too.
        return min(_INTERPRETER, (0.45 if self.is_driver else 0.6) * self.limit)

    @property
    def most(self) -> int:
        """The bytes that a fit may take for a moment, without making a worker pause."""
        return int(_PAUSE * self.limit - min(self._fixed, 0.45 * self.limit))

    @property
    def room(self) -> int:
        """The bytes that a fit may hold for long, without making a worker spill."""
        if self.is_driver:
            return self.most
        return int(min(_SPILL * self.limit - self._fixed, _TARGET * self.limit))

    @property
    def margin(self) -> float:
        """The bytes that a fit counts on even if reading A leaves none of `room` free."""
        return self.limit / 20

    @property
    def taken(self) -> int:
        """The bytes of `room` that something else was using when the fit began."""
        return int(max(0, self.used - _INTERPRETER))

    def for_factors(self, footprint: Footprint, threads: int, partitions: int) -> int:
        """Return the bytes for all arrays of H's size, with so many threads and partitions.

        Besides the process's own copies, each thread has H laid out for the products, and each
        partition has its sum.
        """
        copies = _DRIVER_COPIES if self.is_driver else _WORKER_COPIES
        return footprint.factor * (copies + threads + partitions) + footprint.lookup * threads

    def slots(self, footprint: Footprint, chunk: float) -> int:
        """Return how many threads have the memory to work at once, on chunks of `chunk` bytes."""
        spare = self.most - self.for_factors(footprint, 0, 0)
        # A thread has a copy of H and a sum, and is allowed three chunks' worth for its reads.
        each = 2 * footprint.factor + footprint.lookup + 3 * chunk
        return max(1, min(int(spare // each), self.threads))

    def holds(self, footprint: Footprint, chunk: float) -> bool:
        """Return whether one thread can work here, with half a chunk to spare for reading one."""
        return 1.5 * chunk + self.for_factors(footprint, 1, 1) <= self.most

    def check(self, footprint: Footprint, chunk: float = 0, whole_for: str | None = None) -> None:
        """Raise an error that names the cause and the remedy, unless `holds` is true."""
        if self.holds(footprint, chunk):
            return
        needed = self.for_factors(footprint, 1, 1)
        enough = bisect_left(
            range(2**60), True, key=lambda limit: replace(self, limit=limit).holds(footprint, chunk)
        )
        capacity = (
            f"{self.name} has a memory limit of {in_units(self.limit)}, of which a fit can use "
            f"{in_units(self.most)}"
        )
        more = f"raise the limit to {in_units(1.01 * enough)}"  # it must not be rounded down
        if needed > self.most:
            what = "The least block of H" if footprint.lookup else "H"
            why = f" H can be fitted in blocks, but not with {whole_for}." if whole_for else ""
            raise ValueError(
                f"{what} takes {in_units(footprint.factor)}, and {in_units(needed)} with its "
                f"working copies, but {capacity}. Lower r, drop rare columns, or {more}.{why}"
            )
        raise ValueError(
            f"One chunk of the input takes {in_units(chunk)}, and more while it is read, but "
            f"{capacity}. Store the input in smaller chunks (`rechunk` does not help, as it "
            f"reads the same ones), or {more}."
        )


def typical(hosts: list[Host]) -> Host:
    """Return the host with the median memory limit per thread, where each thread counts once."""
    rising = sorted(hosts, key=lambda host: host.limit / host.threads)
    threads = np.cumsum([host.threads for host in rising])
    return rising[threads.searchsorted(threads[-1] / 2, "right")]
