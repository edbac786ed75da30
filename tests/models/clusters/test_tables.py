"""Surveillance data as they are kept: sparse, in several tables, and with dates absent."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.models.clusters import simulate


def daily(n_days=21, **settings):
    table = simulate(n_areas=12, n_times=n_days, mean_cases=0.7, seed=3, **settings).areas
    days = pd.Timestamp("2024-01-03") + pd.to_timedelta(table.time - 2001, "D")
    return table.assign(time=days.dt.strftime("%Y-%m-%d"))


DENSE = daily()
PLACES = DENSE.drop_duplicates("area")
SPARSE = DENSE.query("cases > 0")


def assert_same_data(model, other):
    ours, theirs = model.data.areas, other.data.areas
    assert (ours.ids.tolist(), ours.times) == (theirs.ids.tolist(), theirs.times)
    np.testing.assert_array_equal(ours.cases, theirs.cases)
    np.testing.assert_array_equal(ours.positions, theirs.positions)
    np.testing.assert_allclose(model.prepared["expected"], other.prepared["expected"], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time_trend": "linear", "formula": "covariate"},
        {"family": "binomial"},
        {"unit": "week"},
    ],
)
def test_an_area_and_day_with_no_row_has_no_cases(options):
    dense = DENSE.assign(cases=DENSE.cases.mask(DENSE.time == "2024-01-10", 0))
    model = eb.Clusters(dense.query("cases > 0"), **options)
    assert_same_data(model, eb.Clusters(dense, **options))
    assert "These days have no row at all: 2024-01-10" in model.notes[0]


def test_absent_rows_of_a_stratum_keep_their_people():
    young = DENSE.assign(age="young", population=DENSE.population * DENSE.x)
    dense = pd.concat([young, DENSE.assign(age="old", cases=DENSE.cases + 1)])
    sparse = eb.Clusters(dense.query("cases > 0"), strata="age")
    assert_same_data(sparse, eb.Clusters(dense, strata="age"))
    # A table that lists its zeros would have listed this row, if the stratum had had people.
    unpeopled = eb.Clusters(dense[1:], strata="age")
    assert unpeopled.data.areas.population[0, 0] == DENSE.population[0]


def test_absent_controls_are_none():
    table = DENSE.rename(columns={"population": "controls"})
    model = eb.Clusters(table[1:])
    assert model.data.family == "binomial" and model.data.areas.population[0, 0] == 0
    assert model.with_options(family="poisson").data.family == "poisson"


def test_separate_tables_give_what_one_does(tmp_path):
    dense = DENSE.assign(cases=DENSE.cases.mask(DENSE.area == "05", 0))
    cases = dense.query("cases > 0")[["area", "time", "cases"]]
    people, places = PLACES[["area", "population"]], PLACES[["area", "x", "y", "covariate"]]
    whole = eb.Clusters(dense, formula="covariate")
    model = eb.Clusters(cases, populations=people[::-1], positions=places, formula="covariate")
    assert_same_data(model, whole)
    assert_same_data(eb.Clusters(**model.data, formula="covariate"), whole)

    cases.rename(columns={"area": "zip"}).to_csv(tmp_path / "cases.csv", index=False)
    people.set_axis(["GEOID", "Total pop"], axis=1).assign(area=1.5).to_csv(
        tmp_path / "people.csv", index=False
    )
    places.rename(columns={"x": "east"}).to_csv(tmp_path / "places.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        """model = "clusters"
        data.areas = { file = "cases.csv", area = "zip" }
        data.populations = { file = "people.csv", area = "geoid", population = "Total pop" }
        data.positions = { file = "places.csv", x = "east" }
        options.formula = "covariate"
        """
    )
    assert_same_data(eb.read_spec(tmp_path / "spec.toml").model, whole)


def test_populations_by_year_serve_yearly_and_daily_cases():
    yearly = simulate(n_areas=12, n_times=3, seed=1).areas
    yearly["population"] *= np.where(yearly.time == 2002, yearly.x, 1)
    people = yearly[["area", "time", "population"]].rename(columns={"time": "year"})
    model = eb.Clusters(yearly.drop(columns="population"), populations=people)
    assert_same_data(model, eb.Clusters(yearly))

    people = pd.concat(
        [PLACES.assign(time=2023, population=0), PLACES.assign(time=2024, population=366)]
    )
    model = eb.Clusters(SPARSE.drop(columns="population"), populations=people)
    # 3 January is 186 days after 1 July.
    np.testing.assert_allclose(model.data.areas.population[0], 186.5 + np.arange(21))


def test_a_duration_counts_the_absent_days():
    table = DENSE.assign(time=DENSE.time.str.replace("2024-01-2", "2024-04-2"))
    model = eb.Clusters(table, scan="prospective", max_duration=6)
    assert [model.data.areas.times[first] for first, _ in model.data.intervals] == [
        f"2024-04-2{day}" for day in (3, 2, 1, 0)
    ]
    assert "not observed: 2024-01-20 to 2024-04-19" in model.notes[0]
    days = pd.to_datetime(model.data.areas.times)
    runs = model.with_options(scan="retrospective").data.intervals
    allowed = [(a, b + 1) for a in range(21) for b in range(a, 21) if (days[b] - days[a]).days < 6]
    assert [*map(tuple, runs)] == allowed
    trend = model.with_options(time_trend="linear").data.adjustment.design[0, 0]
    np.testing.assert_allclose(trend - trend[0], (days - days[0]).days)


def test_a_partial_week_counts_in_part():
    model = eb.Clusters(SPARSE, unit="week", time_trend="none")
    assert model.data.areas.times == ["2024-01-01", "2024-01-08", "2024-01-15", "2024-01-22"]
    by_week = model.prepared["expected"].sum("area")
    np.testing.assert_allclose(by_week, np.array([5, 7, 7, 2]) / 21 * SPARSE.cases.sum())


def test_weekdays_get_their_own_rates():
    model = eb.Clusters(DENSE, weekday=True, time_trend="none")
    weekdays = pd.to_datetime(model.data.areas.times).weekday
    observed = pd.Series(model.data.areas.cases.sum(axis=0)).groupby(weekdays).transform("mean")
    np.testing.assert_allclose(model.prepared["expected"].sum("area"), observed, rtol=1e-5)
    ratio = observed[weekdays == 0].mean() / observed[weekdays == 3].mean()
    assert model.prepared["estimate"].sel(term="weekday[Mon]") == pytest.approx(
        np.log(ratio), abs=1e-5
    )


def test_degrees_as_x_and_y_get_a_note():
    table = PLACES.assign(x=PLACES.x / 50 - 78, y=PLACES.y / 50 + 40, cases=1)
    assert "look like degrees" in eb.Clusters(table).notes[0]
    assert not eb.Clusters(table, lon="x", lat="y").notes
    assert not eb.Clusters(PLACES.assign(cases=1)).notes


ALONE = SPARSE.drop(columns="population")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (ALONE, {"family": "poisson"}, "Or remove `family`"),
        (ALONE.assign(time=1), {}, "need two or more times"),
        (ALONE.assign(cases=0.5), {}, "is not a whole number"),
        (ALONE, {"formula": "covariate"}, "take no formula"),
        (ALONE, {"scan": "spatial"}, "needs a population"),
        (ALONE, {"time_trend": "none"}, "keep each period's total"),
        (ALONE, {"unit": "week", "weekday": True}, "not single days"),
        (ALONE.query("time < '2024-01-08'"), {"weekday": True}, "no shuffle of the times"),
        (ALONE, {"populations": PLACES[1:]}, r"\(area 01\).*has cases, but no people"),
        (ALONE, {"populations": DENSE[["area", "population"]]}, "listed twice"),
        (ALONE, {"populations": DENSE.assign(time=DENSE.index)}, "not on one scale"),
        (ALONE, {"populations": PLACES, "expected": "x"}, "not both"),
        (ALONE, {"positions": PLACES[1:]}, "has no 'x' for the areas 01"),
        (ALONE, {"positions": PLACES[["area"]]}, "name its x and y"),
        (SPARSE.eval("z = x * cases"), {"formula": "z"}, "not known for the areas and times"),
        (
            SPARSE,
            {"rates": "low", "priors": {"log_risk": eb.Prior("HalfNormal", sigma=1)}},
            "allows no deficit",
        ),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(eb.InputError, match=message):
        eb.Clusters(table, **options)
