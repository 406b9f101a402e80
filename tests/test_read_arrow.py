"""Arrow's files, columns of vectors, and formats that are known but not read."""

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from reader_support import assert_fits
from support import dense, planted

import dnmf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A = planted(300, 8, dtype=np.float32)
IDS = list(range(1000, 1300))
TEXTS = [f"alpha w{i % 5} x{i % 3}" for i in range(300)]


def stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 70)


WRITERS = {
    "a.feather": lambda table, path: pyarrow.feather.write_feather(table, path, chunksize=70),
    "a.arrow": stream,
    "unnamed": stream,
    "a.parquet": lambda table, path: pyarrow.parquet.write_table(table, path, 70),
}


@pytest.fixture(params=[*WRITERS, "pandas", "arrow"])
def held(request, tmp_path):
    def held(columns):
        table, name = pa.table(columns), request.param
        if name not in WRITERS:
            return table.to_pandas() if name == "pandas" else table
        WRITERS[name](table, str(tmp_path / name))
        return tmp_path / name

    return held


def test_a_table_a_corpus_and_triplets(held):
    table = held({"id": IDS, **{f"s{j}": A[:, j] for j in range(8)}})
    assert assert_fits(table, A).row_names == list(map(str, IDS))
    corpus = dnmf.read(held({"id": IDS, "text": TEXTS}))
    np.testing.assert_array_equal(dense(corpus.data), dense(dnmf.read(TEXTS).data))
    assert corpus.row_names == list(map(str, IDS))
    entries = held({"user": IDS, "item": np.arange(300) % 2, "rating": A[:, 0]})
    assert dense(dnmf.read(entries, format="triplets").data).sum(axis=1).tolist() == list(A[:, 0])


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.float32(), 8)], ids=str)
def test_vectors_are_the_matrix(held, kind):
    columns = {"id": IDS, "year": [2020] * 300, "score": A[:, 0], "v": pa.array(list(A), kind)}
    found = dnmf.read(held(columns))
    np.testing.assert_array_equal(dense(found.data), A)
    assert (found.row_names[0], found.column_names) == ("1000", None)
    assert dnmf.read(held(columns), columns="year,score").column_names == ["year", "score"]
    with pytest.raises(ValueError, match="just one with `columns`"):
        dnmf.read(both := held(columns | {"u": list(A[:, :5])}))
    np.testing.assert_array_equal(dense(dnmf.read(both, columns="u").data), A[:, :5])


def test_short_vectors_are_left_out_aloud_and_uneven_ones_refused(held):
    with pytest.warns(UserWarning, match="columns='v'"):
        dnmf.read(held({"v": list(A[:, :2]), **{f"s{j}": A[:, j] for j in range(3)}}))
    for vectors in ([*A[:-1], None], [*A[:-1], A[0, :7]], [*A[:280], *A[280:, :4]]):
        with pytest.raises(ValueError, match="differ in length"):
            dnmf.read(held({"v": vectors}))


def test_a_folder_as_hugging_face_saves_it(tmp_path, client):
    for name in ("data-00000-of-00002.arrow", "data-00001-of-00002.arrow", "cache-1f.arrow"):
        stream(pa.table({"text": TEXTS, "label": IDS}), str(tmp_path / name))
    stream(pa.table({"text": TEXTS, "label": IDS})[:0], str(tmp_path / "data-empty.arrow"))
    for name in ("dataset_info.json", "state.json"):
        (tmp_path / name).write_text("{}")
    with client.as_current():
        assert dnmf.read(tmp_path, field="text").data.shape == (600, 9)


@pytest.mark.parametrize("name", ["a.feather", "a.arrow"])
def test_a_file_that_is_cut_short(name, tmp_path):
    WRITERS[name](pa.table({"a": A[:, 0], "b": A[:, 1]}), str(path := tmp_path / name))
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="cut short"):
        dnmf.read(path)


def test_double_colons(tmp_path):
    (path := tmp_path / "ratings.dat").write_text("1::7::5::978300760\n2::9::3.5::978302109\n")
    assert dense(dnmf.read(path, format="triplets").data).tolist() == [[5, 0], [0, 3.5]]
    path.write_text("".join(f"{i // 4}::{i % 4}::5\n" for i in range(20)))
    with pytest.warns(UserWarning, match="format='triplets'"):
        dnmf.read(path)


def test_other_formats_are_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("a.h5mu", "w") as file:
        file.create_group("mod"), file.create_group("obs")
    np.save("cube.npy", np.ones((2, 3, 4)))
    np.ones(99, "f4").tofile("scene.img")
    (tmp_path / "scene.hdr").write_text("ENVI\nsamples = 3\n")
    (tmp_path / "a.tif").write_bytes(b"II*\0\x08\0\0\0")
    said = {"a.h5mu": "MuData", "a.tif": "TIFF", "scene.img": "ENVI", "scene.hdr": "ENVI"}
    for name, words in (said | {"cube.npy": "It is a cube"}).items():
        with pytest.raises(ValueError, match=words):
            dnmf.read(name)
    with pytest.raises(ValueError, match="It is npy, but `feature_dim`.*DataArray"):
        dnmf.fit("cube.npy", 2, feature_dim="band")


def test_a_named_range_of_ids_labels_the_rows():
    frame = pd.DataFrame(A, pd.RangeIndex(1000, 1300, name="id")).add_prefix("s")
    assert dnmf.read(frame).row_names == list(map(str, IDS))
