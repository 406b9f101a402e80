"""Results as tall as A, as Dask arrays that outlive the fit, its workers and its client."""

import uuid
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Client, Future

from dnmf._engine.engine import Engine, current_client
from dnmf._engine.recipes import Recipe
from dnmf._engine.shelf import Visit
from dnmf._threads import single_threaded_blas
from dnmf._types import Array

_HEAVY = 2**20  # bytes that are better sent once than with every graph


class LazyRows:
    """A Dask array whose graph holds all that it needs, however large."""

    def __init__(
        self, array: da.Array, data: dict[Any, Any] | None = None, client: Client | None = None
    ) -> None:
        self._array, self._data, self._client = array, data or {}, client
        self._uploads: dict[Any, Future] = {}
        self.shape = array.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyRows, (self._array, self._data)

    @classmethod
    def from_blocks(cls, blocks: list[Array]) -> "LazyRows":
        name = f"dnmf-W-{uuid.uuid4().hex}"
        data = {(name, i, 0): block for i, block in enumerate(blocks)}
        chunks = tuple(len(block) for block in blocks), blocks[0].shape[1:]
        return cls(da.Array(data, name, chunks, meta=blocks[0][:0]), data)

    @classmethod
    def from_panels(
        cls, engine: Engine, function: Callable[[Visit], Array], width: int
    ) -> "LazyRows":
        """`function` of each panel, computed when asked for."""
        token = uuid.uuid4().hex
        name, model = f"dnmf-W-{token}", f"dnmf-H-{token}"
        # By value, or saving W a few chunks at a time would compute them again for each.
        data = {**engine.shared(), model: function}
        graph = {key: DataNode(key, value) for key, value in data.items()} | engine.source.futures
        for i, recipe in enumerate(engine.recipes):
            inputs = map(TaskRef, recipe.inputs)
            graph[name, i, 0] = Task((name, i, 0), _apply, TaskRef(model), recipe, *inputs)
        chunks = tuple(recipe.rows.stop - recipe.rows.start for recipe in engine.recipes), (width,)
        return cls(
            da.Array(graph, name, chunks, meta=np.empty((0, 0), engine.dtype)), data, engine.client
        )

    def at_home(self) -> AbstractContextManager[Any]:
        """Make current the client whose workers have read A, while it lasts."""
        alive = self._client is not None and self._client.status == "running"
        return self._client.as_current() if self._client and alive else nullcontext()

    def array(self) -> da.Array:
        """The array, with its heavy data moved to the current cluster if there is one."""
        client = current_client()
        if client is None or sum(map(sizeof, self._data.values())) < _HEAVY:
            return self._array
        if not self._uploads or any(
            future.client is not client or future.cancelled() for future in self._uploads.values()
        ):
            # Submitted, not scattered: the scheduler keeps a copy for when a worker dies.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._uploads = {
                    key: client.submit(_identity, value, key=key)
                    for key, value in self._data.items()
                }
        graph = {**self._array.dask, **self._uploads}
        return da.Array(graph, self._array.name, self._array.chunks, meta=self._array._meta)


def _identity(value: Any) -> Any:
    return value


def _apply(function: Callable[[Visit], Array], recipe: Recipe, *inputs: Any) -> Array:
    with single_threaded_blas():
        panel = recipe.load(dict(zip(recipe.inputs, inputs, strict=True)))
        return function(Visit(panel, recipe.rows, None, None))
