"""Gridded model output, read at the stations and at their readings' times."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.model_grids import ModelGrid
from envbayes.data.space.neighbours import as_points
from envbayes.models.calibration.data.clock import matched_times, matching_notes
from envbayes.models.calibration.data.tables import covariate_names

type GridLike = ModelGrid | xr.Dataset | xr.DataArray


def add_grid(readings: xr.Dataset, grid: ModelGrid, n_future: int) -> xr.Dataset:
    """Add the nearest cells' fields, at the readings' times and up to `n_future` later ones."""
    cells = nearest_cells(grid, readings)
    moments = readings["time"].to_numpy().astype("datetime64[s]")
    has_reading = readings["value"].notnull().any("site").to_numpy()
    last = moments[has_reading][-1] if has_reading.any() else moments[-1]
    steps = matched_times(readings, grid.times)
    times = np.union1d(moments, steps[steps > last][:n_future])
    after = np.searchsorted(steps, times).clip(max=len(steps) - 1)
    before = np.where(steps[after] == times, after, (after - 1).clip(min=0))
    needed = np.union1d(before, after)
    series = np.full((len(grid.names), len(steps), len(cells)), np.nan)
    series[:, needed] = np.hstack(
        [chunk[..., cells] for _, chunk in grid.chunks(grid.times[needed])]
    )
    # A time between two of the grid's is interpolated, unless the grid has a gap there.
    seconds = steps.astype(float)
    wanted = times.astype(float)
    width = seconds[after] - seconds[before]
    interval = np.median(np.diff(seconds)) if len(seconds) > 1 else 0
    share = (wanted - seconds[before]) / np.maximum(width, 1)
    share[(share < 0) | (wanted > seconds[after]) | (width > 1.5 * interval)] = np.nan
    values = series[:, before] + share[:, None] * (series[:, after] - series[:, before])
    if np.isnan(share[times <= last]).all():
        raise InputError(
            f"{grid.source}: runs from {grid.times[0]} to {grid.times[-1]}, and the readings from "
            f"{moments[0]} to {last}. Give output for the readings' times."
        )
    if twice := {*grid.names} & {*readings["name"].values}:
        raise InputError(f"'{twice.pop()}' is both a column and a gridded field. Use one.")
    notes = [*readings.attrs["notes"].splitlines(), *matching_notes(readings, grid.times)]
    readings = readings.reindex(time=times).assign_attrs(notes="\n".join(notes))
    output = ("name", "time", "site"), np.vstack([values, readings["output"].to_numpy()])
    names = [*grid.names, *readings["name"].values.tolist()]
    readings = readings.drop_dims("name").assign(output=output, name=np.array(names, str))
    covariates = covariate_names(readings)
    return readings.sel(name=[name for name in names if name not in covariates] + covariates)


def nearest_cells(grid: ModelGrid, sites: xr.Dataset) -> np.ndarray:
    """The flat index of each site's nearest cell. A site outside the grid is refused."""
    if not {*grid.axes} <= sites.keys():
        raise InputError(f"{grid.source}: is placed by {listing(grid.axes)}. Give the sites' too.")
    geographic = grid.axes[0] == "lon"
    shape = grid.positions[0].shape
    points = as_points(grid.positions[0].ravel(), grid.positions[1].ravel(), geographic)
    wanted = as_points(sites[grid.axes[0]].values, sites[grid.axes[1]].values, geographic)
    cells = KDTree(points).query(wanted)[1]
    # How many cells from its nearest a site lies, along each of the grid's directions.
    steps = np.stack(np.gradient(points.reshape(*shape, -1), axis=(0, 1)), -1)
    apart = np.matvec(
        np.linalg.pinv(steps.reshape(len(points), -1, 2)[cells]), wanted - points[cells]
    )
    tilted = np.linalg.norm(wanted - points[cells], axis=1) > 2 * abs(steps).max()
    outside = sites["site"].values[(abs(apart) > 0.6).any(axis=1) | tilted]
    if len(outside):
        x, y = (
            f"{axis} {values.min():g} to {values.max():g}"
            for axis, values in zip(grid.axes, grid.positions, strict=True)
        )
        raise InputError(
            f"the sites {listing(outside)} lie outside the grid of {grid.source} ({x}, {y}). "
            "Correct their positions, or leave them out."
        )
    return cells
