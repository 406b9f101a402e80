"""The large matrices, as zarr stores that are built once in a benchmark's folder."""

import gzip
import os
import re
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas
import pyarrow.parquet
import scipy.sparse
import zarr

import dnmf
from benchmarks import data
from dnmf._formats.places import Place
from dnmf._formats.stored import converted

LINUX = Path(os.environ.get("DNMF_LINUX", "/usr/src/linux-source-6.1.tar.xz"))
DICTIONARY = Path(os.environ.get("DNMF_DICTIONARY", "/usr/share/dictd/gcide.dict.dz"))


def _kept(write: Callable[..., None]) -> Callable[..., Path]:
    @wraps(write)
    def path_of(folder: Path, *sizes: int) -> Path:
        path = folder / ("-".join([write.__name__, *map(str, sizes)]) + ".zarr")
        if not path.exists():
            write(path.with_suffix(".part"), *sizes)
            path.with_suffix(".part").rename(path)
        return path

    return path_of


def write_csr(path: Path, shape: tuple[int, int], blocks: Iterable[Any]) -> None:
    attributes = {"encoding-type": "csr_matrix", "shape": shape}
    group = zarr.create_group(path, attributes=attributes, overwrite=True)
    values, indices, indptr = (
        group.create_array(name, shape=(int(name == "indptr"),), chunks=(2**19,), dtype=dtype)
        for name, dtype in (("data", "f4"), ("indices", "i4"), ("indptr", "i8"))
    )
    for block in blocks:
        indptr.append(block.indptr[1:].astype(np.int64) + values.shape[0])
        values.append(block.data)
        indices.append(block.indices)


def _write_dense(path: Path, rows: int, **codec: Any) -> None:
    stored = zarr.create_array(
        path, shape=(rows, 4000), chunks=(2000, 4000), dtype="f4", overwrite=True, **codec
    )
    for first in range(0, rows, 10_000):
        stored[first : first + 10_000] = data.dense_rows(10_000, 4000, first)


@_kept
def dense(path: Path, rows: int) -> None:
    """With zarr's default codec, zstd."""
    _write_dense(path, rows)


@_kept
def raw(path: Path, rows: int) -> None:
    """The same, not compressed."""
    _write_dense(path, rows, compressors=None)


@_kept
def sparse(path: Path, rows: int) -> None:
    blocks = (data.corpus_rows(200_000, 30_000, 30, first) for first in range(0, rows, 200_000))
    write_csr(path, (rows, 30_000), blocks)


def linux_files() -> Iterator[tuple[str, bytes]]:
    with tarfile.open(LINUX) as archive:
        for member in archive:
            if member.isfile() and member.name.endswith((".c", ".rst")):
                yield member.name, archive.extractfile(member).read()


def linux_documents(length: int = 20, between: str = " ") -> Iterator[str]:
    for _, content in linux_files():
        lines = content.decode("latin-1").splitlines()
        yield from (between.join(lines[i : i + length]) for i in range(0, len(lines), length))


@_kept
def linux(path: Path) -> None:
    """Linux's code and manuals in their own order, 20 lines a document, as TF-IDF."""
    from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer

    words = CountVectorizer(token_pattern="[a-z]{3,}", dtype=np.float32)
    counts = scipy.sparse.csr_array(words.fit_transform(linux_documents()))
    commonest = np.argsort(-np.bincount(counts.indices), kind="stable")[:30_000]
    A = TfidfTransformer().fit_transform(counts[:, np.sort(commonest)].log1p())
    A.sort_indices()
    write_csr(path, A.shape, [A])


def _with_pairs(path: Path, documents: Iterable[str]) -> None:
    """The million words and pairs of words that are in the most documents, as TF-IDF."""
    from sklearn.feature_extraction.text import TfidfTransformer

    texts = [" ".join(re.findall("[a-z]{3,}", each.lower())) for each in documents]
    terms = {"stop_words": "none", "ngram_range": (1, 2), "max_features": 10**6}
    blocks = dnmf.read(list(filter(None, texts)), **terms).data.to_delayed().ravel()
    counts = scipy.sparse.vstack(dask.compute(*blocks), "csr", np.float32)
    A = TfidfTransformer().fit_transform(counts.log1p())
    write_csr(path, A.shape, [A])


@_kept
def wide_linux(path: Path) -> None:
    _with_pairs(path, linux_documents())


