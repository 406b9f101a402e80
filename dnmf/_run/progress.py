"""A bar for a person who is watching, and log lines for everyone else."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dnmf._kernels.jit import on_compiling
from dnmf._records import Record
from dnmf._run.loop import Run

logger = logging.getLogger("dnmf")

_STAGE = "dnmf: {desc}%s [{elapsed}]"
_PASSES = "dnmf: All rows%s {bar} pass {n}/{total}{postfix}, at most {remaining} left"
_LONG_ON_A_BAR, _LONG_IN_A_LOG = 1, 30  # seconds between two reports of how far a pass is


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar, self._ended, self._has_compiled = bar, 0, False
        self._format, self._where, self._said = _STAGE, "", time.monotonic()

    @classmethod
    @contextmanager
    def shown(cls, wanted: bool | None, max_iter: int) -> Iterator["Progress"]:
        if not (_is_watched() if wanted is None else wanted):
            with on_compiling((shown := cls())._compiling):
                yield shown
            return
        from tqdm import tqdm  # the plain bar also works in a notebook, and needs no widgets

        file = sys.stdout if _in_notebook() else sys.stderr  # which a notebook shows in red
        with tqdm(total=max_iter, desc="planning", file=file, bar_format=_STAGE % "") as bar:
            with on_compiling((shown := cls(bar))._compiling):
                yield shown
            bar.total = bar.n

    def _compiling(self) -> None:
        """A bar says so each time, until its next news. The log says so once."""
        if self._bar is not None or not self._has_compiled:
            self.stage("Compiling kernels for this machine; later fits will find them ready")
        self._has_compiled = True

    def stage(self, text: str) -> None:
        """Something that is not a pass of the fit itself."""
        if self._bar is not None:
            self._use(_STAGE)
            self._bar.set_description_str(text)
        else:
            logger.info("%s%s", text, self._where)

    def within_pass(self, workers: int, done: float | None) -> None:
        """Told with no share `done` when a pass begins. No `workers` means this process."""
        self._where = f" on {workers} worker{'s' * (workers > 1)}" * bool(workers)
        now, seconds = time.monotonic(), _LONG_IN_A_LOG if self._bar is None else _LONG_ON_A_BAR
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
        """A pass of a stage that leaves no history. Only the last of a run is logged."""
        ended = sum(run.reason is not None for run in runs)
        is_news, self._ended = ended != self._ended and ended > 0, ended % len(runs)
        if best.history and (is_news or self._bar is not None):
            rows, error = best.problem.shape[0], best.history[-1].relative_error
            text = f"{title} of {rows:,} rows: relative error {error:.6f} after {best.spent} passes"
            self.stage(text + f"; {ended} of {len(runs)} runs have ended" * (len(runs) > 1))

    def record(self, record: Record, spent: int) -> None:
        """`spent` is how many of `max_iter` passes are gone."""
        if self._bar is None:
            numbers = spent, record.relative_error, record.objective, record.seconds, self._where
            logger.info("Pass %d: relative error %.6f, objective %.7g, %.1f s%s", *numbers)
        self._advance(spent, f"error {record.relative_error:.5f}")

    def trial(self, best: Record, spent: int) -> None:
        if self._bar is None:
            logger.info("Pass %d: looking for a better minimum%s", spent, self._where)
        self._advance(spent, f"error {best.relative_error:.5f}, looking for a better minimum")

    def _advance(self, spent: int, text: str) -> None:
        if self._bar is not None:
            self._use(_PASSES)
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(max(spent - self._bar.n, 0))
