"""What the benchmarks share: the command line, timing, tables and memory."""

import argparse
import inspect
import io
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from dnmf._cli.clusters import KEEP_RESTARTING

ROOT = Path(__file__).parent.parent
RELEASE = "29d49b8"


def main(*sections: Callable[[Path], None]) -> None:
    """Run the named sections, or all. Each prints Markdown, and gets a folder for its files."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=", ".join(by_name))
    parser.add_argument("--folder", type=Path, help="keep matrices and plots here")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(by_name):
        parser.error(f"there is no section {unknown.pop()}")
    warnings.filterwarnings("ignore", ".*(max_iter|Maximum number of iterations)")
    print(hardware(), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in options.sections or by_name:
            print(f"\n## {name}\n", flush=True)
            by_name[name](folder)


def hardware() -> str:
    name = platform.processor()
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    memory = psutil.virtual_memory().total / 1e9
    return f"{CPU_COUNT} cores of {name}, {memory:.0f} GB, Python {platform.python_version()}"


def table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)
    print()


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - started, value


def seconds_per_pass(result: Any) -> float:
    times = [record.seconds for record in result.history]
    return statistics.median(b - a for a, b in pairwise(times))


def apart(
    function: Callable[..., Any],
    *arguments: Any,
    release: Path | None = None,
    within: Iterable[str] = (),
) -> Any:
    """Call a function in a new process, so that its memory is its own.

    It may have a release's dnmf, and be started by the command `within`.
    """
    module = Path(inspect.getfile(function)).stem
    code = (
        f"import json, sys; from benchmarks.{module} import {function.__name__} as f; "
        "print(json.dumps(f(*json.loads(sys.argv[1])), default=float))"
    )
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, (release, ROOT))))}
    command = [*within, sys.executable, "-P", "-c", code, json.dumps(arguments, default=str)]
    return json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])


def first_release(folder: Path) -> Path:
    """A copy of its package, from the repository's history."""
    if not (folder / RELEASE).exists():
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "dnmf"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / RELEASE, filter="data")
    return folder / RELEASE


@contextmanager
def workers(count: int, set_as_default: bool = True, **options: Any) -> Iterator[Client]:
    """One-thread worker processes, on loopback."""
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(KEEP_RESTARTING),
        LocalCluster(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", **loopback, **options
        ) as cluster,
        Client(cluster, set_as_default=set_as_default) as client,
    ):
        yield client


@contextmanager
def peak_memory(pid: int | None = None) -> Iterator[dict[str, float]]:
    """The most resident GB of a process, of any one process below it too, and of all together."""
    root, stop = psutil.Process(pid or os.getpid()), threading.Event()
    peaks = {"driver": 0.0, "any": 0.0, "all": 0.0}

    def watch() -> None:
        while not stop.wait(0.05):
            with suppress(psutil.Error):
                sizes = [p.memory_info().rss / 1e9 for p in (root, *root.children(recursive=True))]
                for name, size in zip(peaks, (sizes[0], max(sizes), sum(sizes)), strict=True):
                    peaks[name] = max(peaks[name], size)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        stop.set()
        watcher.join()
