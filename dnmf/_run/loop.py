"""The one loop: pass, update, record, keep the best, and decide whether to stop."""

import logging
import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from dnmf._engine.partitions import FAN_IN, Job
from dnmf._methods import relocation
from dnmf._methods.choice import method_for
from dnmf._methods.final import MayBeLast, SolveW, Totals
from dnmf._methods.method import Start, Step
from dnmf._methods.problem import Passes, Problem
from dnmf._records import Record
from dnmf._run import stopping
from dnmf._run.ending import Ending
from dnmf._run.together import together

logger = logging.getLogger("dnmf")

Program: TypeAlias = Generator[Job[Any], Any, None]
"""Yields jobs and is sent their totals, so that several can share each pass."""

_WRECK = 1.05  # a pass whose level is this many times the best one has gone wrong
_TRIAL_PASSES = 25
_CLEAR = 5  # passes' worth of `tol` that a move must promise, unless trials are cheap


class Clock:
    def __init__(self) -> None:
        self._started = time.perf_counter()

    def __call__(self) -> float:
        return time.perf_counter() - self._started


class Run:
    """One start on its way.

    With an `ending`, each pass solves W exactly and may be the last. With `relocates`, a run
    that has levelled off tries to move its least useful component.
    """

    def __init__(
        self,
        problem: Problem,
        start: Start,
        clock: Clock,
        *,
        history: Sequence[Record] = (),
        repairs: int = 0,
        gain: float | None = None,
        ending: Ending | None = None,
        relocates: bool = False,
        hope: float = 1,
        unsettled: bool = False,
        hasty: bool = False,
    ) -> None:
        self.problem, self.start_name, self.given_W = problem, start.name, start.W
        self.history = list(history)
        self.repairs = repairs
        self.best = start.Ht
        self.latest = start.Ht
        self.levels = [problem.level(record.objective) for record in history]
        self.gain = gain  # in level, that the last pass showed another one would bring
        self.ended: tuple[SolveW, Totals] | None = None  # if the last pass can be the final one
        self.reason: str | None = None
        self.writes, self._unsettled, self._hope = True, unsettled, hope
        self._method, self._clock, self._relocates = method_for(problem), clock, relocates
        self._ending = ending if self._method.takes_exact_W else None
        self.tops = self._ending.tops if self._ending else FAN_IN
        self._earlier_seconds = history[-1].seconds if history else 0.0
        self._state: Any = self._method.begin(start) if problem.squares else None
        self._hasty = hasty or start.name == "sample"
        self._step: Step | None = None
        self._fallback: Any = None

    @property
    def level(self) -> float:
        return min(self.levels, default=math.inf)

    @property
    def momentum(self) -> float | None:
        return self._step.momentum if self._step else None

    @property
    def gram_W(self) -> Any:
        return self._step and self._step.gram_W

    def program(self) -> Program:
        while (reason := self.reason_to_stop()) is None:
            yield from self._iteration()
            if self._is_wrecked():
                self._state = self._method.begin(Start("given", self.best))
                self._fallback = self.best
            elif self._relocates and self.reason_to_stop() == "tol":
                yield from self._relocate()
        self.reason = reason

    def _iteration(self) -> Program:
        job: Any = self._method.job(self._state)
        if self._ending is None or self._is_surely_not_last():
            self._state, step = self._method.update(self._state, (yield job))
            self._record(step)
            return
        settings, level = self.problem.settings, self.problem.level
        if len(self.history) + 1 == settings.max_iter and not (
            settings.tol or settings.diagnostics
        ):
            final = self._ending.job(self.best, self.writes)[0]  # no update could be used
            totals, step = (yield final), Step(self.best, 0.0, 0.0)
        else:
            final, lengths = self._ending.job(job.Ht, self.writes)
            totals, sums = yield MayBeLast(final, job, lengths)
            self._state, step = self._method.update(self._state, sums)
        Ht = final.projection.Ht
        objective = totals.loss + totals.penalty + self.problem.penalties[1].value(Ht)
        self._record(step._replace(Ht=Ht, squared_error=totals.squared_error, objective=objective))
        self.latest, self.ended = step.Ht, (final, totals) if self.best is Ht else None
        self.gain = level(objective) - level(step.objective - step.further) if self.ended else None

    def _is_wrecked(self) -> bool:
        """A leap can wipe out components, which no later pass brings back. Once for each best."""
        settings, risen = self.problem.settings, self.levels[-1] > _WRECK * max(self.level, 1e-2)
        return risen and settings.accelerate and self._fallback is not self.best

    def _is_surely_not_last(self) -> bool:
        """A start that still has much to gain needs no exact W in its first pass."""
        settings = self.problem.settings
        more_follow = len(self.history) + 1 < settings.max_iter and settings.max_time is None
        return more_follow and (not settings.tol or (self._unsettled and not self.history))

    def _record(self, step: Step) -> None:
        if math.isnan(step.objective) or math.isinf(step.squared_error):
            raise FloatingPointError(
                f"The fit overflowed {self.problem.dtype} in iteration {len(self.history) + 1}. "
                "Pass dtype='float64', or a start on the scale of the data."
            )
        seconds = self._earlier_seconds + self._clock()
        error = self.problem.relative_error(step.squared_error)
        found = step.diagnosis
        if found and self.problem.transposed:
            found = replace(found, condition_W=found.condition_H, condition_H=found.condition_W)
        self.history.append(Record(len(self.history) + 1, seconds, error, step.objective, found))
        self.levels.append(self.problem.level(step.objective))
        if self.levels[-1] <= self.level * (1 + 1e-12):  # the later one, within round-off
            self.best = self.latest = step.Ht
        self._step, self.repairs = step, self.repairs + step.repairs

    def reason_to_stop(self) -> str | None:
        settings = self.problem.settings
        if not self.problem.squares or (settings.tol and self._has_converged()):
            return "tol"
        if settings.gradient_tol is not None and stopping.is_stationary(
            self.history, settings.gradient_tol
        ):
            return "gradient_tol"
        if len(self.history) >= settings.max_iter:
            return "max_iter"
        return "max_time" if self.history and self._is_late() else None

    def _is_late(self) -> bool:
        limit = self.problem.settings.max_time
        return limit is not None and self._clock() >= limit

    def _has_converged(self) -> bool:
        if self._step is not None and self._step.settled is not None:
            return self._step.settled
        if self.gain is not None and stopping.is_not_worth_a_read(
            self.problem, self.levels, self.gain
        ):
            return True
        return stopping.has_levelled_off(self.problem, self.levels, self._hasty)

    def _relocate(self) -> Program:
        """The trials are not in the history, but for the last pass of each that succeeds."""
        problem, settings = self.problem, self.problem.settings
        while self._step and len(self.history) < settings.max_iter and not self._is_late():
            enough = stopping.small_gain(problem, self.level)
            promise = enough * (_CLEAR if self._hope == 1 else 1)
            least = 2 * promise / (self.level or 1)  # as a share of the squared error
            found = yield from relocation.search(
                problem, self._step, self._state.loadings, least, self._hope
            )
            if found is None:
                return
            goal, trial = self.level - enough, None
            for count in dict.fromkeys((len(found.components), 1)):  # all moves, or else the best
                start = relocation.moved(problem, self._step.Ht, found, count)
                if trial := (yield from self._trial(start, goal)):
                    break
            if trial is None or trial._step is None:
                return
            logger.info("Moved a component to a part that was unexplained.")
            self._state = trial._state
            self._record(trial._step)

    def _trial(self, start: Start, goal: float) -> Generator[Job[Any], Any, "Run | None"]:
        settings = replace(self.problem.settings, max_iter=_TRIAL_PASSES)
        trial = Run(replace(self.problem, settings=settings), start, self._clock)
        while not trial.reason_to_stop() and not stopping.is_hopeless(trial.levels, goal):
            yield from trial._iteration()
            if trial.levels[-1] < goal and len(trial.levels) > 2:
                return trial
        return None


def alone(run_pass: Passes, program: Generator[Job[Any], Any, Any]) -> Any:
    """What a program returns, on passes of its own."""
    total = None
    try:
        while True:
            total = run_pass(program.send(total))
    except StopIteration as end:
        return end.value


def iterate(run_pass: Passes, runs: Sequence[Run], observe: Callable[[], object] = bool) -> None:
    """Take the runs to their ends on shared passes. `observe` may end one by setting its reason."""
    programs = dict(enumerate(run.program() for run in runs))
    jobs = {number: job for number, program in programs.items() if (job := next(program, None))}
    given = runs[0].given_W
    while jobs:
        if len(runs) == 1:
            totals = {0: run_pass(jobs[0], given=given, tops=runs[0].tops)}
        else:
            totals = together(run_pass, jobs, given=given, tops=runs[0].tops)
        given, jobs = None, {}
        for number in list(totals):
            try:
                jobs[number] = programs[number].send(totals.pop(number))
            except StopIteration:
                continue
        observe()
        jobs = {number: job for number, job in jobs.items() if runs[number].reason is None}
