"""Preparing the rows of a new fit, whose batches are learnt along with a first H."""

from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.resources import Resources
from dnmf._inputs.matrices import Asked
from dnmf._inputs.opening import Data, open_engine, problem_of
from dnmf._inputs.preparing import Preparer
from dnmf._run import plan
from dnmf._run.watching import Watch
from dnmf._settings import Settings
from dnmf._types import Array


def preparer(asked: Asked, settings: Settings, where: Resources) -> Preparer:
    return Preparer(asked, settings, where, partial(_first_Ht, settings, where))


def _first_Ht(whole: Settings, where: Resources, block: Any) -> Array:
    """Return the Hᵀ of a quick fit to a block of rows.

    It ignores the call's seed, so that every seed gets the same factors, and so the same matrix.
    """
    settings = Settings(min(whole.r, *block.shape), tol=1e-3, allow_negative=whole.allow_negative)
    data = Data(block, np.dtype(np.float32), Resources(None, where.memory_limit))
    with open_engine(data, settings) as engine:
        return plan.fit(problem_of(engine, settings), "auto", Watch(), None).best.Ht[:]
