"""How a process's memory is shared out. Nothing here reads data.

Whatever changes the result's bits (where panels are cut, which keep their state) follows from
the limit alone. The memory in use right now decides only how many panels are read again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from dask.utils import parse_bytes
from distributed.system import MEMORY_LIMIT

from dnmf._kernels.sparse import strip_lanes
from dnmf._threads import thread_count

_INTERPRETER = 300e6  # Python, its libraries and the compiled kernels
_COMPILER = 80e6  # of that, what is still to come when a fit starts
_SPILL = 0.65  # a Dask worker starts to spill at 70% of its limit,
_PAUSE = 0.8  # and pauses at 80%
_DRIVER_COPIES = 8  # of H: the best, two for momentum, products, and those in transit


def in_units(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.0f} bytes"


@dataclass(frozen=True)
class Footprint:
    """What a job takes beside A."""

    factor: int  # bytes of H, or of a product of its shape
    state_row: int  # bytes for each row of A, kept from pass to pass
    work_row: int  # bytes for each row of a panel while it is worked on

    @classmethod
    def of(cls, columns: int, width: int, dtype: np.dtype[Any]) -> "Footprint":
        row, lanes = width * dtype.itemsize, strip_lanes(width, dtype)
        return cls(columns * -(-width // lanes) * lanes * dtype.itemsize, 2 * row, 6 * row)


@dataclass(frozen=True)
class Host:
    """A process that holds panels."""

    name: str
    threads: int
    limit: int
    used: int
    is_driver: bool = False

    @classmethod
    def here(cls, memory_limit: str | int | None = None) -> "Host":
        if memory_limit is not None:  # a budget for the fit, whatever else the process holds
            return cls("this process", thread_count(), parse_bytes(memory_limit), 0, True)
        used = psutil.Process().memory_info().rss
        used = max(used, MEMORY_LIMIT - psutil.virtual_memory().available)
        return cls("this process", thread_count(), MEMORY_LIMIT, used, True)

    @property
    def _fixed(self) -> float:
        return min(_INTERPRETER, 0.45 * self.limit)

    @property
    def most(self) -> int:
        """What a fit may take for a moment."""
        return int(_PAUSE * self.limit - self._fixed)

    @property
    def room(self) -> int:
        """What a fit may hold for long."""
        return self.most if self.is_driver else int(_SPILL * self.limit - self._fixed)

    def for_factors(self, footprint: Footprint, lanes: int) -> int:
        return footprint.factor * (2 * lanes + (_DRIVER_COPIES if self.is_driver else 3))

    def lanes(self, footprint: Footprint, chunk: float) -> int:
        """How many threads have the memory to work at once."""
        spare = self.most - self.for_factors(footprint, 0)
        return int(np.clip(spare // (2 * footprint.factor + 3 * chunk), 1, self.threads))

    def check_factors(self, footprint: Footprint) -> None:
        needed = self.for_factors(footprint, 1)
        if needed > self.most:
            raise ValueError(
                f"H takes {in_units(footprint.factor)}, and {in_units(needed)} with its working "
                f"copies, but {self._capacity()}. Lower r, drop rare columns, or add memory."
            )

    def check_chunk(self, footprint: Footprint, chunk: float) -> None:
        if 1.5 * chunk + self.for_factors(footprint, 1) > self.most:
            raise ValueError(
                f"One chunk of the input takes {in_units(chunk)}, and more while it is read, but "
                f"{self._capacity()}. Store the input in smaller chunks (`rechunk` does not help, "
                "as it reads the same ones), or add memory."
            )

    def _capacity(self) -> str:
        return (
            f"{self.name} has a memory limit of {in_units(self.limit)}, of which a fit can use "
            f"{in_units(self.most)}"
        )


@dataclass(frozen=True)
class Allowance:
    """What one host may do."""

    lanes: int
    read_ahead: bool
    state_rows: int  # rows of A whose state it may keep
    room: int  # bytes for that state and for panels

    @classmethod
    def of(cls, host: Host, footprint: Footprint, lanes: int, panel: float) -> "Allowance":
        """`panel` is the most bytes that a panel takes while it is worked on."""
        spare = host.room - host.for_factors(footprint, lanes)
        read_ahead = 4 * panel * lanes <= spare
        spare -= int((4 if read_ahead else 3) * panel * lanes)
        taken = max(0, host.used + _COMPILER - _INTERPRETER)
        return cls(lanes, read_ahead, max(0, spare) // footprint.state_row, int(spare - taken))
