"""The stages that each kind of call goes through, and the rule by which each stage stops.

A fit begins with a short *opening* on a simpler matrix, goes through samples of growing size, and
ends on all of A. Each stage starts from the H of the one before. Throughout, `whole` is the problem
on all of A. `stopping` explains prices and levels.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._losses.estimate import Estimate
from dnmf._methods import starts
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

Init = str | Callable[[Problem], Start]  # the name of a start, or a function that makes one

# The price of a pass that must read A from storage, solve W anew, or go over a wide H. Such a pass
# must gain this many times as much as one over a matrix in memory, which has the price 1.
READ = 10


class _Lesson(NamedTuple):
    """What the fit of a sample has shown, from which the later stages are planned."""

    levels: list[float]  # the best run's level after each pass
    has_converged: bool
    columns: int  # how many of the sample's columns were not all zeros


def fit(whole: Problem, init: Init, watch: Watch, ending: Ending | None) -> Run:
    """Take a fit through its stages, and return the best run on all of A.

    A fit that resumes from a checkpoint skips the stages before the one that was saved.
    """
    settings, engine, stop = whole.settings, whole.part.engine, as_asked(whole.settings, watch)
    saved = watch.checkpointer.saved if watch.checkpointer else None
    if not whole.squares:
        start = starts.with_fixed(starts.zeros(whole, settings.r), whole)
        return Stage(stop).run(whole, [start], watch)[0]

    # The saved starts are taken out of the checkpoint's list, so that their H is freed after use.
    begun = [saved.starts.pop(0) for _ in range(len(saved.starts))] if saved else []
    numbers, last = range(settings.n_init), None
    has_samples = saved.sample is not None if saved else sizing.is_automatic(init)
    planned = sizing.samples(whole, init) if has_samples else []
    for sample in planned:
        if saved and (sample.number or 0) < (saved.sample or 0):
            continue
        # A sample only provides a start, so it stops at the default `tol` if the user has asked for
        # tol=0. Its passes are limited by `max_iter` only if they go over all of A.
        most = min(100, stop.max_iter) if samples.reads_all(whole, sample) else 100
        rule = Stop(most, stop.tol or Settings.tol, is_late=stop.is_late, trial_price=sample.share)
        if last and not _is_worthwhile(whole, rule, last):
            break
        with samples.opened(whole, sample) as problem:
            if problem:
                begun = _starts(problem, begun, init, numbers, watch)
                stage = Stage(rule, "Sample", sample.number or 0, settings.accelerate, race_price=1)
                begun, last = _onward(stage.run(problem, begun, watch))
                if saved and (sample.number or 0) == saved.sample:
                    last.levels.insert(0, math.inf)  # what it gained before the stop is unknown
        del problem  # this frees the sample's rows

    if engine.sampling:  # drop the samples, so that their memory can hold A and W
        engine.keep()
    begun = _starts(whole, begun, init, numbers, watch)
    is_sampled = begun[0].name == "sample"
    # If the samples had only a few of the columns, the last stage has to fill in the rest of H.
    widens = is_sampled and bool(sizing.few_columns(whole, whole.survey.column_squares))
    # Under least squares the other columns follow from W at once, so the second pass may be the
    # last if the sample has converged. Under KL they take many passes, like any other columns.
    at_once = widens and whole.loss.is_quadratic
    price = 1 if engine.placement.holds_all and engine.blocking.is_whole and not at_once else READ
    if widens:
        levels = () if at_once and (not last or last.has_converged) else None
        stop = replace(stop, price=price, read_price=price, sample_levels=levels, first_end=2)
    elif last:
        # The last sample's fit predicts what passes over all rows will gain, but only if it began
        # from a smaller sample. So with one sample, the price of a read is no reason to stop early.
        # If the sample had empty columns, H is zero there, and needs one update before it is final.
        stop = replace(
            stop,
            read_price=price if len(planned) > 1 else 1,
            sample_levels=last.levels if last.has_converged else None,
            first_end=1 + int(last.columns < np.count_nonzero(whole.survey.column_squares)),
        )
    if not (is_sampled and price > 1 and settings.accelerate) or whole.transposed:
        ending = None  # the final W gets a pass of its own
    elif ending and settings.n_init > 1:  # several runs cannot all write their W to `output`
        ending = replace(ending, new_writer=None)
    # Moves are tried on the samples if there are any, where they cost little. There are none from
    # the user's start, whose components must keep their meaning, nor with accelerate=False, which
    # asks for the textbook method. A symmetric fit's `init` is a function, but dnmf's own.
    is_own_start = isinstance(init, str) or settings.symmetric == "arknls"
    moves = settings.accelerate and is_own_start and not is_sampled
    stage = Stage(stop, moves=moves, race_price=price, ending=ending)
    return leader(stage.run(whole, begun, watch))


def consensus(whole: Problem, count: int, watch: Watch) -> list[Run]:
    """Fit from `count` random starts, and return the runs with the best first.

    They fit the smallest sample of the rows that gives about the same H as all rows.
    """
    # The median of many runs evens out their errors, so each may stop on a shorter window.
    stage = Stage(Stop(whole.settings.max_iter, whole.settings.tol, window=3), "Runs")
    with _as_good_as_all(whole) as problem:
        runs = stage.run(problem, _starts(problem, [], "auto", range(1, 1 + count), watch), watch)
    return sorted(runs, key=lambda run: run.level)


def shrinkage(whole: Problem, Ht: Factor, watch: Watch) -> Estimate:
    """Return this H with the shrinkage that suits it: the prior that W's rows are pulled to."""
    settings = replace(whole.settings, fixed=whole.settings.r)
    stage = Stage(Stop(settings.max_iter, settings.tol), "Shrinkage")
    with _as_good_as_all(replace(whole, settings=settings, fixed=Ht)) as problem:
        return stage.run(problem, [Start("given", Estimate(Ht))], watch)[0].best


