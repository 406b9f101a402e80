"""Filling gaps: ratings and hidden pixels, beside Spark and cmfrec; and what that costs."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet
import scipy.sparse
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

import dnmf
from benchmarks import data, recommenders, stores
from benchmarks.harness import main, seconds_per_pass, table, timed, workers

FILES = {"MovieLens 100K": "u.data", "FilmTrust": "filmtrust.txt"}
PEERS = {
    "Spark's ALS": (recommenders.spark, recommenders.SPARK_SETTINGS),
    "cmfrec": (recommenders.cmfrec, recommenders.CMFREC_SETTINGS),
}
R = 10


class Split(NamedTuple):
    """A random fifth is held out."""

    A: Any
    rows: Any
    columns: Any
    values: Any

    @classmethod
    def of(cls, rows: Any, columns: Any, values: Any, seed: int = 0) -> "Split":
        held, shape = (
            np.random.default_rng(seed).random(len(rows)) < 0.2,
            (rows.max() + 1, columns.max() + 1),
        )
        places = rows[~held].astype("i4"), columns[~held].astype("i4")
        A = scipy.sparse.csr_array((values[~held].astype("f4"), places), shape)
        return cls(A, rows[held], columns[held], values[held])

    def error(self, predictions: Any) -> float:
        return float(np.sqrt(np.mean((predictions - self.values) ** 2, dtype=float)))

    def fitted(self, r: int, **options: Any) -> tuple[float, float, int]:
        """The held-out error, the seconds and the trips over A."""
        with warnings.catch_warnings(action="ignore"):
            seconds, result = timed(dnmf.fit, self.A, r, mask="unlisted", **options)
        return self.error(result.predict(self.rows, self.columns)), seconds, result.n_passes


def real(name: str, seed: int = 0) -> Split:
    if "DNMF_RATINGS" not in os.environ:
        raise SystemExit(f"Set DNMF_RATINGS to the folder that holds {FILES[name]}.")
    listed = np.loadtxt(Path(os.environ["DNMF_RATINGS"], FILES[name]))
    listed = listed[np.sort(np.unique(listed[:, :2], axis=0, return_index=True)[1])]
    rows, columns = (np.unique(each, return_inverse=True)[1] for each in listed.T[:2])
    return Split.of(rows, columns, listed[:, 2], seed)


def ratings(folder: Path) -> None:
    """The default fit's held-out RMSE, as the mean of three splits."""
    ranks = 5, 10, 20, 40

    def row(name: str) -> list[str]:
        errors = [[real(name, seed).fitted(r)[0] for r in ranks] for seed in range(3)]
        return [name, *(f"{error:.3f}" for error in np.mean(errors, axis=0))]

    table(["", *(f"r = {r}" for r in ranks)], map(row, FILES))


def samson(folder: Path) -> None:
    """With 95% hidden at random: the relative error on that part."""
    A = data.real("Samson")
    hidden = np.random.default_rng(0).random(A.shape) < 0.95

    def error(r: int, shrink: bool) -> float:
        with warnings.catch_warnings(action="ignore"):
            result = dnmf.fit(np.where(hidden, np.nan, A), r, mask="nan", shrink=shrink)
        return float(np.linalg.norm((A - result.W @ result.H)[hidden]) / np.linalg.norm(A[hidden]))

    table(
        ["r", "by default", "shrink=False"], ([r, error(r, True), error(r, False)] for r in (3, 6))
    )


def tuned(split: Split) -> dict[str, dict[str, Any]]:
    """Each peer's best settings by the held-out error itself, at its default ten iterations."""

    def best(peer: Any, choices: list[dict[str, Any]]) -> dict[str, Any]:
        with peer(*split[:3], R) as fit:
            return min(choices, key=lambda settings: split.error(fit(10, **settings)[1]))

    return {name: best(*each) for name, each in PEERS.items()}


def _beside_peers(split: Split, settings: dict[str, Any], iterations: tuple[int, ...]) -> None:
    """The time of dnmf to an error is that of a whole call, which `max_time` cuts short."""
    split.fitted(R, max_iter=1)  # compiles
    error, whole, trips = split.fitted(R)
    tries = [split.fitted(R, max_time=whole / 2**k) for k in (5, 4, 3, 2, 1)] + [(error, whole)]
    rows: list[list[Any]] = [[f"dnmf, by default: {trips} trips", f"{error:.4f}", whole, "", ""]]
    for name, (peer, _) in PEERS.items():
        with peer(*split[:3], R) as fit:
            fit(1, **settings[name])  # so that Java has compiled it
            for count in iterations:
                seconds, predictions = fit(count, **settings[name])
                error = split.error(predictions)
                ours = min((each[1] for each in tries if each[0] <= error), default=np.inf)
                rows.append(
                    [f"{name}, {count} iterations", f"{error:.4f}", seconds, ours, seconds / ours]
                )
    print(settings, end="\n\n")
    table(["", "held-out RMSE", "seconds", "dnmf to that error, s", "ratio"], rows)


