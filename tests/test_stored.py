"""What earlier releases stored must open, whole, for ever. Never replace a file in stored/."""

import json
import pickle
import shutil
from datetime import UTC, datetime
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from support import dense, true_error

import dnmf
from dnmf._cli import jobs
from dnmf._formats.places import Place

STORED = Path(__file__).parent / "stored"
A = (np.arange(12)[:, None] * np.arange(1, 8) % 5).astype(np.float32)
ROWS, COLUMNS = [f"row {i}" for i in range(12)], [*"abcdef", "é"]


@pytest.mark.parametrize("name", ["matrix-1-dense", "matrix-1-sparse"])
def test_a_converted_matrix(name):
    matrix = dnmf.read(STORED / name)
    np.testing.assert_array_equal(dense(matrix.data), A)
    assert (matrix.row_names, matrix.column_names) == (ROWS, COLUMNS)


def test_a_model():
    model = dnmf.load(STORED / "model-1")
    assert (model.row_names, model.column_names) == (ROWS, COLUMNS)
    assert (model.n_iter, model.stop_reason, model.settings["alpha_W"]) == (4, "max_iter", 0.001)
    assert model.n_passes is None
    assert model.history[3].diagnosis.projected_gradient > 0
    assert model.relative_error == pytest.approx(true_error(A, model), abs=1e-5)
    np.testing.assert_allclose(model.transform(A), model.W, atol=1e-4)


def test_a_checkpoint(tmp_path):
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "checkpoint")
    result = dnmf.fit(A, 3, alpha_W=0.001, max_iter=6, tol=0, checkpoint=tmp_path / "checkpoint")
    earlier = dnmf.load(STORED / "model-1")
    assert result.history[:4] == earlier.history
    assert result.history[4].objective <= earlier.objective


@pytest.mark.parametrize("name", ["result-1", "result-1-dask", "result-1-learning"])
def test_a_pickled_result(name, tmp_path):
    result = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    assert result.relative_error == pytest.approx(true_error(A, result), abs=1e-5)
    assert result.history[3].iteration == 4
    np.testing.assert_allclose(result.transform(A), result.W, atol=1e-4)
    result.save(tmp_path)
    np.testing.assert_array_equal(dnmf.load(tmp_path).W, result.W)


def test_a_pickle_of_a_loaded_model_that_names_its_store_as_before(tmp_path):
    result = dnmf.fit(da.ones((20, 5), chunks=10), 1, output=tmp_path)
    pickled = pickle.dumps(dnmf.load(tmp_path), protocol=2)  # which keeps names as lines of text
    assert b".no_gaps\nNoGaps\n" in pickled
    earlier = pickle.loads(pickled.replace(b".no_gaps\nNoGaps\n", b".store\n_NoGaps\n"))
    np.testing.assert_array_equal(earlier.W, result.W)


def test_a_pickled_estimator():
    model = pickle.loads((STORED / "estimator-1.pickle").read_bytes())
    assert model.get_params()["alpha_W"] == 0.001
    W = model.transform(pd.DataFrame(A, ROWS, COLUMNS))
    assert np.linalg.norm(A - W @ model.components_) == pytest.approx(
        model.reconstruction_err_, abs=1e-3
    )


def test_a_model_from_the_first_release_learns_more():
    model = dnmf.load(STORED / "model-1")
    updated = model.update(dnmf.Matrix(A[:, ::-1], None, COLUMNS[::-1]))
    assert updated.column_names == COLUMNS
    assert true_error(A, updated) <= model.relative_error


def test_a_model_with_stability_weights_and_a_summary():
    model = dnmf.load(STORED / "model-1-learning")
    assert model.stability.shape == (3,)
    np.testing.assert_allclose(model.transform(A), model.W, atol=1e-4)
    with pytest.warns(UserWarning, match="already"):
        model.update(A)
    assert np.isfinite(model.update(A[:5]).H).all()


def test_a_checkpoint_with_its_survey(tmp_path):
    shutil.copytree(STORED / "checkpoint-1-survey", tmp_path / "checkpoint")
    seen, options = [], {"max_iter": 6, "tol": 0, "memory_limit": "16kB"}
    dnmf.fit(A, 3, checkpoint=tmp_path / "checkpoint", callback=seen.append, **options)
    assert [record.iteration for record in seen] == [5, 6]


