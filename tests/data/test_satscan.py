import numpy as np
import pytest

import envbayes as eb

FILES = {
    "cases": "007 2 1990 old\nb\t1 1994 young\n\n007 1 1990 old\n",
    "coordinates": "007 42.1 -75.9\nb 43 -76\nc 44 -77\n",
    "population": "007 90 100 old\n007 94 300 old\nb 92 500 young\nb 92 200 old\nc 90 0 old\n",
}


def read(folder, encoding="utf-8", **changes):
    files = {key: changes.pop(key, FILES.get(key)) for key in (*FILES, "controls")}
    for key, text in files.items():
        if text:
            (folder / key).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return eb.read_satscan(**{key: text and folder / key for key, text in files.items()}, **changes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_censuses_are_interpolated_and_strata_standardised(tmp_path, encoding):
    table = read(tmp_path, encoding).set_index(["area", "time"])
    assert table.loc[("007", 1990)].tolist() == pytest.approx([42.1, -75.9, 3, 100, 100 * 3 / 2000])
    assert table.population["007"].tolist() == [100, 150, 200, 250, 300]
    np.testing.assert_allclose(table.expected["b"], 200 * 3 / 2000 + 1 / 5)
    assert table.expected.sum() == pytest.approx(4)


def test_dates_units_and_the_period(tmp_path):
    cases = "007 2 1990/01/31 old\nb 1 1990/3/1 young\n"
    assert read(tmp_path, cases=cases).time.nunique() == 30
    table = read(tmp_path, cases=cases, unit="month", period=("1989-12", "1990-03")).query(
        "area == 'b'"
    )
    assert table.time.tolist() == ["1989-12", "1990-01", "1990-02", "1990-03"]
    np.testing.assert_allclose(
        table.expected / table.expected.iloc[0], np.array([31, 31, 28, 31]) / 31
    )


def test_controls_and_cartesian_positions(tmp_path):
    table = read(
        tmp_path,
        cases="a 2\n",
        controls="a 5\nb 7\n",
        population=None,
        coordinates="a 500 1\nb 0 0\n",
    )
    assert table.to_dict("list") == {
        "area": ["a", "b"],
        "x": [500, 0],
        "y": [1, 0],
        "cases": [2, 0],
        "controls": [5, 7],
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cases": "z 1 1990 old\n"}, "row 1.*'z' is not in the coordinates file"),
        ({"cases": "id n year age\nb 1 1990 old\n"}, "row 1"),
        ({"cases": "b 1 1990 baby\n"}, "covariates that no population has"),
        ({"cases": "b 1 1990 old\nb 1 1990 old\nb 1\n"}, "row 3: has 2 columns"),
        ({"cases": "b 1 1990 old male\n"}, "has 5 columns"),
        ({"cases": "b -1 1990 old\n"}, "below zero"),
        ({"cases": "b,1,1990,old\n"}, "Put spaces or tabs"),
        ({"population": "007 90 100 old\nb 90 5 young\n"}, "lacks c"),
        ({"period": (1991, 1994)}, "outside `period`"),
        ({"controls": "b 1\n"}, "only one"),
    ],
)
def test_bad_files(tmp_path, changes, message):
    with pytest.raises(eb.InputError, match=message):
        read(tmp_path, **changes)
