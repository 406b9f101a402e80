"""`Result.update`: a fit of the new rows together with a few that stand in for the old ones."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine import sums
from dnmf._engine.engine import Engine, Resources
from dnmf._engine.partitions import Job, Work
from dnmf._engine.stream import stream
from dnmf._fit.inputs import Input, matched
from dnmf._fit.new_rows import column_scale_of, features_of, masks_nan, model_data
from dnmf._fit.request import Request
from dnmf._fit.result import Result
from dnmf._formats.places import Place
from dnmf._kernels.elementwise import column_sums
from dnmf._methods import stand_ins, starts
from dnmf._methods.final import SolveW
from dnmf._methods.method import Start
from dnmf._methods.problem import Problem
from dnmf._methods.survey import Surveying
from dnmf._run.ending import Ending
from dnmf._run.fitting import Fitting
from dnmf._run.loop import Run
from dnmf._run.opening import Data, open_engine
from dnmf._run.progress import Progress
from dnmf._settings import Settings, real_number
from dnmf._solvers.base import gram_of
from dnmf._types import Array

_REMEMBERED = 1000  # batches


def update(
    model: Result,
    B: Any,
    forget: float,
    weights: Any,
    where: Resources,
    output: Place | None,
    storage_options: dict[str, Any] | None,
    progress: bool | None,
    repeats_count: bool = False,
) -> Result:
    forget = real_number("forget", forget, 1)
    if model.settings.get("symmetric"):
        raise ValueError("A symmetric model cannot learn from rows alone. Use `fit_symmetric`.")
    with where.as_current():
        rows, columns = matched(
            B,
            features_of(model),
            "update",
            storage_options=storage_options,
            keep_missing=masks_nan(model),
        )
    model, columns = _widened(_summarized(model), rows, columns)
    data, settings = model_data(model, rows, columns, weights, where)
    if weights is not None and settings.weights == "columns":
        raise ValueError("An update takes no new column weights. Give them to `fit`.")
    scale = column_scale_of(model, data, settings)
    Ht = (model.H * (1 if scale is None else scale)).T.astype(data.dtype, "C")
    fixed = model.H[: settings.fixed] if settings.fixed else None
    text = model._text and (rows.text or model._text)  # the new record counts the new documents
    matrix = replace(rows, column_names=model.column_names, idf=model._idf, text=text)
    with Progress.shown(progress, settings.max_iter) as shown:
        learning = _Learning(
            settings,
            lambda problem: Start("update", starts.lifted(Ht.astype(problem.dtype), problem)),
            Ht[:, : settings.fixed].copy(),
            progress=shown,
            model=model,
            Ht=Ht,
            kept=1 - forget,
            repeats_count=repeats_count,
        )
        return Request(matrix, data, learning, fixed, scale, output, learning.amended).carry_out()


def _summarized(model: Result) -> Result:
    """A model that dnmf 0.1 saved has no summary of its rows, but it has their W."""
    if model._summary is not None:
        return model
    if not model._W.shape[0]:
        raise ValueError("This model has kept nothing of its rows. Fit it again.")
    gram, totals = np.zeros((len(model.H),) * 2), np.zeros(len(model.H))
    for _, _, W in stream(model.W):
        gram += gram_of(W.astype(np.float64))
        totals += column_sums(W)
    summary = {"rows": model._W.shape[0], "sums": totals.tolist(), "density": 1.0, "batches": []}
    return replace(model, _gram=gram, _summary=summary)


def _widened(model: Result, rows: Input, columns: Array | None) -> tuple[Result, Array | None]:
    """Add the columns that are new, with zeros in H."""
    if columns is None or not len(new := np.flatnonzero(columns < 0)):
        return model, columns
    columns, ones = columns.copy(), np.ones(len(new))
    columns[new] = model.H.shape[1] + np.arange(len(new))
    idf = ones if rows.idf is None or not len(rows.idf) else rows.idf[new]
    widened = replace(
        model,
        H=np.pad(model.H, ((0, 0), (0, len(new)))),
        column_names=[*(model.column_names or ()), *((rows.column_names or [])[j] for j in new)],
        _idf=None if model._idf is None else np.append(model._idf, idf),
        _column_weights=None
        if model._column_weights is None
        else np.append(model._column_weights, ones),
    )
    return widened, columns


@dataclass(frozen=True)
class _Below:
    """Runs a job on the stand-in rows, numbered as if they followed the batch's `others` rows."""

    job: Job[Any]
    others: int
    name = "stand-ins"

    def __call__(self, work: Work) -> Any:
        work.rows = slice(work.rows.start + self.others, work.rows.stop + self.others)
        return self.job(work)


