"""What an updated model remembers of its kept columns: the tallies of all rows so far."""

from dataclasses import replace
from typing import Any

import numpy as np

from dnmf._compact import changed
from dnmf._errors import warn
from dnmf._formats.readers.notes import some
from dnmf._model.comparison import Comparison
from dnmf._model.model import Model
from dnmf._model.prevalence import is_small, tallies_of
from dnmf._model.tallies import Tally, stored_fields


def with_history(old: Model, new: Model, found: Comparison, W: Any) -> Any:
    """Return the new model with the tallies of its own rows added to those of the old model.

    A component that has no match in `found` is of a new subject, so its history begins now. `W` is
    as for `tallies_of`.
    """
    before = tallies_of(old)
    batch = tallies_of(new, W, also=before)
    moves = np.zeros((old._r, new._r))
    for i, j, _ in found.matches:
        moves[i, j] = 1
    both = {
        name: replace(each, sums=each.sums @ moves, squares=each.squares @ moves)
        for name, each in before.items()
    }
    lost = {*old._untallied, *_left_out(old, before), *(set(_left_out(new, batch)) - both.keys())}
    for name, earlier in both.items():
        if (own := batch.get(name)) and own.groups and own.is_time == earlier.is_time:
            both[name] = _added(earlier, own)
        elif own and not earlier.groups:
            both[name] = own
        else:
            warn(
                f"This batch is left out of the model's history of {name!r}, since that column is "
                "missing or empty in it, or has another type or too many values."
            )
    if full := [name for name, each in both.items() if not is_small(each.is_time, each.groups)]:
        warn(
            f"The model no longer keeps the history of {some(full)}, which has too many values "
            "now. Its `prevalence` is of the last batch alone."
        )
    lost.update(full)
    tallies = {name: each for name, each in (batch | both).items() if name not in lost}
    summary = (new._summary or {}) | ({"untallied": sorted(lost)} if lost else {})
    return changed(new, _summary=summary, **stored_fields(tallies))


def _left_out(model: Model, tallies: dict[str, Tally]) -> list[str]:
    """Return the kept columns that have values but no tally."""
    fields = model._kept.blank.schema if model._kept else ()
    return [each.name for each in fields if each.name not in tallies and str(each.type) != "null"]


def _added(earlier: Tally, later: Tally) -> Tally:
    """Add tallies whose groups may have other types. Where those differ, both become text."""
    # pandas makes floats of whole numbers if one of them is missing.
    whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in later.groups]
    later = later.regrouped(whole)
    if len({type(group) for each in (earlier, later) for group in each.groups}) > 1:
        earlier, later = (each.regrouped(list(map(str, each.groups))) for each in (earlier, later))
    return earlier + later
