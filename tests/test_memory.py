"""Plans and limits, with no cluster."""

import re
import time
import tracemalloc
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from support import corpus, counted, planted, true_error

import dnmf


def test_panels_that_fit_are_read_once_and_the_others_in_each_pass(caplog):
    A = planted(20_000, 200, dtype=np.float32)  # 16 MB
    options = {"init": "random", "max_iter": 10, "tol": 0}
    lazy, reads = counted(A, 250)
    roomy = dnmf.fit(lazy, 6, **options)
    assert max(reads.values()) <= 2  # three chunks are weighed first
    reads.clear()
    with caplog.at_level("INFO", "dnmf"):
        tight = dnmf.fit(lazy, 6, memory_limit="30MB", **options)
    assert min(reads.values()) == 1
    assert 12 <= max(reads.values()) <= 13
    assert sum("Plan:" in line and "streamed each pass" in line for line in caplog.messages) == 1
    assert tight.relative_error == pytest.approx(roomy.relative_error, rel=1e-4)


@pytest.mark.slow
def test_neither_a_nor_w_is_ever_whole_in_memory(tmp_path):
    A = planted(200_000, 40, 20, dtype=np.float32)  # 32 MB, and W 16 MB
    zarr.create_array(tmp_path / "A", data=A, chunks=(2000, 40))
    expected = dnmf.fit(A, 20, init="random", max_iter=8, tol=0)
    lazy = da.from_zarr(tmp_path / "A")
    tracemalloc.start()
    result = dnmf.fit(lazy, 20, init="random", max_iter=8, tol=0, memory_limit="16MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6
    assert result.relative_error < 1.02 * expected.relative_error
    assert result.relative_error == pytest.approx(true_error(A, result), abs=1e-5)


def test_what_cannot_fit_is_refused_with_its_size():
    wide = da.ones((10**6, 10**6), dtype="f4", chunks=(10, -1))[:200]
    with pytest.raises(ValueError, match=r"H takes 2.05 GB.*limit of 1 GB.*not with solver='joint"):
        dnmf.fit(wide, 120, solver="joint-pg", memory_limit="1GB")
    with pytest.raises(ValueError, match=r"least block of H takes.*limit of 30 MB"):
        dnmf.fit(wide, 120, memory_limit="30MB")
    with pytest.raises(ValueError, match=r"chunk of the input takes 4 GB.*limit of 1 GB"):
        dnmf.fit(da.ones((10**6, 1000), dtype="f4", chunks=-1), 5, memory_limit="1GB")


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_the_limit_that_a_refusal_asks_for_is_enough_and_not_much_more(loss):
    """The columns are as many as Reuters has."""
    A, options = corpus(300, 19_000).astype("f4"), {"loss": loss, "max_iter": 1, "tol": 0}
    with pytest.raises(ValueError, match="raise the limit to") as refusal:
        dnmf.fit(A, 10, memory_limit="0.5MB", **options)
    asked = 1e6 * float(re.search(r"raise the limit to ([\d.]+) MB", str(refusal.value))[1])
    assert dnmf.fit(A, 10, memory_limit=int(asked), **options).n_iter == 1
    with pytest.raises(ValueError, match="raise the limit to"):
        dnmf.fit(A, 10, memory_limit=int(0.95 * asked), **options)


def test_a_passing_read_error_is_retried_and_a_lasting_one_names_the_chunk(monkeypatch):
    monkeypatch.setattr("dnmf._storage.failures._RETRY_SECONDS", (0, 0, 0))

    def failing(times):
        def before_read(index, count):
            if index == 2 and count <= times:
                raise OSError("connection reset")

        return counted(planted(), 20, before_read)[0]

    assert dnmf.fit(failing(2), 6).relative_error < 0.03
    with pytest.raises(OSError, match=r"chunk \(2, 0\).*connection reset"):
        dnmf.fit(failing(1000), 6)


def test_a_lazy_w_refuses_an_input_that_has_changed(tmp_path):
    stored = zarr.create_array(tmp_path / "A", data=planted(200_000, 10), chunks=(5000, 10))
    result = dnmf.fit(da.from_zarr(stored), 6, max_iter=2, tol=0, memory_limit="20MB")
    stored[-1] = stored[-1][::-1]
    with pytest.raises(ValueError, match="changed since the fit"):
        result.W.compute()


def test_nonzeros_beyond_two_to_the_31_are_addressed(tmp_path):
    """Only the last rows are written. zarr fills in the rest, which this never reads."""
    last, skipped = scipy.sparse.csr_array(planted(30, 20)), 3 * 2**30
    pointers = np.append(np.arange(0, skipped, 2**20), skipped + last.indptr.astype(np.int64))
    attributes = {"encoding-type": "csr_matrix", "shape": [len(pointers) - 1, 20]}
    group = zarr.create_group(tmp_path / "A", attributes=attributes)
    group.create_array("indptr", data=pointers)
    for name in ("data", "indices"):
        values, size = getattr(last, name), (skipped + last.nnz,)
        group.create_array(name, shape=size, chunks=(2**16,), dtype=values.dtype)[skipped:] = values
    block = dnmf.read(tmp_path / "A").data.to_delayed()[-1, 0].compute()
    np.testing.assert_array_equal(block[-30:].toarray(), last.toarray())


def test_an_error_in_one_thread_ends_the_others_reads():
    def before_read(index, count):
        if index == 1:
            raise KeyError("no such chunk")
        time.sleep(0.05)

    source, reads = counted(planted(40_000, 100), 500, before_read)
    with (
        mock.patch("dnmf._engine.plan._PANEL_LOAD", 1e5),
        dask.config.set(num_workers=2),
        pytest.raises(KeyError),
    ):
        dnmf.fit(source, 6)
    assert len(reads) < 20
