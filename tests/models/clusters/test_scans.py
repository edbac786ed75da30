"""The statistic and its replicates: large clusters, low rates, cases alone and unbounded risks."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import envbayes as eb
from envbayes.models.clusters import simulate
from envbayes.models.clusters.data.windows import Cylinder
from helpers import ROOT

pytestmark = pytest.mark.slow
RUN = {"seed": 1, "draws": 200, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}
SEARCH = {"seed": 1, "cores": 1, "progressbar": False}


def every_cylinder(model):
    windows = model.scanner.windows
    kept = np.flatnonzero(windows.kept)
    return [Cylinder(windows.members(w), *run) for run in model.data.intervals for w in kept]


@pytest.mark.parametrize("variant", ["default", "published"])
@pytest.mark.parametrize("rates", ["high", "low", "both"])
@pytest.mark.parametrize(
    ("family", "trend"),
    [
        ("poisson", "period"),
        ("binomial", "none"),
        ("binomial", "period"),
        ("permutation", "period"),
    ],
)
def test_the_search_finds_the_best_of_all_windows(family, trend, rates, variant):
    table = simulate(
        n_areas=10, n_times=4, mean_cases=2, family=family, cluster_size=3, seed=2
    ).areas
    model = eb.Clusters(table, family=family, time_trend=trend, rates=rates, variant=variant)
    statistic, cylinders = model.scanner.statistic, every_cylinder(model)
    values = [statistic.of(cylinder) for cylinder in cylinders]
    found = statistic.maximum(model.scanner.windows, model.data.intervals)
    assert found.statistic == pytest.approx(max(values), rel=1e-5)
    cells = cylinders[np.argmax(values)].cells
    is_high = model.data.areas.cases[cells].sum() > model.scanner.expected[cells].sum()
    assert rates == "both" or is_high == (rates == "high")


@pytest.mark.parametrize(("family", "tolerance"), [("poisson", 1e-6), ("binomial", 0.1)])
@pytest.mark.parametrize("trend", ["period", "none"])
@pytest.mark.parametrize("risk", [0.6, 1.5])
def test_the_statistic_is_a_regressions_likelihood_ratio(family, tolerance, trend, risk):
    """The regression refits the levels with the window. The binomial's grid of risks is coarse."""
    made = simulate(
        n_areas=30,
        n_times=4,
        cluster_times=2,
        cluster_size=13,
        relative_risk=risk,
        family=family,
        seed=1,
    )
    table, inside = made.areas, made.truth["inside"].to_numpy()
    options = {"family": sm.families.Poisson(), "exposure": table.population}
    response = table.cases
    if family == "binomial":
        options = {"family": sm.families.Binomial()}
        response = np.column_stack([table.cases, table.population - table.cases])
    levels = pd.get_dummies(table.time * (trend == "period")).to_numpy(float)
    null, full = (
        sm.GLM(response, design, **options).fit().llf
        for design in (levels, np.column_stack([levels, inside.ravel()]))
    )
    model = eb.Clusters(table, family=family, time_trend=trend, rates="both")
    cylinder = Cylinder(np.flatnonzero(inside[:, -1]), 2, 4)
    assert model.scanner.statistic.of(cylinder) == pytest.approx(full - null, rel=tolerance)


