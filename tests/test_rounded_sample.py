"""Where memory is short, a dense sample is kept in bytes, and that spares a read."""

import logging
import re

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import nnls
from support import counted

import dnmf
from benchmarks.data import dense_rows, true_error
from dnmf._engine.panels import as_panel
from dnmf._engine.rounded import RoundedPanel

A = dense_rows(40_000, 400, rank=20)  # 64 MB
FEW = {"memory_limit": "24MB"}


@pytest.mark.parametrize("dtype", [np.dtype("f4"), np.dtype("f8")])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_each_row_comes_back_within_a_percent(dtype, store):
    rng = np.random.default_rng(0)
    rows = rng.lognormal(size=(40, 300)) * (rng.random((40, 300)) < 0.7)
    rows = (rows * np.append(0, np.geomspace(1e-15, 1e15, 39))[:, None]).astype(dtype)
    rounded = RoundedPanel.of(as_panel(store(rows), dtype))
    back = rounded[5:].expanded(dtype).values, rounded[:5].expanded(dtype).values
    misses = np.linalg.norm(np.vstack(back[::-1]).astype(float) - rows, axis=1)
    assert (misses <= 0.01 * np.linalg.norm(rows.astype(float), axis=1)).all()
    assert not back[0][rows[5:] == 0].any()
    assert rounded.nbytes < 1.03 * rows.size


def samples(caplog):
    found = re.findall(r"Sample of ([\d,]+) rows: .* after (\d+)", caplog.text)
    return [(int(rows.replace(",", "")), int(passes)) for rows, passes in found]


def test_two_reads_are_enough_and_the_result_owes_nothing_to_the_rounding(caplog, tmp_path):
    source, reads = counted(A, 500)
    with caplog.at_level(logging.INFO, "dnmf"):
        result = dnmf.fit(source, 20, output=tmp_path, **FEW)
    rows, passes = samples(caplog)[-1]
    assert rows * A[0].nbytes > 12e6  # more than there is room for
    assert passes == result.n_passes == reads[len(reads) - 2] == 2
    W, H = np.asarray(result.W), result.H
    assert result.relative_error == pytest.approx(true_error(A, W, H), rel=1e-5)
    assert result.relative_error < 1.002 * dnmf.fit(A, 20).relative_error
    best = [nnls(H.T.astype(float), row)[0] for row in A[::4000]]
    np.testing.assert_allclose(W[::4000], best, atol=1e-4 * W.max())


def test_a_loss_that_feels_small_entries_gets_them_as_they_are(monkeypatch):
    monkeypatch.delattr(RoundedPanel, "of")
    assert dnmf.fit(counted(A, 500)[0], 20, loss="kl", max_iter=1, tol=0, **FEW).n_iter == 1


def test_a_consensus_ends_on_its_sample_and_so_gets_it_as_it_is(monkeypatch):
    monkeypatch.delattr(RoundedPanel, "of")
    assert dnmf.consensus(counted(A, 500)[0], 20, runs=2, tol=0.01, **FEW).relative_error < 0.5


@pytest.mark.parametrize("value", [np.nan, np.inf, -1])
def test_a_bad_value_is_still_named(value):
    bad = A.copy()
    bad[1000:1100, 7] = value
    with pytest.raises(ValueError, match="at row 1000, column 7"):
        dnmf.fit(counted(bad, 500)[0], 20, **FEW)


def test_a_fit_that_was_stopped_in_a_rounded_sample_goes_on(tmp_path):
    source = counted(A, 500)[0]
    dnmf.fit(source, 20, checkpoint=tmp_path, max_time=1e-3, **FEW)
    resumed = dnmf.fit(source, 20, checkpoint=tmp_path, **FEW)
    assert resumed.relative_error < 1.002 * dnmf.fit(source, 20, **FEW).relative_error
