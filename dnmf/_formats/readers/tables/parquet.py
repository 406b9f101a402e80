"""Parquet files as one table. Workers read its row groups."""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dnmf._formats import matrix
from dnmf._formats.places import Place, witness_of
from dnmf._formats.readers.corpus import documents
from dnmf._formats.readers.corpus.documents import Load, Part, Selection
from dnmf._formats.readers.notes import blaming
from dnmf._formats.readers.tables import arrow
from dnmf._formats.readers.tables.table import SAMPLE_ROWS, Cells, common_dtype
from dnmf._storage.failures import is_lasting, is_outage
from dnmf._types import Array

_LARGE_GROUP = 256e6
# A footer describes all row groups of its file, so it is too long to be read again for each of
# them. The last one is kept, and is known by the file's path, its last bytes and its size.
_TAIL = 2**14
_last_footer: list[tuple[Any, Any]] = [(None, None)]


@contextmanager
def _opened(place: Place) -> Iterator[Any]:
    with ExitStack() as stack:
        source = stack.enter_context(place.open())
        if place.compression and source.read(4) != b"PAR1":  # else the suffix names its own codec
            source, key = stack.enter_context(place.streaming()), None
        else:
            source.seek(max(source.seek(0, io.SEEK_END) - _TAIL, 0))
            key = place.path, source.read(), source.tell()
        try:
            known, footer = _last_footer[0]
            footer = footer if key and key == known else None
            file = pq.ParquetFile(source, metadata=footer, buffer_size=2**16, pre_buffer=False)
            _last_footer[0] = key, file.metadata
        except (ValueError, OSError) as error:
            if is_outage(error) or is_lasting(error):
                raise
            raise ValueError(f"It is not Parquet, or is cut short: {error}") from None
        yield file


def _partition(place: Place) -> dict[str, str]:
    """Spark and Hive keep a partition's columns in the path, as in year=2024/."""
    return {key: unquote(value) for key, value in re.findall(r"/([^/=]+)=([^/]*)(?=/)", place.path)}


def _batches(place: Place, groups: list[int], names: list[str], rows: int) -> Iterator[Any]:
    with _opened(place) as file:
        stored, partition = set((schema := file.schema_arrow).names), _partition(place)
        own = [name for name in dict.fromkeys(names) if name in stored]
        name, index = arrow.range_of(schema, file.metadata.num_rows) or (None, range(0))
        # Only an index that is not stored needs the number of the first row. The row groups are
        # neighbours, but for empty ones.
        before = () if stored.issuperset(names) else range(min(groups, default=0))
        first = sum(file.metadata.row_group(i).num_rows for i in before)

        def column(batch: Any, n: str) -> Any:
            if n == name:
                return arrow.range_column(index[first : first + len(batch)])
            if n in stored:
                return batch[n]
            if n not in partition and (n.startswith("__") or n in arrow.range_names(schema)):
                # This shard has the plain index from 0, which the others continue.
                return arrow.range_column(range(first, first + len(batch)))
            return pa.repeat(partition.get(n), len(batch))

        for batch in file.iter_batches(rows, groups, own, use_threads=False):
            yield pa.table([column(batch, n) for n in names], names=names)
            first += len(batch)


def _row_group(
    place: Place, number: int, names: list[str], dtype: np.dtype[Any], missing: float | None
) -> Array:
    with _opened(place) as file:
        table = file.read_row_group(number, names, use_threads=False)
    return arrow.block(table.select(names).columns, len(table), dtype, missing)


def _loads(place: Place, groups: list[int], selection: Selection, rows: int) -> Iterator[Load]:
    for batch in _batches(place, groups, selection.columns, rows):
        yield from arrow.loads(batch.column, selection)


@dataclass(frozen=True)
class _File:
    place: Place
    schema: pa.Schema
    metadata: Any

    @property
    def groups(self) -> dict[int, Any]:
        """Those that hold rows, by number."""
        every = enumerate(map(self.metadata.row_group, range(self.metadata.num_row_groups)))
        return {number: group for number, group in every if group.num_rows}

    def dtypes(self, names: list[str], may_have_nulls: bool) -> set[np.dtype[Any]]:
        kinds = dict(zip(self.schema.names, self.schema.types, strict=True))
        if absent := [name for name in names if not arrow.is_numeric(kinds[name])]:
            raise ValueError(
                f"Its column {absent[0]!r} holds no numbers, unlike the first shard's."
            )
        whole = {name for name in names if not pa.types.is_floating(kinds[name])}
        leaves = self.metadata.schema
        places = [i for i in range(len(leaves)) if leaves.column(i).path in whole] if whole else []
        notes = (group.column(i).statistics for group in self.groups.values() for i in places)
        nulls = any(
            each.null_count if each and each.has_null_count else may_have_nulls for each in notes
        )
        return {arrow.dtype_of(kind, nulls) for kind in {kinds[name] for name in names}}


def _stores_an_index(schema: pa.Schema) -> bool:
    """Whether the file has an index as a column, or did not come from pandas."""
    levels = (schema.pandas_metadata or {}).get("index_columns", [""])
    return any(isinstance(level, str) for level in levels)


