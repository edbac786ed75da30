import numpy as np
import pandas as pd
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
    assert table.loc[("007", 1990), ["lat", "lon", "cases"]].tolist() == [42.1, -75.9, 3]
    # Day by day, from 1 July 1990 to 1 July 1994.
    days = pd.date_range("1990-01-01", "1994-12-31")
    people = pd.Series(np.interp(np.arange(len(days)) + 0.5, [181, 181 + 1461], [100, 300]))
    by_year = people.groupby(days.year)
    np.testing.assert_allclose(table.population["007"], by_year.mean())
    old_rate = 3 / (people.sum() + 200 * len(days))
    np.testing.assert_allclose(table.expected["007"], by_year.sum() * old_rate)
    np.testing.assert_allclose(
        table.expected["b"], by_year.size() * (200 * old_rate + 1 / len(days))
    )


def people_of(folder, population, cases, **settings):
    """The rows of the area b, whose censuses are given."""
    table = read(folder, cases=cases, population=population, **settings)
    return table.query("area == 'b'").set_index("time")


def test_a_period_has_its_mean_population_and_not_that_of_its_middle(tmp_path):
    months = [f"b 2001/{month} {10 if month == 7 else 1}000\n" for month in range(1, 13)]
    table = people_of(tmp_path, "".join(months), "b 1 2001/1\nb 1 2002/12\n", unit="year")
    # A triangle from 15 June to 15 August.
    np.testing.assert_allclose(table.population, [1000 + 9000 * 61 / 2 / 365, 1000])


@pytest.mark.parametrize(
    ("censuses", "cases", "time", "people"),
    [
        ("2001/1 2001/2", "2001/1/1 2001/2/28", "2001-01-15", 1000 + 1000 * 0.5 / 31),
        ("1/2001 2/2001", "2001/1/1 2001/2/28", "2001-01-14", 1000),
        ("2001/1/1 2001/1/4", "2001/1/1 2001/1/9", "2001-01-02", 1250),
        ("00 2001/7/1", "2000/12/30 2001/1/1", "2000-12-30", 1500),
        ("1 3650", "1 3650", 1825, 1000 + 1000 * 1823.5 / 3648),
        ("-5 6", "-2 3", 0, 1450),
        ("unspecified 12", "1 12", 6, 1500),
    ],
)
def test_when_a_census_stands(tmp_path, censuses, cases, time, people):
    population = "b {} 1000\nb {} 2000\n".format(*censuses.split())
    table = people_of(tmp_path, population, "b 1 {}\nb 1 {}\n".format(*cases.split()))
    assert table.population[time] == pytest.approx(people)


@pytest.mark.parametrize(
    ("written", "settings", "first", "last"),
    [
        ("1999/12/30 2000/1/2", {}, "1999-12-30", "2000-01-02"),
        ("12/30/1999 01*02*2000", {}, "1999-12-30", "2000-01-02"),
        ("99.12.30 00-1-2", {}, "1999-12-30", "2000-01-02"),
        ("19991230 20000102", {}, "1999-12-30", "2000-01-02"),
        ("11/1999 2000.2", {}, "1999-11", "2000-02"),
        ("99/11 00/2", {}, "1999-11", "2000-02"),
        ("20/11 21/2", {"period": ("1920/10", "1921/2")}, "1920-10", "1921-02"),
        ("98 01", {}, 1998, 2001),
        ("73 1975", {}, 1973, 1975),
        ("73 75", {}, 73, 75),
        ("73 75", {"times": "dates"}, 1973, 1975),
        ("73 75", {"period": (1972, 1975)}, 1972, 1975),
        ("1 52", {}, 1, 52),
        ("2024/1/7 2024/1/8", {"unit": "week"}, "2024-01-01", "2024-01-08"),
    ],
)
def test_the_forms_of_a_time(tmp_path, written, settings, first, last):
    cases = "b 1 {}\nb 2 {}\n".format(*written.split())
    table = people_of(tmp_path, "b unspecified 10\n", cases, **settings)
    assert (table.index[0], table.index[-1]) == (first, last)
    assert (table.cases.sum(), table.cases[last]) == (3, 2)


def test_partial_periods_count_in_part(tmp_path, caplog):
    cases, period = "b 700 2001/9/1\nb 30 2003/2/1\n", ("2001/07/01", "2003/06/30")
    table = people_of(tmp_path, "b 2002 5\n", cases, unit="year", period=period)
    np.testing.assert_allclose(table.expected, [184, 365, 181])
    np.testing.assert_allclose(table.population, 5)
    assert "counts in part" in caplog.text


