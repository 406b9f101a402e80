"""Leaving a poor local minimum, once a run has converged.

A *move* replaces one of the least useful components by a direction that the residual shows to be
unexplained. A *search* proposes moves, and a *trial* is a short run that tests them.
"""

import logging

from dnmf._methods import relocation
from dnmf._run.loop import Program, Run
from dnmf._run.stopping import Stop, is_hopeless

logger = logging.getLogger("dnmf")


def descend_and_move(run: Run, stop: Stop) -> Program:
    """Iterate to convergence, and go on from any trial that wins. Return the reason for stopping.

    Searches and trials count towards `max_iter`, but only a trial that wins leaves a record.
    """
    while (reason := (yield from run.descend(stop))) == "tol" and run.step:
        if not (trial := (yield from _charged(_better(run, stop), run, stop))):
            # A search that ran out of time does not count as convergence, so a resumed fit searches
            # again.
            return "max_time" if stop.is_late() else reason
        logger.info("Moved a component to a part that was unexplained.")
        run.record(trial.state, trial.step)
        run.moves += 1
    return reason


def _charged(program: Program, run: Run, stop: Stop) -> Program:
    """Run a program, and count its passes as the run's own.

    Return the program's result, or None if the run reaches `max_iter` or `max_time` first.
    """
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
    """Search for moves and try them. Return a trial whose gain was worth its passes, or None."""
    problem, step, before = run.problem, run.step, run.spent
    assert step is not None
    Ht = step.estimate.Ht
    # A move must promise enough to pay for a trial, which takes at least `window` passes. The
    # search counts in squared error, of which a gain of 1% in level is 2%.
    least = 2 * stop.worth(problem.loss, run.level, stop.window * stop.trial_price)
    found = yield from relocation.search(
        problem, step, run.state.loadings, least / (run.level or 1)
    )
    # In an update, a move may need other weights. The run then ends, and `news.py` begins another.
    old_rows = problem.part.old_rows
    if found is None or (old_rows and old_rows.ask_to_fade(found.components)):
        return None

    def verdict(trial: Run) -> str | None:
        price = (run.spent - before) * stop.trial_price
        goal = run.level - stop.worth(problem.loss, run.level, price)
        if trial.levels and trial.levels[-1] < goal:
            return "better"
        # A good move wins in a few passes. So a trial is given up if it would miss the goal even
        # after twice as many passes as it has had, at the pace of its last one.
        return "worse" if is_hopeless(trial, goal, 1, len(trial.levels)) else stop(trial)

    # Try all the proposed moves together, and if that fails, the best one alone.
    for count in dict.fromkeys((len(found.components), 1)):
        trial = Run(run.method, relocation.moved(problem, Ht, found, count), run.clock)
        if (yield from trial.descend(verdict)) == "better":
            return trial
    return None
