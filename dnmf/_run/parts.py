"""What a stage fits: all of A, a sample of its rows, its square roots, or its heavy core."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import diags_array

from dnmf import _blocks
from dnmf._engine.engine import Engine, Resources
from dnmf._engine.panels import Panel, stacked
from dnmf._engine.partitions import Job, Work
from dnmf._engine.reading import inspect
from dnmf._inputs.opening import Data, open_engine, problem_of
from dnmf._kernels.survey import Stream, uniform
from dnmf._methods import starts
from dnmf._methods.method import Start
from dnmf._methods.problem import Passes, Problem
from dnmf._methods.survey import Surveying, Take
from dnmf._run.loop import Run
from dnmf._settings import Settings
from dnmf._types import Array

_DRIVER_BYTES = 64e6  # a pass over less takes the driver no longer than a round on a cluster
_CORE_ROWS, _CORE_COLUMNS = 40, 30  # for each component,
_SMALL_RANK = 40  # and as for this many at least, since a smaller core is no quicker


class View(NamedTuple):
    problem: Problem
    onward: Callable[[list[Run]], list[Start]] = lambda runs: []  # the starts of the next stage


Part: TypeAlias = Callable[[], AbstractContextManager[View | None]]
"""Opens a problem, or gives None if there is nothing to fit. It takes memory only while open."""


def _onward(name: str, run: Run, Ht: Array) -> Start:
    return Start(name, Ht, momentum=run.step.momentum if run.step else Start.momentum)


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


def sample(engine: Engine, whole: Problem, number: int) -> Part:
    """One of those that the survey drew. If it is small, it is brought to the driver."""

    def onward(runs: list[Run]) -> list[Start]:
        return [_onward("sample", run, starts.lifted(run.best, whole, 1e-3)) for run in runs]

    @contextmanager
    def opened() -> Iterator[View | None]:
        assert engine.sampling is not None
        size = engine.plan.sizes.total + engine.plan.footprint.cached_row * whole.shape[0]
        most = min(_DRIVER_BYTES, engine.driver.room / 8)
        run: Passes = partial(engine.run, sample=number)
        with ExitStack() as stack:
            if engine.sampling.fractions[number] * size <= most and (panels := run(Take())):
                run = stack.enter_context(_here(stacked(panels), whole)).run
                del panels
            survey = run(Surveying(whole.settings.r))
            if survey is None or not survey.squares or survey.rows < whole.settings.r:
                yield None
            else:
                settings = replace(whole.settings, gradient_tol=None, diagnostics=False)
                yield View(replace(whole, run=run, survey=survey, settings=settings), onward)

    return opened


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
    name = "start"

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
            return [starts.spread(_onward("roots", run, run.best), totals, problem) for run in runs]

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


def _core_of(problem: Problem, room: float, stack: ExitStack) -> View | None:
    (_, n), r, dtype = problem.shape, problem.settings.r, problem.dtype
    seed, squares = problem.settings.random_state, problem.survey.column_squares
    count, size = _CORE_COLUMNS * max(r, _SMALL_RANK), problem.survey.cost * dtype.itemsize
    if n < 3 * count or size > min(2 * _DRIVER_BYTES, room / 4):
        return None
    chances = _chances(squares, count)
    if (light := squares[chances < 1].sum() / problem.squares) > 1 / 3:
        return None
    columns, column_scale = _drawn(chances, seed, Stream.CORE_COLUMNS)
    blocks, row_squares = zip(*problem.run(Take(partial(_columns, columns))), strict=True)
    chances = _chances(np.concatenate(row_squares), _CORE_ROWS * max(r, _SMALL_RANK))
    rows, row_scale = _drawn(chances, seed, Stream.CORE_ROWS)
    block = _blocks.join([[block] for block in blocks])[rows]
    block = diags_array(row_scale.astype(dtype)) @ block @ diags_array(column_scale.astype(dtype))
    settings = _plain(problem.settings)
    engine = stack.enter_context(open_engine(Data(block, dtype, Resources()), settings))

    def widened(run: Run) -> Start:
        Ht = np.zeros((n, r), dtype)
        Ht[columns] = run.best / column_scale[:, None]
        return starts.with_fixed(_onward("core", run, Ht), problem)

    def onward(runs: list[Run]) -> list[Start]:
        """None, if the light columns hold more than the fit leaves: it then depends on them."""
        return list(map(widened, runs)) if runs[0].history and runs[0].level ** 2 >= light else []

    return View(problem_of(engine, settings), onward)


def _columns(numbers: Array, A: Panel) -> tuple[Any, Array]:
    """These columns, and the squares of the whole rows."""
    return A.block()[:, numbers], inspect(A, 0)[0]


def _chances(squares: Array, count: float) -> Array:
    """In proportion to the squares but at most 1, and about `count` in all."""
    ordered = np.sort(squares[squares > 0])[::-1]
    if len(ordered) <= count:
        return (squares > 0).astype(float)
    levels = np.cumsum(ordered[::-1])[::-1][: int(count)] / (count - np.arange(int(count)))
    return np.minimum(squares / levels[np.argmax(ordered[: int(count)] <= levels)], 1)


def _drawn(chances: Array, seed: int, stream: Stream) -> tuple[Array, Array]:
    """The numbers that are drawn, and the scale with which each stands for those that are not."""
    keys = uniform(seed, stream, slice(0, len(chances)), 1, float, 0, 1)[:, 0]
    numbers = np.flatnonzero(keys < chances)
    return numbers, chances[numbers] ** -0.5
