"""The readings as the model sees them: by day and station, transformed, with areas and weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from envbayes.data.core.errors import InputError, Problems, listing, suggest
from envbayes.data.tables.transforms import transformed
from envbayes.inference.core.declarations import ModelData
from envbayes.models.changepoint.data.calendar import Calendar, build_calendar
from envbayes.models.changepoint.data.covariates import Covariates, build_covariates
from envbayes.models.changepoint.data.inputs import daily_observations, stations_of
from envbayes.models.changepoint.data.intervention import Comparison, Panel, build_comparison
from envbayes.models.changepoint.data.weights import weights_within
from envbayes.models.changepoint.options.seasons import DEFAULT_SEASONS
from envbayes.models.changepoint.options.settings import ChangePointOptions
from envbayes.models.changepoint.options.sources import CovariateRows

MIN_STATIONS = {"control": 2, "treatment": 1}
MIN_PERIODS = 4
MAX_STATIONS = 3000
MAX_PERIODS = 600
MAX_CELLS = 20_000_000  # station-days
BYTES_PER_CELL = 400
BYTES_PER_PAIR = 100  # of stations


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangePointData(ModelData):
    """A network's daily readings, at the stations that have any in the seasons.

    Attributes
    ----------
    options
        The options, with the variant's defaults filled in.
    calendar
        The days that are modelled, and their periods.
    ids, stations
        The stations' ids, and their positions and types.
    readings, y
        (n_days, n_stations): the readings before and after the transform, NaN where missing.
    seen
        (n_days, n_stations): where there is a reading.
    centre, sd
        The mean and the sd of `y`.
    areas, area_index
        "control" and "treatment", or only "network"; and each station's index among them.
    types, type_index
        The station types, or none unless there are several; and each station's index among them.
    counts
        (n_areas, n_periods): the numbers of readings.
    weights
        W, of (n_stations, n_stations).
    covariates
        The terms of the `formula`, if there is one.
    comparison
        The treated stations beside the controls, if there is an `intervention`.
    """

    options: ChangePointOptions
    calendar: Calendar
    ids: np.ndarray
    stations: xr.Dataset
    readings: xr.DataArray
    y: np.ndarray
    seen: np.ndarray
    centre: float
    sd: float
    areas: list[str]
    area_index: np.ndarray
    types: list[str]
    type_index: np.ndarray
    counts: np.ndarray
    weights: sparse.csr_array
    covariates: Covariates | None
    comparison: Comparison | None

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The complex eigenvalues of W, which give the determinant of I - rho * W."""
        return np.linalg.eigvals(self.weights.toarray()).astype(complex)

    @property
    def station_counts(self) -> np.ndarray:
        """(n_stations, n_periods): the numbers of readings."""
        return _sum_by_period(self.seen.astype(int), self.calendar)

    @property
    def usable(self) -> np.ndarray:
        """(n_periods,): whether every area has a reading in the period."""
        return (self.counts > 0).all(axis=0)

    @property
    def contrast(self) -> np.ndarray:
        """(n_areas,): takes the areas' levels to treatment minus control, or to the only one."""
        return np.array([-1.0, 1.0] if len(self.areas) > 1 else [1.0])

    @property
    def area_averaging(self) -> np.ndarray:
        """(n_stations, n_areas): takes values by station to their mean in each area."""
        return np.eye(len(self.areas))[self.area_index] / np.bincount(self.area_index)

    @property
    def panel(self) -> Panel:
        """What a comparison is built from."""
        return Panel(self.calendar.days, self.ids, self.y, self.covariates)

    def members(self, area: int) -> np.ndarray:
        """The indices of an area's stations."""
        return np.flatnonzero(self.area_index == area)

    def raw_levels(self, values: np.ndarray | None = None) -> np.ndarray:
        """(n_areas, n_periods): the means of `y`, or other values, where there are readings.

        Values of NaN are left out too, and a mean of none is NaN.
        """
        values = self.y if values is None else values
        known, membership = self.seen & ~np.isnan(values), np.eye(len(self.areas))[self.area_index]
        sums = _sum_by_period(np.where(known, values, 0) @ membership, self.calendar)
        counts = _sum_by_period(known @ membership, self.calendar)
        return sums / np.where(counts, counts, np.nan)

    def area_means(self, values: np.ndarray) -> np.ndarray:
        """(n_areas, n_periods): the means of complete (n_days, n_stations) values."""
        sums = _sum_by_period(values @ self.area_averaging, self.calendar)
        return sums / np.bincount(self.calendar.period)

    def rough_filling(self) -> np.ndarray:
        """`y`, with each gap at its station's mean offset from the day's mean."""
        frame = pd.DataFrame(self.y)
        offsets = frame.sub(frame.mean(axis=1), axis=0).mean()
        daily = (frame - offsets).mean(axis=1).interpolate(limit_direction="both")
        return np.where(self.seen, self.y, daily.to_numpy()[:, None] + offsets.to_numpy())


