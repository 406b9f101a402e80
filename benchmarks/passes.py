"""One pass: against the hardware's limit, against the first release, and against plain Dask."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from threadpoolctl import threadpool_limits

import dnmf
from benchmarks import bare, data, stores
from benchmarks.harness import (
    ROOT,
    apart,
    first_release,
    main,
    seconds_per_pass,
    table,
    timed,
    workers,
)

R = 120
_IMPORTS = "import dask.array, numba, scipy.sparse"
_SCRIPT = "import dnmf, scipy.sparse, sys; dnmf.fit(scipy.sparse.load_npz(sys.argv[1]), r=120)"


def pass_seconds(A: Any, passes: int = 8, **options: Any) -> float:
    return seconds_per_pass(dnmf.fit(A, R, init="random", max_iter=passes, tol=0, **options))


def median_seconds(function: Any) -> float:
    return statistics.median(timed(function)[0] for _ in range(5))


def dense(folder: Path) -> None:
    """The rounds take turns, so that a busy moment of the machine touches both sides."""
    A = data.dense_rows(20_000, 5000)
    H, W = np.ones((R, 5000), A.dtype), np.ones((20_000, R), A.dtype)
    rounds = [(median_seconds(lambda: (A @ H.T, W.T @ A)), pass_seconds(A)) for _ in range(5)]
    least, ours = np.median(rounds, axis=0)
    table(["20,000 × 5,000: both products, s", "a pass, s", "ratio"], [[least, ours, ours / least]])


def _on_workers(paths: list[str]) -> list[float]:
    with workers(2, memory_limit="6GB"):
        kept = [pass_seconds(path, 6) for path in paths[:2]]
    with workers(2, memory_limit="1GB"):
        return [*kept, pass_seconds(paths[2], 4)]


def _in_memory() -> list[float]:
    def seconds(A: Any, r: int, seeds: int) -> float:
        dnmf.fit(A, r, max_iter=2, tol=0)
        return statistics.median(timed(dnmf.fit, A, r, random_state=s)[0] for s in range(seeds))

    real = [seconds(data.real(name), R, 3) for name in ("Reuters", "20 Newsgroups", "ORL")]
    return [*real, seconds(data.dense_rows(1000, 100, rank=10), 10, 21)]


def release(folder: Path) -> None:
    """Beside commit 29d49b8, in turns: a pass on two workers, and a default fit in memory."""
    paths = [stores.linux(folder), stores.dense(folder, 80_000), stores.dense(folder, 150_000)]

    def best_of(rounds: int, function: Any, *arguments: Any) -> Any:
        versions = first_release(folder), None
        times = [[apart(function, *arguments, release=v) for v in versions] for _ in range(rounds)]
        return np.min(times, axis=0)

    before, now = np.hstack([best_of(3, _on_workers, paths), best_of(6, _in_memory)])
    labels = ["a pass: Linux", "dense 80,000 × 4,000", "dense 150,000 × 4,000, streamed"]
    labels += ["a fit: Reuters", "20 Newsgroups", "ORL", "1,000 × 100 at r = 10"]
    table(
        ["", "first release, s", "now", "ratio"],
        zip(labels, before, now, now / before, strict=True),
    )


def _bare_products(is_dense: bool, share: int) -> float:
    from dnmf._engine.panels import TransposedProduct, as_panel
    from dnmf._kernels.workspace import Workspace

    A = data.dense_rows(2000, 4000) if is_dense else data.corpus_rows(10_000, 20_000, 80)
    panels = [as_panel(A.copy(), A.dtype) for _ in range(40 // share)]
    Ht, workspace = np.ones((A.shape[1], R), "f4"), Workspace()

    def products() -> None:
        total = None
        for panel in panels:
            total = TransposedProduct(panel, panel.times(Ht, workspace)).added_to(total, workspace)

    with threadpool_limits(1):
        products()
        time.sleep(-time.time() % 2)  # so that both processes begin together
        return median_seconds(products)


def two_workers(folder: Path) -> None:
    """Medians of three rounds, in which the four kinds of run take turns."""

    def images(block_id: tuple[int, int]) -> Any:
        return data.dense_rows(2000, 4000, block_id[0])

    def documents(block_id: tuple[int, int]) -> Any:
        return data.corpus_rows(10_000, 20_000, 80, block_id[0])

    def row(label: str, make: Any, rows: int, columns: int) -> list[Any]:
        A = da.map_blocks(make, chunks=((rows,) * 40, (columns,)), meta=np.empty((0, 0), "f4"))

        def on(count: int) -> tuple[float, float]:
            least = bare.in_processes(
                count, _bare_products, [make is images] * count, [count] * count
            )
            with workers(count):
                return pass_seconds(A, 12), least

        ours, least = np.median([[on(1), on(2)] for _ in range(3)], axis=0).T
        gains = ours[0] / ours[1], least[0] / least[1]
        return [label, *ours, *gains, gains[0] / gains[1]]

    cases = (
        ("dense 80,000 × 4,000", images, 2000, 4000),
        ("sparse 400,000 × 20,000", documents, 10_000, 20_000),
    )
    header = ["", "1 worker, s", "2 workers", "speed-up", "of bare processes", "ratio"]
    table(header, (row(*case) for case in cases))


def _both_products(block: Any, Ht: Any) -> Any:
    from dnmf._engine.panels import TransposedProduct, as_panel
    from dnmf._engine.sums import combine
    from dnmf._kernels.workspace import Workspace

    panel = as_panel(block, Ht.dtype)
    return combine([TransposedProduct(panel, panel.times(Ht)).added_to(None, Workspace())])[None]


class _Products:
    name = "products"

    def __init__(self, Ht: Any) -> None:
        self.Ht = Ht

    def __call__(self, work: Any) -> Any:
        from dnmf._engine.panels import TransposedProduct

        return TransposedProduct(work.A, work.A.times(self.Ht, work.workspace))


class _Distant(zarr.storage.WrapperStore):
    """Each read waits as it would for object storage."""

    async def get(self, *arguments: Any, **options: Any) -> Any:
        import asyncio

        await asyncio.sleep(0.05)
        return await self._store.get(*arguments, **options)


def machinery(folder: Path) -> None:
    """What each part of the engine's own gains, in a pass of just the two products."""
    from dnmf._engine import engine, partitions
    from dnmf._engine.reading import Reading
    from dnmf._engine.resources import Resources

    def ours(A: Any, client: Any, keep: bool = False) -> float:
        job, where = _Products(np.ones((A.shape[1], R), "f4")), Resources(client)
        with engine.Engine.opened(A, engine.Needs(R, 0), Reading(A.dtype), where) as opened:
            opened.keep(bands=keep)
            opened.run(job)
            return min(timed(opened.run, job)[0] for _ in range(2))

    def plain(A: Any, client: Any) -> float:
        Ht = client.scatter(np.ones((A.shape[1], R), "f4"), hash=False)
        chunks = (1,) * A.numblocks[0], (A.shape[1],), (R,)
        terms = A.map_blocks(
            _both_products, Ht, new_axis=2, chunks=chunks, meta=np.empty((0, 0, 0), "f4")
        )
        return min(timed(terms.sum(axis=0).compute)[0] for _ in range(2))

    path, rows = stores.raw(folder, 150_000), []
    dense, sparse = dnmf.read(path).data, dnmf.read(stores.linux(folder)).data
    distant = zarr.open(_Distant(zarr.storage.LocalStore(stores.dense(folder, 50_000))), mode="r")
    distant = dnmf.read(distant).data
    with workers(2, memory_limit="3GB") as client:
        for label, A in (("dense", dense), ("sparse", sparse)):
            rows.append([f"many bands in a task, {label}", plain(A, client), ours(A, client)])
        by_zarr = dnmf.read(
            zarr.open(zarr.storage.WrapperStore(zarr.storage.LocalStore(path)), mode="r")
        ).data
        rows.append(["zarr chunks read into place", ours(by_zarr, client), ours(dense, client)])
    with dask.config.set(num_workers=1):
        with mock.patch.object(partitions, "read_ahead", map):
            without = ours(distant, None)
        rows.append(["reading ahead, 50 ms a request", without, ours(distant, None)])
    table(["", "without, s", "with", "gain"], ([*row, row[1] / row[2]] for row in rows))


def compiling(folder: Path) -> None:
    """Whole processes, with an empty kernel cache and then again. Medians of five rounds."""
    compileall.compile_dir(Path(dnmf.__file__).parent, quiet=1)  # as pip does
    scipy.sparse.save_npz(reuters := folder / "reuters.npz", data.real("Reuters"))
    lines = {
        _IMPORTS: ["-c", _IMPORTS],
        "a script that fits Reuters": ["-c", _SCRIPT, reuters],
        "dnmf demo": ["-m", "dnmf", "demo", "--quiet"],
        "dnmf --help": ["-m", "dnmf", "--help"],
    }

    def twice(words: list[Any]) -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(ROOT)}
            run = partial(subprocess.check_output, [sys.executable, *words], env=settings)
            return [timed(run, cwd=cache)[0] for _ in range(2)]

    times = np.median([list(map(twice, lines.values())) for _ in range(5)], axis=0)
    rows = (
        [name, *each, *(each / times[0].min())] for name, each in zip(lines, times, strict=True)
    )
    table(["", "first run, s", "second", "first, in imports", "second"], rows)


if __name__ == "__main__":
    main(dense, release, two_workers, machinery, compiling)
