"""Absent, zero and missing are three things; and known components keep their names."""

import json
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from support import chunked, dense, planted

import dnmf

pytestmark = pytest.mark.filterwarnings("ignore::dnmf.ConvergenceWarning")

A = planted()
FRAME = pd.DataFrame(A).add_prefix("g")
LISTED = np.random.default_rng(0).random(A.shape) < 0.5


@pytest.fixture
def triplets(tmp_path):
    """A sixth of the ratings are 0, and one is left empty."""
    rows, columns = LISTED.nonzero()
    table = pd.DataFrame({"user": rows, "item": columns, "rating": A[LISTED]})
    table.loc[len(table)] = *np.argwhere(~LISTED)[0], np.nan
    table.astype({"user": int, "item": int}).to_csv(tmp_path / "ratings.csv", index=False)
    return tmp_path / "ratings.csv"


@pytest.mark.slow
def test_listed_zeros_are_observed(triplets, tmp_path, run, client):
    expected = dnmf.fit(np.where(LISTED, A, np.nan), 6, mask="nan")
    assert (expected.W @ expected.H)[LISTED & (A == 0)].max() < 0.1
    how = "--format", "triplets"
    assert run("convert", triplets, *how, "--missing", "nan", "-o", tmp_path / "A.zarr")[0] == 0
    assert run("fit", triplets, *how, "--mask", "unlisted", "-r", 6, "-o", tmp_path / "m")[0] == 0
    stored = scipy.sparse.csc_array((A[LISTED], LISTED.nonzero()))
    for result in (
        dnmf.load(tmp_path / "m"),
        dnmf.fit(tmp_path / "A.zarr", 6, mask="unlisted", client=client),
        dnmf.fit(stored, 6, mask="unlisted"),
    ):
        np.testing.assert_allclose(dense(result.W) @ result.H, expected.W @ expected.H, atol=1e-3)


def test_the_other_masks_name_the_right_one(triplets):
    matrix, few = dnmf.read(triplets, format="triplets", missing=np.nan), {"max_iter": 2}
    with pytest.warns(UserWarning, match="counts as zeros.*mask='unlisted'"):
        dnmf.fit(matrix, 3, mask="nan", **few)
    zeros = np.count_nonzero(A[LISTED] == 0)
    with pytest.warns(UserWarning, match=f"lists {zeros} zero.*mask='unlisted'"):
        dnmf.fit(scipy.sparse.csr_array((A[LISTED], LISTED.nonzero())), 3, mask="zeros", **few)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*unlisted")
        dnmf.fit(scipy.sparse.csr_array(A), 3, mask="zeros", **few)
        dnmf.fit(np.where(LISTED, A, np.nan), 3, mask="nan", **few)
    for B in (A, A + 1, chunked(A, 40, np.asarray)):
        with pytest.raises(ValueError, match="is dense"):
            dnmf.fit(B, 3, mask="unlisted")


@pytest.mark.parametrize(
    "options", [{}, {"loss": "kl"}, {"loss": "is"}, {"alpha_W": 0.01}], ids=str
)
def test_columns_that_were_not_measured(options):
    frame = FRAME + 0.1
    model = dnmf.fit(frame, 6, max_iter=30, **options)
    some, weights = frame.iloc[:, :29:-1].assign(new=1), np.tile(np.arange(50) >= 30, (120, 1))
    with pytest.warns(UserWarning, match="count as missing"):
        W = model.transform(some, absent="missing")
    np.testing.assert_allclose(W, model.transform(frame, weights=weights), atol=1e-4)
    if not options:
        np.testing.assert_allclose(
            W[0], scipy.optimize.nnls(model.H[:, 30:].T, A[0, 30:] + 0.1)[0], atol=1e-7
        )
        with pytest.warns(UserWarning, match="count as zeros.*absent='missing'"):
            np.testing.assert_allclose(model.transform(some), model.transform(frame * weights))


@pytest.mark.parametrize("mask", ["nan", "unlisted"])
def test_a_masked_model_takes_absent_columns_as_missing_unless_told(mask):
    def labelled(values, seen, columns=slice(None)):
        values, seen = values[:, columns], seen[:, columns]
        listed = scipy.sparse.csr_array((values[seen], seen.nonzero()), seen.shape)
        data = listed if mask == "unlisted" else np.where(seen, values, np.nan)
        return dnmf.Matrix(data, None, list(FRAME.columns[columns]))

    model, kept = dnmf.fit(labelled(A, LISTED), 6, mask=mask, max_iter=10), np.arange(50) < 30
    for absent, words, seen in [
        (None, "missing", LISTED & kept),
        ("zero", "zeros", LISTED | ~kept),
    ]:
        with pytest.warns(UserWarning, match=f"second count as {words}.$"):
            W = model.transform(labelled(A, LISTED, slice(30)), absent=absent)
        np.testing.assert_allclose(W, model.transform(labelled(A * kept, seen)), atol=1e-8)
    with warnings.catch_warnings(action="error", category=UserWarning):
        updated = model.update(labelled(A * 1.1, LISTED, slice(30)))
    np.testing.assert_allclose(
        updated.H[:, 30:] / updated.H[:, 30:].sum(1, keepdims=True),
        model.H[:, 30:] / model.H[:, 30:].sum(1, keepdims=True),
        atol=1e-6,
    )