@_kept
def wide_dictionary(path: Path) -> None:
    """GCIDE, a paragraph a document."""
    _with_pairs(path, gzip.decompress(DICTIONARY.read_bytes()).decode("latin-1").split("\n\n"))


def loaded(path: Path) -> Any:
    return scipy.sparse.vstack(dask.compute(*dnmf.read(path).data.to_delayed().ravel()), "csr")


def leading(A: Any, weights: Any, count: int) -> Any:
    """The columns whose entries have the largest sum of these weights."""
    sums = np.bincount(A.indices, weights, A.shape[1])
    return A[:, np.sort(np.argsort(-sums, kind="stable")[:count])]


@_kept
def half_linux(path: Path) -> None:
    """Every second row of the wide Linux corpus, and its 300,000 commonest columns."""
    A = leading(loaded(wide_linux(path.parent))[::2], None, 300_000)
    write_csr(path, A.shape, [A])


@_kept
def long_tail(path: Path) -> None:
    """Linux's eight million commonest runs of one to four words, as TF-IDF, with their labels."""
    from sklearn.feature_extraction.text import TfidfTransformer

    numbers: dict[str, int] = {}
    documents = [
        np.array([numbers.setdefault(word, len(numbers) + 1) for word in words], np.uint64)
        for each in linux_documents()
        if (words := re.findall("[a-z]{3,}", each.lower()))
    ]
    words = np.concatenate(documents)
    rows = np.repeat(np.arange(len(documents), dtype=np.int32), list(map(len, documents)))
    key, keys, starts = np.zeros_like(words), [], []
    for length in range(4):  # a run is known by a hash of its words
        key = key * np.uint64(0x9E3779B97F4A7C15) + np.roll(words, -length)
        starts.append(np.flatnonzero(rows == np.roll(rows, -length)).astype(np.int32))
        keys.append(key[starts[-1]])
    columns, terms = pandas.factorize(np.concatenate(keys))
    del keys, key
    columns, places = columns.astype(np.int32), np.concatenate(starts)
    counts = scipy.sparse.csr_array((np.ones(len(places), np.float32), (rows[places], columns)))
    kept = np.argsort(-np.bincount(counts.indices), kind="stable")[: 8 * 10**6]
    kept = np.random.default_rng(0).permutation(kept)
    example = np.empty(len(terms), np.int32)
    example[columns] = np.arange(len(columns))
    lengths = np.searchsorted(np.cumsum(list(map(len, starts))), example[kept], "right") + 1
    names = ["", *numbers]
    labels = [
        " ".join(names[word] for word in words[start : start + length].tolist())
        for start, length in zip(places[example[kept]].tolist(), lengths.tolist(), strict=True)
    ]
    A = TfidfTransformer().fit_transform(counts[:, kept].log1p())
    converted.write(Place.of(path), dnmf.Matrix(A, None, labels))


def community_of(nodes: Any) -> Any:
    """Of the planted graph's 32. A node's number does not show which nodes are near each other."""
    return nodes % 32


@_kept
def planted_graph(path: Path, nodes: int) -> None:
    """Converted from a list of edges. A node has about 16, of which 90% stay in its community."""
    rng, listed = np.random.default_rng(0), path.with_suffix(".parquet")
    schema = pyarrow.schema({"source": pyarrow.int32(), "target": pyarrow.int32()})
    with pyarrow.parquet.ParquetWriter(listed, schema) as file:
        for _ in range(8):
            source, target = rng.integers(nodes, size=(2, nodes), dtype=np.int32)
            inside = (target - community_of(target) + community_of(source)) % nodes
            target = np.where(rng.random(nodes) < 0.9, inside, target)
            file.write_table(pyarrow.table([source, target], schema=schema))
    command = ["convert", listed, "--format", "edges", "-o", path, "--quiet"]
    subprocess.run([sys.executable, "-m", "dnmf", *command], check=True)
    listed.unlink()


@_kept
def patches(path: Path) -> None:
    """Squares of 24 × 24 pixels from the ORL faces, darkest first."""
    faces = data.real("ORL").reshape(-1, 112, 92)
    squares = np.lib.stride_tricks.sliding_window_view(faces, (24, 24), axis=(1, 2))
    A = squares[:, ::2, ::3].reshape(-1, 24 * 24)
    A = A[np.argsort(A.sum(axis=1), kind="stable")]
    zarr.create_array(path, data=A, chunks=(10_000, 24 * 24), overwrite=True)