def build_data(
    observations: xr.DataArray | xr.Dataset,
    stations: xr.Dataset | None,
    neighbours: xr.Dataset | None,
    covariates: CovariateRows | None,
    options: ChangePointOptions,
    separate_areas: bool,
) -> ChangePointData:
    """Check the converted inputs. With `separate_areas`, W has no weight between the areas."""
    _check_options(options, neighbours is not None, covariates is not None)
    daily = daily_observations(observations, options)
    if stations is None:
        stations = stations_of(daily["value"])
    arrays = {"observations": daily, "stations": stations}
    if neighbours is not None:
        arrays["neighbours"] = neighbours
    notes = [daily.attrs["note"]] if daily.attrs["note"] else []

    all_readings = daily["value"].reset_coords(drop=True).dropna("time", how="all")
    listed_ids = stations["station"].values.tolist()
    _check_ids(listed_ids, all_readings, neighbours, options)
    calendar = build_calendar(all_readings.indexes["time"], options.seasons or DEFAULT_SEASONS)
    _check_size(len(calendar.days), all_readings.sizes["station"], len(calendar.periods))
    readings = all_readings.reindex(time=calendar.days).dropna("station", how="all")
    readings["time"] = calendar.days  # a loaded fit's are in other units
    if n_outside := int(all_readings.count() - readings.count()):
        notes.append(f"{n_outside:,} readings fall in no season, and are left out.")
    ids = readings["station"].to_numpy()
    if idle := sorted(set(listed_ids) - set(ids)):
        notes.append(f"Stations with no readings are left out: {listing(idle)}.")
    stations = stations.sel(station=ids)

    y = np.ascontiguousarray(transformed(readings, options.transform, "readings"))
    seen = ~np.isnan(y)
    centre, sd = float(np.nanmean(y)), float(np.nanstd(y))
    if not sd > 1e-12 * abs(centre):
        raise InputError("observations: all the readings are equal. Check the `value` column.")

    areas = ["control", "treatment"] if options.treatment else ["network"]
    area_index = np.isin(ids, options.treatment or ()).astype(np.int64)
    members = [np.flatnonzero(area_index == area) for area in range(len(areas))]
    if options.treatment:
        _check_area_sizes(areas, members)
    counts = _sum_by_period(seen @ np.eye(len(areas))[area_index], calendar).round().astype(int)
    _check_periods(counts)
    notes += _skipped_period_notes(areas, counts, calendar.periods)

    terms = comparison = None
    if covariates is not None and options.formula:
        terms = build_covariates(covariates, options.formula, calendar, ids, seen, notes)
        arrays["covariates"] = terms.saved
    if options.intervention:
        panel = Panel(calendar.days, ids, y, terms)
        comparison = build_comparison(panel, area_index == 1, options.intervention, notes)

    labels = stations["type"].values if "type" in stations else np.full(len(ids), "")
    type_index, types = pd.factorize(labels, sort=True)
    groups = members if separate_areas else [np.arange(len(ids))]
    return ChangePointData(
        arrays=arrays,
        notes=tuple(notes),
        options=options,
        calendar=calendar,
        ids=ids,
        stations=stations,
        readings=readings,
        y=y,
        seen=seen,
        centre=centre,
        sd=sd,
        areas=areas,
        area_index=area_index,
        types=types.tolist() if len(types) > 1 else [],
        type_index=type_index,
        counts=counts,
        weights=weights_within(groups, stations, neighbours, options),
        covariates=terms,
        comparison=comparison,
    )


