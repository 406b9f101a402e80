"""Row labels are kept as text. This gives them back the name and the type that they came with."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dnmf._formats.labels import AT_ONCE
from dnmf._lazy import on_use

pyarrow, compute = on_use("pyarrow"), on_use("pyarrow.compute")


class RowIds(NamedTuple):
    name: str | None
    labels: Sequence[str]
    kind: Any  # an Arrow type

    def between(self, start: int, stop: int) -> Any:
        """Return the ids of these rows as an Arrow array."""
        text = pyarrow.array(self.labels[start:stop], pyarrow.string())
        if self.kind == text.type:
            return text
        missing = pyarrow.array(["None", "nan", "<NA>", "NaT"])  # as `str` spells a null
        return compute.if_else(compute.is_in(text, missing), None, text).cast(self.kind)


def restored(labels: Sequence[str] | None, key: dict[str, Any] | None) -> RowIds | None:
    """`key` has the column's "name" and Arrow "type". A file such as CSV has no types."""
    if labels is None or key is None:
        return None
    text, named = RowIds(key["name"], labels, pyarrow.string()), key["type"] or "int64"
    if not re.match(r"u?int|float|double|bool|date|timestamp", named):
        return text
    try:
        zoned = re.fullmatch(r"timestamp\[(\w+), tz=(.*)]", named)
        kind = pyarrow.timestamp(*zoned.groups()) if zoned else pyarrow.type_for_alias(named)
        typed = text._replace(kind=kind)
        for start in range(0, len(labels), AT_ONCE):
            ids, rows = typed.between(start, start + AT_ONCE), (start, start + AT_ONCE)
            if key["type"] is None and not ids.cast(text.kind).equals(text.between(*rows)):
                return text  # "007" is no number
    except (ValueError, NotImplementedError):  # what its text cannot give back stays text
        return text
    return typed


Span = tuple[int, int] | None


def span_of(labels: Sequence[Any] | None) -> Span:
    """Return the first and the last label if these may be mere row numbers, and else None.

    They may if each is one more than the one before, or is 0, as where a Dask partition begins.
    """
    if labels is None or not len(labels) or not isinstance(labels[0], Integral):
        return None
    if (numbers := np.asarray(labels)).dtype.kind not in "iu":
        return None
    is_count = ((np.diff(numbers) == 1) | (numbers[1:] == 0)).all()
    return (int(numbers[0]), int(numbers[-1])) if is_count else None


def are_row_numbers(spans: Iterable[Span]) -> bool:
    """Return whether the labels of batches with these spans are mere row numbers."""
    last = -1
    for span in spans:
        if span is None or span[0] not in (0, last + 1):
            return False
        last = span[1]
    return True
