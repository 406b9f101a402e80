"""A bar for a person who is watching, and log lines for everyone else."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dnmf._records import Record

logger = logging.getLogger("dnmf")

_STAGE = "dnmf: {desc} [{elapsed}]"
_PASSES = "dnmf {bar} pass {n}/{total}{postfix}, at most {remaining} left"


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    @classmethod
    @contextmanager
    def shown(cls, wanted: bool | None, max_iter: int) -> Iterator["Progress"]:
        if not (_is_watched() if wanted is None else wanted):
            yield cls()
            return
        from tqdm import tqdm  # the plain bar also works in a notebook, and needs no widgets

        file = sys.stdout if _in_notebook() else sys.stderr  # which a notebook shows in red
        with tqdm(total=max_iter, desc="planning", file=file, bar_format=_STAGE) as bar:
            yield cls(bar)
            bar.total = bar.n

    def stage(self, text: str, *, log: bool = True) -> None:
        """Something that is not a pass of the fit itself."""
        if self._bar is not None:
            self._bar.bar_format = _STAGE
            self._bar.set_description_str(text)
        elif log:
            logger.info("%s", text)

    def record(self, record: Record) -> None:
        if self._bar is None:
            logger.info(
                "Pass %d: relative error %.6f, objective %.7g, %.1f s",
                record.iteration,
                record.relative_error,
                record.objective,
                record.seconds,
            )
            return
        self._bar.bar_format = _PASSES
        self._bar.set_postfix_str(f"error {record.relative_error:.5f}", refresh=False)
        self._bar.update(record.iteration - self._bar.n)
