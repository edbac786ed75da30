"""The compiled density, against the graph's."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.core.graphs import starting_point
from envbayes.models.poisson_var import simulate

CASES = {
    "gaps and covariates": {"n_basis": 3},
    "growing": {
        "n_basis": 2,
        "priors": {"transition_sd": eb.Prior("LogNormal", mu=2.5, sigma=0.1)},
    },
    "undamped": {"n_basis": 2, "limit_growth": False, "target": 2014, "hindcast": True},
    "one pattern": {"n_basis": 1, "covariates": None, "priors": {"innovation_sd": 0.2}},
    "heavy-tailed intercept": {
        "n_basis": 2,
        "priors": {"intercept": eb.Prior("StudentT", nu=3, mu=1, sigma=2)},
    },
    "fixed intercept": {"n_basis": 2, "priors": {"intercept": 1.5}},
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_and_its_gradient_are_the_graphs(case):
    example = simulate(n_sites=7, n_years=11, seed=2)
    counts = example.counts.query("time != 2012").sample(frac=0.9, random_state=1)
    model = eb.PoissonVAR(
        counts, **{"covariates": example.covariates, "target": 2019} | CASES[case]
    )
    graph, target = model.graph, model.nuts_target()
    logp = graph.compile_logp(mode=INTERPRETED)
    derived = graph.compile_fn(
        graph.replace_rvs_by_values(graph.deterministics),
        inputs=graph.value_vars,
        on_unused_input="ignore",
        mode=INTERPRETED,
    )

    def in_the_graph(position):
        """The graph's unconstrained values, but for the state, whose transform is linear."""
        values, base = target.variables(position), target.base_position(position)
        others = base[target.compiled_logp.n_latent :]
        taken_over = [rv.name for rv in graph.free_RVs if rv.name in target.compiled_logp.replaces]
        return np.concatenate([*(values[name] for name in taken_over), others], axis=None)

    gaps = []
    for position in target.centre + np.random.default_rng(1).normal(
        0, 0.5, (3, len(target.centre))
    ):
        values = target.variables(position)
        point = starting_point(graph, {rv.name: values[rv.name] for rv in graph.free_RVs})
        for variable, expected in zip(graph.deterministics, derived(point), strict=True):
            np.testing.assert_allclose(values[variable.name], expected, atol=1e-10)
        assert case != "growing" or values["damping"] < 1
        log_jacobian = np.linalg.slogdet(approx_fprime(position, in_the_graph, 1e-7))[1]
        found, grad = target(position)
        gaps.append(found - log_jacobian - logp(point))
        steps = 1e-5 * np.eye(len(position))
        slopes = [
            (target(position + step)[0] - target(position - step)[0]) / 2e-5 for step in steps
        ]
        np.testing.assert_allclose(grad, slopes, rtol=1e-4, atol=1e-3)
    assert np.ptp(gaps) < 1e-4
