"""The Gaussian priors of a fit with missing entries, and the solver of W under them.

The rows of each factor are taken to scatter around a mean row. A row with few observed entries is
pulled towards that mean. It is also kept from relying on the other factor in directions where that
is uncertain. `_methods.evidence` learns the priors, and docs/reference/solvers.md has the model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import Panel, SparsePanel, TransposedProduct, as_sparse
from dnmf._kernels import weighted
from dnmf._kernels.elementwise import inner
from dnmf._kernels.tall import transposed_times
from dnmf._kernels.workspace import Workspace
from dnmf._losses import long_rows
from dnmf._losses.base import Projection, Solution
from dnmf._losses.divergence import Divergence
from dnmf._losses.own_grams import is_narrow, row_grams, triangle
from dnmf._losses.pulls import Pull, Spring, counts_of
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array


class Scatter(NamedTuple):
    """The moments of a factor's rows, from which its prior is learnt.

    For a row x, z is (x − the prior's mean, 1), and its count is the sum of its weights in A. Rows
    with nothing observed are left out.
    """

    plain: Array  # Σ zzᵀ
    counted: Array  # Σ count · zzᵀ
    bins: Array  # for rows of about the same count: their number, and the sum of their counts

    @classmethod
    def of(cls, X: Array, counts: Array, mean: Array) -> "Scatter":
        Z, counted = np.empty((2, len(X), X.shape[1] + 1), X.dtype)
        bins = np.zeros((512, 2))  # two bins for each doubling of the count
        weighted.centre(np.ascontiguousarray(X), counts, mean.astype(X.dtype), Z, counted, bins)
        return cls(gram_of(Z), transposed_times(counted, Z).astype(np.float64), bins)


@dataclass(frozen=True)
class Spread:
    """The prior mean and covariance of one factor's rows, and the uncertainty left in them."""

    mean: Array
    covariance: Array
    doubt: Array  # a row's posterior covariance, averaged over the observed entries

    def scaled(self, scale: Array) -> "Spread":
        outer = np.outer(scale, scale)
        return Spread(self.mean * scale, self.covariance * outer, self.doubt * outer)

    @cached_property
    def precision(self) -> Array:
        return self.precision_of_free(0)

    def precision_of_free(self, fixed: int) -> Array:
        """Return the inverse covariance of the free components, with zeros for the fixed ones."""
        out, own = np.zeros_like(self.covariance), self.covariance[fixed:, fixed:]
        outer = np.sqrt(np.outer(own.diagonal(), own.diagonal()))
        out[fixed:, fixed:] = np.linalg.inv(own / outer) / outer
        return out


class Shrinkage(NamedTuple):
    """All that a fit which shrinks learns beside H: the noise, and the prior of each factor."""

    noise: float  # the variance of an entry of weight 1 around WH
    W: Spread
    H: Spread

    def scaled(self, scale: Array) -> "Shrinkage":
        """Return the shrinkage for an H whose components are multiplied by these scales."""
        return Shrinkage(self.noise, self.W.scaled(1 / scale), self.H.scaled(scale))

    def on_W(self, counts: Array) -> Pull:
        return self._pull(self.W.mean, self.W.precision, self.H.doubt, counts)

    def on_H(self, counts: Array, fixed: int) -> Pull:
        return self._pull(self.H.mean, self.H.precision_of_free(fixed), self.W.doubt, counts)

    def _pull(self, mean: Array, precision: Array, doubt: Array, counts: Array) -> Pull:
        """Return the pull to the prior's mean, plus a ridge from the other factor's `doubt`."""
        to_mean = Spring(np.ones(len(counts)), self.noise * precision, mean)
        return Pull((to_mean, Spring(counts, doubt, 0 * mean)))

    def flat(self) -> Array:
        """Return all fields in one vector, as checkpoints and models store them."""
        sides = [np.vstack([x.mean, x.covariance, x.doubt]) for x in (self.W, self.H)]
        return np.append(self.noise, sides)

    @classmethod
    def from_flat(cls, flat: Array, r: int) -> "Shrinkage":
        sides = flat[1:].reshape(2, 2 * r + 1, r)
        return cls(float(flat[0]), *(Spread(x[0], x[1 : r + 1], x[r + 1 :]) for x in sides))


class Shrunk(Projection):
    """Solves each row of W under its prior, as an exact least squares problem in float64."""

    def __init__(self, Ht: Factor, shrinkage: Shrinkage) -> None:
        super().__init__(Ht, Penalty())
        self.shrinkage = shrinkage

    def rows(self, A: Panel, workspace: Workspace) -> Array:
        r, Ht = self.Ht.shape[1], self.Ht.precise
        # A dense panel would use the table of pairs, which at a high rank may not fit in memory.
        are_long, W = long_rows.are_long(A, Ht), np.empty((A.shape[0], r))
        A = A if is_narrow(Ht) or are_long else as_sparse(A)
        step = max(2**17 // triangle(r), 16)  # the Gram matrices of so many rows stay in cache
        tiles = Ht.tiles(A, Workspace()) if isinstance(A, SparsePanel) else [(slice(None), A, Ht)]
        for rows, tile, own in tiles:
            for first in range(0, tile.shape[0], step):
                part = tile[first : min(first + step, tile.shape[0])].expanded(Ht.dtype)
                X, weights = W[rows][first : first + step], part.of_weights()
                pull = self.shrinkage.on_W(counts_of(part)).terms(X, X.dtype)
                cross = own.product(replace(part, values=part.values * weights.values)) + pull.cross
                if are_long:
                    grams = long_rows.triangles(long_rows.row_grams(weights.values, own))
                else:
                    grams = row_grams(weights, own, workspace)
                grams += pull.strengths @ pull.triangles
                weighted.solve_own_grams(X, cross, grams)
        return W.astype(self.Ht.dtype)

    def solve(self, A: Panel, workspace: Workspace) -> Solution:
        W = self.rows(A, workspace)
        precise = W.astype(np.float64)
        residual = A.values - self.Ht.precise.fitted(A, precise)
        error = inner(residual * A.weights, residual)
        scatter = Scatter.of(precise, counts_of(A), self.shrinkage.W.mean)
        return Solution(W, gram_of(precise), error, error / 2, scatter)

    def gradients(self, A: Panel, W: Array) -> tuple[Array, TransposedProduct]:
        gradient, for_H = Divergence(2.0, True).projection(self.Ht, Penalty()).gradients(A, W)
        return gradient + self.shrinkage.on_W(counts_of(A)).gradient(W), for_H
