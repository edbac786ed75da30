"""Pairs each ground profile with the overpass that came closest to it."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, FiniteFloat, model_validator

from envbayes.data.core.errors import InputError, Problems, listing, log
from envbayes.data.core.settings import Label, OneOrMore, Settings, Whole
from envbayes.data.grids.granules import files_in
from envbayes.data.readers.lidar import averaging
from envbayes.data.readers.lidar.caliop import is_hdf4, read_caliop, read_track
from envbayes.data.readers.lidar.earlinet import read_earlinet
from envbayes.data.readers.lidar.quantities import UNITS, NoValidData, Quantity
from envbayes.data.space.neighbours import as_points

type Files = str | Path | Sequence[str | Path]

LENGTHS = (5, 25, 45, 75, 105, 125, 155, 175, 205)
MEASURED = ("satellite", "satellite_uncertainty", "ground", "ground_uncertainty")
MINUTE = np.timedelta64(60, "s")


class Screen(Settings):
    station: Label
    date: datetime.date
    above: FiniteFloat = -math.inf
    below: FiniteFloat = math.inf

    def covers(self, profile: xr.Dataset) -> bool:
        days = (profile[end].to_numpy().astype("datetime64[D]") for end in ("start", "stop"))
        here = profile.attrs["station"].casefold() == self.station.casefold()
        return here and np.datetime64(self.date) in [*days]


class Matching(Settings):
    quantity: Quantity = "backscatter"
    """"backscatter" or "extinction"."""
    wavelength: Literal[532, 1064] = 532
    """In nm. CALIOP has 532 and 1064."""
    max_distance: FiniteFloat = Field(100, gt=0)
    """The farthest that the track may pass from a station, in km."""
    max_minutes: FiniteFloat = Field(30, ge=0)
    """The longest that an overpass may come before or after a ground measurement."""
    night_only: bool = False
    """Whether to leave out overpasses by day, as the paper does."""
    lengths: OneOrMore[Annotated[FiniteFloat, Field(ge=averaging.SEGMENT, le=2000)]] = LENGTHS
    """The lengths of track to average over, in km."""
    altitudes: tuple[FiniteFloat, FiniteFloat] = (97.67, 12013)
    """The lowest and the highest of the common levels, in metres above sea level."""
    n_levels: Whole = Field(200, ge=2, le=2000)
    """How many evenly spaced levels there are."""
    screen: tuple[Screen, ...] = Field(
        (), examples=[[{"station": "pot", "date": "2007-04-03", "above": 8000, "below": 9500}]]
    )
    """Altitudes of ground profiles to leave out, as for cirrus. Dates are in UTC."""
    screening: bool = True
    """Whether to leave out the CALIOP retrievals that are flagged as doubtful."""
    clear_air: Literal["zero", "missing"] = "zero"
    """What air counts as where CALIOP found no layer: "zero" or "missing"."""
    min_valid: float = Field(0.5, gt=0, le=1)
    """The share of a length that must be valid at a level, for its average to count."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.altitudes[0] < self.altitudes[1]:
            raise ValueError("`altitudes` should give the lowest level first.")
        if any(one.above >= one.below for one in self.screen):
            raise ValueError("a screen's `above` should be lower than its `below`.")
        return self


@dataclass(frozen=True)
class Approach:
    """Where one track comes closest to one ground profile."""

    profile: xr.Dataset
    file: str
    row: int
    distance: float
    minutes: float
    night: bool

    def excess(self, rules: Matching) -> float:
        """How far it is out of range, as a multiple of the limits."""
        late = max(self.minutes - rules.max_minutes, 0) / max(rules.max_minutes, 1)
        return max(self.distance / rules.max_distance - 1, 0) + late

    def __str__(self) -> str:
        hours = self.minutes / 60
        apart = f"{hours / 24:,.0f} days" if hours > 48 else f"{self.minutes:,.0f} minutes"
        return (
            f"{self.file}, {self.distance:,.0f} km from {self.profile.attrs['station']} and "
            f"{apart} from {self.profile.attrs['source']}{'' if self.night else ', by day'}"
        )


def match_profiles(ground: Files, satellite: Files, **rules: Any) -> pd.DataFrame:
    """The table of pairs that `Colocation` takes, from EARLINET's and CALIOP's files or folders.

    It takes the keys of a spec's [data.matching], such as `max_distance` and `night_only`.
    """
    pairs = match(ground, satellite, Matching.parse(rules, "matching"))
    for note in pairs.attrs["notes"]:
        log.warning(note)
    return pairs


def match(ground: Files, satellite: Files, rules: Matching) -> pd.DataFrame:
    """What was left out is told in `attrs["notes"]`."""
    notes: list[str] = []
    profiles = _ground(ground, rules, notes)
    chosen = _overpasses(profiles, files_in(satellite, "HDF4", is_hdf4), rules, notes)
    tables, problems = {}, Problems()
    for one in chosen:
        with problems.gather():
            tables[one.file, one.profile.attrs["source"], one.row] = _pairs(one, rules)
    problems.raise_any()
    if empty := [f"{key[1]} with {key[0]}" for key, table in tables.items() if table.empty]:
        if len(empty) == len(tables):
            raise InputError(
                f"no level is valid in both of {listing(empty, 3)}. Check `altitudes` and `screen`."
            )
        notes.append(f"Skipped, as no level is valid in both: {listing(empty, 20)}.")
    tables = {key: table for key, table in tables.items() if not table.empty}
    every = len(rules.lengths)
    if short := [key[0] for key, one in tables.items() if one.smoothing.nunique() < every]:
        notes.append(f"Too short or too cloudy for some of the lengths: {listing(short)}.")
    pairs = pd.concat(tables.values(), ignore_index=True)
    about = f"{rules.quantity} at {rules.wavelength} nm"
    pairs.attrs = {"notes": notes, "quantity": about, "units": UNITS[rules.quantity]}
    return pairs


