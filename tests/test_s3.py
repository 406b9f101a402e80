"""Object storage, against a moto server on loopback."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import s3fs
import scipy.sparse
import zarr
from moto.s3.models import s3_backends
from moto.server import ThreadedMotoServer
from support import cluster_client, dense, planted, true_error

import dnmf
from dnmf._formats.places import Place
from dnmf._formats.readers.detect import shards
from dnmf._formats.stored.stage import Stage
from dnmf._storage.failures import ConflictError

A = planted()


@pytest.fixture(scope="module", autouse=True)
def bucket(tmp_path_factory):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    nowhere = str(tmp_path_factory.mktemp("aws") / "none")
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": nowhere,
        "AWS_SHARED_CREDENTIALS_FILE": nowhere,
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        for name, value in settings.items():
            patch.setenv(name, value)
        store = s3fs.S3FileSystem(
            endpoint_url=settings["AWS_ENDPOINT_URL"], use_listings_cache=False
        )
        store.mkdir("bucket")
        yield store
    server.stop()


@pytest.mark.slow
def test_input_checkpoint_and_model_on_workers(bucket):
    zarr.create_array("s3://bucket/A.zarr", data=A, chunks=(32, 50))
    with cluster_client() as client:  # started now, so that its workers know the endpoint
        options = {"checkpoint": "s3://bucket/checkpoint", "client": client, "tol": 0}
        first = dnmf.fit("s3://bucket/A.zarr", 6, max_iter=3, **options)
        first.save("s3://bucket/model")
        second = dnmf.fit("s3://bucket/A.zarr", 6, max_iter=20, **options)
        second.save("s3://bucket/model")
    loaded = dnmf.load("s3://bucket/model")
    assert loaded.history[:3] == first.history
    assert true_error(A, loaded) == pytest.approx(second.relative_error)
    with pytest.raises(ValueError, match="will not be overwritten"):
        loaded.save("s3://bucket/A.zarr")
    bucket.rm("bucket/model/W/c/0/0")
    with pytest.raises(ValueError, match="damaged"):
        dnmf.load("s3://bucket/model")


@pytest.mark.slow
def test_the_command_line_on_sparse_data(bucket, run):
    with bucket.open("bucket/A.npz", "wb") as file:
        scipy.sparse.save_npz(file, scipy.sparse.csr_array(A))
    assert run("convert", "s3://bucket/A.npz", "-o", "s3://bucket/sparse")[0] == 0
    assert run("fit", "s3://bucket/sparse", "-r", 6, "-o", "s3://bucket/topics")[0] == 0
    assert run("export", "s3://bucket/topics", "-o", "s3://bucket/tables")[0] == 0
    assert run("export", "s3://bucket/topics", "-o", "s3://bucket/tables", "--overwrite")[0] == 0
    assert bucket.ls("bucket/tables") == ["bucket/tables/H.csv", "bucket/tables/W.csv"]
    with bucket.open("bucket/tables/H.csv") as file:
        Ht = np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_array_equal(Ht.T, dnmf.load("s3://bucket/topics").H)


def put(key, value=b""):
    """Straight into the server, since s3fs would not make a folder's marker."""
    s3_backends["123456789012"]["aws"].put_object("bucket", key, value)


def test_folder_markers_are_neither_documents_nor_tables_nor_damage(tmp_path):
    dnmf.fit(A, 3).save("s3://bucket/marked")
    for name in ("a", "inner/b"):
        put(f"texts/{name}.txt", b"rain river")
        put(f"table/{name}.parquet", pd.DataFrame(A).add_prefix("c").to_parquet())
    for folder in ("texts", "texts/inner", "table", "table/inner", "marked", "marked/W/c"):
        put(f"{folder}/")
    put("marked/W/.DS_Store", b"0")
    assert dnmf.read("s3://bucket/texts").row_names == ["a.txt", "inner/b.txt"]
    for path in ("table", "table/**/*.parquet"):
        np.testing.assert_array_equal(dense(dnmf.read(f"s3://bucket/{path}").data), np.r_[A, A])
    assert np.asarray(dnmf.load("s3://bucket/marked").W).shape == (120, 3)


def test_a_folder_of_more_than_a_thousand_objects_is_listed_whole():
    """S3 lists a thousand at a time."""
    names = [f"{number:04}.txt" for number in range(1010)]
    for name in names:
        put(f"many/{name}", b"rain")
    assert [each.name for each in shards(Place.of("s3://bucket/many/*.txt"))] == names
    assert sorted(Place.of("s3://bucket/many").files()) == names


def test_brackets_in_a_path_are_no_glob():
    for r in (2, 3):
        dnmf.fit(A, r, output="s3://bucket/run[a]/m")
        assert np.asarray(dnmf.load("s3://bucket/run[a]/m").W).shape == (120, r)


@pytest.fixture(scope="module")
def locked(bucket):
    bucket.mkdir("locked")
    rules = {"Allow": "s3:*", "Deny": "s3:DeleteObject"}.items()
    everyone = {"Principal": "*", "Resource": ["arn:aws:s3:::locked", "arn:aws:s3:::locked/*"]}
    policy = {"Statement": [everyone | {"Effect": each, "Action": act} for each, act in rules]}
    bucket.call_s3("put_bucket_policy", Bucket="locked", Policy=json.dumps(policy))


def test_a_bucket_that_refuses_deletes_takes_one_save_and_explains_the_second(locked):
    dnmf.fit(A, 2).save("s3://locked/m")
    with pytest.raises(PermissionError, match="refuses to delete. Save to a new path"):
        dnmf.fit(A, 3).save("s3://locked/m")
    assert np.asarray(dnmf.load("s3://locked/m").W).shape == (120, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bucket", "locked"])
def test_of_two_saves_that_commit_at_once_one_is_refused(name, locked, monkeypatch):
    def together(*arguments):
        both.wait()
        return commit(*arguments)

    def save(result, path):
        with suppress(ConflictError):
            result.save(path)
            return result

    both, commit, results = threading.Barrier(2), Stage.commit, [dnmf.fit(A, r) for r in (2, 3)]
    monkeypatch.setattr(Stage, "commit", together)
    for path in (f"s3://{name}/race-{number}" for number in range(3)):
        with ThreadPoolExecutor(2) as pool:
            (winner,) = filter(None, pool.map(save, results, [path] * 2))
        np.testing.assert_array_equal(dnmf.load(path).W, winner.W)
        np.testing.assert_array_equal(zarr.open_group(path, mode="r")["H"], winner.H)


def test_an_endpoint_that_is_down_is_worth_a_retry(run, tmp_path, monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    np.save(tmp_path / "a.npy", A)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        options = {
            "endpoint_url": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        for source, output in ("s3://b/a.npy", tmp_path / "m"), (tmp_path / "a.npy", "s3://b/m"):
            line = "fit", source, "-r", 2, "-o", output, "--storage-options", json.dumps(options)
            code, _, log = run(*line)
            assert (code, "Cannot reach s3://b/" in log) == (75, True)
    assert run("fit", "s3://bucket/absent.npy", "-r", 2, "-o", tmp_path / "m")[0] == 2
