"""When to apply `_solvers.repair` to W or H. Its unit vectors go where the residual is largest."""

import numpy as np

from dnmf._methods.method import Step
from dnmf._methods.problem import Problem
from dnmf._methods.survey import SPARE_PLACES
from dnmf._solvers import arknls
from dnmf._solvers.base import gram_of
from dnmf._solvers.repair import Repair, repair
from dnmf._types import Array


def of_H(problem: Problem, Ht: Array, gram: Array, last: Step | None) -> Repair | None:
    blocks = _doubtful(problem, gram, problem.dtype)
    if not len(blocks):
        return None
    gram = gram.copy()
    for block in blocks:
        gram[np.ix_(block, block)] = gram_of(Ht[:, block].astype(np.float64))
    if not _is_singular(problem, gram):
        return None
    squares = problem.survey.column_squares
    if last and last.cross is not None and last.gram_W is not None:
        squares = residuals(squares, Ht, last.cross, last.gram_W)
    places = _best_first(squares)[: len(gram) + SPARE_PLACES]
    return repair(gram, blocks, places, Ht[places])


def of_W(
    problem: Problem, gram: Array, heavy_W: list[Array], cross: Array, Ht: Array, precise: bool
) -> Repair | None:
    """Also puts the new columns of AᵀW into `cross`. Each is one of A's heaviest rows."""
    blocks, heavy = _doubtful(problem, gram, problem.dtype), problem.heaviest
    if not len(blocks) or not _is_singular(problem, gram):
        return None
    W_heavy = np.vstack(heavy_W)
    order = _best_first(residuals(heavy.squares, W_heavy, heavy.block @ Ht, gram_of(Ht)))
    found = repair(gram, blocks, heavy.rows[order], W_heavy[order], merge=precise)
    for row, column, length in found.fixed.entries if found else ():
        cross[:, column] = length * heavy.dense([heavy.rows.searchsorted(row)])[0]
    return found


def needs_float64(problem: Problem, gram: Array) -> bool:
    """Whether W has a block that a float32 Gram matrix cannot tell from a singular one."""
    blocks = _doubtful(problem, gram, problem.dtype).tolist()
    return any(gram[block, block].all() for block in blocks)


def _doubtful(problem: Problem, gram: Array, dtype: np.dtype[np.floating]) -> Array:
    """Only blocks of free components: a repair would change a fixed one."""
    size, k = problem.settings.block_size, problem.settings.fixed
    numbers = arknls.doubtful_blocks(gram[k:, k:], size, dtype)
    return k + arknls.blocks(len(gram) - k, size)[numbers] if len(numbers) else numbers


def _is_singular(problem: Problem, gram: Array) -> bool:
    """Most doubtful blocks are merely ill-conditioned, and stay so for many passes."""
    return len(_doubtful(problem, gram, np.dtype(np.float64))) > 0


def residuals(squares: Array, X: Array, cross: Array, gram: Array) -> Array:
    """‖b − F x‖² for each row x of X."""
    return squares + np.einsum("ij,ij->i", X @ gram.astype(X.dtype) - 2 * cross, X)


def _best_first(residuals: Array) -> Array:
    return np.argsort(-residuals, kind="stable")
