"""What a stage fits: all of A, a sample of its rows and columns, its square roots, or its core."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import diags_array

from dnmf._engine.engine import DRIVER_BYTES, Engine
from dnmf._engine.panels import Panel, stacked
from dnmf._engine.partitions import Job, Work
from dnmf._engine.reading import inspect
from dnmf._engine.resources import Resources
from dnmf._inputs.opening import Data, open_engine, problem_of
from dnmf._kernels.survey import Stream
from dnmf._methods import starts
from dnmf._methods.columns import Columns, OnColumns, carried, drawn
from dnmf._methods.method import Start
from dnmf._methods.problem import Passes, Problem
from dnmf._methods.survey import Surveying, Take
from dnmf._run.loop import Run
from dnmf._settings import Settings
from dnmf._types import Array

_CORE_ROWS, _CORE_COLUMNS = 40, 30  # for each component,
SMALL_RANK = 40  # and as for this many at least, since a smaller core is no quicker


class View(NamedTuple):
    problem: Problem
    onward: Callable[[list[Run]], list[Start]] = lambda runs: []  # the starts of the next stage


Part: TypeAlias = Callable[[], AbstractContextManager[View | None]]
"""Opens a problem, or gives None if there is nothing to fit. It takes memory only while open."""


def _onward(name: str, run: Run) -> Start:
    momentum = run.step.momentum if run.step else Start.momentum
    columns, shrinkage = run.problem.columns, run.shrinkage
    return Start(name, run.best, momentum=momentum, columns=columns, shrinkage=shrinkage)


def given(problem: Problem) -> Part:
    return partial(nullcontext, View(problem))


def whole(engine: Engine, problem: Problem) -> Part:
    @contextmanager
    def opened() -> Iterator[View]:
        if engine.sampling:  # its memory goes to A and W now
            engine.keep()
        yield View(problem)

    return opened


def first_of(part: Part, other: Part) -> Part:
    @contextmanager
    def opened() -> Iterator[View | None]:
        with ExitStack() as stack:
            yield stack.enter_context(part()) or stack.enter_context(other())

    return opened


def sample(engine: Engine, whole: Problem, number: int, columns: int | None = None) -> Part:
    """One of those that the survey drew, with all its columns or so many of them.

    If it is small, it is brought to the driver.
    """

    def view_in(stack: ExitStack) -> View | None:
        rows = replace(whole, run=partial(engine.run, sample=number))
        if columns:  # by its own squares, or a column that is rare in it could outweigh its rows
            if (surveyed := _surveyed(rows)) is None:
                return None
            rows = narrowed(surveyed, columns, surveyed.survey.column_squares)
        if engine.suits_driver(number):
            rows = _brought(rows, _taken(rows), stack)
        return _view(rows)

    @contextmanager
    def opened() -> Iterator[View | None]:
        with ExitStack() as stack:
            yield view_in(stack)

    return opened


def narrow(whole: Problem, columns: int, on_driver: bool) -> Part:
    """All rows with so many columns. The driver reads them once, however often it opens."""
    problem = narrowed(whole, columns, whole.survey.column_squares)
    rows = cache(partial(_taken, problem))

    @contextmanager
    def opened() -> Iterator[View | None]:
        with ExitStack() as stack:
            yield _view(_brought(problem, rows(), stack) if on_driver else problem)

    return opened


def _surveyed(problem: Problem) -> Problem | None:
    """None if it has nothing to fit."""
    survey = problem.run(Surveying(problem.settings.r))
    if survey is None or not survey.squares or min(survey.shape) < problem.settings.r:
        return None
    return replace(problem, survey=survey)


def narrowed(problem: Problem, count: int, squares: Array) -> Problem:
    """On about so many columns, chosen by these squares. It keeps the survey of all."""
    seed, fills = problem.settings.random_state, not problem.loss.is_quadratic
    columns = Columns.drawn(squares, count, seed, problem.dtype, fills)
    fixed = None if problem.fixed is None else carried(problem.fixed, None, columns)
    run = partial(_on_columns, problem.run, columns)
    return replace(problem, run=run, columns=columns, fixed=fixed)


def _taken(problem: Problem) -> Panel | None:
    return stacked(panels) if (panels := problem.run(Take())) else None


def _brought(problem: Problem, rows: Panel | None, stack: ExitStack) -> Problem:
    if rows is None:
        return problem
    return replace(problem, run=stack.enter_context(_here(rows, problem)).run)


def _view(part: Problem) -> View | None:
    """`part` still has the survey of what it was taken from."""

    def onward(runs: list[Run]) -> list[Start]:
        ends = (_onward("sample", run) for run in runs)
        return [each if each.columns else starts.completed(each, part) for each in ends]

    settings = replace(part.settings, gradient_tol=None, diagnostics=False)
    problem = _surveyed(replace(part, settings=settings))
    return View(problem, onward) if problem else None


def _on_columns(run: Passes, columns: Columns, job: Job[Any], /, **options: Any) -> Any:
    return run(OnColumns(columns, job), **options)


def _here(sample: Panel, whole: Problem) -> AbstractContextManager[Engine]:
    """Any mask, and any weights of rows or columns, are already in the panel."""
    weights = sample.of_weights().block() if whole.loss.weighted else None
    settings = replace(
        whole.settings, mask=None, weights="entries" if whole.loss.weighted else None
    )
    return open_engine(Data(sample.block(), whole.dtype, Resources(), weights), settings)


def _plain(settings: Settings) -> Settings:
    """For ARkNLS on the Frobenius loss."""
    return Settings(
        settings.r, "arknls", random_state=settings.random_state, n_init=settings.n_init
    )


@dataclass(frozen=True)
class _OnRoots:
    job: Job[Any]

    @property
    def name(self) -> str:
        return f"roots-{self.job.name}"

    def __call__(self, work: Work) -> Any:
        A = work.A
        work.A = replace(A, values=np.sqrt(A.values), weights=None).expanded(A.values.dtype)
        return self.job(work)


def roots(part: Part) -> Part:
    """From a random start, multiplicative updates spend dozens of passes on plateaus.

    But the square roots of counts have about equal variance, so least squares suits them, and a
    few passes of ARkNLS tell the components apart.
    """

    def view_of(problem: Problem) -> View:
        def run(job: Job[Any], /, **options: Any) -> Any:
            return problem.run(_OnRoots(job), **options)

        survey = run(Surveying(problem.settings.r))
        totals = survey.column_squares  # of A's columns

        def onward(runs: list[Run]) -> list[Start]:
            ends = (replace(_onward("roots", run), columns=problem.columns) for run in runs)
            return [starts.spread(each, totals, problem) for each in ends]

        return View(Problem(run, survey, _plain(problem.settings), problem.dtype), onward)

    @contextmanager
    def opened() -> Iterator[View | None]:
        with part() as view:
            yield view and view_of(view.problem)

    return opened


def core(part: Part, room: float) -> Part:
    """In counts, a few columns and rows hold most of ‖A‖². Those can be fitted on the driver.

    The core has all the heavy ones, and a weighted sample of the light.
    """

    @contextmanager
    def opened() -> Iterator[View | None]:
        with part() as view, ExitStack() as stack:
            yield view and _core_of(view.problem, room, stack)

    return opened


def suits_the_driver(problem: Problem, room: float) -> bool:
    """Whether some columns of all its rows can be fitted there."""
    return problem.survey.cost * problem.dtype.itemsize <= min(DRIVER_BYTES, room / 4)


def _core_of(problem: Problem, room: float, stack: ExitStack) -> View | None:
    (_, n), r, dtype = problem.shape, problem.settings.r, problem.dtype
    seed, squares = problem.settings.random_state, problem.survey.column_squares
    count = _CORE_COLUMNS * max(r, SMALL_RANK)
    if n < 3 * count or not suits_the_driver(problem, room):
        return None
    columns = Columns.drawn(squares, count, seed, dtype)
    if (light := 1 - squares[columns.numbers[columns.scale == 1]].sum() / problem.squares) > 1 / 3:
        return None
    panels, row_squares = zip(*problem.run(Take(partial(_with_squares, columns))), strict=True)
    count = _CORE_ROWS * max(r, SMALL_RANK)
    rows, row_scale = drawn(np.concatenate(row_squares), count, seed, Stream.CORE_ROWS)
    block = diags_array(row_scale.astype(dtype)) @ stacked(list(panels))[rows].block()
    settings = _plain(problem.settings)
    engine = stack.enter_context(open_engine(Data(block, dtype, Resources()), settings))

    def widened(run: Run) -> Start:
        Ht = carried(run.best, columns, None)
        start = replace(_onward("core", run), Ht=Ht, columns=problem.columns)
        return starts.with_fixed(start, problem)

    def onward(runs: list[Run]) -> list[Start]:
        """None, if the light columns hold more than the fit leaves: it then depends on them."""
        return list(map(widened, runs)) if runs[0].history and runs[0].level ** 2 >= light else []

    return View(problem_of(engine, settings), onward)


def _with_squares(columns: Columns, A: Panel) -> tuple[Panel, Array]:
    """These columns, and the squares of the whole rows."""
    return columns.of(A), inspect(A, 0)[0]
