import gc
import os
from pathlib import Path

import pytest
from support import cluster_client

from dnmf._cli.main import main
from dnmf._engine.memory import Host

# Idle clusters and spinning BLAS threads would take the cores from the tests that run beside them.
os.environ |= {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "OPENBLAS_THREAD_TIMEOUT": "4",
}


def pytest_collection_modifyitems(items):
    """Long files go first, lest a process be left with one at the end."""
    first = [f"test_{name}" for name in ("fit", "environment", "losses", "half_steps", "solvers")]
    first += [
        "test_crowds",
        "test_faults",
        "test_one_answer",
        "test_graphs",
        "test_cluster",
        "test_deploy",
        "test_s3",
        "test_separate_disks",
    ]
    items.sort(key=lambda item: [*first, item.path.stem].index(item.path.stem))


def pytest_collection_finish():
    gc.freeze()  # Dask collects garbage often, and need not look through every library each time


@pytest.fixture(autouse=True)
def reused_memory(monkeypatch):
    """Even small arrays share the workspace's memory, so that a stale view shows in any test."""
    monkeypatch.setattr("dnmf._kernels.workspace._WORTH_KEEPING", 0)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("DNMF_DATA"):
        pytest.skip("DNMF_DATA does not name a folder of real matrices")
    return Path(os.environ["DNMF_DATA"])


@pytest.fixture(scope="session")
def client():
    """Two worker processes, for tests that leave them as they found them."""
    with cluster_client() as client:
        yield client


@pytest.fixture
def run(capsys):
    """The command line, in this process. Returns the exit code, stdout and stderr."""

    def run(*words):
        try:
            code = main(list(map(str, words)))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def few_columns(monkeypatch):
    """At r = 6, a sample of 300 columns stands for all."""
    monkeypatch.setattr("dnmf._run.sizing.SMALL_RANK", 1)
    monkeypatch.setattr("dnmf._run.sizing._WIDE", 50)
    monkeypatch.setattr("dnmf._run.sizing._WORTH_A_SAMPLE", 0)


@pytest.fixture
def cramped(monkeypatch, few_columns):
    """No process has room for an H of over 200 kB. At r = 6 a block has 512 columns."""
    needs = Host.for_factors

    def inflated(host, footprint, *counts):
        return needs(host, footprint, *counts) + 10**15 * (footprint.factor > 200_000)

    monkeypatch.setattr(Host, "for_factors", inflated)
    monkeypatch.setattr("dnmf._engine.factor.BLOCK_BYTES", 512 * 8 * 8)
    monkeypatch.setattr("dnmf._formats.labels.AT_ONCE", 1500)
