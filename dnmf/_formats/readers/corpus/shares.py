"""Dealing out a corpus's parts to tasks, and one reading of all their documents.

A *share* is the run of parts that one task reads. On a cluster whose workers see the files, small
parts are joined into shares, and a part that would keep one thread busy for too long is cut up.
"""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol, TypeAlias

import cloudpickle
import numpy as np
from dask.delayed import Delayed

from dnmf._dask import Key
from dnmf._engine.shelf import Shelf, Ticket
from dnmf._engine.stream import calls_for
from dnmf._formats import row_ids
from dnmf._formats.places import Place, witness_of
from dnmf._formats.readers import notes
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.crew import Crew, Made
from dnmf._formats.readers.corpus.documents import Batch, LineError, Load, Part
from dnmf._formats.readers.notes import blaming
from dnmf._storage.failures import patiently
from dnmf._storage.scratch import Scratch, Stash
from dnmf._storage.witness import Witness
from dnmf._types import Array

_SMALL_PART = 2_000_000  # a part of fewer stored bytes is never cut up
_TASKS = 4  # small parts are joined into this many shares for each thread, or more
_LARGEST_RECIPE = 100_000  # a Dask partition whose tasks pickle to more bytes carries its text


class Work(Protocol):
    """What is done with a share's batches. It returns a summary, and a value for the shelf."""

    def __call__(self, batches: Iterator[Batch], scratch: Scratch, /) -> tuple[Any, Any]: ...


class Seen(NamedTuple):
    """What the driver hears of one batch."""

    part: int  # its number within the share
    rows: int
    lines: int
    doubts: dict[str, int | str]
    checksum: int
    span: tuple[int, int] | None  # the first and last label, if the labels only count the rows


@dataclass
class Report:
    """What the driver hears of one share."""

    seen: list[Seen] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fault: tuple[int, LineError] | None = None  # only the driver can tell that line's number
    summary: Any = None  # from the `Work`

    @property
    def checksums(self) -> tuple[int, ...]:
        return tuple(each.checksum for each in self.seen)


@dataclass(frozen=True)
class Share:
    parts: Sequence[Part]
    witness: Witness | None = None  # of their files

    def __call__(self, work: Work, scratch: Scratch) -> tuple[Report, Any]:
        """Read the parts and do the work, again if the storage fails."""

        def read() -> tuple[Report, Any]:
            with notes.collected() as heard:  # the driver gives the warnings
                report = Report()
                report.summary, value = work(self._batches(report), scratch)
            return replace(report, warnings=list(heard.doubts)), value

        return patiently(read, str(self.parts[0].place or "the documents"))

    def _batches(self, report: Report) -> Iterator[Batch]:
        if self.witness:
            self.witness.confirm()
        for number, part in enumerate(self.parts):
            with blaming(part.place):
                for load in part.loads():
                    try:
                        batch = load()
                    except LineError as error:
                        report.fault = number, error
                        return
                    data, offsets = documents.buffers(batch.texts)
                    checksum = zlib.crc32(data[offsets[0] : offsets[-1]])
                    facts = len(batch.texts), batch.lines, batch.doubts, checksum
                    report.seen.append(Seen(number, *facts, row_ids.span_of(batch.labels)))
                    yield batch


class Text:
    """A corpus's parts, which a crew reads."""

    def __init__(self, parts: list[Part], scheduler: Any) -> None:
        self._parts, self._calls = parts, None
        self._is_local = scheduler.client is None  # if so, the tasks can open the files
        if isinstance(parts[0].loads, Delayed):
            self._calls = list(calls_for([part.loads for part in parts], scheduler))

    @cached_property
    def is_portable(self) -> bool:
        """Whether any process could read the text by itself, also after this call has ended."""
        if self._calls is None:
            is_small = len(self._parts) == 1 and self._parts[0].size <= _SMALL_PART
            return not is_small and all(part.place for part in self._parts)
        if any(inputs for _, inputs in self._calls):
            return False
        return all(len(cloudpickle.dumps(each)) < _LARGEST_RECIPE for each, _ in self._calls)

    def shares(self, crew: Crew) -> list[Share]:
        """Return the shares for a crew that reads the text by itself."""
        if self._calls is not None:
            return [Share([Part(partial(loads, {}))]) for loads, _ in self._calls]
        parts = self._parts
        fair = max(sum(part.size for part in parts) / (2 * crew.threads), _SMALL_PART)
        is_long = [
            crew.threads > 1 and part.size > fair and not part.is_one_batch for part in parts
        ]
        long = [Share([p], _witness([p])) for p, cut in zip(parts, is_long, strict=True) if cut]
        tasks = [partial(_unpacked, share) for share in long]
        unpacked = iter(
            list(crew.make("unpack", tasks, shelf=crew.shelf, title="Unpacking large files"))
        )
        cut, pieces = iter(long), list[Part]()
        for part, is_cut in zip(parts, is_long, strict=True):
            pieces += _pieces(crew.shelf, next(cut), *next(unpacked)) if is_cut else [part]
        return [Share(run, _witness(run)) for run in _runs(pieces, crew.threads)]

    def read(
        self, crew: Crew, shares: list[Share], step: str, work: Work, shelf: Shelf, title: str
    ) -> list[Made]:
        """Have all documents read, and tell the user what was amiss. Each report is a `Report`.

        `shares` is used if the crew is remote. Otherwise each batch is a share by itself.
        """
        places: list[Sequence[Place | None]] = []
        if crew.is_remote:
            places = [[part.place for part in share.parts] for share in shares]
            outcomes = crew.make(step, shares, work, shelf, title)
        else:
            outcomes = crew.make_from_here(
                step, self._from_here(places, crew.threads), work, shelf, title
            )
        ledger, found = _Ledger(), list[Made]()
        with closing(outcomes):  # after a fault, the other tasks are given up at once
            for number, made in enumerate(outcomes):
                ledger.enter(places[number], made.report)
                found.append(made)
        for doubt, where in ledger.doubts.items():
            notes.warn(f"{where} {doubt}")
        return found

    def _from_here(self, places: list[Any], threads: int) -> Iterator[tuple[Any, Any]]:
        """Yield the tasks for `Crew.make_from_here`, and add the place of each to `places`."""
        for loads, inputs in self._calls or ():
            places.append([None])
            yield partial(_of_inputs, loads), inputs
        for is_read_whole, run in groupby(() if self._calls else self._parts, self._is_short):
            for parts in _runs(list(run), threads) if is_read_whole else _batch_by_batch(run):
                places.append([part.place for part in parts])
                yield partial(_of_parts, parts), ()

    def _is_short(self, part: Part) -> bool:
        """Whether one local thread may read the part whole, which saves cutting it up."""
        return self._is_local and (part.is_one_batch or 0 < part.size <= _SMALL_PART)


