"""The one loop: job, update, record, stop."""

import math
from collections.abc import Callable, Collection, Generator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

from dnmf._engine.partitions import Job
from dnmf._methods.final import Solved
from dnmf._methods.method import Method, Start, Step
from dnmf._methods.problem import Passes
from dnmf._records import Record
from dnmf._run.together import together

Program: TypeAlias = Generator[Job[Any], Any, Any]
"""Yields jobs and is sent their totals, so that several can share each pass."""


class Run:
    """A method at work from one start, and the record of its passes.

    A *level* is an objective on the scale of a relative error.
    """

    def __init__(self, method: Method[Any], start: Start, clock: Callable[[], float]) -> None:
        self.method, self.problem, self.start, self.clock = method, method.problem, start, clock
        self.history, self.repairs = list(start.past.history), start.past.repairs
        self.levels = [self.problem.level(record.objective) for record in self.history]
        self.level = min(self.levels, default=math.inf)
        self.spent = start.past.spent  # passes, with those that left no record
        self.moves = 0  # of components, that it has kept
        self.best, self.shrinkage = start.Ht, start.shrinkage
        self.solved: Solved | None = None  # the final W for `best`, if its pass solved that
        self.state: Any = None
        self.step: Step | None = None
        self.reason: str | None = None  # why it has ended

    def descend(self, reason_to_stop: Callable[["Run"], str | None]) -> Program:
        """Return the reason."""
        while (reason := reason_to_stop(self)) is None:
            state = self.state or self._begun()
            self.step = self.step and self.step._replace(cross=None)  # it is as large as H
            total = yield self.method.job(state)
            self.spent += 1
            self.record(*self.method.update(state, total))
            del state, total
        return reason

    def _begun(self) -> Any:
        start, self.start = self.start, replace(self.start, Ht=None)  # it is as large as H
        return self.method.begin(start)

    def record(self, state: Any, step: Step) -> None:
        iteration, past = len(self.history) + 1, self.start.past.history
        if math.isnan(step.objective) or math.isinf(step.squared_error):
            raise FloatingPointError(
                f"The fit overflowed {self.problem.dtype} in iteration {iteration}. "
                "Pass dtype='float64', or a start on the scale of the data."
            )
        seconds = self.clock() + (past[-1].seconds if past else 0)
        error = self.problem.relative_error(step.squared_error)
        self.history.append(Record(iteration, seconds, error, step.objective, step.diagnosis))
        self.levels.append(level := self.problem.level(step.objective))
        if level <= self.level * (1 + 1e-12):  # the later one, within round-off
            self.level, self.best, self.solved = min(level, self.level), step.Ht, step.solved
            self.shrinkage = step.shrinkage
        self.state, self.step, self.repairs = state, step, self.repairs + step.repairs

    def end(self, reason: str) -> None:
        self.reason, self.state = reason, None


def iterate(
    run_pass: Passes,
    programs: Sequence[Program],
    at_once: int = 1,
    observe: Callable[[], Collection[int]] = tuple,
    given: Any = None,
) -> dict[int, Any]:
    """Take programs to their ends, so many on each pass. Return what they return, by number.

    `observe` is called after each pass, and names any that are to be abandoned. `given` goes
    beside the first pass.
    """
    waiting, jobs, answers = iter(range(len(programs))), dict[int, Job[Any]](), {}

    def advance(number: int, total: Any) -> None:
        try:
            jobs[number] = programs[number].send(total)
        except StopIteration as end:
            answers[number] = end.value

    while True:
        while coming := list(islice(waiting, at_once - len(jobs))):
            for number in coming:
                advance(number, None)
        if not jobs:
            return answers
        if len(programs) == 1:
            totals = {0: run_pass(jobs[0], given=given)}
        else:
            totals = together(run_pass, jobs, given=given)
        given, jobs = None, {}
        for number in list(totals):
            advance(number, totals.pop(number))
        for number in observe():
            jobs.pop(number, None)
