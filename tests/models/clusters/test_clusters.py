import json
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from envbayes.models.clusters import simulate
from envbayes.models.clusters.data import windows
from helpers import ROOT

RUN = {"seed": 1, "draws": 200, "tune": 200, "chains": 2, "progressbar": False}
AREAS = simulate(n_areas=60, seed=1).areas


def grid(side=6):
    """A lattice, where distances tie; with two areas at one place, and one that is empty."""
    x, y = np.divmod(np.arange(side * side), side)
    table = pd.DataFrame({"area": [f"{n:03d}" for n in range(side * side)], "x": x, "y": y})
    table = table.assign(population=100.0, cases=np.random.default_rng(0).poisson(3, len(table)))
    table.loc[7, ["x", "y"]] = table.loc[8, ["x", "y"]]
    table.loc[20, ["population", "cases"]] = 0
    return table


@pytest.mark.parametrize("limits", [{"max_share": 0.3}, {"max_areas": 3}, {"max_radius": 2}])
def test_windows_are_the_distinct_circles(limits):
    table = grid(12)
    found = eb.Clusters(table, **limits).scanner.windows
    distances, circles = cdist(*[table[["x", "y"]]] * 2), set()
    for centre, row in enumerate(distances):
        order = np.lexsort([table.index, table.index != centre, table.y, table.x, row])
        for size in range(1, limits.get("max_areas", 143) + 1):
            members = set(order[:size])
            share = table.population[order[:size]].sum() / table.population.sum()
            fits = share <= limits.get("max_share", 0.5) and row[order[size - 1]] <= limits.get(
                "max_radius", 99
            )
            if not fits:
                break
            if (7 in members) == (8 in members):
                circles.add(frozenset(members - {20}))
    ours = [frozenset(found.members(one)) - {20} for one in np.flatnonzero(found.kept)]
    assert len(ours) == len(set(ours))
    assert set(ours) == circles - {frozenset()}


def test_great_circles_cross_the_date_line():
    table = pd.DataFrame(
        {"area": [*"abcd"], "lon": [179.5, -179.5, 170, 0], "lat": 0, "population": 9, "cases": 1}
    )
    found = eb.Clusters(table, max_radius=112).scanner.windows
    assert {tuple(found.members(one)) for one in np.flatnonzero(found.kept)} == {
        (0,),
        (0, 1),
        (1,),
        (2,),
        (3,),
    }


def test_too_many_windows_are_refused(monkeypatch):
    monkeypatch.setattr(windows, "MAX_WINDOWS", 500)
    with pytest.raises(eb.InputError, match=r"would need.*Set `max_areas` to at most 8"):
        eb.Clusters(AREAS).search()


@pytest.mark.slow
def test_row_order_and_cores_change_nothing():
    one, other = (
        eb.Clusters(table, n_replicates=199).fit(**RUN, cores=cores)
        for table, cores in ((grid(), 1), (grid().sample(frac=1, random_state=1), 2))
    )
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, other.tables()[name])
    assert one.areas().index[0] == "000"
    assert "count for nothing: 020" in one.model.notes[0]
    assert "selection" in eb.compare({"one": one, "other": other}).loo_note
    assert one.report().answer[0].startswith("No cluster")