@pytest.mark.parametrize("family", ["poisson_lognormal", "zero_inflated_poisson"])
@pytest.mark.parametrize("n_times", [1, 4])
def test_with_extra_variation_it_is_near_the_profile_likelihood_ratio(family, n_times):
    settings = {"n_times": n_times, "cluster_times": min(n_times, 2), "area_sd": 0.2}
    made = simulate(
        n_areas=60, cluster_size=27, relative_risk=1.4, family=family, seed=1, **settings
    )
    statistic = eb.Clusters(made.areas, family=family, time_trend="none").scanner.statistic
    inside = made.truth["inside"].to_numpy()

    def loss(point):
        return -statistic.likelihood.score(
            point[0] + point[1] * inside, statistic.nuisances[0]
        ).logp

    exact = loss([0, 0]) - optimize.minimize(loss, [0, 0]).fun
    cylinder = Cylinder(np.flatnonzero(inside[:, -1]), n_times // 2, n_times)
    assert statistic.of(cylinder) == pytest.approx(exact, rel=0.15)


def test_a_large_cluster_that_the_papers_statistic_misses():
    table = simulate(n_areas=60, cluster_size=27, relative_risk=1.4, seed=3).areas
    model = eb.Clusters(table, n_replicates=499)
    fit = model.fit(**RUN)
    shared = fit.kulldorff().columns
    pd.testing.assert_frame_equal(fit.clusters().loc[:1, shared], fit.kulldorff().loc[:1])
    first = fit.clusters().loc[1]
    assert first.significant and first["size"] > 20
    members = fit.areas().significant.to_numpy()
    inside, outside = (table[rows][["cases", "population"]].sum() for rows in (members, ~members))
    rates = inside.cases / inside.population, outside.cases / outside.population
    assert first.relative_risk == pytest.approx(rates[0] / rates[1])
    assert first.observed_over_expected == pytest.approx(
        rates[0] * table.population.sum() / table.cases.sum()
    )
    assert fit.check()["baseline"].passed and "agree on which" in fit.report().answer[-1]

    papers = model.with_options(variant="published").fit(**RUN)
    assert not papers.clusters().significant.any() and not papers.check()["baseline"].passed
    words = papers.report().answer[-1]
    assert f"Only Kulldorff's finds the {first['size']} areas about {first.centre}" in words
    assert "deficit outside" in words


def test_a_strong_large_cluster_is_not_taken_for_extra_variation():
    table = simulate(n_areas=40, cluster_size=15, mean_cases=500, seed=1).areas
    fit = eb.Clusters(table, n_replicates=19).fit(**RUN)
    assert fit.clusters().relative_risk[1] == pytest.approx(2, rel=0.05)
    assert fit.check()["dispersion"].passed


def test_each_seed_has_its_own_clusters_whatever_came_before():
    """The map's largest statistic is at the edge of significance, and is not its lowest DIC."""
    table = simulate(n_areas=60, cluster_size=27, relative_risk=1.4, seed=6).areas
    model = eb.Clusters(table, n_replicates=19, max_clusters=1)
    tables = {seed: model.search(**SEARCH | {"seed": seed}) for seed in range(12)}
    seeds = {found.significant[1]: seed for seed, found in tables.items()}
    assert tables[seeds[True]]["size"][1] > tables[seeds[False]]["size"][1]
    fits = {seed: model.fit(**RUN | {"seed": seed}) for seed in seeds.values()}
    for seed, fit in fits.items():
        longer = fit.extend(200, progressbar=False)
        pd.testing.assert_frame_equal(longer.clusters(), tables[seed], check_dtype=False)
        first = tables[seed].loc[1]
        assert len(fit.model.scanner.cylinders[0].members) == first["size"]
        assert abs(longer.draws("log_risk").mean() - first.log_risk) < 0.3 * first.log_risk_sd


@pytest.mark.parametrize("family", ["poisson", "binomial", "zero_inflated_poisson"])
def test_low_rates_are_found_only_when_they_are_looked_for(family):
    made = simulate(n_areas=50, mean_cases=15, relative_risk=0.3, family=family, seed=1)
    model = eb.Clusters(made.areas, family=family, max_share=0.25, n_replicates=39, rates="low")
    for rates in ("low", "both"):
        first = model.with_options(rates=rates).search(**SEARCH).loc[1]
        assert first.significant and 6 <= first["size"] <= 10
        assert first.relative_risk < 0.45 and first.log_risk_upper < 0
    assert (model.search(**SEARCH).observed_over_expected < 1).all()
    assert (model.with_options(rates="high").search(**SEARCH).log_risk > 0).all()


def test_shuffles_are_equally_likely_within_strata():
    rows = [
        ("a", 1, "f"),
        ("a", 2, "f"),
        ("b", 1, "f"),
        ("c", 3, "f"),
        ("c", 3, "f"),
        ("b", 2, "m"),
    ]
    table = pd.DataFrame(rows, columns=["area", "time", "sex"]).assign(cases=1)
    places = pd.DataFrame({"area": [*"abc"], "x": [0, 1, 3], "y": 0})
    null = eb.Clusters(table, positions=places, strata="sex").data.areas.permutation
    maps = []
    for times in permutations([0, 1, 0, 2, 2]):
        maps.append(np.zeros((3, 3)))
        np.add.at(maps[-1], ([0, 0, 1, 2, 2, 1], [*times, 1]), 1)
    np.testing.assert_allclose(null.expected(), np.mean(maps, axis=0))
    exact = pd.Series([cases.tobytes() for cases in maps]).value_counts(normalize=True)
    rng = np.random.default_rng(1)
    drawn = pd.Series([null.simulate(rng).tobytes() for _ in range(3000)]).value_counts()
    assert stats.chisquare(drawn[exact.index], 3000 * exact).pvalue > 0.001


def test_shuffles_of_large_counts_keep_their_totals_and_variance():
    table = simulate(
        n_areas=5, n_times=4, cluster_size=1, mean_cases=5000, family="permutation", seed=1
    ).areas
    areas, rng = eb.Clusters(table).data.areas, np.random.default_rng(1)
    maps = np.array([areas.permutation.simulate(rng) for _ in range(2000)])
    assert (maps.sum(axis=1) == areas.cases.sum(axis=0)).all()
    assert (maps.sum(axis=2) == areas.cases.sum(axis=1)).all()
    totals = (int(total.sum()) for total in (areas.cases, areas.cases[0], areas.cases[:, 0]))
    exact = stats.hypergeom(*totals)
    assert abs(maps[:, 0, 0].mean() - exact.mean()) < 4 * exact.std() / np.sqrt(2000)
    assert maps[:, 0, 0].var() == pytest.approx(exact.var(), rel=4 * np.sqrt(2 / 2000))


def weekly_clinics(outbreak):
    """Cases alone, to a Sunday. At weekends, only the west's clinics are open."""
    table = simulate(
        n_areas=20, n_times=42, mean_cases=4, relative_risk=1, family="permutation", seed=1
    ).areas
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.time - 2001, "D")
    table.loc[(table.time.dt.weekday > 4) & (table.x > 40), "cases"] = 0
    table.loc[
        (table.area == table.area[table.x.idxmin()]) & (table.time > "2024-02-08"), "cases"
    ] += outbreak
    return table.query("cases > 0")


