"""Learning from new rows, without the old ones."""

import numpy as np
import pandas as pd
import pytest
from support import chunked, planted

import dnmf
from benchmarks.data import clusters, spectra

A = planted(1000, 50, noise=0.3) + 0.01
GAPS = np.where(np.random.default_rng(0).random(A.shape) < 0.3, np.nan, A)
CASES = {
    "plain": (A, {}),
    "kl": (A, {"loss": "kl"}),
    "is": (A, {"loss": "is"}),
    "beta": (A, {"loss": 1.5}),
    "masked": (GAPS, {"mask": "nan"}),
    "penalized": (A, {"alpha_W": 1e-4}),
    "column weights": (A, {"weights": np.linspace(0.5, 2, 50)[None]}),
    "fixed": (A, {"fixed": A[:2]}),
}


@pytest.mark.filterwarnings("ignore::dnmf.ConvergenceWarning")
@pytest.mark.parametrize(("matrix", "options"), CASES.values(), ids=CASES)
def test_batches_end_near_one_whole_fit(matrix, options):
    first, *others = np.split(matrix, 4)
    model = dnmf.fit(first, 6, **options)
    for batch in others:
        model = model.update(batch)
    np.testing.assert_allclose(model.W, model.transform(others[-1]), atol=1e-6)
    held = dnmf.fit(matrix, 6, **options | {"fixed": model.H})
    assert held.loss < 1.05 * dnmf.fit(matrix, 6, **options).loss


def test_components_keep_their_numbers_on_workers_too(client, tmp_path):
    model = dnmf.fit(A[:500], 6)
    updated = model.update(chunked(A[500:], 90), client=client, output=tmp_path)
    assert (np.sum(updated.H * model.H, axis=1) > 0.99).all()
    np.testing.assert_allclose(dnmf.load(tmp_path).H, model.update(A[500:]).H, atol=1e-7)


def test_new_columns_are_added_and_absent_ones_kept():
    frame = pd.DataFrame(A).add_prefix("c")
    model = dnmf.fit(frame.iloc[:500, :45], 6).update(frame.iloc[500:, :4:-1])
    assert model.column_names == [*frame.columns[:45], *frame.columns[:44:-1]]
    assert model.H.any(axis=0).all()


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_a_new_subject_gets_a_component_and_forgetting_drops_an_old_one(loss):
    B = clusters(5, seed=0).toarray()
    old, new = B[: len(B) * 4 // 5], B[len(B) * 4 // 5 :]

    def error(model, rows):
        return np.linalg.norm(rows - model.transform(rows) @ model.H)

    model, whole = dnmf.fit(old, 5, loss=loss), dnmf.fit(B, 5, loss=loss)
    assert error(model.update(new), B) < 1.02 * error(whole, B)
    assert error(model.update(new, forget=1), new) < error(whole, new)


def test_a_batch_counts_once_even_if_it_is_small(tmp_path):
    dnmf.fit(A[:500], 6, output=tmp_path).update(A[500:503], output=tmp_path)
    model = dnmf.load(tmp_path)
    for batch in (A[:500], A[500:503]):
        with pytest.warns(UserWarning, match="learnt from this batch already"):
            again = model.update(batch)
        np.testing.assert_array_equal(again.H, model.H)
        np.testing.assert_array_equal(again.update(A[600:]).H, model.update(A[600:]).H)


def test_a_retried_batch_of_text_with_new_words_counts_once():
    texts = [f"alpha beta w{i % 5} x{i % 3}" for i in range(30)]
    batch = [f"{text} fresh y{i % 2}" for i, text in enumerate(texts)]
    model = dnmf.fit(dnmf.read(texts, weighting="tfidf"), 3).update(batch)
    assert "fresh" in model.column_names
    with pytest.warns(UserWarning, match="already"):
        model.update(batch)


def test_a_new_words_idf_counts_the_documents_of_every_batch():
    texts = [f"alpha beta w{i % 5} x{i % 3}" for i in range(30)]
    model = dnmf.fit(dnmf.read(texts, weighting="tfidf"), 3)
    for word in ("second", "third"):
        model = model.update([f"{text} {word}" for text in texts])
    idf = dict(zip(model.column_names, model._idf, strict=True))
    assert idf["third"] == pytest.approx(1 + np.log(91 / 31))


def test_diagnose_prepares_raw_text_as_the_model_did():
    texts = [f"alpha beta w{i % 5} x{i % 3}" for i in range(30)]
    matrix = dnmf.read(texts, weighting="tfidf", ngram_range=(1, 2))
    model = dnmf.fit(matrix, 3)
    assert dnmf.diagnose(texts, model) == dnmf.diagnose(matrix, model)


@pytest.mark.parametrize("forget", [0, 0.5, 0.9])
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_forgetting_is_a_weight_on_the_old_rows(forget, loss):
    old, new = np.tile([3.0, 1], (40, 1)), np.tile([1.0, 2], (20, 1))
    model = dnmf.fit(old, 1, loss=loss).update(new, forget)
    weights = np.repeat([1 - forget, 1], [40, 20])[:, None]
    expected = dnmf.fit(np.vstack([old, new]), 1, loss=loss, weights=weights)
    np.testing.assert_allclose(model.H, expected.H, atol=5e-3)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize("first", [1, np.nan], ids=["a full batch", "one with a gap"])
def test_old_rows_with_gaps_count_for_as_much_as_was_observed(loss, first):
    old, new = np.tile([3.0, 1], (2000, 20)), np.tile([1.0, 2], (500, 20))
    old[np.random.default_rng(0).random(old.shape) < 0.75] = np.nan
    new[0, 0], options = first, {"mask": "nan", "shrink": False, "loss": loss}
    expected = dnmf.fit(np.vstack([old, new]), 1, **options)
    np.testing.assert_allclose(dnmf.fit(old, 1, **options).update(new).H, expected.H, rtol=0.1)


@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"loss": "kl", "alpha_H": 0}], ids=str)
def test_the_penalty_of_an_update_counts_the_old_rows(options):
    options = options | {"alpha_W": 2e-3}
    model = dnmf.fit(A[:950], 6, **options).update(A[950:])
    expected = dnmf.fit(A, 6, init=model, **options)
    np.testing.assert_allclose(model.H.sum(axis=1), expected.H.sum(axis=1), rtol=0.02)


def test_a_penalty_too_small_to_matter_changes_no_update():
    old, new = spectra(400, 40, 3, seed=0), spectra(400, 40, 3, seed=1) ** 2
    plain, slight = (dnmf.fit(old, 3, alpha_W=alpha).update(new) for alpha in (0, 1e-9))
    assert slight.loss == pytest.approx(plain.loss, rel=0.02)


def test_a_penalized_update_reaches_its_gradient_tol():
    model = dnmf.fit(A[:250], 4, tol=0, gradient_tol=1e-2, alpha_W=0.01)
    assert model.update(A[250:500] ** 2).stop_reason == "gradient_tol"


def test_textbook_updates_can_leave_the_zeros_of_a_model():
    old = np.kron(np.eye(2), np.ones((10, 5)))
    new, options = np.roll(old, 2, axis=1), {"loss": "kl", "accelerate": False, "tol": 0}
    model = dnmf.fit(old, 2, init=(None, old[::10]), max_iter=100, **options)
    assert model.update(new, forget=1).loss < 1e-3
