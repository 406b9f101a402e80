"""Which stages a call has, in which order, and at what prices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.placement import Placement
from dnmf._engine.sampling import Sampling
from dnmf._methods import starts
from dnmf._methods.final import Ending
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._run import parts
from dnmf._run.checkpointing import Saved
from dnmf._run.loop import Run
from dnmf._run.stages import Stage
from dnmf._run.stopping import Stop
from dnmf._run.watching import Clock
from dnmf._settings import Settings
from dnmf._types import Array

Init = str | Callable[[Problem], Start]
Samples = dict[int, tuple[float, parts.Part]]  # by their numbers, each with its share of the rows

_READ = 10  # the price of a pass that must read A from storage, solve W anew, or move a wide H
_LARGEST_SAMPLE = 0.25  # of the rows; beyond that, a stage costs about as much as a pass over all
_GROWTH = 3
_FEWEST = 8  # rows for each component, in a sample
_TALL = 200  # rows for each component, from which a sample is as good as all of them
_AMPLE = 500  # or from which its H is within 0.1% on all: the excess is about r / (2 · its rows)
_WORTH_A_SAMPLE = 3e8  # multiplications in a dense product
_WIDE = 250  # columns for each component, from which a sample of them is as good as all
_FREE = 5  # a side of a matrix that is this many times shorter than the other costs little
_HEAVY = 0.25  # of ‖A‖², in the few; so many even columns hold a fifth at most
_UNEVEN = 10  # or so many times an even share; those of a random graph hold up to five
_COLUMNS_AT_ONCE = 128  # of all the runs of a consensus that share a pass


def for_fit(
    engine: Engine,
    whole: Problem,
    init: Init,
    clock: Clock,
    ending: Ending | None,
    saved: Saved | None,
) -> list[Stage]:
    """The roots or the core of the smallest sample, the samples, and all rows.

    The final W follows. A checkpoint takes the place of the stages before its own.
    """
    settings = whole.settings
    everything, numbers = parts.whole(engine, whole), range(settings.n_init)
    start, stop = partial(_starts, init, numbers), _as_asked(settings, clock)
    if not whole.squares:
        if engine.is_too_wide:
            raise ValueError("The matrix is all zeros, so there is nothing to fit.")
        return [Stage(everything, _zeros, stop)]

    stages, samples = list[Stage](), Samples()
    few = _heavy_columns(engine, whole) if saved or init in ("auto", "sample") else None
    if saved.sample is not None if saved else init in ("auto", "sample"):
        samples = _narrow_samples(engine, whole, few) if few else _full_samples(engine, whole, init)
    rounded = engine.sampling and engine.sampling.rounded
    fitted = sum(share != rounded for share, _ in samples.values())
    for number, (share, part) in samples.items():
        # With tol=0 too, a sample is fitted only as far as it can teach.
        rule = Stop(100, stop.tol or Settings.tol, is_late=clock.is_late, price=share)
        stage = Stage(
            part, start, rule, "Sample", None, partial(_is_worthwhile, rule), is_race=True
        )
        if share == rounded and stages:
            # It stands in for a first pass over all rows, and so spares a read.
            stages.append(replace(stage, stop=Stop(2)))
        elif number >= ((saved and saved.sample) or 0):
            stages.append(replace(stage, sample=number, moves=settings.accelerate))
    sampled = bool(stages or (saved and saved.starts[0].name == "sample"))

    if few and (samples or (saved and saved.goes_by_blocks(engine))) and _goes_by_blocks(engine):
        stages.append(_by_blocks(engine, whole, start, stop, ending))
        return stages if saved else _opening(engine, settings, stages[0].part, numbers) + stages
    if engine.is_too_wide:
        engine.check_width()

    # Moves are tried on the samples if there are any, where they cost little. A given start keeps
    # the meaning of its components, and a textbook method its course.
    moves = settings.accelerate and isinstance(init, str) and not sampled
    widens = bool(few and samples)
    price = 1 if engine.placement.holds_all and not widens else _READ
    # The step from one sample to the next tells what the step to all rows will gain. With only
    # one sample that is unknown, so no read is spared.
    stop = replace(stop, read=price if fitted > 1 else 1, first_end=1 + widens)
    if not (sampled and price > 1 and settings.accelerate) or whole.transposed:
        ending = None  # the final W gets a pass of its own
    elif ending and settings.n_init > 1:  # they cannot all write theirs
        ending = replace(ending, new_writer=None)
    stages.append(
        Stage(everything, start, stop, moves=moves, is_race=True, overtime=price, ending=ending)
    )

    if saved or init not in ("auto", "sample"):
        return stages
    return _opening(engine, settings, stages[0].part, numbers) + stages


def _by_blocks(
    engine: Engine, whole: Problem, start: Any, stop: Stop, ending: Ending | None
) -> Stage:
    """All columns, with a packed H, after a few of them.

    Under the Frobenius loss the light ones follow from W at once. Under KL they take many passes,
    which no sample has rehearsed.
    """
    part = parts.whole(engine, replace(whole, by_blocks=engine.by_blocks))
    if not whole.loss.is_quadratic:
        return Stage(part, start, stop)
    return Stage(part, start, replace(stop, read=_READ, rehearsal=()), ending=ending)


def for_update(joint: Problem, start: Start, clock: Clock) -> list[Stage]:
    """The new rows and the stand-ins for the old ones, from the model's own H."""
    stop, moves = _as_asked(joint.settings, clock), joint.settings.accelerate and not joint.earlier
    title = "Heavy columns" if joint.columns else None
    return [Stage(parts.given(joint), lambda *_: [start], stop, title, moves=moves)]


