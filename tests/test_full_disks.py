"""A disk that has no room is named, with the remedy, and is worth a retry."""

import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support import planted

import dnmf
from benchmarks import kinds
from dnmf._cli import exports
from dnmf._formats.places import Place
from dnmf._storage.scratch import Scratch

resource = pytest.importorskip("resource")

A = planted(600, 12)
REMEDY = "Free some space there, or set TMPDIR"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr("dnmf._storage.scratch.IN_MEMORY_BYTES", 0)
    return folder


@contextmanager
def little_room():
    """The operating system itself then cuts a write short, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("path", ["a.csv", "memory://full/a.csv"])
def test_a_full_scratch_disk_is_named_and_the_input_is_not_blamed(path, scratch, run):
    with Place.of(path).replacing() as file:
        np.savetxt(file, A, delimiter=",")
    with little_room():
        code, _, log = run("convert", path, "-o", "out")
    assert code == 75
    assert f"no room for temporary files in {scratch} " in log
    assert REMEDY in log
    assert "Cannot reach" not in log


def test_the_copy_that_export_annotates_needs_room_too(scratch, run):
    kinds.FILES["h5ad"].put(A, Path())
    dnmf.fit(A, 2, max_iter=1, tol=0).save("model")
    with little_room():
        code, _, log = run("export", "model", "-o", "out", "--annotate", kinds.FILES["h5ad"].name)
    assert (code, f"in {scratch} " in log, REMEDY in log) == (75, True, True)


@pytest.mark.parametrize("line", ["convert a.npy -o out", "export model -o out"])
def test_a_full_output_disk_is_named(line, tmp_path, run):
    np.save("a.npy", A)
    dnmf.fit(A, 2, max_iter=1, tol=0).save("model")
    with little_room():
        code, _, log = run(*line.split())
    assert (code, f"no room for {tmp_path}/out" in log) == (75, True)
    assert not [each for each in Path("out").rglob("*") if each.is_file()]


def test_a_library_that_gives_no_reason_is_explained_only_if_the_disk_is_full(monkeypatch):
    with pytest.raises(RuntimeError), exports._local_draft(Place.of("W.nc")):
        raise RuntimeError("NetCDF: HDF error")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: mock.Mock(free=0))
    with pytest.raises(OSError, match=REMEDY), exports._local_draft(Place.of("W.nc")):
        raise RuntimeError("NetCDF: HDF error")


def test_arrays_of_any_layout_come_back_from_the_disk():
    arrays = A.T, A[:0], A[:, 0] > 1, np.arange(5, dtype=">i2")[::2]
    for found, array in zip(Scratch().put(*arrays).get(), arrays, strict=True):
        np.testing.assert_array_equal(found, array)
