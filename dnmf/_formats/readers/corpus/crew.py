"""Having the steps of reading a corpus done, by a cluster's workers or by this process's threads.

A step's tasks leave what they make on a `Shelf`, and return only small reports. If the workers can
read the text for themselves, the shelf is theirs. Otherwise the driver sends them the text batch
by batch, takes their counts onto a shelf of its own, and does the other steps itself.
"""

import logging
import uuid
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

import pyarrow as pa
from dask.task_spec import DataNode

from dnmf import _progress
from dnmf._blocks import itself
from dnmf._dask import Key
from dnmf._engine.memory import Host
from dnmf._engine.scheduler import Call, Scheduler, Threads
from dnmf._engine.shelf import MissingError, Shelf, Ticket
from dnmf._errors import ClusterError
from dnmf._storage.scratch import Scratch
from dnmf._storage.witness import UnseenError
from dnmf._worker import current_worker

logger = logging.getLogger("dnmf")

Answer = TypeVar("Answer")
# A task is called with its step's shared argument and a `Scratch`. It returns a report for the
# driver, and a value for the shelf or None.
Task: TypeAlias = Callable[[Any, Scratch], tuple[Any, Any]]

_MOST_SETBACKS = 8  # the reading fails after this many losses in a row with no new step finished


class Made(NamedTuple):
    report: Any
    ticket: Any  # the `Ticket` of the task's value, if it made one


class Crew:
    """Runs steps, and remembers what they made.

    If `is_remote`, the values lie with the `scheduler`'s workers. `shelf` is for those that the
    matrix needs, and `temporary` for those that are of no use once the corpus has been read.
    """

    def __init__(self, scheduler: Scheduler, driver: Host, is_remote: bool) -> None:
        self.scheduler, self._threads, self.is_remote = scheduler, Threads(driver), is_remote
        client = scheduler.client if is_remote else None
        self.shelf, self.temporary = Shelf(client), Shelf(client)
        self._made = dict[str, dict[int, Made]]()  # by the step's name and the task's number
        self._finished = set[str]()
        hosts = scheduler.hosts()
        self.threads = sum(host.threads for host in hosts)
        # The bytes that each thread can count on.
        self.room = int(min(max(host.room, host.margin) / host.threads for host in hosts))

    def outlasting_losses(self, steps: Callable[[], Answer]) -> Answer:
        """Call `steps` until it gets through. After a loss, only what was lost is made again."""
        setbacks, finished = 0, 0
        while setbacks < _MOST_SETBACKS:
            try:
                return steps()
            except MissingError as error:
                logger.info("Counts were lost with worker %s; making them again.", error.args[0])
                for made in self._made.values():
                    for number in [i for i, each in made.items() if _holder(each) in error.args]:
                        del made[number]
            setbacks = 0 if len(self._finished) > finished else setbacks + 1
            finished = len(self._finished)
        raise ClusterError(
            "Workers were lost again and again while the text was counted, and their counts with "
            "them. Use workers that stay for longer, or `dnmf convert` a part at a time."
        )

    def make(
        self,
        step: str,
        tasks: Sequence[Task],
        shared: Any = None,
        shelf: Shelf | None = None,
        title: str | None = None,
    ) -> Generator[Made, None, None]:
        """Run the tasks where the values lie, and yield what they make in order.

        `step` must name them uniquely. Their values go onto `shelf`. With a `title`, the user is
        shown their progress.
        """
        self._check_holders()
        made, shelf = self._made.setdefault(step, {}), shelf or self.temporary
        scheduler = self.scheduler if self.is_remote else self._threads
        todo = [i for i in range(len(tasks)) if i not in made]
        with _held(scheduler, shared if todo else None) as keys, _shown(title, todo) as advance:
            calls = [(partial(_shelved, tasks[i], shelf, (step, i)), keys) for i in todo]
            outcomes = scheduler.spread(calls, step)
            for number in range(len(tasks)):
                if number not in made:
                    made[number] = _unless_failed(next(outcomes))
                    advance()
                yield made[number]
        self._finished.add(step)

    def make_from_here(
        self,
        step: str,
        tasks: Iterable[tuple[Task, Iterable[Key]]],
        shared: Any,
        shelf: Shelf,
        title: str,
    ) -> Generator[Made, None, None]:
        """As `make`, for tasks that carry text, and whose values come back to this process.

        Each comes with the keys of held results that it needs. It is called with a dict of those
        as its first argument.
        """
        with _held(self.scheduler, shared) as keys, _progress.shown(title, None) as advance:
            calls: Iterator[Call] = (
                (partial(_carried, task, keys, shelf.scratch), [*inputs, *keys])
                for task, inputs in tasks
            )
            first = deque(islice(calls, 2))
            if len(first) == 1 and list(first[0][1]) == keys:  # a single batch is quicker here
                outcomes: Iterator[Any] = iter([first[0][0](dict.fromkeys(keys, shared))])
            else:
                outcomes = self.scheduler.each(_emptied(first, calls), step)
            for number, outcome in enumerate(outcomes):
                report, value = _unless_failed(outcome)
                advance()
                yield Made(report, shelf.put((step, number), value))

    def bring_home(self, tickets: list[Ticket]) -> list[Ticket]:
        """Fetch these values of the shelf, and go on in this process. Return their new tickets."""
        values = self.shelf.ask(tickets, itself)
        self.is_remote, self.shelf, self.temporary = False, Shelf(), Shelf()
        self._made.clear()
        return [self.shelf.put(key, value) for (key, _), value in zip(tickets, values, strict=True)]

    def _check_holders(self) -> None:
        """Raise a `MissingError` for the workers that have left, before a task must find it out."""
        holders = {_holder(each) for made in self._made.values() for each in made.values()}
        if holders - {None} and (gone := holders - {None, *self.scheduler.addresses()}):
            raise MissingError(*gone)


