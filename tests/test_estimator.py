import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn.decomposition
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from support import planted

import dnmf


@pytest.mark.filterwarnings("ignore::dnmf.ConvergenceWarning")
@pytest.mark.parametrize("estimator", [dnmf.NMF(), dnmf.NMF(n_components=2)], ids=repr)
def test_scikit_learns_own_checks(estimator):
    outcomes = check_estimator(estimator, on_skip=None, on_fail=None)
    assert not [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"]


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(dnmf.NMF(), RidgeClassifier())
    search = GridSearchCV(pipeline, {"nmf__n_components": [2, 16]}, cv=3)
    search.fit(*load_digits(return_X_y=True))
    assert search.best_params_ == {"nmf__n_components": 16}
    assert search.best_score_ > 0.75


@pytest.mark.parametrize(
    "options",
    [
        {"init": "nndsvda", "solver": "cd", "alpha_W": 1e-3},
        {"init": "random", "solver": "mu", "beta_loss": "kullback-leibler"},
    ],
)
def test_it_stands_in_for_scikit_learns(options):
    A, options = planted(noise=0.3), {"max_iter": 3000, "tol": 1e-6, "random_state": 0, **options}
    ours, theirs = dnmf.NMF(6, **options), sklearn.decomposition.NMF(6, **options)
    fitted = [model.inverse_transform(model.fit_transform(A)) for model in (ours, theirs)]
    assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_, rel=0.01)
    assert np.linalg.norm(fitted[0] - fitted[1]) < 0.02 * np.linalg.norm(A)
    assert list(ours.get_feature_names_out()) == list(theirs.get_feature_names_out())


def test_a_dask_array_stays_lazy_and_a_custom_start_is_used():
    A = da.from_array(planted(), 30)
    model = dnmf.NMF(6)
    W = model.fit_transform(A)
    assert isinstance(W, da.Array)
    assert isinstance(model.inverse_transform(model.transform(A)), da.Array)
    assert dnmf.NMF(init="custom").fit(A, W=W, H=model.components_).n_iter_ < model.n_iter_


def test_labels_count_between_frames_and_files(tmp_path):
    frame = pd.DataFrame(planted(40, 5), columns=list("abcde"))
    frame.iloc[:, ::-1].to_csv(tmp_path / "a.csv", index=False)
    model = dnmf.NMF(3)
    W = model.fit_transform(frame)
    np.testing.assert_allclose(model.transform(tmp_path / "a.csv"), W, atol=1e-7)
    with pytest.raises(ValueError, match="same order"):
        model.fit(tmp_path / "a.csv").transform(frame)
