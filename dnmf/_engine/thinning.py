"""For an H that stays on the driver: a host is sent only the rows of Hᵀ that it touches.

The whole job leaves the driver once. The worker that gets it thins it for each of the others.
"""

from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dnmf._dask import Key
from dnmf._engine.batch import Batch
from dnmf._types import Array

_WORTH_TWO_COPIES = 0.75  # the share of the rows below which it pays to pick and place them


def add(
    job: Key, touched: list[Array], columns: int, route: tuple[str, str], batch: Batch
) -> Key | None:
    """The job for partitions that touch these columns, or None if it is not worth thinning.

    `route` is the worker that has the job, and the home of those partitions.
    """
    bits = np.bitwise_or.reduce(touched)
    if np.unpackbits(bits).sum() > _WORTH_TWO_COPIES * columns:
        return None
    thin = batch.add(Task(batch.key("thin-H"), _thinned, TaskRef(job), bits), [route[0]])
    return batch.add(Task(batch.key("H"), _restored, TaskRef(thin)), [route[1]])


def _thinned(job: Any, bits: Array) -> tuple[Any, Array, Array, int]:
    return job.holding(job.Ht[:0]), bits, job.Ht[np.unpackbits(bits).nonzero()], len(job.Ht)


def _restored(thinned: tuple[Any, Array, Array, int]) -> Any:
    job, bits, rows, height = thinned
    Ht = np.zeros((height, rows.shape[1]), rows.dtype)
    Ht[np.unpackbits(bits).nonzero()] = rows
    return job.holding(Ht)
