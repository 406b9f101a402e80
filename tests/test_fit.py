"""The numbers that `fit` returns."""

import logging
import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import nnls
from support import errors, planted, true_error

import dnmf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("init", ["auto", "random", "nndsvd", "sample"])
def test_every_start_finds_a_planted_product(init, dtype):
    A = planted(400, 60, dtype=dtype)
    result = dnmf.fit(A, 6, init=init)
    assert (result.W.shape, result.H.shape) == ((400, 6), (6, 60))
    assert result.W.dtype == result.H.dtype == dtype
    assert min(result.W.min(), result.H.min()) >= 0
    assert result.converged
    assert result.relative_error == pytest.approx(true_error(A, result), abs=1e-5)
    assert result.relative_error < 0.028
    assert [record.iteration for record in result.history] == list(range(1, result.n_iter + 1))


def test_transform_gives_the_fits_w_whole_and_row_by_row():
    A = planted()
    result = dnmf.fit(A, 8)
    np.testing.assert_allclose(result.W, [nnls(result.H.T, row)[0] for row in A], atol=1e-7)
    np.testing.assert_allclose(result.transform(A), result.W, atol=1e-7)
    rows = [result.transform(row[None]) for row in A[:10]]
    np.testing.assert_allclose(np.vstack(rows), result.W[:10], atol=1e-7)
    lazy = result.transform(da.from_array(A, 30) + 0)
    np.testing.assert_allclose(lazy.compute(), result.W, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("block_size", [1, 2, 3, 4])
@pytest.mark.parametrize("r", [1, 2, 4, 5])
def test_a_rank_one_matrix_at_any_rank(r, block_size, dtype):
    A = np.outer(np.arange(1, 21), np.arange(1, 6)).astype(dtype)
    result = dnmf.fit(A, r, block_size=block_size, accelerate=False, max_iter=300, tol=0)
    assert np.isfinite(result.W).all()
    assert np.isfinite(result.H).all()
    assert (np.diff(errors(result)) <= 1e-6).all()
    assert true_error(A, result) < 1e-5


@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-4])
@pytest.mark.parametrize("shape", [(60, 30), (1500, 300)])
def test_the_plain_algorithm_never_rises_in_float32_on_nearly_parallel_components(shape, gap):
    rng = np.random.default_rng(0)
    H = rng.random((1, shape[1])) + gap * rng.random((6, shape[1]))
    W = rng.random((shape[0], 6))
    A = (W @ H + 0.05 * rng.random(shape)).astype(np.float32)
    result = dnmf.fit(A, 6, init=(W, H), accelerate=False, max_iter=60, tol=0)
    assert (np.diff(errors(result)) <= 1e-6).all()


def test_without_acceleration_it_is_the_papers_algorithm():
    A, rng = planted(30, 20), np.random.default_rng(0)
    W, Ht = rng.random((30, 6)) / 2, rng.random((20, 6)) / 2
    result = dnmf.fit(A, 6, init=(W, Ht.T), accelerate=False, max_iter=3, tol=0)
    for _ in range(3):
        for X, F, B in ((W, Ht, A), (Ht, W, A.T)):
            for block in (slice(0, 3), slice(3, 6)):
                X[:, block] = 0
                X[:, block] = [nnls(F[:, block], row)[0] for row in B - X @ F.T]
    np.testing.assert_allclose(result.H, Ht.T, atol=1e-8)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("init", ["random", "nndsvd", "sample"])
def test_empty_rows_columns_and_chunks_get_zeros(kind, init):
    A = planted()
    A[30:60], A[:, 7] = 0, 0
    result = dnmf.fit(da.from_array(A, (30, 50)).map_blocks(kind), 6, init=init)
    assert result.W.shape == (120, 6)
    assert not result.W[30:60].compute().any()
    assert not result.H[:, 7].any()
    assert true_error(A, result) < 0.03


@pytest.mark.parametrize("options", [{}, {"solver": "mu", "loss": "kl"}, {"solver": "joint-pg"}])
def test_an_all_zero_matrix(options):
    result = dnmf.fit(np.zeros((9, 5)), 2, **options)
    assert not result.W.any()
    assert not result.H.any()
    assert result.relative_error == 0


