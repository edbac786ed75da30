"""The Bayesian workflow on every model, under its default priors, on its fixture's small data."""

import re

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from pytensor.graph.traversal import ancestors
from scipy import stats

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED, interpreted
from envbayes.inference.core.prior_forms import is_nested
from envbayes.inference.core.support import Support, draw_prior, log_density
from envbayes.inference.diagnostics.summary import element_names
from envbayes.models import REGISTRY
from helpers import assert_mean, latest_fixture
from pointwise_reference import REFERENCES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

P = eb.Prior
RUN = {"seed": 1, "chains": 2, "draws": 100, "tune": 150, "cores": 1, "progressbar": False}
BRIEF = RUN | {"draws": 30, "tune": 30}
IN_NUMPY = {"compile_kwargs": {"mode": INTERPRETED}, "random_seed": 1}


@pytest.fixture(scope="module", params=REGISTRY)
def model(request):
    saved = latest_fixture(request.param).model
    model = saved.with_options(priors={})
    if model.name == "grouped":  # which keeps the defaults that a fit was saved with
        model.priors.update(model.data.scales.priors(model.layout))
    return model


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(**RUN)


@pytest.fixture(scope="module")
def prior(model):
    return model.prior_predictive(200, seed=1)


def elements(draws):
    """Each scalar's draws, by its name in a summary."""
    found = {}
    for values in draws.data_vars.values():
        columns = values.to_numpy().reshape(values.shape[0] * values.shape[1], -1).T
        found |= zip(element_names(values), columns, strict=True)
    return found


def free_priors(model):
    priors = model.scalar_priors().items()
    return {name: prior for name, prior in priors if isinstance(prior, P) and not is_nested(prior)}


def assert_covers(replicates, observed):
    """Nearly all the data lie among their replicates, which are not far wider than the data."""
    draws, values = np.concatenate(np.asarray(replicates)), np.asarray(observed)
    assert draws.shape[1:] == values.shape
    known = ~np.isnan(values)
    low, high = np.nanquantile(draws[:, known], [0.01, 0.99], axis=0)
    assert np.mean((low <= values[known]) & (values[known] <= high)) > 0.85
    spreads = [np.subtract(*np.nanquantile(x, [0.95, 0.05])) for x in (draws, values)]
    assert spreads[0] <= 3 * spreads[1] + 1e-12


def test_the_graph_is_generative_and_can_be_drawn(model):
    graph = model.graph
    assert graph.observed_RVs and not graph.potentials
    assert not any(isinstance(rv.owner.op, pm.Flat | pm.HalfFlat) for rv in graph.free_RVs)
    upstream = set(ancestors(graph.observed_RVs))
    assert all(graph[name] in upstream for name in model.priors if name in graph)
    with interpreted():
        arrows = re.findall(r"(\w+)\"? -> \"?(\w+)", pm.model_to_graphviz(graph).source)
    assert {name for name in model.priors if name in graph} <= {source for source, _ in arrows}
    assert {rv.name for rv in graph.observed_RVs} <= {target for _, target in arrows}


def test_prior_draws_match_the_priors(model, prior):
    drawn, rng, tested = elements(prior["prior"]), np.random.default_rng(2), 0
    for name, one in list(free_priors(model).items())[:40]:
        if name in drawn:  # a prior that all groups share has no one variable
            assert stats.ks_2samp(drawn[name], draw_prior(one, 2000, rng)).pvalue > 1e-5, name
            tested += 1
    assert tested
    xr.testing.assert_equal(prior, model.prior_predictive(200, seed=1))


def test_the_default_priors_imply_plausible_data(prior):
    for name, observed in prior["observed_data"].data_vars.items():
        draws, size = prior["prior_predictive"][name], float(abs(observed).max())
        assert draws.shape[2:] == observed.shape
        assert draws.quantile(0.01) <= observed.median() <= draws.quantile(0.99)
        assert abs(draws).quantile(0.9) < 1000 * size
        assert abs(draws).quantile(0.99) < 1e4 * size and abs(draws).max() < 1e12


