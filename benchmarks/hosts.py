"""Separate hosts: every kind of input wherever it may lie, and whole jobs that meet a fault.

It needs Linux, with `unshare`, `nsenter`, `ip` and `tc`.
"""

import io
import json
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import scipy.optimize
from distributed import Client

import dnmf
from benchmarks import data, kinds
from benchmarks.harness import apart, main, table
from benchmarks.namespaces import ISOLATED, SCHEDULER, Network
from dnmf._cli.main import main as command
from dnmf._formats.places import Place

RANK = 4
PLACES = ("driver", "some", "all", "copies", "stale", "bucket")
FAULTS = (
    "a worker's host dies",
    "the scheduler's host dies",
    "a link is down",
    "the bucket is down",
)
JOBS, AT_ONCE, OUTAGE_SECONDS, HANG_SECONDS = 40, 4, 20, 600


def _dense(array: Any) -> Any:
    blocks = dask.compute(*array.to_delayed().ravel(), scheduler="threads")
    blocks = [block.toarray() if hasattr(block, "toarray") else block for block in blocks]
    width = array.numblocks[1]
    return np.block([blocks[first : first + width] for first in range(0, len(blocks), width)])


def _is_right(A: Any, model: Any, best: float) -> bool:
    """Whether it tells its true error, and that is as low as on one machine."""
    error = data.true_error(A, np.asarray(model.W), model.H)
    return bool(abs(error - model.relative_error) < 1e-3 * error and error < 1.01 * best)


def _solves(A: Any, W: Any, H: Any) -> bool:
    best = np.array([scipy.optimize.nnls(H.T, row)[0] for row in A])
    return bool(data.true_error(A, W, H) < 1.001 * data.true_error(A, best, H))


def _lay_out(network: Network, A: Any, files: list[kinds.File]) -> dict[str, str]:
    """Put the files in each place, and return where that is."""
    real, old, disk = network.folder / "real", network.folder / "old", network.disk
    for folder, values in (real, A), (old, A[::-1]):
        folder.mkdir()
        for file in files:
            file.put(values, folder)
    network.share("some", [network.driver, network.workers[0]])
    network.share("all", [network.driver, *network.workers])
    for place in PLACES[:-1]:
        network.driver.run("cp", "-aT", real, disk / place)
    for worker in network.workers:
        worker.run("cp", "-aT", real, disk / "copies")
        worker.run("cp", "-aT", old, disk / "stale")
    network.bucket.put(f"{real}/", "bucket/", recursive=True)
    return {place: str(disk / place) for place in PLACES} | {"bucket": "s3://bucket"}


def _answer(*words: Any) -> None:
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()):
        code = command([*map(str, words), "--scheduler", SCHEDULER, "--json"])
    if code:
        raise ValueError(f"{json.loads(out.getvalue())['error']} [{code}]")


def _commands(A: Any, file: kinds.File, root: str, best: Any) -> Iterator[Callable[[], bool]]:
    source, out = (f"{root}/{file.name}", *file.flags), f"{root}/out/{file.name.split('/')[0]}"

    def fit() -> bool:
        _answer("fit", *source, "-r", RANK, "-o", f"{out}-model")
        return _is_right(A, dnmf.load(f"{out}-model"), best.relative_error)

    def convert() -> bool:
        _answer("convert", *source, "-o", f"{out}-matrix")
        return np.array_equal(_dense(dnmf.read(f"{out}-matrix").data), A)

    def transform() -> bool:
        if not Place.of(f"{out}-model").exists():  # the fit was refused
            best.save(f"{out}-model")
        _answer("transform", f"{out}-model", *source, "-o", f"{out}-W")
        return _solves(A, _dense(dnmf.read(f"{out}-W").data), dnmf.load(f"{out}-model").H)

    yield from (fit, convert, transform)


