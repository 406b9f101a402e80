"""Where A is cut into panels: few and large, of equal work, and small enough for every worker."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dnmf import _blocks
from dnmf._engine.memory import Footprint, Host
from dnmf._engine.recipes import Recipe
from dnmf._engine.source import Source
from dnmf._types import Array

_PANEL_BYTES = 32e6  # large enough that a panel's overhead does not show,
_PANEL_ROWS = 512  # nor the trip through H that each panel makes, if dense
_PANEL_FACTORS = 8  # or sparse
_PANELS_PER_LANE = 256  # at most, where memory allows: the driver handles each
_WORTH_A_LANE = 600e3  # bytes
_WIDE_BAND = 256e6


@dataclass(frozen=True)
class Sizes:
    """The bytes of A above some row numbers, between which they are taken to grow evenly."""

    rows: Array
    above: Array
    chunk: float  # the largest that must be read whole
    exact: bool

    @property
    def total(self) -> float:
        return float(self.above[-1])

    def at(self, rows: Array) -> Array:
        return np.interp(rows, self.rows, self.above)


def measure(source: Source, probe: Callable[[list[Recipe]], list[int]]) -> Sizes:
    """Size A, reading three chunks with `probe` if there is no other way."""
    bands, columns = source.filled(0), source.filled(1)
    edges = np.array([0, *(source.edges[0][band + 1] for band in bands)])
    if not source.graph and not source.futures:
        grid = [[source.piece(band, column).block for column in columns] for band in bands]
        if len(bands) == len(columns) == 1 and not isinstance(grid[0][0], np.ndarray):
            rows = np.unique(np.linspace(0, edges[-1], 4096).astype(int))
            stored = grid[0][0].indptr[rows] - grid[0][0].indptr[0]
            return Sizes(rows, stored * (source.dtype.itemsize + 4.0) + 8 * rows, 0, True)
        each = [sum(_loaded_bytes(block, source) for block in band) for band in grid]
        return Sizes(edges, np.cumsum([0.0, *each]), 0, True)

    widest = int(np.diff(source.edges[1]).max())
    if source.stated_chunk_bytes is not None:  # such chunks are all of about one size
        each_band = source.stated_chunk_bytes * len(columns)
        return Sizes(edges, np.arange(len(edges)) * each_band, source.stated_chunk_bytes, False)
    per_entry = float(source.itemsize)
    if not source.surely_dense:
        places = {(bands[i * (len(bands) - 1) // 2], columns[i * (len(columns) - 1) // 2])
                  for i in range(3)}  # fmt: skip
        probes = [
            source.recipe(slice(*source.edges[0][band : band + 2]), 1, [column])
            for band, column in sorted(places)
        ]
        entries = [math.prod(recipe.grid[0][0].shape) for recipe in probes]
        per_entry = max(np.divide(probe(probes), entries))
    chunk = per_entry * np.diff(edges).max() * widest
    return Sizes(edges, edges * (per_entry * source.shape[1]), chunk, source.surely_dense)


def _loaded_bytes(block: Array, source: Source) -> int:
    dense = isinstance(block, np.ndarray)
    return block.size * source.dtype.itemsize if dense else _blocks.nbytes(block)


def pays_to_transpose(source: Source, sizes: Sizes) -> bool:
    """Whether A is wide and stored by columns, so that any panel of rows would read most of it.

    Memory plays no part, so that a checkpoint means the same on any cluster.
    """
    m, n = source.shape
    by_columns = len(source.filled(1)) > len(source.filled(0))
    return n > m and by_columns and sizes.chunk > 0 and np.diff(sizes.above).max() > _WIDE_BAND


def cut(source: Source, sizes: Sizes, footprint: Footprint, hosts: list[Host]) -> list[Recipe]:
    m = source.shape[0]
    load = sizes.above + footprint.work_row * sizes.rows  # both memory and time follow this
    lanes = [host.lanes(footprint, sizes.chunk) for host in hosts]
    comfortable = _per_lane(hosts, lanes, footprint, lambda host: host.room) / 8
    bearable = _per_lane(hosts, lanes, footprint, lambda host: host.most) / 3
    share = max(_PANEL_ROWS / m, 1 / sum(lanes) / _PANELS_PER_LANE)
    efficient = max(_PANEL_BYTES, _PANEL_FACTORS * footprint.factor, load[-1] * share)

    wanted = int(np.clip(load[-1] // _WORTH_A_LANE, 1, sum(lanes)))
    if not hosts[0].is_driver:
        wanted = sum(lanes)
    # Spare panels let a new worker join in, and even out sizes that were only guessed.
    spare = 1 if hosts[0].is_driver and (sizes.exact or wanted == 1) else 4
    count = wanted * max(spare, math.ceil(load[-1] / min(efficient, comfortable) / wanted))
    edges = np.interp(np.linspace(0, load[-1], count + 1), load, sizes.rows)
    if sizes.chunk:
        edges = _along_chunks(edges, sizes.rows, load, min(bearable, 1.5 * load[-1] / wanted))
    edges = np.unique(np.rint(edges).astype(int))
    return [
        source.recipe(slice(*rows), int(nbytes))
        for rows, nbytes in zip(pairwise(edges.tolist()), np.diff(sizes.at(edges)), strict=True)
    ]


def _per_lane(
    hosts: list[Host], lanes: list[int], footprint: Footprint, memory: Callable[[Host], int]
) -> float:
    return min(
        max(memory(host) - host.for_factors(footprint, count), host.limit / 20) / count
        for host, count in zip(hosts, lanes, strict=True)
    )


def _along_chunks(edges: Array, bands: Array, load: Array, largest: float) -> Array:
    """Move the cuts to chunk edges, and cut inside a band of chunks only if it is too large.

    A chunk that two panels share is read twice in each pass.
    """
    nearest = np.rint(np.interp(edges, bands, np.arange(len(bands)))).astype(int)
    parts = np.ceil(np.diff(load) / largest).astype(int)
    inner = [np.linspace(bands[i], bands[i + 1], parts[i] + 1) for i in np.flatnonzero(parts > 1)]
    return np.concatenate([bands[nearest], *inner])
