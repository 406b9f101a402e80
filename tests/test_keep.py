"""`keep=`: columns that go beside the rows, with their types."""

import datetime
import decimal
import glob
import pickle
import shutil

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dnmf
from dnmf._formats.places import Place
from dnmf._formats.readers.corpus import corpus, documents
from dnmf._formats.stored import converted

N = 24
KEPT = pd.DataFrame(
    {
        "date": pd.date_range("2020-01-01", periods=N, freq="36h", unit="us"),
        "zoned": pd.date_range("2020-01-01", periods=N, tz="Europe/Oslo").insert(3, pd.NaT)[:N],
        "source": pd.Categorical(["=b", "a", None] * 8, ["c", "=b", "a"], ordered=True),
        "stars": np.arange(N, dtype="i1"),
        "price": [0.5, np.nan] * 12,
        "is new": [True, False] * 12,
        "a/b": ["007", None, "é"] * 8,
        "wait": pd.to_timedelta(np.arange(N), "s"),
        "day": [datetime.date(2020, 1, 1 + i) for i in range(N)],
        "sum": [decimal.Decimal(f"{i}.50") for i in range(N)],
    }
)
NAMES = list(KEPT)
VALUES = pd.DataFrame(np.random.default_rng(0).random((N, 4)), columns=list("wxyz"))
FRAME = KEPT.assign(id=range(100, 100 + N), text=[f"rain w{i % 5} w{i % 3}" for i in range(N)])


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(documents, "BLOCK_BYTES", 100)
    monkeypatch.setattr(corpus, "_FETCHED_BYTES", 0)


def parquet(frame=FRAME):
    frame[:10].to_parquet("1.parquet", row_group_size=4, index=False)
    frame[10:].to_parquet("2.parquet", index=False)
    return "[12].parquet"


def assert_kept(table, expected=KEPT):
    expected = pa.table(expected).to_pandas()
    pd.testing.assert_frame_equal(table[list(expected)].reset_index(drop=True), expected)


HOLDERS = {
    "parquet": parquet,
    "pandas": lambda frame: frame,
    "arrow": pa.table,
    "dask": lambda frame: dd.read_parquet(sorted(glob.glob(parquet(frame)))),
}


@pytest.mark.parametrize(
    "frame", [FRAME, pd.concat([VALUES, KEPT], axis=1)], ids=["text", "numbers"]
)
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_columns_come_out_as_they_went_in(hold, frame):
    result = dnmf.fit(
        dnmf.read(hold(frame), keep=NAMES, **{"field": "text"} if "text" in frame else {}), 2
    )
    result.save("model")
    assert "text" in frame or result.column_names == list("wxyz")
    for model in (result, dnmf.load("model"), pickle.loads(pickle.dumps(result))):
        W = model.to_pandas()[0]
        assert list(W) == ["component_0", "component_1", *NAMES]
        assert_kept(W)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.slow
def test_through_the_commands_and_the_workers(run, client, many, monkeypatch):
    monkeypatch.setattr("dnmf._formats.labels.AT_ONCE", 5 if many else 100)
    monkeypatch.setattr("dnmf._formats.stored.frames._HEIGHT", 7)
    where, flags = (
        ["--scheduler", client.scheduler.address],
        ["--field=text", "--keep", ",".join(NAMES)],
    )
    assert run("convert", parquet(), "-o", "matrix", *flags, *where)[0] == 0
    assert run("fit", parquet(), "-r", 2, "-o", "direct", *flags, *where)[0] == 0
    run("fit", "matrix", "-r", 2, "-o", "converted")
    run("update", "direct", parquet(), "-o", "updated", *where)
    for name in ("direct", "converted", "updated"):
        assert_kept(W := dnmf.load(name).to_pandas()[0])
        assert list(W.index) == list(FRAME["id"])
    run("export", "direct", "-o", "tables", "--format", "parquet")
    for output in ("scores.parquet", "scores.csv", "scores"):
        assert run("transform", "direct", parquet(), "-o", output, *where)[0] == 0
    assert_kept(pd.read_parquet("scores.parquet"))
    assert_kept(pd.read_parquet("tables/W.parquet"))
    assert_kept(dnmf.read("scores")._kept.whole().to_pandas())
    assert list(pd.read_csv("scores.csv")["source"][:2]) == ["'=b", "a"]
    obs = anndata.read_zarr("matrix").obs
    assert list(obs.index) == list(map(str, FRAME["id"]))
    assert_kept(obs, KEPT[["source", "stars", "price", "is new"]])


