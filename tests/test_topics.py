"""`dnmf.topics`, and the warning of `fit` that leads to it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import dense

import dnmf
from benchmarks import data as real
from benchmarks.topic_scores import scored

RNG = np.random.default_rng(0)
SUBJECTS = [[f"s{k}w{j}" for j in range(30)] for k in range(12)]
COMMON = [f"common{j}" for j in range(8)]
# Each document has a few words of its subject, and repeats one common word.
TEXTS = [
    " ".join([*RNG.choice(SUBJECTS[i % 12], 6), *[RNG.choice(COMMON)] * 9, f"once{i}"])
    + "\nSent from my phone"
    for i in range(600)
]


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def subjects(result):
    return sorted("".join({word.split("w")[0] for word in top}) for top in result.top_features(5))


def test_it_finds_the_subjects_where_tfidf_finds_single_words_and_says_so():
    with pytest.warns(UserWarning, match=r"8 of the 12 .* single word.*balanced.*dnmf\.topics"):
        dnmf.fit(dnmf.read(TEXTS, weighting="tfidf", clean=True), 12)
    with warnings.catch_warnings(action="error"):
        result = dnmf.topics(TEXTS + TEXTS[:1] * 50, 14)
    assert set(subjects(result)) >= {f"s{k}" for k in range(12)}
    assert {"phone", "once5"}.isdisjoint(result.column_names)
    assert isinstance(result.W, np.ndarray)
    np.testing.assert_allclose(result.transform(TEXTS[:5]), result.W[:5], atol=1e-4)


def test_it_is_read_and_fit_and_takes_the_options_of_both(run):
    pd.DataFrame({"body": TEXTS, "site": ["a", "b"] * 300}).to_csv("in.csv", index=False)
    reading = {"field": "body", "keep": "site", "min_df": 9}
    result = dnmf.topics("in.csv", 12, **reading, random_state=3)
    matrix = dnmf.read("in.csv", **reading, clean=True, weighting="balanced")
    np.testing.assert_array_equal(result.H, dnmf.fit(matrix, 12, random_state=3).H)
    flags = "--field=body", "--keep=site", "--keep=site", "--min-df=9", "--random-state=3"
    code, answer, _ = run("topics", "in.csv", "-r", 12, "-o", "model", *flags, "--json")
    assert (code, json.loads(answer)["top_features"]) == (0, result.top_features(8))
    assert "finished already" in run("topics", "in.csv", "-r", 12, "-o", "model", *flags)[1]
    assert dnmf.topics(dense(dnmf.read(TEXTS).data), 3).settings["weighting"] == "balanced"


def test_its_settings_can_be_overruled():
    assert "phone" in dnmf.topics(TEXTS, 3, clean=False).column_names
    assert "once5" in dnmf.topics(TEXTS, 3, min_df=1).column_names
    with warnings.catch_warnings(action="ignore"):
        assert dnmf.topics(TEXTS, 3, weighting="tfidf")._idf is not None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXTS, {"min_dff": 3}, "min_dff"),
        (np.ones((9, 9)), {"min_df": 3}, "`min_df` does not apply"),
        (["one two", "three four"], {}, "min_df=2"),
    ],
)
def test_errors(text, options, message):
    with pytest.raises(ValueError, match=message):
        dnmf.topics(text, 2, **options)


@pytest.mark.slow
def test_reuters_has_no_single_words_and_twice_the_coherence_of_lda(data):
    counts, labels = real.real("Reuters"), (data / "reuters21578_labels.txt").read_text().split()
    result = dnmf.topics(counts, 120)
    found = scored(counts, np.array(labels), result.usages, result.H)
    assert (found.single_words, found.coherence > 0.45, found.accuracy > 0.88) == (0, True, True)