def _sum_by_period(daily: np.ndarray, calendar: Calendar) -> np.ndarray:
    """(n_areas, n_periods) sums of (n_days, n_areas) values."""
    return np.array([np.bincount(calendar.period, values) for values in daily.T])


def _skipped_period_notes(areas: list[str], counts: np.ndarray, periods: pd.DataFrame) -> list[str]:
    notes = []
    for name, area_counts in zip(areas, counts, strict=True):
        empty = periods.index[area_counts == 0]
        if len(empty):
            notes.append(
                f"The {name} area has no readings in the seasons from {listing(empty)}, which "
                "are skipped."
            )
    if n_skipped := int(np.ptp(periods.number)) + 1 - len(periods):
        notes.append(f"{n_skipped} of the seasons have no reading at all, and are skipped.")
    return notes


def _check_options(options: ChangePointOptions, has_neighbours: bool, has_covariates: bool) -> None:
    problems = Problems()
    rules = [has_neighbours, options.n_neighbours, options.neighbour_distance]
    if sum(map(bool, rules)) > 1:
        problems.add("options: give only one of n_neighbours, neighbour_distance and neighbours.")
    if options.method != "em" and (options.loss or options.penalty):
        problems.add(
            'options: `loss` and `penalty` need variant = "published" with its default method, '
            'or method = "em". Remove them.'
        )
    for name in ("intervention", "formula"):
        if options.method == "em" and getattr(options, name):
            problems.add(f'options.{name}: the paper\'s estimator has none. Set method = "bayes".')
    if options.intervention and not options.treatment:
        problems.add(
            "options.intervention: needs `treatment`. List the stations that it acts on; the "
            "others are the controls."
        )
    if options.formula and not has_covariates:
        problems.add(
            "options.formula: needs the table `covariates`, with a column of dates. If the "
            "readings' table has the formula's columns, give it there too."
        )
    if has_covariates and not options.formula:
        problems.add('covariates: name those to use, as in formula = "wind + temperature".')
    problems.raise_any()


def _check_ids(
    listed_ids: list[str],
    readings: xr.DataArray,
    neighbours: xr.Dataset | None,
    options: ChangePointOptions,
) -> None:
    """Refuse a station that is named anywhere, but is not in the table of stations."""
    named = {
        "observations": readings["station"].values,
        "options.treatment": np.array(options.treatment or ()),
    }
    if neighbours is not None:
        named["neighbours"] = np.union1d(neighbours["first"], neighbours["second"])
    for where, ids in named.items():
        if unknown := sorted(set(map(str, ids)) - set(listed_ids)):
            raise InputError(
                f"{where}: {listing(map(repr, unknown))} {'is' if len(unknown) == 1 else 'are'} "
                f"not among the stations. {suggest(unknown[0], listed_ids)}"
            )


def _check_size(n_days: int, n_stations: int, n_periods: int) -> None:
    n_cells = n_days * n_stations
    if n_cells > MAX_CELLS or n_stations > MAX_STATIONS:
        n_bytes = n_cells * BYTES_PER_CELL + BYTES_PER_PAIR * n_stations**2
        raise InputError(
            f"{n_stations:,} stations over {n_days:,} days would need {n_bytes / 1e9:.0f} GB a "
            f"core. Give at most {MAX_STATIONS:,} stations and {MAX_CELLS:,} station-days."
        )
    if n_periods > MAX_PERIODS:
        raise InputError(
            f"the record has {n_periods:,} seasons, and the limit is {MAX_PERIODS}. Lengthen them."
        )


def _check_area_sizes(areas: list[str], members: list[np.ndarray]) -> None:
    for name, indices in zip(areas, members, strict=True):
        if len(indices) < MIN_STATIONS[name]:
            noun = "station" if len(indices) == 1 else "stations"
            raise InputError(
                f"options.treatment: gives the {name} area {len(indices)} {noun} with readings. "
                f"Give it at least {MIN_STATIONS[name]}."
            )


def _check_periods(counts: np.ndarray) -> None:
    n_usable = (counts > 0).all(axis=0).sum()
    if n_usable < MIN_PERIODS:
        raise InputError(
            f"{n_usable} of the seasons have readings in every area, and a change point needs "
            f"{MIN_PERIODS}. Give a longer record, or shorter `seasons`."
        )