WEIGHTS = np.linspace(0.5, 2, 7)[None]


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize(
    ("name", "options", "first"),
    [
        ("masked", {"mask": "zeros"}, 5),
        ("scaled", {"loss": 0.3, "weights": WEIGHTS}, 1),  # whose H can only be a start
        ("rivals", {"n_init": 2}, 5),
    ],
)
def test_a_checkpoint_of_other_settings(name, options, first, tmp_path):
    shutil.copytree(STORED / f"checkpoint-1-{name}", tmp_path / "checkpoint")
    with np.load(tmp_path / "checkpoint/checkpoint.npz") as members:
        reached = json.loads(members["state"].tobytes())["history"][-1]["objective"]
    seen, options = [], options | {"max_iter": 6, "tol": 0, "checkpoint": tmp_path / "checkpoint"}
    dnmf.fit(A + ("loss" in options), 3, callback=seen.append, **options)
    assert seen[0].iteration == first
    assert seen[0].objective <= reached


def test_a_checkpoint_of_a_fit_that_had_converged(tmp_path):
    shutil.copytree(STORED / "checkpoint-1-converged", tmp_path / "checkpoint")
    seen = []
    assert dnmf.fit(A, 3, checkpoint=tmp_path / "checkpoint", callback=seen.append).converged
    assert not seen


def test_a_model_of_a_cube_that_a_command_made():
    model = dnmf.load(STORED / "model-1-cube")
    W, H = model.to_xarray()
    assert (W.dims, W.y.values.tolist()) == (("y", "x", "component"), ["a", "b", "c"])
    assert (H.band.values.tolist(), H.band.units) == (list(range(400, 470, 10)), "nm")
    assert model.relative_error == pytest.approx(true_error(A, model), abs=1e-5)
    assert len(model._origin["job"]) == 64


def test_a_matrix_that_a_command_made():
    place = Place.of(STORED / "matrix-1-job")
    np.testing.assert_array_equal(dense(dnmf.read(place).data), A)
    job = json.loads((place / "zarr.json").read_bytes())["attributes"]["origin"]["job"]
    assert jobs.kind_made(job, place) == "matrix"


def test_a_receipt():
    """It is of a file in memory, whose path and time of change are the same on any machine."""
    text = (STORED / "receipt-1.json").read_bytes()
    file = Place.of("memory://stored/W.csv")
    file.write_atomically(b"row\n")
    file.fs.store[file.path].created = datetime(2026, 1, 1, tzinfo=UTC)
    (file.parent / ".W.csv.dnmf-job").write_atomically(text)
    assert jobs.read_receipt("a job", file) == ({"shape": [0, 0]}, "Wrote 0 x 0")


WIDE = np.float32(
    (np.arange(12)[:, None] * np.arange(1, 41) % 7 < 2) * (1 + 20 * (np.arange(40) < 4))
)


def test_a_pickled_result_and_a_checkpoint_with_a_packed_h(tmp_path):
    earlier = pickle.loads((STORED / "result-2.pickle").read_bytes())
    assert earlier.relative_error == pytest.approx(true_error(WIDE, earlier), abs=1e-5)
    shutil.copytree(STORED / "checkpoint-2", tmp_path / "checkpoint")
    result = dnmf.fit(WIDE, 3, max_iter=3, tol=0, checkpoint=tmp_path / "checkpoint")
    assert result.history[:2] == earlier.history
    assert result.history[2].objective <= earlier.objective * (1 + 1e-4)


