"""Real lidar files are read, and simulated overpasses in their layouts are matched."""

import shutil
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyhdf.SD import SD, SDC

import envbayes as eb
from envbayes.data.readers.lidar import caliop, writers
from envbayes.data.readers.lidar.matching import MEASURED
from envbayes.data.readers.lidar.quantities import to_si
from envbayes.models.colocation import simulate
from helpers import SHARED, needs_shared

GRID = {"n_levels": 40}


@pytest.fixture(scope="module")
def run():
    return simulate((2, 2), 45, n_levels=40, seed=1)


@pytest.fixture
def folders(run, tmp_path):
    return run.write(tmp_path)


def first(folder):
    return min(folder.iterdir())


@needs_shared
def test_every_real_ground_file_is_read():
    files = sorted((SHARED / "data/earlinet").glob("*.nc"))
    assert len(files) == 5
    for file in files:
        found = eb.read_earlinet(file)
        with netCDF4.Dataset(file) as raw:
            values = raw[found.quantity][:].filled(np.nan).ravel()
        valid = found.value.to_numpy()[found.value.notnull()]
        assert len(valid) > 20 and np.isin(valid, values).all() and abs(valid).max() < 1e-2
        assert 0 < (found.stop - found.start).to_numpy()[0] / np.timedelta64(1, "h") < 4
    with pytest.raises(eb.InputError, match=r"atz.*backscatter"):
        eb.read_earlinet(files[0], "backscatter")


@needs_shared
def test_the_real_granule_is_read_in_metres_and_is_far_from_the_stations():
    file, ground = first(SHARED / "data/caliop"), SHARED / "data/earlinet"
    found = eb.read_caliop(file)
    assert (found.quantity, found.value.shape) == ("extinction", (22, 399))
    assert 29_000 < found.altitude.max() < 31_000 and 1e-5 < found.value.max() < 1e-2
    with pytest.raises(eb.InputError, match=r"holds extinction .* not backscatter"):
        eb.read_caliop(file, "backscatter")
    with pytest.raises(eb.InputError, match="is at 355 nm, not 532"):
        eb.match_profiles(ground, file)
    with pytest.raises(eb.InputError, match=r"no overpass.*nearest is .*\d,\d{3} km from pot"):
        eb.match_profiles(ground / "pid691_pot1207092259.b532.nc", file)


@pytest.mark.parametrize(
    ("units", "factor"),
    [
        ("1/(m*sr)", 1),
        ("per kilometer per steradian", 1e-3),
        ("Mm-1 sr-1", 1e-6),
        ("sr^-1 km^-1", 1e-3),
    ],
)
def test_units_are_reconciled(units, factor):
    assert to_si(units, "backscatter", "x") == factor
    with pytest.raises(eb.InputError, match="unknown units"):
        to_si(units, "extinction", "x")


def test_matching_gives_the_simulators_own_pairs(run, folders):
    pairs = eb.match_profiles(*folders, **GRID)
    keys = ["station", "smoothing", "altitude"]
    ordered = pairs.sort_values(["station", "profile", "smoothing", "altitude"])
    columns = [*keys[1:], *MEASURED]
    np.testing.assert_allclose(ordered[columns], run.pairs[columns], 1e-5, 1e-12)
    assert [*ordered.station] == [*run.pairs.station] and 16 < pairs.distance.max() < 18


def test_limits_night_and_screens(run, folders):
    with pytest.raises(eb.InputError, match=r"within 10 km.*nearest is .* 17 km from S"):
        eb.match_profiles(*folders, max_distance=10)
    one = run.overpasses.isel(overpass=0)
    writers.write_caliop(first(folders[1]), one, (40, -7.8), night=False)
    assert eb.match_profiles(*folders, **GRID).profile.nunique() == 4
    assert eb.match_profiles(*folders, night_only=True, **GRID).profile.nunique() == 3
    late = one.assign_coords(time=one.time + np.timedelta64(2, "h"))
    writers.write_caliop(first(folders[1]), late, (40, -7.8))
    assert "1 ground profiles have no overpass" in eb.match_profiles(*folders).attrs["notes"][0]
    screen = [{"station": "S1", "date": "2010-01-01", "above": 8000}]
    pairs = eb.match_profiles(*folders, max_minutes=100, screen=screen, **GRID)
    assert list(pairs.groupby("profile").altitude.max() < 8000) == [True, False, False, False]


def test_clouds_and_doubtful_retrievals_are_left_out_of_the_averages(run, folders):
    one = run.overpasses.isel(overpass=0).copy(deep=True)
    one["satellite"].loc[{"track": 5, "altitude": one.altitude[3]}] = np.nan
    writers.write_caliop(file := first(folders[1]), one, (40, -7.8))
    content = SD(str(file), SDC.WRITE)
    scores = content.select(caliop.SCORE)[:]
    scores[one.track == -5, -4] = -5
    content.select(caliop.SCORE)[:] = scores
    content.end()
    pairs = eb.match_profiles(first(folders[0]), file, lengths=25, **GRID)
    kept = one.sel(track=[-10, 0, 10]).isel(altitude=3)
    np.testing.assert_allclose(pairs.satellite[3], kept.satellite.mean(), 1e-6)
    np.testing.assert_allclose(
        pairs.satellite_uncertainty[3], kept.satellite_uncertainty / 3**0.5, 1e-6
    )


def test_an_empty_file_is_skipped_and_named_and_unknown_units_are_refused(folders):
    with netCDF4.Dataset(file := first(folders[0]), "a") as content:
        content["backscatter"][:] = np.ma.masked
    pairs = eb.match_profiles(*folders, **GRID)
    assert pairs.profile.nunique() == 3 and file.name in pairs.attrs["notes"][0]
    with netCDF4.Dataset(file, "a") as content:
        content["backscatter"].units = "counts"
    with pytest.raises(eb.InputError, match="unknown units 'counts'"):
        eb.match_profiles(*folders)


def test_a_copied_profile_counts_once_and_a_cut_file_is_refused(folders):
    pairs = eb.match_profiles(*folders, **GRID)
    shutil.copy(first(folders[0]), folders[0] / "z_copy.nc")
    pd.testing.assert_frame_equal(eb.match_profiles(*folders, **GRID), pairs)
    (file := first(folders[1])).write_bytes(file.read_bytes()[:300])
    with pytest.raises(eb.InputError, match=file.name):
        eb.match_profiles(*folders)


def test_the_missing_extra_names_itself(folders, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyhdf.VS", None)
    with pytest.raises(eb.InputError, match=r"envbayes\[lidar\]"):
        eb.read_caliop(first(folders[1]))
    assert isinstance(eb.read_earlinet(first(folders[0])), xr.Dataset)
