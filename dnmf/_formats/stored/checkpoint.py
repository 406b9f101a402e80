"""A checkpoint's .npz files. One file is what every file system can replace atomically."""

import errno
import io
import json
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np

from dnmf._engine.factor import Blocks, Factor, Whole
from dnmf._engine.packed import Packed
from dnmf._formats.places import Place
from dnmf._formats.stored.factors import MEMBERS, from_arrays
from dnmf._types import Array

# A file has the lowest version that can hold it: 3 if H is in blocks, 2 if the fit shrinks, else 1.
VERSION = 3


class CheckpointFile:
    def __init__(self, folder: Place, name: str = "checkpoint") -> None:
        self.location, self._file = folder, folder / f"{name}.npz"
        if self.location.is_file():
            raise ValueError(
                f"The checkpoint path {self.location} is a file, and will not be overwritten. "
                "Name a folder, or a path that does not exist yet."
            )

    def exists(self) -> bool:
        return self._file.exists()

    def read(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """Return the arrays and the state, or None if nothing has been saved.

        Among the arrays, "factors" is a list with each run's Hᵀ.
        """
        if not self.exists():
            return None
        with self._file.open() as file:
            try:
                with np.load(file, allow_pickle=False) as members:
                    state = json.loads(members["state"].tobytes())
                    if state["version"] in range(1, VERSION + 1):
                        return _arrays_in(members, state), state
            except (
                zipfile.BadZipFile,
                EOFError,
                KeyError,
                ValueError,
                TypeError,
                OSError,
            ) as error:
                if isinstance(error, OSError) and error.errno != errno.EINVAL:
                    raise  # the storage has failed, and not a seek in a damaged file
                raise ValueError(
                    f"The checkpoint {self._file} is damaged, or not dnmf's. Delete it to start "
                    "afresh."
                ) from None
        raise ValueError(
            f"The checkpoint {self._file} has format version {state['version']}, but this dnmf "
            f"reads up to {VERSION}. Upgrade dnmf."
        )

    def write(
        self, arrays: dict[str, Any], state: dict[str, Any], factors: Sequence[Factor] = ()
    ) -> None:
        """`factors` has each run's Hᵀ."""
        in_blocks = [each for each in factors if isinstance(each, Blocks)]
        state = {"version": VERSION if in_blocks else 1 + ("shrinkage" in arrays), **state}
        if in_blocks:
            state["blocks"] = [len(in_blocks), len(in_blocks[0].parts), in_blocks[0].shape[1]]
        elif factors:
            first, *rivals = (each[:] for each in factors)
            arrays = arrays | {"factor": first} | ({"rivals": np.array(rivals)} if rivals else {})
        arrays = {"state": np.frombuffer(json.dumps(state).encode(), np.uint8), **arrays}

        def write() -> None:
            if in_blocks:  # one at a time, since they need not fit in memory together
                with self._file.replacing() as file:
                    _write_members(file, chain(arrays.items(), _members_of(in_blocks)))
            else:
                _write_members(content := io.BytesIO(), arrays.items())
                self._file.write_atomically(content.getbuffer())

        try:
            write()
        except FileNotFoundError:  # a job that has just begun took the draft for a killed one's
            write()

    def check_writable(self) -> None:
        """Also clears away the drafts that a killed process left."""
        probe = self.location / ".checkpoint.npz.probe.tmp"
        try:
            probe.write_atomically(b"")
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise ValueError(f"Cannot write a checkpoint at {self.location}: {error}") from None
        for name in self.location.children():
            if re.fullmatch(r"\.(checkpoint|survey|batches)\.npz\..*\.tmp", name):
                (self.location / name).discard()


def _write_members(file: IO[bytes], members: Iterable[tuple[str, Array]]) -> None:
    """Write what `np.savez` would, without having all the arrays at once."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in members:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _members_of(runs: list[Blocks]) -> Iterator[tuple[str, Array]]:
    for run, Ht in enumerate(runs):
        for number, rows in enumerate(Ht.packed()):
            yield from zip((f"{run}/{number}/{name}" for name in MEMBERS), rows, strict=False)


def _arrays_in(members: Any, state: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: members[name] for name in members if "/" not in name and name != "state"}
    runs, count, width = state.get("blocks", (0, 0, 0))

    def block(run: int, number: int) -> Packed:
        return Packed.indexed(*(members[f"{run}/{number}/{name}"] for name in MEMBERS))

    height = len(members["0/0/counts"]) if runs else 0
    found: list[Factor] = [
        Blocks.from_packed(map(partial(block, run), range(count)), height, width)
        for run in range(runs)
    ]
    if "factor" in arrays:
        each = arrays.pop("factor"), *arrays.pop("rivals", ())
        found = [Whole(np.array(X, order="C")) for X in each]
    elif "background" in arrays:  # version 2 held one run's blocks as one set of arrays
        found = [from_arrays({name: arrays.pop(name) for name in (*MEMBERS, "background")})]
    return arrays | {"factors": found}


def upgraded(
    arrays: dict[str, Any], state: dict[str, Any], weights: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Fill in what dnmf 0.1 and 0.2 did not store. `weights` are those of the fit."""
    if "spent" in state:
        return arrays, state
    absent = {"n_init": 1, "mask": None, "weights": None, "fixed": None}
    identity, history = absent | state["identity"], state["history"]
    if identity["solver"] == "auto":  # stored so where entries have weights
        identity["solver"] = "hals"
    beta = identity["loss"]
    plain = not (identity["mask"] or identity["alpha_W"] or identity["alpha_H"])
    if (
        plain
        and identity["weights"] in ("rows", "columns")
        and isinstance(beta, float)
        and 0 < beta < 0.5
    ):
        # Those releases multiplied such weights into A, so the hash cannot be checked.
        del identity["data"], identity["dtype"]
        by_column = np.shape(weights) == (1, len(Ht := arrays["factors"][0][:]))
        scale = weights.T ** (1 / beta) if by_column else 1
        arrays, history = {"factors": [Whole(Ht / np.where(scale > 0, scale, 1))]}, []
    added = {"identity": identity, "history": history, "spent": len(history), "rivals": []}
    return arrays, {"stage": None, "passes": 1 + len(history)} | state | added | {
        "converged_at": _least_tol(history, state)
    }


def _least_tol(history: list[dict[str, Any]], state: dict[str, Any]) -> float | None:
    """The least `tol` at which those releases may have called this history converged.

    It is above zero, since with tol=0 no fit converges.
    """
    if history and state.get("gain") is not None:
        return max(state["gain"] / 10 / (history[-1]["relative_error"] or 1), sys.float_info.min)
    recent = [record["objective"] for record in history[-6:]]
    if len(recent) < 6:
        return None
    pace = (max(recent) - min(recent)) / (max(recent) or 1) / 5
    pace *= min(history[-1]["relative_error"] / 1e-3, 1)  # smaller errors counted as 0.001
    return max(pace / (2 if state["identity"]["loss"] == "frobenius" else 1), sys.float_info.min)
