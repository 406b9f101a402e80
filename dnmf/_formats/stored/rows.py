"""A tall zarr array that many workers fill at once, each with its own rows.

A stored chunk must be written whole, and by one writer. So the rows at either end of a worker's
share stay in its total, until the sum of the totals brings them together with their neighbours.
"""

import os
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._formats.places import Place
from dnmf._formats.stored import settling, stage, store
from dnmf._kernels.survey import hash_dense
from dnmf._threads import for_each_request
from dnmf._types import Array

# The least and the greatest size of a stored chunk. Within these bounds, the size is chosen so that
# the array has about `_FEW_FILES` chunks, each of which is a file.
_CHUNK_BYTES = (1_000_000, 8_000_000)
_FEW_FILES = 10_000


@dataclass(frozen=True)
class Writer:
    """Writes only if the marker file holds its token.

    So a worker with another disk at that path writes nothing, nor does a task of an earlier pass.
    The same rows may be written twice, since a chunk is always replaced whole.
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
        output = self.marker.parent.parent.parent
        with output.reaching(), output.needing_room():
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
    """Such an array in a group that is being staged.

    A task may be suspended, and write long after its pass has ended. So each pass has a folder of
    its own, and only this process puts chunks into the group itself.
    """

    def __init__(
        self,
        staging: store.Staging,
        name: str,
        shape: tuple[int, ...],
        dtype: Any,
        height: int | None = None,
        **attributes: Any,
    ) -> None:
        """`height` is that of a stored chunk, and is chosen by the array's size if it is None."""
        if height is None:
            row = shape[1] * np.dtype(dtype).itemsize
            height = np.clip(
                np.clip(shape[0] * row / _FEW_FILES, *_CHUNK_BYTES) // row, 1, shape[0]
            )
        self._layout = name, shape, (height, *shape[1:]), dtype
        self.array = store.create(staging.group, *self._layout, **attributes)
        self.stage, self._name = staging.stage, name
        self._marker, self._token = self.stage.place / f".writer-{uuid.uuid4().hex[:8]}", b""
        self._folder: Place | None = None  # of the current pass

    def new_writer(self) -> Writer:
        """For the tasks of a pass. Earlier writers lose their right to write."""
        self._renew()
        self._folder = self.stage.place / f".pass-{self._token.decode()}"
        array = store.create(store.new_group(self._folder), *self._layout)
        return Writer(array, self._marker, self._token)

    def own_writer(self) -> Writer:
        """As `new_writer`, for this process alone, whose chunks need not be moved afterwards."""
        self._renew()
        return Writer(self.array, self._marker, self._token)

    def _renew(self) -> None:
        self.stage.check()  # which spares a job that has lost the rest of its work
        self._token = uuid.uuid4().hex[:16].encode()
        self._marker.write_atomically(self._token)
        self._drop_folder()

    def _drop_folder(self) -> None:
        if self._folder:
            stage.remove(self._folder)
        self._folder = None

    def is_current(self, written: Written | None) -> bool:
        """Whether no later pass has taken the place of that one."""
        return written is not None and written.writer.token == self._token

    def finish_with(self, written: Written | None) -> bool:
        """Return whether that pass wrote all of it."""
        if written is None or not self.is_current(written):
            return self.finish(-1)
        if is_whole := self.finish(written.rows):
            self.array.attrs["checksum"] = written.checksum
        return is_whole

    def finish(self, rows: int) -> bool:
        """Return whether the current writer, which has written so many rows, wrote all of it."""
        if rows < self.array.shape[0]:
            self.stage.check()  # the winner of a race removes the marker too
            return False
        self._marker.discard()
        if self._folder and rows and not self._take_chunks(self._folder):
            return False
        self._drop_folder()
        return True

    def _take_chunks(self, folder: Place) -> bool:
        """Return whether this process finds all the chunks that the workers say they wrote."""
        chunks, own = f"{self._name}/c", self.stage.place
        files = settling.files_of(folder, self._name.split("/")[:1])
        keys = [key for key in files if key.startswith(chunks)]
        if len(keys) < self.array.nchunks:
            return False
        if folder.is_local:
            os.rename((folder / chunks).path, (own / chunks).path)
        else:
            for_each_request(lambda key: stage.copy(folder / key, own / key), keys)
        return True
