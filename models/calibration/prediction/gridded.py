"""Predictions on a model's grid, a few times at once, and their CF NetCDF file."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.model_grids import ModelGrid
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.jobs.staging import staged
from envbayes.models.calibration.data.clock import matched_times
from envbayes.models.calibration.data.network import missing_fields
from envbayes.models.calibration.data.tables import COVARIATE
from envbayes.models.calibration.prediction.predictor import RAW, Predictor

AXES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
}
LONG_NAMES = {
    "mean": "predictive mean",
    "sd": "predictive standard deviation",
    "median": "predictive median",
    "lower": "lower end of the {prob} interval",
    "upper": "upper end of the {prob} interval",
    RAW: "raw model output",
}
PLANE = ("row", "column")
EPOCH = "seconds since 1970-01-01 00:00:00"


def stream(
    predictor: Predictor, grid: ModelGrid, times: np.ndarray, prob: float
) -> Iterator[xr.Dataset]:
    """Yield the grid's predictions for a few of `times` at once, with their CF attributes."""
    data = predictor.data
    if lacking := missing_fields(grid, data.table, data.options):
        raise InputError(
            f"the grid has no field {listing(map(repr, lacking))}, which the model uses. "
            "Add it under that name."
        )
    shape = grid.positions[0].shape
    places = _cells_as_places(grid, data.options.site_covariates)
    order = [grid.names.index(name) for name in data.regressor_names]
    coords = {
        axis: (PLANE, values, AXES[axis])
        for axis, values in zip(grid.axes, grid.positions, strict=True)
    }
    steps = matched_times(data.fitted, grid.times)
    for chunk_times, outputs in grid.chunks(times):
        chunk_steps = steps[np.searchsorted(grid.times, chunk_times)]
        predicted = predictor.predict(places, chunk_steps, outputs[order], prob)
        predicted["far"] = predicted["far"].astype(np.int8)
        part = xr.Dataset(coords={"time": chunk_times, **coords})
        for name, array in predicted.items():
            part[name] = (*array.dims[:-1], *PLANE), array.values.reshape(*array.shape[:-1], *shape)
        for name, template in LONG_NAMES.items():
            if name in part:
                long_name = f"{template.format(prob=prob_label(prob))} of {data.quantity}"
                part[name].attrs = {"long_name": long_name, "units": grid.units or "1"}
        part["distance"].attrs = {"long_name": "distance to the nearest station"}
        if data.sites.geographic:
            part["distance"].attrs["units"] = "km"
        part["far"].attrs = {
            "long_name": "far from any station",
            "flag_values": np.array([0, 1], np.int8),
            "flag_meanings": "near far",
        }
        yield part.assign_attrs(
            Conventions="CF-1.8",
            title=f"Calibrated {data.quantity}",
            source=f"envbayes {version('envbayes')}",
        )


def _cells_as_places(grid: ModelGrid, covariates: list[str]) -> xr.Dataset:
    """The grid's cells as sites with no ids."""
    columns: dict[str, Any] = dict(zip(grid.axes, grid.positions.reshape(2, -1), strict=True))
    columns |= {f"{COVARIATE}{n}": grid.static(name) for n, name in enumerate(covariates)}
    places = xr.Dataset({key: ("site", values) for key, values in columns.items()})
    places["site"] = np.full(places.sizes["site"], "")
    return places


def write(parts: Iterator[xr.Dataset], path: Path) -> None:
    """Append each part to a NetCDF file, which takes its name only when it is whole."""
    first = next(parts)
    timed = [name for name in LONG_NAMES if name in first]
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
