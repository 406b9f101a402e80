"""The hierarchy of a model's components."""

import numpy as np

from dnmf._lazy import on_use
from dnmf._model.model import Model
from dnmf._solvers.base import gram_of, unit_diagonal
from dnmf._types import Array

hierarchy = on_use("scipy.cluster.hierarchy")


def likeness(model: Model) -> Array:
    """Return how alike the components are, from 0 to 1: in their columns, and in their rows.

    Two topics seldom share their top words, so the roots of H are compared, in which the lesser
    words have more say.
    """
    cosines = [unit_diagonal(model._Ht.sum(_gram_of_roots))[0]]
    if model._gram is not None:  # the earliest models lack WᵀW
        cosines.append(unit_diagonal(np.asarray(model._gram))[0])
    return np.clip(np.mean(cosines, axis=0), 0, 1)


def _gram_of_roots(rows: slice, X: Array) -> Array:
    return gram_of(np.sqrt(X))


def linkage(alike: Array) -> Array:
    """Return Ward's tree of components that are so `alike`, with like leaves side by side."""
    if len(alike) < 2:
        return np.empty((0, 4))
    distances = np.sqrt(2 - 2 * alike[np.triu_indices(len(alike), 1)])
    return hierarchy.linkage(distances, "ward", optimal_ordering=True)
