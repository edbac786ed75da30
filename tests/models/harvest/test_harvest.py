"""Harvest fits as a user meets them."""

import json
from copy import copy

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envbayes as eb
from envbayes.inference.core import graphs
from envbayes.models.harvest import simulate
from envbayes.models.harvest.prediction import criticism, scenarios
from helpers import ROOT

LESLIE = eb.HarvestLeslie.from_beta(1.5, 2, 8, 0.08, 0.25)


def jawbones(seed, leslie=LESLIE, **options):
    return simulate(leslie, **{"n_years": 10, "reporting": 0.03} | options, seed=seed).harvest


@pytest.fixture(scope="module")
def one():
    return eb.Harvest(jawbones(1)).fit(seed=1, draws=1000, progressbar=False)


@pytest.fixture(scope="module")
def two(quick):
    """Bucks lack a year and a count, and ever fewer of their young are killed."""
    bucks = jawbones(3).assign(sex="buck").astype({"count": float})
    young = bucks.age == 1
    bucks.loc[young, "count"] = (bucks["count"][young] * np.linspace(3, 0.2, 10)).round()
    bucks.loc[3, "count"] = np.nan
    table = pd.concat([jawbones(2).assign(sex="doe"), bucks[bucks.year != 2004]])
    return eb.Harvest(table, group="sex", priors={"survivorship_alpha": 1.5}).fit(**quick)


def test_each_scenario_reweights_the_fitted_ages(one):
    found = one.scenarios().pivot(index="scenario", columns="quantity", values="mean")
    shares, ages = one.draws("age_distribution"), np.arange(8)
    juvenile, adult = one.draws("juvenile_harvest"), one.draws("adult_harvest")
    for scenario, weights, odds_factor in [
        (scenarios.AS_FITTED, 1, 1),
        (scenarios.OLD_HUNTED_MORE, 1.1**-ages, 1 / 1.1),
        (scenarios.OLD_HUNTED_LESS, 0.9**-ages, 1 / 0.9),
        (scenarios.HARD_FIRST_YEAR, np.where(ages, 1, 1.25), 0.8),
        (scenarios.JUVENILES_MISSED, 1, 1.25),
    ]:
        sizes, odds = shares * weights, odds_factor * juvenile / (1 - juvenile)
        expected = [np.mean(odds / (1 + odds) / adult), np.mean(sizes[:, 0] / sizes.sum(axis=1))]
        np.testing.assert_allclose(found.loc[scenario], expected)
    points = 100 * (found.juvenile_share[scenarios.OLD_HUNTED_MORE] - shares[:, 0].mean())
    assert f"the juveniles' share is {points:.0f} points higher" in one.report().answer[-1]


def test_it_finds_the_population_that_the_raw_kill_hides(one):
    ages, truth, ratio = one.ages(), LESLIE.stable_ages(), one.harvest_ratio().iloc[0]
    assert one.check()
    assert (abs(ages["mean"] - truth) < 3 * ages.sd)[truth > 0.01].all()
    assert ages.harvest_share[0] < ages.lower[0]
    assert abs(ratio["mean"] - 0.32) < 3 * ratio.sd
    assert one.ages(before_hunt=True)["mean"][0] < ages["mean"][0]
    np.testing.assert_allclose(one.ages_by_year().groupby("year")["mean"].sum(), 1)
    np.testing.assert_allclose(one.leslie().stable_ages(), ages["mean"], atol=0.02)
    inside = one.predictive().eval("lower <= harvest_share <= upper")
    assert inside.mean() > 0.85


def test_it_says_what_is_not_identified(one, quick):
    verdicts = one.identification().set_index("quantity").verdict
    assert verdicts["harvest_ratio"] == "weakly identified"
    assert (verdicts.iloc[-4:] == "not identified").all()
    assert "do not identify natural survivorship" in one.report().answer[1]
    known = one.model.with_priors(survivorship_alpha=1.5, survivorship_beta=2).fit(**quick)
    verdicts = known.identification().set_index("quantity").verdict
    assert verdicts[["survivorship_beta", "adult_harvest"]].tolist() == ["fixed", "identified"]
    assert known.summary().loc["adult_harvest", "mean"] == pytest.approx(0.25, abs=0.05)


