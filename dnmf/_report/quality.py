"""How good a fit is, in words."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dnmf._model.model import Model
from dnmf._types import Array

# The report warns of a component whose stability is below this. Stability is the mean silhouette
# of the component's cluster over several starts, and from 0.7 a cluster is commonly called strong.
STABLE = 0.7


def _listed(items: Iterable[Any]) -> str:
    words = list(map(str, items))
    return ", ".join(words[:10]) + f" and {len(words) - 10} more" * (len(words) > 10)


def sentences(result: Model, shares: Array, likeness: Array) -> Iterator[tuple[str, bool]]:
    """Each with whether it is a reason for caution."""
    yield _accuracy(result)
    if runaway := result._runaway:
        yield runaway, True
    passes = f"{result._passes} over the data"
    if not result.converged:
        stops = {
            "max_iter": "reached its limit of passes, so it may improve with a higher max_iter",
            "max_time": "ran out of time, so it may improve with a higher max_time",
            "callback": "was stopped by its callback, so it may not be finished",
        }
        yield f"After {passes} the fit {stops.get(result.stop_reason, 'stopped')}.", True
    elif result.n_iter:
        yield f"The fit converged after {passes}.", False
    if fixed := result.settings.get("fixed"):
        yield f"The first {fixed} of the components were given, and not learnt.", False
    if result.settings.get("init") == "update":
        yield (
            "This model was updated. Errors, shares and top rows are those of its last batch, and "
            "any trends and groups are of all batches.",
            False,
        )
    if result.stability is None:
        yield "Stability was not measured, so another start may find other components.", False
    elif len(shaky := np.flatnonzero(result.stability.round(2) < STABLE)):
        advice = "Read them with care, or try fewer components."
        yield f"These components vary from one start to the next: {_listed(shaky)}. {advice}", True
    else:
        runs, least = result.settings["n_init"], result.stability.min()
        yield f"Every component recurs across {runs} starts (stability {least:.2f} or more).", False
    negligible_share, duplicate_cosine = 1e-4, 0.98
    if len(idle := np.flatnonzero(shares < negligible_share)):
        yield f"These components add next to nothing: {_listed(idle)}.", True
    if pairs := [f"{i} and {j}" for i, j in np.argwhere(np.triu(likeness) > duplicate_cosine)]:
        yield (
            f"These have much the same features, so fewer components may do: {_listed(pairs)}.",
            True,
        )


def _accuracy(result: Model) -> tuple[str, bool]:
    error, loss = result.relative_error, result.settings["loss"]
    explained = max(0.0, 1 - error**2)
    share = "over 99.9%" if explained > 0.999 else f"{explained:.1%}"
    text = (
        f"The model accounts for {share} of the data's sum of squares (relative error {error:.3g})."
    )
    if result.settings.get("mask") or result.settings.get("weights"):
        text += " That is over the observed entries, with their weights."
    if loss != "frobenius":
        text += f" It was fitted to another loss ({loss}), so this is only a rough guide."
    elif result._text and explained < 0.5:
        text += " A low share is usual for text, where a document has few of its topic's words."
    elif result.settings.get("symmetric") and explained < 0.5:
        text += " A low share is usual for a graph, where a node is linked to few of its community."
    # The sparser the data, the less any model explains. So only nothing at all is a sure sign.
    return text, loss == "frobenius" and explained < 1e-6
