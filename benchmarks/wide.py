"""Millions of columns: corpora with their pairs of words, and a graph."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import psutil
import scipy.sparse
from distributed import Client

import dnmf
from benchmarks import data, stores
from benchmarks.harness import apart, main, peak_memory, seconds_per_pass, table, timed, workers
from benchmarks.namespaces import ISOLATED, SCHEDULER, Network
from benchmarks.out_of_core import counted

R = 120
_TIMES = ["trips", "seconds", "its heaviest 30,000 columns, s", "ratio"]
_FIT = ["error", "trips", "workers lost", "seconds", "driver, GB"]


def in_memory(path: str, loss: str) -> list[Any]:
    A, fit = stores.loaded(Path(path)), partial(dnmf.fit, r=R, loss=loss)
    heavy = stores.leading(A, A.data**2, 30_000)
    fit(A[:: len(A.indptr) // 1000], max_iter=2, tol=0)  # compiles
    alone, (seconds, result) = timed(fit, heavy)[0], timed(fit, A)
    quality = f"{result.relative_error:.5f}" if loss == "frobenius" else f"{result.loss:,.0f}"
    return [
        "{:,} × {:,}".format(*A.shape),
        quality,
        result.n_passes,
        seconds,
        alone,
        seconds / alone,
    ]


def _of_both(folder: Path, header: list[str], function: Any, *arguments: Any) -> None:
    paths = {"GCIDE": stores.wide_dictionary(folder), "Linux": stores.wide_linux(folder)}
    table(["", *header], ([name, *apart(function, paths[name], *arguments)] for name in paths))


def corpora(folder: Path) -> None:
    _of_both(folder, ["shape", "error", *_TIMES], in_memory, "frobenius")


def kl(folder: Path) -> None:
    _of_both(folder, ["shape", "loss", *_TIMES], in_memory, "kl")


def reads(folder: Path) -> None:
    """Fitted and saved on two 1 GB workers. Every chunk that is made counts, probes included."""
    _of_both(folder, ["reads", "error", "seconds"], counted, "1GB")


def kl_reads(folder: Path) -> None:
    _of_both(folder, ["reads", "loss", "seconds"], _kl_reads)


def _from_a_model(path: str, role: str, model: str) -> list[Any]:
    options = {"loss": "kl"} if role == "kl" else {role: dnmf.load(model)}
    return counted(path, "2GB", R + 8 * (role == "fixed"), **options)


def options(folder: Path) -> None:
    """Linux on two 2 GB workers: from a model of every tenth row, beside it, and under KL."""
    path, model = stores.wide_linux(folder), folder / "earlier_model"
    dnmf.fit(stores.loaded(path)[::10], R, output=model)
    rows = ([role, *apart(_from_a_model, path, role, model)] for role in ("init", "fixed", "kl"))
    table(["", "reads", "error or loss", "seconds"], rows)


def _kl_reads(path: str) -> list[Any]:
    return counted(path, "1GB", loss="kl")


def _video(is_transposed: bool, limit: str | None) -> list[Any]:
    rng = np.random.default_rng(0)
    scenes = rng.random((20, 921_600), np.float32) ** 4
    A = rng.dirichlet(np.full(20, 0.3), 132).astype(np.float32) @ scenes
    A += 0.05 * rng.random(A.shape, np.float32)
    A = A.T.copy() if is_transposed else A
    fit = partial(dnmf.fit, A, 20, memory_limit=limit)
    seconds, result = min((timed(fit) for _ in range(3)), key=lambda pair: pair[0])
    return [f"{result.relative_error:.5f}", seconds]


def video(folder: Path) -> None:
    """132 frames of 921,600 pixels at r = 20, of twenty scenes and noise. The best of three."""
    header = ["memory_limit", "error", "seconds", "its transpose: error", "seconds"]
    rows = ([x, *apart(_video, False, x), *apart(_video, True, x)] for x in (None, "1GB"))
    table(header, rows)


def _kill_during(client: Client, steps: list[str], done: threading.Event) -> None:
    """Kill a worker while each of these steps runs, in turn, and take the step off the list."""
    while steps and not done.wait(0.2):
        busy = client.processing()
        if victims := [worker for worker in busy if any(steps[0] in key for key in busy[worker])]:
            time.sleep(2)
            os.kill(client.run(os.getpid, workers=victims[:1])[victims[0]], signal.SIGKILL)
            time.sleep(10)
            del steps[0]


def on_small_workers(path: str, steps: list[str]) -> list[Any]:
    done, planned = threading.Event(), len(steps)
    with peak_memory() as peaks, workers(2, memory_limit="2GB") as client:
        before = set(client.run(os.getpid).values())
        threading.Thread(target=_kill_during, args=(client, steps, done)).start()
        seconds, result = timed(dnmf.fit, path, R, output=Path(path).parent / "long_tail_model")
        done.set()
        lost = (
            planned - len(steps) if planned else len(before - set(client.run(os.getpid).values()))
        )
    return [f"{result.relative_error:.5f}", result.n_passes, lost, seconds, peaks["driver"]]


def _command(*words: Any) -> list[Any]:
    line = [sys.executable, "-m", "dnmf", *map(str, words), "--quiet"]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL) as job, peak_memory(job.pid) as peaks:
        seconds, code = timed(job.wait)
    assert code == 0
    return [f"`dnmf {words[0]}`", seconds, peaks["all"]]


def long_tail(folder: Path) -> None:
    """Eight million labelled columns on two 2 GB workers; then the model, with no workers."""
    path, model = stores.long_tail(folder), folder / "long_tail_model"
    table(_FIT, [apart(on_small_workers, path, [])])
    commands = [
        ("show", model),
        ("transform", model, path, "-o", folder / "long_tail_W", "--overwrite"),
        ("report", model, "-o", folder / "long_tail.html", "--overwrite"),
    ]
    table(["", "seconds", "GB"], (_command(*words) for words in commands))


def killed(folder: Path) -> None:
    """The same fit, with a worker killed in the survey, a sample, the blocks and the last pass."""
    steps = ["dnmf-survey", "update-W", "dnmf-product", "dnmf-solve-W"]
    table(_FIT, [apart(on_small_workers, stores.long_tail(folder), steps)])


def on_four_hosts(folder: str, path: str) -> list[Any]:
    network = Network(Path(folder), 4, memory="3GB")
    with Client(SCHEDULER):
        before = np.array([host.traffic() for host in network.hosts])
        result = dnmf.fit(path, 60, output=network.share("all", network.hosts) / "model")
        copies = (np.array([host.traffic() for host in network.hosts]) - before) / result.H.nbytes
    return [f"{result.relative_error:.5f}", result.n_passes, copies[:, 1].sum(), copies[0].sum()]


def traffic(folder: Path) -> None:
    """Every second row of the Linux corpus and its 300,000 commonest columns, at r = 60."""
    path = stores.half_linux(folder)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        row = apart(on_four_hosts, scratch, path, within=ISOLATED)
    table(["error", "trips", "copies of H on the network", "at the driver"], [row])


def graph_on_four_hosts(folder: str, path: str, function: str, memory: str) -> list[Any]:
    network, moved = Network(Path(folder), 4, memory=memory), []
    options = {"max_iter": 5, "tol": 0} | ({"init": "random"} if function == "fit" else {})
    fit, small = getattr(dnmf, function), data.corpus_rows(50, 50, 5)
    with Client(SCHEDULER):
        fit(small + small.T, 16, **options)  # loads the kernels
        before = psutil.Process().memory_info().rss
        with peak_memory() as peaks:
            watch = {"callback": lambda _: moved.append(sum(network.driver.traffic()))}
            result = fit(path, 16, **options, **watch)
    copies = np.array([np.median(np.diff(moved)), 1e9 * peaks["driver"] - before]) / result.H.nbytes
    return [seconds_per_pass(result), *copies]


def graph(folder: Path) -> None:
    """Two million nodes with ten random edges each, at r = 16. On 1 GB hosts, H is in blocks."""
    if not (path := folder / "graph.zarr").exists():
        ends = np.random.default_rng(0).integers(2 * 10**6, size=(2, 10**7), dtype=np.int32)
        A = scipy.sparse.csr_array((np.ones(10**7, np.float32), tuple(ends)), (2 * 10**6,) * 2)
        stores.write_csr(path, A.shape, [A + A.T])

    def row(*how: str) -> list[Any]:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            return [*how, *apart(graph_on_four_hosts, scratch, path, *how, within=ISOLATED)]

    header = [
        "",
        "each host",
        "a pass, s",
        "copies of H through the driver in it",
        "in the driver's memory",
    ]
    table(header, (row(*how) for how in [("fit", "3GB"), ("fit_symmetric", "1GB")]))


def communities(folder: Path, nodes: int = 10**7) -> None:
    """A planted graph at r = 32 on two 2 GB workers, one of which is killed in the fourth pass."""
    from sklearn.metrics import adjusted_rand_score

    path, found = stores.planted_graph(folder, nodes), folder / "communities.parquet"
    words = ["fit", path, "--symmetric", "-r", "32", "--workers", "2", "--memory-limit", "2GB"]
    line, passes = [sys.executable, "-m", "dnmf", *words, "-o", found, "--overwrite"], 0
    started = time.perf_counter()
    with (
        subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as job,
        peak_memory(job.pid) as peaks,
    ):
        for said in job.stderr:
            print(said, end="", file=sys.stderr, flush=True)
            passes += " Pass " in said
            if " Pass 3:" in said:
                time.sleep(20)
                max(psutil.Process(job.pid).children(), key=lambda p: p.memory_info().rss).kill()
    assert job.returncode == 0
    seconds, nodes = time.perf_counter() - started, pandas.read_parquet(found).fillna(-1)
    score = adjusted_rand_score(stores.community_of(nodes["node"].astype(int)), nodes["community"])
    header = ["adjusted Rand index", "passes", "seconds", "driver, GB"]
    table(header, [[f"{score:.4f}", passes, round(seconds), peaks["driver"]]])


if __name__ == "__main__":
    main(
        corpora, reads, kl, kl_reads, options, video, long_tail, killed, traffic, graph, communities
    )
