"""What a word is, users' own tokens, and the rules of earlier models."""

import json
import re
import unicodedata
from collections import deque
from dataclasses import replace
from pathlib import Path

import dask.bag
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.feature_extraction.text import CountVectorizer
from support import dense

import dnmf
from dnmf._inputs.matrices import matched

TOKENS = [["New York", "rain", "the", "rain"], [], ["C++", "a", "rain"], None, ["New", "York"]]


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def terms(*texts, **options):
    return dnmf.read(list(texts), **options).column_names


def assert_as(found, vectorizer, texts):
    expected = vectorizer.fit_transform(texts).toarray()
    assert found.column_names == list(vectorizer.get_feature_names_out())
    np.testing.assert_array_equal(dense(found.data), expected)


def test_words_are_those_of_the_stated_rule():
    alphabet = [*"abIZ 19_-’.éÉßİΣσя²½भﬁＡ😀𝒜", *"\u0301\u093e\u1112\u1161\u212b\u00ad"]
    texts = ["".join(np.random.default_rng(seed).choice(alphabet, 12)) for seed in range(300)]
    marks = "".join(c for c in map(chr, range(0x300, 0x2000)) if unicodedata.category(c) in "MnMc")
    forms = str.maketrans({"İ": "i", "ﬁ": "fi", "Ａ": "a", "𝒜": "a", "\u00ad": ""})

    def split(text):
        plain = unicodedata.normalize("NFC", text.translate(forms).lower())
        runs = re.findall(rf"[^\W_][\w{marks}]+", plain)
        return [run for run in runs if re.search(r"[^\W\d_]", run)]

    assert_as(dnmf.read(texts, stop_words=None), CountVectorizer(analyzer=split), texts)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("23andMe, the 21st 5G mast of 2020", "21st 23andme 5g mast"),
        ("fi\u00adnance ﬁnance Finance ＦＩＮＡＮＣＥ", "finance"),
        ("كتـــاب كتاب", "كتاب"),
        ("İzmir izmir", "izmir"),
        ("Acme™", "acme"),
    ],
)
def test_a_word_is_whole_and_has_one_form(text, expected):
    assert terms(text) == expected.split()


def test_stop_words_are_split_as_the_text_is():
    text = "Don't go aujourd'hui, apple banana cherry，我们喜欢"
    Path("stop.txt").write_text("apple, banana,cherry\nDon't\naujourd’hui\n我们喜")
    assert terms(text, stop_words="stop.txt") == ["go", "喜欢"]
    assert terms("don't rain", stop_words=["don't"], token_pattern=r"[a-z]+") == ["rain"]
    assert terms("don't don", stop_words=["don't"], token_pattern=r"[a-z']+") == ["don"]


def test_each_document_shows_whether_its_words_are_spaced():
    found = dnmf.read(
        ["A sign says 東京都 in red", *["A café"] * 60, "喝绿茶", "我们 喜欢 计算机。"]
    )
    of_row = [[found.column_names[j] for j in np.flatnonzero(row)] for row in dense(found.data)]
    assert "東京都" in of_row[0]
    assert of_row[-2:] == [["喝绿", "绿茶"], ["喜欢", "我们", "计算机"]]


@pytest.mark.parametrize("end", [". ", '!" ', "?\n", "\n \n", "。"])
@pytest.mark.parametrize("options", [{}, {"token_pattern": "[a-z]+"}], ids=str)
def test_no_term_crosses_the_end_of_a_sentence(end, options):
    found = dnmf.read(
        ["x", f"red driver{end}Apples\nfall, driver.io"], ngram_range=(2, 2), **options
    )
    assert found.column_names == ["apples fall", "driver io", "fall driver", "red driver"]
    assert dense(found.data).tolist() == [[0] * 4, [1] * 4]


@pytest.mark.parametrize("pattern", [r"(?u)\b\w\w+\b", r"[#@]?\w+", r"#(\w+)", r"\S+"])
@pytest.mark.parametrize("sizes", [(1, 1), (1, 2)])
def test_a_token_pattern_is_scikit_learns(pattern, sizes):
    texts = ["#Rain in 2020 @bob #rain", "", "C++ and #café x", "_a 42 42"]
    options = {"token_pattern": pattern, "ngram_range": sizes, "stop_words": None}
    assert_as(dnmf.read(texts, **options), CountVectorizer(**options), texts)


class Column:
    """A sequence that is no list, as a column of Hugging Face's datasets."""

    def __len__(self):
        return len(TOKENS)

    def __getitem__(self, row):
        return TOKENS[row]


def saved(name, write):
    write(name)
    return name


