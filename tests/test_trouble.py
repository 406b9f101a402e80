"""A fit or a reader that sees a column in the wrong role says so, and is quiet otherwise."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import chunked, dense, planted

import dnmf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
COUNTS = pd.DataFrame(RNG.poisson(RNG.gamma(1, 3, 12), (60, 12))).add_prefix("G")
NAMES = [f"n{i}" for i in range(60)]


@pytest.mark.parametrize(("share", "warns"), [(0.45, False), (0.55, True)])
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_column_with_most_of_the_squares(share, warns, is_wide):
    A = planted(20, 400) if is_wide else planted()
    A[:, 7] = 0
    A[:, 7] = np.sqrt(np.square(A).sum() * share / (1 - share) / len(A))
    A = chunked(A, (-1, 50), np.asarray) if is_wide else A
    dnmf.fit(A, 3, loss="kl")
    if not warns:
        assert dnmf.fit(A, 3).converged
        return
    with pytest.warns(UserWarning, match="column 7 holds 55% .*`weights`"):
        dnmf.fit(A, 3)


def test_of_a_few_columns_one_may_hold_most():
    assert dnmf.fit(RNG.random((50, 3)) * [3, 1, 1], 2, tol=1e-2).converged


def test_a_term_in_most_documents():
    texts = [f"webster {f's{i % 6} ' * 3} once{i}" for i in range(600)]
    with pytest.warns(UserWarning, match="'webster' is in 100% of .* of 6 topics.*max_df"):
        dnmf.fit(texts, 6)


def test_a_term_that_leads_most_topics():
    texts = [" ".join(["webster"] * 2 + [f"s{i % 6}w{j}" for j in range(8)]) for i in range(120)]
    with pytest.warns(UserWarning, match="'webster' leads 6 of the 6 .*weighting.*max_df"):
        model = dnmf.fit(texts, 6)
    assert model.update(texts[:50]).converged
    assert dnmf.fit(dnmf.read(texts, max_df=0.5), 6).converged


@pytest.mark.parametrize(
    ("front", "values", "odd"),
    [
        (
            {"fov": np.arange(60) // 20 + 1, "cell_ID": np.arange(60) % 20 + 1},
            COUNTS,
            ["fov", "cell_ID"],
        ),
        ({"label": 0.03, "Group": NAMES, "numOtus": 12}, COUNTS, ["label", "numOtus"]),
        (
            {
                "row ID": np.arange(60) + 1,
                "row m/z": RNG.uniform(99, 900, 60),
                "rt": RNG.uniform(1, 20, 60),
            },
            COUNTS * 1e5,
            ["row m/z", "rt"],
        ),
        ({"name": NAMES, "depth": RNG.integers(2000, 9000, 60)}, COUNTS, ["depth"]),
    ],
    ids=["cosmx", "mothur", "mzmine", "large"],
)
def test_columns_that_describe_the_rows(front, values, odd, tmp_path):
    pd.concat([pd.DataFrame(front), values], axis=1).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning) as heard:  # noqa: PT030
        dnmf.read(path)
    doubts = [str(each.message) for each in heard if "read as values" in str(each.message)]
    assert [doubt.split("'")[1] for doubt in doubts] == odd
    assert dnmf.read(path, columns=list(values)).column_names == list(values)


def test_ordinary_tables_raise_no_doubt():
    spectra = np.outer(RNG.uniform(1, 2, 60), np.exp(-(np.linspace(-2, 2, 30) ** 2)))
    for values in (COUNTS, COUNTS.cumsum(), pd.DataFrame(spectra).add_prefix("b")):
        assert dnmf.read(values.set_axis(NAMES)).column_names == list(values)


def test_an_id_names_the_rows_where_text_repeats(tmp_path):
    table = COUNTS.assign(taxonomy=["k__Bacteria; p__Firmicutes", "k__Archaea"] * 30)
    table.set_axis(range(900, 960)).to_csv(tmp_path / "a.tsv", sep="\t", index_label="#OTU ID")
    with pytest.warns(UserWarning, match="'taxonomy' holds no numbers"):
        assert dnmf.read(tmp_path / "a.tsv").row_names == list(map(str, range(900, 960)))


def test_long_counts_with_no_header(tmp_path):
    lines = (f"{RNG.integers(10**5)}\tsite{i % 7}\t{i % 5 + 1}\n" for i in range(60))
    (tmp_path / "a.tsv").write_text("".join(lines))
    with pytest.warns(UserWarning, match="format='triplets'"):
        dnmf.read(tmp_path / "a.tsv")


@pytest.mark.parametrize("heading", ["date", "when"])
def test_a_date_is_not_the_column_of_a_triplet(heading):
    days = ["2024-01-02", "2024-01-03", "2024-01-02"]
    table = {"user": list("aab"), "rating": [4, 5, 3], heading: days, "item": list("xyy")}
    found = dnmf.read(pd.DataFrame(table), format="triplets")
    assert (found.column_names, dense(found.data).tolist()) == (["x", "y"], [[4, 5], [0, 3]])
    del table["item"]
    assert dnmf.read(pd.DataFrame(table), format="triplets").column_names == days[:2]


def test_a_date_that_comes_first_still_places_an_entry():
    table = {"date": ["2024-01-02", "2024-01-03"], "sensor": list("ab"), "n": [4, 5], "unit": "kg"}
    assert dnmf.read(pd.DataFrame(table), format="triplets").row_names == table["date"]


def test_a_named_range_is_no_value_and_lists_may_label_the_rows():
    pairs = pd.DataFrame({"user": list("ab"), "item": list("xy")}).rename_axis("n")
    assert dense(dnmf.read(pairs, format="triplets").data).tolist() == [[1, 0], [0, 1]]
    films = pd.concat([pd.DataFrame({"genres": [["a"], ["a", "b"]] * 30}), COUNTS], axis=1)
    assert dnmf.read(films).column_names == list(COUNTS)


def test_annotate_points_to_transform():
    def cells(prefix):
        obs = pd.DataFrame(index=[prefix + name for name in NAMES])
        return anndata.AnnData(scipy.sparse.csr_array(planted(60)), obs)

    with pytest.raises(ValueError, match=r"result\.transform\(adata\)"):
        dnmf.fit(cells("a"), 2).annotate(cells("b"))