def for_packed_update(
    engine: Engine, batch: Problem, start: Start, clock: Clock, ending: Ending
) -> list[Stage]:
    """What follows `for_update` on a few columns."""
    return [_by_blocks(engine, batch, lambda *_: [start], _as_asked(batch.settings, clock), ending)]


def for_consensus(engine: Engine, whole: Problem, runs: int) -> list[Stage]:
    """Many random starts, on the smallest sample that is as good as all rows."""
    settings, part, numbers = whole.settings, _as_good_as_all(engine, whole), range(1, 1 + runs)
    # A median of many runs needs less of each.
    stop = Stop(settings.max_iter, settings.tol, window=3)
    stage = Stage(part, partial(_starts, "auto", numbers), stop, "Runs")
    return [*_opening(engine, settings, part, numbers), stage]


def for_shrinkage(engine: Engine, whole: Problem, Ht: Array) -> list[Stage]:
    """Learn how hard to shrink W, for an H that stays as it is."""
    settings = replace(whole.settings, fixed=whole.settings.r)
    part = _as_good_as_all(engine, replace(whole, settings=settings, fixed=Ht))
    stop = Stop(settings.max_iter, settings.tol)
    return [Stage(part, lambda *_: [Start("given", Ht)], stop, "Shrinkage")]


def _as_good_as_all(engine: Engine, whole: Problem) -> parts.Part:
    part = parts.whole(engine, whole)
    if not (samples := list(_full_samples(engine, whole).values())):
        return part
    enough = _TALL * max(whole.settings.r, 100) / whole.shape[0]
    first = next((each for share, each in samples if share >= enough), samples[-1][1])
    return parts.first_of(first, part)


def for_ranks(engine: Engine, whole: Problem, ranks: Sequence[int]) -> list[Stage]:
    """One start at the highest rank. Each rank then goes on from its leading components."""
    settings, part = whole.settings, parts.whole(engine, whole)

    def leading(earlier: Sequence[Start], problem: Problem) -> list[Start]:
        (start,) = _starts("auto", [0], earlier, problem)
        return [starts.leading(start, r) for r in ranks]

    stage = Stage(part, leading, Stop(settings.max_iter, settings.tol), "Ranks", moves=True)
    return [*_opening(engine, settings, part, [0]), stage]


