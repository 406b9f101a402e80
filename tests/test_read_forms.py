"""Files as other programs write them: each is read rightly, or refused with the remedy."""

import gzip
import json
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import s3fs
import scipy.io
import scipy.sparse
import zarr
from moto.server import ThreadedMotoServer
from support import dense

import dnmf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GENES, SAMPLES = ["GA1", "GB2", "GC3", "GD4"], ["s1", "s2", "s3"]
A = np.array([[5, 0, 2], [0, 7, 1], [3, 3, 0], [1, 0, 9]])
FRAME = pd.DataFrame(A, GENES, SAMPLES)
TYPES = ["Gene Expression"] * 3 + ["Antibody Capture"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(content)
    return name


def body(template):
    return "".join(
        template.format(g, "\t".join(map(str, row))) + "\n" for g, row in zip(GENES, A, strict=True)
    )


def assert_reads(source, expected=FRAME, **options):
    found = dnmf.read(source, **options)
    assert dense(found.data).tolist() == expected.to_numpy().tolist()
    assert (found.row_names, found.column_names) == (list(expected.index), list(expected.columns))


HEADER = "\t".join(SAMPLES) + "\n"
GEO = '!Series_title\t"A study"\n' * 200 + f"!series_matrix_table_begin\nID_REF\t{HEADER}"
GEO += body('"{}"\t{}')
GCT = f"#1.2\n4\t3\nName\tDescription\t{HEADER}" + body("{}\t7\t{}")
TEXT_FORMS = {
    "geo.txt": GEO + "!series_matrix_table_end\n",
    "a.gct": GCT,
    "1.3.gct": f"#1.3\n4\t3\t0\t1\nid\t{HEADER}dose\t1\t2\t3\n" + body("{}\t{}"),
    "counts.txt": '# Program:featureCounts v2; Command:"featureCounts" "-a"\n'
    + f"Geneid\tChr\tStart\tEnd\tStrand\tLength\t{HEADER}"
    + body("{}\t1;1;1\t5;50;500\t9;90;900\t+;+;+\t447\t{}"),
    "notes.txt": f"gene\tkind\tfamily\tsite\t{HEADER}" + body("{}\tcoding\tkinase\tliver\t{}"),
}


@pytest.mark.parametrize("name", TEXT_FORMS)
def test_tables_of_genes(name):
    assert_reads(written(name, TEXT_FORMS[name]))


def test_a_table_full_of_gaps_and_headers_that_hide():
    gaps = written("a.txt", "protein\ta\tb\tc\nP\t5\tNA\tNA\nQ\tNA\tNA\t1\n")
    assert dense(dnmf.read(gaps, missing=0).data).tolist() == [[5, 0, 0], [0, 0, 1]]
    np.savetxt("b.txt", A, header=" ".join(SAMPLES))
    assert dnmf.read("b.txt").column_names == SAMPLES
    numbered = written("a.tsv", "Symbol\t12\t7\t31\n" + body("{}\t{}"))
    assert dnmf.read(numbered).column_names == ["12", "7", "31"]
    with pytest.warns(UserWarning, match="header=True"):
        dnmf.read(written("a.tsv", "Marker\t12\t7\t31\n" + body("{}\t{}")))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "protein\ta\tb\tc\nP\t5\tNA\tNA\nQ\tNA\tNA\t1\n", "missing=0"),
        ("a.txt", "ham\tsee you at noon\nspam\twin a prize now\n", "`field`.*format='text'"),
        ("a.txt", "id,text\n1,see you at noon\n2,win a prize now\n", "`field`"),
        ("a.txt", GEO, "cut short"),
        ("a.gct", GCT.replace("4\t3", "5\t3"), "cut short"),
        ("a.tsv", 'id\ttext\na\t"Rain" she said\n', "quotes=False"),
        ("a.mtx", "%%MatrixMarket matrix array real general\n1 2000000000\n1\n", "the limit"),
        ("in/a.txt", body("{}\t{}"), r"\*.txt"),
        ("in/deep/a.csv", "a,b\n1,2\n", r"\*\*/\*.csv"),
    ],
    ids=range(9),
)
def test_what_is_unsure_or_damaged_names_the_remedy(name, content, message):
    with pytest.raises(ValueError, match=message):
        dnmf.read(written(name, content).partition("/")[0])


