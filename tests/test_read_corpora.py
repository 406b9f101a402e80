"""A corpus in every holder, its words, and what a model remembers of them."""

import gzip
import json
import logging
from pathlib import Path

import dask.bag
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.feature_extraction.text import CountVectorizer
from support import dense

import dnmf
from dnmf._formats.places import zstd
from dnmf._formats.readers import text
from dnmf._formats.readers.corpus import documents, tallies
from dnmf._inputs.matrices import Features, matched

WORDS = ["the", "River", "and", "floods", "naïve", "bakers", "knead", "dough", "rain", "valley"]
TEXTS = [
    " ".join(np.random.default_rng(seed).choice(WORDS, 8, p=np.arange(10, 0, -1) / 55))
    for seed in range(30)
]
TEXTS[2], TEXTS[5] = None, 'the "river",\nand\r\nrain'
IDS = [f"d{i}" for i in range(30)]
FRAME = pd.DataFrame({"stars": np.arange(30) % 3, "body": TEXTS, "key": IDS})
RECORDS = FRAME.to_dict("records")
JSON = "\n".join(map(json.dumps, RECORDS)).encode()


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(documents, "BLOCK_BYTES", 400)
    monkeypatch.setattr(tallies, "_TALLIED_AT_ONCE", 10)
    monkeypatch.setattr("dnmf._storage.scratch.IN_MEMORY_BYTES", 500)


def written(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def saved(name, write, **options):
    write(name, **options)
    return name


def assert_counts(found, texts=TEXTS, **options):
    vectorizer = CountVectorizer(**{"stop_words": ["the", "and"], **options})
    expected = vectorizer.fit_transform([each or "" for each in texts]).toarray()
    assert found.column_names == list(vectorizer.get_feature_names_out())
    np.testing.assert_array_equal(dense(found.data), expected)


HOLDERS = {
    "jsonl": lambda: written("a.jsonl", JSON),
    "zstd": lambda: written("a.jsonl.zst", zstd.compress(JSON[:700]) + zstd.compress(JSON[700:])),
    "json.gz": lambda: written("a.json.gz", gzip.compress(JSON)),
    "utf-16": lambda: written("a.jsonl", JSON.decode().encode("utf-16")),
    "json array": lambda: written("a.json", json.dumps(RECORDS, indent=1)),
    "csv": lambda: saved("a.csv", FRAME.to_csv),
    "tsv.gz": lambda: saved("a.tsv.gz", FRAME.to_csv, sep="\t", index=False),
    "parquet": lambda: saved("a.parquet", FRAME.to_parquet, row_group_size=4),
    "parquet folder": lambda: saved("parts", dd.from_pandas(FRAME, 3).to_parquet),
    "xlsx": lambda: saved("a.xlsx", FRAME.to_excel, index=False),
    "pandas": lambda: FRAME,
    "dask": lambda: dd.from_pandas(FRAME, 3),
    "bag": lambda: dask.bag.from_sequence(RECORDS, npartitions=3),
    "records": lambda: RECORDS,
    "arrow": lambda: pa.table(FRAME),
    "polars": lambda: pl.from_pandas(FRAME),
}


@pytest.mark.parametrize("make", HOLDERS.values(), ids=HOLDERS)
def test_a_column_of_any_table(make, client):
    source = make()
    here = dnmf.read(source, field="body", label_column="key")
    with client.as_current():
        there = dnmf.read(source, field="body", label_column="key")
    for found in (here, there):
        assert_counts(found)
        assert found.row_names == IDS


def test_bare_texts():
    series, bag = FRAME.set_index("key")["body"], dask.bag.from_sequence(TEXTS, npartitions=3)
    for source in (TEXTS, np.array(TEXTS), series, pa.array(TEXTS), pl.Series(TEXTS), bag):
        assert_counts(dnmf.read(source))
    assert_counts(dnmf.read(saved("a.csv", series.rename("text").to_csv, index=False)))
    assert dnmf.read(series).row_names == IDS
    W = dnmf.NMF(2).fit_transform(TEXTS)
    assert (type(W), W.shape) == (np.ndarray, (30, 2))
    with pytest.raises(ValueError, match="is a file. Name files with a pattern"):
        dnmf.read(["a.csv"])


@pytest.mark.parametrize("size", [1, 7, 64])
def test_ranges_of_bytes_give_each_line_once(size, monkeypatch):
    monkeypatch.setattr(documents, "BLOCK_BYTES", size)
    lines = ["naïve river", "é" * 40, "rain", "dough rain"]
    assert_counts(dnmf.read(written("a.txt", "\ufeff" + "\r\n \r\n".join(lines))), lines)


@pytest.mark.parametrize("sizes", [(1, 2), (2, 2), (2, 4)])
def test_ngrams(sizes):
    assert_counts(dnmf.read(TEXTS, ngram_range=sizes, min_df=2), ngram_range=sizes, min_df=2)


@pytest.mark.parametrize(
    ("document", "options", "expected"),
    [
        ("喝绿茶，雨。Go语言", {}, ["go", "喝绿", "绿茶", "语言", "雨"]),
        ("น้ำดีมาก", {}, ["าก", "ดีม", "น้ำ", "มา", "ำดี"]),
        ("我们 喜欢 计算机", {}, ["喜欢", "我们", "计算机"]),
        ("我们 计算机", {"character_pairs": True}, ["我们", "算机", "计算"]),
        ("喝绿茶，雨", {"character_pairs": False}, ["喝绿茶"]),
        ("کتاب\u200cها خوب\u200c", {}, ["خوب", "کتاب\u200cها"]),
        ("cut \ud83d short", {}, ["cut", "short"]),
    ],
)
def test_other_scripts(document, options, expected):
    for source in ([document], written("a.jsonl", json.dumps({"text": document}))):
        assert dnmf.read(source, **options).column_names == sorted(expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"body": "a"', "Line 31 is not JSON"),
        ('{"body": "a"} {"body": "b"}', "Line 31 is not JSON"),
        ('{"body": 5}', "Line 31 holds neither text nor null"),
        ("[1]", "Line 31 has no text"),
        ('{"body": "a", "x": ' + "[" * 600 + "]" * 600 + "}", "Line 31 nests beyond the limit"),
        ('{"body": "' + "a" * 6000 + '"}', "beyond the limit"),
    ],
    ids=range(6),
)
def test_a_bad_record_is_placed(line, message, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 2000)
    content = JSON + b"\n" + line.encode()
    for name in (written("a.jsonl", content), written("a.jsonl.gz", gzip.compress(content))):
        with pytest.raises(ValueError, match=f"{name}: .*{message}"):
            dnmf.read(name, field="body")


