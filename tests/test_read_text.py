"""Raw text, against scikit-learn's vectorizers."""

import gzip
import json

import anndata
import numpy as np
import pytest
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from support import dense

import dnmf
from dnmf._formats.readers.corpus import documents

WORDS = ["The", "naïve", "cat", "Dog", "and", "bird", "fish", "rare", "rarer", "rarest"]
DOCUMENTS = [
    ", ".join(np.random.default_rng(seed).choice(WORDS, 6, p=np.arange(10, 0, -1) / 55))
    for seed in range(40)
]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(documents, "BLOCK_BYTES", 200)
    monkeypatch.setattr("dnmf._storage.scratch.IN_MEMORY_BYTES", 500)


def assert_like(found, vectorizer):
    expected = vectorizer.fit_transform(DOCUMENTS).toarray()
    assert found.column_names == list(vectorizer.get_feature_names_out())
    np.testing.assert_allclose(dense(found.data), expected, rtol=1e-6)


@pytest.mark.parametrize("limits", [{}, {"min_df": 12, "max_df": 0.6}, {"stop_words": ["cat"]}])
@pytest.mark.parametrize("weighting", ["counts", "tfidf"])
def test_a_document_in_each_line(limits, weighting, tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(DOCUMENTS), "utf-8")
    vectorizer = CountVectorizer if weighting == "counts" else TfidfVectorizer
    found = dnmf.read(tmp_path / "a.txt", weighting=weighting, **limits)
    assert_like(found, vectorizer(**{"stop_words": ["the", "and"], **limits}))


def test_a_folder_of_files(tmp_path):
    (tmp_path / ".hidden").write_bytes(b"\0")
    for number, document in enumerate(DOCUMENTS):
        (tmp_path / f"{number:02}.txt").write_text(document.replace(" ", "\n"), "utf-16")
    found = dnmf.read(tmp_path, stop_words=None)
    assert_like(found, CountVectorizer())
    assert found.row_names[:2] == ["00.txt", "01.txt"]
    assert len(dnmf.read(tmp_path, max_features=3).column_names) == 3


def test_gzipped_shards_of_json_lines(tmp_path):
    for number, shard in enumerate((DOCUMENTS[:9], DOCUMENTS[9:])):
        lines = "\n".join(json.dumps({"body": document}) for document in shard)
        (tmp_path / f"{number}.jsonl.gz").write_bytes(gzip.compress(lines.encode()))
    assert_like(dnmf.read(tmp_path / "*.gz", field="body", stop_words=None), CountVectorizer())
    with pytest.raises(ValueError, match=r"Line 1 has no text in 'text'.*'body'"):
        dnmf.read(tmp_path / "*.gz")


def test_an_accent_of_its_own_stays_in_its_word(tmp_path):
    (tmp_path / "a.txt").write_text("nai\u0308ve na\u00efve भारत", "utf-8")
    assert dnmf.read(tmp_path / "a.txt").column_names == ["naïve", "भारत"]


def test_text_is_parsed_once(tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(DOCUMENTS), "utf-8")
    found = dnmf.read(tmp_path / "a.txt")
    (tmp_path / "a.txt").unlink()
    assert dnmf.fit(found, 2).W.compute().shape == (40, 2)


@pytest.mark.filterwarnings("ignore:Columns were matched")
@pytest.mark.parametrize("options", [{}, {"weighting": "tfidf"}])
def test_new_text_gets_the_models_weights(options, tmp_path, run):
    (tmp_path / "all.txt").write_text("\n".join(DOCUMENTS), "utf-8")
    (tmp_path / "few.txt").write_text("\n".join(DOCUMENTS[:3]) + " unheard", "utf-8")
    run("convert", tmp_path / "all.txt", "-o", tmp_path / "all", "--weighting", "tfidf")
    dnmf.fit(tmp_path / "all", 3).save(tmp_path / "model")
    model = dnmf.load(tmp_path / "model")
    W = model.transform(dnmf.read(tmp_path / "few.txt", **options))
    np.testing.assert_allclose(W, model.W[:3], atol=1e-4)
    assert "idf" in anndata.read_zarr(tmp_path / "all").var
