"""Learn the priors of a fit that shrinks, by variational Bayes.

`_losses.shrinkage` describes the model. Its parameters are chosen to maximize a lower bound on the
probability of the observed entries.

Two approximations reduce all of this to r × r sums of a pass. A row's posterior covariance is taken
to depend only on its *count*, the sum of its weights. And the other factor sees only the average of
these covariances.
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

# The least noise variance, as a share of the entries' mean square. The prior's strength is in
# proportion to the noise, and a row with few entries has nothing else to determine it.
_LEAST_NOISE = 1e-10


def guessed(problem: Problem, Ht: Factor, unexplained: float) -> Shrinkage:
    """Return a weak prior for the first pass, from the sizes of A and of the start's H.

    `unexplained` is the share of the entries' variance that the start is assumed to leave.
    """
    survey, r = problem.survey, Ht.shape[1]
    mean, square = max(survey.total, 0) / survey.weight, problem.squares / survey.weight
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
    """Return a function that makes the prior's `Pull` on some rows of Hᵀ, and its inputs.

    Each input has a row for each row of Hᵀ, and a step on H calls the function with its own rows of
    them. Without shrinkage there are no inputs, and the pull is empty.
    """
    if not shrinkage:
        return Pull, ()
    earlier, counts = problem.earlier, problem.survey.observed_columns
    inputs = (counts, earlier.counts, earlier.Ht) if earlier else (counts,)
    return partial(_pull, shrinkage, problem.settings.fixed), inputs


def _pull(shrinkage: Shrinkage, fixed: int, counts: Array, *earlier: Array) -> Pull:
    """Return the prior's pull on some rows of Hᵀ, whose columns of A have these counts.

    In an update, `earlier` has the same rows of `Earlier.counts` and `Earlier.Ht`. A further spring
    then ties each row to its old value, as firmly as the old data had observed its column. The old
    value also replaces the prior's mean, since it has been pulled to that mean already.
    """
    if not earlier:
        return shrinkage.on_H(counts, fixed)
    to_mean, doubt = shrinkage.on_H(counts, fixed).springs
    W = shrinkage.W
    old_counts, old = earlier
    old_rows = Spring(old_counts, np.outer(W.mean, W.mean) + W.covariance, old)
    return Pull((to_mean._replace(centre=old), doubt, old_rows))


def _pull_value(pull: Any, rows: slice, X: Array, *inputs: Array) -> float:
    return pull(*inputs).value(X)


def _scatter(mean: Array, rows: slice, X: Array, counts: Array) -> Scatter:
    return Scatter.of(X.astype(np.float64), counts, mean)


def learnt(
    problem: Problem, old: Shrinkage, of_W: Scatter, Ht: Factor, squared_error: float
) -> tuple[Shrinkage, float]:
    """Return the shrinkage re-estimated for these factors, and the objective under it.

    In an update, the objective is the one under the `old` shrinkage.
    """
    survey, squares_W = problem.survey, _squares(of_W.counted, old.W.mean)
    if problem.earlier:  # an update keeps the old priors, which then act as plain penalties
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
    # The bound on −log p(A) is observed/2 × log(expected) + the two costs. The objective is a
    # rising function of that bound, in the units of a squared error. The cap avoids overflow.
    objective = expected / 2 * math.exp(min(2 * (cost_W + cost_H) / survey.observed, 300))
    return Shrinkage(float(noise), W, H), float(objective)


def _squares(moments: Array, mean: Array) -> Array:
    """Return Σ xxᵀ, given the moments Σ zzᵀ of z = (x − mean, 1)."""
    back = np.c_[np.eye(len(mean)), mean]
    return back @ moments @ back.T


def _refitted(
    old: Spread, scatter: Scatter, other: Array, noise: float, fixed: int
) -> tuple[Spread, float]:
    """Return one factor's re-estimated `Spread`, and the cost of its rows under that prior.

    The cost is the KL divergence of the rows' posteriors from the prior. `other` is the expected
    xxᵀ of the other factor's rows, averaged over the observed entries. The first `fixed` components
    are known, so their covariance is not learnt.
    """
    (numbers, totals), count = scatter.bins[scatter.bins[:, 0] > 0].T, scatter.plain[-1, -1]
    shift, free = scatter.plain[-1, :-1] / count, np.s_[fixed:, fixed:]
    # In the basis U, the old prior's covariance is the identity and every row's posterior
    # covariance is diagonal. `own` has those diagonals, one for each bin of counts.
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

    # The 1% makes `thick` slightly worse than the optimum, so the old covariance may beat it.
    least_cost, covariance[free] = min(
        ((cost(x), x) for x in (covariance[free], thick)), key=lambda pair: pair[0]
    )
    entropy = float(numbers @ np.log(own).sum(axis=1))
    return Spread(old.mean + shift, covariance, doubt), (count * least_cost - entropy) / 2


@dataclass(frozen=True)
class Earlier:
    """What an update of a model that shrinks knows of the rows that the model has seen.

    These rows tie each column of H to its old value, as firmly as they had observed that column.
    """

    Ht: Factor  # the model's, before the update
    counts: Array  # the sum of each column's weights in the old rows, reduced by `forget`
    rows: float  # the number of old rows, reduced likewise

    def with_batch(
        self, batch: Problem, old: Shrinkage, of_W: Scatter, Ht: Factor, squared_error: float
    ) -> Shrinkage:
        """Return the shrinkage for old and new rows together, each weighted by its share."""
        survey, weight = batch.survey, self.counts.sum()
        if not survey.observed:
            return old
        counts = self.counts + survey.observed_columns
        squares_W = _squares(of_W.counted, old.W.mean)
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
