"""Shared terms, correlated terms, the default method, and the labels of categories."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import mixedlm

import envbayes as eb
from envbayes.models.grouped import simulate
from helpers import FIXTURES

RUN = {"seed": 1, "chains": 2, "cores": 1, "draws": 600, "tune": 250, "progressbar": False}
BRIEF = RUN | {"draws": 20, "tune": 20}


def visits(n_groups=60, n_rows=6, seed=1):
    """Simulated: a correlated intercept and slope, with shared effects of a period and a site."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_groups), n_rows)
    own = rng.multivariate_normal([2, 0.5], [[1, -0.35], [-0.35, 0.25]], n_groups)[group]
    table = pd.DataFrame({"group": group, "x": rng.standard_normal(len(group))})
    table["period"] = rng.integers(1, 4, len(group))
    table["height"] = rng.normal(800, 100, n_groups)[group]
    mean = own[:, 0] + own[:, 1] * table.x + 0.4 * (table.period == 3) + table.height / 200
    return table.assign(response=rng.normal(mean, 0.5))


TABLE, FORMULA = visits(), "x + C(period) + height"


def build(table=TABLE, **options):
    return eb.Grouped(table, **{"formula": FORMULA, "shared": ["C(period)", "height"]} | options)


@pytest.fixture(scope="module")
def fit():
    return build(correlated=True).fit(**RUN)


def test_it_agrees_with_restricted_maximum_likelihood(fit):
    reml = mixedlm(f"response ~ {FORMULA}", TABLE, groups="group", re_formula="x").fit()
    table, sds = fit.population(), np.sqrt(np.diag(reml.cov_re))
    fixed = table.loc[["population_mean", "shared"]].droplevel("quantity").loc[reml.fe_params.index]
    assert (abs(fixed["mean"] - reml.fe_params) < 0.2 * reml.bse_fe).all()
    np.testing.assert_allclose(fixed.sd, reml.bse_fe, rtol=0.15)
    np.testing.assert_allclose(table["mean"]["population_sd"], sds, rtol=0.05)
    results = fit.results()
    assert results["dispersion"]["shared"]["mean"] == pytest.approx(reml.scale**0.5, rel=0.02)
    correlation = results["population_correlation"]["Intercept, x"]
    assert abs(correlation["mean"] - reml.cov_re.iloc[0, 1] / sds.prod()) < correlation["sd"]
    assert correlation["upper"] < 0
    assert list(results["shared"]) == ["C(period)[T.2]", "C(period)[T.3]", "height"]
    assert all(check.passed for check in fit.model_checks())


def test_the_estimate_within_groups_is_that_of_fixed_effects():
    table = TABLE.assign(x=TABLE.x + TABLE.groupby("group").response.transform("mean"))
    fit = eb.Grouped(table, formula="x", shared="x").fit(**RUN)
    centred = table - table.groupby("group").transform("mean")
    slope = fit.population().loc[("shared", "x")]
    expected = centred.x @ centred.response / (centred.x @ centred.x)
    assert slope.within == pytest.approx(expected, abs=0.25 * slope.sd)
    assert abs(slope["mean"] - expected) > slope.sd


@pytest.mark.slow
def test_a_slope_that_rests_on_comparing_groups_is_called_so():
    table = TABLE.assign(x=TABLE.height + TABLE.x)
    answer = eb.Grouped(table, formula="x", shared="x").fit(**BRIEF).report().answer
    assert any(text.startswith("Most of the evidence on x is from comparing") for text in answer)


def test_predictions_use_the_shared_terms_and_the_correlation(fit):
    rows = pd.DataFrame({"group": ["0", "0", "new"], "x": 0.0, "period": [1, 3, 1], "height": 800})
    predicted, shared = fit.predict(rows)["mean"], fit.population().loc["shared", "mean"]
    assert predicted[1] - predicted[0] == pytest.approx(shared["C(period)[T.3]"])
    own = fit.coefficients()["mean"]["Intercept", "0"]
    assert predicted[0] == pytest.approx(own + 800 * shared["height"])
    posterior = fit.idata.posterior
    standard = (fit.new_group() - posterior.population_mean) / posterior.population_sd
    expected = float(posterior.population_correlation.mean())
    assert float(standard.prod("term").mean()) == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
