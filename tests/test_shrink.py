"""Fits with gaps: shrinking, and what is said where there is none."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import zarr
from support import chunked, dense, objectives, planted, stars

import dnmf
from benchmarks.data import clusters, long_tailed

pytestmark = pytest.mark.filterwarnings(
    "ignore:Nothing is observed", "ignore::dnmf.ConvergenceWarning"
)

A, TRUTH = stars()
SEEN = A.toarray() > 0
FEW = {"mask": "zeros", "max_iter": 8, "tol": 0}


def error(result, truth=TRUTH, hidden=~SEEN):
    return np.sqrt(np.mean((dense(result.W) @ result.H - truth)[hidden] ** 2))


@pytest.fixture(scope="module")
def model():
    return dnmf.fit(A, 10, mask="zeros")


@pytest.mark.parametrize("r", [3, 10, 20])  # the last has too many pairs for a table of them
def test_thin_ratings_are_filled_better_than_by_averages(r):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model predicts")
        result = dnmf.fit(A, r, mask="zeros")
    mean, offsets = A.data.mean(), (A.toarray() - A.data.mean()) * SEEN
    averages = mean + sum(
        offsets.sum(axis, keepdims=True) / (SEEN.sum(axis, keepdims=True) + 3) for axis in (0, 1)
    )
    assert error(result) < np.sqrt(np.mean((averages - TRUTH)[~SEEN] ** 2))
    assert 0 < (result.W @ result.H).min() < (result.W @ result.H).max() < 7
    assert (result.converged, result.settings["shrink"]) == (True, True)
    assert result.relative_error == pytest.approx(
        error(result, TRUTH, SEEN) / np.sqrt(np.mean(A.data**2)), 1e-4
    )
    assert result.loss < result.objective <= objectives(result).min()
    assert result.objective == pytest.approx(objectives(result).min(), 0.01)


@pytest.mark.parametrize("r", [4, 18])
def test_w_is_the_best_by_the_manuals_formula_and_the_stored_numbers(r, tmp_path):
    weights = np.random.default_rng(0).uniform(0.5, 2, A.shape) * SEEN
    result = dnmf.fit(TRUTH, r, weights=weights, shrink=True, max_iter=8, output=tmp_path)
    flat = zarr.open_group(tmp_path, mode="r")["shrinkage"][:]
    noise, (of_W, of_H) = flat[0], flat[1:].reshape(2, 2 * r + 1, r)
    pull, doubt = noise * np.linalg.inv(of_W[1 : r + 1]), of_H[r + 1 :]
    for a, own, w in zip(TRUTH[:30], weights, result.W, strict=False):
        root = np.linalg.cholesky((result.H * own) @ result.H.T + own.sum() * doubt + pull)
        target = np.linalg.solve(root, result.H @ (own * a) + pull @ of_W[0])
        np.testing.assert_allclose(w, scipy.optimize.nnls(root.T, target)[0], atol=1e-6)


def test_the_objective_never_rises_without_acceleration_and_the_end_is_stationary():
    B, options = A.astype(float), {"mask": "zeros", "tol": 0}
    result = dnmf.fit(B, 4, accelerate=False, max_iter=40, **options)
    assert (np.diff(objectives(result)) <= 1e-9 * result.objective).all()
    result = dnmf.fit(B, 2, diagnostics=True, max_iter=150, **options)
    first = result.history[0].diagnosis.projected_gradient
    assert result.history[-1].diagnosis.projected_gradient < 0.01 * first
    assert (
        dnmf.diagnose(B, result).complementarity
        < 0.05 * result.history[0].diagnosis.complementarity
    )


def test_the_noise_is_learnt_and_no_unit_matters():
    rng = np.random.default_rng(0)
    B = 2 + planted(300, 80, 3, noise=0) + rng.normal(0, 0.1, (300, 80))
    B[rng.random(B.shape) < 0.7] = np.nan
    result = dnmf.fit(B, 6, mask="nan")
    assert np.sqrt(result._estimate.shrinkage.noise) == pytest.approx(0.1, rel=0.1)
    plain = dnmf.fit(B, 6, **FEW | {"mask": "nan"})
    for scale, weights in [(1e6, None), (1, np.full(B.shape, 1e-5))]:
        other = dnmf.fit(B * scale, 6, weights=weights, **FEW | {"mask": "nan"})
        np.testing.assert_allclose(other.W @ other.H / scale, plain.W @ plain.H, rtol=0.01)


def test_well_observed_data_is_as_without_and_exact_data_stays_exact():
    gaps = np.random.default_rng(0).random((200, 80)) < 0.3
    noisy, exact = planted(200, 80), planted(200, 80, noise=0)
    on, off = (
        dnmf.fit(np.where(gaps, np.nan, noisy), 6, mask="nan", shrink=s) for s in (True, False)
    )
    assert on.relative_error == pytest.approx(off.relative_error, rel=0.002)
    assert ((on.H @ off.H.T).max(axis=1) > 0.999).all()
    result = dnmf.fit(np.where(gaps, np.nan, exact), 6, mask="nan")
    assert error(result, exact, gaps) < 1e-4
    again = dnmf.fit(np.where(gaps, np.nan, exact), 6, mask="nan", init=result, max_iter=1)
    assert error(again, exact, gaps) < 1e-4


@pytest.mark.slow
def test_a_shrunk_fit_leaves_a_poor_minimum():
    B = clusters(20, 1).toarray()
    B[np.random.default_rng(0).random(B.shape) < 0.2] = np.nan
    H = dnmf.fit(B, 20, mask="nan").H
    assert len(set(H.reshape(20, 20, 20).sum(axis=2).argmax(axis=1))) == 20


def test_what_has_no_observation_gets_the_mean():
    B = A.toarray()
    B[3], B[:, 4] = 0, 0
    with pytest.warns(UserWarning, match="They get the mean row"):
        result = dnmf.fit(B, 5, mask="zeros")
    np.testing.assert_allclose(result.W[3], result.W[B.any(axis=1)].mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(result.H[:, 4], result.H[:, B.any(axis=0)].mean(axis=1), rtol=0.02)


def test_a_new_row_with_two_ratings(model, tmp_path):
    model.save(tmp_path)
    new = np.zeros((3, 300), "f4")
    new[0, [0, 250]], new[1, [0, 250]] = 5, 1
    for each in (dnmf.load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each.transform(A), model.W, rtol=1e-4, atol=1e-4)
        updated = each.update(new)
        for filled in (each.transform(new) @ each.H, updated.W @ updated.H):
            keen, cool, silent = filled.mean(axis=1)
            assert 1.5 < cool < silent - 0.2 < silent + 0.2 < keen < 5
            assert 0.5 < filled.min() < filled.max() < 6.5
        assert np.abs(updated.transform(A) @ updated.H - model.W @ model.H).mean() < 0.03


@pytest.mark.slow
def test_updates_end_near_one_whole_fit_and_learn_new_columns():
    B, truth = stars(1200, 120, seed=1)
    frame, hidden = pd.DataFrame(B.toarray()).add_prefix("c"), B.toarray() == 0
    first = result = dnmf.fit(frame.iloc[:150, :100], 5, mask="zeros")
    for start in range(150, 1200, 150):
        result = result.update(frame.iloc[start : start + 150])
    whole = error(dnmf.fit(B, 5, mask="zeros"), truth, hidden)

    def off(fitted, columns):
        filled = fitted.transform(frame[fitted.column_names]) @ fitted.H
        return np.sqrt(
            np.mean(
                (filled - truth[:, : filled.shape[1]])[:, columns] ** 2, where=hidden[:, columns]
            )
        )

    assert off(result, slice(0, 120)) < 1.03 * whole
    assert off(result, slice(0, 100)) < 0.97 * off(first, slice(0, 100))
    turned = (6 - frame.iloc[:600]) * (frame.iloc[:600] > 0)
    assert result.update(turned, forget=1).loss < 0.8 * result.update(turned).loss


def test_an_update_that_forgets_follows_the_new_rows_further(model):
    turned = scipy.sparse.csr_array((6 - A.data, A.indices, A.indptr), A.shape)[:60]
    kept, forgotten = (model.update(turned, forget) for forget in (0, 0.9))
    assert forgotten.loss < 0.9 * kept.loss
    counts = 0.1 * SEEN.sum(axis=0) + SEEN[:60].sum(axis=0)
    np.testing.assert_allclose(forgotten._column_counts, counts)


def test_one_answer_wherever_it_runs(client, tmp_path):
    expected = dnmf.fit(B := A.astype(float), 5, **FEW)
    for same, how in [(B.toarray(), {}), (chunked(B, (45, 120)), {"client": client})]:
        result = dnmf.fit(same, 5, **FEW, **how)
        np.testing.assert_allclose(dense(result.W) @ result.H, expected.W @ expected.H, atol=1e-5)
    dnmf.fit(B, 5, checkpoint=tmp_path, **FEW | {"max_iter": 5})
    resumed = dnmf.fit(B, 5, checkpoint=tmp_path, **FEW)
    assert resumed.history[5].objective < resumed.history[4].objective
    assert resumed.objective == pytest.approx(expected.objective, rel=0.01)
    with pytest.raises(ValueError, match="shrink=True, not False"):
        dnmf.fit(B, 5, checkpoint=tmp_path, shrink=False, **FEW)


@pytest.mark.slow
def test_with_little_memory_it_goes_by_blocks_and_from_samples():
    B, truth = stars(2500, 200, seed=2)
    expected = dnmf.fit(B, 8, mask="zeros")
    result = dnmf.fit(chunked(B, 500), 8, mask="zeros", init="sample", memory_limit="1MB")
    assert result.objective == pytest.approx(expected.objective, rel=0.02)
    assert error(result, truth, B.toarray() == 0) < 1.01 * error(expected, truth, B.toarray() == 0)


def test_the_terms_of_a_pull_give_its_gradient(model):
    X, pull = (
        np.random.default_rng(0).random((4, 10)),
        model._estimate.shrinkage.on_W(np.arange(4.0)),
    )
    strengths, triangles, cross = pull.terms(X, X.dtype)
    grams, (i, j) = np.zeros((4, 10, 10)), np.tril_indices(10)
    grams[:, i, j] = grams[:, j, i] = strengths @ triangles
    np.testing.assert_allclose(np.einsum("ikl,il->ik", grams, X) - cross, pull.gradient(X))


@pytest.mark.slow
def test_weak_components_are_not_lost_to_the_pull():
    rng = np.random.default_rng(1)
    exact, gaps = rng.random((300, 20)) @ rng.random((20, 150)), rng.random((300, 150)) < 0.3
    assert error(dnmf.fit(np.where(gaps, np.nan, exact), 20, mask="nan"), exact, gaps) < 0.01


@pytest.mark.slow
def test_it_goes_with_the_other_options(model):
    for result in (
        dnmf.fit(A, 10, mask="zeros", fixed=model),
        dnmf.fit(A, 10, mask="zeros", fixed=model.H[:3]),
        dnmf.fit(A, 5, mask="zeros", n_init=2, init="nndsvd", max_iter=30),
        dnmf.consensus(A, 5, runs=3, mask="zeros", max_iter=30),
    ):
        assert error(result) < 1.06 * error(model)
        np.testing.assert_allclose(
            result._estimate.shrinkage.W.mean, result.W.mean(axis=0), rtol=0.05
        )
        np.testing.assert_allclose(result.transform(A), result.W, rtol=1e-3, atol=1e-3)


def test_the_estimator_shrinks_and_notices_edits_of_its_components():
    estimator = dnmf.NMF(5, mask="zeros")
    W = estimator.fit_transform(A)
    np.testing.assert_allclose(estimator.transform(A), W, rtol=1e-3, atol=1e-3)
    assert (W @ estimator.components_).max() < 7
    estimator.components_ *= 1000
    assert np.abs(estimator.transform(A) @ estimator.components_ - TRUTH)[SEEN].mean() < 0.5


@pytest.mark.parametrize(
    "options", [{"loss": "kl"}, {"alpha_H": 0.1}, {"solver": "mu"}, {"mask": None}], ids=str
)
def test_where_it_does_not_apply_it_is_off_or_refused(options):
    with warnings.catch_warnings(action="ignore"):
        assert dnmf.fit(A, 3, **FEW | options).settings["shrink"] is False
    with pytest.raises(ValueError, match="shrink=True"):
        dnmf.fit(A, 3, shrink=True, **FEW | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "mu"},
        *(pytest.param({"loss": loss}, marks=pytest.mark.slow) for loss in ("kl", "is")),
    ],
    ids=str,
)
def test_a_fit_that_runs_away_says_so(options, tmp_path):
    with pytest.warns(UserWarning, match="The model predicts .* above 5.*shrink=True"):
        result = dnmf.fit(A, 10, mask="zeros", shrink=False, output=tmp_path / "m", **options)
    assert 10 < (result.W @ result.H).max() < np.inf
    dnmf.load(tmp_path / "m").report(tmp_path / "page.html")
    assert "The model predicts" in (tmp_path / "page.html").read_text()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model predicts")
        dnmf.fit(A, 1, mask="zeros", shrink=False, **options)


def test_a_gap_in_a_long_tail_may_hide_a_value_above_all_others():
    truth = long_tailed(400, 150, 4, seed=0)
    B = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, np.nan, truth)
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = dnmf.fit(B, 4, mask="nan")
    assert 3 * np.nanmax(B) < (result.W @ result.H).max() < truth.max()


def test_a_component_that_a_row_hardly_sees_does_not_overflow():
    B, start = np.float32([[1e6, 0], [1e6, 2e6], [0, 1e6]]), (np.ones((3, 1)), [[1e-18, 1]])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = dnmf.fit(B, 1, init=start, shrink=False, **FEW)
    assert result.relative_error < 0.01


def test_nothing_observed_is_no_error(model):
    silent = model.update(np.zeros((1, 300)))
    np.testing.assert_allclose(silent.W[0], model._estimate.shrinkage.W.mean, rtol=1e-4)
    for shrink in (True, False):
        assert not dnmf.fit(np.full((5, 4), np.nan), 2, mask="nan", shrink=shrink).H.any()


def test_one_low_rating_is_learnt_and_raises_no_alarm():
    first = dnmf.fit(A, 2, mask="unlisted")
    for value in (0, 1):
        new = scipy.sparse.csr_array(([value] * 30, (range(30), [250] * 30)), (30, 300))
        with warnings.catch_warnings(action="error", category=UserWarning):
            later = first.update(new)
        assert (later.transform(A) @ later.H)[:, 250].mean() < (first.W @ first.H)[
            :, 250
        ].mean() - 1


def test_new_rows_get_the_weight_that_the_old_ones_had():
    result = dnmf.fit(A, 4, weights=np.full((200, 1), 1000.0), **FEW)
    np.testing.assert_allclose(result.transform(A), result.W, rtol=1e-3, atol=1e-3)


def test_a_handful_of_ratings_shows_no_pattern_and_it_says_so():
    B = np.array([[5, 3, 0, 1], [4, 0, 0, 1], [1, 1, 0, 5], [1, 0, 0, 4], [0, 1, 5, 4]])
    with pytest.warns(UserWarning, match="about the mean.*shrink=False"):
        dnmf.fit(B, 2, mask="zeros")
    with warnings.catch_warnings():  # noise has no pattern either, but not for want of entries
        warnings.filterwarnings("error", "Too little")
        dnmf.fit(np.random.default_rng(0).integers(20, size=(200, 100)), 1, mask="zeros")
