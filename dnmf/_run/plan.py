"""The stages of each kind of call, in their order and at their prices.

A fit begins with a short *opening* on a simpler matrix, goes through samples of growing size, and
ends on all of A. Each stage starts from the H of the one before.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._losses.estimate import Estimate
from dnmf._methods import starts
from dnmf._methods.columns import carried
from dnmf._methods.final import Ending
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._run import samples, sizing
from dnmf._run.loop import Run
from dnmf._run.samples import Sample
from dnmf._run.stages import Stage, leader
from dnmf._run.stopping import Stop
from dnmf._run.watching import Watch
from dnmf._settings import Settings

Init = str | Callable[[Problem], Start]

# The price of a pass that must read A from storage, solve W anew, or go over a wide H. A pass over
# a matrix in memory has the price 1.
READ = 10


class _Lesson(NamedTuple):
    """What is kept of the fit of a sample, beside its H."""

    levels: list[float]
    has_converged: bool
    columns: int  # how many of them had entries


def fit(whole: Problem, init: Init, watch: Watch, ending: Ending | None) -> Run:
    """Take a fit through its stages, and return the best run on all of A.

    A checkpoint takes the place of the stages before its own.
    """
    settings, engine, stop = whole.settings, whole.part.engine, as_asked(whole.settings, watch)
    saved = watch.checkpointer.saved if watch.checkpointer else None
    if not whole.squares:
        start = starts.with_fixed(starts.zeros(whole, settings.r), whole)
        return Stage(stop).run(whole, [start], watch)[0]

    begun, numbers, last = saved.starts if saved else [], range(settings.n_init), None
    has_samples = saved.sample is not None if saved else sizing.is_automatic(init)
    planned = sizing.samples(whole, init) if has_samples else []
    for sample in planned:
        if saved and (sample.number or 0) < (saved.sample or 0):
            continue
        # With tol=0 too, a sample is fitted only as far as it can teach.
        rule = Stop(100, stop.tol or Settings.tol, is_late=stop.is_late, trial_price=sample.share)
        if last and not _is_worthwhile(whole, rule, last):
            break
        with samples.opened(whole, sample) as problem:
            if problem:
                begun = _starts(problem, begun, init, numbers, watch)
                stage = Stage(rule, "Sample", sample.number or 0, settings.accelerate, race_price=1)
                begun, last = _onward(stage.run(problem, begun, watch))
        del problem  # which frees its rows

    if engine.sampling:  # its memory goes to A and W now
        engine.keep()
    begun = _starts(whole, begun, init, numbers, watch)
    is_sampled = begun[0].name == "sample"
    widens = is_sampled and bool(sizing.few_columns(whole, whole.survey.column_squares))
    price = 1 if engine.placement.holds_all and engine.blocking.is_whole and not widens else READ
    if widens:
        # Under least squares the other columns follow from W at once. Under KL they take long.
        levels = () if whole.loss.is_quadratic else None
        stop = replace(stop, price=price, read_price=price, sample_levels=levels, first_end=2)
    elif last:
        # The step from one sample to the next tells what the step to all rows will gain. With only
        # one sample that is unknown, so no read is spared. And H is zero in the columns that the
        # sample lacked, so it must then be updated once before it can be the final one.
        stop = replace(
            stop,
            read_price=price if len(planned) > 1 else 1,
            sample_levels=last.levels if last.has_converged else None,
            first_end=1 + int(last.columns < np.count_nonzero(whole.survey.column_squares)),
        )
    if not (is_sampled and price > 1 and settings.accelerate) or whole.transposed:
        ending = None  # the final W gets a pass of its own
    elif ending and settings.n_init > 1:  # they cannot all write theirs
        ending = replace(ending, new_writer=None)
    # Moves are tried on the samples if there are any, where they cost little. A given start keeps
    # the meaning of its components, and a textbook method its course.
    is_ours = isinstance(init, str) or settings.symmetric == "arknls"
    moves = settings.accelerate and is_ours and not is_sampled
    stage = Stage(stop, moves=moves, race_price=price, ending=ending)
    return leader(stage.run(whole, begun, watch))


def consensus(whole: Problem, count: int, watch: Watch) -> list[Run]:
    """Fit from so many random starts, on the smallest sample that is as good as all rows."""
    # A median of many runs needs less of each, so each is judged over a shorter window.
    stage = Stage(Stop(whole.settings.max_iter, whole.settings.tol, window=3), "Runs")
    with _as_good_as_all(whole) as problem:
        runs = stage.run(problem, _starts(problem, [], "auto", range(1, 1 + count), watch), watch)
    return sorted(runs, key=lambda run: run.level)


def shrinkage(whole: Problem, Ht: Factor, watch: Watch) -> Estimate:
    """Learn how hard to shrink W, for an H that stays as it is."""
    settings = replace(whole.settings, fixed=whole.settings.r)
    stage = Stage(Stop(settings.max_iter, settings.tol), "Shrinkage")
    with _as_good_as_all(replace(whole, settings=settings, fixed=Ht)) as problem:
        return stage.run(problem, [Start("given", Estimate(Ht))], watch)[0].best


def ranks(whole: Problem, each: Sequence[int], watch: Watch) -> list[Run]:
    """Make one start at the highest rank, and fit each rank from its leading components."""
    (start,) = _starts(whole, [], "auto", [0], watch)
    stage = Stage(Stop(whole.settings.max_iter, whole.settings.tol), "Ranks", moves=True)
    return stage.run(whole, [starts.leading(start, r) for r in each], watch)


def runs_at_once(r: int, runs: int) -> int:
    """Return how many runs share a pass. Their products together have up to 128 columns."""
    return min(runs, max(1, 128 // r))


def as_asked(settings: Settings, watch: Watch) -> Stop:
    return Stop(settings.max_iter, settings.tol, settings.gradient_tol, watch.clock.is_late)


@contextmanager
def _as_good_as_all(whole: Problem) -> Iterator[Problem]:
    sample = sizing.as_good_as_all(whole)
    with ExitStack() as stack:
        problem = sample and stack.enter_context(samples.opened(whole, sample))
        if not problem and whole.part.engine.sampling:
            whole.part.engine.keep()
        yield problem or whole


def _starts(
    problem: Problem, earlier: list[Start], init: Init, numbers: Sequence[int], watch: Watch
) -> list[Start]:
    """Return the starts of a stage: those that earlier ones left, or else the fit's first."""
    if earlier:
        return [starts.continued(start, problem) for start in earlier]
    if not isinstance(init, str):
        return [init(problem)]
    opened = _opening(problem, numbers, watch) if sizing.is_automatic(init) else []
    return opened or [starts.named(init, problem, number) for number in numbers]