@pytest.mark.parametrize(
    "family", ["poisson", "binomial", "poisson_lognormal", "zero_inflated_poisson"]
)
@pytest.mark.slow
def test_a_planted_cluster_is_found_and_saved(family, tmp_path):
    made = simulate(
        n_areas=150,
        family=family,
        cluster_size=12,
        relative_risk=3,
        covariate_effect=0.4,
        seed=5,
    )
    fit = eb.Clusters(made.areas, family=family, formula="covariate", n_replicates=99).fit(**RUN)
    first, areas, inside = fit.clusters().iloc[0], fit.areas(), made.truth["inside"].values[:, 0]
    assert first.p_value == 0.01
    assert fit.results()["n_significant"] == 1
    assert (areas.significant != inside).sum() <= 3
    assert areas.prob_cluster[inside].mean() > 0.8 > 0.05 > areas.prob_cluster[~inside].mean()
    assert fit.clusters().adjusted_dic.is_monotonic_decreasing
    assert fit.kulldorff().significant.iloc[0]
    if family == "zero_inflated_poisson":
        assert fit.scan.level > 0.1
    assert np.isfinite(fit.log_likelihood(2).log_likelihood["cases"]).all()
    replicates = fit.posterior_predictive(4).posterior_predictive["cases"]
    assert float(replicates.mean()) == pytest.approx(made.areas.cases.mean(), rel=0.15)
    eb.write_outputs(fit, tmp_path)
    assert "conditional on the selection" in (tmp_path / "report.html").read_text()
    loaded = eb.load(tmp_path)
    assert loaded.results() == fit.results()
    pd.testing.assert_frame_equal(loaded.areas(), areas)
    pd.testing.assert_frame_equal(loaded.windows(20), fit.windows()[:20])


def test_format_4_opens():
    """It was written once, from simulated data, and is never made again."""
    fit = eb.load(ROOT / "tests/fixtures/clusters-format-4.nc")
    expected = pd.read_csv(ROOT / "tests/fixtures/clusters-format-4.csv")
    np.testing.assert_allclose(fit.clusters()[["dic", "p_value"]], expected[["dic", "p_value"]])
    assert fit.report().answer
    assert shapely.from_wkt(fit.geojson()["features"][0]["properties"]["wkt"]).area > 0
    ratios = fit.clusters().observed / fit.clusters().expected
    np.testing.assert_allclose(fit.clusters().observed_over_expected, ratios)
    assert (fit.clusters().relative_risk > ratios).all()


def test_a_loaded_fit_needs_no_scan():
    fit = eb.load(ROOT / "tests/fixtures/clusters-format-4.nc")
    assert fit.model.graph.coords["cluster"] == tuple(fit.clusters().index)
    assert len(fit.parameters()) == len(fit.clusters()) + 1
    assert fit.results() and len(fit.areas())
    assert fit.model.scanner.level == fit.scan.level
    assert "windows" not in vars(fit.model.scanner)


def test_a_fit_leaves_its_model_alone():
    saved = eb.load(ROOT / "tests/fixtures/clusters-format-4.nc")
    model = saved.model.with_priors()
    before = dict(vars(model.scanner))
    assert len(type(saved)(model, saved.idata, saved.sampler).clusters())
    assert vars(model.scanner).keys() == before.keys()


@pytest.mark.slow
def test_intervals_follow_prob():
    ends = ["log_risk_lower", "log_risk_upper"]
    priors = {"log_risk": eb.Prior("Uniform", lower=-60, upper=60)}
    model = eb.Clusters(AREAS, priors=priors, n_replicates=19)
    table = model.search(prob=0.5, **RUN)
    first = table.loc[1]
    exact = np.log(stats.gamma.interval(0.5, first.observed, scale=1 / first.expected))
    np.testing.assert_allclose(first[ends].astype(float), exact, atol=1e-4)
    fit = model.fit(**RUN)
    pd.testing.assert_frame_equal(fit.clusters(prob=0.5), table, check_dtype=False)
    assert (fit.clusters().log_risk_lower < table.log_risk_lower).all()
    ids = model.data.areas.ids[model.scanner.cylinders[0].members]
    assert model.window(ids, prob=0.5)[ends].tolist() == first[ends].tolist()
    for method in (model.search, fit.clusters, partial(model.window, ids)):
        with pytest.raises(eb.InputError, match="prob: 95"):
            method(prob=95)
    with pytest.raises(eb.InputError, match=r"sampler\.sed: is not a known key"):
        model.search(sed=1)


def test_the_replicates_are_drawn_on_the_callers_axes():
    fit = eb.load(ROOT / "tests/fixtures/clusters-format-4.nc")
    figure, ax = plt.subplots()
    assert fit.plot_replicates(ax=ax) is figure and ax.has_data()
    plt.close(figure)


