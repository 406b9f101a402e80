"""W as a lazy Dask array that stays usable after the fit has ended and its cluster is gone."""

import uuid
import warnings
from collections.abc import Collection
from itertools import pairwise
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import Alias, DataNode, Task, TaskRef

from dnmf import _dask
from dnmf._blocks import Loader
from dnmf._engine import tasks
from dnmf._engine.bands import Trace
from dnmf._engine.engine import Engine
from dnmf._engine.factor import Factor
from dnmf._engine.partitions import Partition, Work
from dnmf._engine.resources import current_client
from dnmf._kernels.workspace import Workspace
from dnmf._lazy import is_a
from dnmf._storage.witness import Witness
from dnmf._threads import single_threaded_blas
from dnmf._types import Array, Client, DaskArray

_HEAVY = 2**20  # data of more bytes is uploaded once, instead of sent with every graph


class Solver(Protocol):
    """Computes the rows of W for a panel, a run of A's rows, with H held fixed."""

    def rows(self, work: Work) -> Array: ...


class LazyRows:
    """A Dask array with a row for each row of A, whose graph holds all the data that it needs.

    `data` has the values in the graph that may be large, such as H, by their keys. `client` is the
    client through which A was read, if the array reads A again.
    """

    checksum: int | None = None  # the checksum of the saved W, if the array reads one

    def __init__(
        self, array: DaskArray, data: dict[Any, Any] | None = None, client: Client | None = None
    ) -> None:
        self._array, self._data, self._client = array, data or {}, client
        self._uploads: dict[Any, Any] = {}
        self.shape = array.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyRows, (self._array, self._data)

    @classmethod
    def from_blocks(cls, blocks: list[Array]) -> "LazyRows":
        """Wrap a W that is in memory. Each of the arrays in `blocks` becomes one chunk of rows."""
        name = f"dnmf-W-{uuid.uuid4().hex}"
        data = {(name, i, 0): block for i, block in enumerate(blocks)}
        graph = {key: DataNode(key, block) for key, block in data.items()}
        chunks = [len(block) for block in blocks], blocks[0].shape[1:]
        return cls(_dask.array_from(graph, name, chunks, blocks[0][:0]), data)

    @classmethod
    def from_factor(cls, U: Factor) -> "LazyRows":
        """Wrap a factor, as the W of a symmetric fit. Each block is unpacked when it is needed."""
        name, blocking = f"dnmf-W-{uuid.uuid4().hex}", U.blocking
        data = {f"{name}-U-{i}": blocking.block_of(U, i) for i in blocking.numbers}
        graph: dict[Any, Any] = {key: DataNode(key, block) for key, block in data.items()}
        for i, key in enumerate(data):
            graph[name, i, 0] = Task((name, i, 0), itemgetter(slice(None)), TaskRef(key))
        chunks = list(map(len, data.values())), U.shape[1:]
        return cls(_dask.array_from(graph, name, chunks, np.empty((0, 0), U.dtype)), data)

    @classmethod
    def from_bands(cls, engine: Engine, solve: Solver, width: int) -> "LazyRows":
        """Return a W whose chunks are solved on demand, each from a new read of a band of A.

        Computing a chunk raises an error if its rows of A have changed since the fit read them.
        """
        token = uuid.uuid4().hex
        name, model = f"dnmf-W-{token}", f"dnmf-H-{token}"
        planned = (Trace(*ends) for edges in engine.plan.partitions for ends in pairwise(edges))
        traces = engine.bands_seen or list(planned)
        singles = [engine.partition([trace.start, trace.stop]) for trace in traces]
        keys = {key for single in singles for key in single.inputs}
        found = engine.scheduler.export(keys, engine.driver.room / 8)
        # The inputs get new keys, since the cluster may still know the old ones as tasks.
        names = {key: (f"dnmf-input-{token}", i) for i, key in enumerate(found)}
        data: dict[Any, Any] = {model: solve}
        data |= {
            names[k]: each for k, each in found.items() if not is_a(each, "distributed.Future")
        }
        graph: dict[Any, Any] = {names[key]: value for key, value in found.items()}
        graph |= {key: DataNode(key, value) for key, value in data.items()}
        # The input's graph may run code of the user's, so a chunk does not count as a plain read.
        loader = Loader(_solve_band, 0, is_plain=False)
        for i, (single, trace) in enumerate(zip(singles, traces, strict=True)):
            inputs = single.inputs
            values = (TaskRef(names[key]) for key in inputs)
            graph[name, i, 0] = Task(
                (name, i, 0),
                loader,
                TaskRef(model),
                single,
                trace.checksum,
                inputs,
                *values,
            )
        heights = [trace.stop - trace.start for trace in traces]
        array = _dask.array_from(graph, name, (heights, [width]), np.empty((0, 0), engine.dtype))
        return cls(array, data, engine.scheduler.client)

    def client(self) -> Client | None:
        """Return the client with which the array is best computed, or None for this process.

        That is the client that read A, as long as it runs. Otherwise it is the current client,
        unless W lies in this process or in files that some worker cannot see.
        """
        if self._client is not None and self._client.status == "running":
            return self._client
        is_here = self._data and all(
            isinstance(x, np.ndarray | Factor) for x in self._data.values()
        )
        return None if is_here or self._unseen(current_client()) else current_client()

    def _unseen(self, client: Client | None) -> Collection[Witness]:
        """Return the witnesses of a saved W's files that some worker does not see as we do.

        A *witness* is a record of what this process found at a path.
        """
        if client is None or client.asynchronous or self._data:
            return ()
        from dnmf._engine.talking import unseen_by  # here, since it imports `distributed`

        return unseen_by(client, tasks.witnesses(_dask.tasks_of(self._array)[0].values()))

    def plain(self) -> DaskArray:
        """Return the array with all of its data in its graph."""
        return self._array

    def array(self) -> DaskArray:
        """Return the array, with any large data uploaded to the current cluster if there is one."""
        client = current_client()
        if unseen := self._unseen(client):  # each chunk is read here, as its task is sent
            graph, keys = _dask.tasks_of(self._array)
            sent, name = tasks.sent(graph, unseen), f"dnmf-W-{uuid.uuid4().hex}"
            graph = {
                (name, i, 0): sent[key].substitute({}, (name, i, 0)) for i, key in enumerate(keys)
            }
            return _dask.array_from(graph, name, self._array.chunks, _dask.meta_of(self._array))
        if client is None or client.asynchronous or sum(map(sizeof, self._data.values())) < _HEAVY:
            return self._array
        if not self._uploads or any(
            future.client is not client or future.cancelled() for future in self._uploads.values()
        ):
            # Submitted, not scattered: the scheduler keeps a copy for when a worker dies.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._uploads = {
                    key: client.submit(DataNode(key, value).__call__, pure=False)
                    for key, value in self._data.items()
                }
        graph, keys = _dask.graph_of(self._array)
        name = f"dnmf-W-{uuid.uuid4().hex}"
        by_value = {id(self._data[key]): future for key, future in self._uploads.items()}
        graph = {k: by_value.get(id(getattr(v, "value", v)), v) for k, v in graph.items()}
        graph |= {(name, i, 0): Alias((name, i, 0), key) for i, key in enumerate(keys)}
        return _dask.array_from(graph, name, self._array.chunks, _dask.meta_of(self._array))


def _solve_band(
    solve: Solver,
    partition: Partition,
    checksum: int | None,
    keys: list[Any],
    *inputs: Any,
) -> Array:
    """Read a partition's only band, check that it is unchanged, and return its rows of W."""
    (band,), workspace = partition.bands, Workspace()
    with single_threaded_blas():
        whole, found = band.read(dict(zip(keys, inputs, strict=True)))
        if checksum not in (None, found.checksum):
            raise ValueError(
                f"{band.place.capitalize()} of the input have changed since the fit, and W is "
                "computed from them. Use `transform` on the new data; save a result before its "
                "input is replaced."
            )
        panels = partition.panels(whole, band.rows.start)
        return np.vstack([solve.rows(Work(A, rows, workspace)) for A, rows in panels])
