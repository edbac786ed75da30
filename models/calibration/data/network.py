"""A network's readings and model output, checked and frozen; and the basis that they shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing, suggest
from envbayes.data.grids.model_grids import ModelGrid, as_model_grid
from envbayes.data.tables.formulas import check_rank
from envbayes.data.tables.transforms import transformed
from envbayes.inference.core.declarations import Labelled, ModelData
from envbayes.models.calibration.data import bases, limits
from envbayes.models.calibration.data.sites import Sites
from envbayes.models.calibration.data.tables import (
    GridLike,
    TableInput,
    add_grid,
    as_trends,
    read_rows,
)
from envbayes.models.calibration.options import (
    CONSTANT,
    CalibrationOptions,
    ReadingColumns,
    SiteColumns,
    TrendColumns,
)

N_FUTURE = 72  # of the grid's times after the last reading, which are kept with a fit
MAP_SHARE = 0.8  # of the fullest time's readings, which the report's map must have


@dataclass(frozen=True, eq=False, kw_only=True)
class CalibrationData(ModelData):
    """The checked data of a calibration.

    Attributes
    ----------
    options
        The resolved options.
    table
        `value` by time and site, `output` by name, time and site, and each site's columns. It
        includes the rows that are only predicted.
    fitted
        The times and sites of `table` that have a reading with model output.
    y
        (time, site): the readings of `fitted` on the transformed scale, and NaN where missing.
    outputs
        (output, time, site): its model output, on the scale on which that enters the model.
    sites
        Its sites.
    map_time
        The time that the report maps: the last at which nearly all sites report.
    trends
        The user's basis functions, if any.
    grid
        The part of the grid that is kept with a fit, if any.
    """

    options: CalibrationOptions
    table: xr.Dataset
    fitted: xr.Dataset
    y: np.ndarray
    outputs: np.ndarray
    sites: Sites
    map_time: np.datetime64
    trends: xr.DataArray | None
    grid: xr.Dataset | None

    @property
    def quantity(self) -> str:
        """The name of what the stations measure."""
        return self.table.attrs["value"]

    @property
    def output_names(self) -> list[str]:
        """The names of the model outputs."""
        return self.table["name"].values.tolist()

    @property
    def times(self) -> np.ndarray:
        """The times that have a reading."""
        return self.fitted["time"].to_numpy()

    @property
    def candidate_fields(self) -> list[str]:
        """The names of all the basis functions that the fit might use, the constant first."""
        if self.trends is not None:
            return [CONSTANT, *self.trends["basis"].values]
        return [CONSTANT, *(f"V{n + 1}" for n in range(limits.max_functions(self.y, self.options)))]


def build_data(
    observations: TableInput[ReadingColumns],
    sites: TableInput[SiteColumns] | None,
    trends: TableInput[TrendColumns] | None,
    grid: GridLike | None,
    *,
    columns: Mapping[str, Any],
    options: CalibrationOptions,
) -> CalibrationData:
    """Check the constructor's data. A dataset of `observations` is a saved fit's `table`."""
    is_saved = isinstance(observations, xr.Dataset)
    if isinstance(observations, xr.Dataset):
        table = _saved_table(observations, options)
    else:
        table = read_rows(observations, sites, columns, options).drop_vars("listed")
        if grid is not None:
            table = add_grid(table, as_model_grid(grid), N_FUTURE)
    notes = table.attrs["notes"].splitlines()

    usable = table["value"].where(table["output"].notnull().all("name"))
    n_dropped = int(table["value"].count() - usable.count())
    if n_dropped:
        notes.append(f"{n_dropped:,} readings have no model output, and are left out.")
    kept_times = usable.notnull().any("site").values
    kept_sites = usable.notnull().any("time").values
    fitted = table.assign(value=usable).isel(time=kept_times, site=kept_sites)
    times = fitted["time"].to_numpy()
    y = transformed(fitted["value"], options.transform, "readings").to_numpy()
    outputs = transform_outputs(table["output"], options)[:, kept_times][..., kept_sites]
    limits.check_size(fitted, y)
    n_readings = (~np.isnan(y)).sum(axis=1)
    map_time = times[n_readings >= MAP_SHARE * n_readings.max()][-1]

    functions = None if trends is None else as_trends(trends, columns, options)
    kept_grid = None
    if is_saved and isinstance(grid, xr.Dataset):
        kept_grid = grid
    elif grid is not None:
        grid = as_model_grid(grid)
        kept_grid = _grid_to_keep(grid, map_time, times[-1], options)
        if lacking := missing_fields(grid, table["name"].values.tolist(), options):
            notes.append(f"The grid has no {listing(lacking)}, so only sites are predicted.")
            table = table.assign_attrs(notes=f"{table.attrs['notes']}\n{notes[-1]}".strip())

    arrays: dict[str, Labelled] = {"observations": table}
    if functions is not None:
        arrays["trends"] = functions
    if kept_grid is not None:
        arrays["grid"] = kept_grid
    data = CalibrationData(
        arrays=arrays,
        notes=tuple(notes),
        options=options,
        table=table,
        fitted=fitted,
        y=y,
        outputs=outputs,
        sites=Sites(fitted.drop_dims(["time", "name"]), options),
        map_time=map_time,
        trends=functions,
        grid=kept_grid,
    )
    _check_terms(data)
    return data


def estimate_basis(data: CalibrationData, from_readings: bool) -> xr.Dataset:
    """Estimate the temporal basis functions, unless the user gave them.

    Parameters
    ----------
    data
        The checked data.
    from_readings
        Whether to shape them on the readings, and not on what the model output leaves.

    Returns
    -------
    xarray.Dataset
        What `Basis` reads, and the cross-validation's `scores` if that chose their number.
    """
    options = data.options
    prepared = xr.Dataset()
    max_rank = limits.max_functions(data.y, options) if data.trends is None else 0
    if not max_rank:
        return prepared
    values = bases.usable(data.y if from_readings else bases.unexplained(data.y, data.outputs))
    days = bases.in_days(data.times)
    rank = options.n_basis
    if rank is None:
        scores = bases.cross_validate(days, values, max_rank)
        prepared["scores"] = xr.DataArray(scores.rename_axis(index="n_basis", columns="score"))
        rank = max(bases.choose(scores, options.criterion), limits.min_functions(options))
    if not rank:
        return prepared
    return prepared.merge(bases.as_dataset(*bases.curves(days, values, rank)))


def read_new_rows(
    data: CalibrationData,
    rows: TableInput[ReadingColumns],
    sites: TableInput[SiteColumns] | None,
    grid: GridLike | None,
    fitted_columns: Mapping[str, Any],
    columns: Mapping[str, Any],
) -> xr.Dataset:
    """Read rows to predict as `read_rows` does, under the fit's column roles and any new ones."""
    grid = None if grid is None else as_model_grid(grid)
    in_table = [name for name in data.output_names if grid is None or name not in grid.names]
    named = {**fitted_columns, "model_output": in_table or None, "value": None, **columns}
    table = read_rows(rows, sites, named, data.options, data.table)
    n_columns = table.sizes["name"]
    if n_columns != len(in_table) and (grid is None or n_columns < len(in_table)):
        raise InputError(f"model_output: name a column for each of {listing(in_table)}.")
    if in_table:
        renamed = dict(zip(table["name"].values, in_table, strict=False))
        table["name"] = [renamed.get(name, name) for name in table["name"].values]
    if grid is not None:
        table = add_grid(table, grid, 0)
    return table.sel(name=data.output_names)