def _runs(parts: list[Part], threads: int) -> Iterator[list[Part]]:
    """Join neighbouring parts up to the size of a batch, but leave enough runs for the threads."""
    most = math.ceil(len(parts) / (_TASKS * threads))
    return (parts[run] for run in documents.runs((part.size for part in parts), most))


def _batch_by_batch(parts: Iterable[Part]) -> Iterator[list[Part]]:
    """Read the parts in this process, and yield a part for each of their batches."""
    for part in parts:
        with blaming(part.place):
            yield from ([Part([load].copy, part.place)] for load in part.loads())


def _of_parts(parts: list[Part], _: Mapping[Key, Any], work: Work, scratch: Scratch) -> Any:
    return Share(parts)(work, scratch)


def _of_inputs(loads: Any, inputs: Mapping[Key, Any], work: Work, scratch: Scratch) -> Any:
    return Share([Part(partial(loads, inputs))])(work, scratch)


def _witness(parts: Sequence[Part]) -> Witness:
    places: list[Any] = [part.place for part in parts]
    files = ([at / name for name in p.files] or [at] for p, at in zip(parts, places, strict=True))
    return witness_of([file for own in files for file in own])


Unpacked: TypeAlias = list[Stash]  # the pickled loads of a part


def _unpacked(share: Share, _: Any, scratch: Scratch) -> tuple[tuple[int, list[str]], Unpacked]:
    """Read a part from start to end, and put its loads aside for other tasks to fetch."""
    (part,) = share.parts

    def read() -> Unpacked:
        with blaming(part.place):
            pickles = map(cloudpickle.dumps, part.loads())
            return [scratch.put(np.frombuffer(each, np.uint8)) for each in pickles]

    assert share.witness
    share.witness.confirm()
    with notes.collected() as heard:
        loads = patiently(read, str(part.place))
    return (len(loads), list(heard.doubts)), loads


def _pieces(shelf: Shelf, share: Share, report: Any, ticket: Ticket) -> list[Part]:
    """Return a part for each load that `_unpacked` has put aside."""
    (count, warnings), place = report, share.parts[0].place
    for warning in warnings:
        notes.warn(warning)
    loads = (partial(_fetched, shelf, share, ticket, number) for number in range(count))
    return [Part(each, place, documents.BLOCK_BYTES) for each in loads]


def _fetched(shelf: Shelf, share: Share, ticket: Any, number: int) -> list[Load]:
    def again() -> Unpacked:
        return _unpacked(share, None, shelf.scratch)[1]

    pickled = shelf.get(ticket.key, [ticket.holder], partial(_load_of, number), again)
    return [cloudpickle.loads(pickled)]


def _load_of(number: int, loads: Unpacked) -> Array:
    return loads[number].get()[0]


class _Ledger:
    """Follows the reports in their order, to number the lines that they speak of."""

    def __init__(self) -> None:
        self.doubts = dict[str, str]()  # each with the first place that raised it
        self._place: Place | None = None
        self._line = 1

    def enter(self, places: Sequence[Place | None], report: Report) -> None:
        for seen in report.seen:
            place = self._go_to(places[seen.part])
            for doubt, where in seen.doubts.items():
                if isinstance(where, int):
                    line = self._line + where
                    where = f"{place}, line {line}," if place else f"Record {line}"
                self.doubts.setdefault(doubt, where)
            self._line += seen.lines
        for warning in report.warnings:
            notes.warn(warning)
        if report.fault:
            place, (before, problem) = self._go_to(places[report.fault[0]]), report.fault[1].args
            with blaming(place):
                raise ValueError(f"{'Line' if place else 'Record'} {self._line + before} {problem}")

    def _go_to(self, place: Place | None) -> Place | None:
        if place != self._place:
            self._place, self._line = place, 1
        return place
