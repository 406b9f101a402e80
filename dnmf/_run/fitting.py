"""What every fit does before and after its stages: open and survey A, and make the model."""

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
from dnmf._inputs.arguments import check_copies, check_prepared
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
from dnmf._model.saving import completed, write_rows
from dnmf._run import finishing, plan, sizing
from dnmf._run.ahead import Kernels, compiling_ahead
from dnmf._run.loop import Run
from dnmf._run.watching import Watch
from dnmf._settings import Settings
from dnmf._types import Array

logger = logging.getLogger("dnmf")


@dataclass(frozen=True)
class Request:
    """The checked arguments of a call such as `fit`, `consensus` or `update`."""

    matrix: Input  # A with its labels, which go into the model
    data: Data  # how and where the engine is to read A
    settings: Settings
    watch: Watch
    output: Place | None = None
    # What each column of A, and so of H, is multiplied by, if column weights are applied that way.
    column_scale: Array | None = None
    fixed: Factor | None = None  # the fixed components as columns, without `column_scale`
    names: list[str] | None = None  # the names of the fixed components

    @contextmanager
    def surveyed(
        self, init: plan.Init | None, rider: Callable[["Fitting"], Job[Any]] | None = None
    ) -> Iterator["Fitting"]:
        """Open the matrix, make the first pass, and yield the `Fitting`.

        That pass also draws any samples that `init` calls for. `rider` returns a second job to run
        in the same pass, which saves a read. That job's total is left in `Fitting.ridden`.
        """
        data, checkpointer = self.data, self.watch.checkpointer
        check_copies(self.matrix, self.settings)
        if self.matrix.preparations:
            check_prepared(self.settings)
        if checkpointer and checkpointer.saved:
            data = replace(data, transpose=checkpointer.saved.transposed)

        def begin(engine: Engine, stack: ExitStack) -> Fitting:
            fitting = Fitting(self, engine, stack)
            fitting.survey(init, rider and rider(fitting))
            return fitting

        with in_enough_precision(begin, data, self.settings) as fitting:
            yield fitting


class Fitting:
    """A request whose matrix is open, with the steps that lead from there to a model."""

    problem: Problem  # all of A, once it has been surveyed

    def __init__(self, request: Request, engine: Engine, stack: ExitStack) -> None:
        self.request, self.engine, self.watch = request, engine, request.watch
        self.ridden: Any = None  # the total of the job that shared the survey's pass, if any
        rows, r = engine.shape[engine.transposed], request.settings.r
        if (names := request.matrix.row_names) is not None and len(names) != rows:
            raise ValueError(f"There are {len(names)} row_names for {rows} rows.")
        engine.passes += request.matrix.reads
        engine.watch = self.watch.progress.within_pass
        engine.watch(engine.workers, None)
        self.draft: stored.Draft | None = None  # the model at `output`, until it is complete
        if request.output:
            self.draft = stack.enter_context(stored.Draft(request.output, (rows, r), engine.dtype))
        loss, widths = request.settings.divergence, [r, relocation.candidates(r)]
        kernels = Kernels(engine.dtype.name, engine.is_dense, loss.beta, loss.weighted, widths)
        stack.enter_context(compiling_ahead(kernels, engine.driver.room))

    def survey(self, init: plan.Init | None, rider: Job[Any] | None) -> None:
        """Set `problem` from a first pass over A, or from the survey that a checkpoint has stored.

        `init` is None if the call needs no start: in an update, or if all of H is fixed.
        """
        engine, settings, checkpointer = self.engine, self.request.settings, self.watch.checkpointer
        saved, known = checkpointer and checkpointer.saved, None
        if init:
            settings.check_shape(engine.shape)
            settings = checkpointer.resuming(settings) if checkpointer else settings
        if init and (not saved or saved.sample is not None):
            engine.keep(partial(sizing.sampling, engine, settings, init))
        elif checkpointer and engine.blocking.is_whole and not engine.placement.holds_all:
            # Only a streamed A gains from this. A survey is stored only if H is not in blocks.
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
        """Survey A and return the `Survey`. The rider's total goes to `ridden`."""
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
        """Return the user's components times `column_scale`, in the engine's dtype and blocks."""
        return self.engine.blocking.of(Ht, scale=self.request.column_scale)

    def best_run(self, problem: Problem, init: plan.Init, ending: Ending | None) -> Run:
        """Go through the stages of a fit, and return the best run on all of A."""
        if not problem.squares:
            logger.warning("The matrix is all zeros, and so are its factors.")
        before, run = self.engine.passes, plan.fit(problem, init, self.watch, ending)
        saved = self.watch.checkpointer and self.watch.checkpointer.saved
        # A resumed fit that had already ended reports the same `n_passes` as it did then.
        if saved and self.engine.passes == before and not run.step:
            self.engine.passes = saved.passes
        return run

    def ending(self, settings: Settings, normalize: bool) -> Ending:
        """Return how the final W is to be solved, and whether it is gathered or written.

        With `normalize`, each component is scaled to norm one, or under KL to sum one. That is not
        done if a penalty or fixed components determine the scale.
        """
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
        """Solve W for the best H, write W to any `output`, and return the model.

        `final` is an earlier pass that has solved this W already, which saves a read of A.
        """
        request, engine, draft, written = self.request, self.engine, self.draft, None
        if engine.transposed:
            factors = finishing.transposed_factors(problem, ending, best.Ht, request.matrix.lazy)
        else:
            # The W that `final` wrote is of no use if a later pass has begun to write another.
            written = final.totals.written if final else None
            if not final or (draft and ending.new_writer and not draft.W.is_current(written)):
                final = ending.final(best)
                final = final._replace(totals=problem.run(final.job))
            written = final.totals.written
            factors = finishing.solved_factors(engine, problem, ending, final, request.matrix.lazy)
        if draft and not draft.W.finish_with(written):
            write_rows(factors.W, draft.W, try_workers=written is None)
            engine.passes += written is not None  # in that case W was solved again from A
        if request.column_scale is not None:
            # A column of weight 0 counts as unobserved. And the fixed components are put back as
            # the user gave them, since scaling and unscaling may have rounded them.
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
            model = completed(self.draft, model)
            self.draft.close()
        if runaway := model._runaway:  # it predicts values far off the data's scale in some gap
            warn(runaway)
        if output and self.request.matrix.lazy:  # W is read from `output`, not solved from A again
            # So are labels and kept columns that are not in this process's memory.
            tables = getattr(model._rows, "table", None), model._kept
            rows = stored.read_rows(output, any(each and each.is_lazy for each in tables))
            names, kept = rows.get("row_names", model._rows), rows.get("kept", model._kept)
            return changed(model, _W=LazyRows(rows["W"]), row_names=names, _kept=kept)
        return model