def test_pymc_draws_the_same_prior_data(model, prior):
    with interpreted():
        drawn = pm.sample_prior_predictive(40, model.graph, **IN_NUMPY)
    for name, observed in drawn["observed_data"].data_vars.items():
        theirs = drawn["prior_predictive"][name]
        assert theirs.shape[2:] == observed.shape and theirs.std("draw").max() > 0
        if name in prior["prior_predictive"]:
            pair = theirs, prior["prior_predictive"][name]
            medians = [np.median(x.to_numpy().reshape(x.shape[1], -1), axis=1) for x in pair]
            assert stats.ks_2samp(*medians).pvalue > 1e-4


def test_replicates_cover_the_data(fit):
    assert fit.posterior_predictive() is fit.idata
    for name, observed in fit.idata["observed_data"].data_vars.items():
        assert_covers(fit.idata["posterior_predictive"][name], observed)
    with interpreted():
        few = fit.idata["posterior"].to_dataset().isel(draw=slice(None, None, 4))
        drawn = pm.sample_posterior_predictive(few, fit.model.graph, progressbar=False, **IN_NUMPY)
    main = fit.model.graph.observed_RVs[0].name
    assert_covers(drawn["posterior_predictive"][main], drawn["observed_data"][main])


def test_the_pointwise_terms_are_the_right_conditionals(fit):
    found, expected, error = REFERENCES[fit.model.name](fit)
    assert np.shape(found) == np.shape(expected)
    assert (abs(found - expected) < 4 * error + 2e-3).all(), abs(found - expected).max()


def test_the_log_prior_is_each_priors_density(fit):
    assert fit.log_prior() is fit.idata
    terms, draws = elements(fit.idata["log_prior"]), elements(fit.idata["posterior"])
    priors = {name: prior for name, prior in free_priors(fit.model).items() if name in draws}
    assert priors and priors.keys() <= terms.keys()
    for name, prior in list(priors.items())[:40]:
        parameter = fit.model.parameters[name.partition("[")[0]]
        values = draws[name] % (2 * np.pi) if parameter.angle else draws[name]
        gaps = terms[name] - log_density(prior, values)
        # A whole number's prior may be cut to the values that the data allow.
        np.testing.assert_allclose(gaps, gaps[0] if parameter.support.whole else 0, atol=1e-6)


def test_arviz_takes_every_group(fit):
    other = type(fit)(fit.model, fit.idata.copy(), fit.sampler)
    for add in (other.prior_predictive, other.posterior_predictive, other.log_likelihood):
        assert add() is other.idata
    idata, first = (
        other.log_prior(),
        next(name for name in fit.model.priors if name in fit.idata.posterior),
    )
    # These are worked out from a fit's draws, and are no variables of its graph.
    derived = idata["posterior"].data_vars.keys() - idata["prior"].data_vars.keys()
    assert derived <= {"share", "n_changes", "effect"}
    corner = {dim: idata.posterior[dim][:2] for dim in idata.posterior[first].dims[2:]}
    for plot in (
        az.plot_prior_posterior(idata, var_names=[first, *derived], coords=corner, kind="ecdf"),
        az.plot_ppc_dist(idata, group="prior_predictive", kind="ecdf", num_samples=3),
    ):
        assert any(ax.lines for ax in plot.viz["figure"].item().axes)
    plt.close("all")
    assert np.isfinite(az.loo(idata).elpd)

    table, names = other.sensitivity(), element_names(idata.posterior[first])
    assert list(table.index[table.kind == "result"]) == list(fit.headlines().index) != []
    assert np.isfinite(table[["prior", "likelihood", "shift"]]).all(axis=None)
    own_stage = list(xr.merge(other._log_priors[0].values()))
    theirs = az.psense_summary(idata, var_names=first, prior_var_names=own_stage, round_to=6)
    np.testing.assert_allclose(table.prior[names], theirs.prior, rtol=0.2, atol=0.003)
    for name, table in fit.tables().items():  # whatever the dims are now called
        pd.testing.assert_frame_equal(other.tables()[name], table)


