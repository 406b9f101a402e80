"""A tall zarr array that many workers fill at once, each with its own rows.

A stored chunk must be written whole, and by one writer. So the rows at either end of a worker's
share stay in its total, until the sum of the totals brings them together with their neighbours.
"""

import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._formats.places import Place
from dnmf._formats.stored import store
from dnmf._kernels.survey import hash_dense
from dnmf._types import Array

_FEW_FILES = 10_000
_CHUNK_BYTES = (1_000_000, 8_000_000)


@dataclass(frozen=True)
class Writer:
    """Writes only if the marker file holds its token.

    So a worker with another disk at that path writes nothing, nor does a task of an earlier pass.
    """

    array: Any
    marker: Place
    token: bytes

    def __call__(self, first_row: int, block: Array) -> "Written":
        checksum = int(hash_dense(block, first_row, False))
        return Written(self, 0, (), 0) + Written(self, 0, ((first_row, block),), checksum)

    def write(self, first_row: int, block: Array) -> int:
        """Return how many rows were written."""
        try:
            if self.marker.read_bytes() != self.token:
                return 0
        except OSError:
            return 0
        with self.marker.parent.parent.reaching():
            self.array[first_row : first_row + len(block)] = block
        return len(block)


@dataclass(frozen=True)
class Written:
    writer: Writer
    rows: int
    loose: tuple[tuple[int, Array], ...]  # first rows and blocks, too short for a chunk
    checksum: int

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for _, block in self.loose)

    def __add__(self, below: "Written") -> "Written":
        runs = list(self.loose)
        for first, block in below.loose:
            if runs and runs[-1][0] + len(runs[-1][1]) == first:
                first, block = runs[-1][0], np.concatenate([runs.pop()[1], block])
            runs.append((first, block))
        array, rows, loose = self.writer.array, self.rows + below.rows, []
        for first, block in runs:
            start, stop = -first % array.chunks[0], len(block)
            if first + stop < array.shape[0]:
                stop -= (first + stop) % array.chunks[0]
            if start >= stop:
                loose.append((first, block))
                continue
            rows += self.writer.write(first + start, block[start:stop])
            ends = (first, block[:start]), (first + stop, block[stop:])
            loose += [(top, end.copy()) for top, end in ends if len(end)]
        return Written(self.writer, rows, tuple(loose), (self.checksum + below.checksum) % 2**32)


class Rows:
    """Such an array in a group that is being staged at `place`."""

    def __init__(
        self,
        place: Place,
        group: Any,
        name: str,
        shape: tuple[int, int],
        dtype: Any,
        **attributes: Any,
    ) -> None:
        row = shape[1] * np.dtype(dtype).itemsize
        height = np.clip(np.clip(shape[0] * row / _FEW_FILES, *_CHUNK_BYTES) // row, 1, shape[0])
        self.array = store.create(group, name, shape, (height, shape[1]), dtype, **attributes)
        self._marker, self._token = place / store.STAGE / ".writer", b""

    def new_writer(self) -> Writer:
        """Earlier writers lose their right to write."""
        self._token = uuid.uuid4().bytes
        self._marker.write_atomically(self._token)
        return Writer(self.array, self._marker, self._token)

    def is_current(self, written: Written | None) -> bool:
        """Whether no later pass may have written over that one."""
        return written is not None and written.writer.token == self._token

    def finish_with(self, written: Written | None) -> bool:
        """Return whether that pass wrote all of it."""
        if written is None or not self.is_current(written) or written.rows < self.array.shape[0]:
            return False
        self.array.attrs["checksum"] = written.checksum
        self._marker.discard()
        return True
