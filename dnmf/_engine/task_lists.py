"""Compact lists of the partitions' tasks, which the driver writes and the scheduler expands.

A pass has a task for each partition of the rows. To build and pickle them all would slow the driver
down, so it sends only the facts that they are built from.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.task_spec import TaskRef
from distributed import Reschedule, get_worker

from dnmf._dask import Key, is_unwanted
from dnmf._engine.batch import Batch
from dnmf._engine.remote import with_inputs


class TaskFacts(NamedTuple):
    """The description of one partition's task."""

    number: int  # the partition's number, or the team's in a pass over a sample
    home: str  # the address of the worker that should run the task
    is_movable: bool  # whether Dask may give the task to another worker
    arguments: tuple[Any, ...]  # a string among them is the key of another task's result
    inputs: dict[Key, Key]  # the shared results that the reads need; see `with_inputs`


@dataclass
class TaskList:
    """The tasks of one batch that call the same function, `partitions.load` or `partitions.run`.

    Each result goes into a locker, a numbered slot of the scheduler plugin in `keeper.py`.
    """

    function: Callable[..., Any]
    name: str  # what the dashboard calls the tasks
    kind: str  # the kind of the lockers
    # The `TaskFacts` of each task, as plain tuples because those pickle faster.
    each: list[tuple[Any, ...]] = field(default_factory=list)

    def note(self, facts: TaskFacts, batch: Batch) -> Key:
        """Add a task to the list, and return the key that it will have once it is built."""
        if not self.each:
            batch.add_later(self._add)
        self.each.append(tuple(facts))
        return batch.key(self.name, facts.number)

    def _add(self, batch: Batch) -> None:
        """Build the listed tasks and add them to the batch, in the scheduler's process."""
        for facts in map(TaskFacts._make, self.each):
            arguments = (
                TaskRef(each) if isinstance(each, str) else each for each in facts.arguments
            )
            key = batch.key(self.name, facts.number)
            batch.add(
                with_inputs(key, self.function, facts.inputs, *arguments, stop_if_unwanted),
                [facts.home],
                movable=facts.is_movable,
                priority=-facts.number,  # in row order, so that the first sums can be fetched early
                locker=(self.kind, facts.number),
            )


def stop_if_unwanted(rows: int = 0) -> None:
    """End the calling task if the driver has released it. Tasks call this between steps.

    Dask cannot interrupt a task. But a partition may take minutes, and its thread may be needed for
    the task that has replaced it. `rows` is ignored: `partitions.run` passes it to report progress.
    """
    if is_unwanted(get_worker()):
        raise Reschedule  # the one way to end a task that Dask does not log as a failure
