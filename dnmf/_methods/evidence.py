"""How hard to shrink: as hard as makes the observed entries most probable, by variational Bayes.

A row's own covariance is taken to depend on its count alone, and to reach the other factor only
as an average. So all of this needs just r × r sums of a pass.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._losses.pulls import Pull, Spring
from dnmf._losses.shrinkage import Scatter, Shrinkage, Spread
from dnmf._methods.problem import Problem
from dnmf._types import Array

_LEAST_NOISE = 1e-10  # of the mean square, so that a pull is left for a row with nothing else


def guessed(problem: Problem, Ht: Factor, unexplained: float) -> Shrinkage:
    """Return a mild shrinkage, for a start that leaves this share of the entries' variance."""
    survey, r = problem.survey, Ht.shape[1]
    mean, square = survey.total / survey.weight, problem.squares / survey.weight
    noise = max(unexplained * (square - mean**2), _LEAST_NOISE * square)
    of_H, squares = Ht.sums / len(Ht), Ht.squares / len(Ht)
    usual = math.sqrt(squares.max() or mean or 1)  # for a component that is dead
    of_W = (mean or 1) / r / np.where(of_H > 0, of_H, usual)
    return Shrinkage(
        noise * survey.weight / survey.observed or 1.0,
        Spread(of_W, np.diag(of_W**2), np.zeros((r, r))),
        Spread(of_H, np.diag(np.where(squares > 0, squares, usual**2)), np.zeros((r, r))),
    )


def pull_on_H(problem: Problem, shrinkage: Shrinkage | None) -> tuple[Any, tuple[Any, ...]]:
    """Return a function that makes the `Pull` on some rows of Hᵀ, and the inputs for it.

    A step on H passes it those rows of each input.
    """
    if not shrinkage:
        return Pull, ()
    earlier, counts = problem.earlier, problem.survey.observed_columns
    inputs = (counts, earlier.counts, earlier.Ht) if earlier else (counts,)
    return partial(_pull, shrinkage, problem.settings.fixed), inputs


def _pull(shrinkage: Shrinkage, fixed: int, counts: Array, *earlier: Array) -> Pull:
    """In an update, the old rows hold each column where it was, as firmly as they had observed it.

    The old H has had its own pull to the mean, so it also takes the place of that mean.
    """
    if not earlier:
        return shrinkage.on_H(counts, fixed)
    (to_mean, doubt), W, (old_counts, old) = (
        shrinkage.on_H(counts, fixed).springs,
        shrinkage.W,
        earlier,
    )
    old_rows = Spring(old_counts, np.outer(W.mean, W.mean) + W.covariance, old)
    return Pull((to_mean._replace(centre=old), doubt, old_rows))


def _pull_value(pull: Any, rows: slice, X: Array, *inputs: Array) -> float:
    return pull(*inputs).value(X)


def _scatter(mean: Array, rows: slice, X: Array, counts: Array) -> Scatter:
    return Scatter.of(X.astype(np.float64), counts, mean)


def learnt(
    problem: Problem, old: Shrinkage, of_W: Scatter, Ht: Factor, squared_error: float
) -> tuple[Shrinkage, float]:
    """Return the best shrinkage for these factors, and the objective with it."""
    survey, squares_W = problem.survey, _squares(of_W.counted, old.W.mean)
    if problem.earlier:  # the old pulls are then plain penalties
        to_mean = old.noise * np.vdot(old.W.precision, of_W.plain[:-1, :-1])
        on_W, (pull, inputs) = to_mean + np.vdot(old.H.doubt, squares_W), pull_on_H(problem, old)
        objective = float(squared_error + on_W) / 2 + Ht.sum(partial(_pull_value, pull), *inputs)
        return problem.earlier.with_batch(problem, old, of_W, Ht, squared_error), objective
    of_H = Ht.sum(partial(_scatter, old.H.mean), survey.observed_columns)
    squares_H, weight = _squares(of_H.counted, old.H.mean), survey.weight
    W, cost_W = _refitted(old.W, of_W, squares_H / weight + old.H.doubt, old.noise, 0)
    H, cost_H = _refitted(
        old.H, of_H, squares_W / weight + W.doubt, old.noise, problem.settings.fixed
    )
    expected = squared_error + np.vdot(W.doubt, squares_H + weight * H.doubt)
    expected += np.vdot(H.doubt, squares_W)
    noise = max(expected, _LEAST_NOISE * problem.squares) / survey.observed
    # The bound on −log p(A) is observed/2 × log(expected) + the costs. This rises with it.
    objective = expected / 2 * math.exp(min(2 * (cost_W + cost_H) / survey.observed, 300))
    return Shrinkage(float(noise), W, H), float(objective)