def test_absent_on_the_command_line_and_where_it_has_no_meaning(run, tmp_path):
    model = dnmf.fit(FRAME, 6, output=tmp_path / "m")
    FRAME.iloc[:, 25:].to_parquet(tmp_path / "B.parquet")
    words = "transform", tmp_path / "m", tmp_path / "B.parquet", "--absent", "missing"
    assert run(*words, "-o", tmp_path / "W.csv")[0] == 0
    W = pd.read_csv(tmp_path / "W.csv", index_col=0).to_numpy()
    assert np.linalg.norm(W - model.W) < 0.1 * np.linalg.norm(model.W)
    with pytest.raises(ValueError, match="absent must be"):
        model.transform(FRAME, absent="nan")
    with pytest.raises(ValueError, match="text lacks"):
        dnmf.fit(["red apple", "green apple", "red car"], 2).transform(["red"], absent="missing")


def test_the_advice_on_nan_works():
    B = A[:50] @ A[:50].T
    B[2, 3] = B[3, 2] = np.nan
    for call in (dnmf.fit, dnmf.consensus, lambda B, r, **how: dnmf.select_rank(B, [r], **how)):
        with pytest.raises(ValueError, match="mask='nan'"):
            call(B, 2)
    assert dnmf.select_rank(B, [2], mask="nan").best == 2
    for gaps in (B, np.ma.masked_invalid(B)):
        with pytest.raises(ValueError, match="Fill") as caught:
            dnmf.fit_symmetric(gaps, 2)
        assert "mask=" not in str(caught.value)


NAMES = ["=SUM(A1)", "<b>x</b>", 'a,"b"', "row", *(f"SBS{k}" for k in range(4, 78))]


@pytest.mark.parametrize(
    ("r", "loss"), [(78, "frobenius"), (78, "kl"), (80, "frobenius"), (80, "kl")]
)
def test_known_profiles_may_outnumber_the_rows(r, loss):
    rng = np.random.default_rng(0)
    known = pd.DataFrame(rng.dirichlet([0.1] * 96, 78), NAMES).add_prefix("c")
    W = 1000 * rng.random((20, 78)) * (rng.random((20, 78)) < 0.06)
    result = dnmf.fit(
        pd.DataFrame(W, columns=NAMES) @ known, r, fixed=known, loss=loss, max_iter=30
    )
    assert result.component_names[3:5] == ["row (2)", "SBS4"]
    assert result.component_names[78:] == ["component_78", "component_79"][: r - 78]
    assert result.relative_error < 0.01
    if r == 78:
        np.testing.assert_allclose(result.W, W, atol=0.5)


def test_known_profiles_keep_their_names_everywhere(run, tmp_path):
    known, names = FRAME[:3].set_axis(NAMES[:3]), [*NAMES[:3], "component_3"]
    cells = FRAME.set_axis([f"cell {i}" for i in range(120)])
    model = dnmf.fit(cells, 4, fixed=known, max_iter=5, output=tmp_path / "m")
    later = dnmf.load(tmp_path / "m"), model.update(cells[:9]), dnmf.fit(cells, 4, fixed=model)
    assert [each.component_names for each in later] == [names] * 3
    assert list(model.to_pandas()[0].columns) == list(model.to_pandas()[1].index) == names
    model.annotate(adata := anndata.AnnData(cells))
    assert adata.uns["nmf"]["component_names"] == names
    assert dnmf.plot.spectra(model).axes[1].get_title() == names[1]
    estimator = dnmf.NMF(4, fixed=known, max_iter=5, tol=0).fit(cells)
    assert list(estimator.get_feature_names_out()) == [*names[:3], "nmf3"]
    assert json.loads(run("show", tmp_path / "m", "--json")[1])["component_names"] == names
    assert "<b>x</b>: g" in run("show", tmp_path / "m")[1]
    run("export", tmp_path / "m", "-o", tmp_path / "out")
    assert list(pd.read_csv(tmp_path / "out/W.csv").columns) == ["row", "'=SUM(A1)", *names[1:]]
    model.report(tmp_path / "page.html")
    for page in ((tmp_path / "page.html").read_text(), model._repr_html_()):
        assert ("&lt;b&gt;x" in page, "<b>x" in page) == (True, False)
