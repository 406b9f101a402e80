"""A fit from its survey to its best run: starts, samples and full passes, in that order."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._methods import starts
from dnmf._methods.method import Start
from dnmf._methods.problem import Passes, Problem
from dnmf._methods.survey import Survey, Surveying
from dnmf._records import Record
from dnmf._run import sampling, stopping
from dnmf._run.beginning import begin
from dnmf._run.checkpointing import Checkpointer, Saved
from dnmf._run.ending import Ending
from dnmf._run.loop import Clock, Run, iterate
from dnmf._run.opening import Data, open_problem
from dnmf._run.progress import Progress
from dnmf._settings import Settings
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_SMALL_SAMPLE = 10  # up to one row in this many, trials are cheap,
_SAMPLE_HOPE = 1.4  # so a component is moved on less evidence


@dataclass
class Fitting:
    settings: Settings
    init: str | Callable[[Problem], Start]
    fixed: Array | None = None  # as columns, and on the scale of the problem
    checkpointer: Checkpointer | None = None
    callback: Callable[[Record], object] | None = None
    progress: Progress = field(default_factory=Progress)
    clock: Clock = field(default_factory=Clock)
    _unsettled: bool = False  # whether the last sample still gained

    def normalizes(self, problem: Problem | None) -> bool:
        """Whether the components' sizes are ours to choose."""
        return isinstance(self.init, str) and not (
            self.settings.is_penalized or self.settings.fixed
        )

    @contextmanager
    def opened(self, data: Data) -> Iterator[tuple[Engine, Problem]]:
        if self.checkpointer and self.checkpointer.saved:
            data = replace(data, transpose=self.checkpointer.saved.transposed)
        with open_problem(data, self.settings, self._survey) as (engine, problem):
            yield engine, self.checkpointer.accept(problem) if self.checkpointer else problem

    def _check_shape(self, shape: tuple[int, int]) -> None:
        self.settings.check_shape(shape)

    def _survey(self, engine: Engine, settings: Settings) -> tuple[Passes, Survey]:
        self._check_shape(engine.shape)
        checkpointer, init = self.checkpointer, self.init
        saved = checkpointer and checkpointer.saved
        if checkpointer and saved and saved.stage is None:
            if not engine.plan.holds_all and (found := checkpointer.stored_survey(engine)):
                return found
            init = "given"
        if saved:
            settings = replace(settings, random_state=saved.random_state)
        engine.keep(sampling.plan(init, engine, settings))
        self.progress.stage(
            "Surveying the matrix" + " and drawing a sample" * bool(engine.sampling)
        )
        survey = engine.run(Surveying(settings.r, fingerprint=True, transposed=engine.transposed))
        if logger.isEnabledFor(logging.INFO):
            logger.info("Plan: %s", engine.describe())
        return engine.run, survey

    def best_run(self, engine: Engine, problem: Problem, ending: Ending | None = None) -> Run:
        """With an `ending`, a fit from a sample may end on any of its passes."""
        saved = self.checkpointer.saved if self.checkpointer else None
        if not problem.squares:
            logger.warning("The matrix is all zeros, and so are its factors.")
            Ht = np.zeros((problem.shape[1], self.settings.r), problem.dtype)
            begun = [starts.with_fixed(Start("zeros", Ht), self.fixed)]
        elif saved and saved.stage is None:
            begun = [Start(saved.init, saved.Ht)]
        else:
            begun = self._from_samples(engine, problem, saved) or self._starts(problem)
        sampled, streamed = begun[0].name == "sample", not engine.plan.holds_all
        ending = ending if sampled and streamed and self.settings.accelerate else None
        engine.keep()
        earlier: dict[str, Any] = (
            {"history": saved.history, "repairs": saved.repairs, "gain": saved.gain}
            if saved
            else {}
        )
        relocates = self._relocates and not sampled
        runs = [
            Run(
                problem,
                start,
                self.clock,
                ending=ending,
                relocates=relocates,
                unsettled=self._unsettled,
                **earlier,
            )
            for start in begun
        ]
        del begun
        self._race(problem, runs, stage=None, with_first=streamed)
        return min(runs, key=lambda run: run.level)

    @property
    def _relocates(self) -> bool:
        """A given start keeps the meaning of its components, and a textbook method its course."""
        return self.settings.accelerate and isinstance(self.init, str)

    def _starts(self, problem: Problem) -> list[Start]:
        if not isinstance(self.init, str):
            return [self.init(problem)]
        begun = begin(self.init, problem, range(self.settings.n_init))
        return [starts.with_fixed(start, self.fixed) for start in begun]

    def _from_samples(self, engine: Engine, whole: Problem, saved: Saved | None) -> list[Start]:
        factors = [saved.Ht] if saved else []
        first, momentum = (saved and saved.stage) or 0, None
        for stage, problem in sampling.stages(engine, whole, first):
            begun = [
                Start("sample", starts.lifted(Ht, problem, 1e-3), momentum=momentum)
                for Ht in factors
            ]
            relocates = self.settings.accelerate
            hope = _SAMPLE_HOPE if _SMALL_SAMPLE * problem.shape[0] <= whole.shape[0] else 1
            runs = [
                Run(problem, start, self.clock, relocates=relocates, hope=hope)
                for start in begun or self._starts(problem)
            ]
            self._race(problem, runs, stage, with_first=False)
            best = min(runs, key=lambda run: run.level)
            factors = [run.best for run in runs if run is runs[0] or run is best]
            momentum = best.momentum
            self.progress.stage(_sample_line(best))
            # Each stage gains a fraction of what the one before did.
            self._unsettled = best.levels[0] - best.level > 3 * stopping.small_gain(
                problem, best.level
            )
            if best.reason == "max_time" or (begun and not self._unsettled):
                break
        return [Start("sample", starts.lifted(Ht, whole, 1e-3)) for Ht in factors]

    def _race(self, problem: Problem, runs: list[Run], stage: int | None, with_first: bool) -> None:
        """Drop the starts that fall behind, but never the first: alone, it would be the answer.

        `with_first` ends all of them with that one, so that they cost no more reads than it does.
        """
        seen, checkpointer = len(runs[0].history), self.checkpointer

        def leader() -> Run:
            return min(runs, key=lambda run: run.level)

        def observe() -> None:
            nonlocal seen
            best = leader()
            for run in runs:
                run.writes = run is best
                if (
                    run is not runs[0]
                    and run is not best
                    and stopping.is_hopeless(run.levels, best.level)
                ):
                    run.reason = "dropped"
                run.reason = run.reason or (runs[0].reason if with_first else None)
            if checkpointer:
                checkpointer.save_if_due(best, stage)
            if stage is not None:
                self.progress.stage(_sample_line(best), log=False)
            elif len(best.history) > seen:
                seen = len(best.history)
                self.progress.record(best.history[-1])
                if self.callback and self.callback(best.history[-1]):
                    for run in runs:
                        run.reason = "callback"

        for run in runs[1:]:
            run.writes = False
        guard: Any = checkpointer.guarding(leader, stage) if checkpointer else nullcontext()
        with guard:
            iterate(problem.run, runs, observe)


def _sample_line(run: Run) -> str:
    return (
        f"Sample of {run.problem.shape[0]:,} rows: relative error "
        f"{run.history[-1].relative_error:.6f} after {len(run.history)} passes"
    )
