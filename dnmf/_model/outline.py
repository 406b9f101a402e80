"""What a model says without a kernel or a Dask array, so that `dnmf show` starts at once."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dnmf._formats.frequencies import Frequencies
from dnmf._formats.row_ids import RowIds, restored
from dnmf._formats.stored.outline import Stored
from dnmf._model import tallies
from dnmf._model.features import top_columns
from dnmf._records import Record, record_from
from dnmf._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """The fields of a `Model`. In an outline by itself, the factors still lie in their store."""

    _W: Any  # an array, or `LazyRows`
    H: Array
    relative_error: float
    loss: float
    objective: float
    history: tuple[Record, ...]
    stop_reason: str
    repairs: int
    settings: dict[str, Any]
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    _idf: Array | None = None  # if A was raw text with TF-IDF weights
    _text: dict[str, Any] | None = None  # if A was raw text: how it was prepared
    stability: Array | None = None
    _column_weights: Array | None = None
    # What `update` knows of all rows so far: WᵀW, and a summary with their number, W's column
    # sums, the observed density and each batch's hash.
    _gram: Array | None = None
    _summary: dict[str, Any] | None = None
    _origin: dict[str, Any] | None = None  # as in `Traced`, with the "date" of the fit
    n_passes: int | None = None
    _shrinkage: Array | None = None  # a flat `Shrinkage`,
    _column_counts: Array | None = None  # and with it how much of each column was observed
    _names: list[str] | None = None  # of the first components, or of all
    _term_hashes: Array | None = None  # these three are the `Frequencies` of all text so far
    _term_counts: Array | None = None
    _counted: dict[str, Any] | None = None
    _changes: dict[str, Any] | None = None  # what the last update did, as `comparison.noted` has it
    _line_hashes: Array | None = None  # of the lines that `clean` drops
    _kept: Any = None  # a `RowTable` of the columns that `keep` named
    # A `Weighting`, the `Batches` and the kept columns' `Tally`s are each kept as they are stored:
    # as an array, and a note in JSON. The tallies are summed when the model is saved.
    _scales: Array | None = None
    _weighting: dict[str, Any] | None = None
    _batch_factors: Array | None = None
    _batches: dict[str, Any] | None = None
    _tallies: Array | None = None
    _tallied: list[Any] | None = None

    @classmethod
    def _of(cls, found: Stored, H: Any) -> Self:
        facts = {**found.facts, "history": tuple(map(record_from, found.facts["history"]))}
        extras = {field_of(name): value for name, value in found.extras.items()}
        labels: dict[str, Any] = {"row_names": found.row_names, "column_names": found.column_names}
        return cls(found.W, H, **labels, **facts, **extras, _kept=found.kept)

    @property
    def _rows(self) -> Any:
        """`row_names` as they are kept: a list, or `Labels` if there are very many."""
        return vars(self).get("row_names")

    @property
    def _columns(self) -> Sequence[str] | None:
        """`column_names` as they are kept."""
        return vars(self).get("column_names")

    @property
    def _r(self) -> int:
        return self.H.shape[0]

    @property
    def _n(self) -> int:
        return self.H.shape[1]

    @property
    def _frequencies(self) -> Frequencies:
        if self._counted is None:
            return Frequencies()
        return Frequencies.from_stored(
            self._term_hashes, self._term_counts, self._line_hashes, self._counted
        )

    @property
    def _stored_tallies(self) -> dict[str, tallies.Tally]:
        return tallies.from_fields(self._tallies, self._tallied or [])

    @property
    def _untallied(self) -> list[str]:
        """The kept columns whose history updates could not carry on."""
        return (self._summary or {}).get("untallied", [])

    @property
    def _coverage(self) -> float | None:
        """The `Coverage.share` of the rows that were fitted, if it is above zero."""
        share = (self._summary or {}).get("coverage", 1 - self.relative_error**2)
        return share if share > 0 else None

    @property
    def _id(self) -> str:
        """Tells this model from others. Saving, loading and renaming do not change it."""
        facts = [self._r, self._n, *([self.objective] if self._gram is None else self._gram.flat)]
        return hashlib.sha256(np.array(facts, float).tobytes()).hexdigest()[:16]

    @property
    def _row_ids(self) -> RowIds | None:
        return restored(self._rows, (self._origin or {}).get("rows"))

    @property
    def _ranking(self) -> str:
        """Of features, to tell components apart. Text has had its common words taken out."""
        return "weight" if self._text else "distinct"

    @property
    def n_iter(self) -> int:
        """The number of records in `history`."""
        return len(self.history)

    @property
    def _passes(self) -> str:
        count = self.n_iter if self.n_passes is None else self.n_passes
        return f"{count} pass{'es' * (count != 1)}"

    @property
    def converged(self) -> bool:
        """Whether the fit stopped because it had ceased to improve."""
        return self.stop_reason in ("tol", "gradient_tol")

    @property
    def component_names(self) -> list[str]:
        """The names from `rename` or from the labels of `fixed` rows, and else "component_k"."""
        known = self._names or []
        return [*known, *(f"component_{k}" for k in range(len(known), self._r))]

    def _title(self, k: int, usual: str) -> str:
        """What to call a component, where one with no name of its own is called so."""
        name = self._names[k] if self._names and k < len(self._names) else None
        return usual if name in (None, f"component_{k}") else str(name)

    def _captions(self, tops: list[list[Any]] | None = None) -> list[str]:
        """How to show each component: by its name, or else by its top features, if any."""
        if tops is None:
            tops = self._top_features(3, self._ranking) if self._columns else [[]] * self._r
        return [
            self._title(k, ", ".join(name[:30] for name in top[:3])) for k, top in enumerate(tops)
        ]

    def _top_columns(self, count: int, by: str) -> list[Array]:
        H: Any = self.H
        sizes: Any = np.ones(self._r)
        if by == "distinct":
            sizes = sum(block.sum(axis=0, dtype=np.float64) for _, block in H)
        return top_columns(H, sizes, count, by)

    def _top_features(self, count: int, by: str) -> list[list[Any]]:
        names = self._columns or range(self._n)
        return [[names[j] for j in top] for top in self._top_columns(count, by)]


def field_of(extra: str) -> str:
    """Of a stored member."""
    return extra if extra in Outline.__dataclass_fields__ else f"_{extra}"


def frequency_fields(found: Frequencies | None) -> dict[str, Any]:
    arrays, note = found.stored() if found and len(found.hashes) else ({}, None)
    names = "term_hashes", "term_counts", "line_hashes"
    return {field_of(name): arrays.get(name) for name in names} | {"_counted": note}
