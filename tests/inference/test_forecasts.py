"""What every forecast shares: its baselines, its checks, its index and its warning of long work."""

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.data.readers.counts import as_counts
from envbayes.inference.forecast import checks, index
from envbayes.inference.forecast.baselines import baselines_for
from envbayes.inference.forecast.split import ForecastOptions, Split
from envbayes.inference.jobs.duration import warn_if_long

pytestmark = pytest.mark.model("analog")


def split_of(values, times=None, **options):
    times = 2000 + np.arange(values.shape[1]) if times is None else times
    table = pd.DataFrame(values.T, times, [f"s{n}" for n in range(len(values))])
    return Split(as_counts(table), ForecastOptions.parse(options, "options"))


@pytest.mark.parametrize("scale", [1, 1e2, 1e5])
@pytest.mark.parametrize("zeros", [0, 0.12])
def test_baselines_hold_their_rate_at_any_scale(scale, zeros):
    rng = np.random.default_rng(0)
    intensity = scale * rng.lognormal(0, 1.2, (400, 1))
    sparse = rng.random((400, 14)) < zeros * 2 * (intensity < scale)
    split = split_of(rng.poisson(rng.gamma(4, intensity / 4, (400, 14))) * ~sparse, target=2013)
    for name, baseline in baselines_for(split).items():
        scores = baseline.predict(split, 2013, rng).scores(split.observed(2013))
        assert 0.91 <= scores["coverage_95"] <= 0.995, name


def test_the_seasonal_baseline_takes_the_same_month():
    months = pd.date_range("2000-01", "2003-12", freq="MS")
    counts = np.where(months.month == 6, 100 * (months.year - 1999), 5)[None]
    split = split_of(counts, months, target="2003-06", horizon=1)
    expected = np.average([300, 200, 100], weights=0.75 ** np.arange(3))
    assert baselines_for(split)["same_month"].mean(split, split.target) == pytest.approx(expected)
    assert "same_month" not in baselines_for(split_of(np.ones((1, 6))))


@pytest.mark.parametrize(
    ("freq", "target", "last", "origin"),
    [("MS", "2002-06", "2002-04", (2002, 4)), ("7D", "2000-06-10", "2000-05-27", (2000, 4))],
)
def test_a_horizon_sets_the_last_count_and_the_last_whole_month(freq, target, last, origin):
    times = pd.date_range("2000-01-01", periods=40, freq=freq)
    split = split_of(np.ones((2, 40)), times, target=target, horizon=2)
    assert split.timeline.label(split.times[-1]) == last
    assert split.origins(split.target) == 12 * origin[0] + origin[1] - 1


def forecasts(mean, upper=(1500, 1400, 0), rules=((1000, 999, 1), (800, 800, 0))):
    names = ["all sites", "site a", "site b"]
    interval = np.array([[500, 500, 0], upper])
    return [checks.Forecasts("2010", names, np.array(mean, float), interval, np.array(rules))]


def test_a_mean_outside_its_interval_fails_unless_it_is_slight():
    assert checks.check_interval(forecasts([1000, 997, 3])).passed
    check = checks.check_interval(forecasts([1400, 1000, 400]))
    assert not check.passed and "site b in 2010 is 400" in check.detail
    assert not checks.check_interval(forecasts([np.inf, np.nan, 0])).passed


@pytest.mark.parametrize(
    ("mean", "passed"),
    [
        ([2000, 1990, 10], True),
        ([3300, 3299, 1], False),
        ([200, 199, 1], False),
        ([1400, 1000, 400], False),
    ],
)
def test_a_mean_far_from_every_rule_fails(mean, passed):
    assert checks.check_baselines(forecasts(mean)).passed == passed


