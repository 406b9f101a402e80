"""Row labels are kept as text. This gives them back the name and the type that they came with."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dnmf._formats.labels import in_arrow
from dnmf._lazy import on_use

pyarrow, compute = on_use("pyarrow"), on_use("pyarrow.compute")


class RowIds(NamedTuple):
    name: str | None
    values: Any  # an Arrow array


def restored(labels: Sequence[str] | None, key: dict[str, Any] | None) -> RowIds | None:
    """`key` has the column's "name" and Arrow "type". A file such as CSV has no types."""
    if labels is None or key is None:
        return None
    ids = text = in_arrow(labels).cast(pyarrow.string()).combine_chunks()
    with suppress(ValueError, NotImplementedError):  # what its text cannot give back stays text
        if key["type"] is None:
            numbers = text.cast(pyarrow.int64())
            ids = numbers if numbers.cast(text.type).equals(text) else text  # "007" is no number
        elif re.match(r"u?int|float|double|bool|date|timestamp", key["type"]):
            zoned = re.fullmatch(r"timestamp\[(\w+), tz=(.*)]", key["type"])
            kind = pyarrow.timestamp(*zoned.groups()) if zoned else key["type"]
            missing = pyarrow.array(["None", "nan", "<NA>", "NaT"])  # as `str` spells a null
            ids = compute.if_else(compute.is_in(text, missing), None, text).cast(kind)
    return RowIds(key["name"], ids)