def test_text_that_has_no_types_gets_those_that_all_its_cells_fit():
    frame = FRAME[["text", "date", "day", "stars", "price", "is new", "a/b"]].assign(
        zip=["01234"] + ["5"] * (N - 1), late=["1"] * (N - 1) + ["x"]
    )
    frame.to_csv("a.csv", index=False)
    names = list(frame)[1:]
    found = dnmf.read("a.csv", field="text", keep=names)._kept.whole().to_pandas()
    assert_kept(found, frame[names].astype({"stars": "i8"}).fillna({"a/b": ""}))
    frame.assign(day=frame["day"].astype(str)).to_json(
        "a.jsonl", orient="records", lines=True, date_format="iso"
    )
    for source in ("a.jsonl", frame.to_dict("records")):
        found = dnmf.read(source, keep=names)._kept.whole().to_pandas()
        assert_kept(found, frame[names].astype({"stars": "i8"}))


def test_polars():
    frame = pl.DataFrame(
        {"text": ["rain", "river"], "kind": pl.Series(["a", "b"], dtype=pl.Categorical)}
    )
    assert dnmf.read(frame, keep="kind")._kept.whole()["kind"].to_pylist() == ["a", "b"]


def test_columns_of_obs():
    obs = KEPT[["source", "stars", "price", "is new"]].assign(
        count=pd.array([1, None] * 12, "Int64")
    )
    adata = anndata.AnnData(VALUES.to_numpy(), obs.set_axis([f"c{i}" for i in range(N)]))
    adata.write_h5ad("a.h5ad")
    adata.write_zarr("a.zarr")
    for source in (adata, "a.h5ad", "a.zarr", anndata.read_h5ad("a.h5ad", backed="r")):
        W = dnmf.fit(dnmf.read(source, keep=list(obs)), 2).to_pandas()[0]
        assert_kept(W, obs)
        with pytest.raises(ValueError, match="obs has no column 'batch'.*'source'"):
            dnmf.read(source, keep=["batch"])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (FRAME, {"keep": ["when"]}, "no column 'when' for `keep`"),
        (FRAME.assign(tags=[["a"]] * N), {"keep": ["tags"]}, "only text, numbers"),
        (FRAME.assign(mixed=[1, "a"] * 12), {"keep": ["mixed"]}, "one type"),
        (FRAME.assign(row=1), {"keep": ["row"]}, "Rename it"),
        (FRAME, {"keep": ["date"], "transpose": True}, "`transpose`"),
    ],
)
def test_what_cannot_be_kept_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        dnmf.read(source, field="text", **options)


def test_a_field_that_no_record_has_is_pointed_out():
    with pytest.warns(UserWarning, match="No row has a value for 'when'"):
        dnmf.read([{"text": "rain"}], keep=["when"])


def test_a_kept_column_is_a_value_only_if_columns_names_it():
    assert dnmf.read(VALUES, columns="w,x", keep="w").column_names == ["w", "x"]
    assert dnmf.read(VALUES, columns="*", keep="w").column_names == ["x", "y", "z"]


def test_long_ids_with_gaps_stay_exact():
    ids = pd.array([2**60 + 1, None] * 12, "Int64")
    W = dnmf.fit(dnmf.read(VALUES.assign(key=ids), keep="key"), 2).to_pandas()[0]
    pd.testing.assert_extension_array_equal(W["key"].array, ids)


def test_a_batch_without_the_kept_columns_does_not_make_the_model_forget_them():
    model = dnmf.fit(dnmf.read(FRAME, field="text", keep="stars"), 2).update(["rain w1"] * 3)
    assert list(model.update(FRAME).to_pandas()[0]["stars"]) == list(range(N))


def test_a_large_converted_matrix_leaves_its_kept_columns_on_disk(monkeypatch):
    monkeypatch.setattr("dnmf._formats.readers.annotated.AT_ONCE", 5)
    monkeypatch.setattr("dnmf._formats.stored.frames._HEIGHT", 10)
    converted.write(Place.of("matrix"), dnmf.read(FRAME, field="text", keep=NAMES))
    matrix = dnmf.read("matrix")
    assert matrix._kept.is_lazy
    result = dnmf.fit(matrix, 2, output="model")
    shutil.rmtree("matrix")
    assert_kept(result.to_pandas()[0])
