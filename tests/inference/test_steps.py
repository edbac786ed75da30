import itertools
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import envbayes as eb
from envbayes.inference.steps import (
    CompiledLogp,
    ElementSlice,
    GridGibbs,
    ScalarMetropolis,
    ScalarSlice,
)
from helpers import assert_mean, assert_uniform, rank, replicate_counts

RUN = {"tune": 200, "chains": 2, "cores": 1, "quiet": True, "random_seed": 1}
RUN |= {"compute_convergence_checks": False}
P = [0.2, 0.5, 0.3]


def tied_model():
    with pm.Model() as model:
        a = pm.DiscreteUniform("a", 2, 5)
        b = pm.Categorical("b", P)
        flags = pm.Bernoulli("flags", 0.3, shape=2)
        pm.Normal("y", a + 2 * b + flags[0] - 2 * flags[1], 1.0, observed=5.5)
    return model


def tied_posterior():
    cells = np.array(list(itertools.product(range(2, 6), range(3), range(2), range(2))))
    a, b, first, second = cells.T
    logp = np.log(P)[b] + stats.bernoulli.logpmf(cells[:, 2:], 0.3).sum(axis=1)
    return cells, special.softmax(logp + stats.norm.logpdf(5.5, a + 2 * b + first - 2 * second))


def test_grid_weights_are_the_exact_conditional():
    with tied_model() as model:
        step = GridGibbs([model["a"], model["b"], model["flags"]])
    found = special.softmax(step.log_weights(model.initial_point()))
    np.testing.assert_allclose(found.ravel(), tied_posterior()[1], rtol=1e-6)


@pytest.mark.parametrize("joint", [True, False])
def test_grid_draws_match_enumeration(joint):
    with tied_model() as model:
        posterior = pm.sample(3000, step=GridGibbs(model.free_RVs, joint=joint), **RUN).posterior
    cells, probability = tied_posterior()
    a, b, flags = (posterior[name].values for name in ("a", "b", "flags"))
    for n, draws in enumerate([a, b, flags[..., 0], flags[..., 1]]):
        assert_mean(draws, probability @ cells[:, n])
    assert_mean(a * b, probability @ (cells[:, 0] * cells[:, 1]))


def test_a_compiled_logp_replaces_its_term_in_any_order_of_inputs():
    with pm.Model() as model:
        a, b = pm.Binomial("a", 3, 0.2), pm.DiscreteUniform("b", 0, 1)
        pm.Potential("costly", -((a - 2 * b) ** 2))
        fast = CompiledLogp(["costly"], ["b", "a"], lambda b, a: -((a - 2 * b[:, None]) ** 2))
        steps = GridGibbs([a, b]), GridGibbs([a, b], compiled_logp=fast)
    np.testing.assert_allclose(*(step.log_weights(model.initial_point()) for step in steps))


def test_grids_are_found_or_asked_for():
    with pm.Model():
        free, real = pm.Poisson("free", 3), pm.Normal("real")
        cut = pm.Truncated("cut", pm.Poisson.dist(3), lower=1, upper=4)
        below = pm.DiscreteUniform("below", 0, cut)
        assert GridGibbs([cut]).grids["cut"].tolist() == [1, 2, 3, 4]
        assert GridGibbs([free], grids={"free": range(9)}).grids["free"].max() == 8
        for variable in (free, below):
            with pytest.raises(eb.InputError, match="Give GridGibbs its grid"):
                GridGibbs([variable])
        with pytest.raises(eb.InputError, match="is continuous"):
            GridGibbs([real])
        with pytest.raises(eb.InputError, match="joint=False"):
            GridGibbs([pm.Bernoulli("many", 0.5, shape=40)])


def test_grid_gibbs_works_beside_nuts():
    with pm.Model():
        which = pm.Bernoulli("which", 0.3)
        pm.Normal("y", pm.Normal("x", which), observed=1.5)
        posterior = pm.sample(1500, step=eb.GridGibbs([which]), **RUN).posterior
    weights = np.array([0.7, 0.3]) * stats.norm.pdf(1.5, [0, 1], np.sqrt(2))
    assert_mean(posterior["which"], weights[1] / weights.sum())


@pytest.mark.parametrize("step", [ScalarSlice, ScalarMetropolis, ElementSlice])
def test_scalar_steps_match_a_conjugate_posterior(step):
    with pm.Model():
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("y", rate, observed=[0, 1])
        draws = pm.sample(4000, step=step([rate]), **RUN).posterior["rate"]
    assert_mean(draws, 3 / 3)
    assert_mean(draws**2, 3 * 4 / 3**2)


@replicate_counts()
@pytest.mark.parametrize("scalar_step", [ScalarSlice, ScalarMetropolis])
def test_calibration_on_a_change_point_model(scalar_step, replicates):
    rng, times = np.random.default_rng(2), np.arange(8)
    with pm.Model() as model:
        when, rate = pm.DiscreteUniform("when", 1, 7), pm.Gamma("rate", 3, 1)
        data = pm.Data("data", np.zeros(8, dtype=int))
        pm.Poisson("y", pm.math.switch(times < when, 2, rate), observed=data)
        step = pm.step_methods.CompoundStep([GridGibbs([when]), scalar_step([rate])])
    start, ranks = model.initial_point(), []
    for _ in range(replicates):
        truth = rng.integers(1, 8), rng.gamma(3)
        data.set_value(rng.poisson(np.where(times < truth[0], 2, truth[1])).astype(data.dtype))
        step.setup_chain(rng, 30, 150)
        point, draws = start, []
        for n in range(180):
            if n == 30:
                step.stop_tuning()
            point, _ = step.step(point)
            draws.append((point["when"], np.exp(point["rate_log__"])))
        kept = np.array(draws[39::10]).T
        ranks.append([rank(*pair, rng) for pair in zip(truth, kept, strict=True)])
    assert_uniform(ranks)


def unbounded_count(with_rate):
    with pm.Model() as model:
        count = pm.Poisson("count", pm.Gamma("rate", 400, 20) if with_rate else 20)
        pm.Normal("y", count, 5, observed=22)
    return model, count


def test_a_grid_that_cuts_off_mass_warns_of_its_share():
    model, count = unbounded_count(with_rate=False)
    values = np.arange(200)
    mass = stats.poisson.pmf(values, 20) * stats.norm.pdf(22, values, 5)
    with model, pytest.warns(match=rf"'count', from 0 to 22.*{mass[23:].sum() / mass.sum():.0%}"):
        GridGibbs([count], grids={"count": range(23)})
    with model, warnings.catch_warnings(action="error", category=UserWarning):
        GridGibbs([count], grids={"count": range(60)})


@pytest.mark.slow
def test_a_grid_is_judged_by_the_chain_where_other_variables_vary():
    model, count = unbounded_count(with_rate=True)
    with model, pytest.warns(match="'count', from 0 to 22, cuts off"):
        steps = [GridGibbs([count], grids={"count": range(23)}), ScalarSlice([model["rate"]])]
        pm.sample(100, step=steps, **RUN)
