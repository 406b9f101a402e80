"""The rows that a model has seen, as a few stand-ins beside a batch of new ones.

They are mixtures of its components. Their own W is free, as that of the old rows would be, and
bears the old rows' penalty. But a strong penalty would use that freedom to turn H towards these few
rows, where the real ones lie all around. Then their W is held, and only a move has it solved again.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine import sums
from dnmf._engine.packed import Moments, Packed, as_array
from dnmf._engine.panels import DensePanel
from dnmf._engine.partitions import Work
from dnmf._kernels.workspace import Workspace
from dnmf._losses.base import Loss
from dnmf._losses.divergence import Divergence
from dnmf._losses.stand_ins import ratio
from dnmf._methods.loadings import Loadings
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array


@dataclass(frozen=True)
class _StandIns:
    W: Array
    loss: Loss
    on_H: Penalty
    fixed: int
    weights: Array | None

    def panel(self, Ht: Array) -> DensePanel:
        """On these columns of the old H."""
        values, weights = self.W @ Ht.T, self.weights
        if weights is not None:
            weights = weights * ((values > 0) | (not self.loss.refuses_zeros))
        if self.on_H:
            # This penalty has shrunk H once, and would do so again if the stand-ins were fitted
            # exactly. So they are raised until the loss pulls H up as hard as it is pulled down.
            gradient = self.on_H.gradient(Ht) * (Ht > 0) * (np.arange(len(self.W)) >= self.fixed)
            slopes = np.linalg.lstsq(self.W.T, gradient.T, rcond=1e-4)[0]
            stiffness = self.loss.stiffness(values) * (1 if weights is None else weights)
            values *= np.maximum(1 + ratio(slopes * values, stiffness), 0.5)
        return DensePanel(values=values, weights=weights).expanded(Ht.dtype)


@dataclass(frozen=True)
class HeldRows:
    """The stand-ins beside a packed H. Their W is held, and they are made a block at a time."""

    stand_ins: _StandIns
    Ht: Packed  # the old one
    W: Array

    @property
    def moments(self) -> Moments:
        return Moments(gram_of(self.W), self.W.sum(axis=0))

    def block(self, number: int) -> "HeldRows":
        return replace(self, Ht=self.Ht.block(number))

    @cached_property
    def _panel(self) -> DensePanel:
        return self.stand_ins.panel(as_array(self.Ht))

    @property
    def _loss(self) -> Divergence:
        return Divergence(self.stand_ins.loss.beta)

    def sums(self, Ht: Array) -> Array:
        """Their term of the pass's sums."""
        A = self._panel
        values = A.values if self._loss.is_squared else self._loss.factors(A, self.W @ Ht.T)[0]
        return values.T @ self.W

    def loss(self, Ht: Array) -> float:
        fitted = self.W @ Ht.T
        return self._loss.misfit(self._panel, fitted, float(fitted.sum(dtype=np.float64))).loss


