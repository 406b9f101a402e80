"""A job's own folder for what it writes, and the one step that makes that the output.

No job waits for another, since it cannot tell one that was killed from one that is slow. Each
writes into its own stage, and commits by replacing a single file, the head. The first to commit
wins, and any job that began from the same version of the output is then refused.

A job may be suspended just after it has checked that the head is unchanged. So the head is only
ever replaced by a copy of a ticket, and a job removes all other tickets before it checks. The
suspended job's copy then fails for want of a source. This needs neither locks nor clocks.
"""

import os
import random
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import locket

from dnmf._formats.places import Place
from dnmf._storage import listing
from dnmf._storage.failures import ConflictError

# The folder that holds the stages. It lies inside an output that is a zarr group. For an output
# that is a single file, it lies beside that file, and this is the end of its name.
FOLDER = ".dnmf-next"
# The version of an output that does not exist yet.
NOTHING = "none"
# Matches a stage's name: the version of the output that its job began from, and a random part.
NAME = re.compile(r"(\w+)-[0-9a-f]{16}")

# Suffixes of names in `FOLDER`. The first marks a job's ticket, the file that is about to become
# the head. The second marks a stage that has been renamed in order to be deleted.
_TICKET, _REMOVED = ".ticket", ".removed"
# Files inside a stage. The stage may be committed only while the first exists. Its job holds a lock
# on the second while it lives, if the stage is on a local disk.
_BEGUN, _LOCK = ".begun", ".lock"


class State(NamedTuple):
    version: str
    stage: str | None = None  # the name of the stage that readers still need


@dataclass(frozen=True)
class Slot:
    """An output, as the jobs that write it see it."""

    output: Place
    head: Place
    folder: Place  # of the stages
    state: Callable[[], State]

    def check(self, version: str) -> None:
        if self.state().version != version:
            raise self.refusal()

    def refusal(self) -> ConflictError:
        return ConflictError(
            f"Another job wrote to {self.output} while this one ran, so this one saved nothing. "
            "Run it again, or give each job its own output."
        )

    def sweep(self) -> None:
        """Remove the stages that began from an earlier version, which can never be committed."""
        names = self.folder.children()
        now = self.state()  # after the listing, lest a stage that begins later seem outdated
        for name in names:
            found = NAME.match(name)
            if name.endswith(_REMOVED) or (found and found[1] != now.version and name != now.stage):
                remove(self.folder / name)

    def drop_folder(self) -> None:
        """Only if it is empty. A bucket's folder goes with its last object."""
        if self.folder.is_local:
            with suppress(OSError):
                os.rmdir(self.folder.path)

    def withdraw(self, name: str) -> None:
        """Take from a stage the right to commit, and remove it unless it has done so."""
        (self.folder / name / _BEGUN).remove()
        (self.folder / f"{name}{_TICKET}").remove()
        if self.state().stage != name:
            remove(self.folder / name)

    def withdraw_the_dead(self) -> None:
        """Free the disk of what killed jobs wrote. A job holds its stage's lock while it lives.

        If the lock misleads, as between the hosts of some file systems, a live job is refused.
        """
        for name in filter(NAME.fullmatch, self.folder.children()):
            with suppress(OSError, locket.LockError):
                if (self.folder / name / _BEGUN).exists():
                    with locket.lock_file((self.folder / name / _LOCK).path, timeout=0):
                        pass
                    self.withdraw(name)


