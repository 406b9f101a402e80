"""A model whose H is in blocks, and whose labels are compact: stored, and read out by blocks."""

import json
import os
import pickle
from functools import partial

import numpy as np
import pandas
import pytest
import scipy.sparse
from support import corpus

import dnmf
from dnmf._cli.main import main
from dnmf._engine.factor import Blocking, Blocks
from dnmf._engine.panels import as_panel
from dnmf._formats import labels
from dnmf._formats.stored import factors

R = 6
A = corpus(3000)
NAMES = [f"word {j}" for j in range(A.shape[1])]
pytestmark = pytest.mark.usefixtures("cramped")


@pytest.fixture
def never_whole(monkeypatch):
    """Gives a function that returns H all the same."""
    expanded = Blocks.expanded
    monkeypatch.setattr(Blocks, "expanded", lambda _: pytest.fail("H was expanded."))
    monkeypatch.setattr(labels.Labels, "expanded", lambda _: pytest.fail("Labels were listed."))
    return lambda result: expanded(result._Ht)


@pytest.mark.parametrize(("r", "dtype"), [(R, np.float64), (1, np.float32), (300, np.float32)])
def test_a_packed_factor_acts_as_its_array(r, dtype):
    rng = np.random.default_rng(0)
    X = (rng.random((700, r)) * (rng.random((700, r)) < 0.3)).astype(dtype)
    X[5], scale, numbers = 1, rng.random(r) + 0.5, np.array([699, 5, 300, 5, 0])
    factor, X = Blocking(700, X.dtype, 64).of(X).scaled(scale), X * scale
    stored = factors.from_arrays(factors.as_arrays(factor))
    A = scipy.sparse.random_array((90, 700), density=0.1, format="csr", dtype=dtype, rng=0)
    W, close = rng.random((90, r)).astype(dtype), partial(np.testing.assert_allclose, rtol=1e-5)
    for each in (factor, pickle.loads(pickle.dumps(factor)), stored):
        close(each[:], X)
        close(each[numbers], X[numbers])
        close(each.gram, X.T @ X)
        close(each.sums, X.sum(axis=0))
        for block in (A, A.toarray()):
            panel = as_panel(block, A.dtype)
            close(each.product(panel), A @ X)
            close(each.fitted(panel, W), panel.fitted(W, X.astype(dtype)))
    assert factor.nbytes < X.nbytes / 5


def test_a_stored_background_fills_the_rows_that_have_no_entries():
    rows = {"counts": np.uint8([0, 1]), "components": np.uint8([1]), "values": np.float32([5])}
    Ht = factors.from_arrays(rows | {"background": np.array([1.0, 2.0])})
    np.testing.assert_array_equal(Ht[:], [[1, 2], [0, 5]])


def test_the_read_outs_go_by_blocks(never_whole, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dnmf.fit(dnmf.Matrix(A, None, NAMES), R).save("model")
    result = dnmf.load("model")
    whole = dnmf.Result(**vars(result) | {"H": never_whole(result), "column_names": NAMES})
    for by in ("weight", "distinct"):
        assert result.top_features(20, by) == whole.top_features(20, by)
    assert result.top_features(3)[0] == [NAMES[j] for j in np.argsort(-whole.H[0])[:3]]
    assert result.top_rows() == whole.top_rows()
    assert result._repr_html_() == whole._repr_html_()
    np.testing.assert_allclose(result.usages, whole.usages)
    for name, each in (("blocks", result), ("whole", whole)):
        each.report(f"{name}.html")
    assert (tmp_path / "blocks.html").read_text() == (tmp_path / "whole.html").read_text()

    order = np.random.default_rng(0).permutation(A.shape[1])[:5000]
    B = dnmf.Matrix(A[:200][:, order], None, [*(NAMES[j] for j in order[:-1]), "new"])
    with pytest.warns(UserWarning, match="1 of the matrix's .*'new'.* 3001 of the model's"):
        np.testing.assert_allclose(result.transform(B), whole.transform(B), atol=1e-8)

    assert main(["show", "model", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["top_features"] == whole.top_features()
    assert main(["export", "model", "-o", "tables", "--format", "parquet"]) == 0
    table = pandas.read_parquet("tables/H.parquet").set_index("feature")
    assert list(table.index) == NAMES
    np.testing.assert_array_equal(table.to_numpy().T, whole.H)


def test_h_and_the_labels_are_plain_when_asked_for(tmp_path):
    fitted = dnmf.fit(dnmf.Matrix(A, NAMES[:3000], NAMES), R, output=tmp_path / "model")
    loaded = dnmf.load(tmp_path / "model")
    for each in (pickle.loads(pickle.dumps(loaded)), loaded):
        assert isinstance(each._Ht, Blocks)
        assert (type(each.H), type(each.column_names)) == (np.ndarray, list)
        np.testing.assert_array_equal(each.H, fitted.H)
        assert (each.row_names, each.column_names) == (NAMES[:3000], NAMES)
    loaded.H[0] = np.arange(A.shape[1])
    assert loaded.top_features(1)[0] == NAMES[-1:]
    np.testing.assert_allclose(
        loaded.transform(A[:9].toarray()), loaded.transform(A[:9]), atol=1e-8
    )


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("options", [{"loss": "kl"}, {"mask": "zeros"}, {"mask": "nan"}], ids=str)
def test_any_wide_model_transforms_as_before_it_was_saved(options, tmp_path):
    result = dnmf.fit(A[:150], R, max_iter=3, tol=0, init="random", **options)
    result.save(tmp_path / "model")
    for B in (A[:40], A[:40].toarray()):
        W = dnmf.load(tmp_path / "model").transform(B)
        np.testing.assert_allclose(W @ result.H, result.transform(B) @ result.H, atol=1e-5)


def test_a_vocabulary_of_many_terms_stays_compact(never_whole, tmp_path, monkeypatch):
    words = ["".join(chr(97 + int(digit)) for digit in f"{j:04}") for j in range(A.shape[1])]
    lines = [" ".join(words[j] for j in row) for row in np.split(A.indices, A.indptr[1:-1])]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.txt").write_text("\n".join(lines))
    assert main(["convert", "text.txt", "-o", "counts", "--min-df", "1"]) == 0
    result = dnmf.fit("counts", R)
    assert isinstance(result._columns, labels.Labels)
    for source in ("text.txt", "counts"):
        np.testing.assert_allclose(result.transform(source), result.W, atol=1e-4)


def test_many_labels_match_as_few_do():
    rng = np.random.default_rng(0)
    for distinct in (3000, 10**9):
        known = list(map(str, rng.integers(distinct, size=4000)))
        wanted = [*map(str, rng.permutation(known)[:3500]), "other"]
        compact = labels.Labels(labels.in_arrow(known))
        for match in (labels.first_places, labels.places_among):
            np.testing.assert_array_equal(match(compact, wanted), match(known, wanted))


def test_dense_rows_are_transformed_by_blocks_too(never_whole):
    result = dnmf.fit(A, R)
    np.testing.assert_allclose(result.transform(A[:3].toarray()), result.W[:3], atol=1e-8)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_leaves_the_blocks_alone():
    held = [Blocking(700, A.dtype, 64).of(X := A[:700, :R].toarray() + 1)]
    if not (child := os.fork()):
        held.clear()
        os._exit(0)
    os.waitpid(child, 0)
    np.testing.assert_array_equal(held[0][:], X)
