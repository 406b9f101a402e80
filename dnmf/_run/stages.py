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
    stop: Stop
    title: str | None = None  # for the progress; None for the stage that makes the history
    sample: int | None = None  # the number of the sample that it fits, for the checkpoint
    moves: bool = False  # whether to try moves once a run has converged
    # If only the best start is wanted: the price of a pass for the others once the first has ended.
    race_price: float | None = None
    ending: Ending | None = None  # lets a pass that may be the last solve the final W as well

    def run(self, problem: Problem, starts: list[Start], watch: Watch) -> list[Run]:
        """Return a run for each start, or of a race the first and the best.

        The first stays in a race to its end, since a fit with one start would have returned it.
        The list of starts is emptied, because each is as large as H.
        """
        runs, given = [_run(problem, start, watch) for start in starts], starts[0].W
        starts.clear()

        def observe() -> list[int]:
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
        is_dear = first.reason == "tol" and price > 1  # each read is now for the others alone
        return "tol" if is_dear and self.stop.has_levelled_off(run, price) else None


def leader(runs: Sequence[Run]) -> Run:
    return min(runs, key=lambda run: run.level)


def _run(problem: Problem, start: Start, watch: Watch) -> Run:
    if problem.settings.r > (r := start.Ht.shape[1]):  # as `select_rank` tries several
        problem = replace(problem, settings=replace(problem.settings, r=r))
    return Run(method_for(problem.settings)(problem), start, watch.clock)