def test_a_strong_prior_is_found_and_moves_the_comparison(fit):
    name, draws = next(
        (name, fit.draws(name))
        for name, prior in fit.model.priors.items()
        if name in fit.idata.posterior
        and not fit.model.parameters[name].support.whole
        and not fit.model.parameters[name].angle
    )
    low, middle, high = np.quantile(draws, [0.0, 0.3, 1.0])
    narrow = P(
        "TruncatedNormal", mu=middle, sigma=draws.std(axis=0).min() / 5, lower=low, upper=high
    )
    other = fit.model.with_priors({name: narrow}).fit(**RUN)
    rows = other.sensitivity(thin=4).filter(regex=rf"^{name}(\[|$)", axis=0)
    assert (rows.prior > 0.05).any() and rows.strongest_prior[rows.prior.idxmax()] == name

    comparison = eb.compare({"default": fit, "narrow": other}, progressbar=False)
    assert np.isfinite(comparison.loo.elpd).all() and comparison.loo.elpd_diff.iloc[1] < 0
    pd.testing.assert_frame_equal(
        comparison.headlines.xs("narrow", level="fit"), other.headlines(), check_like=True
    )
    assert ("LOO may mislead" in comparison.loo_note) == (fit.model.name == "clusters")


def test_the_report_and_a_notebook_show_it(fit, tmp_path):
    eb.write_outputs(fit, tmp_path)
    report, result = (tmp_path / "report.html").read_text("utf-8"), fit.headlines().index[0]
    for text in ("Predictive checks", "from the priors should", "Sensitivity to the priors"):
        assert text in report
    assert f"<th>{result}</th>" in fit._repr_html_()
    assert all(f"<th>{name}</th>" in fit.model._repr_html_() for name in fit.model.priors)
    assert all(f">{name}<" in fit.check()._repr_html_() for name in fit.check())


def forms(fit, name):
    """Priors for a vector, each with the range to which it holds the elements of one label."""
    model, draws = fit.model, fit.draws(name)
    labels = [str(label) for label in model.coords[model.dims_of(name)[-1]]]
    middle = np.median(draws.reshape(-1, len(labels)) if draws.ndim > 1 else draws, axis=0)
    middle = np.broadcast_to(middle, len(labels))
    lower, upper = np.quantile(draws[..., -1], [0.6, 0.8]).tolist()
    bounds = {"lower": lower, "upper": upper}
    narrow = P("StudentT", nu=4, mu=upper, sigma=upper - lower, **bounds)
    yield {labels[-1]: narrow}, (lower, upper)
    yield {labels[-1]: lower}, (lower, lower)
    yield dict(zip(labels[::-1], middle[::-1], strict=True)), (middle[-1], middle[-1])
    shuffled = pd.Series(middle, labels)[::-1]
    yield (
        P("Uniform", lower=shuffled - 1e-3 * abs(shuffled), upper=shuffled),
        (middle[-1] - 1e-3 * abs(middle[-1]), middle[-1]),
    )
    if model.parameters[name].support == Support():
        near = middle[-1] - 1e-2, middle[-1] + 1e-2
        cov = 1e-6 * (np.eye(len(labels)) + 1) / 2
        yield P("MvNormal", mu=shuffled, cov=cov), near
        if not model.parameters[name].shared:
            yield eb.Horseshoe(1e-4, 1e-4, 50), (-1e-2, 1e-2)
            yield {labels[-1]: narrow, "others": eb.Horseshoe()}, (lower, upper)
            local = P("Uniform", lower=1e-4, upper=1e-3, dims=model.dims_of(name)[-1])
            yield P("Normal", mu=shuffled, sigma=local, centered=False), near


def vectors(model):
    names = [*model.priors, *["coefficients"] * (model.name == "abundance")]
    if model.name == "clusters":  # all its windows have one prior
        return []
    return [name for name in names if model.dims_of(name) and not model.parameters[name].angle]


