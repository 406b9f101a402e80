"""Scoring a few rows at once, as a service does. What depends only on the model is made once."""

from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from dnmf import _blocks
from dnmf._engine.factor import Blocking
from dnmf._engine.panels import Panel, as_panel
from dnmf._engine.partitions import Work
from dnmf._engine.resources import Resources
from dnmf._engine.weighting import Weighting
from dnmf._inputs.matrices import Input
from dnmf._inputs.opening import reading_of
from dnmf._kernels.workspace import Workspace
from dnmf._lazy import is_a
from dnmf._model.model import Model
from dnmf._model.new_rows import estimate_of, model_data, projection_of
from dnmf._model.scores import Scoring
from dnmf._types import Array

# With more rows, entries or characters than this, the engine's threads are worth their start.
_MOST_ROWS, _MOST_ENTRIES = 1000, 1_000_000
# To notice an edit of H, each call compares this many of each component's largest entries with
# their earlier values, and as many of its other entries.
_WATCHED = 8

_SCORERS: WeakKeyDictionary[Model, "Scorer"] = WeakKeyDictionary()


def scores_of_a_few(model: Model, B: Any) -> Array | None:
    """Return the scores if B is small and needs no reader, and else None."""
    is_plain = type(B) in (list, tuple, np.ndarray) or scipy.sparse.issparse(B)
    if not (is_plain or is_a(B, "pandas.Series", "pandas.DataFrame")):
        return None
    rows = len(B) if isinstance(B, list | tuple) else B.shape[0] if B.ndim else 0
    H = vars(model)["H"]
    if not 0 < rows <= _MOST_ROWS or model._batches or not isinstance(H, np.ndarray):
        return None
    if (scorer := _SCORERS.get(model)) is None:
        scorer = _SCORERS[model] = Scorer(model)
    if (A := scorer.panel_of(B)) is None:
        return None
    if not scorer.is_of(H, getattr(A, "indices", None)):
        scorer = _SCORERS[model] = Scorer(model)
    return scorer.scoring.rows(Work(A, slice(0, rows), Workspace()))


def check_for_edits(model: Model) -> None:
    """Look at all of H, and drop what was prepared if that has been edited since."""
    if (scorer := _SCORERS.get(model)) and not scorer.is_of(model.H, None):
        _SCORERS.pop(model, None)


class Scorer:
    """It holds no reference to its model, so that it is freed together with that."""

    def __init__(self, model: Model) -> None:
        self._features = features = model._features
        blank = Input(np.empty((0, model._n)), False, weighting=features.weighting)
        data, settings = model_data(model, blank, None, None, Resources(None))
        estimate = estimate_of(model, data, settings, Blocking(model._n, data.dtype))
        self.scoring = Scoring(projection_of(estimate, settings), settings.allow_negative)
        self._reading = self._of_text = reading_of(data, settings)
        if features.idf is not None:  # a matrix has its TF-IDF already, but raw text does not
            tfidf = Weighting("tfidf", features.idf.astype(np.float32), 0, 0, 0, is_whole=False)
            self._of_text = replace(self._reading, preparations=(tfidf,))
        H = model.H
        self._places, self._mix = _some_entries(H), np.linspace(1, 2, len(H), dtype=H.dtype)
        self._values, self._sums = H[self._places], self._mix @ H

    def is_of(self, H: Array, columns: Array | None) -> bool:
        """Return whether H is as it was in these columns, or with None in all of them.

        A user may edit H in place, but to look at all of a wide one would take longer than a score.
        The other columns matter only through HHᵀ, so a sample of the largest entries will do there.
        """
        own = slice(None) if columns is None or 10 * len(columns) > H.shape[1] else columns
        is_same = np.abs(self._mix @ H[:, own] - self._sums[own]) <= 1e-5 * self._sums[own]
        return bool(is_same.all()) and np.array_equal(H[self._places], self._values)

    @cached_property
    def _count(self) -> Any:
        from dnmf._formats.readers.corpus.few import FewDocuments  # here, since it imports Arrow

        return FewDocuments(self._features)

    def panel_of(self, B: Any) -> Panel | None:
        """Return B as the engine would read it, or None if it must be left to the engine."""
        is_text = getattr(B, "ndim", 1) == 1
        if (A := self._counts(B) if is_text else self._numbers(B)) is None:
            return None
        reading, rows = self._of_text if is_text else self._reading, slice(0, A.shape[0])
        if (reading.dense or reading.weighted) and A.shape[0] * A.shape[1] > _MOST_ENTRIES:
            return None
        return reading.of_panel(rows, A)

    def _counts(self, B: Any) -> Panel | None:
        if not (self._features.text and self._features.names) or scipy.sparse.issparse(B):
            return None
        texts = list(B)
        if sum(len(each) for each in texts if hasattr(each, "__len__")) > _MOST_ENTRIES:
            return None
        return self._count(texts, self._reading.dtype)

    def _numbers(self, B: Any) -> Panel | None:
        if B.shape[1:] != (self._features.count,) or B.size > _MOST_ENTRIES:
            return None
        if is_a(B, "pandas.DataFrame"):
            # `read` leaves out a row that its label shows to be a total of the others.
            may_have_totals = len(B) > 1 and B.index.dtype.kind not in "iu"
            if may_have_totals or self._features.text or B.columns.tolist() != self._features.names:
                return None
            if (B := B.to_numpy()).dtype.kind not in "iuf" or np.isnan(B).any():
                return None
        return as_panel(_blocks.normalize(B), self._reading.dtype)


def _some_entries(H: Array) -> Any:
    """Return an index of each component's largest entries, and of some of its others."""
    columns = []
    for component in H:
        used = np.append(0, np.flatnonzero(component))
        others = used[np.linspace(0, len(used) - 1, _WATCHED).astype(int)]
        columns.append([*np.resize(used[np.argsort(-component[used])], _WATCHED), *others])
    return np.arange(len(H))[:, None], np.array(columns)
