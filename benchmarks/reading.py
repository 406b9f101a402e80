"""From other people's files to a stored matrix."""

import json
import multiprocessing
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from benchmarks import data
from benchmarks.harness import main, peak_memory, table, timed
from dnmf._formats.readers.corpus.stop_words import ENGLISH

HEADER = ["input", "GB", "shape", "seconds", "driver, GB", "any process, GB"]


def _documents() -> Iterator[str]:
    """Like English: Zipf's law over a million words, the commonest of which are its stop words."""
    rng = np.random.default_rng(0)
    letters = rng.integers(ord("a"), ord("z") + 1, (1_000_000, 12), np.uint8)
    letters[np.arange(12) >= rng.integers(4, 13, (len(letters), 1))] = 0
    made_up = letters.view("S12")[:, 0].astype(str).tolist()
    words = np.array([*sorted(ENGLISH, key=lambda word: (len(word), word)), *made_up], object)
    rng = np.random.default_rng(1)
    while True:
        chosen = words[(len(words) ** rng.random(1_000_000)).astype(int)]
        chosen[::17] += rng.choice(
            [",", ".", ".\n", "’s"], len(chosen[::17]), p=[0.5, 0.4, 0.09, 0.01]
        )
        ends = np.cumsum(rng.integers(20, 600, 4000))
        for document in np.split(chosen, ends[ends < len(chosen)]):
            yield " ".join(document).capitalize()


def json_lines(folder: Path) -> Path:
    path = folder / "corpus-1.jsonl"
    if not path.exists():
        with open(path, "w", encoding="utf-8") as file:
            size = 0
            for number, text in enumerate(_documents()):
                size += file.write(json.dumps({"id": number, "text": text}) + "\n")
                if size > 1e9:
                    break
    return path


def converted(path: Path, *flags: Any) -> list[Any]:
    """The whole command, in a process of its own."""
    shutil.rmtree(output := path.parent / "converted", ignore_errors=True)
    words = ["convert", path, "-o", output, "-q", *flags]
    command = [sys.executable, "-m", "dnmf", *map(str, words)]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as process,
        peak_memory(process.pid) as peaks,
    ):
        seconds, (answer, _) = timed(process.communicate)
    shape = answer.decode().removeprefix("Wrote ").split(" to ")[0]
    name = " ".join([path.name, *map(str, flags)])
    return [name, path.stat().st_size / 1e9, shape, seconds, peaks["driver"], peaks["any"]]


def _vectorize(path: Path) -> list[Any]:
    from sklearn.feature_extraction.text import CountVectorizer

    with open(path, encoding="utf-8") as file:
        texts = [json.loads(line)["text"] for line in file]
    with peak_memory() as peaks:
        seconds, counts = timed(CountVectorizer(stop_words=sorted(ENGLISH)).fit_transform, texts)
    shape = "{:,} x {:,}".format(*counts.shape)
    return [
        "CountVectorizer",
        path.stat().st_size / 1e9,
        shape,
        seconds,
        peaks["driver"],
        peaks["any"],
    ]


def vectorized(path: Path) -> list[Any]:
    """Only its counting is timed: it is handed the texts in memory, and stores nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_vectorize, path).result()


def corpus(folder: Path) -> None:
    """Put a corpus-1.jsonl of your own into `--folder` to measure that."""
    path = json_lines(folder)
    table(HEADER, [converted(path, "--workers", 2), converted(path), vectorized(path)])


def _write_matrix_market(path: Path) -> None:
    blocks, rows = 160, 10_000
    body = path.with_suffix(".block")
    with open(path, "wb") as file:
        file.write(b"%%MatrixMarket matrix coordinate real general\n")
        sizes, entries = file.tell(), 0
        file.write(b" " * 60 + b"\n")
        for number in range(blocks):  # rows from all over, so that it must be sorted
            block = data.corpus_rows(rows, 50_000, 80, number).tocoo()
            places = block.row * blocks + number, block.col
            spread = type(block)((block.data / 7, places), (rows * blocks, 50_000))
            with open(body, "w+b") as part:
                scipy.io.mmwrite(part, spread, precision=6)
                part.seek(0)
                file.write(part.read().split(b"\n", 3)[3])
            entries += block.nnz
        file.seek(sizes)
        file.write(f"{rows * blocks} 50000 {entries}".encode())


def _write_text(path: Path) -> None:
    rng, size = np.random.default_rng(0), 3_000_000
    letters = rng.integers(ord("a"), ord("z") + 1, (size, 8), np.uint8)
    letters[:, -1] = ord(" ")
    with open(path, "wb") as file:
        while file.tell() < 1e9:
            lines = letters[(size ** rng.random((10_000, 150))).astype(int)].reshape(10_000, -1)
            lines[:, -1] = ord("\n")
            file.write(lines.tobytes())


def _write_csv(path: Path) -> None:
    with open(path, "w") as file:
        print("id", *(f"c{j}" for j in range(200)), sep=",", file=file)
        rows = [
            ",".join(f"{value:.5g}" for value in row) for row in data.dense_rows(10_000, 200, 0)
        ]
        for number in range(300_000):
            file.write(f"r{number},{rows[number % len(rows)]}\n")


def formats(folder: Path) -> None:
    def row(name: str, write: Callable[[Path], None]) -> list[Any]:
        if not (folder / name).exists():
            write(folder / name)
        return converted(folder / name)

    cases = {"large.mtx": _write_matrix_market, "large.txt": _write_text, "large.csv": _write_csv}
    table(HEADER, (row(*case) for case in cases.items()))


if __name__ == "__main__":
    main(corpus, formats)
