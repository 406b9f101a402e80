"""The report, as markup; and in a browser, where there is one."""

import base64
import hashlib
import io
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from datetime import UTC, datetime
from html import unescape
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.cluster.hierarchy import fcluster
from scipy.spatial.distance import pdist
from support import planted

import dnmf
from dnmf._engine.factor import Whole
from dnmf._report import layout

HOSTILE = ["</script><script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "<!--"]
WORDS = [*HOSTILE, *(f"word{j}" for j in range(27))]
ROWS = [f"<i>doc</i> {i}" for i in range(60)]
BLOCKS = np.kron(np.eye(3), np.ones((20, 10))) * np.arange(30, 0, -1) * np.arange(1, 61)[:, None]


@pytest.fixture(scope="module")
def topics():
    return dnmf.fit(dnmf.Matrix(BLOCKS, ROWS, WORDS), 3)


@pytest.fixture
def written(tmp_path):
    def written(result, **options):
        result.report(tmp_path / "report.html", **options)
        return (tmp_path / "report.html").read_text("utf-8")

    return written


def pictures(page):
    found = re.findall(r'<img alt="(.*?)" src="data:image/png;base64,(.*?)"', page)
    return {alt: matplotlib.image.imread(io.BytesIO(base64.b64decode(png))) for alt, png in found}


def test_cards_hold_the_results_own_findings(topics, written):
    page = written(topics, top=4, title=HOSTILE[0])
    for k in range(3):
        card = re.search(rf'<section id="component-{k}".*?</section>', page)[0]
        listed = re.search(r'<ol class="weight">.*?</ol>', card)[0]
        assert (
            list(map(unescape, re.findall(r'">([^<]*)</li>', listed))) == topics.top_features(4)[k]
        )
        assert list(map(unescape, re.findall(r"<bdi>(.*?)</bdi>", card))) == [
            ", ".join(word[:30] for word in topics.top_features(3, "distinct")[k]),
            *topics.top_rows(5)[k],
        ]
        assert "Largest in 20 rows" in card
    assert not [text for text in (*HOSTILE, "<i>doc") if text in page]
    index = json.loads(re.search(r'id="index">(.*?)</script>', page)[1])
    assert {name: holders for name, *holders in index} == {
        word: [k] for word, k in zip(WORDS, topics.H.argmax(axis=0), strict=True)
    }


def test_it_names_its_input_and_date(written, tmp_path):
    np.save(tmp_path / "counts.npy", BLOCKS)
    before = datetime.now(UTC)
    page = written(dnmf.fit(tmp_path / "counts.npy", 3))
    assert "<h1>3 components of counts.npy</h1>" in page
    assert any(f"fitted on {day:%Y-%m-%d}" in page for day in (before, datetime.now(UTC)))


def test_doubts_are_put_in_words(topics, written):
    assert "need care" not in written(topics)
    H = topics.H[[0, 1, 1]]
    page = written(replace(topics, H=H, stability=np.array([1, 0.9, 0.3]), stop_reason="max_iter"))
    for words in ("need care", "higher max_iter", "to the next: 2.", "may do: 1 and 2."):
        assert words in page


def test_a_cube_gets_maps_and_spectra(written):
    cube = xr.DataArray(
        BLOCKS.reshape(6, 10, 30), {"nm": np.arange(400, 700, 10)}, ("y", "x", "nm")
    )
    result = dnmf.fit(cube, 3, feature_dim="nm")
    page = written(result)
    bright = pictures(page)["Where component 0 is"][..., 1] > 0.05
    np.testing.assert_array_equal(
        bright, result.W[:, 0].reshape(6, 10) > 0.04 * result.W[:, 0].max()
    )
    assert page.count('aria-label="Spectrum') == 3
    assert (
        pictures(written(dnmf.fit(BLOCKS, 3), image_shape=(6, 10))).keys() == pictures(page).keys()
    )


def test_images_stand_beside_their_reconstructions(written):
    A = planted(40, 30, 3)
    result = dnmf.fit(A, 3)
    shown = pictures(written(result, image_shape=(5, 6), data=A))
    rebuilt = result.W[39] @ result.H
    top = max(A[39].max(), rebuilt.max())
    for kind, row in (("original", A[39]), ("model", rebuilt)):
        np.testing.assert_allclose(shown[f"Row 39, {kind}"][..., 0].ravel(), row / top, atol=0.01)
    with pytest.raises(ValueError, match="was fitted had"):
        written(result, image_shape=(5, 6), data=A[1:])


def test_models_at_the_edges_have_a_report(written):
    released = dnmf.load(Path(__file__).parent / "stored" / "model-1")
    assert "Projected gradient" in written(released)
    assert "1 component<" in written(dnmf.fit(BLOCKS, 1))
    assert "next to nothing: 0, 1." in written(dnmf.fit(np.zeros((4, 3)), 2))
    assert "Component 1" in written(dnmf.fit_symmetric(np.kron(np.eye(2), np.ones((4, 4))), 2))


def test_the_map_keeps_like_components_together_and_circles_apart():
    rng, family = np.random.default_rng(0), np.arange(120) % 6
    H = rng.random((120, 600)) ** 8 * (np.arange(600) % 6 == family[:, None]) + 0.001
    points, radii = layout.circles(layout.cosines(Whole(H.T)), rng.dirichlet(np.ones(120)), 0.003)
    first, second = np.triu_indices(120, 1)
    gaps, related = pdist(points), family[first] == family[second]
    assert (gaps > 0.95 * (radii[first] + radii[second])).all()
    assert gaps[related].mean() < 0.5 * gaps[~related].mean()


LICENCE = "Permission is hereby granted to use this text. " * 8


@pytest.fixture(scope="module")
def news():
    """A year of twelve subjects in three families. Of these, 7 grows in December and 2 in July."""
    rng = np.random.default_rng(0)
    days, subjects = rng.integers(365, size=2400), np.arange(2400) % 12
    subjects[(days >= 335) & (rng.random(2400) < 0.4)] = 7
    subjects[(days >= 182) & (days < 300) & (rng.random(2400) < 0.3)] = 2

    def text(k):
        words = [f"s{k}w{j}" for j in rng.integers(10, size=9)]
        words += [f"family{k // 4}w{j}" for j in rng.integers(20, size=2)]
        return f"{LICENCE}\n{'and so on, ' * 30}{HOSTILE[2] * int(k == 5)} {' '.join(words)}"

    table = pd.DataFrame({"text": list(map(text, subjects))})
    table.loc[:99, "text"] = " ".join([f"s3w{j}" for j in range(10)] * 5)
    table.loc[50:99, "text"] = [f"s3w{i % 10} v{i} {table['text'][0]}" for i in range(50)]
    table["date"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(days, "D")
    table["source"] = np.where(subjects < 4, HOSTILE[1], "wire")
    model = dnmf.topics(table, 12, keep=["date", "source"], n_init=4)
    number = {int(top[0][1:].partition("w")[0]): k for k, top in enumerate(model.top_features(1))}
    return model.rename({number[9]: HOSTILE[0]}), table, number


def test_top_documents_are_distinct_and_shown_where_the_topics_words_are(news, written):
    model, table, number = news
    assert set(model.top_rows(5)[number[3]]) < set(range(100))
    page = written(model, data=table)
    assert not [text for text in (*HOSTILE, "hereby") if text in page]
    for subject, k in number.items():
        card = re.search(rf'<section id="component-{k}".*?</section>', page)[0]
        rows = list(map(int, re.findall(r"<bdi>row (\d+)</bdi>", card)))
        assert (len(rows), sum(row < 100 for row in rows)) == (5, subject == 3)
        for passage in re.findall("<q .*?</q>", card):
            assert passage.count(f"<mark>s{subject}w") >= 9
    rows = re.search(rf'id="component-{number[3]}".*?</section>', written(model))[0]
    assert sum(int(row) < 50 for row in re.findall(r"<bdi>row (\d+)</bdi>", rows)) <= 1


def test_the_tree_joins_a_family_first(news):
    model, _, number = news
    found = fcluster(model.tree(), 3, "maxclust")[[number[subject] for subject in range(12)]]
    assert sorted(map(set, found.reshape(3, 4)), key=min) == [{1}, {2}, {3}]
    assert dnmf.fit(BLOCKS, 1).tree().shape == (0, 4)


def test_nothing_rises_by_chance(news, written):
    table = news[1].assign(date=news[1]["date"].sample(frac=1, random_state=0).to_numpy())
    page = written(dnmf.topics(table, 12, keep=["date"]))
    assert "None, beyond chance" in page
    assert ">▲<" not in page


def driven(page, script, folder):
    """Open a page in Chromium, run the script there, and return its `seen`."""
    script = f"const seen = {{}};{script};document.body.textContent = JSON.stringify(seen)"
    # The page's policy lets only its own script run, so this one's hash is added to it.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = page.replace("script-src ", f"script-src 'sha256-{digest}' ")
    (path := folder / "driven.html").write_text(f"{page}<script>{script}</script>", "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = ["chromium", *flags.split(), f"--user-data-dir={folder / 'profile'}", path.as_uri()]
    done = subprocess.run(words, capture_output=True, text=True)
    return json.loads(unescape(re.search(r"<body>(.*)</body>", done.stdout, re.S)[1]))


READER = """
const set = (element, value, event) => {
  element.value = value;
  element.dispatchEvent(new Event(event));
};
const visible = (selector) => all(selector).filter((each) => each.offsetParent);
const numbers = (selector) => visible(selector).map((each) => +each.dataset.k);
const risers = () => visible(".rising li a").map((link) => link.hash);
set(byId("by"), "distinct", "change");
set(byId("order"), "k", "change");
seen.by = main.dataset.by;
seen.ordered = numbers("section");
seen.latest = risers();
set(all(".trends select")[0], "the later half", "change");
seen.half = risers();
set(byId("search"), "S4W1", "input");
seen.found = [numbers("section"), numbers("#overview li"), visible(".trends").length];
set(byId("search"), "s4w1 s4w0", "input");
seen.both = numbers("section");
set(byId("search"), "<script>alert(1)", "input");
seen.named = numbers("section");
byId("all").click();
seen.members = all("li", branches[1]).map((each) => +each.dataset.k).sort((a, b) => a - b);
branches[1].querySelector("button").click();
seen.group = numbers("section");
branches[1].querySelector("button").click();
seen.again = numbers("section");
seen.apart = all(".by-group tr").slice(1).map((row) => [
  row.firstChild.textContent, all("a", row).map((link) => link.hash),
]);
"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_search_groups_and_trends_work_in_a_browser(news, written, tmp_path):
    model, _, number = news
    seen = driven(written(model, top=3), READER, tmp_path)
    links = {subject: f"#component-{k}" for subject, k in number.items()}
    assert (seen["by"], seen["ordered"], seen["again"]) == ("distinct", *[list(range(12))] * 2)
    assert (seen["latest"], seen["half"][0]) == ([links[7]], links[2])
    assert (seen["found"], seen["named"]) == ([[number[4]], [number[4]], 0], [number[9]])
    assert seen["both"] == [number[4]]
    assert seen["group"] == seen["members"]
    assert len({subject // 4 for subject, k in number.items() if k in seen["group"]}) == 1
    assert set(dict(seen["apart"])[HOSTILE[1]]) == {links[subject] for subject in range(4)}


@pytest.mark.parametrize(
    ("labels", "has_features", "has_spectra"),
    [
        ([1, 2, 5, 318], True, False),
        ([400, 403, 407, 410], True, True),
        ([0.5, 1.5, 9.0, 9.5], False, True),
    ],
)
def test_numbers_that_may_be_ids_are_still_listed(labels, has_features, has_spectra, tmp_path):
    dnmf.fit(dnmf.Matrix(planted(20, 4, 2), None, labels), 2).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert ('<ol class="distinct"' in page, "Spectrum 0" in page) == (has_features, has_spectra)


def test_bars_fall_in_the_order_that_was_chosen(tmp_path):
    H = np.random.default_rng(0).gamma(1, 1, (3, 40))
    model = dnmf.fit(dnmf.Matrix(H, None, [f"g{j}" for j in range(40)]), 3, fixed=H)
    model.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    lists = re.findall(r'<ol class="(?:weight|distinct)">(.*?)</ol>', page)
    assert len(lists) == 6
    for items in lists:
        bars = list(map(int, re.findall(r"--bar:(\d+)%", items)))
        assert bars == sorted(bars, reverse=True)
        assert bars[0] == 100 > bars[-1]
    assert "need care" not in page
