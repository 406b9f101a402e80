"""The tasks that each partition has. The driver only lists them, and the scheduler builds them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.task_spec import TaskRef
from distributed import Reschedule, get_worker

from dnmf._dask import Key, is_unwanted
from dnmf._engine.batch import Batch
from dnmf._engine.remote import with_inputs


class TaskFacts(NamedTuple):
    """A task for one partition. In `arguments`, a string is the key of another task's result."""

    number: int
    home: str
    is_movable: bool
    arguments: tuple[Any, ...]
    inputs: dict[Key, Key]  # as in `with_inputs`


@dataclass
class TaskList:
    """Tasks that call `partitions.load` or `partitions.run`, and whose results go into lockers."""

    function: Callable[..., Any]
    name: str
    kind: str  # of the lockers
    each: list[tuple[Any, ...]] = field(default_factory=list)  # plain tuples pickle sooner

    def note(self, facts: TaskFacts, batch: Batch) -> Key:
        """Return the key that its task will have."""
        if not self.each:
            batch.add_later(self._add)
        self.each.append(tuple(facts))
        return batch.key(self.name, facts.number)

    def _add(self, batch: Batch) -> None:
        for facts in map(TaskFacts._make, self.each):
            arguments = (
                TaskRef(each) if isinstance(each, str) else each for each in facts.arguments
            )
            key = batch.key(self.name, facts.number)
            batch.add(
                with_inputs(key, self.function, facts.inputs, *arguments, stop_if_unwanted),
                [facts.home],
                movable=facts.is_movable,
                priority=-facts.number,  # so that the groups end one after another
                locker=(self.kind, facts.number),
            )


def stop_if_unwanted(rows: int = 0) -> None:
    """A partition may take minutes, and its thread may be needed for what has replaced it."""
    if is_unwanted(get_worker()):
        raise Reschedule  # the one way to end a task that Dask does not log as a failure
