"""What the readers' tests share."""

import pytest
from support import true_error

import dnmf


def assert_fits(source, expected, **options):
    """One pass shows whether the engine saw the same matrix."""
    result = dnmf.fit(source, 3, init="random", max_iter=1, tol=0, **options)
    assert result.relative_error == pytest.approx(true_error(expected, result), abs=1e-5)
    return result
