"""An H that no process has room for, under every method and option."""

import gc
import tracemalloc
from contextlib import contextmanager, nullcontext

import cloudpickle
import numpy as np
import pandas
import pytest
import scipy.sparse
from distributed import get_task_stream
from scipy.optimize import nnls
from scipy.special import kl_div
from sklearn.metrics import adjusted_rand_score
from support import chunked, cluster_client, corpus, objectives, planted, stars, wait_until_clean

import dnmf
from benchmarks.answers import in_blocks, plans
from benchmarks.data import clusters
from benchmarks.trust import clusters_found
from dnmf._engine.block import Block
from dnmf._engine.cluster import Cluster
from dnmf._engine.factor import Blocks
from dnmf._engine.memory import Host
from dnmf._losses import long_rows
from dnmf._methods.old_rows import OldRows
from dnmf._storage import scratch

R = 6
A = corpus(3000)
LOSSES = ["frobenius", pytest.param("kl", marks=pytest.mark.slow)]
NAMES = [f"word {j}" for j in range(A.shape[1])]
SMALL = planted(60, 200, 4, noise=0.3) + 0.01
RNG, USUAL_NEEDS = np.random.default_rng(0), Host.for_factors
OPTIONS = {
    "default": {},
    "random": {"init": "random"},
    "a pair": {"init": (RNG.random((60, 4)), RNG.random((4, 200)))},
    "a dead start": {
        "init": (None, np.repeat(RNG.random((2, 200)), 2, axis=0) * [[1], [1], [1], [0]])
    },
    "fixed": {"fixed": SMALL[:2]},
    "all fixed": {"fixed": SMALL[:4]},
    "n_init": {"n_init": 3},
    "penalties": {"alpha_W": 1e-3, "l1_ratio": 0.5},
    "diagnostics": {"diagnostics": True},
    "plain": {"accelerate": False, "solver": "bpp"},
    "mu": {"solver": "mu"},
    "rows": {"weights": RNG.random((60, 1))},
    "columns": {"weights": RNG.random((1, 200)), "fixed": SMALL[:1]},
    "entries": {"weights": RNG.random((60, 200)), "diagnostics": True},
    "shrunk": {"weights": RNG.random((60, 200)).round(), "shrink": True, "diagnostics": True},
    "kl": {"loss": "kl", "diagnostics": True},
    "kl with weights": {"loss": "kl", "weights": RNG.random((60, 200)), "fixed": SMALL[:1]},
    "is": {"loss": "is", "alpha_W": 1e-3},
}


@contextmanager
def roomy():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Host, "for_factors", USUAL_NEEDS)
        yield


def loss_of(A, W, H, loss):
    A, fitted = A.toarray(), np.asarray(W) @ H
    return kl_div(A, fitted).sum() if loss == "kl" else ((A - fitted) ** 2).sum() / 2


def assert_same(ours, whole):
    assert isinstance(ours._Ht, Blocks)
    np.testing.assert_allclose(objectives(ours), objectives(whole), rtol=1e-6)
    np.testing.assert_allclose(ours.H, whole.H, atol=1e-5 * whole.H.max())
    np.testing.assert_allclose(ours.W, whole.W, atol=1e-5 * np.asarray(whole.W).max())
    assert (ours.repairs, ours.objective) == (whole.repairs, pytest.approx(whole.objective))
    for own, theirs in zip(ours.history, whole.history, strict=True):
        if theirs.diagnosis:
            gradient = theirs.diagnosis.projected_gradient
            assert own.diagnosis.projected_gradient == pytest.approx(gradient, rel=1e-4)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", OPTIONS)
def test_blocks_take_the_very_steps_that_one_array_does(name, kind):
    options = {"max_iter": 6, "tol": 0} | OPTIONS[name]
    with in_blocks(64):
        ours = dnmf.fit(kind(SMALL), 4, **options)
    assert_same(ours, dnmf.fit(kind(SMALL), 4, **options))


@pytest.mark.parametrize(
    "name", ["default", "penalties", "columns", "kl", "is", "masked", "shrunk"]
)
def test_an_update_takes_the_same_steps_in_blocks(name, monkeypatch):
    X, options = np.vstack([SMALL, SMALL**2]), OPTIONS.get(name)
    if name in ("masked", "shrunk"):
        X, options = stars(120, 200)[0].astype(float), {"mask": "zeros", "shrink": name == "shrunk"}
    model = dnmf.fit(X[:50], 4, **options | {"max_iter": 6, "tol": 0})
    whole = model.update(X[50:], 0.2)
    with in_blocks(64):
        assert_same(ours := model.update(X[50:], 0.2), whole)
        # With so little memory, the rows that stand in for the old ones come one at a time.
        monkeypatch.setattr(Host, "room", 8 * 200 * 8)
        assert model.update(X[50:], 0.2).objective == pytest.approx(whole.objective, rel=0.02)
    np.testing.assert_allclose(ours._gram, whole._gram, rtol=1e-4)


