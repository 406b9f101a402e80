"""How good the topics are, beside those of other libraries. It takes hours.

Each run is noted in the folder and not repeated, so delete `topics/dnmf-*` after a change. Peers
come with `pip install ".[bench]"`. Debian's corpus needs `apt update -o Acquire::Languages=en`.
DNMF_AG_NEWS is the path of the AG News test set, a CSV of 7,600 classes, titles and descriptions.
"""

import csv
import gzip
import json
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import dnmf
from benchmarks import data, stores
from benchmarks.harness import main, table
from benchmarks.text import SMALL_WORKERS, raw_linux
from benchmarks.topic_scores import Scores, scored, single_words
from dnmf._fit.topics import READING

RANKS, SEEDS = (20, 120), (0, 1, 2)
APT_LISTS = Path(os.environ.get("DNMF_APT_LISTS", "/var/lib/apt/lists"))


class Corpus(NamedTuple):
    counts: Any  # which all libraries get, and by which all are scored
    labels: Any
    matrix: Any = None  # for raw text: the `dnmf.Matrix` of those counts,
    texts: Any = None  # and the documents


def _news(name: str) -> Corpus:
    path = Path(os.environ["DNMF_DATA"], data.FILES[name].replace(".npz", "_labels.txt"))
    return Corpus(data.real(name), np.array(path.read_text().split()))


def _counted(texts: list[str], labels: list[str], fewest: int) -> Corpus:
    """Count the words as `dnmf.topics` does. A label of fewer documents counts as none."""
    matrix, names, sizes = dnmf.read(texts, **READING), *np.unique(labels, return_counts=True)
    counts = scipy.sparse.vstack([each.compute() for each in matrix.data.to_delayed().ravel()])
    known = np.where(np.isin(labels, names[sizes >= fewest]), labels, "")
    return Corpus(scipy.sparse.csr_array(counts, dtype=np.float32), known, matrix, texts)


def _gcide() -> Corpus:
    """Each entry without its pronunciation, its notes and its subject tags, such as "(Bot.)"."""
    whole = gzip.decompress(stores.DICTIONARY.read_bytes()).decode(errors="replace")
    entries = re.split(r"\n(?=\S)", re.sub(r"\\.*?\\|\[[^]]*]", "", whole))
    tag = re.compile(r"\(([A-Z][a-z]+\.?)\)")
    labels = [next(iter(tag.findall(entry)), "") for entry in entries]
    return _counted([tag.sub("", entry) for entry in entries], labels, 300)


def apt_records(kind: str) -> Iterator[dict[str, str]]:
    path = max(APT_LISTS.glob(f"*_main_*{kind}*"), key=lambda each: each.stat().st_size)
    whole = subprocess.check_output(["/usr/lib/apt/apt-helper", "cat-file", path], text=True)
    for record in whole.strip().split("\n\n"):
        yield dict(re.findall(r"^(\S+): (.*(?:\n .*)*)", record, re.MULTILINE))


def _debian() -> Corpus:
    """The description of one package from each source, labelled with its maintainers' section."""
    texts = {each["Description-md5"]: each["Description-en"] for each in apt_records("n-en")}
    first = dict[str, dict[str, str]]()
    for package in apt_records("Packages"):
        first.setdefault(package.get("Source", package["Package"]).split()[0], package)
    own = [each for each in first.values() if each["Description-md5"] in texts]
    return _counted([texts[p["Description-md5"]] for p in own], [p["Section"] for p in own], 100)


def _ag_news() -> Corpus:
    with open(os.environ["DNMF_AG_NEWS"], newline="") as file:
        labels, *parts = zip(*csv.reader(file), strict=True)
    return _counted(list(map("\n".join, zip(*parts, strict=True))), list(labels), 1)


@cache
def _corpus(name: str) -> Corpus:
    raw = {"GCIDE": _gcide, "Debian": _debian, "AG News": _ag_news}
    return raw[name]() if name in raw else _news(name)


CORPORA = "Reuters", "20 Newsgroups", "GCIDE", "Debian", "AG News"


