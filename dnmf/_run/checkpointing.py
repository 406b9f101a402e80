"""When a fit is saved, and whether a checkpoint belongs to it."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.partitions import Job
from dnmf._errors import exit_on_signal
from dnmf._formats.places import Place
from dnmf._formats.stored.checkpoint import CheckpointFile
from dnmf._methods.problem import Passes, Problem
from dnmf._methods.survey import Fingerprint, Heaviest, Survey
from dnmf._records import Record, record_from
from dnmf._run.loop import Run
from dnmf._settings import Settings
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_COST_SHARE = 0.04
_DEFINING = (
    "r",
    "loss",
    "solver",
    "alpha_W",
    "alpha_H",
    "l1_ratio",
    "symmetric",
    "mask",
    "weights",
)


class Saved(NamedTuple):
    Ht: Array
    init: str
    transposed: bool
    random_state: int
    repairs: int
    history: list[Record]
    stage: int | None  # of the sample, if the full passes had not begun
    gain: float | None


class Checkpointer:
    def __init__(self, folder: Place, settings: Settings, fixed: str | None = None) -> None:
        """Reads what is there, so that a wrong or unwritable checkpoint fails before the survey.

        `fixed` is a hash of the fixed components.
        """
        self._file, self._survey_file = CheckpointFile(folder), CheckpointFile(folder, "survey")
        self._identity = {name: getattr(settings, name) for name in _DEFINING} | {"fixed": fixed}
        self._identity["n_init"] = settings.n_init
        self.saved: Saved | None = None
        self._stored_identity: dict[str, Any] | None = None
        if found := self._file.read():
            arrays, state = found
            self._stored_identity = {"n_init": 1} | state["identity"]
            self.saved = Saved(
                np.array(arrays["factor"], order="C"),
                state["init"],
                state["transposed"],
                state["random_state"],
                state["repairs"],
                list(map(record_from, state["history"])),
                state.get("stage"),
                state.get("gain"),
            )
        self._compare(self._identity)
        self._file.check_writable()
        self._due, passes = 0.0, len(self.saved.history) if self.saved else 0
        self._written: tuple[int | None, int] = None, passes  # the stage, and its passes
        self._unsaved_survey: Survey | None = None

    def _compare(self, identity: dict[str, Any]) -> None:
        for name, value in identity.items():
            stored = value if self._stored_identity is None else self._stored_identity.get(name)
            if stored != value:
                what = {
                    "data": "other data: the values of the matrix differ",
                    "shape": f"other data: its shape was {stored}, and is {value} now",
                    "r": f"another rank: r={stored}, not r={value}",
                    "fixed": "other `fixed` components",
                }.get(name, f"{name}={stored!r}, not {value!r}")
                raise ValueError(
                    f"The checkpoint at {self._file.location} was made for {what}. Delete it or "
                    "name another path; to start from an earlier model, use `init`."
                )

    def stored_survey(self, engine: Engine) -> tuple[Passes, Survey] | None:
        """The survey, to save its read. The first pass then checks that A is the same."""
        self._compare({"shape": list(engine.shape)})
        found, identity = self._survey_file.read(), self._stored_identity or {}
        if (
            found is None
            or found[1]["identity"] != identity
            or identity["dtype"] != engine.dtype.name
        ):
            return None
        (arrays, state), checked = found, False
        heaviest = Heaviest(state["count"], arrays["rows"], arrays["squares"], [arrays["block"]])
        survey = Survey(
            **state["sums"],
            column_squares=arrays["column_squares"],
            heaviest=heaviest,
            observed_columns=arrays.get("observed_columns"),
        )

        def run(job: Job[Any], /, **options: Any) -> Any:
            nonlocal checked
            if checked:
                return engine.run(job, **options)
            total, found = engine.run(Fingerprint(job, engine.transposed), **options)
            self._compare({"data": survey._replace(hash=found).fingerprint})
            checked = True
            return total

        return run, survey

    def accept(self, problem: Problem) -> Problem:
        """Refuse a checkpoint of other data. A resumed fit goes on with the checkpoint's seed."""
        survey = self._unsaved_survey = problem.survey
        self._identity |= {
            "shape": list(survey.shape),
            "dtype": problem.dtype.name,
            "data": survey.fingerprint,
        }
        self._compare(self._identity)
        if self.saved is None:
            return problem
        seed, stage = self.saved.random_state, self.saved.stage
        where = (
            f"after pass {len(self.saved.history)}" if stage is None else f"in sample {stage + 1}"
        )
        logger.info("Resuming %s, from %s", where, self._file.location)
        if seed != problem.settings.random_state:
            logger.warning("The checkpoint's own start stands, with its seed %d.", seed)
        return replace(problem, settings=replace(problem.settings, random_state=seed))

    def save(self, run: Run, stage: int | None) -> None:
        history = list(run.history)
        if not history or (self._written == (stage, len(history)) and run.ended is None):
            return
        started, finished = time.monotonic(), run.reason == "tol"
        state = {
            "identity": self._identity,
            "transposed": run.problem.transposed,
            "init": run.start_name,
            "random_state": run.problem.settings.random_state,
            "repairs": run.repairs,
            "history": [asdict(record) for record in history] if stage is None else [],
            "stage": stage,
            "gain": run.gain if finished else None,
        }
        try:
            if self._unsaved_survey is not None:
                self._save_survey(self._unsaved_survey)
            self._file.write({"factor": run.best if finished else run.latest}, state)
            self._written, self._unsaved_survey = (stage, len(history)), None
        except OSError as error:  # a full disk should not cost the fit as well
            logger.warning("Could not write the checkpoint %s: %s", self._file.location, error)
        self._due = started + (time.monotonic() - started) / _COST_SHARE

    def _save_survey(self, survey: Survey) -> None:
        heaviest, fields = survey.heaviest.pruned(), survey._asdict()
        arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        arrays |= {
            "rows": heaviest.rows,
            "squares": heaviest.squares,
            "block": heaviest.dense(slice(None)),
        }
        sums = {name: value for name, value in fields.items() if isinstance(value, int | float)}
        self._survey_file.write(
            arrays, {"identity": self._identity, "sums": sums, "count": heaviest.count}
        )

    def save_if_due(self, run: Run, stage: int | None) -> None:
        if time.monotonic() >= self._due:
            self.save(run, stage)

    @contextmanager
    def guarding(self, leader: Callable[[], Run], stage: int | None) -> Iterator[None]:
        """Save when the block ends, be it by Ctrl-C, SIGTERM or an error."""
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        )
        if ours:
            signal.signal(signal.SIGTERM, exit_on_signal)
        try:
            yield
        finally:
            try:
                self.save(leader(), stage)
            finally:
                if ours:
                    signal.signal(signal.SIGTERM, signal.SIG_DFL)
