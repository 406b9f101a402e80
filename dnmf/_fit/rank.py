"""`dnmf.select_rank`."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse

from dnmf._checks import one_of, whole_number
from dnmf._engine.engine import Engine
from dnmf._engine.panels import stacked
from dnmf._engine.resources import Resources
from dnmf._engine.sampling import Sampling
from dnmf._errors import warn
from dnmf._fit import held_out
from dnmf._fit.given import read_for_models
from dnmf._fit.preparing import preparer
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Asked
from dnmf._inputs.opening import (
    Data,
    check_mask,
    check_range,
    in_enough_precision,
    open_engine,
    problem_of,
    surveying,
)
from dnmf._methods import agreement
from dnmf._methods.problem import Part, Problem
from dnmf._methods.survey import Surveying, Take
from dnmf._model.features import top_columns
from dnmf._run import plan
from dnmf._run.watching import Watch
from dnmf._settings import Settings, working_dtype
from dnmf._types import Array, Client

logger = logging.getLogger("dnmf")

_FOLDS = 4
_SAMPLE_ROWS = 10_000
_ROWS_PER_COMPONENT = 50
_STABILITY_RUNS = 10
_TOP_WORDS = 10
_LITTLE = 0.02  # of the error, as `tol` counts it
_EXACT = 1e-3  # a relative error below which the fits stop, so that a lower one means nothing


@dataclass(frozen=True)
class RankSelection:
    """The held-out error of each rank. `dnmf.plot.ranks` draws it.

    Attributes:
        ranks: In ascending order.
        errors: For each rank, the relative error on the held-out entries. Under another loss it
            is the root of twice that loss, over A's size in its units.
        best: The smallest rank whose error is within `margin` of the lowest, or under 0.001; or
            after which all further components gain under 2%, and under half of what its last did.
        rows: How many rows were used: all, or a uniform sample of a large matrix.
        margin: The standard error of the step from the lowest error to its neighbour's, which
            were measured on the same folds.
        stability: If it was measured: each rank's mean `stability` in a consensus of ten runs.
        coherence: With stability, for text and other data that is mostly zeros: how much each
            component's ten top features occur in the same rows, as their mean NPMI, from −1 to 1.
    """

    ranks: tuple[int, ...]
    errors: tuple[float, ...]
    best: int
    rows: int
    margin: float = 0.001
    stability: tuple[float, ...] | None = None
    coherence: tuple[float, ...] | None = None


def select_rank(
    A: Any,
    ranks: Iterable[int],
    *,
    weighting: str | None = None,
    batch: Any = None,
    allow_negative: bool = False,
    loss: str | float = "frobenius",
    mask: str | None = None,
    shrink: bool | Literal["auto"] = "auto",
    weights: Any = None,
    alpha_W: float = 0.0,
    alpha_H: float | Literal["same"] = "same",
    l1_ratio: float = 0.0,
    stability: bool | None = None,
    random_state: Any = 0,
    client: Client | None = None,
    memory_limit: str | int | None = None,
) -> RankSelection:
    """Suggest r from the error on held-out entries. It reads A once.

    It warns if the largest candidate is the best, since a larger one may be better still.

    Args:
        A: Anything that `fit` takes.
        ranks: The candidates, each at most three quarters of A's shorter side.
        stability: Also measure how well the components of each rank recur from other starts. By
            default that is done for text and other data that is mostly zeros.

    The other arguments are those of `fit`, and shape the model that is judged.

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
    if stability is not None:
        one_of("stability", stability, (True, False))
    settings = Settings(
        ranks[-1],
        loss=loss,
        mask=mask,
        shrink=shrink,
        allow_negative=allow_negative,
        alpha_W=alpha_W,
        alpha_H=alpha_H,  # type: ignore[arg-type]
        l1_ratio=l1_ratio,
        random_state=random_state,
    )
    where = arguments.resources(client, memory_limit)
    with where.as_current():
        prepare = preparer(Asked(weighting, batch), settings, where)
        matrix = read_for_models(A, None, None, prepare)[0]
    weights, kind = arguments.weights_for(weights, matrix)
    arguments.check_copies(matrix, settings.given(kind))
    if matrix.preparations:
        arguments.check_prepared(settings.given(kind))
    dtype = working_dtype(None, matrix.array.dtype)
    implied = weights.shape[1] if kind == "columns" else None
    data, whole = _sample(
        Data(
            matrix.array, dtype, where, weights, implied=implied, preparations=matrix.preparations
        ),
        settings.given(kind),
    )
    settings, (m, n) = whole.settings, whole.shape
    _check_ranks(ranks[-1], (m, n))
    errors, best, margin = _compared(data, whole, ranks)
    is_text = bool(matrix.text) or (data.weights is None and 2 * whole.survey.nonzeros < m * n)
    found = RankSelection(tuple(ranks), tuple(errors.tolist()), best, m, margin)
    if stability or (stability is None and is_text):
        agreed = [_consensus(data, replace(settings, r=r)) for r in ranks]
        coherence = tuple(_coherence(data.array, Ht) for Ht, _ in agreed) if is_text else None
        found = replace(found, stability=tuple(each for _, each in agreed), coherence=coherence)
    if best == ranks[-1] and len(ranks) > 1:
        advice = " For text it seldom turns, so go by stability and coherence."
        warn(
            f"The held-out error is lowest at the largest candidate, {best}, so a larger rank may "
            f"be better still. Try larger ones.{advice * bool(found.coherence)}"
        )
    return found


