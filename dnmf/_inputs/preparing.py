"""What is done to a call's rows before they are fitted: a weighting, and the factors of batches.

Each comes with the input, or with a model, or is learnt now. One read of A serves to learn both.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.batch_factors import Batches, Correction
from dnmf._engine.factor import Factor
from dnmf._engine.resources import Resources
from dnmf._engine.weighting import Weighting
from dnmf._formats import weighted
from dnmf._formats.matrix import Features
from dnmf._inputs import batches
from dnmf._inputs.arguments import check_prepared
from dnmf._inputs.matrices import Asked, Input
from dnmf._settings import Settings
from dnmf._types import Array


@dataclass(frozen=True)
class Preparer:
    asked: Asked
    settings: Settings
    where: Resources
    basis: batches.Basis  # against which new batches are learnt
    model: Features | None = None  # whose weighting applies, and whose batches are known
    columns: Array | None = None  # the model's place for each of the input's columns, or −1
    # Whether the columns that the model lacks get scales. If not, the weighting drops them.
    grows: bool = True
    settled: Batches | None = None  # from a checkpoint: this input's own factors

    def __call__(self, rows: Input) -> Input:
        rows, name = self._weighting_of(rows)
        rows, labels = batches.labelled(rows, self.asked.batch, self._usual(rows))
        if name or labels or rows.weighting:
            self._check(labels, rows)
        known, settled = self._known(labels), self.settled
        if settled and labels and settled.factors.shape == (labels.count, rows.array.shape[1]):
            settled = Batches(
                labels.column, labels.names or settled.names, settled.factors, labels.is_given
            )
        else:
            settled = None  # if the checkpoint is of other rows, the fit will say so
        draw: Any = None
        if labels and not (settled or labels.are_among(known)):
            own = labels, self.settings.r, self.settings.allow_negative, self.columns
            draw = partial(batches.Drawing.planned, *own)
        moments, drawn = weighted.measured(rows.array, name, rows.weights, self.where, draw)
        rows = replace(rows, reads=rows.reads + bool(name or draw))
        if name and moments:
            rows = replace(rows, weighting=self._completed(rows.weighting, moments, name))
        if not labels:
            return rows
        found = settled or batches.learnt(rows, labels, drawn, known, self.basis)
        signed = self.settings.allow_negative
        return replace(rows, correction=Correction(found, labels.numbers, signed))

    def _weighting_of(self, rows: Input) -> tuple[Input, str | None]:
        """Return the input with any weighting that is known, and the name of one to be learnt."""
        name, usual = self.asked.weighting, self.model and self.model.weighting
        weighted.check_name(name)
        if rows.idf is not None and len(rows.idf):  # raw text has its TF-IDF in its values already
            weighted.check_counts(name or (usual.name if usual else "tfidf"))
            return rows, None
        if usual and name in (None, usual.name):
            if self.columns is None:
                return replace(rows, weighting=usual), None
            scales = np.where(self.columns < 0, np.float32(0), usual.scales[self.columns])
            name = usual.name if self.grows and (self.columns < 0).any() else None
            return replace(rows, weighting=replace(usual, scales=scales)), name
        if name in (None, rows.weighting_name):
            return rows, None
        return replace(rows, weighting=None), None if name == "counts" else name

    def _completed(self, usual: Weighting | None, moments: Any, name: str) -> Weighting:
        """Return the weighting of these moments, but with the scales that the model has."""
        found = moments.weighting(name, usual)
        if usual is None:
            return found
        return replace(usual, scales=np.where(usual.scales > 0, usual.scales, found.scales))

    def _usual(self, rows: Input) -> Batches | str | None:
        """Return what tells the batches by default: the model's way, or in a new fit the files."""
        if self.model and self.model.batches:
            return self.model.batches
        return None if isinstance(self.basis, Factor) else (rows.origin or {}).get("batch")

    def _known(self, labels: batches.Labels | None) -> Batches | None:
        """Return the model's batches in the input's columns. They hold only while its H does."""
        known = self.model.batches if self.model and isinstance(self.basis, Factor) else None
        if known and labels and known.goes_with(labels.column, labels.is_given):
            return known.on_columns(self.columns)
        return None

    def _check(self, labels: batches.Labels | None, rows: Input) -> None:
        check_prepared(self.settings)
        if labels and callable(self.basis) and 2 * labels.count > rows.array.shape[0]:
            raise ValueError(
                f"There are {labels.count:,} batches for {rows.array.shape[0]:,} rows, so their "
                "factors would explain everything. Give `batch` a label that many rows share."
            )
