"""`dnmf.NMF`: `fit` behind scikit-learn's interface."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np

from dnmf._extras import require

require("sklearn", "sklearn", "dnmf.NMF")

from sklearn import exceptions
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.validation import (
    check_array,
    check_is_fitted,
    check_non_negative,
    validate_data,
)

from dnmf import _errors
from dnmf._fit.api import fit
from dnmf._fit.inputs import as_input, is_lazy, is_plain
from dnmf._fit.result import Result
from dnmf._settings import one_of

# scikit-learn's names for what dnmf has. Its solvers cope with zeros, so one SVD start serves.
_STARTS = {None: "auto", "nndsvda": "nndsvd", "nndsvdar": "nndsvd"}
_SOLVERS = {"cd": "arknls"}
_LOSSES = {"frobenius": "frobenius", 2: "frobenius", "kullback-leibler": "kl", "kl": "kl", 1: "kl"}


class ConvergenceWarning(_errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter on either library's warning catches this one."""


class NMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A stand-in for `sklearn.decomposition.NMF` that also takes Dask arrays and paths.

    The parameters are scikit-learn's, and those of `dnmf.fit`. `verbose` shows the progress bar.

    Attributes:
        components_: H, of shape (n_components_, n_features_in_).
        reconstruction_err_: ‖X − WH‖, or under the KL loss the root of twice the divergence.
        n_iter_: The number of passes over X.
    """

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "arknls",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = 0,
        alpha_W: float = 0.0,
        alpha_H: Any = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        block_size: int = 3,
        accelerate: bool = True,
        max_time: float | None = None,
        memory_limit: str | int | None = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.block_size = block_size
        self.accelerate = accelerate
        self.max_time = max_time
        self.memory_limit = memory_limit

    def fit(self, X: Any, y: Any = None, **start: Any) -> Self:
        self._fit(X, **start)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Any:
        """Fit, and return W. With init="custom", `W` and `H` are the start."""
        return self._fit(X, W, H)

    def _fit(self, X: Any, W: Any = None, H: Any = None) -> Any:
        plain, custom = is_plain(X), self.init == "custom"
        X = self._checked(X, reset=True)
        if custom != (H is not None) or (W is not None and not custom):
            raise ValueError("init='custom' and the arguments W and H go together.")
        r: Any = self.n_components
        if r in (None, "auto"):
            r = len(H) if custom else int(np.nanmin(as_input(X).array.shape))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=_errors.ConvergenceWarning, module=__name__)
            result = fit(
                X,
                r,
                init=(W, H) if custom else _STARTS.get(self.init, self.init or "auto"),
                tol=self.tol,
                max_iter=self.max_iter,
                random_state=self.random_state,
                progress=bool(self.verbose),
                block_size=self.block_size,
                accelerate=self.accelerate,
                max_time=self.max_time,
                memory_limit=self.memory_limit,
                **self._objective(),
            )
        if result.stop_reason == "max_iter" and self.tol:
            warnings.warn(
                f"The fit stopped at max_iter={self.max_iter} before it had converged. Raise "
                "max_iter or tol; with tol=0 it runs all iterations without this warning.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self.components_, self.n_iter_ = result.H, result.n_iter
        self.n_components_, self.n_features_in_ = result.H.shape
        self.reconstruction_err_ = float(np.sqrt(2 * result.loss))
        if not plain:
            self.__dict__.pop("feature_names_in_", None)
        if result.column_names:
            self.feature_names_in_ = np.array(result.column_names, object)
        names = list(getattr(self, "feature_names_in_", ())) or None
        # Without W, so that it is small and pickles.
        self._model = replace(result, _W=result.H.T[:0], row_names=None, column_names=names)
        return result.W

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        return self._current_model().transform(X, memory_limit=self.memory_limit)

    def inverse_transform(self, X: Any) -> Any:
        check_is_fitted(self)
        return (X if is_lazy(X) else check_array(X, accept_sparse=True)) @ self.components_

    def _objective(self) -> dict[str, Any]:
        return {
            "solver": _SOLVERS.get(self.solver, self.solver),
            "loss": _LOSSES[one_of("beta_loss", self.beta_loss, tuple(_LOSSES))],
            "alpha_W": self.alpha_W,
            "alpha_H": self.alpha_W if self.alpha_H == "same" else self.alpha_H,
            "l1_ratio": self.l1_ratio,
        }

    def _current_model(self) -> Result:
        """The model with `components_`, which may have been set by hand, even with no fit."""
        H = check_array(self.components_, dtype=(np.float64, np.float32), input_name="components_")
        check_non_negative(H, "NMF (components_)")
        if hasattr(self, "_model"):
            return replace(self._model, H=H)
        settings = {"r": len(H), **self._objective()}
        return Result(H.T[:0], H, np.nan, np.nan, np.nan, (), "max_iter", 0, settings)

    def _checked(self, X: Any, reset: bool) -> Any:
        """scikit-learn's checks would load X whole, or drop its mask. `fit` makes its own."""
        if not is_plain(X):
            return X
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=reset)
        check_non_negative(X, "NMF (input X)")
        return X

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
