"""How good topics are, by their words and by what they tell of the documents' labels."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import normalized_mutual_info_score


class Scores(NamedTuple):
    coherence: float  # the NPMI of each topic's ten top words, over the same documents
    single_words: int  # topics in which one word holds over half of the squares
    nmi: float  # of each document's largest usage with its label
    accuracy: float  # of a logistic regression on the usages' roots, on a random half
    niches: int  # topics that lead under ten documents


def coherence(counts: Any, tops: list[Any]) -> float:
    present, found = scipy.sparse.csc_array(counts > 0, dtype=float), []
    for top in tops:
        both = (present[:, top].T @ present[:, top]).toarray() / counts.shape[0]
        first, second = np.triu_indices(len(top), 1)
        joint, alone = both[first, second], both[first, first] * both[second, second]
        with np.errstate(divide="ignore", invalid="ignore"):
            found.append(np.where(joint > 0, np.log(joint / alone) / -np.log(joint), -1).mean())
    return float(np.nanmean(found))


def single_words(H: Any) -> int:
    return int((2 * H.max(axis=1) ** 2 > (H**2).sum(axis=1)).sum())


def scored(counts: Any, labels: Any, usages: Any, H: Any) -> Scores:
    """A document whose label is empty counts only for the coherence and the niches."""
    tops = list(np.argsort(-H, axis=1)[:, :10])
    leaders, known = usages.argmax(axis=1), np.flatnonzero(labels != "")
    niches = int((np.bincount(leaders[usages.any(axis=1)], minlength=len(H)) < 10).sum())
    train, test = np.array_split(np.random.default_rng(0).permutation(known), 2)
    roots = np.sqrt(usages)
    judge = LogisticRegression(C=10, max_iter=300, tol=1e-3).fit(roots[train], labels[train])
    nmi = normalized_mutual_info_score(labels[known], leaders[known])
    return Scores(
        coherence(counts, tops),
        single_words(H),
        nmi,
        judge.score(roots[test], labels[test]),
        niches,
    )