def test_the_weekday_adjustment_tells_an_outbreak_from_a_weekend():
    model = eb.Clusters(weekly_clinics(0), scan="prospective", max_duration=7, n_replicates=99)
    fit = model.fit(**RUN)
    assert fit.clusters().significant.any() and "set `weekday`" in fit.check()["dispersion"].message
    assert not model.with_options(weekday=True).search(**SEARCH).significant.any()
    fit = model.with_options(areas=weekly_clinics(15), weekday=True).fit(**RUN)
    first = fit.clusters().loc[1]
    assert first[["size", "start", "recurrence_interval"]].tolist() == [1, "2024-02-09", 100]
    assert fit.check()["dispersion"].passed
    assert "once in 100 days or more" in fit.report().answer[1]


def test_a_prospective_scan_of_days_with_no_cases_finds_nothing(tmp_path):
    table = simulate(n_areas=10, n_times=9, family="permutation", seed=1).areas
    table["cases"] *= table.time < 2007
    fit = eb.Clusters(table, scan="prospective", max_duration=2, n_replicates=19).fit(**RUN)
    assert fit.clusters().p_value.tolist() == fit.kulldorff().p_value.tolist() == [1]
    eb.write_outputs(fit, tmp_path)
    assert "say nothing of its risk" in (tmp_path / "report.html").read_text()


def test_a_risk_that_the_data_do_not_bound_is_not_quoted(tmp_path):
    table = simulate(n_areas=20, family="binomial", relative_risk=1, seed=1).areas
    table = table.assign(
        controls=table.population - table.cases, lon=table.x + 200, lat=table.y / 2
    )
    table.loc[3, ["cases", "controls"]] = 9, 0
    model = eb.Clusters(table, controls="controls", lon="lon", lat="lat", n_replicates=19)
    fit = model.fit(**RUN)
    first = fit.clusters(prob=0.5).loc[1]
    assert first.unbounded and first.log_risk_upper == np.inf and np.isfinite(first.relative_risk)
    assert "its odds ratio no upper bound" in fit.report().answer[1]
    assert "interval of" not in fit.report().answer[1]
    eb.write_outputs(fit, tmp_path)
    assert "log_risk[1]</td>" not in (tmp_path / "report.html").read_text()
    feature = json.loads((tmp_path / "clusters.geojson").read_text())["features"][0]
    assert feature["properties"]["log_risk_upper"] is None
    np.testing.assert_allclose(
        feature["geometry"]["coordinates"], [[table.lon[3] - 360, table.lat[3]]]
    )
    own_prior = model.with_priors(log_risk=eb.Prior("Normal", mu=0, sigma=1)).window(["04"])
    assert own_prior.unbounded and own_prior.log_risk_upper < 5

    table.loc[3, ["cases", "controls"]] = 0, 90
    assert eb.Clusters(table).window(["04"])[["relative_risk", "log_risk_lower"]].tolist() == [
        0,
        -np.inf,
    ]


def test_format_9_opens():
    """It was written once, from simulated data, and is never made again."""
    fit = eb.load(ROOT / "tests/fixtures/clusters-permutation-format-9.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/clusters-permutation-format-9.csv")
    columns = ["expected", "relative_risk", "p_value", "recurrence_interval"]
    np.testing.assert_allclose(fit.clusters()[columns], expected[columns])
    assert fit.model.data.family == "permutation" and fit.report().answer
