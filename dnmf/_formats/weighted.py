"""A `Matrix` with a weighting. It keeps its counts, which is what the engine reads and stores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dnmf._compact import changed
from dnmf._engine.engine import Engine
from dnmf._engine.memory import Needs
from dnmf._engine.partitions import Job
from dnmf._engine.reading import Reading
from dnmf._engine.resources import Resources, current_client
from dnmf._engine.together import together
from dnmf._engine.weighting import Measuring, Moments, Weighting
from dnmf._errors import warn
from dnmf._formats.matrix import Matrix, mapped, stacked

NAMES = ("counts", "tfidf", "balanced")


def check_name(name: Any) -> None:
    if name is not None and (not isinstance(name, str) or name not in NAMES):
        raise ValueError(f"weighting must be 'counts', 'tfidf' or 'balanced', not {name!r}.")


def check_counts(name: str) -> None:
    """For a matrix that has TF-IDF in its values, refuse any other weighting."""
    if name != "tfidf":
        raise ValueError(
            f"The matrix holds TF-IDF weights, so weighting={name!r} has no counts to work on. "
            "Give the raw text, or read that with no weighting."
        )


def measured(
    counts: Any,
    name: str | None,
    weights: Any,
    where: Resources,
    rider: Callable[[Engine], Job[Any]] | None = None,
) -> tuple[Moments | None, Any]:
    """Read the counts once. Return the moments for any weighting of this name, and a second total.

    That is of the job which `rider` plans, if it is given. `weights` is None, or a column with the
    weight of each row.
    """
    if not (name or rider):
        return None, None
    with Engine.opened(counts, Needs(1, 1), Reading(np.dtype(np.float32)), where) as engine:
        engine.keep(cache=False, bands=False)
        jobs = enumerate((name and Measuring(name), rider and rider(engine)))
        totals = together(engine.run, {number: job for number, job in jobs if job}, weights)
    if name and 2 * totals[0].fractions > totals[0].nonzeros > 0:
        warn(
            "Most values are not whole numbers, but are weighted as counts. If they have been "
            "normalized or are logarithms, give the raw counts: in an AnnData, by their `layer`."
        )
    return totals.get(0), totals.get(1)


def learnt(matrix: Matrix, name: str) -> Matrix:
    """Return a matrix of counts with the weighting of this name."""
    if matrix._weighting and matrix._weighting.name == name:
        return matrix
    if (matrix := unweighted(matrix))._idf is not None and len(matrix._idf):
        check_counts(name)
        return matrix
    where = Resources(current_client())
    moments, _ = measured(matrix.data, None if name == "counts" else name, matrix._weights, where)
    return weighted(matrix, moments.weighting(name)) if moments else matrix


def weighted(matrix: Matrix, weighting: Weighting) -> Matrix:
    counts = matrix.data
    dtype = np.dtype(np.float64 if counts.dtype == np.float64 else np.float32)
    rows = counts if counts.numblocks[1] == 1 else stacked({"": Matrix(counts)}).data
    data = mapped(rows, partial(weighting.of_block, dtype), counts.shape[1], dtype)
    return changed(matrix, data=data, _counts=(counts, data.name), _weighting=weighting)


def unweighted(matrix: Matrix) -> Matrix:
    if matrix._counts is None:
        return matrix
    return changed(matrix, data=matrix._counts[0], _counts=None, _weighting=None)
