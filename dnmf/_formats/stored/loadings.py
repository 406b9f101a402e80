"""What `dnmf transform` writes: a dense converted matrix, whose rows the workers fill in."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dnmf._formats.places import Place
from dnmf._formats.stored import store
from dnmf._formats.stored.converted import _encoding, _write_frame
from dnmf._formats.stored.rows import Rows


@contextmanager
def filled_by_rows(
    place: Place, shape: tuple[int, int], dtype: Any, row_names: list[str] | None
) -> Iterator[Rows]:
    with store.replacing(place, "matrix") as (group, _):
        group.attrs.update(_encoding("anndata", "0.1.0"))
        yield Rows(place, group, "X", shape, dtype, **_encoding("array", "0.2.0"))
        _write_frame(group, "obs", row_names, shape[0])
        _write_frame(group, "var", None, shape[1])
