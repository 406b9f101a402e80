"""Where each component lies on the map: near those that it resembles, and over none."""

import numpy as np
from scipy.spatial.distance import cdist

from dnmf._engine.factor import Factor
from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array

# The number of iterations for each of the layout's two steps: the stress majorization that places
# the circles, and the pushing apart of those that overlap. Neither tests for convergence.
_ROUNDS = 100


def cosines(Ht: Factor) -> Array:
    """Between the components, with zeros on the diagonal."""
    return np.minimum(unit_diagonal(Ht.gram)[0], 1) * (1 - np.eye(Ht.shape[1]))


def circles(likeness: Array, shares: Array, room: float) -> tuple[Array, Array]:
    """Return centres in the unit square, and radii. Areas follow the shares, within limits.

    However small a circle is, it keeps the others away as if its radius were `room`.
    """
    r = len(shares)
    covered = 0.25  # The circles together cover about this share of the map.
    radii = np.clip(np.sqrt(covered * shares / np.pi), room / 5, 2.5 * room)
    points = _embedded(likeness) if r > 1 else np.zeros((1, 2))
    # A small spiral parts the components that coincide, as dead ones do.
    points += 1e-3 * np.column_stack([np.cos(2.4 * np.arange(r)), np.sin(2.4 * np.arange(r))])
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    points = 0.5 + 0.42 * points / (np.abs(points).max() or 1)
    reach = np.maximum(radii, room)
    for _ in range(_ROUNDS):
        gaps = np.maximum(cdist(points, points), 1e-9)
        push = np.maximum(np.add.outer(reach, reach) / gaps - 1, 0) * (1 - np.eye(r))
        points += 0.4 * (push.sum(axis=1)[:, None] * points - push @ points)
        points = np.clip(points, reach[:, None], 1 - reach[:, None])
    return points, radii


def _embedded(likeness: Array) -> Array:
    """Classical scaling, refined by stress majorization.

    Most pairs of topics are about equally unlike, which no plane can show. So the near pairs get
    most of the weight.
    """
    r = len(likeness)
    distances, others = 1.05 - np.sqrt(likeness), 1 - np.eye(r)
    centring, weights = np.eye(r) - 1 / r, others / distances**2
    values, vectors = np.linalg.eigh(-0.5 * centring @ (others * distances**2) @ centring)
    points = vectors[:, [-1, -2]] * np.sqrt(np.maximum(values[[-1, -2]], 0))
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, 1e-10)
    for _ in range(_ROUNDS):
        ratios = weights * distances / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (ratios.sum(axis=1)[:, None] * points - ratios @ points)
    return points
