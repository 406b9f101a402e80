"""Whether to show a bar, and the progress of a step that comes before the fit."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

logger = logging.getLogger("dnmf")

LONG_ON_A_BAR, LONG_IN_A_LOG = 1, 30  # seconds between two reports of how far a step is

_wanted = ContextVar[bool | None]("progress", default=None)


@contextmanager
def wanted(progress: bool | None) -> Iterator[None]:
    """Let the readers know the `progress` argument of the call that they read for."""
    token = _wanted.set(progress)
    try:
        yield
    finally:
        _wanted.reset(token)


def has_bar(progress: bool | None) -> bool:
    """Return whether to show a bar. None means that one is shown on a terminal or in a notebook."""
    is_watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return is_watched if progress is None else progress


def new_bar(**options: Any) -> Any:
    from tqdm import tqdm  # the plain bar also works in a notebook, and needs no widgets

    # A notebook shows stderr in red.
    return tqdm(file=sys.stdout if _in_notebook() else sys.stderr, **options)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def shown(title: str, total: int | None) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each of `total` batches. None means an unknown number."""
    if has_bar(asked := _wanted.get()):
        delay = 0 if asked else LONG_ON_A_BAR  # a short text needs no bar
        with new_bar(desc=f"dnmf: {title}", total=total, unit=" batches", delay=delay) as bar:
            yield bar.update
        return
    done, said = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, said
        done += 1
        if (now := time.monotonic()) - said >= LONG_IN_A_LOG:
            said = now
            logger.info("%s: %s batches done", title, f"{done:,} of {total:,}" if total else done)

    yield advance
