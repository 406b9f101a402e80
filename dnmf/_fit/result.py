"""What a fit returns."""

from contextlib import nullcontext
from dataclasses import asdict, dataclass, fields
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client

from dnmf._engine.engine import Engine, current_client
from dnmf._engine.lazy import LazyRows
from dnmf._engine.stream import stream
from dnmf._fit.inputs import Features, matched
from dnmf._fit.projection import Projection, SolveW, fits_on_driver, loadings, projection
from dnmf._fit.records import Record, record_from
from dnmf._fit.settings import Settings, memory_bytes, whole_number
from dnmf._formats.places import PathLike
from dnmf._formats.stored import model
from dnmf._threads import single_threaded_blas
from dnmf._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A factorization A ≈ WH, from `fit`, `fit_symmetric` or `load`.

    Attributes:
        H: The components, of shape (r, n), in the order of the start.
        relative_error: ‖A − WH‖ / ‖A‖ of exactly these factors.
        loss: ½‖A − WH‖², or the KL divergence.
        objective: What was minimized: the loss plus any penalties.
        history: One record for each pass over A.
        stop_reason: "tol", "gradient_tol", "max_iter", "max_time" or "callback".
        repairs: How many times a dead or dependent component was replaced.
        settings: The arguments of the fit, with the start that "auto" chose.
        row_names: The labels of W's rows, if A had any.
        column_names: The labels of H's columns, if A had any.
    """

    _W: Array | LazyRows
    H: Array
    relative_error: float
    loss: float
    objective: float
    history: tuple[Record, ...]
    stop_reason: str
    repairs: int
    settings: dict[str, Any]
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    _idf: Array | None = None  # if A was raw text with TF-IDF weights
    _text: dict[str, Any] | None = None  # if A was raw text: how it was prepared

    @property
    def W(self) -> Any:
        """The loadings, of shape (m, r): NumPy if A was in memory, else a Dask array."""
        return self._W.array() if isinstance(self._W, LazyRows) else self._W

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def converged(self) -> bool:
        return self.stop_reason in ("tol", "gradient_tol")

    def transform(
        self, B: Any, *, client: Client | None = None, memory_limit: str | int | None = None
    ) -> Any:
        """The loadings of new rows: the W ≥ 0 that minimizes the fit's objective for B ≈ WH.

        B is anything that `fit` takes. If both B and the model have column labels, columns are
        matched by label. The answer is NumPy for a B in memory; otherwise it is a Dask array, and
        B is read and checked when that is computed.
        """
        (rows, columns), r = matched(B, features_of(self), "transform"), len(self.H)
        client = client or (current_client() if rows.lazy else None)
        limit = memory_bytes(memory_limit, client)
        with single_threaded_blas(), Engine(rows.array, r, self.H.dtype, client, limit) as engine:
            solver = projection_of(self, columns)
            if engine.shape[1] != len(solver.Ht):
                raise ValueError(f"B has {engine.shape[1]} columns, not {len(solver.Ht)}.")
            now = not rows.lazy or (engine.source.on_driver and fits_on_driver(engine, r))
            sums = engine.run(SolveW(solver, gather=True)) if now else None
            W = loadings(engine, solver, sums, rows.lazy)
        return W.array() if isinstance(W, LazyRows) else W

    def top_features(self, count: int = 10) -> list[list[Any]]:
        """For each component, its heaviest columns: by label if there are labels, else by number.

        Columns of zero weight are left out, so a list may be shorter than `count`.
        """
        names = self.column_names or range(self.H.shape[1])
        return [[names[j] for j in columns] for columns in heaviest_columns(self, count)]

    def save(self, path: PathLike) -> None:
        """Write a zarr group to a path or URL, streaming W. `dnmf.load` reads it.

        A model that is there already is replaced only once the new one is whole. Anything else
        at the path is left alone, with an error.
        """
        facts = {
            "relative_error": self.relative_error,
            "loss": self.loss,
            "objective": self.objective,
            "stop_reason": self.stop_reason,
            "repairs": self.repairs,
            "settings": self.settings,
            "history": [asdict(record) for record in self.history],
        }
        with self._W.at_home() if isinstance(self._W, LazyRows) else nullcontext():
            stored = model.Model(
                self.W, self.H, self.row_names, self.column_names, self._idf, self._text, facts
            )
            model.write(path, stored, stream(stored.W))

    def __repr__(self) -> str:
        W = self._W.shape
        return (
            f"<dnmf.Result: {W[0]:,} × {self.H.shape[1]:,} at r={len(self.H)}, relative error "
            f"{self.relative_error:.5g} after {self.n_iter} passes of {self.settings['solver']}; "
            f"{'converged' if self.converged else 'stopped'} by {self.stop_reason}>"
        )


def features_of(result: Result) -> Features:
    return Features(result.H.shape[1], result.column_names, result._idf, result._text)


def settings_of(result: Result) -> Settings:
    names = {field.name for field in fields(Settings)}
    return Settings(**{name: value for name, value in result.settings.items() if name in names})


def projection_of(result: Result, columns: Array | None = None, dtype: Any = None) -> Projection:
    settings = settings_of(result)
    penalty = settings.penalties((0, result.H.shape[1]))[0]
    return projection(np.array(result.H.T, dtype, order="C"), settings.loss, penalty, columns)


def heaviest_columns(result: Result, count: int) -> list[Array]:
    count = whole_number("count", count)
    orders = (np.argsort(-weights, kind="stable")[:count] for weights in result.H)
    return [order[weights[order] > 0] for weights, order in zip(result.H, orders, strict=True)]


def component_shares(result: Result) -> Array:
    """Each component's part of the sum of WH. It takes a pass over W."""
    totals = sum(block.sum(axis=0, dtype=np.float64) for _, _, block in stream(result.W))
    masses = totals * result.H.sum(axis=1, dtype=np.float64)
    return masses / (masses.sum() or 1)


def load(path: PathLike) -> Result:
    """Open a model that `Result.save` wrote. A damaged or partial one is refused.

    W is NumPy if it was when saved. Otherwise it is a Dask array that reads, and checks, a chunk
    at a time.
    """
    stored = model.read(path)
    facts = {**stored.facts, "history": tuple(map(record_from, stored.facts["history"]))}
    W = LazyRows(stored.W) if isinstance(stored.W, da.Array) else stored.W
    rows, columns = stored.row_names, stored.column_names
    return Result(
        W,
        stored.H,
        **facts,
        row_names=rows,
        column_names=columns,
        _idf=stored.idf,
        _text=stored.text,
    )
