"""Where a command runs: on a scheduler, on local worker processes, or on threads."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT

from dnmf._checks import memory_bytes, whole_number
from dnmf._errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client

# Dask settings under which a local cluster keeps restarting its workers. By default, a LocalCluster
# checks on a worker 15 s after it died, and drops it for good if it is down at that moment, even if
# it had restarted in between.
KEEP_RESTARTING = {"distributed.deploy.lost-worker-timeout": "365 days"}


@contextmanager
def local_cluster(workers: int, memory_limit: str | None = None) -> Iterator["Client"]:
    """A scheduler runs any code that it is sent, so all of this listens on loopback only."""
    from distributed import Client, LocalCluster  # slow to import, and threads do without it

    with (
        dask.config.set(KEEP_RESTARTING),
        LocalCluster(
            n_workers=whole_number("--workers", workers),
            threads_per_worker=max(1, CPU_COUNT // workers),
            memory_limit=memory_bytes(memory_limit, None) or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            # The workers skip Python's last garbage collection, which would delay their exit.
            preload=["import atexit, gc; atexit.register(gc.freeze)"],
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def placed(
    scheduler: str | None, workers: int | None, memory_limit: str | None
) -> Iterator[str | None]:
    """Make the client current, if there is to be one. Yield the `memory_limit` for the call."""
    scheduler = scheduler or dask.config.get("scheduler-address", None)
    if workers is not None:
        with dask.config.set({"scheduler-address": None}), local_cluster(workers, memory_limit):
            yield None
    elif scheduler:
        from distributed import Client

        memory_bytes(memory_limit, scheduler)  # raises if a limit was given
        try:
            client = Client(scheduler)
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"Could not reach the scheduler at {scheduler}: {error}") from None
        with client:
            yield None
    else:
        memory_bytes(memory_limit, None)
        yield memory_limit
