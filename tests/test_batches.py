"""`batch=`, and several files of cells as one matrix."""

import json
import pickle
import warnings

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.optimize import linear_sum_assignment
from support import dense

import dnmf
from benchmarks.batches import cells, of_batches, scores

RNG = np.random.default_rng(0)
H = RNG.gamma(0.3, size=(3, 60)) + 0.01
NUMBERS = np.arange(400) % 4
LABELS = np.array(list("abcd"))[NUMBERS]
# The batches differ in their mixtures too, and the second all but lacks a component.
LIKINGS = np.array([[2, 0.3, 0.3], [0.3, 0.02, 0.3], [0.3, 0.3, 1], [0.3, 0.3, 0.3]])
W = np.array([RNG.dirichlet(LIKINGS[b]) for b in NUMBERS])
FACTORS = RNG.lognormal(0, 0.5, (4, 60))
A = (W @ H * FACTORS[NUMBERS]).astype(np.float32)
COUNTS = RNG.poisson(10 * A).astype(np.float32)
GENES = np.array([f"g{j}" for j in range(60)])
OLD = NUMBERS < 3


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def annotated(rows=slice(None), columns=slice(None)):
    obs = pd.DataFrame({"donor": LABELS, "age": 30 + NUMBERS}, [f"c{i}" for i in range(400)])
    whole = anndata.AnnData(scipy.sparse.csr_array(COUNTS), obs, pd.DataFrame(index=GENES))
    return (
        whole[rows]
        .copy()[:, np.arange(60)[columns] if isinstance(columns, slice) else columns]
        .copy()
    )


def agreement(found, truth=W):
    correlations = np.corrcoef(truth.T, dense(found).T)[:3, 3:]
    return correlations[linear_sum_assignment(-correlations)].min()


@pytest.mark.parametrize(
    ("form", "labels"),
    [
        (np.asarray, LABELS),
        (scipy.sparse.csc_array, list(NUMBERS)),
        (lambda A: da.from_array(A, (70, 25)), pd.Series(LABELS, dtype="category")),
        (lambda A: A.astype(float), da.from_array(NUMBERS)),
    ],
)
def test_exact_mixtures_come_back_without_a_weighting(form, labels):
    result = dnmf.fit(form(A), 3, batch=labels)
    assert result.relative_error < 0.01 < 0.2 < dnmf.fit(A, 3).relative_error
    assert agreement(result.usages) > 0.99
    corrected = A / result._batch_factors[NUMBERS]
    error = np.linalg.norm(corrected - dense(result.W) @ result.H) / np.linalg.norm(corrected)
    assert result.relative_error == pytest.approx(error, rel=1e-2)


def test_batches_that_differ_only_in_their_mixtures_are_left_alone():
    result = dnmf.fit(W @ H, 3, batch=LABELS)
    np.testing.assert_allclose(result._batch_factors, 1, atol=0.05)