def test_a_fault_on_a_worker_names_its_shard(client):
    written("1.jsonl.zst", zstd.compress(JSON))
    written("2.jsonl.zst", zstd.compress(JSON)[:-20])
    with client.as_current(), pytest.raises(ValueError, match="2.jsonl.zst: It is cut short"):
        dnmf.read("*.zst", field="body")


def test_brackets_in_text_are_no_nesting_and_a_lacking_field_is_pointed_out():
    content = '{"text": "rain"}\n{}\n' + json.dumps({"text": '\\"' + "[" * 600})
    with pytest.warns(UserWarning, match="line 2, has no field 'text'"):
        assert dense(dnmf.read(written("a.jsonl", content)).data).tolist() == [[1], [0], [0]]


OPTIONS = [
    {},
    {"stop_words": "none"},
    {"stop_words": ["river"], "ngram_range": (1, 2), "weighting": "tfidf"},
    {"min_df": 8, "max_df": 0.7},
    {"max_features": 4, "weighting": "tfidf"},
    {"character_pairs": False},
]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_few_training_documents_get_their_rows_of_w(options):
    frame = FRAME.assign(body=FRAME["body"] + " 喝绿茶 rain")
    matrix = dnmf.read(frame, field="body", label_column="key", **options)
    fitted = dnmf.fit(matrix, 3, tol=0, max_iter=5)
    fitted.save("model")
    few, model, W = frame[1:5], dnmf.load("model"), np.asarray(fitted.W)
    np.testing.assert_allclose(fitted.transform(few), W[1:5], atol=1e-4)
    lines = saved("a.jsonl", few.to_json, orient="records", lines=True)
    for source in (
        list(few["body"]),
        lines,
        saved("a.csv", few.to_csv),
        dnmf.read(lines, field="body"),
    ):
        np.testing.assert_allclose(model.transform(source), W[1:5], atol=1e-4)
    np.testing.assert_allclose(model.transform(matrix), W, atol=1e-4)
    np.testing.assert_array_equal(model.transform(frame[2:3]), np.zeros((1, 3)))


def test_a_model_remembers_the_code_page():
    name = written("a.txt", "река течёт\nхлеб свежий\nрека".encode("cp1251"))
    model = dnmf.fit(dnmf.read(name, encoding="cp1251"), 2)
    for source in (name, written("b.txt", "река течёт\nхлеб свежий\nрека")):
        np.testing.assert_allclose(model.transform(source), model.W, atol=1e-4)


def test_a_converted_matrix_remembers_too(run):
    flags = "--field body --stop-words none --ngram-range 1,2 --weighting tfidf --min-df 3"
    assert run("convert", written("a.jsonl", JSON), "-o", "all", *flags.split())[0] == 0
    model = dnmf.fit("all", 3)
    np.testing.assert_allclose(model.transform(TEXTS[:4]), model.W[:4], atol=1e-4)
    run("convert", "a.jsonl", "-o", "plain", "--field", "body")
    with pytest.warns(UserWarning, match="differ in stop_words, ngram_range"):
        model.transform("plain")
    with pytest.raises(ValueError, match="TF-IDF weights, but the model was fitted to counts"):
        dnmf.fit("plain", 3).transform("all")


