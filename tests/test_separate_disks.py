"""Workers that have other files at a path than the driver has, or none."""

import os
import pickle
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from reader_support import assert_fits
from support import dense, true_error

import dnmf
from benchmarks import hosts, kinds, namespaces
from benchmarks.harness import apart
from dnmf._engine.cluster import Cluster
from dnmf._engine.memory import Host
from dnmf._errors import ClusterError

HERE = "/proc/self/cwd"  # so each process has its own disk there: its working folder
A = kinds.counts(60, 12, 3)

pytestmark = [
    pytest.mark.skipif(not os.path.exists(HERE), reason="needs Linux"),
    pytest.mark.filterwarnings("ignore:Writing zarr v2", "ignore:Consolidated metadata"),
]


@pytest.fixture
def disks(client, tmp_path, monkeypatch):
    """The driver's, and then each worker's."""
    folders, before = [tmp_path / name for name in ("driver", "0", "1")], client.run(os.getcwd)
    for folder in folders:
        folder.mkdir()
    monkeypatch.chdir(folders[0])
    monkeypatch.setattr("dnmf._formats.matrix.CHUNK_BYTES", A.nbytes // kinds.PARTS)
    for worker, folder in zip(sorted(before), folders[1:], strict=True):
        client.run(os.chdir, folder, workers=[worker])
    with client.as_current():
        yield folders
    client.run(os.chdir, before.popitem()[1])


def put(kind, folder, values=A):
    kinds.FILES[kind].put(values, folder)
    return f"{HERE}/{kinds.FILES[kind].name}"


def copied(disks):
    for folder in disks[1:]:
        shutil.copytree(disks[0], folder, dirs_exist_ok=True)


@pytest.mark.parametrize("kind", ["zarr", "anndata's zarr, CSR", "h5ad", "npy shards", "parquet"])
def test_what_a_worker_lacks_or_has_an_old_copy_of_is_sent(kind, disks, caplog):
    path = put(kind, disks[0])
    put(kind, disks[1], A[::-1])
    assert_fits(path, A)
    assert "has other files at" in caplog.text
    assert "so this process reads it and sends it" in caplog.text


def test_a_true_copy_is_read_by_the_workers_but_not_one_that_lacks_a_chunk(disks, caplog):
    path = put("zarr", disks[0])
    copied(disks)
    assert_fits(path, A)
    assert "sends it" not in caplog.text
    os.remove(disks[2] / "a.zarr/c/3/0")
    assert_fits(path, A)
    assert "sends it" in caplog.text


def test_the_source_of_a_virtual_dataset_counts_too(disks):
    path = put("h5ad, virtual", disks[0])
    copied(disks)
    for folder in disks[1:]:
        os.remove(folder / "virtual.source.h5ad")
    assert_fits(path, A)
    os.remove("virtual.source.h5ad")
    with pytest.raises(ValueError, match="takes values from 'virtual.source.h5ad'"):
        dnmf.read(path)


def test_a_damaged_chunk_that_the_driver_sends_is_named(disks):
    path = put("zarr", disks[0])
    Path("a.zarr/c/2/0").write_bytes(b"junk")
    with pytest.raises(ValueError, match=r"A chunk of .* is damaged"):
        dnmf.fit(path, 3)


def test_a_pickled_matrix_is_not_tied_to_the_times_of_its_files(disks):
    pickled = pickle.dumps(dnmf.read(put("zarr", disks[0])))
    os.utime("a.zarr/c/0/0", (1, 1))
    assert_fits(pickle.loads(pickled), A)


def test_convert_stores_no_zeros(disks, client, run):
    line = "convert", put("zarr", disks[0]), "-o", "out", "--scheduler", client.scheduler.address
    assert run(*line)[0] == 0
    np.testing.assert_array_equal(dense(dnmf.read("out").data), A)


@pytest.mark.parametrize("kind", ["lines", "a folder of documents"])
def test_text_is_counted_by_the_workers_whether_or_not_they_see_it(kind, disks, caplog):
    path = put(kind, disks[0])
    for sees in (False, True):
        caplog.clear()
        np.testing.assert_array_equal(dense(dnmf.read(path).data), A)
        assert sees or kind != "lines" or "reads the text instead" in caplog.text
        assert not sees or "reads the text instead" not in caplog.text
        copied(disks)


@pytest.mark.parametrize("name", kinds.OBJECTS)
def test_what_the_user_opened_gets_the_same_check(name, disks):
    kind, opened = kinds.OBJECTS[name]
    put(kind, disks[1], A[::-1])
    assert_fits(opened(put(kind, disks[0])), A)


def test_a_zarr_array_inside_the_users_function_is_found(disks):
    stored = zarr.open_array(put("zarr", disks[0]), mode="r")
    read = dask.delayed(lambda first: stored[first : first + 20])
    assert_fits(da.vstack([da.from_delayed(read(i), (20, 12), "f4") for i in (0, 20, 40)]), A)


def test_a_zarr_array_that_only_one_of_many_calls_takes_is_found(disks):
    stored = zarr.open_array(put("zarr", disks[0]), mode="r")
    read = dask.delayed(lambda source, first: source()[first : first + 6])
    parts = (read((lambda: stored) if i == 30 else (lambda: A), i) for i in range(0, 60, 6))
    assert_fits(da.vstack([da.from_delayed(each, (6, 12), "f4") for each in parts]), A)


def test_what_is_too_large_to_send_is_refused_with_the_worker_and_the_path(disks, monkeypatch):
    monkeypatch.setattr(Host, "room", property(lambda host: 1000))
    with pytest.raises(ValueError, match=r"Worker tcp.* has nothing at .*a\.zarr.*in a bucket"):
        dnmf.fit(put("zarr", disks[0]), 3)


def test_a_worker_that_was_not_there_to_be_asked_checks_by_itself(disks, monkeypatch):
    monkeypatch.setattr(Cluster, "unseen", lambda *_: {})
    with pytest.raises(ClusterError, match=r"Worker tcp.* has nothing at .*a\.zarr"):
        dnmf.fit(put("zarr", disks[0]), 3)


def test_a_store_that_goes_away_during_the_fit_is_not_read_as_zeros(tmp_path, monkeypatch):
    monkeypatch.setattr("dnmf._storage.failures._RETRY_SECONDS", ())
    kinds.FILES["zarr"].put(A, tmp_path)
    source = dnmf.read(tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(OSError, match="is gone, or its disk is"):
        dnmf.fit(source, 3)


@pytest.mark.parametrize("blind", [1, 2])
def test_bands_of_fill_values_bring_a_warning(blind, disks):
    """A store that the user's function opens cannot be seen."""
    path = put("zarr", disks[0], np.tile(A, (20, 1)))
    copied(disks)
    for folder in disks[-blind:]:
        shutil.rmtree(folder / "a.zarr/c")
    read = dask.delayed(lambda first: zarr.open_array(path, mode="r")[first : first + 200])
    hidden = da.vstack([da.from_delayed(read(i), (200, 12), "f4") for i in range(0, 1200, 200)])
    with pytest.warns(UserWarning, match="nothing but fill values.*result is wrong"):
        dnmf.fit(hidden, 3, max_iter=1, tol=0)


def test_true_zeros_on_one_worker_bring_none(client, recwarn):
    source = da.vstack([da.zeros((600, 12), chunks=200), da.ones((600, 12), chunks=200)])
    dnmf.fit(source, 1, client=client, max_iter=1, tol=0)
    assert not [each for each in recwarn if "fill values" in str(each.message)]


def test_a_model_that_only_the_driver_reaches_is_usable(disks):
    source = da.from_array(A, (10, -1)).map_blocks(np.copy)
    result = dnmf.fit(source, 3, output=f"{HERE}/model")
    for model in (result, dnmf.load(f"{HERE}/model")):
        assert true_error(A, model) == pytest.approx(result.relative_error, rel=1e-4)
        best = np.asarray(model.W).argmax(axis=0)
        assert [rows[0] for rows in model.top_rows(1)] == best.tolist()
    model.save(f"{HERE}/again")
    assert not any(Path(folder, "again").exists() for folder in disks[1:])
    np.testing.assert_array_equal(dnmf.load("again").W, np.asarray(result.W))


@pytest.mark.slow
def test_on_separate_hosts(tmp_path):
    if not namespaces.can_be_made():
        pytest.skip("Linux namespaces cannot be made here")
    arguments = tmp_path, ["zarr"], ["some", "bucket"], 2
    rows = apart(hosts.placed, *arguments, within=namespaces.ISOLATED)
    assert [end for *_, end in rows] == ["right"] * 6
