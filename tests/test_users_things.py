"""The user's chunks, keys and futures stay the user's."""

import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import anndata
import dask
import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from distributed import Client, Status, get_task_stream, get_worker
from sklearn.preprocessing import MaxAbsScaler
from support import cluster_client, dense, planted, true_error

import dnmf
from dnmf._engine.placement import Placement
from dnmf._formats.stored.rows import Writer

A = 5 * planted(240, 30, 12)


def rebinds(block):
    block.data = np.log1p(block.data)
    return block


def overwrites(block):
    values = block.data if scipy.sparse.issparse(block) else block
    np.log1p(values, out=values)
    return block


def chunks_of(values):
    return da.from_array(values, (40, -1), asarray=False, name=False)


def by_a_scaler():
    scaler, csr = MaxAbsScaler(copy=False).fit(A), scipy.sparse.csr_matrix(A)
    return chunks_of(csr).map_blocks(scaler.transform, meta=csr[:0]), A / A.max(axis=0)


def by(function, kind, made=lambda X: X):
    return lambda: (made(chunks_of(kind(A))).map_blocks(function, meta=kind(A[:0])), np.log1p(A))


def of_a_shared_argument():
    def scaled(block, scale):
        scale *= 2
        return block * scale

    scale = dask.delayed(np.ones)(30)
    return chunks_of(A.copy()).map_blocks(scaled, scale, meta=A[:0]), 2 * A


def of_a_shared(container, values_of):
    def make():
        def part(whole, first):
            return overwrites(values_of(whole)[first : first + 40])

        whole = dask.delayed(container(A.copy()), traverse=False, name=f"whole-{uuid.uuid4().hex}")
        parts = (dask.delayed(part)(whole, first) for first in range(0, 240, 40))
        return da.vstack([da.from_delayed(each, (40, 30), float) for each in parts]), np.log1p(A)

    return make


WRITERS = {
    "a shared frame": of_a_shared(pd.DataFrame, lambda frame: frame.values),
    "a shared AnnData": of_a_shared(anndata.AnnData, lambda adata: adata.X),
    "sparse, rebound": by(rebinds, scipy.sparse.csr_array),
    "sparse": by(overwrites, scipy.sparse.csr_array),
    "dense": by(overwrites, np.array),
    "through a view": by(overwrites, np.array, lambda X: X.T.T[:, ::1]),
    "persisted": by(overwrites, np.array, lambda X: X.map_blocks(np.copy).persist()),
    "a scaler": by_a_scaler,
    "a shared argument": of_a_shared_argument,
}


@pytest.mark.parametrize("on_workers", [False, True], ids=["threads", "workers"])
@pytest.mark.parametrize("make", WRITERS.values(), ids=WRITERS)
def test_a_function_that_writes_into_its_input_acts_once(make, on_workers, client, monkeypatch):
    monkeypatch.setattr(Placement, "allowances", streaming(Placement.allowances))
    with dask.config.set(scheduler=client if on_workers else "threads"):
        source, expected = make()
        for _ in range(2):  # the second sees what the first did to the user's chunks
            result = dnmf.fit(source, 3, max_iter=2, tol=0, client=client if on_workers else None)
            assert result.relative_error == pytest.approx(true_error(expected, result))


def test_one_that_writes_into_a_stored_chunk_and_then_into_a_shared_argument(tmp_path):
    def scaled(block, scale):
        overwrites(block)
        try:
            scale *= 2
        except ValueError as error:
            raise RuntimeError("in the user's own words") from error
        return block * scale

    stored = da.from_zarr(zarr.create_array(tmp_path / "A", data=A, chunks=(40, 30)))
    result = dnmf.fit(stored.map_blocks(scaled, scale=np.ones(30), meta=A[:0]), 3)
    assert result.relative_error == pytest.approx(true_error(2 * np.log1p(A), result))


def test_arguments_that_cannot_be_copied_or_looked_into(tmp_path):
    class Options(dict):
        def __getattr__(self, name):
            return super().__getattribute__(name) if name.startswith("_") else self[name]

    def scaled(block, options):
        return block * options.scale

    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("row", 240), file.createDimension("column", 30)
        file.createVariable("A", "f8", ("row", "column"))[:] = A
        source = da.from_array(file["A"], (40, 30), lock=True)
        result = dnmf.fit(source.map_blocks(scaled, options=Options(scale=2), meta=A[:0]), 3)
        assert result.relative_error == pytest.approx(true_error(2 * A, result))


def streaming(allowances):
    """No band is kept, so each pass runs the user's function again."""
    return lambda *a, **k: [replace(each, kept_bytes=0) for each in allowances(*a, **k)]


def test_two_fits_share_a_graph_and_none_of_its_keys_is_redefined():
    values = planted(4000, 60) + 0.1
    X = da.from_array(values, (500, -1))
    X = X / X.sum(axis=0)
    with cluster_client(2, processes=False) as client, get_task_stream(client) as stream:
        options = {"client": client, "max_iter": 2, "tol": 0}
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(lambda r: dnmf.fit(X, r, **options), [3, 4]))
    assert all(task["key"].startswith("dnmf-") for task in stream.data)
    for result in results:
        assert result.relative_error == pytest.approx(true_error(dense(X), result))


def test_a_worker_that_pauses_while_w_is_written_costs_the_user_no_future(tmp_path, monkeypatch):
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status.paused

    def pausing(writer, *arguments):
        if first.acquire(blocking=False):
            worker = get_worker()
            worker.loop.add_callback(pause, worker)
            time.sleep(0.1)
        return write(writer, *arguments)

    first, write, values = threading.Lock(), Writer.__call__, planted(4000, 60)
    monkeypatch.setattr(Writer, "__call__", pausing)
    monkeypatch.setattr(Client, "cancel", lambda *_, **__: pytest.fail("something was cancelled"))
    with cluster_client(2, processes=False) as client:
        own = client.persist(da.from_array(values, (250, -1)).map_blocks(np.copy))
        other = client.submit(sum, [1, 2])
        result = dnmf.fit(own + 0, 3, client=client, output=tmp_path / "model", max_iter=2, tol=0)
        assert first.locked()
        assert other.result() == 3
        assert {future.status for future in client.futures_of(own)} == {"finished"}
    assert result.relative_error == pytest.approx(true_error(values, dnmf.load(tmp_path / "model")))
