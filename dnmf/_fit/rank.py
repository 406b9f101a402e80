"""`dnmf.select_rank`, by bi-cross-validation.

Some rows and some columns are held out. A fit of the rest gives loadings to the held-out rows and
weights to the held-out columns, and their product predicts the block where the two cross. No
entry of that block has been seen, so a rank that only fits noise makes the prediction worse.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Client

from dnmf import _blocks
from dnmf._engine.engine import Engine, current_client
from dnmf._engine.panels import as_panel
from dnmf._fit import starts
from dnmf._fit.inputs import as_input
from dnmf._fit.loop import Clock, Run
from dnmf._fit.method import Problem
from dnmf._fit.projection import Projection
from dnmf._fit.settings import Settings, memory_bytes, whole_number, working_dtype
from dnmf._fit.survey import survey
from dnmf._solvers.base import Penalty
from dnmf._threads import single_threaded_blas
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_FOLDS = 4
_SAMPLE_ROWS = 10_000
_ROWS_PER_COMPONENT = 50
_NEGLIGIBLE = 1e-3  # a difference in relative error that is not worth more components


@dataclass(frozen=True)
class RankSelection:
    """The held-out error of each rank. `dnmf.plot.ranks` draws it.

    Attributes:
        ranks: In ascending order.
        errors: For each rank, the relative error on held-out blocks, averaged over the folds.
        best: The smallest rank whose error is within 0.001 of the lowest.
        rows: How many rows were used: all, or a uniform sample of a large matrix.
    """

    ranks: tuple[int, ...]
    errors: tuple[float, ...]
    best: int
    rows: int


def select_rank(
    A: Any,
    ranks: Iterable[int],
    *,
    random_state: Any = 0,
    client: Client | None = None,
    memory_limit: str | int | None = None,
) -> RankSelection:
    """Suggest r from the error on held-out entries. It reads A once.

    Args:
        A: Anything that `fit` takes.
        ranks: The candidates, each at most three quarters of A's shorter side.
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
    seed = Settings(ranks[-1], random_state=random_state).random_state
    client, array = client or current_client(), as_input(A).array
    limit, dtype = memory_bytes(memory_limit, client), working_dtype(None, array.dtype)
    with single_threaded_blas():
        with Engine(array, ranks[-1], dtype, client, limit) as engine:
            _check_ranks(ranks[-1], engine.shape)
            m = engine.shape[0]
            most = int(engine.driver.room / 8 / (engine.sizes.total / m))
            rows = min(m, most, max(_SAMPLE_ROWS, _ROWS_PER_COMPONENT * ranks[-1]))
            sample = survey(engine, 1, sample_rows=max(rows, 1), seed=seed).sample
        _check_ranks(ranks[-1], sample.shape)
        fold_of_column = np.random.default_rng(seed).permutation(sample.shape[1]) % _FOLDS
        fold_of_row = np.arange(sample.shape[0]) % _FOLDS  # the sample is in a random order
        folds = [
            _held_out(sample, fold_of_row == fold, fold_of_column == fold, ranks, seed, limit)
            for fold in range(_FOLDS)
        ]
    errors = np.mean(folds, axis=0)
    best = ranks[int(np.argmax(errors <= errors.min() + _NEGLIGIBLE))]
    return RankSelection(tuple(ranks), tuple(errors.tolist()), best, sample.shape[0])


def _check_ranks(largest: int, shape: tuple[int, int]) -> None:
    most = min(shape) * (_FOLDS - 1) // _FOLDS if min(shape) >= _FOLDS else 0
    if largest > most:
        raise ValueError(
            f"With a quarter of its rows and columns held out, a matrix of shape {shape} can test "
            f"ranks up to {most}, not {largest}. Try lower ranks."
        )


def _held_out(
    A: Any, rows: Array, columns: Array, ranks: list[int], seed: int, limit: int | None
) -> list[float]:
    def panel(block: Any) -> Any:
        return as_panel(_blocks.normalize(block), slice(0, block.shape[0]), A.dtype)

    held, rest = A[rows], A[~rows]
    hidden, beside = panel(held[:, columns]), panel(held[:, ~columns])
    above, seen = panel(rest[:, columns].T), rest[:, ~columns]
    squares = float(np.square(hidden.values, dtype=np.float64).sum())
    errors, clock = [], Clock()
    with Engine(seen, ranks[-1], A.dtype, None, limit) as engine:
        for r in ranks:
            problem = Problem(engine, survey(engine, r), Settings(r, random_state=seed))
            if not squares or not problem.survey.squares:
                return [float(bool(squares))] * len(ranks)
            run = Run(problem, starts.choose("auto", problem, clock), clock)
            run.iterate()
            by_rows = Projection(run.best, Penalty())
            W_seen, W_held = by_rows.solve(panel(seen))[0], by_rows.solve(beside)[0]
            guess = Projection(Projection(W_seen, Penalty()).solve(above)[0], Penalty())
            error = guess.squared_error(hidden, W_held, hidden.times(guess.Ht), squares)
            errors.append(float(np.sqrt(max(error, 0) / squares)))
            logger.info("r=%d: held-out error %.5f", r, errors[-1])
    return errors
