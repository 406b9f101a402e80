"""Saving and loading."""

import itertools
import json
import os
from dataclasses import fields

import dask.array as da
import numpy as np
import pytest
import zarr
from support import planted

import dnmf
from dnmf._formats import places
from dnmf._formats.stored import model, store

A = planted()


def assert_equal(loaded, result):
    np.testing.assert_array_equal(loaded.W, result.W)
    for name in (field.name for field in fields(result) if field.name != "_W"):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))


def test_a_round_trip_that_plain_zarr_can_read(tmp_path):
    labelled = dnmf.Matrix(A, [f"ré {i}" for i in range(120)], [f"={j}\n" for j in range(50)])
    result = dnmf.fit(labelled, 6, diagnostics=True, alpha_W=1e-4)
    result.save(tmp_path / "model")
    loaded, group = dnmf.load(tmp_path / "model"), zarr.open_group(tmp_path / "model", mode="r")
    assert_equal(loaded, result)
    np.testing.assert_allclose(loaded.transform(A), result.W, atol=1e-8)
    np.testing.assert_array_equal(group["W"], result.W)
    assert list(group["column_names"][:]) == labelled.column_names
    assert group.attrs["dnmf"]["version"] == 1


def test_uneven_chunks_are_written_exactly_from_workers(tmp_path, client, monkeypatch):
    monkeypatch.setattr(model, "_CHUNK_BYTES", 500)
    result = dnmf.fit(da.from_array(A, ((1, 70, 0, 49), 50)) * 1, 6, client=client)
    result.save(tmp_path / "model")
    loaded = dnmf.load(tmp_path / "model")
    assert_equal(loaded, result)
    loaded.save(tmp_path / "model")  # onto itself
    assert_equal(dnmf.load(tmp_path / "model"), result)
    assert_equal(loaded, result)


class Death(BaseException):
    pass


@pytest.mark.slow
def test_a_save_that_dies_at_any_step_leaves_a_whole_model(tmp_path, monkeypatch):
    old, new, outcomes = dnmf.fit(A, 3), dnmf.fit(A, 4), set()
    steps = [(os, "link"), (os, "replace"), (places.Place, "remove"), (store, "create")]
    for fatal in itertools.count():
        old.save(tmp_path / "model")
        calls = itertools.count()

        def mortal(function, calls=calls, fatal=fatal):
            def call(*arguments, **options):
                if next(calls) >= fatal:  # a dead process cleans nothing up, either
                    raise Death
                return function(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for owner, name in steps:
                patch.setattr(owner, name, mortal(getattr(owner, name)))
            try:
                new.save(tmp_path / "model")
                break
            except Death:
                pass
        loaded = dnmf.load(tmp_path / "model")
        assert_equal(loaded, old if len(loaded.H) == 3 else new)
        outcomes.add(len(loaded.H))
    assert outcomes == {3, 4}


@pytest.mark.parametrize("file", ["W/c/0/0", "H/c/0/0", "W/zarr.json", "zarr.json"])
@pytest.mark.parametrize("harm", ["remove", "cut", "flip"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_damaged_model_is_refused(file, harm, lazy, tmp_path):
    dnmf.fit(da.from_array(A) if lazy else A, 3).save(tmp_path)
    content = (tmp_path / file).read_bytes()
    (tmp_path / file).unlink()
    if harm != "remove":
        (tmp_path / file).write_bytes(content[:-9] + (b"\xff" * 9 if harm == "flip" else b""))
    with pytest.raises(ValueError, match="damaged"):
        np.asarray(dnmf.load(tmp_path).W)


def test_a_model_from_a_later_release_is_refused(tmp_path):
    dnmf.fit(A, 3).save(tmp_path)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["attributes"]["dnmf"]["version"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="Upgrade dnmf"):
        dnmf.load(tmp_path)


def test_what_is_not_ours_is_never_overwritten(tmp_path):
    stored = zarr.create_array(tmp_path / "A.zarr", data=A)
    (tmp_path / "notes").write_text("mine")
    result = dnmf.fit(tmp_path / "A.zarr", 3)
    for path in (tmp_path, tmp_path / "notes", tmp_path / "A.zarr"):
        with pytest.raises(ValueError, match="will not be overwritten"):
            result.save(path)
    np.testing.assert_array_equal(stored, A)
    assert (tmp_path / "notes").read_text() == "mine"