@pytest.mark.slow
def test_cylinders_and_the_time_trend():
    made = simulate(
        n_areas=40, n_times=8, cluster_times=2, cluster_size=5, relative_risk=2.5, seed=1
    ).areas
    made["cases"] = np.random.default_rng(0).binomial(
        made.cases, np.where(made.time < 2005, 0.5, 1)
    )
    made["time"] = (made.time - 2000).map("15/{:02d}/2020".format)
    model = eb.Clusters(made, n_replicates=99, max_share=0.3)
    found = {
        scan: model.with_options(scan=scan).search(seed=1)
        for scan in ("retrospective", "prospective")
    }
    for table in found.values():
        assert table.loc[1, ["size", "start", "end"]].tolist() == [5, "2020-07-15", "2020-08-15"]
        assert table.significant.sum() == 1
    assert (found["prospective"].end == "2020-08-15").all()
    assert model.with_options(time_trend="none").search(seed=1).significant.sum() > 1
    early = model.with_options(period=["2020-01-15", "2020-04-15"], max_duration=1).search(seed=1)
    assert ((early.start == early.end) & (early.end < "2020-05")).all()
    one = model.window(model.data.areas.ids[model.scanner.cylinders[0].members], "2020-07-15")
    assert one.dic == found["retrospective"].dic[1]


@pytest.mark.slow
def test_strata_explain_a_false_cluster():
    rng, old = np.random.default_rng(0), np.where(AREAS.x < 30, 0.6, 0.1)
    parts = [
        AREAS.assign(age=age, population=AREAS.population * share, risk=risk)
        for age, share, risk in (("old", old, 0.004), ("young", 1 - old, 0.0005))
    ]
    table = pd.concat(parts).assign(cases=lambda t: rng.poisson(t.population * t.risk))
    crude = table.groupby(["area", "x", "y"])[["cases", "population"]].sum().reset_index()
    assert eb.Clusters(crude, n_replicates=99).search(seed=1).significant.any()
    model = eb.Clusters(table, strata="age", n_replicates=99)
    rates = table.groupby("age").cases.transform("sum") / table.groupby("age").population.transform(
        "sum"
    )
    expected = (rates.to_numpy() * table.population).groupby(table.area.to_numpy()).sum()
    np.testing.assert_allclose(model.prepared["expected"][:, 0], expected)
    assert not model.search(seed=1).significant.any()


@pytest.mark.slow
def test_kulldorffs_statistics_are_likelihood_ratios():
    table = simulate(n_areas=30, family="binomial", seed=1).areas
    table["controls"] = table.population - table.cases
    for family in ("poisson", "binomial"):
        fit = eb.Clusters(table, controls="controls", family=family, n_replicates=19).fit(**RUN)
        every = fit.windows().query("observed > expected")
        total = table.cases.sum()
        people = table.population.sum()
        cases = np.array([every.observed, total - every.observed])
        sizes = np.array([every.expected, total - every.expected]) * people / total

        def fit_at(rate, cases=cases, sizes=sizes, poisson=family == "poisson"):
            return (
                stats.poisson.logpmf(cases, sizes * rate)
                if poisson
                else stats.binom.logpmf(cases, sizes.round(), rate)
            )

        ratios = (fit_at(cases / sizes) - fit_at(total / people)).sum(axis=0)
        assert fit.kulldorff().statistic[1] == pytest.approx(ratios.max())


@pytest.mark.slow
def test_extra_variation_is_warned_of_and_priors_are_honoured():
    table = simulate(
        n_areas=60, family="poisson_lognormal", area_sd=0.6, relative_risk=1, seed=1
    ).areas
    model = eb.Clusters(table, n_replicates=19, max_clusters=2)
    assert {check.name for check in model.fit(**RUN).check().failures} >= {
        "dispersion",
        "all_listed",
    }
    priors = {"log_risk": eb.Prior("Uniform", lower=0.2, upper=0.25), "area_precision": 2.5}
    fit = model.with_options(family="poisson_lognormal").with_priors(priors).fit(**RUN)
    assert fit.clusters().log_risk.between(0.2, 0.25).all()
    assert fit.summary()["mean"].between(0.2, 0.25).all()
    assert fit.scan.null_dic == pytest.approx(
        -2 * fit.model.scanner.likelihood.score(0, np.log(2.5))[0]
    )
    published = model.with_options(family="poisson_lognormal", variant="published")
    assert published.priors["area_precision"]["beta"] == 0.00005
    assert published.scanner.level == 0


