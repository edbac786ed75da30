"""The proofs of the change points' sampler."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import envbayes as eb
from envbayes.models.changepoint.graph.changes import build_change_graph
from envbayes.models.changepoint.sampler.change_sampler import ChangeSampler
from helpers import assert_mean, assert_uniform, rank

pytestmark = pytest.mark.slow

PERIODS = pd.DataFrame(
    {"season": pd.Categorical([*"ababb"]), "number": [0, 1, 2, 3, 5]}, [*"vwxyz"]
)
COVARIANCE = 0.02 * np.eye(5) + 0.005
CHANGES = {
    "change_probability": eb.Prior("Beta", alpha=2, beta=6),
    "odd_season_probability": 0.1,
    "shift_sd": 0.8,
    "drift_sd": eb.Prior("HalfNormal", sigma=0.2),
    "drift_correlation": 0.6,
}


def test_change_points_match_enumeration_over_their_graph():
    difference = np.array([-0.4, -0.3, 0.1, 0.4, 0.3])
    series = ChangeSampler(difference, COVARIANCE, PERIODS, 2.0, 0.5)
    model = build_change_graph(difference, COVARIANCE, PERIODS, 2.0, 0.5, CHANGES)
    on_graph = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    states = np.array([*itertools.product([False, True], repeat=9)])
    sds = stats.halfnorm(scale=0.2).ppf((np.arange(30) + 0.5) / 30)
    evidence = np.array(
        [[series.log_evidence(on, np.array([0, 0, 0.8, sd, 0.6])) for sd in sds] for on in states]
    )
    for n, k in [(0, 3), (77, 20), (300, 9)]:
        point = {
            "change": states[n, :4] * 1,
            "odd": states[n, 4:] * 1,
            "drift_sd_log__": np.log(sds[k]),
        }
        expected = on_graph(point | {"change_probability_logodds__": 0.0})
        assert evidence[n, k] - 2.5 * np.log(2 * np.pi) == pytest.approx(expected)

    steps, odd = states[:, :4].sum(axis=1), states[:, 4:].sum(axis=1)
    prior = stats.betabinom(4, 2, 6).pmf(steps) / np.array([1, 4, 6, 4, 1])[steps] / 9.0**odd
    weights = prior[:, None] * np.exp(evidence)
    weights /= weights.sum()
    values, _, sizes = series.run_chain(CHANGES, 4000, 1)
    for k, exact in enumerate(weights.sum(axis=1) @ states):
        assert_mean(sizes[:, k] != 0, exact, label=k)
    assert_mean(values[:, 3], weights.sum(axis=0) @ sds, 0.001)
    assert_mean(values[:, 0], weights.sum(axis=1) @ (2 + steps) / 12)


@pytest.mark.validation
def test_change_points_are_calibrated():
    rng, ranks, number = np.random.default_rng(4), [], PERIODS.number.to_numpy()
    for seed in range(200):
        probability, sd, baseline = rng.beta(2, 6), abs(rng.normal(0, 0.2)), rng.normal(0, 2, 2)
        sizes = rng.normal(0, 0.8, 9) * (rng.random(9) < np.repeat([probability, 0.1], [4, 5]))
        noise = COVARIANCE + sd**2 * 0.6 ** abs(number - number[:, None])
        sums = sizes + rng.normal(0, 0.5, 9) * (sizes != 0)
        mean = baseline[PERIODS.season.cat.codes] + np.append(0, sums[:4].cumsum()) + sums[4:]
        series = ChangeSampler(rng.multivariate_normal(mean, noise), COVARIANCE, PERIODS, 2.0, 0.5)
        values, baselines, drawn = (part[::3] for part in series.run_chain(CHANGES, 90, seed))
        pairs = [(probability, values[:, 0]), (sd, values[:, 3]), (baseline[0], baselines[:, 0])]
        ranks.append([rank(*pair, rng) for pair in [*pairs, (sizes[1], drawn[:, 1])]])
    assert_uniform(ranks)
