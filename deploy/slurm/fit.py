"""The driver that fit.sbatch runs: fit.py INPUT OUTPUT_FOLDER RANK WORKER_JOBS"""

import logging
import signal
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import dnmf


def main(source: str, output: str, rank: str, jobs: str) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("dnmf").setLevel(logging.INFO)
    # Unwinding saves the checkpoint and cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    cluster = SLURMCluster(
        n_workers=int(jobs),
        processes=1,
        security=True,  # TLS with throwaway keys, since others use this network too
        shared_temp_directory=".",
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with cluster, Client(cluster):
        result = dnmf.fit(
            source, int(rank), checkpoint=f"{output}/checkpoint", output=f"{output}/model"
        )
    print(result)


if __name__ == "__main__":
    main(*sys.argv[1:])
