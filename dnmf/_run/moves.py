"""Once a run has converged: try moving its least useful components, while that pays."""

import logging

from dnmf._methods import relocation
from dnmf._run.loop import Program, Run
from dnmf._run.stopping import Stop, is_hopeless

logger = logging.getLogger("dnmf")


def descend_and_move(run: Run, stop: Stop) -> Program:
    """Descend, and go on from any move that wins. Return the reason for stopping.

    Searches and trials use up the run's passes, but only a trial that wins leaves a record.
    """
    while (reason := (yield from run.descend(stop))) == "tol" and run.step:
        if not (trial := (yield from _charged(_better(run, stop), run, stop))):
            return "max_time" if stop.is_late() else reason  # with more time it would search on
        logger.info("Moved a component to a part that was unexplained.")
        run.record(trial.state, trial.step)
        run.moves += 1
    return reason


def _charged(program: Program, run: Run, stop: Stop) -> Program:
    """Run a program on a run's remaining passes. Return its answer, or None if they run out."""
    total = None
    while True:
        try:
            job = program.send(total)
        except StopIteration as end:
            return end.value
        if stop.exhausted(run):
            return None
        total = yield job
        run.spent += 1


def _better(run: Run, stop: Stop) -> Program:
    """Return a trial that has fallen below the run by more than its passes were worth, or None."""
    problem, step, before = run.problem, run.step, run.spent
    assert step is not None
    # A trial takes a window of passes at least. A gain of 1% in level is 2% of the squared error.
    least = 2 * stop.worth(problem.loss, run.level, stop.window * stop.trial_price)
    found = yield from relocation.search(
        problem, step, run.state.loadings, least / (run.level or 1)
    )
    if found is None:
        return None

    def verdict(trial: Run) -> str | None:
        price = (run.spent - before) * stop.trial_price
        goal = run.level - stop.worth(problem.loss, run.level, price)
        if trial.levels and trial.levels[-1] < goal:
            return "better"
        # A good move wins in a few passes. So a trial is given up if, at its last pass's pace, as
        # many passes again as it has had would not reach the goal.
        return "worse" if is_hopeless(trial, goal, 1, len(trial.levels)) else stop(trial)

    for count in dict.fromkeys((len(found.components), 1)):  # all moves, or else only the best
        start = relocation.moved(problem, step.estimate.Ht, found, count)
        if (yield from (trial := Run(run.method, start, run.clock)).descend(verdict)) == "better":
            return trial
    return None
