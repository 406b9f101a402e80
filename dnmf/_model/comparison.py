"""What has changed from one model to another."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dnmf._formats.labels import places_among, printable
from dnmf._formats.readers.notes import some
from dnmf._lazy import on_use
from dnmf._model.model import Model
from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array

optimize = on_use("scipy.optimize")

_TOP = 8


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. Printed, it tells that in words, with the top features.

    Attributes:
        matches: (old component, new component, cosine) for each one that goes on.
        appeared: The components of the new model that have no match.
        vanished: The components of the old model that have no match.
        new_features: The labels of the new model's columns that the old one lacks.
    """

    matches: list[tuple[int, int, float]]
    appeared: list[int]
    vanished: list[int]
    new_features: list[str]
    _tops: dict[str, list[list[Any]]] = field(compare=False)  # of the "old" and the "new" model
    # Likewise, each component's name or "". A model with no names is left out.
    _names: dict[str, list[str]] = field(default_factory=dict, compare=False)

    def _name(self, model: str, k: int) -> str:
        return self._names[model][k] if model in self._names else ""

    def _told(self, model: str, k: int, count: int = _TOP) -> str:
        """Return a component's top features, after its name if it has one."""
        name = self._name(model, k)
        return f"{printable([name])}: " * bool(name) + printable(self._tops[model][k][:count])

    @property
    def _headline(self) -> str:
        count = len(self.new_features)
        return (
            f"{len(self.matches)} component{' goes' if len(self.matches) == 1 else 's go'} on, "
            f"{len(self.appeared)} appeared and {len(self.vanished)} vanished; "
            f"{count:,} feature{' is' if count == 1 else 's are'} new."
        )

    def _lines(self, of_update: bool = False) -> list[str]:
        """An update seldom changes a component's number, so there that is news too."""
        lines = [f"Appeared as {k}: {self._told('new', k)}" for k in self.appeared]
        lines += [f"Vanished from {k}: {self._told('old', k)}" for k in self.vanished]
        moved = [(i, j) for i, j, _ in self.matches if i != j and of_update]
        lines += [f"Moved from {i} to {j}: {self._told('new', j)}" for i, j in moved]
        if features := self.new_features:
            lines.append(
                f"New features: {printable(features[:_TOP])}{', ...' * (len(features) > _TOP)}"
            )
        return [self._headline, *lines]

    def _facts(self) -> dict[str, Any]:
        """As JSON."""
        facts = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return facts | {"top_features": self._tops, "names": self._names}

    def _named(self, old: Model, new: Model) -> "Comparison":
        """Return the comparison with the names that the components have in these models."""
        models = {"old": old, "new": new}.items()
        names = {key: [m._title(k, "") for k in range(m._r)] for key, m in models if m._names}
        return replace(self, _names=names)

    def __repr__(self) -> str:
        return "\n".join(self._lines())


def compared(old: Model, new: Model, places: Array | None = None) -> Comparison:
    """`places` has the place in `old` of each column of `new`, or −1, if that is known."""
    places = _places(old, new) if places is None else places
    cross = np.zeros((old._r, new._r))
    for first, block in new._Ht.blocks():
        own = places[first : first + len(block)]
        cross += old._Ht[own[own >= 0]].T.astype(np.float64) @ block[own >= 0]
    grams = [model._Ht.gram for model in (old, new)]
    before, after = (np.sqrt(gram.diagonal()) for gram in grams)
    lengths = np.outer(before, after)
    cosines = np.minimum(cross / np.where(lengths > 0, lengths, 1), 1)
    cosines[cosines < _least_cosine(grams[0])] = 0
    # Twins keep their own numbers.
    pairs = optimize.linear_sum_assignment(cosines + 1e-9 * np.eye(*cosines.shape), maximize=True)
    matches = [
        (int(i), int(j), float(cosines[i, j])) for i, j in zip(*pairs, strict=True) if cosines[i, j]
    ]
    # A component that is all zeros has nothing that could appear or vanish.
    vanished, appeared = (
        np.setdiff1d(np.flatnonzero(own), [match[side] for match in matches]).tolist()
        for side, own in enumerate((before, after))
    )
    names: Any = new._columns
    features = [names[j] for j in np.flatnonzero(places < 0)]
    models = {"old": old, "new": new}
    tops = {name: model._top_features(_TOP, new._ranking) for name, model in models.items()}
    return Comparison(matches, appeared, vanished, features, tops)._named(old, new)


def _least_cosine(gram: Array) -> float:
    """Of a match: halfway to 1 from that of two different components, which for spectra is high."""
    others = unit_diagonal(gram)[0][np.triu_indices(len(gram), 1)]
    return min((1 + float(np.median(others))) / 2, 0.999) if len(others) else 0.5


def _places(old: Model, new: Model) -> Array:
    if old._columns is None or new._columns is None:
        if old._n != new._n:
            raise ValueError(
                f"The models have {old._n:,} and {new._n:,} columns, and not both have labels to "
                "match them by. Fit matrices with labelled columns."
            )
        return np.arange(new._n)
    if ((places := places_among(old._columns, new._columns)) < 0).all():
        raise ValueError(
            f"No feature of the new model ({some(new._columns)}) is among the old one's "
            f"({some(old._columns)}). Compare models of the same kind of data."
        )
    return places


def noted(found: Comparison) -> dict[str, Any]:
    """For an updated model to keep. Its new features are its last, so their number will do."""
    return found._facts() | {"new_features": len(found.new_features)}


def last_changes(model: Model) -> Comparison | None:
    if (facts := model._changes) is None:
        return None
    features = list((model._columns or [])[model._n - facts["new_features"] :])
    matches = list(map(tuple, facts["matches"]))
    told = facts["top_features"], facts.get("names", {})
    return Comparison(matches, facts["appeared"], facts["vanished"], features, *told)
