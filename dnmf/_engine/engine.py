"""The engine: run a job on every panel of A, wherever the panels are, and sum what it yields."""

import logging
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

import numpy as np
from distributed import Client

from dnmf._engine import layout
from dnmf._engine.cluster import Cluster
from dnmf._engine.ledger import Ledger
from dnmf._engine.local import ThisProcess
from dnmf._engine.memory import Footprint, Host
from dnmf._engine.recipes import Recipe
from dnmf._engine.shelf import Job, Visit
from dnmf._engine.source import Source
from dnmf._engine.sums import Sums
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_REREAD = 4  # reads of each chunk in a pass at which the user should hear of it


def current_client() -> Client | None:
    with suppress(ValueError):
        return Client.current()
    return None


class _Weigh:
    name = "probe"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        sums.add("bytes", [visit.A.nbytes])


class Engine:
    """A, cut into panels for jobs whose factors have `width` columns. Use it in a `with`.

    With `transpose=None` it works on Aᵀ where that pays.
    """

    def __init__(
        self,
        A: Any,
        width: int,
        dtype: np.dtype[Any],
        client: Client | None,
        memory_limit: str | int | None = None,
        transpose: bool | None = False,
    ) -> None:
        self.client, self.dtype = client, dtype
        self.source = source = Source(A, dtype, client)
        if source.futures and client is None:
            raise ValueError("The input is persisted on a cluster. Pass that cluster's `client`.")
        if 0 in source.shape:
            raise ValueError(f"The matrix is empty: its shape is {source.shape}.")
        self.driver = Host.here(memory_limit)
        self._workers = (
            ThisProcess(self.driver, source) if client is None else Cluster(client, source)
        )
        try:
            self._plan(width, transpose)
        except BaseException:
            self._workers.close()
            raise

    def _plan(self, width: int, transpose: bool | None) -> None:
        source = self.source
        footprint = Footprint.of(source.shape[1], width, self.dtype)
        self.driver.check_factors(footprint)
        self.sizes = layout.measure(source, self._probe)
        if layout.pays_to_transpose(source, self.sizes) if transpose is None else transpose:
            source.transpose()
            self.sizes = layout.measure(source, self._probe)
            footprint = Footprint.of(source.shape[1], width, self.dtype)
        hosts = self._workers.hosts()
        for host in hosts:
            host.check_factors(footprint)
            host.check_chunk(footprint, self.sizes.chunk)
        self.recipes = layout.cut(source, self.sizes, footprint, hosts)
        self._ledger = Ledger(self.recipes, footprint, self.sizes.chunk)
        if self.sizes.chunk and len(self.recipes) > max(_REREAD, len(hosts)) * len(
            source.filled(0)
        ):
            logger.warning(
                "The input's chunks are so tall that each is read %d times to load it. "
                "`dnmf convert` stores it by rows.",
                len(self.recipes) // len(source.filled(0)),
            )

    def _probe(self, recipes: list[Recipe]) -> list[int]:
        """The true sizes of some chunks, read one at a time in case they are large."""
        ledger = Ledger(recipes, Footprint(1, 1, 0), 0)
        sizes = [
            self._workers.run(_Weigh(), ledger, [i], None)["bytes"][0] for i in range(len(recipes))
        ]
        self._workers.clear()
        return sizes

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix that jobs see, which is Aᵀ if `transposed`."""
        return self.source.shape

    @property
    def transposed(self) -> bool:
        return self.source.transposed

    def run(self, job: Job, *, aside: Any = None, rows: Array | None = None) -> Sums:
        """One pass. `aside` is an array as tall as A; each panel is shown its own rows of it.

        With `rows`, only the panels that hold those rows are visited.
        """
        numbers = list(range(len(self.recipes)))
        if rows is not None:
            stops = [recipe.rows.stop for recipe in self.recipes]
            numbers = np.unique(np.searchsorted(stops, rows, "right")).tolist()
        sums = self._workers.run(job, self._ledger, numbers, aside)
        self._ledger.record(sums)
        return sums

    def shared(self) -> dict[Any, Any]:
        """The values that many recipes take as inputs."""
        return self._workers.shared()

    def describe(self) -> str:
        """The plan in one line, once a pass has shown what fits."""
        return self._ledger.describe() + (", transposed" if self.transposed else "")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        at: TracebackType | None,
    ) -> None:
        self._workers.close()
