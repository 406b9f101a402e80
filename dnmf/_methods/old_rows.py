"""In an update, r synthetic rows stand in for all the rows that the model has seen.

These *stand-ins* are mixtures of the model's components. Each pass runs its job on them too, on the
driver, so they are one further term in every method's sums.

Their own W is normally updated like any other, and bears the old rows' penalty. But a strong
penalty would use that freedom to turn H towards these few rows, whereas the real ones lie all
around. In that case their W is *held*: it stays constant, and is solved again only after a
component has been moved.

The old rows have two weights for each component. The *faded* one is what `forget` leaves of them,
and decides whether a new subject may take the component. The other is at least as large, and holds
the component in place for as long as the new rows show no change in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine import sums
from dnmf._engine.deferred import deferring
from dnmf._engine.factor import Factor
from dnmf._engine.panels import DensePanel, Panel, as_sparse
from dnmf._engine.partitions import Work
from dnmf._kernels.workspace import Workspace
from dnmf._losses.base import Loss
from dnmf._losses.stand_ins import ratio
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import WStep
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying, heavy_rows
from dnmf._solvers.base import Penalty
from dnmf._types import Array


class Summary(NamedTuple):
    """What a model has recorded of its rows, less what earlier updates have forgotten."""

    rows: float  # their number
    gram: Array  # WᵀW
    sums: Array  # of W's columns
    observed: Any  # an entry's weight: an array of column weights, or the share that was observed
    is_held: bool  # whether the penalty is so strong that the stand-ins' W is to be held
    recent: Array  # the share of each component's weight that is left if `forget` applies in full

    def weighed(self, weights: Array) -> "Summary":
        """Return the summary of these rows with a weight for each component's part in them."""
        sums = weights * self.sums
        share = sums.sum() / self.sums.sum() if self.sums.any() else weights.mean()
        gram = self.gram * np.sqrt(np.outer(weights, weights))
        return self._replace(rows=self.rows * float(share), gram=gram, sums=sums)


@dataclass(frozen=True)
class _StandIns:
    """A step that computes the stand-ins' values, transposed, from some rows X of the old Hᵀ."""

    W: Array  # the stand-ins' rows of W
    loss: Loss
    on_H: Penalty
    fixed: int
    counts: Array | None  # each stand-in's weight, or None if that is multiplied into `W`

    def __call__(self, rows: slice, out: Array, X: Array, observed: Array) -> None:
        values = self.W @ X.T
        if self.on_H:
            # This penalty has shrunk H once, and would do so again if the stand-ins were fitted
            # exactly. So they are raised until the loss pulls H up as hard as it is pulled down.
            gradient = self.on_H.gradient(X) * (X > 0) * (np.arange(len(self.W)) >= self.fixed)
            slopes = np.linalg.lstsq(self.W.T, gradient.T, rcond=1e-4)[0]
            weights = 1 if self.counts is None else self.counts * observed
            # The correction is only of first order, so it may at most halve a value.
            values *= np.maximum(
                1 + ratio(slopes * values, self.loss.stiffness(values) * weights), 0.5
            )
        out[:] = values.T


