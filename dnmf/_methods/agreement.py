"""Combine the components of many runs into a consensus, and measure how stable each one is."""

import numpy as np

from dnmf._lazy import on_use
from dnmf._types import Array

optimize = on_use("scipy.optimize")

_ROUNDS = 10  # the most rounds of matching components to centres and updating the centres
_OUTLYING = 2.0  # a component is an outlier beyond this many median distances from its centre


def _unit(X: Array) -> Array:
    lengths = np.linalg.norm(X, axis=-1, keepdims=True)
    return X / np.where(lengths > 0, lengths, 1)


def _matched(runs: Array, centres: Array) -> Array:
    """Return each run's components, reordered to match the centres one to one."""
    return np.stack(
        [H[optimize.linear_sum_assignment(centres @ H.T, maximize=True)[1]] for H in runs]
    )


def consensus(factors: list[Array]) -> tuple[Array, Array]:
    """Return the median Hᵀ of several runs, and the stability of each of its components.

    `factors` holds each run's Hᵀ. The run with the lowest objective comes first, since its
    components are the first centres of the clustering.

    Stability is the mean silhouette of the matched components: 1 if all runs found the same one,
    and 0 if they lie as near to some other component as to their own.
    """
    runs = _unit(np.stack([Ht.T for Ht in factors]))
    centres = runs[0]
    for _ in range(_ROUNDS):
        before, runs = runs, _matched(runs, centres)
        centres = _unit(runs.mean(axis=0))
        if np.array_equal(before, runs):
            break
    r, medians = len(centres), []
    for members in runs.transpose(1, 0, 2):
        distances = np.linalg.norm(members - _unit(np.median(members, axis=0)), axis=1)
        medians.append(np.median(members[distances <= _OUTLYING * np.median(distances)], axis=0))
    centres = _unit(np.array(medians))
    distances = np.sqrt(np.maximum(2 - 2 * runs.astype(np.float64) @ centres.T, 0))
    own = distances[:, range(r), range(r)]
    # Nonnegative unit vectors are at most √2 apart, so that value masks a component's own centre.
    other = np.where(np.eye(r, dtype=bool), np.sqrt(2), distances).min(axis=2)
    silhouettes = 1 - own / np.maximum(np.maximum(own, other), 1e-6)
    # Each component gets the median length that it had in the runs, since a penalty depends on it.
    lengths = np.linalg.norm(_matched(np.stack([Ht.T for Ht in factors]), centres), axis=2)
    Ht = np.ascontiguousarray((centres * np.median(lengths, axis=0)[:, None]).T)
    return Ht, np.clip(silhouettes.mean(axis=0), 0, 1) * centres.any(axis=1)
