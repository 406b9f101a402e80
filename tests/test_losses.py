"""The beta divergences, masks, weights and fixed components."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.optimize import minimize, nnls
from scipy.special import kl_div
from sklearn.decomposition import non_negative_factorization
from support import chunked, counted, dense, planted

import dnmf

rng = np.random.default_rng(0)
A = planted(noise=0.3) + 0.05
START = rng.random((120, 5)) / 2, rng.random((5, 50))
WEIGHTS = rng.random(A.shape) * (rng.random(A.shape) < 0.7)
FEW = {"max_iter": 4, "tol": 0}
KINDS = [np.asarray, scipy.sparse.csr_array]


def divergence(A, Y, beta, weights=1):
    if beta == 1:
        return (weights * kl_div(A, Y)).sum()
    if beta == 0:
        return (weights * (A / Y - np.log(A / Y) - 1)).sum()
    terms = A**beta + (beta - 1) * Y**beta - beta * A * Y ** (beta - 1)
    return (weights * terms).sum() / (beta * (beta - 1))


def cosines(H, truth):
    unit = lambda X: X / np.linalg.norm(X, axis=1, keepdims=True)  # noqa: E731
    return (unit(truth) @ unit(H).T).max(axis=1)


@pytest.mark.parametrize("beta", [-0.5, 0, 0.5, 1, 1.5, 3])
def test_each_loss_ends_as_low_as_scikit_learns_from_the_same_start(beta):
    options = {"init": "custom", "solver": "mu", "beta_loss": beta, "max_iter": 400, "tol": 0}
    W, H, _ = non_negative_factorization(A, *(X.copy() for X in START), **options)
    ours = dnmf.fit(A, 5, loss=beta, init=START, max_iter=400, tol=0)
    assert ours.loss == pytest.approx(divergence(A, ours.W @ ours.H, beta))
    assert ours.loss <= 1.01 * divergence(A, W @ H, beta)
    stopped = non_negative_factorization(A, *(X.copy() for X in START), **options | {"tol": 1e-4})
    usual = dnmf.fit(A, 5, loss=beta, init=START, max_iter=400)
    assert usual.loss <= 1.01 * divergence(A, stopped[0] @ stopped[1], beta)
    textbook = dnmf.fit(A, 5, loss=beta, init=START, accelerate=False, max_iter=400, tol=0)
    np.testing.assert_allclose(textbook.H, H, atol=1e-4 * H.max())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("r", [3, 17, 40])
def test_the_kl_loss_solves_w_to_its_optimum(kind, r):
    counts = np.random.default_rng(r).poisson(planted(60, 45)).astype(float)
    result = dnmf.fit(kind(counts), r, loss="kl", **FEW)
    W, H = result.W, result.H
    gradient = (1 - counts / np.maximum(W @ H, 1e-300)) @ H.T
    assert gradient.min() > -1e-6
    assert np.abs(W * gradient).max() < 1e-6
    np.testing.assert_allclose(H.sum(axis=1), 1)
    np.testing.assert_allclose(result.H, dnmf.fit(counts, r, loss="kl", **FEW).H, atol=1e-9)


def test_an_exact_start_with_flat_profiles_stays_exact():
    W, H = START[0], 1 + 0.05 * START[1]
    result = dnmf.fit(W @ H, 5, loss="kl", init=(W, H), **FEW)
    np.testing.assert_allclose(result.W, W, atol=1e-5)
    np.testing.assert_allclose(result.transform(W @ H), W, atol=1e-5)


def test_no_seed_stops_on_a_plateau_of_smooth_spectra():
    bands = np.linspace(0, 1, 40)
    H = 0.2 + np.exp(-(((bands - np.array([[0.2], [0.5], [0.6]])) / 0.3) ** 2))
    spectra = (
        np.random.default_rng(0).dirichlet([0.3] * 3, 300) @ H * rng.uniform(0.99, 1.01, (300, 40))
    )
    two = dnmf.fit(spectra, 2, loss="kl", **FEW | {"max_iter": 100}).loss
    assert all(dnmf.fit(spectra, 3, loss="kl", random_state=s).loss < two / 3 for s in range(4))


@pytest.mark.parametrize("accelerate", [True, False])
def test_empty_columns_in_a_start_are_lifted(accelerate):
    H = START[1] * (np.arange(50) > 4)
    result = dnmf.fit(A, 5, loss="kl", init=(START[0], H), accelerate=accelerate, **FEW)
    assert result.loss == pytest.approx(divergence(A, result.W @ result.H, 1))


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_the_textbook_updates_keep_zeros(loss):
    H = START[1] * (np.arange(250).reshape(5, 50) % 7 > 0)
    for W in (START[0], None):
        result = dnmf.fit(A, 5, solver="mu", loss=loss, init=(W, H), accelerate=False, **FEW)
        assert not result.H[H == 0].any()


def test_zeros_and_nan_are_refused_with_their_remedies():
    B = A.copy()
    B[7, 9] = 0
    with pytest.raises(ValueError, match=r"0 at row 7, column 9.*mask='zeros'"):
        dnmf.fit(scipy.sparse.csr_array(B), 3, loss="is")
    assert dnmf.fit(B, 3, loss="is", mask="zeros", **FEW).loss > 0
    B[7, 9] = np.nan
    with pytest.raises(ValueError, match="mask='nan'"):
        dnmf.fit(B, 3)
    with pytest.raises(ValueError, match="`weights` holds -1 at row 0"):
        dnmf.fit(A, 3, weights=-np.ones(A.shape))
    with pytest.raises(ValueError, match=r"\(120, 1\) for its rows"):
        dnmf.fit(A, 3, weights=np.ones(120))
    with pytest.raises(ValueError, match="one Gram matrix"):
        dnmf.fit(A, 3, weights=WEIGHTS, solver="bpp")


SHAPES = {"entries": WEIGHTS, "rows": rng.random((120, 1)), "columns": rng.random((1, 50))}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", SHAPES.values(), ids=SHAPES)
def test_weighted_rows_are_scipys_on_the_scaled_problem(kind, weights):
    result = dnmf.fit(kind(A), 5, weights=kind(weights), **FEW)
    roots = np.broadcast_to(np.sqrt(weights), A.shape)
    expected = [
        nnls((result.H * root).T, row * root)[0] for row, root in zip(A, roots, strict=True)
    ]
    np.testing.assert_allclose(result.W, expected, atol=1e-7)
    error = np.linalg.norm(roots * (A - result.W @ result.H)) / np.linalg.norm(roots * A)
    assert result.relative_error == pytest.approx(error)
    given = None if len(weights) == 1 else weights
    np.testing.assert_allclose(result.transform(A, weights=given), expected, atol=1e-7)


@pytest.mark.parametrize("weights", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize(("beta", "solver"), [(2, "auto"), (2, "mu"), (1, "auto"), (0, "auto")])
@pytest.mark.parametrize("alpha", [0, 1e-3])
def test_a_weighted_fit_ends_at_a_minimum(weights, beta, solver, alpha):
    options = {"loss": beta, "solver": solver, "alpha_W": alpha, "max_iter": 150, "tol": 0}
    result = dnmf.fit(A[:40], 2, weights=weights[:40], **options)
    W, H, weights = result.W, result.H, weights[:40]

    def objective(H):
        H = H.reshape(2, 50)
        penalty = alpha / 2 * (50 * np.square(W).sum() + 40 * np.square(H).sum())
        slope = weights * (W @ H) ** (beta - 2) * (W @ H - A[:40])
        return divergence(A[:40], W @ H, beta, weights) + penalty, (
            W.T @ slope + alpha * 40 * H
        ).ravel()

    assert result.objective == pytest.approx(objective(H)[0])
    assert (
        result.objective
        < 1.002 * minimize(objective, H.ravel(), jac=True, bounds=[(1e-9, None)] * 100).fun
    )


@pytest.mark.parametrize("loss", ["frobenius", "kl", 0.5])
def test_weights_of_one_are_no_weights(loss):
    plain = dnmf.fit(A, 5, loss=loss, **FEW).H
    for options in [{"weights": np.ones_like(w)} for w in SHAPES.values()] + [{"mask": "nan"}]:
        np.testing.assert_allclose(dnmf.fit(A, 5, loss=loss, **options, **FEW).H, plain, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{"shrink": True}, {"shrink": False}, {"solver": "mu"}, {"loss": "kl"}, {"loss": "is"}],
    ids=str,
)
def test_every_way_to_hide_entries_gives_one_fit(options, client):
    seen, options = WEIGHTS > 0, options | FEW
    expected = dnmf.fit(np.where(seen, A, np.nan), 5, mask="nan", **options)
    for B, how in [
        (np.ma.masked_array(np.where(seen, A, -7), ~seen), {"mask": "nan"}),
        (scipy.sparse.csr_array(A * seen), {"mask": "zeros"}),
        (scipy.sparse.csr_array((A[seen], seen.nonzero())), {"mask": "unlisted"}),
        (np.where(seen, A, np.inf), {"weights": seen}),
        (chunked(A, 25), {"weights": chunked(seen * 1.0, (17, 20)), "client": client}),
    ]:
        result = dnmf.fit(B, 5, **how, **options)
        np.testing.assert_allclose(result.H, expected.H, atol=1e-7)
        np.testing.assert_allclose(dense(result.W), expected.W, atol=1e-5)


def test_hidden_entries_are_recovered_and_the_model_remembers_its_mask(tmp_path):
    truth, seen = planted(300, 50, noise=0), np.random.default_rng(1).random((300, 50)) < 0.6
    B = np.where(seen, truth + 0.01 * rng.random(truth.shape), np.nan)
    dnmf.fit(B, 6, mask="nan", output=tmp_path)
    model = dnmf.load(tmp_path)
    assert np.abs(model.W @ model.H - truth)[~seen].mean() < 0.01
    np.testing.assert_allclose(model.transform(B), model.W, atol=1e-8)
    assert dnmf.diagnose(B, model).projected_gradient < 0.1


def test_what_has_no_observation_gets_zeros_and_one_warning():
    B = A.copy()
    B[3], B[:, 4] = np.nan, np.nan
    with pytest.warns(UserWarning, match=r"1 row\(s\) and 1 column") as caught:
        result = dnmf.fit(B, 5, mask="nan", shrink=False, **FEW)
    assert len(caught) == 1
    assert not result.W[3].any()
    assert not result.H[:, 4].any()


@pytest.mark.parametrize(
    "options", [{}, {"loss": "kl"}, {"mask": "zeros"}, {"alpha_W": 1e-6}], ids=str
)
def test_with_five_of_eight_fixed_the_other_three_are_found(options):
    own = np.random.default_rng(3)
    H = own.random((8, 80)) ** 4
    B = ((own.random((400, 8)) ** 3) @ H).astype(np.float32)
    result = dnmf.fit(B, 8, fixed=H[:5], tol=0, max_iter=300, **options)
    assert result.H[:5].tobytes() == H[:5].tobytes()
    assert cosines(result.H[5:], H[5:]).min() > 0.98


def test_fixed_rows_are_matched_by_label_and_survive_a_repair():
    names = [f"c{j}" for j in range(50)]
    known = pd.DataFrame(START[1][[0, 0]], columns=names)
    result = dnmf.fit(
        pd.DataFrame(A, columns=names), 5, fixed=known.iloc[:, ::-1], init=(None, np.zeros((5, 50)))
    )
    np.testing.assert_array_equal(result.H[:2], known)
    assert result.repairs
    assert result.H[2:].any(axis=1).all()


def test_with_all_fixed_it_is_one_read_of_exact_least_squares(tmp_path):
    source, reads = counted(A, 20)
    result = dnmf.fit(source, 5, fixed=dnmf.fit(A, 5), output=tmp_path)
    assert sorted(reads.values()) == [1, 1, 1, 2, 2, 2]  # three chunks are read for their size
    np.testing.assert_allclose(result.W, [nnls(result.H.T, row)[0] for row in A], atol=1e-7)
    assert (result.n_iter, result.converged) == (0, True)


@pytest.mark.parametrize("loss", ["is", 1.5])
def test_a_mask_that_hides_nothing_changes_nothing(loss):
    expected = dnmf.fit(A, 5, loss=loss, **FEW)
    np.testing.assert_allclose(
        dnmf.fit(A, 5, loss=loss, mask="zeros", **FEW).H, expected.H, atol=1e-7
    )
    assert dnmf.fit(A, 5, mask="nan", init="sample", **FEW).relative_error < 0.25


def test_column_weights_stay_with_the_model():
    frame, weights = pd.DataFrame(A).add_prefix("c"), 100 * SHAPES["columns"]
    model = dnmf.consensus(frame, 5, runs=2, weights=weights, **FEW)
    assert model.loss == pytest.approx(divergence(A, model.W @ model.H, 2, weights))
    with pytest.warns(UserWarning, match="matched by label"):
        np.testing.assert_allclose(
            model.transform(frame.iloc[:, 5:]), model.transform(A * (np.arange(50) > 4)), atol=1e-8
        )
    with pytest.raises(ValueError, match="column weights"):
        model.update(frame, weights=SHAPES["rows"])


def test_a_column_of_weight_zero_is_missing():
    with pytest.warns(UserWarning, match="1 column"):
        result = dnmf.fit(np.where(np.arange(50), A, np.nan), 5, weights=[np.arange(50)], **FEW)
    assert not result.H[:, 0].any()


def test_weights_may_share_tasks_with_the_matrix():
    X = chunked(A, (30, -1), np.asarray)
    seen = X.map_blocks(lambda block: np.random.random(block.shape) < 0.7, dtype=bool)
    result = dnmf.fit(X * seen, 6, weights=seen)
    assert np.linalg.norm(A - dense(result.W) @ result.H) < 0.25 * np.linalg.norm(A)
    B = X / X.sum(axis=0)
    expected = dnmf.fit(dense(B), 5, weights=dense(B / B.max()), **FEW)
    np.testing.assert_allclose(dnmf.fit(B, 5, weights=B / B.max(), **FEW).H, expected.H, atol=1e-7)


@pytest.mark.parametrize("kind", ["columns", "rows"])
@pytest.mark.parametrize("least", [1e-11, 1e-22])
def test_faint_values_count_under_the_itakura_saito_loss_in_float32_too(kind, least):
    rng, fall = np.random.default_rng(0), np.geomspace(1e-3, least, 60)
    A = (rng.random((60, 3)) @ rng.random((3, 60))) * rng.gamma(100, 0.01, (60, 60))
    plain = dnmf.fit(A, 3, loss="is").loss  # this loss does not depend on such scales
    A = (A * (fall if kind == "columns" else fall[:, None])).astype("f4")
    result = dnmf.fit(A, 3, loss="is")
    ratio = A / (result.W.astype(float) @ result.H)
    assert result.loss == pytest.approx((ratio - np.log(ratio) - 1).sum(), rel=1e-4)
    assert result.loss < 1.05 * plain
