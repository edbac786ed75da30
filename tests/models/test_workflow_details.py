"""Parts of the workflow that only some models, or only some of their options, have."""

import copy

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED, interpreted
from envbayes.inference.core.fit import LooWarning
from envbayes.models.changepoint.prediction import days
from envbayes.models.changepoint.sampler.chains import initial_point
from envbayes.models.clusters.data.windows import cylinder_numbers
from helpers import FIXTURES, assert_mean, latest_fixture

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Estimated shape parameter")]

RUN = {"seed": 1, "chains": 2, "draws": 100, "tune": 150, "cores": 1, "progressbar": False}


@pytest.mark.model("abundance")
def test_format_10_opens_with_its_priors_by_label():
    """It was written once, from simulated data, and is never made again."""
    fit = eb.load(FIXTURES / "abundance-labels-format-10.nc")
    expected = pd.read_csv(FIXTURES / "abundance-labels-format-10.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.parameters(), expected)
    # The label follows its term to another place in the formula.
    for model in (fit.model, fit.model.with_options(formula="x2 + x1 + depth")):
        priors = model.scalar_priors()
        assert priors["coefficients[depth]"] == eb.Prior("Normal", mu=0, sigma=1, lower=0)
        assert isinstance(priors["coefficients[x2]"], eb.Horseshoe)


@pytest.mark.model("grouped")
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_dim_named_group_gives_way_to_arviz(by_hand, tmp_path):
    fit = latest_fixture("grouped")
    tables = fit.tables()
    assert "group" in fit.idata.posterior.dims
    if by_hand:
        fit.idata.update(fit.model.prior_predictive(50, seed=1))
    else:
        fit.prior_predictive(50)
    az.plot_prior_posterior(fit.idata, var_names=["population_sd", "pooled"], kind="ecdf")
    fit.save(tmp_path / "fit.nc")
    loaded = eb.load(tmp_path / "fit.nc")
    assert "group_name" in loaded.idata.posterior.dims
    for name, table in tables.items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table)
    assert "group" in loaded.extend(10, cores=1, progressbar=False).idata.posterior.dims


@pytest.mark.model("clusters")
def test_a_cell_is_scored_given_its_areas_other_cells():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(np.indices((8, 4)).reshape(2, -1).T, columns=["area", "year"])
    table = table.assign(x=1000.0 * table.area, y=0.0, year=table.year + 2001, expected=6.0)
    raised = (table.area < 2) & (table.year > 2002)
    table["cases"] = rng.poisson(6 * np.exp(rng.normal(0, 0.3, 8))[table.area] * (1 + 3 * raised))
    fit = eb.Clusters(
        table, x="x", y="y", time="year", expected="expected", family="poisson_lognormal"
    ).fit(**RUN)
    with pytest.warns(LooWarning, match="selection of clusters"):
        terms = fit.log_likelihood(100)["log_likelihood"]["cases"].to_numpy()[0, 0].reshape(8, 4)

    likelihood, shift = fit.model.scanner.likelihood, np.zeros((8, 4))
    for cluster, log_risk in zip(fit._cylinders, fit.draws("log_risk")[0], strict=True):
        shift += log_risk * (cylinder_numbers([cluster], (8, 4)) > 0)
    z = np.linspace(-8, 8, 2001)[:, None, None]
    means = likelihood.expected * np.exp(shift + z / np.sqrt(fit.draws("area_precision")[0]))
    cells = stats.poisson.logpmf(likelihood.cases, means)
    whole = cells.sum(axis=2, keepdims=True) + stats.norm.logpdf(z)
    expected = special.logsumexp(whole, axis=0) - special.logsumexp(whole - cells, axis=0)
    np.testing.assert_allclose(terms, expected, atol=2e-3)

    # The graph's two observed variables together are the density of every cell.
    graph = fit.model.graph
    draw = {name: fit.draws(name)[0] for name in ("log_risk", "area_precision")}
    with interpreted():
        logp = pm.do(graph, draw).datalogp.eval(mode=INTERPRETED)
    joint = special.logsumexp(whole, axis=0) + np.log(16 / 2000)
    assert logp == pytest.approx(joint.sum(), abs=0.01)


@pytest.mark.model("changepoint")
@pytest.mark.validation
def test_days_are_scored_alike_with_latent_terms_drawn_again():
    (step,) = latest_fixture("changepoint").model.with_options(priors={}).steps()
    step.setup_chain(np.random.default_rng(1), 200, 1000)
    step.prior_logp.compile()
    step.load(initial_point(step, step.rng))
    draws, own = [], []
    for number in range(-200, 1000):
        if number == 0:
            step.stop_tuning()
        step.advance()
        if number >= 0:
            draws.append(copy.deepcopy(step.kept()))
            own.append(days.at_state(step).sum())
    redrawn = []
    for draw in draws:
        step.redraw_latent(draw, days.SWEEPS)
        redrawn.append(days.at_state(step).sum())
    assert_mean(np.subtract(redrawn, own)[None], 0)


@pytest.mark.model("calibration")
def test_scores_are_in_the_readings_own_units_under_any_transform():
    model = latest_fixture("calibration").model
    fits = {name: model.with_options(transform=name).fit(**RUN) for name in ("none", "log1p")}
    comparison = eb.compare(fits, progressbar=False)
    readings = fits["none"].idata["observed_data"].to_dataset().to_dataarray()
    for name, jacobian in (("none", 0), ("log1p", -float(np.log1p(readings).sum()))):
        elpd = az.loo(fits[name].log_likelihood()).elpd + jacobian
        assert comparison.loo.elpd[name] == pytest.approx(elpd, rel=1e-4)


@pytest.mark.model("poisson_var")
def test_an_earlier_autoregression_gains_its_state():
    saved = xr.open_datatree(FIXTURES / "poisson-var-format-2.nc")["posterior"]
    posterior = eb.load(FIXTURES / "poisson-var-format-2.nc").idata.posterior
    assert "state" not in saved
    average = posterior["state"].sel(time=saved["survey"].to_numpy()).mean("time")
    np.testing.assert_allclose(average, saved["centre"], atol=1e-5)
