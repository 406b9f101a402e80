"""`dnmf.NMF` and `non_negative_factorization`: `fit` behind scikit-learn's interface."""

import warnings
from collections.abc import Callable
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
from dnmf._checks import one_of
from dnmf._estimator import padding, parameters
from dnmf._inputs import arguments
from dnmf._inputs.matrices import Input, is_lazy, is_plain
from dnmf._lazy import is_a
from dnmf._model.scorer import check_for_edits
from dnmf._result import Result
from dnmf._run.update import update
from dnmf._settings import masks_nan


class ConvergenceWarning(_errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter on either library's warning catches this one."""


class NMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A stand-in for `sklearn.decomposition.NMF` that also takes Dask arrays and paths.

    The parameters are scikit-learn's, and some of `dnmf.fit`'s. `verbose` shows the progress bar.
    `shuffle=False` updates the components in a fixed order, which turns `accelerate` off.

    Attributes:
        components_: H, of shape (n_components_, n_features_in_).
        reconstruction_err_: ‖X − WH‖, or under another loss the root of twice the divergence.
        n_iter_: The number of iterations.
    """

    # For estimators that were pickled before these parameters existed.
    shuffle: bool | None = None
    mask: str | None = None
    fixed: Any = None
    n_init: int = 1
    shrink: bool | str = "auto"
    weighting: str | None = None
    batch: Any = None
    allow_negative: bool = False

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "auto",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = 0,
        alpha_W: float = 0.0,
        alpha_H: Any = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool | None = None,
        mask: str | None = None,
        shrink: bool | str = "auto",
        fixed: Any = None,
        n_init: int = 1,
        weighting: str | None = None,
        batch: Any = None,
        allow_negative: bool = False,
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
        self.shuffle = shuffle
        self.mask = mask
        self.shrink = shrink
        self.fixed = fixed
        self.n_init = n_init
        self.weighting = weighting
        self.batch = batch
        self.allow_negative = allow_negative
        self.block_size = block_size
        self.accelerate = accelerate
        self.max_time = max_time
        self.memory_limit = memory_limit

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None, weights: Any = None) -> Self:
        """With init="custom", `W` and `H` are the start. `weights` is as for `dnmf.fit`."""
        self._fit(X, W, H, weights)
        return self

    def fit_transform(
        self, X: Any, y: Any = None, W: Any = None, H: Any = None, weights: Any = None
    ) -> Any:
        """Fit, and return W."""
        return self._fit(X, W, H, weights)

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        W: Any = None,
        H: Any = None,
        weights: Any = None,
        batch: Any = None,
    ) -> Self:
        """Learn from one more batch of rows, as `Result.update` does. The first call is a `fit`.

        As in scikit-learn, a batch that is given twice counts twice, and only the first call uses
        a custom start. A later one may change `max_iter`, `tol` and `max_time`. `batch` is
        as for `dnmf.fit`, for these rows.
        """
        if not hasattr(self, "components_") and batch is None:
            return self.fit(X, W=W, H=H, weights=weights)
        if not hasattr(self, "components_"):
            self._fit(X, W, H, weights, batch=batch)
            return self
        X, model = self._labelled(X, reset=False), self._current_model()
        if model._summary is None:
            raise ValueError("This estimator has kept nothing of its rows to add to. Call `fit`.")
        model = replace(model, settings=parameters.for_update(self._parameters, model.settings))
        where, progress = arguments.resources(None, self.memory_limit), bool(self.verbose)

        def learn(model: Result, B: Any) -> Result:
            new = update(
                model, B, 0.0, weights, where, None, None, progress, batch, repeats_count=True
            )
            return Result(**vars(new))

        self._learn(X, lambda: padding.update_any_rank(learn, model, X, weights))
        return self

    def _fit(self, X: Any, W: Any, H: Any, weights: Any, **own: Any) -> Any:
        if not self._is_plain(X):
            self.__dict__.pop("feature_names_in_", None)
        X = self._labelled(X, reset=True)
        options = parameters.for_fit(self._parameters | own, X, W, H)
        return self._learn(X, lambda: padding.fit_any_rank(X, weights=weights, **options)).W

    def transform(self, X: Any, batch: Any = None) -> Any:
        """The W of new rows, solved exactly against `components_`. `batch` tells their batches."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        return self._current_model().transform(X, batch=batch, memory_limit=self.memory_limit)

    def inverse_transform(self, X: Any) -> Any:
        """The rows that these loadings stand for."""
        check_is_fitted(self)
        return (X if is_lazy(X) else check_array(X, accept_sparse=True)) @ self.components_

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """As in scikit-learn, "nmf0" and so on; but a labelled row of `fixed` keeps its name."""
        names, model = super().get_feature_names_out(input_features), getattr(self, "_model", None)
        return (
            np.array([model._title(*each) for each in enumerate(names)], object) if model else names
        )

    @property
    def _parameters(self) -> dict[str, Any]:
        """The parameters of `NMF` itself. `get_params` would give those of a subclass."""
        return {name: getattr(self, name) for name in NMF._get_param_names()}

    def _learn(self, X: Any, run: Callable[[], Result]) -> Result:
        with warnings.catch_warnings():  # warned again below, with scikit-learn's category too
            warnings.filterwarnings("ignore", category=_errors.ConvergenceWarning)
            result = run()
        self.components_, self.n_iter_ = result.H, result.n_iter
        H = result.H if result._shrinkage is None else result.H.copy()  # to tell of edits
        self.n_components_, self.n_features_in_ = result.H.shape
        self.reconstruction_err_ = float(np.sqrt(2 * result.loss))
        if result.column_names and not isinstance(X, Input):  # else scikit-learn has set them
            self.feature_names_in_ = np.array(result.column_names, object)
        names = list(getattr(self, "feature_names_in_", ())) or None
        layer = result._features.layer
        # Without W, so that it is small and pickles.
        self._model = replace(
            result,
            _W=H.T[:0],
            H=H,
            row_names=None,
            _kept=None,
            column_names=names,
            _origin={"layer": layer} if layer else None,
        )
        if result.stop_reason == "max_iter" and self.tol:
            warnings.warn(
                f"Maximum number of iterations {self.max_iter} reached. Increase it to improve "
                f"convergence. To keep max_iter={self.max_iter} with no warning, set tol=0.",
                ConvergenceWarning,
                stacklevel=4,
            )
        return result

    def _current_model(self) -> Result:
        """The model with `components_`, which may have been set by hand, even with no fit."""
        if hasattr(self, "_model") and self.components_ is self._model.H:
            check_for_edits(self._model)
            return self._model  # the very same, so that what it has prepared for scoring is kept
        H = parameters.factor(self.components_, "components_")
        if hasattr(self, "_model"):
            is_edited = not np.array_equal(H, self._model.H)  # the shrinkage then suits it no more
            return replace(
                self._model, H=H, _shrinkage=None if is_edited else self._model._shrinkage
            )
        settings = {"r": len(H), "solver": self.solver, **parameters.objective(self._parameters)}
        return Result(H.T[:0], H, np.nan, np.nan, np.nan, (), "max_iter", 0, settings)

    def _is_plain(self, X: Any) -> bool:
        """A data frame that has the column of the batches is not just numbers."""
        has_batch = isinstance(self.batch, str) and self.batch in getattr(X, "columns", ())
        return is_plain(X) and not has_batch

    def _checked(self, X: Any, reset: bool) -> Any:
        """Validate an X in memory. Any other is left to `fit`, lest it be loaded or unmasked."""
        if not self._is_plain(X):
            return X
        X = validate_data(
            self,
            X,
            reset=reset,
            accept_sparse=("csr", "csc", "coo"),
            dtype=(np.float64, np.float32),
            ensure_all_finite="allow-nan" if masks_nan(self.mask) else True,
        )
        if not self.allow_negative:
            check_non_negative(X, "NMF (input X), which takes them with allow_negative=True")
        return X

    def _labelled(self, X: Any, reset: bool) -> Any:
        """Validation drops a data frame's labels, by which `fit` matches its other arguments."""
        if not self._is_plain(X):
            return X
        axes = X.axes if is_a(X, "pandas.DataFrame") else ()
        rows, columns = [
            None if is_a(a, "pandas.RangeIndex") else [*map(str, a)] for a in axes
        ] or [None] * 2
        return Input(self._checked(X, reset), False, rows, columns)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only, tags.input_tags.sparse = not self.allow_negative, True
        tags.input_tags.allow_nan = masks_nan(self.mask)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: int | str | None = "auto",
    *,
    update_H: bool = True,
    **keywords: Any,
) -> tuple[Any, Any, int]:
    """Return W, H and the number of passes, as scikit-learn's function of this name does.

    With `update_H=False`, H is kept and W is solved exactly, in one pass. The other keywords are
    the parameters of `NMF`.
    """
    estimator = NMF(n_components, **keywords)
    if one_of("update_H", update_H, (True, False)):
        return estimator._fit(X, W, H, None), estimator.components_, estimator.n_iter_
    if H is None:
        raise ValueError("update_H=False solves W against H, so it needs H.")
    if estimator.weighting or estimator.batch is not None:
        raise ValueError("update_H=False takes no `weighting` or `batch`. Use `NMF.transform`.")
    if W is not None:
        message = "When update_H=False, the provided initial W is not used. W is solved exactly."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    estimator.components_ = H = parameters.factor(H, "H")
    if n_components not in (None, "auto", len(H)):
        raise ValueError(f"H has {len(H)} rows, but n_components is {n_components!r}.")
    return estimator.transform(X), H, 1