def runs_at_once(r: int, runs: int) -> int:
    return min(runs, max(1, _COLUMNS_AT_ONCE // r))


def sampling(
    engine: Engine, settings: Settings, init: Init, may_round: bool, placement: Placement
) -> Sampling | None:
    """The samples that the survey is to draw, if any. The workers keep them: they cost no read."""
    (m, n), r = engine.shape, settings.r
    if init not in ("auto", "sample"):
        return None
    fractions = [min(_LARGEST_SAMPLE, placement.largest_sample())]
    is_large, n = m * n * r >= _WORTH_A_SAMPLE, _few_columns(engine, settings) or n
    tall = m >= max(_TALL * r, n) and is_large
    if init == "auto" and not (tall and fractions[0] * m >= _FEWEST * r):
        return None
    fractions[0] = min(max(fractions[0], _FEWEST * r / m), 1.0)
    while fractions[0] / _GROWTH * m >= max(_FEWEST * r, n / _FREE, 500):
        fractions.insert(0, fractions[0] / _GROWTH)
    most_bytes = math.inf if engine.plan.sizes.exact else placement.sample_room
    drawn = Sampling(settings.random_state, tuple(fractions), most_bytes)
    return _with_rounded(engine, settings, drawn, placement) if may_round else drawn


def _with_rounded(
    engine: Engine, settings: Settings, drawn: Sampling, placement: Placement
) -> Sampling:
    """A larger last sample, where the others are too thin to end a fit on its first pass."""
    share = min(placement.largest_sample() * engine.rounding_gain, _LARGEST_SAMPLE)
    is_thin = drawn.fractions[-1] < min(share / 2, _AMPLE * settings.r / engine.shape[0])
    if is_thin and engine.is_dense and settings.divergence.is_quadratic and settings.accelerate:
        return replace(drawn, fractions=(*drawn.fractions, share), rounded=share)
    return drawn


def few_columns(r: int) -> int:
    return _WIDE * max(r, parts.SMALL_RANK)


def needs_all_columns(settings: Settings, init: Any = "auto") -> str | None:
    """What keeps a fit from going by blocks, if anything does."""
    loss = settings.divergence
    reasons = {
        "a symmetric fit": settings.symmetric,
        "a mask or weights": loss.weighted or settings.weights == "columns",
        "this loss": not loss.sums_zeros_at_once,
        "this solver": loss.is_quadratic and settings.chosen_solver != "arknls",
        "`fixed`": settings.fixed,
        "this `init`": init not in ("auto", "sample"),
        "several starts": settings.n_init > 1,
        "accelerate=False": not settings.accelerate,
        "diagnostics or gradient_tol": settings.diagnostics,
    }
    return next((name for name, holds in reasons.items() if holds), None)


def _goes_by_blocks(engine: Engine) -> bool:
    return engine.is_too_wide or (bool(engine.widths.few) and engine.plan.can_defer)


def _few_columns(engine: Engine, settings: Settings) -> int | None:
    """How many could stand for all of them, if that is far fewer."""
    count, loss = few_columns(settings.r), settings.divergence
    is_suited = _goes_by_blocks(engine) or (loss.is_quadratic and settings.accelerate)
    is_wide = engine.is_too_wide or engine.shape[1] >= _FREE * count
    return count if is_suited and is_wide else None


def _heavy_columns(engine: Engine, whole: Problem) -> int | None:
    """Those few, if the survey shows that some columns are heavy: as in a corpus, not a graph."""
    if not (count := _few_columns(engine, whole.settings)):
        return None
    share = np.partition(whole.survey.column_squares, -count)[-count:].sum() / whole.squares
    return count if share > min(_HEAVY, _UNEVEN * count / whole.shape[1]) else None


def _narrow_samples(engine: Engine, whole: Problem, few: int) -> Samples:
    """Their columns grow with their rows. If it can, one has all rows, and so the heavy ones."""
    (m, n), shares = whole.shape, engine.sampling.fractions if engine.sampling else ()
    limit = few if engine.is_too_wide else n // _FREE
    *counts, most = (max(few, min(int(share * m / _FREE), limit)) for share in (*shares, 1))
    on_driver = m < n and parts.suits_the_driver(whole, engine.driver.room)
    if on_driver or (engine.is_too_wide and not shares):
        return {0: (1.0, parts.narrow(whole, most, on_driver))}
    return {i: (share, parts.sample(engine, whole, i, counts[i])) for i, share in enumerate(shares)}


def _full_samples(engine: Engine, whole: Problem, init: Init = "auto") -> Samples:
    """With all columns, some that were drawn for a few are too small to save anything."""
    (m, n), shares = whole.shape, engine.sampling.fractions if engine.sampling else ()
    return {
        number: (share, parts.sample(engine, whole, number))
        for number, share in enumerate(shares)
        if share * m >= n / _FREE or (share == shares[-1] and (m >= n or init == "sample"))
    }


def _as_asked(settings: Settings, clock: Clock) -> Stop:
    return Stop(settings.max_iter, settings.tol, settings.gradient_tol, clock.is_late)


def _opening(
    engine: Engine, settings: Settings, part: parts.Part, numbers: Sequence[int]
) -> list[Stage]:
    """A short fit of a simpler matrix, as a start."""
    loss, start = settings.divergence, partial(_starts, "random", numbers)
    if not settings.accelerate or loss.weighted:
        return []
    if not loss.is_quadratic:
        return [Stage(parts.roots(part), start, Stop(6), "Square roots")]
    if settings.solver == "mu" or settings.is_penalized:
        return []
    return [Stage(parts.core(part, engine.driver.room), start, Stop(16), "Core")]


def _is_worthwhile(stop: Stop, earlier: Run) -> bool:
    """Whether to fit a larger sample. It gains about a third of what the one before did."""
    expected = (earlier.levels[0] - earlier.level) / _GROWTH
    price = stop.price * stop.window
    return not stop.is_late() and expected > stop.worth(earlier.problem, earlier.level, price)


def _starts(
    init: Init, numbers: Sequence[int], earlier: Sequence[Start], problem: Problem
) -> Sequence[Start]:
    if earlier:
        return earlier
    if isinstance(init, str):
        return [starts.named(init, problem, number) for number in numbers]
    return [init(problem)]


def _zeros(earlier: Sequence[Start], problem: Problem) -> list[Start]:
    Ht = np.zeros((problem.shape[1], problem.settings.r), problem.dtype)
    return [starts.with_fixed(Start("zeros", Ht), problem)]
