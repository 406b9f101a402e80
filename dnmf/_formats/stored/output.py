"""A place that a job will write, and what it found there when it began.

Work may take hours. If another job writes the place meanwhile, this one is refused. So it never
replaces a result that it was not told to replace, and an update in place loses no other update.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO

from dnmf._formats.places import Place
from dnmf._formats.stored import saves, stage
from dnmf._storage.listing import Entry


@dataclass
class Seen:
    version: str  # that this job found, or later that of the group which it wrote
    written: Entry | None = None  # the file that it wrote, if that is known for certain


@dataclass(frozen=True)
class Output(Place):
    seen: Seen = field(compare=False)

    @classmethod
    def for_group(cls, place: Place) -> "Output":
        if isinstance(place, Output):
            return place
        return cls(place.fs, place.path, Seen(saves.slot(place).state().version))

    @classmethod
    def for_file(cls, place: Place) -> "Output":
        return cls(place.fs, place.path, Seen(_state_of_file(place).version))

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        folder = self.parent / f".{self.name}{stage.FOLDER}"
        slot = stage.Slot(self, self, folder, partial(_state_of_file, self))
        with stage.Stage(slot, self.seen.version).opened() as own:
            draft = own.place / "draft"
            with self.reaching(), self.fs.open(draft.path, "wb") as file:
                yield file
            draft.flush()
            self.seen.written = own.commit(draft)
        with suppress(OSError):
            slot.sweep()
            slot.drop_folder()

    def write_atomically(self, data: bytes | memoryview) -> None:
        with self.replacing() as file:
            file.write(data)


def _state_of_file(place: Place) -> stage.State:
    found = place.entry()
    digest = hashlib.sha256(ascii(found).encode()).hexdigest()[:16]
    return stage.State(digest if found else stage.NOTHING)
