"""The ids that go in come out, so that scores can be joined to their source."""

import datetime

import numpy as np
import pandas as pd
import pytest
from test_read_columns import KINDS

import dnmf

TEXTS = [f"alpha beta w{i % 3} x{i % 2}" for i in range(12)]
IDS = np.arange(12) * 7 % 12 + 900
VALUES = {f"s{j}": np.random.default_rng(j).integers(0, 9, 12) for j in range(3)}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [{"text": TEXTS}, VALUES], ids=["corpus", "table"])
def test_a_whole_number_id_can_be_merged(kind, columns):
    frame = pd.DataFrame({"id": IDS, **columns})
    model = dnmf.fit(KINDS[kind](frame), 2)
    assert model.row_names == list(map(str, IDS))
    assert len(frame.merge(model.to_pandas()[0].reset_index(), on="id")) == 12


@pytest.mark.parametrize(
    "ids",
    [
        pd.Series(IDS, dtype="int32"),
        pd.Series(IDS.astype(str)),
        pd.Series([None, *IDS[1:]], dtype="float64"),
        pd.Series(pd.date_range("2024-03-30", periods=12, tz="Europe/Rome")),
        pd.Series([datetime.date(2024, 1, day + 1) for day in range(12)]),
    ],
    ids=["int32", "digits", "gaps", "times", "dates"],
)
def test_parquet_gets_the_column_back_beside_row(ids, run):
    pd.DataFrame({"key": ids, "text": TEXTS}).to_parquet("a.parquet")
    reading = "--field", "text", "--label-column", "key"
    lines = [
        ("convert", "a.parquet", *reading, "-o", "a.zarr"),
        ("fit", "a.zarr", "-r", 2, "-o", "model"),
        ("export", "model", "-o", ".", "--format", "parquet", "--usages"),
        ("transform", "model", "a.parquet", "-o", "scores.parquet"),
        ("transform", "model", "a.parquet", "-o", "scores.csv"),
        ("recommend", "model", "-n", 1, "-o", "best.parquet"),
    ]
    assert [run(*words)[0] for words in lines] == [0] * len(lines)
    for name in ("W", "usages", "scores", "best"):
        table = pd.read_parquet(f"{name}.parquet")
        pd.testing.assert_series_equal(table["key"], pd.read_parquet("a.parquet")["key"])
        assert list(table["row"]) == dnmf.load("model").row_names
    assert list(pd.read_csv("scores.csv")) == ["row", "component_0", "component_1"]


def test_records_triplets_and_padded_numbers(tmp_path):
    def index(source, **options):
        return dnmf.fit(dnmf.read(source, **options), 1).to_pandas()[0].index

    for ids in (IDS.tolist(), list(map(str, IDS))):
        records = pd.DataFrame({"id": ids, "text": TEXTS})
        records.to_json("a.jsonl", orient="records", lines=True)
        for source in ("a.jsonl", records.to_dict("records")):
            assert (found := index(source, label_column="id")).tolist() == ids
            assert found.name == "id"
    ratings = pd.DataFrame({"user": [7, 3, 3], "item": list("abc"), "rating": [1, 2, 3]})
    pd.testing.assert_index_equal(index(ratings, format="triplets"), pd.Index([3, 7], name="user"))
    (tmp_path / "a.csv").write_text("id,a,b\n007,1,2\n12,3,1\n")
    assert index("a.csv").tolist() == ["007", "12"]
    assert index("a.csv", transpose=True).name is None


def test_an_update_has_the_ids_of_its_own_batch():
    model = dnmf.fit(pd.DataFrame({"id": IDS, "text": TEXTS}), 2)
    later = model.update(pd.DataFrame({"id": IDS[:5] + 50, "text": TEXTS[:5]}))
    assert later.to_pandas()[0].index.tolist() == list(IDS[:5] + 50)
    assert model.update(TEXTS[:7]).to_pandas()[0].index.tolist() == list(range(7))


def test_the_report_finds_the_top_documents_by_their_ids(tmp_path, run):
    frame = pd.DataFrame(
        {"id": IDS, "text": [f"<b>no{i}</b> " + t * 20 for i, t in enumerate(TEXTS)]}
    )
    model = dnmf.fit(dnmf.read(frame, weighting="tfidf"), 2, output="model")
    frame[::-1].to_parquet("a.parquet")
    assert run("report", "model", "-o", "1.html", "--data", "a.parquet")[0] == 0
    model.report("2.html", data=frame)
    top = model.top_rows(1)[0][0]
    for name in ("1.html", "2.html"):
        entry = (tmp_path / name).read_text("utf-8").partition(f"<bdi>{top}</bdi>")[2]
        entry = entry.partition("</li>")[0]
        assert f"<mark>no{model.row_names.index(top)}</mark>&lt;/b&gt; <mark>alpha" in entry
        assert entry.endswith(" …</q>")
    for wrong, words in (
        (TEXTS[:5], "has 5 documents"),
        (frame[:1], "lacks some"),
        (np.eye(3), "no text"),
    ):
        with pytest.raises(ValueError, match=words):
            model.report("3.html", data=wrong)
