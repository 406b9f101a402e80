"""For a wide H: W on the panels, then H on the workers, one block of its columns at a time.

H is packed, and nothing else of its size exists. Both half-steps are those of the other methods,
with no momentum. Under the Frobenius loss both are exact. Under KL, W takes a step of Newton's
method and H a multiplicative one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.deferred import Product
from dnmf._engine.packed import Moments, Packed, Rows, as_array, as_packed
from dnmf._engine.panels import as_sparse
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import inner
from dnmf._losses.divergence import Divergence, Parts
from dnmf._losses.touched import Touched
from dnmf._methods import balance
from dnmf._methods.final import Ending, Solved, SolveW, Totals, penalty_of
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Method, Start, Step
from dnmf._methods.old_rows import HeldRows
from dnmf._methods.problem import Problem
from dnmf._solvers.base import Penalty
from dnmf._solvers.exact import Exact
from dnmf._types import Array

_KL = Divergence(1.0, bold=True)


@dataclass(frozen=True)
class UpdateW:
    final: SolveW
    lengths: Array  # of the method's components, over those in `final`
    loadings: Loadings
    name = "update-W"
    is_packed = True

    def __sizeof__(self) -> int:
        return self.final.__sizeof__()

    def only(self, touched: Array) -> "UpdateW":
        return replace(self, final=self.final.only(touched))

    def __call__(self, work: Work) -> Totals:
        A, projection, kept = as_sparse(work.A), self.final.projection, self.loadings.recall(work)
        found, work.cache = projection.solve(A, work.workspace, kept[0] if kept else None), None
        if found.fitted is not None:
            A = replace(A, values=_KL.factors(A, found.fitted.astype(found.W.dtype))[0])
            self.loadings.store(work, found.W)
        W = found.W / self.lengths.astype(found.W.dtype)
        work.deferred = Product(A, W, projection.Ht.height)
        return self.final.totals(work, found)


class _Block(NamedTuple):
    rows: Rows
    product: float  # ⟨AᵀW, Hᵀ⟩, under the Frobenius loss
    held_losses: Array  # before and after


@dataclass(frozen=True)
class _UpdateBlock:
    """From a block of the pass's sums to that block of Hᵀ."""

    W: Moments  # with the held rows
    penalty: Penalty
    exact: Exact | None  # under the Frobenius loss
    before: Packed | None  # this block alone, if it is needed
    held: HeldRows | None  # for this block

    def __call__(self, sums: Array) -> _Block:
        Ht = np.zeros_like(sums) if self.before is None else as_array(self.before)
        total, losses = sums, np.zeros(2)
        if self.held:
            total, losses[0] = sums + self.held.sums(Ht), self.held.loss(Ht)
        if self.exact:
            Ht[:], used = 0, np.flatnonzero(total.any(axis=1))
            Ht[used] = self.exact(self.penalty.fold_cross(total[used]))
        else:
            _KL.rescale(Ht, Parts(total, self.W.sums), self.W.sums, self.penalty)
        losses[1] = self.held.loss(Ht) if self.held else 0
        return _Block(Rows.of(Ht), inner(sums, Ht), losses)


class Iterate(NamedTuple):
    Ht: Packed
    loadings: Loadings
    expected: float = np.inf  # under the Frobenius loss: the objective with the last W
    held_losses: Any = 0.0, 0.0  # at the last H, and at this one


State = Callable[[], Iterate]  # called only if the fit goes on, since it may have to update H


class Blockwise(Method[State]):
    """With an `ending`, each pass after the first solves the final W, so the fit can end there."""

    def __init__(self, problem: Problem, ending: Ending | None) -> None:
        super().__init__(problem)
        self._ending = ending

    def begin(self, start: Start) -> State:
        first = Iterate(as_packed(start.Ht), Loadings())
        return lambda: first

    def _may_end(self, now: Iterate) -> Ending | None:
        return self._ending if now.loadings.iteration > 1 else None

    def job(self, state: State) -> UpdateW:
        if ending := self._may_end(now := state()):
            return UpdateW(ending.job(now.Ht), ending.lengths(now.Ht), now.loadings)
        solve = SolveW(Touched(now.Ht, self.penalty_W, self.problem.loss))
        return UpdateW(solve, np.ones(self.settings.r), now.loadings)

    def update(self, state: State, totals: Totals) -> tuple[State, Step]:
        ending = self._may_end(now := state())
        lengths = ending.lengths(now.Ht) if ending else np.ones(self.settings.r)
        W = Moments(totals.gram / np.outer(lengths, lengths), totals.column_sums / lengths)
        later = cache(partial(self._updated, now, W))
        objective = totals.loss + totals.penalty + penalty_of(now.Ht, self.penalty_H)
        if not ending:
            return later, Step(later().Ht, totals.squared_error, objective + later().held_losses[0])
        objective += now.held_losses[1]
        # H's next update would gain no more than this one of W did.
        further, projection = max(now.expected - objective, 0), ending.projection(now.Ht)
        solved = Solved(projection, totals)
        return later, Step(
            projection.Ht, totals.squared_error, objective, further=further, solved=solved
        )

    def _updated(self, now: Iterate, W: Moments) -> Iterate:
        problem, product, held = self.problem, 0.0, np.zeros(2)
        assert problem.by_blocks is not None

        def parts(blocks: Iterator[_Block]) -> Iterator[Rows]:
            nonlocal product, held
            for block in blocks:
                product, held = product + block.product, held + block.held_losses
                yield block.rows

        blocks = problem.by_blocks(len(now.Ht.stashes), self._updates(now.Ht, W))
        Ht, loadings = Packed.of(parts(blocks), self.settings.r), now.loadings.next()
        H = Ht.moments
        expected = problem.squares / 2 - product + float(np.vdot(W.gram, H.gram)) / 2 + held[1]
        expected += self.penalty_W.from_sums(W.sums, W.gram.diagonal())
        expected += penalty_of(Ht, self.penalty_H)
        if not any(problem.penalties) or problem.held:  # held rows keep their scale
            return Iterate(Ht, loadings, expected, held)
        scale, change = balance.under_penalties(
            problem, (W.sums, W.gram.diagonal()), (H.sums, H.gram.diagonal())
        )
        return Iterate(Ht * scale, loadings.edited(*balance.edits(scale)), expected + change)

    def _updates(self, Ht: Packed, W: Moments) -> Iterator[_UpdateBlock]:
        held, exact = self.problem.held, None
        W = Moments(*map(np.add, W, held.moments)) if held else W
        if self.problem.loss.is_quadratic:
            exact = Exact(self.penalty_H.fold_gram(W.gram), self.dtype)
        for block in range(len(Ht.stashes)):
            before = Ht.block(block) if held or not exact else None
            yield _UpdateBlock(W, self.penalty_H, exact, before, held and held.block(block))
