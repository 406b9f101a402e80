"""Several jobs in one pass over A, each with a cache of its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Job, Work
from dnmf._methods.problem import Passes
from dnmf._types import Array


def together(run_pass: Passes, jobs: dict[int, Job[Any]], **options: Any) -> dict[int, Any]:
    """Each job's total, by its number."""
    shared = _Together(jobs)
    own, cross = run_pass(shared, **options)
    totals = dict(zip(jobs, own, strict=True))
    for number, columns in shared.columns.items():
        totals[number] = totals[number]._replace(cross=cross[:, columns].copy())
    return totals


@dataclass(frozen=True)
class _Together:
    """Jobs that begin with A Hᵀ and end with AᵀW have `from_product`, and share both products.

    One wide product is far quicker than many narrow ones.
    """

    jobs: dict[int, Any]

    @property
    def name(self) -> str:
        return str(next(iter(self.jobs.values())).name)

    @cached_property
    def columns(self) -> dict[int, slice]:
        widths = {
            n: job.Ht.shape[1] for n, job in self.jobs.items() if hasattr(job, "from_product")
        }
        if len(widths) < 2:
            return {}
        stops = np.cumsum(list(widths.values()), dtype=int)
        pairs = zip(widths.items(), stops, strict=True)
        return {number: slice(stop - width, stop) for (number, width), stop in pairs}

    @cached_property
    def _wide(self) -> Array:
        return np.hstack([self.jobs[number].Ht for number in self.columns])

    def __call__(self, work: Work) -> tuple[tuple[Any, ...], Any]:
        caches = work.cache if isinstance(work.cache, dict) else {}  # else a lone job's
        terms, factors = [], []
        product = work.A.times(self._wide, work.workspace.part(-1)) if self.columns else None
        work.cache = {}
        for number, job in self.jobs.items():
            own = Work(
                work.A, work.rows, work.workspace.part(number), work.given, caches.pop(number, None)
            )
            if product is None or number not in self.columns:
                terms.append(job(own))
            else:
                term = job.from_product(own, product[:, self.columns[number]].copy())
                factors.append(term.cross.factor)
                terms.append(term._replace(cross=None))
            work.cache[number] = own.cache
        return tuple(terms), TransposedProduct(work.A, np.hstack(factors)) if factors else None
