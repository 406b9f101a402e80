"""Updates that remember their words, know a batch again, and say what they changed."""

import json
import logging
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import chunked, planted

import dnmf
from dnmf._compact import changed
from dnmf._formats import frequencies
from dnmf._formats.readers.corpus.corpus import hashes_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STORY = ["volcano", "lava", "ash", "erupts"]


def night(seed, story=0, also="", times=0, count=400):
    """Twenty subjects, and "said" everywhere. The first documents tell the story."""
    rng = np.random.default_rng(seed)
    words = [[f"s{i % 20}w{j}" for j in rng.integers(12, size=8)] for i in range(count)]
    words[:story] = [rng.choice(STORY, 8) for _ in range(story)]
    return [" ".join([*each, "said", also * (i < times)]) for i, each in enumerate(words)]


def fitted(r=20, **limits):
    return dnmf.fit(dnmf.read(night(0), weighting="tfidf", **limits), r)


def as_file(path, texts):
    pd.DataFrame({"text": texts}).to_parquet(path)
    return path


def test_a_big_story_keeps_its_words_and_is_reported(caplog):
    old = fitted(max_df=0.1)
    with caplog.at_level(logging.INFO, "dnmf"):
        new = old.update(night(1, story=60))
    found = dnmf.compare(old, new)
    assert found.new_features == sorted(STORY)
    (k,) = found.appeared
    assert (found.vanished, set(new.top_features(4)[k])) == ([k], set(STORY))
    assert f"Appeared as {k}: {new.top_features(1)[k][0]}" in caplog.text
    assert f"Vanished from {k}: {old.top_features(1)[k][0]}" in caplog.text


def test_two_stories_of_one_night_are_both_found():
    old, texts = fitted(max_df=0.1), night(1, story=110)
    texts[:40] = ["flood river dam rain"] * 40
    assert len(dnmf.compare(old, old.update(texts)).appeared) == 2


def test_a_common_word_stays_out_on_a_night_when_it_is_rare():
    model = fitted(max_df=0.1).update([*night(1)[:5], *(t.replace("said", "") for t in night(2))])
    assert "said" not in model.column_names


@pytest.mark.parametrize("form", ["raw", "read", "converted", "command"])
def test_a_rare_word_is_added_once_it_has_been_seen_often_enough(form, tmp_path, run):
    fitted(min_df=5, max_df=0.1).save(path := tmp_path / "model")
    for number, is_added in ((1, False), (2, True)):
        batch = as_file(tmp_path / "a.parquet", night(number, also="okapi", times=4))
        if form == "read":
            batch = dnmf.read(batch, weighting="tfidf", min_df=5, max_df=0.1)
        elif form == "converted":
            assert not run("convert", batch, "-o", tmp_path / f"{number}.zarr")[0]
            batch = tmp_path / f"{number}.zarr"
        if form == "command":
            assert not run("update", path, batch, "-o", path, "--overwrite")[0]
        else:
            dnmf.load(path).update(batch, output=path)
        assert dnmf.load(path).column_names[240:] == ["okapi"] * is_added
        assert dnmf.load(path)._text["min_df"] == 5
    assert dnmf.load(path)._idf[-1] == pytest.approx(1 + np.log(1201 / 9))


@pytest.mark.parametrize(("forget", "is_added"), [(0.7, True), (0.8, False)])
def test_the_counts_fade(forget, is_added, tmp_path, run):
    model = fitted(min_df=5).update(night(1, also="okapi", times=4), output=tmp_path / "model")
    batch = as_file(tmp_path / "a.parquet", night(2, also="okapi", times=4))
    assert ("okapi" in model.update(batch, forget).column_names) == is_added
    words = "update", tmp_path / "model", batch, "-o", tmp_path / "new", "--forget", forget
    assert json.loads(run(*words, "--json")[1])["new_features"] == ["okapi"] * is_added


def test_a_new_word_must_be_among_the_commonest_of_all_nights():
    model = fitted(max_features=241).update(night(1, also="okapi", times=4))
    assert len(model.column_names) == 241
    assert model.update(night(2, also="okapi", times=80)).column_names[241:] == ["okapi"]


def test_the_counts_take_bounded_space_and_keep_the_commonest(monkeypatch):
    monkeypatch.setattr(frequencies, "SPARE_TERMS", 50)
    model = fitted(min_df=5)
    for number in (1, 2, 3):
        texts = night(number, also="okapi", times=2)
        model = model.update([f"{text} once{number}x{i}" for i, text in enumerate(texts)])
        assert len(model._term_hashes) == len(model.column_names) + 50
    assert model.column_names[-1] == "okapi"


def test_the_stored_hash_of_a_term_never_changes():
    assert hashes_of(["volcano", "naïve"]).tolist() == [14227705326455029997, 7917751250274766259]


def test_a_model_without_counts_begins_them():
    model = changed(fitted(min_df=5), _term_hashes=None, _term_counts=None, _counted=None)
    for number in (1, 2):
        model = pickle.loads(pickle.dumps(model)).update(night(number, also="okapi", times=4))
        assert ("okapi" in model.column_names) == (number == 2)


def test_text_is_known_again_in_any_order_and_after_later_nights():
    texts = night(1, also="okapi", times=4)
    first = fitted(min_df=5).update(texts)
    for model in (first, first.update(night(2, also="okapi", times=4))):
        for batch in (texts[::-1], night(0)[::-1]):
            with pytest.warns(UserWarning, match="learnt from this batch already"):
                again = model.update(batch)
            np.testing.assert_array_equal(again.H, model.H)
            assert again.column_names == model.column_names
            np.testing.assert_array_equal(again._term_counts, model._term_counts)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda A: chunked(A, 7)])
@pytest.mark.parametrize("mask", [None, "zeros"])
def test_a_matrix_is_known_again_in_any_order(form, mask):
    A, B = planted() + 0.1, planted(seed=1) + 0.1
    model = dnmf.fit(A, 4, mask=mask).update(B)
    for batch in (A, B):
        with pytest.warns(UserWarning, match="learnt from this batch already"):
            np.testing.assert_array_equal(model.update(form(batch[::-1])).H, model.H)
    B[[0, 1], 0] = B[[1, 0], 0]
    assert B[0, 0] != B[1, 0]
    assert model.update(form(B))._summary["rows"] == 360


def test_a_retry_and_a_finished_job_tell_the_nights_changes_again(tmp_path, run):
    warnings.filterwarnings("ignore", "The model has learnt")
    fitted(max_df=0.1).save(model := tmp_path / "model")
    batch = as_file(tmp_path / "a.parquet", night(1, story=60))
    beside = "update", model, batch, "-o", tmp_path / "new", "--json"
    in_place = "update", model, batch, "-o", model, "--overwrite", "--json"
    first, *others = (json.loads(run(*each)[1]) for each in (beside, beside, in_place, in_place))
    assert set(first["top_features"]["new"][first["appeared"][0]][:4]) == set(STORY)
    for name in ("matches", "appeared", "vanished", "new_features", "top_features"):
        assert [answer[name] for answer in others] == [first[name]] * 3
    assert "Appeared as" in run(*in_place[:-1])[1]
    as_file(batch, night(2, story=60))
    assert json.loads(run(*in_place)[1])["appeared"] == []