class Found(NamedTuple):
    seconds: float  # of the processor
    usages: Any
    H: Any


def _shares(X: Any) -> Any:
    return X / np.maximum(X.sum(axis=1, keepdims=True), 1e-30)


def _dnmf(corpus: Corpus, r: int, seed: int) -> Found:
    dnmf.topics(corpus.counts[:2000], r, max_iter=2)  # the kernels are loaded once in a process
    started = time.process_time()
    result = dnmf.topics(corpus.matrix or corpus.counts, r, random_state=seed)
    return Found(time.process_time() - started, np.asarray(result.usages), result.H)


def _sklearn(corpus: Corpus, r: int, seed: int, loss: str) -> Found:
    from sklearn.decomposition import NMF
    from sklearn.feature_extraction.text import TfidfTransformer

    started = time.process_time()
    A = TfidfTransformer(sublinear_tf=True).fit_transform(corpus.counts)
    solver = "cd" if loss == "frobenius" else "mu"
    model = NMF(r, solver=solver, beta_loss=loss, max_iter=100, random_state=seed)
    W, H = model.fit_transform(A), model.components_
    return Found(time.process_time() - started, _shares(W * H.sum(axis=1)), H)


def _lda(
    corpus: Corpus, r: int, seed: int, weight: str, max_df: float, iterations: int = 200
) -> Found:
    """Its priors are learnt as it goes. Handing over the documents is not timed."""
    import tomotopy

    counts = corpus.counts
    is_kept = np.bincount(counts.indices, minlength=counts.shape[1]) <= max_df * counts.shape[0]
    counts = scipy.sparse.csr_array(counts.multiply(is_kept), dtype=int)
    model = tomotopy.LDAModel(getattr(tomotopy.TermWeight, weight), k=r, seed=seed + 1)
    rows = np.flatnonzero(counts.sum(axis=1))
    for start, stop in zip(counts.indptr[rows], counts.indptr[rows + 1], strict=True):
        model.add_doc(list(map(str, counts.indices[start:stop].repeat(counts.data[start:stop]))))
    started = time.process_time()
    model.train(iterations, workers=1)
    seconds = time.process_time() - started
    usages, H = np.zeros((counts.shape[0], r)), np.zeros((r, counts.shape[1]))
    usages[rows] = [document.get_topic_dist() for document in model.docs]
    H[:, list(map(int, model.used_vocabs))] = [model.get_topic_word_dist(k) for k in range(r)]
    return Found(seconds, usages, H)