@pytest.mark.slow
def test_the_demo_maps_new_york_and_the_starter_spec_reads(tmp_path):
    runner = CliRunner()
    assert runner.invoke(app, ["demo", "clusters", "-q", "-o", str(tmp_path)]).exit_code == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["converged"]
    assert any("fractions" in note for note in results["notes"])
    features = json.loads((tmp_path / "clusters.geojson").read_text())["features"]
    assert [len(one["properties"]["areas"]) for one in features[:3]] == [29, 9, 16]
    shapes = [shapely.geometry.shape(one["geometry"]) for one in features]
    assert all(one.is_valid for one in shapes)
    assert shapes[0].contains(shapely.Point(-75.99, 42.11))
    AREAS.to_csv(tmp_path / "table.csv")
    (tmp_path / "starter.toml").write_text(runner.invoke(app, ["init", "clusters"]).output)
    assert len(eb.read_spec(tmp_path / "starter.toml").model.data.areas.ids) == 60


def first_has(**values):
    return AREAS.assign(
        **{name: AREAS[name].mask(AREAS.index == 0, one) for name, one in values.items()}
    )


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (first_has(population=0, cases=2), {}, r"\(area 01\).*where no case is expected"),
        (first_has(cases=np.nan), {}, r"\(area 01\).*is missing"),
        (first_has(area="TOTAL"), {}, "is a total, not an area"),
        (first_has(cases=-1), {}, "below zero"),
        (first_has(area="02"), {}, "listed twice.*`time` or `strata`"),
        (
            first_has(population=1, cases=2),
            {"family": "binomial"},
            "01 have more cases than people",
        ),
        (first_has(covariate=np.nan), {"formula": "covariate"}, r"\(area 01\).*is missing"),
        (AREAS.assign(cases=0), {}, "has no cases"),
        (AREAS.drop(columns="population"), {}, "name a column of `population`"),
        (AREAS.drop(columns=["x", "y"]), {}, "has no positions"),
        (AREAS, {"lon": "x", "lat": "population"}, "is not in degrees"),
        (AREAS, {"expected": "population", "family": "binomial"}, "needs `population`"),
        (AREAS, {"formula": "x + I(2 * x)"}, "collinear with x"),
        (AREAS, {"scan": "prospective"}, "needs times"),
        (AREAS, {"n_replicates": 19, "alpha": 0.01}, "Raise `n_replicates`"),
        (AREAS, {"priors": {"log_risk": 1}}, "Give a distribution"),
        (
            AREAS,
            {"priors": {"log_risk": eb.Prior("Uniform", lower=-2, upper=-1)}},
            "allows no excess",
        ),
        (
            AREAS,
            {"priors": {"log_risk": eb.Prior("Normal", mu=[0, 1], sigma=1)}},
            "every window has the same prior",
        ),
        (simulate(n_times=3, seed=1).areas, {"period": [2001, 2009]}, "2009 is not one of"),
        (
            simulate(n_times=3, seed=1).areas.eval("t = time"),
            {"formula": "t"},
            "varies only with time",
        ),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(eb.InputError, match=message):
        eb.Clusters(table, **options)


@pytest.mark.parametrize(
    ("released", "family"), [("mixed", "poisson_lognormal"), ("zip", "zero_inflated_poisson")]
)
def test_a_family_answers_to_its_released_name(released, family):
    areas = simulate(n_areas=20, likelihood=released, seed=1).areas
    assert areas.equals(simulate(n_areas=20, family=family, seed=1).areas)
    model = eb.Clusters(areas).with_options(likelihood=released)
    assert model.options == eb.Clusters(areas, family=family).options
    assert (model.scanner.likelihood.family.name, model.options.likelihood) == (family, released)
    with pytest.raises(TypeError, match="unexpected keyword argument 'alpha'"):
        simulate(alpha=0.1)
