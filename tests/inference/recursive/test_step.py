"""ProposalRecursive in a user's own model, proved by densities, exact answers and calibration."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import envbayes as eb
import hierarchy
from envbayes.inference.recursive import kernels
from envbayes.inference.recursive.diagnostics import pareto_k
from helpers import assert_mean, assert_uniform, rank, replicate_counts

pytestmark = [pytest.mark.slow, pytest.mark.model("grouped")]

GROUPS = hierarchy.simulated()
NAMES = list(GROUPS)
VAGUE = pm.Normal.dist(0, 10)
RUN = {"draws": 2000, "tune": 400, "chains": 2, "cores": 1, "random_seed": 1, "quiet": True}
COVARIATE = np.linspace(-1, 1, 5)


def with_covariate():
    mean = pm.Normal("mu", shape=2) + pm.Normal("slope", shape=2) * pm.Data("x", COVARIATE)[:, None]
    pm.Normal("theta", mean, pm.HalfNormal("tau", initval=0.5), shape=(5, 2))


def multivariate():
    chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))
    pm.MvNormal("theta", pm.Normal("mu", shape=2), chol=chol, shape=(5, 2))


def student_with_outcome():
    theta = pm.StudentT("theta", pm.Gamma("nu", 2, 0.1), sigma=pm.HalfNormal("tau"), shape=(5, 2))
    pm.Bernoulli("survived", logit_p=theta[:, 0], observed=[1, 0, 0, 1, 1])


def neighbours():
    """Its term has a row for each group, yet each row depends on the one before."""
    theta = pm.Normal("theta", 0, pm.HalfNormal("tau"), shape=(5, 2))
    pm.Potential("smooth", -pm.Normal("pull") * (theta - theta[[4, 0, 1, 2, 3]]) ** 2 / 10)


def five_groups(rng, draws=30):
    values = rng.normal(size=(5, 2, draws, 2))
    return [az.from_dict({"posterior": {"theta": one}}) for one in values]


@pytest.mark.parametrize("build", [with_covariate, multivariate, student_with_outcome, neighbours])
def test_the_kernels_weights_are_the_graphs(build):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        build()
        step = eb.ProposalRecursive([model["theta"]], five_groups(rng), pm.Normal.dist(1, 3))
    population, pool, logp = step.population, step.pool, model.compile_logp(mode="FAST_COMPILE")
    assert population.coupled == (build is neighbours)

    totals = []
    for _ in range(2):
        point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in model.initial_point().items()}
        psi, theta = population.flatten(point), point["theta"]
        totals.append(population.density()(psi, theta).sum() - logp(point))
    assert totals[0] == pytest.approx(totals[1], abs=1e-9)

    arrays = pool.stored, pool.log_weight, pool.starts, population.coupled
    weights, _ = kernels.call(kernels.conditionals, population.density(), *arrays, psi, theta)
    rows = slice(pool.starts[2], pool.starts[3])
    expected = [
        logp(point | {"theta": np.vstack([theta[:2], row, theta[3:]])})
        - stats.norm.logpdf(row, 1, 3).sum()
        for row in pool.stored[rows]
    ]
    np.testing.assert_allclose(np.diff(np.log(weights[rows])), np.diff(expected), atol=1e-9)


def test_coupled_groups_match_enumeration():
    stored = np.random.default_rng(1).normal(size=(2, 2, 30))
    first = [az.from_dict({"posterior": {"theta": one}}) for one in stored]
    with pm.Model():
        theta = pm.MvNormal("theta", [0, 1], [[1, 0.8], [0.8, 1]])
        idata = pm.sample(step=eb.ProposalRecursive([theta], first, pm.Normal.dist(0, 2)), **RUN)
    pairs = np.stack(np.meshgrid(*stored.reshape(2, -1)), axis=-1)
    weights = stats.multivariate_normal.pdf(pairs, [0, 1], [[1, 0.8], [0.8, 1]])
    weights /= stats.norm.pdf(pairs, 0, 2).prod(axis=-1)
    draws = idata.posterior.theta.values
    for function in (lambda x: x[..., 0], lambda x: x[..., 1], lambda x: x.prod(axis=-1)):
        assert_mean(function(draws), np.average(function(pairs), weights=weights))


@pytest.fixture(scope="module")
def informative():
    """PyMC's own NUTS draws the population. The groups are given in another order."""
    first = hierarchy.first_stage(GROUPS, np.random.default_rng(2), 1.5, 1.5, draws=10_000)
    with hierarchy.population(NAMES) as model:
        step = eb.ProposalRecursive(
            [model["theta"]],
            dict(reversed(first.items())),
            lambda name: hierarchy.group_model(GROUPS[name], 1.5, 1.5),
        )
        return step, pm.sample(step=step, **RUN)


def test_an_informative_working_prior_cancels(informative):
    step, idata = informative
    assert step.check(idata), step.check(idata)
    hierarchy.assert_exact(idata.posterior, GROUPS, step.diagnostics(idata).effective_draws.min())


def test_the_acceptance_that_is_reported_is_what_happened(informative):
    step, idata = informative
    observed = idata.sample_stats.proposals_accepted.values
    # The report averages over 400 of these draws.
    assert_mean(observed, step.diagnostics(idata).acceptance.mean(), observed.std() / 20)


