"""The arguments that shape a fit, checked before any work."""

import math
import secrets
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from dnmf._checks import one_of, whole_number
from dnmf._losses import loss_of
from dnmf._losses.base import Loss
from dnmf._solvers.arknls import MAX_BLOCK_SIZE
from dnmf._solvers.base import Penalty
from dnmf._solvers.registry import SOLVERS

SOLVER_NAMES = ("auto", *SOLVERS, "joint-pg")
_BETAS = {"frobenius": 2.0, "kl": 1.0, "is": 0.0}
_OWN_BLOCK_SIZE = {"hals": 1, "rtri": 2}
_DEFAULT_BLOCK_SIZE = 3


@dataclass(frozen=True)
class Settings:
    """Plain values only: they are stored with models and checkpoints."""

    r: int
    solver: str = "auto"
    block_size: int = _DEFAULT_BLOCK_SIZE
    loss: str | float = "frobenius"
    accelerate: bool = True
    alpha_W: float = 0.0
    alpha_H: float = 0.0
    l1_ratio: float = 0.0
    max_iter: int = 200
    tol: float = 1e-4
    gradient_tol: float | None = None
    max_time: float | None = None
    diagnostics: bool = False
    random_state: int = 0
    symmetric: str | None = None  # the method of `fit_symmetric`
    mask: str | None = None
    weights: str | None = None  # "rows", "columns" or "entries"
    fixed: int = 0  # how many of H's first rows are held fixed
    n_init: int = 1
    shrink: bool | str = False  # "auto" stays only where it means True, unless there are no gaps
    allow_negative: bool = False

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.alpha_H, str) and self.alpha_H == "same":
            put("alpha_H", self.alpha_W)
        for name in ("r", "max_iter", "n_init"):
            put(name, whole_number(name, getattr(self, name)))
        put("block_size", whole_number("block_size", self.block_size, MAX_BLOCK_SIZE))
        for name in ("alpha_W", "alpha_H", "tol", "gradient_tol", "max_time"):
            if getattr(self, name) is not None or name not in ("gradient_tol", "max_time"):
                put(name, real_number(name, getattr(self, name)))
        put("l1_ratio", real_number("l1_ratio", self.l1_ratio, 1))
        for name in ("accelerate", "diagnostics", "allow_negative"):
            put(name, bool(one_of(name, getattr(self, name), (True, False))))
        put("diagnostics", self.diagnostics or self.gradient_tol is not None)
        put("random_state", _seed(self.random_state))
        one_of("solver", self.solver, SOLVER_NAMES)
        put("loss", _loss(self.loss))
        if self.mask is not None:
            one_of("mask", self.mask, ("nan", "zeros", "unlisted"))
        put("shrink", self._checked_shrink())
        self._check_solver()
        if self.solver != "auto":
            put("block_size", _OWN_BLOCK_SIZE.get(self.solver, self.block_size))

    def _checked_shrink(self) -> bool | str:
        asked = one_of("shrink", self.shrink, ("auto", True, False))
        obstacles = {
            f"loss={self.loss!r}": self._beta != 2,
            "a penalty": self.is_penalized,
            "solver='mu'": self.solver == "mu",
        }
        obstacle = next((name for name, holds in obstacles.items() if holds), None)
        if asked == "auto":
            return "auto" if self.mask and not obstacle else False
        if asked and obstacle:
            raise ValueError(f"shrink=True does not go with {obstacle}. Leave one of them out.")
        return bool(asked)

    def given(self, weights: str | None, fixed: int = 0) -> "Settings":
        """Once these arguments have been read."""
        if self.shrink and not self.mask and weights != "entries":
            raise ValueError(
                "shrink=True is for a matrix with gaps. Give a `mask` or the entries' `weights`, "
                "or leave it out."
            )
        return replace(self, weights=weights, fixed=fixed)

    def _check_solver(self) -> None:
        solver = self.chosen_solver
        if not self.divergence.is_squared and solver != "mu" and not self.symmetric:
            raise ValueError(
                f"solver={solver!r} minimizes loss='frobenius' only. For loss={self.loss!r}, "
                "leave it out, or choose solver='mu'."
            )
        if self.is_weighted and solver not in ("hals", "mu"):
            raise ValueError(
                f"solver={solver!r} needs one Gram matrix for all rows, which this `mask` or "
                "these `weights` rule out. Leave it out, or choose solver='hals' or solver='mu'."
            )
        if self.allow_negative and (solver == "mu" or not self.divergence.is_squared):
            raise ValueError(
                "allow_negative=True is for loss='frobenius', and for any solver but 'mu', whose "
                "steps are ratios of sums. Leave `loss` and `solver` out."
            )
        may_be_arknls = self.solver in ("auto", "arknls") and self.divergence.is_squared
        sizes = _OWN_BLOCK_SIZE.get(solver), _DEFAULT_BLOCK_SIZE
        if not may_be_arknls and self.block_size not in sizes:
            raise ValueError(
                f"block_size={self.block_size} has no meaning for solver={solver!r}. "
                "Leave it out, or choose solver='arknls'."
            )

    @property
    def chosen_solver(self) -> str:
        """The solver, or the one that "auto" stands for."""
        if self.solver != "auto":
            return self.solver
        return "mu" if not self.divergence.is_squared else "hals" if self.is_weighted else "arknls"

    def settled(self, is_evenly_observed: bool) -> "Settings":
        """Once the survey has shown whether the mask and weights matter."""
        idle = self.is_weighted and is_evenly_observed and self.shrink is not True
        plain = replace(self, mask=None, weights=None) if idle else self
        return replace(plain, solver=plain.chosen_solver, shrink=bool(plain.shrink))

    @property
    def divergence(self) -> Loss:
        """The loss as an object."""
        return loss_of(self._beta, self.is_weighted)

    @property
    def _beta(self) -> float:
        return _BETAS[self.loss] if isinstance(self.loss, str) else self.loss

    @property
    def is_penalized(self) -> bool:
        return bool(self.alpha_W or self.alpha_H)

    @property
    def weight_power(self) -> float | None:
        """If not None, weights at this power are multiplied into A, which is then unweighted."""
        plain = not (self.mask or self.is_penalized or self.shrink)
        is_flat = self.weights in ("rows", "columns")
        return loss_of(self._beta).weight_power if plain and is_flat else None

    @property
    def is_weighted(self) -> bool:
        """Whether each entry has a weight of its own."""
        return bool(self.mask or self.weights or self.shrink) and self.weight_power is None

    def penalties(self, shape: tuple[float, float]) -> tuple[Penalty, Penalty]:
        """On W and on H, scaled by the shape as in scikit-learn."""
        on_W, on_H = (
            Penalty(alpha * self.l1_ratio, alpha * (1 - self.l1_ratio))
            for alpha in (self.alpha_W * shape[1], self.alpha_H * shape[0])
        )
        return on_W, on_H

    def check_shape(self, shape: tuple[Any, ...]) -> None:
        """Only the components that are to be learnt need rows."""
        most = np.fmin(shape[0] + self.fixed, shape[1])  # a Dask array's length may be unknown yet
        if self.r > most:
            raise ValueError(
                f"r={self.r} is more than the matrix, of shape {shape}, can have. "
                f"Choose r from 1 to {most:.0f}."
            )


