"""A matrix that knows where it came from, so that its model can say so."""

from dataclasses import dataclass, field
from typing import Any

from dnmf._formats.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Traced(Matrix):
    # As JSON: the "input" by name, the command-line "job", and the dimensions of a "cube".
    _origin: dict[str, Any] = field(default_factory=dict, repr=False)
    _in_memory: bool = field(default=False, repr=False)  # so that W is to be NumPy


def traced(matrix: Matrix, **facts: Any) -> Traced:
    known = matrix._origin if isinstance(matrix, Traced) else {}
    fields: dict[str, Any] = vars(matrix) | {"_origin": known | facts}
    return Traced(**fields)
