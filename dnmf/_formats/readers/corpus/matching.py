"""Give text that was counted already the words and weights of a model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dnmf._compact import changed
from dnmf._formats.frequencies import Frequencies
from dnmf._formats.labels import extended, first_places
from dnmf._formats.matrix import Features, Matrix, Purpose, mapped
from dnmf._formats.readers import notes
from dnmf._formats.readers.corpus import chunks, corpus, words
from dnmf._formats.readers.corpus.preparation import Preparation
from dnmf._formats.readers.corpus.terms import stop_words_of
from dnmf._storage.failures import is_outage
from dnmf._types import Array


def for_model(matrix: Matrix, model: Features, purpose: Purpose) -> Matrix:
    """Count the text again if that is needed and possible. Else work with the counts."""
    if matrix._idf is None or model.names is None:
        return matrix
    source, wanted, keeps_words = matrix._corpus, None, purpose != "init"
    if source is not None:
        wanted, keeps_words = source.preparation(model, purpose)
    elif model.text is not None:
        wanted = Preparation.of(model.text)
    names = model.names if keeps_words else None
    is_chosen = source is not None and source.earlier_batches == model.frequencies.batches
    differences = _differences(matrix, wanted, names, purpose, is_chosen) if wanted else []
    if wanted and wanted.clean and not _drops_the_lines_of(model, matrix, purpose):
        differences = list(dict.fromkeys([*differences, "clean"]))
    if differences and source is not None:
        try:
            return source.matrix(model, purpose)
        except (OSError, notes.FileError, chunks.ChangedError) as error:
            if is_outage(error):  # else the text is gone
                raise
    if "weighting" in differences and keeps_words:
        raise ValueError(
            "The matrix holds TF-IDF weights, but the model was fitted to counts. Give it the raw "
            "text, or convert that with weighting='counts'."
        )
    if differences and keeps_words:
        notes.warn(
            f"The text was not prepared as the model's was: they differ in {', '.join(differences)}"
            ", so some of the model's words may be missing. Give the model the raw text."
        )
    if keeps_words:
        return _aligned(matrix, model, purpose, None if is_chosen and not differences else wanted)
    return matrix if source is not None and not differences else _weighted(matrix, model)


def _drops_the_lines_of(model: Features, matrix: Matrix, purpose: Purpose) -> bool:
    """Whether the matrix dropped all of the model's lines and, for a transform, no others."""
    own, wanted = matrix._corpus and matrix._corpus.lines, model.frequencies.lines
    own = (matrix._frequencies or Frequencies()).lines if own is None else own
    return bool(np.isin(wanted, own).all()) and (purpose != "transform" or len(own) == len(wanted))


def _is_tfidf(matrix: Matrix) -> bool:
    return matrix._idf is not None and len(matrix._idf) > 0


def _differences(
    matrix: Matrix,
    wanted: Preparation,
    names: Sequence[str] | None,
    purpose: Purpose,
    is_chosen: bool,
) -> list[str]:
    """The options by which the counts fall short of those wanted, for the words in `names`.

    `is_chosen` says that the model's earlier counts had their say in the matrix's terms.
    """
    if matrix._text is None:
        return ["weighting"] * (_is_tfidf(matrix) and wanted.weighting == "counts")
    own, terms = Preparation.of(matrix._text), matrix._columns or []
    differences, harmless = own.differs_from(vars(wanted)), set()
    if not any(map(words.depend_on_splitting, (terms, names or []))):
        harmless |= {"joiners", "character_pairs"}
    if names is None:
        return [name for name in differences if name not in harmless]
    if own.weighting == "counts":
        harmless.add("weighting")
    adds = purpose == "update"
    if not adds or (matrix._corpus is None and matrix._frequencies):
        harmless |= {"min_df", "max_df", "max_features"}
    if not adds and own.ngram_range == (1, 1) and stop_words_of(own).isdisjoint(names):
        harmless.add("stop_words")
    pruned = own.prunes and bool((adds and not is_chosen) or (first_places(terms, names) < 0).any())
    return [name for name in differences if name not in harmless] + ["pruning"] * pruned


def _weighted(matrix: Matrix, model: Features) -> Matrix:
    """Keep the matrix's own words, as a start from a model may."""
    if model.idf is None or _is_tfidf(matrix):
        return matrix
    known = dict(zip(model.names or (), model.idf, strict=True))
    rarest = model.idf.max()
    idf = np.array([known.get(term, rarest) for term in matrix._columns or ()])
    text = matrix._text and matrix._text | {"weighting": "tfidf"}
    return _moved(matrix, np.arange(len(idf)), matrix._columns or [], idf, text)


def _aligned(
    matrix: Matrix, model: Features, purpose: Purpose, limiting: Preparation | None
) -> Matrix:
    """New terms must pass the limits of `limiting`, where their counts are known."""
    terms, own_idf = extended(model.names or [], []), np.asarray(matrix._idf)
    numbers = first_places(terms, matrix._columns or [])
    new, idf = np.flatnonzero(numbers < 0), model.idf
    if len(new) == len(numbers) and purpose != "update":
        corpus.report_no_word(model)
    if idf is None and len(own_idf):  # a model that does not tell its weighting
        idf = np.ones(len(terms))
        idf[numbers[numbers >= 0]] = own_idf[numbers >= 0]
    if purpose == "update":
        more = own_idf[new] if len(own_idf) else np.full(len(new), 0 if idf is None else idf.max())
        if limiting and (own := matrix._frequencies):
            earlier, hashes = model.frequencies, corpus.hashes_of(matrix._columns)[new]
            low, high = limiting.later_limits(earlier, own, len(terms))
            counts = earlier.of(hashes) + own.of(hashes)
            seen = own.documents + (model.text or {}).get("documents", 0)
            passes = (low <= counts) & (counts <= high)
            new, more = new[passes], corpus.idf_of(seen, counts[passes])
        numbers[new] = np.arange(len(terms), len(terms) + len(new))
        terms = extended(terms, [matrix._columns[i] for i in new])
        idf = None if idf is None else np.append(idf, more)
    as_it_is = terms == matrix._columns and np.array_equal(own_idf, [] if idf is None else idf)
    text = model.text
    if text and purpose == "update":
        cleaned = (matrix._text or {}).get("cleaned")
        count = matrix.data.shape[0] - (cleaned["copies"] if cleaned else 0)
        text = text | {"documents": text.get("documents", 0) + count}
        text |= {"cleaned": cleaned} if cleaned or "cleaned" in text else {}
    if as_it_is:
        return changed(matrix, _text=(limiting and text) or matrix._text)
    return _moved(matrix, numbers, terms, idf, text)


def _moved(
    matrix: Matrix, numbers: Array, terms: list[str], idf: Array | None, text: Any
) -> Matrix:
    weights = None if idf is None else idf[numbers] / (matrix._idf if _is_tfidf(matrix) else 1)
    data = mapped(
        matrix.data, partial(_block, len(terms), numbers.astype(np.int32), weights), len(terms)
    )
    idf = np.empty(0) if idf is None else idf
    return changed(matrix, data=data, column_names=terms, _idf=idf, _text=text, _corpus=None)


def _block(width: int, numbers: Array, weights: Array | None, block: Any) -> Any:
    return chunks.renumbered((block.data, block.indices, block.indptr), width, numbers, weights)
