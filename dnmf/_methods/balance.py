"""How a component's size is shared between W and H. It leaves WH alone, but not a penalty."""

import math
from typing import Any

import numpy as np

from dnmf._methods.method import Step
from dnmf._methods.problem import Problem
from dnmf._types import Array

_MOST = 1e3  # the largest factor by which one pass rescales, lest a dying component overflow
_POWERS = np.c_[[-1, -2, 1, 2]]  # of H's scale, in the L1 and L2 penalties on W and then on H


def balanced(problem: Problem, step: Step, gram_H: Array, W_sums: Any) -> tuple[Step, Array | None]:
    """Return the step with its components rescaled, and what H's were multiplied by, if anything.

    `W_sums` are the sums of W's columns, which only a penalty needs.
    """
    assert step.gram_W is not None
    W_squares, Ht, (on_W, on_H) = step.gram_W.diagonal(), step.estimate.Ht, problem.penalties
    if problem.pull or step.estimate.shrinkage:  # each of these sets the scale itself
        return step, None
    if on_W or on_H:
        # If a component of H is multiplied by s, its penalty becomes Σ terms × s^powers.
        of_W, of_H = (W_sums, W_squares / 2), (Ht.sums, Ht.squares / 2)
        terms = np.c_[[on_W.l1, on_W.l2, on_H.l1, on_H.l2]] * np.array([*of_W, *of_H])
        scale = _least(terms) if on_W and on_H else _held(problem, W_squares, Ht.squares)
        if not problem.settings.accelerate:  # a textbook method only has a free factor held back
            scale = np.clip(scale, 0 if not on_H else 1, np.inf if not on_W else 1)
    else:
        terms, scale = np.zeros((4, 1)), _evened(W_squares, gram_H.diagonal())
    scale[: problem.settings.fixed] = 1
    if (scale == 1).all():
        return step, None
    return step._replace(
        estimate=step.estimate.scaled(scale),
        objective=step.objective + float((terms * (scale**_POWERS - 1)).sum()),
        gram_W=step.gram_W / np.outer(scale, scale),
    ), scale


def _evened(W_squares: Array, H_squares: Array) -> Array:
    """Return the scales that even out the components whose squares in W and H are 10¹⁶ apart.

    A component that only fits round-off drifts that way, and would overflow in the end.
    """
    if max(sizes := W_squares.tolist() + H_squares.tolist()) < 1e16 * min(sizes):
        return np.ones(len(W_squares))  # the usual case, told quickly
    alive = W_squares * H_squares > 0
    ratio = np.divide(W_squares, H_squares, out=np.ones(len(alive)), where=alive)
    return np.where(np.abs(np.log10(ratio)) > 16, ratio**0.25, 1)


def _least(terms: Array) -> Array:
    """Return the scales at which both penalties together are least.

    The steps on W and H would get there too, but only over very many passes.
    """
    scale = np.ones(terms.shape[1])
    for _ in range(4):
        slopes = np.abs(_POWERS) * terms * scale**_POWERS
        down, up = slopes[:2].sum(axis=0), slopes[2:].sum(axis=0)
        scale *= np.divide(down**0.25, up**0.25, out=np.ones(len(up)), where=(down > 0) & (up > 0))
        scale = np.clip(scale, 1 / _MOST, _MOST)
    return scale


def _held(problem: Problem, W_squares: Array, H_squares: Array) -> Array:
    """Return the scales that hold the factor with no penalty at the norm √‖A‖.

    It would otherwise grow for ever, so that the other could shrink and escape its penalty. No
    factor of a balanced pair needs a larger norm.
    """
    H_is_free = bool(problem.penalties[0])
    free = (H_squares if H_is_free else W_squares) / (problem.norm or math.sqrt(problem.squares))
    return np.where(free > 0, np.maximum(free, _MOST**-2), 1) ** (-0.5 if H_is_free else 0.5)
