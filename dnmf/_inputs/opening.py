"""From an array and settings to an engine and a surveyed problem."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from dnmf import _blocks, _dask
from dnmf._engine.engine import Engine
from dnmf._engine.memory import Needs
from dnmf._engine.reading import Reading
from dnmf._engine.resources import Resources
from dnmf._errors import GapError, warn
from dnmf._losses.base import Loss
from dnmf._methods import choice
from dnmf._methods.problem import Part, Problem
from dnmf._methods.survey import Survey, Surveying, heavy_rows
from dnmf._settings import Settings
from dnmf._types import Array

logger = logging.getLogger("dnmf")

Answer = TypeVar("Answer")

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
    height: int | None = None  # as in `Needs`
    absent: Array | None = None  # as in `Reading`
    node_scale: Array | None = None  # and so is this
    usual_weight: float = 1.0  # of an observed entry, if there are no `weights`
    preparations: tuple[Any, ...] = ()  # as in `Reading`


def reading_of(data: Data, settings: Settings) -> Reading:
    by_columns, loss = settings.weights == "columns", settings.divergence
    listed = settings.mask in ("zeros", "unlisted") or (
        settings.weights == "entries" and _blocks.is_sparse(_dask.meta_of(data.weights))
    )
    return Reading(
        data.dtype,
        settings.mask,
        loss.weighted,
        column_weights=data.weights
        if by_columns
        else np.full((1, 1), data.usual_weight, data.dtype),
        power=settings.weight_power,
        dense=not (listed or loss.sums_zeros_at_once),
        entrywise=not loss.is_quadratic,
        positive=loss.refuses_zeros,
        columns=data.columns,
        width=data.width,
        absent=data.absent,
        node_scale=data.node_scale,
        preparations=data.preparations,
        signed=settings.allow_negative,
    )


@contextmanager
def open_engine(data: Data, settings: Settings, width: int | None = None) -> Iterator[Engine]:
    """`width` is that of the jobs, if it is not what the settings' own method needs."""
    needs = (Needs(width, width) if width else choice.needs(settings))._replace(height=data.height)
    reading = reading_of(data, settings)
    beside = None if settings.weights == "columns" else data.weights
    with Engine.opened(data.array, needs, reading, data.where, beside, data.transpose) as engine:
        if data.implied not in (None, columns := engine.shape[not engine.transposed]):
            raise ValueError(
                f"The matrix has {columns} columns, not the {data.implied} of the model, start or "
                "weights. Give it their columns."
            )
        yield engine


def surveying(engine: Engine, r: int, loss: Loss | None = None) -> Surveying:
    """Return the job that surveys the engine's matrix for a fit at this rank.

    With a loss under which small values count as much as large ones, it looks for those too.
    """
    count = heavy_rows(r, engine.blocking, engine.is_dense)
    counts_small = loss is not None and loss.beta < 1 and engine.dtype == np.float32
    return Surveying(
        count, 1 / _SAFE_MAGNITUDE[4] if counts_small else 0.0, signed=engine.is_signed
    )


def problem_of(engine: Engine, settings: Settings, survey: Survey | None = None) -> Problem:
    survey = survey or engine.run(surveying(engine, settings.r))
    settings = settings.settled(survey.is_evenly_observed)
    return Problem(Part(engine), survey, settings, engine.transposed)


def check_mask(settings: Settings, survey: Survey, A: Any) -> None:
    """Speak up where the mask seems not to be the one that was meant."""
    remedy = "If what it lists is what was observed, as with ratings, pass mask='unlisted'."
    if settings.mask == "zeros" and survey.stored_gaps and not settings.weights:
        count = f"{survey.stored_gaps:,}"
        warn(f"The matrix lists {count} zero(s), which mask='zeros' takes as missing. {remedy}")
    is_sparse = _blocks.is_sparse(_dask.meta_of(A))
    if settings.mask == "unlisted" and not is_sparse and survey.observed == math.prod(survey.shape):
        raise ValueError(
            "The matrix is dense, so it lists every entry, and mask='unlisted' would hide none. "
            "Give a sparse matrix or a table of triplets, or leave `mask` out."
        )
    if settings.mask == "nan" and is_sparse and survey.observed > survey.nonzeros:
        warn(f"With mask='nan', what a sparse matrix does not list counts as zeros. {remedy}")


class _BeyondFloat32Error(Exception):
    """Its arguments are the size of the values, or 0 if that is unknown, and the passes so far."""


def check_range(engine: Engine, survey: Survey) -> None:
    """Have `in_enough_precision` begin again in float64 if the values need that."""
    size = engine.dtype.itemsize
    if not survey.nonzeros:  # they may all have been rounded to zero
        if size < min(engine.source.dtype.itemsize, 8):
            raise _BeyondFloat32Error(0, engine.passes)
        return
    magnitude = math.sqrt(survey.squares / survey.nonzeros)
    if not 1 / _SAFE_MAGNITUDE[size] < magnitude < _SAFE_MAGNITUDE[size]:
        if size == 8:
            raise ValueError("The matrix's values lie outside 1e-60 to 1e60. Rescale it.")
        raise _BeyondFloat32Error(magnitude, engine.passes)
    if survey.tiny:
        raise _BeyondFloat32Error(1 / _SAFE_MAGNITUDE[size], engine.passes)


@contextmanager
def in_enough_precision(
    begin: Callable[[Engine, ExitStack], Answer],
    data: Data,
    settings: Settings,
    width: int | None = None,
) -> Iterator[Answer]:
    """Open an engine and yield what `begin` makes of it: in float64, if `check_range` says so.

    `begin` makes the first pass. What it enters into the stack stays open as long as the engine.
    """
    try:
        with ExitStack() as stack:
            found = begin(stack.enter_context(open_engine(data, settings, width)), stack)
            yield found
            return
    except GapError as error:
        advice = " Or fit with mask='nan', which takes them as missing." * (not settings.symmetric)
        raise ValueError(f"{error}{advice}") from None
    except _BeyondFloat32Error as error:
        magnitude, passes = error.args
    precise = replace(data, dtype=np.dtype(np.float64))
    with open_engine(precise, settings, width) as engine, ExitStack() as stack:
        engine.passes += passes
        if magnitude:
            logger.warning("Values around %.0e are beyond float32; using float64.", magnitude)
        elif engine.run(Surveying(1, signed=True)).nonzeros:
            raise ValueError(
                "The matrix's values are too small for float32, where all of them are 0. "
                "Rescale it, or leave `dtype` out."
            )
        yield begin(engine, stack)
