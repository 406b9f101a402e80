"""Object storage, against a moto server on loopback."""

import numpy as np
import pytest
import s3fs
import scipy.sparse
import zarr
from moto.server import ThreadedMotoServer
from support import cluster_client, planted, true_error

import dnmf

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


def test_the_command_line_on_sparse_data(bucket, run):
    with bucket.open("bucket/A.npz", "wb") as file:
        scipy.sparse.save_npz(file, scipy.sparse.csr_array(A))
    assert run("convert", "s3://bucket/A.npz", "-o", "s3://bucket/sparse")[0] == 0
    assert run("fit", "s3://bucket/sparse", "-r", 6, "-o", "s3://bucket/topics")[0] == 0
    assert run("export", "s3://bucket/topics", "-o", "s3://bucket/tables")[0] == 0
    assert bucket.ls("bucket/tables") == ["bucket/tables/H.csv", "bucket/tables/W.csv"]
    with bucket.open("bucket/tables/H.csv") as file:
        Ht = np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_array_equal(Ht.T, dnmf.load("s3://bucket/topics").H)
