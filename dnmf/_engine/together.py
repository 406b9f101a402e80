"""Running several jobs in one pass over A, so that A is read only once for them all.

A *job* is a function of a run of A's rows, and its *total* is the sum of its results.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dnmf._engine.factor import Factor, Whole
from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Job, Work
from dnmf._types import Array


class SharesProducts(ABC):
    """A job that begins by computing A Hᵀ, and whose total has AᵀW as its field `cross`.

    Such jobs in one pass compute each of those two products jointly, since one wide product is far
    quicker than many narrow ones.
    """

    Ht: Factor

    @abstractmethod
    def from_product(self, work: Work, cross: Array) -> Any:
        """Return the job's term for a panel, given that panel's A Hᵀ as `cross`."""


def together(run: Callable[..., Any], jobs: dict[int, Job[Any]], given: Any = None) -> Any:
    """Have `run` make one pass for all the jobs. Return each one's total, by its number."""
    shared = _Together(jobs)
    own, cross = run(shared, given=given)
    totals = dict(zip(jobs, own, strict=True))
    for number, columns in shared.columns.items():
        totals[number] = totals[number]._replace(cross=cross[:, columns].copy())
    return totals


@dataclass(frozen=True)
class _Together:
    """A job that runs several others, each with its own cache and workspace.

    Its term is a pair: the jobs' own terms, and the wide AᵀW of those that share their products.
    """

    jobs: dict[int, Any]

    @property
    def name(self) -> str:
        return str(next(iter(self.jobs.values())).name)

    @cached_property
    def columns(self) -> dict[int, slice]:
        """The columns of the wide products that belong to each job, by the job's number.

        A job whose H is in blocks takes no part, and the dict is empty unless two jobs do.
        """
        widths = {
            number: job.Ht.shape[1]
            for number, job in self.jobs.items()
            if isinstance(job, SharesProducts) and isinstance(job.Ht, Whole)
        }
        ends = pairwise(accumulate(widths.values(), initial=0))
        return {n: slice(*own) for n, own in zip(widths, ends, strict=True) if len(widths) > 1}

    @cached_property
    def _wide(self) -> Array:
        """The sharing jobs' Hᵀ, side by side."""
        return np.hstack([self.jobs[number].Ht.array for number in self.columns])

    def __call__(self, work: Work) -> tuple[tuple[Any, ...], Any]:
        # A cache that is not a dict was left by a job that ran alone, and is dropped.
        caches = work.cache if isinstance(work.cache, dict) else {}
        terms, factors = [], []
        product = work.A.times(self._wide, work.workspace.part(-1)) if self.columns else None
        work.cache = {}
        for number, job in self.jobs.items():
            space = work.workspace.part(number)
            own = Work(work.A, work.rows, space, work.given, caches.pop(number, None))
            if product is None or number not in self.columns:
                terms.append(job(own))
            else:
                term = job.from_product(own, product[:, self.columns[number]].copy())
                factors.append(term.cross.factor)
                terms.append(term._replace(cross=None))
            work.cache[number] = own.cache
        return tuple(terms), TransposedProduct(work.A, np.hstack(factors)) if factors else None
