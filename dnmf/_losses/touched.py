"""W from a packed H. A few rows at a time meet just the columns that they touch."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dnmf._engine.packed import Packed
from dnmf._engine.panels import Panel, as_sparse
from dnmf._kernels.packed import as_they_come
from dnmf._kernels.workspace import Workspace, frozen
from dnmf._losses.base import Loss, Projection, Solution
from dnmf._losses.shrinkage import Shrinkage, Shrunk
from dnmf._solvers.base import Penalty


class Touched(Projection):
    Ht: Packed
    is_packed = True

    def __init__(self, Ht: Packed, penalty: Penalty, loss: Loss) -> None:
        super().__init__(Ht, penalty)
        self._loss = loss
        self._of_none = loss.projection(np.empty((0, Ht.shape[1]), Ht.dtype), penalty, Ht.moments)

    def only(self, touched: Any) -> "Touched":
        return Touched(self.Ht.only(touched), self.penalty, self._loss)

    def solve(self, A: Panel, workspace: Workspace, near: Any = None) -> Solution:
        A, Ht = as_sparse(A), self.Ht
        places = np.zeros(len(Ht), np.int32)
        places[A.indices] = 1
        touched = np.flatnonzero(places)
        places[touched] = np.arange(len(touched))
        A, places = replace(A, indices=frozen(places[A.indices], None)), np.full(len(touched), -1)
        read, found = Ht.take(touched).reader(Ht.background), []
        # So many entries touch about as many columns as a block has.
        cuts = A.indptr.searchsorted(range(0, len(A.values), 2 * Ht.height))
        for start, stop in pairwise(np.unique([0, *cuts, A.shape[0]]).tolist()):
            part = A[start:stop]
            indices, numbers = as_they_come(part.indices, places)
            read(numbers, own := workspace.empty("touched", (len(numbers), Ht.shape[1]), Ht.dtype))
            part = replace(part, indices=frozen(indices, None), shape=(stop - start, len(own)))
            earlier = None if near is None else near[start:stop]
            found.append(self._of_none.on(own).solve(part, workspace, earlier))
        W, grams, errors, losses, fitted, _ = zip(*found, strict=True)
        at_entries = None if fitted[0] is None else np.concatenate(fitted)
        return Solution(np.vstack(W), np.sum(grams, axis=0), sum(errors), sum(losses), at_entries)


def projection_on(Ht: Any, loss: Loss, penalty: Penalty, shrinkage: Shrinkage | None = None) -> Any:
    if shrinkage:
        return Shrunk(Ht, shrinkage)
    return Touched(Ht, penalty, loss) if isinstance(Ht, Packed) else loss.projection(Ht, penalty)