def transform_outputs(outputs: xr.DataArray, options: CalibrationOptions) -> np.ndarray:
    """(name, time, site) model output, on the scale on which it enters the model."""
    transform = options.transform if options.transform_output else "none"
    return transformed(outputs, transform, "model outputs").to_numpy()


def missing_fields(
    grid: ModelGrid, output_names: list[str], options: CalibrationOptions
) -> list[str]:
    """The outputs and covariates that the model uses, and that a grid lacks."""
    outputs = [name for name in output_names if name not in grid.names]
    return outputs + [name for name in options.covariates if grid.static(name) is None]


def _saved_table(table: xr.Dataset, options: CalibrationOptions) -> xr.Dataset:
    site_columns = "\n".join(options.covariates), options.nugget_by or ""
    if (table.attrs.get("covariates"), table.attrs.get("nugget_by")) != site_columns:
        raise InputError("observations: give them as a table, with the options' site columns.")
    return table.assign_coords(time=table["time"].to_numpy().astype("datetime64[s]"))


def _grid_to_keep(
    grid: ModelGrid, map_time: np.datetime64, last: np.datetime64, options: CalibrationOptions
) -> xr.Dataset:
    """The grid at the report's map, and for the forecast after the `last` reading."""
    nearest = grid.times[abs(grid.times - map_time).argmin()]
    times = np.union1d(nearest, grid.times[grid.times > last][:N_FUTURE])
    return grid.subset(times, options.covariates)


def _check_terms(data: CalibrationData) -> None:
    """Refuse basis functions, covariates and outputs whose coefficients cannot be estimated."""
    problems = Problems()
    if data.trends is not None:
        if data.options.n_basis is not None:
            problems.add("options.n_basis: the trends are given. Remove it, or them.")
        with problems.gather():
            bases.Basis(xr.Dataset(), data.trends)(data.table["time"].to_numpy())
    fields = data.candidate_fields
    for field in data.options.named_fields:
        if field not in fields:
            problems.add(f"field_covariates: has no function '{field}'. {suggest(field, fields)}")
            continue
        design = data.sites.design(field, data.sites.table)
        with problems.gather():
            check_rank(design.to_numpy(), [*design], "site", "options.field_covariates")
    with problems.gather():
        columns = np.vstack([np.ones((1, *data.y.shape)), data.outputs])[:, ~np.isnan(data.y)]
        check_rank(columns.T, ["Intercept", *data.output_names], "reading", "model_output")
    problems.raise_any()