def masks_nan(mask: str | None) -> bool:
    """Whether NaN is a gap. A table of triplets may list a pair and leave its value empty."""
    return mask in ("nan", "unlisted")


def real_number(name: str, value: Any, most: float = math.inf) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= most or math.isinf(value):
        bounds = "of at least 0" if most == math.inf else f"from 0 to {most}"
        raise ValueError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return float(value)


def _loss(loss: Any) -> str | float:
    """The checked loss: its name if it has one, and else its β."""
    if isinstance(loss, str) and loss in _BETAS:
        return loss
    if isinstance(loss, bool) or not isinstance(loss, Real) or not math.isfinite(loss):
        raise ValueError(f"loss must be one of 'frobenius', 'kl', 'is', or a number; not {loss!r}.")
    return next((name for name, beta in _BETAS.items() if beta == loss), float(loss))


def _seed(random_state: Any) -> int:
    if random_state is None:
        return secrets.randbits(63)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(7))
    if not isinstance(random_state, Integral) or not 0 <= int(random_state) < 2**63:
        raise ValueError(
            "random_state must be a whole number from 0 to 2⁶³ − 1, a NumPy generator or None, "
            f"not {random_state!r}."
        )
    return int(random_state)


def working_dtype(requested: Any, data: np.dtype[Any]) -> np.dtype[Any]:
    if requested is None:
        return np.dtype(np.float64 if data.kind == "f" and data.itemsize >= 8 else np.float32)
    for choice in map(np.dtype, (np.float32, np.float64)):
        try:
            if choice == requested:
                return choice
        except TypeError:
            break
    raise ValueError(f"dtype must be float32, float64 or None, not {requested!r}.")
