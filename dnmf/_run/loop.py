"""The loop of every fit: update W, update H, record the error, and decide whether to stop."""

import math
from collections.abc import Callable, Collection, Container, Generator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from dnmf._engine.partitions import Job
from dnmf._engine.together import together
from dnmf._losses.estimate import Estimate
from dnmf._methods.final import Ending, Final
from dnmf._methods.method import Method, Start, Step, WStep
from dnmf._methods.problem import Problem
from dnmf._records import Record

Program: TypeAlias = Generator[Job[Any], Any, Any]
"""A generator that yields a job for each pass over A that it needs, and is sent the job's total.

It makes no pass itself, so `iterate` can let several programs share each one.
"""


class Run:
    """One method's iterations from one start, with their history and the best H so far.

    A *level* is an objective on the scale of a relative error, as `Problem.level` gives it.
    """

    def __init__(self, method: Method[Any], start: Start, clock: Callable[[], float]) -> None:
        self.method, self.problem, self.clock = method, method.problem, clock
        # `past` is the progress that a checkpoint had recorded. The start is in a list so that the
        # first pass can pop it, which frees its H.
        self.name, self.past, self._start = start.name, start.past, [start]
        self.history, self.repairs = list(start.past.history), start.past.repairs
        self.levels = [self.problem.level(record.objective) for record in self.history]
        self.level = min(self.levels, default=math.inf)  # the lowest level so far
        self.spent = start.past.spent  # passes that count towards `max_iter`, also those for moves
        self.moves = 0  # how often moving components has paid off; see `moves.py`
        self.best, self.momentum = start.estimate, start.momentum
        self.final: Final | None = None  # the pass that solved the final W for `best`, if one did
        self.updated: Estimate | None = None  # that pass's update of `best`, of unknown error
        self.state: Any = None  # the method's own state between passes
        self.step: Step | None = None  # the last pass's result, or None before the first
        self.reason: str | None = None  # why the run has ended, or None while it goes on

    def descend(
        self,
        reason_to_stop: Callable[["Run"], str | None],
        ending: Ending | None = None,
        likely_ends: Container[int] = (),
    ) -> Program:
        """Make passes until `reason_to_stop` gives a reason, and return that reason.

        With an `ending`, the passes numbered in `likely_ends` solve the final W exactly, in place
        of the method's step on W. If the run stops on one of them, that saves a read of A.
        """
        while (reason := reason_to_stop(self)) is None:
            # The start and the last AᵀW, which `worst_columns` holds, are each as large as H. So
            # both are let go before the pass.
            state = self.state or self.method.begin(self._start.pop())
            self.step = self.step and self.step._replace(worst_columns=None)
            job = self.method.W_step(state)
            if ending and self.spent + 1 in likely_ends and isinstance(job, WStep):
                final = ending.final(state.ahead, shared_with=job)
                self._record_final(state, final, (yield final.job))
                del final
            else:
                self.record(*self.method.H_step(state, (yield job)))
            self.spent += 1
            del state, job
        return reason

    def _record_final(self, state: Any, final: Final, totals: Any) -> None:
        """Record a pass that solved the final W, with the error of the H that W was solved for.

        H is updated as in any pass, but the record is not of the new H, since no final W goes with
        that. What the update gains is noted as `Step.further`, for the decision whether to go on.
        """
        state, step = self.method.H_step(state, totals.sums)
        job = replace(final.job, shared_with=None)
        final = Final(final.estimate, job, totals._replace(sums=None))
        objective = final.objective(self.problem)
        further = objective - (step.objective - step.further)
        seen = Step(final.estimate, totals.squared_error, objective, step.diagnosis)
        # To prefer an earlier H for its round-off alone would cost another read of A.
        slack = 100 * float(np.finfo(self.problem.dtype).eps)
        self.record(state, seen._replace(further=further, repairs=step.repairs), slack)
        if self.best is final.estimate:
            self.final, self.updated = final, step.estimate

    def record(self, state: Any, step: Step, slack: float = 0.0) -> None:
        """Add a pass to the history, and keep its estimate if that is the best so far."""
        iteration, past = len(self.history) + 1, self.past.history
        if math.isnan(step.objective) or math.isinf(step.squared_error):
            raise FloatingPointError(
                f"The fit overflowed {self.problem.dtype} in iteration {iteration}. "
                "Pass dtype='float64', or a start on the scale of the data."
            )
        seconds = self.clock() + (past[-1].seconds if past else 0)
        error = self.problem.relative_error(step.squared_error)
        self.history.append(Record(iteration, seconds, error, step.objective, step.diagnosis))
        self.levels.append(level := self.problem.level(step.objective))
        if level <= self.level * (1 + max(slack, 1e-12)):  # of two so close, the later wins
            self.level, self.best = min(level, self.level), step.estimate
            self.final = self.updated = None
        self.state, self.step, self.repairs = state, step, self.repairs + step.repairs
        self.momentum = self.method.momentum(state)

    def end(self, reason: str) -> None:
        """Note why the run has ended, and free the memory that only further passes would need."""
        self.reason, self.state = reason, None
        self.step = self.step and self.step._replace(worst_columns=None)


def iterate(
    problem: Problem,
    programs: Sequence[Program],
    observe: Callable[[], Collection[int]] = tuple,
    given: Any = None,
) -> dict[int, Any]:
    """Run the programs to their ends, and return what each returned, by its index.

    Up to `n_init` programs share each pass. `observe` is called after each pass, and returns the
    indices of any programs to abandon. `given` is a starting W from the user, whose rows the first
    pass reads along with those of A.
    """
    waiting, jobs, answers = iter(range(len(programs))), dict[int, Job[Any]](), {}

    def advance(number: int, total: Any) -> None:
        try:
            jobs[number] = programs[number].send(total)
        except StopIteration as end:
            answers[number] = end.value

    while True:
        while coming := list(islice(waiting, problem.settings.n_init - len(jobs))):
            for number in coming:
                advance(number, None)
        if not jobs:
            return answers
        if len(programs) == 1:
            totals = {0: problem.run(jobs[0], given)}
        else:
            totals = together(problem.run, jobs, given)
        given, jobs = None, {}
        for number in list(totals):
            advance(number, totals.pop(number))
        for number in observe():
            jobs.pop(number, None)
