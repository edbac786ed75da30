"""New fields, measured against the patterns of a fit."""

import calendar
import re

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.fields import blocks
from envbayes.data.grids.layout import same_grid
from envbayes.data.space.neighbours import on_sphere
from envbayes.data.time.months import describe_months, month_starts, month_step, months_of
from envbayes.inference.core.declarations import Labelled
from envbayes.models.modes.data.patterns import USED, cell_weights, inner_products
from envbayes.models.modes.options import ModesOptions

SAME_PLACE = np.deg2rad(5e-4)  # wider than the rounding of a longitude in single precision
MIN_COVERAGE = 0.1  # of a mode at one time, below which it gets no value
# How many times larger or smaller than the fitted field a new one may be.
MAX_SIZE_RATIO, NOTED_SIZE_RATIO = 8, 3
SPELLINGS = {
    r"^(deg(rees?)?|°)?[ _]?(c|celsius)$": "degc",
    r"^(deg(rees?)?|°)?[ _]?(k|kelvin)$": "k",
    r"^percent$": "%",
    r"[ .]([a-z]+)(\^|\*\*)?-1$": r"/\1",
}


def match_cells(field: Labelled, fitted: Labelled, source: str) -> np.ndarray:
    """Refuse a field that cannot be set against the fitted one, and pair their cells.

    Parameters
    ----------
    field, fitted
        Both are in the layout of `read_field`. Only their coordinates and units count.
    source
        What to call `field` in messages.

    Returns
    -------
    numpy.ndarray
        For each of the flattened cells of `field`, its number among those of `fitted`.
    """
    units = [each.attrs.get("units", "") for each in (field, fitted)]
    if all(units) and _spelled(units[0]) != _spelled(units[1]):
        raise InputError(
            f"{source}: is in {units[0]}, and the fit in {units[1]}. Convert its values, and set "
            f"its attribute `units` to '{units[1]}'."
        )
    held = np.unique(fitted["time"].dt.month)
    if len(others := np.setdiff1d(field["time"].dt.month, held)):
        raise InputError(
            f"{source}: has times in {_month_names(others)}, and the fit only in "
            f"{_month_names(held)}. Give means of the fit's season, each dated by its middle month."
        )

    places, fitted_places = _places(field), _places(fitted)
    if same_grid(field, fitted):
        return np.arange(len(places))
    if len(places) == len(fitted_places):
        distances, cells = KDTree(fitted_places).query(places)
        n_distinct = len(np.unique(fitted_places, axis=0))  # an ocean model may repeat a column
        if distances.max() < SAME_PLACE and len(np.unique(cells)) == n_distinct:
            return cells
    raise InputError(
        f"{source}: is on another grid: {_describe_grid(field)}, where the fit has "
        f"{_describe_grid(fitted)}. Read it with the same `region`, or put it on the fit's grid, "
        "as with `cdo remapcon`."
    )