@pytest.mark.parametrize(("rank", "r"), [(2, 2), (2, 5), (8, 8)])
def test_exactly_low_rank_float32_has_a_true_error_near_zero(rank, r):
    A = scipy.sparse.csr_array(planted(3000, 400, rank, noise=0, dtype=np.float32))
    result = dnmf.fit(A, r)
    assert result.relative_error < 1e-3
    assert result.relative_error == pytest.approx(true_error(A, result), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-20, 1e-6, 255, 1e9, 1e20])
def test_units_do_not_matter(unit):
    A = planted(noise=0.5, dtype=np.float32)
    plain, scaled = dnmf.fit(A, 6), dnmf.fit(A * np.float32(unit), 6)
    assert scaled.relative_error == pytest.approx(plain.relative_error, rel=1e-4)
    assert abs(scaled.n_iter - plain.n_iter) <= 2


@pytest.mark.parametrize("dtype", [np.float32, np.uint16, np.float16, bool, ">f8"])
def test_other_dtypes_fit_and_transform(dtype):
    A = (100 * planted()).round()
    B, result = A.astype(dtype), dnmf.fit(A, 4)
    np.testing.assert_allclose(result.transform(B), result.transform(B.astype(float)), atol=1e-9)
    own = dnmf.fit(B, 4)
    assert own.H.dtype == (np.float64 if dtype == ">f8" else np.float32)
    assert own.relative_error == pytest.approx(true_error(B, own), abs=1e-5)


def test_a_seed_gives_the_same_bits():
    A = da.from_array(planted(3000, 200, dtype=np.float32), 300)
    first, again, other = (dnmf.fit(A, 9, random_state=seed) for seed in (1, 1, 2))
    assert first.H.tobytes() == again.H.tobytes() != other.H.tobytes()
    assert first.W.compute().tobytes() == again.W.compute().tobytes()


def test_max_iter_warns_once_unless_tol_is_zero():
    with pytest.warns(dnmf.ConvergenceWarning, match="max_iter=2") as caught:
        result = dnmf.fit(planted(), 6, max_iter=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.n_iter, result.converged, result.stop_reason) == (2, False, "max_iter")
    with warnings.catch_warnings(action="error"):
        assert dnmf.fit(planted(), 6, max_iter=300, tol=0).n_iter == 300


def test_callback_and_max_time_stop_a_fit():
    result = dnmf.fit(planted(), 6, callback=lambda record: record.iteration == 3)
    assert (result.n_iter, result.stop_reason) == (3, "callback")
    result = dnmf.fit(planted(), 6, max_time=0)
    assert (result.n_iter, result.stop_reason) == (1, "max_time")


def test_an_earlier_result_is_a_start_and_keeps_its_order():
    first = dnmf.fit(planted(), 6)
    second = dnmf.fit(planted(), 6, init=first)
    assert second.n_iter < first.n_iter
    np.testing.assert_allclose(second.H, first.H, atol=0.02 * first.H.max())


def test_the_sample_start_holds_on_sorted_rows_with_rare_columns():
    topics = scipy.sparse.block_diag([planted(500, 12, 1, seed=k) for k in range(8)], "lil")
    rare = scipy.sparse.csr_array(([0.5, 0.5], ([3, 3999], [0, 1])), (4000, 2))
    A = scipy.sparse.hstack([topics, rare], "csr")
    result = dnmf.fit(A, 8, init="sample", max_iter=3, tol=0)
    assert result.relative_error < 1.01 * dnmf.fit(A, 8, init="nndsvd").relative_error


def test_progress_is_a_bar_when_asked_for_and_logging_otherwise(capsys, caplog):
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.fit(planted(), 6)
    assert "Pass 2: relative error" in caplog.text
    assert capsys.readouterr().err == ""
    dnmf.fit(planted(), 6, progress=True)
    bar = capsys.readouterr().err
    assert "error 0.0" in bar
    assert "left" in bar


def test_a_result_describes_itself_and_pickles():
    result = dnmf.fit(da.from_array(planted(), 40), 6)
    assert "120 × 50 at r=6" in repr(result)
    assert [top[0] for top in result.top_features(3)] == result.H.argmax(axis=1).tolist()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).W, result.W)
