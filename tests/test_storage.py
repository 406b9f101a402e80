"""Links, stray files and outages; and when a job counts as finished."""

import errno
import os
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

import h5py
import numcodecs
import numpy as np
import pandas as pd
import pytest
from distributed.comm import CommClosedError
from support import dense

import dnmf
from benchmarks import kinds
from dnmf._formats.places import Place, witness_of
from dnmf._storage import failures

A = kinds.counts(24, 8, 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(failures, "_RETRY_SECONDS", (0,))


def table(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(values, columns=kinds.words(8)).to_parquet(path)


@pytest.fixture
def linked():
    table("in/a/1.parquet", A[:10])
    table("elsewhere/2.parquet", A[10:])
    os.symlink("../elsewhere", "in/b")


@pytest.mark.parametrize("path", ["in/*/*.parquet", "in/**/*.parquet", "in"])
def test_a_linked_folder_is_read_and_only_once(path, linked):
    np.testing.assert_array_equal(dense(dnmf.read(path).data), A)
    os.symlink("..", "in/a/circle")
    os.symlink("a", "in/latest")
    np.testing.assert_array_equal(dense(dnmf.read(path).data), A)


def test_a_link_to_the_parent_of_another_links_folder_is_read():
    table("store/inner/1.parquet", A[:10])
    table("store/2.parquet", A[10:])
    os.mkdir("in")
    os.symlink("../store/inner", "in/a")
    os.symlink("../store", "in/b")
    os.symlink("nowhere", "in/_latest")
    np.testing.assert_array_equal(dense(dnmf.read("in/*/*.parquet").data), A)


def test_a_glob_inside_an_archive():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("1.txt", "rain river")
        archive.writestr("inner/2.txt", "bread")
    assert dnmf.read("zip://*.txt::a.zip").data.shape == (1, 2)
    assert dnmf.read("zip://**/*.txt::a.zip").data.shape == (2, 3)


def test_a_link_to_a_folder_that_is_not_mounted_is_refused(linked):
    os.rename("elsewhere", "away")
    with pytest.raises(FileNotFoundError, match="in/b is a link to .*elsewhere, which is not"):
        dnmf.read("in/*/*.parquet")


def test_stray_files_are_no_part_of_a_model_a_table_or_a_corpus(linked):
    dnmf.fit(A, 2).save("model")
    kinds.FILES["a folder of documents"].put(A, Path())
    for stray in (
        "model/W/.DS_Store",
        "model/W/c/Thumbs.db",
        "in/Thumbs.db",
        "documents/Thumbs.db",
    ):
        Path(stray).write_bytes(b"\0\1")
    assert np.asarray(dnmf.load("model").W).shape == (24, 2)
    assert dnmf.read("in").data.shape == dnmf.read("documents").data.shape == A.shape


def behind_a_link():
    table("in/a/1.parquet", A)
    table("elsewhere/2.parquet", A)
    os.symlink("../elsewhere", "in/b")
    return "in", lambda: table("elsewhere/2.parquet", A[::-1])


def a_link_that_is_turned():
    for name, values in ("old.npy", A), ("new.npy", A[::-1]):
        np.save(name, np.ascontiguousarray(values))
        os.utime(name, (1, 1))
    os.symlink("old.npy", "a.npy")
    return "a.npy", lambda: (os.remove("a.npy"), os.symlink("new.npy", "a.npy"))


def an_external_link():
    def write(values):
        with h5py.File("values.h5", "w") as file:
            file["X"] = values

    write(A)
    with h5py.File("a.h5ad", "w") as file:
        file["X"] = h5py.ExternalLink("values.h5", "X")
    return "a.h5ad", lambda: write(A[::-1])


def a_virtual_dataset_of_another():
    def write(values):
        with h5py.File("leaf.h5", "w") as file:
            file["X"] = values

    write(A)
    for name, source in ("middle.h5", "leaf.h5"), ("a.h5ad", "middle.h5"):
        layout = h5py.VirtualLayout(A.shape, A.dtype)
        layout[:] = h5py.VirtualSource(source, "X", A.shape)
        with h5py.File(name, "w") as file:
            file.create_virtual_dataset("X", layout)
    return "a.h5ad", lambda: write(A[::-1])


def the_features_of_10x():
    kinds.FILES["10x folder"].put(A, Path())
    renamed = Path("tenx/features.tsv").read_text().upper()
    return "tenx/matrix.mtx --format 10x", lambda: Path("tenx/features.tsv").write_text(renamed)


@pytest.mark.parametrize(
    "make",
    [
        behind_a_link,
        a_link_that_is_turned,
        an_external_link,
        a_virtual_dataset_of_another,
        the_features_of_10x,
    ],
)
def test_a_job_has_not_finished_if_anything_that_it_read_has_changed(make, run):
    source, change = make()
    line = "convert", *source.split(), "-o", "out"
    assert run(*line)[0] == 0
    assert "had finished" in run(*line)[1]
    change()
    assert run(*line)[0] == 2


def test_a_folder_and_a_glob_of_its_files_are_two_jobs(run):
    kinds.FILES["lines"].put(A, Path())
    assert run("convert", "lines/", "-o", "out")[0] == 0
    assert run("convert", "lines/*.txt", "-o", "out")[0] == 2


@pytest.fixture(scope="module")
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(int(self.path.split("/")[1]))

        do_HEAD, log_message = do_GET, lambda *_: None

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["a.csv", "a.zarr"])
@pytest.mark.parametrize(("status", "code"), [(503, 75), (429, 75), (404, 2), (403, 2)])
def test_a_web_servers_answer_decides_the_exit_code(status, code, name, server, run):
    found, _, log = run("fit", f"{server}/{status}/{name}?key=secret", "-r", 2, "-o", "model")
    assert found == code
    assert "secret" not in log


def test_a_web_server_that_is_down_is_worth_a_retry(run):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        for line in ("fit", f"{url}/a.csv", "-r", 2, "-o", "model"), ("show", f"{url}/model"):
            code, _, log = run(*line)
            assert (code, f"Cannot reach {url}" in log) == (75, True)


@pytest.mark.parametrize(("number", "code"), [(errno.ESTALE, 75), (errno.EACCES, 2)])
def test_a_folder_that_cannot_be_listed_is_not_empty(number, code, linked, run, monkeypatch):
    def failing(path):
        if str(path).rstrip("/").endswith("in/b"):
            raise OSError(number, os.strerror(number), path)
        return scandir(path)

    scandir = os.scandir
    monkeypatch.setattr(os, "scandir", failing)
    assert run("convert", "in/*/*.parquet", "-o", "out")[0] == code


def test_a_connection_that_closes_is_worth_a_retry(run, monkeypatch):
    monkeypatch.setattr("dnmf._cli.show.show", mock.Mock(side_effect=CommClosedError()))
    assert run("show", "model")[0] == 75


def test_a_numcodecs_that_lacks_the_checksum_will_do(monkeypatch):
    """As 0.15.1 does, unless the package crc32c is installed."""
    result = dnmf.fit(A, 2)
    result.save("model")
    monkeypatch.delattr(numcodecs, "CRC32C")
    monkeypatch.delitem(numcodecs.registry.codec_registry, "crc32c")
    np.testing.assert_array_equal(dnmf.load("model").W, result.W)


def test_files_of_one_size_and_time_are_told_apart_by_their_contents(tmp_path):
    def seen(content):
        (file := tmp_path / "a.npy").write_bytes(content)
        os.utime(file, (1, 1))
        return witness_of([Place.of(file)])._look()

    assert seen(b"abcd") == seen(b"abcd") != seen(b"abce")
