"""Warnings about a finished fit, for a user who may never look at the factors."""

import logging
import math

import numpy as np

from dnmf._errors import ConvergenceWarning, warn
from dnmf._methods.problem import Problem
from dnmf._model.model import Model
from dnmf._types import Array

logger = logging.getLogger("dnmf")

# A column dominates if its squares exceed those of all the others together, and this many times
# their mean. The second test matters among a few columns, where one may well hold over half.
_OUTWEIGHS = 10
_SEVERAL = 3  # a term is suspect only if it is prominent in at least this many components
_FIRST = 10  # a word is prominent in a topic if it is among this many top words
# With fewer words or documents than this, almost any word is both common and prominent.
_FEW = 100


def warn_of_trouble(model: Model, problem: Problem, learnt_H: bool) -> None:
    """Warn of each sign that the model is not what the user wanted.

    `learnt_H` is false if all of H was known beforehand, and only W was solved.
    """
    settings, survey = problem.settings, problem.survey
    if problem.squares and not (model._Ht.sums.any() and abs(model.relative_error - 1) > 1e-9):
        logger.warning("The factors explain nothing. Lower the penalties, or change `init`.")
    is_fresh_fit = learnt_H and model.settings["init"] != "update"
    if is_fresh_fit and problem.squares and not settings.symmetric:
        if found := _heavy_column(problem) or _leading_term(model, problem):
            _warn_of_one_column(model, problem, *found)
        else:
            _warn_of_single_words(model, problem)
    if settings.allow_negative and survey.total < 0.1 * math.sqrt(
        survey.nonzeros * problem.squares
    ):
        warn(
            "The values average about zero or less, which is no nonnegative signal with noise. "
            "Do not centre them, and make any value that marks a gap NaN, with mask='nan'."
        )
    counts = survey.observed_columns if is_fresh_fit else None
    columns = 0 if counts is None else int((counts == 0).sum())
    if survey.unobserved_rows or columns:
        fate = "the mean row of W or Hᵀ" if settings.shrink else "zeros in W and H"
        warn(
            f"Nothing is observed in {survey.unobserved_rows} row(s) and {columns} column(s). "
            f"They get {fate}."
        )
    # `spread` is the squared error of predicting the mean everywhere. The data is thin if it has
    # fewer observed entries than the factors have unknowns.
    spread = problem.squares - survey.total**2 / (survey.weight or 1)
    is_thin = is_fresh_fit and settings.shrink and survey.observed < model._r * sum(survey.shape)
    # The model explains under a tenth of the spread, and the data is not simply constant.
    if is_thin and 2 * model.loss > 0.9 * spread > 1e-6 * problem.squares:
        warn(
            "Too little is observed to tell a pattern from noise, so the model predicts about the "
            "mean everywhere. shrink=False fits the observed entries in any case."
        )
    if math.isinf(model.loss):
        warn(
            "The loss is infinite: a column of the matrix is zero in every component. Leave such "
            "columns out, or give the fixed components a small weight there.",
        )
    if model.stop_reason == "max_iter" and (settings.tol or settings.gradient_tol):
        warn(
            f"The fit stopped at max_iter={settings.max_iter} before it had converged. Raise "
            "max_iter or tol; with tol=0 it runs all iterations without this warning.",
            ConvergenceWarning,
        )


def _warn_of_one_column(model: Model, problem: Problem, column: int, fact: str) -> None:
    """Warn that this column or term dominates the fit, and name a remedy."""
    name = model._columns[column] if model._columns else column
    weighting = model.settings.get("weighting")
    if model._text:
        options = "a lower `max_df`" if weighting else "weighting='tfidf' and `max_df`"
        other = " Or use `dnmf.topics`, which balances the words." * (weighting != "balanced")
        warn(
            f"The term {name!r} {fact}, so it crowds out more telling ones. Read the text with "
            f"{options}, such as max_df=0.1, or add the term to `stop_words`.{other}"
        )
        return
    option = f", as columns={f'!{name}'!r} does in a table" if model._columns else ""
    other = ", or fit counts with loss='kl' or weighting='balanced'" * problem.loss.is_squared
    warn(
        f"The column {name!r} {fact}, so the fit is mostly about it. If it is an id, a total or "
        f"the like, leave it out{option}. If not, even out the columns with `weights`{other}."
    )


