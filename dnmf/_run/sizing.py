"""Which samples a fit has, and how many rows and columns each of them takes."""

import math
from typing import Any

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.placement import Placement
from dnmf._engine.sampling import Sampling
from dnmf._methods.problem import Problem
from dnmf._run.samples import Sample, suits_the_driver
from dnmf._settings import Settings

GROWTH = 3  # each sample has this many times the rows of the one before
# Lower ranks get as many columns and as large a core as this rank, since less would be no quicker.
SMALL_RANK = 40
_TALL = 200  # a sample with this many rows for each component is about as good as all rows
_WIDE = 250  # a sample with this many columns for each component is about as good as all columns
# Once one side of a matrix is this many times shorter than the other, the work on its factor is
# negligible. So a sample gains nothing by being shorter still on that side.
_FREE = 5
_WORTH_A_SAMPLE = 3e8  # if m · n · r is below this, a fit is quick enough without samples


def is_automatic(init: Any) -> bool:
    """Return whether this `init` leaves it to dnmf how the fit begins."""
    return isinstance(init, str) and init in ("auto", "sample")


def sampling(
    engine: Engine, settings: Settings, init: Any, placement: Placement
) -> Sampling | None:
    """Return the samples of rows that the survey is to draw, or None if the fit needs none.

    The workers keep the samples in memory, so fitting them costs no read of A. The largest has a
    quarter of the rows, or as many as there is room for. Beyond a quarter, fitting it would cost
    about as much as a pass over all rows.
    """
    if not is_automatic(init):
        return None
    (m, n), r = engine.shape, settings.r
    # A sample needs several rows for each component to say anything about H.
    fewest, fractions = 8 * r, [min(0.25, placement.largest_sample())]
    is_large, n = m * n * r >= _WORTH_A_SAMPLE, _enough_columns(engine, settings) or n
    if init == "auto" and not (is_large and m >= max(_TALL * r, n) and fractions[0] * m >= fewest):
        return None
    fractions[0] = min(max(fractions[0], fewest / m), 1.0)
    # Add ever smaller samples, until one would be too small to be useful or to save any time.
    while fractions[0] / GROWTH * m >= max(fewest, n / _FREE, 500):
        fractions.insert(0, fractions[0] / GROWTH)
    # If A's size is only an estimate, the survey gives up the samples that outgrow their room.
    most_bytes = math.inf if engine.plan.sizes.exact else placement.sample_room
    return Sampling(settings.random_state, tuple(fractions), most_bytes)


def samples(whole: Problem, init: Any) -> list[Sample]:
    """Return the samples that a fit goes through before all of A, the smallest first."""
    engine, (m, n) = whole.part.engine, whole.shape
    if not (few := few_columns(whole, whole.survey.column_squares)):
        return with_all_columns(whole, init)
    # A sample with many rows can take more columns at little cost, if there is room for them.
    most = n // _FREE if engine.blocking.is_whole else few

    def sample(number: int | None, share: float) -> Sample:
        return Sample(number, share, max(few, min(int(share * m / _FREE), most)))

    # A matrix that is wider than tall gets a single sample with all rows, if that suits the driver.
    # Unlike a uniform draw, this cannot miss the heavy rows.
    # Away from the driver, its passes go over all of A, which pays only if H is in blocks.
    shares, is_small = _shares(whole), suits_the_driver(whole, sample(None, 1).columns or n)
    if (m < n and is_small) or not (shares or engine.blocking.is_whole):
        return [sample(None, 1)]
    return [sample(*each) for each in enumerate(shares)]


def _shares(whole: Problem) -> tuple[float, ...]:
    """Return the share of the rows that each of the survey's draws has."""
    return draws.fractions if (draws := whole.part.engine.sampling) else ()


def with_all_columns(whole: Problem, init: Any = "auto") -> list[Sample]:
    """Return the survey's draws of rows as samples that have all columns.

    A draw with far fewer rows than columns is left out, since the work on H would dominate its
    passes. The largest draw stays in any case if A is tall, or if the user asked for a sample.
    """
    (m, n), shares = whole.shape, _shares(whole)
    return [
        Sample(number, share)
        for number, share in enumerate(shares)
        if share * m >= n / _FREE or (share == shares[-1] and (m >= n or init == "sample"))
    ]


def as_good_as_all(whole: Problem) -> Sample | None:
    """Return the smallest sample of rows that gives about the same H as all rows.

    If none is so large, return the largest, or None if there are no samples.
    """
    found, enough = with_all_columns(whole), _TALL * max(whole.settings.r, 100) / whole.shape[0]
    return next((each for each in found if each.share >= enough), found[-1] if found else None)


def core(problem: Problem) -> Sample | None:
    """Return the sample of A's heaviest rows and columns, or None if that would not pay.

    It pays if it leaves out at least two thirds of the columns, and A is small enough for the
    driver.
    """
    r = max(problem.settings.r, SMALL_RANK)
    is_worthwhile = problem.shape[1] >= 90 * r and suits_the_driver(problem, problem.shape[1])
    return Sample(columns=30 * r, rows=40 * r) if is_worthwhile else None


def few_columns(whole: Problem, squares: Any) -> int | None:
    """Return how many columns a sample may take in place of all, or None if it needs them all.

    `squares` has each column's squared norm. A few columns will do if they hold much of ‖A‖², as in
    a corpus, or if each row still has many entries among them, as in a video. In a graph neither is
    so.
    """
    if not (count := _enough_columns(whole.part.engine, whole.settings)):
        return None
    (m, n), heaviest = whole.shape, np.partition(squares, -count)[-count:].sum() / squares.sum()
    # The bounds leave a margin over matrices with no heavy columns. If all norms are equal, `count`
    # columns hold a fifth of ‖A‖² at most where H is whole. In a random graph, the heaviest hold up
    # to five times their even share.
    are_heavy = heaviest > min(0.25, 10 * count / n)
    are_full = whole.survey.nonzeros / m * count / n >= 10 * whole.settings.r
    return count if are_heavy or are_full else None


def _enough_columns(engine: Engine, settings: Settings) -> int | None:
    """Return how many columns could stand for all, judging by the shape and the settings alone.

    Return None if that is not far fewer than A has, or if the loss or accelerate=False rules it
    out. Where H is in blocks, passes over all columns cost more, so a smaller saving is enough.
    """
    count, n = _WIDE * max(settings.r, SMALL_RANK), engine.shape[1]
    is_suited = settings.divergence.sums_zeros_at_once and settings.accelerate
    return count if is_suited and n >= count * (_FREE if engine.blocking.is_whole else 2) else None