def _sample(data: Data, settings: Settings) -> tuple[Data, Problem]:
    """All rows or a uniform sample, in this process's memory. Its weights hold any mask."""

    def draw(engine: Engine, _: object) -> tuple[Data, Problem]:
        _check_ranks(settings.r, engine.shape)
        wanted = max(_SAMPLE_ROWS, _ROWS_PER_COMPONENT * settings.r) / engine.shape[0]
        fraction = min(wanted, engine.driver.room / 8 / engine.plan.sizes.total)
        engine.keep(lambda _: Sampling(settings.random_state, (fraction,)), bands=False)
        check_range(engine, survey := engine.run(surveying(engine, 1, settings.divergence)))
        check_mask(settings, survey, data.array)
        settled, rows = settings.settled(survey.is_evenly_observed), engine.run(Take(), sample=0)
        panel, here = stacked(rows), Resources(None, data.where.memory_limit)
        weights = panel.of_weights().block() if settled.is_weighted else None
        own = replace(settled, mask=None, weights="entries" if settled.is_weighted else None)
        problem = Problem(Part(engine), engine.run(Surveying(1, signed=True), sample=0), own)
        return Data(panel.block(), engine.dtype, here, weights), problem

    with in_enough_precision(draw, data, settings, width=1) as found:
        return found


def _compared(data: Data, whole: Problem, ranks: list[int]) -> tuple[Array, int, float]:
    """The errors, the best rank, and the margin."""
    rng, (m, n) = np.random.default_rng(whole.settings.random_state), whole.shape
    of_column, of_row = rng.permutation(n) % _FOLDS, rng.permutation(m) % _FOLDS
    if not whole.squares:
        return np.zeros(len(ranks)), ranks[0], 0.0
    losses = [
        held_out.errors(data, of_row == k, of_column == k, ranks, whole.settings)
        for k in range(_FOLDS)
    ]
    folds = np.vectorize(whole.level)(np.array(losses) * _FOLDS**2)
    # Each fold has its own level, and the median leaves out a fit that ended in a poor minimum.
    least = folds.min(axis=1, keepdims=True)
    errors = least.mean() + np.median(folds - least, axis=0)
    for r, error in zip(ranks, errors, strict=True):
        logger.info("r=%d: held-out error %.5f", r, error)
    lowest = errors.argmin()
    steps = folds[:, lowest] - folds[:, lowest - 1 if lowest else min(1, len(ranks) - 1)]
    margin = float(steps.std(ddof=1) / np.sqrt(_FOLDS))
    # Spare components also make up for a fit that stopped a little short, but only by a little.
    rest, last_gain = errors - errors[lowest], np.append(0, -np.diff(errors) / np.diff(ranks))
    is_elbow = (rest < last_gain / 2) & (rest < whole.loss.small_gain(errors[lowest], _LITTLE))
    return errors, ranks[int(np.argmax((rest <= margin) | (errors <= _EXACT) | is_elbow))], margin


def _check_ranks(largest: int, shape: tuple[int, int]) -> None:
    most = min(shape) * (_FOLDS - 1) // _FOLDS if min(shape) >= _FOLDS else 0
    if largest > most:
        raise ValueError(
            f"With a quarter of its rows and columns held out, a matrix of shape {shape} can test "
            f"ranks up to {most}, not {largest}. Try lower ranks."
        )


def _consensus(data: Data, settings: Settings) -> tuple[Array, float]:
    """The Hᵀ that the runs agree on, and its mean stability."""
    settings = replace(settings, n_init=plan.runs_at_once(settings.r, _STABILITY_RUNS))
    with open_engine(data, settings) as engine:
        if not (problem := problem_of(engine, settings)).squares:
            return np.zeros((engine.shape[1], settings.r)), 0.0
        runs = plan.consensus(problem, _STABILITY_RUNS, Watch())
    Ht, stability = agreement.consensus([run.best.Ht[:] for run in runs])
    return Ht, float(stability.mean())


def _coherence(A: Any, Ht: Array) -> float:
    """A pair that never meets has the NPMI −1, and one that is in every row has 0."""
    present, means = scipy.sparse.csc_array(A > 0, dtype=float), []
    for top in top_columns([(0, Ht)], Ht.sum(axis=0), _TOP_WORDS):
        shares = (present[:, top].T @ present[:, top]).toarray() / A.shape[0]
        i, j = np.triu_indices(len(top), 1)
        both, npmi = shares[i, j], np.where(shares[i, j] > 0, 0.0, -1.0)
        some = (both > 0) & (both < 1)
        npmi[some] = np.log((shares[i, i] * shares[j, j])[some]) / np.log(both[some]) - 1
        means.append(npmi.mean() if len(npmi) else 0.0)
    return float(np.mean(means))
