"""How well `batch=` brings cells of several batches together, beside PCA with Harmony."""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas
import scipy.sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import dnmf
from benchmarks.harness import main, peak_memory, table, timed
from benchmarks.text import SMALL_WORKERS

RANK, SEEDS, NEIGHBOURS = 10, (0, 1, 2), 15


def cells(name: str) -> Any:
    return anndata.read_h5ad(Path(os.environ["DNMF_DATA"], "h5ad", f"{name}.h5ad"))


def _numbers(labels: Any) -> Any:
    return np.unique(np.asarray(labels), return_inverse=True)[1]


def variants(name: str) -> dict[str, Any]:
    """The cells as they are, and with types taken out of some batches in two ways."""
    whole = cells(name)
    batches, types = _numbers(whole.obs["batch"]), _numbers(whole.obs["cell_type"])
    largest = np.argsort(-np.bincount(types))
    return {
        name: whole,
        f"{name}, each batch less one type": whole[types != largest[batches % 3]].copy(),
        f"{name}, half less two": whole[(batches % 2 == 1) | ~np.isin(types, largest[:3:2])].copy(),
    }


def scores(points: Any, obs: Any) -> tuple[float, float, float]:
    """Return the mixing, the accuracy and the ARI, as docs/performance.md defines them."""
    batches, types, mixing, right = _numbers(obs["batch"]), _numbers(obs["cell_type"]), [], []
    for own in (np.flatnonzero(types == each) for each in np.unique(types)):
        if len(own) > NEIGHBOURS + 1 and len(set(theirs := batches[own])) > 1:
            near = NearestNeighbors(n_neighbors=NEIGHBOURS).fit(points[own]).kneighbors()[1]
            chance = (len(own) - np.bincount(theirs)[theirs]) / (len(own) - 1)
            mixing += list((theirs[near] != theirs[:, None]).mean(axis=1) / chance)
    for is_own in (batches == each for each in np.unique(batches)):
        others = NearestNeighbors(n_neighbors=NEIGHBOURS).fit(points[~is_own])
        votes = types[~is_own][others.kneighbors(points[is_own])[1]]
        right += list([np.bincount(each).argmax() for each in votes] == types[is_own])
    clusters = KMeans(types.max() + 1, n_init=10, random_state=0).fit_predict(points)
    return np.mean(mixing), np.mean(right), adjusted_rand_score(types, clusters)


def of_batches(result: Any, obs: Any) -> Any:
    """The share of each program's variance that the batch explains within the cell types."""
    usages = pandas.DataFrame(np.asarray(result.usages), obs.index)
    kinds, both = (
        usages.groupby([obs[name] for name in names], observed=True).transform("mean")
        for names in (["cell_type"], ["cell_type", "batch"])
    )
    return (both - kinds).var() / usages.var()


def _ours(adata: Any, seed: int, batch: Any = "batch") -> Any:
    return dnmf.fit(adata, RANK, weighting="balanced", batch=batch, random_state=seed).usages


def _one_later(adata: Any, seed: int) -> Any:
    """One batch is left out of the fit, and then all are transformed."""
    earlier = adata[_numbers(adata.obs["batch"]) != seed].copy()
    result = dnmf.fit(earlier, RANK, weighting="balanced", batch="batch")
    parts = result.transform(adata) * result.H.sum(axis=1)
    return parts / parts.sum(axis=1, keepdims=True)


def _harmony(adata: Any, seed: int, components: int) -> Any:
    import harmonypy

    logging.getLogger("harmonypy").disabled = True
    X = scipy.sparse.csr_array(adata.X).toarray()
    X = np.log1p(X / X.sum(axis=1, keepdims=True) * 1e4)
    X = np.clip((X - X.mean(axis=0)) / (X.std(axis=0) + 1e-9), -10, 10)
    points = PCA(components, random_state=seed).fit_transform(X)
    found = harmonypy.run_harmony(points, adata.obs, "batch", verbose=False, random_state=seed)
    return found.Z_corr if len(found.Z_corr) == len(X) else found.Z_corr.T


