"""When a fit is saved, and whether a checkpoint belongs to it."""

import logging
import signal
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.factor import Blocking, Factor
from dnmf._engine.partitions import Job
from dnmf._errors import exit_on_signal
from dnmf._formats.places import Place
from dnmf._formats.stored.checkpoint import CheckpointFile, upgraded
from dnmf._losses.estimate import Estimate
from dnmf._methods.columns import carried
from dnmf._methods.method import Past, Start
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Fingerprint, Heaviest, Survey
from dnmf._records import record_from
from dnmf._run.loop import Run
from dnmf._settings import Settings

logger = logging.getLogger("dnmf")

_COST_SHARE = 0.04
_DEFINING = (
    "r",
    "loss",
    "alpha_W",
    "alpha_H",
    "l1_ratio",
    "symmetric",
    "mask",
    "weights",
    "n_init",
)


class Saved(NamedTuple):
    """What a checkpoint holds."""

    starts: list[Start]  # one for each run that was still in the race
    transposed: bool
    random_state: int
    passes: int
    sample: int | None  # the number of the sample that it was fitting, if it had not got beyond


@dataclass
class _Verifying:
    """An engine whose first pass also hashes A, in place of the survey that would have done so."""

    engine: Engine
    verify: Callable[[int], None] | None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.engine, name)

    def run(self, job: Job[Any], **options: Any) -> Any:
        if not self.verify:
            return self.engine.run(job, **options)
        total, found = self.engine.run(Fingerprint(job, self.engine.transposed), **options)
        self.verify(found)
        self.verify = None
        return total


