"""Nonnegative matrix factorization of matrices larger than memory, on Dask.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dnmf._errors import ConvergenceWarning
from dnmf._version import __version__ as __version__

if TYPE_CHECKING:
    from dnmf import plot as plot
    from dnmf._estimator import NMF as NMF
    from dnmf._estimator import non_negative_factorization as non_negative_factorization
    from dnmf._fit.api import fit
    from dnmf._fit.consensus import consensus
    from dnmf._fit.diagnose import diagnose
    from dnmf._fit.rank import RankSelection, select_rank
    from dnmf._fit.symmetric import fit_symmetric
    from dnmf._fit.topics import topics
    from dnmf._formats.matrix import Matrix
    from dnmf._formats.readers.read import read
    from dnmf._model.comparison import Comparison
    from dnmf._records import Diagnosis, Record
    from dnmf._result import Result, compare, load

# `NMF`, `non_negative_factorization` and `plot` are public too. They need optional dependencies, so
# `import *` leaves them out.
__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "Diagnosis",
    "Matrix",
    "RankSelection",
    "Record",
    "Result",
    "compare",
    "consensus",
    "diagnose",
    "fit",
    "fit_symmetric",
    "load",
    "read",
    "select_rank",
    "topics",
]

# The module that defines each public name, from which `__getattr__` imports it on first use.
_HOMES = {
    "Comparison": "_model.comparison",
    "Diagnosis": "_records",
    "Matrix": "_formats.matrix",
    "NMF": "_estimator",
    "RankSelection": "_fit.rank",
    "Record": "_records",
    "Result": "_result",
    "compare": "_result",
    "consensus": "_fit.consensus",
    "diagnose": "_fit.diagnose",
    "fit": "_fit.api",
    "fit_symmetric": "_fit.symmetric",
    "load": "_result",
    "non_negative_factorization": "_estimator",
    "read": "_formats.readers.read",
    "select_rank": "_fit.rank",
    "topics": "_fit.topics",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("dnmf.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'dnmf' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"dnmf.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*{*__all__, *_HOMES}, "plot", "__version__"]
