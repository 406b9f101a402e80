import json
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from support import chunked, corpus, planted

import dnmf
from dnmf._engine.resources import Resources
from dnmf._fit import held_out
from dnmf._inputs.opening import Data
from dnmf._settings import Settings


@pytest.mark.parametrize("rank", [5, 12, 30])
@pytest.mark.parametrize("factors", ["uniform", "sparse"])
def test_the_planted_rank_is_found(rank, factors):
    rng = np.random.default_rng(rank)
    A = planted(600, 240, rank, noise=0.3)
    if factors == "uniform":
        A = rng.random((600, rank)) @ rng.random((rank, 240))
        A = np.abs(A + 0.2 * A.std() * rng.standard_normal(A.shape))
    ranks = [rank + step for step in (-3, -1, 0, 1, 2, 6)]
    assert dnmf.select_rank(A, ranks).best == rank


@pytest.mark.filterwarnings("ignore:The held-out error is lowest")
def test_chunking_and_format_do_not_matter(client):
    A = planted(noise=0.3)
    expected = dnmf.select_rank(A, [2, 6])
    for found in (
        dnmf.select_rank(scipy.sparse.csr_array(A), [6, 2]),
        dnmf.select_rank(chunked(A, 25), [2, 6], client=client),
    ):
        np.testing.assert_allclose(found.errors, expected.errors, rtol=1e-5)


def test_a_large_matrix_is_sampled():
    found = dnmf.select_rank(da.from_array(planted(50_000, 40, 3), 5000), [2, 3, 4])
    assert found.rows < 11_000
    assert found.best == 3


@pytest.mark.parametrize("ranks", [[], 5, [0], [2.5], [40]])
def test_bad_ranks_are_refused(ranks):
    with pytest.raises(ValueError, match="rank"):
        dnmf.select_rank(planted(), ranks)


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [np.s_[:3], np.s_[:, :3]], ids=["samples", "profiles"])
def test_counts_are_judged_by_their_own_loss(heavy):
    rng = np.random.default_rng(0)
    H = rng.dirichlet([0.3] * 96, 7)
    W = rng.dirichlet([0.5] * 7, 150) * rng.lognormal(7, 0.5, (150, 1))
    W[heavy] *= 100
    assert dnmf.select_rank(rng.poisson(W @ H), [3, 6, 7, 9], loss="kl").best == 7


@pytest.mark.slow
def test_gaps_weights_and_penalties_shape_the_model_that_is_judged():
    A, ranks = planted(200, 80, 4, noise=0.1), [2, 4, 7]
    gaps = np.random.default_rng(0).random(A.shape) < 0.6
    found = dnmf.select_rank(np.where(gaps, np.nan, A), ranks, mask="nan")
    assert found.best == 4
    listed = scipy.sparse.csr_array((A[~gaps], (~gaps).nonzero()))
    for same in (
        dnmf.select_rank(listed, ranks, mask="unlisted"),
        dnmf.select_rank(np.where(gaps, 1e3, A), ranks, weights=~gaps, shrink=True),
    ):
        np.testing.assert_allclose(same.errors, found.errors, rtol=1e-3)
    plain = dnmf.select_rank(A, ranks).errors[1]
    assert dnmf.select_rank(A, [4], alpha_W=0.1).errors[0] > 1.5 * plain
    spoilt = np.where(np.arange(80) < 8, np.random.default_rng(1).random(A.shape) * 50, A)
    weighed = dnmf.select_rank(spoilt, ranks, weights=(np.arange(80) >= 8)[None])
    assert (weighed.best, weighed.errors[1]) == (4, pytest.approx(plain, rel=0.15))


def test_it_warns_when_the_largest_candidate_is_the_best():
    with pytest.warns(UserWarning, match="largest candidate, 4"):
        dnmf.select_rank(planted(), [2, 4])
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert dnmf.select_rank(planted(), [4, 6, 9]).stability is None


def test_a_magnified_component_costs_a_row_no_more_than_zeros_would():
    """One row has a word a thousand times as often as the row that taught its component."""
    A, held = np.zeros((3, 3)), np.arange(3) == 2
    A[0], A[1], A[2] = (1, 0, 100), (0, 5, 0), (1000, 0, 3)
    (loss,) = held_out.errors(Data(A, A.dtype, Resources()), held, held, [2], Settings(2))
    assert loss == pytest.approx(3**2 / 2)


@pytest.mark.slow
def test_the_errors_of_raw_counts_fall_steadily_and_it_says_so(data):
    A = scipy.sparse.load_npz(data / "20newsgroups.npz")
    with pytest.warns(UserWarning, match="largest candidate"):
        errors = dnmf.select_rank(A, [5, 10, 20, 30, 40], stability=False).errors
    assert (np.diff(errors) < 0).all()


def test_a_word_that_is_predicted_as_zero_does_not_decide_the_rank():
    found = dnmf.select_rank(corpus(400, 3000, topics=3), [1, 3], loss="kl", stability=False)
    assert found.errors[1] < found.errors[0] < 4


def test_text_gets_stability_and_coherence(run, tmp_path):
    rng, words = np.random.default_rng(0), [[f"{c}word{j}" for j in range(10)] for c in "abcd"]
    texts = [" ".join(rng.choice(words[i % 4], 8)) for i in range(400)]
    (tmp_path / "notes.txt").write_text("\n".join(texts))
    arguments = "rank", tmp_path / "notes.txt", "--ranks", "2,4,8"
    found = json.loads(run(*arguments, "--json")[1])
    assert np.argmax(found["stability"]) == 1
    shares = np.array([[word in text.split() for word in np.ravel(words)] for text in texts]) * 1.0
    both, i, j = shares.T @ shares / 400, *np.triu_indices(10, 1)
    i, j = (np.add.outer([0, 10, 20, 30], each) for each in (i, j))
    npmi = np.log(both[i, j] / both[i, i] / both[j, j]) / -np.log(both[i, j])
    assert found["coherence"][1] == pytest.approx(npmi.mean())
    assert "stability  coherence" in run(*arguments)[1]
    figure = dnmf.plot.ranks(dnmf.RankSelection(**found))
    assert figure.axes[2].get_lines()[0].get_ydata().tolist() == found["coherence"]
