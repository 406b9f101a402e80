"""Whatever Dask can compute, `fit` fits, and it sees the values that `compute` would give."""

import operator
import os
import threading
import traceback
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from distributed import get_worker
from support import planted, python, seeds, true_error, wait_until_clean

import dnmf
from dnmf._engine import engine, plan
from dnmf._engine.placement import Placement
from dnmf._engine.resources import Resources
from dnmf._methods.survey import Surveying

A = planted(240, 30, 4)
START = {"init": "random", "max_iter": 2, "tol": 0}
both = pytest.mark.parametrize("on_workers", [False, True], ids=["threads", "workers"])


@pytest.fixture
def small_panels(monkeypatch):
    for name in ("_PANEL_LOAD", "_PANEL_ROWS", "_PANEL_FACTORS", "_WORTH_A_THREAD"):
        monkeypatch.setattr(plan, name, 8000 if name == "_PANEL_LOAD" else 1)


def lazy(matrix, chunks):
    return da.from_array(matrix, chunks).map_blocks(np.copy, meta=matrix[:0])


def random_graph(rng, persist):
    def chunks(X):
        return tuple(int(rng.integers(max(length // 6, 2), length + 1)) for length in X.shape)

    steps = [
        lambda X: X[int(rng.integers(9)) :, :: int(rng.choice([1, -1]))],
        lambda X: X[rng.permutation(X.shape[0])],
        lambda X: X.rechunk(chunks(X)),
        lambda X: da.sqrt(X) + lazy(rng.random(X.shape), chunks(X)),
        lambda X: X / (1 + X.sum(axis=0)),
        lambda X: X / (1 + X.max(axis=1, keepdims=True)) + X.mean(),
        lambda X: abs(X - X.mean(axis=0)) / (1 + X.std(axis=0)),
        lambda X: X.map_overlap(lambda B: B + np.roll(B, 1, 0), {0: 1, 1: 0}, boundary="reflect"),
        lambda X: da.concatenate([X, X[:40] * 2]),
        lambda X: (
            X * da.from_delayed(dask.delayed(np.linspace)(1, 2, X.shape[1]), X.shape[1:], float)
        ),
        lambda X: X.cumsum(axis=0) / 50,
        persist,
    ]
    X = lazy(A, chunks(A))
    for step in rng.choice(len(steps), 4):
        X = steps[step](X)
    return X


@both
@pytest.mark.parametrize("seed", seeds(4, 12))
@pytest.mark.usefixtures("small_panels")
def test_the_fit_of_any_graph_is_that_of_the_computed_array(seed, on_workers, client):
    X = random_graph(
        np.random.default_rng(seed), client.persist if on_workers else da.Array.persist
    )
    values = X.compute(scheduler=client if on_workers else "sync")
    place = {"client": client}
    if not on_workers:  # with no room to keep anything, only the first pass is the same
        place = {"memory_limit": "400kB", "max_iter": 1} if seed % 2 else {}
    result = dnmf.fit(X, 4, **START | place)
    expected = dnmf.fit(values, 4, **START | {"max_iter": result.n_iter})
    np.testing.assert_allclose(result.H, expected.H, atol=1e-8)
    W = result.W.compute(scheduler=client if on_workers else "sync")
    np.testing.assert_allclose(W, result.transform(values), atol=1e-7 * W.max())
    error = np.linalg.norm(values - W @ result.H) / np.linalg.norm(values)
    assert result.relative_error == pytest.approx(error)


@both
@pytest.mark.usefixtures("small_panels")
def test_a_delayed_value_that_feeds_every_chunk_runs_once(on_workers, client, tmp_path):
    def order():
        with open(tmp_path / "calls", "a") as file:
            file.write("x")
        return np.random.default_rng().permutation(30)

    columns = dask.delayed(order)()
    parts = [dask.delayed(operator.getitem)(part.T, columns).T for part in np.split(A, 8)]
    X = da.concatenate([da.from_delayed(part, (30, 30), float) for part in parts])
    result = dnmf.fit(X, 4, client=client if on_workers else None)
    np.testing.assert_allclose(np.asarray(result.W).sum(axis=1) > 0, A.any(axis=1))
    assert result.relative_error < 0.03
    assert (tmp_path / "calls").read_text() == "x"


@pytest.mark.usefixtures("small_panels")
def test_large_shared_chunks_that_are_random_are_held(caplog):
    noise = da.zeros((4000, 50), chunks=(250, 50)).map_blocks(lambda B: np.random.random(B.shape))
    X = da.concatenate([noise, noise])
    W = np.asarray(dnmf.fit(X, 3, memory_limit="8MB", **START).W)
    np.testing.assert_allclose(W[:4000], W[4000:], atol=1e-8)
    assert "other values each time" in caplog.text


def test_a_source_that_is_overwritten_is_refused_by_its_rows(tmp_path):
    stored = zarr.create_array(tmp_path / "A", data=planted(20_000, 40), chunks=(1000, 40))

    def overwrite(record):
        stored[-1] = stored[-1][::-1] + 1

    with pytest.raises(ValueError, match=r"changed during the fit, in rows \d+ to 19999"):
        dnmf.fit(da.from_zarr(stored), 4, memory_limit="4MB", callback=overwrite, **START)


def barrier_p2p(block):
    return block + 1


STREAMED = {
    "rechunked": lambda X, Y: (X + Y).rechunk((100, -1)),
    "reordered": lambda X, Y: (X + Y)[np.roll(np.arange(X.shape[0]), 130)[::-1]],
    "normalized": lambda X, Y: X / X.sum(axis=0),
    "named like a shuffle": lambda X, Y: X.map_blocks(barrier_p2p),
}


@pytest.mark.parametrize("make", STREAMED.values(), ids=STREAMED)
def test_it_streams(make):
    rng = da.random.default_rng(0)
    X = make(*(rng.random((16_000, 250), chunks=(400, -1)) for _ in range(2)))  # 32 MB
    dnmf.fit(X[:400], 2, **START)  # compiles
    tracemalloc.start()
    dnmf.fit(X, 2, memory_limit="16MB", **START)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6


def test_a_result_keeps_no_copy_of_the_input_on_the_cluster(client):
    X = lazy(planted(), 40)
    result = dnmf.fit((X + X).rechunk((10, -1)), 4, client=client, **START)
    wait_until_clean(client)
    assert true_error(2 * planted(), result) == pytest.approx(result.relative_error)


def test_a_peer_to_peer_shuffle(client):
    with client.as_current():
        X = lazy(A, (-1, 5)).rechunk((30, -1), method="p2p")
        np.testing.assert_allclose(dnmf.fit(X, 4, **START).H, dnmf.fit(A, 4, **START).H, atol=1e-9)


def test_a_future_as_a_tasks_argument(client):
    scale = client.scatter(np.linspace(1, 2, 30), hash=False)
    parts = [dask.delayed(np.multiply)(part, scale) for part in np.split(A, 4)]
    for X in (
        da.concatenate([da.from_delayed(part, (60, 30), float) for part in parts]),
        da.from_array(A, (60, -1)).map_blocks(np.multiply, scale, meta=A[:0]),
    ):
        expected = dnmf.fit(A * np.linspace(1, 2, 30), 4, **START)
        np.testing.assert_allclose(dnmf.fit(X, 4, client=client, **START).H, expected.H, atol=1e-9)


def test_annotations_hold_and_a_chunk_function_knows_its_worker(client):
    chosen = min(client.nthreads())

    def anywhere(block):
        assert get_worker().address
        return block

    def only_there(block):
        assert get_worker().address == chosen
        return block

    X = da.from_array(A, (30, -1))
    with dask.annotate(workers=[chosen]):
        X = X.map_blocks(only_there, meta=A[:0])
    with dask.config.set({"optimization.fuse.active": False}):
        result = dnmf.fit(X.map_blocks(anywhere, meta=A[:0]), 4, client=client, **START)
    np.testing.assert_allclose(result.H, dnmf.fit(A, 4, **START).H, atol=1e-9)


def test_the_annotation_for_retries_holds():
    failed, lock = set(), threading.Lock()

    def flaky(block, block_id):
        with lock:
            if block_id not in failed:
                failed.add(block_id)
                raise KeyError
        return block

    with dask.annotate(retries=2):
        X = da.from_array(A, (120, -1)).map_blocks(flaky, meta=A[:0])
    assert dnmf.fit(X, 4).relative_error < 0.03


@both
def test_an_error_in_a_chunk_function_arrives_at_once_with_its_traceback(
    on_workers, client, tmp_path
):
    def look_up_the_sample(block, block_id):
        if block_id[0] == 2:
            with open(tmp_path / "calls", "a") as file:
                file.write("x")
            return {}["sample"]
        return block

    X = da.from_array(A, (30, -1)).map_blocks(look_up_the_sample, meta=A[:0])
    with pytest.raises(KeyError, match="sample") as caught:
        dnmf.fit(X, 4, client=client if on_workers else None)
    assert "look_up_the_sample" in "".join(traceback.format_exception(caught.value))
    assert (tmp_path / "calls").read_text() == "x"


@pytest.mark.slow
def test_query_planning(tmp_path):
    script = """
import dask.array as da, numpy as np, dnmf
from distributed import Client
assert da.array_expr_enabled()
A = np.random.default_rng(0).random((300, 20))
X, options = da.from_array(A, (50, 10)), {"max_iter": 3, "tol": 0}
expected = dnmf.fit(A / A.sum(axis=0), 3, **options)
np.save("A.npy", A / A.sum(axis=0))
loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with Client(processes=False, **loopback) as client:
    for source in (X / X.sum(axis=0), (X / X.sum(axis=0)).persist(), "A.npy"):
        result = dnmf.fit(source, 3, **options)
        result.save("model")
        for W in (result.W, dnmf.load("model").W, result.transform(source)):
            np.testing.assert_allclose(W.compute(), expected.W, atol=1e-9)
"""
    done = python(script, cwd=tmp_path, env=os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"})
    assert done.returncode == 0, done.stderr


def test_the_private_names_of_dask_still_do_their_jobs():
    graph = {("old", 0, 0): (np.multiply, "ones", 2), "ones": (np.ones, (3, 2))}
    result = dnmf.fit(da.Array(graph, "old", ((3,), (2,)), float), 1)
    np.testing.assert_allclose(np.asarray(result.W) @ result.H, 2)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), slice(1, None)])
def test_the_chunks_of_a_sparse_matrix_in_memory_keep_the_order_that_they_were_given(order):
    lazy = da.from_array(scipy.sparse.csr_array(A), (60, 10), asarray=False).blocks[order]
    expected = dnmf.fit(np.vstack(np.split(A, 4)[order]), 4, **START)
    np.testing.assert_allclose(dnmf.fit(lazy, 4, **START).W, expected.W, rtol=1e-4, atol=1e-5)


def test_a_large_chunk_in_memory_beside_lazy_ones(small_panels, client, monkeypatch):
    monkeypatch.setattr(Placement, "holds_all", False)  # so that the chunks that were sized stay
    mixed = da.concatenate([da.from_array(A[:200], -1), lazy(A[200:], -1)])
    result = dnmf.fit(mixed, 4, client=client, **START)
    np.testing.assert_allclose(result.H, dnmf.fit(A, 4, **START).H, atol=1e-9)


def test_chunks_in_memory_between_lazy_ones_survive_a_smaller_allowance(small_panels, client):
    parts = [(da.from_array if i % 2 else lazy)(part, -1) for i, part in enumerate(np.split(A, 8))]
    where, mixed = Resources(client), da.concatenate(parts)
    with engine.Engine.opened(mixed, engine.Needs(4, 4), engine.Reading(A.dtype), where) as opened:
        assert len(opened.layout.partitions[0].bands) > 1
        for bands in (True, False):
            opened.keep(bands=bands)
            assert opened.run(Surveying(4)).total == pytest.approx(A.sum())


def test_unknown_lengths_beside_known_ones_and_beside_other_arguments():
    X, chosen = da.from_array(A, (50, -1)), A[:, 0] > 0
    fits = [
        dnmf.fit(matrix, 4, weights=np.linspace(1, 2, 30)[None], **START)
        for matrix in (da.concatenate([X, X[X[:, 0] > 0]]), np.vstack([A, A[chosen]]))
    ]
    np.testing.assert_allclose(fits[0].H, fits[1].H, atol=1e-9)
    for shape, kind in (((240, 30), "entries"), ((240, 1), "rows")):
        weights = 1 + planted(*shape, 1)
        unsized = da.from_array(weights, (50, -1))[X[:, 0] > 0]
        found = dnmf.fit(X[X[:, 0] > 0], 4, weights=unsized, **START)
        assert found.settings["weights"] == kind
        expected = dnmf.fit(A[chosen], 4, weights=weights[chosen], **START)
        np.testing.assert_allclose(found.H, expected.H, atol=1e-9)
    narrower = X[:, da.arange(30) < 20]
    for arguments in ({"init": fits[1]}, {"fixed": fits[1].H}, {"weights": np.ones((1, 30))}):
        with pytest.raises(ValueError, match="20 columns, not the 30"):
            dnmf.fit(narrower, 4, **arguments)
    with pytest.raises(ValueError, match="20 columns, not the 30"):
        dnmf.fit(A, 4).update(narrower)
