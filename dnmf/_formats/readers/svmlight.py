"""svmlight and LIBSVM files, parsed by scikit-learn a batch at a time. Targets are dropped."""

import io
from collections.abc import Iterator
from typing import Any

import scipy.sparse

from dnmf._extras import require
from dnmf._formats import spool
from dnmf._formats.matrix import Matrix, check_declared
from dnmf._formats.places import Place
from dnmf._formats.readers import text
from dnmf._storage.scratch import Scratch


def _parse(lines: list[str]) -> Any:
    datasets = require("sklearn.datasets", "sklearn", "Reading svmlight")
    source = io.BytesIO("".join(lines).encode())
    return datasets.load_svmlight_file(source, zero_based=True, multilabel=True)[0]


def _blocks(place: Place, encoding: str | None) -> Iterator[Any]:
    for number, lines in text.batches(place, encoding):
        try:
            yield _parse(lines)
        except (ValueError, OverflowError):
            for offset, line in enumerate(lines):
                try:
                    _parse([line])
                except (ValueError, OverflowError) as error:
                    raise ValueError(
                        f"Line {number + offset} of {place.name} is not 'target index:value ...' "
                        f"with ascending indices below 2³¹: {error}"
                    ) from None
            raise


def read(
    places: list[Place],
    *,
    zero_based: bool | None = None,
    columns: int | None = None,
    encoding: str | None = None,
) -> Matrix:
    """Indices count from 1 unless a shard uses 0. The width is `columns` or the largest index."""
    if columns is not None and not str(columns).isdecimal():
        raise ValueError(f"For svmlight, `columns` is the number of columns, not {columns!r}.")
    columns = None if columns is None else int(columns)
    scratch, stashes = Scratch(), []
    uses_zero, end, rows, entries = False, 0, 0, 0
    for block in (block for place in places for block in _blocks(place, encoding)):
        stashes.append(scratch.put(block.data, block.indices.astype("int32"), block.indptr))
        rows, entries = rows + block.shape[0], entries + block.nnz
        if block.nnz:
            uses_zero |= block.indices.min() == 0
            end = max(end, int(block.indices.max()) + 1)
    if uses_zero and zero_based is False:
        raise ValueError("It uses the index 0, so zero_based cannot be False.")
    base = 0 if uses_zero or zero_based else 1
    if columns is not None and columns < end - base:
        raise ValueError(f"It has {end - base} columns, more than columns={columns}.")
    width = columns or max(end - base, 0)
    check_declared((rows, width), entries)
    parts = (stash.get() for stash in stashes)
    return Matrix(
        spool.from_blocks(
            scipy.sparse.csr_array((data, indices - base, indptr), (len(indptr) - 1, width))
            for data, indices, indptr in parts
        )
    )
