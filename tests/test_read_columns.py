"""The one rule for a table's columns, in every kind of table; and triplets."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reader_support import assert_fits
from support import dense

import dnmf
from dnmf._formats.readers.tables import delimited

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = {"s1": [5, 0, 3, 1], "s2": [0, 7, 3, 0], "s3": [2, 1, 0, 9]}
VALUES = np.transpose(list(COUNTS.values())).tolist()
GENES, NUMBERS = ["GA1", "GB2", "GC3", "GD4"], [901, 17, 5500, 42]
PROSE = ["river floods valley", "bakers knead dough", "rain swells river", "fresh bread"]


def file(name, write):
    def held(frame):
        write(frame, name, index=False)
        return name

    return held


KINDS = {
    "csv": file("a.csv", pd.DataFrame.to_csv),
    "xlsx": file("a.xlsx", pd.DataFrame.to_excel),
    "parquet": file("a.parquet", pd.DataFrame.to_parquet),
    "pandas": lambda frame: frame,
    "dask": lambda frame: dd.from_pandas(frame, 1),
    "arrow": pa.table,
    "polars": pl.from_pandas,
}


@pytest.fixture(params=KINDS)
def read(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(table, **options):
        found = dnmf.read(KINDS[request.param](pd.DataFrame(table)), **options)
        return dense(found.data).tolist(), found.row_names, found.column_names

    return read


def test_labels(read):
    expected = VALUES, GENES, list(COUNTS)
    assert read({**COUNTS, "gene": GENES}) == expected
    assert read({"gene": GENES, "about": list("xxyy"), **COUNTS}) == expected
    assert read({"id": NUMBERS, **COUNTS})[:2] == (VALUES, list(map(str, NUMBERS)))
    assert read({"a": list("xxyy"), "b": list("pqpq"), **COUNTS})[1] == ["x p", "x q", "y p", "y q"]
    assert read({"n": NUMBERS, **COUNTS}, label_column="n")[0] == VALUES
    locus = {"Chr": [1] * 4, "Start": NUMBERS, "End": NUMBERS, "Length": NUMBERS}
    assert read({"gene": GENES, **locus, **COUNTS}) == expected


def test_what_is_left_out_in_doubt_is_named_with_its_option(read):
    totals = np.sum(VALUES, axis=1)
    for name, cells in (("Entrez_Gene_Id", NUMBERS), ("Total", totals), ("note", list("wxyz"))):
        table = {"gene": GENES, **COUNTS, name: cells}
        with pytest.warns(UserWarning, match=f"'{name}'.*columns="):
            assert read(table)[0] == VALUES
        assert read(table, columns=f"!{name}")[0] == read(table, columns="s*")[0] == VALUES
        assert len(read(table, columns="*")[2]) == 3 + (name != "note")
    with pytest.warns(UserWarning, match="'year' is read as values"):
        assert len(read({"year": [2001, 2001, 2002, 2003], **COUNTS})[2]) == 4


def test_counts_of_words_such_as_id_and_total_are_values(read):
    table = {"cell": [0, 1, 0, 2], "id": [0, 0, 1, 0], **COUNTS, "total": [1, 0, 0, 0]}
    assert read(table)[1:] == (None, list(table))


def test_rows_that_sum_up_the_others(read):
    for name in ("Total", "__no_feature"):
        table = {"gene": [*GENES, name], **{k: [*v, sum(v)] for k, v in COUNTS.items()}}
        with pytest.warns(UserWarning, match=f"'{name}'.*keep_totals=True"):
            assert read(table)[:2] == (VALUES, GENES)
        assert read(table, keep_totals=True)[1] == [*GENES, name]


def test_gaps(read):
    table = {"gene": GENES, **COUNTS, "s2": pd.array([None, 7, 3, None], "Int64")}
    assert read(table, missing=0)[0] == VALUES
    assert np.isnan(read(table, missing=np.nan)[0]).sum() == 2


def test_prose_is_not_taken_for_labels(read):
    with pytest.raises(ValueError, match="field='text'"):
        read({"text": PROSE, "stars": [0, 1, 0, 1]})
    with pytest.raises(ValueError, match="`field`"):
        read({"id": GENES, "story": PROSE})
    assert read({"id": GENES, "text": PROSE})[1] == GENES


def test_ratings(read):
    table = {
        "userId": [10, 2, 2],
        "movieId": [7, 7, 30],
        "rating": [4.5, 1, 3],
        "timestamp": [10**9] * 3,
    }
    with pytest.raises(ValueError, match="format='triplets'"):
        read(table)
    expected = [[1, 3], [4.5, 0]], ["2", "10"], ["7", "30"]
    assert read(table, format="triplets") == expected
    assert read(dict(reversed(table.items())), format="triplets") == expected
    with pytest.raises(ValueError, match="Name them in that order"):
        read(table | {"votes": [1, 2, 3]}, format="triplets")
    named = read(table | {"votes": [1, 2, 3]}, format="triplets", columns="movieId,userId,votes")
    assert named[0] == [[2, 1], [3, 0]]


def test_an_edge_list(read):
    table = {"source": list("aab"), "target": list("bbc")}
    with pytest.warns(UserWarning, match="1 of its entries repeat"):
        found = read(table, format="triplets", square=True)
    assert found == ([[0, 2, 0], [0, 0, 1], [0, 0, 0]], list("abc"), list("abc"))


def test_a_models_columns_are_values_whatever_their_names():
    frame = pd.DataFrame({"id": NUMBERS, **COUNTS})
    with pytest.warns(UserWarning, match="'id' holds 100%.*columns='!id'"):
        model = dnmf.fit(dnmf.read(frame, columns="*"), 2)
    np.testing.assert_allclose(model.transform(frame), model.W, atol=1e-3)


def test_a_dask_frame_from_parquet_filtered_or_persisted(tmp_path, client):
    table = pd.DataFrame({"gene": GENES, **COUNTS})
    dd.from_pandas(table, 4).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    with client.as_current():
        for source in (frame[frame.s1 > 0], client.persist(frame[frame.s1 > 0])):
            result = assert_fits(source, np.delete(VALUES, 1, 0))
            assert result.row_names == ["GA1", "GC3", "GD4"]
            assert dense(dnmf.read(source, transpose=True).data)[0].tolist() == [5, 3, 1]


def test_shards_of_triplets_without_a_header(tmp_path):
    (tmp_path / "1.txt").write_text("# edges\n1 5 2\n1 6 1\n1 8 1\n3 5 7\n3 6 1\n3 8 1\n")
    (tmp_path / "2.txt").write_text("2 6 4\n")
    found = dnmf.read(tmp_path / "*.txt", format="triplets")
    assert dense(found.data).tolist() == [[2, 1, 1], [0, 4, 0], [7, 1, 1]]
    assert found.data.dtype.kind == "i"
    with pytest.warns(UserWarning, match="format='triplets'"):
        dnmf.read(tmp_path / "1.txt")


@pytest.mark.parametrize("wide", [2, 500])
@pytest.mark.parametrize("size", [30, 200])
def test_blocks_of_any_size_give_one_table(size, wide, tmp_path, monkeypatch):
    """Some blocks suit pyarrow and others do not, and a block may end inside quotes."""
    monkeypatch.setattr(delimited, "BLOCK_BYTES", size)
    monkeypatch.setattr("dnmf._formats.readers.tables.cells._WIDE", wide)
    names = ["plain", '"two\nlines; ""quoted"""', '5" disk', ' "spaced; out"']
    cells = {"3": 3, "2,5": 2.5, "1.234,5": 1234.5, "NA": 0, "": 0, " 1e2 ": 100}
    rng = np.random.default_rng(0)
    rows = [
        [rng.choice(names), *rng.choice(list(cells), 2, p=[0.5, 0.3, *[0.05] * 4])]
        for _ in range(300)
    ]
    Path(tmp_path, "a.csv").write_text("\n".join(map(";".join, [["name", "a", "b"], *rows])))
    found = dnmf.read(tmp_path / "a.csv", missing=0)
    assert dense(found.data).tolist() == [[cells[cell] for cell in row[1:]] for row in rows]
    assert set(found.row_names) == {"plain", 'two\nlines; "quoted"', '5" disk', "spaced; out"}
