"""Folders with manifests, files that are known by their contents, and frames' own indexes."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from support import dense

import dnmf

TEXTS = ["river rain", "bread oven", "violin bow", "rain flood", "oven baker", "cello bow"]
FRAME = pd.DataFrame({"text": TEXTS})
NUMBERS = pd.DataFrame(np.arange(18.0).reshape(6, 3) % 5 + 0.5, columns=list("abc"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def written(name, content=""):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(content)
    return name


def saved(name, write, **options):
    write(name, **options)
    return name


HOLDERS = {
    "pandas": lambda frame: frame,
    "dask": lambda frame: dd.from_pandas(frame, 2, sort=False),
    "arrow": pa.Table.from_pandas,
    "parquet": lambda frame: saved("a.parquet", frame.to_parquet, row_group_size=2),
    "dask's parquet": lambda frame: saved("a", dd.from_pandas(frame, 2, sort=False).to_parquet),
    "feather": lambda frame: saved("a.arrow", lambda name: pa.feather.write_feather(frame, name)),
}


@pytest.mark.parametrize(
    "rows", [slice(3, None), slice(None, None, 2), [1, 2, 5], slice(None)], ids=str
)
@pytest.mark.parametrize("frame", [FRAME, NUMBERS], ids=["text", "numbers"])
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_a_frames_index_comes_out_as_it_went_in(hold, frame, rows):
    result = dnmf.fit(hold(frame.iloc[rows]), 2, max_iter=1, tol=0)
    pd.testing.assert_index_equal(result.to_pandas()[0].index, frame.index[rows], exact=False)
    assert (result.row_names is None) == (rows == slice(None))


def test_an_index_that_begins_again_in_each_partition_names_nothing():
    for frame in (FRAME, NUMBERS):
        assert dnmf.read(dd.from_pandas(frame, 2).reset_index(drop=True)).row_names is None


@pytest.mark.parametrize("repeat", [1, 150])
def test_ids_are_kept_wherever_they_repeat(repeat):
    ids = np.arange(1000, 1200)
    ids[repeat] = ids[0]
    W = dnmf.fit(pd.DataFrame({"id": ids, "text": TEXTS[:4] * 50}), 2).to_pandas()[0]
    assert (W.index.name, list(W.index)) == ("id", list(ids))


def test_a_manifest_decides_what_is_in_its_folder():
    dd.from_pandas(pd.concat([FRAME, FRAME], ignore_index=True), 3).to_parquet("dask")
    dd.from_pandas(FRAME, 2).to_parquet("dask", write_metadata_file=True)
    assert dnmf.read("dask").data.shape[0] == 6
    Path("dask/part.1.parquet").unlink()
    with pytest.raises(ValueError, match="lists part.1.parquet, which is not there"):
        dnmf.read("dask")
    written("hub/dataset_info.json", "{}")
    written("hub/state.json", json.dumps({"_data_files": [{"filename": "data-0-of-1.arrow"}]}))
    for name in ("data-0-of-1.arrow", "data-0-of-2.arrow"):
        pa.feather.write_feather(FRAME, f"hub/{name}")
    assert dnmf.read("hub").data.shape[0] == 6


def test_a_spark_stream_has_only_the_files_that_it_committed():
    for batch, name in enumerate(("day=1/a b.parquet", "day=2/c.parquet", "day=2/lost.parquet")):
        FRAME.to_parquet(written(f"out/{name}"))
        record = json.dumps({"path": f"hdfs://x/{name}".replace(" ", "%20"), "action": "add"})
        written(f"out/_spark_metadata/{batch if batch < 2 else '.2.tmp'}", f"v1\n{record}")
    assert [dnmf.read(name).data.shape[0] for name in ("out", "out/day=2")] == [12, 6]


@pytest.mark.parametrize("rest", [slice(2, None), [2, 3, 5]], ids=str)
def test_a_named_index_may_begin_plainly_in_the_first_shard(rest):
    frame = FRAME.rename_axis("doc")
    frame[:2].to_parquet("1.parquet")
    frame.iloc[rest].to_parquet("2.parquet")
    assert dnmf.read("*.parquet").row_names == ["0", "1", *map(str, frame.index[rest])]


def test_a_stale_description_of_an_index_is_not_believed():
    table = pa.Table.from_pandas(FRAME[3:])
    for changed in (table.filter([True, False, True]), pa.concat_tables([table, table])):
        pa.feather.write_feather(changed, "a.arrow")
        found = dnmf.read("a.arrow")
        assert (found.data.shape[0], found.row_names) == (len(changed), None)


@pytest.mark.parametrize(
    ("mark", "folder", "name"),
    [
        ("t/_delta_log/0.json", "t/year=1/day=2", "Delta"),
        ("t/metadata/v1.metadata.json", "t/data", "Iceberg"),
        ("t/metadata/v1.metadata.json", "t/data/year=1", "Iceberg"),
        ("t/.hoodie/hoodie.properties", "t", "Hudi"),
    ],
)
def test_a_table_whose_log_is_not_read_is_refused(mark, folder, name):
    written(mark)
    Path(folder).mkdir(parents=True, exist_ok=True)
    FRAME.to_parquet(f"{folder}/part.parquet")
    with pytest.raises(ValueError, match=f"{name} table"):
        dnmf.read(folder)
    assert dnmf.read(f"{folder}/*.parquet").data.shape[0] == 6


def test_shards_are_known_by_their_contents_or_by_their_job():
    for number, texts in enumerate((TEXTS[:3], TEXTS[3:])):
        written(f"wiki/AA/wiki_0{number}", "\n".join(json.dumps({"text": t}) for t in texts))
        written(f"spark/part-0000{number}.txt", "\n".join(texts))
    written("spark/_SUCCESS")
    written("spark/part-00002.txt")
    for folder in ("wiki", "spark"):
        np.testing.assert_array_equal(dense(dnmf.read(folder).data), dense(dnmf.read(TEXTS).data))
    assert dnmf.read("wiki", format="text").data.shape[0] == 2


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("WARC/1.0\r\nWARC-Type: conversion\r\n\r\nriver rain\r\n", "web archive"),
        ("doc1 river rain:4\ndoc2 bread:3 rain\n", "Vowpal Wabbit"),
        ("1 |words river:2 rain\n-1 |words oven:0.5\n", "Vowpal Wabbit"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_name(content, name):
    for source in (written("in/a.txt", content), "in"):
        with pytest.raises(ValueError, match=name):
            dnmf.read(source)
    assert dnmf.read("in/a.txt", format="text").data.shape[0] > 1


def test_prose_with_colons_is_text():
    assert (
        dnmf.read(written("a.txt", "Read John 3:16 at 10:30\nsee main.c:12, or not.\n")).data.shape[
            0
        ]
        == 2
    )


EDGES = [(1, 2, 3), (2, 3, 1), (3, 4, 7), (1, 4, 2)]


@pytest.mark.parametrize(
    ("top", "line", "is_weighted"),
    [
        ("", "{} {} {{'color': 'red', 'weight': {}}}", True),
        ("", "{},{},{{'weight': np.float64({}.0)}}", True),
        ("", "{} {} {{}}", False),
        ("% sym unweighted\n% 4 4 4\n", "{} {}", False),
        ("% sym positive\n% 4 4 4\n", "{} {} {} 1100000000", True),
        ("% sym positive\n", "{}\t{}\t{}", True),
        ("", "{} {} 108204096{}", False),
        ("a,b,created\n", "{},{},143322133200{}", False),
        ("", "{} {} {}\t97", True),
    ],
)
def test_edge_lists(top, line, is_weighted):
    name = written("edges", top + "".join(line.format(*edge) + "\n" for edge in EDGES))
    found, expected = dnmf.read(name, format="edges"), np.zeros((4, 4))
    for i, j, weight in EDGES:
        expected[i - 1, j - 1] = expected[j - 1, i - 1] = weight if is_weighted else 1
    assert found.row_names == ["1", "2", "3", "4"]
    np.testing.assert_array_equal(dense(found.data), expected)


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        ("1 2 {'weight': 3}\n2 3 {}\n", (3, 3)),
        ("% sym unweighted\n1 2\n2 3\n", (3, 3)),
        ("% bip positive\n1 2 5\n1 3 1\n", (1, 2)),
    ],
)
def test_a_graph_that_says_what_it_is_needs_no_format(content, shape):
    assert dnmf.read(written("graph", content)).data.shape == shape


def test_a_time_among_a_bare_matrixs_values_is_pointed_out():
    with pytest.warns(UserWarning, match="column '2' is read as values"):
        dnmf.read(written("a.txt", "1 2 1082040961\n2 3 1082041938\n"))
    assert dnmf.read(written("b.txt", "1082040961 1082041938\n" * 2)).data.shape == (2, 2)


def test_the_advice_for_mallets_lines_works():
    line = "{}\t{}\tThe {} is here on this day, and it stays for long.\n".format
    name = written("a.tsv", "".join(line(i, "ab"[i % 2], TEXTS[i % 6]) for i in range(60)))
    with pytest.raises(ValueError, match="For a corpus, pass field=2"):
        dnmf.read(name)
    assert dnmf.read(name, field=2).data.shape == (60, 12)


def test_a_table_of_tokens_is_a_corpus():
    frame = pd.DataFrame({"id": [4, 5], "words": [["New York", "a"], ["C++"]]})
    for source in (frame, saved("a.parquet", frame.to_parquet)):
        assert dnmf.read(source).column_names == ["C++", "New York", "a"]


@pytest.mark.parametrize(("value", "expected"), [(789_000_000, 789_000_000), (791_000_000, 1)])
def test_only_a_value_that_could_be_a_clocks_is_a_time(value, expected):
    found = dnmf.read(written("a.csv", f"user,item,amount\n1,2,{value}\n"), format="triplets")
    assert dense(found.data).tolist() == [[expected]]


def test_a_percent_sign_may_begin_a_header():
    assert dnmf.read(written("b.txt", "%GC len\n1 2\n3 4\n")).column_names == ["%GC", "len"]
    assert dnmf.read(written("a.csv", "% cover,depth\n1,2\n3,4\n")).column_names == [
        "% cover",
        "depth",
    ]


def test_quotes_with_a_backslash():
    rows = 'id,text\n1,"he said \\"rain, then flood\\" today"\n2,bread dough\n'
    found = dnmf.read(written("a.csv", rows), field="text")
    assert found.column_names == ["bread", "dough", "flood", "rain", "said", "today"]
    plain = dnmf.read(written("b.csv", 'id,text\n1,"in c:\\"\n2,"rain, too"\n'), field="text")
    assert plain.row_names == ["1", "2"]
    with pytest.raises(ValueError, match="Line 202.*such quotes doubled"):
        dnmf.read(written("c.csv", rows.replace("\n", "\n" + "0,rain\n" * 200, 1)), field="text")


def test_sparks_vectors_are_the_matrix():
    vectors = [
        {"type": 0, "size": 5, "indices": [0, 3], "values": [1.0, 2.0]},
        {"type": 1, "size": None, "indices": None, "values": [0.0, 4, 0, 0, 5]},
        {"type": 0, "size": 5, "indices": [], "values": []},
    ]
    frame = pd.DataFrame({"id": [1, 2, 3], "stars": [5, 1, 3], "features": vectors})
    for source in (frame, saved("a.parquet", frame.to_parquet)):
        found = dnmf.read(source)
        assert dense(found.data).tolist() == [[1, 0, 0, 2, 0], [0, 4, 0, 0, 5], [0] * 5]
        assert found.row_names == ["1", "2", "3"]


def test_the_footer_of_many_row_groups_is_read_once(monkeypatch):
    monkeypatch.setattr("dnmf._formats.readers.corpus.documents.BLOCK_BYTES", 50)
    footers, opened = [], pa.parquet.ParquetFile

    def noted(source, metadata, **options):
        footers.append(metadata is None)
        return opened(source, metadata=metadata, **options)

    monkeypatch.setattr(pa.parquet, "ParquetFile", noted)
    for texts in (TEXTS, TEXTS[::-1]):
        pd.DataFrame({"text": texts}).to_parquet("a.parquet", row_group_size=1)
        np.testing.assert_array_equal(
            dense(dnmf.read("a.parquet").data), dense(dnmf.read(texts).data)
        )
    assert sum(footers) == 2 < len(footers) / 4


@pytest.mark.parametrize("names", [["kind", "n"], [None, None]], ids=str)
@pytest.mark.parametrize("frame", [FRAME, NUMBERS], ids=["text", "numbers"])
@pytest.mark.parametrize("holder", ["pandas", "arrow", "parquet"])
def test_an_index_of_several_levels_comes_out_as_it_went_in(holder, frame, names):
    index = pd.MultiIndex.from_arrays([list("aabbcc"), [7, 8] * 3], names=names)
    dnmf.fit(HOLDERS[holder](frame.set_axis(index)), 2, max_iter=1, tol=0, output="model")
    W, H = dnmf.load("model").to_pandas()
    pd.testing.assert_index_equal(W.index, index)
    assert (W.shape[1], H.shape[1]) == (2, 9 if frame is FRAME else 3)


def test_levels_that_cannot_be_kept_are_no_obstacle():
    frame = NUMBERS.set_axis(pd.MultiIndex.from_product([[0, 1], [0, 1, 2]], names=["row", "col"]))
    assert dnmf.fit(frame, 2).to_pandas()[0].index[1] == "(0, 1)"
    assert dnmf.read(frame, transpose=True).data.shape == (3, 6)


def test_long_ids_with_a_gap_stay_apart():
    ids = pd.array([None, *range(2**60, 2**60 + 5)], "Int64")
    W = dnmf.fit(dnmf.read(FRAME.assign(id=ids), field="text", label_column="id"), 2).to_pandas()[0]
    pd.testing.assert_extension_array_equal(W.index.array, ids)


def test_the_csv_that_pandas_writes_by_default_has_a_header():
    FRAME.assign(kind=list("abcdef"))[2:].to_csv("a.csv")
    assert dnmf.read("a.csv", keep="kind").row_names == ["2", "3", "4", "5"]


def test_a_kept_number_does_not_make_a_corpus_a_matrix():
    assert dnmf.read(FRAME.assign(stars=range(6)), keep="stars").data.shape == (6, 9)
