"""Matrices with far more columns than decide W."""

import gc
import time
import weakref

import numpy as np
import pytest
import scipy.sparse
from distributed import get_task_stream
from scipy.optimize import nnls
from support import chunked, corpus, dense, planted, true_error

import dnmf
from dnmf._engine import engine, thinning, tree
from dnmf._engine.panels import as_panel
from dnmf._engine.plan import Plan
from dnmf._methods.columns import Columns, carried
from dnmf._run import parts, plan

R = 6


@pytest.fixture(autouse=True)
def few_columns(monkeypatch):
    """300 columns then stand for all, from 1,500 on."""
    monkeypatch.setattr(parts, "SMALL_RANK", 1)
    monkeypatch.setattr(plan, "_WIDE", 50)
    monkeypatch.setattr(plan, "_WORTH_A_SAMPLE", 0)


def stages(A, monkeypatch, **options):
    """The fit, and the shape of each problem that it iterated on."""
    shapes, iterate = [], dnmf._run.stages._iterate

    def noted(stage, stop, runs, watch):
        shapes.append(runs[0].problem.shape)
        iterate(stage, stop, runs, watch)

    with monkeypatch.context() as patch:
        patch.setattr("dnmf._run.stages._iterate", noted)
        return dnmf.fit(A, R, **options), shapes


def error_of(A, result):
    W, H = np.asarray(result.W), result.H
    squares = (A.data**2).sum()
    return np.sqrt(1 - (2 * np.vdot(A @ H.T, W) - np.vdot(W.T @ W, H @ H.T)) / squares)


def test_drawn_columns_have_the_same_gram_matrix_on_average():
    A = corpus(40, 500).toarray()
    each = (Columns.drawn((A**2).sum(axis=0), 60, seed, float) for seed in range(400))
    mean = np.mean([(B := carried(A.T, None, c)).T @ B for c in each], axis=0)
    np.testing.assert_allclose(mean, A @ A.T, rtol=0.15, atol=0.6)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array.toarray, scipy.sparse.csr_array])
def test_a_panel_and_a_factor_are_narrowed_alike(kind):
    A = corpus(40, 500)
    first, second = (Columns.drawn(A.sum(axis=0), 60, seed, float) for seed in (0, 1))
    narrow = dense(first.of(as_panel(kind(A), A.dtype)).block())
    np.testing.assert_allclose(narrow, A.toarray()[:, first.numbers] * first.scale)
    through_all = carried(carried(narrow.T, first, None), None, second)
    np.testing.assert_allclose(carried(narrow.T, first, second), through_all)


@pytest.mark.parametrize("rows", [500, 9000], ids=["all rows", "samples"])
@pytest.mark.parametrize(
    "options", [{}, {"alpha_W": 1e-4, "alpha_H": 1e-4}, {"solver": "mu"}], ids=str
)
def test_few_columns_come_first_and_the_result_is_of_all(rows, options, monkeypatch):
    A = corpus(rows)
    result, shapes = stages(A, monkeypatch, **options)
    assert max(columns for _, columns in shapes[:-1]) < 500
    assert shapes[-1] == A.shape
    assert result.relative_error == pytest.approx(error_of(A, result))
    if not options:
        best = nnls(result.H.T, A[[0]].toarray()[0])[0]
        np.testing.assert_allclose(result.W[0], best, atol=1e-6)
    monkeypatch.setattr(plan, "_WIDE", 10**6)
    assert result.objective < 1.002 * dnmf.fit(A, R, **options).objective


def test_one_pass_solves_the_light_columns():
    A = corpus(500)
    assert dnmf.fit(A, R, max_iter=1, tol=0).H.any(axis=0).sum() == len(set(A.indices))


def test_the_penalty_on_w_is_that_of_all_columns(monkeypatch):
    """It is scaled by their number."""
    penalties, made_for = set(), dnmf._run.stages.made_for

    def noted(problem, *others):
        penalties.add(problem.penalties[0])
        return made_for(problem, *others)

    monkeypatch.setattr("dnmf._run.stages.made_for", noted)
    dnmf.fit(corpus(500), R, alpha_W=1e-4)
    assert len(penalties) == 1


def test_a_graph_has_no_heavy_columns(monkeypatch):
    A = scipy.sparse.random_array((4000, 4000), density=0.003, format="csr", rng=0)
    shapes = stages(A, monkeypatch, max_iter=2, tol=0)[1]
    assert {columns for _, columns in shapes} == {4000}
    assert min(rows for rows, _ in shapes) > 800