@dataclass(kw_only=True)
class _Learning(Fitting):
    model: Result
    Ht: Array
    kept: float  # the weight that the old rows keep
    repeats_count: bool
    _old: tuple[Array, Array] | None = None  # the stand-ins' W under the new H, and their weights

    @property
    def _summary(self) -> dict[str, Any]:
        return self.model._summary or {}

    def _check_shape(self, shape: tuple[int, int]) -> None:
        """A batch may have fewer rows than there are components."""

    def _is_news(self, problem: Problem) -> bool:
        repeated = problem.survey.fingerprint in self._summary["batches"]
        return bool(problem.squares) and (self.repeats_count or not repeated)

    def normalizes(self, problem: Problem | None) -> bool:
        free = not (self.settings.is_penalized or self.settings.fixed)
        return free and problem is not None and self._is_news(problem)

    def best_run(self, engine: Engine, problem: Problem, ending: Ending | None = None) -> Run:
        if not self._is_news(problem):
            if problem.squares:
                message = "The model has learnt from this batch already, so H stays as it is."
                warnings.warn(message, stacklevel=6)
            run = Run(problem, Start("update", self.Ht.astype(problem.dtype)), self.clock)
            run.reason = "tol"
            return run
        assert ending is not None
        m, summary = problem.shape[0], self._summary
        W, weights = stand_ins.loadings(
            self.settings.beta, self.model._gram, summary["sums"], summary["rows"]
        )
        weights = weights * self.kept
        data, settings, scale = self._stand_ins(W @ self.model.H, weights, problem)
        with open_engine(data, settings) as small:

            def both(job: Job[Any], /, **options: Any) -> Any:
                return sums.combine([engine.run(job, **options), small.run(_Below(job, m))])

            survey = sums.combine([problem.survey, small.run(_Below(Surveying(settings.r), m))])
            # The penalty on H grows with the number of rows, so it must count the old ones.
            alpha_H = self.settings.alpha_H * (m + self.kept * summary["rows"]) / survey.rows
            joint = replace(
                problem,
                run=both,
                survey=survey,
                settings=replace(problem.settings, alpha_H=alpha_H),
            )
            run = Run(joint, self._starts(joint)[0], self.clock, relocates=self.settings.accelerate)
            self._race(joint, [run], stage=None, with_first=False)
            W = np.vstack(
                small.run(SolveW(ending.job(run.best, write=False)[0].projection, gather=True)).W
            )
        self._old = W / np.where(scale > 0, scale, 1)[:, None], weights
        return run

    def _stand_ins(
        self, rows: Array, weights: Array, problem: Problem
    ) -> tuple[Data, Settings, Array]:
        """How to read the weighted rows, and what each has been multiplied by."""
        beta, by_column = self.settings.beta, self.model._column_weights
        entries = np.outer(weights, np.ones(rows.shape[1]) if by_column is None else by_column)
        settings = Settings(self.settings.r, loss=beta)
        if not problem.loss.weighted and beta > 0:
            return (
                Data(rows * entries ** (1 / beta), problem.dtype, Resources()),
                settings,
                weights ** (1 / beta),
            )
        entries *= (self._summary["density"] if by_column is None else 1) * (
            (rows > 0) | (beta > 0)
        )
        settings = replace(settings, weights="entries", solver="auto")
        return Data(rows, problem.dtype, Resources(), entries), settings, np.ones(len(rows))

    def amended(self, result: Result) -> Result:
        """Add what is remembered of the old rows to the summary of the new ones."""
        old, new = self._summary, result._summary or {}
        result = replace(result, _column_weights=self.model._column_weights)
        if self._old is None:
            if (
                old["batches"][-1:] == new["batches"]
            ):  # a retry: the model's history is this batch's
                result = replace(
                    result, history=self.model.history, stop_reason=self.model.stop_reason
                )
            return replace(result, _gram=self.model._gram, _summary=old, _text=self.model._text)
        (W, weights), kept = self._old, self.kept * old["rows"]
        summary = {
            "rows": new["rows"] + kept,
            "sums": (new["sums"] + weights @ W).tolist(),
            "density": (new["density"] * new["rows"] + old["density"] * kept)
            / (new["rows"] + kept),
            "batches": [*old["batches"], *new["batches"]][-_REMEMBERED:],
        }
        return replace(result, _gram=result._gram + W.T * weights @ W, _summary=summary)
