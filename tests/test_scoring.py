"""`transform` as a service uses it, `top`, `explained`, and the warning of poor coverage."""

import gc
import json
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import scipy.sparse
from support import chunked, dense, planted

import dnmf
from dnmf._model import scorer, transform

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
A = planted(80, 30, 4, noise=0.3) + 0.01
COUNTS = RNG.poisson(A) + np.eye(30)[np.arange(80) % 30]
GAPS = np.where(RNG.random(A.shape) < 0.3, np.nan, A)
TEXTS = [
    " ".join(f"S{i % 4}w{j}" for j in RNG.integers(12, size=9))
    + ". The café 北京市" * (i % 9 == 0)
    + "\nBy s0w1" * (i < 20)
    for i in range(200)
]
FOREIGN = [f"unheard{i} of" for i in range(99)]
MATRICES = {
    "plain": (A, {}),
    "sparse": (scipy.sparse.csr_array(COUNTS), {}),
    "table": (pd.DataFrame(A).add_prefix("x"), {}),
    "kl": (COUNTS, {"loss": "kl"}),
    "balanced": (COUNTS, {"weighting": "balanced"}),
    "masked": (GAPS, {"mask": "nan"}),
    "penalized": (A, {"alpha_W": 0.01}),
    "column weights": (A, {"weights": np.linspace(0.5, 2, 30)[None]}),
    "signed": (A - 0.1, {"allow_negative": True}),
}


@pytest.fixture(scope="module")
def model():
    return dnmf.topics(TEXTS, 4)


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def in_a_batch(model, B):
    """A memory limit is the engine's to keep, so this is never scored on the spot."""
    return model.transform(B, memory_limit="1GB")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "tfidf", "ngram_range": (1, 2)},
        {"weighting": "balanced", "clean": True},
        {"token_pattern": r"\w+", "stop_words": ["s1w1"]},
    ],
)
@pytest.mark.parametrize("form", [str, str.split])
def test_one_document_gets_the_loadings_that_it_has_in_a_batch(options, form, monkeypatch):
    options = {k: v for k, v in options.items() if form is str or k != "token_pattern"}
    texts = list(map(form, [*TEXTS, ""]))
    model = dnmf.fit(dnmf.read(texts, **options), 4)
    expected = in_a_batch(model, texts)
    monkeypatch.setattr(transform, "open_engine", None)
    with ThreadPoolExecutor(8) as pool:
        found = np.vstack(list(pool.map(lambda each: model.transform([each]), texts)))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_allclose(model.transform(pd.Series(texts)), expected, atol=1e-4)


@pytest.mark.parametrize(("matrix", "options"), MATRICES.values(), ids=MATRICES)
def test_one_row_too_and_explained_is_the_share_of_its_squares(matrix, options, monkeypatch):
    model = dnmf.fit(matrix, 4, **options)
    W, values = in_a_batch(model, matrix), np.asarray(dense(matrix))
    values = dense(dnmf.read(values, weighting=options.get("weighting")).data)
    squares = [options.get("weights", 1) * X**2 for X in (values - W @ model.H, values)]
    expected = (1 - np.nansum(squares[0], axis=1) / np.nansum(squares[1], axis=1)).clip(0)
    np.testing.assert_allclose(model.explained(matrix, memory_limit="1GB"), expected, atol=1e-4)
    monkeypatch.setattr(transform, "open_engine", None)
    np.testing.assert_allclose(model.transform(matrix[7:8]), W[7:8], atol=1e-3)
    np.testing.assert_allclose(model.explained(matrix[7:8]), expected[7:8], atol=1e-4)


def test_both_sides_of_the_limit_agree(monkeypatch):
    model = dnmf.fit(A, 4)
    monkeypatch.setattr(scorer, "_MOST_ROWS", 9)
    assert scorer.scores_of_a_few(model, A[:10]) is None
    np.testing.assert_allclose(model.transform(A[:10])[:9], model.transform(A[:9]), atol=1e-8)


@pytest.mark.parametrize("n", [30, 2000])
def test_what_was_prepared_follows_an_edit_and_dies_with_the_model(n):
    model = dnmf.fit(B := planted(20, n, 3), 3)
    before = model.transform(B[:1])
    model.H[1] *= 2
    np.testing.assert_allclose(model.transform(B[:1]), before / [1, 2, 1], atol=1e-6)
    model.H[:, 7] *= 0.5
    row = scipy.sparse.csr_array(np.eye(1, n, 7))
    np.testing.assert_allclose(model.transform(row), in_a_batch(model, row), atol=1e-9)
    prepared = weakref.ref(scorer._SCORERS[model])
    del model
    gc.collect()
    assert prepared() is None


