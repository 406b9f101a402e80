"""Better minima, restarts, consensus and comparable scales."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer
from support import chunked, counted, planted

import dnmf
from benchmarks.data import clusters, corpus_rows, programs
from benchmarks.trust import clusters_found


@pytest.mark.parametrize("options", [{}, {"init": "random"}, {"loss": "kl"}], ids=str)
@pytest.mark.parametrize("count", [20, 40, 100])
def test_every_disjoint_cluster_is_found(count, options):
    assert clusters_found(dnmf.fit(clusters(count, seed=count), count, **options).H, count) == count


def test_diagnose_names_a_misplaced_component():
    A = clusters(8, seed=0)
    good = dnmf.fit(A, 8)
    H = good.H.copy()
    H[5] = H[2] * np.random.default_rng(0).random(H.shape[1])
    assert dnmf.diagnose(A, good).misplaced is None
    assert dnmf.diagnose(A, dnmf.fit(A, 8, init=(None, H))).misplaced in (2, 5)


def test_components_have_one_length_unless_their_scale_is_given():
    A = planted(noise=0.3)
    result = dnmf.fit(A, 6, init="random")
    np.testing.assert_allclose(np.linalg.norm(result.H, axis=1), 1)
    again = dnmf.fit(A, 6, init=(None, 7 * result.H))
    np.testing.assert_allclose(np.linalg.norm(again.H, axis=1), 7, rtol=0.05)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_streamed_restarts_share_their_reads(loss):
    source, reads = counted(np.random.default_rng(0).random((3000, 300)) ** 9, 50)
    options = {"loss": loss, "memory_limit": "16MB", "tol": 1e-3}
    one, single = dnmf.fit(source, 4, **options), max(reads.values())
    reads.clear()
    assert dnmf.fit(source, 4, n_init=8, **options).loss <= one.loss * (1 + 1e-6)
    assert 5 < max(reads.values()) <= single + 1


def test_restarts_on_workers_are_those_in_memory(client):
    A, options = planted(noise=0.3), {"n_init": 3, "max_iter": 8, "tol": 0}
    result = dnmf.fit(chunked(A, 25), 4, client=client, **options)
    np.testing.assert_allclose(result.H, dnmf.fit(A, 4, **options).H, atol=1e-8)
    with pytest.raises(ValueError, match="n_init"):
        dnmf.fit(A, 4, init=result, n_init=2)


def likeness(H, truth):
    return (truth / np.linalg.norm(truth, axis=1, keepdims=True)) @ (
        H.T / np.linalg.norm(H, axis=1)
    )


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_consensus_recovers_programs_and_shows_the_spurious_ones(loss, tmp_path):
    A, truth = programs(600, 200, 5, seed=0)
    result = dnmf.consensus(A, 5, runs=10, loss=loss, output=tmp_path)
    assert likeness(result.H, truth).max(axis=1).min() > 0.98
    assert result.stability.min() > 0.9
    np.testing.assert_array_equal(dnmf.load(tmp_path).stability, result.stability)
    np.testing.assert_allclose(result.transform(A), result.W, atol=1e-3)
    high = dnmf.consensus(A, 8, runs=10, loss=loss)
    assert np.sort(high.stability)[2] < 0.7
    assert likeness(high.H, truth).max(axis=0)[high.stability.argmax()] > 0.98


def test_consensus_on_workers_and_from_the_command_line(client, run, tmp_path):
    A, options = planted(noise=0.3), {"runs": 3, "max_iter": 5, "tol": 0}
    expected = dnmf.consensus(A, 4, **options)
    np.testing.assert_allclose(
        dnmf.consensus(chunked(A, 25), 4, client=client, **options).H, expected.H, atol=1e-8
    )
    np.save(tmp_path / "A.npy", A)
    flags = "--runs", 3, "--max-iter", 5, "--tol", 0
    assert run("consensus", tmp_path / "A.npy", "-r", 4, "-o", tmp_path / "m", *flags)[0] == 0
    np.testing.assert_allclose(dnmf.load(tmp_path / "m").stability, expected.stability)


def test_the_margin_of_a_rank_follows_the_folds():
    A = scipy.sparse.csr_array(
        TfidfTransformer().fit_transform(corpus_rows(3000, 3000, 20, topics=30))
    )
    selection = dnmf.select_rank(A, [5, 10, 30])
    assert selection.best == 30
    assert 0 < selection.margin < selection.errors[1] - selection.errors[2]


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_stability_stands_beside_the_held_out_error(loss):
    selection = dnmf.select_rank(
        programs(300, 100, 3, seed=0)[0], [2, 3, 6], loss=loss, stability=True
    )
    assert selection.best == 3
    assert selection.stability[1] > 0.95 > selection.stability[2]


@pytest.mark.parametrize("unit", [1e20, 1e-25])
def test_a_rank_is_chosen_at_any_magnitude(unit):
    A = planted(300, 60, 3, noise=0.3, dtype=np.float32) * np.float32(unit)
    assert dnmf.select_rank(A, [2, 3, 5]).best == 3


def test_values_that_vanish_in_float32_are_refused():
    with pytest.raises(ValueError, match="too small for float32"):
        dnmf.fit(planted() * 1e-50, 3, dtype="float32")
