"""Raw text that is counted, cleaned and kept on the workers. `ten` writes about 12 GB."""

import gzip
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import redirect_stdout
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas
import psutil
import pyarrow
import pyarrow.parquet
import zarr
from distributed import Client

import dnmf
from benchmarks import disks, stores
from benchmarks.crowd import crowd
from benchmarks.harness import apart, main, peak_memory, table, timed
from benchmarks.namespaces import ISOLATED, SCHEDULER, Network
from dnmf._formats.places import Place

SMALL_WORKERS = "--workers=2", "--memory-limit=1GB"
TERMS = "--weighting=tfidf", "--max-features=30000"
_JOB = ["seconds", "driver, GB", "any process, GB", "warnings", "reads of the text", "shape"]
_JOB += ["checksum of the terms' counts", "error"]


def _written(path: Path, documents: Iterable[str], rows: int) -> Path:
    """Write Parquet with ids, in groups of so many rows, unless the file is there."""
    if not path.exists():
        schema = pyarrow.schema({"id": pyarrow.string(), "text": pyarrow.large_string()})
        numbered = (
            {"id": f"document-{number}", "text": text} for number, text in enumerate(documents)
        )
        with pyarrow.parquet.ParquetWriter(draft := path.with_suffix(".tmp"), schema) as file:
            while group := list(islice(numbered, rows)):
                file.write_table(pyarrow.Table.from_pylist(group, schema))
        draft.rename(path)
    return path


def raw_linux(folder: Path) -> Path:
    """Sixty lines a document, in one row group, as pandas would write it."""
    return _written(folder / "raw_linux.parquet", stores.linux_documents(60, "\n"), 2**20)


def paragraphs() -> list[str]:
    return gzip.decompress(stores.DICTIONARY.read_bytes()).decode("latin-1").split("\n\n")


def prose(folder: Path, gigabytes: int) -> Path:
    """Each document has twelve of GCIDE's paragraphs, drawn at random, so all are distinct."""

    def documents() -> Iterator[str]:
        every, rng, size = np.array(paragraphs(), object), np.random.default_rng(0), 0
        while size < gigabytes * 1e9:
            for text in map("\n".join, every[rng.integers(len(every), size=(1000, 12))]):
                size += len(text)
                yield text

    return _written(folder / f"prose-{gigabytes}.parquet", documents(), 8000)


def dirty(folder: Path) -> Path:
    """This machine's man pages, changelogs and copyright files, and Linux's documentation."""

    def documents() -> Iterator[tuple[str, str]]:
        for path in sorted(Path("/usr/share").glob("[dm][oa][cn]/**/*")):
            kind = "man" if path.parts[3] == "man" else path.name.partition(".")[0]
            if kind in ("man", "changelog", "copyright") and path.is_file():
                raw = path.read_bytes()
                text = (gzip.decompress(raw) if path.suffix == ".gz" else raw).decode(
                    errors="replace"
                )
                entries = re.split(r"(?<=\d{4}\n)\n(?=\S)", text) if kind == "changelog" else [text]
                yield from ((kind, entry) for entry in entries)
        for name, text in stores.linux_files():
            if "/Documentation/" in name and name.endswith(".rst"):
                yield "linux", text.decode(errors="replace")

    if not (path := folder / "dirty.parquet").exists():
        frame = pandas.DataFrame(documents(), columns=["source", "text"])
        dates = frame["text"].str.extract(r"\n -- .*>  \w+, +(\d+ \w+ \d{4})")[0]
        frame["date"] = pandas.to_datetime(dates, format="%d %b %Y", errors="coerce")
        frame.to_parquet(path, row_group_size=5000)
    return path


def cleaned_by_pandas(texts: list[str | None]) -> tuple[Any, Any]:
    """The rule of `clean=True`. Return the cleaned documents, and which are no copy of another."""

    def words(line: str) -> str:
        runs = re.findall(rb"[\w\x80-\xff]+", line.encode().lower())
        return b" ".join(run for run in runs if re.search(rb"[^\d_]", run)).decode()

    documents = pandas.Series(texts, dtype=object).fillna("")
    is_first, lines = ~documents.duplicated(), documents.str.split("\n").explode()
    keys = lines.map(words)
    pairs = keys[is_first[keys.index] & (keys != "")].reset_index().drop_duplicates()
    counts = pairs[0].value_counts()
    lines[keys.isin(counts.index[counts >= 10])] = ""
    return lines.groupby(level=0).agg("\n".join), is_first


