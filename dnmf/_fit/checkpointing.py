"""When a fit is saved, and whether a checkpoint belongs to it."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dnmf._errors import exit_on_signal
from dnmf._fit.loop import Clock, Run
from dnmf._fit.method import Problem, Start
from dnmf._fit.records import record_from
from dnmf._formats.stored.checkpoint import CheckpointFile

logger = logging.getLogger("dnmf")

_COST_SHARE = 0.04
_DEFINING = ("r", "solver", "loss", "alpha_W", "alpha_H", "l1_ratio", "symmetric")


class Checkpointer:
    def __init__(self, path: Any, settings: dict[str, Any]) -> None:
        """Reads what is there, so that a wrong or unwritable checkpoint fails before the survey."""
        self._file = CheckpointFile(path)
        self._identity = {name: settings[name] for name in _DEFINING}
        self._found = self._file.read()
        self._compare()
        self._file.check_writable()
        self._due, self._saved = 0.0, 0

    @property
    def resumes(self) -> bool:
        return self._found is not None

    @property
    def transposed(self) -> bool | None:
        return None if self._found is None else bool(self._found[1]["transposed"])

    def _compare(self) -> None:
        for name, value in self._identity.items() if self._found else ():
            stored = self._found[1]["identity"].get(name) if self._found else None
            if stored != value:
                what = {
                    "data": "other data: the values of the matrix differ",
                    "shape": f"other data: its shape was {stored}, and is {value} now",
                    "r": f"another rank: r={stored}, not r={value}",
                }.get(name, f"{name}={stored!r}, not {value!r}")
                raise ValueError(
                    f"The checkpoint at {self._file.location} was made for {what}. Delete it or "
                    "name another path; to start from an earlier model, use `init`."
                )

    def resume(self, problem: Problem, clock: Clock) -> Run | None:
        self._identity |= {
            "shape": list(problem.engine.shape),
            "dtype": problem.engine.dtype.name,
            "data": problem.survey.fingerprint,
        }
        self._compare()
        if self._found is None:
            return None
        (Ht, state), self._found = self._found, None
        history = [record_from(record) for record in state["history"]]
        self._saved = len(history)
        logger.info("Resuming after pass %d, from %s", len(history), self._file.location)
        if state["random_state"] != problem.settings.random_state:
            logger.warning(
                "The checkpoint's own start stands, with its seed %d.", state["random_state"]
            )
            settings = replace(problem.settings, random_state=state["random_state"])
            problem = replace(problem, settings=settings)
        start = Start(state["init"], np.array(Ht, order="C"))
        return Run(problem, start, clock, history, state["repairs"])

    def save(self, run: Run) -> None:
        history = list(run.history)
        if len(history) == self._saved:
            return
        started = time.monotonic()
        state = {
            "identity": self._identity,
            "transposed": run.problem.engine.transposed,
            "init": run.start_name,
            "random_state": run.problem.settings.random_state,
            "repairs": run.repairs,
            "history": [asdict(record) for record in history],
        }
        try:
            self._file.write(run.best, state)
            self._saved = len(history)
        except OSError as error:  # a full disk should not cost the fit as well
            logger.warning("Could not write the checkpoint %s: %s", self._file.location, error)
        self._due = started + (time.monotonic() - started) / _COST_SHARE

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    @contextmanager
    def guarding(self, run: Run) -> Iterator[None]:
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
                self.save(run)
            finally:
                if ours:
                    signal.signal(signal.SIGTERM, signal.SIG_DFL)
