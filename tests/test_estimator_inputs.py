"""What people hand to `dnmf.NMF`, beyond scikit-learn's own checks."""

import warnings

import anndata
import numpy as np
import pytest
import scipy.optimize
import sklearn.exceptions
from support import planted

import dnmf

A = planted(30, 8, 3)


def test_masked_entries_are_not_fitted():
    with pytest.raises(ValueError, match="masked"):
        dnmf.NMF(2).fit(np.ma.masked_greater(A, 0.5))


def test_an_anndata():
    adata, model = anndata.AnnData(A), dnmf.NMF(3)
    W = model.fit_transform(adata)
    np.testing.assert_allclose(model.transform(adata[:, ::-1]), W, atol=1e-6)


@pytest.mark.parametrize("fitted", [False, True])
def test_components_set_by_hand_as_integers(fitted):
    model = dnmf.NMF(3).fit(A) if fitted else dnmf.NMF(3)
    model.components_ = H = np.random.default_rng(0).integers(0, 5, (3, 8))
    expected = [scipy.optimize.nnls(H.T, row)[0] for row in A]
    np.testing.assert_allclose(model.transform(A), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [dnmf.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
def test_either_librarys_filter_catches_the_warning(kind):
    with pytest.warns(kind, match="max_iter=2") as caught:
        dnmf.NMF(3, max_iter=2).fit(A)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", kind)
        dnmf.NMF(3, max_iter=2).fit(A)
