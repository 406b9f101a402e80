"""A stage runs the loop on one problem, from one start or from several that share its passes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dnmf._methods.choice import method_for
from dnmf._methods.final import Ending
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._run.loop import Program, Run, iterate
from dnmf._run.moves import descend_and_move
from dnmf._run.stopping import Stop, is_hopeless
from dnmf._run.watching import Watch


@dataclass(frozen=True)
class Stage:
    """How to fit one problem: when to stop, how to report, and what to do with several starts.

    In a *race* only the best start is wanted, so those that cannot catch up are dropped early.
    """

    stop: Stop
    # The stage's name in progress reports. The main stage, which makes the history, has None.
    title: str | None = None
    sample: int | None = None  # the number of the sample that it fits, for the checkpoint
    moves: bool = False  # whether to try moves once a run has converged
    # Any price makes the stage a race. It is that of a pass for the other starts, once the first
    # start has converged.
    race_price: float | None = None
    ending: Ending | None = None  # lets a pass that may be the last solve the final W as well

    def run(self, problem: Problem, starts: list[Start], watch: Watch) -> list[Run]:
        """Fit the problem, and return a run for each start; after a race, the first and the best.

        The first start is never dropped, since a fit with one start would have returned it. The
        list `starts` is emptied to free memory, because each start is as large as H.
        """
        runs, given = [_run(problem, start, watch) for start in starts], starts[0].W
        starts.clear()

        def observe() -> list[int]:
            """After a pass: drop hopeless runs, report, and return the indices of ended runs."""
            best = leader(runs)
            for run in runs[1:] if self.race_price else ():
                run.reason = run.reason or self._reason_to_leave(run, runs[0], best)
            if report(best):
                for run in runs:
                    run.end("callback")
            return [number for number, run in enumerate(runs) if run.reason]

        with watch.over(runs, self.title, self.sample) as report:
            iterate(problem, list(map(self._program, runs)), observe, given)
        return list(dict.fromkeys([runs[0], leader(runs)])) if self.race_price else runs

    def _program(self, run: Run) -> Program:
        if self.moves:
            run.end((yield from descend_and_move(run, self.stop)))
        else:
            run.end((yield from run.descend(self.stop, self.ending, self.stop.likely_ends())))

    def _reason_to_leave(self, run: Run, first: Run, best: Run) -> str | None:
        """Return why a start other than the first is to leave the race, if it is."""
        price = self.race_price or 1
        if run is not best and is_hopeless(run, best.level, self.stop.window, patience=30):
            return "dropped"
        # Once the first start has converged, each read of A serves only the others, so they must
        # gain enough to pay its whole price.
        is_costly = first.reason == "tol" and price > 1
        return "tol" if is_costly and self.stop.has_levelled_off(run, price) else None


def leader(runs: Sequence[Run]) -> Run:
    """Return the run that has reached the lowest objective."""
    return min(runs, key=lambda run: run.level)


def _run(problem: Problem, start: Start, watch: Watch) -> Run:
    if problem.settings.r > (r := start.Ht.shape[1]):  # `select_rank` has starts of lower ranks
        problem = replace(problem, settings=replace(problem.settings, r=r))
    return Run(method_for(problem.settings)(problem), start, watch.clock)
