"""How a component's size is shared between W and H. It leaves WH alone, but not a penalty."""

import math
from typing import Any

import numpy as np

from dnmf._kernels.elementwise import column_squares, column_sums
from dnmf._methods.method import Step
from dnmf._methods.problem import Problem
from dnmf._solvers.repair import Edit
from dnmf._types import Array

_LOPSIDED = 1e16  # a ratio of a component's squared norms in W and H
_MOST = 1e3  # that a pass scales by under a penalty, lest a dying component overflow


def balanced(problem: Problem, step: Step, W_sums: Any) -> tuple[Step, Array | None]:
    """The step with its components rescaled, and what H's were multiplied by, if anything."""
    assert step.gram_W is not None
    assert step.gram_H is not None
    W_squares, change = step.gram_W.diagonal(), 0.0
    if problem.pull or step.shrinkage:
        return step, None
    if any(problem.penalties):
        of_H = column_sums(step.Ht), column_squares(step.Ht)
        scale, change = under_penalties(problem, (W_sums, W_squares), of_H)
    else:
        H_squares = step.gram_H.diagonal()
        if max(sizes := W_squares.tolist() + H_squares.tolist()) < _LOPSIDED * min(sizes):
            return step, None  # the usual case, told quickly
        # A component that only fits round-off drifts, and would overflow in the end.
        alive = W_squares * H_squares > 0
        ratio = np.divide(W_squares, H_squares, out=np.ones(len(alive)), where=alive)
        scale = np.where((ratio > _LOPSIDED) | (ratio < 1 / _LOPSIDED), ratio**0.25, 1)
        scale[: problem.settings.fixed] = 1
    if (scale == 1).all():
        return step, None
    outer = np.outer(scale, scale)
    rescaled = step._replace(
        Ht=scaled(step.Ht, scale),
        objective=step.objective + change,
        gram_W=step.gram_W / outer,
        gram_H=step.gram_H * outer,
        cross=None if step.cross is None else scaled(step.cross, 1 / scale),
    )
    return rescaled, scale


def under_penalties(
    problem: Problem, W: tuple[Array, Array], H: tuple[Array, Array]
) -> tuple[Array, float]:
    """H's scales, and the change in the objective, from each component's sum and squares."""
    # If a component of H is multiplied by s, its penalty is Σ terms × s^powers.
    (on_W, on_H), powers = problem.penalties, np.c_[[-1, -2, 1, 2]]
    terms = np.array([on_W.l1 * W[0], on_W.l2 / 2 * W[1], on_H.l1 * H[0], on_H.l2 / 2 * H[1]])
    scale = _least(terms, powers) if on_W and on_H else _held(problem, W[1], H[1])
    if not problem.settings.accelerate:  # a textbook method only has a free factor held back
        scale = np.clip(scale, 0 if not on_H else 1, np.inf if not on_W else 1)
    scale[: problem.settings.fixed] = 1
    return scale, float((terms * (scale**powers - 1)).sum())


def _least(terms: Array, powers: Array) -> Array:
    """The scales at which both penalties together are least. Steps on W and H only creep there."""
    scale = np.ones(terms.shape[1])
    for _ in range(4):
        slopes = np.abs(powers) * terms * scale**powers
        down, up = slopes[:2].sum(axis=0), slopes[2:].sum(axis=0)
        scale *= np.divide(down**0.25, up**0.25, out=np.ones(len(up)), where=(down > 0) & (up > 0))
        scale = np.clip(scale, 1 / _MOST, _MOST)
    return scale


def _held(problem: Problem, W_squares: Array, H_squares: Array) -> Array:
    """With one penalty, the other factor would grow for ever to escape it.

    It is held at the norm √‖A‖, the most that one of a balanced pair can need.
    """
    H_is_free = bool(problem.penalties[0])
    free = (H_squares if H_is_free else W_squares) / (problem.norm or math.sqrt(problem.squares))
    return np.where(free > 0, np.maximum(free, _MOST**-2), 1) ** (-0.5 if H_is_free else 0.5)


def scaled(X: Array, scale: Array | None) -> Array:
    return X if scale is None else X * scale.astype(X.dtype)


def edits(scale: Array | None) -> tuple[Edit, ...]:
    """What W must undergo when H is `scaled`."""
    return () if scale is None else (Edit(np.diag(1 / scale)),)
