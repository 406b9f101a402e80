"""`clean=True`, against the same rule in plain pandas."""

import json
import logging
import pickle

import numpy as np
import pandas as pd
import pytest
from support import dense

import dnmf
from benchmarks.text import cleaned_by_pandas
from dnmf._formats.readers.corpus import corpus, documents, tallies
from dnmf._inputs.matrices import matched

RNG = np.random.default_rng(0)
WORDS = [f"w{i}" for i in range(60)]
FOOTER = "Sent from my Phone, on day {}."


def document(number):
    lines = [" ".join(RNG.choice(WORDS[number % 3 :: 3], 6)) for _ in range(3)]
    lines += [FOOTER.format(number)] * (1 + number % 2) * (number < 30)
    lines += ["just ten"] * (number < 10) + ["only nine"] * (10 <= number < 19)
    return "\n".join(lines[::-1] if number % 4 else lines)


DISTINCT = list(map(document, range(60)))
# Document 12 has a line of nine distinct documents, so its copies must not make that recur.
TEXTS = [*DISTINCT, *[DISTINCT[12]] * 14, *DISTINCT[40:45], "", None]
TEXTS = [TEXTS[i] for i in RNG.permutation(len(TEXTS))]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(documents, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(tallies, "_TALLIED_AT_ONCE", 70)
    monkeypatch.setattr(corpus, "_FETCHED_BYTES", 0)


def shards(count):
    for number, rows in enumerate(np.array_split(np.arange(len(TEXTS)), count)):
        pd.DataFrame({"text": [TEXTS[i] for i in rows]}).to_parquet(f"{count}-{number}.parquet")
    return f"{count}-*.parquet"


def assert_cleaned(found, **options):
    texts, is_first = cleaned_by_pandas(TEXTS)
    distinct = dnmf.read(list(texts[is_first]), **options)
    expected = dnmf.fit(distinct, 1, max_iter=1)  # which only serves to prepare all texts alike
    rows, _ = matched(list(texts), expected._features, "transform")
    assert found.column_names == distinct.column_names
    np.testing.assert_allclose(dense(found.data), dense(rows.array), rtol=1e-6)
    copies = pd.Series(TEXTS).fillna("").pipe(lambda own: own.map(own.value_counts()))
    np.testing.assert_allclose(dense(found._weights)[:, 0], 1 / copies, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"weighting": "tfidf", "min_df": 7}], ids=str)
def test_the_matrix_is_that_of_the_rule_whatever_the_shards_and_workers(options, client):
    assert_cleaned(dnmf.read(TEXTS, clean=True, **options), **options)
    assert_cleaned(dnmf.read(shards(3), clean=True, **options), **options)
    with client.as_current():
        found = [dnmf.read(source, clean=True, **options) for source in (shards(11), TEXTS)]
    for each in found:
        assert_cleaned(each, **options)


def test_a_line_recurs_if_ten_distinct_documents_have_it():
    names = dnmf.read(TEXTS, clean=True, stop_words=None).column_names
    assert set(names) - set(WORDS) == {"only", "nine"}


def test_copies_count_once_and_keep_their_rows():
    texts, is_first = cleaned_by_pandas(TEXTS)
    once = dnmf.fit(list(texts[is_first]), 3, tol=1e-9, dtype="float64")
    options = {"init": (None, once.H), "tol": 1e-9, "dtype": "float64"}
    result = dnmf.fit(dnmf.read(TEXTS, clean=True), 3, **options)
    assert result.loss == pytest.approx(once.loss, rel=1e-5)
    np.testing.assert_allclose(result.W @ result.H, once.transform(list(texts)) @ once.H, atol=1e-3)


def test_the_log_and_the_json_tell_what_was_cleaned(run, caplog):
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.read(TEXTS, clean=True)
    assert "20 documents are copies" in caplog.text
    assert "2 recurring lines in 69 places, most often 'Sent from my Phone" in caplog.text
    for command in (["convert"], ["fit", "-r", 3]):
        facts = json.loads(run(*command, shards(2), "--clean", "-o", command[0], "--json")[1])
        assert facts["cleaned"]["copies"] == 20
        assert [each["documents"] for each in facts["cleaned"]["commonest"]] == [30, 10]


