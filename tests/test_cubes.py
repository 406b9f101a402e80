"""xarray cubes, in and out."""

import os

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import planted, python

import dnmf

A = planted(6 * 8, 10, 3, noise=0)
COORDS = {
    "band": ("band", np.linspace(400, 900, 10, dtype=np.float32), {"units": "nm"}),
    "time": pd.date_range("2020-01-01", periods=6),
    "site": list("abcdefgh"),
    "depth": ("site", [np.nan, *range(7)]),
    "sensor": "north",
}
CUBE = xr.DataArray(A.T.reshape(10, 6, 8), COORDS, ("band", "time", "site"), "signal")


def assert_rebuilds(W, H, cube=CUBE):
    xr.testing.assert_allclose(xr.dot(H, W.compute(), dim="component"), cube, atol=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_factors_come_back_in_the_cubes_coordinates(lazy, client, tmp_path):
    cube = CUBE.chunk(band=4, time=4, site=3) if lazy else CUBE
    result = dnmf.fit(cube, 3, feature_dim="band", client=client if lazy else None)
    result.save(tmp_path / "model")
    for model in (result, dnmf.load(tmp_path / "model")):
        W, H = model.to_xarray()
        assert (W.dims, isinstance(W.data, da.Array)) == (("time", "site", "component"), lazy)
        assert (H.band.attrs, H.band.dtype) == ({"units": "nm"}, np.float32)
        assert_rebuilds(W, H)


def test_a_model_reads_new_cubes_as_it_read_its_own():
    model, later = dnmf.consensus(CUBE[:, :4], 3, runs=3, feature_dim="band"), CUBE[:, 4:]
    H = model.to_xarray()[1]
    assert_rebuilds(model.transform(later[::-1].transpose("time", "band", "site")), H, later)
    assert_rebuilds(*model.update(later).to_xarray(), later)
    assert model.update(later[:5]).to_xarray()[1].sizes["band"] == 10


def test_read_unfolds_a_cube_for_any_function():
    matrix = dnmf.read(CUBE, feature_dim="band")
    np.testing.assert_array_equal(matrix.data, A)
    assert dnmf.diagnose(matrix, dnmf.fit(matrix, 3)).dead == ()
    assert dnmf.read(CUBE[:, 0], feature_dim="band").row_names == COORDS["site"]


@pytest.mark.parametrize(
    ("cube", "dim", "message"),
    [(CUBE, None, "feature_dim"), (CUBE, "bands", "not 'bands'"), (A, "band", "xarray.DataArray")],
)
def test_the_dimension_must_be_named(cube, dim, message):
    with pytest.raises(ValueError, match=message):
        dnmf.fit(cube, 3, feature_dim=dim)


def test_plots_of_spectra_and_maps():
    result = dnmf.fit(CUBE, 3, feature_dim="band")
    spectrum, place = dnmf.plot.spectra(result).axes[1], dnmf.plot.maps(result).axes[1]
    np.testing.assert_allclose(spectrum.lines[0].get_xydata().T, [CUBE.band, result.H[1]])
    assert spectrum.get_xlabel() == "band (nm)"
    W = result.to_xarray()[0][..., 1]
    np.testing.assert_allclose(place.images[0].get_array(), W / W.max())
    shares = dnmf.plot.maps(result, usages=True).axes[1].images[0].get_array()
    np.testing.assert_allclose(shares.ravel(), result.usages[:, 1])


@pytest.mark.filterwarnings("ignore:.*(Zarr V3|Consolidated metadata|does not have a Zarr)")
@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
def test_from_the_command_line(name, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (CUBE.to_netcdf if name.endswith("nc") else CUBE.to_zarr)(name)
    assert run("fit", name, "-r", 3, "-o", "model")[0] == 2
    assert "'signal'" in run("fit", name, "-r", 3, "-o", "model", "--feature-dim", "x")[2]
    assert run("fit", name, "-r", 3, "-o", "model", "--feature-dim", "band")[0] == 0
    assert run("export", "model", "-o", "out", "--format", "netcdf", "--usages")[0] == 0
    W, H, usages = (xr.load_dataarray(f"out/{name}.nc") for name in ("W", "H", "usages"))
    assert_rebuilds(W, H)
    np.testing.assert_allclose(usages.sum("component"), CUBE.any("band"))
    assert run("transform", "model", name, "-o", "W.csv")[0] == 0
    np.testing.assert_allclose(
        pd.read_csv("W.csv", index_col=0), W.values.reshape(-1, 3), atol=1e-8
    )


@pytest.mark.slow
def test_with_dasks_query_planning():
    script = """
import dask.array as da, numpy as np, xarray as xr, dnmf
values = np.random.default_rng(0).random((4, 6, 5))
cube = xr.DataArray(da.from_array(values, 3), dims=("band", "y", "x"))
result = dnmf.fit(cube, 4, feature_dim="band", fixed=np.eye(4))
np.testing.assert_allclose(result.to_xarray()[0].data.compute(), values.transpose(1, 2, 0))
np.testing.assert_allclose(result.usages.compute().sum(axis=1), 1)
assert result.top_rows(1)[0] == [values[0].argmax()]
"""
    done = python(script, env=os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"})
    assert done.returncode == 0, done.stderr


def test_a_cubes_file_serves_wherever_the_cube_does(tmp_path):
    CUBE.to_netcdf(one := tmp_path / "one.nc")
    model = dnmf.fit(one, 3, feature_dim="band")
    assert_rebuilds(model.transform(one), model.to_xarray()[1])
    assert dnmf.diagnose(one, model).dead == ()
    assert_rebuilds(*dnmf.fit(CUBE[:, :3], 3, feature_dim="band").update(one).to_xarray())
    xr.Dataset({"a": CUBE, "b": 2 * CUBE}).to_netcdf(two := tmp_path / "two.nc")
    with pytest.raises(ValueError, match="`key`"):
        dnmf.fit(two, 3, feature_dim="band")
    np.testing.assert_array_equal(dnmf.read(two, feature_dim="band", key="b").data, 2 * A)
