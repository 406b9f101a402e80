"""A helper process compiles the kernels that a fit needs late, while the fit compiles the first.

numba holds the interpreter while it compiles, so a thread would gain nothing. The two processes
share only the cache on disk, and the fit does not depend on the helper's success.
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

# The helper takes about 200 MB. With fewer spare bytes than this, the fit may need those itself.
_ROOM = 1e9
# The size of the helper's toy matrix. Every higher rank uses the same kernels as this one.
_WIDEST = 64
_COMMAND = (
    "import json, sys; sys.path[:], kernels = json.loads(sys.argv[1]); "
    "from dnmf._run.ahead import Kernels; Kernels(*kernels).rehearse()"
)


class Kernels(NamedTuple):
    """The properties of a fit that decide which kernels it needs."""

    dtype: str
    is_dense: bool
    beta: float  # the loss's β
    weighted: bool  # whether each entry has a weight
    # The widths of the factors that A is multiplied by: r, and `relocation.candidates(r)`.
    widths: list[int]

    def rehearse(self) -> None:
        """Compile the kernels by calling them on a toy matrix.

        These are the calls that a fit makes after its first sweep of W, in the same order.
        """
        dtype, workspace = np.dtype(self.dtype), Workspace()
        values = np.eye(_WIDEST, dtype=dtype) + 1 / _WIDEST**2
        A = as_panel(values if self.is_dense else scipy.sparse.csr_array(values), dtype)
        A = replace(A, weights=A.values) if self.weighted else A
        # The components are spread over more columns than the rows of A are. That leaves most of W
        # zero, so solving W needs no pivoting, which is compiled last.
        Ht, directions = (values[:, :width] + 1 / _WIDEST for width in self.widths)
        combine([TransposedProduct(A, Ht).added_to(None, workspace)])
        extrapolate(Ht, Ht, 0.0)
        loss_of(self.beta, self.weighted).projection(Whole(Ht), Penalty()).solve(A, workspace)
        TransposedProduct(A, directions).added_to(None, workspace)
        column_sums(A.times(directions))
        Pivoting(np.eye(2))(np.ones((2, 2)), np.ones((2, 2)))


@contextmanager
def compiling_ahead(kernels: Kernels, room: float) -> Iterator[None]:
    """Start the helper process once a kernel is missing from the cache, and end it with the block.

    `room` is the driver's spare memory, in bytes.
    """
    # In a frozen program or one that embeds Python, `sys.executable` is not an interpreter.
    is_python = Path(sys.executable or "").name.startswith("python")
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
        if jit.is_new_here():  # the cache is empty, so there is no need to wait for a miss
            start()
        # Call one kernel now, so that a miss in the cache shows at once. With a cluster, this
        # process would otherwise call none until the first pass had ended.
        inner(*np.zeros((2, 1), kernels.dtype))
        yield