def _noted(path: Path, make: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor time that making an array took, and the array."""
    if not path.exists():
        started = time.process_time()
        np.savez(path, array=make(), seconds=time.process_time() - started)
    with np.load(path) as found:
        return float(found["seconds"]), found["array"]


def _bertopic(folder: Path, corpus: Corpus, r: int, seed: int, clusters: str) -> Found:
    """Embeddings and their UMAP serve all settings, and count in the time of each."""
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction
    from bertopic.vectorizers import ClassTfidfTransformer
    from hdbscan import HDBSCAN
    from sentence_transformers import SentenceTransformer
    from sklearn.cluster import KMeans
    from sklearn.feature_extraction.text import CountVectorizer
    from umap import UMAP

    texts, words = [" ".join(text.split()) for text in corpus.texts], corpus.matrix.column_names
    embedding, vectors = _noted(
        folder / f"embedded-{len(texts)}.npz",
        lambda: SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2").encode(texts),
    )
    umap = UMAP(n_components=5, min_dist=0.0, metric="cosine", random_state=seed)
    reducing, points = _noted(
        folder / f"reduced-{len(texts)}-{seed}.npz", lambda: umap.fit_transform(vectors)
    )
    started, is_flat = time.process_time(), clusters == "k-means"
    model = BERTopic(
        umap_model=BaseDimensionalityReduction(),
        hdbscan_model=KMeans(r, random_state=seed) if is_flat else HDBSCAN(len(texts) // r // 10),
        vectorizer_model=CountVectorizer(vocabulary=words),
        ctfidf_model=ClassTfidfTransformer(bm25_weighting=True, reduce_frequent_words=True),
        nr_topics=None if is_flat else r + 1,
    ).fit(texts, points)
    topics = np.array(model.topics_)
    members = np.eye(topics.max() + 2, dtype=np.float32)[topics, :-1]  # none for an outlier
    # A document belongs to its cluster, and also to each topic as far as it is near its centre.
    centres = members.T @ vectors
    near = _shares(np.exp(20 * vectors @ (centres.T / np.linalg.norm(centres, axis=1))))
    H = model.c_tf_idf_[int(topics.min() < 0) :].toarray()
    return Found(embedding + reducing + time.process_time() - started, _shares(members + near), H)


def _run(folder: Path, peer: str, name: str, r: int, seed: int, **settings: Any) -> Any:
    """Return the scores and the seconds of one run."""
    notes = folder / "topics"
    notes.mkdir(exist_ok=True)
    path = notes / f"{'-'.join(map(str, (peer, name, r, seed, *settings.values())))}.json"
    if not path.exists():
        corpus, finders = _corpus(name), {"dnmf": _dnmf, "scikit-learn": _sklearn, "LDA": _lda}
        find = finders.get(peer) or partial(_bertopic, notes)
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            seconds, usages, H = find(corpus, r, seed, **settings)
        path.write_text(json.dumps([*scored(corpus.counts, corpus.labels, usages, H), seconds]))
    return np.array(json.loads(path.read_text()))


def _compared(folder: Path, peer: str, choices: list[dict[str, Any]], *more: Any) -> None:
    """Print a peer's means, under the choice with the best sum of the three scores at one seed.

    Each of `more` gives another line, with these further settings and for the first seed alone.
    """

    def merit(name: str, r: int, settings: dict[str, Any]) -> float:
        found = Scores(*_run(folder, peer, name, r, 0, **settings)[:-1])
        return found.coherence + found.nmi + found.accuracy

    def lines() -> Iterator[list[Any]]:
        for name in CORPORA[2 * (peer == "BERTopic") :]:
            for r in RANKS:
                best = max(choices, key=partial(merit, name, r))
                for own in (best, *(best | each for each in more)):
                    seeds = SEEDS if own is best else SEEDS[:1]
                    runs = [_run(folder, peer, name, r, seed, **own) for seed in seeds]
                    yield [name, r, ", ".join(map(str, own.values())), *np.mean(runs, axis=0)]

    table(["corpus", "r", "settings", *Scores._fields, "processor seconds"], lines())


def ours(folder: Path) -> None:
    _compared(folder, "dnmf", [{}])


def lda(folder: Path) -> None:
    choices = [{"weight": w, "max_df": df} for w, df in (("ONE", 1), ("ONE", 0.05), ("IDF", 1))]
    _compared(folder, "LDA", choices, {"iterations": 1000})


def bertopic(folder: Path) -> None:
    _compared(folder, "BERTopic", [{"clusters": "k-means"}, {"clusters": "HDBSCAN"}])


def sklearn(folder: Path) -> None:
    _compared(folder, "scikit-learn", [{"loss": "frobenius"}, {"loss": "kullback-leibler"}])


def linux(folder: Path) -> None:
    """Single words among 120 topics of the raw Linux text."""

    def line(*flags: str) -> list[Any]:
        model, started = folder / "text_model", time.perf_counter()
        words = ["topics", raw_linux(folder), "-r", "120", "-o", model, "--overwrite", *flags]
        subprocess.run([sys.executable, "-m", "dnmf", *words], check=True, stdout=subprocess.PIPE)
        seconds, result = time.perf_counter() - started, dnmf.load(model)
        error = f"{result.relative_error:.5f}"
        return [" ".join(flags) or "threads", single_words(result.H), error, seconds]

    table(["where", "single words", "error", "seconds"], [line(), line(*SMALL_WORKERS)])


if __name__ == "__main__":
    main(ours, lda, bertopic, sklearn, linux)