def graph(nodes, communities):
    rng = np.random.default_rng(0)
    source, target = rng.integers(nodes, size=(2, 8 * nodes))
    inside = target - target % communities + source % communities
    ends = source, np.where(rng.random(8 * nodes) < 0.9, inside, target)
    edges = scipy.sparse.csr_array((np.ones(8 * nodes), ends), (nodes, nodes))
    return edges + edges.T


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array.toarray, scipy.sparse.csr_array])
def test_a_symmetric_fit_takes_the_same_steps_in_blocks(kind):
    G, options = kind(graph(240, 4)), {"max_iter": 6, "tol": 0, "normalize": True}
    with in_blocks(64):
        ours = dnmf.fit_symmetric(G, 4, **options)
        with pytest.raises(ValueError, match="not symmetric: row 77"):
            dnmf.fit_symmetric(G + kind(scipy.sparse.csr_array(([0.1], ([77], [201])), G.shape)), 4)
    assert_same(ours, dnmf.fit_symmetric(G, 4, **options))


def test_a_component_is_moved_in_blocks_too(caplog):
    with in_blocks(64), caplog.at_level("INFO", "dnmf"):
        result = dnmf.fit(clusters(20, seed=20), 20, init="random", loss="kl", tol=1e-3)
        assert dnmf.diagnose(clusters(20, seed=20), result).misplaced is None
    assert "Moved a component" in caplog.text
    assert clusters_found(result.H, 20) == 20


@pytest.mark.parametrize("name", ["default", "a pair", "a dead start", "n_init", "shrunk", "kl"])
def test_on_workers_blocks_give_what_they_do_here(name, client):
    options = {"max_iter": 3, "tol": 0} | OPTIONS[name]
    with in_blocks(128), plans() as seen:
        there = dnmf.fit(chunked(SMALL, (15, -1)), 4, client=client, **options)
        # On a cluster these passes keep no W, so that a lost partition repeats its sums.
        assert ("room for 0% of W" in seen[0]) == (name != "kl")
        with pytest.MonkeyPatch.context() as patch:
            if name != "kl":
                patch.setattr("dnmf._methods.loadings.Loadings.recall", lambda *_: None)
            assert_same(there, dnmf.fit(SMALL, 4, **options))
    del there
    wait_until_clean(client)


def test_the_driver_sends_no_block_and_gets_each_once_in_a_pass(client, tmp_path, monkeypatch):
    sent, fetched, scatter, gather = [], [], Cluster._scatter, Cluster._gather

    def scattering(cluster, name, value, home):
        sent.append(len(cloudpickle.dumps(value)))
        return scatter(cluster, name, value, home)

    def gathering(cluster, futures):
        fetched.append(len(cloudpickle.dumps(found := gather(cluster, futures))))
        return found

    monkeypatch.setattr(Cluster, "_scatter", scattering)
    monkeypatch.setattr(Cluster, "_gather", gathering)
    moved, G = [], graph(12_000, 12).astype("f4")
    options = {"client": client, "max_iter": 5, "tol": 0, "output": tmp_path / "model"}
    options["callback"] = lambda _: moved.append((sum(sent), sum(fetched)))
    with in_blocks(4096), get_task_stream(client) as stream:
        result = dnmf.fit_symmetric(chunked(G, (3000, -1)), 12, **options)
    out, back = np.diff(moved, axis=0).max(axis=0) / (4 * 12 * 12_000)
    assert out < 0.1
    assert 0.3 < back < 1.4
    assert len({task["worker"] for task in stream.data if "solve-H" in task["key"]}) == 2
    U = result.H.T.astype(float)
    squares = (G.data**2).sum() - 2 * np.vdot(G @ U, U) + ((U.T @ U) ** 2).sum()
    assert result.loss == pytest.approx(squares / 2, rel=1e-6)
    np.testing.assert_array_equal(dnmf.load(tmp_path / "model").W, result.H.T)


def held_blocks():
    return len({id(x.scratch) for x in gc.get_objects() if isinstance(x, Block)})


def held_scratches():
    """Each keeps its file on the disk, even when its blocks are gone."""
    return len(scratch._shared)