def test_a_model_and_a_converted_matrix_remember(run):
    run("convert", shards(2), "--clean", "-o", "matrix")
    assert_cleaned(dnmf.read("matrix"))
    new = ["w1 w4 phone\nSENT from my phone on day 77", "w1 w4 phone"]
    direct = dnmf.fit(dnmf.read([*TEXTS, "phone day w1"], clean=True), 3, output="model")
    for model in (direct, dnmf.load("model"), pickle.loads(pickle.dumps(direct))):
        np.testing.assert_array_equal(*model.transform(new))
    assert dnmf.fit("matrix", 3).loss == dnmf.fit(dnmf.read(TEXTS, clean=True), 3).loss
    assert dnmf.diagnose(TEXTS, dnmf.fit("matrix", 3)).misplaced is None


def test_an_update_drops_the_old_lines_and_learns_new_ones():
    model = dnmf.fit(dnmf.read(TEXTS, clean=True), 3)
    night = [f"{text}\nUnsubscribe w0" for text in DISTINCT[25:40]] * 2
    updated = model.update(night)
    assert not {"unsubscribe", "phone"} & set(updated.column_names)
    assert updated._text["cleaned"]["copies"] == 15
    np.testing.assert_array_equal(*updated.transform(["w1\nunsubscribe w0\njust ten", "w1"]))


def test_only_the_commonest_lines_are_dropped_if_there_are_too_many(monkeypatch):
    monkeypatch.setattr("dnmf._formats.readers.corpus.cleaning.MOST_LINES", 1)
    names = dnmf.read(TEXTS, clean=True).column_names
    assert ("phone" in names, "ten" in names) == (False, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"alpha_W": 0.1}, "a penalty"), ({"weights": np.ones((len(TEXTS), 1))}, "with `weights`")],
)
def test_what_would_count_each_copy_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dnmf.fit(dnmf.read(TEXTS, clean=True), 3, **options)


def test_a_penalty_is_refused_before_a_later_batch_can_bring_copies():
    matrix = dnmf.read(DISTINCT, clean=True)
    for learn, r in ((dnmf.fit, 2), (dnmf.select_rank, [2, 3])):
        with pytest.raises(ValueError, match="a penalty"):
            learn(matrix, r, alpha_W=0.1)


def test_new_text_is_counted_once_for_its_scores(monkeypatch):
    model, readings = dnmf.fit(dnmf.read(TEXTS, clean=True), 2), []
    read = corpus.Corpus.matrix
    monkeypatch.setattr(corpus.Corpus, "matrix", lambda *own: readings.append(1) or read(*own))
    model.transform(DISTINCT, memory_limit="1GB")
    assert len(readings) == 1


@pytest.mark.parametrize("others", [11, 12])
def test_documents_that_are_left_empty_are_counted(others, recwarn):
    texts = [f"disk error on node {i}" for i in range(12)] + DISTINCT[30 : 30 + others]
    assert dnmf.read(texts, clean=True)._text["cleaned"]["emptied_documents"] == 12
    assert any("Most documents" in str(each.message) for each in recwarn) == (others == 11)


@pytest.mark.parametrize(("most", "kept"), [(2, False), (1, True)])
def test_only_so_many_of_the_commonest_lines_are_dropped(most, kept, monkeypatch):
    monkeypatch.setattr("dnmf._formats.readers.corpus.cleaning.MOST_LINES", most)
    terms = dnmf.read(DISTINCT, clean=True, stop_words="none").column_names
    assert ("phone" in terms, "ten" in terms) == (False, kept)


def test_a_diagnosis_weighs_the_copies_as_the_fit_did():
    result = dnmf.fit(dnmf.read(TEXTS, clean=True), 3, tol=1e-9, max_iter=2000, dtype="f8")
    early = dnmf.fit(dnmf.read(TEXTS, clean=True), 3, tol=0, max_iter=1, dtype="f8")
    gradients = [dnmf.diagnose(TEXTS, each).projected_gradient for each in (result, early)]
    assert gradients[0] < gradients[1] / 100
