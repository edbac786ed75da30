"""Simulated overpasses, with a known best length and mismatch variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.data.readers.lidar import writers
from envbayes.data.readers.lidar.averaging import SEGMENT
from envbayes.data.readers.lidar.matching import LENGTHS, MEASURED
from envbayes.models.colocation.data.pairs import zone_names
from envbayes.models.colocation.options import BIAS, MISMATCH, SCALE

ALTITUDES, ZONES = (97.67, 12013), (2500, 5500)
VARIATION = np.array([8e-7, 4e-7, 1.5e-7])  # the aerosol's sd along the track, by zone
TRACK_RANGE, VERTICAL_RANGE = 40, 400  # km and m
UNSEEN = 0.25  # the sd of what a station sees and the track does not, over the aerosol's
EXAMPLE_SPEC = """\
# Simulated backscatter at three stations. Copy this file and point it at your own pairs, or
# replace [data.pairs] by [data.ground] and [data.satellite], each with a folder as its `file`.
model = "colocation"

[data.pairs]
file = "simulated_pairs.csv"

[options]
units = "m-1 sr-1"

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """`pairs` is what `Colocation` takes, and `overpasses` what the two lidars saw."""

    pairs: pd.DataFrame
    truth: xr.Dataset
    overpasses: xr.Dataset

    def write(self, folder: str | Path) -> tuple[Path, Path]:
        """Two folders, of files in EARLINET's and CALIOP's layouts. It needs the extra `lidar`."""
        ground, satellite = Path(folder) / "earlinet", Path(folder) / "caliop"
        stations = [*self.truth["station"].to_numpy()]
        for number in range(self.overpasses.sizes["overpass"]):
            one = self.overpasses.isel(overpass=number)
            station = one["station"].item()
            place = 40.0, -8 + 4.0 * stations.index(station)
            name = f"simulated_{station}_{number:04}"
            writers.write_earlinet(ground / f"{name}.nc", one, station, place)
            writers.write_caliop(satellite / f"{name}.hdf", one, (place[0], place[1] + 0.2))
        return ground, satellite


def simulate(
    n_profiles: Sequence[int] = (19, 21, 26, 40, 37),
    best_length: float | Sequence[float] = (25, 75, 45, 45, 105),
    *,
    lengths: Sequence[float] = LENGTHS,
    n_levels: int = 200,
    bias: float = 0.2,
    noise: float = 0.5,
    satellite_scale: float = 0.8,
    profile_spread: float = 0.5,
    seed: int | None = None,
) -> Simulation:
    """Aerosol that varies along a track. A station sees its mean over `best_length` km.

    `n_profiles` and `best_length` are by station, and by default of the paper's size. `bias`, and
    the `noise` that the satellite states for 5 km, are in sds of the aerosol. Its real noise is
    `satellite_scale` times that. `profile_spread` is the sd of a profile's log variance.
    """
    if np.shape(best_length) not in ((), (len(n_profiles),)) or min(n_profiles) < 1:
        raise InputError("give each station some profiles, and one `best_length` or one for each.")
    rng, stations = np.random.default_rng(seed), [f"S{n + 1}" for n in range(len(n_profiles))]
    best, of = (
        np.broadcast_to(best_length, len(stations)),
        np.repeat(range(len(stations)), n_profiles),
    )
    reach = np.ceil(max(*lengths, *best) / SEGMENT / 2) + 1
    track, altitude = SEGMENT * np.arange(-reach, reach + 1), np.linspace(*ALTITUDES, n_levels)
    along, up = (
        _correlation(track, TRACK_RANGE),
        np.linalg.cholesky(_correlation(altitude, VERTICAL_RANGE)),
    )
    size = VARIATION[zone := np.searchsorted(ZONES, altitude, "right")]
    # Half of a profile's departure from the usual variance is common to its zones.
    departure = (rng.normal(size=(len(of), 1)) + rng.normal(size=(len(of), 3))[:, zone]) / np.sqrt(
        2
    )
    strength = size * np.exp(profile_spread * (departure - profile_spread / 2) / 2)
    aerosol = np.linalg.cholesky(along) @ rng.normal(size=(len(of), len(track), n_levels)) @ up.T
    usual, seen = 5e-6 * np.exp(-altitude / 3000) + 3 * VARIATION[-1], _windows(best, track)
    below = (seen[of, None] @ aerosol)[:, 0] + UNSEEN * rng.normal(size=strength.shape) @ up.T
    ground = usual + strength * below + 0.1 * size * rng.normal(size=below.shape)
    errors = satellite_scale * noise * rng.normal(size=aerosol.shape)
    satellite = usual + strength[:, None] * aerosol + size * (bias + errors)

    windows = _windows(np.array(lengths, float), track)
    stated = noise * size * np.sqrt((windows**2).sum(axis=1, keepdims=True))
    time = np.datetime64("2010-01-01T01:30", "s") + np.arange(len(of)) * np.timedelta64(3, "D")
    keys = {"station": np.take(stations, of), "profile": time.astype("datetime64[D]").astype(str)}
    columns = [one[:, None, None] for one in keys.values()] + [altitude, np.c_[[*lengths]]]
    columns += [windows @ satellite, stated, ground[:, None], 0.1 * size]
    flat = map(np.ravel, np.broadcast_arrays(*columns))
    pairs = pd.DataFrame(dict(zip([*keys, "altitude", "smoothing", *MEASURED], flat, strict=True)))
    overpasses = xr.Dataset(
        {
            "satellite": (("overpass", "track", "altitude"), satellite),
            "ground": (("overpass", "altitude"), ground),
            "satellite_uncertainty": ("altitude", noise * size),
            "ground_uncertainty": ("altitude", 0.1 * size),
        },
        {"altitude": altitude, "track": track, "time": ("overpass", time)}
        | {"station": ("overpass", keys["station"])},
    )
    apart = windows - seen[:, None]
    share = ((apart @ along) * apart).sum(axis=-1) + UNSEEN**2
    total = share + (satellite_scale * noise) ** 2 * (windows**2).sum(axis=1)
    truth = {
        MISMATCH: (("station", "zone", "smoothing"), share[:, None] * VARIATION[:, None] ** 2),
        "least_mismatch": ("station", np.take(lengths, share.argmin(axis=1))),
        "best_smoothing": ("station", np.take(lengths, total.argmin(axis=1))),
        BIAS: ("zone", bias * VARIATION),
        SCALE: satellite_scale,
    }
    coords = {"station": stations, "zone": zone_names(ZONES), "smoothing": np.array(lengths, float)}
    return Simulation(pairs, xr.Dataset(truth, coords), overpasses)


def write_example(folder: Path) -> Path:
    pairs = simulate((12, 16, 20), (25, 45, 105), n_levels=100, seed=1).pairs
    pairs.to_csv(folder / "simulated_pairs.csv", index=False, float_format="%.6g")
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"


def _correlation(x: np.ndarray, reach: float) -> np.ndarray:
    return np.exp(-abs(x[:, None] - x) / reach)


def _windows(lengths: np.ndarray, track: np.ndarray) -> np.ndarray:
    """(length, segment): each segment's weight in a mean about the track's middle."""
    inside = (lengths[:, None] / 2 - abs(track) + SEGMENT / 2).clip(0, SEGMENT)
    return inside / inside.sum(axis=1, keepdims=True)
