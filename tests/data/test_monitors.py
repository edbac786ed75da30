"""Daily and hourly readings, in each layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from envbayes.data.time.daily import to_daily
from helpers import SHARED, needs_shared

HOURS = pd.date_range("2020-02-28", periods=72, freq="h", name="time")
WIDE = pd.DataFrame({"007": np.arange(72.0), "A": np.arange(72.0) % 24}, HOURS)
LONG = WIDE.melt(var_name="station", ignore_index=False).reset_index()


def written(path, table, **keys):
    table.to_csv(path / "readings.csv", index=False)
    return eb.read_monitors(path / "readings.csv", **keys)


def stamped(form):
    return LONG.assign(time=LONG.time.dt.strftime(form))


def by_hour():
    table = stamped("%Y-%m-%d").assign(hour=[f"H{hour + 1:02d}" for hour in LONG.time.dt.hour])
    return table.pivot(index=["station", "time"], columns="hour", values="value").reset_index()


@pytest.mark.parametrize(
    "table",
    [
        LONG[::-1],
        WIDE.reset_index(),
        stamped("%d/%m/%Y %I:%M %p"),
        stamped("%Y%m%d%H"),
        stamped("%Y-%m-%dT%H:%M:%SZ"),
        stamped("%Y-%m-%d").assign(hour=LONG.time.dt.hour),
        stamped("%Y-%m-%d").assign(hour=LONG.time.dt.hour + 1),
        by_hour(),
    ],
)
def test_every_layout_gives_the_same_hours(table, tmp_path):
    readings = written(tmp_path, table).sel(station=["007", "A"])
    np.testing.assert_array_equal(readings, WIDE)
    np.testing.assert_array_equal(readings["time"], HOURS)


def test_summer_time_is_put_into_standard_time(tmp_path):
    hours = pd.date_range("2020-10-25", periods=6, freq="h", tz="Europe/Berlin")
    readings = written(tmp_path, pd.DataFrame({"time": hours, "A": range(6)}))
    np.testing.assert_array_equal(
        readings["time"], pd.date_range("2020-10-24 23:00", periods=6, freq="h")
    )


def test_days_need_their_share_of_hours():
    hours, notes = xr.DataArray(WIDE.rename_axis(columns="station")).copy(), []
    hours[24:30, 0] = hours[24:31, 1] = np.nan
    means = to_daily(hours, "mean", 0.75, notes)
    np.testing.assert_array_equal(means, [[11.5, 11.5], [38.5, np.nan], [59.5, 11.5]])
    assert notes[0].startswith("1 station-days")
    np.testing.assert_array_equal(to_daily(hours, "max_8h", 0.75, [])[[0, 2], 0], [19.5, 67.5])
    with pytest.raises(eb.InputError, match=r"options\.daily: is needed"):
        to_daily(hours, None, 0.75, [])


def test_repeats_and_missing_codes_are_named(tmp_path):
    days = stamped("%Y-%m-%d")[::24]
    with pytest.raises(eb.InputError, match="rows 3, 8: station 007 is given twice for 2020-02-29"):
        written(tmp_path, pd.concat([days, days[1:2]]))
    coded = LONG.replace({"value": {50.0: -999}})
    with pytest.raises(eb.InputError, match="looks like a missing code"):
        written(tmp_path, coded)
    assert written(tmp_path, coded, missing=[-999]).isnull().sum() == 1


@needs_shared
def test_the_ontario_portals_file_is_read_as_it_is(tmp_path):
    path = SHARED / "data/ontario_ozone/Ozone_2021-2024.csv"
    readings = eb.read_monitors(path)
    plain = pd.read_csv(path, skiprows=10, na_values=[9999, -999]).dropna(subset="Date")
    plain = plain.drop_duplicates("Date", keep=False)
    np.testing.assert_array_equal(readings[:, 0], plain.filter(regex=r"H\d\d").to_numpy().ravel())
    assert (readings["lon"].item(), readings["lat"].item()) == (-79.467372, 43.78047)
    text = path.read_text()
    (tmp_path / "two.csv").write_text(
        text + text.replace("34021", "35125").replace("43.78", "43.70")
    )
    model = eb.ChangePoint(eb.read_monitors(tmp_path / "two.csv"), daily="max_8h", transform="log")
    assert model.data.stations["lat"].values.tolist() == [43.78047, 43.70047]
    assert "share a date (9/13/2021)" in model.notes[0]
    assert model.data.readings.sel(time="2021-01-01")[0] == plain.loc[0, "H13":"H20"].mean()
