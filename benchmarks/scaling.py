"""The cost model of docs/scaling.md: measure its rates, then check it on whole passes."""

import mmap
import tempfile
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
import zarr
from distributed import Client
from threadpoolctl import threadpool_limits

import dnmf
from benchmarks import data, stores
from benchmarks.harness import apart, main, seconds_per_pass, table, workers
from benchmarks.namespaces import ISOLATED, SCHEDULER, Network
from benchmarks.passes import R, median_seconds, pass_seconds
from dnmf import _zarr
from dnmf._engine.panels import TransposedProduct, as_panel
from dnmf._kernels.workspace import Workspace
from dnmf._solvers import arknls
from dnmf._solvers.base import Sweeps
from dnmf._solvers.exact import Exact

FLOAT32 = np.dtype(np.float32)
COPIES_OF_H = 4  # made in a pass, beside each thread's sum: packed, merged, and two to extrapolate


@dataclass(frozen=True)
class Rates:
    """Nanoseconds on one core, at r = 120 in float32."""

    dense_entry: float  # both products
    nonzero: float
    sweep_row: float
    gram_row: float
    cold_row: float  # solved from nothing
    read_byte: float  # from zarr with its default codec
    copied_byte: float
    sent_byte: float  # between two processes
    round_trip: float  # scatter, submit and gather of next to nothing
    fresh_byte: float  # written to memory that is new to the process

    def seconds(self, A: Any, streamed: bool, on_workers: bool, cores: int = 2) -> float:
        (m, n), nonzeros = A.shape, getattr(A, "nnz", None)
        cost = min(m * n, 4 * (nonzeros or m * n))
        fixed = 2 * (cost + (m + n) * (R + 10))
        for_W, for_H = (min(round(1.1 * (fixed / rows / (R + 10)) ** 0.5), 10) for rows in (m, n))
        work = nonzeros * self.nonzero if nonzeros else m * n * self.dense_entry
        work += m * (for_W * self.sweep_row + self.gram_row) + streamed * 4 * m * n * self.read_byte
        work += n * (for_H * self.sweep_row + 2 * self.gram_row)
        work += 4 * n * R * (COPIES_OF_H + cores) * self.copied_byte
        work += on_workers * 4 * n * R * 4 * 2 * cores * self.copied_byte  # four totals a core
        waiting = on_workers * (2 * self.round_trip + 4 * n * R * 2 * cores * self.sent_byte)
        return (work / cores + waiting) / 1e9

    def on_hosts(self, A: Any, hosts: int = 4, cores: int = 2) -> float:
        """A pass with links of 1 Gbit/s, and a scheduler that relays. The hosts share the cores."""
        h, link = 4 * A.shape[1] * R, 8.0
        sending = h * (4 + hosts - 1 / hosts) * link
        fresh = 4 * hosts * h * self.fresh_byte / cores  # each host makes about four arrays like H
        return self.seconds(A, False, True, cores) + (sending + fresh) / 1e9


def measured_rates(folder: Path) -> Rates:
    def products(A: Any) -> float:
        panel, workspace, Ht = as_panel(A, FLOAT32), Workspace(), np.ones((A.shape[1], R), FLOAT32)
        total = TransposedProduct(panel, panel.times(Ht, workspace)).added_to(None, workspace)
        return median_seconds(
            lambda: TransposedProduct(panel, panel.times(Ht, workspace)).added_to(total, workspace)
        )

    dense, sparse = data.dense_rows(2000, 4000), data.corpus_rows(20_000, 30_000, 80)
    F = np.random.default_rng(0).random((30_000, R), FLOAT32) ** 20
    X, cross, gram = F[:20_000].copy(), sparse @ F, (F.T @ F).astype(float)
    sweep, exact = arknls.prepare(gram, FLOAT32, Sweeps(2), 3), Exact(gram, FLOAT32, rough=True)
    stored = zarr.create_array(
        folder / "rates.zarr", data=dense, chunks=dense.shape, overwrite=True
    )
    large = np.tile(F, (10, 1))
    with workers(1) as client:
        sent = median_seconds(lambda: client.scatter(large, direct=True, hash=False))
        round_trip = median_seconds(
            lambda: client.submit(len, client.scatter(F[0], direct=True, hash=False)).result()
        )
    with threadpool_limits(1):
        return Rates(
            1e9 * products(dense) / dense.size,
            1e9 * products(sparse) / sparse.nnz,
            1e9 * median_seconds(lambda: sweep(X, cross)) / 2 / len(X),
            1e9 * median_seconds(lambda: X.T @ X) / len(X),
            1e9 * median_seconds(lambda: exact(cross)) / len(X),
            1e9 * median_seconds(lambda: _zarr.read(stored, slice(None))) / dense.nbytes,
            1e9 * median_seconds(large.copy) / large.nbytes,
            1e9 * sent / large.nbytes,
            1e9 * round_trip,
            1e9 * median_seconds(lambda: mmap.mmap(-1, large.nbytes).write(large)) / large.nbytes,
        )


