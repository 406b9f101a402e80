"""Counting a few documents in a model's words, with none of the machinery that a corpus needs."""

from typing import Any

import numpy as np

from dnmf._engine.panels import SparsePanel
from dnmf._formats.matrix import Features
from dnmf._formats.readers import objects
from dnmf._formats.readers.corpus import corpus, documents, terms, words
from dnmf._formats.readers.corpus.chunks import Lookup
from dnmf._formats.readers.corpus.cleaning import Cleaning
from dnmf._formats.readers.corpus.counts import PRINTED_LIST
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._kernels.workspace import frozen


class FewDocuments:
    """What depends only on the model is made once. Any number of threads may then call it."""

    def __init__(self, model: Features) -> None:
        assert model.text is not None
        assert model.names is not None
        self._model, self._preparation = model, Preparation.of(model.text)
        self._lookup = Lookup.of(corpus.hashes_of(model.names), None)
        self._cleaning = Cleaning(model.frequencies.lines) if self._preparation.clean else None
        self._are_tokens = bool(model.text.get("tokens"))

    def __call__(self, given: list[Any], dtype: np.dtype[Any]) -> SparsePanel | None:
        """Return the counts, or None if `read` has something to say about these documents."""
        if self._are_tokens:
            if not all(documents.is_list(each) and set(map(type, each)) <= {str} for each in given):
                return None
            texts = documents.strings(given)
        elif all(isinstance(each, str) and documents.TOKEN not in each for each in given):
            if all(map(objects.names_a_file, given)) or PRINTED_LIST.match(given[0]):
                return None
            texts = documents.encoded(given)
        else:
            return None
        texts = self._cleaning.applied(texts).texts if self._cleaning else texts
        uses, n = terms.uses_in(texts, self._preparation), self._model.count
        columns = self._lookup.columns_of(words.hashes(uses.terms))[uses.numbers]
        places = (uses.rows * np.int64(n) + columns)[columns >= 0]
        if len(columns) and not len(places):
            corpus.report_no_word(self._model)
        places, counts = np.unique(places, return_counts=True)
        return SparsePanel(
            indptr=frozen(places.searchsorted(np.arange(len(given) + 1) * n), np.int64),
            indices=frozen(places % n, np.int32),
            values=frozen(counts, dtype),
            shape=(len(given), n),
        )