def _squares(moments: Array, mean: Array) -> Array:
    """Σ xxᵀ, from Σ zzᵀ."""
    back = np.c_[np.eye(len(mean)), mean]
    return back @ moments @ back.T


def _refitted(
    old: Spread, scatter: Scatter, other: Array, noise: float, fixed: int
) -> tuple[Spread, float]:
    """Also the rows' KL divergence from it. `other` is the other factor's xxᵀ at a mean entry."""
    (numbers, totals), count = scatter.bins[scatter.bins[:, 0] > 0].T, scatter.plain[-1, -1]
    shift, free = scatter.plain[-1, :-1] / count, np.s_[fixed:, fixed:]
    # In the basis U, the old covariance is the identity, and each row's own is diagonal.
    root = np.linalg.cholesky(old.covariance[free])
    gains, turn = np.linalg.eigh(root.T @ other[free] @ root)
    U, own = root @ turn, 1 / (1 + np.outer(totals / numbers, np.maximum(gains, 0)) / noise)
    doubt, covariance = np.zeros_like(other), old.covariance.copy()
    doubt[free] = (U * (totals @ own / totals.sum())) @ U.T
    seen = (scatter.plain[:-1, :-1] / count - np.outer(shift, shift))[free]
    seen = seen + (U * (numbers @ own / count)) @ U.T
    # With spare components the rows come to lie in a plane, and `seen` would turn singular. So each
    # variance is raised by 1% of the squares about the old mean, which also bound its round-off.
    thick = seen + np.diag(0.01 * (seen.diagonal() + shift[fixed:] ** 2))

    def cost(spread: Array) -> float:
        volume = np.linalg.slogdet(spread)[1] - 2 * np.log(root.diagonal()).sum()
        return np.trace(np.linalg.solve(spread, seen)) + volume - len(seen)

    # Since the thick one is not the very best, the old one may be better still.
    least_cost, covariance[free] = min(
        ((cost(x), x) for x in (covariance[free], thick)), key=lambda pair: pair[0]
    )
    entropy = float(numbers @ np.log(own).sum(axis=1))
    return Spread(old.mean + shift, covariance, doubt), (count * least_cost - entropy) / 2


@dataclass(frozen=True)
class Earlier:
    """The rows that a model has seen, beside a batch of new ones.

    They hold each column where it is, as firmly as they had observed it.
    """

    Ht: Factor
    counts: Array  # of the columns, with `forget` applied
    rows: float

    def with_batch(
        self, batch: Problem, old: Shrinkage, of_W: Scatter, Ht: Factor, squared_error: float
    ) -> Shrinkage:
        """The shrinkage of all rows so far."""
        survey, weight = batch.survey, self.counts.sum()
        if not survey.observed:
            return old
        counts, squares_W = (
            self.counts + survey.observed_columns,
            _squares(of_W.counted, old.W.mean),
        )
        of_H = Ht.sum(partial(_scatter, old.H.mean), counts)
        other = _squares(of_H.counted, old.H.mean) / counts.sum() + old.H.doubt
        new, _ = _refitted(old.W, of_W, other, old.noise, 0)
        rows = of_W.plain[-1, -1] / (of_W.plain[-1, -1] + self.rows)
        entries, shift = survey.weight / (survey.weight + weight), new.mean - old.W.mean
        W = Spread(
            old.W.mean + rows * shift,
            (1 - rows) * (old.W.covariance + rows * np.outer(shift, shift)) + rows * new.covariance,
            (1 - entries) * old.W.doubt + entries * new.doubt,
        )
        other = np.outer(W.mean, W.mean) + W.covariance
        H, _ = _refitted(old.H, of_H, other, old.noise, batch.settings.fixed)
        expected = squared_error + np.vdot(old.H.doubt, squares_W)
        expected += (
            survey.weight * np.vdot(new.doubt, _squares(of_H.counted, old.H.mean)) / counts.sum()
        )
        noise = (1 - entries) * old.noise + entries * expected / survey.observed
        return Shrinkage(float(noise), W, H)
