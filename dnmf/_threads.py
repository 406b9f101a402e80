"""The threads of one process: one per core, each with a single-threaded BLAS."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, reduce
from itertools import pairwise
from typing import Any, TypeVar

import dask
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import LibController, ThreadpoolController

from dnmf._kernels.tall import transposed_times
from dnmf._types import Array
from dnmf._worker import current_worker

Item = TypeVar("Item")
Value = TypeVar("Value")

_WORTH_A_THREAD = 30_000  # matrix entries; below this, waking a thread costs more than it saves
_CACHED_ENTRIES = 250_000  # a slab of this size stays in cache from one kernel to the next
_REQUESTS_AT_ONCE = 16

_blas_lock = threading.Lock()
_blas_users = 0
_shared_before: dict[LibController, int] = {}  # the counts that the last user must restore


def thread_count() -> int:
    """As many threads as Dask's threaded scheduler is set to use. A Dask task has only its own."""
    if current_worker():
        return 1
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


class Pool(ThreadPoolExecutor):
    """A pool whose threads obey `single_threaded_blas`, even where each has its own setting."""

    def submit(self, function: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Future[Value]:
        def limited() -> Value:
            with _limit_in_this_thread():
                return function(*args, **kwargs)

        return super().submit(limited)


@cache
def _pool() -> Pool:
    return Pool(1024, thread_name_prefix="dnmf")  # threads start only on demand


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_background(function: Callable[..., Value], *arguments: Any, **options: Any) -> Future[Value]:
    return _pool().submit(function, *arguments, **options)


def in_parallel(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Call the function on each item in a thread of its own; the first in this one."""
    if len(items) == 1:
        return [function(items[0])]
    others = [in_background(function, item) for item in items[1:]]
    try:
        return [function(items[0]), *(other.result() for other in others)]
    finally:
        wait(others)


def in_order(function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """As `map`, on all cores."""
    for start in range(0, len(items), step := thread_count()):
        yield from in_parallel(function, items[start : start + step])


def for_each_request(request: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """For calls that mostly wait for storage."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(request, items))


def read_ahead(load: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """Yield `load(item)` for each item. If loading means waiting, load the next meanwhile."""
    todo, waits = list(items)[::-1], False
    while todo and not waits:
        started, busy = time.perf_counter(), time.thread_time()
        loaded = [load(todo.pop())]
        waits = time.perf_counter() - started > 3 * (time.thread_time() - busy)
        coming = [in_background(copy_context().run, load, todo.pop())] if waits and todo else []
        try:
            yield loaded.pop()
            while coming:
                wait(coming)
                coming += [in_background(copy_context().run, load, todo.pop())] if todo else []
                yield coming.pop(0).result()
        finally:
            wait(coming)


def over_slabs(function: Callable[[slice], Any], shape: tuple[int, ...]) -> Any:
    """Apply a function to slabs of a matrix's rows, on all cores, and sum what it returns."""
    rows, entries = shape[0], shape[0] * shape[1]
    if entries < 2 * _WORTH_A_THREAD:
        return function(slice(0, rows))
    threads = max(1, min(thread_count(), entries // _WORTH_A_THREAD))
    each = -(-entries // (threads * _CACHED_ENTRIES))
    edges = [rows * i // (threads * each) for i in range(threads * each + 1)]
    slabs = [slice(*pair) for pair in pairwise(edges)]

    def work(thread: int) -> Any:
        return reduce(added, map(function, slabs[thread::threads]))

    return reduce(added, in_parallel(work, range(threads)))


def parallel_gram(X: Array, dtype: Any = None) -> Array:
    """XᵀX in float64, from products in the given dtype or X's own."""

    def gram(rows: slice) -> Array:
        slab = np.asarray(X[rows], dtype)
        return transposed_times(slab, slab).astype(np.float64, copy=False)

    return over_slabs(gram, X.shape)


def added(left: Any, right: Any) -> Any:
    """Add the results of two slabs. Tuples add field by field, and None counts as nothing."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple.__new__(type(left), map(added, left, right))
    return left + right


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which numba would load later

    # OpenBLAS before 0.3.34 obeys OpenMP's limit and not its own, which is the only one that older
    # versions of threadpoolctl set for it.
    loaded = ThreadpoolController()
    is_on_openmp = bool(loaded.select(threading_layer="openmp").lib_controllers)
    return loaded.select(user_api=["blas", "openmp"] if is_on_openmp else "blas")


def _set_blas_threads(counts: dict[LibController, int]) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)
    if counts:
        # threadpoolctl now obeys only this thread, until a `with` of its own ends here. One
        # that selects no library is enough, and is the quickest.
        with _blas().select(user_api=[]).limit(limits=None):
            pass


@cache
def _is_shared(library: LibController) -> bool:
    """Whether all threads share one setting. This leaves the library at one thread.

    It depends on the library, its build and threadpoolctl's version, so it is found by trial.
    """
    seen = set()
    with ThreadPoolExecutor(1) as other:
        for count in (2, 1):
            _set_blas_threads({library: count})
            seen.add(other.submit(library.get_num_threads).result())
    return len(seen) > 1


@contextmanager
def _limit_in_this_thread() -> Iterator[None]:
    """If any thread is in `single_threaded_blas`, make its limit hold in this one too."""
    own_before: dict[LibController, int] = {}
    with _blas_lock:
        libraries = _blas().lib_controllers if _blas_users else []
        before = {each: count for each in libraries if (count := each.num_threads) > 1}
        _set_blas_threads(dict.fromkeys(before, 1))
        for library, count in before.items():
            if library.num_threads == 1:  # else threadpoolctl obeys some other thread for now
                (_shared_before if _is_shared(library) else own_before).setdefault(library, count)
    try:
        yield
    finally:
        _set_blas_threads(own_before)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS at one thread, in this thread and in those of any `Pool`.

    MKL and OpenBLAS on OpenMP have a setting for each thread, which that thread restores. Other
    libraries have one for the process, which the last thread to leave restores.
    """
    global _blas_users
    with _blas_lock:
        _blas_users += 1
    try:
        with _limit_in_this_thread():
            yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _set_blas_threads(_shared_before)
                _shared_before.clear()
