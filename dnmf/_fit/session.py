"""A fit from its checked arguments to its finished run: open A, survey it, start, iterate."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from distributed import Client

from dnmf._engine.engine import Engine, current_client
from dnmf._errors import ConvergenceWarning
from dnmf._fit import starts
from dnmf._fit.checkpointing import Checkpointer
from dnmf._fit.inputs import Input
from dnmf._fit.loop import Clock, Run
from dnmf._fit.method import Problem, Start
from dnmf._fit.progress import reporter
from dnmf._fit.records import Record
from dnmf._fit.result import Result
from dnmf._fit.settings import Settings, memory_bytes, one_of
from dnmf._fit.survey import survey
from dnmf._formats.places import PathLike
from dnmf._threads import single_threaded_blas
from dnmf._types import Array

logger = logging.getLogger("dnmf")

# Products grow as the values' square, and must stay well inside the type's range.
_SAFE_MAGNITUDE = {4: 1e12, 8: 1e60}


class Session:
    def __init__(
        self,
        settings: Settings,
        client: Client | None = None,
        memory_limit: str | int | None = None,
        checkpoint: PathLike | None = None,
        callback: Callable[[Record], object] | None = None,
        progress: bool | None = None,
    ) -> None:
        self.clock, self.settings = Clock(), settings
        if client is not None and not isinstance(client, Client):
            raise ValueError(f"client must be a `distributed.Client` or None, not {client!r}.")
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of one record, not {callback!r}.")
        self._client = client or current_client()
        self._limit = memory_bytes(memory_limit, self._client)
        self._callback = callback
        self._progress = None if progress is None else one_of("progress", progress, (True, False))
        self._checkpointer = (
            None if checkpoint is None else Checkpointer(checkpoint, asdict(settings))
        )

    @contextmanager
    def surveyed(self, A: Input, dtype: np.dtype[Any], init: Any) -> Iterator[Problem]:
        settings, checkpointer = self.settings, self._checkpointer
        settings.check_shape(A.array.shape)
        transpose: bool | None = False
        if isinstance(init, str) and settings.accelerate and settings.loss == "frobenius":
            transpose = None  # the engine's choice
        if checkpointer and checkpointer.resumes:
            init, transpose = None, checkpointer.transposed
        width = settings.r * (4 if settings.solver == "joint-pg" else 1)
        with (
            single_threaded_blas(),
            Engine(A.array, width, dtype, self._client, self._limit, transpose) as engine,
        ):
            settings.check_shape(engine.shape)
            rows = engine.shape[engine.transposed]
            if A.row_names is not None and len(A.row_names) != rows:
                raise ValueError(f"There are {len(A.row_names)} row_names for {rows} rows.")
            found = survey(
                engine,
                settings.r,
                sample_rows=starts.sample_rows(init, engine, settings),
                seed=settings.random_state,
                fingerprint=checkpointer is not None,
            )
            magnitude = math.sqrt(found.squares / found.nonzeros) if found.nonzeros else 1
            if 1 / _SAFE_MAGNITUDE[dtype.itemsize] < magnitude < _SAFE_MAGNITUDE[dtype.itemsize]:
                logger.info("Plan: %s", engine.describe())
                yield Problem(engine, found, settings)
                return
        if dtype == np.float64:
            raise ValueError("The matrix's values lie outside 1e-60 to 1e60. Rescale it.")
        logger.warning("Values around %.0e are beyond float32's reach; using float64.", magnitude)
        with self.surveyed(A, np.dtype(np.float64), init) as problem:
            yield problem

    def iterate(self, problem: Problem, start: Callable[[], Start]) -> "Finished":
        checkpointer = self._checkpointer
        run = checkpointer.resume(problem, self.clock) if checkpointer else None
        if run is None and not problem.survey.squares:
            logger.warning("The matrix is all zeros, and so are its factors.")
            zeros = np.zeros((problem.engine.shape[1], self.settings.r), problem.engine.dtype)
            run = Run(problem, Start("zeros", zeros), self.clock)
        run = run or Run(problem, start(), self.clock)

        def observe(record: Record) -> object:
            if checkpointer:
                checkpointer.save_if_due(run)
            report(record)
            return self._callback and self._callback(record)

        with (
            checkpointer.guarding(run) if checkpointer else nullcontext(),
            reporter(self._progress, self.settings, len(run.history)) as report,
        ):
            return Finished(run, run.iterate(observe))


class Factors(NamedTuple):
    """The factors that a fit returns, and how good exactly these are."""

    W: Any
    Ht: Array
    squared_error: float
    loss: float
    penalty: float = 0.0


@dataclass(frozen=True)
class Finished:
    run: Run
    reason: str

    def result(self, A: Input, factors: Factors) -> Result:
        W, Ht, squared_error, loss, penalty = factors
        run, settings = self.run, self.run.problem.settings
        squares = run.problem.survey.squares
        result = Result(
            W,
            np.ascontiguousarray(Ht.T),
            relative_error=math.sqrt(max(squared_error, 0) / squares) if squares else 0.0,
            loss=max(loss, 0.0),
            objective=max(loss, 0.0) + penalty,
            history=tuple(run.history),
            stop_reason=self.reason,
            repairs=run.repairs,
            settings={**asdict(settings), "init": run.start_name, "dtype": Ht.dtype.name},
            row_names=A.row_names,
            column_names=A.column_names,
            _idf=A.idf if A.idf is not None and len(A.idf) else None,
            _text=A.text,
        )
        logger.info("%s", result)
        if squares and result.relative_error > 1 - 1e-9:
            logger.warning("The factors explain nothing. Lower the penalties, or change `init`.")
        if self.reason == "max_iter" and (settings.tol or settings.gradient_tol):
            warnings.warn(
                f"The fit stopped at max_iter={settings.max_iter} before it had converged. Raise "
                "max_iter or tol; with tol=0 it runs all iterations without this warning.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result
