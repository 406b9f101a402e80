"""A place that a job will write, and what it found there when it began.

Work may take hours. If another job writes the place meanwhile, this one is refused. So it never
replaces a result that it was not told to replace, and an update in place loses no other update.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO

from dnmf._formats.places import Place
from dnmf._formats.stored import saves, stage
from dnmf._storage.failures import ConflictError
from dnmf._storage.listing import Entry

# The name of the new file while it is being written, inside the job's stage (see `stage`).
_DRAFT = "draft"
# The suffix of a note beside the stage, which says that a command has begun to replace the output
# and has not reached its end. The same command may then replace the output without --overwrite.
_UNFINISHED = ".unfinished"


@dataclass
class Seen:
    version: str  # that this job found, or later that of the group which it wrote
    written: Entry | None = None  # the file that it wrote, if that is known for certain
    note: Place | None = None  # which says that it has not finished with that file


@dataclass(frozen=True)
class Output(Place):
    seen: Seen = field(compare=False)
    job: str | None = None  # the signature of the command line that writes this file

    @classmethod
    def for_group(cls, place: Place) -> "Output":
        if isinstance(place, Output):
            return place
        return cls(place.fs, place.path, Seen(saves.slot(place).state().version))

    @classmethod
    def for_file(cls, place: Place, job: str | None = None) -> "Output":
        return cls(place.fs, place.path, Seen(_state_of_file(place).version), job)

    @property
    def _slot(self) -> stage.Slot:
        folder = self.parent / f".{self.name}{stage.FOLDER}"
        return stage.Slot(self, self, folder, partial(_state_of_file, self))

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        with stage.Stage(self._slot, self.seen.version).opened() as own:
            draft, note = own.place / _DRAFT, own.slot.folder / f"{own.name}{_UNFINISHED}"
            with self.reaching(), self.fs.open(draft.path, "wb") as file:
                yield file
            draft.flush()
            self._note(note, None)
            try:
                self.seen.written = own.commit(draft)
            except ConflictError:
                note.discard()
                raise
            self._note(note, self.seen.written)
        if not self.job:
            self.finish()

    def _note(self, note: Place, written: Entry | None) -> None:
        """So that the same command may replace the file, if this one dies before it finishes."""
        if self.job:
            self.seen.note = note
            note.write_atomically(json.dumps([self.job, written]).encode())

    def is_unfinished(self) -> bool:
        """Whether the file is from an earlier run of this job, which did not reach its end."""
        folder = self._slot.folder
        for name in folder.children() if self.job else ():
            with suppress(FileNotFoundError, ValueError):  # it may be of a job that never committed
                if name.endswith(_UNFINISHED):
                    job, written = json.loads((folder / name).read_bytes())
                    draft = folder / name.removesuffix(_UNFINISHED) / _DRAFT
                    if job == self.job and (
                        Entry(*written) == self.entry() if written else _hash(draft) == _hash(self)
                    ):
                        return True
        return False

    def finish(self) -> None:
        """Remove what this job and earlier ones left beside the file."""
        with suppress(OSError):
            if self.seen.note:  # a sweep spares it if the new file has the old one's ETag
                self.seen.note.remove()
            self._slot.sweep()
            self._slot.drop_folder()

    def write_atomically(self, data: bytes | memoryview) -> None:
        with self.replacing() as file:
            file.write(data)


def _hash(place: Place) -> bytes:
    digest = hashlib.sha256()
    with place.open() as file:
        while block := file.read(2**23):
            digest.update(block)
    return digest.digest()


def _state_of_file(place: Place) -> stage.State:
    found = place.entry()
    digest = hashlib.sha256(ascii(found).encode()).hexdigest()[:16]
    return stage.State(digest if found else stage.NOTHING)
