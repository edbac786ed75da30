"""Predictions on a model's grid, a few times at once, and their CF NetCDF file."""

from __future__ import annotations

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.model_grids import ModelGrid
from envbayes.inference.jobs.staging import staged
from envbayes.models.calibration.data.tables import COVARIATE

if TYPE_CHECKING:
    from envbayes.models.calibration.results.result import Calibrated

AXES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
}
MEANINGS = {
    "mean": "predictive mean",
    "sd": "predictive standard deviation",
    "median": "predictive median",
    "lower": "lower end of the 95% interval",
    "upper": "upper end of the 95% interval",
    "raw_model": "raw model output",
}
PLANE = ("row", "column")
EPOCH = "seconds since 1970-01-01 00:00:00"


def obstacle(fit: Calibrated, grid: ModelGrid) -> str:
    """Why this grid cannot be corrected, if it cannot."""
    lacking = [name for name in fit.model.output_names if name not in grid.names]
    lacking += [name for name in fit.model.options.covariates if grid.static(name) is None]
    return f"the grid has no field {listing(map(repr, lacking))}, which the model uses" * bool(
        lacking
    )


def stream(fit: Calibrated, grid: ModelGrid, times: np.ndarray) -> Iterator[xr.Dataset]:
    if cause := obstacle(fit, grid):
        raise InputError(f"{cause}. Add it under that name.")
    model, shape = fit.model, grid.positions[0].shape
    columns: dict[str, Any] = dict(zip(grid.axes, grid.positions.reshape(2, -1), strict=True))
    columns |= {
        f"{COVARIATE}{n}": grid.static(name) for n, name in enumerate(model.options.covariates)
    }
    places = xr.Dataset({key: ("site", one) for key, one in columns.items()})
    places["site"] = np.full(places.sizes["site"], "")
    order = [grid.names.index(name) for name in model.output_names]
    coords = {
        axis: (PLANE, one, AXES[axis]) for axis, one in zip(grid.axes, grid.positions, strict=True)
    }
    for some, values in grid.chunks(times):
        found = fit.at(places, some, values[order])
        part = xr.Dataset(coords={"time": some, **coords})
        for name, one in found.items():
            attrs = (
                {"long_name": f"{MEANINGS[name]} of {model.quantity}", "units": grid.units or "1"}
                if name in MEANINGS
                else {}
            )
            layout = (*one.dims[:-1], *PLANE), one.to_numpy().reshape(*one.shape[:-1], *shape)
            part[name] = *layout, attrs
        part["distance"].attrs = {"long_name": "distance to the nearest station"} | (
            {"units": "km"} if model.sites.geographic else {}
        )
        flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "near far"}
        part["far"] = (
            part["far"].astype(np.int8).assign_attrs(long_name="far from any station", **flags)
        )
        yield part.assign_attrs(
            Conventions="CF-1.8",
            title=f"Calibrated {model.quantity}",
            source=f"envbayes {version('envbayes')}",
        )


def write(parts: Iterator[xr.Dataset], path: Path) -> None:
    """Each part is appended as it comes, and the file takes its name only when it is whole."""
    first = next(parts)
    timed = [name for name in MEANINGS if name in first]
    encoding: dict = {name: {"dtype": "float32", "zlib": True, "complevel": 1} for name in timed}
    encoding["time"] = {
        "units": EPOCH,
        "dtype": "float64",
        "calendar": "standard",
        "_FillValue": None,
    }
    first["time"].attrs = {"standard_name": "time", "axis": "T"}
    with staged(path.parent) as scratch:
        first.to_netcdf(scratch / path.name, encoding=encoding, unlimited_dims=["time"])
        with netCDF4.Dataset(scratch / path.name, "a") as file:
            for part in parts:
                end = len(file["time"])
                file["time"][end:] = part["time"].to_numpy().astype("datetime64[s]").astype(float)
                for name in timed:
                    file[name][end:] = part[name].to_numpy()
