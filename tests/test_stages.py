"""Which stages a fit has, what each earns, and how their passes are counted."""

import json
import logging
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from support import chunked, counted, objectives, planted

import dnmf
from benchmarks.data import clusters, long_tailed, spectra
from benchmarks.trust import clusters_found
from dnmf._engine.resources import Resources
from dnmf._inputs.opening import Data, open_engine, problem_of
from dnmf._losses import loss_of
from dnmf._methods import agreement, extrapolation
from dnmf._methods.method import Past, Step
from dnmf._run import samples, sizing, watching
from dnmf._run.loop import Run
from dnmf._run.stopping import Stop
from dnmf._settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::dnmf.ConvergenceWarning")

CLUSTERS = clusters(20, seed=20)
STREAMED = 0.7 * long_tailed(2000, 200, 4, seed=0)  # 3.2 MB


def trips(reads):
    """Three chunks are also read for their size, and the first few may be kept."""
    return reads[len(reads) - 2]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "kl"},
        {"loss": "kl", "max_iter": 3},
        {"init": "sample", "tol": 1e-2},
        {"init": "random", "n_init": 3},
        {"mask": "nan", "max_iter": 4},
        {"fixed": STREAMED[:4]},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_trip_over_the_matrix_is_counted(options, tmp_path):
    source, reads = counted(STREAMED, 50)
    options = {"max_iter": 25, "tol": 1e-3} | options
    result = dnmf.fit(source, 4, memory_limit="4MB", output=tmp_path, **options)
    assert result.n_passes == trips(reads) <= options["max_iter"] + 12
    assert dnmf.load(tmp_path).n_passes == result.n_passes


def test_the_trips_of_other_calls_are_counted_too(tmp_path):
    def count(call, A=STREAMED, **options):
        source, reads = counted(A, 50)
        result = call(source, memory_limit="4MB", **options)
        assert result.n_passes == trips(reads)

    few = {"max_iter": 2, "tol": 0, "output": tmp_path}
    count(dnmf.fit(STREAMED[:50], 4, max_iter=3).update, output=tmp_path)
    count(dnmf.consensus, r=4, runs=3, **few)
    count(dnmf.fit, (1e20 * STREAMED).astype("f4"), r=4, **few)  # surveyed again in float64
    count(lambda A, **how: dnmf.fit(A[da.ones(2000, chunks=50) > 0], 4, **how), **few)


def test_a_resumed_fit_counts_on(tmp_path):
    def interrupt(record):
        if record.iteration == 3:
            raise KeyboardInterrupt

    source, reads = counted(STREAMED, 50)
    options = {"memory_limit": "4MB", "checkpoint": tmp_path / "c", "max_iter": 6, "tol": 0}
    with pytest.raises(KeyboardInterrupt):
        dnmf.fit(source, 4, callback=interrupt, **options)
    assert dnmf.fit(source, 4, output=tmp_path / "m", **options).n_passes == trips(reads)


def test_the_log_and_the_json_give_the_passes(run, tmp_path):
    np.save(tmp_path / "A.npy", planted())
    _, out, log = run("fit", tmp_path / "A.npy", "-r", 6, "-o", tmp_path / "m", "--json")
    facts = json.loads(out)
    assert facts["n_passes"] > facts["n_iter"] + 3
    assert f"after {facts['n_passes']} passes" in log


def test_moves_come_out_of_max_iter_and_show_in_the_progress(caplog):
    options = {"init": "random", "loss": "kl", "tol": 1e-3}
    with caplog.at_level(logging.INFO, "dnmf"):
        whole = dnmf.fit(CLUSTERS, 20, **options)
    assert clusters_found(whole.H, 20) == 20
    lines = [line for line in caplog.messages if line.startswith("Pass ")]
    assert [int(line.split()[1][:-1]) for line in lines] == list(range(1, whole.n_passes - 1))
    first = next(i for i, line in enumerate(lines) if "better minimum" in line)
    for limit in (first + 2, first + 7):
        assert dnmf.fit(CLUSTERS, 20, max_iter=limit, **options).n_passes == limit + 2


def test_moves_honour_max_time(monkeypatch, caplog):
    late = lambda clock: any("better minimum" in line for line in caplog.messages)  # noqa: E731
    monkeypatch.setattr(watching.Clock, "is_late", late)
    with caplog.at_level(logging.INFO, "dnmf"):
        result = dnmf.fit(CLUSTERS, 20, init="random", loss="kl", tol=1e-3)
    assert result.n_passes <= 1 + result.n_iter + 2 + 1
    assert result.stop_reason == "max_time"


def test_a_fit_whose_time_ran_out_in_a_sample_goes_on_there(tmp_path, caplog):
    options = {"init": "sample", "checkpoint": tmp_path}
    dnmf.fit(planted(2000, 12, 3), 3, max_time=0, **options)
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.fit(planted(2000, 12, 3), 3, **options)
    assert "Resuming in sample 1" in caplog.text


