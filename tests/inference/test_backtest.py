import os

import numpy as np
import pandas as pd
import pytest

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from helpers import assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.model("analog")]


@pytest.fixture(scope="module")
def backtest(fit, quick):
    return fit.model.backtest([2019, 2018], **quick | {"cores": 2})


def test_a_fold_is_the_fit_that_its_target_alone_gives(backtest, fit):
    pd.testing.assert_frame_equal(backtest.scores.loc[2018], fit.scores())
    pd.testing.assert_frame_equal(backtest.forecasts.query("time == 2018"), fit.forecast())
    results = backtest.results()
    assert results["targets"] == [2018, 2019]
    errors = backtest.forecasts.eval("(mean - observed) ** 2").groupby(backtest.forecasts.time)
    assert results["mspe"] == pytest.approx(errors.mean().mean())
    assert set(results["baselines"]) == {"site_mean", "last_count", "weighted_mean"}


def test_failed_checks_name_their_folds(backtest):
    assert not backtest.converged
    assert "Failed for 2018, 2019" in backtest.check()["ess_bulk"].message
    assert backtest.check()["acceptance"].passed


def test_figures_show_the_scores(backtest):
    line = backtest.plot_scores().axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), backtest.scores.mspe[:, "analog"])
    heights = [bar.get_height() for bar in backtest.plot_pit().axes[0].patches]
    assert np.mean(heights) == pytest.approx(1)
    curve = backtest.plot_coverage().axes[0].lines[0].get_ydata()
    assert curve[50] == pytest.approx(backtest.pit.analog.between(0.25, 0.75).mean())


def test_the_totals_intervals_take_a_prob(backtest, fit):
    def first_interval(prob):
        return backtest.plot_totals(prob=prob).axes[0].collections[0].get_segments()[0][:, 1]

    for prob in (0.5, 0.95):
        ends = fit.totals(prob=prob).loc[0, ["surveyed_lower", "surveyed_upper"]]
        assert first_interval(prob).tolist() == ends.tolist()
    totals = backtest.totals.query("region != 'all sites'")
    inside = totals.observed.between(totals.surveyed_lower, totals.surveyed_upper)
    assert backtest.total_coverage()["regions"] == inside.mean()
    assert backtest.total_coverage(prob=0.001)["regions"] < inside.mean()
    assert backtest.plot().png() == backtest.plot_scores().png()


def test_every_bad_target_is_named_before_any_fit(fit):
    with pytest.raises(eb.InputError) as raised:
        fit.model.backtest([2003, 2015, 2030, "2016-05"])
    for words in ("3 problems", "2003: counts: 2 years", "2030: has no counts", "not a year"):
        assert words in str(raised.value)


def test_totals_are_sums_of_the_joint_draws(fit):
    year = int(fit.model.counts.isnull().sum("site").loc[2018:].idxmax())  # one with a gap
    totals = fit.totals(year).set_index("region")
    forecast, draws = fit.forecast(year), fit.forecast_draws(year)
    assert totals.index.tolist() == ["all sites", "east", "west"]
    assert totals["mean"]["all sites"] == pytest.approx(totals["mean"][1:].sum())
    west = (draws.region == "west").values
    assert_mean(draws[west].sum("site"), totals["mean"]["west"])
    assert (draws[west].sum("site") <= totals.upper["west"]).mean() == pytest.approx(
        0.975, abs=0.01
    )
    surveyed = forecast.dropna(subset="observed")
    assert len(surveyed) == totals.surveyed_sites["all sites"] < len(forecast)
    assert totals.surveyed_mean["all sites"] == pytest.approx(surveyed["mean"].sum())
    assert totals.observed["all sites"] == surveyed.observed.sum()


@pytest.mark.parametrize("cores", [1, 2])
def test_jobs_keep_their_order_and_their_errors(cores):
    assert run_jobs(abs, [-3, 1, -2], Sampler(cores=cores), "", False) == [3, 1, 2]
    with pytest.raises(ValueError, match="invalid literal"):
        run_jobs(int, ["1", "x"], Sampler(cores=cores), "", False)


def test_a_worker_that_dies_is_explained():
    with pytest.raises(eb.InputError, match=r"worker process died.*Lower `cores`"):
        run_jobs(os._exit, [1, 1], Sampler(cores=2), "", False)
