"""When to repair a factor, and where to put the unit vectors: where the residual is large."""

from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.sums import Sums
from dnmf._fit.method import Problem
from dnmf._fit.survey import SPARE_PLACES, take_rows
from dnmf._solvers import arknls
from dnmf._solvers.base import gram_of
from dnmf._solvers.repair import Repair, repair
from dnmf._types import Array


class Repairer:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._products: tuple[Array, Array] | None = None
        self.in_doubt = False  # whether W has a block that only float64 sums could judge

    def observe(self, cross: Array, gram_W: Array) -> None:
        self._products = cross, gram_W

    def of_H(self, Ht: Array, gram: Array) -> Repair | None:
        blocks = self._doubtful(gram)
        if not len(blocks):
            return None
        gram = gram.copy()
        for block in blocks:
            gram[np.ix_(block, block)] = gram_of(Ht[:, block].astype(np.float64))
        if not self._is_worth_a_look(gram, blocks):
            return None
        residuals = self._problem.survey.column_squares
        if self._products is not None:
            cross, gram_W = self._products
            residuals = _residuals(residuals, Ht, cross, gram_W)
        places = _best_first(residuals)[: len(gram) + SPARE_PLACES]
        return repair(gram, blocks, places, Ht[places])

    def of_W(self, sums: Sums, cross: Array, Ht: Array) -> Repair | None:
        """Also puts the new columns of AᵀW into `cross`. Each is a row of A."""
        gram, survey = sums["gram"], self._problem.survey
        blocks, precise = self._doubtful(gram), cross.dtype == np.float64
        self.in_doubt = any(gram[block, block].all() for block in blocks)
        if not len(blocks) or not self._is_worth_a_look(gram, blocks):
            return None
        W = np.vstack(sums.in_order("watched"))
        order = _best_first(_residuals(survey.heavy_squares, W, self._heavy @ Ht, gram_of(Ht)))
        found = repair(gram, blocks, survey.heavy_rows[order], W[order], merge=precise)
        for row, column, length in found.fixed.entries if found else ():
            values = self._heavy[[survey.heavy_rows.searchsorted(row)]]
            cross[:, column] = (
                length * (values if isinstance(values, np.ndarray) else values.toarray())[0]
            )
        return found

    @cached_property
    def _heavy(self) -> Any:
        return take_rows(self._problem.engine, self._problem.survey.heavy_rows)

    def _doubtful(self, gram: Array) -> Array:
        size = self._problem.settings.block_size
        doubtful = arknls.doubtful_blocks(gram, size, self._problem.engine.dtype)
        return arknls.blocks(len(gram), size)[doubtful]

    def _is_worth_a_look(self, gram: Array, blocks: Array) -> bool:
        """Most doubtful blocks are merely ill-conditioned, and stay so for many passes."""
        size = blocks.shape[1]
        return bool(arknls.doubtful_blocks(gram, size, np.dtype(np.float64)).any())


def _residuals(squares: Array, X: Array, cross: Array, gram: Array) -> Array:
    """‖b − F x‖² for each row x of X."""
    return squares + np.einsum("ij,ij->i", X @ gram.astype(X.dtype) - 2 * cross, X)


def _best_first(residuals: Array) -> Array:
    return np.argsort(-residuals, kind="stable")
