"""The readings as the model sees them: by day and station, transformed, with areas and weights."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.data.tables.transforms import transformed
from envbayes.models.changepoint.data import calendar as seasons
from envbayes.models.changepoint.data.weights import spatial_weights
from envbayes.models.changepoint.options.settings import ChangePointOptions

MIN_STATIONS, MIN_PERIODS = 2, 4
MAX_CELLS, BYTES_A_CELL = 20_000_000, 400
MAX_STATIONS, MAX_PERIODS = 3000, 600


class Network:
    """`y` is (day, station), with NaN where a reading is missing."""

    def __init__(
        self,
        readings: xr.DataArray,
        stations: xr.Dataset,
        weights: xr.Dataset | None,
        options: ChangePointOptions,
    ) -> None:
        self.notes: list[str] = []
        self.options, self._given_weights = options, weights
        known = _known(readings, stations, weights, options)
        readings = readings.dropna("time", how="all")
        usual = seasons.PUBLISHED if options.variant == "published" else seasons.USUAL
        self.calendar = seasons.cut(readings.indexes["time"], options.seasons or usual)
        _check_size(len(self.calendar.days), readings.sizes["station"], len(self.calendar.periods))
        inside = readings.reindex(time=self.calendar.days).dropna("station", how="all")
        inside["time"] = self.calendar.days  # a loaded fit's are in other units
        if outside := int(readings.count() - inside.count()):
            self.notes.append(f"{outside:,} readings fall in no season, and are left out.")
        self.ids = inside["station"].to_numpy()
        if idle := sorted({*known} - {*self.ids}):
            self.notes.append(f"Stations with no readings are left out: {listing(idle)}.")
        self.stations, self.readings = stations.sel(station=self.ids), inside
        self.y = np.ascontiguousarray(transformed(inside, options.transform, "readings"))
        self.seen = ~np.isnan(self.y)
        self.centre, self.sd = float(np.nanmean(self.y)), float(np.nanstd(self.y))
        if not self.sd > 1e-12 * abs(self.centre):
            raise InputError("observations: all the readings are equal. Check the `value` column.")
        self.areas = ["control", "treatment"] if options.treatment else ["network"]
        self.area = np.isin(self.ids, options.treatment or ()).astype(np.int64)
        self.type, types = pd.factorize(self.stations.get("type", xr.DataArray([""])).values, True)
        self.types = types.tolist() if len(types) > 1 else []
        self._check_areas()

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The published variant models each area apart, so its weights stay within them."""
        apart = self.options.variant == "published"
        parts = (
            [*map(self.members, range(len(self.areas)))] if apart else [np.arange(len(self.ids))]
        )
        blocks = [
            spatial_weights(self.stations.isel(station=at), self._given_weights, self.options)
            for at in parts
        ]
        back = np.argsort(np.concatenate(parts))
        return sparse.block_diag(blocks, "csr")[back][:, back]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return np.linalg.eigvals(self.weights.toarray()).astype(complex)

    @cached_property
    def counts(self) -> np.ndarray:
        """(area, period): the readings."""
        return self.by_area(self.seen * 1.0).round().astype(int)

    @property
    def usable(self) -> np.ndarray:
        """The periods in which every area has a reading."""
        return (self.counts > 0).all(axis=0)

    @property
    def contrast(self) -> np.ndarray:
        """Takes the areas' levels to treatment minus control, or to the network's own."""
        return np.array([-1.0, 1.0][-len(self.areas) :])

    @property
    def shares(self) -> np.ndarray:
        """(station, area): averages over an area's stations."""
        return np.eye(len(self.areas))[self.area] / np.bincount(self.area)

    def members(self, area: int) -> np.ndarray:
        return np.flatnonzero(self.area == area)

    def by_area(self, values: np.ndarray) -> np.ndarray:
        """(area, period) sums of (day, station) values."""
        daily = values @ np.eye(len(self.areas))[self.area]
        return np.array([np.bincount(self.calendar.period, one) for one in daily.T])

    def raw_levels(self) -> np.ndarray:
        return self.by_area(np.nan_to_num(self.y)) / np.where(self.counts, self.counts, np.nan)

    def rough_filling(self) -> np.ndarray:
        """`y`, with each gap at its station's offset from the day's mean."""
        frame = pd.DataFrame(self.y)
        offsets = frame.sub(frame.mean(axis=1), axis=0).mean()
        daily = (frame - offsets).mean(axis=1).interpolate(limit_direction="both")
        return np.where(self.seen, self.y, daily.to_numpy()[:, None] + offsets.to_numpy())

    def _check_areas(self) -> None:
        for number, name in enumerate(self.areas if self.options.treatment else ()):
            if (count := len(self.members(number))) < MIN_STATIONS:
                raise InputError(
                    f"options.treatment: gives the {name} area {count} station{'s' * (count != 1)} "
                    f"with readings. Give each area at least {MIN_STATIONS}."
                )
        periods = self.calendar.periods
        for name, counts in zip(self.areas, self.counts, strict=True):
            if len(empty := periods.index[counts == 0]):
                self.notes.append(
                    f"The {name} area has no readings in the seasons from {listing(empty)}, which "
                    "are skipped."
                )
        if skipped := int(np.ptp(periods.number)) + 1 - len(periods):
            self.notes.append(f"{skipped} of the seasons have no reading at all, and are skipped.")
        if (count := self.usable.sum()) < MIN_PERIODS:
            raise InputError(
                f"{count} of the seasons have readings in every area, and a change point needs "
                f"{MIN_PERIODS}. Give a longer record, or shorter `seasons`."
            )


def _known(
    readings: xr.DataArray,
    stations: xr.Dataset,
    weights: xr.Dataset | None,
    options: ChangePointOptions,
) -> list[str]:
    """Every station that is listed, once the other tables are found to name no others."""
    known = stations["station"].values.tolist()
    named: dict[str, Any] = {
        "observations": readings["station"].values,
        "options.treatment": options.treatment or (),
    }
    if weights is not None:
        named["weights"] = np.union1d(weights["first"], weights["second"])
    for where, ids in named.items():
        if unknown := sorted({*map(str, ids)} - {*known}):
            raise InputError(
                f"{where}: {listing(map(repr, unknown))} {'is' if len(unknown) == 1 else 'are'} "
                f"not among the stations. {suggest(unknown[0], known)}"
            )
    return known


def _check_size(n_days: int, n_stations: int, n_periods: int) -> None:
    if (cells := n_days * n_stations) > MAX_CELLS or n_stations > MAX_STATIONS:
        raise InputError(
            f"{n_stations:,} stations over {n_days:,} days would need "
            f"{(cells * BYTES_A_CELL + 100 * n_stations**2) / 1e9:.0f} GB a core. Give at most "
            f"{MAX_STATIONS:,} stations and {MAX_CELLS:,} station-days."
        )
    if n_periods > MAX_PERIODS:
        raise InputError(
            f"the record has {n_periods:,} seasons, and the limit is {MAX_PERIODS}. Lengthen them."
        )
