"""The manual's examples, page by page, and those in docstrings.

The tutorials show their output on public data. Here they run on small planted files of those names.
"""

import doctest
import re
import runpy
import shlex
from contextlib import ExitStack, chdir
from pathlib import Path

import anndata
import distributed
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from support import stars

import dnmf
from dnmf._fit import api, consensus, rank

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_COMMANDS = ("command-line.md", "topics.md", "materials.md", "ratings.md")


def examples(page):
    languages = "python|sh" if page.name in WITH_COMMANDS else "python"
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text("utf-8"), re.S)


def texts(count, subjects, seed):
    """Subject 0 is botany, and subject 1 is law."""
    rng = np.random.default_rng(seed)
    words = [["tree", "flowers", "white"], ["writ", "court", "judge"]]
    words += [[f"s{k}w{j}" for j in range(3)] for k in range(2, subjects)]
    return [" ".join(rng.choice(words[i % subjects], 12)) for i in range(count)]


def write_inputs():
    rng = np.random.default_rng(0)
    Path("notes.txt").write_text("\n".join(texts(80, 4, 0)))
    for seed, name in enumerate(("dictionary", "tonight")):
        ids = [f"{name} {i}" for i in range(200)]
        pd.DataFrame({"id": ids, "text": texts(200, 20, seed)}).to_parquet(f"{name}.parquet")
    rated = stars(100, 60)[0].tocoo()
    lines = np.c_[rated.row + 1, rated.col + 1, rated.data, 881250949 + np.arange(rated.nnz)]
    np.savetxt("u.data", lines, "%d", "\t")
    counts = rng.poisson(0.05 + np.kron(np.eye(6), np.full((20, 10), 5)))
    anndata.AnnData(scipy.sparse.csr_array(counts.astype("float32"))).write_h5ad("pbmc3k.h5ad")
    wavelength = np.linspace(400, 900, 21)
    spectra = np.exp(-(((wavelength - np.c_[[450, 650, 850]]) / 60) ** 2))
    pixels = rng.dirichlet([0.2] * 3, (8, 9)) @ spectra + 0.01 * rng.random((8, 9, 21))
    xr.DataArray(pixels, {"wavelength": wavelength}, ("y", "x", "wavelength")).to_netcdf(
        "samson.nc"
    )


def found_topics(names):
    words = [names["model"].top_features(3)[k] for k in names["scores"].argmax(axis=1)]
    assert list(map(sorted, words)) == [["flowers", "tree", "white"], ["court", "judge", "writ"]]
    assert dnmf.load("topics").row_names[0] == "tonight 0"
    assert pd.read_parquet("scores.parquet").shape == (200, 22)


def found_programs(names):
    planted = np.arange(120) // 20
    assert pd.crosstab(planted, names["adata"].obs["program"].values).max().tolist() == [20] * 6


def found_materials(names):
    assert sorted(names["spectra"].idxmax("wavelength").values) == [450, 650, 850]
    assert xr.load_dataarray("results/W.nc").shape == (8, 9, 3)


def filled_gaps(names):
    assert names["errors"].std() < names["test"]["stars"].std()
    best, fitted = pd.read_parquet("best.parquet").astype(float), pd.read_csv("fitted.csv")
    assert (len(best), len(fitted)) == (1000, len(names["ratings"]))
    assert best.merge(fitted, on=["row", "column"]).empty


def wrote_loadings(names):
    assert len(pd.read_csv("loadings.csv")) == 80


OUTCOMES = {
    "topics.md": found_topics,
    "programs.md": found_programs,
    "materials.md": found_materials,
    "ratings.md": filled_gaps,
    "command-line.md": wrote_loadings,
}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, run, client):
    names = {"__name__": "__main__"}
    with chdir(tmp_path), ExitStack() as stack:

        def on_the_running_cluster(**options):
            assert options["host"] == "127.0.0.1"
            connected = distributed.Client(client.scheduler.address)
            stack.callback(connected.close)
            return connected

        write_inputs()
        for language, code in examples(page):
            if language == "python":
                names["Client"] = on_the_running_cluster
                code = code.replace("from distributed import Client\n", "\n")
                exec(compile(code, page.name, "exec"), names)
            for line in code.splitlines() if language == "sh" else ():
                program, *words = shlex.split(line)
                status, _, log = run(*words)
                assert (program, status) == ("dnmf", 0), log
        if page.name in OUTCOMES:
            OUTCOMES[page.name](names)


@pytest.mark.parametrize("module", [api, consensus, rank])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted > outcome.failed == 0


def test_the_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "Run docs/make_reference.py."


def test_links_lead_to_their_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    for page in PAGES:
        for to, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)", page.read_text("utf-8")):
            assert anchor in anchors(page.parent / (to or page.name)), (page.name, anchor)


def test_links_lead_somewhere():
    links = [(p, to) for p in PAGES for to in re.findall(r"\]\(([^)#]+)", p.read_text("utf-8"))]
    assert links
    assert not [(page.name, to) for page, to in links if not (page.parent / to).exists()]
