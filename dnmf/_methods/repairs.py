"""Find linearly dependent components in W or H, and repair them with `_solvers.repair`.

A repair hands a dependent or dead component's part in WH to others. It then restarts that component
as a unit vector, at a row or column of A with a large residual.

A *block* here is one of ARkNLS: a few components that are solved together.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dnmf._engine.factor import Factor
from dnmf._engine.panels import as_panel
from dnmf._methods.method import Step
from dnmf._methods.precision import Precision
from dnmf._methods.problem import Problem
from dnmf._methods.survey import SPARE_PLACES
from dnmf._solvers import arknls
from dnmf._solvers.base import gram_of
from dnmf._solvers.repair import Edit, Repair, repair
from dnmf._types import Array


def of_H(problem: Problem, Ht: Factor, gram: Array, last: Step | None) -> Repair | None:
    """Return the repair that H needs, if any. `last` is the step that produced this H."""
    blocks = _doubtful(problem, gram, problem.dtype)
    if not len(blocks):
        return None
    gram = gram.copy()
    gram[blocks[:, :, None], blocks[:, None, :]] = Ht.sum(partial(_precise_grams, blocks))
    if not _is_singular(problem, gram):
        return None
    count = len(gram) + SPARE_PLACES
    if last and last.worst_columns:
        places = last.worst_columns(count)
    else:
        places = _largest_first(problem.survey.column_squares)[:count]
    return repair(gram, blocks, places, Ht[places])


def of_W(
    problem: Problem, gram: Array, heavy_W: list[Array], Ht: Factor, precision: Precision
) -> Repair | None:
    """Return the repair that W needs, if any. `heavy_W` is W at the survey's heaviest rows."""
    blocks, heavy = _doubtful(problem, gram, problem.dtype), problem.heaviest
    if not len(blocks) or not _is_singular(problem, gram):
        return None
    W, cross = np.vstack(heavy_W), Ht.product(as_panel(heavy.block, Ht.dtype))
    order = _largest_first(_residuals(heavy.squares, W, cross, Ht.gram))
    return repair(gram, blocks, heavy.rows[order], W[order], merge=precision.grams)


def new_cross(problem: Problem, of_W: Repair) -> tuple[list[int], Any]:
    """Return the components that became unit vectors in W, and their new columns of AᵀW.

    Each of those is a multiple of one of A's heaviest rows, so it needs no pass.
    """
    rows, components, lengths = map(list, zip(*of_W.fixed.entries, strict=True))
    own = problem.heaviest.block[problem.heaviest.rows.searchsorted(rows)]
    columns = (scipy.sparse.diags_array(lengths) @ own).T
    return components, columns if isinstance(columns, np.ndarray) else columns.tocsr()


def edited(Ht: Factor, edit: Edit) -> Factor:
    return Ht.map(partial(_edit, edit))[0]


def needs_float64(problem: Problem, gram: Array) -> bool:
    """Return whether W has a block that a float32 Gram matrix cannot tell from a singular one.

    A block with a zero column does not count, since any precision shows that.
    """
    blocks = _doubtful(problem, gram, problem.dtype).tolist()
    return any(gram[block, block].all() for block in blocks)


def worst_columns(problem: Problem, Ht: Factor, cross: Any, gram_W: Array, count: int) -> Array:
    """Return the numbers of A's columns with the largest residuals, from AᵀW and WᵀW."""
    found = Ht.sum(partial(_worst, gram_W, count), cross, problem.survey.column_squares)
    numbers, residuals = map(np.concatenate, zip(*found, strict=True))
    return numbers[np.lexsort((numbers, -residuals))[:count]]


def _worst(gram_W: Array, count: int, rows: slice, X: Array, cross: Array, squares: Array) -> Any:
    """Return the indices and residuals of the worst columns among some rows of Hᵀ, in a list."""
    residuals = _residuals(squares, X, cross, gram_W)
    worst = _largest_first(residuals)[:count]
    return [(rows.start + worst, residuals[worst])]


def _edit(edit: Edit, rows: slice, X: Array) -> None:
    X[:] = edit.apply(X, rows.start)


def _precise_grams(blocks: Array, rows: slice, X: Array) -> Array:
    return np.array([gram_of(X[:, block].astype(np.float64)) for block in blocks])


def _doubtful(problem: Problem, gram: Array, dtype: np.dtype[np.floating]) -> Array:
    """Return the blocks that may be singular, among the components that are not fixed."""
    size, k = problem.settings.block_size, problem.settings.fixed
    numbers = arknls.doubtful_blocks(gram[k:, k:], size, dtype)
    return k + arknls.blocks(len(gram) - k, size)[numbers] if len(numbers) else numbers


def _is_singular(problem: Problem, gram: Array) -> bool:
    """Return whether a block is singular even in float64, and not merely ill-conditioned."""
    return len(_doubtful(problem, gram, np.dtype(np.float64))) > 0


def _residuals(squares: Array, X: Array, cross: Array, gram: Array) -> Array:
    """Return ‖b − F x‖² for each row x of X, from ‖b‖², Fᵀb and FᵀF."""
    return squares + np.einsum("ij,ij->i", X @ gram.astype(X.dtype) - 2 * cross, X)


def _largest_first(values: Array) -> Array:
    return np.argsort(-values, kind="stable")
