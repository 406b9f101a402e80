"""What a fit returns."""

from dataclasses import asdict, dataclass
from typing import Any

import dask.array as da
from distributed import Client

from dnmf._engine.lazy import LazyRows
from dnmf._fit import arguments, cubes, findings, frames
from dnmf._fit.new_rows import loadings_of, settings_of
from dnmf._fit.saving import write_rows
from dnmf._formats.places import PathLike, Place
from dnmf._formats.stored import model
from dnmf._formats.traced import Traced
from dnmf._records import Record, record_from
from dnmf._types import Array

_PICKLE_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A factorization A ≈ WH, from `fit`, `consensus`, `fit_symmetric` or `load`.

    Attributes:
        H: The components, of shape (r, n), in the order of the start.
        relative_error: ‖A − WH‖ / ‖A‖ of exactly these factors, over what was observed.
        loss: ½‖A − WH‖², or the divergence that was chosen.
        objective: What was minimized: the loss plus any penalties.
        history: One record for each pass over A.
        stop_reason: "tol", "gradient_tol", "max_iter", "max_time" or "callback".
        repairs: How many times a dead or dependent component was replaced.
        settings: The arguments of the fit, with the start that "auto" chose.
        row_names: The labels of W's rows, if A had any.
        column_names: The labels of H's columns, if A had any.
        stability: From `consensus`: how well each component recurs, from 0 to 1.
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
    stability: Array | None = None
    _column_weights: Array | None = None
    # What `update` knows of all rows so far: WᵀW, and a summary with their number, W's column
    # sums, the observed density and each batch's hash.
    _gram: Array | None = None
    _summary: dict[str, Any] | None = None
    _origin: dict[str, Any] | None = None  # as in `Traced`, with the "date" of the fit

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "version": _PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("version", 1) > _PICKLE_VERSION:
            raise ValueError("This result was pickled by a later dnmf. Upgrade dnmf.")
        vars(self).update(state)  # a field that an earlier release lacked keeps its default

    @property
    def W(self) -> Any:
        """The loadings, of shape (m, r): NumPy if A was in memory, else a Dask array."""
        return self._W.array() if isinstance(self._W, LazyRows) else self._W

    @property
    def usages(self) -> Any:
        """Each component's share of a row's fitted total, of shape (m, r): NumPy or Dask, as W is.

        A row sums to one, or to zero if nothing was fitted to it.
        """
        return findings.usages_of(self.W, self.H)

    @property
    def _cube(self) -> dict[str, Any] | None:
        return (self._origin or {}).get("cube")

    @property
    def n_iter(self) -> int:
        """The number of passes over A."""
        return len(self.history)

    @property
    def _passes(self) -> str:
        return f"{self.n_iter} pass{'es' * (self.n_iter != 1)}"

    @property
    def converged(self) -> bool:
        """Whether the fit stopped because it had ceased to improve."""
        return self.stop_reason in ("tol", "gradient_tol")

    def transform(
        self,
        B: Any,
        *,
        weights: Any = None,
        client: Client | None = None,
        memory_limit: str | int | None = None,
    ) -> Any:
        """The loadings of new rows: the W ≥ 0 that minimizes the fit's objective for B ≈ WH.

        B is anything that `fit` takes. If both B and the model have column labels, columns are
        matched by label. The answer is NumPy for a B in memory; otherwise it is a Dask array, and
        B is read and checked when that is computed. The model's `mask` and column weights apply,
        and `weights` is as for `fit`. A model of a cube answers a cube with a cube.
        """
        B = cubes.as_fitted(B, self._cube)
        W = loadings_of(self, B, weights, client, memory_limit)
        W = W.array() if isinstance(W, LazyRows) else W
        layout = B._origin.get("cube") if isinstance(B, Traced) else None
        return cubes.folded_W(W, layout) if layout else W

    def update(
        self,
        B: Any,
        forget: float = 0.0,
        *,
        weights: Any = None,
        client: Client | None = None,
        memory_limit: str | int | None = None,
        output: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
        progress: bool | None = None,
    ) -> "Result":
        """A new result that has also learnt from the rows of B, without reading the old rows.

        Components keep their numbers, though the least useful may turn to a new subject. Columns
        with new labels are added, and those that B lacks count as zeros in it. The W, errors and
        history that come back are B's. A batch that was learnt before changes nothing, and warns.

        Args:
            B: Anything that `fit` takes.
            forget: The share of their weight that the old rows lose, from 0 to 1.

        The other arguments are those of `fit`.
        """
        from dnmf._fit.update import update  # which builds on this class

        arguments.check_watchers(None, progress)
        where = arguments.resources(client, memory_limit)
        place = arguments.output_place(output, storage_options)
        B = cubes.as_fitted(B, self._cube, storage_options)
        return update(self, B, forget, weights, where, place, storage_options, progress)

    def top_features(self, count: int = 10, by: str = "weight") -> list[list[Any]]:
        """For each component, its top columns: by label if there are labels, else by number.

        Columns of zero weight are left out, so a list may be shorter than `count`.

        Args:
            count: How many for each component.
            by: "weight" ranks by H. "distinct" favours features that other components lack, so
                that words or genes which are common everywhere give way to telling ones.
        """
        names = self.column_names or range(self.H.shape[1])
        return [[names[j] for j in top] for top in self._top_columns(count, by)]

    def _top_columns(self, count: int, by: str) -> list[Array]:
        """Distinctness is judged in the units that column weights gave the fit."""
        H, weights = self.H, self._column_weights
        if by == "distinct" and weights is not None and (beta := settings_of(self).beta) > 0:
            H = H * weights ** (1 / beta)
        return findings.top_columns(H, count, by)

    def top_rows(self, count: int = 10) -> list[list[Any]]:
        """For each component, the rows with its largest loadings: by label, or else by number.

        It takes one pass over W, in bounded memory. Rows with a loading of zero are left out.
        """
        return findings.scan_rows(self._W, self.H, count).top_rows(self.row_names)

    def to_pandas(self) -> tuple[Any, Any]:
        """W and H as DataFrames with their labels. All of W is brought into memory."""
        return frames.to_pandas(self)

    def to_xarray(self) -> tuple[Any, Any]:
        """W in the shape and coordinates of the cube that was fitted, and H along its features.

        Both are DataArrays with a dimension "component". A Dask W stays lazy. Coordinates of two
        or more dimensions are not kept.
        """
        if self._cube is None:
            raise ValueError(
                "This model is not of a cube. Use `to_pandas`, or fit with `feature_dim`."
            )
        W = cubes.folded_W(self.W, self._cube)
        return W, cubes.folded_H(self.H, self._cube, self.column_names)

    def annotate(self, adata: Any, key: str = "nmf") -> None:
        """Write W to `adata.obsm["X_nmf"]`, Hᵀ to `varm["nmf"]` and its settings to `uns["nmf"]`.

        Cells and genes are matched by label. Genes that were left out of the fit get zeros; cells
        that were left out are refused. `key` takes the place of "nmf".
        """
        frames.annotate(self, adata, key)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        top: int = 10,
        image_shape: tuple[int, ...] | None = None,
        data: Any = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the findings as one HTML page that needs no other file and no network.

        Args:
            path: The file or URL. One that is there is replaced.
            title: By default, the number of components and the input's name.
            top: How many features to list for each component.
            image_shape: (height, width), or with 3 after them for colour, if each row is an
                image. If the rows are the pixels of one image, its (height, width).
            data: The images that were fitted, to show a few beside their reconstructions.
            storage_options: For fsspec, if `path` is a URL.
        """
        from dnmf._report.page import page  # which builds on this class

        place = Place.of(path, storage_options)
        place.write_atomically(page(self, title, top, image_shape, data).encode(errors="replace"))

    def save(self, path: PathLike, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write a zarr group to a path or URL, with W from the workers. `dnmf.load` reads it.

        A model that is there already is replaced only once the new one is whole. Anything else
        at the path is left alone, with an error.
        """
        with model.Draft(Place.of(path, storage_options), self._W.shape, self.H.dtype) as draft:
            write_rows(self._W, draft.W)
            draft.complete(as_stored(self))

    def _repr_html_(self) -> str:
        from dnmf._report.notebook import view

        return view(self)

    def __repr__(self) -> str:
        W = self._W.shape
        return (
            f"<dnmf.Result: {W[0]:,} × {self.H.shape[1]:,} at r={len(self.H)}, relative error "
            f"{self.relative_error:.5g} after {self._passes} of {self.settings['solver']}; "
            f"{'converged' if self.converged else 'stopped'} by {self.stop_reason}>"
        )


def _field(extra: str) -> str:
    return extra if extra == "stability" else f"_{extra}"


def as_stored(result: Result) -> model.Model:
    facts = {name: getattr(result, name) for name in model.FACTS}
    facts["history"] = [asdict(record) for record in result.history]
    extras = {name: getattr(result, _field(name)) for name in (*model.ARRAYS, *model.NOTES)}
    checksum = getattr(result._W, "checksum", None)
    return model.Model(
        result._W, result.H, result.row_names, result.column_names, facts, extras, checksum
    )


def load(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Result:
    """Open a model that `Result.save` wrote. A damaged or partial one is refused.

    W is NumPy if it was when saved. Otherwise it is a Dask array that reads, and checks, a chunk
    at a time.
    """
    stored = model.read(Place.of(path, storage_options))
    facts = {**stored.facts, "history": tuple(map(record_from, stored.facts["history"]))}
    extras = {_field(name): value for name, value in stored.extras.items()}
    W = stored.W
    if isinstance(W, da.Array):
        W = LazyRows(W)
        W.checksum = stored.checksum
    return Result(
        W, stored.H, row_names=stored.row_names, column_names=stored.column_names, **facts, **extras
    )