def test_a_topic_of_rare_words_is_found():
    common, rng = corpus(9000, topics=R - 1), np.random.default_rng(0)
    rare = scipy.sparse.csr_array(rng.random((900, 1500)) < 0.04, dtype=float)
    A = scipy.sparse.block_diag([common, rare], "csr")
    squares = A.sum(axis=0)
    assert np.median(squares[-1500:]) < np.sort(squares)[-1000]
    H = dnmf.fit(A, R).H
    assert (H[:, -1500:] ** 2).sum(axis=1).max() > 0.99


def test_known_components_keep_their_light_columns():
    A = corpus(9000)
    known = dnmf.fit(A, R)
    result = dnmf.fit(A, R, fixed=known.H[:2])
    assert result.relative_error == pytest.approx(error_of(A, result))
    assert result.relative_error < 1.001 * known.relative_error


def test_on_workers_and_resumed_from_a_sample(client, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(engine, "DRIVER_BYTES", 0)
    A = corpus(9000)
    source = chunked(A, (1500, -1))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr("dnmf._run.progress.Progress.passing", interrupt)
        dnmf.fit(source, R, client=client, checkpoint=tmp_path)
    result = dnmf.fit(source, R, client=client, checkpoint=tmp_path)
    assert result.relative_error == pytest.approx(error_of(A, result))
    assert result.relative_error < 1.001 * dnmf.fit(A, R).relative_error


@pytest.mark.parametrize(
    ("kind", "options"),
    [(np.asarray, {}), (scipy.sparse.csr_array, {}), (scipy.sparse.csr_array, {"mask": "zeros"})],
)
def test_sums_that_meet_by_blocks_are_the_same(kind, options, client, tmp_path, monkeypatch):
    A = planted(400, 51, 20)
    options = options | {"client": client, "max_iter": 3, "tol": 0, "output": tmp_path / "model"}
    whole = dnmf.fit(chunked(A, (50, -1), kind), 3, **options)
    monkeypatch.setattr(tree, "_BLOCK_BYTES", 1)
    with get_task_stream(client) as stream:
        result = dnmf.fit(chunked(A, (50, -1), kind), 3, **options)
    assert sum(task["key"].endswith(".1") for task in stream.data) >= 5  # a second block, each pass
    np.testing.assert_allclose(result.H, whole.H, atol=1e-9)
    if "mask" not in options:
        assert result.relative_error == pytest.approx(true_error(A, result))


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "kl", "diagnostics": True}, {"diagnostics": True}, {"method": "arknls"}],
    ids=str,
)
def test_a_host_gets_only_the_rows_that_it_touches(options, client, monkeypatch):
    """Each half of this graph has edges only to a part of the other half."""
    half = scipy.sparse.random_array((400, 400), density=0.05, format="csr", rng=0)
    used = scipy.sparse.diags_array((np.arange(400) < 300) * 1.0)
    A = scipy.sparse.block_array(
        [[None, used @ half @ used], [used @ half.T @ used, None]], format="csr"
    )
    fit = dnmf.fit_symmetric if "method" in options else dnmf.fit
    options = options | {"client": client, "max_iter": 3, "tol": 0}
    monkeypatch.setattr(plan, "_WIDE", 10**6)
    whole = fit(chunked(A, (100, -1)), 3, **options)
    monkeypatch.setattr(engine, "_WIDE_H", 0)
    monkeypatch.setattr(Plan, "affordable_totals", 1)  # as with a wide H: one run of rows each
    monkeypatch.setattr(thinning, "_WORTH_TWO_COPIES", 0.95)
    with get_task_stream(client) as stream:
        result = fit(chunked(A, (100, -1)), 3, **options)
    assert sum("thin-H" in task["key"] for task in stream.data) >= 3
    np.testing.assert_allclose(result.H, whole.H, atol=1e-9)
    for ours, theirs in zip(result.history, whole.history, strict=True):
        assert ours.objective == pytest.approx(theirs.objective)
        if ours.diagnosis:
            gradient = theirs.diagnosis.projected_gradient
            assert ours.diagnosis.projected_gradient == pytest.approx(gradient)


@pytest.mark.slow
def test_a_long_pass_leaves_no_sums_to_the_garbage_collector(client, monkeypatch):
    def slow(block):
        time.sleep(0.6)
        return block

    totals, total = [], tree.Tree.total

    def noted(*arguments):
        found = total(*arguments)
        totals.append(weakref.ref(found[0].column_squares) if not totals else None)
        return found

    monkeypatch.setattr(tree.Tree, "total", noted)
    A = planted(100, 20)
    gc.disable()
    try:
        dnmf.fit(chunked(A, 50, np.asarray).map_blocks(slow, meta=A[:0]), 2, client=client, tol=0.1)
        assert totals[0]() is None
    finally:
        gc.enable()
