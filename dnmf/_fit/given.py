"""The parts of the answer that the user gives: a start, and fixed rows of H."""

from dataclasses import dataclass, replace
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np

from dnmf import _dask
from dnmf._checks import one_of
from dnmf._engine.factor import Factor, Whole
from dnmf._errors import warn
from dnmf._inputs.arguments import check_values, in_memory, shapes_match
from dnmf._inputs.matrices import Input, as_input, match_columns, matched
from dnmf._inputs.preparing import Preparer
from dnmf._losses.estimate import Estimate
from dnmf._methods import starts
from dnmf._methods.loadings import given_rows
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._model.model import Model
from dnmf._model.new_rows import on_columns
from dnmf._settings import masks_nan
from dnmf._types import Array


class Known(NamedTuple):
    """The fixed components, as columns with a row for each column of A."""

    Ht: Factor
    names: list[str] | None


def read_for_models(
    A: Any, init: Any, fixed: Any, preparer: Preparer, storage_options: Any = None
) -> tuple[Input, Any, Known | None]:
    """Read and prepare A, and bring a start or fixed rows that have labels to its columns.

    Return the matrix, the start as `start_for` takes it, and the fixed components.
    """
    model, r = next((x for x in (init, fixed) if isinstance(x, Model)), None), preparer.settings.r
    how: dict[str, Any] = {"storage_options": storage_options, "asked": preparer.asked}
    how["keep_missing"] = masks_nan(preparer.settings.mask)
    if model:
        use = "The first start at zero, and the second are dropped."
        matrix, columns = matched(A, model._features, "init", use=use, **how)
        estimate = replace(model._estimate, Ht=on_columns(model._Ht, columns))
        asked = preparer.asked._replace(weighting=preparer.asked.weighting or matrix.weighting_name)
        preparer = replace(preparer, asked=asked, model=model._features, columns=columns)
    else:
        matrix = as_input(A, **how)
    known = None
    if isinstance(fixed, Model):
        own = (estimate.Ht, None) if fixed is model else (fixed._Ht, fixed._columns)
        known = _known(*own, fixed._names and fixed.component_names, matrix, r)
    elif fixed is not None:
        rows = Input(fixed, False) if isinstance(fixed, np.ndarray) else as_input(fixed)
        known = _known(_checked(in_memory(rows), r), rows.column_names, rows.row_names, matrix, r)
    if known and known.Ht.shape[1] == r:
        preparer = replace(preparer, basis=known.Ht)
    return preparer(matrix), estimate if isinstance(init, Model) else init, known


def check_gaps(mask: str | None, weights: str | None, **models: Any) -> None:
    """Zeros raise no error, as NaN does, so a forgotten mask would pass in silence."""
    listed = ("zeros", "unlisted")
    for name, model in models.items() if mask not in listed and weights != "entries" else ():
        if isinstance(model, Model) and (theirs := model.settings.get("mask")) in listed:
            warn(
                f"The model in `{name}` was fitted with mask={theirs!r}, but this fit takes zeros "
                f"as observed. Pass mask={theirs!r} if they are gaps here too."
            )


def _check_count(shape: tuple[int, ...], r: int) -> None:
    if len(shape) != 2 or not 1 <= shape[0] <= r:
        raise ValueError(
            f"fixed has shape {shape}, but it must hold from 1 to r={r} rows of H. Raise r, "
            "or give each component as a row."
        )


def _checked(fixed: Array, r: int) -> Factor:
    _check_count(fixed.shape, r)
    check_values("fixed", fixed)
    return Whole(fixed.T)


def _known(Ht: Factor, labels: Any, names: list[str] | None, A: Input, r: int) -> Known:
    """`labels` are those of its columns, and `names` those of its components."""
    _check_count(Ht.shape[::-1], r)
    use = "The first are zero in the fixed components, and the second are dropped."
    columns = match_columns(A, labels, len(Ht), use)
    return Known(on_columns(Ht, columns), names and _distinct(names, r))


def _distinct(names: list[str], r: int) -> list[str]:
    """They head a table's columns, beside the other components and its column of labels."""
    taken = {"row", "feature", *(f"component_{k}" for k in range(len(names), r))}
    found = []
    for name in names:
        forms = chain([name], (f"{name} ({number})" for number in count(2)))
        found.append(next(form for form in forms if form not in taken))
        taken.add(found[-1])
    return found


@dataclass(frozen=True)
class Given:
    """A start that the user gave."""

    W: Any
    estimate: Estimate
    column_scale: Array | None

    def __call__(self, problem: Problem) -> Start:
        Ht = problem.blocking.of(self.estimate.Ht, scale=self.column_scale)
        Ht = starts.lifted(starts.with_known(Ht, problem.fixed), problem, only_empty=True)
        # What the model learnt beside H does not suit other components.
        estimate = Estimate(Ht) if problem.fixed else replace(self.estimate, Ht=Ht)
        return Start("given", estimate, None if self.W is None else given_rows, self.W)


def start_for(init: Any, A: Input, r: int, column_scale: Array | None) -> str | Given:
    """Return a start's name, or the start from a model's estimate or a pair (W or None, H)."""
    if isinstance(init, str):
        return one_of("init", init, starts.NAMES)
    m, n = A.array.shape
    if isinstance(init, Estimate):
        _check_shape("H", init.Ht.shape[::-1], (r, n), r)
        return Given(None, init, column_scale)
    if not isinstance(init, tuple | list) or len(init) != 2 or init[1] is None:
        raise ValueError(
            f"init must be one of {', '.join(map(repr, starts.NAMES))}, an earlier result, or a "
            "pair (W, H) in which only W may be None."
        )
    W, H = init
    W, H = W if W is None or _dask.is_array(W) else np.asarray(W), np.asarray(H)
    for name, factor, shape in (("W", W, (m, r)), ("H", H, (r, n))):
        if factor is not None:
            _check_shape(name, factor.shape, shape, r)
        if isinstance(factor, np.ndarray):
            check_values(f"The {name} in `init`", factor)
    return Given(W, Estimate(Whole(H.T)), column_scale)


def _check_shape(name: str, shape: tuple[int, ...], wanted: tuple[int, int], r: int) -> None:
    if not shapes_match(shape, wanted):
        raise ValueError(
            f"The {name} in `init` has shape {shape}, but this matrix at r={r} needs "
            f"{wanted}. Give a start of the same rank and size."
        )
