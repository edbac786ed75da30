"""Write a simulated overpass's backscatter at 532 nm, in the layouts that the readers take."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.readers.lidar import caliop
from envbayes.data.space.neighbours import EARTH_RADIUS

HALF_HOUR, SPEED = pd.Timedelta(minutes=30), 6.75  # km/s along the ground


def write_earlinet(
    file: Path, overpass: xr.Dataset, station: str, place: tuple[float, float]
) -> None:
    """Write a simulated ground profile as an EARLINET file.

    Parameters
    ----------
    file
        The path to write.
    overpass
        Its `time`, and `ground` and `ground_uncertainty` by `altitude`.
    station
        The station's id.
    place
        The station's latitude and longitude.
    """
    time, dims = pd.Timestamp(overpass["time"].item()), ("wavelength", "time", "altitude")
    fields = {"backscatter": "ground", "error_backscatter": "ground_uncertainty"}
    dataset = xr.Dataset(
        {
            name: (dims, overpass[source].to_numpy()[None, None], {"units": "1/(m*sr)"})
            for name, source in fields.items()
        }
        | dict(zip(("latitude", "longitude"), place, strict=True)),
        {"wavelength": [532.0], "time": [time]}
        | {"altitude": ("altitude", overpass["altitude"].to_numpy(), {"units": "m"})},
        {
            "title": "Simulated profile",
            "station_ID": station,
            "measurement_start_datetime": f"{(time - HALF_HOUR).isoformat()}Z",
            "measurement_stop_datetime": f"{(time + HALF_HOUR).isoformat()}Z",
        },
    )
    file.parent.mkdir(parents=True, exist_ok=True)
    dataset.to_netcdf(file, encoding={name: {"_FillValue": 9.96920996838687e36} for name in fields})


def write_caliop(
    file: Path, overpass: xr.Dataset, place: tuple[float, float], night: bool = True
) -> None:
    """Write a simulated track as a CALIOP granule. Missing values are written as cloud.

    Parameters
    ----------
    file
        The path to write.
    overpass
        Its `time`, and `satellite` and `satellite_uncertainty` by `track` (km) and `altitude`.
    place
        The latitude and longitude through which the track runs due north.
    night
        Whether the overpass is by night.
    """
    overpass, time = (
        overpass.sortby("altitude", ascending=False),
        pd.Timestamp(overpass["time"].item()),
    )
    track, value = overpass["track"].to_numpy(), overpass["satellite"].to_numpy()
    times = time + pd.to_timedelta(track / SPEED, "s")
    day_fractions = (times - times.normalize()) / pd.Timedelta(days=1)
    stamps = times.strftime("%y%m%d").astype(int) + day_fractions
    cloud, name = np.isnan(value), caliop.VARIABLES["backscatter", 532]
    stated = np.broadcast_to(overpass["satellite_uncertainty"], value.shape)

    def repeated(values: np.ndarray, times: int, kind: type) -> np.ndarray:
        return np.repeat(np.asarray(values)[..., None], times, axis=-1).astype(kind)

    fields = {
        "Latitude": repeated(place[0] + np.degrees(track / EARTH_RADIUS), 3, np.float32),
        "Longitude": repeated(np.full(len(track), place[1]), 3, np.float32),
        "Profile_UTC_Time": repeated(stamps, 3, np.float64),
        "Day_Night_Flag": repeated(np.full(len(track), night), 1, np.int8),
        name.format(""): np.where(cloud, -9999, 1000 * value).astype(np.float32),
        name.format("_Uncertainty"): np.where(cloud, -9999, 1000 * stated).astype(np.float32),
        caliop.FEATURES: repeated(np.where(cloud, 2, 3), 2, np.uint16),
        caliop.SCORE: repeated(np.where(cloud, 100, -90), 2, np.int8),
        caliop.CONTROL.format(532): repeated(np.zeros(value.shape), 2, np.uint16),
    }
    file.parent.mkdir(parents=True, exist_ok=True)
    write_hdf4(file, fields, overpass["altitude"].to_numpy())


def write_hdf4(file: Path, fields: dict[str, np.ndarray], altitude: np.ndarray) -> None:
    """Write arrays to an HDF4 file, with the altitudes (in metres) in CALIOP's metadata table."""
    sd, hdf = caliop.pyhdf("SD"), caliop.pyhdf("HDF")
    with ExitStack() as stack:
        content = sd.SD(str(file), sd.SDC.WRITE | sd.SDC.CREATE | sd.SDC.TRUNC)
        stack.callback(content.end)
        content.title = "Simulated overpass"
        for name, values in fields.items():
            field = content.create(name, getattr(sd.SDC, values.dtype.name.upper()), values.shape)
            field[:] = values
            if "Coefficient" in name:
                per_angle = " per steradian" if "Backscatter" in name else ""
                field.units = f"per kilometer{per_angle}"
            field.endaccess()
    with ExitStack() as stack:
        container = hdf.HDF(str(file), hdf.HC.WRITE)
        stack.callback(container.close)
        tables = container.vstart()
        stack.callback(tables.end)
        layout = [("Lidar_Data_Altitudes", hdf.HC.FLOAT32, len(altitude))]
        table = tables.create("metadata", layout)
        stack.callback(table.detach)
        table.write([[(altitude / 1000).tolist()]])
