"""The KL loss against scikit-learn's, and missing values."""

import statistics
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.decomposition import NMF

import dnmf
from benchmarks import data
from benchmarks.harness import main, seconds_per_pass, table, timed

CASES = (("pbmc3k", 10), ("20 Newsgroups", 20), ("Reuters", 30), ("Reuters", 120))


def kl(folder: Path) -> None:
    """Whole calls, to the divergence that scikit-learn's `mu` has after 100 iterations."""

    def row(name: str, r: int) -> list[Any]:
        A, options = data.real(name), {"solver": "mu", "max_iter": 100, "tol": 0, "random_state": 0}
        peer = NMF(r, beta_loss="kullback-leibler", **options)
        theirs, target = timed(peer.fit_transform, A)[0], peer.reconstruction_err_**2 / 2
        dnmf.fit(A, r, loss="kl", max_iter=2, tol=0)  # compiles
        racing = {"tol": 0, "callback": lambda record: record.objective <= target}
        races, defaults = (
            [timed(dnmf.fit, A, r, loss="kl", random_state=seed, **how) for seed in range(5)]
            for how in (racing, {})
        )
        ours = statistics.median(s if found.loss <= target else np.inf for s, found in races)
        worst = max(found.loss for _, found in defaults) / target - 1
        usual = statistics.median(s for s, _ in defaults)
        return [name, r, theirs, ours, f"{theirs / ours:.0f}×", f"{worst:+.2%}", usual]

    header = ["data", "r", "scikit-learn, s", "dnmf, s", "lead", "defaults: worst seed", "seconds"]
    table(header, (row(*case) for case in CASES))


def samson(folder: Path) -> None:
    A = data.real("Samson")
    losses = [dnmf.fit(A, 3, loss="kl", random_state=seed).loss for seed in range(12)]
    hidden = np.random.default_rng(0).random(A.shape) < 0.5
    fits = dnmf.fit(np.where(hidden, np.nan, A), 3, mask="nan"), dnmf.fit(A, 3)
    blind, seen = (np.linalg.norm((A - fit.W @ fit.H)[hidden]) for fit in fits)
    header = ["KL: worst of 12 seeds over the best", "hidden half: error over that of a full fit"]
    table(header, [[f"{max(losses) / min(losses):.4f}", blind / seen]])


def costs(folder: Path) -> None:
    """A pass at r = 20, over that of a plain fit of the same matrix."""
    matrices = data.real("20 Newsgroups"), data.real("ORL") + 1

    def seconds(A: Any, weights: Any = None, **options: Any) -> float:
        if weights:
            weights = 0.5 + np.random.default_rng(0).random(np.where(weights, A.shape, 1), "f4")
        return seconds_per_pass(
            dnmf.fit(A, 20, init="random", max_iter=8, tol=0, weights=weights, **options)
        )

    cases = {
        "row weights": {"weights": (1, 0)},
        "column weights": {"weights": (0, 1)},
        "KL": {"loss": "kl"},
        'mask="zeros"': {"mask": "zeros"},
        "weights for all entries": {"weights": (1, 1)},
        "IS": {"loss": "is"},
        "β = 1.5": {"loss": 1.5},
    }
    plain = [seconds(A) for A in matrices]
    rows = (
        [
            label,
            seconds(matrices[0], **how) / plain[0] if i < 4 else "",
            seconds(matrices[1], **how) / plain[1],
        ]
        for i, (label, how) in enumerate(cases.items())
    )
    table(["", "20 Newsgroups", "ORL"], rows)


if __name__ == "__main__":
    main(kl, samson, costs)
