"""Writes a simulated overpass's backscatter at 532 nm, in the layouts that the readers take."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.readers.lidar import caliop
from envbayes.data.space.neighbours import EARTH_RADIUS

HALF_HOUR, SPEED = pd.Timedelta(minutes=30), 6.75  # km/s along the ground


def write_earlinet(file: Path, one: xr.Dataset, station: str, place: tuple[float, float]) -> None:
    """`place` is a latitude and a longitude."""
    time, dims = pd.Timestamp(one["time"].item()), ("wavelength", "time", "altitude")
    fields = {"backscatter": "ground", "error_backscatter": "ground_uncertainty"}
    dataset = xr.Dataset(
        {
            name: (dims, one[source].to_numpy()[None, None], {"units": "1/(m*sr)"})
            for name, source in fields.items()
        }
        | dict(zip(("latitude", "longitude"), place, strict=True)),
        {"wavelength": [532.0], "time": [time]}
        | {"altitude": ("altitude", one["altitude"].to_numpy(), {"units": "m"})},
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
    file: Path, one: xr.Dataset, place: tuple[float, float], night: bool = True
) -> None:
    """A track that runs due north through `place`. Missing values are written as cloud."""
    one, time = one.sortby("altitude", ascending=False), pd.Timestamp(one["time"].item())
    track, value = one["track"].to_numpy(), one["satellite"].to_numpy()
    times = time + pd.to_timedelta(track / SPEED, "s")
    stamps = times.strftime("%y%m%d").astype(int) + (times - times.normalize()) / pd.Timedelta(
        days=1
    )
    cloud, name = np.isnan(value), caliop.VARIABLES["backscatter", 532]
    stated = np.broadcast_to(one["satellite_uncertainty"], value.shape)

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
    write_hdf4(file, fields, one["altitude"].to_numpy())


def write_hdf4(file: Path, fields: dict[str, np.ndarray], altitude: np.ndarray) -> None:
    sd, hdf = caliop.pyhdf("SD"), caliop.pyhdf("HDF")
    with ExitStack() as stack:
        stack.callback(
            (content := sd.SD(str(file), sd.SDC.WRITE | sd.SDC.CREATE | sd.SDC.TRUNC)).end
        )
        content.title = "Simulated overpass"
        for name, values in fields.items():
            field = content.create(name, getattr(sd.SDC, values.dtype.name.upper()), values.shape)
            field[:] = values
            if "Coefficient" in name:
                field.units = "per kilometer" + " per steradian" * ("Backscatter" in name)
            field.endaccess()
    with ExitStack() as stack:
        stack.callback((whole := hdf.HDF(str(file), hdf.HC.WRITE)).close)
        stack.callback((tables := whole.vstart()).end)
        layout = [("Lidar_Data_Altitudes", hdf.HC.FLOAT32, len(altitude))]
        stack.callback((table := tables.create("metadata", layout)).detach)
        table.write([[(altitude / 1000).tolist()]])