def test_one_bad_row_is_refused_as_many_are(model):
    with pytest.raises(ValueError, match="holds -1 at row 0, column 0"):
        dnmf.fit(A, 4).transform(-np.ones((1, 30)))
    with pytest.raises(ValueError, match="is a file"):
        model.transform([__file__])
    with pytest.warns(UserWarning, match="No word of the text"):
        assert model.explained(FOREIGN[:1]).tolist() == [0]


@pytest.mark.parametrize("place", ["few", "memory", "lazy", "workers"])
def test_top_keeps_the_largest_loadings_and_both_may_be_lazy(place, client):
    model, B = dnmf.fit(A, 4), A * (np.arange(80) != 3)[:, None]
    W, shares = model.transform(B), model.explained(B)
    how = {"memory": {"memory_limit": "1GB"}, "workers": {"client": client}}.get(place, {})
    B = B if place in ("few", "memory") else chunked(B, 25)
    found = model.transform(B, top=2, **how)
    found = found if place in ("few", "memory") else found.compute()
    assert found.format == "csr"
    assert found.data.min() > 0
    np.testing.assert_allclose(found.toarray(), W * (np.sort(W)[:, [-2]] <= W), atol=1e-6)
    np.testing.assert_allclose(np.asarray(model.explained(B, **how)), shares, atol=1e-6)
    assert shares[3] == 0
    with pytest.raises(ValueError, match="top"):
        model.transform(B, top=0)


@pytest.mark.parametrize("output", ["scores.parquet", "scores.zarr"])
def test_a_batch_with_hardly_a_known_word_warns_and_has_a_figure(model, output, run):
    with pytest.warns(UserWarning, match="99 of the 100 have nothing"):
        model.transform([*FOREIGN, TEXTS[0]])
    model.save("model")

    def facts(texts):
        pd.DataFrame({"text": texts}).to_parquet("texts.parquet")
        return json.loads(run(*words)[1].splitlines()[-1])

    words = "transform", "model", "texts.parquet", "-o", output, "--json", "--overwrite"
    own = facts(TEXTS)
    assert own["explained"] == pytest.approx(own["explained_in_fit"], abs=1e-4)
    with pytest.raises(UserWarning, match="The model explains 0"):
        facts([*FOREIGN, TEXTS[0]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dnmf._model.scores.warn", str)
        other = facts([*FOREIGN, TEXTS[0]])
    assert other["empty_rows"] == 99
    assert other["explained"] == pytest.approx(model.explained(TEXTS[:1])[0] / 100, abs=1e-6)


def test_foreign_numbers_warn_but_the_models_own_empty_rows_and_a_few_rows_do_not():
    exact, spikes = planted(80, 30, 4, noise=0), np.eye(30)
    model = dnmf.fit(exact, 4).update(0 * exact).update(spikes[:1])
    model.transform(A), model.transform(spikes[:19])
    with pytest.warns(UserWarning, match="The model explains"):
        model.transform(spikes[:20])
    with pytest.warns(UserWarning, match="of a chunk of these rows"):
        model.transform(chunked(spikes, 30)).compute()
    for B in (np.pad(A, ((0, 900), (0, 0))), np.pad(A.T[:8], ((0, 70), (0, 20)))):
        dnmf.fit(B, 4).transform(B)


def test_the_long_table_and_the_model_that_made_it(run):
    table = pd.DataFrame({"id": np.arange(200) * 7, "text": TEXTS, "source": ["a", "b"] * 100})
    table.to_parquet("texts.parquet")
    model = dnmf.topics("texts.parquet", 4, keep=["source"]).rename({1: "=Audio"})
    model.save("model")
    words = "transform", "model", "texts.parquet", "--top=2", "--explained", "--json", "-o"
    facts, found = json.loads(run(*words, "long.parquet")[1]), pd.read_parquet("long.parquet")
    rows, expected = found["id"] // 7, model.transform(TEXTS, top=2)
    listed = scipy.sparse.csr_array((found["loading"], (rows, found["component"])), (200, 4))
    np.testing.assert_allclose(listed.toarray(), expected.toarray(), atol=1e-5)
    np.testing.assert_allclose(found["explained"], model.explained(TEXTS)[rows], atol=1e-5)
    assert (found["rank"] == found.groupby("id")["loading"].rank("first", ascending=False)).all()
    assert (found["source"].to_numpy() == table["source"][rows]).all()
    names = dict(zip(found["component"], found["component_name"], strict=True))
    assert (names[0], names[1]) == (", ".join(model.top_features(3)[0]), "=Audio")
    run(*words, "long.csv")
    assert "'=Audio" in set(pd.read_csv("long.csv")["component_name"])
    assert run(*words, "long.zarr")[0] == 2

    note = json.loads(pyarrow.parquet.read_schema("long.parquet").metadata[b"dnmf"])
    shown = json.loads(run("show", "model", "--json")[1])
    assert note["model_id"] == facts["model_id"] == shown["model_id"] == model._id
    assert model.update(table[:50])._id != model._id
