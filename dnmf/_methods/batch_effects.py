"""Learning a factor for each batch and column, from some rows of each batch.

A row of batch b is taken to be its row of WH, times that batch's factors. So W, H and the factors
are solved in turn by least squares. A batch that merely lacks a type of cell is explained by its W,
and its factors stay near one.

Least squares alone would leave to W whatever part of a batch's effect the components can mimic.
So the factors are fitted to a W that is pulled towards the mean of its *group*, the rows of all
batches that have the same leading component. The pull is the squared error of W over that of the
groups' means. It is near one for noisy cells, and zero for exact mixtures.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dnmf._engine.batch_factors import divided
from dnmf._engine.factor import Whole
from dnmf._engine.panels import Panel, as_panel
from dnmf._engine.reading import inspect
from dnmf._engine.weighting import of_columns
from dnmf._kernels.elementwise import inner
from dnmf._losses.frobenius import LeastSquares
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array

_ROUNDS = 20
_SPREAD = 1.0  # how far from one a factor is expected to lie, before any row is seen
_LEAST = 0.01  # of a factor, so that a column which a batch all but lacks is not blown up


def factors_of(rows: Any, numbers: Array, basis: Array | Callable[[Any], Array]) -> Array:
    """Return the factors of the batches from 0 on, given a block of their rows in that order.

    `basis` is an Hᵀ that is to stay. Or it fits a first Hᵀ to a block, and then H is learnt too.
    """
    edges, Y = numbers.searchsorted(range(int(numbers[-1]) + 2)), as_panel(rows, np.dtype("f4"))
    factors, squares = np.ones((len(edges) - 1, Y.shape[1]), "f4"), inspect(Y, 0, signed=True)[1]
    if not squares.any():
        return factors
    # Raw counts are evened out, or the largest columns alone would settle W and the noise.
    scales = ((squares + np.median(squares[squares > 0])) ** -0.5).astype("f4")
    Y = replace(Y, values=Y.values * of_columns(Y, scales))
    Ht = basis(Y.block()) if callable(basis) else (basis * scales[:, None]).astype("f4")
    for _ in range(_ROUNDS):
        corrected = divided(Y, factors, numbers)
        cross = corrected.times(Ht)
        W, error = _pulled(own := _solved(Ht, cross), Ht, cross, corrected)
        prior = max(error / np.prod(Y.shape) / _SPREAD**2, 1e-30)
        for batch, span in enumerate(map(slice, edges, edges[1:])):
            factors[batch] = _regressed(Y[span], W[span], Ht, prior)
        if callable(basis):
            # What all batches share belongs to H, so each column's factors have the mean log 0.
            factors /= np.exp(np.average(np.log(factors), axis=0, weights=np.diff(edges)))
            Ht = _solved(own, divided(Y, factors, numbers).block().T @ own)
    return factors


def _solved(factor: Array, cross: Array) -> Array:
    """Return the other factor, given the product of the rows with this one."""
    return LeastSquares(Whole(factor), Penalty()).from_cross(np.array(cross, order="C"))


def _pulled(W: Array, Ht: Array, cross: Array, A: Panel) -> tuple[Array, float]:
    """Return W pulled towards the means of its groups, and the squared error of W itself."""
    parts = W * Ht.sum(axis=0)
    groups, sizes = parts.argmax(axis=1), parts.sum(axis=1, keepdims=True)
    sums, totals = np.zeros((W.shape[1],) * 2), np.bincount(groups, sizes[:, 0], W.shape[1])
    np.add.at(sums, groups, W)
    means = sizes * (sums / np.where(totals > 0, totals, 1)[:, None])[groups].astype(W.dtype)
    squares, gram = inner(A.values, A.values), gram_of(Ht)
    own, theirs = (
        max(squares - 2 * inner(cross, X) + float(np.vdot(gram_of(X), gram)), 0) for X in (W, means)
    )
    return W + (own / theirs if theirs > own else 1) * (means - W), own


def _regressed(Y: Panel, W: Array, Ht: Array, prior: float) -> Array:
    """Return each column's slope of Y on WH, which `prior` draws towards one."""
    observed = ((Y.block().T @ W) * Ht).sum(axis=1, dtype=float)
    fitted = ((Ht @ (W.T @ W)) * Ht).sum(axis=1, dtype=float)
    return np.maximum((observed + prior) / (fitted + prior), _LEAST)
