"""A driver on Windows, simulated: each path that it pickles is one that Linux cannot unpickle."""

import copyreg
import os
import pathlib
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from reader_support import assert_fits
from support import true_error

import dnmf
from benchmarks import kinds

A = kinds.counts(60, 12, 3)

pytestmark = [
    pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs Linux"),
    pytest.mark.filterwarnings("ignore:Writing zarr v2", "ignore:Consolidated metadata"),
]


@pytest.fixture(params=["own disk", pytest.param("shared disk", marks=pytest.mark.slow)])
def folder(request, client, tmp_path, monkeypatch):
    """The workers' working folders differ from the driver's, so the first path is its alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(
        copyreg.dispatch_table, pathlib.PosixPath, lambda path: (pathlib.WindowsPath, (str(path),))
    )
    with client.as_current():
        yield "/proc/self/cwd" if request.param == "own disk" else str(tmp_path)


def put(kind, folder):
    with dask.config.set(scheduler="sync"):
        kinds.FILES[kind].put(A, Path())
    return f"{folder}/{kinds.FILES[kind].name}"


def test_the_input_the_output_and_a_saved_w(folder, caplog):
    put("zarr", folder)
    result = dnmf.fit(f"{folder}/a.zarr", 3, output=f"{folder}/model", max_iter=5, tol=0)
    assert "so this process reads it and sends it" in caplog.text
    loaded = dnmf.load(f"{folder}/model")
    for model in (result, loaded):
        assert true_error(A, model) == pytest.approx(result.relative_error, rel=1e-4)
    assert [rows[0] for rows in loaded.top_rows(1)] == np.asarray(loaded.W).argmax(0).tolist()
    loaded.save(f"{folder}/again")
    np.testing.assert_array_equal(zarr.open_group("again")["W"], zarr.open_group("model")["W"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zarr in a zip", "zarr cube", "netCDF cube", "h5ad", "lines"])
def test_other_kinds_of_file(kind, folder):
    source = dnmf.read(put(kind, folder), feature_dim="band" if "cube" in kind else None)
    assert_fits(source, A)


@pytest.mark.slow
@pytest.mark.parametrize("name", kinds.OBJECTS)
def test_what_the_user_opened(name, folder):
    kind, opened = kinds.OBJECTS[name]
    assert_fits(opened(put(kind, folder)), A)


@pytest.mark.slow
def test_a_lazy_w_that_is_solved_from_the_input(folder, monkeypatch):
    monkeypatch.setattr("dnmf._engine.engine.Engine.is_near", lambda *_: False)
    put("zarr", folder)
    result = dnmf.fit(da.from_zarr(f"{folder}/a.zarr") * 1, 3, max_iter=5, tol=0)
    assert true_error(A, result) == pytest.approx(result.relative_error, rel=1e-4)


@pytest.mark.slow
def test_the_commands(folder, client, run):
    put("zarr", folder)
    for line in ("convert a.zarr -o m", "fit m -r 3 -o model", "transform model m -o W"):
        words = [f"{folder}/{w}" if w in ("a.zarr", "m", "model", "W") else w for w in line.split()]
        assert run(*words, "--scheduler", client.scheduler.address)[0] == 0
    W = zarr.open_group("model")["W"]
    np.testing.assert_allclose(zarr.open_group("W")["X"], W, atol=1e-2 * np.max(W))