def test_a_matrix_whose_text_has_changed_is_not_counted_again():
    model = dnmf.fit(dnmf.read(TEXTS, stop_words=None), 3)
    early = dnmf.read(written("a.txt", "river floods"))
    written("a.txt", "knead dough")
    with pytest.warns(UserWarning, match="differ in stop_words"):
        W = model.transform(early)
    np.testing.assert_allclose(W, model.transform(["river floods"]), atol=1e-6)


def test_the_commands_prepare_text_as_the_model_did(run):
    flags = "--field body --stop-words none --min-df 8 --weighting tfidf --label-column key"
    run("fit", written("a.jsonl", JSON), "-r", 3, "-o", "model", *flags.split())
    model, few = dnmf.load("model"), saved("few.csv", FRAME[:2].to_csv, index=False)
    for repeated in ([], flags.split()):
        code, _, err = run("transform", "model", few, "-o", "W.csv", "--overwrite", *repeated)
        assert (code, "Read " in err.splitlines()[0], "Warning" in err) == (0, True, False)
        W = pd.read_csv("W.csv", index_col=0)
        assert list(W.index) == IDS[:2]
        np.testing.assert_allclose(W, model.W[:2], atol=1e-4)
    assert (
        "not with the given min_df" in run("transform", "model", few, "-o", "b", "--min-df", 2)[2]
    )
    run("fit", "a.jsonl", "-r", 3, "-o", "again", "--init", "model")
    np.testing.assert_array_equal(dnmf.load("again")._idf, model._idf)
    run("update", "model", written("new.txt", "river ale\n" * 8), "-o", "more")
    assert dnmf.load("more").column_names == [*model.column_names, "ale"]


def test_a_folder_of_shards_needs_only_the_field():
    Path("shards").mkdir()
    for number, part in enumerate((FRAME[:9], FRAME[9:])):
        part.to_json(f"shards/{number}.jsonl.gz", orient="records", lines=True)
    assert_counts(dnmf.read("shards", field="body"))


def features(matrix, text=True):
    names = matrix.column_names
    return Features(len(names), names, matrix._idf, matrix._text if text else None)


def test_a_start_has_the_models_words_unless_other_options_are_given():
    matrix = dnmf.read(TEXTS, weighting="tfidf", stop_words=None)
    model, new = dnmf.fit(matrix, 3), [*TEXTS[:9], "unheard"]
    for source in (new, dnmf.read(new)):
        again = dnmf.fit(source, 3, init=model)
        assert again.column_names == model.column_names
        np.testing.assert_array_equal(again._idf, matrix._idf)
    with pytest.warns(UserWarning, match="matched by label"):
        dnmf.fit(other := dnmf.read(new, stop_words=["the"]), 3, init=model)
    rows, columns = matched(other, features(matrix), "init")
    assert ("unheard" in rows.column_names, "the" in rows.column_names) == (True, False)
    assert (rows.text["weighting"], columns.min()) == ("tfidf", -1)


@pytest.mark.parametrize("read", [list, dnmf.read])
def test_an_update_adds_the_new_words_that_pass_the_models_limits(read):
    matrix = dnmf.read(TEXTS, weighting="tfidf", min_df=2)
    rows, columns = matched(read(["river once ale", "ale"]), features(matrix), "update")
    assert rows.column_names == [*matrix.column_names, "ale"]
    assert columns.tolist() == [*range(len(matrix.column_names)), -1]
    np.testing.assert_allclose(rows.idf, [*matrix._idf, np.log(33 / 3) + 1])
    np.testing.assert_allclose(np.linalg.norm(dense(rows.array), axis=1), 1, rtol=1e-6)


@pytest.mark.parametrize("purpose", ["transform", "init", "update"])
@pytest.mark.parametrize("read", [list, dnmf.read])
def test_a_model_that_does_not_tell_its_options_still_gets_its_words(read, purpose):
    texts = ["the river 喝绿茶", "the rain", "rain and river"]
    matrix = dnmf.read(texts, weighting="tfidf", stop_words=None, character_pairs=False)
    rows, columns = matched(read(texts[:2]), features(matrix, text=False), purpose)
    assert columns is None
    np.testing.assert_allclose(dense(rows.array), dense(matrix.data)[:2], rtol=1e-6)


def test_the_log_tells_what_was_read(caplog):
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.read(saved("a.parquet", FRAME.to_parquet), field="body", label_column="key")
    assert caplog.messages[0].endswith(
        "a.parquet as a corpus in parquet: 30 x 8; text from 'body'; rows named by 'key'; "
        "left out 'stars'."
    )


def test_a_stored_corpus_keeps_opening():
    matrix = dnmf.read(Path(__file__).parent / "stored" / "matrix-1-text")
    assert matrix.column_names == ["rain", "river", "the", "the rain", "the river"]
    model = dnmf.fit(matrix, 2)
    np.testing.assert_allclose(model.transform(["The river"]), model.W[:1], atol=1e-5)
