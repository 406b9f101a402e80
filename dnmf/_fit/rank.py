"""`dnmf.select_rank`, by bi-cross-validation.

Some rows and some columns are held out. A fit of the rest gives loadings to the held-out rows and
weights to the held-out columns, and their product predicts the block where the two cross. No
entry of that block has been seen, so a rank that only fits noise makes the prediction worse.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Client

from dnmf import _blocks
from dnmf._engine.engine import Engine, Resources
from dnmf._engine.panels import as_panel
from dnmf._engine.partitions import Sampling, Work
from dnmf._fit import arguments
from dnmf._fit.inputs import as_input
from dnmf._kernels.elementwise import inner
from dnmf._methods import starts
from dnmf._methods.final import SolveW
from dnmf._methods.problem import Passes, Problem
from dnmf._methods.survey import Survey, Surveying
from dnmf._run.beginning import begin
from dnmf._run.ensemble import agreed
from dnmf._run.fitting import Fitting
from dnmf._run.loop import Clock, Run, iterate
from dnmf._run.opening import Data, open_engine, open_problem
from dnmf._run.together import together
from dnmf._settings import Settings, one_of, whole_number, working_dtype
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_FOLDS = 4
_SAMPLE_ROWS = 10_000
_ROWS_PER_COMPONENT = 50
_COLUMNS_AT_ONCE = 256  # of all the ranks that share a pass
_STABILITY_RUNS = 10
_EXACT = 1e-3  # a relative error below which the fits stop, so that a lower one means nothing


@dataclass(frozen=True)
class RankSelection:
    """The held-out error of each rank. `dnmf.plot.ranks` draws it.

    Attributes:
        ranks: In ascending order.
        errors: For each rank, the relative error on held-out blocks, averaged over the folds.
        best: The smallest rank whose error is within `margin` of the lowest, or under 0.001.
        rows: How many rows were used: all, or a uniform sample of a large matrix.
        margin: The standard error of the lowest error, over the folds.
        stability: If it was asked for: each rank's mean `stability` in a consensus of ten runs.
    """

    ranks: tuple[int, ...]
    errors: tuple[float, ...]
    best: int
    rows: int
    margin: float = 0.001
    stability: tuple[float, ...] | None = None


def select_rank(
    A: Any,
    ranks: Iterable[int],
    *,
    loss: str | float = "frobenius",
    stability: bool = False,
    random_state: Any = 0,
    client: Client | None = None,
    memory_limit: str | int | None = None,
) -> RankSelection:
    """Suggest r from the error on held-out entries. It reads A once.

    Args:
        A: Anything that `fit` takes.
        ranks: The candidates, each at most three quarters of A's shorter side.
        loss: That of the fits. The held-out error is ‖A − WH‖ / ‖A‖ under any loss.
        stability: Also measure how well the components of each rank recur from other starts.
        random_state: As for `fit`.
        client: As for `fit`.
        memory_limit: As for `fit`.

    Example:
        >>> import numpy as np, dnmf
        >>> rng = np.random.default_rng(0)
        >>> A = rng.random((300, 4)) @ rng.random((4, 100)) + 0.05 * rng.random((300, 100))
        >>> dnmf.select_rank(A, range(1, 9)).best
        4
    """
    if not isinstance(ranks, Iterable) or not (ranks := list(ranks)):
        raise ValueError(f"ranks must list the ranks to try, such as [5, 10, 20]; not {ranks!r}.")
    ranks = sorted({whole_number("Each rank", rank) for rank in ranks})
    one_of("stability", stability, (True, False))
    settings = Settings(ranks[-1], loss=loss, random_state=random_state)
    where = arguments.resources(client, memory_limit)
    with where.as_current():
        array = as_input(A).array
    data = _sample(Data(array, working_dtype(None, array.dtype), where), settings)
    rng, (m, n) = np.random.default_rng(settings.random_state), data.array.shape
    _check_ranks(ranks[-1], (m, n))
    of_column, of_row = rng.permutation(n) % _FOLDS, rng.permutation(m) % _FOLDS
    folds = np.array(
        [_held_out(data, of_row == k, of_column == k, ranks, settings) for k in range(_FOLDS)]
    )
    errors, lowest = folds.mean(axis=0), folds.mean(axis=0).argmin()
    margin = float(folds[:, lowest].std(ddof=1) / np.sqrt(_FOLDS))
    return RankSelection(
        tuple(ranks),
        tuple(errors.tolist()),
        ranks[int(np.argmax(errors <= max(errors[lowest] + margin, _EXACT)))],
        m,
        margin,
        _stabilities(data, ranks, settings) if stability else None,
    )


@dataclass(frozen=True)
class _Draw:
    sampling: Sampling
    name = "draw-rows"

    def __call__(self, work: Work) -> list[Any]:
        drawn = self.sampling.keys(work.rows) < self.sampling.fractions[0]
        return [work.A[np.flatnonzero(drawn)].block()]


def _sample(data: Data, settings: Settings) -> Data:
    """All rows or a uniform sample, in this process's memory."""
    blocks: list[Any] = []

    def survey(engine: Engine, settings: Settings) -> tuple[Passes, Survey]:
        _check_ranks(settings.r, engine.shape)
        wanted = max(_SAMPLE_ROWS, _ROWS_PER_COMPONENT * settings.r) / engine.shape[0]
        fraction = min(wanted, engine.driver.room / 8 / engine.plan.sizes.total)
        draw = _Draw(Sampling(settings.random_state, (fraction,)))
        engine.keep(bands=False)
        found, blocks[:] = together(engine.run, {0: Surveying(1), 1: draw}).values()
        return engine.run, found

    with open_problem(data, settings, survey, width=1) as (_, problem):
        here = Resources(None, data.where.memory_limit)
        return Data(_blocks.join([[block] for block in blocks]), problem.dtype, here)