def mixing(folder: Path) -> None:
    """Each cell has the mixing, the accuracy and the ARI, as the means of three seeds."""
    ways = {
        "no batch": lambda adata, seed: _ours(adata, seed, None),
        "batch": _ours,
        "one batch transformed later": _one_later,
        "Harmony, 10 PCs": lambda adata, seed: _harmony(adata, seed, 10),
        "Harmony, 30 PCs": lambda adata, seed: _harmony(adata, seed, 30),
    }

    def lines() -> Iterator[list[str]]:
        for name, adata in (variants("kang") | variants("cellbench")).items():
            runs = [[scores(way(adata, s), adata.obs) for s in SEEDS] for way in ways.values()]
            yield [name, *("{:.2f} / {:.3f} / {:.2f}".format(*x) for x in np.mean(runs, axis=1))]

    table(["cells", *ways], lines())


def interferon(folder: Path) -> None:
    """With the donors as batches, the component that follows the treatment most."""
    adata = cells("kang")
    adata.obs["donor"] = adata.obs["batch"].str.extract(r"(\d+)")[0]
    matrix = dnmf.read(adata, keep=(kept := ["condition", "donor"]))

    def line(seed: int) -> list[Any]:
        result = dnmf.fit(matrix, RANK, weighting="balanced", batch="donor", random_state=seed)
        treatment, donor = (
            list(result.prevalence(name).attrs["explains"].values()) for name in kept
        )
        top = result.top_features(10, "distinct")[k := np.argmax(treatment)]
        return [seed, treatment[k], max(donor), " ".join(top)]

    header = ["seed", "the treatment explains", "a donor, at most", "top genes"]
    table(header, map(line, SEEDS))


def _hundred_files(folder: Path) -> Path:
    """Each has 10,000 of kang's cells in a mixture of its own, with their counts thinned.

    The rate at which a gene is caught depends on one of three chemistries, and on the file.
    """
    if not (own := folder / "hundred").exists():
        (draft := folder / "hundred.tmp").mkdir(exist_ok=True)
        source = cells("kang")
        counts, types = scipy.sparse.csr_array(source.X), _numbers(source.obs["cell_type"])
        rates = np.random.default_rng(100).lognormal(-0.7, 0.5, (3, counts.shape[1]))
        for number in range(100):
            rng = np.random.default_rng(number)
            likings = rng.dirichlet([2] * (types.max() + 1))[types]
            rows = rng.choice(len(types), 10_000, p=likings / likings.sum())
            X, kept = counts[rows], np.minimum(rng.lognormal(np.log(rates[number % 3]), 0.2), 1)
            X.data = rng.binomial(X.data.astype(int), kept[X.indices]).astype(np.float32)
            X.eliminate_zeros()
            obs = pandas.DataFrame({"cell_type": source.obs["cell_type"].to_numpy()[rows]})
            obs.index = [f"{number}-{i}" for i in range(len(rows))]
            anndata.AnnData(X, obs, source.var[[]]).write_h5ad(draft / f"{number:03}.h5ad")
        draft.rename(own)
    return own / "*.h5ad"


def million(folder: Path) -> None:
    """A million cells in a hundred files, on two workers of 1 GB."""
    files, model = _hundred_files(folder), folder / "cell_model"

    def line(*flags: str) -> list[Any]:
        words = ["fit", files, "-r", RANK, "-o", model, "--weighting=balanced", "--keep=cell_type"]
        words += [*SMALL_WORKERS, "--overwrite", "--json", *flags]
        command = [sys.executable, "-m", "dnmf", *map(str, words)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as job, peak_memory(job.pid) as peak:
            seconds, (answer, _) = timed(job.communicate)
        facts, result = json.loads(answer), dnmf.load(model)
        share = of_batches(result, result.to_pandas()[0].rename(columns={"file": "batch"})).max()
        return [" ".join(flags), seconds, facts["n_passes"], peak["driver"], share]

    header = ["flags", "seconds", "reads", "driver, GB", "the most that is batch in a program"]
    table(header, [line(), line("--batch=none")])


if __name__ == "__main__":
    main(mixing, interferon, million)
