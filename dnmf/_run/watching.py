"""What observes a fit: the clock, the progress reports, the checkpoint and the user's callback."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

from dnmf._records import Record
from dnmf._run.checkpointing import Checkpointer
from dnmf._run.loop import Run
from dnmf._run.progress import Progress


@dataclass(frozen=True)
class Clock:
    """A stopwatch. Calling it returns the seconds since the fit was called."""

    limit: float | None = None  # `max_time`, in seconds
    started: float = field(default_factory=time.perf_counter)

    def __call__(self) -> float:
        return time.perf_counter() - self.started

    def is_late(self) -> bool:
        return self.limit is not None and self() >= self.limit


@dataclass(frozen=True)
class Watch:
    """The observers of one call, which all of its stages share."""

    clock: Clock = field(default_factory=Clock)
    progress: Progress = field(default_factory=Progress)
    checkpointer: Checkpointer | None = None
    callback: Callable[[Record], object] | None = None

    @contextmanager
    def over(
        self, runs: list[Run], title: str | None, sample: int | None
    ) -> Iterator[Callable[[Run], bool]]:
        """Watch one stage, and yield a function to call with the best run after each pass.

        That function saves a checkpoint if one is due, reports progress, and returns True if the
        user's callback asks to stop. `title` and `sample` are the fields of `Stage`.
        """
        # If time ran out in a sample, the one pass over all rows that follows is not saved. The
        # next call then resumes in that sample, and not after it.
        is_cut_short = runs[0].name == "sample" and not runs[0].history and self.clock.is_late()
        is_saved = sample is not None or (title is None and not is_cut_short)
        checkpointer = self.checkpointer if is_saved else None
        seen = max(len(run.history) for run in runs)

        def report(best: Run) -> bool:
            nonlocal seen
            if checkpointer:
                checkpointer.save_if_due(runs, sample)
            if title:
                self.progress.passing(title, runs, best)
            elif len(best.history) > seen:
                # Several records can be new at once if another run has taken the lead.
                news, seen = best.history[seen:], len(best.history)
                self.progress.record(news[-1], best.spent)
                return bool(self.callback and any(map(self.callback, news)))
            else:
                self.progress.trial(best.history[-1], max(run.spent for run in runs))
            return False

        with checkpointer.guarding(runs, sample) if checkpointer else nullcontext():
            yield report