def test_a_long_fit_keeps_only_a_few_versions_of_h_anywhere(client):
    """Without the garbage collector's help, since it does not know that a disk is filling up."""
    counts = []

    def count(_):
        for held in (held_blocks, held_scratches):
            counts.append(max(held(), *client.run(held).values()))

    options = {"client": client, "init": "random", "max_iter": 7, "tol": 0, "callback": count}
    client.run(gc.collect)
    gc.collect()
    gc.disable()
    client.run(gc.disable)
    try:
        with in_blocks(128):
            dnmf.fit(chunked(SMALL, (15, -1)), 4, **options)
    finally:
        gc.enable()
        client.run(gc.enable)
    assert 2 <= max(counts) <= 6


@pytest.mark.slow
def test_a_worker_may_retire_between_the_steps_on_w_and_h(monkeypatch):
    by_blocks, options = Cluster.by_blocks, {"init": "random", "max_iter": 2, "tol": 0}

    def after_a_retirement(cluster, *arguments):
        if len(workers := list(cluster.client.nthreads())) > 1:
            cluster.client.retire_workers(workers[:1], close_workers=True)
        return by_blocks(cluster, *arguments)

    with cluster_client() as client, in_blocks(128):
        expected = dnmf.fit(chunked(SMALL, (15, -1)), 4, client=client, **options)
        monkeypatch.setattr(Cluster, "by_blocks", after_a_retirement)
        result = dnmf.fit(chunked(SMALL, (15, -1)), 4, client=client, **options)
        assert len(client.nthreads()) == 1
    np.testing.assert_allclose(result.H, expected.H, atol=1e-9)


@pytest.mark.slow
def test_an_edge_list_goes_to_its_communities_in_blocks(run, tmp_path):
    edges = scipy.sparse.triu(graph(6000, 6)).tocoo()
    pandas.DataFrame({"source": edges.row, "target": edges.col}).to_csv(
        tmp_path / "e.csv", index=False
    )
    with in_blocks(1024):
        words = "--format", "edges", "--symmetric", "-r", 6, "-o", tmp_path / "nodes.csv"
        assert run("fit", tmp_path / "e.csv", *words)[0] == 0
    found = pandas.read_csv(tmp_path / "nodes.csv")
    assert adjusted_rand_score(found["node"] % 6, found["community"]) > 0.99


@pytest.mark.usefixtures("cramped")
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize("penalty", [{}, {"alpha_W": 2e-5, "l1_ratio": 1}], ids=str)
def test_a_corpus_ends_as_low_as_with_all_columns_and_tells_the_truth(loss, penalty, monkeypatch):
    result = dnmf.fit(A, R, loss=loss, **penalty)
    assert isinstance(result._Ht, Blocks)
    np.testing.assert_allclose(result.transform(A[:50]), result.W[:50], atol=1e-5)
    W, H, (on_W, on_H) = result.W, result.H, result._settings().penalties(A.shape)
    assert result.loss == pytest.approx(loss_of(A, W, H, loss))
    assert result.objective == pytest.approx(result.loss + on_W.value(W) + on_H.value(H))
    assert result.relative_error == pytest.approx(np.sqrt(2 * loss_of(A, W, H, "") / A.nnz))
    assert result.converged
    monkeypatch.undo()
    assert result.objective < 1.002 * dnmf.fit(A, R, loss=loss, **penalty).objective


@pytest.mark.usefixtures("cramped")
def test_each_factor_is_the_best_for_the_other():
    result = dnmf.fit(A, R, tol=0, max_iter=20)
    for i in range(0, 3000, 500):
        np.testing.assert_allclose(result.W[i], nnls(result.H.T, A[[i]].toarray()[0])[0], atol=1e-7)
    for j in A.indices[::9000]:
        best = nnls(result.W, A[:, [j]].toarray()[:, 0])[0]
        np.testing.assert_allclose(result.H[:, j], best, atol=1e-5)


@pytest.mark.usefixtures("cramped")
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_topics_of_rare_words_are_told_apart_and_outlast_an_update(loss):
    common, rng = corpus(9000, topics=R - 2), np.random.default_rng(0)
    rare = [scipy.sparse.csr_array(rng.random((600, 1000)) < 0.04, dtype=float) for _ in range(2)]
    both = scipy.sparse.block_diag([common, *rare], "csr")
    model = dnmf.fit(both, R, loss=loss)
    for H in (model.update(both[:300]).H, model.H):
        for words in (slice(8000, 9000), slice(9000, None)):
            assert (H[:, words].sum(axis=1) / H.sum(axis=1)).max() > 0.95


