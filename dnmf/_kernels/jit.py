"""How kernels are compiled: with which options, and once for all processes that share a cache."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import locket
import numba

# numba imports this for its first kernel, under a lock that the import needs too. Another thread
# that was importing it at that moment would never end.
import sparse  # noqa: F401
from numba.core import event

from dnmf._kernels import cache

if numba.config.DISABLE_JIT:
    raise ValueError(
        "NUMBA_DISABLE_JIT is set, but dnmf's kernels use vector instructions that exist only in "
        "compiled code. Unset NUMBA_DISABLE_JIT for the processes that run dnmf."
    )

Kernel = Callable[..., Any]

# No `parallel=True` anywhere: callers bring their own threads, under which numba's default
# threading layer aborts. The fast-math flags still let the input checks see NaN and infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
_PATIENCE = 60  # seconds; a process that takes longer over one kernel has been suspended

kernels: list[Any] = []
_caches: list[cache.KernelCache] = []
_watchers: list[Callable[[], object]] = []
_turn = threading.RLock()


def kernel(function: Kernel) -> Kernel:
    """Compile a function that Python calls, and cache it on disk where there is a place."""
    made = numba.njit(**_OPTIONS)(function)
    _caches.append(cache.attach(made))
    made.compile = partial(_in_turn, made, made.compile)
    # Pickle it by name. numba would send its constants too, which may suit only this processor.
    made.__reduce_ex__ = lambda protocol: function.__qualname__
    kernels.append(made)
    return made


def _in_turn(made: Any, load_or_compile: Kernel, signature: Any) -> Any:
    """A process waits while another compiles the same kernel, and then finds it in the cache."""
    with _turn, ExitStack() as stack:
        if folder := cache_folder():
            path = Path(folder, f"{made.__module__}.{made.__name__}.lock")
            with suppress(OSError, locket.LockError):  # some file systems have no locks
                stack.enter_context(locket.lock_file(str(path), timeout=_PATIENCE))
        with event.install_listener("numba:compile", _Announcer()):
            return load_or_compile(signature)


def announce() -> None:
    """Tell the watchers that this process compiles, or a worker of its own."""
    for watcher in list(_watchers):
        watcher()


class _Announcer(event.Listener):
    def on_start(self, _: Any) -> None:
        announce()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def on_compiling(watcher: Callable[[], object]) -> Iterator[None]:
    """Call it whenever something must be compiled that the cache lacks."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def is_warm() -> bool:
    """Whether a kernel has run in this process, so that the compiler is in its memory."""
    return any(each.signatures for each in kernels)


def cache_folder() -> str | None:
    """Where this process saves the kernels that it compiles, if anywhere."""
    folder = cache.folders()[1]
    return None if folder is None else str(folder)


def is_new_here() -> bool:
    """Whether no process has left a compiled kernel for this one."""
    return not (is_warm() or any(each.has_any() for each in _caches))


def allocator(function: Kernel) -> Kernel:
    """Compile a function that makes arrays for kernels. It is cached as a part of them."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def helper(function: Kernel) -> Kernel:
    """As `allocator`, for one that makes none.

    So it need not count references to its arguments, which can take longer than its work.
    """
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inlined(function: Kernel) -> Kernel:
    """Compile a helper that takes or returns vectors, which must stay in registers."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)