def test_it_is_reported_saved_and_updated(fit, tmp_path):
    eb.write_outputs(fit, tmp_path)
    assert "In every group, the effect of height is 0.00" in (tmp_path / "report.html").read_text()
    loaded = eb.load(tmp_path)
    assert repr(loaded.results()) == repr(fit.results())
    assert loaded.log_likelihood(100).log_likelihood.response.shape[2] == len(TABLE)
    assert "population_correlation[Intercept, x]" in loaded.headline_sensitivity().index

    shifted = TABLE.assign(response=TABLE.response + (TABLE.period == 2))
    updated = loaded.update(shifted, progressbar=False)
    assert updated.diagnostics().rejuvenated.item()
    moved = (updated.population()["mean"] - fit.population()["mean"])["shared", "C(period)[T.2]"]
    assert moved == pytest.approx(0.5, abs=0.03)


@pytest.mark.validation
def test_two_stages_find_the_same_correlation():
    table = visits(n_groups=20, n_rows=40)
    staged, joint = (
        eb.Grouped(table, formula="x", correlated=True, method=method)
        .fit(seed=1, progressbar=False)
        .population()
        .drop("new_group")
        for method in ("two-stage", "joint")
    )
    assert (abs(staged["mean"] - joint["mean"]) < 4 * np.hypot(staged.mcse, joint.mcse)).all()


def test_the_dispersion_is_shared_with_any_term_unless_it_is_pooled():
    assert build().graph["dispersion"].ndim == 0
    assert build(shared="log_dispersion").graph["dispersion"].ndim == 0
    assert build(shared=None).graph["dispersion"].ndim == 1
    assert "dispersion" not in build(pooled=["Intercept", "log_dispersion"]).priors


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": "hieght"}, "shared: 'hieght' is not a term. Did you mean 'height'"),
        ({"pooled": ["Intercept", "height"]}, "height is in `pooled` too"),
        ({"formula": "x", "shared": ["Intercept", "x"]}, "nothing to pool"),
        ({"pooled": "x", "correlated": True}, "only x is pooled"),
        ({"method": "two-stage"}, "cannot take `shared` terms"),
        ({"pooled": "x"}, "height cannot be told from each group's own Intercept"),
        ({"formula": f"{FORMULA} + period"}, "period is collinear"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(eb.InputError, match=message):
        build(**options)


def test_own_intercepts_in_matched_pairs_get_a_note():
    pairs = visits(n_rows=2).assign(response=lambda table: table.response > 6)
    options = {"family": "binomial", "formula": "x + period", "shared": "period"}
    assert "only 2 trials for its own Intercept" in build(pairs, pooled="x", **options).notes[0]
    assert not build(pairs, **options).notes


def test_the_default_method_follows_the_model_and_the_data():
    def method(model):
        return model.resolved_options.method

    small = simulate(n_groups=150, n_observations=4, seed=1).observations
    large = simulate(n_groups=12, n_observations=5000, seed=1).observations
    assert method(eb.Grouped(small, formula="x1")) == "joint"
    model = eb.Grouped(large, formula="x1")
    assert method(model) == "two-stage"
    assert method(model.with_options(shared="x1")) == "joint"
    # An update goes on by the fit's method, whatever its rows would now choose.
    assert method(model.with_batch(small, None).with_priors(population_sd=1)) == "two-stage"
    with pytest.raises(eb.InputError, match="takes no `shared` terms"):
        build().with_population(None)


@pytest.mark.slow
def test_a_first_stages_length_asks_for_two_stages_and_a_file_remembers_it(tmp_path):
    rows = pd.DataFrame({"group": [*"aabbcc"], "response": [3, 5, 9, 12, 6, 4]})
    model = eb.Grouped(rows, family="poisson")
    staged = model.fit(**BRIEF, group_draws=50, group_tune=50, refit=False)
    staged.save(tmp_path / "fit.nc")
    assert eb.load(tmp_path).results()["method"] == "two-stage"
    joint = model.fit(**BRIEF)
    assert joint.results()["method"] == "joint"
    assert joint.results().keys() == staged.results().keys()
    assert joint.tables().keys() == staged.tables().keys()


def test_a_categorys_released_label_is_another_name_for_it():
    """The file was written once, from simulated data, and is never made again."""
    fit, old, new = (
        eb.load(FIXTURES / "grouped-categories-format-11.nc"),
        "C(period)[T.2.0]",
        "C(period)[T.2]",
    )
    assert fit.population()["mean"]["population_mean", new] == pytest.approx(0.884512, abs=1e-6)
    assert fit.coefficients().loc[new].alone.notna().all()
    assert fit.results()["population_mean"][old] == fit.results()["population_mean"][new]
    assert fit.model.scalar_priors()[f"population_mean[{new}]"].distribution == "StudentT"
    assert new in fit.log_prior().log_prior.term
    assert fit.model.with_options(pooled=old, priors={}).layout.pooled == (new,)