@pytest.mark.usefixtures("cramped")
def test_a_quiet_batch_forgets_nothing_and_is_scored_in_blocks_too():
    model = dnmf.fit(A[:2000], R).update(A[2000:2500], 0.3)
    assert isinstance(model._Ht, Blocks)
    assert model._summary["rows"] == pytest.approx(2500)
    rows, shares = A[:5].toarray(), model.explained(A[:5])
    errors = np.square(rows - model.transform(A[:5]) @ model.H).sum(axis=1)
    np.testing.assert_allclose(shares, 1 - errors / np.square(rows).sum(axis=1), atol=1e-4)


@pytest.mark.usefixtures("cramped")
def test_a_model_in_blocks_is_a_start_and_is_fixed_without_being_expanded(tmp_path, monkeypatch):
    dnmf.fit(dnmf.Matrix(A[:1500], None, NAMES), R, output=tmp_path / "model")
    order, model = np.random.default_rng(0).permutation(8000), dnmf.load(tmp_path / "model")
    B, H = dnmf.Matrix(A[:, order], None, [NAMES[j] for j in order]), model._Ht[order]
    monkeypatch.setattr(Blocks, "expanded", lambda _: pytest.fail("H was expanded."))
    onward = dnmf.fit(B, R, init=model)
    more = dnmf.fit(B, R + 1, fixed=model, checkpoint=tmp_path / "checkpoint")
    np.testing.assert_array_equal(more._Ht[:][:, :R], H)
    assert (onward._Ht[:] * H).sum(axis=0).min() > 0.9
    assert max(onward.loss, more.loss) < dnmf.fit(B, R, fixed=model).loss