def movielens(folder: Path) -> None:
    _beside_peers(split := real("MovieLens 100K"), tuned(split), (10, 40))


def planted(folder: Path) -> None:
    """A twentieth, on which the peers are tuned; then 20 million ratings of 500,000 × 20,000."""
    small, large = (Split.of(*data.ratings(25_000 * k, 1000 * k, 1_250_000 * k)) for k in (1, 20))
    _beside_peers(small, settings := tuned(small), (10, 40))
    _beside_peers(large, settings, (10,))


def _million() -> Any:
    rows, columns, values = data.ratings(10**6, 20_000, 20 * 10**6)
    return scipy.sparse.csr_array((values, (rows.astype("i4"), columns.astype("i4"))))


def passes(folder: Path) -> None:
    """In memory, and in turns."""
    images = data.real("ORL")
    images = np.where(np.random.default_rng(0).random(images.shape) < 0.3, np.nan, images)
    million, films = _million(), real("MovieLens 100K").A
    cases = [
        ("20 million ratings of 1,000,000 × 20,000", million, "unlisted", 20),
        ("MovieLens 100K", films, "unlisted", 10),
        ("MovieLens 100K", films, "unlisted", 40),
        ("ORL, 30% NaN", images, "nan", 20),
    ]

    def row(name: str, A: Any, mask: str, r: int) -> list[Any]:
        fit = partial(dnmf.fit, A, r, mask=mask, init="random", max_iter=8, tol=0)
        with warnings.catch_warnings(action="ignore"):
            turns = [[seconds_per_pass(fit(shrink=on)) for on in (False, True)] for _ in range(3)]
        plain, shrunk = np.min(turns, axis=0)
        return [name, r, plain, shrunk, shrunk / plain]

    table(["", "r", "a pass without, s", "with shrinking", "ratio"], (row(*each) for each in cases))


def _bare_product(W: Any, H: Any, rows: int, columns: int) -> None:
    out = np.empty((rows, columns), W.dtype)
    strips = [H[:, j : j + columns].copy() for j in range(0, H.shape[1], columns)]
    with threadpool_limits(1):
        for first in range(0, len(W) - rows + 1, rows):
            for strip in strips:
                np.matmul(W[first : first + rows], strip, out=out)


def recommend(folder: Path) -> None:
    """Ten for each of a million rows over 20,000 columns, at r = 20 on two 1 GB workers.

    The bare product runs on the same workers, in the better of two tiles, and keeps nothing.
    """
    if not (path := folder / "million.zarr").exists():
        stores.write_csr(path, (A := _million()).shape, [A])
    with workers(CPU_COUNT, memory_limit="1GB") as client, warnings.catch_warnings(action="ignore"):
        before = client.run(os.getpid)
        fitting, model = timed(dnmf.fit, path, 20, mask="unlisted", output=folder / "million_model")
        halves = client.scatter(np.array_split(np.asarray(model.W), CPU_COUNT))

        def bare(*tile: int) -> None:
            client.gather(
                [client.submit(_bare_product, W, model.H, *tile, pure=False) for W in halves]
            )

        def turn(name: str) -> tuple[float, float, float]:
            product = min(timed(bare, *tile)[0] for tile in ((125, 1000), (250, 2000)))
            seconds, _ = timed(model.recommend, 10, exclude=path, output=folder / name)
            return seconds, product, seconds / product

        dnmf.fit(np.eye(3, dtype="f4"), 1).recommend(1)  # compiles
        rows = [[name, *turn(name)] for name in ("best.parquet",) * 3 + ("best.csv",)]
        assert client.run(os.getpid) == before
    assert pyarrow.parquet.read_metadata(folder / "best.parquet").num_rows == 10**7
    print(f"The default fit took {fitting:.3g} s, in {model.n_passes} trips.\n")
    table(["", "seconds", "the bare product", "ratio"], rows)


if __name__ == "__main__":
    main(ratings, samson, movielens, planted, passes, recommend)