def test_other_variables_come_with_their_rows(informative):
    step, idata = informative
    xr.testing.assert_allclose(step.unpooled(idata).twice, 2 * idata.posterior.theta)


@pytest.mark.parametrize("form", ["prior", "log_prior", "one_result"])
def test_a_transformed_variable_needs_no_jacobian_from_the_user(form):
    first = hierarchy.first_stage(GROUPS, np.random.default_rng(3), 0, 3, 5000, through=np.exp)
    working = eb.Prior("Normal", mu=0, sigma=3, transform="exp")
    if form == "log_prior":
        working = None
        for one in first.values():
            theta = one.posterior.theta
            one["log_prior"] = theta.copy(data=stats.lognorm.logpdf(theta, 3)).to_dataset()
    elif form == "one_result":
        parts = [one.posterior.to_dataset() for one in first.values()]
        first = xr.concat(parts, "group").assign_coords(group=NAMES)
        working = {"theta": pm.LogNormal.dist(0, 3)}
    with pm.Model(coords={"group": NAMES}):
        mu, tau = pm.Normal("mu", 0, hierarchy.MU_SD), pm.HalfNormal("tau", 1)
        theta = pm.LogNormal("theta", mu, tau, dims="group")
        step = eb.ProposalRecursive([theta], first, working, population=[mu, tau])
        idata = pm.sample(step=step, **RUN)
    draws = idata.posterior.to_dataset().assign(theta=np.log(idata.posterior.theta))
    hierarchy.assert_exact(draws, GROUPS, step.diagnostics(idata).effective_draws.min())


def compiled_step(first, working=VAGUE):
    with hierarchy.population(list(first)) as model:
        shared = [model["mu"], model["tau"]]
        return eb.ProposalRecursive([model["theta"]], first, working, population=shared)


@replicate_counts()
def test_simulation_based_calibration(replicates):
    rng, ranks = np.random.default_rng(4), []
    for _ in range(replicates):
        mu, tau = rng.normal(0, hierarchy.MU_SD), abs(rng.normal())
        theta = rng.normal(mu, tau, 4)
        groups = {f"g{j}": rng.normal(theta[j], 1, size) for j, size in enumerate((1, 2, 5, 20))}
        step = compiled_step(hierarchy.first_stage(groups, rng, 1, 4), pm.Normal.dist(1, 4))
        chain = step.new_chain(200, rng)
        chain.advance(200)
        psi, rows, _ = (part[::10] for part in chain.advance(600))
        at = {name: step.population.positions(name)[0] for name in ("mu", "tau_log__")}
        draws = psi[:, at["mu"]], np.exp(psi[:, at["tau_log__"]]), step.pool.stored[rows[:, 0], 0]
        ranks.append([rank(*pair, rng) for pair in zip((mu, tau, theta[0]), draws, strict=True)])
    assert_uniform(ranks)


def test_proposals_that_miss_fail_the_checks_though_rhat_passes():
    first = hierarchy.first_stage(GROUPS, np.random.default_rng(5))
    first["g0"] = hierarchy.first_stage(GROUPS, np.random.default_rng(5), -2, 0.3)["g0"]
    step = compiled_step(first, lambda name: pm.Normal.dist(-2, 0.3) if name == "g0" else VAGUE)
    idata = pm.sample(step=step, model=step.model, **RUN)
    failures = {check.name: check.detail for check in step.check(idata).failures}
    assert {"effective_draws", "pareto_k"} <= failures.keys()
    assert all("(g0)" in detail for detail in failures.values())
    assert az.rhat(idata).mu < 1.05


def test_spawned_processes_give_the_same_draws():
    step = compiled_step(hierarchy.first_stage(GROUPS, np.random.default_rng(6)))
    short = RUN | {"draws": 30, "tune": 60, "step": step, "model": step.model}
    one, two = pm.sample(**short), pm.sample(**short | {"cores": 2, "mp_ctx": "spawn"})
    xr.testing.assert_equal(one.posterior.dataset, two.posterior.dataset)


@pytest.mark.parametrize(
    ("change", "working", "message"),
    [
        (dict, None, "working prior is unknown"),
        (dict, pm.HalfNormal.dist(1), "working prior rules out"),
        (dict, 3, "Give a distribution"),
        (lambda first: list(first.values())[1:], VAGUE, "5 groups, but .* 6 rows"),
        (lambda first: {k.upper(): v for k, v in first.items()}, VAGUE, "Label them alike"),
        (
            lambda first: first | {"g2": first["g2"].posterior.dataset[["twice"]]},
            VAGUE,
            "g2: has no draws of 'theta'",
        ),
        (lambda _: [*five_groups(np.random.default_rng(0)), None], VAGUE, "5: is not ArviZ data"),
    ],
)
def test_bad_first_stages_are_refused(change, working, message):
    first = change(hierarchy.first_stage(GROUPS, np.random.default_rng(7), draws=50))
    with hierarchy.population(NAMES) as model, pytest.raises(eb.InputError, match=message):
        eb.ProposalRecursive([model["theta"]], first, working)


def test_pareto_k_finds_a_heavy_tail_and_ignores_a_ripple():
    heavy = np.random.default_rng(8).pareto(1.0, 20_000) + 1
    assert pareto_k(heavy) == pytest.approx(1, abs=0.4)  # four standard errors
    assert pareto_k(1 + heavy / heavy.max()) < 0.1
