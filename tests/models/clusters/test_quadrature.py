"""Each window's posterior against closed forms, plain NUTS and simulation-based calibration."""

from itertools import combinations

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from arviz_stats.base import array_stats
from scipy import special, stats

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.logp.target import Target
from envbayes.models.clusters import simulate
from envbayes.models.clusters.data.windows import Cylinder
from envbayes.models.clusters.graph.final import ClustersLogp
from envbayes.models.clusters.sampler.quadrature_kernels import NULL_POSTERIOR
from envbayes.models.clusters.sampler.selection import membership
from helpers import assert_mean, assert_uniform, replicate_counts

pytestmark = pytest.mark.slow

FAMILIES = ["poisson", "binomial", "poisson_lognormal", "zero_inflated_poisson"]
RUN = {"seed": 1, "draws": 2000, "chains": 2, "progressbar": False}


def small(family, n_times=3, **options):
    areas = simulate(
        n_areas=15,
        n_times=n_times,
        family=family,
        mean_cases=3,
        cluster_size=4,
        relative_risk=2.5,
        area_sd=0.5,
        seed=3,
    ).areas
    return eb.Clusters(areas, family=family, n_replicates=19, **options)


@pytest.mark.parametrize("mean_cases", [0.3, 8, 1e5])
def test_poisson_windows_have_their_gamma_posteriors(mean_cases):
    areas = simulate(n_areas=60, mean_cases=mean_cases, seed=1).areas
    flat = {"log_risk": eb.Prior("Uniform", lower=-60, upper=60)}
    model = eb.Clusters(areas, priors=flat, n_replicates=19)
    table = model.fit(**RUN | {"draws": 10}).windows().query("observed > 0")
    cases, expected = table.observed, table.expected
    mean = special.digamma(cases) - np.log(expected)
    sd = np.sqrt(special.polygamma(1, cases))
    assert (abs(table.log_risk - mean) < 2e-3 * sd).all()
    np.testing.assert_allclose(table.log_risk_sd, sd, rtol=5e-3)
    np.testing.assert_allclose(
        table.prob_no_excess, special.gammainc(cases, expected), rtol=1e-3, atol=1e-12
    )
    factor = special.gammaln(cases) - cases * np.log(expected) + expected - np.log(120)
    np.testing.assert_allclose(table.log_bayes_factor, factor, atol=1e-3)
    gain = 2 * (cases * mean - cases + expected) - (cases * mean - expected * np.expm1(mean))
    np.testing.assert_allclose(table.dic, model.scanner.quadrature.null_dic - 2 * gain, atol=0.01)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "prior",
    [
        eb.Prior("Normal", mu=0, sigma=10),
        eb.Prior("Laplace", mu=0.2, b=0.03),
        eb.Prior("HalfNormal", sigma=1),
    ],
    ids=lambda prior: prior.distribution,
)
def test_windows_match_a_brute_force_grid(family, prior):
    model = small(family, priors={"log_risk": prior}, refit_level=True)
    data, nuisance = model.scanner.likelihood, model.scanner.nuisance
    values, log_prior = nuisance.values[::150], nuisance.log_prior[::150]
    edges = 0.1 * np.sinh(np.linspace(-6.75, 6.75, 601))
    risks = (edges[1:] + edges[:-1]) / 2
    log_mass = pm.logp(getattr(pm, prior.distribution).dist(**prior.parameters), risks).eval(
        mode=INTERPRETED
    )
    log_mass = (log_mass + np.log(np.diff(edges)))[:, None] + special.log_softmax(log_prior)
    empty = np.argwhere(data.cases == 0)[0]
    for cylinder in (model.scanner.cylinders[0], Cylinder(empty[:1], empty[1], empty[1] + 1)):
        inside = np.zeros(data.cases.shape)
        inside[cylinder.cells] = 1
        fit = np.array([[data.score(risk * inside, one)[0] for one in values] for risk in risks])
        mass, found = (
            special.softmax(fit + log_mass),
            model.scanner.quadrature.posterior(cylinder).results,
        )
        mean = risks @ mass.sum(axis=1)
        at_mean = data.score(mean * inside, nuisance.plug_in(values, mass.sum(axis=0)))[0]
        assert abs(found["log_risk"] - mean) < 0.02 * found["log_risk_sd"]
        assert found["prob_no_excess"] == pytest.approx(mass[risks < 0].sum(), abs=0.01)
        assert found["dic"] == pytest.approx(2 * at_mean - 4 * (mass * fit).sum(), abs=0.05)
        evidence = found["log_bayes_factor"] + model.scanner.quadrature.null_evidence
        assert evidence == pytest.approx(special.logsumexp(fit + log_mass), abs=0.02)
    assert model.scanner.select().adjusted_dic[0] == pytest.approx(
        model.scanner.select().clusters[0].results["dic"], abs=0.01
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.validation
def test_a_window_matches_nuts_on_pymcs_own_distributions(family):
    fit = small(family, max_clusters=1).fit(**RUN)
    model = fit.model  # whose cluster is that of the fit's seed
    data = model.scanner.likelihood
    found = model.scanner.select().clusters[0].results
    inside = np.zeros(model.data.areas.shape)
    inside[model.scanner.cylinders[0].cells], cases = 1, data.cases.astype(int)
    with pm.Model():
        shift = pm.Normal("log_risk", 0, 10) * inside
        if family == "poisson_lognormal":
            shift += (
                pm.Normal("white", shape=(15, 1)) * pm.LogNormal("area_precision", 3, 2) ** -0.5
            )
        if family == "binomial":
            odds = special.logit(data.probability) + shift
            pm.Binomial("cases", data.population.astype(int), logit_p=odds, observed=cases)
        elif family == "zero_inflated_poisson":
            share = pm.Deterministic("zero_share", pm.math.sigmoid(pm.Normal("odds", -1, 5**0.5)))
            pm.ZeroInflatedPoisson(
                "cases", 1 - share, data.expected * pm.math.exp(shift), observed=cases
            )
        else:
            pm.Poisson("cases", data.expected * pm.math.exp(shift), observed=cases)
        posterior = pm.sample(
            4000, chains=2, target_accept=0.95, random_seed=1, quiet=True
        ).posterior
    draws = posterior["log_risk"].to_numpy()
    assert_mean(draws, found["log_risk"])
    assert_mean((draws - found["log_risk"]) ** 2, found["log_risk_sd"] ** 2)
    lower, upper = model.scanner.select().clusters[0].interval()
    assert_mean(draws < lower, 0.025)
    assert_mean(draws > upper, 0.025)

    # The final model's own sampler gives that posterior too.
    assert fit.check()["divergences"].passed
    assert_mean(fit.idata.posterior["log_risk"][..., 0], found["log_risk"])
    if name := data.nuisance_name:
        theirs = np.log(posterior[name].to_numpy())
        assert_mean(
            np.log(fit.idata.posterior[name]), theirs.mean(), float(array_stats.mcse(theirs))
        )


@pytest.mark.parametrize("family", FAMILIES)
def test_the_final_models_compiled_logp_is_its_graph(family):
    model = small(family)
    compiled_logp = ClustersLogp(
        model.scanner.likelihood, model.scanner.nuisance, model.scanner.cylinders
    )
    target, values = Target(model.graph, compiled_logp), model.graph.value_vars
    target.compile()
    exact = pm.compile(values, [model.graph.logp(), model.graph.dlogp()], mode=INTERPRETED)
    gaps, count = [], len(model.scanner.cylinders)
    for at in np.random.default_rng(0).normal(size=(3, len(target.centre))):
        (logp, gradient), theirs = target(at), exact(at[:count], *at[count:])
        np.testing.assert_allclose(gradient, theirs[1], atol=1e-4)
        gaps.append(logp - theirs[0])
    assert np.ptp(gaps) < 1e-5


@replicate_counts()
@pytest.mark.parametrize("family", FAMILIES)
def test_calibration(family, replicates):
    priors = {"log_risk": eb.Prior("Normal", mu=0.3, sigma=0.7)}
    model, rng, ranks = small(family, n_times=1, priors=priors), np.random.default_rng(1), []
    data, nuisance, cylinder = (
        model.scanner.likelihood,
        model.scanner.nuisance,
        model.scanner.cylinders[0],
    )
    for _ in range(replicates):
        risk, shift = rng.normal(0.3, 0.7), np.zeros(data.cases.shape)
        shift[cylinder.cells] = risk
        if family == "poisson_lognormal":
            shift += rng.normal(0, rng.lognormal(3, 2) ** -0.5, shift.shape).clip(max=9)
        if family == "binomial":
            cases = rng.binomial(
                data.population.astype(int), special.expit(special.logit(data.probability) + shift)
            )
        else:
            cases = rng.poisson(data.expected * np.exp(shift))
        if family == "zero_inflated_poisson":
            cases *= rng.random(shift.shape) > special.expit(rng.normal(-1, 5**0.5))
        again = type(data)(cases.astype(float), data.expected, data.population)
        scan = type(model.scanner.quadrature)(
            again, nuisance, priors["log_risk"], model.scanner.windows, model.data.intervals
        )
        fine = scan.posterior(cylinder)
        ranks.append(
            [
                special.softmax(fine.log_mass + scan.nuisance_grid[NULL_POSTERIOR])[
                    fine.risks < risk
                ].sum()
            ]
        )
    assert_uniform(ranks)


@pytest.mark.parametrize(("rates", "risk"), [("high", 1.3), ("low", 0.7), ("both", 0.7)])
def test_the_bayes_factors_count_the_deficit_outside(rates, risk):
    """Given the total, a window's cases are binomial. The offset model misses much of that."""
    areas = simulate(n_areas=60, cluster_size=25, relative_risk=risk, mean_cases=20, seed=2).areas
    model = eb.Clusters(areas, rates=rates, n_replicates=19)
    scanner, total = model.scanner, areas.cases.sum()
    windows, kept = scanner.windows, scanner.windows.kept
    cases = windows.sums(scanner.likelihood.cases[:, 0])[kept, None]
    share = windows.sums(scanner.likelihood.expected[:, 0])[kept, None] / total
    risks = np.linspace(-4, 4, 4000)
    prior = stats.norm.pdf(risks) * {"high": risks > 0, "low": risks < 0, "both": 1}[rates]
    gains = cases * risks - total * np.log1p(share * np.expm1(risks))
    exact = special.logsumexp(gains, b=prior / prior.sum(), axis=1)
    np.testing.assert_allclose(scanner.select().log_excess[kept], exact, rtol=0.1, atol=0.35)
    offset = model.with_options(variant="published").scanner.select().log_excess[kept]
    assert exact.max() - offset[exact.argmax()] > 2


def test_membership_matches_enumeration():
    areas = simulate(n_areas=8, cluster_size=2, seed=2).areas
    model = eb.Clusters(areas, max_share=0.4, variant="published")
    windows, log_excess = model.scanner.windows, model.scanner.select().log_excess
    kept = np.flatnonzero(windows.kept)
    for window in kept[:5]:
        members = windows.members(window)
        cases, expected = (
            one[members].sum()
            for one in (model.scanner.likelihood.cases, model.scanner.likelihood.expected)
        )
        risks = np.linspace(0, 8, 8001)
        factor = np.trapezoid(
            np.exp(cases * risks - expected * np.expm1(risks)) * stats.halfnorm.pdf(risks), risks
        )
        assert log_excess[window] == pytest.approx(np.log(factor), abs=1e-3)
    weights = np.exp(log_excess) / windows.sizes / (1 / windows.sizes[kept]).sum() * 5 / 3
    inside, counts = np.zeros(8), np.zeros(4)
    for count in range(4):
        for chosen in map(list, combinations(kept, count)):
            areas = [area for one in chosen for area in windows.members(one)]
            if len(set(areas)) == len(areas):
                mass = weights[chosen].prod() * special.perm(3, count)
                inside[areas] += mass
                counts[count] += mass
    runs = [
        np.concatenate(membership(windows, log_excess, 5, 3, np.random.default_rng(n)))
        for n in range(20)
    ]
    gaps = np.mean(runs, axis=0) - np.append(inside, counts) / counts.sum()
    assert (abs(gaps) <= 5 * stats.sem(runs)).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("trend", ["period", "linear", "none"])
def test_the_adjustment_is_the_maximum_likelihood_glm(family, trend):
    table = simulate(n_areas=30, n_times=4, family=family, covariate_effect=0.6, seed=1).areas
    model = eb.Clusters(table, family=family, formula="covariate + I(x * 1e6)", time_trend=trend)
    time = {"period": " + C(time)", "linear": " + time", "none": ""}[trend]
    if family == "poisson":
        options = {"family": sm.families.Poisson(), "exposure": table.population}
    else:
        options = {"family": sm.families.Binomial(), "var_weights": table.population}
        table["cases"] /= table.population
    glm = sm.GLM.from_formula(f"cases ~ covariate + x{time}", table, **options).fit()
    fitted = glm.mu * (table.population if family == "binomial" else 1)
    np.testing.assert_allclose(model.prepared["expected"].values.ravel(), fitted, rtol=1e-5)
    found = model.prepared.sel(term="covariate")
    np.testing.assert_allclose(
        [found.estimate, found.se], [glm.params.covariate, glm.bse.covariate], rtol=1e-4
    )
