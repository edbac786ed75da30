"""The checked inputs: a field or a single series, and any climate indices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.checks import as_checked
from envbayes.data.grids.fields import SMALL, as_field, require_months
from envbayes.data.grids.seasons import season_means, season_of
from envbayes.data.readers.indices import as_indices
from envbayes.data.time.months import month_step, months_of
from envbayes.inference.core.declarations import Labelled, ModelData
from envbayes.models.modes.data.patterns import base_months
from envbayes.models.modes.data.projection import match_cells
from envbayes.models.modes.data.terms import Terms, build_terms
from envbayes.models.modes.options import DEFAULT_ORDER, ModesOptions

type FieldLike = xr.DataArray | xr.Dataset | pd.Series
type SeriesLike = pd.Series | xr.DataArray
type IndicesLike = pd.DataFrame | pd.Series | xr.DataArray

MIN_TIMES = 12
MIN_MONTHS = 36  # for anomalies, and below which a record gets a note
MAX_MONTHS = 12_000
OUTLINE = "outline"  # the attribute that marks a field's coordinates, saved without its values


@dataclass(frozen=True, eq=False, kw_only=True)
class ModesData(ModelData):
    """A monthly field or series, and the terms that may explain it.

    Attributes
    ----------
    field
        The field in the layout of `read_field`, or None for a single series. In a loaded fit of a
        large field it is a Dataset with the coordinates alone.
    new_field
        Any field to project, in the same form.
    months
        The month number of each time.
    units
        Those of the field or the series.
    terms
        The terms of the regressions.
    order
        The AR and MA orders of the posterior's errors.
    options
        The resolved options.
    """

    field: Labelled | None
    new_field: Labelled | None
    months: np.ndarray
    units: str
    terms: Terms
    order: tuple[int, int]
    options: ModesOptions

    @property
    def gridded(self) -> bool:
        """Whether the data are a field, and not a single series."""
        return self.field is not None


def convert_inputs(
    field: FieldLike | None = None,
    indices: IndicesLike | None = None,
    series: SeriesLike | None = None,
    new_field: xr.DataArray | xr.Dataset | None = None,
) -> dict[str, Labelled]:
    """Bring the inputs into the readers' forms. A `field` with one dimension is a `series`."""
    if (field is None) == (series is None):
        raise InputError("data: give a `field` or a `series`, and not both.")
    inputs: dict[str, Labelled]
    if series is not None:
        inputs = {"series": _as_series(series)}
    elif isinstance(field, pd.Series | xr.DataArray) and field.ndim == 1:
        inputs = {"series": _as_series(field)}
    elif isinstance(field, xr.Dataset) and OUTLINE in field.attrs:
        inputs = {"field": field}
    elif isinstance(field, xr.Dataset | xr.DataArray):
        inputs = {"field": as_field(field)}
    else:
        raise InputError("field: give an xarray DataArray, as `read_field` returns.")
    if indices is not None:
        inputs["indices"] = as_indices(indices, "indices")
    if new_field is not None:
        if "field" not in inputs:
            raise InputError("new_field: a single series has no patterns. Fit a field for them.")
        is_outline = isinstance(new_field, xr.Dataset) and OUTLINE in new_field.attrs
        if not is_outline:
            new_field = as_new_field(new_field, inputs["field"], "new_field")
        inputs["new_field"] = new_field
    return inputs


def as_new_field(field: Labelled, fitted: Labelled, source: str) -> xr.DataArray:
    """Bring a field to project into the form of the fitted one. It may have any times, or one."""
    field = as_field(field, source, allow_absent=True)
    months = months_of(field.time)
    season = season_of(np.append(months, months + 24))  # here one year's months make a season
    if season and month_step(months_of(fitted["time"])) == 12:
        notes = [field.attrs["note"]] if "note" in field.attrs else []
        return as_checked(season_means(field, season, [], notes), notes)
    return field


def length_defaults(inputs: dict[str, xr.DataArray], options: ModesOptions) -> dict[str, bool]:
    """The defaults of `anomalies` and `trend`. A short record is fitted raw, and with no trend."""
    months = months_of(inputs["field" if "field" in inputs else "series"]["time"])
    stays_raw = options.anomalies is None and _is_short(months)
    return {"anomalies": not stays_raw, "trend": not stays_raw}


def build_data(inputs: dict[str, xr.DataArray], options: ModesOptions) -> ModesData:
    """Check what `convert_inputs` gave against the resolved options."""
    field = inputs.get("field")
    response = inputs["series"] if field is None else field
    months = months_of(response["time"])
    notes = [response.attrs["note"]] if "note" in response.attrs else []
    notes += _check_length(months, options)
    new_field = inputs.get("new_field")
    if new_field is not None:
        match_cells(new_field, response, "new_field")
    base_months(months, options)  # refuses a bad base period before any slow work

    arrays: dict[str, Labelled] = dict(inputs)
    for name, grid in (("field", field), ("new_field", new_field)):
        if isinstance(grid, xr.DataArray) and grid.size > SMALL:
            # A large field is not copied into a saved fit, which needs only its modes.
            arrays[name] = xr.Dataset(coords=grid.coords, attrs=grid.attrs | {OUTLINE: 1})
    return ModesData(
        arrays=arrays,
        notes=tuple(notes),
        field=field,
        new_field=new_field,
        months=months,
        units=response.attrs.get("units", ""),
        terms=build_terms(months, inputs.get("indices"), options),
        order=options.order or DEFAULT_ORDER,
        options=options,
    )


def _check_length(months: np.ndarray, options: ModesOptions) -> list[str]:
    """Refuse a record that is too short or too long, and return any notes on it."""
    step = month_step(months)
    length = f"{len(months):,} {'months' if step == 1 else 'times'}"
    if not MIN_TIMES <= len(months) <= MAX_MONTHS:
        raise InputError(f"there are {length}. Give {MIN_TIMES} to {MAX_MONTHS:,}.")
    if options.anomalies and _is_short(months):
        raise InputError(
            f"there are {length}, and each calendar month's mean needs {MIN_MONTHS}. Give more, or "
            "set `anomalies = false`."
        )
    notes = []
    if len(months) < MIN_MONTHS:
        notes.append(f"With only {length}, the modes and their intervals are rough.")
    if _is_short(months):
        note = (
            f"Anomalies need {MIN_MONTHS} months, so the values are raw: the modes hold the yearly "
            "cycle, and an index may stand in for it."
        )
        if not options.trend:
            note += " No trend is fitted."
        notes.append(note)
    if step > 1:
        notes.append(
            f"The field has a value every {step} months. An index is read at each time's own "
            "month, less its lag in months, and the ARMA errors run from one time to the next."
        )
    return notes


def _is_short(months: np.ndarray) -> bool:
    """Whether a record has too few years for each calendar month's mean."""
    return month_step(months) * len(months) < MIN_MONTHS


def _as_series(series: SeriesLike) -> xr.DataArray:
    """A (time, index) array with one index, and no gap between its first and last values."""
    array = as_indices(series, "series", monthly=True)
    if array.sizes["index"] > 1:
        raise InputError(f"series: has {listing(array['index'].values)}. Name one as `value`.")
    months = months_of(array.time)[array[:, 0].notnull()]
    require_months(months, np.arange(months[0], months[-1] + 1), "series")
    return array.dropna("time")