def job(path: Path, *flags: Any, kills: Iterable[str] = ()) -> list[Any]:
    """Fit 120 topics in one command. A worker is killed as each of `kills` shows in the log."""
    model, meter, awaited = path.parent / "text_model", path.parent / "bytes_read", list(kills)
    words = ["fit", path, "-r", 120, "-o", model, "--overwrite", "--json", *flags]
    line = [
        sys.executable,
        "-c",
        "from benchmarks.disks import metered; metered()",
        *map(str, words),
    ]
    pipe, settings, warned = subprocess.PIPE, os.environ | {disks.LOG: str(meter)}, 0
    meter.write_text("")
    started = time.perf_counter()
    with (
        subprocess.Popen(line, stdout=pipe, stderr=pipe, text=True, env=settings) as run,
        peak_memory(run.pid) as peaks,
    ):
        for said in run.stderr:
            print(said, end="", file=sys.stderr, flush=True)
            warned += bool(re.search("spill|restart|paus|memory use", said, re.IGNORECASE))
            if awaited and awaited[0] in said:
                max(psutil.Process(run.pid).children(), key=lambda p: p.memory_info().rss).kill()
                del awaited[0]
        facts = json.loads(run.stdout.read())
    seconds, reads = time.perf_counter() - started, np.loadtxt(meter).sum() / path.stat().st_size
    assert not awaited
    counts = zlib.crc32(zarr.open_array(model / "term_counts")[:])
    quality = "{:,} × {:,}".format(*facts["shape"]), f"{counts:x}", f"{facts['relative_error']:.6f}"
    return [seconds, peaks["driver"], peaks["any"], warned, reads, *quality]


def linux(folder: Path) -> None:
    """With the 30,000 commonest words, and with all words. Threads and workers take turns."""
    path = raw_linux(folder)
    rows = (
        [" ".join([*where, *terms]), *job(path, *where, *terms)]
        for terms in (TERMS, ())
        for where in ((), SMALL_WORKERS) * 2
    )
    table(["", *_JOB], rows)


def ten(folder: Path) -> None:
    """On two 1 GB workers."""

    def row(name: str, gigabytes: int, *flags: str, kills: Iterable[str] = ()) -> list[Any]:
        return [name, *job(prose(folder, gigabytes), *SMALL_WORKERS, *TERMS, *flags, kills=kills)]

    cases = (
        partial(row, "1 GB", 1),
        partial(row, "10 GB", 10),
        partial(row, "with --clean", 10, "--clean"),
        partial(row, "killed twice", 10, kills=("Counting words", "Plan")),
    )
    table(["", *_JOB], (case() for case in cases))


def on_four_hosts(folder: str, path: str, batch: str) -> list[list[Any]]:
    from dnmf._cli.main import main as run

    network, rows = Network(Path(folder), 4, memory="1GB"), []
    shared = network.share("all", network.hosts)
    text, model = shutil.copy(path, shared), shared / "model"
    unseen = shutil.copy(path, network.share("own", [network.driver]))
    commands = {
        "convert": ["convert", text, *TERMS, "-o", shared / "matrix"],
        "fit from a random start": ["fit", text, *TERMS, "-r", 20, "--init=random", "--max-iter=5"],
        "fit": ["fit", text, *TERMS, "-r", 20, "-o", model],
        "transform": ["transform", model, text, "-o", shared / "scores.zarr"],
        "update, with the dirty corpus": [
            "update",
            model,
            shutil.copy(batch, shared),
            "-o",
            shared / "updated",
        ],
        "convert, from a file that only the driver sees": ["convert", unseen, *TERMS],
    }
    with Client(SCHEDULER):
        for number, (name, words) in enumerate(commands.items()):
            output = () if "-o" in words else ("-o", shared / str(number))
            before, started = sum(network.driver.traffic()), time.perf_counter()
            with redirect_stdout(io.StringIO()) as answer:
                assert not run(
                    list(map(str, [*words, *output, "--json", "--scheduler", SCHEDULER]))
                )
            moved, facts = sum(network.driver.traffic()) - before, json.loads(answer.getvalue())
            rows.append(
                [name, moved / 1e6, facts.get("n_passes", ""), time.perf_counter() - started]
            )
    return rows


