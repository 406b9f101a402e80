"""Rescale each component between W and H. This leaves WH unchanged, but can lower a penalty."""

import math
from typing import Any

import numpy as np

from dnmf._methods.method import Step
from dnmf._methods.problem import Problem
from dnmf._types import Array

_MOST = 1e3  # the largest factor by which one pass rescales, lest a dying component overflow
# If a component of H is multiplied by s and that of W divided by s, the L1 and L2 penalties on W
# and then those on H are multiplied by these powers of s.
_POWERS = np.c_[[-1, -2, 1, 2]]


def balanced(problem: Problem, step: Step, gram_H: Array, W_sums: Any) -> tuple[Step, Array | None]:
    """Return the step with its components rescaled, and the scales that H's were multiplied by.

    The scales are None if nothing changed. `W_sums` are the sums of W's columns, which only a
    penalty needs.
    """
    assert step.gram_W is not None
    W_squares, Ht, (on_W, on_H) = step.gram_W.diagonal(), step.estimate.Ht, problem.penalties
    if problem.pull or step.estimate.shrinkage:  # these set the scales themselves
        return step, None
    if on_W or on_H:
        # If a component of H is multiplied by s, its penalty becomes Σ terms × s^powers.
        of_W, of_H = (W_sums, W_squares / 2), (Ht.sums, Ht.squares / 2)
        terms = np.c_[[on_W.l1, on_W.l2, on_H.l1, on_H.l2]] * np.array([*of_W, *of_H])
        scale = _least(terms) if on_W and on_H else _held(problem, W_squares, Ht.squares)
        # A textbook method is rescaled only to keep a factor with no penalty from growing.
        if not problem.settings.accelerate:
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
    """Return scales that equalize a component's norms in W and H, if they are over 10⁸ apart.

    A component that only fits round-off drifts apart like that, and would overflow in the end. All
    other components get the scale 1.
    """
    if max(sizes := W_squares.tolist() + H_squares.tolist()) < 1e16 * min(sizes):
        return np.ones(len(W_squares))  # a quick exit for the usual case
    alive = W_squares * H_squares > 0
    ratio = np.divide(W_squares, H_squares, out=np.ones(len(alive)), where=alive)
    return np.where(np.abs(np.log10(ratio)) > 16, ratio**0.25, 1)


def _least(terms: Array) -> Array:
    """Return the scales of H's components that minimize the sum of both factors' penalties.

    The steps on W and H would get there too, but only over very many passes.
    """
    scale = np.ones(terms.shape[1])
    # This fixed-point iteration equates the slopes of the two penalties. It is exact in one round
    # if both are L2. Otherwise a few rounds will do, since the next pass balances again.
    for _ in range(4):
        slopes = np.abs(_POWERS) * terms * scale**_POWERS
        down, up = slopes[:2].sum(axis=0), slopes[2:].sum(axis=0)
        scale *= np.divide(down**0.25, up**0.25, out=np.ones(len(up)), where=(down > 0) & (up > 0))
        scale = np.clip(scale, 1 / _MOST, _MOST)
    return scale


def _held(problem: Problem, W_squares: Array, H_squares: Array) -> Array:
    """Return the scales that give each component the norm √‖A‖ in the factor with no penalty.

    That factor would otherwise grow for ever, so that the other could shrink and escape its
    penalty. No factor of a balanced pair needs a larger norm.
    """
    H_is_free = bool(problem.penalties[0])
    free = (H_squares if H_is_free else W_squares) / (problem.norm or math.sqrt(problem.squares))
    return np.where(free > 0, np.maximum(free, _MOST**-2), 1) ** (-0.5 if H_is_free else 0.5)
