"""A recipe is all that a worker needs to load one panel by itself, without the scheduler."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import dask.core
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.task_spec import Task, TaskRef
from dask.utils import ensure_dict
from distributed import futures_of

from dnmf import _blocks
from dnmf._engine.panels import Panel, as_panel
from dnmf._errors import ReadError

logger = logging.getLogger("dnmf")

_RETRY_SECONDS = (0.1, 0.4, 1.5, 4.0)


@dataclass(frozen=True)
class Piece:
    """The rows that a panel takes from one chunk."""

    index: tuple[int, int]  # in the user's array
    shape: tuple[int, int]  # of the whole chunk, as it is worked on
    rows: slice
    key: Any  # in the recipe's graph, unless the chunk is in memory:
    block: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self.block is None:
            return Piece, (self.index, self.shape, self.rows, self.key)
        part = self.block[self.rows]  # send these rows only
        return Piece, (self.index, part.shape, slice(0, part.shape[0]), self.key, part)


@dataclass(frozen=True)
class Recipe:
    rows: slice
    grid: list[list[Piece]]
    graph: dict[Any, Any]  # the tasks that make the chunks
    inputs: tuple[Any, ...]  # keys that the graph needs and Dask must supply
    dtype: np.dtype[Any]
    transposed: bool
    nbytes: int  # an estimate
    travels: bool  # whether its data comes along from the driver or from other workers

    @property
    def in_memory(self) -> bool:
        return not self.graph and not self.inputs

    def load(self, inputs: Mapping[Any, Any]) -> Panel:
        """Make the panel. A failed read is tried again; bad data is not."""
        for pause in _RETRY_SECONDS:
            try:
                return self._load(inputs)
            except _Rejected as rejection:
                raise rejection.args[0] from None
            except MemoryError:
                raise
            except Exception as error:
                logger.warning("Reading %s failed (%r); trying again.", self._place(), error)
                time.sleep(pause)
        for piece in (piece for band in self.grid for piece in band):  # which chunk is it?
            try:
                replace(self, grid=[[piece]])._load(inputs)
            except Exception as error:
                kind = ValueError if isinstance(error, ValueError | _Rejected) else ReadError
                cause = repr(error)  # not chained: it may not pickle on its way to the driver
            else:
                continue
            raise kind(
                f"Could not read chunk {piece.index} of the input, in {self._place()}, in "
                f"{len(_RETRY_SECONDS) + 1} tries: {cause}. Check that the source is whole and "
                "that every worker can reach it."
            )
        return self._load(inputs)

    def _place(self) -> str:
        axis = "columns" if self.transposed else "rows"
        return f"{axis} {self.rows.start} to {self.rows.stop - 1}"

    def _load(self, inputs: Mapping[Any, Any]) -> Panel:
        pieces = [piece for band in self.grid for piece in band]
        if len(pieces) == 1 and pieces[0].block is not None:
            return as_panel(pieces[0].block, pieces[0].rows, self.dtype)
        # Each chunk is cut as soon as it is read, so that only one is ever whole.
        cuts = {
            ("cut", *piece.index): Task(
                ("cut", *piece.index), _cut, TaskRef(piece.key), piece, self.transposed
            )
            for piece in pieces
            if piece.block is None
        }
        made = {}
        if cuts:
            graph = culled({**self.graph, **cuts}, list(cuts))
            given = {key: inputs[key] for key in self.inputs}
            made = dict(zip(cuts, dask.core.get(graph, list(cuts), cache=given), strict=True))
        grid = [
            [made["cut", *p.index] if p.block is None else p.block[p.rows] for p in band]
            for band in self.grid
        ]
        block = _blocks.join(grid, self.dtype)
        return as_panel(block, slice(0, block.shape[0]), self.dtype)


class _Rejected(Exception):
    """Carries the ValueError for a chunk that was read well and is no good."""


def _cut(chunk: Any, piece: Piece, transposed: bool) -> Any:
    try:
        block = _blocks.normalize(chunk)
        block = _blocks.normalize(block.T) if transposed else block
        if block.shape != piece.shape:
            raise ValueError(
                f"It has shape {block.shape}, but the Dask array declares {piece.shape}. "
                "Give the array its true `chunks`."
            )
    except ValueError as error:
        raise _Rejected(ValueError(f"Chunk {piece.index} of the input: {error}")) from None
    whole = piece.rows.stop - piece.rows.start == piece.shape[0]
    return block if whole else block[piece.rows].copy()


def tasks_of(array: da.Array) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """An array's tasks, and apart from them the futures that it rests on."""
    futures = {future.key: future for future in futures_of(array)}
    graph = ensure_dict(array.dask.cull(set(dask.core.flatten(array.__dask_keys__()))))
    tasks = convert_legacy_graph(graph)
    return {key: task for key, task in tasks.items() if key not in futures}, futures


def culled(graph: Mapping[Any, Any], keys: Any, stop: Any = ()) -> dict[Any, Any]:
    """The tasks that the keys need, short of those in `stop` and those not in the graph."""
    needed, todo = {}, list(keys)
    while todo:
        key = todo.pop()
        if key not in needed and key not in stop and key in graph:
            needed[key] = graph[key]
            todo += graph[key].dependencies
    return needed
