"""Arrays of so many chunks that only the workers spell out their tasks."""

import shutil

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from support import dense, planted, true_error

import dnmf
from dnmf._engine import plan, rowwise, source

A = planted(600, 24)
FEW = {"init": "random", "max_iter": 3, "tol": 0}


@pytest.fixture(autouse=True)
def spelled_rows(monkeypatch):
    """Ten rows of chunks count as many. Gives the number that the driver has spelled out."""
    monkeypatch.setattr(rowwise, "_MANY_ROWS", 10)
    monkeypatch.setattr("dnmf._formats.matrix.CHUNK_BYTES", A.nbytes // 30)
    for name, value in (("_PANEL_LOAD", 8000), ("_PANEL_ROWS", 1), ("_PANEL_FACTORS", 1)):
        monkeypatch.setattr(plan, name, value)
    found, init = [], source.Source.__init__

    def noted(own, *arguments):
        init(own, *arguments)
        found.append(len({index[0] for index in own._keys}))

    monkeypatch.setattr(source.Source, "__init__", noted)
    return found


@pytest.fixture
def path(tmp_path):
    zarr.create_array(tmp_path / "A", data=A, chunks=(20, 12))
    return tmp_path / "A"


def overwrite(block):
    block += 1
    return block


UNIFORM = {
    "a store": da.from_zarr,
    "dnmf's reader": lambda path: dnmf.read(path).data,
    "a function of that": lambda path: da.sqrt(dnmf.read(path).data),
    "a function that writes": lambda path: da.from_zarr(path).map_blocks(overwrite),
    "sparse chunks": lambda path: da.from_zarr(path).map_blocks(scipy.sparse.csr_array, meta=A[:0]),
    "a shared row": lambda path: da.from_zarr(path) * da.arange(1, 25, chunks=12),
    "random": lambda path: da.random.default_rng(0).random(A.shape, chunks=(20, 12)),
    "the block's number": lambda path: da.from_zarr(path).map_blocks(
        lambda block, block_id: block + block_id[0], meta=A[:0]
    ),
}
OTHERS = {
    "a reduction": lambda path: da.from_zarr(path) * da.from_zarr(path).mean(axis=0),
    "reversed": lambda path: da.from_zarr(path)[::-1],
    "in memory": lambda path: da.from_array(A, (20, 12)).map_blocks(np.copy),
    "a listed layer, transposed": lambda path: (
        da.random.default_rng(0).random((24, 600), chunks=(12, 20)).T
    ),
    "few chunks": lambda path: da.from_zarr(path, chunks=(200, 12)).rechunk((100, 12)),
}


@pytest.mark.parametrize("on_workers", [False, True], ids=["threads", "workers"])
@pytest.mark.parametrize("name", [*UNIFORM, *OTHERS])
def test_the_fit_is_of_the_values_that_dask_computes(name, on_workers, path, client, spelled_rows):
    lazy = (UNIFORM | OTHERS)[name](path)
    result = dnmf.fit(lazy, 4, client=client if on_workers else None, **FEW)
    assert (spelled_rows[0] == 3) == (name in UNIFORM)
    values = dense(lazy)
    np.testing.assert_allclose(result.H, dnmf.fit(values, 4, **FEW).H, atol=1e-7)
    assert true_error(values, result) == pytest.approx(result.relative_error)


def test_with_weights_a_start_and_an_output(path, client, tmp_path):
    options = {"weights": np.linspace(1, 2, 600)[:, None], "max_iter": 2, "tol": 0}
    options["init"] = np.ones((600, 4)), A[:4] + 0.1
    result = dnmf.fit(da.from_zarr(path), 4, client=client, output=tmp_path / "model", **options)
    np.testing.assert_allclose(np.asarray(result.W), dnmf.fit(A, 4, **options).W, atol=1e-6)


def test_a_store_that_goes_away_is_not_read_as_zeros(path, monkeypatch):
    monkeypatch.setattr("dnmf._storage.failures._RETRY_SECONDS", ())
    remove = lambda record: shutil.rmtree(path, ignore_errors=True)  # noqa: E731
    with pytest.raises(OSError, match="is gone, or its disk is"):
        dnmf.fit(da.from_zarr(path), 4, callback=remove, memory_limit="300kB", **FEW)
