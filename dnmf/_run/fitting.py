"""One call, from the survey of its matrix to its saved model. The stages lie in between."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dnmf._compact import changed
from dnmf._engine.engine import Engine
from dnmf._engine.lazy import LazyRows
from dnmf._engine.memory import TooWideError
from dnmf._engine.partitions import Job
from dnmf._errors import warn
from dnmf._formats.places import Place
from dnmf._formats.stored import model as stored
from dnmf._inputs.matrices import Input
from dnmf._inputs.opening import Data, check_mask, check_range, in_enough_precision, problem_of
from dnmf._methods import relocation
from dnmf._methods.final import Ending, Solved
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._model.model import Model
from dnmf._model.saving import as_stored, write_rows
from dnmf._run import finishing, plan
from dnmf._run.ahead import Needs, compiling_ahead
from dnmf._run.loop import Run
from dnmf._run.stages import follow, leader
from dnmf._run.together import together
from dnmf._run.watching import Watch
from dnmf._settings import Settings
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_ONLY_CORPORA = "only for a sparse matrix in which a few columns are heavy, as in a corpus"


@dataclass(frozen=True)
class Request:
    """A call whose arguments have been checked."""

    matrix: Input
    data: Data
    settings: Settings
    watch: Watch
    output: Place | None = None
    column_scale: Array | None = None  # what column weights multiply A's columns by
    fixed: Array | None = None  # as the user gave it
    obstacle: str | None = "this function"  # to a fit by blocks
    names: list[str] | None = None  # of the fixed components

    def carry_out(self, learn: Callable[["Fitting"], Model]) -> Model:
        """Open the matrix for `learn`, and save what that returns."""
        data, checkpointer = self.data, self.watch.checkpointer
        data = replace(data, few=0 if self.obstacle else plan.few_columns(self.settings.r))
        if checkpointer and checkpointer.saved:
            data = replace(data, transpose=checkpointer.saved.transposed)

        def work(engine: Engine) -> Model:
            rows, names = engine.shape[engine.transposed], self.matrix.row_names
            if names is not None and len(names) != rows:
                raise ValueError(f"There are {len(names)} row_names for {rows} rows.")
            engine.watch = self.watch.progress.within_pass
            engine.watch(engine.workers, None)
            shape = rows, self.settings.r
            draft = stored.Draft(self.output, shape, engine.dtype) if self.output else None
            with draft or ExitStack(), compiling_ahead(self._needs(engine), engine.driver.room):
                model = learn(Fitting(self, engine, draft))
                if draft:
                    draft.complete(as_stored(model))
            return model

        try:
            model = in_enough_precision(work, data, self.settings)
        except TooWideError as error:
            lacking = f"not with {self.obstacle}" if self.obstacle else _ONLY_CORPORA
            raise ValueError(f"{error} A wider H can be fitted by blocks, but {lacking}.") from None
        if runaway := model._runaway:
            warn(runaway)
        if self.output and self.matrix.lazy:  # so that no use of W reads A again
            return changed(model, _W=LazyRows(stored.read_W(self.output)))
        return model

    def _needs(self, engine: Engine) -> Needs:
        loss, r = self.settings.divergence, self.settings.r
        widths = [r, relocation.candidates(r)]
        return Needs(engine.dtype.name, engine.is_dense, loss.beta, loss.weighted, widths)


@dataclass(frozen=True)
class Fitting:
    """A request whose matrix is open."""

    request: Request
    engine: Engine
    draft: stored.Draft | None

    def survey(self, init: plan.Init, *, may_round: bool = False) -> Problem:
        """The first read, which also draws the samples for this start. A checkpoint may have it.

        `may_round` says that the samples lead only to a start.
        """
        engine, settings = self.engine, self.request.settings
        settings.check_shape(engine.shape)
        checkpointer, known = self.request.watch.checkpointer, None
        saved = checkpointer and checkpointer.saved
        settings = checkpointer.resuming(settings) if checkpointer else settings
        if not saved or saved.sample is not None:
            engine.keep(partial(plan.sampling, engine, settings, init, may_round))
        elif checkpointer and not (engine.placement.holds_all or saved.goes_by_blocks(engine)):
            known = checkpointer.stored_survey(engine)
        if known:
            problem = replace(self._problem(settings, known[1]), run=known[0])
        else:
            problem = self._surveyed(settings, None)[0]
        check_mask(settings, problem.survey, self.request.matrix.array)
        return checkpointer.accept(problem, engine) if checkpointer else problem

    def survey_with(self, rider: Job[Any]) -> tuple[Problem, Any]:
        """The first read, and the total of another job that shares it."""
        return self._surveyed(self.request.settings, rider)

    def _surveyed(self, settings: Settings, rider: Job[Any] | None) -> tuple[Problem, Any]:
        engine, drawing = self.engine, " and drawing a sample" * bool(self.engine.sampling)
        self.request.watch.progress.stage(f"Surveying the matrix{drawing}")
        job = Surveying(
            settings.r, bool(self.request.watch.checkpointer), engine.transposed, marks=True
        )
        totals = together(engine.run, {0: job, 1: rider}) if rider else {0: engine.run(job)}
        if logger.isEnabledFor(logging.INFO):
            logger.info("Plan: %s", engine.describe())
        return self._problem(settings, totals[0]), totals.get(1)

    def _problem(self, settings: Settings, survey: Any) -> Problem:
        check_range(self.engine, survey)
        fixed = None if self.request.fixed is None else self.on_scale(self.request.fixed)
        return replace(problem_of(self.engine, settings, survey), fixed=fixed)

    def on_scale(self, H: Any) -> Array:
        """The user's rows of H, as the problem has them."""
        scale = 1 if self.request.column_scale is None else self.request.column_scale
        return (H * scale).T.astype(self.engine.dtype, "C")

    def best_run(self, problem: Problem, init: plan.Init, ending: Ending | None) -> Run:
        watch = self.request.watch
        saved = watch.checkpointer.saved if watch.checkpointer else None
        if not problem.squares:
            logger.warning("The matrix is all zeros, and so are its factors.")
        stages = plan.for_fit(self.engine, problem, init, watch.clock, ending, saved)
        starts = saved.resumed(problem) if saved else []
        runs, _ = follow(stages, watch, starts)
        if saved and not any(run.step for run in runs):  # it had ended, and answers as it did then
            self.engine.passes = saved.passes
        return leader(runs)

    def ending(self, settings: Settings, normalize: bool) -> Ending:
        """With `normalize`, the components get the size one, unless something else sets it."""
        engine, lazy, draft = self.engine, self.request.matrix.lazy, self.draft
        return Ending(
            settings.divergence,
            settings.penalties(engine.shape)[0],
            normalize and not (settings.is_penalized or settings.fixed),
            gather=not lazy or (not draft and engine.is_near(settings.r)),
            new_writer=(lambda: draft.W.new_writer()) if draft and lazy else None,
            column_scale=self.request.column_scale,
        )

    def finish(
        self,
        problem: Problem,
        ending: Ending,
        Ht: Any,
        run: Run | None,
        solved: Solved | None = None,
    ) -> Model:
        """The last stage: solve W for this H and write it, unless an earlier pass has."""
        request, engine, draft, written = self.request, self.engine, self.draft, None
        if engine.transposed:
            factors = finishing.transposed_factors(problem, ending, Ht, request.matrix.lazy)
        else:
            written = solved.totals.written if solved else None
            if not solved or (draft and ending.new_writer and not draft.W.is_current(written)):
                shrinkage = run.shrinkage if run else ending.shrinkage
                job = replace(ending, shrinkage=shrinkage).job(Ht)
                solved = Solved(job.projection, problem.run(job))
            written = solved.totals.written
            factors = finishing.solved_factors(engine, problem, ending, solved, request.matrix.lazy)
        if draft and not draft.W.finish_with(written):
            write_rows(factors.W, draft.W, try_workers=written is None)
            engine.passes += written is not None  # then a lazy W was solved again from A
        if request.column_scale is not None:  # a column of weight 0 counts as unobserved
            survey = problem.survey._replace(observed_columns=request.column_scale)
            problem = replace(problem, survey=survey)
        model = finishing.model_of(
            request.matrix, request.settings, problem, factors, run, engine.passes
        )
        if request.fixed is not None:  # scaling by column weights may have rounded them
            model.H[: len(request.fixed)] = request.fixed
        weights = request.data.weights[0] if request.settings.weights == "columns" else None
        return changed(model, _column_weights=weights, _names=request.names)
