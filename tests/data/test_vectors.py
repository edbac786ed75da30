import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from envbayes.data.readers.vectors import as_vectors

# North, east, south-west, calm and missing.
U, V = np.array([0, 2, -3, 0, np.nan]), np.array([1, 0, -3, 0, np.nan])
BEARINGS, SPEEDS = np.array([0, 90, 225, np.nan, np.nan]), np.hypot(U, V)
PLACES = {"x": np.arange(5.0), "y": np.zeros(5)}
TUV = """\
%CTF: 1.00
%FileType: LLUV tots "CurrentMap"
%TableType: LLUV TOT4
%TableColumnTypes: LOND LATD VELU VELV VFLG
%TableRows: 6
%TableStart:
%%  Longitude Latitude U comp V comp VectorFlag
  3.0 41.0    0.000  100.000  0
  3.1 41.0  200.000    0.000  0
  3.2 41.0 -300.000 -300.000  0
  3.3 41.0    0.000    0.000  0
  3.4 41.0  999.000  999.000  0
  3.5 41.0   10.000    0.000 16
%TableEnd:
%TableType: MRGS src3
%TableColumnTypes: SNDX SITE
%TableStart: 2
%  1 "SIMU"
%TableEnd: 2
%End:
"""


def assert_usual(vectors):
    np.testing.assert_allclose(np.rad2deg(vectors["direction"][:5]), BEARINGS, atol=1e-4)
    np.testing.assert_allclose(vectors["speed"][:5], SPEEDS, rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "settings", "note"),
    [
        ({"U": U, "V": V}, {}, "[]"),
        ({"direction": BEARINGS, "speed": SPEEDS}, {}, "goes towards"),
        ({"direction": np.deg2rad(BEARINGS), "speed": SPEEDS}, {}, "read in radians"),
        ({"direction": BEARINGS - 180, "speed": SPEEDS}, {"convention": "from"}, "[]"),
        ({"from": BEARINGS + 180, "hs": SPEEDS}, {"direction": "from", "speed": "hs"}, "goes from"),
    ],
)
def test_every_form_of_a_table_gives_the_same_vectors(columns, settings, note, tmp_path):
    pd.DataFrame(PLACES | columns).to_csv(tmp_path / "map.csv", index=False, sep=";", decimal=",")
    vectors = eb.read_vectors(tmp_path / "map.csv", **settings)
    assert_usual(vectors)
    assert note in vectors.attrs["notes"]


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"east": U, "north": V}, {}, "say what it calls `u` and `v`"),
        ({"u": U, "v": V}, {"convention": "from"}, "always point towards"),
        ({"u": [1, 2, -999, 1, 1], "v": V}, {}, "row 2, column 'u'.*missing code"),
        ({"direction": [1, 90, 999, 3, 4], "speed": SPEEDS}, {}, "no bearing in degrees"),
        ({"direction": BEARINGS, "speed": SPEEDS}, {"angle_units": "radians"}, "in radians"),
        ({"direction": BEARINGS, "speed": -SPEEDS}, {}, "negative speed"),
        ({"u": U, "v": V, "x": [0, 1, 1, 2, 3]}, {}, "repeats an earlier row's position"),
        ({"u": U, "v": V, "lon": U + 500, "lat": V}, {}, "should hold a position"),
        ({"u": U, "v": V, "qc": list("aabab")}, {"flag": "qc"}, "set `flag_keep`.*a, b"),
    ],
)
def test_bad_tables_are_explained(columns, settings, message):
    with pytest.raises(eb.InputError, match=message):
        as_vectors(pd.DataFrame(PLACES | columns), settings)


def test_codar_totals_are_in_metres_a_second_and_obey_their_flags(tmp_path):
    file = tmp_path / "map"
    file.write_bytes(gzip.compress(TUV.replace("\n", "\r").encode()))
    vectors = eb.read_vectors(file)
    assert_usual(vectors)
    assert (vectors.attrs["n_flagged"], vectors.attrs["units"]) == (1, "m/s")
    assert np.isnan(vectors["speed"][5])
    assert eb.read_vectors(file, flag_keep=[0, 16])["speed"][5] == 0.1
    file.write_text(TUV.replace("%TableStart:\n", '%UVUnits: "m/s" 1.\n%TableStart:\n'))
    assert eb.read_vectors(file)["speed"][0] == 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TUV[:350], "cut short"),
        (TUV.replace("tots", "rdls"), "radials are not currents"),
        (TUV.replace("Rows: 6", "Rows: 7"), "has 6 vectors"),
        (TUV.replace(" 16\n", "\n"), "row 13: has 4 cells"),
    ],
)
def test_bad_codar_files_are_explained(text, message, tmp_path):
    (tmp_path / "map.tuv").write_text(text)
    with pytest.raises(eb.InputError, match=message):
        eb.read_vectors(tmp_path / "map.tuv")


def grid():
    """Two hours of a packed grid in cm/s, whose last cell fails its flag."""

    def field(values, name, **attrs):
        values = np.stack([np.append(values, 1), np.ones(6)]).reshape(2, 2, 3)
        return ("time", "j", "i"), values, {"standard_name": name, **attrs}

    stated = {"units": "cm s-1", "ancillary_variables": "quality"}
    flags = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    lon, lat = np.meshgrid([10.0, 10.1, 10.2], [50.0, 50.1])
    dataset = xr.Dataset(
        {
            "east": field(100 * U, "eastward_sea_water_velocity", **stated),
            "north": field(100 * V, "northward_sea_water_velocity", **stated),
            "quality": (("j", "i"), [[1, 1, 1], [1, 1, 4]], flags),
        },
        {
            "time": pd.date_range("2020-01-01", periods=2, freq="h"),
            "longitude": (("j", "i"), lon),
            "latitude": (("j", "i"), lat),
        },
    )
    dataset["east"].encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -9999}
    return dataset


def test_netcdf_needs_a_time_and_counts_what_it_leaves_out(tmp_path):
    grid().to_netcdf(file := tmp_path / "map.nc")
    with pytest.raises(eb.InputError, match='time = "2020-01-01T00:00:00"'):
        eb.read_vectors(file)
    vectors = eb.read_vectors(file, select={"time": "2020-01-01 00:00"})
    np.testing.assert_allclose(vectors["speed"], SPEEDS[:4])
    np.testing.assert_allclose(np.rad2deg(vectors["direction"]), BEARINGS[:4])
    assert (vectors.attrs["n_flagged"], vectors.attrs["units"]) == (1, "m/s")
    assert "Cells with no vector: 1." in vectors.attrs["notes"]
    assert vectors["row"].values.tolist() == [0, 0, 0, 1]
    every = eb.read_vectors(file, select={"time": "2020-01-01"}, flag_keep=["good_data", 4])
    assert every.sizes["site"] == 5


def test_netcdf_waves_at_points_state_their_own_convention():
    stated = {"standard_name": "sea_surface_wave_from_direction", "units": "degree"}
    height = {"standard_name": "sea_surface_wave_significant_height", "valid_max": 20}
    dataset = xr.Dataset(
        {
            "mwd": ("buoy", [180, 270, 45, 10, 10], stated),
            "swh": ("buoy", np.nan_to_num(SPEEDS, nan=50), height),
        },
        {"lon": ("buoy", PLACES["x"]), "lat": ("buoy", PLACES["y"])},
    )
    vectors = as_vectors(dataset, {})
    np.testing.assert_allclose(np.rad2deg(vectors["direction"]), [0, 90, 225, np.nan, 190])
    np.testing.assert_allclose(vectors["speed"], SPEEDS)
