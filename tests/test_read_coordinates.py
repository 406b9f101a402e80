"""Matrix Market, 10x, docword and svmlight."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reader_support import assert_fits
from sklearn.datasets import dump_svmlight_file
from support import dense, planted

import dnmf
from dnmf._formats import spool
from dnmf._formats.readers import text

A = (3 * planted(30, 12, 3)).round()
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True, params=["in memory", "spooled"])
def sizes(request, monkeypatch):
    if request.param == "spooled":
        monkeypatch.setattr("dnmf._storage.scratch.IN_MEMORY_BYTES", 300)
        for name, value in (("_RUN_ENTRIES", 20), ("_MOST_ROWS", 7)):
            monkeypatch.setattr(spool, name, value)
        monkeypatch.setattr(text, "BATCH_CHARACTERS", 100)


def values(path, **options):
    return dense(dnmf.read(path, **options).data)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "matrix", [A / 7, A.astype(int), A.T @ A], ids=["real", "int", "symmetric"]
)
def test_matrix_market_as_scipy_writes_it(kind, matrix, tmp_path, client):
    scipy.io.mmwrite(tmp_path / "a.mtx", kind(matrix))
    np.testing.assert_array_equal(values(tmp_path / "a.mtx"), matrix)
    assert_fits(tmp_path / "a.mtx", matrix, client=client)


def test_matrix_market_as_people_write_it(tmp_path):
    lines = [
        "%%MatrixMarket matrix coordinate pattern symmetric",
        "% x",
        "",
        " 3\t3 2",
        "",
        "  2 1",
    ]
    (tmp_path / "A.MTX.GZ").write_bytes(gzip.compress("\r\n".join([*lines, "3\t3", ""]).encode()))
    np.testing.assert_array_equal(values(tmp_path / "A.MTX.GZ"), [[0, 1, 0], [1, 0, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 2\n1 1 5\n", "declares 2 entries, but it holds 1"),
        (BANNER + "2 2 1\n1 1 5\n2 2 5\n", "more entries than the 1"),
        (BANNER + "2 2 2\n1 1 5\n2 2", "Line 4 .* cut short"),
        (BANNER + "2 2 1\n3 1 5\n", "Line 3 .* within 2 × 2"),
        (BANNER + "2 2 1\n0 1 5\n", "indices from 1"),
        (BANNER + "999999999999 2 1\n1 1 5\n", "beyond the limit"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 5 5\n", "complex"),
        (BANNER, "cut short"),
    ],
)
def test_a_bad_matrix_market_file_is_refused(content, message, tmp_path):
    (tmp_path / "a.mtx").write_text(content)
    with pytest.raises(ValueError, match=f"a.mtx: .*{message}"):
        dnmf.read(tmp_path / "a.mtx")


def test_a_gzip_file_cut_short_is_refused(tmp_path):
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress(f"{BANNER}1 1 1\n1 1 5\n".encode())[:-9])
    with pytest.raises(ValueError, match="cut short"):
        dnmf.read(tmp_path / "a.mtx.gz")


@pytest.mark.parametrize(
    ("genes", "prefix", "suffix", "width"),
    [("genes", "", "", 2), ("features", "", ".gz", 3), ("features", "GSM1_", ".gz", 1)],
)
def test_10x_folders(genes, prefix, suffix, width, tmp_path):
    opener = gzip.open if suffix else open
    with opener(tmp_path / f"{prefix}matrix.mtx{suffix}", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(A.T.astype(int)))
    cells, features = (
        [f"AC{i}-1" for i in range(30)],
        [[f"E{j}", f"G{j}", "RNA"] for j in range(12)],
    )
    for name, lines in (("barcodes", cells), (genes, ["\t".join(f[:width]) for f in features])):
        with opener(tmp_path / f"{prefix}{name}.tsv{suffix}", "wt") as file:
            file.write("\n".join(lines) + "\n")
    found = dnmf.read(tmp_path)
    np.testing.assert_array_equal(dense(found.data), A)
    assert (found.row_names, found.column_names) == (cells, [f[width > 1] for f in features])


def test_docword_keeps_an_empty_last_document(tmp_path):
    (tmp_path / "docword.x.txt").write_text("3\n2\n2\n1 2 4\n2 1 1\n")
    (tmp_path / "vocab.x.txt").write_text("null\nnan\n")
    np.testing.assert_array_equal(values(tmp_path / "docword.x.txt"), [[0, 4], [1, 0], [0, 0]])
    assert dnmf.read(tmp_path / "docword.x.txt").column_names == ["null", "nan"]


@pytest.mark.parametrize("zero_based", [False, True])
def test_svmlight_shards_share_one_index_base(zero_based, tmp_path):
    B = A + np.eye(30, 12, -18)
    B[:15, 0] = 0
    for number, shard in enumerate(np.split(B, 2)):
        dump_svmlight_file(shard, np.ones(15), f"{tmp_path}/{number}.svm", zero_based=zero_based)
    np.testing.assert_array_equal(values(tmp_path / "*.svm"), B)
    (tmp_path / "2.svm").write_text("1 1:2\n1 3:\n")
    with pytest.raises(ValueError, match=r"Line 2 of 2\.svm"):
        dnmf.read(tmp_path / "*.svm")