class OldRows:
    def __init__(
        self,
        batch: Problem,
        Ht: Array,
        gram: Any,
        summary: dict[str, Any],
        kept: float,
        column_weights: Array | None,
        is_held: bool,
    ) -> None:
        """`kept` is the weight that they keep. `column_weights` are those that H does not hold."""
        loss, settings, totals = batch.loss, batch.settings, np.array(summary["sums"])
        self._batch, self._Ht, self._count = batch, Ht, kept * summary["rows"]
        self._gram, self._totals, self._is_held = kept * gram, kept * totals, is_held
        W, counts = loss.stand_ins(gram, totals, summary["rows"])
        # Each row counts so often through its scale, or else through weights.
        self._counts, power = kept * counts[:, None], None if loss.weighted else loss.weight_power
        self._scale = self._counts ** (power or 0)
        self._W = W * self._scale
        # Typical rows have other sums than the real ones, by these factors.
        own = (self._counts * np.array([W**2, W])).sum(axis=1)
        true = np.array([self._gram.diagonal(), self._totals])
        self._shortfall = np.where(own > 0, ratio(true, own), 1) ** np.c_[[0.5, 1]]
        observed = summary["density"] if column_weights is None else column_weights
        on_H = settings.penalties((self._count, len(Ht)))[1]
        weights = self._counts * observed if power is None else None
        self._stand_ins = _StandIns(self._W, loss, on_H, settings.fixed, weights)
        rows = slice(batch.shape[0], batch.shape[0] + len(W))
        self._work = Work(self._stand_ins.panel(Ht), rows)
        if is_held:
            Loadings(iteration=0).store(self._work, self._W.astype(batch.dtype))

    def with_batch(self) -> Problem:
        batch = self._batch

        def run(job: Any, /, **options: Any) -> Any:
            return sums.combine([batch.run(job, **options), self._total(job)])

        survey = sums.combine([batch.survey, self._total(Surveying(batch.settings.r))])
        norm = float(np.sqrt(batch.squares + np.vdot(self._gram, gram_of(self._Ht))))
        return self._counted(replace(batch, run=run, survey=survey, norm=norm))

    def beside(
        self, whole: Problem, old: Packed, Ht: Array, has_moved: bool
    ) -> tuple[Problem, Array]:
        """The batch on all columns, once a few of them have this H; and that H at the old sizes.

        A penalty on so few columns is no guide to a component's size.
        """
        scale = self._shrinkage(Ht)
        Ht = Ht * np.where(scale > 0, scale, 1).astype(Ht.dtype)
        W = self._W if self._is_held and not has_moved else self._solved(Ht)
        held = HeldRows(self._stand_ins, old, W.astype(Ht.dtype))
        return self._counted(replace(whole, held=held)), Ht

    def _counted(self, problem: Problem) -> Problem:
        """The penalty on H grows with the number of rows, so it must count the old ones."""
        alpha_H = problem.settings.alpha_H * (self._batch.shape[0] + self._count) / problem.shape[0]
        return replace(problem, settings=replace(problem.settings, alpha_H=alpha_H))

    def sums(self, Ht: Array, has_moved: bool) -> tuple[Array, Array]:
        """WᵀW and W's column sums over the old rows, under a new H."""
        if self._is_held and not has_moved:
            scale = self._shrinkage(Ht)
            return self._gram * np.outer(scale, scale), self._totals * scale
        return self._sums_of(self._solved(Ht))

    def _shrinkage(self, Ht: Array) -> Array:
        return ratio(np.linalg.norm(self._Ht, axis=0), np.linalg.norm(Ht, axis=0))

    def _solved(self, Ht: Array) -> Array:
        return self._batch.loss.projection(Ht, Penalty()).rows(self._work.A, Workspace())

    def _total(self, job: Any) -> Any:
        work, loadings = self._work, getattr(job, "loadings", None)
        work.workspace = Workspace()
        if loadings and self._batch.settings.is_penalized:
            (W,) = (self._is_held and loadings.recall(work)) or [self._solved(job.Ht)]
            loadings.store(work, W)
            term = job.terms(work, W)
            if gradients := term.gradients:  # this W is not meant to be stationary
                term = term._replace(gradients=gradients._replace(violations=np.zeros(2)))
        else:
            term = job(work)
        total = sums.combine([sums.accumulate(None, term, work.workspace)])
        if not loadings or total.column_sums is None:
            return total
        # Penalties and moves are judged by these sums, so they must be the old rows' own. Under
        # the plain squared error, the stand-ins were made to have that WᵀW.
        gram, totals = self._sums_of(work.cache[1][0])
        gram = total.gram if self._batch.loss.is_quadratic else gram
        return total._replace(column_sums=totals, gram=gram)

    def _sums_of(self, W: Array) -> tuple[Array, Array]:
        """Those of the old rows, if the stand-ins' W is this one."""
        W = ratio(W, self._scale)
        gram = W.T @ (self._counts * W) * np.outer(*[self._shortfall[0]] * 2)
        return gram, (self._counts * W).sum(axis=0) * self._shortfall[1]
