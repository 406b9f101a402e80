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
from dnmf._engine import engine, tree
from dnmf._engine.factor import Blocking, Whole
from dnmf._engine.panels import as_panel
from dnmf._methods import columns
from dnmf._methods.columns import Columns
from dnmf._run import plan, sizing
from dnmf._run.stages import Stage

R = 6


pytestmark = pytest.mark.usefixtures("few_columns")


def stages(A, monkeypatch, **options):
    """The fit, and the shape of each problem that it iterated on."""
    shapes, run = [], Stage.run

    def noted(stage, problem, *others):
        shapes.append(problem.shape)
        return run(stage, problem, *others)

    with monkeypatch.context() as patch:
        patch.setattr(Stage, "run", noted)
        return dnmf.fit(A, R, **options), shapes


def carried(X, old, new):
    rows = len(new.numbers) if new else old.among
    return columns.carried(Whole(X), old, new, Blocking(rows, X.dtype))[:]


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
    assert max(n for _, n in shapes[:-1]) < 500
    assert shapes[-1] == A.shape
    assert result.relative_error == pytest.approx(error_of(A, result))
    if not options:
        best = nnls(result.H.T, A[[0]].toarray()[0])[0]
        np.testing.assert_allclose(result.W[0], best, atol=1e-6)
    monkeypatch.setattr(sizing, "_WIDE", 10**6)
    assert result.objective < 1.002 * dnmf.fit(A, R, **options).objective


def test_one_pass_solves_the_light_columns():
    A = corpus(500)
    assert dnmf.fit(A, R, max_iter=1, tol=0).H.any(axis=0).sum() == len(set(A.indices))


def test_the_penalty_on_w_is_that_of_all_columns(monkeypatch):
    """It is scaled by their number."""
    penalties, run = set(), Stage.run

    def noted(stage, problem, *others):
        penalties.add(problem.penalties[0])
        return run(stage, problem, *others)

    monkeypatch.setattr(Stage, "run", noted)
    dnmf.fit(corpus(500), R, alpha_W=1e-4)
    assert len(penalties) == 1


def test_a_graph_has_no_heavy_columns(monkeypatch):
    A = scipy.sparse.random_array((4000, 4000), density=0.003, format="csr", rng=0)
    shapes = stages(A, monkeypatch, max_iter=2, tol=0)[1]
    assert {n for _, n in shapes} == {4000}
    assert min(rows for rows, _ in shapes) > 800


def test_columns_are_heavy_if_they_hold_far_more_than_their_share(monkeypatch):
    light = scipy.sparse.random_array((3000, 60_000), density=0.004, format="csr", rng=0)
    wide = scipy.sparse.hstack([corpus(3000), light], "csr")
    assert np.sort(wide.power(2).sum(axis=0))[-300:].sum() < wide.power(2).sum() / 4
    assert stages(wide, monkeypatch, max_iter=2, tol=0)[1][0][1] < 1000


def test_the_pixels_that_a_sample_lacked_are_solved_in_the_first_pass(few_columns):
    rng = np.random.default_rng(0)
    video = rng.dirichlet(np.full(R, 0.9), 40) @ rng.random((R, 20_000)) ** 4
    video += 0.05 * rng.random(video.shape)
    first = dnmf.fit(video, R).history[0].relative_error
    assert first < 1.01 * dnmf.fit(video.T, R).relative_error


def test_a_video_is_fitted_on_a_few_pixels_first_and_as_well_as_its_transpose(monkeypatch):
    video = planted(40, 20_000, R, noise=0.3, dtype="f4")
    result, shapes = stages(video, monkeypatch)
    assert shapes[0][1] < 400
    assert result.relative_error == pytest.approx(true_error(video, result), rel=1e-4)
    assert result.relative_error < 1.002 * dnmf.fit(video.T, R).relative_error


def test_the_passes_over_all_columns_go_on_while_h_still_gains(monkeypatch):
    """A sample that is far too thin leaves much for them to do."""
    monkeypatch.setattr(sizing, "_WIDE", 3)
    monkeypatch.setattr(sizing, "SMALL_RANK", 40)
    video = planted(40, 20_000, R, noise=0.3)
    result = dnmf.fit(video, R)
    assert result.n_iter > 2
    assert result.relative_error < 1.01 * dnmf.fit(video.T, R).relative_error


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


def test_a_sample_of_the_columns_may_start_from_its_core(monkeypatch):
    monkeypatch.setattr(sizing, "_WIDE", 150)
    A, carry, starts = corpus(9000, 30_000), plan.starts.with_fixed, []
    A = (A @ scipy.sparse.diags_array(A.sum(axis=0) ** 0.5)).tocsr()
    noted = lambda start, problem: starts.append((start, problem)) or carry(start, problem)  # noqa: E731
    monkeypatch.setattr(plan.starts, "with_fixed", noted)
    dnmf.fit(A, R)
    ((start, sample),) = starts
    assert (start.name, sample.columns.among) == ("core", A.shape[1])
    squares = sample.survey.column_squares
    assert squares[start.Ht[:].any(axis=1)].sum() > 2 / 3 * squares.sum()