LISTS = {
    "lists": lambda: dnmf.read(TOKENS),
    "a sequence": lambda: dnmf.read(Column()),
    "pandas": lambda: dnmf.read(pd.Series(TOKENS)),
    "polars": lambda: dnmf.read(pl.Series(TOKENS)),
    "arrow": lambda: dnmf.read(pa.array(TOKENS)),
    "bag": lambda: dnmf.read(dask.bag.from_sequence(TOKENS, npartitions=2)),
    "parquet": lambda: dnmf.read(
        saved("a.parquet", pd.DataFrame({"t": TOKENS}).to_parquet), field="t"
    ),
    "jsonl": lambda: dnmf.read(
        saved("a.jsonl", lambda name: Path(name).write_text(LINES)), field="t"
    ),
}
LINES = "\n".join(json.dumps({"t": each}) for each in TOKENS)


@pytest.mark.parametrize("read", LISTS.values(), ids=LISTS)
def test_tokens_are_taken_as_they_are(read):
    assert_as(read(), CountVectorizer(analyzer=list), [each or [] for each in TOKENS])


def test_options_apply_to_tokens():
    assert "the" not in terms(*TOKENS, stop_words="english")
    assert terms(*TOKENS, stop_words=["new", "c++", "a", "the", "york"]) == ["New York", "rain"]
    pairs = dnmf.read(TOKENS, ngram_range=(1, 2), min_df=2)
    assert pairs.column_names == ["New York", "rain"]
    assert dense(pairs.data)[:, 0].tolist() == [1, 0, 0, 0, 1]
    model = dnmf.fit(TOKENS, 2)
    np.testing.assert_allclose(model.transform(TOKENS[2:3]), model.W[2:3], atol=1e-5)


def test_any_sequence_of_strings_is_a_corpus():
    texts = ["rain river", "river"]
    for source in (deque(texts), dict(enumerate(texts)).values(), pd.Index(texts), pd.array(texts)):
        assert dense(dnmf.read(source).data).tolist() == [[1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([["a"], "b"], {}, "all be lists of strings"),
        (["b", ["a"]], {}, "all be lists of strings"),
        ([["a"], ["b", 1]], {}, "all be lists of strings"),
        (TOKENS, {"token_pattern": "a"}, "tokens already"),
        (["a"], {"token_pattern": "("}, "no regular expression"),
        (["a"], {"token_pattern": "(a)(b)"}, "2 groups"),
        (["a"], {"token_pattern": "a", "character_pairs": True}, "Drop `character_pairs`"),
    ],
)
def test_what_cannot_be_tokens_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        dnmf.read(source, **options)


def test_a_model_of_an_earlier_release_splits_text_as_it_did():
    model = dnmf.fit(Path(__file__).parent / "stored" / "matrix-1-text", 2)
    text = model._text | {"stop_words": ["don't"], "ngram_range": [1, 2]}
    names = ["andme", "don", "driver apples", "nance", "ﬁne", "23andme", "finance", "fine"]
    features = replace(
        model._features, count=8, names=names, idf=None, text=text | {"weighting": "counts"}
    )
    rows, _ = matched(["23andMe don't fi\u00adnance ﬁne driver. Apples"], features, "transform")
    assert dense(rows.array).tolist() == [[1, 1, 1, 1, 1, 0, 0, 0]]
    assert model.update(["rain 5G river"]).column_names.count("5g") == 0


def test_punctuation_may_be_a_stop_word_of_tokens():
    found = dnmf.read([[",", "1,000", "1", "the", "."]], stop_words=[",", ".", "1,000", "the,"])
    assert found.column_names == ["1"]


def test_stop_words_may_be_added_to_a_model_of_tokens():
    model = dnmf.fit(TOKENS, 2)
    later = dnmf.fit(dnmf.read(TOKENS, stop_words="english"), 2, init=model)
    assert ("the" in model.column_names, "the" in later.column_names) == (True, False)


def test_a_matrix_that_lacks_part_of_a_stop_word_is_counted_again_for_a_model():
    texts = ["don river", "rain river", "don rain"]
    model = dnmf.fit(texts, 2)
    scores = model.transform(dnmf.read(texts, stop_words=["don't"]))
    np.testing.assert_allclose(scores, model.transform(texts))


@pytest.mark.parametrize(("words", "is_spaced"), [(10, False), (11, True)])
def test_a_document_is_spaced_if_over_four_fifths_of_it_are_single_words(words, is_spaced):
    assert ("足球比赛场" in terms("東京 " * words + "足球比赛场")) == is_spaced


def test_tokens_that_became_strings_are_pointed_out():
    with pytest.warns(UserWarning, match="lists of tokens that became strings"):
        dnmf.read([str(each) for each in TOKENS])
    with pytest.warns(UserWarning, match="fitted to lists of tokens"):
        dnmf.fit(TOKENS, 2).transform(["rain in York"])
