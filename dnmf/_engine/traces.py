"""Checks that the input does not change during a fit, and that all workers see the same data.

They compare *traces*: the checksums and other facts that are recorded for each band of rows as it
is read. So they also work for inputs whose files dnmf cannot find and check beforehand.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dnmf._engine.bands import Band, Trace, place_of
from dnmf._engine.scheduler import Scheduler
from dnmf._errors import warn

_REMEDY = "Give every worker the same files, or open them with `dnmf.read`, which checks that."


def check_unchanged(before: list[Trace], now: list[Trace], transposed: bool) -> None:
    """Raise a `ValueError` if two passes over all rows have read different values.

    The passes may have cut the rows into different bands. A checksum is a sum over rows, so the
    checksums are added up and compared between the boundaries that both passes have.
    """
    earlier, old, start = iter(before), Trace(), 0
    olds, news = list[Any](), list[Any]()  # the checksums since the last edge that both have
    for trace in now:
        news.append(trace.checksum)
        while old.stop < trace.stop:
            olds.append((old := next(earlier)).checksum)
        if old.stop == trace.stop:
            # A band that lay in memory has no checksum, so a stretch with one cannot be compared.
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
    """Warn if a worker has read only fill values where another process finds data.

    zarr and HDF5 return the fill value for what is absent, so a worker that lacks the input's disk
    reads constant bands and no error. For each worker that read nothing else, one band is read
    again: by a worker that did find data, or failing that by this process. `band_of(start, stop)`
    makes the band of those rows.
    """
    seeing = {trace.worker for trace in traces if trace.worker and not trace.is_blank}
    suspects = {t.worker: t for t in traces if t.worker and t.worker not in seeing}
    for worker, trace in suspects.items():
        band, again = band_of(trace.start, trace.stop), trace
        if seeing:
            (again,) = scheduler.each([(band.trace, band.inputs)], where=min(seeing))
        elif not band.inputs:
            with suppress(Exception):  # the band's tasks may only be able to run on a worker
                again = band.trace({})
        if again.checksum != trace.checksum:
            warn(
                f"Worker {worker} read {band.place} as nothing but fill values, where "
                f"{again.worker or 'this process'} finds data. It does not see the input's "
                f"storage, so this result is wrong. {_REMEDY}"
            )
            return
