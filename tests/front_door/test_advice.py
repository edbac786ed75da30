"""A refusal that offers a setting is followed, word for word, and the file is then read."""

import re
import tomllib
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from gridded import field, months, projected


def follow(read, *causes):
    """Apply each refusal's first `key = value` in turn. `causes` are the refusals to expect."""
    settings = {}
    for cause in causes:
        with pytest.raises(eb.InputError, match=cause) as refusal:
            read(**settings)
        settings |= tomllib.loads(re.search(r"`(\w+ = [^`]+)`", str(refusal.value))[1])
    return read(**settings)


@pytest.mark.parametrize(
    "levels",
    [np.float32([0.494025, 1.541375]), [1000, 850], ["top soil", "deep"], None],
)
@pytest.mark.parametrize("reader", [eb.read_grid, eb.read_field, eb.read_model_grid])
def test_a_level_and_then_a_code(tmp_path, reader, levels):
    top = field(months(3)).astype("float32")
    top[:, 0, 0] = -9.99e8
    deep = xr.concat([top, top + 1], "level")
    (deep if levels is None else deep.assign_coords(level=levels)).to_netcdf(tmp_path / "a.nc")

    def read(**settings):
        found = reader(tmp_path / "a.nc", **settings)
        return next(found.chunks(found.times))[1] if reader is eb.read_model_grid else found

    found = follow(read, "2 values of 'level'", "missing code")
    np.testing.assert_array_equal(np.ravel(found), top.where(top > 0).values.ravel())


def test_a_code_in_packed_values(tmp_path):
    array = field(months(3))
    array[:, 0, 0] = -299.99
    packing = {"dtype": "int16", "scale_factor": np.float32(0.01), "_FillValue": 1}
    array.to_netcdf(tmp_path / "a.nc", encoding={"sst": packing})
    assert follow(lambda **keys: eb.read_grid(tmp_path / "a.nc", **keys), "code").count() == 33


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_one_map_and_then_its_components(tmp_path, calendar):
    dataset, _, _ = projected()
    attrs = {"units": "hours since 2001-02-28 18:00", "calendar": calendar}
    dataset = dataset.assign_coords(time=("time", [6.5, 30, 31], attrs))
    dataset.assign(u=dataset.sst, v=dataset.sst).to_netcdf(tmp_path / "a.nc")
    found = follow(
        lambda **keys: eb.read_vectors(tmp_path / "a.nc", **keys), "3 values of 'time'", "not say"
    )
    np.testing.assert_allclose(found["speed"], np.sqrt(2) * dataset.sst[0].values.ravel())


READERS = {
    "counts": lambda file, **keys: eb.read_counts(
        file, site="site", time="time", count="u", **keys
    ),
    "monitors": lambda file, **keys: eb.read_monitors(file, station="site", value="u", **keys),
    "indices": lambda file, **keys: eb.read_indices(file, columns=["u"], **keys),
    "covariates": lambda file, **keys: eb.read_covariates(file, columns=["u"], **keys)["u"],
    "vectors": lambda file, **keys: eb.read_vectors(file, **keys)["speed"],
}


@pytest.mark.parametrize("kinds", [["08", "8"], ['say "a"', "Étang; b"], [12, 7]])
@pytest.mark.parametrize("reader", READERS)
def test_the_column_that_tells_rows_apart(tmp_path, reader, kinds):
    rows = pd.DataFrame({"site": ["a", "b"], "time": months(2), "x": [0, 1], "y": 0, "v": 0})
    parts = [
        rows.assign(u=[20 + n, 30 + n], **{"Kind (code)": kind}) for n, kind in enumerate(kinds)
    ]
    pd.concat(parts).to_csv(tmp_path / "a.csv", index=False)
    found = follow(lambda **keys: READERS[reader](tmp_path / "a.csv", **keys), "in 'Kind")
    assert found.values[found.notnull().values].tolist() == [20, 30]


def test_day_first_serves_covariates_and_clusters(tmp_path):
    rows = pd.DataFrame({"area": [*"abc"] * 2, "x": [0, 1, 2] * 2, "y": 0, "cases": 1})
    rows.assign(day=["01/02/2020"] * 3 + ["02/02/2020"] * 3).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "clusters"\n[data.areas]\nfile = "a.csv"\ntime = "day"'
    )
    with pytest.raises(eb.InputError, match="Set `day_first`"):
        eb.read_spec(tmp_path / "spec.toml")
    model = eb.read_spec(tmp_path / "spec.toml", ["data.areas.day_first=true"]).model
    assert model.data.areas.periods.labels == ["2020-02-01", "2020-02-02"]
    covariates = eb.read_covariates(tmp_path / "a.csv", site="area", time="day", day_first=True)
    assert (covariates.time.dt.month == 2).all()


def test_a_model_takes_flag_keep_and_dates_in_parts():
    days = pd.date_range("2020-01-01", "2021-12-31")
    values = np.random.default_rng(0).normal(20, 3, (2, len(days)))
    dates = {"year": days.year, "month": days.month, "day": days.day}
    rows = pd.concat(pd.DataFrame(dates | {"station": n, "value": values[n]}) for n in (0, 1))
    rows["validity"] = np.where(rows.day == 5, 8, 7)
    stations = pd.DataFrame({"station": [0, 1], "x": [0, 1], "y": 0})
    with pytest.raises(eb.InputError, match="Set `flag_keep`"):
        eb.ChangePoint(rows, stations, time=[*dates])
    model = eb.ChangePoint(rows, stations, time=[*dates], flag_keep=7)
    assert model.notes[0].startswith("48 readings")


def test_a_year_of_months_needs_no_anomalies():
    model = follow(partial(eb.Modes, field(months(12)), anomalies=True), "mean needs 36")
    assert "only 12 months" in model.notes[0]
