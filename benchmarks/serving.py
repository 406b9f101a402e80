"""A model at work: one document's score, and the prevalence in ten million rows."""

import re
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import pyarrow
import pyarrow.parquet
import scipy.linalg
import scipy.optimize

import dnmf
from benchmarks import text
from benchmarks.harness import apart, main, peak_memory, table, timed, workers


def by_hand(model: Any) -> Callable[[str], Any]:
    """The quickest that we can write with SciPy, for a model under TF-IDF."""
    Ht, idf = np.ascontiguousarray(model.H.T, float), model._idf
    columns, split = {word: j for j, word in enumerate(model.column_names)}, re.compile(r"\w\w+")
    root = scipy.linalg.cholesky(Ht.T @ Ht)
    inverse = np.linalg.inv(root.T)

    def score(document: str) -> Any:
        counts = Counter(columns[w] for w in split.findall(document.lower()) if w in columns)
        own = list(counts)
        values = np.fromiter(counts.values(), float) * idf[own]
        return scipy.optimize.nnls(root, inverse @ (values / np.linalg.norm(values) @ Ht[own]))[0]

    return score


def one(folder: Path) -> None:
    """GCIDE's paragraphs, ten to a document, with 90,000 terms at r = 120."""
    every = text.paragraphs()
    documents = ["\n".join(every[i : i + 10]) for i in range(0, len(every), 10)]
    some, path = documents[::50], folder / "scoring_model"
    dnmf.fit(dnmf.read(documents, weighting="tfidf", max_features=90_000), 120).save(path)
    model, cleaned = dnmf.load(path), dnmf.topics(documents, 120, max_features=90_000)
    ways = by_hand(model), *(lambda x, m=m: m.transform([x])[0] for m in (model, cleaned))
    turns = [[timed(way, document) for way in ways] for document in some]
    times = [1e3 * statistics.median(turn[i][0] for turn in turns) for i in range(3)]
    batch = model.transform(documents)[::50]
    gaps = [f"{np.abs([turn[i][1] for turn in turns] - batch).max():.0e}" for i in range(2)]
    with ThreadPoolExecutor(8) as pool:
        seconds, _ = timed(lambda: list(pool.map(ways[1], some * 4)))
    code = f"import dnmf; dnmf.load({str(path)!r}).transform([{some[9]!r}])"
    first = min(timed(subprocess.check_call, [sys.executable, "-c", code])[0] for _ in range(3))
    header = ["by hand, ms", "dnmf", "a model from `topics`", "each of 8 threads' calls, in turn"]
    header += ["off the batch: by hand", "dnmf", "a new process's first score, s"]
    table(header, [[*times, 1e3 * seconds / len(some) / 4, *gaps, first]])


def _ten_million(folder: Path) -> Path:
    """Documents of eight words on twenty subjects, whose mixture changes over three years."""

    def shard(number: int, rows: int = 250_000) -> pyarrow.Table:
        rng = np.random.default_rng(number)
        days = rng.integers(1096, size=rows)
        subjects = (rng.integers(10, size=rows) + days // 100) % 20
        words = np.array([f"s{k}w{j}" for k in range(20) for j in range(50)], object)
        texts = map(" ".join, words[50 * subjects[:, None] + rng.integers(50, size=(rows, 8))])
        dates, sources = np.datetime64("2024-01-01") + days, rng.choice(list("abcde"), rows)
        return pyarrow.table({"text": list(texts), "date": dates, "source": sources})

    if not (path := folder / "ten_million.parquet").exists():
        with pyarrow.parquet.ParquetWriter(path.with_suffix(".tmp"), shard(0).schema) as file:
            for number in range(40):
                file.write_table(shard(number))
        path.with_suffix(".tmp").rename(path)
    return path


def on_workers(path: str, output: str) -> list[Any]:
    with workers(2, memory_limit="1GB"), peak_memory() as peaks:
        started = time.perf_counter()
        model = dnmf.fit(dnmf.read(path, keep=["date", "source"]), 20)
        fitted, (summing, _) = time.perf_counter(), timed(model.prevalence, "date", every="month")
        model.save(output)
        stored, _ = timed(dnmf.load(output).prevalence, "date", every="month")
    return [fitted - started, summing, stored, peaks["driver"]]


def prevalence(folder: Path) -> None:
    """Ten million documents on two 1 GB workers. The check by pandas is in another process."""
    path, output = _ten_million(folder), folder / "ten_million_model"
    row, model = apart(on_workers, path, output), dnmf.load(output)
    months = pandas.to_datetime(pandas.read_parquet(path, columns=["date"])["date"]).dt.to_period(
        "M"
    )
    expected = pandas.DataFrame(np.asarray(model.usages), dtype=float).groupby(months).mean()
    gap = np.abs(model.prevalence("date", every="month").to_numpy() - expected.to_numpy()).max()
    header = ["the fit, s", "prevalence", "once saved", "driver, GB", "off pandas"]
    table(header, [[*row, f"{gap:.0e}"]])


if __name__ == "__main__":
    main(one, prevalence)
