"""A known intervention, and daily covariates, as a user meets them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import envbayes as eb
from envbayes.models.changepoint import add_shift, simulate
from envbayes.models.changepoint.data.placebos import build_placebos
from envbayes.models.changepoint.prediction.effect import placebo_checks
from helpers import FIXTURES

SHORT = {"seed": 1, "chains": 2, "tune": 30, "draws": 100, "cores": 1, "progressbar": False}
START, END, EFFECT = "2003-04-10", "2003-12-31", np.log(0.7)


@pytest.fixture(scope="module")
def run():
    return simulate(n_stations=7, n_years=4, drift_sd=0, shared_sd=0.2, missing=0.15, seed=2)


@pytest.fixture(scope="module")
def build(run):
    def build(readings=run.observations, **options):
        options = {"treatment": "S1", "intervention": (START, END), "transform": "log"} | options
        return eb.ChangePoint(np.exp(readings), run.stations, **options)

    return build


@pytest.fixture(scope="module")
def fit(build, run):
    return build(add_shift(run.observations, ["S1"], START, EFFECT)).fit(**SHORT)


@pytest.fixture(scope="module")
def weather(run):
    """The intervention's months happen to be windy."""
    days = run.observations.indexes["time"]
    wind = np.random.default_rng(3).gamma(4, 1, len(days)) + 3 * (days >= START)
    return pd.DataFrame({"time": days, "wind": wind})


def test_one_treated_station_gives_its_effect_overall_and_by_day(fit):
    effect, daily = fit.effect().iloc[0], fit.daily_effect()
    assert effect.lower < EFFECT < effect.upper < 0
    assert effect.percent == pytest.approx(100 * np.expm1(effect["mean"]))
    assert (effect.start, effect.end, effect.n_days) == (START, END, daily.during.sum())
    assert daily["mean"][daily.during].mean() == pytest.approx(effect["mean"], abs=1e-4)
    truth = EFFECT * daily.during
    covered = (daily.lower < truth) & (truth < daily.upper)
    np.testing.assert_allclose(covered.groupby(daily.during).mean(), 0.95, atol=0.04)
    narrow = fit.effect(prob=0.5).iloc[0]
    assert effect.lower < narrow.lower < narrow.upper < effect.upper


def test_placebos_use_neither_the_treated_days_nor_the_treated_stations(fit):
    placebos, data = fit.placebos(), fit.model.data
    dates = placebos[placebos.kind == "earlier date"]
    assert len(dates) >= 2 and (dates.end < START).all()
    assert (dates.start[1:].to_numpy() > dates.end[:-1].to_numpy()).all()
    assert set(placebos.station) - {""} == set(data.ids[data.comparison.controls])
    for placebo in build_placebos(data.panel, data.comparison):
        assert 0 not in placebo.comparison.controls
    assert placebos["mean"].abs().max() < abs(EFFECT) / 2
    assert fit.check()["placebos"].passed
    assert not placebo_checks(placebos.assign(excludes_zero=placebos.index < 4))[0].passed


def test_the_report_leads_with_the_effect_and_a_loaded_fit_repeats_it(fit, tmp_path):
    eb.write_outputs(fit, tmp_path)
    results, loaded = json.loads((tmp_path / "results.json").read_text()), eb.load(tmp_path)
    assert results["effect"]["mean"] == pytest.approx(fit.draws("effect").mean())
    assert fit.report().answer[0].startswith(f"From {START} to {END}, the effect on the treated")
    for name in ("effect", "daily_effect", "placebos"):
        pd.testing.assert_frame_equal(loaded.tables()[name], fit.tables()[name])
    assert len(loaded.effect_graph.free_RVs) == 6
    for plot in (fit.plot, fit.plot_effect, fit.plot_placebos):
        ax = Figure().subplots()
        assert plot(prob=0.5, ax=ax) is ax.figure and ax.collections


def test_what_follows_the_intervention_cannot_reach_the_counterfactual(build, run):
    plain = build().data.comparison
    later = add_shift(run.observations, ["S2", "S3"], "2004-01-01", 1.0)
    other = build(add_shift(later, ["S1"], START, 2.0)).data.comparison
    np.testing.assert_allclose(other.design, plain.design)
    np.testing.assert_allclose(other.control, plain.control)
    np.testing.assert_allclose(
        other.observed - plain.observed, 2 * (plain.days >= START), atol=1e-9
    )


def test_a_control_that_closes_makes_no_effect(build, run):
    readings = run.complete + 2.0 * (run.complete["station"] == "S4")
    readings.loc["2003-05-01":, "S4"] = np.nan
    comparison = build(readings).data.comparison
    difference = comparison.observed - comparison.control
    assert comparison.raw_effect > 0.2
    assert abs(difference[comparison.during].mean() - difference[comparison.before].mean()) < 0.05


