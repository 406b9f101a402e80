"""What the reads of an input show, where no witness can: that it changed, or differs by worker."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dnmf._engine.bands import Band, Trace, place_of
from dnmf._engine.scheduler import Scheduler
from dnmf._errors import warn

_REMEDY = "Give every worker the same files, or open them with `dnmf.read`, which checks that."


def check_unchanged(before: list[Trace], now: list[Trace], transposed: bool) -> None:
    """Compare two passes over all rows. They may have cut them into other bands."""
    earlier, old, start = iter(before), Trace(), 0
    olds, news = list[Any](), list[Any]()  # the checksums since the last edge that both have
    for trace in now:
        news.append(trace.checksum)
        while old.stop < trace.stop:
            olds.append((old := next(earlier)).checksum)
        if old.stop == trace.stop:
            # A band that lay in memory has none, and its rows may now be in one that has.
            if None not in olds + news and (sum(olds) - sum(news)) % 2**64:
                raise _changed(place_of(start, trace.stop, transposed), old, trace)
            olds, news, start = [], [], trace.stop


def _changed(place: str, before: Trace, now: Trace) -> ValueError:
    elsewhere = before.worker and now.worker and before.worker != now.worker
    return ValueError(
        f"The input changed during the fit, in {place}. Fit a copy that nothing writes to. "
        "If its chunks are random, give them a seed."
        + f" Or workers {before.worker} and {now.worker} see other data. {_REMEDY}"
        * bool(elsewhere)
    )


def check_blanks(
    traces: list[Trace], band_of: Callable[[int, int], Band], scheduler: Scheduler
) -> None:
    """A worker that read nothing but fill values may lack a disk. Ask one that read more."""
    seeing = {trace.worker for trace in traces if trace.worker and not trace.is_blank}
    suspects = {t.worker: t for t in traces if t.worker and t.worker not in seeing}
    for worker, trace in suspects.items():
        band, again = band_of(trace.start, trace.stop), trace
        if seeing:
            (again,) = scheduler.each([(band.trace, band.inputs)], where=min(seeing))
        elif not band.inputs:
            with suppress(Exception):  # its tasks may be made for workers alone
                again = band.trace({})
        if again.checksum != trace.checksum:
            warn(
                f"Worker {worker} read {band.place} as nothing but fill values, where "
                f"{again.worker or 'this process'} finds data. It does not see the input's "
                f"storage, so this result is wrong. {_REMEDY}"
            )
            return
