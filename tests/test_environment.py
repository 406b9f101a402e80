"""Threads, caches and scripts, in processes of their own."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import pytest
from dask.system import CPU_COUNT
from support import planted, python
from threadpoolctl import threadpool_info, threadpool_limits

import dnmf
from dnmf._engine.panels import DensePanel

SCRIPT = """
import dask.array as da, dnmf
A = da.random.default_rng(0).random((4000, 100), chunks=500)
print(dnmf.fit(A, 4, max_iter=3, tol=0).W.compute().shape)
"""


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_threads_never_exceed_the_cores_and_blas_is_restored(monkeypatch):
    times, inside, seen = DensePanel.times, set(), []

    def watched(*arguments):
        inside.add(threading.get_ident())
        seen.append(len(inside) * max(blas_threads()))
        product = times(*arguments)
        inside.remove(threading.get_ident())
        return product

    monkeypatch.setattr(DensePanel, "times", watched)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        dnmf.fit(da.from_array(planted(8000, 100), 100), 4, max_iter=3, tol=0)
        assert blas_threads() == before
    assert 1 <= max(seen) <= CPU_COUNT


def test_fits_that_overlap_in_two_threads_restore_blas_and_leave_it_to_others():
    before, inside, first_ended = blas_threads(), threading.Barrier(2), threading.Event()

    def fit(is_first):
        def callback(record):
            inside.wait(60)
            assert is_first or first_ended.wait(60)

        dnmf.fit(planted(), 3, max_iter=1, tol=0, callback=callback)
        first_ended.set()

    with ThreadPoolExecutor(2) as pool:  # whose threads live on
        list(pool.map(fit, (True, False)))
        assert blas_threads() == before
        with threadpool_limits(1, "blas"):
            assert blas_threads() == {1}


@pytest.mark.slow
def test_four_cold_starts_at_once_under_workqueue_with_no_main_guard(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_THREADING_LAYER": "workqueue"}
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: python(SCRIPT, env=os.environ | settings), range(4)))
    assert [(run.returncode, run.stdout) for run in runs] == [(0, "(4000, 4)\n")] * 4
    assert list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dnmf.__file__).parent, tmp_path / "dnmf", ignore=ignore)
    blocked = tmp_path / "dnmf" / "_kernels" / "__pycache__"
    blocked.touch()  # unlike permissions, a file in the way stops root too
    settings = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    run = python(SCRIPT + "print(dnmf.__file__)", env=os.environ | settings, cwd=tmp_path)
    assert run.stdout.split("\n")[:2] == ["(4000, 4)", str(tmp_path / "dnmf" / "__init__.py")]
