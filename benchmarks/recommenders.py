"""Other libraries that fill gaps with nonnegative factors. Each gives (seconds, predictions)."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

from benchmarks.harness import timed

Fit = Callable[..., tuple[float, Any]]

SPARK_SETTINGS = [{"regParam": penalty} for penalty in (0.02, 0.05, 0.08, 0.1, 0.12, 0.15, 0.2)]
CMFREC_SETTINGS = [
    {"lambda_": penalty, "scale_lam": scaled, "center": centred}
    | {"user_bias": biases, "item_bias": biases}
    for scaled, penalties in ((False, (1, 3, 5, 10, 20)), (True, (0.02, 0.05, 0.1, 0.15, 0.2)))
    for penalty in penalties
    for centred, biases in ((False, False), (False, True), (True, True))
]


@contextmanager
def spark(A: Any, rows: Any, columns: Any, r: int) -> Iterator[Fit]:
    """Its start, and its loading of A, are not timed. What it has not seen gets the mean."""
    from pyspark.ml.recommendation import ALS
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "spark.master": f"local[{CPU_COUNT}]",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.memory": "8g",
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.local.dir": folder,
            "spark.sql.warehouse.dir": folder,
        }
        session, A = SparkSession.builder.config(map=settings).getOrCreate(), A.tocoo()
        session.sparkContext.setLogLevel("ERROR")
        session.sparkContext.setCheckpointDir(folder)
        path = Path(folder, "ratings.parquet")
        pd.DataFrame({"user": A.row, "item": A.col, "rating": A.data}).to_parquet(path)
        (table := session.read.parquet(str(path)).repartition(CPU_COUNT).cache()).count()

        def factor(frame: Any, height: int) -> Any:
            found, out = frame.toArrow(), np.full((height, r), np.nan, "f4")
            out[found["id"]] = (
                found["features"].combine_chunks().flatten().to_numpy().reshape(-1, r)
            )
            return out

        def fit(iterations: int, **settings: Any) -> tuple[float, Any]:
            blocks = {"numUserBlocks": CPU_COUNT, "numItemBlocks": CPU_COUNT}
            als = ALS(rank=r, maxIter=iterations, nonnegative=True, seed=0, **blocks, **settings)
            seconds, model = timed(als.fit, table)
            W, Ht = factor(model.userFactors, A.shape[0]), factor(model.itemFactors, A.shape[1])
            return seconds, np.nan_to_num((W[rows] * Ht[columns]).sum(axis=1), nan=A.data.mean())

        try:
            yield fit
        finally:
            session.stop()


@contextmanager
def cmfrec(A: Any, rows: Any, columns: Any, r: int) -> Iterator[Fit]:
    """What it has not seen gets the mean."""
    import scipy.sparse
    from cmfrec import CMF

    is_seen = (np.diff(A.indptr) > 0)[rows] & np.isin(columns, A.indices)
    listed, how = (
        scipy.sparse.coo_matrix(A),
        {"precompute_for_predictions": False, "verbose": False},
    )
    model = partial(CMF, k=r, nonneg=True, use_float=True, nthreads=CPU_COUNT, **how)

    def fit(iterations: int, **settings: Any) -> tuple[float, Any]:
        seconds, fitted = timed(model(niter=iterations, **settings).fit, listed)
        return seconds, np.where(is_seen, fitted.predict(rows, columns), A.data.mean())

    yield fit