def _calls(A: Any, source: Callable[[], Any], out: str, best: Any) -> Iterator[Callable[[], bool]]:
    """The read-outs run on the cluster too, which may not see the model."""

    def fit() -> bool:
        with Client(SCHEDULER):
            model = dnmf.fit(source(), RANK, output=out)
            model.top_rows(3)
            return _is_right(A, model, best.relative_error)

    def transform() -> bool:
        with Client(SCHEDULER):
            return _solves(A, np.asarray(best.transform(source())), best.H)

    yield from (fit, transform)


def _verdict(step: Callable[[], bool]) -> str:
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            is_right = step()
        except (ValueError, OSError, RuntimeError) as error:
            return f"refused: {error}"
    told = [str(each.message) for each in heard if "wrong" in str(each.message)]
    return "right" if is_right else f"warned: {told[0]}" if told else "WRONG"


def placed(folder: str, names: list[str], places: list[str], workers: int = 3) -> list[list[str]]:
    """For each run: the kind of input, its place, what was done, and how that ended."""
    A, network = kinds.counts(240, 40, RANK), Network(Path(folder), workers)
    files = {kinds.OBJECTS.get(name, (name,))[0] for name in names}
    roots = _lay_out(network, A, [kinds.FILES[name] for name in files])
    best, rows = dnmf.fit(A, RANK), []
    logging.getLogger("dnmf").addHandler(logging.NullHandler())
    # So that a small matrix has chunks for every worker, as a large one has.
    mock.patch("dnmf._formats.matrix.CHUNK_BYTES", A.nbytes // kinds.PARTS).start()
    for number, name in enumerate(names):
        for place in places:
            if name in kinds.FILES:
                steps = _commands(A, kinds.FILES[name], roots[place], best)
            elif place == "bucket" and kinds.OBJECTS[name][0] in ("h5ad", "netCDF cube"):
                continue  # their own libraries cannot open them there
            else:
                file, opened = kinds.OBJECTS[name]
                source = partial(opened, f"{roots[place]}/{kinds.FILES[file].name}")
                steps = _calls(A, source, f"{roots[place]}/out/{number}", best)
            for step in steps:
                rows.append([name, place, step.__name__, _verdict(step)])
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    return rows


def placements(folder: Path) -> None:
    """The input and the output lie on the driver alone; on a disk that it shares with one worker,
    or with all; in a copy on each host; in such copies that are out of date; or in the bucket.
    """
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        rows = apart(placed, scratch, [*kinds.FILES, *kinds.OBJECTS], PLACES, within=ISOLATED)
    ends = Counter((place, end.split(":")[0]) for _, place, _, end in rows)
    header = ["right", "refused", "warned", "WRONG"]
    table(["place", *header], ([place, *(ends[place, end] for end in header)] for place in PLACES))
    table(["input", "place", "step", "end"], (row for row in rows if row[-1] != "right"))


def crowded(folder: str) -> list[list[Any]]:
    """For each kind of folder: its objects in the bucket, and whether all of them were read."""
    A, network = kinds.counts(1200, 40, RANK), Network(Path(folder), 2)
    shards = kinds.File("shards/*.npy", kinds.in_files("{}.npy", kinds.save_npy, len(A)))
    files, rows = [kinds.FILES["a folder of documents"], shards], []
    root = _lay_out(network, A, files)["bucket"]
    for number, file in enumerate(files):
        _answer("convert", f"{root}/{file.name}", "-o", f"{root}/out/{number}")
        is_right = np.array_equal(_dense(dnmf.read(f"{root}/out/{number}").data), A)
        rows.append([file.name, len(A), "right" if is_right else "WRONG"])
    return rows


def many_objects(folder: Path) -> None:
    """S3 lists a thousand objects at a time."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        table(["input", "objects", "converted"], apart(crowded, scratch, within=ISOLATED))


def _run(line: list[str], fault: Callable[[], None], moment: float) -> tuple[Any, float, bool]:
    """The exit code, or None for a hang; the seconds; and whether the fault came in time."""
    # The clock starts after the imports, during which no fault could touch the job.
    script = "from dnmf._cli import commands, main; print(); raise SystemExit(main.main())"
    with subprocess.Popen([sys.executable, "-uc", script, *line], stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        started = time.monotonic()
        with suppress(subprocess.TimeoutExpired):
            return job.wait(moment), time.monotonic() - started, False
        fault()
        with suppress(subprocess.TimeoutExpired):
            job.wait(HANG_SECONDS)
        code = job.poll()
        job.kill()
        return code, time.monotonic() - started, True


def _fault(network: Network, name: str, rng: Any) -> Callable[[], None]:
    def outage(switch: Callable[[bool], None]) -> None:
        switch(False)
        time.sleep(OUTAGE_SECONDS)
        switch(True)

    return {
        "a worker's host dies": rng.choice(network.workers).die,
        "the scheduler's host dies": network.scheduler.die,
        "a link is down": lambda: outage(rng.choice(network.hosts).link),
        "the bucket is down": lambda: outage(network.serve_bucket),
    }[name]


def disturbed(folder: str, numbers: list[int]) -> list[list[Any]]:
    """For each job: its fault, its input, the first exit code, the seconds, and the verdict."""
    A, network = kinds.counts(24_000, 500, 10), Network(Path(folder), 2, "200mbit")
    best, files = dnmf.fit(A, 10).relative_error, [kinds.FILES["zarr"], kinds.FILES["JSON Lines"]]
    roots, calm, rows = _lay_out(network, A, files), {}, []

    def verdict(output: str) -> str:
        try:
            return "right" if _is_right(A, dnmf.load(output), best) else "WRONG"
        except ValueError:
            return "no model"

    with Client(SCHEDULER):  # so that the first job takes no longer than the others
        dnmf.fit(A, 10, max_iter=1, tol=0)
    for number in numbers:
        rng = np.random.default_rng(number)
        fault, file = FAULTS[number % 4], files[number // 4 % 2]
        root = roots["bucket" if "bucket" in fault or rng.random() < 0.5 else "all"]
        in_time = False
        while not in_time:
            output = f"{root}/out/{number}-{time.monotonic_ns()}"
            line = ["fit", f"{root}/{file.name}", "-r", "10", "--scheduler", SCHEDULER, "--quiet"]
            line += ["-o", output, "--checkpoint", f"{output}-checkpoint"]
            moment = rng.uniform(0, calm[file, root]) if (file, root) in calm else HANG_SECONDS
            code, seconds, in_time = _run(line, _fault(network, fault, rng), moment)
            if not in_time:
                assert (code, verdict(output)) == (0, "right")
                calm[file, root] = seconds
        network.mend()
        end = verdict(output)
        if code == 75 and end != "WRONG":
            again = _run(line, lambda: None, 0)[0]
            end = f"exit {again} the second time" if again != 0 else verdict(output)
        rows.append([fault, f"{root.split('/')[-1]}/{file.name}", code, seconds, end])
        print(number, f"at {moment:.1f} s", *rows[-1], sep=" | ", file=sys.stderr, flush=True)
    return rows


def faults(folder: Path) -> None:
    """Several clusters run at once, since their jobs mostly wait."""

    def share(numbers: Any) -> list[list[Any]]:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            return apart(disturbed, scratch, numbers.tolist(), within=ISOLATED)

    with ThreadPoolExecutor(AT_ONCE) as pool:
        rows = [
            row for each in pool.map(share, np.array_split(range(JOBS), AT_ONCE)) for row in each
        ]

    def of_fault(fault: str) -> list[Any]:
        own = [row for row in rows if row[0] == fault]
        ends = Counter(code for _, _, code, _, end in own if end == "right")
        longest = max(row[3] for row in own)
        return [fault, len(own), ends[0], ends[75], len(own) - ends[0] - ends[75], round(longest)]

    header = ["fault", "jobs", "right at once", "exit 75, then right", "other", "longest, s"]
    table(header, map(of_fault, FAULTS))


if __name__ == "__main__":
    main(placements, many_objects, faults)
