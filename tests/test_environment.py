"""Threads, caches and scripts, in processes of their own."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import pytest
from dask.system import CPU_COUNT
from support import planted, python
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import dnmf
from dnmf import _threads
from dnmf._engine.memory import Host
from dnmf._engine.panels import DensePanel
from dnmf._engine.scheduler import Threads
from dnmf._threads import Pool, in_background, in_parallel, over_slabs, single_threaded_blas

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


class FakeBlas:
    """Four threads at first. With `threading.local`, each thread has its own setting, as in MKL."""

    def __init__(self, settings):
        self.settings = settings

    def get_num_threads(self):
        return getattr(self.settings, "count", 4)

    def set_num_threads(self, count):
        self.settings.count = count

    num_threads = property(get_num_threads)


@pytest.fixture(params=["installed", "fake"])
def counts(request, monkeypatch):
    """A function that gives each library's limit in the calling thread."""
    if request.param == "fake":
        fakes = [FakeBlas(threading.local()), FakeBlas(SimpleNamespace())]
        none = ThreadpoolController().select(user_api=[])
        both = SimpleNamespace(lib_controllers=fakes, select=none.select, limit=none.limit)
        monkeypatch.setattr(_threads, "_blas", lambda: both)
    return lambda *_: tuple(each.num_threads for each in _threads._blas().lib_controllers)


def test_the_blas_limit_holds_in_every_helping_thread_and_is_restored(counts):
    with Pool(1) as pool, dask.config.set(num_workers=3):

        def everywhere():
            found = {counts(), pool.submit(counts).result(), in_background(counts).result()}
            slabs = over_slabs(lambda _: [counts()], (1000, 1000))
            calls = Threads(Host.here(None)).each([(counts, ())] * 3)
            return found | {*in_parallel(counts, range(3)), *slabs, *calls}

        before = everywhere()
        with single_threaded_blas():
            assert everywhere() == {(1,) * len(counts())}
        assert everywhere() == before


def test_the_blas_limit_holds_in_threads_that_overlap_as_a_workers_do(counts):
    """The first to enter is also the first to leave."""
    limits = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        before = counts(), other.submit(counts).result()
        limits[0].__enter__()
        other.submit(limits[1].__enter__).result()
        inside = counts() + other.submit(counts).result()
        limits[0].__exit__(None, None, None)
        inside += other.submit(counts).result()
        other.submit(limits[1].__exit__, None, None, None).result()
        assert set(inside) == {1}
        assert (counts(), other.submit(counts).result()) == before


def test_every_thread_of_a_fit_has_one_blas_thread(counts, monkeypatch):
    times, seen, together = DensePanel.times, {}, threading.Barrier(2)

    def watched(*arguments):
        if not seen:
            together.wait(60)  # or one thread could take all the work
        seen.setdefault(threading.get_ident(), set()).update(counts())
        return times(*arguments)

    monkeypatch.setattr(DensePanel, "times", watched)
    with dask.config.set(num_workers=2):
        dnmf.fit(da.from_array(planted(8000, 100), 1000), 4, init="random", max_iter=2, tol=0)
    assert set().union(*seen.values()) == {1}


@pytest.mark.slow
def test_four_cold_starts_at_once_under_workqueue_with_no_main_guard(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_THREADING_LAYER": "workqueue"}
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: python(SCRIPT, env=os.environ | settings), range(4)))
    assert [(run.returncode, run.stdout) for run in runs] == [(0, "(4000, 4)\n")] * 4
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dnmf.__file__).parent, tmp_path / "dnmf", ignore=ignore)
    blocked = tmp_path / "dnmf" / "_kernels" / "__pycache__"
    blocked.touch()  # unlike permissions, a file in the way stops root too
    settings = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    run = python(SCRIPT + "print(dnmf.__file__)", env=os.environ | settings, cwd=tmp_path)
    assert run.stdout.split("\n")[:2] == ["(4000, 4)", str(tmp_path / "dnmf" / "__init__.py")]