@pytest.mark.slow
def test_a_windy_year_does_not_pass_for_a_policy(build, run, weather):
    """Wind clears the treated station's street three times as fast as the others'."""
    slopes = xr.where(run.observations["station"] == "S1", -0.15, -0.05)
    readings = run.observations + weather.set_index("time").wind.to_xarray() * slopes
    assert build(readings).data.comparison.raw_effect < -0.25
    fit = build(readings, covariates=weather, formula="wind").fit(**SHORT)
    effect, table = fit.effect().iloc[0], fit.covariate_effects()
    assert effect.lower < 0 < effect.upper and abs(effect["mean"]) < 0.1
    assert (abs(table["mean"] - [-0.05, -0.15]) < 3 * table.sd).all()
    assert fit.change_points().empty and fit.check()["plain_means"].passed


def test_covariates_are_read_by_day_by_hour_or_by_station(build, run, weather, tmp_path):
    def values(table, **options):
        return build(covariates=table, formula="log(wind)", **options).data.covariates.values

    expected = values(weather)
    np.testing.assert_allclose(expected[run.observations.notnull()].std(), 1)
    hours = [weather.assign(time=weather.time + pd.Timedelta(hours=n)) for n in (3, 15)]
    by_station = weather.merge(run.stations[["station"]], "cross")
    for table in (weather[::-1], weather.set_index("time"), pd.concat(hours), by_station):
        np.testing.assert_allclose(values(table), expected)

    rows = np.exp(run.observations).to_dataframe().reset_index().merge(weather)
    rows.to_csv(tmp_path / "readings.csv", index=False)
    run.stations.to_csv(tmp_path / "stations.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "changepoint"\n[data.observations]\nfile = "readings.csv"\nvalue = "value"\n'
        '[data.stations]\nfile = "stations.csv"\n[data.covariates]\nfile = "readings.csv"\n'
        '[options]\nformula = "log(wind)"\ntreatment = "S1"\nintervention = 2003-04-10\n'
    )
    data = eb.read_spec(tmp_path / "spec.toml").model.data
    np.testing.assert_allclose(data.covariates.values, expected)
    assert str(data.comparison.end.date()) == "2004-11-30"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervention": "2001-02-01"}, r"only \d+ days before 2001-02-01.*needs 180.*2000-12-01"),
        ({"intervention": "1990-01-01"}, "only 0 days before"),
        ({"intervention": ("1990-01-01", "1991-01-01")}, "only 0 days before"),
        ({"intervention": "2004-11-25"}, r"only \d days of the intervention.*needs 14"),
        ({"intervention": "2010-01-01"}, "only 0 days of the intervention"),
        ({"intervention": "10/04/2003"}, "is not a date"),
        ({"intervention": (END, START)}, "a first date and then a last"),
        ({"treatment": None}, "needs `treatment`"),
        ({"variant": "published"}, 'Set method = "bayes"'),
        ({"formula": "wind"}, "needs the table `covariates`"),
    ],
)
def test_a_bad_intervention_names_its_cause(build, options, message):
    with pytest.raises(eb.InputError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("spoil", "formula", "message"),
    [
        (lambda rows: rows.drop([40, 41]), "wind", "'wind' is missing on 2 of .*: 2001-01-10"),
        (lambda rows: rows.assign(wind=rows.wind.mask(rows.index == 40)), "wind", "missing on 1"),
        (lambda rows: rows, "wnid", "wind"),
        (lambda rows: rows, None, "name those to use"),
        (lambda rows: rows.assign(wind=1.0), "wind", "never varies"),
        (lambda rows: pd.concat([rows, rows[:1].assign(wind=99)]), "wind", "an earlier row"),
    ],
)
def test_bad_covariates_name_their_cause(build, weather, spoil, formula, message):
    with pytest.raises(eb.InputError, match=message):
        build(covariates=spoil(weather), formula=formula)


def test_a_covariate_may_be_missing_on_a_day_with_no_reading(build, run, weather):
    readings = run.observations.copy()
    readings[40] = np.nan
    model = build(readings, covariates=weather.drop(40), formula="wind")
    assert np.isfinite(model.data.covariates.values).all()


def test_a_fit_with_no_intervention_says_how_to_get_an_effect():
    fit = eb.load(FIXTURES / "changepoint-format-4.nc")
    for method in ("effect", "daily_effect", "placebos", "plot_effect"):
        with pytest.raises(eb.InputError, match="has no intervention"):
            getattr(fit, method)()
    with pytest.raises(eb.InputError, match="has no covariates"):
        fit.covariate_effects()


def test_the_format_7_file_still_opens():
    fit = eb.load(FIXTURES / "changepoint-format-7.nc")
    expected = pd.read_csv(FIXTURES / "changepoint-format-7.csv").select_dtypes(float)
    pd.testing.assert_frame_equal(fit.levels()[expected.columns], expected)
    assert fit.effect()["mean"].item() == pytest.approx(-0.183041, abs=1e-6)
    assert len(fit.placebos()) == 5 and fit.covariate_effects().term.tolist() == ["wind"] * 2