def _warn_of_single_words(model: Model, problem: Problem) -> None:
    """Warn if over a quarter of the components have over half of their squares in one column.

    Like `_leading_term`, this is only for counts that are mostly zeros.
    """
    is_sparse = 10 * problem.survey.nonzeros < math.prod(problem.shape)
    if problem.loss.weighted or not is_sparse or min(problem.shape) < _FEW:
        return
    peaks = np.max([block.max(axis=0) for _, block in model._Ht.blocks()], axis=0)
    count = int((2 * peaks.astype(float) ** 2 > model._Ht.squares).sum())
    if not 4 * count > model._r > _SEVERAL:
        return
    remedy = "For counts, pass weighting='balanced'" + ", or use `dnmf.topics`" * bool(model._text)
    if model.settings.get("weighting") == "balanced":
        remedy = "Lower r"
    what = "word" if model._text else "column"
    warn(f"{count} of the {model._r} components are little more than a single {what}. {remedy}.")


def _heavy_column(problem: Problem) -> tuple[int, str] | None:
    """Return the column that dominates ‖A‖² and a phrase for the warning, or None if none does."""
    survey, n = problem.survey, problem.shape[not problem.transposed]
    squares = survey.heaviest.squares if problem.transposed else survey.column_squares
    place = int(squares.argmax())
    rest = problem.squares - squares[place]
    if problem.loss.is_squared and squares[place] > rest * max(1, _OUTWEIGHS / max(n - 1, 1)) > 0:
        column = int(survey.heaviest.rows[place]) if problem.transposed else place
        return column, f"holds {squares[place] / problem.squares:.0%} of the sum of squares"
    return None


def _leading_term(model: Model, problem: Problem) -> tuple[int, str] | None:
    """Return a column that is prominent in many components and a phrase for the warning, or None.

    This is checked only for text, and for sparse counts under the squared error, which the largest
    counts decide. In other data it is normal: spectra share their brightest band, and raters their
    favourite film.
    """
    is_sparse = 2 * problem.survey.nonzeros < math.prod(problem.shape)
    if problem.loss.weighted or not (model._text or (is_sparse and problem.loss.is_squared)):
        return None
    column, most = _commonest(_leaders(model))
    if most >= _SEVERAL and 2 * most > model._r:
        return column, f"leads {most} of the {model._r} components"
    return _ubiquitous_word(model) if model._counted else None


def _ubiquitous_word(model: Model) -> tuple[int, str] | None:
    """Return a word's column and a phrase for the warning, if the word acts like a stop word.

    Such a word is in most documents, and among the top words of several topics.
    """
    from dnmf._formats.readers.corpus.corpus import hashes_of  # here, since it imports Arrow

    counts, names = model._frequencies, model._columns or []
    if 2 * counts.counts.max() <= counts.documents or min(model._n, counts.documents) < _FEW:
        return None
    column, most = _commonest(np.concatenate(model._top_columns(_FIRST, "weight")))
    share = counts.of(hashes_of([names[column]]))[0] / counts.documents
    fact = f"is in {share:.0%} of the documents, and among the first words of {most} topics"
    return (column, fact) if most >= _SEVERAL and share > 0.5 else None


def _commonest(columns: Array) -> tuple[int, int]:
    """Return the column that occurs most often among these, and how often it does."""
    distinct, counts = np.unique(columns, return_counts=True)
    return (int(distinct[counts.argmax()]), int(counts.max())) if len(counts) else (0, 0)


def _leaders(model: Model) -> Array:
    """Return the column of each component's largest entry, leaving out all-zero components.

    This is far quicker than ranking the columns.
    """
    peaks, leaders, each = np.zeros(model._r), np.zeros(model._r, int), np.arange(model._r)
    for first, block in model._Ht.blocks():
        own = block.argmax(axis=0)
        leaders = np.where(block[own, each] > peaks, first + own, leaders)
        peaks = np.maximum(block[own, each], peaks)
    return leaders[peaks > 0]
