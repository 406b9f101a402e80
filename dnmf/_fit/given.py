"""The parts of the answer that the user gives: a start, and fixed rows of H."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from dnmf._errors import warn
from dnmf._inputs.arguments import check_values, in_memory, shapes_match
from dnmf._inputs.matrices import Input, as_input, match_columns, matched
from dnmf._methods import starts
from dnmf._methods.loadings import given_rows
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._model.model import Model
from dnmf._settings import one_of
from dnmf._types import Array


def read_for_models(
    A: Any, r: int, init: Any, fixed: Any, mask: str | None, storage_options: Any = None
) -> tuple[Input, Any, Array | None]:
    """Read A, and bring a start or fixed rows that have labels to its columns."""
    model = next((each for each in (init, fixed) if isinstance(each, Model)), None)
    how = {"storage_options": storage_options, "keep_missing": mask == "nan"}
    matrix, columns = (
        matched(A, model._features, "init", **how) if model else (as_input(A, **how), None)
    )
    H = model and (model.H if columns is None else model.H[:, columns] * (columns >= 0))
    if fixed is model and fixed is not None:
        fixed = _fixed_for(H, None, matrix, r)
    elif isinstance(fixed, Model):
        fixed = _fixed_for(fixed.H, fixed.column_names, matrix, r)
    elif fixed is not None:
        fixed = _fixed_for(fixed, None, matrix, r)
    return matrix, (None, H) if isinstance(init, Model) else init, fixed


def check_gaps(mask: str | None, weights: str | None, **models: Any) -> None:
    """Zeros raise no error, as NaN does, so a forgotten mask would pass in silence."""
    for name, model in models.items() if mask != "zeros" and weights != "entries" else ():
        if isinstance(model, Model) and model.settings.get("mask") == "zeros":
            warn(
                f"The model in `{name}` was fitted with mask='zeros', but this fit takes zeros as "
                "observed. Pass mask='zeros' if they are gaps here too."
            )


def _fixed_for(fixed: Any, names: list[str] | None, A: Input, r: int) -> Array:
    """The fixed rows of H, with A's columns. `names` labels their own, if they are an array."""
    if not isinstance(fixed, np.ndarray):
        given = as_input(fixed)
        fixed, names = in_memory(given), given.column_names
    if fixed.ndim != 2 or not 1 <= len(fixed) <= r:
        raise ValueError(
            f"fixed has shape {fixed.shape}, but it must hold from 1 to r={r} rows of H. Raise r, "
            "or give each component as a row."
        )
    check_values("fixed", fixed)
    use = "The first are zero in the fixed components, and the second are dropped."
    columns = match_columns(A, names, fixed.shape[1], use)
    return fixed if columns is None else np.where(columns >= 0, fixed[:, columns], 0)


@dataclass(frozen=True)
class Given:
    W: Any
    H: Array
    column_scale: Array | None

    def __call__(self, problem: Problem) -> Start:
        scale = 1 if self.column_scale is None else self.column_scale
        Ht = (self.H * scale).T.astype(problem.dtype, "C")
        if problem.fixed is not None:
            Ht[:, : problem.fixed.shape[1]] = problem.fixed
        first = None if self.W is None else given_rows
        return Start("given", starts.covering(Ht, problem), first, self.W)


def start_for(init: Any, A: Input, r: int, column_scale: Array | None) -> str | Given:
    """A start's name, or the start from a pair (W or None, H) that fits A."""
    if isinstance(init, str):
        return one_of("init", init, starts.NAMES)
    if not isinstance(init, tuple | list) or len(init) != 2 or init[1] is None:
        raise ValueError(
            f"init must be one of {', '.join(map(repr, starts.NAMES))}, an earlier result, or a "
            "pair (W, H) in which only W may be None."
        )
    (W, H), (m, n) = init, A.array.shape
    W, H = W if W is None or isinstance(W, da.Array) else np.asarray(W), np.asarray(H)
    for name, factor, shape in (("W", W, (m, r)), ("H", H, (r, n))):
        if factor is not None and not shapes_match(factor.shape, shape):
            raise ValueError(
                f"The {name} in `init` has shape {factor.shape}, but this matrix at r={r} needs "
                f"{shape}. Give a start of the same rank and size."
            )
        if isinstance(factor, np.ndarray):
            check_values(f"The {name} in `init`", factor)
    return Given(W, H, column_scale)
