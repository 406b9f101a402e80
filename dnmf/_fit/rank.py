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
from dnmf._engine.panels import as_panel, stacked
from dnmf._engine.partitions import Sampling
from dnmf._inputs import arguments
from dnmf._inputs.matrices import as_input
from dnmf._inputs.opening import Data, check_range, in_enough_precision, open_engine, problem_of
from dnmf._kernels.elementwise import inner
from dnmf._methods import agreement
from dnmf._methods.final import SolveW
from dnmf._methods.survey import Surveying, Take
from dnmf._run import plan
from dnmf._run.stages import follow
from dnmf._run.watching import Watch
from dnmf._settings import Settings, one_of, whole_number, working_dtype
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_FOLDS = 4
_SAMPLE_ROWS = 10_000
_ROWS_PER_COMPONENT = 50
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
        tuple(_stability(data, replace(settings, r=r)) for r in ranks) if stability else None,
    )


def _sample(data: Data, settings: Settings) -> Data:
    """All rows or a uniform sample, in this process's memory."""

    def draw(engine: Engine) -> Data:
        _check_ranks(settings.r, engine.shape)
        wanted = max(_SAMPLE_ROWS, _ROWS_PER_COMPONENT * settings.r) / engine.shape[0]
        fraction = min(wanted, engine.driver.room / 8 / engine.plan.sizes.total)
        engine.keep(Sampling(settings.random_state, (fraction,)), bands=False)
        check_range(engine, engine.run(Surveying(1)))
        block = stacked(engine.run(Take(), sample=0)).block()
        return Data(block, engine.dtype, Resources(None, data.where.memory_limit))

    return in_enough_precision(draw, data, settings, width=1)


def _check_ranks(largest: int, shape: tuple[int, int]) -> None:
    most = min(shape) * (_FOLDS - 1) // _FOLDS if min(shape) >= _FOLDS else 0
    if largest > most:
        raise ValueError(
            f"With a quarter of its rows and columns held out, a matrix of shape {shape} can test "
            f"ranks up to {most}, not {largest}. Try lower ranks."
        )


def _held_out(
    data: Data, rows: Array, columns: Array, ranks: list[int], settings: Settings
) -> list[float]:
    """The ranks share the survey, their start, and their passes."""
    held, rest = data.array[rows], data.array[~rows]
    hidden = as_panel(_blocks.normalize(held[:, columns]), np.dtype(float))
    squares, errors = inner(hidden.values, hidden.values), []

    def solved(block: Any, Ht: Array) -> Array:
        with open_engine(replace(data, array=block), settings) as engine:
            job = SolveW(settings.divergence.projection(Ht, Penalty()), gather=True)
            return np.vstack(engine.run(job).W)

    seen = replace(data, array=rest[:, ~columns])
    shared = replace(settings, n_init=plan.runs_at_once(settings.r, len(ranks)))
    with open_engine(seen, shared) as engine:
        problem = problem_of(engine, shared)
        if not squares or not problem.squares:
            return [float(bool(squares))] * len(ranks)
        runs, _ = follow(plan.for_ranks(engine, problem, ranks), Watch())
    for run in runs:
        W = solved(held[:, ~columns], run.best).astype(float)
        Ht = solved(rest[:, columns].T, solved(seen.array, run.best)).astype(float)
        error = squares - 2 * inner(hidden.times(Ht), W) + np.vdot(gram_of(W), gram_of(Ht))
        errors.append(float(np.sqrt(max(error, 0) / squares)))
        logger.info("r=%d: held-out error %.5f", W.shape[1], errors[-1])
    return errors


def _stability(data: Data, settings: Settings) -> float:
    settings = replace(settings, n_init=plan.runs_at_once(settings.r, _STABILITY_RUNS))
    with open_engine(data, settings) as engine:
        if not (problem := problem_of(engine, settings)).squares:
            return 0.0
        runs, _ = follow(plan.for_consensus(engine, problem, _STABILITY_RUNS), Watch())
    runs.sort(key=lambda run: run.level)
    return float(agreement.consensus([run.best for run in runs])[1].mean())