def run_through(heights, further=None):
    """A run whose levels lie so many times `tol` above 0.5. Its last pass may promise a gain."""
    levels = [0.5 * (1 + 1e-4 * height) for height in heights]
    return SimpleNamespace(
        problem=SimpleNamespace(squares=1, loss=loss_of(2), level=float),
        past=Past(),
        step=Step(None, 0, levels[-1], further=0.5e-4 * (further or 0)),
        best=None,
        final=further,
        levels=levels,
        level=min(levels),
        history=levels,
        spent=len(levels),
    )


@pytest.mark.parametrize(
    ("heights", "reason"),
    [
        ([90, 4, 3, 2, 1, 0.5, 0], "tol"),
        ([90, 6, 3, 2, 1, 0.5, 0], None),
        ([0, 4, 3.9, 3.8, 3.7, 2], None),  # it is making up a setback
        ([50, 0, 30, 29.9, 29.8, 29.7, 29.6], None),  # a large one, so ten passes count
        ([*range(800, 8, -10), 0.5, 0.4, 0.3, 0.2, 0.1, 0], None),  # after a long way, ten too
    ],
)
def test_when_a_fit_has_levelled_off(heights, reason):
    assert Stop(200, 1e-4)(run_through(heights)) == reason


@pytest.mark.parametrize(
    ("heights", "further", "rehearsed", "reason"),
    [
        ([50, 0], 6, [60, 10, 5, 4, 3, 2, 1, 0], "tol"),
        ([50, 0], 12, [60, 10, 5, 4, 3, 2, 1, 0], None),
        ([50, 0], 6, [200, *range(100, -1, -5)], None),  # the sample went on for long at that pace
        ([0], 6, [200, *range(100, -1, -5)], "tol"),  # but a first update is no measure of the pace
        ([0], 6, [200, *np.arange(30, -1, -1.5)], None),
        ([0], 12, [1, 0.2, 0], None),
    ],
)
def test_when_a_read_is_not_worth_its_price(heights, further, rehearsed, reason):
    stop = Stop(200, 1e-4, read_price=10, sample_levels=run_through(rehearsed).levels)
    assert stop(run_through(heights, further)) == reason


def test_a_search_with_nothing_to_find_takes_two_passes():
    result = dnmf.fit(planted(), 6, init="random")
    assert result.n_passes == 1 + result.n_iter + 2 + 1


def test_a_move_that_does_not_pay_is_given_up_soon():
    result = dnmf.fit(long_tailed(300, 200, 12, seed=0), 6, loss="kl", init="random")
    assert 6 < result.n_passes - result.n_iter - 2 < 25


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}])
def test_n_init_returns_the_best_start_even_if_it_is_interrupted(options, tmp_path):
    A, how = clusters(12, seed=1), {"solver": "mu", "accelerate": False}
    best = dnmf.fit(A, 12, n_init=8, **how)
    assert best.loss < 0.9 * dnmf.fit(A, 12, **how).loss
    if options:
        dnmf.fit(A, 12, n_init=8, checkpoint=tmp_path, callback=lambda record: True, **how)
        assert dnmf.fit(A, 12, n_init=8, checkpoint=tmp_path, **how).loss < 1.01 * best.loss


def test_a_start_that_cannot_catch_up_leaves_the_race(monkeypatch):
    runs, record = [], Run.record

    def noted(run, *arguments):
        runs.extend([run] if run not in runs else [])
        record(run, *arguments)

    monkeypatch.setattr(Run, "record", noted)
    how = {"solver": "mu", "accelerate": False, "tol": 0, "max_iter": 150}
    dnmf.fit(clusters(12, seed=1), 12, n_init=8, **how)
    dropped = [run for run in runs if run.reason == "dropped"]
    assert runs[0].reason == "max_iter"
    assert dropped
    assert max(run.spent for run in dropped) < 150


def test_the_best_iterate_is_returned_and_not_the_last():
    A, options = spectra(200, 30, 4, seed=0), {"solver": "als", "init": "random", "tol": 0}
    last, result = (dnmf.fit(A, 4, accelerate=False, max_iter=n, **options) for n in (4, 6))
    assert objectives(result).argmin() == 3
    np.testing.assert_array_equal(result.H, last.H)


def test_a_fit_goes_back_after_a_leap_that_wrecks_it(monkeypatch):
    A, leaps = planted(noise=0.3), []

    def leap(new, old, weight):
        leaps.append(weight)
        old[:] = new
        old[:, 1:] *= len(leaps) != 10

    monkeypatch.setattr(extrapolation.Extrapolating, "leap", staticmethod(leap))
    after = objectives(dnmf.fit(A, 6, solver="bpp", max_iter=14, tol=0))[9:]
    assert after.max() > 2 * after[0]
    assert after[-1] <= after[0]


