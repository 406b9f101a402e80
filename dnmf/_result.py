"""What a fit returns: the record of `_model`, with all that can be done with it."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from dnmf._checks import whole_number
from dnmf._engine.factor import Blocks
from dnmf._errors import EmptyError
from dnmf._formats import row_table
from dnmf._formats.places import PathLike, Place
from dnmf._formats.stored import factors
from dnmf._formats.stored.outline import has_new_text_rules
from dnmf._formats.traced import Traced
from dnmf._inputs import arguments
from dnmf._model import cubes, findings, frames, predictions, saving, scores
from dnmf._model.comparison import Comparison, compared
from dnmf._model.model import Model
from dnmf._model.names import renamed
from dnmf._model.prevalence import prevalence
from dnmf._model.transform import Options, transformed
from dnmf._model.tree import likeness, linkage
from dnmf._report.notebook import view
from dnmf._run.update import unchanged, update
from dnmf._types import Array, Client

# A result gets the lowest version that can hold it: 2 if it shrinks or has H in blocks, and 3 if it
# keeps columns, has a weighting or batches, or splits text by the second rules.
_PICKLE_VERSION = 3


class Result(Model):
    """A factorization A ≈ WH, from `fit`, `consensus`, `fit_symmetric` or `load`.

    Attributes:
        H: The components, of shape (r, n), in the order of the start. A very wide one is kept
            without its zeros until it is first asked for, as `to_pandas` and `annotate` do.
        relative_error: ‖A − WH‖ / ‖A‖ of exactly these factors, over what was observed.
        loss: ½‖A − WH‖², or the divergence that was chosen.
        objective: What was minimized: the loss plus any penalties. With `shrink`, the loss raised
            by the factors' uncertainty and by the cost of describing them; see
            docs/reference/solvers.md.
        history: One record for each iteration.
        n_passes: Every trip over all rows of A, whatever it was for, with those of a checkpoint.
            None for a model from dnmf 0.1 or 0.2, which did not count them.
        stop_reason: "tol", "gradient_tol", "max_iter", "max_time" or "callback".
        repairs: How many times a dead or dependent component was replaced.
        settings: The arguments of the fit, with the start that "auto" chose.
        row_names: The labels of W's rows, if A had any.
        column_names: The labels of H's columns, if A had any.
        stability: From `consensus`: how well each component recurs, from 0 to 1.
    """

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "version": 1}
        state["row_names"], state["column_names"] = (
            x and list(x) for x in (self._rows, self._columns)
        )
        if self._shrinkage is not None:
            state["version"] = 2
        if isinstance(self._Ht, Blocks):
            state |= {"H": factors.as_arrays(self._Ht), "version": 2}
        if self._kept or self._weighting or self._batches or has_new_text_rules(self._text):
            state |= {"_kept": self._kept and row_table.to_bytes(self._kept.whole()), "version": 3}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("version", 1) > _PICKLE_VERSION:
            raise ValueError("This result was pickled by a later dnmf. Upgrade dnmf.")
        if isinstance(state["H"], dict):
            state["H"] = factors.from_arrays(state["H"])
        if state.get("_kept") is not None:
            state["_kept"] = row_table.RowTable.of(row_table.from_bytes(state["_kept"]))
        vars(self).update(state)  # a field that an earlier release lacked keeps its default

    @property
    def usages(self) -> Any:
        """Each component's share of a row's fitted total, of shape (m, r): NumPy or Dask, as W is.

        A row sums to one, or to zero if nothing was fitted to it.
        """
        return findings.usages_of(self.W, self._Ht)

    def transform(
        self,
        B: Any,
        *,
        top: int | None = None,
        absent: Literal["zero", "missing"] | None = None,
        batch: Any = None,
        weights: Any = None,
        client: Client | None = None,
        memory_limit: str | int | None = None,
    ) -> Any:
        """The loadings of new rows: the W ≥ 0 that minimizes the fit's objective for B ≈ WH.

        B is anything that `fit` takes. If both B and the model have column labels, columns are
        matched by label. The answer is NumPy for a B in memory; otherwise it is a Dask array, and
        B is read and checked when that is computed. The model's `mask`, shrinkage and column
        weights apply, and `weights` is as for `fit`. A model of a cube answers a cube with a cube.

        `absent` says what the model's columns that B lacks are: "zero", as a word that a text does
        not use, or "missing", as a gene that was not measured. By default they are zeros, unless
        there is a `mask`, a weight for each entry, or batches of anything but text.

        B holds raw counts if the model has a weighting. `batch` is as for `fit`, and by default the
        model's own column. A batch that the model knows keeps its factors. A new one gets them now,
        with H as it is, which takes a read of B.

        With `top`, only so many of each row's largest loadings are kept, in a SciPy CSR array or a
        Dask array of those. It warns if the model covers B much worse than it did its own rows.
        """
        B = cubes.as_fitted(B, self._cube)
        layout = B._origin.get("cube") if isinstance(B, Traced) else None
        if layout and top is not None:
            raise ValueError("The loadings of a cube are a dense cube. Leave `top` out.")
        form = scores.loadings if top is None else partial(scores.largest, whole_number("top", top))
        W = transformed(self, B, form, Options(absent, batch, weights, client, memory_limit))
        return self._named(cubes.folded_W(W, layout)) if layout else W

    def explained(
        self,
        B: Any,
        *,
        absent: Literal["zero", "missing"] | None = None,
        batch: Any = None,
        weights: Any = None,
        client: Client | None = None,
        memory_limit: str | int | None = None,
    ) -> Any:
        """For each row of B, the share of its squares that the model explains, from 0 to 1.

        That is 1 − ‖b − wH‖² / ‖b‖², after any weighting and over what is observed. An empty row
        gets 0, and so does a document with no word that the model knows. The arguments are those of
        `transform`, and the answer is NumPy or Dask as it is there.
        """
        options = Options(absent, batch, weights, client, memory_limit)
        return transformed(self, cubes.as_fitted(B, self._cube), scores.explained, options)

    def update(
        self,
        B: Any,
        forget: float = 0.0,
        *,
        batch: Any = None,
        weights: Any = None,
        client: Client | None = None,
        memory_limit: str | int | None = None,
        output: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
        progress: bool | None = None,
    ) -> "Result":
        """A new result that has also learnt from the rows of B, without reading the old rows.

        Components keep their numbers, though the least useful may turn to a new subject, if that
        also explains rows of B that it was not fitted to. It then loses its name. What has changed
        is logged, as `compare` tells it. The W, errors and history that come back are B's.

        Columns with new labels are added, except to a model that has batches and is not of text. A
        word is added once it passes the model's `min_df` and other limits in all text so far.
        Columns that B lacks count as zeros in it, or as missing if the model has a `mask`.

        A batch with no rows changes nothing. Nor does one that was learnt before, in any order of
        its rows, which brings a warning.

        Args:
            B: Anything that `fit` takes.
            forget: The share of their weight that the old rows and their words lose, from 0 to 1.
                Below 1, a component is still held in place until B shows that it has changed.
            batch: As for `transform`.

        The other arguments are those of `fit`.
        """
        arguments.check_watchers(None, progress)
        where = arguments.resources(client, memory_limit)
        place = arguments.output_place(output, storage_options)
        try:
            B = cubes.as_fitted(B, self._cube, storage_options)
            new = update(self, B, forget, weights, where, place, storage_options, progress, batch)
        except EmptyError:
            new = unchanged(self, place)
        return Result(**vars(new))

    def predict(self, rows: Any, columns: Any, *, client: Client | None = None) -> Array:
        """WH at these pairs of a row and a column, as a NumPy array.

        Rows and columns go by label if the model has labels for them, and else by number. One that
        it does not know is refused. They broadcast, so one row may go with many columns.
        """
        return predictions.predict(self, rows, columns, client)

    def recommend(
        self,
        count: int = 10,
        *,
        exclude: Any = None,
        output: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
        client: Client | None = None,
    ) -> list[list[Any]] | None:
        """For each row, its columns with the highest predictions: by label, or else by number.

        Args:
            count: How many for each row. A list is shorter if fewer columns are left.
            exclude: Anything that `fit` takes, usually A. The entries that it lists are passed
                over: those that a sparse matrix stores, or the nonzeros of a dense one; under
                mask="nan" its zeros too, unless it holds booleans. It is matched by label.
            output: A .parquet or .csv file to write in place of returning the lists, with the
                columns `row`, `rank`, `column` and `prediction`.
            storage_options: For fsspec, if `output` is a URL.
            client: As for `fit`.
        """
        if output is None:
            return predictions.recommended(self, count, exclude, client)
        place = Place.of(output, storage_options)
        predictions.write_recommended(self, count, exclude, client, place)
        return None

    def top_features(self, count: int = 10, by: str = "weight") -> list[list[Any]]:
        """For each component, its top columns: by label if there are labels, else by number.

        Columns of zero weight are left out, so a list may be shorter than `count`.

        Args:
            count: How many for each component.
            by: "weight" ranks by H. "distinct" favours features that other components lack, so
                that words or genes which are common everywhere give way to telling ones.
        """
        return self._top_features(count, by)

    def top_rows(self, count: int = 10) -> list[list[Any]]:
        """For each component, the rows with its largest loadings: by label, or else by number.

        It takes one pass over W, in bounded memory. Rows with a loading of zero are left out.
        """
        return findings.scan_rows(self._W, self._Ht, count).top_rows(self._rows)

    def prevalence(self, column: str, *, every: str | None = None) -> Any:
        """Each component's mean usage, as a DataFrame with a row for each value of a kept column.

        After updates it is of all rows so far, whatever was forgotten; a component that has turned
        to a new subject has zeros before that. Rows in which the column is empty are left out.
        `attrs["explains"]` has the share of each component's variance that lies between the groups.

        Args:
            column: One that `keep` or `batch` named.
            every: For times: "day", "week", "month" or "year". A period is labelled by its first
                day, which for a week is Monday. By default, days.
        """
        return prevalence(self, column, every)

    def rename(self, names: Mapping[int | str, str | None]) -> "Result":
        """A new result in which some components have these names, as in `{3: "Audio"}`.

        A key is a component's number or its present name, and a value of None takes a name away.
        Names are saved, head the columns of tables, and are shown in reports and comparisons. They
        last through `update`, and through a fit that starts from this model, for as long as
        `compare` finds the component again.
        """
        return renamed(self, names)

    def tree(self) -> Array:
        """The components' hierarchy, as a linkage matrix for `scipy.cluster.hierarchy`.

        It is Ward's, and two components are near if they share columns of H and rows of W.
        """
        return linkage(likeness(self))

    def to_pandas(self) -> tuple[Any, Any]:
        """W and H as DataFrames with their labels. All of W is brought into memory.

        W's index has the name and the type of the column that labelled the rows. Any columns that
        `keep` named follow the components, with their types.
        """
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
        H = cubes.folded_H(self.H, self._cube, self.column_names)
        return self._named(W), self._named(H)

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
            data: What was fitted. Of text, the page then shows a passage of each top document; of
                images, a few beside their reconstructions.
            storage_options: For fsspec, if `path` is a URL.
        """
        from dnmf._report.page import page  # here, since its layout needs much of SciPy

        place = Place.of(path, storage_options)
        html = page(self, title, top, image_shape, data, storage_options)
        place.write_atomically(html.encode(errors="replace"))

    def save(self, path: PathLike, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write a zarr group to a path or URL, with W from the workers. `dnmf.load` reads it.

        A model that is there already is replaced only once the new one is whole. Anything else
        at the path is left alone, with an error.
        """
        saving.save(self, Place.of(path, storage_options))

    def _named(self, cube: Any) -> Any:
        """Its components stay numbered, and get their names beside that if any has one."""
        names = {"component_name": ("component", self.component_names)}
        return cube.assign_coords(names) if self._names else cube

    def _repr_html_(self) -> str:
        return view(self)


def load(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Result:
    """Open a model that `Result.save` wrote. A damaged or partial one is refused.

    W is NumPy if it was when saved. Otherwise it is a Dask array that reads, and checks, a chunk
    at a time.
    """
    return Result(**vars(saving.load(Place.of(path, storage_options))))


def compare(old: Result | PathLike, new: Result | PathLike) -> Comparison:
    """Which components go on from one model to another, and which appeared or vanished.

    Columns are matched by label. Components are paired so that their cosines add up to the most. A
    pair needs a cosine at least halfway to 1 from the usual one between two components of `old`:
    about 0.5 for text, and more where all components overlap.

    Args:
        old: A result, or the path of a saved one.
        new: Another. Its rank may differ.
    """
    models = [load(each) if isinstance(each, str | os.PathLike) else each for each in (old, new)]
    for model in models:
        if not isinstance(model, Result):
            raise ValueError(f"compare takes results or their paths, not {type(model).__name__!r}.")
    return compared(models[0], models[1])
