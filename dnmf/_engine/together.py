"""Several jobs in one pass over A, each with a cache of its own."""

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
    """A job that begins with A Hᵀ, and whose total has AᵀW as its field `cross`.

    Such jobs make each of those products together, since one wide product is far quicker than
    many narrow ones.
    """

    Ht: Factor

    @abstractmethod
    def from_product(self, work: Work, cross: Array) -> Any:
        """Do the job, given A Hᵀ."""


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
    jobs: dict[int, Any]

    @property
    def name(self) -> str:
        return str(next(iter(self.jobs.values())).name)

    @cached_property
    def columns(self) -> dict[int, slice]:
        """Each sharing job's columns of the wide products. Factors in blocks are not joined."""
        widths = {
            number: job.Ht.shape[1]
            for number, job in self.jobs.items()
            if isinstance(job, SharesProducts) and isinstance(job.Ht, Whole)
        }
        ends = pairwise(accumulate(widths.values(), initial=0))
        return {n: slice(*own) for n, own in zip(widths, ends, strict=True) if len(widths) > 1}

    @cached_property
    def _wide(self) -> Array:
        return np.hstack([self.jobs[number].Ht.array for number in self.columns])

    def __call__(self, work: Work) -> tuple[tuple[Any, ...], Any]:
        caches = work.cache if isinstance(work.cache, dict) else {}  # that of a lone job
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
