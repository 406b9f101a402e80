"""The benchmarks' parts, small. Nothing here is judged by its time."""

import importlib

import numpy as np
import pytest

import dnmf
from benchmarks import data, papers, peers, speed, stores


@pytest.mark.parametrize("name", ["clusters", "faults", "gaps", "passes", "scaling", "wide"])
def test_each_imports(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


def test_the_independent_error_is_the_same_for_sparse_and_dense():
    A, rng = data.corpus_rows(50, 40, 10), np.random.default_rng(0)
    W, H = rng.random((50, 3)), rng.random((3, 40))
    assert data.true_error(A, W, H) == pytest.approx(data.true_error(A.toarray(), W, H))


def test_a_race_ends_at_its_target():
    A = data.dense_rows(200, 60, rank=4)
    target = 1.002 * dnmf.fit(A, 4).relative_error
    rival = peers.scikit_learn(A, 4, target)
    assert rival.curve[-1][1] <= target
    assert np.isfinite(speed.in_turns(A, 4, target, rival)).all()
    assert speed.to_target(A, 4, 0.9 * target, seed=0)[0] == np.inf


def test_solvers_are_compared_in_a_table(capsys):
    papers.equal_time({"small": (data.dense_rows(60, 40), 3, 0.05)}, ["arknls", "mu"])
    assert "| mu |" in capsys.readouterr().out


def test_the_sparse_store_holds_the_corpus(tmp_path):
    stored = dnmf.read(stores.sparse(tmp_path, 200_000)).data
    assert sum(block.compute().sum() for block in stored.to_delayed().ravel()) == 200_000 * 30
