"""Progress reports: a bar on a terminal or in a notebook, and log lines anywhere else."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dnmf._kernels.jit import on_compiling
from dnmf._progress import LONG_IN_A_LOG, LONG_ON_A_BAR, has_bar, new_bar
from dnmf._records import Record
from dnmf._run.loop import Run

logger = logging.getLogger("dnmf")

# tqdm's formats. The %s is filled with the number of workers and the share of the pass done.
_STAGE = "dnmf: {desc}%s [{elapsed}]"
_PASSES = "dnmf: All rows%s {bar} pass {n}/{total}{postfix}, at most {remaining} left"


class Progress:
    """Reports a fit's progress on a tqdm bar, or in the log if `bar` is None."""

    def __init__(self, bar: Any = None) -> None:
        self._bar, self._ended, self._has_compiled = bar, 0, False
        # `_where` names the workers, as in " on 4 workers". `_said` is when the pass began or was
        # last reported on.
        self._format, self._where, self._said = _STAGE, "", time.monotonic()

    @classmethod
    @contextmanager
    def shown(cls, wanted: bool | None, max_iter: int) -> Iterator["Progress"]:
        """Yield a reporter, with a bar if `wanted`. None means on a terminal or in a notebook."""
        if not has_bar(wanted):
            with on_compiling((shown := cls())._compiling):
                yield shown
            return
        with new_bar(total=max_iter, desc="planning", bar_format=_STAGE % "") as bar:
            with on_compiling((shown := cls(bar))._compiling):
                yield shown
            bar.total = bar.n  # so that a fit that converged early ends with a full bar

    def _compiling(self) -> None:
        """Report that a kernel is being compiled: each time on a bar, but only once in the log."""
        if self._bar is not None or not self._has_compiled:
            self.stage("Compiling kernels for this machine; later fits will find them ready")
        self._has_compiled = True

    def stage(self, text: str) -> None:
        """Report work other than the main iterations, such as the survey or a sample's fit."""
        if self._bar is not None:
            self._use(_STAGE)
            self._bar.set_description_str(text)
        else:
            logger.info("%s%s", text, self._where)

    def within_pass(self, workers: int, done: float | None) -> None:
        """Report how far a long pass has got. The engine calls this.

        `done` is the share of the pass that is done, or None when the pass begins. `workers` is 0
        if this process does the work.
        """
        self._where = f" on {workers} worker{'s' * (workers > 1)}" * bool(workers)
        now, seconds = time.monotonic(), LONG_IN_A_LOG if self._bar is None else LONG_ON_A_BAR
        if done is None:
            self._said = now
        elif now - self._said >= seconds:
            self._said = now
            if self._bar is None:
                logger.info("This pass is %.0f%% done%s", 100 * done, self._where)
            else:
                self._use(self._format, f", {done:.0%} of this pass")
                self._bar.refresh()

    def _use(self, format_: str, how_far: str = "") -> None:
        self._format, self._bar.bar_format = format_, format_ % (self._where + how_far)

    def passing(self, title: str, runs: list[Run], best: Run) -> None:
        """Report a pass of a stage that is not in the history, such as the fit of a sample.

        A bar shows every pass, but the log only those in which a run has ended.
        """
        ended = sum(run.reason is not None for run in runs)
        # Once all runs have ended, the count goes back to 0 for the next stage.
        is_news, self._ended = ended != self._ended and ended > 0, ended % len(runs)
        if best.history and (is_news or self._bar is not None):
            rows, error = best.problem.shape[0], best.history[-1].relative_error
            text = f"{title} of {rows:,} rows: relative error {error:.6f} after {best.spent} passes"
            self.stage(text + f"; {ended} of {len(runs)} runs have ended" * (len(runs) > 1))

    def record(self, record: Record, spent: int) -> None:
        """Report an iteration on all of A. `spent` of the `max_iter` passes have been used."""
        if self._bar is None:
            numbers = spent, record.relative_error, record.objective, record.seconds, self._where
            logger.info("Pass %d: relative error %.6f, objective %.7g, %.1f s%s", *numbers)
        self._advance(spent, f"error {record.relative_error:.5f}")

    def trial(self, best: Record, spent: int) -> None:
        """Report a pass that added nothing to the history, such as a search for a move."""
        if self._bar is None:
            logger.info("Pass %d: looking for a better minimum%s", spent, self._where)
        self._advance(spent, f"error {best.relative_error:.5f}, looking for a better minimum")

    def _advance(self, spent: int, text: str) -> None:
        if self._bar is not None:
            self._use(_PASSES)
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(max(spent - self._bar.n, 0))
