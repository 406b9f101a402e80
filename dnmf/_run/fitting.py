"""What every call does around its stages: open A and survey it, and at the end make the model."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dnmf._compact import changed
from dnmf._engine.engine import Engine
from dnmf._engine.factor import Factor
from dnmf._engine.lazy import LazyRows
from dnmf._engine.partitions import Job
from dnmf._engine.together import together
from dnmf._errors import warn
from dnmf._formats.places import Place
from dnmf._formats.stored import model as stored
from dnmf._inputs.matrices import Input
from dnmf._inputs.opening import (
    Data,
    check_mask,
    check_range,
    in_enough_precision,
    problem_of,
    surveying,
)
from dnmf._losses.estimate import Estimate
from dnmf._methods import relocation, starts
from dnmf._methods.final import Ending, Final
from dnmf._methods.problem import Part, Problem
from dnmf._model.model import Model
from dnmf._model.saving import as_stored, write_rows
from dnmf._run import finishing, plan, sizing
from dnmf._run.ahead import Kernels, compiling_ahead
from dnmf._run.loop import Run
from dnmf._run.watching import Watch
from dnmf._settings import Settings
from dnmf._types import Array

logger = logging.getLogger("dnmf")


@dataclass(frozen=True)
class Request:
    """A call whose arguments have been checked."""

    matrix: Input
    data: Data
    settings: Settings
    watch: Watch
    output: Place | None = None
    column_scale: Array | None = None  # what the weights of columns multiply A's columns by
    fixed: Factor | None = None  # the known components as the user gave them, as columns
    names: list[str] | None = None  # of those

    @contextmanager
    def surveyed(
        self, init: plan.Init | None, rider: Callable[["Fitting"], Job[Any]] | None = None
    ) -> Iterator["Fitting"]:
        """Open the matrix and make the first pass, which also draws the samples for this start.

        `rider` makes another job that is to share that pass. Its total is `Fitting.ridden`.
        """
        data, checkpointer = self.data, self.watch.checkpointer
        if checkpointer and checkpointer.saved:
            data = replace(data, transpose=checkpointer.saved.transposed)

        def begin(engine: Engine, stack: ExitStack) -> Fitting:
            fitting = Fitting(self, engine, stack)
            fitting.survey(init, rider and rider(fitting))
            return fitting

        with in_enough_precision(begin, data, self.settings) as fitting:
            yield fitting


class Fitting:
    """A request whose matrix is open."""

    problem: Problem  # all of A, once it has been surveyed

    def __init__(self, request: Request, engine: Engine, stack: ExitStack) -> None:
        self.request, self.engine, self.watch = request, engine, request.watch
        self.ridden: Any = None
        rows, names, r = (
            engine.shape[engine.transposed],
            request.matrix.row_names,
            request.settings.r,
        )
        if names is not None and len(names) != rows:
            raise ValueError(f"There are {len(names)} row_names for {rows} rows.")
        engine.watch = self.watch.progress.within_pass
        engine.watch(engine.workers, None)
        self.draft: stored.Draft | None = None
        if request.output:
            self.draft = stack.enter_context(stored.Draft(request.output, (rows, r), engine.dtype))
        loss, widths = request.settings.divergence, [r, relocation.candidates(r)]
        kernels = Kernels(engine.dtype.name, engine.is_dense, loss.beta, loss.weighted, widths)
        stack.enter_context(compiling_ahead(kernels, engine.driver.room))

    def survey(self, init: plan.Init | None, rider: Job[Any] | None) -> None:
        """Make the first pass, unless a checkpoint has its results. `init` is None in an update."""
        engine, settings, checkpointer = self.engine, self.request.settings, self.watch.checkpointer
        saved, known = checkpointer and checkpointer.saved, None
        if init:
            settings.check_shape(engine.shape)
            settings = checkpointer.resuming(settings) if checkpointer else settings
        if init and (not saved or saved.sample is not None):
            engine.keep(partial(sizing.sampling, engine, settings, init))
        elif checkpointer and engine.blocking.is_whole and not engine.placement.holds_all:
            known = checkpointer.stored_survey(engine)
        reader, survey = known or (engine, self._first_pass(settings, rider))
        check_range(engine, survey)
        fixed = self.request.fixed and self.on_scale(self.request.fixed)
        self.problem = replace(problem_of(engine, settings, survey), part=Part(reader), fixed=fixed)
        if init:
            check_mask(settings, survey, self.request.matrix.array)
        if checkpointer:
            checkpointer.accept(self.problem, engine)

    def _first_pass(self, settings: Settings, rider: Job[Any] | None) -> Any:
        engine, drawing = self.engine, " and drawing a sample" * bool(self.engine.sampling)
        self.watch.progress.stage(f"Surveying the matrix{drawing}")
        job = replace(
            surveying(engine, settings.r, settings.divergence),
            fingerprint=bool(self.watch.checkpointer),
            transposed=engine.transposed,
            marks=True,
        )
        totals = together(engine.run, {0: job, 1: rider}) if rider else {0: engine.run(job)}
        if logger.isEnabledFor(logging.INFO):
            logger.info("Plan: %s", engine.describe())
        self.ridden = totals.get(1)
        return totals[0]

    def on_scale(self, Ht: Factor) -> Factor:
        """Return components that the user gave in the problem's units, type and blocks."""
        return self.engine.blocking.of(Ht, scale=self.request.column_scale)

    def best_run(self, problem: Problem, init: plan.Init, ending: Ending | None) -> Run:
        """Go through the stages of a fit."""
        if not problem.squares:
            logger.warning("The matrix is all zeros, and so are its factors.")
        run = plan.fit(problem, init, self.watch, ending)
        saved = self.watch.checkpointer and self.watch.checkpointer.saved
        if saved and not run.step:  # it had ended already, and answers as it did then
            self.engine.passes = saved.passes
        return run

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
        best: Estimate,
        run: Run | None,
        final: Final | None = None,
    ) -> Model:
        """Solve W for the best H and write it, unless the `final` pass has. Return the model."""
        request, engine, draft, written = self.request, self.engine, self.draft, None
        if engine.transposed:
            factors = finishing.transposed_factors(problem, ending, best.Ht, request.matrix.lazy)
        else:
            # A later pass may have begun to write its own W in place of that one's.
            written = final.totals.written if final else None
            if not final or (draft and ending.new_writer and not draft.W.is_current(written)):
                final = ending.final(best)
                final = final._replace(totals=problem.run(final.job))
            written = final.totals.written
            factors = finishing.solved_factors(engine, problem, ending, final, request.matrix.lazy)
        if draft and not draft.W.finish_with(written):
            write_rows(factors.W, draft.W, try_workers=written is None)
            engine.passes += written is not None  # then a lazy W was solved again from A
        if request.column_scale is not None:
            # A column of weight 0 counts as unobserved, and scaling may have rounded fixed values.
            survey = problem.survey._replace(observed_columns=request.column_scale)
            problem, fixed = replace(problem, survey=survey), request.fixed
            Ht = starts.with_known(factors.estimate.Ht, fixed and problem.blocking.of(fixed))
            factors = factors._replace(estimate=replace(factors.estimate, Ht=Ht))
        model = finishing.model_of(
            request.matrix, request.settings, problem, factors, run, engine.passes
        )
        weights = request.data.weights[0] if request.settings.weights == "columns" else None
        return changed(model, _column_weights=weights, _names=request.names)

    def saved(self, model: Model) -> Model:
        """Save the model if there is an `output`, and return it as the user is to get it."""
        output = self.request.output
        if self.draft:
            self.draft.complete(as_stored(model))
            self.draft.close()
        if runaway := model._runaway:
            warn(runaway)
        if output and self.request.matrix.lazy:  # so that no use of W reads A again
            return changed(model, _W=LazyRows(stored.read_W(output)))
        return model