def test_prose_with_commas_and_numbers_is_text():
    lines = ["In 1999, rain fell", "It cost 1,000 pounds, they said", "Then, at last, sun"]
    assert dnmf.read(written("a.txt", "\n".join(lines))).data.shape[0] == 3
    quoted = written("a.tsv", 'id\ttext\na\t"Rain" fell\n')
    assert dnmf.read(quoted, quotes=False).column_names == ["fell", "rain"]


def test_a_workbooks_table_is_found_or_named():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("counts")
    for row in [
        [],
        [None, "gene", *SAMPLES],
        *([None, g, *r] for g, r in zip(GENES, A.tolist(), strict=True)),
    ]:
        sheet.append(row)
    book.save("a.xlsx")
    assert_reads("a.xlsx")
    book.copy_worksheet(sheet)
    book.save("a.xlsx")
    with pytest.raises(ValueError, match="`sheet`; it holds 'Sheet', 'counts'"):
        dnmf.read("a.xlsx")
    assert_reads("a.xlsx", sheet="counts")


def test_a_parquet_folder_has_pyarrows_rows():
    parts = {
        "year=1/part-0.parquet": FRAME[:0],
        "year=1/part-1.parquet": FRAME[:2],
        "year=2/part-0.parquet": FRAME[2:],
        "_temporary/0/part-0.parquet": FRAME,
        "year=2/.ipynb_checkpoints/part-0.parquet": FRAME,
    }
    for name, part in parts.items():
        part.to_parquet(written(f"job/{name}", ""))
    written("job/_SUCCESS", "")
    assert_reads("job")
    assert_reads("job/**/*.parquet")
    assert dnmf.read("job", label_column="year").row_names == list("1122")


def test_parquet_called_gz_is_gzipped_inside_or_out():
    for content in (gzip.compress(FRAME.to_parquet()), FRAME.to_parquet(compression="gzip")):
        Path("a.parquet.gz").write_bytes(content)
        assert_reads("a.parquet.gz")


def tenx_h5(genomes):
    csc = scipy.sparse.csc_array(A)
    arrays = {"data": csc.data, "indices": csc.indices, "indptr": csc.indptr, "shape": A.shape}
    with h5py.File("a.h5", "w") as file:
        for genome, labels in genomes.items():
            for name, values in {**arrays, "barcodes": SAMPLES, **labels}.items():
                file[f"{genome}/{name}"] = values
    return "a.h5"


def tenx_folder():
    written("out/genome/barcodes.tsv", "\n".join(SAMPLES))
    rows = (f"E\t{gene}\t{kind}" for gene, kind in zip(GENES, TYPES, strict=True))
    written("out/genome/features.tsv", "\n".join(rows))
    scipy.io.mmwrite("out/genome/matrix.mtx", scipy.sparse.coo_array(A))
    return "out"


def test_10x_feature_types_and_genomes():
    features = {"features/name": GENES, "features/feature_type": TYPES}
    for source in (tenx_folder(), tenx_h5({"matrix": features})):
        with pytest.warns(UserWarning, match="'Antibody Capture' are left out.*feature_type"):
            assert_reads(source, FRAME[:3].T)
        assert_reads(source, FRAME[3:].T, feature_type="Antibody Capture")
        assert_reads(source, FRAME.T, feature_type="all")
    old = tenx_h5({name: {"gene_names": GENES} for name in ("human", "mouse")})
    with pytest.raises(ValueError, match="`key`; it holds 'human', 'mouse'"):
        dnmf.read(old)
    assert_reads(old, FRAME.T, key="mouse")


