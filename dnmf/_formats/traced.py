"""A matrix that knows where it came from, so that its model can say so."""

from dataclasses import dataclass, field
from typing import Any

from dnmf._compact import changed
from dnmf._formats.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Traced(Matrix):
    # As JSON: the "input", the command-line "job", the dimensions of a "cube", and the name and
    # type of the column that labels the "rows". Of a path, only the last part: models get sent on.
    _origin: dict[str, Any] = field(default_factory=dict, repr=False)
    _in_memory: bool = field(default=False, repr=False)  # so that W is to be NumPy


def traced(matrix: Matrix, **facts: Any) -> Traced:
    known = matrix._origin if isinstance(matrix, Traced) else {}
    fields: dict[str, Any] = vars(matrix) | {"_origin": known | facts}
    return Traced(**fields)


def in_memory(matrix: Matrix) -> Traced:
    """Mark a matrix as read from memory, so that its W is to be NumPy."""
    return changed(traced(matrix), _in_memory=True)


def row_key_of(matrix: Matrix) -> dict[str, Any] | None:
    return matrix._origin.get("rows") if isinstance(matrix, Traced) else None
