"""Labels, and how they are matched. Millions of them take a quarter of a list's memory in Arrow."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from dnmf._lazy import on_use
from dnmf._types import Array

pyarrow, compute = on_use("pyarrow"), on_use("pyarrow.compute")

# Up to this many labels are kept as a Python list. More are kept in Arrow, as `Labels`, and are
# converted and matched this many at a time, which bounds the memory that takes.
AT_ONCE = 500_000


class Labels(Sequence[str]):
    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        found = self.array[index]
        return found.to_pylist() if isinstance(index, slice) else found.as_py()

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self[i : i + AT_ONCE] for i in range(0, len(self), AT_ONCE))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels | list) or len(other) != len(self):
            return False
        return bool(self.array.equals(in_arrow(other)))

    def __hash__(self) -> int:
        return len(self)

    def expanded(self) -> list[str]:
        return list(self)


def strings(values: Any) -> list[str]:
    return [v.decode() if isinstance(v, bytes) else str(v) for v in np.asarray(values).tolist()]


def printable(labels: Sequence[Any]) -> str:
    """Joined with commas. Control characters are escaped, or a terminal would act on them."""
    return ", ".join(str(each) if str(each).isprintable() else repr(each) for each in labels)


def read(stored: Any) -> Any:
    """A list, or `Labels`, from an array that can be sliced."""
    if (count := stored.shape[0]) <= AT_ONCE:
        return strings(stored[:])
    runs = (in_arrow(strings(stored[i : i + AT_ONCE])) for i in range(0, count, AT_ONCE))
    return Labels(pyarrow.chunked_array(chain.from_iterable(run.chunks for run in runs)))


def in_arrow(names: Sequence[str]) -> Any:
    if isinstance(names, Labels):
        return names.array
    return pyarrow.chunked_array([pyarrow.array(names, pyarrow.large_string())])


def from_arrow(array: Any) -> Sequence[str]:
    return Labels(pyarrow.chunked_array([array])) if len(array) > AT_ONCE else array.to_pylist()


def extended(names: Sequence[str], more: Sequence[str]) -> Any:
    if not isinstance(names, Labels) and not isinstance(more, Labels):
        return [*names, *more]
    return Labels(pyarrow.chunked_array(in_arrow(names).chunks + in_arrow(more).chunks))


def first_places(known: Sequence[str], wanted: Sequence[str]) -> Array:
    """For each wanted label, the first position that it has among the known ones, or −1."""
    if known == wanted and isinstance(known, Labels):
        return np.arange(len(known))
    if not isinstance(known, Labels) and not isinstance(wanted, Labels):
        places = {label: place for place, label in reversed(list(enumerate(known)))}
        return np.array([places.get(label, -1) for label in wanted], int)
    found, ours, theirs = np.full(len(wanted), -1), in_arrow(known), in_arrow(wanted)
    for first in range(0, len(wanted), AT_ONCE):  # so that the hash table stays small
        some = theirs[first : first + AT_ONCE].combine_chunks().dictionary_encode()
        hits = compute.index_in(ours, some.dictionary).fill_null(-1).to_numpy()
        rows, own = np.flatnonzero(hits >= 0), np.full(len(some.dictionary), len(known))
        np.minimum.at(own, hits[rows], rows)
        found[first : first + AT_ONCE] = np.where(own < len(known), own, -1)[some.indices]
    return found


def places_among(known: Sequence[str], wanted: Sequence[str]) -> Array:
    """As `first_places`. But labels that repeat, as gene symbols do, match in their order."""
    found = first_places(known, wanted)
    if np.bincount(found[found >= 0]).max(initial=0) <= 1:
        return found
    places = {label: place for place, label in enumerate(_numbered(known))}
    return np.array([places.get(label, -1) for label in _numbered(wanted)])


def _numbered(names: Sequence[str]) -> Iterator[tuple[str, int]]:
    seen: Counter[str] = Counter()
    for name in names:
        yield name, seen[name]
        seen[name] += 1
