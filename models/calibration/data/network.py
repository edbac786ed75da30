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
from envbayes.models.calibration.data.clock import matched_times
from envbayes.models.calibration.data.gridded import GridLike, add_grid
from envbayes.models.calibration.data.sites import Sites
from envbayes.models.calibration.data.tables import (
    TableInput,
    as_trends,
    covariate_names,
    output_names,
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
        (name, time, site): its model outputs and then its covariates, as they enter the model.
    sites
        Its sites.
    map_time
        The time that the report maps: the last at which nearly all sites report.
    trends
        The user's basis functions, if any.
    grid
        The part of the grid that is kept with a fit, if any.
    persistent
        Whether the residuals persist in time.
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
    persistent: bool = False

    @property
    def quantity(self) -> str:
        """The name of what the stations measure."""
        return self.table.attrs["value"]

    @property
    def output_names(self) -> list[str]:
        """The names of the model outputs."""
        return output_names(self.table)

    @property
    def covariate_names(self) -> list[str]:
        """The names of the covariates that vary by site and time."""
        return covariate_names(self.table)

    @property
    def regressor_names(self) -> list[str]:
        """Both, in the order of `outputs`."""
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
    elif grid is None:
        table = read_rows(observations, sites, columns, options).drop_vars("listed")
    else:
        grid = as_model_grid(grid)
        table = read_rows(observations, sites, columns, options, gridded=grid.names)
        table = add_grid(table.drop_vars("listed"), grid, N_FUTURE)
    notes = table.attrs["notes"].splitlines()

    usable = table["value"].where(table["output"].notnull().all("name"))
    n_dropped = int(table["value"].count() - usable.count())
    if n_dropped:
        incomplete = (table["output"].isnull() & table["value"].notnull()).any(["time", "site"])
        names = listing(table["name"].values[incomplete])
        notes.append(f"{n_dropped:,} readings have no value of {names}, and are left out.")
    kept_times = usable.notnull().any("site").values
    kept_sites = usable.notnull().any("time").values
    fitted = table.assign(value=usable).isel(time=kept_times, site=kept_sites)
    times = fitted["time"].to_numpy()
    y = transformed(fitted["value"], options.transform, "readings").to_numpy()
    outputs = transform_outputs(table["output"], len(output_names(table)), options)
    outputs = outputs[:, kept_times][..., kept_sites]
    limits.check_size(fitted, y)
    n_readings = (~np.isnan(y)).sum(axis=1)
    map_time = times[n_readings >= MAP_SHARE * n_readings.max()][-1]

    functions = None if trends is None else as_trends(trends, columns, options)
    kept_grid = None
    if is_saved and isinstance(grid, xr.Dataset):
        kept_grid = grid
    elif grid is not None:
        grid = as_model_grid(grid)
        kept_grid = _grid_to_keep(grid, fitted, map_time, options)
        if lacking := missing_fields(grid, table, options):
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
    gridded = [] if grid is None else grid.names
    in_table = {
        role: [name for name in names if name not in gridded]
        for role, names in (
            ("model_output", data.output_names),
            ("covariates", data.covariate_names),
        )
    }
    named = {**fitted_columns, "value": None}
    named |= {role: names or None for role, names in in_table.items()}
    table = read_rows(rows, sites, named | dict(columns), data.options, data.table)
    renamed: dict[str, str] = {}
    for (role, names), found in zip(
        in_table.items(), (output_names(table), covariate_names(table)), strict=True
    ):
        if len(found) != len(names) and (grid is None or len(found) < len(names)):
            wanted = f"a column for each of {listing(names)}" if names else "none, as in the fit"
            raise InputError(f"{role}: name {wanted}.")
        renamed |= zip(found, names, strict=False)
    table["name"] = np.array([renamed.get(name, name) for name in table["name"].values], str)
    # A few rows cannot show whether their dates name days or months. The fit's did.
    units = data.table.attrs.get("dated", "")
    table.attrs["dated"] = "".join(unit for unit in units if unit in table.attrs["dated"])
    table.attrs["time_covariates"] = "\n".join(data.covariate_names)
    if grid is not None:
        table = add_grid(table, grid, 0)
    return table.sel(name=data.regressor_names)


def transform_outputs(
    outputs: xr.DataArray, n_outputs: int, options: CalibrationOptions
) -> np.ndarray:
    """(name, time, site) outputs and then covariates, on their scale in the model."""
    transform = options.transform if options.transform_output else "none"
    scaled = transformed(outputs[:n_outputs], transform, "model outputs")
    return np.concatenate([scaled, outputs[n_outputs:]])


def missing_fields(grid: ModelGrid, table: xr.Dataset, options: CalibrationOptions) -> list[str]:
    """The outputs and covariates that a table's model uses, and that a grid lacks."""
    varying = [name for name in table["name"].values.tolist() if name not in grid.names]
    return varying + [name for name in options.site_covariates if grid.static(name) is None]


def _saved_table(table: xr.Dataset, options: CalibrationOptions) -> xr.Dataset:
    site_columns = "\n".join(options.site_covariates), options.nugget_by or ""
    if (table.attrs.get("covariates"), table.attrs.get("nugget_by")) != site_columns:
        raise InputError("observations: give them as a table, with the options' site columns.")
    return table.assign_coords(time=table["time"].to_numpy().astype("datetime64[s]"))


def _grid_to_keep(
    grid: ModelGrid, fitted: xr.Dataset, map_time: np.datetime64, options: CalibrationOptions
) -> xr.Dataset:
    """The grid at the report's map, and for the forecast after the last reading."""
    steps = matched_times(fitted, grid.times)
    nearest = grid.times[abs(steps - map_time).argmin()]
    future = grid.times[steps > fitted["time"].to_numpy()[-1]][:N_FUTURE]
    return grid.subset(np.union1d(nearest, future), options.site_covariates)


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
        role = "covariates" if data.covariate_names else "model_output"
        check_rank(columns.T, ["Intercept", *data.regressor_names], "reading", role)
    problems.raise_any()
