"""A stage turns an H into a better H. It has a problem, a start, a stop rule and a price."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dnmf._methods.choice import made_for
from dnmf._methods.final import Ending
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._methods.starts import on_columns_of
from dnmf._run.loop import Program, Run, iterate
from dnmf._run.moves import descend_and_move
from dnmf._run.parts import Part
from dnmf._run.stopping import Stop, is_hopeless
from dnmf._run.watching import Watch

_PATIENCE = 30  # passes at its present pace in which a rival must be able to catch up


@dataclass(frozen=True)
class Stage:
    part: Part
    start: Callable[[Sequence[Start], Problem], Sequence[Start]]  # from what earlier stages left
    stop: Stop
    title: str | None = None  # for the progress; None for the stage that makes the history
    sample: int | None = None  # the number of the sample, if it fits one
    is_worthwhile: Callable[[Run], bool] = lambda earlier: True
    moves: bool = False
    is_race: bool = False  # whether only the best of its starts is wanted
    overtime: float = 1  # in a race: the price of a pass after the first start has ended
    ending: Ending | None = None  # lets a pass that may be the last solve the final W as well


def follow(
    stages: Sequence[Stage], watch: Watch, starts: Sequence[Start] = ()
) -> tuple[list[Run], Sequence[Start]]:
    """Run the stages in turn. Return the last one's runs, and the starts that they leave."""
    runs: list[Run] = []
    sampled: Run | None = None  # the best run on the latest sample
    rehearsal: list[float] | None = None  # its levels, if they show an end
    for stage in stages:
        if sampled and not stage.is_worthwhile(sampled):
            continue
        with stage.part() as view:
            if view is None:
                continue
            stop = stage.stop
            if stage.ending and rehearsal:
                stop = replace(stop, rehearsal=rehearsal)
            sampled = None  # which frees its rows
            starts = [on_columns_of(view.problem, each) for each in starts]
            starts = stage.start(starts, view.problem)
            runs, starts = [_run(stage, stop, view.problem, each, watch) for each in starts], ()
            _iterate(stage, stop, runs, watch)
            # The first stays in, since a fit with one start would have returned it.
            runs = list(dict.fromkeys([runs[0], leader(runs)])) if stage.is_race else runs
            starts = view.onward(runs)
            if stage.sample is not None:
                sampled = leader(runs)
                rehearsal = sampled.levels if sampled.reason == "tol" else None
    return runs, starts


def leader(runs: Sequence[Run]) -> Run:
    return min(runs, key=lambda run: run.level)


def _run(stage: Stage, stop: Stop, problem: Problem, start: Start, watch: Watch) -> Run:
    if problem.settings.r > (r := start.Ht.shape[1]):
        problem = replace(problem, settings=replace(problem.settings, r=r))
    ends = {each - start.past.spent for each in stop.likely_ends()}
    return Run(made_for(problem, stage.ending, ends), start, watch.clock)


def _iterate(stage: Stage, stop: Stop, runs: list[Run], watch: Watch) -> None:
    def program(run: Run) -> Program:
        run.end((yield from descend_and_move(run, stop) if stage.moves else run.descend(stop)))

    def observe() -> list[int]:
        best = leader(runs)
        for run in runs[1:] if stage.is_race else ():
            run.reason = run.reason or _reason_to_leave(run, runs[0], best, stop, stage.overtime)
        if report(best):
            for run in runs:
                run.end("callback")
        return [number for number, run in enumerate(runs) if run.reason]

    problem = runs[0].problem
    with watch.over(runs, stage.title, stage.sample) as report:
        programs = [program(run) for run in runs]
        iterate(problem.run, programs, problem.settings.n_init, observe, runs[0].start.W)


def _reason_to_leave(run: Run, first: Run, best: Run, stop: Stop, price: float) -> str | None:
    if run is not best and is_hopeless(run, best.level, stop.window, _PATIENCE):
        return "dropped"
    is_dear = first.reason == "tol" and price > 1  # each read is now for the others alone
    return "tol" if is_dear and stop.has_levelled_off(run.problem, run.levels, price) else None
