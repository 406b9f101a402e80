"""Fill numba's cache, so that no job on this kind of processor has to compile."""

import tempfile

import numpy as np
import scipy.sparse

import dnmf

for dtype in (np.float32, np.float64):
    for rows in (20, 2000):  # a very small fit sums in float64
        values = np.random.default_rng(0).random((rows, 100), dtype)
        for A in (values, scipy.sparse.csr_array(values)):
            for options in ({}, {"solver": "rtri"}, {"solver": "mu", "loss": "kl"}):
                with tempfile.TemporaryDirectory() as folder:
                    dnmf.fit(A, 6, max_iter=3, tol=0, checkpoint=folder, **options)
