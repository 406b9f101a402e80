"""Fill the cache of kernels for each level of processor, so that common jobs need not compile."""

import itertools
import os
import pickle
import subprocess
import sys
import tempfile

import numpy as np
import scipy.sparse
from sitecustomize import LEVELS, settings_for

import dnmf
from dnmf._kernels.jit import kernels

RANKS = (2, 3, 6, 12, 24, 40)  # on any processor, these fill one, two and four registers
_COMPILE = """
import importlib, pickle, sys
for module, name, signature in pickle.load(sys.stdin.buffer):
    getattr(importlib.import_module(module), name).compile(signature)
"""


def common_jobs() -> None:
    choices = {}, {"loss": "kl"}, {"mask": "zeros"}
    for dtype, r, options in itertools.product((np.float32, np.float64), RANKS, choices):
        values = np.random.default_rng(0).poisson(0.2, (400, 4000)).astype(dtype)
        for A in (values[:, :100] + 1, scipy.sparse.csr_array(values)):
            with tempfile.TemporaryDirectory() as folder:
                dnmf.fit(A, r, tol=0.01, output=f"{folder}/model", **options)
    long_tail = np.random.default_rng(0).poisson(20 / np.arange(1, 10_001), (2000, 10_000))
    for dtype in (np.float32, np.float64):  # as text has it, which starts from a core
        dnmf.fit(scipy.sparse.csr_array(long_tail, dtype=dtype), 6, tol=0.01)
    dnmf.fit(values[:20, :20] + 1, 2, dtype="float32")  # a very small fit sums in float64
    dnmf.fit(dnmf.read(["two words", "more words"], weighting="tfidf"), 1)


def compile_for(level: str) -> None:
    """What this process has compiled. Nothing is run, so the level may be above this machine's."""
    found = [(k.__module__, k.__name__, each) for k in kernels for each in k.signatures]
    settings = os.environ | settings_for(level)
    subprocess.run(
        [sys.executable, "-c", _COMPILE], input=pickle.dumps(found), env=settings, check=True
    )


if __name__ == "__main__":
    common_jobs()
    for level in LEVELS:
        compile_for(level)
