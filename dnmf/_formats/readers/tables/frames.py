"""pandas and Dask DataFrames."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import pyarrow as pa
import scipy.sparse

from dnmf._engine.stream import computed
from dnmf._formats import row_ids
from dnmf._formats.matrix import from_partitions
from dnmf._formats.readers import kept
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Load, Part, Selection
from dnmf._formats.readers.tables import arrow
from dnmf._formats.readers.tables.table import SAMPLE_ROWS, Cells, Table, common_dtype, filled
from dnmf._types import Array

_BATCH_ROWS = 500_000


class Frame(Table):
    """Its index, if that is more than a count of the rows, follows its columns."""

    def __init__(self, frame: Any) -> None:
        import pandas as pd

        def holds_numbers(i: int) -> bool:
            kinds = "decimal", "floating", "integer", "mixed-integer-float"
            return pd.api.types.infer_dtype(self._head_or_all().iloc[:, i]) in kinds

        self.has_header = not isinstance(frame.columns, pd.RangeIndex)
        if levels := _levels(frame):
            self.levels = range(frame.shape[1], frame.shape[1] + len(levels))
            frame, self.annotations = frame.assign(**levels), frozenset(self.levels)
        self._frame, self._head = frame, None
        self.names = list(frame.columns)
        self.numeric = [
            pd.api.types.is_numeric_dtype(dtype) or (dtype == "object" and holds_numbers(i))
            for i, dtype in enumerate(frame.dtypes)
        ]
        if self._has_labels():
            self.index = len(self.names)
        elif self._may_be_numbered():
            self.numbering, self.annotations = len(self.names), frozenset([len(self.names)])
        if self.index is not None or self.numbering is not None:
            self.names.append(frame.index.name or "")
            self.numeric.append(frame.index.dtype.kind in "iu")

    def _has_labels(self) -> bool:
        import pandas as pd

        return not isinstance(self._frame.index, pd.RangeIndex) or bool(self._frame.index.name)

    def _may_be_numbered(self) -> bool:
        return (self._frame.index.start, self._frame.index.step) != (0, 1)

    def may_name_rows(self) -> bool:
        return True  # a Dask frame finds out when it reads its labels

    def _head_or_all(self) -> Any:
        return self._frame

    def sample(self, column: int) -> list[Any]:
        cells = _column(self._head_or_all(), column)
        cells = getattr(cells, "iloc", cells)[:SAMPLE_ROWS]  # slicing a wide frame takes long
        return (cells.to_numpy(float, na_value=np.nan) if self.numeric[column] else cells).tolist()

    def type_of(self, column: int) -> str | None:
        try:
            return arrow.name_of(pa.array(_column(self._head_or_all().iloc[:1], column)).type)
        except (TypeError, ValueError, NotImplementedError, OverflowError):
            return "string"

    def read(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> tuple[Any, Cells]:
        import pandas as pd

        numbers = _columns(self._frame, values)
        thin = np.array(
            [isinstance(d, pd.SparseDtype) and d.fill_value == 0 for d in numbers.dtypes]
        )
        cells = [list(_column(self._frame, i)) for i in labels]
        if not thin.any() or not len(numbers):
            return _values(numbers, missing), cells
        block = numbers.iloc[:, thin].sparse.to_coo()
        if not thin.all():
            rest = scipy.sparse.csc_array(_values(numbers.iloc[:, ~thin], None))
            order = np.argsort(np.argsort(~thin, kind="stable"))
            block = scipy.sparse.hstack([block, rest], format="csc")[:, order]
        block.data = filled(block.data, missing)
        return block, cells

    def _pieces(self) -> Iterator[Any]:
        return (
            self._frame.iloc[i : i + _BATCH_ROWS] for i in range(0, len(self._frame), _BATCH_ROWS)
        )

    def batches(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> Iterator[tuple[Array, Cells]]:
        for piece in self._pieces():
            if values and not self.numeric[values[0]]:
                block = arrow.stacked(pa.array(_cells(piece, values[0])), missing)
            else:
                block = _values(piece.iloc[:, values], missing)
            yield block, [_cells(piece, i) for i in labels]

    def parts(self, selection: Selection) -> list[Part]:
        return [Part(partial(_loads, self._frame, selection))]


def _levels(frame: Any) -> dict[str, Any]:
    """Return the levels of a MultiIndex by names for columns, if they can be kept as such."""
    import pandas as pd

    if not isinstance(index := frame.index, pd.MultiIndex) or frame.columns.nlevels > 1:
        return {}
    names = [f"__index_level_{i}__" if name is None else name for i, name in enumerate(index.names)]
    plain = "string", "integer", "floating", "boolean", "datetime64", "date", "categorical"
    are_new = len({*names} - {*frame.columns}) == len(names) and all(
        isinstance(n, str) for n in names
    )
    if not are_new or any(level.inferred_type not in plain for level in index.levels):
        return {}
    return {name: index.get_level_values(i) for i, name in enumerate(names)}


class DaskFrame(Frame):
    def __init__(self, frame: Any) -> None:
        super().__init__(steady(frame))

    def _has_labels(self) -> bool:
        return self._frame.index.dtype.kind not in "iu" or bool(self._frame.index.name)

    def _may_be_numbered(self) -> bool:
        return True

    def _head_or_all(self) -> Any:
        if self._head is None:
            parts = self._frame.to_delayed()
            heads = (head for part in parts for head in list(computed([part.head(SAMPLE_ROWS)])))
            first = next(heads)
            self._head = first if len(first) else next(filter(len, heads), first)
        return self._head

    def read(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> tuple[Any, Cells]:
        dtype = common_dtype(list(self._frame.dtypes.iloc[values]))
        frame = self._frame.optimize()  # once, so that both looks find the same partitions
        looks = (
            dask.delayed(_look)(part, labels) for part in frame.to_delayed(optimize_graph=False)
        )
        heights, cells = zip(*computed(list(looks)), strict=True)
        data = from_partitions(
            frame, partial(_block, values, dtype, missing), heights, len(values), dtype
        )
        if labels == [self.numbering]:
            spans = (row_ids.span_of(part[0]) for part in cells if len(part[0]))
            if row_ids.are_row_numbers(spans):
                return data, []
        return data, [
            [cell for part in column for cell in part] for column in zip(*cells, strict=True)
        ]

    def _pieces(self) -> Iterator[Any]:
        return computed(self._frame.to_delayed())

    def parts(self, selection: Selection) -> list[Part]:
        own = [i for i in selection.columns if i < len(self._frame.columns)]  # without the index
        narrow = selection.mapped(lambda i: own.index(i) if i in own else len(own))
        loads, frame = (
            dask.delayed(partial(_all_loads, narrow)),
            self._frame[[self.names[i] for i in own]],
        )
        return [Part(loads(part)) for part in frame.to_delayed()]


def steady(collection: Any) -> Any:
    """Hold a shuffled collection, or each look at it could find the rows in another order."""
    keys = (key[0] if isinstance(key, tuple) else key for key in dict(collection.__dask_graph__()))
    shuffled = any(word in str(name) for name in set(keys) for word in ("barrier", "p2p"))
    return collection.persist() if shuffled else collection


def _column(frame: Any, column: int) -> Any:
    return frame.index if column == frame.shape[1] else frame.iloc[:, column]


def _columns(frame: Any, columns: list[int]) -> Any:
    return frame if len(columns) == frame.shape[1] else frame.iloc[:, columns]  # which is a copy


def _cells(frame: Any, column: int) -> list[Any]:
    """With None for whatever pandas takes for missing."""
    cells = _column(frame, column)
    return cells.to_numpy(object, copy=True, na_value=None).tolist()


def _values(frame: Any, missing: float | None) -> Array:
    dtype = common_dtype(list(frame.dtypes))
    return filled(
        frame.to_numpy(dtype, **({"na_value": np.nan} if dtype.kind == "f" else {})), missing
    )


def _look(part: Any, labels: list[int]) -> tuple[int, list[Any]]:
    """Return a partition's length and labels. Those that count its rows take no room."""
    cells: list[Any] = [list(_column(part, i)) for i in labels]
    span = row_ids.span_of(cells[0]) if cells else None
    is_range = span and span[1] - span[0] == len(part) - 1 and cells[0].count(0) <= (span[0] == 0)
    return len(part), [range(span[0], span[1] + 1), *cells[1:]] if span and is_range else cells


def _block(values: list[int], dtype: np.dtype[Any], missing: float | None, part: Any) -> Array:
    return _values(_columns(part, values), missing).astype(dtype, copy=False)


def _loads(frame: Any, selection: Selection) -> Iterator[Load]:
    text, label, beside = selection
    for start in range(0, len(frame), _BATCH_ROWS):
        piece = frame.iloc[start : start + _BATCH_ROWS]
        labels = None if label is None else list(_column(piece, label))
        columns = [kept.from_python(cells := _column(piece, i), cells.name) for i in beside]
        yield from documents.slices(None if text is None else _cells(piece, text), labels, columns)


def _all_loads(selection: Selection, frame: Any) -> list[Load]:
    return list(_loads(frame, selection))
