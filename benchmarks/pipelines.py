"""Whole jobs from the command line: a month of nightly updates, and a graph's communities."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from sklearn.metrics import adjusted_rand_score

import dnmf
from benchmarks import data, text
from benchmarks.harness import ROOT, main, table, timed

NIGHTS, DOCUMENTS = 30, 4000
WORDS = {"weighting": "tfidf", "min_df": 5, "max_df": 0.1}
_OPTIONS: dict[str, dict[str, Any]] = {"fit": WORDS, "topics": {}}  # for each first command
_FADING = 1, 0.5, 0.2, 0.05


class Stories(NamedTuple):
    name: str
    shares: dict[int, float]  # of the documents of each one's first night
    length: int  # the words that it adds to a document, drawn from its own twenty


LARGE = Stories("large", dict.fromkeys((3, 8, 14, 20, 27), 0.15), 20)
FAINT = Stories("faint", {3: 0.15, 8: 0.05, 14: 0.15, 20: 0.03, 27: 0.08}, 6)


def _paragraphs() -> Any:
    """Those of GCIDE that are not very short. They have about twenty words each."""
    return np.array([each for each in text.paragraphs() if len(each) > 100], object)


def texts(stories: Stories) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    paragraphs = rng.permutation(_paragraphs())
    for night in range(1, NIGHTS + 1):
        own = paragraphs[(night - 1) * DOCUMENTS : night * DOCUMENTS].tolist()
        for first, share in stories.shares.items():
            share *= dict(enumerate(_FADING, first)).get(night, 0)
            for i in rng.choice(len(own), round(share * len(own)), replace=False):
                words = rng.integers(20, size=stories.length)
                own[i] += "\n" + "".join(f" story{first}word{j}" for j in words)
        yield own


def _cron_job(folder: Path, night: int, forget: float, command: str) -> tuple[float, Any]:
    manifest = yaml.safe_load((ROOT / "deploy/kubernetes/cronjob.yaml").read_text())
    (container,) = manifest["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    own = {each["name"]: each.get("value") for each in container["env"]} | {
        "INPUT": folder / "tonight.parquet",
        "OUTPUT": folder,
        "NIGHT": f"dnmf-nightly-{night}",
        "FORGET": str(forget),
        "COMMAND": command,
        "OPTIONS": " ".join(f"--{k.replace('_', '-')} {v}" for k, v in _OPTIONS[command].items()),
        "PATH": f"{Path(sys.executable).parent}:{os.defpath}",
    }
    how = {"env": os.environ | own, "stderr": subprocess.DEVNULL}
    seconds, answer = timed(subprocess.check_output, container["command"], **how)
    return seconds, json.loads(answer)


def nights(folder: Path) -> None:
    """The CronJob's script at its own rank of 120, on GCIDE with planted stories."""
    header = ["from", "stories", "FORGET", "told in time", "other nights with news"]
    months = (LARGE, 0), (FAINT, 0), (FAINT, 0.2)
    rows = (_month(folder, command, *each) for command in _OPTIONS for each in months)
    table([*header, "first night, s", "last"], rows)


def _month(folder: Path, command: str, stories: Stories, forget: float) -> list[Any]:
    times, appeared = [], {}
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for night, own in enumerate(texts(stories), 1):
            ids = range((night - 1) * DOCUMENTS, night * DOCUMENTS)
            pd.DataFrame({"id": ids, "text": own}).to_parquet(Path(scratch, "tonight.parquet"))
            if night == 1:  # so that its time is without compiling
                dnmf.topics(own, 120)
            seconds, answer = _cron_job(Path(scratch), night, forget, command)
            times.append(seconds)
            appeared[night] = [
                answer["top_features"]["new"][k][0] for k in answer.get("appeared", ())
            ]
    told = [
        first
        for first in stories.shares
        if any(word.startswith(f"story{first}w") for word in appeared[first] + appeared[first + 1])
    ]
    others = [n for n, tops in appeared.items() if tops and not {n, n - 1} & stories.shares.keys()]
    return [command, stories.name, forget, told, others, times[0], times[-1]]


def _quiet_month(documents: Any, size: int, forget: float, how: str) -> list[Any]:
    """Fit 15,000 documents, and update with others. A small corpus comes round again."""
    rng = np.random.default_rng(0)
    drawn = np.concatenate([rng.permutation(documents) for _ in range(3)])
    first = dnmf.read(drawn[:15_000].tolist(), **WORDS) if how == "fit" else drawn[:15_000].tolist()
    model = start = getattr(dnmf, how)(first, 120)
    appeared, warned = 0, 0
    for own in np.split(drawn[15_000 : 15_000 + NIGHTS * size], NIGHTS):
        with warnings.catch_warnings(record=True) as heard:
            old, model = model, model.update(own.tolist(), forget)
        appeared += len(dnmf.compare(old, model).appeared)
        warned += any("recent rows" in str(each.message) for each in heard)
    before, after = (each.transform(drawn[:3000].tolist()).argmax(1) for each in (start, model))
    return [how, size, forget, appeared, f"{np.mean(before == after):.0%}", warned]


def quiet(folder: Path) -> None:
    """Nights with nothing new, for a model from `topics` and for one under TF-IDF."""
    dirty = pd.read_parquet(text.dirty(folder))["text"].to_numpy(object)
    corpora = {"GCIDE": _paragraphs(), "dirty": dirty}
    cases = product(corpora, (300, 4000), (0, 0.2), ("topics", "fit"))
    header = ["corpus", "from", "a night", "forget", "appeared", "keep their topic", "warnings"]
    table(header, ([name, *_quiet_month(corpora[name], *case)] for name, *case in cases))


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
    main(nights, quiet, communities)
