"""A normal hierarchy whose posterior is known, for the tests of recursive sampling.

Observations have an sd of 1 about their group's theta ~ N(mu, tau), with mu ~ N(0, 2) and tau
half normal. Given tau it is conjugate, and tau is integrated on a grid.
"""

import arviz as az
import numpy as np
import pymc as pm

from helpers import assert_mean

MU_SD = 2.0


def simulated(sizes=(1, 1, 2, 4, 8, 30), seed=1):
    rng = np.random.default_rng(seed)
    means = np.linspace(-1, 2.5, len(sizes))
    return {f"g{j}": rng.normal(means[j], 1, size) for j, size in enumerate(sizes)}


def population(names):
    with pm.Model(coords={"group": names}) as model:
        pm.Normal("theta", pm.Normal("mu", 0, MU_SD), pm.HalfNormal("tau", 1), dims="group")
    return model


def group_model(values, mean=0.0, sd=10.0):
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Data("mean", mean), pm.Data("sd", sd))
        pm.Normal("y", theta, 1, observed=pm.Data("values", values))
    return model


def exact(groups):
    """The first two moments of mu, tau and theta."""
    means = np.array([values.mean() for values in groups.values()])
    noise = np.array([1 / len(values) for values in groups.values()])
    tau = np.linspace(0, 7, 4001)[1:, None] - 7 / 8000
    total = noise + tau**2
    variance = 1 / (MU_SD**-2 + (1 / total).sum(axis=1, keepdims=True))
    mu = variance * (means / total).sum(axis=1, keepdims=True)
    log_weight = -(np.log(total) + means**2 / total).sum(axis=1, keepdims=True)
    log_weight += mu**2 / variance + np.log(variance) - tau**2
    weight = np.exp((log_weight - log_weight.max()) / 2)
    shrink = noise / total
    given = {
        "mu": (mu, variance),
        "tau": (tau, 0),
        "theta": (shrink * mu + (1 - shrink) * means, noise * (1 - shrink) + shrink**2 * variance),
    }
    return {
        name: [(weight * moment).sum(axis=0) / weight.sum() for moment in (mean, mean**2 + var)]
        for name, (mean, var) in given.items()
    }


def first_stage(groups, rng, mean=0.0, sd=10.0, draws=2000, through=lambda theta: theta):
    """Each group's exact posterior under a normal working prior, as ArviZ data."""
    results = {}
    for name, values in groups.items():
        precision = len(values) + sd**-2
        theta = rng.normal((values.sum() + mean / sd**2) / precision, precision**-0.5, (2, draws))
        results[name] = az.from_dict({"posterior": {"theta": through(theta), "twice": 2 * theta}})
    return results


def assert_exact(draws, groups, stored):
    """`draws` has mu, tau and theta. `stored` is how many draws the first stage is worth."""
    for name, moments in exact(groups).items():
        values = np.asarray(draws[name])
        values = values.reshape(*values.shape[:2], -1)
        for k in range(values.shape[2]):
            for power, moment in enumerate(moments, 1):
                one = values[..., k] ** power
                assert_mean(one, moment[k], one.std() / np.sqrt(stored), f"{name}[{k}]^{power}")
