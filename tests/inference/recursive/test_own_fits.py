"""Fits of a user's own graphs are summarised, compared and saved as any other is."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import envbayes as eb
import hierarchy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.model("grouped"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
]
GROUPS = hierarchy.simulated()
VALUES = np.concatenate(list(GROUPS.values()))
RUN = {"seed": 1, "cores": 1, "chains": 2, "draws": 300, "progressbar": False}


def common_mean(values):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 10), 1, observed=pm.Data("values", values))
    return model


@pytest.fixture(scope="module")
def two_stage():
    return eb.TwoStage(hierarchy.group_model, hierarchy.population, GROUPS).fit(**RUN)


@pytest.fixture(scope="module")
def sequential():
    return eb.Sequential(common_mean, VALUES[:-3]).fit(**RUN).update(VALUES[-3:], progressbar=False)


def test_each_observation_has_its_own_groups_density(two_stage, sequential):
    means = two_stage.draws("theta").repeat([len(values) for values in GROUPS.values()], axis=1)
    for fit, mean in ((two_stage, means), (sequential, sequential.draws("mean")[:, None])):
        terms = np.concatenate(fit.log_likelihood()["log_likelihood"]["y"].to_numpy())
        np.testing.assert_allclose(terms, stats.norm.logpdf(VALUES, mean), rtol=1e-5)


def test_they_are_compared_with_each_other(two_stage, sequential):
    comparison = eb.compare({"groups": two_stage, "common": sequential}, progressbar=False)
    assert list(comparison.loo.index) == ["groups", "common"]
    assert comparison.loo.elpd["common"] == pytest.approx(az.loo(sequential.log_likelihood()).elpd)
    assert comparison.parameters.loc["mean", "common"].prior == "Normal(0, 10)"
    assert any(ax.lines for ax in comparison.plot().axes)


@pytest.mark.parametrize("kind", ["two_stage", "sequential"])
def test_a_saved_fit_keeps_its_summaries_checks_and_scores(kind, request, tmp_path):
    fit = request.getfixturevalue(kind)
    fit.log_likelihood()
    fit.save(tmp_path / "fit.nc")
    loaded = eb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    assert repr(loaded.check()) == repr(fit.check()) and loaded.converged == fit.converged
    assert eb.compare({"a": fit, "b": loaded}, progressbar=False).loo.elpd_diff.iloc[1] == 0
    assert f"<th>{fit.parameters().index[0]}</th>" in loaded._repr_html_()


def test_a_saved_fit_spares_its_groups_another_first_stage(two_stage, tmp_path):
    two_stage.save(tmp_path / "fit.nc")
    model = eb.TwoStage(hierarchy.group_model, hierarchy.population, GROUPS)
    again = model.from_saved(eb.load(tmp_path / "fit.nc")).fit(**RUN, refit=False)
    assert again.idata.posterior.attrs["group_fits"] == 0
    assert "theta" in model._repr_html_()


def test_a_potential_has_no_pointwise_terms():
    def unobserved(values):
        with pm.Model() as model:
            pm.Potential("fit", -((pm.Data("values", values) - pm.Normal("mean")) ** 2).sum() / 2)
        return model

    draws = az.from_dict({"posterior": {"mean": np.random.default_rng(1).normal(size=(2, 500))}})
    with pytest.raises(eb.InputError, match="fit is a Potential"):
        eb.Sequential(unobserved, VALUES).from_draws(draws).log_likelihood()