@pytest.mark.usefixtures("cramped")
def test_what_needs_all_of_h_is_refused_by_name():
    with pytest.raises(
        ValueError, match=r"H takes \d.*memory limit of.*not with solver='joint-pg'"
    ):
        dnmf.fit(A, R, solver="joint-pg")
    with pytest.raises(ValueError, match=r"H takes \d.*memory limit of.*not with `consensus`"):
        dnmf.consensus(A, R, 2)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("corpus", {}),
        ("corpus", {"init": "random", "n_init": 2}),
        ("corpus", {"loss": "kl"}),
        ("video", {}),
        pytest.param("video", {"loss": "kl"}, marks=pytest.mark.slow),
        pytest.param("video", {"mask": "nan"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.timeout(900)  # under so small a budget, each frame goes through all blocks by itself
def test_a_fit_keeps_to_a_budget_that_is_smaller_than_h(kind, options):
    r, n = 32, 150_000  # H takes 19.2 MB
    wide = corpus(1500, n) if kind == "corpus" else planted(r + 4, n, r, noise=0.5) + 0.1
    if "mask" in options:
        wide[::3, ::5] = np.nan
    wide, options = wide.astype("f4"), options | {"max_iter": 1 + (kind == "corpus"), "tol": 0}
    with in_blocks(1024):  # compiles
        dnmf.fit(wide[:100, :4000], r, **options)
    gc.collect()
    tracemalloc.start()
    try:
        dnmf.fit(wide, r, memory_limit="19MB", **options).top_features(by="distinct")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 19e6


def test_an_update_brings_few_of_the_stand_ins_to_the_survey(monkeypatch):
    model, kept = dnmf.fit(A[:2000], R, max_iter=2, tol=0), []
    with_batch = OldRows.with_batch

    def spy(rows):
        joint = with_batch(rows)
        kept.append(np.count_nonzero(joint.survey.heaviest.rows >= 1000) * joint.shape[1])
        return joint

    monkeypatch.setattr(OldRows, "with_batch", spy)
    with in_blocks(2048):
        model.update(A[2000:])
    assert 0 < max(kept) <= 2048 * R


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.usefixtures("cramped")
def test_max_iter_limits_a_sample_that_is_too_large_for_the_driver(is_cut, monkeypatch):
    monkeypatch.setattr("dnmf._run.samples.DRIVER_BYTES", 0)
    with nullcontext() if is_cut else roomy():
        result = dnmf.fit(A[:1000], R, max_iter=2, tol=0)
    assert (result.settings["init"] == "sample") == is_cut
    assert result.n_passes <= 12


@pytest.mark.parametrize("name", ["kl", "kl with weights", "is", "shrunk", "entries"])
def test_long_dense_rows_get_the_w_that_short_ones_do(name, monkeypatch):
    X, options = SMALL * (np.arange(60) != 7)[:, None] + 0.01 * (name == "is"), OPTIONS[name]
    model, how = dnmf.fit(X, 4, max_iter=9, tol=0, **options), {"weights": options.get("weights")}
    expected = model.transform(X, **how)
    monkeypatch.setattr(long_rows, "_LONG", 400)
    np.testing.assert_allclose(model.transform(X, **how), expected, atol=1e-6 * expected.max())


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("where", ["passing", "record"], ids=["a sample", "all columns"])
@pytest.mark.usefixtures("cramped")
def test_it_resumes(loss, where, tmp_path, monkeypatch):
    def interrupt(*_):
        if (tmp_path / "checkpoint.npz").exists():
            raise KeyboardInterrupt

    options = {"loss": loss, "n_init": 2}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(f"dnmf._run.progress.Progress.{where}", interrupt)
        dnmf.fit(A, R, checkpoint=tmp_path, **options)
    with np.load(tmp_path / "checkpoint.npz") as saved:
        assert max(each.nbytes for each in saved.values()) <= 512 * R * 8
    result = dnmf.fit(A, R, checkpoint=tmp_path, **options)
    assert result.loss == pytest.approx(dnmf.fit(A, R, **options).loss, rel=1e-3)
    again = dnmf.fit(A, R, checkpoint=tmp_path, **options)
    assert (again.history, again.loss) == (result.history, pytest.approx(result.loss))


@pytest.mark.usefixtures("cramped")
def test_a_checkpoint_goes_from_one_way_to_the_other(tmp_path):
    options = {"checkpoint": tmp_path, "tol": 0}
    first = dnmf.fit(A, R, max_iter=2, **options)
    with roomy():
        second = dnmf.fit(A, R, max_iter=4, **options)
    third = dnmf.fit(A, R, max_iter=6, **options)
    assert [isinstance(each._Ht, Blocks) for each in (first, second, third)] == [True, False, True]
    assert third.n_iter == 6
    assert third.loss <= second.loss * (1 + 1e-9) <= first.loss * (1 + 2e-9)


@pytest.mark.usefixtures("cramped")
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", [{}, {"alpha_W": 1e-4, "l1_ratio": 0.5}], ids=str)
def test_an_update_on_a_few_columns_first_is_as_good_as_one_on_all(loss, penalty):
    old, new = A[:2000], scipy.sparse.hstack([A[2000:], A[2000:, :300]], "csr")
    names = [*NAMES, *map(str, range(300))]
    model = dnmf.fit(dnmf.Matrix(old, None, NAMES), R, loss=loss, **penalty)
    both = scipy.sparse.vstack([scipy.sparse.csr_array(old, shape=(2000, 8300)), new], "csr")

    def objective(result):
        W, (on_W, on_H) = result.transform(both), result._settings().penalties((3000, 8300))
        return loss_of(both, W, result.H, loss) + on_W.value(W) + on_H.value(result.H)

    model.note = "an attribute of the user's own"
    with roomy():
        whole = model.update(dnmf.Matrix(new, None, names))
    result = model.update(dnmf.Matrix(new, None, names))
    assert (isinstance(whole._Ht, Blocks), isinstance(result._Ht, Blocks)) == (False, True)
    assert result.column_names == names
    with pytest.warns(UserWarning, match="already"):
        assert result.update(dnmf.Matrix(new, None, names)).loss == pytest.approx(result.loss)
    assert result.loss == pytest.approx(loss_of(new, result.W, result.H, loss))
    assert objective(result) < 1.003 * objective(whole)
    totals = result.transform(both).sum(axis=0)
    np.testing.assert_allclose(result._summary["sums"], totals, rtol=0.1)


@pytest.mark.slow
def test_sums_that_are_taken_back_from_a_paused_worker_are_made_again(client, monkeypatch):
    submit, is_first = Cluster._submit_with_copies, iter([True])

    def taken_back(cluster, *arguments):
        future = submit(cluster, *arguments)
        if next(is_first, False):
            future.result()
            cluster._drop(["output"])
        return future

    options = {"client": client, "init": "random", "max_iter": 3, "tol": 0}
    with in_blocks(2048):
        expected = dnmf.fit(chunked(A, (750, -1)), R, **options)
        monkeypatch.setattr(Cluster, "_submit_with_copies", taken_back)
        np.testing.assert_array_equal(dnmf.fit(chunked(A, (750, -1)), R, **options).H, expected.H)


@pytest.mark.usefixtures("cramped")
def test_under_an_l1_penalty_h_is_stationary_and_shares_the_penalty_evenly():
    result = dnmf.fit(A, R, alpha_W=2e-5, l1_ratio=1, tol=0, max_iter=12)
    W, H, (on_W, on_H) = result.W, result.H, result._settings().penalties(A.shape)
    gradient = W.T @ W @ H - W.T @ A + on_H.l1
    assert np.abs(gradient[H > 0]).mean() < 0.05 * on_H.l1
    assert on_W.value(W) == pytest.approx(on_H.value(H), rel=0.01)
