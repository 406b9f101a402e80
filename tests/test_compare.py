import json

import numpy as np
import pytest
from scipy.spatial.distance import cosine
from support import corpus

import dnmf

H = np.kron(np.eye(4), np.arange(1.0, 6)) + 0.01


def model(H, columns=None):
    return dnmf.fit(dnmf.Matrix(H, None, columns), len(H), fixed=H)


def names(numbers):
    return [f"w{j}" for j in numbers]


def test_components_are_matched_by_label_whatever_their_order_and_number():
    old = model(H[:3, :16], names(range(16)))
    new = model(H[[2, 3, 0], :0:-1], names(range(19, 0, -1)))
    found = dnmf.compare(old, new)
    assert [match[:2] for match in found.matches] == [(0, 2), (2, 0)]
    truth = 1 - cosine(np.pad(H[0, :16], (0, 4)), np.r_[0, H[0, 1:]])
    assert found.matches[0][2] == pytest.approx(truth)
    assert (found.appeared, found.vanished) == ([1], [1])
    assert found.new_features == names(range(19, 15, -1))
    assert "Appeared as 1: w19, w18" in str(found)
    assert dnmf.compare(model(H[:2]), model(H)).appeared == [2, 3]


@pytest.mark.parametrize(
    ("background", "share", "goes_on"),
    [(0, 0.4, True), (0, 0.3, False), (9, 0.8, True), (9, 0.1, False)],
)
def test_a_match_must_be_nearer_than_different_components_are(background, share, goes_on):
    old = H[:3] + background
    new = np.vstack([old[:2], share * H[2] + (1 - share) * H[3] + background])
    assert dnmf.compare(model(old), model(new)).appeared == [2] * (not goes_on)


def test_twins_and_dead_components_are_no_news():
    same = model(H[[0, 0, 1, 2]] * np.c_[[1, 1, 1, 0]])
    found = dnmf.compare(same, same)
    assert [match[:2] for match in found.matches] == [(0, 0), (1, 1), (2, 2)]
    assert found.appeared == found.vanished == found.new_features == []


def test_models_in_blocks_give_the_same_answer(cramped):
    old, new = (dnmf.fit(corpus(1500, seed=seed), 6) for seed in (0, 1))
    assert not old._Ht.blocking.is_whole
    packed = dnmf.compare(old, new).matches
    truth = [1 - cosine(old.H[i], new.H[j]) for i, j, _ in packed]
    assert len(packed) > 3
    np.testing.assert_allclose([match[2] for match in packed], truth, rtol=1e-5)


def test_models_that_cannot_be_compared():
    with pytest.raises(ValueError, match="20 and 19 columns"):
        dnmf.compare(model(H), model(H[:, 1:]))
    with pytest.raises(ValueError, match="No feature of the new model"):
        dnmf.compare(model(H, names(range(20))), model(H, names(range(20, 40))))
    with pytest.raises(ValueError, match="results or their paths"):
        dnmf.compare(model(H), H)


def test_the_command_and_its_page_keep_text_as_text(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = [f"<img src=x onerror=alert({j})>\x1b[2J" for j in range(20)]
    model(H[:3, :15], labels[:15]).save("old")
    model(H[1:], labels).save("<b>new")
    code, answer, _ = run("compare", "old", "<b>new", "-o", "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert code == 0
    assert "2 components go on, 1 appeared and 1 vanished; 5 features are new." in answer
    assert "\x1b" not in answer
    assert "&lt;img src=x" in page
    assert not any(markup in page for markup in ("<img", "<b>", "<script"))
    facts = json.loads(run("compare", "old", "<b>new", "--json")[1])
    assert (facts["appeared"], facts["vanished"], facts["new_features"]) == ([2], [0], labels[15:])
    assert dnmf.compare("old", "<b>new").appeared == [2]
    assert run("compare", "old", "<b>new", "-o", "old/page.html")[0] == 2