def test_a_checkpoint_of_two_starts_in_blocks(tmp_path):
    shutil.copytree(STORED / "checkpoint-3", tmp_path / "checkpoint")
    options = {"n_init": 2, "init": "random", "tol": 0}
    result = dnmf.fit(WIDE, 3, max_iter=3, checkpoint=tmp_path / "checkpoint", **options)
    assert result.history[2].objective < result.history[1].objective
    earlier = dnmf.fit(WIDE, 3, max_iter=2, **options)
    assert result.history[1].objective == pytest.approx(earlier.history[1].objective, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_what_was_stored_with_a_mask_goes_on_without_shrinking(tmp_path):
    model = dnmf.load(STORED / "model-1-masked")
    np.testing.assert_allclose(model.transform(A) @ model.H, model.W @ model.H, atol=1e-3)
    assert not model.transform(np.zeros((1, 7))).any()
    assert model.update(A[:5]).settings["shrink"] is False
    shutil.copytree(STORED / "checkpoint-1-masked", tmp_path / "checkpoint")
    options = {"mask": "zeros", "tol": 0, "checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(ValueError, match="shrink=False, not True"):
        dnmf.fit(A, 3, shrink=True, **options)
    for max_iter in (6, 8):
        result = dnmf.fit(A, 3, max_iter=max_iter, **options)
        assert (result.settings["shrink"], result.objective) == (False, result.loss)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_what_was_stored_with_shrinking(tmp_path):
    pickled = pickle.loads((STORED / "result-2-shrunk.pickle").read_bytes())
    for model in (dnmf.load(STORED / "model-2"), pickled):
        np.testing.assert_allclose(model.transform(A), model.W, atol=1e-4)
        assert model.component_names == ["known", "component_1", "component_2"]
        assert model.update(A[:5]).settings["shrink"] is True
    shutil.copytree(STORED / "checkpoint-2-shrunk", tmp_path / "checkpoint")
    options = {"mask": "zeros", "max_iter": 6, "tol": 0, "fixed": pickled.H[:1]}
    result = dnmf.fit(A, 3, checkpoint=tmp_path / "checkpoint", **options)
    assert result.history[:4] == pickled.history
    assert result.history[4].objective <= pickled.history[3].objective


@pytest.mark.parametrize(
    ("name", "has_counts"), [("model-1-text", False), ("model-1-counted", True)]
)
def test_a_model_of_text_goes_on_updating(name, has_counts):
    model = dnmf.load(STORED / name)
    texts = [f"w{i % 3} x{i % 3} y{i % 5}" + " okapi" * (i < 3) for i in range(30)]
    with pytest.warns(UserWarning, match="learnt from this batch already"):
        model.update(texts)
    assert ("okapi" in model.update(texts[:20]).column_names) == has_counts
    assert "okapi" in model.update(texts[:20]).update(texts[:10]).column_names
    assert model.to_pandas()[0].index[0] == (100 if has_counts else "100")


PHONES = [f"5G phone{i % 3} 21st mast{i % 5}\nsent from here" for i in range(30)]


def test_a_checkpoint_of_raw_text_goes_on_with_the_words_of_its_release(tmp_path):
    shutil.copytree(STORED / "checkpoint-1-text", tmp_path / "checkpoint")
    for last in (5, 6):
        seen, options = [], {"max_iter": last, "tol": 0, "checkpoint": tmp_path / "checkpoint"}
        result = dnmf.fit(PHONES, 3, callback=seen.append, **options)
        assert [record.iteration for record in seen] == [last]
        assert ("st" in result.column_names, "5g" in result.column_names) == (True, False)


def test_what_was_stored_of_a_cleaned_text_with_kept_columns():
    pickled = pickle.loads((STORED / "result-3.pickle").read_bytes())
    options = {"max_iter": 4, "tol": 0}
    for model in (
        dnmf.load(STORED / "model-3"),
        dnmf.fit(STORED / "matrix-2", 3, **options),
        pickled,
    ):
        W = model.to_pandas()[0]
        assert list(W["day"]) == list(pd.date_range("2020-01-01", periods=30))
        assert model.settings["weights"] == "rows"
        np.testing.assert_allclose(model.transform(PHONES), W.iloc[:, :3], atol=1e-4)


def test_what_was_stored_with_a_weighting_and_batches(tmp_path):
    batches, pickled = ["x", "y"] * 6, (STORED / "result-3-batches.pickle").read_bytes()
    for model in (dnmf.load(STORED / "model-3-batches"), pickle.loads(pickled)):
        np.testing.assert_allclose(model.transform(A, batch=batches), model.W, atol=1e-4)
        np.testing.assert_allclose(
            model.prevalence("batch").iloc[0], model.usages[::2].mean(0), 1e-5
        )
    weighted = dnmf.read(STORED / "matrix-2-balanced")
    np.testing.assert_allclose(weighted.data, dnmf.read(A, weighting="balanced").data, rtol=1e-5)
    options = {"checkpoint": shutil.copytree(STORED / "checkpoint-1-batches", tmp_path / "saved")}
    resumed = dnmf.fit(A, 2, weighting="balanced", batch=batches, max_iter=4, tol=0, **options)
    assert resumed.history[0] == model.history[0]
