"""A bar for a person who is watching, and log lines for everyone else."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dnmf._fit.records import Record
from dnmf._fit.settings import Settings

logger = logging.getLogger("dnmf")

_FORMAT = "dnmf {bar} pass {n}/{total}{postfix}, at most {remaining} left"


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _log(record: Record) -> None:
    logger.info(
        "Pass %d: relative error %.6f, objective %.7g, %.1f s",
        record.iteration,
        record.relative_error,
        record.objective,
        record.seconds,
    )


@contextmanager
def reporter(
    progress: bool | None, settings: Settings, done: int
) -> Iterator[Callable[[Record], None]]:
    if not (_is_watched() if progress is None else progress):
        yield _log
        return
    from tqdm.auto import tqdm

    with tqdm(total=settings.max_iter, initial=done, bar_format=_FORMAT) as bar:

        def draw(record: Record) -> None:
            bar.set_postfix_str(f"error {record.relative_error:.5f}", refresh=False)
            bar.update()

        yield draw
        bar.total = bar.n
