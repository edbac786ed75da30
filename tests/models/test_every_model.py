"""What every model promises. Each is taken from its saved fixture, which has small data."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import get_task_stream

import envbayes as eb
from envbayes.inference.jobs import executor
from envbayes.models import REGISTRY
from helpers import FIXTURES, latest_fixture

pytestmark = pytest.mark.slow

RUN = {"seed": 1, "chains": 2, "draws": 30, "tune": 30, "progressbar": False}


def swaps(fit):
    """For each prior, a narrow one and a constant, both off the middle of the fit's posterior."""
    found = {}
    for name in fit.model.priors:
        parameter, draws = fit.model.parameters[name], fit.idata.posterior.get(name)
        usual = fit.model.priors[name] if draws is None else draws
        value = 0.5 if isinstance(usual, eb.Prior) else float(np.quantile(usual, 0.7))
        if parameter.support.whole:
            value = round(value)
            found[name] = eb.Prior("DiscreteUniform", lower=value, upper=value), value
        else:
            ends = [value - 0.02 * (abs(value) or 1), value]
            ends[0] = max(ends[0], (parameter.support.lower + ends[1]) / 2)
            found[name] = eb.Prior("Uniform", lower=ends[0], upper=ends[1]), ends[1]
    return found


def assert_honoured(fit, priors):
    for name, prior in priors.items():
        assert fit.model.priors[name] == prior
        if not isinstance(prior, eb.Prior):
            assert name not in fit.idata.posterior
        elif name in fit.idata.posterior:  # a prior that all cells share is integrated out
            draws, ends = fit.draws(name), prior.parameters
            assert ends["lower"] <= draws.min() <= draws.max() <= ends["upper"], name


def assert_same(fit, other):
    group = "posterior" if fit.sampled else "estimate"
    xr.testing.assert_equal(fit.idata[group].dataset, other.idata[group].dataset)
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(other.tables()[name], table, check_exact=True, obj=name)


@pytest.fixture(scope="module", params=REGISTRY)
def saved(request):
    return latest_fixture(request.param)


@pytest.fixture(scope="module")
def priors(saved):
    """Every one is swapped, and the last is fixed."""
    *others, (last, (_, constant)) = swaps(saved).items()
    return {name: pair[0] for name, pair in others} | {last: constant}


@pytest.fixture(scope="module")
def fit(saved, priors):
    return saved.model.with_priors(priors).fit(**RUN, cores=1)


def test_it_honours_its_priors(fit, priors):
    assert_honoured(fit, priors)


@pytest.mark.validation
def test_it_honours_each_prior_in_turn(saved):
    for name, (narrow, _) in swaps(saved).items():
        assert_honoured(saved.model.with_priors({name: narrow}).fit(**RUN, cores=1), {name: narrow})


def test_two_cores_give_the_same_draws(fit):
    assert_same(fit, fit.model.with_priors().fit(**RUN, cores=2))


@pytest.mark.validation
def test_spawned_workers_give_the_same_draws(fit, monkeypatch):
    monkeypatch.setattr(executor, "START_METHOD", "spawn")
    assert_same(fit, fit.model.with_priors().fit(**RUN, cores=2))


@pytest.mark.validation
@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.nc")), ids=lambda file: file.stem)
def test_a_cluster_gives_the_same_results_under_every_method(file, client):
    local = eb.load(file).model.with_options().fit(**RUN, cores=1)
    with get_task_stream(client) as tasks:
        remote = eb.load(file).model.with_options().fit(**RUN, executor=client)
    if local.sampled:
        assert len(tasks.data) >= RUN["chains"]
    assert_same(local, remote)


def test_a_loaded_fit_is_the_same_and_can_be_extended(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, loaded := eb.load(tmp_path))
    assert (loaded.model.priors, repr(loaded.results())) == (fit.model.priors, repr(fit.results()))
    replicates = (one.posterior_predictive(3).posterior_predictive for one in (fit, loaded))
    xr.testing.assert_equal(*replicates)

    longer = loaded.extend(20, progressbar=False, cores=1)
    draws = longer.idata.posterior.to_dataset()
    assert (longer.sampler.draws, [*draws.draw.values]) == (50, [*range(50)])
    if "first_stage" not in fit.idata:
        xr.testing.assert_equal(draws.isel(draw=slice(30)), fit.idata.posterior.to_dataset())
    assert longer.tables().keys() == fit.tables().keys() and longer.results()["sampling_seconds"]
    assert longer.posterior_predictive(10).posterior_predictive.sizes["draw"] == 5


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_it(fit):
    first = next(name for name in fit.model.priors if name in fit.idata.posterior)
    means = az.summary(fit.idata, var_names=first, kind="stats", round_to="none")["mean"]
    np.testing.assert_allclose(means.astype(float), fit.draws(first).mean(axis=0).ravel())
    corner = dict.fromkeys(fit.idata.posterior[first].dims[2:], slice(2))
    trace = az.plot_trace(fit.idata.posterior.dataset[[first]].isel(corner))
    replicates = az.plot_ppc_dist(fit.posterior_predictive(6), kind="ecdf", num_samples=3)
    for plot in (trace, replicates):
        assert any(ax.lines for ax in plot.viz["figure"].item().axes)
    plt.close("all")


def test_its_names_agree_with_the_others(fit):
    usual = {"model", "converged", "sampling_seconds", "total_seconds", "max_rhat", "min_ess_bulk"}
    assert usual <= fit.results().keys()
    assert [*fit.parameters()] == ["prior", "mean", "sd", "lower", "upper"]
    if "variant" in type(fit.model.options).model_fields:
        for variant in ("default", "published"):
            assert type(fit.model.options).parse({"variant": variant}, "options")
    with pytest.raises(eb.InputError, match=r"steps would need [\d,]+ GB"):
        fit.model.fit(draws=10**9)
