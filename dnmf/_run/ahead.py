"""A second process compiles the kernels that a fit needs late, while the fit compiles the first.

numba holds the interpreter while it compiles, so a thread would gain nothing. The two meet only in
the cache, and the fit does not depend on the other's success.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dnmf._engine.factor import Whole
from dnmf._engine.panels import TransposedProduct, as_panel
from dnmf._engine.sums import combine
from dnmf._kernels import jit
from dnmf._kernels.elementwise import column_sums, extrapolate, inner
from dnmf._kernels.workspace import Workspace
from dnmf._losses import loss_of
from dnmf._solvers.base import Penalty
from dnmf._solvers.bpp import Pivoting
from dnmf._threads import thread_count

_ROOM = 1e9  # below this, the fit could miss the 200 MB of another process
_WIDEST = 64  # every higher rank has the same kernels
_COMMAND = (
    "import json, sys; sys.path[:], kernels = json.loads(sys.argv[1]); "
    "from dnmf._run.ahead import Kernels; Kernels(*kernels).rehearse()"
)


class Kernels(NamedTuple):
    dtype: str
    is_dense: bool
    beta: float
    weighted: bool
    widths: list[int]  # r, and the directions in the search for a move

    def rehearse(self) -> None:
        """On a small matrix: what a fit does after its first sweep of W, in the same order."""
        dtype, workspace = np.dtype(self.dtype), Workspace()
        values = np.eye(_WIDEST, dtype=dtype) + 1 / _WIDEST**2
        A = as_panel(values if self.is_dense else scipy.sparse.csr_array(values), dtype)
        A = replace(A, weights=A.values) if self.weighted else A
        # Components that are wider than the rows leave most of W zero, so it needs no pivoting.
        Ht, directions = (values[:, :width] + 1 / _WIDEST for width in self.widths)
        combine([TransposedProduct(A, Ht).added_to(None, workspace)])
        extrapolate(Ht, Ht, 0.0)
        loss_of(self.beta, self.weighted).projection(Whole(Ht), Penalty()).solve(A, workspace)
        TransposedProduct(A, directions).added_to(None, workspace)
        column_sums(A.times(directions))
        Pivoting(np.eye(2))(np.ones((2, 2)), np.ones((2, 2)))


@contextmanager
def compiling_ahead(kernels: Kernels, room: float) -> Iterator[None]:
    """The other process starts only if a kernel is missing, and ends with the fit."""
    is_python = Path(sys.executable or "").name.startswith("python")  # not a frozen program or host
    if not (is_python and thread_count() > 1 and room > _ROOM and jit.cache_folder()):
        yield
        return

    @cache
    def start() -> None:
        command = [sys.executable, "-Pc", _COMMAND, json.dumps([sys.path, kernels], default=str)]
        quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with suppress(OSError):
            stack.callback(stack.enter_context(subprocess.Popen(command, **quiet)).terminate)

    with ExitStack() as stack, jit.on_compiling(start):
        if jit.is_new_here():  # sooner than numba could tell
            start()
        # With a cluster, this process would find out only after the first pass.
        inner(*np.zeros((2, 1), kernels.dtype))
        yield
