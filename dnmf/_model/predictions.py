"""WH at some entries, and each row's highest ones. The workers take W a chunk at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from dnmf import _blocks
from dnmf._checks import whole_number
from dnmf._engine.factor import Factor
from dnmf._engine.lazy import LazyRows
from dnmf._engine.resources import Resources
from dnmf._engine.rowwise import AnyRead
from dnmf._engine.source import Source
from dnmf._engine.stream import stream
from dnmf._formats.labels import first_places, in_arrow, places_among
from dnmf._formats.places import Place
from dnmf._formats.readers.notes import some
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Input, matched
from dnmf._kernels.best import NONE, keep_best
from dnmf._model import cubes
from dnmf._model.model import Model
from dnmf._threads import single_threaded_blas
from dnmf._types import Array

_ROWS_AT_ONCE = 2**15  # of a W that is in memory, in one task
_TILE = 128, 960  # of WH. It stays in the second-level cache, and its width is no power of two


def _loadings(model: Model, client: Any) -> tuple[Any, Resources]:
    """W, and where to work on it."""
    W, where = model._W, arguments.resources(client, None)
    if not isinstance(W, LazyRows):
        return W, where
    return W.plain(), Resources(client or W.client() or where.client)


def _chunks(W: Source) -> list[slice]:
    edges = (
        W.edges[0] if W.graph or W.inputs else [*range(0, W.shape[0], _ROWS_AT_ONCE), W.shape[0]]
    )
    return [slice(*ends) for ends in pairwise(edges) if ends[0] < ends[1]]


def _numbers(asked: Any, names: Sequence[str] | None, count: int, axis: str) -> Array:
    """By label if there are labels, else by number."""
    asked = np.asarray(asked)
    if asked.dtype.kind == "M":  # as pandas spells its dates
        asked = asked.astype("datetime64[us]").astype(object)
    asked = asked.astype(str) if asked.dtype.kind == "O" else asked
    distinct, places = np.unique(asked, return_inverse=True)
    values, texts = distinct.tolist(), list(map(str, distinct))
    # Whole numbers turn into floats in a table with gaps.
    whole = [text.removesuffix(".0") for text in texts]
    if names is None:
        found = np.array([int(t) if t.isdecimal() and int(t) < count else -1 for t in whole], int)
        remedy = f"It has no labels for them, so give numbers from 0 to {count - 1}."
    else:
        found = first_places(names, texts)
        for others in (whole, [f"{text}.0" for text in texts]) if (found < 0).any() else ():
            found = np.where(found < 0, first_places(names, others), found)
        remedy = f"Its labels are {some(names)}. Leave those pairs out, or `update` the model."
    if len(unknown := np.flatnonzero(found < 0)):
        listed = some([values[i] for i in unknown[:6]])
        raise ValueError(f"{len(unknown):,} {axis}(s) are not in the model ({listed}). {remedy}")
    return found[places].reshape(asked.shape)


@dataclass(frozen=True)
class _Entries:
    W: AnyRead
    rows: Array
    Ht: Array  # those of its rows that are needed,
    places: Array  # and which of them each pair needs

    def __call__(self, inputs: Mapping[Any, Any]) -> Array:
        W, cuts = self.W(inputs, "W"), range(_ROWS_AT_ONCE, len(self.rows), _ROWS_AT_ONCE)
        parts = zip(np.split(self.rows, cuts), np.split(self.places, cuts), strict=True)
        return np.concatenate([np.einsum("ik,ik->i", W[i], self.Ht[j]) for i, j in parts])


def predict(model: Model, rows: Any, columns: Any, client: Any = None) -> Array:
    i = _numbers(rows, model.row_names, model._W.shape[0], "row")
    j = _numbers(columns, model._columns, model._n, "column")
    try:
        i, j = np.broadcast_arrays(i, j)
    except ValueError:
        raise ValueError(
            f"The rows have shape {i.shape} and the columns {j.shape}, but they must form pairs. "
            "Give as many of each, or one of either."
        ) from None
    shape, i, j = i.shape, i.ravel(), j.ravel()
    order, out = np.argsort(i, kind="stable"), np.empty(len(i), model._Ht.dtype)
    W, where = _loadings(model, client)
    if isinstance(W, np.ndarray) and not client:  # to send it would take longer than the work
        where = Resources()
    with where.scheduler(W) as (scheduler, _):
        chunks = _chunks(source := Source(W, scheduler))
        cuts = i[order].searchsorted([chunk.stop for chunk in chunks[:-1]])
        asked = [pair for pair in zip(chunks, np.split(order, cuts), strict=True) if len(pair[1])]

        def call(chunk: slice, own: Array) -> tuple[_Entries, Any]:
            read, (needed, places) = source.read(chunk), np.unique(j[own], return_inverse=True)
            return _Entries(read, i[own] - chunk.start, model._Ht[needed], places), read.inputs

        found = scheduler.each((call(*pair) for pair in asked), "predict")
        for (_, own), values in zip(asked, found, strict=True):
            out[own] = values
    return out.reshape(shape)


def _listed(block: Any, zeros_count: bool) -> Any:
    """A sparse block lists what it stores. A dense one lists its nonzeros, or all but NaN."""
    if not isinstance(block, np.ndarray):
        return block
    return scipy.sparse.csr_array(
        ~np.isnan(block) & ((zeros_count and block.dtype != bool) | (block != 0))
    )


@dataclass(frozen=True)
class _Best:
    W: AnyRead
    Ht: Factor
    typical: Array  # a row of W
    count: int
    excluded: list[AnyRead]
    columns: Array | None  # the place of each of their columns in the model, or −1
    zeros_count: bool

    def __call__(self, inputs: Mapping[Any, Any]) -> tuple[Array, Array]:
        W = np.ascontiguousarray(self.W(inputs, "W"), self.Ht.dtype)
        indptr, indices = np.zeros(len(W) + 1, np.int64), np.empty(0, np.int64)
        if self.excluded:
            blocks = [
                [_listed(read(inputs, "`exclude`"), self.zeros_count)] for read in self.excluded
            ]
            listed = _blocks.join(blocks)
            indptr, indices = listed.indptr.astype(np.int64), listed.indices.astype(np.int64)
            indices = indices if self.columns is None else self.columns[indices]
        scores = np.full((len(W), self.count), NONE, W.dtype)
        columns, space = np.zeros(scores.shape, np.int32), np.empty(_TILE, W.dtype).ravel()
        places = np.full(len(self.Ht), -1, np.int32)
        with single_threaded_blas():
            for numbers, H in self._strips():
                places[numbers] = np.arange(len(numbers))
                for top in range(0, len(W), _TILE[0]):
                    own = W[rows := slice(top, top + _TILE[0])]
                    tile = space[: len(own) * len(numbers)].reshape(len(own), -1)
                    excluded = indptr[top:], indices, places
                    keep_best(
                        np.matmul(own, H, out=tile), numbers, excluded, scores[rows], columns[rows]
                    )
                places[numbers] = -1
        return scores, columns

    def _strips(self) -> Iterator[tuple[Array, Array]]:
        """The columns that a typical row likes come first, so that few later ones beat them."""
        for first, block in self.Ht.blocks():
            order = np.argsort(-(block @ self.typical), kind="stable")
            for own in np.split(order, range(_TILE[1], len(order), _TILE[1])):
                yield first + own, np.ascontiguousarray(block[own].T)


def _in_the_models_rows(A: Input, model: Model, where: Resources, zeros_count: bool) -> Any:
    """Rows in another order are brought here and sorted. Those that it lacks list nothing."""
    m, own, theirs = model._W.shape[0], model.row_names, A.row_names
    if own is None or theirs is None or own == theirs:
        return A.array
    if ((places := places_among(theirs, own)) < 0).all():
        raise ValueError(
            f"No row of `exclude` ({some(theirs)}) is among the model's ({some(own)}). Is it "
            "transposed, or labelled in another way?"
        )
    grid: dict[int, list[Any]] = {}
    for first, _, block in stream(A.array, where):
        grid.setdefault(first, []).append(_listed(block, zeros_count))
    listed = _blocks.join(list(grid.values()))
    nothing = scipy.sparse.csr_array((1, listed.shape[1]), dtype=listed.dtype)
    return _blocks.join([[listed], [nothing]])[places[:m]]


def _best(
    model: Model, count: int, exclude: Any, client: Any
) -> Iterator[tuple[int, Array, Array]]:
    """For each chunk of rows: its first, the best scores, and their columns."""
    (W, where), count = _loadings(model, client), min(whole_number("count", count), model._n)
    zeros_count, A, columns = model.settings.get("mask") == "nan", None, None
    typical = np.array((model._summary or {}).get("sums", np.ones(model._r)))
    if exclude is not None:
        with where.as_current():
            exclude = cubes.as_fitted(exclude, model._cube)
            given, columns = matched(exclude, model._features, "transform", keep_missing=True)
        A = _in_the_models_rows(given, model, where, zeros_count)
    with where.scheduler(W) as (scheduler, _):
        source, listed = Source(W, scheduler), None if A is None else Source(A, scheduler, True)
        wanted = source.shape[0], model._n if columns is None else len(columns)
        if listed and listed.shape != wanted:
            raise ValueError(
                f"`exclude` has shape {listed.shape}, but the model needs {wanted}. Give it the "
                "model's rows and columns in their order, or label those of both."
            )

        def call(chunk: slice) -> tuple[_Best, Any]:
            read, others = source.read(chunk), []
            if listed:
                edges = np.unique(np.clip(listed.edges[0], chunk.start, chunk.stop)).tolist()
                others = [listed.read(slice(*ends)) for ends in pairwise(edges)]
            inputs = read.inputs.union(*(each.inputs for each in others))
            return _Best(read, model._Ht, typical, count, others, columns, zeros_count), inputs

        chunks = _chunks(source)
        for chunk, found in zip(
            chunks, scheduler.each(map(call, chunks), "recommend"), strict=True
        ):
            yield chunk.start, *found


def recommended(model: Model, count: int, exclude: Any, client: Any) -> list[list[Any]]:
    names, lists = model._columns or range(model._n), []
    for _, scores, columns in _best(model, count, exclude, client):
        for own, length in zip(columns.tolist(), (scores > NONE).sum(axis=1), strict=True):
            lists.append([names[j] for j in own[:length]])
    return lists


def write_recommended(model: Model, count: int, exclude: Any, client: Any, place: Place) -> int:
    """Return the table's length."""
    import pyarrow

    from dnmf._formats.stored import exported  # here, since it imports Arrow

    place, names = exported.check_name(place), model._columns and in_arrow(model._columns)
    ids = model._row_ids

    def table(first: int, scores: Array, columns: Array) -> pyarrow.Table:
        rows, ranks = (listed := scores > NONE).nonzero()
        own = model._rows and in_arrow(model._rows[first : first + len(scores)])
        found = {
            "row": own.take(rows) if own else first + rows,
            "rank": ranks + 1,
            "column": names.take(columns[listed]) if names else columns[listed].astype(np.int64),
            "prediction": scores[listed],
        }
        return exported.with_ids(pyarrow.table(found), place, ids, first + rows)

    return exported.write_tables(
        place, (table(*each) for each in _best(model, count, exclude, client))
    )
