"""A corpus whose counts and labels stay with the workers, and outlive them."""

import gc
import gzip
import logging
import os
import pickle
import signal
import traceback
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.local import LocalFileSystem
from support import cluster_client, dense, wait_until, wait_until_clean

import dnmf
from benchmarks.text import on_a_crowd
from dnmf._engine import shelf
from dnmf._formats.places import Place
from dnmf._formats.readers.corpus import corpus, crew, documents, shares, tallies
from dnmf._formats.row_table import LazyLabels
from dnmf._formats.stored import converted

RNG, N = np.random.default_rng(0), 1200
TEXTS = [
    " ".join(f"w{j}" for j in (900 ** RNG.random(25)).astype(int) * 3 + i % 3) + "\nthe end"
    for i in range(N)
]
TEXTS[700:720] = TEXTS[:20]
FRAME = pd.DataFrame({"id": np.arange(N) * 7, "text": TEXTS, "kind": np.arange(N) % 3})
OPTIONS = {"label_column": "id", "keep": ["kind"], "weighting": "tfidf", "max_features": 500}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(documents, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(tallies, "_TALLIED_AT_ONCE", 3000)
    monkeypatch.setattr(shares, "_SMALL_PART", 1000)
    monkeypatch.setattr(corpus, "_FETCHED_BYTES", 0)


class Watched(LocalFileSystem):
    """Logs each process that reads a shard to its end. One that opens `deadly` dies, once."""

    def __init__(self, folder, deadly=None, **options):
        super().__init__(**options)
        self.folder, self.deadly = Path(folder), deadly

    def _open(self, path, *arguments, **options):
        callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
        if "raw_blocks" in callers and "first_lines" not in callers:
            if Path(path).name == self.deadly and not (self.folder / "died").exists():
                (self.folder / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            with open(self.folder / "reads", "a") as log:
                print(os.getpid(), file=log)
        return super()._open(path, *arguments, **options)


def shards(deadly=None):
    for number in range(16):
        rows = FRAME[number * 75 : (number + 1) * 75]
        rows.to_json(f"{number}.jsonl.gz", orient="records", lines=True)
    return Place(Watched(os.getcwd(), deadly), f"{os.getcwd()}/*.jsonl.gz")


def readers():
    found = Path("reads").read_text().split()
    Path("reads").write_text("")
    return found


def assert_same(found, clean=False):
    expected = dnmf.read(FRAME, clean=clean, field="text", **OPTIONS)
    assert (found.column_names, list(found._rows)) == (expected.column_names, expected.row_names)
    np.testing.assert_array_equal(dense(found.data), dense(expected.data))
    np.testing.assert_array_equal(found._frequencies.counts, expected._frequencies.counts)
    assert found._kept.whole()["kind"].to_pylist() == list(FRAME["kind"])
    if clean:
        np.testing.assert_array_equal(dense(found._weights), dense(expected._weights))


@pytest.mark.parametrize("clean", [False, True])
def test_the_workers_read_the_text_once_and_the_driver_gets_none_of_it(clean, client, monkeypatch):
    with monkeypatch.context() as patch, client.as_current():
        patch.setattr(
            shelf.Shelf, "_request", lambda *_: pytest.fail("The driver fetched a piece.")
        )
        matrix = dnmf.read(shards(), clean=clean, **OPTIONS)
        result = dnmf.fit(matrix, 3, output="model")
        converted.write(Place.of("matrix"), matrix)
    assert isinstance(matrix._rows, LazyLabels)
    for found in (matrix, dnmf.read("matrix")):
        assert_same(found, clean)
    assert len(pids := readers()) == 16 * (1 + clean)
    assert set(map(int, pids)) == set(client.run(os.getpid).values())
    assert result.row_names == dnmf.load("model").row_names == list(map(str, FRAME["id"]))
    here = dnmf.fit(dnmf.read(FRAME, clean=clean, field="text", **OPTIONS), 3)
    assert result.relative_error == pytest.approx(here.relative_error, rel=1e-3)


@pytest.mark.slow
def test_the_workers_let_go_of_the_counts_with_the_matrix(client):
    def shelves():
        gc.collect()
        return len(shelf._twins)

    with client.as_current():
        matrix = dnmf.read(shards(), **OPTIONS)
    assert all(client.run(shelves).values())
    del matrix
    wait_until_clean(client)
    wait_until(lambda: not any(client.run(shelves).values()), 20)


def test_a_small_corpus_comes_to_the_driver(client, monkeypatch):
    monkeypatch.setattr(corpus, "_FETCHED_BYTES", 4e6)
    with client.as_current():
        matrix = dnmf.read(shards(), **OPTIONS)
    Path("0.jsonl.gz").unlink()
    wait_until_clean(client)
    assert_same(matrix)


@pytest.mark.parametrize("kind", ["gz", "csv", "parquet", "dask"])
def test_one_large_file_is_cut_up_by_a_worker(kind, client, monkeypatch):
    FRAME.to_json("a.gz", orient="records", lines=True)
    FRAME.to_csv("a.csv", index=False)
    FRAME.to_parquet("a.parquet", row_group_size=N if kind == "parquet" else 300)
    source = dd.read_parquet("a.parquet", split_row_groups=True) if kind == "dask" else f"a.{kind}"
    monkeypatch.setattr(crew.Crew, "make_from_here", None)
    with client.as_current():
        matrix = dnmf.read(source, field="text", **OPTIONS)
    monkeypatch.undo()
    assert isinstance(matrix._rows, LazyLabels)
    assert_same(matrix)


def test_a_bad_record_is_placed_within_its_shard(client):
    place, lines = shards(), FRAME[:40].to_json(orient="records", lines=True)
    Path("7.jsonl.gz").write_bytes(gzip.compress(f"{lines}{{\n".encode()))
    with client.as_current(), pytest.raises(ValueError, match="7.jsonl.gz: Line 41 is not JSON"):
        dnmf.read(place)


def kill_one(client):
    before = client.run(os.getpid)
    os.kill(min(before.values()), signal.SIGKILL)
    wait_until(lambda: len(set(client.nthreads()) - set(before)) == 1)


@pytest.mark.slow
@pytest.mark.parametrize("clean", [False, True])
def test_lost_workers_change_no_count(clean, monkeypatch):
    make, steps = crew.Crew.make, {"weigh-lines" if clean else "tally-terms", "choose-terms"}

    def deadly(self, step, *arguments, **options):
        if step in steps and self.is_remote:
            steps.remove(step)
            kill_one(client)
        return make(self, step, *arguments, **options)

    monkeypatch.setattr(crew.Crew, "make", deadly)
    with cluster_client() as client, client.as_current():
        matrix = dnmf.read(shards(deadly="9.jsonl.gz"), clean=clean, **OPTIONS)
        assert (steps, Path("died").exists()) == (set(), True)
        calm = dnmf.fit(matrix, 3)
        kill_one(client)
        readers()
        assert dnmf.fit(matrix, 3, output="model").loss == pytest.approx(calm.loss, rel=1e-6)
        assert str(os.getpid()) not in readers()
    assert_same(matrix, clean)


@pytest.mark.slow
def test_another_cluster_keeps_what_it_has_counted_again(client):
    with cluster_client() as own, own.as_current():
        matrix = dnmf.read(shards(), **OPTIONS)
    readers()
    with client.as_current():
        converted.write(Place.of("matrix"), matrix)
    assert len(readers()) <= 2 * 16  # each worker may need each shard
    assert_same(dnmf.read("matrix"))


@pytest.mark.slow
def test_a_matrix_and_its_result_outlive_their_cluster(client):
    with cluster_client() as own, own.as_current():
        matrix = dnmf.read(shards(), clean=True, **OPTIONS)
        result, spare = dnmf.fit(matrix, 3), pickle.dumps(matrix)
        W = result.W.compute()
    np.testing.assert_allclose(result.to_pandas()[0].iloc[:, :3], W, atol=1e-6)
    for where in (None, client):
        assert dnmf.fit(matrix, 3, client=where).loss == pytest.approx(result.loss, rel=1e-3)
    assert_same(matrix, clean=True)
    FRAME[75:150].to_json("0.jsonl.gz", orient="records", lines=True)
    with pytest.raises(ValueError, match="has changed since it was read"):
        dense(pickle.loads(spare).data)


def test_the_counting_shows_its_progress(client, capsys, caplog, monkeypatch):
    dnmf.fit(shards().path, 3, client=client, progress=True)
    assert "Counting words: 100%" in capsys.readouterr().err
    monkeypatch.setattr("dnmf._progress.LONG_IN_A_LOG", 0)
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.read(shards())
    assert "Counting words: 1 batches done" in caplog.text


@pytest.mark.slow
def test_every_thread_of_a_crowd_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.text.paragraphs", lambda: TEXTS)
    assert on_a_crowd(tmp_path, 600, 12, 0.5)[0] >= 90


def test_the_driver_gets_the_counts_of_only_so_many_spare_terms(client, monkeypatch):
    monkeypatch.setattr("dnmf._formats.frequencies.SPARE_TERMS", 1200)
    with client.as_current():
        assert len(dnmf.read(shards(), **OPTIONS)._frequencies.hashes) == 500 + 1200
