"""Checks of single arguments."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from dask.utils import parse_bytes


def whole_number(name: str, value: Any, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        bounds = "of at least 1" if most == math.inf else f"from 1 to {most}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if not np.isscalar(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; not {value!r}.")
    return value


def memory_bytes(memory_limit: Any, client: Any) -> int | None:
    if memory_limit is None:
        return None
    if client is not None:
        raise ValueError(
            "memory_limit is for fits with no Dask client; on a cluster, each worker's own limit "
            "counts. Leave it out, and set the limit where the workers are started."
        )
    try:
        limit = parse_bytes(memory_limit)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit <= 0:
        raise ValueError(f"memory_limit must be a size such as '2GB', not {memory_limit!r}.")
    return limit
