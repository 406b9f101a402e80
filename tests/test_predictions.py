"""`predict` and `recommend`, against the dense product."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import chunked, corpus, dense, stars

import dnmf

pytestmark = pytest.mark.filterwarnings(
    "ignore:Nothing is observed", "ignore::dnmf.ConvergenceWarning"
)

A = stars(150, 300)[0].astype(float)
USERS, ITEMS = [str(1000 - i) for i in range(150)], ["=cmd", *(f"film {j}" for j in range(299))]
LABELLED = dnmf.Matrix(A, USERS, ITEMS)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("dnmf._model.predictions._ROWS_AT_ONCE", 64)
    monkeypatch.setattr("dnmf._model.predictions._TILE", (24, 128))


@pytest.fixture(scope="module")
def model():
    return dnmf.fit(LABELLED, 4, mask="unlisted", max_iter=10)


def best(result, count, listed):
    product = np.where(listed, -1, dense(result.W) @ result.H)
    order = np.argsort(-product, axis=1, kind="stable")[:, :count]
    names = result.column_names or range(product.shape[1])
    return [[names[j] for j in top if row[j] >= 0] for row, top in zip(product, order, strict=True)]


def assert_as_good(found, expected, result):
    """Columns with nothing observed are all but equal, so round-off may swap them."""
    product = pd.DataFrame(dense(result.W) @ result.H, columns=result.column_names)
    for (_, row), ours, theirs in zip(product.iterrows(), found, expected, strict=True):
        assert len(set(ours)) == len(theirs)
        np.testing.assert_allclose(row[ours], row[theirs], rtol=1e-6)


def test_predictions_go_by_label_or_by_number(model, client):
    product, (i, j) = (
        dense(model.W) @ model.H,
        np.random.default_rng(0).integers(150, size=(2, 400)),
    )
    items = pd.Series(ITEMS)[j]
    for users in (np.array(USERS)[i], 1000 - i, 1000.0 - i):
        np.testing.assert_allclose(model.predict(users, items), product[i, j])
    np.testing.assert_allclose(model.predict("999", ITEMS), product[1])
    assert model.predict([], []).shape == (0,)
    for plain in (
        dnmf.fit(A, 3, max_iter=2),
        dnmf.fit(chunked(A, 40), 3, max_iter=2, client=client),
    ):
        np.testing.assert_allclose(plain.predict(i, j), (dense(plain.W) @ plain.H)[i, j], atol=1e-9)
    for rows, columns, words in [
        ([150], [0], "0 to 149"),
        ([0], [-1], "0 to 299"),
        ([0, 1], [0, 1, 2], "pairs"),
    ]:
        with pytest.raises(ValueError, match=words):
            plain.predict(rows, columns)
    with pytest.raises(ValueError, match="1 row.* not in the model \\(3\\)"):
        model.predict([1000, 3], "film 1")


@pytest.mark.parametrize("count", [1, 10, 1000])
def test_recommendations_leave_out_what_is_listed(model, count):
    assert_as_good(model.recommend(count), best(model, count, False), model)
    found = model.recommend(count, exclude=LABELLED)
    assert_as_good(found, best(model, count, A.toarray() > 0), model)
    assert not any(A[i, ITEMS.index(item)] for i in (0, 70, 149) for item in found[i])


def test_exclude_is_matched_by_label_and_may_be_in_any_form(model, client):
    frame = pd.DataFrame(A.toarray(), USERS, ITEMS).replace(0, np.nan)
    listed = frame.notna().to_numpy().copy()
    listed[:20], listed[:, :5] = False, False
    zeros = scipy.sparse.csr_array((np.zeros(listed.sum()), listed.nonzero()), A.shape)
    for exclude in (
        frame.iloc[:19:-1, :4:-1].assign(unknown=1.0),
        zeros,
        listed,
        listed * 4.0,
        chunked(scipy.sparse.csr_array(listed * 1.0), (37, 100)),
    ):
        found = model.recommend(5, exclude=exclude, client=client)
        assert_as_good(found, best(model, 5, listed), model)
    with pytest.raises(ValueError, match="`exclude` has shape"):
        model.recommend(exclude=A[:9])
    with pytest.raises(ValueError, match="No row of `exclude`"):
        model.recommend(exclude=frame.rename(index="u{}".format))
    with pytest.raises(ValueError, match="count"):
        model.recommend(0)


def test_an_h_in_blocks_is_not_expanded(cramped):
    result = dnmf.fit(B := corpus(200), 6)
    found, predicted = result.recommend(3, exclude=B), result.predict([0, 199], [7000, 0])
    assert not isinstance(vars(result)["H"], np.ndarray)
    assert_as_good(found, best(result, 3, B.toarray() > 0), result)
    np.testing.assert_allclose(predicted, (result.W @ result.H)[[0, 199], [7000, 0]])


def test_the_commands_write_tables(model, run, tmp_path):
    model.save(saved := tmp_path / "model")
    rows, columns = A.nonzero()
    table = pd.DataFrame({"user": 1000 - rows, "item": np.array(ITEMS)[columns], "rating": A.data})
    table.to_csv(tmp_path / "ratings.csv", index=False)
    words = (
        "recommend",
        saved,
        "-n",
        3,
        "--exclude",
        tmp_path / "ratings.csv",
        "--format",
        "triplets",
    )
    code, answer, _ = run(*words, "-o", tmp_path / "best.parquet", "--json")
    assert (code, json.loads(answer)["recommendations"]) == (0, 450)
    assert "finished already" in run(*words, "-o", tmp_path / "best.parquet")[1]
    found = pd.read_parquet(tmp_path / "best.parquet")
    assert (found["row"].tolist(), found["rank"].tolist()) == (
        list(np.repeat(USERS, 3)),
        [1, 2, 3] * 150,
    )
    assert found["column"].to_numpy().reshape(-1, 3).tolist() == model.recommend(
        3, exclude=LABELLED
    )
    np.testing.assert_allclose(found["prediction"], model.predict(found["row"], found["column"]))

    pairs = table.iloc[[0, 500, 7, 0]].assign(item=["=cmd", "film 2", "film 0", "=cmd"])
    pairs.to_parquet(tmp_path / "pairs.parquet", index=False)
    pairs[["item", "user"]].to_csv(tmp_path / "pairs.csv", index=False)
    for name in ("pairs.parquet", "pairs.csv"):
        assert run("predict", saved, tmp_path / name, "-o", tmp_path / f"{name}.csv")[0] == 0
        found = pd.read_csv(tmp_path / f"{name}.csv")
        assert found["column"].tolist() == ["'=cmd", "film 2", "film 0", "'=cmd"]
        np.testing.assert_allclose(found["prediction"], model.predict(pairs["user"], pairs["item"]))
    assert run("recommend", saved, "-o", tmp_path / "best.xlsx")[0] == 2
    assert run("recommend", saved, "--format", "triplets", "-o", tmp_path / "other.csv")[0] == 2
