"""The files that `dnmf export` writes: tables, netCDF for a cube, and an annotated h5ad."""

import errno
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import pyarrow

from dnmf._engine.stream import stream
from dnmf._extras import require
from dnmf._formats.places import Place
from dnmf._formats.readers.cubes import reshaped
from dnmf._formats.stored import exported
from dnmf._model.features import shares_of
from dnmf._result import Result
from dnmf._storage.scratch import in_temporary_folder
from dnmf._types import Array


@contextmanager
def _local_draft(place: Place) -> Iterator[Path]:
    """HDF5 wants a local file, where the output may be a URL."""
    with in_temporary_folder(), tempfile.TemporaryDirectory(prefix="dnmf-export-") as folder:
        try:
            yield (draft := Path(folder, "draft"))
        except (OSError, RuntimeError) as error:  # HDF5 and netCDF give no reason, or a wrong one
            # A disk that has just refused a write may still have a few blocks free.
            if shutil.disk_usage(folder).free < 64 * 1024:
                raise OSError(errno.ENOSPC, folder) from error
            raise
        with draft.open("rb") as source, place.replacing() as target:
            shutil.copyfileobj(source, target)


def about(model: Result) -> dict[str, Any]:
    """Return what a Parquet file says of the model that made it."""
    return {"model_id": model._id, "fitted": (model._origin or {}).get("date"), "r": model._r}


def write_tables(model: Result, places: Mapping[str, Place]) -> None:
    components = exported.wide(model.component_names)
    # Every job begins with the same file, so that one which is refused there has written none.
    for name in sorted(places.keys() & {"W", "usages"}):
        blocks = stream(getattr(model, name))
        beside = model._row_ids, model._kept, about(model)
        exported.write(places[name], blocks, model._rows, components, "row", *beside)
    if "communities" in places:
        write_communities(model, places["communities"])
    blocks = ((first, 0, block) for first, block in model._Ht.blocks())
    exported.write(places["H"], blocks, model._columns, components, "feature", model=about(model))


def write_communities(model: Result, place: Place) -> int:
    """Each node's largest component and that one's share of it. A node with none has nulls."""
    ids, names = model._row_ids, model._rows

    def table(first: int, U: Array) -> pyarrow.Table:
        rows, lacks = slice(first, first + len(U)), ~U.any(axis=1)
        nodes = (
            ids.between(rows.start, rows.stop)
            if ids
            else pyarrow.array((names or range(model._n))[rows])
        )
        found = {"community": U.argmax(axis=1), "share": shares_of(U).max(axis=1)}
        columns = {name: pyarrow.array(values, mask=lacks) for name, values in found.items()}
        return pyarrow.table({"node": nodes, **columns})

    return exported.write_tables(place, (table(*each) for each in model._Ht.blocks()))


def write_cubes(model: Result, places: Mapping[str, Place]) -> None:
    require("netCDF4", "xarray", "Writing netCDF")
    W, H = model.to_xarray()
    usages = W.copy(data=reshaped(model.usages, W.shape)).rename("usages")
    # zarr spells the machine's own byte order out, which netCDF4 mistakes for a foreign one.
    warnings.filterwarnings("ignore", "endian-ness of dtype")
    for array in (each for each in (W, H, usages) if each.name in places):
        with _local_draft(places[array.name]) as draft, dask.config.set(scheduler="threads"):
            array.to_netcdf(draft, engine="netcdf4")


def write_annotated(model: Result, source: Place, place: Place) -> None:
    """Copy the file and add to the copy, so that its X is never loaded."""
    anndata = require("anndata", "anndata", "--annotate")
    import h5py

    with _local_draft(place) as draft:
        with source.open() as original, draft.open("wb") as copy:
            shutil.copyfileobj(original, copy)
        if not h5py.is_hdf5(draft):
            raise ValueError(f"{source} is not an h5ad file. --annotate takes one.")
        with h5py.File(draft, "r+") as file:
            if not all(isinstance(file.get(name), h5py.Group) for name in ("obs", "var")):
                raise ValueError(
                    f"{source} is not in today's h5ad layout. Save it again with anndata."
                )
            labels = anndata.AnnData(
                **{name: anndata.io.read_elem(file[name]) for name in ("obs", "var")}
            )
            model.annotate(labels)
            for part in ("obsm", "varm", "uns"):
                if part not in file:
                    anndata.io.write_elem(file, part, {})
                for key, value in getattr(labels, part).items():
                    anndata.io.write_elem(file[part], key, value)
