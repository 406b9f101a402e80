"""Whole jobs from the command line: a month of nightly updates, and a graph's communities."""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from sklearn.metrics import adjusted_rand_score

import dnmf
from benchmarks import data, stores
from benchmarks.harness import ROOT, main, table, timed

NIGHTS, DOCUMENTS = 30, 4000
STORIES = {3: 0.15, 8: 0.05, 14: 0.15, 20: 0.03, 27: 0.08}  # the first night, and the share of it
WORDS = {"weighting": "tfidf", "min_df": 5, "max_df": 0.1}
_FADING = 1, 0.5, 0.2, 0.05


def texts(seed: int = 0) -> Iterator[list[str]]:
    """GCIDE's paragraphs at random. A story adds six of its 20 words to a paragraph."""
    rng = np.random.default_rng(seed)
    paragraphs = gzip.decompress(stores.DICTIONARY.read_bytes()).decode("latin-1").split("\n\n")
    paragraphs = rng.permutation(np.array([each for each in paragraphs if len(each) > 100], object))
    for night in range(1, NIGHTS + 1):
        own = paragraphs[(night - 1) * DOCUMENTS : night * DOCUMENTS].tolist()
        for first, share in STORIES.items():
            share *= dict(enumerate(_FADING, first)).get(night, 0)
            for i in rng.choice(len(own), round(share * len(own)), replace=False):
                own[i] += "".join(f" story{first}word{j}" for j in rng.integers(20, size=6))
        yield own


def _cron_job(folder: Path, night: int, forget: float) -> tuple[float, Any]:
    manifest = yaml.safe_load((ROOT / "deploy/kubernetes/cronjob.yaml").read_text())
    (container,) = manifest["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    own = {each["name"]: each.get("value") for each in container["env"]} | {
        "INPUT": folder / "tonight.parquet",
        "OUTPUT": folder,
        "NIGHT": f"dnmf-nightly-{night}",
        "FORGET": str(forget),
        "OPTIONS": " ".join(f"--{name.replace('_', '-')} {each}" for name, each in WORDS.items()),
        "PATH": f"{Path(sys.executable).parent}:{os.defpath}",
    }
    how = {"env": os.environ | own, "stderr": subprocess.DEVNULL}
    seconds, answer = timed(subprocess.check_output, container["command"], **how)
    return seconds, json.loads(answer)


def nights(folder: Path) -> None:
    """The CronJob's script at its own rank of 120, on GCIDE with planted stories."""
    for forget in (0.2, 0):
        print(f"FORGET={forget}\n")
        _month(folder, forget)


def _month(folder: Path, forget: float) -> None:
    rows, everything = [], []
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for night, own in enumerate(texts(), 1):
            ids = range(len(everything), len(everything := everything + own))
            pd.DataFrame({"id": ids, "text": own}).to_parquet(Path(scratch, "tonight.parquet"))
            if night == 1:  # so that its time is without compiling
                dnmf.fit(dnmf.read(own, **WORDS), 120)
            seconds, answer = _cron_job(Path(scratch), night, forget)
            tops = [answer["top_features"]["new"][k][:2] for k in answer.get("appeared", ())]
            rows.append([night, STORIES.get(night, ""), "; ".join(map(" ".join, tops)), seconds])
        terms = set(dnmf.load(Path(scratch, "model")).column_names)
    table(["night", "a story begins, in this share", "appeared", "seconds"], rows)
    whole = dnmf.read(everything, **WORDS).column_names
    share = np.mean([term in terms for term in whole])
    print(f"{len(terms):,} terms, with {share:.2%} of a whole refit's.\n")


def communities(folder: Path) -> None:
    """100,000 nodes with hubs, from the edge list to a table of communities."""

    def row(count: int, seed: int, *flags: str) -> list[Any]:
        ends, truth = data.graph_with_hubs(100_000, count, seed)
        pd.DataFrame(ends, columns=["id_1", "id_2"]).to_csv(folder / "edges.csv", index=False)
        words = ["fit", folder / "edges.csv", "--format=edges", "--symmetric", *flags, "--quiet"]
        words += [f"--rank={count}", "-o", folder / "nodes.csv", "--overwrite"]
        seconds, _ = timed(subprocess.check_output, [sys.executable, "-m", "dnmf", *words])
        nodes = pd.read_csv(folder / "nodes.csv").fillna(-1)
        return [
            count,
            *(flags or ["none"]),
            adjusted_rand_score(truth[nodes.node], nodes.community),
            seconds,
        ]

    cases = [(count, count, "--normalize") for count in (5, 10, 30)] + [(10, 10)]
    table(["communities", "flag", "adjusted Rand index", "seconds"], (row(*c) for c in cases))


if __name__ == "__main__":
    main(nights, communities)
