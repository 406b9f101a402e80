"""A call of `fit` once its arguments are checked, and carrying it out."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from dnmf._engine.engine import Engine
from dnmf._engine.lazy import LazyRows
from dnmf._fit import finishing
from dnmf._fit.inputs import Input
from dnmf._fit.result import Result, as_stored
from dnmf._fit.saving import write_rows
from dnmf._formats.places import Place
from dnmf._formats.stored import model
from dnmf._methods.problem import Passes, Problem, loss_of
from dnmf._methods.survey import Survey, Surveying
from dnmf._run.ending import Ending
from dnmf._run.fitting import Fitting
from dnmf._run.opening import Data, open_problem
from dnmf._run.together import together
from dnmf._settings import Settings
from dnmf._types import Array


@dataclass
class Request:
    matrix: Input
    data: Data
    fitting: Fitting
    fixed: Array | None = None  # as the user gave it
    column_scale: Array | None = None
    output: Place | None = None
    amend: Callable[[Result], Result] | None = None  # before it is saved
    _draft: model.Draft | None = None
    _stack: ExitStack = field(default_factory=ExitStack)

    def carry_out(self) -> Result:
        settings = self.fitting.settings
        with self._stack:
            solve = self._solve_only if settings.fixed == settings.r else self._fit
            problem, factors, run, written = solve()
            if self.column_scale is not None:  # a column of weight 0 counts as unobserved
                problem = replace(
                    problem, survey=problem.survey._replace(observed_columns=self.column_scale)
                )
            result = finishing.result_of(self.matrix, settings, problem, factors, run)
            if self.fixed is not None:  # scaling by column weights may have rounded them
                result.H[: settings.fixed] = self.fixed
            if settings.weights == "columns":
                result = replace(result, _column_weights=self.data.weights[0])
            result = self.amend(result) if self.amend else result
            if self._draft:
                if not self._draft.W.finish_with(written):
                    write_rows(factors.W, self._draft.W, try_workers=written is None)
                self._draft.complete(as_stored(result))
        if self.output and self.matrix.lazy:  # so that no use of W reads A again
            result = replace(result, _W=LazyRows(model.read(self.output, labels=False).W))
        return result

    def _fit(self) -> tuple[Problem, finishing.Factors, Any, Any]:
        engine, problem = self._stack.enter_context(self.fitting.opened(self.data))
        ending, lazy = self._ending(engine, problem), self.matrix.lazy
        run = self.fitting.best_run(engine, problem, None if engine.transposed else ending)
        if engine.transposed:
            return problem, finishing.transposed_factors(problem, ending, run.best, lazy), run, None
        job, totals = run.ended or (None, None)
        if (
            job is None
            or totals is None
            or (ending.new_writer and not self._is_latest(totals.written))
        ):
            job = ending.job(run.best)[0]
            totals = problem.run(job, tops=ending.tops)
        return (
            problem,
            finishing.factors_from(engine, ending, job, totals, lazy),
            run,
            totals.written,
        )

    def _is_latest(self, written: Any) -> bool:
        return bool(self._draft and written and self._draft.W.is_current(written.writer))

    def _solve_only(self) -> tuple[Problem, finishing.Factors, None, Any]:
        """All of H is fixed, so the survey and W share the only pass."""
        found: list[Any] = []

        def survey(engine: Engine, settings: Settings) -> tuple[Passes, Survey]:
            ending = self._ending(engine, None)
            job = ending.job(self.fitting.fixed.astype(engine.dtype))[0]  # type: ignore[union-attr]
            engine.keep(bands=False)
            survey, totals = together(
                engine.run, {0: Surveying(settings.r), 1: job}, tops=ending.tops
            ).values()
            found[:] = ending, job, totals
            return engine.run, survey

        engine, problem = self._stack.enter_context(
            open_problem(self.data, self.fitting.settings, survey)
        )
        ending, job, totals = found
        factors = finishing.factors_from(engine, ending, job, totals, self.matrix.lazy)
        return problem, factors, None, totals.written

    def _ending(self, engine: Engine, problem: Problem | None) -> Ending:
        """There is no `problem` yet if the survey is still to come."""
        settings, lazy = self.fitting.settings, self.matrix.lazy
        rows, names = engine.shape[engine.transposed], self.matrix.row_names
        if names is not None and len(names) != rows:
            raise ValueError(f"There are {len(names)} row_names for {rows} rows.")
        if self.output:
            self._draft = model.Draft(self.output, (rows, settings.r), engine.dtype)
            self._stack.enter_context(self._draft)
        draft = self._draft
        writer = (lambda: draft.W.new_writer()) if draft and lazy else None
        loss = problem.loss if problem else loss_of(settings.beta, settings.is_weighted)
        penalties = problem.penalties if problem else settings.penalties(engine.shape)
        gather = not lazy or (not draft and engine.is_near(settings.r))
        return Ending(
            loss, penalties, self.fitting.normalizes(problem), gather, writer, self.column_scale
        )
