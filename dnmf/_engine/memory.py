"""How a process's memory is shared out. Nothing here reads data.

Whatever changes the result's bits (where panels are cut, which keep their W) follows from the
limit alone. The memory in use right now decides only how many bands are read again.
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

_INTERPRETER = 300e6  # Python, its libraries and the compiled kernels
_COMPILER = 80e6  # of that, what is still to come when a process starts its first fit
_SPILL = 0.65  # a Dask worker starts to spill at 70% of its limit,
_TARGET = 0.58  # or once its results alone take 60%,
_PAUSE = 0.8  # and pauses at 80%
_DRIVER_COPIES = 8  # of H: the best, two for momentum, products, and those in transit
_WORKER_COPIES = 3  # the job's, the worker's sum, and one in transit
FAR_SMALLER = 4  # a worker with this many times less memory than is typical has no say in a plan

_CGROUP_LIMITS = {  # by controller: the second version of cgroups names none
    "": ("memory.max", "memory.high"),
    "memory": ("memory.limit_in_bytes", "memory.soft_limit_in_bytes"),
}

_process = cache(psutil.Process)


@cache
def machine_limit(
    cgroups: Path = Path("/sys/fs/cgroup"), memberships: Path = Path("/proc/self/cgroup")
) -> int:
    """The machine's memory, or the lowest limit of a cgroup that this process is in.

    A container's limit is on the root group. That of systemd or Slurm is on a nested one.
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
    """This process's memory, as it will be once the kernels are loaded."""
    return _process(os.getpid()).memory_info().rss + (0 if is_warm() else int(_COMPILER))


def in_units(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.0f} bytes"


class Needs(NamedTuple):
    """What the jobs of a call declare to the engine, before it plans."""

    sums: int  # the columns of all the sums that have a row for each column of A
    W: int  # the columns of what they keep for each row of A
    whole_for: str | None = None  # what rules out blocks, if anything does, as an error names it
    height: int | None = None  # of H's blocks if H is cut already, which it stays if there is room
    # Whether H's step goes wrong unless all its sums are of one and the same W. A lost partition
    # is run again without the W that it kept, so it gives the same sums only if it kept none.
    is_strict: bool = True
    register: int = REGISTER_BYTES  # the widest of any host. Sums are padded to whole registers


@dataclass(frozen=True)
class Footprint:
    """What a job takes beside A."""

    factor: int  # bytes of H or of a sum of its shape; or of one block of them
    cached_row: int  # bytes for each row of A, kept from pass to pass
    work_row: int  # bytes for each row of a panel while it is worked on
    lookup: int = 0  # further bytes in each thread, where H is in blocks

    @classmethod
    def of(cls, columns: int, needs: Needs, dtype: np.dtype[Any], scratch: int = 0) -> "Footprint":
        """`scratch` is the number of arrays that a job makes in the shape of a dense panel."""
        size, lanes = dtype.itemsize, strip_lanes(needs.sums, dtype, needs.register)
        factor = columns * -(-needs.sums // lanes) * lanes * size
        return cls(factor, 2 * needs.W * size, (6 * needs.sums + scratch * columns) * size)

    def in_blocks(self, height: int, columns: int) -> "Footprint":
        """The same where H is in blocks of this height.

        A thread then holds a few blocks at a time, and two float64 sums for each column of A.
        """
        block = self.factor // columns * height
        return replace(self, factor=block, lookup=16 * columns + 3 * block)


@dataclass(frozen=True)
class Host:
    """A process that runs partitions: a Dask worker, or this one."""

    name: str
    threads: int
    limit: int
    used: int
    is_driver: bool = False
    register: int = REGISTER_BYTES

    @classmethod
    def here(cls, memory_limit: int | None = None) -> "Host":
        if memory_limit is not None:  # a budget for the fit, whatever else the process holds
            return cls("this process", thread_count(), memory_limit, 0, True)
        used = max(in_use(), machine_limit() - psutil.virtual_memory().available)
        return cls("this process", thread_count(), machine_limit(), used, True)

    @property
    def _fixed(self) -> float:
        # A small budget is for the fit alone, but a worker's limit always counts Python too.
        return min(_INTERPRETER, (0.45 if self.is_driver else 0.6) * self.limit)

    @property
    def most(self) -> int:
        """What a fit may take for a moment."""
        return int(_PAUSE * self.limit - min(self._fixed, 0.45 * self.limit))

    @property
    def room(self) -> int:
        """What a fit may hold for long."""
        if self.is_driver:
            return self.most
        return int(min(_SPILL * self.limit - self._fixed, _TARGET * self.limit))

    @property
    def margin(self) -> float:
        """What a fit may count on even where its reads take all of the room."""
        return self.limit / 20

    @property
    def taken(self) -> int:
        """The part of the room that something else was using when the fit began."""
        return int(max(0, self.used - _INTERPRETER))

    def for_factors(self, footprint: Footprint, threads: int, partitions: int) -> int:
        """Each thread has a copy of H laid out for the products, and each partition a total."""
        copies = _DRIVER_COPIES if self.is_driver else _WORKER_COPIES
        return footprint.factor * (copies + threads + partitions) + footprint.lookup * threads

    def slots(self, footprint: Footprint, chunk: float) -> int:
        """How many threads have the memory to work at once."""
        spare = self.most - self.for_factors(footprint, 0, 0)
        each = 2 * footprint.factor + footprint.lookup + 3 * chunk
        return max(1, min(int(spare // each), self.threads))

    def holds(self, footprint: Footprint, chunk: float) -> bool:
        return 1.5 * chunk + self.for_factors(footprint, 1, 1) <= self.most

    def check(self, footprint: Footprint, chunk: float = 0, whole_for: str | None = None) -> None:
        """Raise an error that tells what to do, unless it `holds` these."""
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
    """The one with the median limit for each thread, where each thread counts once."""
    rising = sorted(hosts, key=lambda host: host.limit / host.threads)
    threads = np.cumsum([host.threads for host in rising])
    return rising[threads.searchsorted(threads[-1] / 2, "right")]
