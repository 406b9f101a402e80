"""`weighting=`, against the same formulas on a dense array."""

import dataclasses
import pickle
import warnings

import anndata
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer
from support import chunked, dense, true_error

import dnmf
from dnmf._formats.places import Place
from dnmf._formats.stored import converted

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.gamma(0.5, 1, (90, 3)) @ RNG.gamma(0.3, 2, (3, 40))).astype(np.float32)
COUNTS[5], COUNTS[:, 7] = 0, 0
NAMES = [f"w{j:02}" for j in range(40)]
TEXTS = [" ".join(np.repeat(NAMES, row.astype(int))) for row in COUNTS]


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def balanced(A, by=None):
    by = A if by is None else by
    L, own = (np.where(X > 0, 1 + np.log(np.maximum(X, 1)), 0) for X in (A, by))
    sizes = np.sqrt((own**2).mean(axis=0) + (30 + (by > 0).sum() / 1e5) / len(by))
    Y, usual = L / sizes, ((own / sizes) ** 2).sum(axis=1).mean()
    return Y / ((Y**2).sum(axis=1, keepdims=True) + 2 * usual) ** 0.5


EXPECTED = {
    "balanced": balanced(COUNTS),
    "tfidf": TfidfTransformer().fit_transform(COUNTS).toarray(),
}
FORMS = {
    "dense": lambda A: A,
    "bytes": lambda A: A.astype(np.uint8),
    "sparse": scipy.sparse.csc_array,
    "tiles": lambda A: da.from_array(A, (20, 15)),
    "sparse chunks": lambda A: chunked(scipy.sparse.csr_array(A), 20),
}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_counts_are_weighted_and_the_model_takes_counts(form, name):
    result = dnmf.fit(form(COUNTS), 3, weighting=name, output="model")
    assert result.relative_error == pytest.approx(true_error(EXPECTED[name], result), abs=1e-5)
    np.testing.assert_allclose(
        dense(dnmf.read(form(COUNTS), weighting=name).data), EXPECTED[name], atol=1e-5
    )
    for model in (result, dnmf.load("model"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(model.transform(COUNTS[:9]), result.W[:9], atol=1e-4)


def test_on_workers_it_costs_one_read_and_is_the_same_to_the_bit(client):
    A, options = da.from_array(COUNTS, (20, -1)), {"max_iter": 3, "tol": 0, "init": "random"}
    result = dnmf.fit(A, 3, weighting="balanced", client=client, **options)
    assert result.n_passes == dnmf.fit(A, 3, client=client, **options).n_passes + 1
    np.testing.assert_array_equal(result._scales, dnmf.fit(COUNTS, 3, weighting="balanced")._scales)


def test_text_is_weighted_as_its_counts_are_and_copies_count_once():
    used = COUNTS.any(axis=0)
    for texts, clean in ((TEXTS, False), (TEXTS + TEXTS[:1] * 9, True)):
        matrix = dnmf.read(texts, weighting="balanced", clean=clean)
        expected = balanced(COUNTS, np.unique(COUNTS, axis=0) if clean else COUNTS)
        np.testing.assert_allclose(dense(matrix.data)[:90], expected[:, used], rtol=1e-3)
        converted.write(Place.of(f"{clean}"), matrix)
        for source in (matrix, f"{clean}"):
            result = dnmf.fit(source, 3)
            for new in (texts, matrix, f"{clean}"):
                np.testing.assert_allclose(result.transform(new), result.W, atol=1e-4)


def test_columns_are_matched_by_label_and_an_update_learns_the_new_ones():
    model = dnmf.fit(dnmf.Matrix(COUNTS[:, :30], None, NAMES[:30]), 3, weighting="balanced")
    new = dnmf.Matrix(COUNTS[:, ::-1], None, NAMES[::-1])
    with pytest.warns(UserWarning, match="matched by label"):
        np.testing.assert_allclose(model.transform(new), model.W, atol=1e-4)
    updated = model.update(new)
    np.testing.assert_array_equal(updated._scales[:30], model._scales)
    assert updated._scales[30:].all()
    np.testing.assert_allclose(updated.transform(new), updated.W, atol=1e-4)


def test_consensus_select_rank_and_the_estimator_weight_too():
    found = dnmf.consensus(COUNTS, 3, 3, weighting="balanced")
    assert found.relative_error == pytest.approx(true_error(EXPECTED["balanced"], found), abs=1e-5)
    errors = (
        dnmf.select_rank(A, [2, 9], weighting=w).errors
        for A, w in ((COUNTS, "balanced"), (balanced(COUNTS).astype("f4"), None))
    )
    np.testing.assert_allclose(*errors, rtol=1e-2)
    estimator = dnmf.NMF(3, weighting="balanced")
    np.testing.assert_allclose(
        estimator.fit_transform(COUNTS), estimator.transform(COUNTS), atol=1e-4
    )


def test_values_that_are_no_counts():
    with pytest.warns(UserWarning, match="Most values are not whole"):
        assert np.isfinite(dnmf.fit(COUNTS / 100, 3, weighting="balanced").H).all()
    recovered = dnmf.fit(np.expm1(np.log1p(COUNTS, dtype=float)), 3, weighting="balanced")
    assert recovered._weighting["is_whole"]
    with pytest.raises(ValueError, match="holds -1 at row 5, column 0"):
        dnmf.fit(COUNTS - (np.arange(90) == 5)[:, None], 3, weighting="balanced")
    with pytest.raises(ValueError, match="fitted to whole counts"):
        dnmf.fit(COUNTS, 3, weighting="balanced").transform(EXPECTED["balanced"])
    with pytest.raises(ValueError, match="do not go with a `mask`"):
        dnmf.fit(COUNTS, 3, weighting="balanced", mask="zeros")


def test_a_model_remembers_its_layer():
    anndata.AnnData(np.log1p(COUNTS), layers={"counts": COUNTS}).write_h5ad("a.h5ad")
    dnmf.fit(dnmf.read("a.h5ad", layer="counts"), 3, output="model")
    model = dnmf.load("model")
    for each in (model, model.update(anndata.read_h5ad("a.h5ad")[:50].copy())):
        np.testing.assert_allclose(each.transform("a.h5ad"), each.transform(COUNTS), atol=1e-4)
    with pytest.warns(UserWarning, match="layer 'counts', but this input's main"):
        np.testing.assert_allclose(model.transform(anndata.AnnData(COUNTS)), model.W, atol=1e-4)
    with pytest.warns(UserWarning, match="layer 'counts', but this input's main"):
        model.transform(dnmf.read("a.h5ad"))
    converted.write(Place.of("a.zarr"), dnmf.read("a.h5ad", layer="counts"))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(model.transform("a.zarr"), model.W, atol=1e-4)


def test_the_weighting_is_the_models_and_not_the_inputs():
    matrix, plain = dnmf.read(COUNTS, weighting="balanced"), dnmf.fit(COUNTS, 3)
    with pytest.warns(UserWarning, match="not fitted with 'balanced'"):
        np.testing.assert_allclose(plain.transform(matrix), plain.W, atol=1e-3)
    assert dnmf.fit(dataclasses.replace(matrix, data=matrix.data[:50]), 3).W.shape == (50, 3)
    older = dnmf.fit(dnmf.read(TEXTS, weighting="tfidf"), 3)
    assert dnmf.topics(TEXTS, 3, init=older).settings["weighting"] == "balanced"
    again = dnmf.topics(TEXTS, 3, fixed=older, clean=False, min_df=1)
    np.testing.assert_allclose(again.W, older.W, atol=1e-4)
    with pytest.raises(ValueError, match="takes no `weighting`"):
        dnmf.non_negative_factorization(COUNTS, H=plain.H, update_H=False, weighting="balanced")
