"""How well a rank predicts entries that its fit has not seen, by bi-cross-validation.

Some rows and some columns are held out. A fit of the rest gives loadings to the held-out rows and
weights to the held-out columns, and their product predicts the block where the two cross. No
entry of that block has been seen, so a rank that only fits noise makes the prediction worse.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.panels import SparsePanel
from dnmf._engine.partitions import Work
from dnmf._inputs.opening import Data, open_engine, problem_of
from dnmf._kernels.elementwise import column_sums
from dnmf._losses.divergence import Divergence
from dnmf._losses.estimate import Estimate
from dnmf._losses.shrinkage import Shrinkage
from dnmf._methods.final import SolveW
from dnmf._run import plan
from dnmf._run.watching import Watch
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array

_LEAST = 1e-3  # of the mean entry: what a prediction counts as, where 0 would cost without bound


@dataclass(frozen=True)
class _Score:
    Ht: Array
    loss: Divergence
    least: float
    name = "score"

    def __call__(self, work: Work) -> float:
        A, W = work.A.expanded(self.Ht.dtype), np.asarray(work.given, self.Ht.dtype)
        if self.loss.is_squared and A.weights is None:
            # A component that lives in a held-out column is magnified from the little that is seen
            # of it. No fit of all columns does that, so a row counts no worse than zeros would.
            gains = (W * (2 * A.times(self.Ht) - W @ gram_of(self.Ht))).sum(axis=1, keepdims=True)
            W = W * (gains > 0)
        fitted, mass = A.fitted(W, self.Ht), float(column_sums(W) @ column_sums(self.Ht))
        if not self.loss.is_squared:
            lift = np.maximum(self.least - fitted, 0) * (A.values > 0)
            fitted, mass = fitted + lift, mass + lift.sum()
        loss = self.loss.misfit(A, fitted, mass).loss
        if self.loss.is_squared and isinstance(A, SparsePanel) and A.weights is None:
            loss += float(np.vdot(gram_of(W), gram_of(self.Ht))) / 2
        return loss


def errors(data: Data, rows: Array, columns: Array, ranks: list[int], settings: Settings) -> Array:
    """Each rank's loss on one held-out block. The ranks share their start and their passes."""

    @contextmanager
    def block(down: Array, across: Array, flip: bool = False, **more: Any) -> Iterator[Engine]:
        def cut(whole: Any) -> Any:
            return whole[down][:, across].T if flip else whole[down][:, across]

        A, weights = cut(data.array), None if data.weights is None else cut(data.weights)
        with open_engine(replace(data, array=A, weights=weights), replace(settings, **more)) as own:
            yield own

    def solved(engine: Engine, Ht: Any, penalty: Penalty, shrinkage: Shrinkage | None) -> Array:
        projection = Estimate(engine.blocking.of(Ht), shrinkage).projection(
            settings.divergence, penalty
        )
        return np.vstack(engine.run(SolveW(projection, gather=True)).W)

    shared = replace(settings, n_init=plan.runs_at_once(settings.r, len(ranks)))
    with block(~rows, ~columns, n_init=shared.n_init) as seen:
        if not (problem := problem_of(seen, shared)).squares:
            return np.zeros(len(ranks))
        runs = plan.ranks(problem, ranks, Watch())
        (on_W, on_H), found = problem.penalties, []
        loss = Divergence(settings.divergence.beta, settings.is_weighted)
        least = _LEAST * problem.survey.total / problem.survey.weight
        with (
            block(rows, ~columns) as new_rows,
            block(~rows, columns, flip=True) as new_columns,
            block(rows, columns) as hidden,
        ):
            for run in runs:
                own = run.best.shrinkage
                mirrored = own and own._replace(W=own.H, H=own.W)
                Ht = solved(new_columns, solved(seen, run.best.Ht, on_W, own), on_H, mirrored)
                W = solved(new_rows, run.best.Ht, on_W, own)
                found.append(hidden.run(_Score(Ht.astype(float), loss, least), given=W))
    return np.maximum(found, 0)
