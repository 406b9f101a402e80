"""Updates that remember their words, know a batch again, and say what they changed."""

import json
import logging
import pickle
import warnings
from contextlib import nullcontext

import anndata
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


def prose(seed, count):
    """Short documents on forty subjects of unequal size, with a long tail of rare words."""
    rng = np.random.default_rng(seed)
    subjects = rng.choice(40, count, p=(sizes := 1 / np.arange(5, 45)) / sizes.sum())
    return [
        " ".join(
            [
                *(f"s{k}w{j}" for j in rng.zipf(1.3, 5)),
                *(f"w{j}" for j in rng.zipf(1.1, 8) + rng.integers(50)),
            ]
        )
        for k in subjects
    ]


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_quiet_nights_leave_the_topics_as_they_were(loss):
    warnings.filterwarnings("ignore", "With forget")
    first = model = dnmf.topics(prose(0, 2000), 20, loss=loss)
    for seed in range(1, 13):
        model = model.update(prose(seed, 40), forget=0.5)
    assert min(cosine for *_, cosine in dnmf.compare(first, model).matches) > 0.9
    assert not dnmf.compare(first, model).appeared


@pytest.mark.parametrize(("forget", "warns"), [(0, False), (0.5, False), (0.51, True)])
def test_the_warning_of_too_few_rows(forget, warns):
    with pytest.warns(UserWarning, match="recent rows") if warns else nullcontext():
        assert fitted(max_df=0.1).update(night(1, count=200), forget).converged


@pytest.mark.parametrize(("rows", "is_news"), [(6, False), (40, True)])
def test_a_few_heavy_rows_are_no_news_but_many_light_ones_are(rows, is_news):
    noise = np.random.default_rng(0).random((2, 300, 300))
    old, new = np.pad(noise, ((0, 0), (0, 0), (0, 5)))
    new[:rows] = np.append(np.zeros(300), np.full(5, np.sqrt(100 / rows)))
    model = dnmf.fit(old, 2)
    assert (model.update(new).H[:, 300:].max() > 0.3) == is_news


def test_a_story_takes_the_topic_that_has_long_been_unused():
    def without_subject_0(texts):
        return [text for text in texts if "s0w" not in text]

    model = fitted(max_df=0.1).update(night(1) + night(2, count=4000)[::20])
    (k,) = (k for k, top in enumerate(model.top_features(1)) if top[0].startswith("s0w"))
    for seed in range(3, 9):
        model = model.update(without_subject_0(night(seed)), 0.5)
    batch = without_subject_0(night(9, story=20))
    assert dnmf.compare(model, model.update(batch, 0.5)).appeared == [k]
    plain = fitted(max_df=0.1).update(night(1))
    assert not dnmf.compare(plain, plain.update(batch)).appeared


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_only_a_component_that_has_changed_forgets(loss):
    rng, H = np.random.default_rng(0), np.kron(np.eye(2), [4.0, 2, 1])

    def rows(H):
        return rng.poisson(10 * np.tile(H, (200, 1))).astype(float)

    model = dnmf.fit(rows(H), 2, loss=loss, init=(None, H / 7))
    H[1] = H[1, [0, 1, 2, 5, 4, 3]]
    batch = rows(H)
    faded, plain = model.update(batch, 0.8), model.update(batch)
    ratios = faded._gram.diagonal() / plain._gram.diagonal()
    assert ratios == pytest.approx([1, 0.6], abs=0.1)
    assert faded.H[1, 5] / faded.H[1, 3] > 2 > plain.H[1, 5] / plain.H[1, 3]


EMPTY = {
    "a.parquet": lambda path: as_file(path, pd.Series([], dtype=str)),
    "b.parquet": lambda path: as_file(path, []),
    "a.csv": lambda path: path.write_text("text\n"),
    "b.csv": lambda path: path.write_text(""),
    "a.jsonl": lambda path: path.write_text(""),
    "a.txt": lambda path: path.write_text("\n"),
    "folder": lambda path: path.mkdir(),
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_night_is_no_failure(name, tmp_path, run):
    old = fitted(max_df=0.1).update(night(1, story=60), output=(model := tmp_path / "model"))
    EMPTY[name](batch := tmp_path / name)
    for output in (("-o", model, "--overwrite"), *[("-o", tmp_path / "new")] * 2):
        code, out, _ = run("update", model, batch, *output, "--forget=0.2", "--json")
        assert (code, json.loads(out)["appeared"]) == (0, [])
        new = dnmf.load(output[1])
        np.testing.assert_array_equal(new.H, old.H)
        np.testing.assert_array_equal(new._term_counts, old._term_counts)
        assert new._summary == old._summary
    assert not run("transform", model, batch, "-o", tmp_path / "scores.parquet")[0]
    assert pd.read_parquet(tmp_path / "scores.parquet").shape == (0, 21)
    assert run("update", model, tmp_path / "absent.csv", "-o", tmp_path / "other")[0] == 2


def test_empty_objects_are_none_either_but_one_empty_shard_is_no_empty_night(tmp_path):
    text, numbers = fitted(max_df=0.1), dnmf.fit(A := pd.DataFrame(planted()).add_prefix("x"), 4)
    cases = [(text, each) for each in ([], pd.Series([], dtype=str), pd.DataFrame({"text": []}))]
    cases += [(numbers, each) for each in (A[:0], planted()[:0], chunked(planted(), 50)[:0])]
    for model, batch in cases:
        np.testing.assert_array_equal(model.update(batch, 0.5).H, model.H)
        assert np.asarray(model.transform(batch)).shape == (0, len(model.H))
    A[:0].to_csv(tmp_path / "0.csv", index=False)
    (A + 1).to_csv(tmp_path / "1.csv", index=False)
    with pytest.raises(ValueError, match="0.csv: It has a header, but no rows"):
        numbers.update(tmp_path / "*.csv")


@pytest.mark.parametrize(
    "content",
    [
        "<html>403 Forbidden</html>",
        "text,day,store\napple pear, plum,2024-01-02,north",
        "s1w1,north",
    ],
)
def test_a_table_that_has_something_else_is_no_empty_night(content, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match="a.csv"):
        fitted(max_df=0.1).update(tmp_path / "a.csv")


def test_nor_is_a_batch_beside_something_empty():
    model, B = dnmf.fit(planted(), 4), planted(seed=1)
    cells = [anndata.AnnData(B), anndata.AnnData(B[:0])]
    assert model.update(cells).W.shape == (120, 4)
    with pytest.raises(ValueError, match="`weights` has no rows"):
        model.update(B, weights=B[:0])


def test_a_faint_story_is_found_though_the_candidates_share_out_its_rows():
    rng, texts = np.random.default_rng(0), night(1, count=2000)
    for i in range(400):
        texts[i] += "".join(f" story{j}" for j in rng.integers(20, size=4))
    old = dnmf.fit(dnmf.read(night(0, count=1000), weighting="tfidf", max_df=0.1), 40)
    new = old.update(texts)
    assert any(top[0].startswith("story") for top in new.top_features(1))
