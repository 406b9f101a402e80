"""On tall data, fit a growing sample first. The workers keep it, so it costs no read."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from dnmf._engine.engine import Engine
from dnmf._engine.partitions import Sampling
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._settings import Settings

_LARGEST = 0.25  # of the rows; beyond that, a stage costs about as much as a pass over all
_GROWTH = 3
_FEWEST = 8  # rows for each component
_TALL = 200  # rows for each component, from which a sample pays
_WORTH_A_SAMPLE = 3e8  # multiplications in a dense product
_STAGE_PASSES = 100


def plan(init: object, engine: Engine, settings: Settings) -> Sampling | None:
    """The samples that the survey is to draw, if any."""
    (m, n), r = engine.shape, settings.r
    if not isinstance(init, str) or init not in ("auto", "sample"):
        return None
    fractions = [min(_LARGEST, engine.plan.largest_sample())]
    tall = m >= max(_TALL * r, n) and m * n * r >= _WORTH_A_SAMPLE
    if init == "auto" and not (tall and fractions[0] * m >= _FEWEST * r):
        return None
    fractions[0] = min(max(fractions[0], _FEWEST * r / m), 1.0)
    # Below a fifth as many rows as columns, a pass costs no less: the work is then on H.
    while fractions[0] / _GROWTH * m >= max(_FEWEST * r, n / 5, 500):
        fractions.insert(0, fractions[0] / _GROWTH)
    return Sampling(settings.random_state, tuple(fractions))


def stages(
    engine: Engine, whole: Problem, sampling: Sampling, first: int
) -> Iterator[tuple[int, Problem]]:
    """The problem of each sample that holds something to fit."""
    settings = replace(
        whole.settings,
        max_iter=_STAGE_PASSES,
        tol=whole.settings.tol or Settings.tol,
        gradient_tol=None,
        diagnostics=False,
    )
    for stage in range(first, len(sampling.fractions)):
        run = partial(engine.run, stage=stage)
        survey = run(Surveying(settings.r))
        if survey is not None and survey.squares and survey.rows >= settings.r:
            yield stage, replace(whole, run=run, survey=survey, settings=settings)