def assert_honoured(fit, name, prior, ends, folder, run=BRIEF):
    swapped = fit.model.with_priors({name: prior}).fit(**run)
    last = swapped.draws(name)[..., -1]
    assert ends[0] <= last.min() <= last.max() <= ends[1], (name, prior)
    assert np.isfinite(swapped.summary().rhat.filter(like=f"{name}[")).all() or ends[0] < ends[1]
    eb.write_outputs(swapped, folder)
    loaded = eb.load(folder)
    assert loaded.model.priors == loaded.model.with_options().priors == swapped.model.priors
    pd.testing.assert_frame_equal(loaded.parameters(), swapped.parameters())


def test_one_element_takes_a_prior_by_name(fit, tmp_path):
    for name in vectors(fit.model)[:1]:
        assert_honoured(fit, name, *next(forms(fit, name)), tmp_path)
    name = next(iter(vectors(fit.model) or fit.model.priors))
    with pytest.raises(eb.InputError, match=rf"priors.{name}: .*(dims|same prior)"):
        _ = fit.model.with_priors({name: P("Normal", dims="trem")}).priors


@pytest.mark.validation
def test_every_vector_takes_every_form_of_prior(fit, tmp_path):
    for name in vectors(fit.model):
        for prior, ends in forms(fit, name):
            assert_honoured(fit, name, prior, ends, tmp_path, RUN | {"draws": 30})


@pytest.mark.validation
def test_the_graphs_random_draws_have_its_density(fit):
    """For draws y under one value, p(y | another value) / p(y | that value) has a mean of one."""
    graph, rng = fit.model.graph, np.random.default_rng(1)
    posterior = fit.idata["posterior"].to_dataset()
    with interpreted():
        latent = [rv for rv in graph.free_RVs if rv.name not in posterior and rv.name != "missing"]
        values = dict(zip(latent, pm.draw(latent, mode=INTERPRETED, random_seed=1), strict=True))
    here = values | {
        rv: posterior[rv.name].values[0, 0] for rv in graph.free_RVs if rv.name in posterior
    }
    variable = graph.observed_RVs[0]
    if "missing" in graph:
        variable = variable.owner.inputs[0]  # the readings and the gaps together
    draw = pm.compile(list(here), variable, random_seed=1, on_unused_input="ignore")
    data = [np.array(draw(*here.values())) for _ in range(1000)]
    value = variable.type()
    logp = pm.logp(variable, value, warn_rvs=False).sum()
    density = pm.compile([value, *here], logp, on_unused_input="ignore")
    at_truth = np.array([density(y, *here.values()) for y in data])
    for rv in [rv for rv in here if rv.name in posterior and rv.dtype == "float64"]:
        change = posterior[rv.name].values[1, rng.integers(50)] - here[rv]

        def ratios(step, chosen=slice(None), rv=rv, change=change):
            moved = (here | {rv: here[rv] + step * change}).values()
            return np.array([density(y, *moved) for y in data[chosen]]) - at_truth[chosen]

        if sd := ratios(0.01, slice(30)).std():
            assert_mean(np.exp(ratios(min(0.003 / sd, 1))), 1, label=rv.name)


@pytest.mark.validation
def test_pymc_with_the_models_steps_gives_the_same_posterior(model):
    fit = model.fit(seed=1, draws=1500, progressbar=False)
    names = [
        name for name in fit.model.priors if name in fit.model.graph and name in fit.idata.posterior
    ]
    steps = fit.model.steps()
    idata = pm.sample(
        3000 if steps else 1500,
        model=fit.model.graph,
        step=steps,
        var_names=names,
        random_seed=1,
        chains=2,
        progressbar=False,
        **({} if steps else {"target_accept": 0.95}),
    )
    assert any(isinstance(step, eb.SwendsenWang) for step in steps) == (model.name == "cylindrical")
    for name in names:
        ours, theirs = (
            np.moveaxis(group[name].values.reshape(*group[name].shape[:2], -1), -1, 0)
            for group in (fit.idata.posterior, idata.posterior)
        )
        for own, other in zip(ours, theirs, strict=True):
            if model.parameters[name].angle:
                own, other = np.cos(own - own.mean()), np.cos(other - own.mean())
            below, middle = own <= np.median(own), np.median(own)
            if below.std():
                error = below.std() / np.sqrt(array_stats.ess(below * 1.0, method="mean"))
                assert_mean(other <= middle, below.mean(), error, name)
