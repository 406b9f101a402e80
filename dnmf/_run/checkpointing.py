"""Saving a fit's progress, resuming from it, and refusing the checkpoint of another fit."""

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

from dnmf._engine.batch_factors import Batches
from dnmf._engine.engine import Engine
from dnmf._engine.factor import Factor
from dnmf._engine.partitions import Job
from dnmf._errors import exit_on_signal
from dnmf._formats.places import Place
from dnmf._formats.stored.checkpoint import CheckpointFile, upgraded
from dnmf._inputs.matrices import Input
from dnmf._losses.estimate import Estimate
from dnmf._methods.columns import carried
from dnmf._methods.method import Past, Start
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Fingerprint, Heaviest, Survey
from dnmf._records import record_from
from dnmf._run.loop import Run
from dnmf._settings import Settings

logger = logging.getLogger("dnmf")

_COST_SHARE = 0.04  # saves are spaced so that they take at most this share of the fit's time
# A fit resumes only if these settings equal the checkpoint's. Others, such as `tol`, may change.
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

    starts: list[Start]  # one for each of the `n_init` runs that had not been dropped
    transposed: bool  # whether the fit worked on Aᵀ
    random_state: int
    passes: int  # the passes over A so far, as `n_passes` counts them
    sample: int | None  # the number of the sample that was being fitted, or None for all of A


@dataclass
class _Verifying:
    """A wrapper of an engine that also hashes A in its first pass, and gives the hash to `verify`.

    A fit that reuses a stored survey has no other way to notice that A has changed.
    """

    engine: Engine
    verify: Callable[[int], None] | None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.engine, name)

    def run(self, job: Job[Any], **options: Any) -> Any:
        if not self.verify:
            return self.engine.run(job, **options)
        total, found = self.engine.run(
            Fingerprint(job, self.engine.transposed, self.engine.is_signed), **options
        )
        self.verify(found)
        self.verify = None
        return total


def splitting_of(folder: Place) -> int:
    """Return the version of the rules by which a checkpoint's text was split. With none, 0."""
    found = CheckpointFile(folder).read()
    return found[1].get("splitting", 1) if found else 0


def batches_of(folder: Place | None) -> Batches | None:
    """Return a checkpoint's batches. Learnt again, their factors could differ by round-off."""
    found = folder and CheckpointFile(folder, "batches").read()
    if not (folder and found and CheckpointFile(folder).exists()):
        return None
    return Batches(found[1]["column"], found[1]["names"], found[0]["batch_factors"])


