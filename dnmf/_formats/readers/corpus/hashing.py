"""Hash tables of 64-bit codes, which stand for words.

The arrays come from NumPy, which asks for huge pages. numba's own would not have them.
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import inlined, kernel
from dnmf._types import Array


class Index:
    """Finds codes among these. Of a code that repeats, it finds the first."""

    def __init__(self, codes: Array) -> None:
        self._codes, self._table = codes, table_of(codes, 2 ** (3 * len(codes)).bit_length())

    def places(self, wanted: Array) -> Array:
        """−1 for a code that is not there."""
        places = np.empty(len(wanted), np.int32)
        _find(self._table, self._codes, wanted, places)
        return places


def distinct(codes: Array) -> tuple[Array, Array]:
    """Number the codes as they first appear. Return each one's number, and each number's place."""
    (numbers, firsts), seen = np.empty((2, len(codes)), np.int32), np.empty(len(codes), np.uint64)
    done, count, size = 0, 0, 2**17
    while done < len(codes):
        done, count = _number(
            table_of(seen[:count], size), seen, count, codes, done, numbers, firsts
        )
        size *= 4
    return numbers, firsts[:count]


def table_of(codes: Array, size: int) -> Array:
    table = np.full(size, -1, np.int32)
    _enter(table, codes)
    return table


@inlined
def mixed(code: Any, value: Any) -> Any:
    code = (code ^ np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
    return code ^ (code >> np.uint64(29))


@inlined
def slot_of(table: Array, codes: Array, code: Any) -> Any:
    """Where the table has this code's place, or would have it."""
    last = np.uint64(len(table) - 1)
    slot = mixed(code, code >> np.uint64(32)) & last
    while table[slot] >= 0 and codes[np.uint64(table[slot])] != code:
        slot = (slot + np.uint64(1)) & last
    return slot


@kernel
def _enter(table: Array, codes: Array) -> None:
    for place in range(len(codes) - 1, -1, -1):
        table[slot_of(table, codes, codes[place])] = place


@kernel
def _find(table: Array, codes: Array, wanted: Array, places: Array) -> None:
    for i in range(len(wanted)):
        places[i] = table[slot_of(table, codes, wanted[i])]


@kernel
def _number(
    table: Array, seen: Array, count: int, codes: Array, done: int, numbers: Array, firsts: Array
) -> tuple[int, int]:
    """Go on from `done` codes and `count` numbers, until the table is a third full."""
    while done < len(codes) and 3 * count < len(table):
        slot = slot_of(table, seen, codes[done])
        if table[slot] < 0:
            table[slot], seen[count], firsts[count] = count, codes[done], done
            count += 1
        numbers[done] = table[slot]
        done += 1
    return done, count