def model(folder: Path) -> None:
    rates = measured_rates(folder)
    table(["rate", "ns"], ([name, float(f"{ns:.3g}")] for name, ns in asdict(rates).items()))

    def row(label: str, A: Any, streamed: bool = False, on_workers: bool = False) -> list[Any]:
        expected = rates.seconds(A, streamed, on_workers)
        with workers(2) if on_workers else nullcontext():
            seen = pass_seconds(A, memory_limit="500MB" if streamed else None)
        return [label, expected, seen, seen / expected]

    dense, wide = data.dense_rows(40_000, 4000), data.corpus_rows(20_000, 500_000, 80)
    stored = zarr.create_array(
        folder / "model.zarr", data=dense, chunks=(500, 4000), overwrite=True
    )
    cases = [
        ("dense 40,000 × 4,000", dense),
        ("the same, streamed", da.from_zarr(stored), True),
        ("sparse 400,000 × 30,000", data.corpus_rows(400_000, 30_000, 80)),
        ("sparse 20,000 × 500,000", wide),
        ("the same, on two workers", wide, False, True),
        ("sparse 2,000 × 200, on two workers", data.corpus_rows(2000, 200, 20), False, True),
    ]
    table(["", "model, s", "measured, s", "ratio"], (row(*case) for case in cases))


def pass_on_hosts(folder: str, path: str) -> float:
    Network(Path(folder), 4, memory="4GB")
    with Client(SCHEDULER):
        return seconds_per_pass(dnmf.fit(path, R, init="random", max_iter=5, tol=0))


def hosts(folder: Path) -> None:
    """Half of the Linux corpus with 300,000 columns, on four separate hosts."""
    rates, path = measured_rates(folder), stores.half_linux(folder)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        seen = apart(pass_on_hosts, scratch, path, within=ISOLATED)
    expected = rates.on_hosts(stores.loaded(path))
    table(["model, s", "measured, s", "ratio"], [[expected, seen, seen / expected]])


def traffic(folder: Path) -> None:
    """Sixteen workers, as threads of this process that talk over TCP. They share two cores."""
    A, options = data.corpus_rows(160_000, 20_000, 20), {"init": "random", "max_iter": 6, "tol": 0}
    h, moved = 4 * A.shape[1] * 20, []
    with workers(16, processes=False, protocol="tcp://", memory_limit="4GB"):

        def count(record: Any) -> None:
            # Dask's own counters add up estimated sizes, so the network's are read.
            cards = psutil.net_io_counters(pernic=True)
            moved.append(sum(cards[name].bytes_sent for name in cards if name.startswith("lo")))

        result = dnmf.fit(A, 20, callback=count, **options)
    gap = np.abs(result.H - dnmf.fit(A, 20, **options).H).max()
    # H goes to one worker and from it to 15, 12 sums go to a neighbour, and 4 to the driver.
    header = [
        "largest difference from H on threads",
        "sent in a pass, as copies of H",
        "by the model",
    ]
    table(header, [[float(gap), float(np.median(np.diff(moved)) / h), 2 * 16]])


if __name__ == "__main__":
    main(model, hosts, traffic)
