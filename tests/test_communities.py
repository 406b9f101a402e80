"""From an edge list to each node's community."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.metrics import adjusted_rand_score
from support import chunked, dense, true_error

import dnmf
from benchmarks.data import graph_with_hubs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ENDS, TRUTH = graph_with_hubs(3000, 5)
A = scipy.sparse.csr_array((np.ones(len(ENDS)), ENDS.T), (3000, 3000))
A = A + A.T
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("text", "labels", "expected"),
    [
        ("id_1,id_2\n10,2\n10,30\n", ["2", "10", "30"], PATH),
        ("id_1,id_2\na,b\nb,c\n", list("abc"), PATH),
        ("source,target\nb,a\nb,c\n", list("abc"), PATH),
        ("0 1\n1 2\n", list("012"), PATH),
        (
            "# A graph\n# Nodes: 3 Edges: 4\n# FromNodeId\tToNodeId\n0\t1\n1\t0\n1\t2\n",
            list("012"),
            PATH,
        ),
        ("source,target,weight\na,a,2\nb,a,0.5\n", list("ab"), [[2, 0.5], [0.5, 0]]),
    ],
)
def test_an_edge_counts_once_in_each_direction(text, labels, expected, tmp_path):
    (tmp_path / "edges.txt").write_text(text)
    found = dnmf.read("edges.txt", format="edges")
    assert found.row_names == found.column_names == labels
    assert dense(found.data).tolist() == expected


@pytest.mark.parametrize("text", ["Ann,Bob\nANN.,Cy", "1,2\n2,n/a\n3,1", "1,2\n2,3.000\n3,1"])
def test_a_node_that_may_be_spelled_in_two_ways(text, tmp_path):
    (tmp_path / "edges.csv").write_text(f"source,target\n{text}\n")
    with pytest.warns(UserWarning, match="as it is spelled.*`columns`"):
        dnmf.read("edges.csv", format="edges")
    assert dnmf.read("edges.csv", format="edges", columns="source,target").row_names


def test_doubtful_edges():
    edges = pd.DataFrame({"source": list("ab"), "target": list("ba"), "weight": [1, 3]})
    with pytest.warns(UserWarning, match="different weights"):
        assert dense(dnmf.read(edges, format="edges").data).tolist() == [[0, 3], [3, 0]]
    with pytest.raises(ValueError, match="negative"):
        dnmf.read(edges.assign(weight=[-1, 3]), format="edges")
    with pytest.raises(ValueError, match="'edges' for a graph"):
        dnmf.fit_symmetric(pd.DataFrame(ENDS, columns=["id_1", "id_2"]), 2)


def test_hubs_are_warned_of_and_normalizing_finds_the_communities():
    with pytest.warns(UserWarning, match=f"node {A.sum(axis=0).argmax()} .*normalize=True"):
        plain = dnmf.fit_symmetric(A, 5)
    even = dnmf.fit_symmetric(A, 5, normalize=True)
    scores = [adjusted_rand_score(TRUTH, each.H.argmax(axis=0)) for each in (plain, even)]
    assert scores[0] < 0.95 < scores[1]
    with pytest.raises(ValueError, match="normalize=True"):
        even.transform(A)


@pytest.mark.parametrize("form", [np.asarray, lambda A: chunked(A, 70)])
def test_the_error_is_that_of_the_normalized_matrix(form, client):
    B = A[:300, :300].toarray()
    scale = np.maximum(B.sum(axis=0), 1) ** -0.5
    assert not B.any(axis=0).all()
    result = dnmf.fit_symmetric(form(B), 2, normalize=True, client=client, max_iter=5, tol=0)
    assert result.relative_error == pytest.approx(true_error(B * np.outer(scale, scale), result))


def test_a_checkpoint_is_for_one_of_the_two():
    dnmf.fit_symmetric(A, 2, normalize=True, max_iter=2, tol=0, checkpoint="saved")
    with pytest.raises(ValueError, match="other data"):
        dnmf.fit_symmetric(A, 2, checkpoint="saved")


def test_the_command_line(run):
    pd.DataFrame(ENDS, columns=["source", "target"]).to_csv("edges.csv", index=False)
    line = "fit", "edges.csv", "--format", "edges", "-r", 5, "--symmetric", "--normalize"
    assert run(*line, "-o", "nodes.csv")[0] == run(*line, "-o", "model")[0] == 0
    assert run("export", "model", "-o", "out", "--format", "parquet")[0] == 0
    assert run("report", "model", "-o", "page.html")[0] == 0
    for nodes in (pd.read_csv("nodes.csv"), pd.read_parquet("out/communities.parquet")):
        assert adjusted_rand_score(TRUTH[nodes["node"]], nodes["community"]) > 0.95
    assert json.loads(run(*line, "-o", "nodes.csv", "--json")[1])["already_finished"]
    assert "--loss does not go with --symmetric" in run(*line, "-o", "a", "--loss", "kl")[2]
    assert "--symmetric too" in run(*line[:-2], "--normalize", "-o", "a")[2]