def project_field(
    field: xr.DataArray,
    fitted: Labelled,
    prepared: xr.Dataset,
    options: ModesOptions,
    source: str,
) -> xr.Dataset:
    """Fit the patterns to each time of a field by least squares, a block of rows at a time.

        value[t] = argmin over s of the sum, over the cells that have a value at t, of
                   (weight * (field[t] - climatology - s @ pattern))^2

    The weights and the climatology are the fit's, and no time's result depends on another time.

    Parameters
    ----------
    field, fitted, source
        As in `match_cells`.
    prepared
        What `decompose_field` returned.
    options
        The fit's resolved options.

    Returns
    -------
    xarray.Dataset
        By `mode` and `time`: the `value`, and its `coverage`, which is its precision over that
        from a field with no gaps. The attribute `note` has any remarks.
    """
    fitted_cells = match_cells(field, fitted, source)
    months = months_of(field.time)
    n_modes = prepared.sizes["mode"]
    patterns = prepared["pattern"].to_numpy().reshape(n_modes, -1)
    monthly_mean = prepared["monthly_mean"].to_numpy().reshape(12, -1)
    centre, sd, status = (prepared[name].to_numpy().ravel() for name in ("centre", "sd", "status"))
    weights = cell_weights(prepared["sd"], options)

    normal, whole = np.zeros((len(months), n_modes, n_modes)), np.zeros((n_modes, n_modes))
    moments = np.zeros((len(months), n_modes))
    squares = usual_squares = 0.0
    start = 0
    for values in blocks(field):
        cells = fitted_cells[start : start + values.shape[1]]
        start += len(cells)
        used = status[cells] == USED
        cells, values = cells[used], values[:, used]
        usual = monthly_mean[:, cells][months % 12].astype(float)
        departures = values - centre[cells] - (usual if options.anomalies else 0)
        known = ~np.isnan(departures)
        squares += np.sum(values**2, where=known)
        usual_squares += np.nansum(usual**2 + sd[cells] ** 2, where=known)

        factor = weights[cells] / sd[cells] if options.standardize else weights[cells]
        loadings = (patterns[:, cells] * factor).T
        moments += np.where(known, departures * factor, 0) @ loadings
        normal += inner_products(loadings, known)
        whole += loadings.T @ loadings
    if not usual_squares:
        raise InputError(f"{source}: has no value in any cell that the fit used. Check its mask.")
    both_have_units = bool(field.attrs.get("units") and fitted.attrs.get("units"))
    notes = _check_size(np.sqrt(squares / usual_squares), both_have_units, source)
    if options.anomalies and month_step(months) > month_step(months_of(fitted["time"])):
        notes.append(
            f"The projected field has a value every {month_step(months)} months. Each is measured "
            "from the mean of its own calendar month, which does not suit a mean of several."
        )
    if "note" in field.attrs:
        notes.append(f"In the projected field: {field.attrs['note']}")

    cov = np.linalg.inv(normal + 1e-12 * whole)  # a time with no values is singular
    coverage = (np.linalg.inv(whole).diagonal() / cov.diagonal(axis1=1, axis2=2)).round(9)
    scores = np.where(coverage >= MIN_COVERAGE, np.matvec(cov, moments), np.nan)
    if len(lacking := months[np.isnan(scores).any(axis=1)]):
        notes.append(
            f"Too few cells have values to project some modes in {describe_months(lacking)}."
        )
    variables = {"value": (("mode", "time"), scores.T), "coverage": (("mode", "time"), coverage.T)}
    coords = {"mode": prepared["mode"], "time": field["time"]}
    return xr.Dataset(variables, coords, {"note": " ".join(notes)})


def with_projection(prepared: xr.Dataset, projection: xr.Dataset) -> xr.Dataset:
    """Keep what `project_field` returned in `prepared`, so that a fit saves it."""
    return prepared.merge(projection.rename(time="new_time")).assign_attrs(
        projection_note=projection.attrs["note"]
    )


def kept_projection(prepared: xr.Dataset) -> xr.Dataset:
    """Take back what `with_projection` kept."""
    projection = prepared[["value", "coverage"]].rename(new_time="time")
    # A file gives its dates back in nanoseconds.
    return projection.assign_coords(time=month_starts(months_of(projection["time"])))


def _check_size(ratio: float, both_have_units: bool, source: str) -> list[str]:
    """Other units may be undeclared, or hide behind an attribute that arithmetic has kept."""
    finding = f"values are {ratio:.2g} times the size of the fitted field's in the same months"
    if not both_have_units and not 1 / MAX_SIZE_RATIO < ratio < MAX_SIZE_RATIO:
        raise InputError(
            f"{source}: its {finding}, so it seems to be in other units, or only one of the two is "
            "of anomalies. Convert it or, if it is right, give both fields the attribute `units`."
        )
    if not 1 / NOTED_SIZE_RATIO < ratio < NOTED_SIZE_RATIO:
        return [f"The projected {finding}. Check their units, and whether they are anomalies."]
    return []


def _spelled(units: str) -> str:
    """One spelling for "degC" and "Celsius", or for "mm day-1" and "mm/day"."""
    units = units.strip().casefold()
    for pattern, spelling in SPELLINGS.items():
        units = re.sub(pattern, spelling, units)
    return units


def _places(field: Labelled) -> np.ndarray:
    """(cell, 3): the cells on the unit sphere. One with no position is at its centre."""
    lon, lat = field["lon"].to_numpy(), field["lat"].to_numpy()
    if lon.ndim == 1:
        lon, lat = np.meshgrid(lon, lat)
    return np.nan_to_num(on_sphere(lon.ravel().astype(float), lat.ravel().astype(float)))


def _describe_grid(field: Labelled) -> str:
    lon, lat = field["lon"].to_numpy(), field["lat"].to_numpy()
    return (
        f"{lat.shape[0]} by {lon.shape[-1]} cells at latitudes {np.nanmin(lat):g} to "
        f"{np.nanmax(lat):g} and longitudes {np.nanmin(lon):g} to {np.nanmax(lon):g}"
    )


def _month_names(numbers: np.ndarray) -> str:
    return listing(calendar.month_abbr[number] for number in numbers)