def test_loom():
    with h5py.File("a.loom", "w") as file:
        file.update({"matrix": A, "layers/spliced": 2 * A})
        file.update({"row_attrs/Gene": GENES, "col_attrs/CellID": SAMPLES})
    assert_reads("a.loom", FRAME.T)
    assert_reads("a.loom", 2 * FRAME.T, layer="spliced")


@pytest.mark.parametrize("shape", [(10**15, 1000), (10**9, 10**4)])
def test_a_huge_header_is_refused_at_once(shape, run):
    with h5py.File("a.h5ad", "w") as file:
        file.create_dataset("X", shape, "f4", chunks=(10, 1000))
    zarr.create_array("a.zarr", shape=shape, chunks=(10**8, 1000), dtype="f4")
    for name in ("a.h5ad", "a.zarr"):
        code, _, err = run("fit", name, "-r", 2, "-o", "model")
        assert (code, err.count("\n"), "limit" in err) == (2, 1, True)


@pytest.mark.parametrize("inside", [{"root_dir": "a.zarr"}, {"base_dir": "a.zarr"}])
def test_zarr_in_a_zip(inside, client):
    zarr.create_array("a.zarr", data=A, chunks=(2, 3))
    data = dnmf.read(shutil.make_archive("a.zarr", "zip", **inside)).data
    np.testing.assert_array_equal(data.compute(scheduler=client), A)


class Guarded(SimpleHTTPRequestHandler):
    """Lists no folder, serves no range, and wants a secret in the query or a header."""

    def send_head(self):
        knows = self.path.endswith("?sig=se%2Bcret") or self.headers["Token"] == "secret"
        is_file = Path(self.translate_path(self.path)).is_file()
        return super().send_head() if knows and is_file else self.send_error(404)

    def log_message(self, *_):
        pass


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Guarded, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(
    ("query", "options"), [("?sig=se%2Bcret", None), ("", {"headers": {"Token": "secret"}})]
)
def test_a_web_server_with_a_secret_that_is_never_told(query, options, site, run, caplog):
    FRAME.to_csv("a.csv.gz")
    FRAME.to_parquet("a.parquet")
    run("convert", "a.parquet", "-o", "converted")
    zarr.create_array("bare", data=A, chunks=(2, 3))
    caplog.set_level("INFO", "dnmf")
    for name in ("a.csv.gz", "a.parquet", "converted"):
        assert_reads(f"{site}/{name}{query}", storage_options=options)
    bare = dnmf.read(f"{site}/bare{query}", storage_options=options)
    np.testing.assert_array_equal(bare.data, A)
    stop = f"{site}/{written('stop.txt', 'rain')}{query}"
    text = f"{site}/{written('a.txt', 'rain river')}{query}"
    corpus = dnmf.read(text, stop_words=stop, storage_options=options)
    assert corpus.column_names == ["river"]
    assert site in caplog.text
    assert "cret" not in caplog.text + json.dumps(corpus._text)
    Path("converted/X/c/0/0").unlink()
    with pytest.raises(ValueError, match="missing"):
        dnmf.read(f"{site}/converted{query}", storage_options=options).data.compute()


@pytest.mark.slow
def test_storage_options_reach_a_bucket_from_the_workers(client, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"}
        bucket = s3fs.S3FileSystem(**options)
        bucket.mkdir("corpora")
        zarr.create_array("s3://corpora/a.zarr", data=A, storage_options=options)
        bucket.pipe({f"corpora/{word}.txt": word.encode() for word in ("rain", "river")})
        with client.as_current():
            words = dnmf.read("s3://corpora/*.txt", storage_options=options).column_names
            stored = dnmf.read("s3://corpora/a.zarr", storage_options=options).data
        assert words == ["rain", "river"]
        np.testing.assert_array_equal(stored.compute(scheduler=client), A)
    finally:
        server.stop()
