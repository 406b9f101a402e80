"""From an array and settings to an engine and a surveyed problem, for every entry point."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf import _blocks, _dask
from dnmf._engine.engine import Engine, Resources
from dnmf._engine.memory import Widths
from dnmf._engine.reading import Reading
from dnmf._methods import choice
from dnmf._methods.problem import Passes, Problem
from dnmf._methods.survey import Survey, Surveying
from dnmf._settings import Settings
from dnmf._types import Array

logger = logging.getLogger("dnmf")

# Products grow as the values' square, and must stay well inside the type's range.
_SAFE_MAGNITUDE = {4: 1e12, 8: 1e60}


@dataclass(frozen=True)
class Data:
    """What is read, and where."""

    array: Any
    dtype: np.dtype[Any]
    where: Resources
    weights: Any = None  # of the shape that `Settings.weights` names
    columns: Array | None = None  # as in `Reading`
    width: int | None = None
    transpose: bool | None = False  # None leaves it to the engine
    implied: int | None = None  # the columns that other arguments need; A may not know its own yet


@contextmanager
def open_engine(data: Data, settings: Settings, width: int | None = None) -> Iterator[Engine]:
    """`width` is that of the jobs, if it is not what the settings' own method needs."""
    by_columns, weighted = settings.weights == "columns", settings.is_weighted
    listed = settings.mask == "zeros" or (
        settings.weights == "entries" and _blocks.is_sparse(_dask.meta_of(data.weights))
    )
    reading = Reading(
        data.dtype,
        settings.mask,
        weighted,
        column_weights=data.weights if by_columns else None,
        power=1 / settings.beta if settings.weights_scale else None,
        dense=not listed if weighted else settings.beta not in (1, 2),
        entrywise=weighted or settings.beta != 2,
        positive=settings.beta <= 0,
        columns=data.columns,
        width=data.width,
    )
    sums = choice.width(settings, data.width or data.array.shape[1]) * settings.n_init
    widths = Widths(width or sums, width or settings.r * settings.n_init)
    beside = None if by_columns else data.weights
    with Engine.opened(data.array, widths, reading, data.where, beside, data.transpose) as engine:
        if data.implied not in (None, engine.shape[1]):
            raise ValueError(
                f"The matrix has {engine.shape[1]} columns, not the {data.implied} of the model, "
                "start or weights. Give it their columns."
            )
        yield engine


def survey_of(engine: Engine, settings: Settings) -> tuple[Passes, Survey]:
    return engine.run, engine.run(Surveying(settings.r, transposed=engine.transposed))


@contextmanager
def open_problem(
    data: Data,
    settings: Settings,
    survey: Callable[[Engine, Settings], tuple[Passes, Survey]] = survey_of,
    width: int | None = None,
) -> Iterator[tuple[Engine, Problem]]:
    """Survey A, and move to float64 if float32 cannot hold its products."""
    float64, vanished = np.dtype(np.float64), False
    for dtype in dict.fromkeys((data.dtype, float64)):
        with open_engine(replace(data, dtype=dtype), settings, width) as engine:
            run, found = survey(engine, settings)
            if vanished and found.nonzeros:
                raise ValueError(
                    "The matrix's values are too small for float32, where all of them are 0. "
                    "Rescale it, or leave `dtype` out."
                )
            magnitude = math.sqrt(found.squares / found.nonzeros) if found.nonzeros else 1
            vanished = not found.nonzeros and dtype.itemsize < min(data.array.dtype.itemsize, 8)
            safe = _SAFE_MAGNITUDE[dtype.itemsize]
            if not vanished and 1 / safe < magnitude < safe:
                problem = Problem(
                    run, found, settings, dtype, engine.transposed, engine.driver.room
                )
                yield engine, choice.with_solver(problem)
                return
        if dtype != float64 and not vanished:
            logger.warning("Values around %.0e are beyond float32; using float64.", magnitude)
    raise ValueError("The matrix's values lie outside 1e-60 to 1e60. Rescale it.")
