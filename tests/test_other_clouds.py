"""Azure, Google's storage and the Hugging Face Hub, whose clients each behave in their own way."""

import hashlib
import io
import json
import re
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import unquote, urlsplit

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.asyn import AsyncFileSystem
from reader_support import assert_fits
from support import cluster_client, dense

import dnmf
from benchmarks import kinds
from dnmf._storage import failures

A = kinds.counts(200, 8, 2)
SHARDS = "hf://datasets/someone/counts/data"


def frame(values):
    return pd.DataFrame(values, columns=kinds.words(8))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(failures, "_RETRY_SECONDS", (0,))


class LikeAzure(AsyncFileSystem):
    """As adlfs 2026.8, whose `find` gives a list for a file, even when asked for details."""

    protocol, cachable = "likeazure", False
    objects = {  # noqa: RUF012
        "box/a.csv": frame(A).to_csv(index=False).encode(),
        "box/a.parquet": frame(A).to_parquet(),
    }

    async def _info(self, path, **options):
        if path not in self.objects:
            raise FileNotFoundError(path)
        return {"name": path, "type": "file", "size": len(self.objects[path]), "etag": "0x1"}

    async def _find(self, path, **options):
        return [path] if path in self.objects else {}

    async def _ls(self, path, **options):
        return [await self._info(path)]

    def _open(self, path, **options):
        return io.BytesIO(self.objects[path])


class LikeGoogle(LikeAzure):
    """As gcsfs 2026.12, which gives a 403 neither a class nor a number of its own."""

    protocol = "likegoogle"

    async def _info(self, path, **options):
        raise OSError("Forbidden: b/box/o\nThe caller has no storage.objects.list access.")


for each in (LikeAzure, LikeGoogle):
    fsspec.register_implementation(each.protocol, each, clobber=True)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_file_on_azure_is_read_and_its_job_known_again(name, run):
    line = "convert", f"likeazure://box/{name}", "-o", "out"
    assert run(*line)[0] == 0
    np.testing.assert_array_equal(dense(dnmf.read("out").data), A)
    assert "had finished" in run(*line)[1]


def test_every_look_at_an_output_has_the_storage_options(run, monkeypatch):
    """adlfs cannot even be made without them."""
    dnmf.fit(A, 2, max_iter=1, tol=0).save("model")
    np.save("a.npy", A)
    monkeypatch.setattr(fsspec.core, "url_to_fs", spy := mock.Mock(wraps=fsspec.core.url_to_fs))
    line = "transform model a.npy -o memory://options/W.csv --storage-options"
    assert run(*line.split(), '{"key": "dummy"}')[0] == 0
    assert {call.kwargs.get("key") for call in spy.mock_calls if "://" in call.args[0]} == {"dummy"}


def test_a_refusal_from_google_is_not_worth_a_retry(run):
    code, _, log = run("convert", "likegoogle://box/a.csv", "-o", "out")
    assert (code, "Access to likegoogle://box/a.csv is refused" in log) == (2, True)


class Hub(BaseHTTPRequestHandler):
    """One data set. The server has its `files`, the `lookups` so far, and a failing `status`."""

    def do_GET(self):
        path, files = unquote(urlsplit(self.path).path), self.server.files
        is_lookup = path.startswith("/api/")
        self.server.lookups += [path] * is_lookup
        if status := self.server.status.get("lookups" if is_lookup else "files"):
            return self.answer(status, b"{}")
        if not is_lookup:
            content = files[path.partition("/resolve/main/")[2]]
            if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
                return self.answer(206, content[int(span[1]) : int(span[2]) + 1])
            return self.answer(200, content)
        if "/tree/" not in path:
            return self.answer(200, b'{"id": "someone/counts"}')
        listed = [
            {"type": "file", "path": name, "size": len(data), "oid": hashlib.sha1(data).hexdigest()}
            for name, data in files.items()
        ]
        match path.partition("/tree/main")[2].strip("/"):
            case "":
                top = [{"type": "directory", "path": "data", "oid": "0"}]
                found = top + listed * ("recursive=true" in self.path.lower())
            case "data":
                found = listed
            case _:
                return self.answer(404, b"{}", {"X-Error-Code": "EntryNotFound"})
        return self.answer(200, json.dumps(found).encode())

    def answer(self, status, content, headers=()):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **dict(headers)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.options = {"endpoint": f"http://127.0.0.1:{server.server_port}", "token": False}
        settings = {
            "HF_ENDPOINT": server.options["endpoint"],
            "HF_HOME": str(tmp_path / "home"),
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "HF_HUB_DISABLE_XET": "1",
            "NO_PROXY": "127.0.0.1",
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        pytest.importorskip("huggingface_hub")
        server.lookups, server.status = [], {}
        server.files = {
            f"data/{i}.parquet": frame(part).to_parquet() for i, part in enumerate(np.split(A, 20))
        }
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def convert(run, options, source=SHARDS):
    return run("convert", source, "-o", "out", "--storage-options", json.dumps(options))


@pytest.mark.parametrize(
    ("failing", "status", "code"),
    [("lookups", 403, 2), ("lookups", 401, 2), ("files", 403, 2), ("lookups", 503, 75)],
)
def test_the_hubs_answer_decides_the_exit_code(failing, status, code, hub, run):
    hub.status[failing] = status
    found, _, log = convert(run, hub.options)
    assert (found, ("is refused" if code == 2 else "Cannot reach") in log) == (code, True)


def test_a_hub_that_is_down_is_worth_a_retry_but_a_malformed_path_is_not(hub, run):
    assert convert(run, hub.options, "hf://datasets/some one/counts/a.csv")[0] == 2
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{closed.getsockname()[1]}"
        code, _, log = convert(run, hub.options | {"endpoint": endpoint})
    assert (code, f"Cannot reach {SHARDS}" in log) == (75, True)


@pytest.mark.parametrize("pattern", ["", "/*.parquet", "/**/*.parquet"])
def test_shards_on_the_hub_take_a_few_lookups(pattern, hub):
    matrix = dnmf.read(SHARDS + pattern, storage_options=hub.options)
    np.testing.assert_array_equal(dense(matrix.data), A)
    assert len(hub.lookups) <= 4


def test_a_job_on_the_hub_is_known_again_until_a_shard_changes(hub, run):
    assert convert(run, hub.options)[0] == 0
    assert len(hub.lookups) <= 10
    assert "had finished" in convert(run, hub.options)[1]
    hub.files["data/3.parquet"] = hub.files["data/3.parquet"].replace(b"pandas", b"pandaz")
    assert "exists already" in convert(run, hub.options)[2]


def test_a_second_read_finds_a_new_shard(hub):
    for rows in (200, 210):
        assert dnmf.read(SHARDS, storage_options=hub.options).data.shape == (rows, 8)
        hub.files["data/20.parquet"] = hub.files["data/0.parquet"]


@pytest.mark.slow
def test_a_worker_asks_the_hub_about_one_shard_for_all(hub, caplog):
    with cluster_client() as client:  # started now, so that its workers have the settings
        assert_fits(dnmf.read(SHARDS, storage_options=hub.options), A, client=client)
    assert "sends it" not in caplog.text
    assert len(hub.lookups) <= 6 + 4 * 2  # the driver's, and those of two workers