def test_a_known_growth_rate_changes_the_deaths_that_are_inferred(quick):
    table = jawbones(4, LESLIE.with_growth(1.15), class_size=20, survival_spread=0)
    priors = {"survivorship_alpha": 1.5, "survivorship_beta": 2}
    steady, growing = (
        eb.Harvest(table, priors=priors, growth_rate=rate)
        .fit(**quick)
        .summary()
        .loc["adult_harvest"]
        for rate in (1, 1.15)
    )
    assert abs(growing["mean"] - 0.25) < 3 * growing.sd < steady["mean"] - 0.25


def test_populations_get_their_own_results_and_warnings(two, tmp_path):
    assert two.drift().query("drifts")[["sex", "measure"]].to_numpy().tolist() == [
        ["buck", "juveniles' share"]
    ]
    assert "in buck" in two.check()["drift"].message
    assert two.ages_by_year().groupby("sex").year.nunique().to_dict() == {"buck": 9, "doe": 10}
    assert two.log_likelihood(thin=10)["log_likelihood"].sizes["group_year"] == 19
    again = two.posterior_predictive(thin=10)
    totals = [
        again[group]["count"].sum("age") for group in ("posterior_predictive", "observed_data")
    ]
    assert (totals[0] == totals[1]).all()
    eb.write_outputs(two, tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["groups"].keys() == {"buck", "doe"}
    loaded = eb.load(tmp_path)
    for name, table in two.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table)
    with pytest.raises(eb.InputError, match="no population 'do'"):
        two.plot_ages("do")


@pytest.mark.parametrize(
    "method", ["ages", "ages_by_year", "harvest_ratio", "identification", "predictive"]
)
def test_prob_sets_a_tables_intervals(one, method):
    narrow, wide = (getattr(one, method)(prob=prob) for prob in (0.5, 0.95))
    assert (wide.lower <= narrow.lower).all() and (narrow.upper < wide.upper).all()
    pd.testing.assert_series_equal(narrow["mean"], wide["mean"])


def test_one_population_is_drawn_on_the_callers_axes(two):
    figure, ax = plt.subplots()
    assert two.plot_ages("doe", prob=0.5, ax=ax) is figure
    drawn = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(drawn, two.ages(prob=0.5).query("sex == 'doe'")[["lower", "upper"]])
    with pytest.raises(eb.InputError, match="ax: holds one population"):
        two.plot_ages(ax=ax)
    plt.close(figure)


def test_drift_is_seldom_found_in_a_steady_population(one):
    population, alarms = copy(one.populations[0]), []
    for seed in range(300):
        population.counts = jawbones(seed)["count"].to_numpy(float).reshape(10, -1)
        alarms.append(criticism.trends(population).p_value.min() * 2 < criticism.LEVEL)
    assert np.mean(alarms) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 300)


def test_a_class_off_the_curve_is_named(quick):
    table = jawbones(5)
    table.loc[table.age == 4, "count"] *= 4
    assert "too many in '4'" in eb.Harvest(table).fit(**quick).check()["age_curve"].message


def test_a_refit_compiles_nothing_and_cores_change_no_draw(one, quick):
    compiled = len(graphs._compiled)
    model = eb.Harvest(jawbones(6))
    alone, together = (model.fit(**quick | {"cores": n}).idata["posterior"] for n in (1, 2))
    assert len(graphs._compiled) == compiled
    xr.testing.assert_equal(alone.to_dataset(), together.to_dataset())


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_scores_it_by_year(one):
    assert az.loo(one.log_likelihood(thin=4)).n_data_points == 10


def test_the_format_4_file_still_opens():
    fit = eb.load(ROOT / "tests/fixtures/harvest-format-4.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/harvest-format-4.csv")
    np.testing.assert_allclose(fit.ages()[["mean", "upper"]], expected[["mean", "upper"]])
    assert fit.report().answer