@pytest.mark.parametrize("options", [{"solver": "bpp"}, {"mask": "zeros"}, {"loss": "kl"}], ids=str)
def test_momentum_pays(options, monkeypatch):
    A = spectra(300, 40, 5, seed=0) * (np.arange(40) > ("mask" in options) - 1)
    A[0, 0], options = 1, options | {"init": "random", "max_iter": 30, "tol": 0}
    options["max_iter"] //= 1 + ("mask" in options)  # by then both have nearly converged
    result = dnmf.fit(A, 5, **options)
    monkeypatch.setattr(extrapolation.Extrapolating, "extrapolates", False)
    monkeypatch.setattr("dnmf._methods.momentum.Momentum.after", lambda momentum, _: momentum)
    monkeypatch.setattr(extrapolation, "Momentum", lambda _: dnmf._methods.momentum.Momentum(0.0))
    assert result.loss < 0.97 * dnmf.fit(A, 5, **options).loss


def test_the_core_stands_for_the_whole_matrix():
    rng = np.random.default_rng(0)
    means = 30 * np.outer(rng.lognormal(0, 0.5, 4000), np.arange(1, 5001) ** -0.8)
    A, settings = scipy.sparse.csr_array(rng.poisson(means), dtype="f4"), Settings(3)
    with open_engine(Data(A, A.dtype, Resources()), settings) as engine:
        whole = problem_of(engine, settings)
        with samples.opened(whole, sizing.core(whole)) as core:
            assert np.prod(core.shape) < np.prod(A.shape) / 8
            assert core.squares == pytest.approx(whole.squares, rel=0.03)


@pytest.mark.parametrize(
    ("options", "titles", "name"),
    [
        ({}, [], "nndsvd"),
        ({"loss": "kl"}, ["Square roots"], "roots"),
        ({"loss": "kl", "accelerate": False}, [], "random"),
        ({"mask": "zeros"}, [], "random"),
        ({"loss": "kl", "init": "sample"}, ["Square roots", "Sample", "Sample"], "sample"),
    ],
)
def test_the_stages_are_those_of_the_manual(options, titles, name, caplog):
    with caplog.at_level(logging.INFO, "dnmf"):
        result = dnmf.fit(planted(6400, 12, 3) + np.tri(6400, 12, 2), 3, tol=1e-2, **options)
    assert [line.split(" of ")[0] for line in caplog.messages if " rows: " in line] == titles
    assert result.settings["init"] == name


def test_a_larger_sample_is_left_out_if_it_would_not_pay(caplog):
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.fit(chunked(planted(60_000, 12, 2), (6000, 12), np.copy), 2, init="sample")
    sizes = [line.split()[2] for line in caplog.messages if line.startswith("Sample")]
    assert 2 <= len(sizes) < 4


def test_a_consensus_keeps_all_its_runs_whether_or_not_the_core_serves(caplog):
    sizes = np.r_[np.ones(320), np.full(3520, 0.085)]
    groups = np.arange(64)[:, None] % 8 == np.arange(3840) % 8
    A = groups * sizes * np.linspace(1, 2, 8)[np.arange(64) % 8, None]
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.consensus(A, 7, runs=10, max_iter=20)
    assert "Core of" in caplog.text
    assert [line for line in caplog.messages if line.startswith("Runs")][-1].endswith(
        "10 of 10 runs have ended"
    )


def test_a_consensus_leaves_out_the_runs_that_went_astray():
    rng = np.random.default_rng(0)
    Ht = np.kron(np.eye(2), np.ones((10, 1)))
    runs = [Ht * rng.uniform(0.99, 1.01, Ht.shape) for _ in range(6)]
    astray = [Ht * np.linspace(1, 3, 20)[:, None] for _ in range(5)]
    found = agreement.consensus(runs + astray)[0]
    kept = np.median([each / np.linalg.norm(each, axis=0) for each in runs], axis=0)
    np.testing.assert_allclose(*(X / np.linalg.norm(X, axis=0) for X in (found, kept)), atol=1e-3)


@pytest.mark.parametrize("ratio", [0, 1])
def test_penalties_are_balanced_between_the_factors_at_once(ratio):
    A, options = planted(noise=0.3), {"alpha_W": 1e-4, "l1_ratio": ratio}
    H = 100 * dnmf.fit(A, 6).H
    result = dnmf.fit(A, 6, init=(None, H), **options)
    power = 2 - ratio
    on_W, on_H = 50 * (result.W**power).sum(axis=0), 120 * (result.H**power).sum(axis=1)
    np.testing.assert_allclose(on_W, on_H, rtol=0.02)
