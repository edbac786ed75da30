"""Monthly fields from folders and model calendars, and their climatologies."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from helpers import SHARED, needs_shared

TIMES = pd.date_range("2000-01", periods=36, freq="MS")
AXES = {"lat": [1.0, 2.0], "lon": [10.0, 11.0, 12.0]}
FIELD = xr.DataArray(
    np.arange(36.0)[:, None, None] + np.zeros((2, 3)), {"time": TIMES, **AXES}, name="rain"
)


def test_seasons_wrap_the_year_and_only_whole_ones_count():
    found = eb.climatology(FIELD, {"dry": "Oct-Feb", "wet": [6, "Jul"]}, each_year=True)
    np.testing.assert_array_equal(found.isel(lat=0, lon=0), [[11, 23, np.nan], [5.5, 17.5, 29.5]])
    assert eb.climatology(FIELD, {"dry": "Oct-Feb"}).mean() == 17
    assert eb.climatology(FIELD[3:], "year")[:, 0, 0].values.tolist() == [17.5, 29.5]
    assert eb.climatology(FIELD).sel(month=2).mean() == 13


def test_a_model_calendar_is_aligned_by_month(tmp_path):
    attrs = {"units": "days since 2000-01-01", "calendar": "360_day"}
    FIELD.assign_coords(time=("time", 30 * np.arange(36) + 29.5, attrs)).to_netcdf(
        tmp_path / "run.nc"
    )
    xr.testing.assert_equal(eb.read_field(tmp_path / "run.nc"), FIELD)


def test_simulated_gpm_granules_are_read_from_their_group(tmp_path):
    for month in (1, 2):
        rate = xr.DataArray(
            [[[0.1, -9999.9]] * 3],
            {"time": [0], "lon": AXES["lon"], "lat": AXES["lat"]},
            attrs={"units": "mm/hr"},
        )
        name = f"3B-MO.MS.MRG.3IMERG.2020{month:02d}01-S000000-E235959.{month:02d}.V07B.HDF5"
        xr.Dataset({"precipitation": rate, "randomError": rate}).to_netcdf(
            tmp_path / name, group="Grid"
        )
    np.testing.assert_allclose(eb.read_field(tmp_path)[:, :, 0], [[74.4, np.nan], [69.6, np.nan]])
    with pytest.raises(eb.InputError, match="no data for 2020-03"):
        eb.read_field(tmp_path, period=["2020-01", "2020-03"])


@needs_shared
def test_nasas_own_files_give_the_merged_field(tmp_path):
    for path in (SHARED / "data/trmm").glob("3B43*"):
        shutil.copy(path, tmp_path)
    merged = eb.read_field(
        SHARED / "data/trmm/trmm_ne_brazil_025deg.nc", period=["1998-01", "1998-02"]
    )
    found = eb.read_field(tmp_path, region={"lon": [-50, -35], "lat": [-15, -3]})
    assert found.attrs["units"] == "mm/month"
    xr.testing.assert_allclose(found, merged, rtol=1e-3, atol=0.06)