class Checkpointer:
    """Reads and writes the checkpoint of one fit.

    A fit's *identity* is all that must match for it to resume: its defining settings, and the
    shape, type and hash of A.
    """

    def __init__(
        self,
        folder: Place,
        settings: Settings,
        fixed: Factor | None = None,
        weights: Any = None,
        matrix: Input | None = None,
    ) -> None:
        """Read any checkpoint now, so that a wrong or unwritable one fails before A is read.

        The fit's `weights` are needed only to convert a checkpoint of dnmf 0.1 or 0.2. Of the
        `matrix`, its batches are stored, and the version of the rules that split it into words.
        """
        self._file, self._survey_file = CheckpointFile(folder), CheckpointFile(folder, "survey")
        self._settings, self._due, self._splitting = (
            settings,
            0.0,
            matrix.splitting if matrix else 1,
        )
        self._unsaved_batches = matrix.correction.batches if matrix and matrix.correction else None
        self._written: object = None  # how far the runs had got at the last save
        self._identity = {name: getattr(settings, name) for name in _DEFINING} | {
            "solver": settings.chosen_solver,
            "shrink": bool(settings.shrink),
            "fixed": fixed and _checksum(fixed),
        }
        if matrix and matrix.preparations:  # so that an error can name them
            column = self._unsaved_batches and self._unsaved_batches.column
            self._identity |= {"weighting": matrix.weighting_name, "batch": column}
        self.saved: Saved | None = None
        self._stored_identity: dict[str, Any] | None = None
        self._unsaved_survey: Survey | None = None
        if found := self._file.read():
            arrays, state = upgraded(*found, weights)
            self._stored_identity = {"shrink": False} | state["identity"]
            if settings.shrink == "auto":  # the checkpoint decides whether the fit shrinks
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
        """Return the settings with the checkpoint's seed, and its choice of whether to shrink."""
        if not self.saved:
            return settings
        shrink = settings.shrink if self._identity["shrink"] else False
        shrink = True if self.saved.starts[0].estimate.shrinkage else shrink
        return replace(settings, random_state=self.saved.random_state, shrink=shrink)

    def _compare(self, identity: dict[str, Any]) -> None:
        """Raise a ValueError if the checkpoint has another value for any of these entries."""
        for name, value in identity.items():
            stored = (self._stored_identity or {}).get(name, value)
            if stored != value:
                what = {
                    "data": "other data: the values of the matrix differ"
                    + ", or its batches do" * bool(identity.get("batch")),
                    "shape": f"other data: its shape was {stored}, and is {value} now",
                    "r": f"another rank: r={stored}, not r={value}",
                    "fixed": "other `fixed` components",
                }.get(name, f"{name}={stored!r}, not {value!r}")
                raise ValueError(
                    f"The checkpoint at {self._file.location} was made for {what}. Delete it or "
                    "name another path; to start from an earlier model, use `init`."
                )

    def stored_survey(self, engine: Engine) -> tuple[Any, Survey] | None:
        """Return an engine to read A through and the stored survey, or None if no survey matches.

        Reusing the survey saves a read of A. The returned engine checks in its first pass that A is
        still the same.
        """
        self._compare({"shape": list(engine.shape)})
        found, identity = self._survey_file.read(), self._stored_identity or {}
        if (
            found is None
            # Another fit may have left its survey in the same folder.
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
        """Add the surveyed matrix to the identity, and refuse a checkpoint of other data.

        If the fit resumes, the checkpoint's passes are added to the engine's count.
        """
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
        """Write the checkpoint, unless the runs have made no progress since the last one.

        `sample` is the number of the sample that they fit, or None for all of A.
        """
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
            "splitting": self._splitting,
        }
        try:
            if batches := self._unsaved_batches:
                file = CheckpointFile(self._file.location, "batches")
                file.write({"batch_factors": batches.factors}, batches.note())
                self._unsaved_batches = None
            if self._unsaved_survey is not None and self._engine.blocking.is_whole:
                self._save_survey(self._unsaved_survey)
                self._unsaved_survey = None
            self._file.write(arrays, state, [each.Ht for each in estimates])
            self._written = now
        except OSError as error:  # a full disk should not cost the fit as well
            logger.warning("Could not write the checkpoint %s: %s", self._file.location, error)
        self._due = started + (time.monotonic() - started) / _COST_SHARE

    def _save_survey(self, survey: Survey) -> None:
        """Write the survey to a file of its own, since it does not change from pass to pass."""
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
        """Save when the block ends, whether normally or by Ctrl-C, SIGTERM or an error."""
        # Only the main thread can set a handler, and one that the user has set is left alone.
        may_handle = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        )
        if may_handle:
            signal.signal(signal.SIGTERM, exit_on_signal)
        try:
            yield
        finally:
            try:
                self.save(runs, sample)
            finally:
                if may_handle:
                    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _state_of(run: Run, fits_all: bool) -> dict[str, Any]:
    """Return what is stored of a run as JSON. `fits_all` is false for a run on a sample.

    Passes over a sample count neither in the history nor towards `max_iter`, so they are left out.
    """
    return {
        "init": run.name,
        "repairs": run.repairs * fits_all,
        "history": [asdict(record) for record in run.history] if fits_all else [],
        "spent": run.spent * fits_all,
        "converged_at": run.problem.settings.tol if fits_all and run.reason == "tol" else None,
    }


def _past(state: dict[str, Any], tol: float) -> Past:
    """Return a stored run's progress. It counts as converged unless `tol` has become stricter."""
    converged = state["converged_at"] is not None and tol >= state["converged_at"]
    history = tuple(map(record_from, state["history"]))
    return Past(history, state["repairs"], state["spent"], converged)


def _estimate_of(run: Run) -> Estimate:
    """Return the estimate to save for a run, with zeros for any columns that its sample lacks.

    A run that has not converged resumes from its last update of H, even if the error of that H has
    not been measured yet.
    """
    estimate = run.updated if run.updated and run.reason != "tol" else run.best
    if not (columns := run.problem.columns):
        return estimate
    blocking = run.problem.blocking._replace(rows=columns.among)
    return replace(estimate, Ht=carried(estimate.Ht, columns, None, blocking))


def _checksum(Ht: Factor) -> str:
    """Return the CRC-32 of the fixed components, taken one after another in float64."""
    crc = 0
    for k in range(Ht.shape[1]):
        for _, X in Ht.blocks():
            crc = zlib.crc32(X[:, k].astype(float).tobytes(), crc)
    return f"{crc:08x}"
