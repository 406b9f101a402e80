"""The experiments of the papers behind the solvers, at a size that takes minutes."""

import time
import warnings
from pathlib import Path
from typing import Any

import matplotlib.cbook
import matplotlib.image
import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

import dnmf
from benchmarks import data
from benchmarks.harness import main, table, timed


def equal_time(
    cases: dict[str, tuple[Any, int, float]], solvers: list[str], **options: Any
) -> None:
    """Each cell is the error and the passes when the time is up, from one random start."""

    def cell(A: Any, r: int, seconds: float, solver: str) -> str:
        settings = {"solver": solver, "init": "random", "tol": 0, **options}
        dnmf.fit(A[:400, :400], 5, max_iter=3, **settings)  # compiles
        result = dnmf.fit(A, r, max_time=seconds, max_iter=10**6, **settings)
        in_time = [record for record in result.history if record.seconds <= seconds]
        best = min((record.relative_error for record in in_time), default=np.nan)
        return f"{best:.4f} ({len(in_time)})"

    header = ["solver", *(f"{name}, r = {r}, {s:g} s" for name, (_, r, s) in cases.items())]
    table(header, ([name, *(cell(*case, name) for case in cases.values())] for name in solvers))


def arknls(folder: Path) -> None:
    rng = np.random.default_rng(0)
    W = rng.random((4000, 60), np.float32)
    product = W / np.linalg.norm(W, axis=0) @ rng.random((60, 3000), np.float32)
    noisy = np.maximum(product + 0.03 * rng.standard_normal(product.shape, np.float32), 0)
    thinned = (
        scipy.sparse.random_array(product.shape, density=0.05, dtype="f4", random_state=0) * product
    )
    cases = {name: (data.real(name), 120, 3.0) for name in ("Reuters", "20 Newsgroups", "ORL")}
    cases |= {"dense": (noisy, 60, 3.0), "sparse": (scipy.sparse.csr_array(thinned), 60, 1.0)}
    for accelerate in (False, True):
        print(f"accelerate={accelerate}\n")
        equal_time(cases, ["arknls", "hals", "bpp", "rtri"], accelerate=accelerate)


def gradients(folder: Path) -> None:
    cases = {"Reuters": (data.real("Reuters"), 20, 2.0), "ORL": (data.real("ORL"), 25, 2.0)}
    solvers = ["arknls", "mu", "pgd", "anls-pg", "joint-pg", "admm", "als"]
    for accelerate in (False, True):
        print(f"accelerate={accelerate}\n")
        equal_time(cases, solvers, accelerate=accelerate)


def convex(folder: Path) -> None:
    def errors(largest: float, seed: int) -> list[float]:
        B = np.random.default_rng(seed).standard_normal((10, 3))
        A = np.exp(B @ B.T * largest / np.linalg.norm(B, 2) ** 2)
        with warnings.catch_warnings(action="ignore"):
            return [
                dnmf.fit_symmetric(A, 10, method=m).relative_error for m in ("convex", "arknls")
            ]

    largest = (0.1, 0.5, 1, 2, 5, 10)
    rows = (
        [x, *np.mean([errors(x, seed) for seed in range(10)], axis=0).tolist()] for x in largest
    )
    table(["largest eigenvalue of X", "error of convex", "of arknls"], rows)


def picture(folder: Path) -> None:
    A = matplotlib.image.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg")).mean(axis=2)
    figure, rows = Figure((10, 2.6), layout="constrained"), []
    panes = figure.subplots(1, 5, subplot_kw={"xticks": [], "yticks": []})
    panes[0].imshow(A, "gray")
    for axes, solver in zip(panes[1:], ("arknls", "anls-pg", "pgd", "mu"), strict=True):
        seconds, result = timed(dnmf.fit, A, 15, solver=solver)
        axes.imshow(result.W @ result.H, "gray", vmin=0, vmax=255)
        axes.set_title(solver)
        rows.append(
            [solver, f"{data.true_error(A, result.W, result.H):.4f}", result.n_iter, seconds]
        )
    figure.savefig(folder / "picture.png")
    singular = np.linalg.svd(A, compute_uv=False)
    rows.append(
        ["SVD, the bound", f"{np.linalg.norm(singular[15:]) / np.linalg.norm(A):.4f}", "", ""]
    )
    table(
        [
            f"600 × 512 at r = 15, {15 * sum(A.shape) / A.size:.1%} of its size",
            "error",
            "passes",
            "s",
        ],
        rows,
    )


def communities(folder: Path) -> None:
    """Each node starts ten edges, eight of them inside its own community."""
    size, rng = 200_000, np.random.default_rng(0)

    def row(count: int, seed: int) -> list[Any]:
        starts, ends = np.repeat(np.arange(size), 10), rng.integers(size, size=10 * size)
        ends = np.where(np.arange(10 * size) % 10 < 8, ends - ends % count + starts % count, ends)
        A = scipy.sparse.csr_array((np.ones(len(ends), "f4"), (starts, ends)), (size, size))
        started = time.perf_counter()
        result = dnmf.fit_symmetric(A + A.T, count, random_state=seed)
        seconds = time.perf_counter() - started
        score = adjusted_rand_score(np.arange(size) % count, result.W.argmax(axis=1))
        return [count, seed, f"{score:.4f}", result.n_iter, seconds]

    rows = (row(count, seed) for count in (10, 40) for seed in range(3))
    table(["communities", "seed", "adjusted Rand index", "passes", "seconds"], rows)


if __name__ == "__main__":
    main(arknls, gradients, convex, picture, communities)
