"""What a model remembers of its rows, from one update to the next."""

from typing import Any

import numpy as np

from dnmf._compact import changed
from dnmf._engine.stream import stream
from dnmf._errors import warn
from dnmf._formats.frequencies import REMEMBERED
from dnmf._kernels.elementwise import column_sums
from dnmf._losses.stand_ins import ratio
from dnmf._methods.old_rows import Summary
from dnmf._model.model import Model
from dnmf._solvers.base import gram_of

_FEW_ROWS = 20  # for each component: an update warns if `forget` leaves fewer


def summarized(model: Model) -> Model:
    """Return the model with a summary of its rows.

    A model that dnmf 0.1 saved has none, so the summary is then computed from its W.
    """
    if model._summary is not None:
        return model
    if not model._W.shape[0]:
        raise ValueError("This model has kept nothing of its rows. Fit it again.")
    gram, totals = np.zeros((model._r,) * 2), np.zeros(model._r)
    for _, _, W in stream(model.W):
        gram += gram_of(W.astype(np.float64))
        totals += column_sums(W)
    summary = {"rows": model._W.shape[0], "sums": totals.tolist(), "density": 1.0, "batches": []}
    return changed(model, _gram=gram, _summary=summary)


def summary_of(model: Model, is_scaled: bool) -> Summary:
    """Return what the model knows of its old rows, from which their stand-ins are made.

    `is_scaled` says that any weights of columns have been multiplied into A and H.
    """
    old, weights = model._summary or {}, None if is_scaled else model._column_weights
    observed = old["density"] if weights is None else weights
    # Under a strong penalty the stand-ins' W is held fixed, as `old_rows` explains. A penalty of
    # under 1% of the loss is too weak to need that.
    is_held = model.objective > 1.01 * model.loss
    sums, recent = np.array(old["sums"]), np.array(old.get("recent", np.ones(model._r)))
    return Summary(old["rows"], np.asarray(model._gram), sums, observed, is_held, recent)


def joined(old: Model, new: Model, kept: float, past: Summary) -> dict[str, Any]:
    """Return the summary of the old model's rows and of the batch, which `new` was fitted to.

    `past` has the old rows under the new H, with their new weights. `kept` is 1 − `forget`.
    """
    before, batch = old._summary or {}, new._summary or {}
    rows, squares = (past.rows, batch["rows"]), past.gram.diagonal()
    recent_rows = kept * before.get("recent_rows", before["rows"]), batch["rows"]
    old_share = ratio(squares, squares + np.diagonal(np.asarray(new._gram)))
    both: dict[str, Any] = batch | {
        "rows": sum(rows),
        "sums": (batch["sums"] + past.sums).tolist(),
        "density": float(np.average([before["density"], batch["density"]], weights=rows)),
        "batches": [*before["batches"], *batch["batches"]][-REMEMBERED:],
        "recent": (1 - (1 - past.recent) * old_share).tolist(),
        "recent_rows": sum(recent_rows),
        "coverage": float(np.average([old._coverage or 0, batch["coverage"]], weights=recent_rows)),
    }
    if "peaks" in both and "peaks" in before:  # the data's scale is that of all rows so far
        both["peaks"][:2] = map(max, both["peaks"][:2], before["peaks"])
    return both


def warn_of_few_rows(rows: float, forget: float, r: int) -> None:
    if rows < _FEW_ROWS * r:
        warn(
            f"With forget={forget:g}, the model's {r} components are judged by about {rows:,.0f} "
            f"recent rows, where they need {_FEW_ROWS * r:,}. A small one may be taken for unused "
            "and lose its place. Lower `forget` or r, or update with larger batches."
        )