def test_a_known_batch_keeps_its_factors_and_a_new_one_is_learnt():
    result = dnmf.fit(A[OLD], 3, batch=LABELS[OLD], output="model")
    for model in (result, dnmf.load("model"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(model.transform(A[:1], batch=["a"]), result.W[:1], atol=1e-3)
    both = result.transform(A, batch=LABELS) * result.H.sum(axis=1)
    raw = result.transform(A, batch=False) * result.H.sum(axis=1)
    found, plain = (
        agreement((x / x.sum(axis=1, keepdims=True))[~OLD], W[~OLD]) for x in (both, raw)
    )
    assert 5 * (1 - found) < 1 - plain
    with pytest.warns(UserWarning, match="count as one new batch"):
        alone = result.transform(A[~OLD])
    np.testing.assert_allclose(alone * result.H.sum(axis=1), both[~OLD], rtol=1e-3, atol=1e-3)
    fixed = dnmf.fit(A, 3, fixed=result, batch=LABELS)
    np.testing.assert_allclose(fixed.W * result.H.sum(axis=1), both, rtol=1e-3, atol=1e-3)


def test_an_update_learns_a_new_batch_and_a_retry_changes_nothing():
    rows = dnmf.read(annotated(OLD, slice(50)), keep=["age", "donor"])
    model, new = (
        dnmf.fit(rows, 3, weighting="balanced", batch="donor"),
        annotated(~OLD, slice(None, None, -1)),
    )
    with pytest.warns(UserWarning, match="matched by label"):
        updated = model.update(new)
    np.testing.assert_allclose(updated.H, model.update(annotated(~OLD, slice(50))).H, atol=1e-3)
    assert (updated._batches["names"], updated._kept.names) == (list("abcd"), ["age", "donor"])
    np.testing.assert_array_equal(updated._batch_factors[:3], model._batch_factors)
    same = annotated(~OLD, slice(50))
    np.testing.assert_allclose(updated.transform(same), updated.W, atol=1e-4)
    with pytest.warns(UserWarning, match="learnt from this batch already"):
        np.testing.assert_array_equal(updated.update(same).H, updated.H)


def test_a_label_is_known_only_where_it_means_the_same():
    adata = annotated()
    adata.obs["run"], adata.obs["batch"] = LABELS[::-1], np.where(NUMBERS < 2, "early", "late")
    model = dnmf.fit(adata, 3, batch="donor")
    renamed = model.transform(adata, batch=np.char.upper(LABELS))
    np.testing.assert_allclose(model.transform(adata, batch="run"), renamed, rtol=1e-3, atol=1e-2)
    by_hand = dnmf.fit(dnmf.read(adata, keep="batch"), 3, batch=LABELS)
    assert list(by_hand.prevalence("batch").index) == ["early", "late"]
    with pytest.warns(UserWarning, match="count as one new batch"):
        dnmf.fit(adata, 3, batch=LABELS).transform(adata)
    shuffled = dnmf.fit(adata, 3, batch=adata.obs["donor"].sample(frac=1, random_state=0))
    np.testing.assert_allclose(shuffled.transform(adata), model.W, rtol=1e-3, atol=1e-2)


def test_on_workers_the_weighting_and_the_batches_share_one_read(client):
    options = {"max_iter": 3, "tol": 0, "init": "random", "client": client}
    lazy = da.from_array(COUNTS, (70, -1))
    result = dnmf.fit(lazy, 3, weighting="balanced", batch=LABELS, **options)
    assert result.n_passes == dnmf.fit(lazy, 3, **options).n_passes + 1
    here = dnmf.fit(COUNTS, 3, weighting="balanced", batch=LABELS)
    np.testing.assert_allclose(result._batch_factors, here._batch_factors, rtol=1e-3)
    np.testing.assert_allclose(result.transform(COUNTS, batch=LABELS), result.W, atol=1e-4)


def test_a_sample_of_each_batch_will_do(monkeypatch, caplog):
    monkeypatch.setattr("dnmf._inputs.batches._OF_EACH", 40)
    monkeypatch.setattr("dnmf._inputs.batches._IN_ALL", 40)
    with caplog.at_level("INFO", "dnmf"):
        assert dnmf.fit(A, 3, batch=LABELS).relative_error < 0.02
    assert "4 batch(es) from 160 rows" in caplog.text


def test_a_checkpoint_keeps_the_factors(monkeypatch):
    options = {"weighting": "balanced", "batch": LABELS, "checkpoint": "saved", "tol": 0}
    first = dnmf.fit(COUNTS, 3, max_iter=2, **options)
    monkeypatch.setattr("dnmf._methods.batch_effects._ROUNDS", 3)  # as if they came out otherwise
    later = dnmf.fit(COUNTS, 3, max_iter=4, **options)
    assert later.history[:2] == first.history
    with pytest.raises(ValueError, match="other data"):
        dnmf.fit(COUNTS, 3, **options | {"batch": np.roll(LABELS, 200)[::-1][np.argsort(W[:, 0])]})
    with pytest.raises(ValueError, match="batch='batch', not None"):
        dnmf.fit(COUNTS, 3, **options | {"batch": None})


def test_every_verb_takes_it():
    assert dnmf.consensus(A, 3, 3, batch=LABELS).relative_error < 0.02
    assert dnmf.select_rank(A, [2, 3], batch=LABELS).errors[1] < 0.02
    assert dnmf.NMF(3, batch=LABELS).fit(A).reconstruction_err_ < 0.02 * np.linalg.norm(A)
    assert dnmf.fit(A - 0.02, 3, batch=LABELS, allow_negative=True).relative_error < 0.05
    result = dnmf.fit(COUNTS, 3, batch=LABELS, weighting="balanced", tol=1e-7)
    assert dnmf.diagnose(COUNTS, result).projected_gradient < 1e-2


def test_a_column_of_a_table_or_of_a_corpus_tells_the_batch():
    table = pd.DataFrame(A, columns=GENES).assign(plate=NUMBERS)
    result = dnmf.fit(table, 3, batch="plate")
    assert result.column_names == list(GENES)
    np.testing.assert_allclose(result.transform(table[:9]), result.W[:9], atol=1e-3)
    np.testing.assert_allclose(
        dnmf.NMF(3, batch="plate").fit(table).transform(table), result.W, atol=1e-2
    )
    online = (
        dnmf.NMF(3).partial_fit(A[OLD], batch=LABELS[OLD]).partial_fit(A[~OLD], batch=LABELS[~OLD])
    )
    assert agreement(online.transform(A, batch=LABELS)) > 0.95
    texts = pd.DataFrame({"text": [" ".join(GENES.repeat(x.astype(int))) for x in COUNTS]})
    result = dnmf.topics(texts.assign(site=LABELS), 3, batch="site")
    assert agreement(result.usages) > 0.9
    assert result._batches["names"] == list("abcd")


def test_files_with_other_genes_are_joined_by_label_and_each_is_a_batch(run):
    order = np.argsort(NUMBERS, kind="stable")
    parts = [annotated(b == NUMBERS, np.roll(np.arange(60), 7 * b)[1:]) for b in range(4)]
    for b, part in enumerate(parts):
        part.write_h5ad(f"{b}.h5ad")
    shared = [gene for gene in parts[0].var_names if all(gene in p.var_names for p in parts)]
    expected = dnmf.fit(annotated(order, shared), 3, batch="donor")
    for source in ("*.h5ad", parts, dict(zip("wxyz", parts, strict=True))):
        with pytest.warns(UserWarning, match="56 genes that all of them have. 4 others"):
            result = dnmf.fit(source, 3)
        assert (result.column_names, result.row_names) == (shared, expected.row_names)
        np.testing.assert_allclose(result.W, expected.W, rtol=1e-3, atol=1e-2)
        with warnings.catch_warnings(action="ignore"):
            np.testing.assert_allclose(result.transform(source), result.W, rtol=1e-3, atol=1e-2)
            assert dnmf.fit(source, 3, batch=False)._batches is None
            assert dnmf.fit(source, 3, batch="age")._batches["names"] == ["30", "31", "32", "33"]
    assert list(result.prevalence("file").index) == list("wxyz")
    with pytest.warns(UserWarning, match="matched by label"):
        np.testing.assert_allclose(
            result.transform("1.h5ad"), result.W[100:200], rtol=1e-4, atol=1e-3
        )
    assert run("convert", "*.h5ad", "-o", "all.zarr")[0] == 0
    _, answer, _ = run("fit", "all.zarr", "-r", 3, "-o", "model", "--json")
    assert json.loads(answer)["relative_error"] == pytest.approx(expected.relative_error, rel=1e-3)
    assert list(dnmf.load("model").prevalence("file").index) == [f"{b}.h5ad" for b in range(4)]
    parts[1].var_names = [name.upper() for name in parts[1].var_names]
    with pytest.raises(ValueError, match="1 has none of the genes"):
        dnmf.read(parts)


def test_a_new_file_is_not_taken_for_an_old_one_of_its_name():
    parts = [annotated(b == NUMBERS) for b in range(4)]
    model = dnmf.fit(parts[:2], 3)
    named = model.transform(anndata.concat(parts[2:]), batch="donor")
    np.testing.assert_allclose(model.transform(parts[2:]), named, rtol=1e-3, atol=1e-2)


def test_files_with_the_same_genes_are_batches_only_with_a_weighting(run):
    for b in range(4):
        annotated(b == NUMBERS).write_h5ad(f"{b}.h5ad")
    plain = dnmf.fit("*.h5ad", 3)
    assert plain._batches is None
    assert plain.to_pandas()[0].shape == (400, 3)
    assert len(dnmf.fit("*.h5ad", 3, batch="file")._batches["names"]) == 4
    result = dnmf.fit("*.h5ad", 3, weighting="balanced")
    words = "fit", "*.h5ad", "-r", 3, "--weighting=balanced", "--json", "-o"
    facts = json.loads(run(*words, "model")[1])
    assert (facts["n_passes"], len(result._batches["names"])) == (result.n_passes, 4)
    assert "file explains" in run("show", "model")[1]
    assert run(*words, "other", "--batch=none")[0] == 0
    assert dnmf.load("other")._batches is None
    assert run("transform", "model", "2.h5ad", "-o", "scores.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("scores.csv").iloc[:, 1:4], result.W[200:300], atol=1e-4)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (annotated(), {"batch": "doner"}, "no column 'doner' for `batch`; it has 'donor', 'age'"),
        (A, {"batch": "donor"}, "batch='donor' is no column"),
        (A, {"batch": LABELS[1:]}, "a label for each of the 400 rows"),
        (A, {"batch": True}, "a label for each of the 400 rows"),
        (A, {"batch": [None, *LABELS[1:]]}, "Row 0 .* has no batch"),
        (A, {"batch": np.arange(400)}, "400 batches for 400 rows"),
        (A, {"batch": LABELS, "mask": "zeros"}, "do not go with a `mask`"),
        (A, {"batch": LABELS, "weights": A + 1}, "do not go with a `mask`"),
        (A - 1, {"batch": LABELS}, "allow_negative=True"),
    ],
)
def test_bad_input_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        dnmf.fit(source, 3, **options)


@pytest.mark.slow
def test_consensus_on_three_chemistries_finds_no_program_of_a_batch(data):
    adata = cells("cellbench")
    rows = dnmf.read(adata, keep="batch")
    results = [dnmf.consensus(rows, 8, 10, weighting="balanced", batch=b) for b in (None, "batch")]
    plain, corrected = (of_batches(each, adata.obs).max() for each in results)
    assert plain > 0.5 > 0.15 > corrected
    assert min(scores(dense(results[1].usages), adata.obs)) > 0.8