def _opening(problem: Problem, numbers: Sequence[int], watch: Watch) -> list[Start]:
    """Return starts from a short fit of a simpler matrix, or none if there is no such matrix."""
    settings, loss = problem.settings, problem.loss
    if not settings.accelerate or loss.weighted:
        return []
    # Both simpler matrices are fitted by ARkNLS under the Frobenius loss.
    plain = Settings(
        settings.r, "arknls", random_state=settings.random_state, n_init=settings.n_init
    )
    simple = Problem(problem.part, problem.survey, plain)
    if not loss.is_quadratic:
        return _from_square_roots(problem, simple, numbers, watch)
    if settings.solver == "mu" or settings.is_penalized or not (core := sizing.core(problem)):
        return []
    return _from_core(problem, simple, core, numbers, watch)


def _from_square_roots(
    problem: Problem, simple: Problem, numbers: Sequence[int], watch: Watch
) -> list[Start]:
    """From a random start, multiplicative updates spend dozens of passes on plateaus.

    But the square roots of counts have about equal variance, so least squares suits them, and a
    few passes of ARkNLS tell the components apart.
    """
    roots = samples.surveyed(replace(simple, part=simple.part.seen_through(samples.square_roots)))
    if roots is None:
        return []
    begun = [starts.random(roots, number) for number in numbers]
    runs = Stage(Stop(6), "Square roots").run(roots, begun, watch)
    totals = roots.survey.column_squares  # which are the sums of A's own columns
    ends = (Start("roots", run.best, momentum=run.momentum) for run in runs)
    return [starts.spread(end, totals, problem) for end in ends]


def _from_core(
    problem: Problem, simple: Problem, core: Sample, numbers: Sequence[int], watch: Watch
) -> list[Start]:
    """In raw counts, a few rows and columns hold most of ‖A‖². Those are soon fitted on the driver.

    It is no start if the light columns hold over a third of ‖A‖², or more than its fit leaves
    unexplained, since the true fit then depends on them.
    """
    squares = problem.survey.column_squares
    drawn = samples.narrowed(simple, core.columns or 0, squares).columns
    assert drawn is not None
    if (light := 1 - squares[drawn.numbers[drawn.scale == 1]].sum() / problem.squares) > 1 / 3:
        return []
    with samples.opened(simple, core) as small:
        if small is None:
            return []
        runs = Stage(Stop(16), "Core").run(small, [starts.random(small, n) for n in numbers], watch)
    ends = (
        Start(
            "core",
            Estimate(carried(run.best.Ht, drawn, None, problem.blocking)),
            None,
            None,
            run.momentum,
        )
        for run in runs
    )
    return [starts.with_fixed(end, problem) for end in ends] if runs[0].level ** 2 >= light else []


def _onward(runs: list[Run]) -> tuple[list[Start], _Lesson]:
    """Return the starts that the fit of a sample leaves, and what else it has shown."""
    best = leader(runs)
    columns, used = best.problem.columns, np.count_nonzero(best.problem.survey.column_squares)
    begun = [Start("sample", run.best, momentum=run.momentum, columns=columns) for run in runs]
    return begun, _Lesson(best.levels, best.reason == "tol", int(used))


def _is_worthwhile(whole: Problem, rule: Stop, last: _Lesson) -> bool:
    """Whether to fit a larger sample, which gains about a third of what the one before it did."""
    expected, price = (
        (last.levels[0] - min(last.levels)) / sizing.GROWTH,
        rule.trial_price * rule.window,
    )
    return not rule.is_late() and expected > rule.worth(whole.loss, min(last.levels), price)