def _check_ranks(largest: int, shape: tuple[int, int]) -> None:
    most = min(shape) * (_FOLDS - 1) // _FOLDS if min(shape) >= _FOLDS else 0
    if largest > most:
        raise ValueError(
            f"With a quarter of its rows and columns held out, a matrix of shape {shape} can test "
            f"ranks up to {most}, not {largest}. Try lower ranks."
        )


def _at_rank(problem: Problem, r: int) -> Problem:
    return replace(problem, settings=replace(problem.settings, r=r))


def _held_out(
    data: Data, rows: Array, columns: Array, ranks: list[int], settings: Settings
) -> list[float]:
    """The ranks share the survey, the SVD of their start, and their passes."""
    held, rest, clock = data.array[rows], data.array[~rows], Clock()
    hidden = as_panel(_blocks.normalize(held[:, columns]), np.dtype(float))
    width = max(_COLUMNS_AT_ONCE, ranks[-1])
    squares, errors = inner(hidden.values, hidden.values), []
    with open_problem(
        replace(data, array=rest[:, ~columns]), settings, width=min(width, sum(ranks))
    ) as (_, problem):
        if not squares or not problem.squares:
            return [float(bool(squares))] * len(ranks)

        def solved(block: Any, Ht: Array) -> Array:
            with open_engine(replace(data, array=block), settings) as engine:
                return np.vstack(engine.run(SolveW(problem.loss.projection(Ht, Penalty()), True)).W)

        largest, step = begin("auto", problem, [0])[0], width // ranks[-1]
        for first in range(0, len(ranks), step):
            parts = [_at_rank(problem, r) for r in ranks[first : first + step]]
            runs = [
                Run(part, starts.leading(largest, part), clock, relocates=True) for part in parts
            ]
            iterate(problem.run, runs)
            for run in runs:
                W_seen = np.vstack(
                    problem.run(SolveW(problem.loss.projection(run.best, Penalty()), True)).W
                )
                W = solved(held[:, ~columns], run.best).astype(float)
                Ht = solved(rest[:, columns].T, W_seen).astype(float)
                error = squares - 2 * inner(hidden.times(Ht), W) + np.vdot(gram_of(W), gram_of(Ht))
                errors.append(float(np.sqrt(max(error, 0) / squares)))
                logger.info("r=%d: held-out error %.5f", W.shape[1], errors[-1])
    return errors


def _stabilities(data: Data, ranks: list[int], settings: Settings) -> tuple[float, ...]:
    with open_problem(data, settings, width=max(_COLUMNS_AT_ONCE, ranks[-1])) as (_, problem):
        if not problem.squares:
            return (0.0,) * len(ranks)
        found = (
            agreed(_at_rank(problem, r), _STABILITY_RUNS, Fitting(settings, "auto"))[1]
            for r in ranks
        )
        return tuple(float(each.mean()) for each in found)