def test_what_a_spreadsheet_may_have_done_gets_a_note(tmp_path, caplog):
    people_of(tmp_path, "b 2023 980\nb 2024 1.020\n", "b 1 45296\nb 1 45297\n")
    assert "1.020 is a fraction" in caplog.text and "write them as dates" in caplog.text


def test_quotes_headers_and_areas_with_no_people(tmp_path, caplog):
    table = read(
        tmp_path,
        cases='"id" "n" "date"\n"St Ives" 3 unspecified\nO\'Hare "1" Unspecified\n',
        coordinates='ID\tY\tX\n"St Ives" 1 2\n"O\'Hare" 3 4\nlake 5 6\nlake 5 6\n',
        population='"St Ives" unspecified 100\nO\'Hare unspecified 300\n',
    )
    assert table.area.tolist() == ["St Ives", "O'Hare", "lake"]
    assert table[["cases", "population", "expected"]].to_numpy().tolist() == [
        [3, 100, 1],
        [1, 300, 3],
        [0, 0, 0],
    ]
    assert "time" not in table and caplog.text.count("as a header") == 2


def test_a_spatial_study_has_the_mean_population_of_its_period(tmp_path):
    files = {"cases": "b 1\n", "population": "b 2000/1/1 0\nb 2000/1/12 100\n"}
    assert read(tmp_path, **files).population[1] == pytest.approx(50)
    assert read(tmp_path, **files, period=("2000/1/2", "2000/1/5")).population[1] == pytest.approx(
        20
    )


def test_cases_alone_keep_their_covariates(tmp_path):
    cases = "007 2 1 old f\nb 1 2 young f\n007 1 1 young f\n007 4 1 old f\n"
    table = read(tmp_path, cases=cases, population=None)
    assert table.query("cases > 0")[["area", "time", "strata", "cases"]].to_numpy().tolist() == [
        ["007", 1, "old, f", 6],
        ["007", 1, "young, f", 1],
        ["b", 2, "young, f", 1],
    ]
    assert table.groupby(["area", "time"]).ngroups == 6


def test_the_covariates_of_controls_are_set_aside_with_a_note(tmp_path, caplog):
    files = {"cases": "b 1 f\nb 2 m\n", "controls": "c 4 f\n", "population": None}
    with pytest.raises(eb.InputError, match='If the column is a covariate, set times = "none"'):
        read(tmp_path, **files)
    table = read(tmp_path, **files, times="none")
    assert table[["cases", "controls"]].to_numpy().tolist() == [[0, 0], [3, 0], [0, 4]]
    assert "are not used" in caplog.text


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
        ({"cases": "b NA 1990 old\nb 1 1990 old\n"}, "row 1.*is not a number"),
        ({"cases": "id n year\n1 b 1 1990\n"}, "without row numbers"),
        ({"cases": "b 1 1990/2/30 old\n"}, "is not a date"),
        ({"cases": "b 1 25/12/1990 old\n"}, "the month before the day"),
        ({"cases": "b 1 1990/2/3 old\nb 1 1990/2/4 old\nb 1 1990/3 old\n"}, "row 3.*names no day"),
        ({"cases": "b 1 1990 old\nb 1 unspecified old\n"}, "among real times"),
        ({"cases": "b 1 1 old\nb 1 99999999 old\n"}, "too many"),
        ({"cases": "b 1,200 1990 old\n"}, "Write it without a comma"),
        ({"cases": "b #DIV/0! 1990 old\n"}, "is not a number. Give one"),
        ({"cases": "c x y old\nb 1 1990 old\n"}, "first line is of the area c"),
        ({"cases": "b 1 9999/12/31 old\n"}, "is not a date"),
        ({"unit": "month"}, "names no month"),
        ({"coordinates": "b 1 2\nb 1 3\n"}, "listed twice"),
        ({"coordinates": "b 1 2 3\n"}, "an id and two coordinates"),
        ({"cases": "b 1 1990 baby\n"}, "covariates that no population has"),
        ({"cases": "b 1 1990 old\nb 1 1990 old\nb 1\n"}, "row 3: has 2 columns"),
        ({"cases": "b 1 1990 old male\n"}, "has 5 columns"),
        ({"cases": "b -1 1990 old\n"}, "below zero"),
        ({"cases": "b,1,1990,old\n"}, "Put spaces or tabs"),
        ({"population": "c 90 100 old\nb 90 5 young\n"}, "'007' has cases, but no people"),
        ({"period": (1991, 1994)}, "outside `period`"),
        ({"controls": "b 1\n"}, "only one"),
    ],
)
def test_bad_files(tmp_path, changes, message):
    with pytest.raises(eb.InputError, match=message):
        read(tmp_path, **changes)