def _index_of(file: _File) -> tuple[str, range] | None:
    """As `arrow.range_of`, but also for an index of whole numbers that is stored as a column."""
    match (file.schema.pandas_metadata or {}).get("index_columns", [arrow.UNNAMED]):
        case [str(name)] if name in file.schema.names:
            is_whole = pa.types.is_integer(file.schema.field(name).type)
            return (name, range(0)) if is_whole else None
    return arrow.range_of(file.schema, file.metadata.num_rows)


class Parquet(arrow.Typed):
    def __init__(self, places: list[Place]) -> None:
        files = []
        for place in places:
            with blaming(place), _opened(place) as file:
                files.append(_File(place, file.schema_arrow, file.metadata))
        self._files = [file for file in files if file.metadata.num_rows] or files[:1]
        matrix.check_shape((self._files[0].metadata.num_rows, len(files[0].schema)))
        self._samples: dict[int, list[Any]] = {}
        # The first shard of a frame may have the plain index from 0, and the others what follows.
        schema = self._files[0].schema
        others = () if _stores_an_index(schema) else map(_index_of, self._files)
        index = next(filter(None, others), None)
        self._describe(arrow.with_range(schema, index))
        self._stored = list(schema.names)
        partition = [name for name in _partition(places[0]) if name not in self.names]
        self.annotations |= set(range(len(self.names), len(self.names) + len(partition)))
        self.names += partition
        self.numeric += [False] * len(partition)

    def _named(self, columns: list[int], exactly: bool = False) -> list[str]:
        """The columns' names, which every shard must have."""
        names, first = [self.names[i] for i in columns], self._files[0]
        needed = set(self._stored) if exactly else set(self._stored).intersection(names)
        for file in self._files:
            own = set(file.schema.names)
            if odd := [
                n
                for n in (needed ^ own if exactly else needed - own)
                if not n.startswith("__index")
            ]:
                raise ValueError(
                    f"The shards {file.place} and {first.place} do not have the same columns: only "
                    f"one has {odd[0]!r}. Narrow the pattern, or give each the same columns."
                )
        return names

    def sample(self, column: int) -> list[Any]:
        return self.samples([column])[0]

    def samples(self, columns: list[int]) -> Cells:
        if new := [i for i in columns if i not in self._samples]:
            first, names = self._files[0], [self.names[i] for i in new]
            head = next(_batches(first.place, list(first.groups), names, SAMPLE_ROWS))
            self._samples |= zip(new, map(self._sampled, head.columns, new), strict=True)
        return [self._samples[i] for i in columns]

    def batches(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> Iterator[tuple[Array, Cells]]:
        names = self._named(values + labels)
        rows = min(
            matrix.CHUNK_BYTES // (8 * (self.width(values) + len(labels))) + 1, arrow.BATCH_ROWS
        )
        for file in self._files:
            with blaming(file.place):
                for batch in _batches(file.place, list(file.groups), names, rows):
                    yield arrow.split(batch, len(values), missing)

    def read(
        self, values: list[int], labels: list[int], missing: float | None
    ) -> tuple[Any, Cells]:
        names, dtypes = self._named(values, exactly=True), set()
        for file in self._files:
            with blaming(file.place):
                dtypes |= file.dtypes(names, missing is not None)
        dtype = common_dtype(list(dtypes))
        groups = [
            (f.place, n, group.num_rows) for f in self._files for n, group in f.groups.items()
        ]
        heights = [rows for _, _, rows in groups]
        matrix.check_dense((sum(heights), len(names)))
        size = max(heights) * len(names) * dtype.itemsize
        if size > _LARGE_GROUP:
            return super().read(values, labels, missing)
        cells: Cells = [[] for _ in labels]
        for _, more in self.batches([], labels, None) if labels else ():
            for column, each in zip(cells, more, strict=True):
                column += each
        arguments = [(place, number, names, dtype, missing) for place, number, _ in groups]
        edges = np.cumsum([0, *heights]).tolist()
        of_file = {file.place.path: witness_of([file.place]) for file in self._files}
        witnesses = [of_file[place.path] for place, _, _ in groups]
        layout = edges, len(names), dtype
        return matrix.from_loader(
            _row_group, arguments, *layout, sparse=False, chunk_bytes=size, witnesses=witnesses
        ), cells

    def parts(self, selection: Selection) -> list[Part]:
        self._named(selection.columns)
        names, parts = selection.mapped(self.names.__getitem__), []
        for file in self._files:
            numbers, groups = list(file.groups), list(file.groups.values())
            for run in documents.runs(group.total_byte_size for group in groups):
                size = sum(group.total_byte_size for group in groups[run])
                # A column of few distinct texts is far larger than it is stored.
                rows = (
                    sum(group.num_rows for group in groups[run])
                    * documents.BLOCK_BYTES
                    // (size + 1)
                )
                loads = partial(_loads, file.place, numbers[run], names, min(rows + 1, 50_000))
                is_short = size <= 2 * documents.BLOCK_BYTES
                parts.append(Part(loads, file.place, size, is_one_batch=is_short))
        return parts
