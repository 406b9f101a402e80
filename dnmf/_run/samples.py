"""Turning a sample of A's rows and columns into a problem of its own.

A sample has all of A's rows, or a uniform draw of them that the survey made. It has all of A's
columns, or an importance sample: columns are drawn by their squared norms and rescaled, so that the
heavy ones are all there and a few light ones stand for the rest. A small sample is brought to the
driver, where its rows can be importance-sampled too.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array

from dnmf._engine.engine import DRIVER_BYTES
from dnmf._engine.panels import Panel, product_cost, stacked
from dnmf._engine.reading import inspect
from dnmf._engine.resources import Resources
from dnmf._inputs.opening import Data, open_engine, surveying
from dnmf._kernels.survey import Stream
from dnmf._methods.columns import Columns, carried, drawn
from dnmf._methods.problem import Part, Problem
from dnmf._methods.survey import Take
from dnmf._types import Array


class Sample(NamedTuple):
    """Which rows and columns of A a sample takes."""

    number: int | None = None  # which of the survey's draws of rows, or None for all rows
    share: float = 1.0  # the share of A's rows that this draw has
    columns: int | None = None  # about how many columns to draw by importance, or None for all
    rows: int | None = None  # the same for rows; ignored unless the sample goes to the driver


@contextmanager
def opened(whole: Problem, sample: Sample) -> Iterator[Problem | None]:
    """Yield the sample as a problem, or None if it has nothing to fit."""
    with ExitStack() as stack:
        yield _opened(whole, sample, stack)


def _opened(whole: Problem, sample: Sample, stack: ExitStack) -> Problem | None:
    settings = replace(whole.settings, gradient_tol=None, diagnostics=False)
    problem: Problem | None = replace(whole, settings=settings)
    if sample.number is None:
        is_small = not reads_all(whole, sample)
    else:
        is_small = whole.part.engine.suits_driver(sample.number)
        problem = replace(whole, settings=settings, part=replace(whole.part, sample=sample.number))
        # Columns are drawn by their norms in the sampled rows, which takes a survey. By their norms
        # in all rows, a light column that happens to be common in the sample could be scaled up
        # until it outweighed the rest.
        problem = surveyed(problem) if sample.columns else problem
    if problem and sample.columns:
        problem = narrowed(problem, sample.columns, problem.survey.column_squares)
    if problem and is_small:
        problem = _on_the_driver(problem, sample.rows, stack)
    return problem and surveyed(problem)


def reads_all(whole: Problem, sample: Sample) -> bool:
    """Return whether each pass over this sample goes over all of A."""
    return sample.number is None and not suits_the_driver(whole, sample.columns or whole.shape[1])


def suits_the_driver(problem: Problem, columns: int) -> bool:
    """Return whether all rows, with this many columns, are small enough to fit on the driver."""
    entries = product_cost(problem.shape[0] * columns, problem.survey.nonzeros)
    return entries * problem.dtype.itemsize <= min(
        DRIVER_BYTES, problem.part.engine.driver.room / 4
    )


def surveyed(problem: Problem) -> Problem | None:
    """Survey the problem's rows and columns, and return the problem with that survey.

    Return None if they are all zeros, or too few for the rank.
    """
    survey = problem.run(surveying(problem.part.engine, problem.settings.r))
    if survey is None or not survey.squares or min(survey.shape) < problem.settings.r:
        return None
    return replace(problem, survey=survey)


def narrowed(problem: Problem, count: int, squares: Array) -> Problem:
    """Return the problem on about `count` columns, drawn by their squared norms `squares`.

    The result still has the survey of all columns, which the caller must replace before a fit.
    """
    columns = Columns.drawn(squares, count, problem.settings.random_state, problem.dtype)
    blocking = problem.blocking._replace(rows=len(columns.numbers))
    fixed = problem.fixed and carried(problem.fixed, None, columns, blocking)
    return replace(
        problem, part=problem.part.seen_through(columns.of), columns=columns, fixed=fixed
    )


def square_roots(A: Panel) -> Panel:
    return replace(A, values=np.sqrt(A.values), weights=None).expanded(A.values.dtype)


def _on_the_driver(problem: Problem, count: int | None, stack: ExitStack) -> Problem | None:
    """Return the problem with its rows copied into this process, or None if it has no rows.

    With a `count`, about that many rows are drawn by their squared norms and rescaled. The copy
    gets an engine of its own, which keeps to this process's memory limit and stays open as long as
    `stack`.
    """
    if not (panels := problem.run(Take())):
        return None
    A, is_weighted = stacked(panels), problem.loss.weighted
    # Any mask, and any weights of rows or columns, are already in the panel.
    block, weights = A.block(), A.of_weights().block() if is_weighted else None
    settings = replace(problem.settings, mask=None, weights="entries" if is_weighted else None)
    if count:
        rows, scale = drawn(
            inspect(A, 0, signed=True)[0], count, settings.random_state, Stream.CORE_ROWS
        )
        block = diags_array(scale.astype(problem.dtype)) @ A[rows].block()
    here = Resources(memory_limit=problem.part.engine.driver.limit)
    data = Data(block, problem.dtype, here, weights, height=problem.blocking.cut_at)
    return replace(problem, part=Part(stack.enter_context(open_engine(data, settings))))
