"""Sending partitions to their homes on a cluster, and loading as many of their rows as fit.

A partition is the run of rows that one task works on, and its *home* is the worker that holds its
data. The loaded partitions are held in the keeper's lockers of kind "partition"; see `keeper.py`.
"""

import zlib
from collections import defaultdict
from dataclasses import dataclass

import cloudpickle
from dask.task_spec import Task
from distributed import Client

from dnmf._dask import Key
from dnmf._engine import partitions
from dnmf._engine.batch import Batch
from dnmf._engine.layout import Layout, Partitions
from dnmf._engine.memory import Host
from dnmf._engine.partitions import Partition, Report
from dnmf._engine.remote import Remote
from dnmf._engine.task_lists import TaskFacts, TaskList


@dataclass(slots=True)
class _Loaded:
    """What the driver remembers of a load task, to tell later whether it must load again."""

    home: Host
    allowed: int  # the bytes of A that the partition was allowed to keep
    whole_bytes: int | None = None  # its size, once a pass has shown that it keeps all its rows


class Loading(Remote):
    """The part of the cluster's scheduler that keeps each partition loaded at its home."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._loaded: dict[Key, _Loaded] = {}  # by the key of the load task
        self._placed_on: list[Host] = []  # the list of hosts for which the homes were last chosen
        self._loads = 0  # how many of this pass's load tasks read data, for the progress line

    def _place(self, layout: Layout) -> None:
        """Give the partitions homes among the workers that there are now."""
        workers, placement = self._workers, layout.placement
        if workers.hosts is self._placed_on:
            return
        gone = placement.counts.keys() - workers.hosts
        # If a lost worker kept rows, wait briefly for its replacement. Rows that the other workers
        # loaded now would have to move again when that arrives.
        pairs = zip(placement.homes, layout.allowances, strict=True)
        if any(home in gone and allowance.kept_bytes for home, allowance in pairs):
            workers.await_replacements(len(placement.hosts))
        self._placed_on = workers.running()
        layout.place_on(workers.hosts, workers.view.strays)

    def _load(self, layout: Layout, numbers: list[int], batch: Batch, movable: list[bool]) -> None:
        """Add a load task to `batch` for each of these partitions that needs one.

        A partition needs none if it already lies at its home and keeps what its allowance permits.
        One that was loaded before starts from that result if it can, so that its rows are not read
        again. `movable` says which partitions Dask's work stealing may take.
        """
        lockers, strays = self._lockers("partition"), self._workers.view.strays
        homes, allowances = layout.placement.homes, layout.allowances
        sources, unsent, is_first = dict[int, Key](), [], not self._loaded
        for i in numbers:
            if (loaded := self._loaded.get(lockers.get(i))) is None:
                unsent.append(i)
                continue
            allowed, whole = allowances[i].kept_bytes, loaded.whole_bytes
            is_right = loaded.allowed == allowed or (whole is not None and whole <= allowed)
            if is_right and loaded.home is homes[i] and i not in strays:
                continue
            size = whole or min(loaded.allowed, layout.placement.sizes[i])
            if size <= allowed or loaded.home is homes[i] or layout.partitions.carried(i):
                sources[i] = lockers[i]
            else:  # its new home has no room for all that it keeps now
                unsent.append(i)
        sources |= self._sent("bands", layout.partitions, unsent, homes, batch)
        loads = TaskList(partitions.load, "load", "partition")
        for i, source in sources.items():
            allowance, inputs = allowances[i], self._inputs_of(layout.partitions, i)
            # Idle workers may steal a slow worker's first loads. A later load exists to bring a
            # partition to its home, so if it were stolen the data would have to move twice.
            is_movable = is_first and allowance.kept_bytes > 0 and movable[i]
            self._loads += allowance.kept_bytes > 0
            self._loaded.pop(lockers.get(i), None)
            lockers[i] = loads.note(
                TaskFacts(i, homes[i].name, is_movable, (source, allowance), inputs), batch
            )
            self._loaded[lockers[i]] = _Loaded(homes[i], allowance.kept_bytes)

    def _sent(
        self, name: str, every: Partitions, numbers: list[int], homes: list[Host], batch: Batch
    ) -> dict[int, Key]:
        """Send some partitions to their homes, and return the key of each by its number.

        Each key is tied to its home. So if that worker is lost, Dask cannot run the partition on
        another that has no room for it.
        """
        keys, in_graph, waiting = {i: batch.key(name, i) for i in numbers}, 0, 0
        parcels = defaultdict[Host, dict[Key, Partition]](dict)
        # A partition that carries little data is not worth a scatter, and travels in the graph.
        # The scheduler keeps a copy of the graph, so the total of such bytes is limited too.
        worth_a_scatter, most_in_graph = 1e6, 64e6
        most_waiting = 128e6  # bytes in one scatter, which the driver may have to read from disk
        for i, key in keys.items():
            partition = every[i]
            if (size := partition.carried) <= worth_a_scatter and in_graph + size <= most_in_graph:
                batch.add(Task(key, _unpacked, _packed(partition)), [homes[i].name])
                in_graph += size
                continue
            parcels[homes[i]][key] = partition
            if (waiting := waiting + size) >= most_waiting:
                self._per_batch |= self._scatter_all(parcels)
                parcels, waiting = defaultdict(dict), 0
        self._per_batch |= self._scatter_all(parcels)
        return keys

    def _inputs_of(self, every: Partitions, number: int) -> dict[Key, Key]:
        """Map the keys of the results that a partition's reads need to their keys on the cluster.

        They include its *probes*: chunks that were read to estimate A's size, and are still held.
        """
        probes = every[number].probes(self.probes) if self.probes else []
        return self._inputs([*every.inputs(number), *probes])

    def _note(self, key: Key, report: Report) -> None:
        """Record a loaded partition's size, if a pass found all of its rows in memory."""
        if not report.streamed_bytes and key in self._loaded:
            self._loaded[key].whole_bytes = report.kept_bytes


def _packed(partition: Partition) -> bytes:
    """Return a partition as bytes, since the scheduler may lack the libraries to unpickle it.

    Tasks compress to a small part of their size, but data does not. So compression is switched off
    if the partition is mostly data.
    """
    pickled = cloudpickle.dumps(partition)
    return zlib.compress(pickled, level=int(2 * partition.carried < len(pickled)))


def _unpacked(packed: bytes) -> Partition:
    return cloudpickle.loads(zlib.decompress(packed))
