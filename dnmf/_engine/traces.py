"""What the reads of an input show, where no witness can: that it changed, or differs by worker."""

from contextlib import suppress

from dnmf._engine.bands import Band, Trace
from dnmf._engine.scheduler import Scheduler
from dnmf._errors import warn

_REMEDY = "Give every worker the same files, or open them with `dnmf.read`, which checks that."


def changed(band: Band, before: Trace, now: Trace) -> ValueError:
    elsewhere = before.worker and now.worker and before.worker != now.worker
    return ValueError(
        f"The input changed during the fit, in {band.place}. Fit a copy that nothing writes to. "
        "If its chunks are random, give them a seed."
        + f" Or workers {before.worker} and {now.worker} see other data. {_REMEDY}"
        * bool(elsewhere)
    )


def check_blanks(read: list[tuple[Band, Trace]], scheduler: Scheduler) -> None:
    """A worker that read nothing but fill values may lack a disk. Ask one that read more."""
    seeing = {trace.worker for _, trace in read if trace.worker and not trace.is_blank}
    suspects = {t.worker: (band, t) for band, t in read if t.worker and t.worker not in seeing}
    for worker, (band, trace) in suspects.items():
        again = trace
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