def ranks(whole: Problem, each: Sequence[int], watch: Watch) -> list[Run]:
    """Return one run for each of the ranks in `each`.

    One start is made at the highest rank, and each run begins from its leading components.
    """
    (start,) = _starts(whole, [], "auto", [0], watch)
    stage = Stage(Stop(whole.settings.max_iter, whole.settings.tol), "Ranks", moves=True)
    return stage.run(whole, [starts.leading(start, r) for r in each], watch)


def runs_at_once(r: int, runs: int) -> int:
    """Return how many of the runs should share a pass.

    One wide product with A is quicker than many narrow ones, but takes more memory. So the runs'
    factors together have at most 128 columns.
    """
    return min(runs, max(1, 128 // r))


def as_asked(settings: Settings, watch: Watch) -> Stop:
    """Return the stopping rule that the user's arguments ask for."""
    return Stop(settings.max_iter, settings.tol, settings.gradient_tol, watch.clock.is_late)


@contextmanager
def _as_good_as_all(whole: Problem) -> Iterator[Problem]:
    """Yield the sample that `sizing.as_good_as_all` picks, or all of A if none is usable."""
    sample = sizing.as_good_as_all(whole)
    with ExitStack() as stack:
        problem = sample and stack.enter_context(samples.opened(whole, sample))
        if not problem and whole.part.engine.sampling:
            whole.part.engine.keep()
        yield problem or whole


def _starts(
    problem: Problem, earlier: list[Start], init: Init, numbers: Sequence[int], watch: Watch
) -> list[Start]:
    """Return a stage's starts: the `earlier` ones adapted to this problem, or else new ones.

    `numbers` has a number for each new start, which selects its random values.
    """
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
    """Return starts for a divergence, from a least-squares fit of the square roots of A.

    From a random start, multiplicative updates spend dozens of passes on plateaus. But the square
    roots of counts have about equal variance, so least squares suits them, and a few passes of
    ARkNLS tell the components apart. `simple` is the problem with plain ARkNLS as its settings.
    """
    roots = samples.surveyed(replace(simple, part=simple.part.seen_through(samples.square_roots)))
    if roots is None:
        return []
    begun = [starts.random(roots, number) for number in numbers]
    runs = Stage(Stop(6), "Square roots").run(roots, begun, watch)
    totals = roots.survey.column_squares  # the roots' squares add up to A's column sums
    ends = (Start("roots", run.best, momentum=run.momentum) for run in runs)
    return [starts.spread(end, totals, problem) for end in ends]


def _from_core(
    problem: Problem, simple: Problem, core: Sample, numbers: Sequence[int], watch: Watch
) -> list[Start]:
    """Return starts from a short fit of the core, which is A's heaviest rows and columns.

    In raw counts these hold most of ‖A‖², and are quickly fitted on the driver. The list is empty
    if the other, light columns hold over a third of ‖A‖², or more than the core's fit leaves
    unexplained. The fit of A then depends on them, so the core is a poor guide.
    """
    squares = problem.survey.column_squares
    drawn = samples.narrowed(simple, core.columns or 0, squares).columns
    assert drawn is not None
    # The heavy columns are those that were certain to be drawn, and so have the scale 1.
    if (light := 1 - squares[drawn.numbers[drawn.scale == 1]].sum() / problem.squares) > 1 / 3:
        return []
    with samples.opened(simple, core) as small:
        if small is None:
            return []
        runs = Stage(Stop(16), "Core").run(small, [starts.random(small, n) for n in numbers], watch)
    if runs[0].level ** 2 < light:
        return []
    # The problem may have only a sample of A's columns. The core's were drawn among those, which
    # `simple` takes for all.
    ends = (Start("core", run.best, momentum=run.momentum, columns=drawn) for run in runs)
    return [starts.with_fixed(starts.continued(end, simple), problem) for end in ends]


def _onward(runs: list[Run]) -> tuple[list[Start], _Lesson]:
    """Return the next stage's starts from the runs on a sample, and what those runs have shown."""
    best = leader(runs)
    columns, used = best.problem.columns, np.count_nonzero(best.problem.survey.column_squares)
    begun = [Start("sample", run.best, momentum=run.momentum, columns=columns) for run in runs]
    return begun, _Lesson(best.levels, best.reason == "tol", int(used))


def _is_worthwhile(whole: Problem, rule: Stop, last: _Lesson) -> bool:
    """Return whether the next, larger sample can be expected to gain enough to be fitted.

    It gains about a third of what the last sample gained, and takes at least `window` passes.
    """
    least = rule.worth(whole.loss, best := min(last.levels), rule.trial_price * rule.window)
    return not rule.is_late() and (last.levels[0] - best) / sizing.GROWTH > least
