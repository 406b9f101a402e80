"""A wide H that is packed, and fitted by blocks of its columns."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from distributed import get_task_stream
from scipy.optimize import nnls
from scipy.special import kl_div
from support import chunked, corpus

import dnmf
from dnmf._engine import packed
from dnmf._engine.cluster import Cluster
from dnmf._engine.packed import Packed, as_array
from dnmf._run import plan

R = 6
A = corpus(3000)
LOSSES = ["frobenius", pytest.param("kl", marks=pytest.mark.slow)]
NAMES = [f"word {j}" for j in range(A.shape[1])]
pytestmark = pytest.mark.usefixtures("small_blocks")


def on_the_driver(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(plan, "_WIDE", 10**6)
        result = dnmf.fit(*arguments, **options)
    assert isinstance(result._Ht, np.ndarray)
    return result


def loss_of(A, W, H, loss):
    A, fitted = A.toarray(), np.asarray(W) @ H
    return kl_div(A, fitted).sum() if loss == "kl" else ((A - fitted) ** 2).sum() / 2


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize(
    "penalty",
    [{}, {"alpha_W": 1e-4}, {"alpha_W": 2e-5, "l1_ratio": 1}, {"alpha_W": 1e-4, "alpha_H": 0}],
    ids=str,
)
def test_it_ends_as_low_as_on_the_driver_and_tells_the_truth(loss, penalty, monkeypatch):
    result = dnmf.fit(A, R, loss=loss, **penalty)
    assert isinstance(result._Ht, Packed)
    W, H, settings = result.W, result.H, result._settings()
    on_W, on_H = settings.penalties(A.shape)
    assert result.loss == pytest.approx(loss_of(A, W, H, loss))
    assert result.objective == pytest.approx(result.loss + on_W.value(W) + on_H.value(H))
    error = np.sqrt(2 * loss_of(A, W, H, "frobenius") / A.nnz)
    assert result.relative_error == pytest.approx(error)
    assert result.converged
    assert (
        result.objective < 1.002 * on_the_driver(monkeypatch, A, R, loss=loss, **penalty).objective
    )
    np.testing.assert_allclose(result.transform(A[:50]), W[:50], atol=1e-5)


def test_each_factor_is_the_best_for_the_other():
    result = dnmf.fit(A, R, tol=0, max_iter=12)
    for i in range(0, 3000, 500):
        np.testing.assert_allclose(result.W[i], nnls(result.H.T, A[[i]].toarray()[0])[0], atol=1e-7)
    for j in A.indices[::9000]:
        best = nnls(result.W, A[:, [j]].toarray()[:, 0])[0]
        np.testing.assert_allclose(result.H[:, j], best, atol=1e-5)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_topics_of_rare_words_are_told_apart_and_outlast_an_update(loss, request):
    common, rng = corpus(9000, topics=R - 2), np.random.default_rng(0)
    rare = [scipy.sparse.csr_array(rng.random((600, 1000)) < 0.04, dtype=float) for _ in range(2)]
    both = scipy.sparse.block_diag([common, *rare], "csr")
    model = dnmf.fit(both, R, loss=loss)
    request.getfixturevalue("cramped")
    for H in (model.H, model.update(both[:300]).H):
        for words in (slice(8000, 9000), slice(9000, None)):
            assert (H[:, words].sum(axis=1) / H.sum(axis=1)).max() > 0.95


def test_row_weights_count():
    weights = np.random.default_rng(0).integers(1, 4, size=(3000, 1))
    result = dnmf.fit(A, R, weights=weights)
    assert isinstance(result._Ht, Packed)
    squares = (A.toarray() - result.W @ result.H) ** 2
    assert result.loss == pytest.approx((weights * squares).sum() / 2)


@pytest.mark.parametrize("loss", LOSSES)
def test_on_workers_each_partition_gets_only_its_columns(loss, client, tmp_path, monkeypatch):
    shares, only = [], Packed.only

    def noted(factor, touched):
        shares.append(touched.mean())
        return only(factor, touched)

    monkeypatch.setattr(Packed, "only", noted)
    monkeypatch.setattr(packed, "BLOCK_BYTES", 2048 * R * 8)
    options = {"loss": loss, "max_iter": 3, "tol": 0}
    with get_task_stream(client) as stream:
        result = dnmf.fit(chunked(A, (375, -1)), R, client=client, output=tmp_path / "m", **options)
    assert sum("solve-H" in task["key"] for task in stream.data) >= 4
    assert 0 < max(shares) < 0.8
    assert result.loss == pytest.approx(loss_of(A, result.W, result.H, loss))
    assert result.loss == pytest.approx(dnmf.fit(A, R, **options).loss, rel=2e-3)


@pytest.mark.usefixtures("cramped")
@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"init": "random"}, "this `init`"),
        ({"solver": "bpp"}, "this solver"),
        ({"n_init": 2}, "several starts"),
        ({"mask": "zeros"}, "a mask"),
        ({"loss": 0.5}, "this loss"),
        ({"fixed": np.ones((1, A.shape[1]))}, "`fixed`"),
        ({"gradient_tol": 0.1}, "diagnostics or gradient_tol"),
    ],
)
def test_what_needs_all_of_h_is_refused_by_name(options, named):
    with pytest.raises(ValueError, match=rf"H takes \d.*memory limit of.*not with {named}"):
        dnmf.fit(A, R, **options)


@pytest.mark.usefixtures("cramped")
def test_a_dense_matrix_and_a_graph_are_refused():
    graph = scipy.sparse.random_array((8000, 8000), density=0.002, format="csr", rng=0)
    for each in (A[:100].toarray(), graph):
        with pytest.raises(ValueError, match="only for a sparse matrix in which a few columns"):
            dnmf.fit(each, R)


def test_columns_are_heavy_if_they_hold_far_more_than_their_share():
    light = scipy.sparse.random_array((3000, 60_000), density=0.004, format="csr", rng=0)
    wide = scipy.sparse.hstack([A, light], "csr")
    assert np.sort(wide.power(2).sum(axis=0))[-300:].sum() < wide.power(2).sum() / 4
    assert isinstance(dnmf.fit(wide, R)._Ht, Packed)


def test_nothing_of_the_size_of_h_is_made(monkeypatch):
    monkeypatch.setattr(packed, "BLOCK_BYTES", 2**20)
    wide, r = corpus(1500, 400_000).astype(np.float32), 64
    dnmf.fit(wide[:100], r, max_iter=2, tol=0)  # compiles
    tracemalloc.start()
    try:
        dnmf.fit(wide, r, max_iter=2, tol=0, memory_limit="500MB").top_features(by="distinct")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.6 * wide.shape[1] * r * 4


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("where", ["passing", "record"], ids=["a sample", "all columns"])
@pytest.mark.usefixtures("cramped")
def test_it_resumes(loss, where, tmp_path, monkeypatch):
    def interrupt(*_):
        if (tmp_path / "checkpoint.npz").exists():
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(f"dnmf._run.progress.Progress.{where}", interrupt)
        dnmf.fit(A, R, loss=loss, checkpoint=tmp_path)
    with np.load(tmp_path / "checkpoint.npz") as saved:
        assert sum(each.nbytes for each in saved.values()) < A.shape[1] * R * 8
    result = dnmf.fit(A, R, loss=loss, checkpoint=tmp_path)
    assert result.loss == pytest.approx(dnmf.fit(A, R, loss=loss).loss, rel=1e-3)
    again = dnmf.fit(A, R, loss=loss, checkpoint=tmp_path)
    assert (again.history, again.loss) == (result.history, pytest.approx(result.loss))


def test_a_checkpoint_goes_from_one_way_to_the_other(tmp_path, request):
    options = {"checkpoint": tmp_path, "tol": 0}
    first = dnmf.fit(A, R, max_iter=2, **options)
    second = dnmf.fit(A, R, max_iter=4, diagnostics=True, **options)
    request.getfixturevalue("cramped")
    third = dnmf.fit(A, R, max_iter=6, **options)
    assert [isinstance(each._Ht, Packed) for each in (first, second, third)] == [True, False, True]
    assert third.n_iter == 6
    assert third.loss <= second.loss * (1 + 1e-9) <= first.loss * (1 + 2e-9)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", [{}, {"alpha_W": 1e-4, "l1_ratio": 0.5}], ids=str)
def test_an_update_by_blocks_is_as_good_as_on_the_driver(loss, penalty, request):
    old, new = A[:2000], scipy.sparse.hstack([A[2000:], A[2000:, :300]], "csr")
    names = [*NAMES, *map(str, range(300))]
    model = dnmf.fit(dnmf.Matrix(old, None, NAMES), R, loss=loss, **penalty)
    both = dnmf.Matrix(scipy.sparse.vstack([scipy.sparse.csr_array(old, shape=(2000, 8300)), new]))

    def objective(result):
        W, (on_W, on_H) = result.transform(both), result._settings().penalties((3000, 8300))
        value = loss_of(both.data.compute(), W, result.H, loss)
        return value + on_W.value(np.asarray(W)) + on_H.value(result.H)

    model.note = "an attribute of the user's own"
    roomy = model.update(dnmf.Matrix(new, None, names))
    request.getfixturevalue("cramped")
    result = model.update(dnmf.Matrix(new, None, names))
    assert (isinstance(roomy._Ht, Packed), isinstance(result._Ht, Packed)) == (False, True)
    assert result.column_names == names
    assert result.loss == pytest.approx(loss_of(new, result.W, as_array(result._Ht).T, loss))
    with pytest.warns(UserWarning, match="already"):
        assert result.update(dnmf.Matrix(new, None, names)).loss == pytest.approx(result.loss)
    request.getfixturevalue("monkeypatch").undo()
    assert objective(result) < 1.003 * objective(roomy)
    totals = np.asarray(result.transform(both)).sum(axis=0)
    np.testing.assert_allclose(result._summary["sums"], totals, rtol=0.1)


@pytest.mark.slow
def test_entries_that_are_taken_back_from_a_paused_worker_are_made_again(client, monkeypatch):
    shelve, is_first = Cluster._shelve, iter([True])

    def taken_back(cluster, attempt, shelves):
        shelve(cluster, attempt, shelves)
        if next(is_first, False):
            cluster._workers.look()
            cluster._drop([str(shelves[0])])
            shelve(cluster, attempt, shelves)

    monkeypatch.setattr(Cluster, "_shelve", taken_back)
    monkeypatch.setattr(packed, "BLOCK_BYTES", 4096 * R * 8)
    result = dnmf.fit(chunked(A, (750, -1)), R, client=client)
    assert result.loss == pytest.approx(dnmf.fit(A, R).loss, rel=1e-4)


def test_under_an_l1_penalty_h_is_stationary_and_shares_the_penalty_evenly():
    result = dnmf.fit(A, R, alpha_W=2e-5, l1_ratio=1, tol=0, max_iter=8)
    W, H, (on_W, on_H) = result.W, result.H, result._settings().penalties(A.shape)
    gradient = W.T @ W @ H - W.T @ A + on_H.l1
    assert np.abs(gradient[H > 0]).mean() < 0.05 * on_H.l1
    assert on_W.value(W) == pytest.approx(on_H.value(H), rel=0.01)
