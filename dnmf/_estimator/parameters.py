"""From scikit-learn's parameters to the arguments of `fit`.

Warnings, and errors about a start, begin with scikit-learn's words, since programs filter on them.
"""

import warnings
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, check_non_negative

from dnmf._checks import one_of
from dnmf._inputs.matrices import Input, as_input, is_lazy
from dnmf._settings import Settings


def objective(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that say what is minimized."""
    loss = given["beta_loss"]
    if isinstance(loss, str):
        long_names = {"kullback-leibler": "kl", "itakura-saito": "is"}
        one_of("beta_loss", loss, (*long_names, "frobenius", *long_names.values()))
        loss = long_names.get(loss, loss)
    own = {
        name: given[name] for name in ("alpha_W", "alpha_H", "l1_ratio", "mask", "allow_negative")
    }
    checked = Settings(1, loss=loss, **own)
    return {name: getattr(checked, name) for name in ("loss", *own)}


def for_fit(given: dict[str, Any], X: Any, W: Any, H: Any) -> dict[str, Any]:
    """All arguments but the matrix and its weights."""
    limits = "tol", "max_iter", "max_time", "memory_limit"
    same_in_fit = *limits, "random_state", "block_size", "n_init", "fixed", "shrink"
    found = objective(given) | {name: given[name] for name in (*same_in_fit, "weighting", "batch")}
    if given["solver"] == "cd" and found["loss"] != "frobenius":
        raise ValueError(
            f"solver='cd' is for the Frobenius loss only. For beta_loss={given['beta_loss']!r}, "
            "leave it out."
        )
    init, r = _start(given["init"], W, H), given["n_components"]
    if r in (None, "auto") and isinstance(init, tuple):
        r = len(init[1])
    elif r in (None, "auto"):
        r = int(np.nanmin(as_input(X, keep_missing=True).array.shape))
    if isinstance(init, tuple) and isinstance(X, Input):
        _check_shape(init[0], "W", (X.array.shape[0], r))
        _check_shape(init[1], "H", (r, X.array.shape[1]))
    return found | {
        "r": r,
        "init": init,
        "solver": "auto" if given["solver"] == "cd" else given["solver"],
        "accelerate": _accelerates(given, found["loss"]),
        "progress": bool(given["verbose"]),
    }


def _start(init: str | None, W: Any, H: Any) -> str | tuple[Any, Any]:
    if init != "custom":
        if W is not None or H is not None:
            message = "When init!='custom', provided W or H are ignored. Set it to start from them."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        # These variants only fill in NNDSVD's zeros, which dnmf's solvers do not need.
        return "nndsvd" if init in {"nndsvda", "nndsvdar"} else init or "auto"
    if H is None:
        raise ValueError("init='custom' starts from the argument H, and from W if given. Pass H.")
    W, H = W if W is None or is_lazy(W) else factor(W, "W"), factor(H, "H")
    if not H.any():
        raise ValueError("Array passed to NMF (input H) is full of zeros. Give a real start.")
    return W, H


def factor(values: Any, name: str) -> Any:
    values = check_array(values, dtype=(np.float64, np.float32), input_name=name)
    check_non_negative(values, f"NMF (input {name})")
    return values


def _check_shape(values: Any, name: str, shape: tuple[int, int]) -> None:
    for axis, own, wanted in zip(("first", "second"), np.shape(values), shape, strict=False):
        if own != wanted:
            raise ValueError(
                f"Array with wrong {axis} dimension passed as {name}: it has shape {values.shape}, "
                f"and this X and n_components need {shape}."
            )


def _accelerates(given: dict[str, Any], loss: str | float) -> bool:
    """Accelerated sweeps take the components in a random order, and plain ones in their own."""
    if given["shuffle"] is None:
        return given["accelerate"]
    shuffle = one_of("shuffle", given["shuffle"], (True, False))
    if given["solver"] == "mu" or loss != "frobenius":  # all components move at once, in no order
        return given["accelerate"]
    if shuffle and not given["accelerate"]:
        raise ValueError("shuffle=True needs accelerate=True. Leave one of them out.")
    return given["accelerate"] and shuffle


def for_update(given: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """The settings of a later batch, which may stop by other rules but has the same objective."""
    wanted, earlier = objective(given), {"shrink": False} | earlier
    wanted |= {} if given["shrink"] == "auto" else {"shrink": given["shrink"]}
    wanted |= {} if given["n_components"] in (None, "auto") else {"r": given["n_components"]}
    for name, new in wanted.items():
        if earlier[name] != new:
            raise ValueError(
                f"{name} was {earlier[name]!r} for the earlier batches, and is {new!r} now. Set it "
                "back, or start again with `fit`."
            )
    return earlier | {name: given[name] for name in ("max_iter", "tol", "max_time")}