class Stage:
    def __init__(self, slot: Slot, base: str) -> None:
        """`base` is the version of the output that this one is to replace."""
        self.slot, self.name, self._base = slot, f"{base}-{uuid.uuid4().hex[:16]}", base
        self.place, self._ticket = slot.folder / self.name, slot.folder / f"{self.name}{_TICKET}"

    @contextmanager
    def opened(self) -> Iterator["Stage"]:
        """Afterwards the stage is gone, unless it was committed and readers need it."""
        self.slot.check(self._base)
        try:
            with self.slot.output.needing_room(), ExitStack() as stack:
                self._begin(stack)
                yield self
        except Exception as error:
            # A winner removes this stage, which makes the writes to it fail in all sorts of ways.
            if not isinstance(error, ConflictError) and self._is_overtaken():
                raise self.slot.refusal() from error
            raise
        finally:
            with suppress(OSError):  # the next job clears away whatever stays
                if self.slot.state().stage != self.name:
                    self.slot.withdraw(self.name)
                self._ticket.remove()
                self.slot.drop_folder()

    def _begin(self, stack: ExitStack) -> None:
        if self.place.is_local:
            self.slot.withdraw_the_dead()
            with suppress(FileNotFoundError):  # a job that ends may remove the empty folder above
                os.makedirs(self.place.path)
            os.makedirs(self.place.path, exist_ok=True)
            with suppress(OSError, locket.LockError):  # some file systems have no locks
                stack.enter_context(locket.lock_file((self.place / _LOCK).path, timeout=0))
        (self.place / _BEGUN).write_atomically(b"")

    def _is_overtaken(self) -> bool:
        with suppress(OSError):
            now = self.slot.state()
            return now.version != self._base and now.stage != self.name
        return False

    def check(self) -> None:
        """Refuse to go on if this stage can no longer be committed."""
        self.slot.check(self._base)
        if not (self.place / _BEGUN).exists():
            raise self.slot.refusal()

    def commit(self, draft: Place) -> listing.Entry | None:
        """Make this file of the stage the head.

        Return the head's size and version, unless they might already be those of a later job's.
        """
        if not self.slot.folder.allows_removal():
            return self._commit_without_deleting(draft)
        first_pause, longest_pause = 0.02, 2.0  # in seconds
        for attempt in count():
            self.check()
            with suppress(FileNotFoundError):
                return self._commit_by_ticket(draft)
            draft.size()  # raises if it is the draft that is missing, and not the ticket
            # Two jobs may remove each other's tickets. Pauses of unlike length let one through.
            time.sleep(
                random.SystemRandom().random() * min(first_pause * 2**attempt, longest_pause)
            )
        raise AssertionError

    def _commit_by_ticket(self, draft: Place) -> listing.Entry | None:
        ticket, head = self._ticket, self.slot.head
        copy(draft, ticket)
        for name in self.slot.folder.children():
            if name.endswith(_TICKET) and name != ticket.name:
                (self.slot.folder / name).remove()
        self.check()
        if head.is_local:
            written = ticket.entry()
            os.replace(ticket.path, head.path)
            return written
        copy(ticket, head)
        written = head.entry()
        return written if ticket.exists() or written == draft.entry() else None

    def _commit_without_deleting(self, draft: Place) -> listing.Entry | None:
        """No ticket can be removed here, so the bucket is asked to refuse a second head."""
        head = self.slot.head
        # The conditional write takes the whole file from memory, so it is only for a small one.
        most_bytes = 64e6
        if self._base == NOTHING and draft.size() <= most_bytes:
            try:
                with head.reaching():
                    head.fs.pipe_file(head.path, draft.read_bytes(), mode="create")
                return head.entry()
            except FileExistsError:
                if self.slot.state().stage == self.name:  # the client sent its request twice
                    return head.entry()
                raise self.slot.refusal() from None
            except (OSError, NotImplementedError):  # some buckets know no conditional write
                pass
        self.check()
        copy(draft, head)
        return written if (written := head.entry()) == draft.entry() else None


def copy(source: Place, target: Place) -> None:
    """Copy a file out of a stage in one step, which fails once that stage has been removed."""
    if not source.is_local:
        with target.reaching():
            source.fs.cp_file(source.path, target.path)
        return
    twin = source.parent / f".{uuid.uuid4().hex}"
    try:
        os.link(source.path, twin.path)
    except OSError:  # a file system without hard links
        shutil.copyfile(source.path, twin.path)
        twin.flush()
    os.makedirs(target.parent.path, exist_ok=True)
    os.replace(twin.path, target.path)


def remove(place: Place) -> None:
    """Remove a stage, in which its job may still be writing, if the storage lets us."""
    with suppress(FileNotFoundError, PermissionError):
        if place.is_local and os.path.isdir(place.path):
            aside = place.parent / f"{uuid.uuid4().hex}{_REMOVED}"
            os.rename(place.path, aside.path)
            shutil.rmtree(aside.path, ignore_errors=True)
        else:
            place.remove()
