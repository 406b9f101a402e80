"""A checkpoint's .npz files. One file is what every file system can replace atomically."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from dnmf._engine.packed import Factor, Packed
from dnmf._formats.places import Place
from dnmf._types import Array

VERSION = 2  # which has a packed factor, or shrinks. Any other file is still of version 1
_LEAST_TOL = 1e-300  # with tol=0, no fit converges


class CheckpointFile:
    def __init__(self, folder: Place, name: str = "checkpoint") -> None:
        self.location, self._file = folder, folder / f"{name}.npz"
        if self.location.is_file():
            raise ValueError(
                f"The checkpoint path {self.location} is a file, and will not be overwritten. "
                "Name a folder, or a path that does not exist yet."
            )

    def read(self) -> tuple[dict[str, Array], dict[str, Any]] | None:
        """The arrays and the state, or None if nothing has been saved."""
        if not self._file.exists():
            return None
        content = io.BytesIO(self._file.read_bytes())
        try:
            with np.load(content, allow_pickle=False) as members:
                state = json.loads(members["state"].tobytes())
                arrays = dict(members) if state["version"] in (1, VERSION) else None
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError, TypeError, OSError):
            raise ValueError(
                f"The checkpoint {self._file} is damaged, or not dnmf's. Delete it to start afresh."
            ) from None
        if arrays is None:
            raise ValueError(
                f"The checkpoint {self._file} has format version {state['version']}, but this dnmf "
                f"reads up to {VERSION}. Upgrade dnmf."
            )
        return arrays, state

    def write(self, arrays: dict[str, Any], state: dict[str, Any]) -> None:
        version = VERSION if arrays.keys() & {"counts", "shrinkage"} else 1
        text = json.dumps({"version": version, **state}).encode()
        content = io.BytesIO()
        np.savez(content, state=np.frombuffer(text, np.uint8), **arrays)
        try:
            self._file.write_atomically(content.getbuffer())
        except FileNotFoundError:  # a job that has just begun took the draft for a killed one's
            self._file.write_atomically(content.getbuffer())

    def check_writable(self) -> None:
        """Also clears away the drafts that a killed process left."""
        probe = self.location / ".checkpoint.npz.probe.tmp"
        try:
            probe.write_atomically(b"")
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise ValueError(f"Cannot write a checkpoint at {self.location}: {error}") from None
        for name in self.location.children():
            if name.startswith((".checkpoint.npz.", ".survey.npz.")) and name.endswith(".tmp"):
                (self.location / name).discard()


def arrays_of(factors: list[Factor]) -> dict[str, Any]:
    """One for each run. A packed one has no rivals."""
    first, *rivals = factors
    if isinstance(first, Packed):
        return first.arrays()
    return {"factor": first} | ({"rivals": rivals} if rivals else {})


def factors_in(arrays: dict[str, Array]) -> list[Factor]:
    if "factor" not in arrays:
        return [Packed.from_arrays(arrays)]
    return [np.array(each, order="C") for each in (arrays["factor"], *arrays.get("rivals", ()))]


def upgraded(
    arrays: dict[str, Array], state: dict[str, Any], weights: Any
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Fill in what dnmf 0.1 and 0.2 did not store. `weights` are those of the fit."""
    if "spent" in state:
        return arrays, state
    absent = {"n_init": 1, "mask": None, "weights": None, "fixed": None}
    identity, history = absent | state["identity"], state["history"]
    if identity["solver"] == "auto":  # stored so where entries have weights
        identity["solver"] = "hals"
    beta, plain = (
        identity["loss"],
        not (identity["mask"] or identity["alpha_W"] or identity["alpha_H"]),
    )
    if (
        plain
        and identity["weights"] in ("rows", "columns")
        and isinstance(beta, float)
        and 0 < beta < 0.5
    ):
        # Those releases multiplied such weights into A, so the hash cannot be checked.
        del identity["data"], identity["dtype"]
        by_column = np.shape(weights) == (1, len(arrays["factor"]))
        scale = weights.T ** (1 / beta) if by_column else 1
        arrays, history = {"factor": arrays["factor"] / np.where(scale > 0, scale, 1)}, []
    added = {"identity": identity, "history": history, "spent": len(history), "rivals": []}
    return arrays, {"stage": None, "passes": 1 + len(history)} | state | added | {
        "converged_at": _least_tol(history, state)
    }


def _least_tol(history: list[dict[str, Any]], state: dict[str, Any]) -> float | None:
    """The least `tol` at which those releases may have called this history converged."""
    if history and state.get("gain") is not None:
        return max(state["gain"] / 10 / (history[-1]["relative_error"] or 1), _LEAST_TOL)
    recent = [record["objective"] for record in history[-6:]]
    if len(recent) < 6:
        return None
    pace = (max(recent) - min(recent)) / (max(recent) or 1) / 5
    pace *= min(history[-1]["relative_error"] / 1e-3, 1)  # smaller errors counted as 0.001
    return max(pace / (2 if state["identity"]["loss"] == "frobenius" else 1), _LEAST_TOL)