class Checkpointer:
    def __init__(
        self, folder: Place, settings: Settings, fixed: Factor | None = None, weights: Any = None
    ) -> None:
        """Reads what is there, so that a wrong or unwritable checkpoint fails before the survey."""
        self._file, self._survey_file = CheckpointFile(folder), CheckpointFile(folder, "survey")
        self._settings, self._due = settings, 0.0
        self._written: object = None
        self._identity = {name: getattr(settings, name) for name in _DEFINING} | {
            "solver": settings.chosen_solver,
            "shrink": bool(settings.shrink),
            "fixed": fixed and _checksum(fixed),
        }
        self.saved: Saved | None = None
        self._stored_identity: dict[str, Any] | None = None
        self._unsaved_survey: Survey | None = None
        if found := self._file.read():
            arrays, state = upgraded(*found, weights)
            self._stored_identity = {"shrink": False} | state["identity"]
            if settings.shrink == "auto":  # the fit goes on as it began
                self._identity["shrink"] = self._stored_identity["shrink"]
            begun, runs = list[Start](), [state, *state["rivals"]]
            for i, (Ht, run) in enumerate(zip(arrays.pop("factors"), runs, strict=True)):
                estimate = Estimate.from_arrays(Ht, {k: v[i] for k, v in arrays.items()})
                name = run["init"] if state["stage"] is None else "sample"
                begun.append(Start(name, estimate, past=_past(run, settings.tol)))
            self.saved = Saved(
                begun, *(state[name] for name in ("transposed", "random_state", "passes", "stage"))
            )
        self._compare(self._identity)
        self._file.check_writable()

    def resuming(self, settings: Settings) -> Settings:
        """With the checkpoint's own seed, and without shrinking if it began without."""
        if not self.saved:
            return settings
        shrink = settings.shrink if self._identity["shrink"] else False
        shrink = True if self.saved.starts[0].estimate.shrinkage else shrink
        return replace(settings, random_state=self.saved.random_state, shrink=shrink)

    def _compare(self, identity: dict[str, Any]) -> None:
        for name, value in identity.items():
            stored = (self._stored_identity or {}).get(name, value)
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

    def stored_survey(self, engine: Engine) -> tuple[Any, Survey] | None:
        """The survey, to save its read. The first pass then checks that A is the same."""
        self._compare({"shape": list(engine.shape)})
        found, identity = self._survey_file.read(), self._stored_identity or {}
        if (
            found is None
            # Another job may have left it in the same folder.
            or {"shrink": False} | found[1]["identity"] != identity
            or identity["dtype"] != engine.dtype.name
        ):
            return None
        arrays, state = found
        heaviest = Heaviest(state["count"], arrays["rows"], arrays["squares"], [arrays["block"]])
        survey = Survey(
            **{"marks": arrays.get("marks", 0)} | state["sums"],
            column_squares=arrays["column_squares"],
            heaviest=heaviest,
            observed_columns=arrays.get("observed_columns"),
        )

        def verify(found: int) -> None:
            self._compare({"data": survey._replace(hash=found).fingerprint})

        return _Verifying(engine, verify), survey

    def accept(self, problem: Problem, engine: Engine) -> None:
        """Refuse a checkpoint of other data. The engine counts on from the checkpoint's passes."""
        self._engine = engine
        survey = self._unsaved_survey = problem.survey
        self._identity |= {
            "shape": list(survey.shape),
            "dtype": problem.dtype.name,
            "data": survey.fingerprint,
        }
        self._compare(self._identity)
        if saved := self.saved:
            engine.passes += saved.passes
            where = f"after pass {saved.starts[0].past.spent}"
            where = where if saved.sample is None else f"in sample {saved.sample + 1}"
            logger.info("Resuming %s, from %s", where, self._file.location)
            if saved.random_state != self._settings.random_state:
                logger.warning(
                    "The checkpoint's own start stands, with its seed %d.", saved.random_state
                )

    def save(self, runs: list[Run], sample: int | None) -> None:
        now = sample, [(run.spent, run.reason) for run in runs]
        if now == self._written or not any(run.step for run in runs):
            return
        started, problem = time.monotonic(), runs[0].problem
        runs = [run for run in runs if run.reason != "dropped"]
        first, *rivals = (_state_of(run, sample is None) for run in runs)
        estimates = list(map(_estimate_of, runs))
        beside = [estimate.arrays() for estimate in estimates]
        arrays = {name: np.array([each[name] for each in beside]) for name in beside[0]}
        state = first | {
            "identity": self._identity,
            "transposed": problem.transposed,
            "random_state": problem.settings.random_state,
            "passes": self._engine.passes,
            "stage": sample,
            "rivals": rivals,
        }
        try:
            if self._unsaved_survey is not None and self._engine.blocking.is_whole:
                self._save_survey(self._unsaved_survey)
                self._unsaved_survey = None
            self._file.write(arrays, state, [each.Ht for each in estimates])
            self._written = now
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

    def save_if_due(self, runs: list[Run], sample: int | None) -> None:
        if time.monotonic() >= self._due:
            self.save(runs, sample)

    @contextmanager
    def guarding(self, runs: list[Run], sample: int | None) -> Iterator[None]:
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
                self.save(runs, sample)
            finally:
                if ours:
                    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _state_of(run: Run, is_whole: bool) -> dict[str, Any]:
    """A sample's passes are no part of the history."""
    return {
        "init": run.name,
        "repairs": run.repairs * is_whole,
        "history": [asdict(record) for record in run.history] if is_whole else [],
        "spent": run.spent * is_whole,
        "converged_at": run.problem.settings.tol if is_whole and run.reason == "tol" else None,
    }


def _past(state: dict[str, Any], tol: float) -> Past:
    converged = state["converged_at"] is not None and tol >= state["converged_at"]
    history = tuple(map(record_from, state["history"]))
    return Past(history, state["repairs"], state["spent"], converged)


def _estimate_of(run: Run) -> Estimate:
    """Return what to save of a run, with all of A's columns.

    A run that is to go on does so from its last update, which may not have been measured yet.
    """
    estimate = run.updated if run.updated and run.reason != "tol" else run.best
    if not (columns := run.problem.columns):
        return estimate
    blocking = Blocking.at_rest((columns.among, estimate.Ht.shape[1]), estimate.Ht.dtype)
    return replace(estimate, Ht=carried(estimate.Ht, columns, None, blocking))


def _checksum(Ht: Factor) -> str:
    """Of the fixed components, one after another in float64."""
    crc = 0
    for k in range(Ht.shape[1]):
        for _, X in Ht.blocks():
            crc = zlib.crc32(X[:, k].astype(float).tobytes(), crc)
    return f"{crc:08x}"
