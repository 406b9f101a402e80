"""One answer wherever a fit runs: random settings on awkward data, fitted in six ways."""

import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from dask.system import CPU_COUNT

import dnmf
from benchmarks import data
from benchmarks.harness import apart, main, table, workers
from dnmf._engine.cutting import Cutter
from dnmf._engine.placement import Keeps, Placement

CASES = 300
MARGIN = 0.01
_REAL = ("Samson", "pbmc3k", "Reuters")
_LOSSES = ("frobenius", "kl", "is", 0.5, 1.5)


@dataclass(frozen=True)
class Case:
    label: str
    A: Any
    r: int
    options: dict[str, Any]  # what is minimized
    init: str
    interrupted_at: int

    def fit(self, A: Any = None, **how: Any) -> Any:
        how = {"init": self.init, "max_iter": 2000} | how  # enough for each fit to end by `tol`
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Nothing is observed")
            return dnmf.fit(self.A if A is None else A, self.r, **self.options, **how)

    def chunked(self, count: int) -> Any:
        """Each chunk is made by a task, as a file's are."""
        whole = da.from_array(self.A, (-(-self.A.shape[0] // count), -1), asarray=False)
        return whole.map_blocks(_copy, meta=np.empty((0, 0), self.A.dtype))

    def gain_of_going_on(self, result: Any) -> float:
        """In 100 more passes in memory."""
        return 1 - self.fit(init=result, max_iter=100, tol=0).objective / result.objective


def _copy(block: Any) -> Any:
    return block.copy()


def drawn(seed: int, real: str | None = None) -> Case:
    rng = np.random.default_rng(seed)

    shape = (6500, 16) if seed % 7 == 0 else (400, 30)  # enough for several samples, or for one

    def one_of(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    name, r, loss = real or one_of("spectra", "counts"), one_of(3, 4, 6), _LOSSES[seed % 5]
    if real:
        A = data.real(real)[::3]  # a third of the rows, for speed
    else:
        A = (data.spectra if name == "spectra" else data.long_tailed)(*shape, r, seed)
        A = 0.7 * A  # whole numbers would be kept so compactly that no budget made them stream
    mask, weighed = (
        one_of(None, None, "nan", "zeros"),
        one_of(None, None, "rows", "columns", "entries"),
    )
    alpha = one_of(0, 0, 1e-5, 1e-3) * A.mean()
    if scipy.sparse.issparse(A):  # leave out what would make a large sparse matrix dense
        loss, mask, weighed = (
            _LOSSES[seed % 2],
            None,
            None if weighed == "entries" or alpha else weighed,
        )
        r *= 2
    else:
        A = A + (loss == "is") * A.mean() / 10
        hidden = rng.random(A.shape) < (0.3 if mask else 0)
        A = np.where(hidden, np.nan if mask == "nan" else 0, A)
        A = one_of(np.asarray, scipy.sparse.csr_array)(A)
    shape = {"rows": (A.shape[0], 1), "columns": (1, A.shape[1]), "entries": A.shape}.get(weighed)
    options = {
        "loss": loss,
        "mask": mask,
        "weights": shape and rng.lognormal(0, 0.7, shape),
        "fixed": one_of(None, None, _mean_row(A[:9])),
        "alpha_W": alpha,
        "alpha_H": one_of("same", "same", 0),
        "l1_ratio": one_of(0, 0.5, 1),
        "dtype": one_of("float32", "float64"),
    }
    init = one_of("auto", "auto", "random", "nndsvd")
    told = options | {
        "weights": weighed,
        "fixed": options["fixed"] is not None,
        "alpha_W": f"{alpha:.1g}",
    }
    label = f"{seed}: {name}, {type(A).__name__}, r={r}, {init}, " + ", ".join(
        f"{name}={value}" for name, value in told.items() if value
    )
    return Case(label, A.astype(options["dtype"]), r, options, init, int(rng.integers(1, 12)))


def _mean_row(rows: Any) -> Any:
    rows = rows.toarray() if scipy.sparse.issparse(rows) else rows
    return np.nan_to_num(rows).mean(axis=0, keepdims=True).astype("f4")


@contextmanager
def plans() -> Iterator[list[str]]:
    """The lines in which fits describe their plans."""
    found, logger = list[str](), logging.getLogger("dnmf")
    handler, level = logging.Handler(), logger.level
    handler.emit = lambda record: "Plan" in record.msg and found.append(record.getMessage())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield found
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def no_room_for_W() -> Iterator[None]:
    """A real budget leaves W some room, unless A is far taller than a quick case can be."""
    allowances = Placement.allowances

    def without(placement: Placement, keeps: Keeps, may_read_ahead: bool) -> Any:
        return allowances(placement, keeps._replace(cache=False), may_read_ahead)

    with mock.patch.object(Placement, "allowances", without), plans() as seen:
        yield
    assert all("room for 0% of W" in line for line in seen)
    assert seen


@contextmanager
def in_blocks(height: int) -> Iterator[None]:
    """Have the engine cut H into blocks of so many columns, as it does a far wider one."""
    with mock.patch.object(Cutter, "_block_height", return_value=height), plans() as seen:
        yield
    assert all(" blocks" in line for line in seen)
    assert seen


def _streamed(case: Case) -> Any:
    """Under a budget of a few times its chunks, or the least that holds H."""
    A = case.A
    limit = 5 * (A.data.nbytes if scipy.sparse.issparse(A) else A.nbytes)
    while True:
        try:
            with plans() as seen:
                result = case.fit(case.chunked(2), init="sample", memory_limit=int(limit))
        except ValueError as error:
            if "memory limit" not in str(error):
                raise
            limit *= 1.1
        else:
            assert " 0 bytes streamed" not in seen[0], seen
            assert result.settings["init"] == "sample"
            return result


def six_ways(case: Case, client: Any) -> dict[str, Any]:
    found = {"in memory": case.fit(), "streamed from a sample": _streamed(case)}
    with no_room_for_W():
        found["no room for W"] = case.fit()
    found["on workers"] = case.fit(case.chunked(2), client=client)
    with in_blocks(8 if case.A.shape[1] < 100 else 64 if case.A.shape[1] < 1000 else 4096):
        found["H in small blocks"] = case.fit()
    with tempfile.TemporaryDirectory() as folder:
        case.fit(checkpoint=folder, callback=lambda record: record.iteration == case.interrupted_at)
        found["resumed"] = case.fit(checkpoint=folder)
    return found


class Outcome(NamedTuple):
    label: str
    loss: Any
    way: str
    excess: float  # over the best objective of the six ways
    gain: float | None  # of going on after a stop by `tol`, where that was tried
    is_its_turn: bool  # else that was tried because it ended high

    @property
    def fails(self) -> bool:
        """Else it is as good as the best, or in a minimum of its own."""
        return self.excess > MARGIN and (self.gain is None or self.gain > MARGIN)


def outcomes(case: Case, client: Any, turn: int) -> list[Outcome]:
    """It goes on from each fit that is over the margin, and from the one whose turn it is."""
    found, rows = six_ways(case, client), []
    best = min(result.objective for result in found.values())
    for number, (way, result) in enumerate(found.items()):
        excess = result.objective / best - 1
        is_its_turn = number == turn % len(found)
        goes_on = result.converged and (excess > MARGIN or is_its_turn)
        gain = case.gain_of_going_on(result) if goes_on else None
        rows.append(Outcome(case.label, case.options["loss"], way, excess, gain, is_its_turn))
    return rows


def _share(first: int, step: int) -> list[Outcome]:
    rows = []
    quiet = {"num_workers": 1, "distributed.worker.profile.enabled": False}
    with dask.config.set(quiet), workers(2, set_as_default=False) as client:
        for seed in range(first, CASES, step):
            case = drawn(seed, _REAL[seed // 23 % 3] if seed % 23 == 22 else None)
            rows += outcomes(case, client, seed // 5)
            print(*rows[-6:], sep="\n", file=sys.stderr, flush=True)
    return rows


def agreement(folder: Path) -> None:
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        shares = pool.map(lambda first: apart(_share, first, CPU_COUNT), range(CPU_COUNT))
        found = [Outcome(*row) for share in shares for row in share]

    def of_way(way: str) -> list[Any]:
        own = [each for each in found if each.way == way]
        near, fails = sum(each.excess <= MARGIN for each in own), sum(each.fails for each in own)
        return [way, near, len(own) - near - fails, fails]

    def of_loss(loss: Any) -> list[Any]:
        own = [each for each in found if each.loss == loss and each.gain is not None]
        worst, fair = max(own, key=lambda each: each.gain), [e for e in own if e.is_its_turn]
        small = sum(each.gain < MARGIN for each in fair)
        return [loss, len(fair), small, f"{worst.gain:.2%}", f"{worst.way}; {worst.label}"]

    header = ["", "within 1% of the best", "in another minimum", "neither"]
    table(header, map(of_way, dict.fromkeys(each.way for each in found)))
    table(
        ["loss", "stops", "going on gains under 1%", "the most", "its case"], map(of_loss, _LOSSES)
    )
    table(
        ["neither", "loss", "way", "above the best", "going on gains"],
        (e[:5] for e in found if e.fails),
    )


if __name__ == "__main__":
    main(agreement)