def test_the_index_is_not_misled_by_which_sites_were_counted():
    """The large sites join late, so the raw totals rise while every site falls by 4% a year."""
    rng = np.random.default_rng(0)
    intensity = np.sort(rng.lognormal(4, 1, (80, 1)), axis=0) * 0.96 ** np.arange(25)
    complete = rng.poisson(rng.gamma(10, intensity / 10))
    lacking = (rng.random(complete.shape) < 0.3) | (np.arange(25) < np.arange(80)[:, None] // 5)
    split, sites = split_of(np.where(lacking, np.nan, complete)), np.ones(80, dtype=bool)
    (totals,) = index.past_totals(split, [sites], rng)
    lower, upper = np.quantile(totals, [0.025, 0.975], axis=1)
    truth = complete.sum(axis=0)
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.85
    changes = index.yearly_change(split, totals, sites, 2000, rng)
    assert np.quantile(changes, 0.025) < -0.04 < np.quantile(changes, 0.975) < -0.02

    (exact,) = index.past_totals(split_of(complete), [sites], rng)
    np.testing.assert_array_equal(exact, np.broadcast_to(truth[:, None], exact.shape))


def test_the_trends_interval_allows_for_runs_of_good_years():
    rng, inside = np.random.default_rng(0), []
    split = split_of(np.ones((1, 30)))
    for _ in range(300):
        logs = pd.Series(rng.normal(0, 0.3, 60)).ewm(alpha=0.4).mean().to_numpy()[30:]
        totals = np.repeat(1000 * np.exp(logs)[:, None], 400, axis=1)
        changes = index.yearly_change(split, totals, np.array([True]), 2000, rng)
        inside.append(np.quantile(changes, 0.025) < 0 < np.quantile(changes, 0.975))
    assert 0.9 <= np.mean(inside) <= 0.99


@pytest.mark.slow
def test_the_fan_chart_leads_the_report_and_shows_the_index(fit):
    table = fit.index()
    assert (
        table.region.unique().tolist()
        == fit.trend().region.tolist()
        == ["all sites", "east", "west"]
    )
    total = table.query("region == 'all sites'")
    assert total.kind.tolist() == ["past"] * 17 + ["forecast"]
    assert total["mean"].iloc[-1] == fit.totals()["mean"][0]
    past, *_, forecast = fit.report().sections[0].content.axes[0].lines
    np.testing.assert_allclose([*past.get_ydata(), *forecast.get_ydata()], total["mean"])
    assert fit.trend(since=2010)["first"][0] == 2010
    with pytest.raises(eb.InputError, match="Did you mean 'east'"):
        fit.plot_index("easts")


@pytest.mark.slow
def test_a_backtest_scores_each_horizon_from_its_own_origin(build, quick, tmp_path):
    backtest = build().backtest([2019, 2020], horizons=[3, 1], **quick)
    alone = build(target=2019, horizon=3).fit(**quick)
    assert backtest.scores.loc[(3, 2019, "analog"), "mspe"] == alone.scores().mspe["analog"]
    eb.write_outputs(backtest, tmp_path)
    table = pd.read_csv(tmp_path / "forecast.csv")
    assert table.groupby(["horizon", "time"]).size().tolist() == [40] * 4
    results = backtest.results()
    assert results["mspe"] == results["horizons"]["1"]["mspe"] != results["horizons"]["3"]["mspe"]


def test_long_work_says_so(build, caplog):
    model = build()
    sampler = model.sampler_from({"cores": 2})
    warn_if_long(model.seconds_a_chain(sampler), sampler.chains, sampler)
    assert not caplog.text
    warn_if_long(600, 4, sampler)
    assert "may take about 20 minutes" in caplog.text


def test_the_time_of_one_long_series_is_not_judged_by_its_counts_alone(caplog):
    days = pd.date_range("1950-01-01", periods=25_000)
    model = eb.AnalogForecast(pd.Series(np.arange(len(days)) % 7, days), horizon=1)
    sampler = model.sampler_from({"cores": 1, "draws": 1000})
    warn_if_long(model.seconds_a_chain(sampler), sampler.chains, sampler)
    assert "may take about" in caplog.text
