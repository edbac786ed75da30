import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from envbayes.data.time.months import months_of
from helpers import SHARED, needs_shared

# It crosses the date line, where the two longitude conventions sort differently.
FIELD = xr.DataArray(
    np.arange(24 * 3 * 4.0).reshape(24, 3, 4),
    {
        "time": pd.date_range("2000-01", periods=24, freq="MS"),
        "lat": [-10.0, 0, 10],
        "lon": [160.0, 175, 190, 205],
    },
    name="sst",
)


def with_times(values, **attrs):
    return FIELD.assign_coords(time=("time", values, attrs))


def stamped_at_month_end():
    edges = (pd.date_range("2000-01", periods=25, freq="MS") - pd.Timestamp("2000")).days
    field = with_times(edges[1:], units="days since 2000-01-01", bounds="time_bnds").to_dataset()
    return field.assign(time_bnds=(("time", "nv"), np.column_stack([edges[:-1], edges[1:]])))


LAYOUTS = {
    "standard": FIELD,
    "west negative": FIELD.assign_coords(lon=(FIELD.lon + 180) % 360 - 180).sortby("lon"),
    "north first": FIELD.isel(lat=slice(None, None, -1)),
    "longitude first": FIELD.transpose("lon", "time", "lat"),
    "long names": FIELD.rename(lat="Latitude", lon="LONGITUDE", time="valid_time"),
    "known by units": FIELD.assign_coords(
        lat=FIELD.lat.assign_attrs(units="degrees_north"),
        lon=FIELD.lon.assign_attrs(units="degree_E"),
    ).rename(lat="Y", lon="X"),
    "one depth": FIELD.expand_dims(zlev=[0.0]),
    "360-day": with_times(30 * np.arange(24) + 29, units="days since 2000-1-1", calendar="360_day"),
    "months since": with_times(np.arange(24) + 0.5, units="months since 2000-01-01"),
    "bounds": stamped_at_month_end(),
}


@pytest.fixture
def read(tmp_path):
    def read(data, **settings):
        data.to_netcdf(tmp_path / "sst.nc")
        return eb.read_grid(tmp_path / "sst.nc", **settings)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_read_alike(read, layout):
    found = read(LAYOUTS[layout])
    xr.testing.assert_equal(found.drop_vars("time"), FIELD.drop_vars("time"))
    np.testing.assert_array_equal(months_of(found.time), months_of(FIELD.time))


@pytest.mark.parametrize("layout", ["standard", "west negative"])
@pytest.mark.parametrize("lon", [[170, 195], [170, -165]])
def test_region_and_period(read, layout, lon):
    found = read(LAYOUTS[layout], region={"lon": lon, "lat": [0, 20]}, period=["2000-03", 2000])
    xr.testing.assert_equal(found, FIELD[2:12, 1:, 1:3])


def test_a_region_across_greenwich_is_in_one_piece(read):
    world = FIELD.assign_coords(lon=[0.0, 90, 180, 270])
    found = read(world, region={"lon": [-100, 100]})
    assert found.lon.values.tolist() == [-90, 0, 90]
    np.testing.assert_array_equal(found, world.sel(lon=[270, 0, 90]))


def test_land(read):
    sea = FIELD.lon < 200
    expected = FIELD.where(sea)
    masked = FIELD.to_dataset().assign(land=(~sea & (FIELD.lat < 99)).astype(int))
    xr.testing.assert_equal(read(masked, mask="land", mask_keep=0), expected)
    xr.testing.assert_equal(read(FIELD.where(sea, 9.97e36)), expected)
    xr.testing.assert_equal(read(FIELD.where(sea, -999), missing=[-999]), expected)
    with pytest.raises(eb.InputError, match="set `mask_keep`"):
        read(masked, mask="land")


def test_select(read):
    deep = xr.concat([FIELD, FIELD + 1], pd.Index([5.0, 15.0], name="depth"))
    xr.testing.assert_equal(read(deep, select={"depth": 15}), FIELD + 1)
    with pytest.raises(eb.InputError, match=r"select = \{ depth = 5.0 \}"):
        read(deep)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (FIELD, {"variable": "ssta"}, "Did you mean 'sst'"),
        (FIELD.to_dataset().assign(ice=FIELD), {}, "set `variable`.*sst, ice"),
        (FIELD, {"period": [1990, 1995]}, "covers 2000-01 to 2001-12"),
        (FIELD, {"period": [2001, 2000]}, "ends before it starts"),
        (FIELD, {"region": {"lon": [0, 20]}}, "no cell with lon"),
        (FIELD[[0, 1, 1]], {}, "more than once: 2000-02"),
        (with_times(np.arange(24)), {}, "times are not dates"),
        (FIELD.drop_vars("lat"), {}, "no lat axis"),
        (FIELD * np.nan, {}, "every value is missing"),
    ],
)
def test_errors(read, data, settings, message):
    with pytest.raises(eb.InputError, match=message):
        read(data, **settings)


@needs_shared
def test_ersst_as_published():
    path = SHARED / "data/sst/sst.mnmean.nc"
    found = eb.read_grid(path, region={"lon": [123.5, -69.5], "lat": [-30.5, 60.5]})
    with xr.open_dataset(path) as raw:
        expected = raw.sst.sel(lat=slice(60.5, -30.5), lon=slice(123.5, 290.5)).sortby("lat")
        np.testing.assert_array_equal(found, expected)
        np.testing.assert_array_equal(months_of(found.time), months_of(raw.time))
