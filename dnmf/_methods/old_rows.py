"""The rows that a model has seen, as a few stand-ins beside a batch of new ones.

They are mixtures of its components. Their own W is free, as that of the old rows would be. So an
old component can merge into others, at its true cost.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine import sums
from dnmf._engine.panels import DensePanel
from dnmf._engine.partitions import Job, Work
from dnmf._kernels.workspace import Workspace
from dnmf._losses.base import Projection
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._types import Array


@dataclass(frozen=True)
class _Group:
    """Stand-ins whose terms, penalties included, all count `repeats` times."""

    work: Work
    repeats: float
    counts: Array  # of the old rows that each stands for
    scale: Array  # what each was multiplied by, for the rest of its count

    def total(self, job: Job[Any]) -> Any:
        work = self.work
        work.workspace = Workspace()
        total = sums.combine([sums.accumulate(None, job(work), work.workspace)])
        return sums.repeated(total, self.repeats)


@dataclass(frozen=True)
class OldRows:
    groups: list[_Group]
    count: float

    @classmethod
    def of(
        cls,
        batch: Problem,
        Ht: Array,
        gram: Any,
        summary: dict[str, Any],
        kept: float,
        column_weights: Array | None,
    ) -> "OldRows":
        """`kept` is the weight that they keep. `column_weights` are those that H does not hold."""
        loss, penalty, top, groups = batch.loss, batch.penalties[0], batch.shape[0], []
        W, counts = loss.stand_ins(gram, np.array(summary["sums"]), summary["rows"])
        W, counts = W[kept * counts > 0], kept * counts[kept * counts > 0]
        # A weight or a scale multiplies a row's loss, but not its penalty. So with a penalty, the
        # nearest power of √2 is taken out of each count, to multiply all of the row's terms.
        repeats = 2 ** (np.round(2 * np.log2(counts)) / 2 * batch.settings.is_penalized)
        power = None if loss.weighted else loss.weight_power
        for repeat in np.unique(repeats).tolist():
            own = repeats == repeat
            rest = counts[own, None] / repeat
            scale = rest ** (power or 0)
            rows = W[own] * scale
            values, weights = rows @ Ht.T, None
            if power is None:
                observed = summary["density"] if column_weights is None else column_weights
                weights = rest * observed * ((values > 0) | (not loss.refuses_zeros))
            # A penalty made the old fit smaller than its data, and must not shrink it again.
            stiffness = (loss.stiffness(values) * (1 if weights is None else weights)).sum(axis=1)
            pull = (rows * penalty.gradient(rows)).sum(axis=1)
            values *= 1 + (pull / np.where(stiffness > 0, stiffness, np.inf))[:, None]
            panel = DensePanel(values=values, weights=weights).expanded(batch.dtype)
            groups.append(
                _Group(Work(panel, slice(top, top + len(rows))), repeat, counts[own], scale)
            )
            top += len(rows)
        return cls(groups, kept * summary["rows"])

    def below(self, batch: Problem) -> Problem:
        """The problem of both."""

        def run(job: Job[Any], /, **options: Any) -> Any:
            return sums.combine([batch.run(job, **options), *(g.total(job) for g in self.groups)])

        surveying = Surveying(batch.settings.r)
        survey = sums.combine([batch.survey, *(group.total(surveying) for group in self.groups)])
        # The penalty on H grows with the number of rows, so it must count the old ones.
        alpha_H = batch.settings.alpha_H * (batch.shape[0] + self.count) / survey.rows
        settings = replace(batch.settings, alpha_H=alpha_H)
        return replace(batch, run=run, survey=survey, settings=settings)

    def sums(self, projection: Projection) -> tuple[Array, Array]:
        """WᵀW and W's column sums over the old rows, under a new H."""
        r = projection.Ht.shape[1]
        gram, totals = np.zeros((r, r)), np.zeros(r)
        for group in self.groups:
            W = projection.rows(group.work.A, Workspace()) / group.scale
            gram += W.T * group.counts @ W
            totals += group.counts @ W
        return gram, totals