class OldRows:
    """The stand-ins of one update, and the cache of their W."""

    def __init__(
        self, batch: Problem, Ht: Factor, old: Summary, weights: Array, faded: Array
    ) -> None:
        """Make the stand-ins from the model's `Ht`, which must be on the batch's columns.

        `weights` are those that the old rows keep in this update, one for each component. `faded`
        has those that `forget` alone would leave them.
        """
        loss, settings, kept = batch.loss, batch.settings, float(weights.max())
        old = old.weighed(weights / kept) if kept else old
        self.batch, self._Ht, self.count = batch, Ht, kept * old.rows
        self.weights, self._faded = weights, faded
        self.next_weights: Array | None = None  # set if the fit is to be repeated with these
        self._gram, self._totals, self._is_held = kept * old.gram, kept * old.sums, old.is_held
        W, counts = loss.stand_ins(old.gram, old.sums, old.rows)
        # Each stand-in represents a number of old rows. Where the loss allows it, the row is scaled
        # to that effect. Otherwise it gets weights.
        self._counts, power = kept * counts[:, None], None if loss.weighted else loss.weight_power
        # Old rows with gaps count for less, even if this batch has none and so needs no weights.
        self._scale = (self._counts * np.mean(old.observed)) ** (power or 0)
        self._is_weighted = power is None
        # The stand-ins' W does not reproduce the old rows' column norms and column sums exactly.
        # `_shortfall` has the factors that correct each of the two.
        own = (self._counts * np.array([W**2, W])).sum(axis=1)
        true = np.array([self._gram.diagonal(), self._totals])
        self._shortfall = np.where(own > 0, ratio(true, own), 1) ** np.c_[[0.5, 1]]
        self._observed = np.broadcast_to(old.observed, len(Ht))
        on_H, counts = settings.penalties((self.count, len(Ht)))[1], self._counts
        fill = _StandIns(W * self._scale, loss, on_H, settings.fixed, None if power else counts)
        self._values = batch.blocking.make(len(W), fill, Ht, self._observed)[0]
        # The stand-ins are as large as H, so they are cut into panels that each take at most an
        # eighth of the driver's memory.
        step = int(max(batch.part.engine.driver.room / 8 / len(Ht) / batch.dtype.itemsize, 1))
        self._groups = [slice(i, min(i + step, len(W))) for i in range(0, len(W), step)]
        self._caches: list[Any] = [None] * len(self._groups)
        self.hold(fill.W)

    def hold(self, W: Array) -> None:
        """Set the stand-ins' W for the next run, if their W is held. Otherwise do nothing."""
        for i, group in enumerate(self._groups if self._is_held else ()):
            self._caches[i] = Loadings(iteration=0).stored(W[group].astype(self.batch.dtype))

    @property
    def recent(self) -> Array:
        """The faded weights, as shares of those that are in use."""
        return np.where(self.weights > self._faded, ratio(self._faded, self.weights), 1)

    def discounts(self, Ht: Factor, gram_W: Array) -> Array:
        """Return the share of each component's usefulness that is left under the faded weights."""
        if (self.recent == 1).all():
            return self.recent
        old = self.sums(Ht, has_moved=False)[0].diagonal()
        return 1 - (1 - self.recent) * np.minimum(ratio(old, gram_W.diagonal()), 1)

    def ask_to_fade(self, components: Array) -> bool:
        """Give these components their faded weights in `next_weights`, so that they can be moved.

        Return False if they have those weights already.
        """
        if (self.recent[components] < 1).any():
            self.next_weights = self.weights.copy()
            self.next_weights[components] = self._faded[components]
        return self.next_weights is not None

    def with_batch(self) -> Problem:
        """Return the problem of the batch and the stand-ins together."""
        batch = self.batch
        most = heavy_rows(batch.settings.r, batch.blocking, are_dense=True)
        survey = self.added_to(batch.survey, Surveying(most, signed=True))
        norm = float(np.sqrt(batch.squares + np.vdot(self._gram, self._Ht.gram)))
        # The penalty on H grows with the number of rows, so it must count the old ones.
        alpha_H = batch.settings.alpha_H * (batch.shape[0] + self.count) / survey.rows
        part = replace(batch.part, old_rows=self)
        settings = replace(batch.settings, alpha_H=alpha_H)
        return replace(batch, part=part, survey=survey, settings=settings, norm=norm)

    def added_to(self, of_batch: Any, job: Any) -> Any:
        """Run a job on the stand-ins, and return its total together with that of the batch."""
        batch, workspace = self.batch, Workspace()
        total: Any = None
        deferred = deferring(batch.blocking.height, batch.part.engine.driver.room / 8)
        for i, (group, A) in enumerate(self._panels()):
            rows = slice(batch.shape[0] + group.start, batch.shape[0] + group.stop)
            work = Work(A, rows, workspace, cache=self._caches[i])
            total = sums.accumulate(total, deferred(self._term(job, work)), workspace)
            self._caches[i] = work.cache
        if isinstance(job, WStep) and total.column_sums is not None:
            # Penalties and moves are judged by these sums, so they must be those of the real old
            # rows. Under the plain Frobenius loss, the stand-ins already have the right WᵀW.
            gram, totals = self._sums_of(np.vstack([each.arrays[0] for each in self._caches]))
            gram = total.gram if batch.loss.is_quadratic else gram
            total = total._replace(column_sums=totals, gram=gram)
        return sums.combine([of_batch, sums.combine([total])])

    def _term(self, job: Any, work: Work) -> Any:
        """Return a job's term for one panel of stand-ins."""
        if not (isinstance(job, WStep) and self.batch.settings.is_penalized):
            return job(work)
        # The real rows' W has been penalized already, so the stand-ins get no penalty.
        (W,) = (self._is_held and job.loadings.recall(work)) or [self._solved(job.Ht, work.A)]
        job.loadings.store(work, W)
        term = job.terms(work, W)
        if gradients := term.gradients:  # this W ignores the penalty, so it is not stationary
            term = term._replace(gradients=gradients._replace(violations=np.zeros(2)))
        return term

    def W(self, Ht: Factor) -> Array:
        """Return the stand-ins' best W for a new H, with no penalty."""
        return np.vstack([self._solved(Ht, A) for _, A in self._panels()])

    def sizes(self, Ht: Factor) -> Array:
        """Return each component's norm in the old H, divided by its norm in a new one.

        These scales bring the new components back to their old norms. They also convert a held W to
        the new H.
        """
        return np.sqrt(ratio(self._Ht.squares, Ht.squares))

    def sums(self, Ht: Factor, has_moved: bool) -> tuple[Array, Array]:
        """Return WᵀW and W's column sums over the old rows, under a new H."""
        if self._is_held and not has_moved:
            scale = self.sizes(Ht)
            return self._gram * np.outer(scale, scale), self._totals * scale
        return self._sums_of(self.W(Ht))

    def _solved(self, Ht: Factor, A: Panel) -> Array:
        return self.batch.loss.projection(Ht, Penalty()).rows(A, Workspace())

    def _sums_of(self, W: Array) -> tuple[Array, Array]:
        """Return the old rows' WᵀW and column sums, estimated from this W of the stand-ins."""
        W = ratio(W, self._scale)
        gram = W.T @ (self._counts * W) * np.outer(*[self._shortfall[0]] * 2)
        return gram, (self._counts * W).sum(axis=0) * self._shortfall[1]

    def _panels(self) -> Iterator[tuple[slice, Panel]]:
        for group in self._groups:
            yield group, self._all if len(self._groups) == 1 else self._panel(group)

    @cached_property
    def _all(self) -> Panel:
        return self._panel(self._groups[0])

    def _panel(self, group: slice) -> Panel:
        loss, weights = self.batch.loss, None
        values = np.hstack([X[:, group].T.copy() for _, X in self._values.blocks()])
        if self._is_weighted:
            weights = (
                self._counts[group] * self._observed * ((values > 0) | (not loss.refuses_zeros))
            )
        A = DensePanel(values=values, weights=weights).expanded(self.batch.dtype)
        # Under KL each stand-in is one component, and its many zeros are best left out.
        return as_sparse(A) if loss.sums_zeros_at_once and not loss.is_quadratic else A
