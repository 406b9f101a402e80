"""A saved model's members, and a reading of them that leaves the large ones where they are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dnmf._formats import labels
from dnmf._formats.places import Place
from dnmf._formats.stored import saves, store
from dnmf._threads import in_order
from dnmf._types import Array

# The attributes that every saved model's zarr group has.
FACTS = ("relative_error", "loss", "objective", "stop_reason", "repairs", "settings", "history")
# The arrays that the group may hold beside W, H and the labels. Each is optional.
ARRAYS = (
    *("idf", "column_weights", "stability", "gram", "shrinkage", "column_counts"),
    *("term_hashes", "term_counts", "line_hashes", "scales", "batch_factors", "tallies"),
)
# The group's optional attributes. One that is absent is read as None.
NOTES = (
    *("text", "summary", "origin", "n_passes", "names", "counted", "changes"),
    *("weighting", "batches", "tallied"),
)


@dataclass(frozen=True)
class Stored:
    W: Any
    Ht: Any
    row_names: list[str] | None
    column_names: Sequence[str] | None
    facts: dict[str, Any]
    extras: dict[str, Any]  # by the names in `ARRAYS` and `NOTES`
    checksum: int | None = None  # that W had where it was read from
    kept: Any = None  # a `RowTable` of the columns that `keep` named


def has_new_text_rules(text: dict[str, Any] | None) -> bool:
    """Whether text was prepared by rules that the readers of the earlier format versions lack."""
    text = text or {}
    return bool(text.get("splitting", 1) > 1 or text.get("clean") or text.get("token_pattern"))


@contextmanager
def damage_reported(place: Place) -> Iterator[None]:
    try:
        with place.reaching():
            yield
    except (ValueError, KeyError, TypeError, RuntimeError, FileNotFoundError) as error:
        raise ValueError(
            f"The model at {place} is damaged ({error}). Copy or save it again."
        ) from error


class StoredH:
    """It yields a chunk of columns at a time, transposed, with the number of its first."""

    def __init__(self, place: Place, version: str, array: Any) -> None:
        self._place, self._version, self._array, self.shape = place, version, array, array.shape

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        return in_order(self._chunk, range(0, self.shape[1], self._array.chunks[1]))

    def _chunk(self, first: int) -> tuple[int, Array]:
        with saves.unchanged(self._place, self._version), damage_reported(self._place):
            return first, self._array[:, first : first + self._array.chunks[1]].T


def read(place: Place) -> Stored:
    """Without the rows' labels."""
    return store.read(place, "model", partial(of_group, place))


def of_group(place: Place, group: Any, noted: dict[str, Any]) -> Stored:
    with damage_reported(place):
        members, W = noted["inventory"], group["W"]
        H = StoredH(place, saves.version_of(noted), group["H"])
        columns = labels.read(group["column_names"]) if "column_names" in members else None
        facts = {name: group.attrs[name] for name in FACTS}
        extras = {name: group[name][:] if name in members else None for name in ARRAYS}
        extras |= {name: group.attrs.get(name) for name in NOTES}
        return Stored(W, H, None, columns, facts, extras, W.attrs["checksum"])
