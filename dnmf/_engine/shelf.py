"""One worker's panels, and its share of a pass. The same code runs with and without a cluster."""

import heapq
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from dnmf._engine.memory import Allowance
from dnmf._engine.panels import Panel
from dnmf._engine.recipes import Recipe
from dnmf._engine.sums import Sums
from dnmf._threads import in_parallel, read_ahead, single_threaded_blas
from dnmf._types import Array

LOADED = "loaded"  # in the sums: for each panel that was read, its cost and whether it was kept


@dataclass
class Visit:
    """A job's meeting with one panel."""

    A: Panel
    rows: slice
    aside: Array | None  # these rows of the array that was passed beside the job
    state: Any  # whatever the last job left here, or None: state may be lost at any time


class Job(Protocol):
    @property
    def name(self) -> str:
        """What its tasks are called on the dashboard."""

    def __call__(self, visit: Visit, sums: Sums) -> None: ...


@dataclass(frozen=True)
class Share:
    """The panels that one worker is to visit now."""

    costs: dict[int, float]  # by panel number
    recipes: dict[int, Recipe]  # for those that the shelf is not known to hold
    owned: frozenset[int]  # all of the worker's panels; it forgets any others
    stateful: frozenset[int]  # those that keep their state
    allowance: Allowance
    panel_room: int
    asides: dict[int, Array] = field(default_factory=dict)


class ShelfClearedError(Exception):
    """The shelf no longer holds a panel that the driver counted on."""


class Shelf:
    def __init__(self) -> None:
        self._panels: dict[int, tuple[Panel, slice]] = {}
        self._states: dict[int, Any] = {}
        self._held = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        # All of it is a cache. When Dask spills or moves a shelf, the memory is simply freed.
        return Shelf, ()

    def work(self, job: Job, share: Share, inputs: Mapping[Any, Any]) -> Sums:
        self._forget_others(share)
        if share.costs.keys() - share.recipes.keys() - self._panels.keys():
            raise ShelfClearedError
        failed = threading.Event()

        def lane(numbers: list[int]) -> Sums:
            try:
                return self._visit_all(numbers, job, share, inputs, failed)
            except BaseException:
                failed.set()
                raise

        with single_threaded_blas():
            lanes = in_parallel(lane, _divide(share.costs, share.allowance.lanes))
            return Sums.merged(lanes, len(lanes))

    def _forget_others(self, share: Share) -> None:
        for number in self._panels.keys() - share.owned:
            self._held -= self._panels.pop(number)[0].nbytes
        for number in self._states.keys() - share.stateful:
            del self._states[number]

    def _visit_all(
        self,
        numbers: list[int],
        job: Job,
        share: Share,
        inputs: Mapping[Any, Any],
        failed: threading.Event,
    ) -> Sums:
        def fetch(number: int) -> tuple[Panel, slice]:
            if number in self._panels:
                return self._panels[number]
            return share.recipes[number].load(inputs), share.recipes[number].rows

        reads = any(n not in self._panels and not share.recipes[n].in_memory for n in numbers)
        panels = (read_ahead if reads and share.allowance.read_ahead else map)(fetch, numbers)
        sums = Sums()
        for number in numbers:
            if failed.is_set():
                break
            visit = Visit(*next(panels), share.asides.get(number), self._states.pop(number, None))
            job(visit, sums)
            if number in share.stateful:
                self._states[number] = visit.state
            if number in share.recipes:
                sums.keep(LOADED, number, (visit.A.cost, self._admit(number, visit, share)))
            del visit  # before the next panel is read
        return sums

    def _admit(self, number: int, visit: Visit, share: Share) -> bool:
        """Keep panels as they come and never evict: a cyclic scan gains nothing from turnover."""
        with self._lock:
            if number not in self._panels and self._held + visit.A.nbytes <= share.panel_room:
                self._panels[number] = visit.A, visit.rows
                self._held += visit.A.nbytes
        return number in self._panels


def _divide(costs: dict[int, float], lanes: int) -> list[list[int]]:
    """Fix each thread's panels ahead, since the order of a float sum decides its bits."""
    heap: list[tuple[float, int, list[int]]] = [(0, i, []) for i in range(min(lanes, len(costs)))]
    for number in sorted(costs, key=lambda number: -costs[number]):
        load, lane, numbers = heap[0]
        numbers.append(number)
        heapq.heapreplace(heap, (load + costs[number], lane, numbers))
    return [sorted(numbers) for _, _, numbers in heap]
