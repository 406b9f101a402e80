"""A result's answers in the user's terms, against plain NumPy."""

import json
import pickle

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import chunked, planted

import dnmf

A = planted(90, 20, 4)
A[7] = 0
FRAME = pd.DataFrame(A, [f"cell {i}" for i in range(90)], [f"gene {j}" for j in range(20)])


@pytest.fixture(scope="module")
def result():
    return dnmf.fit(FRAME, 4)


def test_usages_are_shares_of_each_rows_fitted_total(result):
    parts = np.einsum("ik,kj->ik", result.W, result.H)
    np.testing.assert_allclose(result.usages * parts.sum(axis=1, keepdims=True), parts)
    np.testing.assert_allclose(result.usages.sum(axis=1), A.any(axis=1))
    lazy = dnmf.fit(chunked(A, (25, 20)), 4, fixed=result.H).usages
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), result.usages, atol=1e-8)


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize("count", [1, 7, 500])
def test_top_rows_are_the_same_however_W_is_cut(count, on_cluster, request):
    W = np.random.default_rng(0).integers(0, 6, (200, 3)) * [1.0, 1, 0]  # with ties, and zeros
    client = request.getfixturevalue("client") if on_cluster else None
    lazy = dnmf.fit(da.from_array(W, ((1, 120, 79), 3)) * 1, 3, fixed=np.eye(3), client=client)
    expected = [[i for i in np.argsort(-w, kind="stable")[:count] if w[i]] for w in W.T]
    assert lazy.top_rows(count) == expected


def test_top_rows_over_many_panels_have_labels():
    W = np.random.default_rng(0).random((300_000, 40), np.float32)
    names = [f"doc {i}" for i in range(len(W))]
    tall = dnmf.Result(W, np.eye(40, dtype=np.float32), 0, 0, 0, (), "tol", 0, {}, names)
    assert tall.top_rows(3)[39] == [names[i] for i in np.argsort(-W[:, 39], kind="stable")[:3]]


def test_distinct_features_pass_over_what_all_components_share():
    H = np.hstack([np.full((3, 1), 9.0), np.eye(3), np.zeros((3, 1))])
    model = dnmf.fit(dnmf.Matrix(H, None, ["the", "a", "b", "c", "none"]), 3, fixed=H)
    assert model.top_features(1) == [["the"]] * 3
    assert model.top_features(9, by="distinct") == [["a", "the"], ["b", "the"], ["c", "the"]]
    with pytest.raises(ValueError, match="'weight', 'distinct'"):
        model.top_features(by="lift")


def test_to_pandas_multiplies_back_by_label(result):
    W, H = result.to_pandas()
    pd.testing.assert_frame_equal(W @ H, FRAME, atol=0.1)


def test_annotate_matches_by_label_and_can_be_stored(tmp_path):
    adata = anndata.AnnData(scipy.sparse.csr_array(A), FRAME[[]], FRAME.T[[]])
    model = dnmf.consensus(adata[:, 5:], 4, runs=3)
    shuffled = adata[80:10:-1, ::-1].copy()
    model.annotate(shuffled, key="programs")
    shuffled.write_h5ad(tmp_path / "a.h5ad")
    stored = anndata.read_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_array_equal(stored.obsm["X_programs"], model.W[80:10:-1])
    np.testing.assert_array_equal(
        stored.varm["programs"][::-1].T, np.pad(model.H, ((0, 0), (5, 0)))
    )
    np.testing.assert_array_equal(stored.uns["programs"]["stability"], model.stability)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.rename({"cell 3": "new"}), "1 of the AnnData's rows were not in the fit"),
        (FRAME.T, "transposed"),
        (FRAME.rename(columns={"gene 1": "gene 2"}), "var_names_make_unique"),
    ],
)
def test_annotate_refuses_what_it_cannot_match_and_writes_nothing(result, frame, message):
    adata = anndata.AnnData(frame)
    with pytest.raises(ValueError, match=message):
        result.annotate(adata)
    assert [*adata.obsm, *adata.varm, *adata.uns] == []


def test_without_labels_annotate_needs_the_same_shape():
    model, adata = dnmf.fit(A, 2), anndata.AnnData(A)
    model.annotate(adata)
    np.testing.assert_array_equal(adata.obsm["X_nmf"], model.W)
    with pytest.raises(ValueError, match="no labels"):
        model.annotate(adata[:5].copy())


def test_show_and_export_offer_the_same(result, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.save("model")
    anndata.AnnData(FRAME[::-1]).write_h5ad("cells.h5ad")
    shown = json.loads(run("show", "model", "--by", "distinct", "--rows", 3, "--json")[1])
    assert shown["top_features"] == result.top_features(by="distinct")
    assert shown["top_rows"] == result.top_rows(3)
    assert ", ".join(shown["top_rows"][2]) in run("show", "model", "--rows", 3)[1]
    assert run("export", "model", "-o", "out", "--usages", "--annotate", "cells.h5ad")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out/usages.csv", index_col=0), result.usages)
    annotated = anndata.read_h5ad("out/annotated.h5ad")
    np.testing.assert_array_equal(annotated.X, A[::-1])
    np.testing.assert_array_equal(annotated.obsm["X_nmf"], result.W[::-1])


def test_a_result_remembers_its_input_by_name_alone(tmp_path):
    np.save(tmp_path / "counts.npy", A)
    origin = pickle.loads(pickle.dumps(dnmf.fit(tmp_path / "counts.npy", 2)))._origin
    assert origin["input"] == "counts.npy"
    assert tmp_path.name not in json.dumps(origin)


@pytest.mark.slow
def test_a_fresh_notebook_shows_the_bar_the_result_and_a_plot_with_no_warning(tmp_path):
    jupyter = pytest.importorskip("jupyter_client.manager")
    cell = (
        "import dnmf, numpy as np\n"
        "result = dnmf.fit(dnmf.Matrix(np.eye(3), None, ['<b>', 'x', 'y']), 3)\n"
        "display(result); dnmf.plot.convergence(result)"
    )
    with jupyter.run_kernel(cwd=tmp_path) as kernel:
        messages = []
        kernel.execute_interactive(cell, output_hook=messages.append, timeout=120)
    contents = [message["content"] for message in messages]
    assert {each["name"] for each in contents if "text" in each} == {"stdout"}
    assert "pass" in "".join(each.get("text", "") for each in contents)
    table, plot = (each["data"] for each in contents if "data" in each)
    assert "&lt;b&gt;" in table["text/html"]
    assert "image/png" in plot


def test_distinct_features_are_those_of_the_matrix_that_column_weights_stand_for():
    A, scale = planted(60, 20, 3), np.logspace(0, 3, 20)
    weighted = dnmf.fit(A * scale, 3, weights=scale[None] ** -2)
    assert weighted.top_features(3, by="distinct") == dnmf.fit(A, 3).top_features(3, by="distinct")
