"""Memory, chunks, workers and interruptions change what a fit costs, and not how good it is."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import chunked, counted, errors, planted, seeds, true_error

import dnmf
from benchmarks import answers
from benchmarks.answers import no_room_for_W, plans
from benchmarks.data import long_tailed, spectra
from dnmf._engine import cutting

SPECTRA = spectra(1000, 50, 3, seed=0)


@pytest.mark.parametrize("seed", seeds(3, 6))
def test_six_ways_give_one_answer(seed, client):
    found = answers.outcomes(answers.drawn(seed), client, seed)
    assert not [each for each in found if each.fails]


@pytest.mark.parametrize("loss", ["kl", "is", 1.5])
def test_no_room_for_w_costs_no_quality(loss):
    roomy = dnmf.fit(SPECTRA, 3, loss=loss)
    with no_room_for_W():
        cramped = dnmf.fit(SPECTRA, 3, loss=loss)
    assert cramped.converged
    assert cramped.loss == pytest.approx(roomy.loss, rel=5e-3)


def test_a_search_does_not_give_up_on_poor_seeds():
    case = answers.drawn(245)  # which levels off on a saddle, at 13 times the objective
    with no_room_for_W():
        cramped = case.fit()
    assert cramped.objective < 1.05 * case.fit().objective


def test_a_budget_that_holds_little_of_w_costs_no_quality():
    A = spectra(6000, 8, 3, seed=0)
    with plans() as seen:
        cramped = dnmf.fit(chunked(A, (6000, 8), np.copy), 3, loss="kl", memory_limit=5 * A.nbytes)
    assert "room for 33% of W" in seen[0]
    assert cramped.loss == pytest.approx(dnmf.fit(A, 3, loss="kl").loss, rel=5e-3)


def test_a_fit_in_memory_keeps_up_where_components_overlap():
    A, options = spectra(300, 40, 6, seed=0), {"loss": "kl", "max_iter": 100, "tol": 0}
    with no_room_for_W():
        exact = dnmf.fit(A, 6, **options)
    assert dnmf.fit(A, 6, **options).loss < 1.015 * exact.loss


def test_h_suits_the_final_w_where_rows_have_many_minima():
    def gain(seed):
        A = long_tailed(300, 30, 4, seed)
        result = dnmf.fit(A, 4, loss=0.5, init="random")
        return 1 - dnmf.fit(A, 4, loss=0.5, init=result, max_iter=20, tol=0).loss / result.loss

    assert np.mean([gain(seed) for seed in range(3)]) < 2e-3


@pytest.mark.parametrize("loss", ["kl", "is"])
def test_a_fit_from_a_model_never_ends_above_it(loss):
    model = dnmf.fit(SPECTRA, 3, loss=loss)
    for count in (1, 5):
        assert dnmf.fit(SPECTRA, 3, loss=loss, init=model, max_iter=count, tol=0).loss <= model.loss
    with no_room_for_W():
        assert dnmf.fit(SPECTRA, 3, loss=loss, init=model, max_iter=20, tol=0).loss <= model.loss


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_a_zero_in_a_start_is_left_where_that_pays(kind):
    A = long_tailed(300, 30, 3, seed=0)
    model = dnmf.fit(A, 3, loss="kl")
    W, H = (X * (X.max(axis=axis, keepdims=True) > X) for X, axis in ((model.W, 1), (model.H, 1)))
    again = dnmf.fit(kind(A), 3, loss="kl", init=(W + 1e-30, H))
    assert again.loss < 1.01 * model.loss


def test_w_is_kept_beside_large_chunks():
    A = da.ones((32_000, 1000), dtype="f4", chunks=-1)  # 128 MB
    with plans() as seen:
        dnmf.fit(A, 5, init="random", max_iter=1, tol=0, memory_limit="800MB")
    assert "room for 100% of W" in seen[0]


def ratings(m, n, r, density):
    rng = np.random.default_rng(0)
    rows, columns = (rng.random((m, n)) < density).nonzero()
    values = np.einsum("ij,ij->i", rng.random((m, r))[rows], rng.random((n, r))[columns])
    values *= rng.lognormal(0, 0.1, len(values))
    return scipy.sparse.csr_array((values.astype("f4"), (rows, columns)), (m, n))


def test_a_streamed_masked_fit_goes_on_where_its_sample_was_thin():
    A, options = ratings(20_000, 1000, 5, 0.02), {"mask": "zeros", "init": "sample"}
    source, _ = counted(A, 500)
    with plans() as seen:
        streamed = dnmf.fit(source, 5, memory_limit="8MB", **options)
    assert " 0 bytes streamed" not in seen[0]
    assert streamed.loss < 1.005 * dnmf.fit(A, 5, **options).loss


def with_gaps(m, n, r):
    rng = np.random.default_rng(0)
    A = planted(m, n, r, noise=0, dtype="f4") + 0.1 * rng.random((m, n), "f4")
    return np.where(rng.random((m, n)) < 0.3, np.nan, A)


@pytest.mark.filterwarnings("ignore::dnmf.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(300, 150), (48, 3800)])
def test_a_masked_fit_has_no_cliff_in_its_rank(shape):
    A = with_gaps(*shape, 32)
    lower, higher = (dnmf.fit(A, r, mask="nan", max_iter=25) for r in (32, 33))
    assert higher.settings["solver"] == "hals"
    assert higher.loss < 1.05 * lower.loss


@pytest.mark.parametrize("fixed", [False, True])
def test_a_masked_fit_goes_by_blocks_where_its_gram_matrices_do_not_fit(fixed):
    A = with_gaps(60, 1500, 12)
    options = {"alpha_W": 1e-3, "fixed": np.nan_to_num(A[:2])} if fixed else {}
    roomy = dnmf.fit(A, 12, mask="nan", **options)
    with plans() as seen:
        cramped = dnmf.fit(A, 12, mask="nan", memory_limit="10MB", **options)
    assert "blocks" in seen[0]
    assert cramped.converged
    assert cramped.objective == pytest.approx(roomy.objective, rel=1e-3)


@pytest.mark.parametrize(
    ("columns", "loss"), [(None, "frobenius"), (2, "frobenius"), (2, "kl"), (200_000, "frobenius")]
)
def test_long_float32_sums_keep_their_precision(columns, loss):
    A = np.ones((2_000_000, 2), "f4")
    A[::2, 1] = 0
    truth = dnmf.fit(A[:2].astype(float), 1, loss=loss, tol=0, max_iter=20).relative_error
    assert loss == "kl" or truth == pytest.approx(0.35682, abs=1e-5)
    if columns:  # of a sparse matrix
        A = scipy.sparse.csr_array(A)
        A.resize((A.shape[0], columns))
    result = dnmf.fit(A, 1, loss=loss, init="random", max_iter=30)
    assert result.converged
    np.testing.assert_allclose([*errors(result)[-3:], result.relative_error], truth, atol=3e-4)


def test_long_rows_keep_their_precision():
    A = np.ones((2, 2_000_000), "f4")
    A[1, ::2] = 0
    result = dnmf.fit(scipy.sparse.csr_array(A), 1)
    assert result.relative_error == pytest.approx(0.35682, abs=1e-4)
    assert true_error(A, result) == pytest.approx(0.35682, abs=1e-4)


@pytest.mark.parametrize("loss", ["frobenius", "kl", "is"])
@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"alpha_H": 0}], ids=str)
def test_updates_with_a_penalty_lower_the_objective_of_all_rows(loss, options):
    A, options = long_tailed(1200, 40, 4, seed=0) + 0.5, options | {"loss": loss, "alpha_W": 0.005}
    if "alpha_H" in options:  # so that the objective does not depend on where H is held
        A /= np.linalg.norm(A) / 1000

    def objective(model):
        H = model.H * (np.sqrt(1000) / np.linalg.norm(model.H, axis=1)[:, None]) ** (
            "alpha_H" in options
        )
        return dnmf.fit(A, 4, fixed=H, **options).objective

    first = model = dnmf.fit(A[:100], 4, **options)
    for batch in np.split(A[100:], 4):
        model = model.update(batch)
    assert objective(model) < objective(first)
    assert objective(model) < 1.03 * dnmf.fit(A, 4, **options).objective


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_textbook_updates_fit_the_columns_that_a_sample_lacks(loss):
    A = np.hstack([planted(4000, 12, 3), np.zeros((4000, 8))])
    A[np.arange(8) * 500, 12 + np.arange(8)] = 5
    A[::500, :12] += 1
    options = {"solver": "mu", "accelerate": False, "init": "sample", "max_iter": 30, "tol": 0}
    assert dnmf.fit(A, 3, loss=loss, **options).H[:, 12:].max(axis=0).min() > 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 50), (200, 1)])
def test_weights_under_a_loss_near_zero_are_those_by_entry(dtype, shape):
    A, weights = SPECTRA[:200].astype(dtype), np.random.default_rng(0).lognormal(0, 1, shape)
    own, by_entry = (
        dnmf.fit(A, 3, loss=0.02, weights=each) for each in (weights, weights * np.ones(A.shape))
    )
    assert own.loss == pytest.approx(by_entry.loss, rel=1e-3)
    assert own.top_features(2, by="distinct")[0]


@pytest.mark.parametrize("role", ["init", "fixed"])
def test_a_model_that_had_gaps_warns_where_the_mask_is_forgotten(role, recwarn):
    A = ratings(100, 40, 3, 0.5)
    model = dnmf.fit(A, 3, mask="zeros", tol=1e-2)
    dnmf.fit(A, 3, mask="zeros", tol=1e-2, **{role: model})
    assert not recwarn
    with pytest.warns(UserWarning, match=f"`{role}` was fitted with mask='zeros'") as caught:
        dnmf.fit(A, 3, **{role: model})
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="was fitted with mask='zeros'"):
        dnmf.fit(A, 3, weights=np.full((1, 40), 2.0), **{role: model})


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_a_transposed_fit_resumes_and_knows_its_own_batch(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(cutting, "_WIDE_BAND", 0)
    A = chunked(planted(30, 200), (30, 50), kind)
    with plans() as seen:
        model = dnmf.fit(A, 4, checkpoint=tmp_path, max_iter=3, tol=0)
    assert "transposed" in seen[0]
    resumed = dnmf.fit(A, 4, checkpoint=tmp_path, init=model)
    assert resumed.history[:3] == model.history
    assert resumed.relative_error == pytest.approx(true_error(A, resumed))
    with pytest.warns(UserWarning, match="learnt from this batch already"):
        np.testing.assert_array_equal(model.update(A).H, model.H)


def test_the_transpose_of_a_square_matrix_is_another_batch(recwarn):
    A = planted(30, 30)
    assert dnmf.fit(A, 3).update(A.T).n_iter
    assert not recwarn


@pytest.mark.parametrize("r", [3, 12])
def test_the_estimator_matches_labels_as_fit_does(r):
    frame = pd.DataFrame(planted(30, 8, 3)).add_prefix("c")
    known = frame.iloc[:2]
    for fixed in (known.iloc[:, ::-1], dnmf.fit(frame.iloc[:, ::-1], 2, fixed=known)):
        model = dnmf.NMF(r, fixed=fixed, tol=0, max_iter=5).fit(frame)
        np.testing.assert_array_equal(model.components_[:2], known)
    weights = (1 + frame).iloc[:, ::-1]
    for learn in (dnmf.NMF(3).fit, dnmf.NMF(3).fit(frame).partial_fit):
        with pytest.raises(ValueError, match="labels of `weights`"):
            learn(frame, weights=weights)
