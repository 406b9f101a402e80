"""On tall data, fit a growing sample first. The workers keep it, so it costs no read."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import partial

from dnmf._engine.engine import Engine, Resources
from dnmf._engine.panels import Panel, stacked
from dnmf._engine.partitions import Sampling, Work
from dnmf._methods.problem import Passes, Problem
from dnmf._methods.survey import Surveying
from dnmf._run.opening import Data, open_engine
from dnmf._settings import Settings

_LARGEST = 0.25  # of the rows; beyond that, a stage costs about as much as a pass over all
_GROWTH = 3
_FEWEST = 8  # rows for each component
_TALL = 200  # rows for each component, from which a sample pays
_WORTH_A_SAMPLE = 3e8  # multiplications in a dense product
_STAGE_PASSES = 100
_DRIVER_BYTES = 64e6  # a pass over less takes the driver no longer than a round on a cluster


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
    most_bytes = math.inf if engine.plan.sizes.exact else engine.plan.sample_room
    return Sampling(settings.random_state, tuple(fractions), most_bytes)


def stages(engine: Engine, whole: Problem, first: int) -> Iterator[tuple[int, Problem]]:
    """The problem of each sample that holds something to fit."""
    settings = replace(
        whole.settings,
        max_iter=_STAGE_PASSES,
        tol=whole.settings.tol or Settings.tol,
        gradient_tol=None,
        diagnostics=False,
    )
    most = min(_DRIVER_BYTES, engine.driver.room / 8)
    size = engine.plan.sizes.total + engine.plan.footprint.cached_row * whole.shape[0]
    fractions = engine.sampling.fractions if engine.sampling else ()
    for stage in range(first, len(fractions)):
        run: Passes = partial(engine.run, stage=stage)
        with ExitStack() as stack:
            if fractions[stage] * size <= most:
                if not (panels := run(_Take())):
                    continue
                run = stack.enter_context(_here(stacked(panels), whole)).run
            survey = run(Surveying(settings.r))
            if survey is not None and survey.squares and survey.rows >= settings.r:
                yield stage, replace(whole, run=run, survey=survey, settings=settings)


@dataclass(frozen=True)
class _Take:
    name = "take-rows"

    def __call__(self, work: Work) -> list[Panel]:
        return [work.A]


def _here(sample: Panel, whole: Problem) -> AbstractContextManager[Engine]:
    """Any mask, and any weights of rows or columns, are already in the panel."""
    weights = None if sample.weights is None else replace(sample, values=sample.weights).block()
    kind = None if weights is None else "entries"
    solver = "auto" if kind and whole.loss.is_quadratic else whole.settings.solver  # for the plan
    settings = replace(
        whole.settings, block_size=Settings.block_size, mask=None, weights=kind, solver=solver
    )
    return open_engine(Data(sample.block(), whole.dtype, Resources(), weights), settings)