def _holder(made: Made) -> str | None:
    return made.ticket and made.ticket.holder


def _emptied(first: deque[Call], rest: Iterator[Call]) -> Iterator[Call]:
    """Yield all calls, and let go of each, since it holds a batch of text."""
    while first:
        yield first.popleft()
    yield from rest


@contextmanager
def _held(scheduler: Scheduler, shared: Any) -> Iterator[list[Key]]:
    """Send a step's shared argument once, unless it is None. Yield a list with its key."""
    keys = [] if shared is None else [f"dnmf-shared-{uuid.uuid4().hex}"]
    for key in keys:
        scheduler.hold({key: DataNode(key, shared)}, [key])
    try:
        yield keys
    finally:
        scheduler.release([key for key in keys if key in scheduler.held])


@contextmanager
def _shown(title: str | None, todo: list[int]) -> Iterator[Callable[[], object]]:
    if title and todo:
        with _progress.shown(title, len(todo)) as advance:
            yield advance
    else:
        yield lambda: None


def _guarded(task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task. An error that is for the driver to handle is returned, and so not logged."""
    try:
        return task(*arguments)
    except (ValueError, OSError, UnseenError, MissingError) as error:
        return error
    finally:
        if current_worker():  # Dask, and the fit that follows, would take freed memory to be in use
            pa.default_memory_pool().release_unused()
            pa.system_memory_pool().release_unused()


def _unless_failed(outcome: Any) -> Any:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _shelved(task: Task, shelf: Shelf, key: Hashable, inputs: Mapping[Key, Any]) -> Any:
    outcome = _guarded(task, next(iter(inputs.values()), None), shelf.scratch)
    if isinstance(outcome, Exception):
        return outcome
    report, value = outcome
    return Made(report, None if value is None else shelf.put(key, value))


def _carried(task: Any, keys: list[Key], scratch: Scratch, inputs: Mapping[Key, Any]) -> Any:
    return _guarded(task, inputs, inputs[keys[0]], scratch)