def _ground(files: Files, rules: Matching, notes: list[str]) -> list[xr.Dataset]:
    profiles, problems, skipped = [], Problems(), []
    for file in sorted(files_in(files)):
        with problems.gather():
            try:
                found = read_earlinet(file, rules.quantity, rules.wavelength)
                profiles += [found.isel(time=n) for n in range(found.sizes["time"])]
            except NoValidData as error:
                skipped.append(str(error))
    problems.raise_any()
    if not profiles:
        raise InputError(*(f"{one} Give other files." for one in skipped))
    notes += [f"Skipped {one}" for one in skipped]
    for screen in rules.screen:
        if not any(map(screen.covers, profiles)):
            stations = listing(sorted({one.attrs["station"] for one in profiles}))
            problems.add(
                f"screen: no profile is from '{screen.station}' on {screen.date}. Correct or "
                f"remove it. The stations are {stations}."
            )
    problems.raise_any()
    return profiles


def _overpasses(
    profiles: list[xr.Dataset], files: list[Path], rules: Matching, notes: list[str]
) -> list[Approach]:
    """An overpass is used once at a station, and a ground profile once."""
    places = (
        pd.DataFrame([one.attrs for one in profiles]).groupby(["longitude", "latitude"]).indices
    )
    start, stop = (np.array([one[end].to_numpy() for one in profiles]) for end in ("start", "stop"))
    near: list[Approach] = []
    nearest: list[Approach] = []
    for file in sorted(files):
        track = read_track(file)
        points = as_points(track["longitude"].to_numpy(), track["latitude"].to_numpy(), True)
        if np.isnan(points).any(axis=1).all():
            notes.append(f"Skipped {file}: has no valid positions.")
            continue
        for (lon, lat), at in places.items():
            distances = averaging.kilometres(points, as_points([lon], [lat], True)[0])
            row = int(np.nanargmin(distances))
            time, night = track["time"].to_numpy()[row], bool(track["night"][row])
            apart = (np.maximum(start[at] - time, time - stop[at]) / MINUTE).clip(0)
            found = [
                Approach(profiles[at[n]], str(file), row, distances[row], apart[n], night)
                for n in np.flatnonzero(apart <= max(apart.min(), rules.max_minutes))
            ]
            nearest = [min(nearest + found, key=lambda one: one.excess(rules))]
            near += [one for one in found if not one.excess(rules) and night >= rules.night_only]
    if not near:
        when = " at night" * rules.night_only
        raise InputError(
            f"no overpass is within {rules.max_distance:g} km and {rules.max_minutes:g} minutes "
            f"of a ground profile{when}. The nearest is {nearest[0] if nearest else 'unknown'}. "
            "Give other files, or change `max_distance`, `max_minutes` or `night_only`."
        )
    chosen, used = [], set[Any]()
    for one in sorted(near, key=lambda one: (one.minutes, one.distance)):
        station = one.profile.attrs["station"]
        keys = {(station, one.file), (station, _name(one.profile))}
        if not keys & used:
            chosen.append(one)
            used |= keys
    matched = {id(one.profile) for one in chosen}
    for ids, cause in (
        ({*map(id, profiles)} - {id(one.profile) for one in near}, "have no overpass in range"),
        ({id(one.profile) for one in near} - matched, "share an overpass with a nearer profile"),
    ):
        if names := [Path(one.attrs["source"]).name for one in profiles if id(one) in ids]:
            notes.append(
                f"{len(names):,} ground profiles {cause}, and are left out: {listing(names)}."
            )
    if cirrus := [
        one.profile.attrs["source"]
        for one in chosen
        if one.profile.attrs["unmasked_cirrus"]
        and not any(screen.covers(one.profile) for screen in rules.screen)
    ]:
        notes.append(
            f"These report cirrus but not where, so may need a `screen`: {listing(cirrus)}."
        )
    return chosen


def _name(profile: xr.Dataset) -> str:
    return str(profile["start"].to_numpy().astype("datetime64[s]"))


def _pairs(one: Approach, rules: Matching) -> pd.DataFrame:
    lengths, levels = sorted(rules.lengths), np.linspace(*rules.altitudes, rules.n_levels)
    reach = math.ceil(lengths[-1] / averaging.SEGMENT / 2) + 1
    rows = slice(max(one.row - reach, 0), one.row + reach + 1)
    screens = rules.model_dump(include={"screening", "clear_air"})
    track = read_caliop(one.file, rules.quantity, rules.wavelength, rows=rows, **screens)
    above = averaging.satellite_on(levels, track, one.row - rows.start, lengths, rules.min_valid)
    profile = one.profile.copy()
    for screen in (screen for screen in rules.screen if screen.covers(profile)):
        hidden = (profile["altitude"] >= screen.above) & (profile["altitude"] <= screen.below)
        profile["value"] = profile["value"].where(~hidden)
    below = np.broadcast_to(averaging.ground_on(levels, profile)[:, None], above.shape)
    table = pd.MultiIndex.from_product([lengths, levels], names=["smoothing", "altitude"])
    pairs = pd.DataFrame(np.reshape([*above, *below], (4, -1)).T, table, MEASURED).reset_index()
    pairs.insert(0, "profile", _name(profile))
    pairs.insert(0, "station", profile.attrs["station"])
    pairs = pairs.assign(distance=one.distance, minutes=one.minutes)
    return pairs.dropna(subset=["satellite", "ground"])
