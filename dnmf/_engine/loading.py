"""Getting partitions to their homes on a cluster, and having them keep what they have room for."""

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

# A partition that carries data from the driver is sent straight to its worker, unless that is so
# little that it may as well travel in the graph, of which the scheduler keeps a copy.
_WORTH_A_SEND, _IN_A_GRAPH = 1e6, 64e6
_AT_ONCE = 128e6  # bytes on their way, since the driver may have to read them from its disk


@dataclass(slots=True)
class _Loaded:
    home: Host
    allowed: int  # the bytes that it was allowed to keep
    whole_bytes: int | None = None  # once a run has shown that it keeps all of its rows


class Loading(Remote):
    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._loaded: dict[Key, _Loaded] = {}  # by the keys in the lockers "partition"
        self._placed_on: list[Host] = []
        self._loads = 0  # how many of this pass's load tasks read data, for the progress line

    def _place(self, layout: Layout) -> None:
        """Give the partitions homes among the workers that there are now."""
        workers, placement = self._workers, layout.placement
        if workers.hosts is self._placed_on:
            return
        gone = placement.counts.keys() - workers.hosts
        # What the others took in now would have to move again once a replacement has come.
        pairs = zip(placement.homes, layout.allowances, strict=True)
        if any(home in gone and allowance.kept_bytes for home, allowance in pairs):
            workers.await_replacements(len(placement.hosts))
        self._placed_on = workers.running()
        layout.place_on(workers.hosts, workers.view.strays)

    def _load(self, layout: Layout, numbers: list[int], batch: Batch, movable: list[bool]) -> None:
        """Fill the lockers of these partitions, unless they lie at home and keep what they may."""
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
            # A slow worker may lose its first reads to others. Later ones would only move twice.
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
        """Keys for some partitions, each tied to its home.

        If that worker is lost, Dask then cannot run the partition on one that has no room for it.
        """
        keys, in_graph, waiting = {i: batch.key(name, i) for i in numbers}, 0, 0
        parcels = defaultdict[Host, dict[Key, Partition]](dict)
        for i, key in keys.items():
            partition = every[i]
            if (size := partition.carried) <= _WORTH_A_SEND and in_graph + size <= _IN_A_GRAPH:
                batch.add(Task(key, _unpacked, _packed(partition)), [homes[i].name])
                in_graph += size
                continue
            parcels[homes[i]][key] = partition
            if (waiting := waiting + size) >= _AT_ONCE:
                self._per_batch |= self._scatter_all(parcels)
                parcels, waiting = defaultdict(dict), 0
        self._per_batch |= self._scatter_all(parcels)
        return keys

    def _inputs_of(self, every: Partitions, number: int) -> dict[Key, Key]:
        probes = every[number].probes(self.probes) if self.probes else []
        return self._inputs([*every.inputs(number), *probes])

    def _is_whole(self, key: Key) -> bool:
        return self._loaded[key].whole_bytes is not None

    def _note(self, key: Key, report: Report) -> None:
        """Take in what a run has reported of the partition with this key."""
        if not report.streamed_bytes and key in self._loaded:
            self._loaded[key].whole_bytes = report.kept_bytes


def _packed(partition: Partition) -> bytes:
    """As bytes, since the scheduler need not have the libraries that read the input.

    Tasks compress to a small part of their size. Data does not, and is only stored.
    """
    pickled = cloudpickle.dumps(partition)
    return zlib.compress(pickled, level=int(2 * partition.carried < len(pickled)))


def _unpacked(packed: bytes) -> Partition:
    return cloudpickle.loads(zlib.decompress(packed))