def hosts(folder: Path) -> None:
    """Raw Linux on four 1 GB hosts that share the input and the output."""
    path = raw_linux(folder)
    matrix = dnmf.read(path, weighting="tfidf", max_features=30_000)
    entries = sum(block.compute().nnz for block in matrix.data.to_delayed().ravel())
    terms = len("".join(matrix.column_names)) + 12 * len(matrix._frequencies.hashes)
    sizes = 8e-6 * entries, terms / 1e6, 4e-6 * 20 * 30_000
    table(["the matrix, MB", "the vocabulary with its counts", "H"], [sizes])
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        rows = apart(on_four_hosts, scratch, path, dirty(folder), within=ISOLATED)
    table(["", "the driver's link, MB", "trips over A", "seconds"], rows)


def _counting(dask_scheduler: Any) -> int:
    running = (w.state.executing for w in sys.modules["benchmarks.crowd"]._child.workers)
    return sum("count-words" in str(task.key) for tasks in running for task in tasks)


def on_a_crowd(folder: Path, shards: int, workers: int, seconds: float) -> list[Any]:
    """Return the tasks that count at once, at most and in the median, and the driver's messages."""
    from distributed.comm.tcp import TCP

    (folder := folder / f"shards-{shards}").mkdir(exist_ok=True)
    for number, text in zip(range(shards), filter(str.strip, paragraphs()), strict=False):
        (folder / f"{number}.jsonl").write_text(json.dumps({"text": text}))
    running, done, messages, write = [], threading.Event(), count(), TCP.write

    def counted(comm: Any, *arguments: Any, **options: Any) -> Any:
        next(messages)
        return write(comm, *arguments, **options)

    with crowd(workers, threads=8) as cluster, cluster.client.as_current():

        def watch() -> None:
            while not done.wait(1):
                running.append(cluster.client.run_on_scheduler(_counting))

        (watcher := threading.Thread(target=watch)).start()
        with mock.patch.object(TCP, "write", counted):
            total, found = timed(dnmf.read, Place(disks.SlowDisk(seconds), f"{folder}/*.jsonl"))
        done.set()
        watcher.join()
    assert found.data.shape[0] == shards
    busy = list(filter(None, running))
    return [max(busy), int(np.median(busy)), next(messages) - len(running), total]


def many(folder: Path) -> None:
    """64 light workers of eight threads, for which opening a file takes a second."""
    header = ["shards", "tasks at once: most", "median", "the driver's messages", "seconds"]
    table(header, ([n, *on_a_crowd(folder, n, 64, 1)] for n in (5000, 20_000)))


def cleaning(folder: Path) -> None:
    """The best of three readings on threads."""

    def row(name: str, path: Path) -> list[Any]:
        def read(clean: bool) -> tuple[float, Any]:
            return min((timed(dnmf.read, path, clean=clean) for _ in range(3)), key=lambda x: x[0])

        (plain, before), (seconds, after) = read(False), read(True)
        sums = [
            sum(b.compute().sum() for b in m.data.to_delayed().ravel()) for m in (before, after)
        ]
        facts = after._text["cleaned"]
        print(name, facts, file=sys.stderr)
        counts = before.data.shape[0], facts["copies"], facts["recurring_lines"]
        return [name, *(f"{n:,}" for n in counts), f"{1 - sums[1] / sums[0]:.1%}", plain, seconds]

    paths = {"dirty": dirty(folder), "Linux": raw_linux(folder)}
    paths["GCIDE"] = _written(folder / "dictionary.parquet", paragraphs(), 50_000)
    header = ["", "documents", "copies", "recurring lines", "words dropped", "plain, s", "clean, s"]
    table(header, (row(*case) for case in paths.items()))


if __name__ == "__main__":
    main(linux, ten, hosts, many, cleaning)
