"""The final model, of the selected clusters together: its PyMC graph and its compiled density.

With E the expected cases, and shift[a, t] = log_risk[k] inside cluster k and 0 elsewhere:

    poisson                cases ~ Poisson(E * exp(shift))
    binomial               cases ~ Binomial(N, p), logit(p) = logit(E / N) + shift
    poisson_lognormal      cases ~ Poisson(E * exp(shift + u[a])), u ~ Normal(0, tau=area_precision)
    zero_inflated_poisson  cases = 0 with probability zero_share, or else as for the poisson

The permutation model has the Poisson's graph. The area effects u are integrated out.
Cases may be fractions.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.distributions import families
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.clusters.data.areas import Areas
from envbayes.models.clusters.data.windows import Cylinder, cylinder_numbers
from envbayes.models.clusters.graph.likelihoods import (
    Binomial,
    Likelihood,
    Poisson,
    PoissonLognormal,
    ZeroInflatedPoisson,
)
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.options import LOG_RISK, PRECISION, ZERO_SHARE


def build_graph(
    areas: Areas,
    likelihood: Likelihood,
    clusters: Sequence[Cylinder],
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """The graph of the equations above."""
    labels, cases = observations(areas, likelihood)
    at_risk = likelihood.expected > 0
    coords = {"cluster": range(1, len(clusters) + 1), "observation": labels}
    with pm.Model(coords=coords, model=None) as graph:
        log_risk = add_parameter(LOG_RISK, priors[LOG_RISK], dims=("cluster",))
        shift = pt.concatenate([pt.zeros(1), log_risk])[cylinder_numbers(clusters, areas.shape)]
        family, params = likelihood.family, {}
        if isinstance(likelihood, Binomial):
            family = families.Binomial("logit")
            params["trials"] = likelihood.population[at_risk]
            predictor = special.logit(likelihood.probability[at_risk]) + shift[at_risk]
        elif isinstance(likelihood, PoissonLognormal):
            params["precision"] = add_parameter(PRECISION, priors[PRECISION])
            rows = likelihood.areas_at_risk
            predictor = pt.log((likelihood.expected[rows] * pt.exp(shift[rows])).sum(axis=1))
        else:
            predictor = likelihood.expected[at_risk] * pt.exp(shift[at_risk])
            if isinstance(likelihood, ZeroInflatedPoisson):
                params["zero_share"] = add_parameter(ZERO_SHARE, priors[ZERO_SHARE])
                predictor *= 1 - params["zero_share"]  # the family's mean counts the extra zeros
        totals = family.observe_fractional(
            "cases", predictor, params, observed=cases, dims="observation"
        )
        if isinstance(likelihood, PoissonLognormal) and areas.has_times:
            # Given an area's total, its cases are multinomial over the times.
            shares = likelihood.expected[rows] * pt.exp(shift[rows] - predictor[:, None])
            graph.add_coords({"time": areas.times})
            by_time = likelihood.cases[rows]
            joint_distribution(
                "timing",
                "Multinomial",
                [totals, shares],
                by_time.shape,
                _timing_logp,
                _draw_timing,
                observed=by_time,
                dims=("observation", "time"),
            )
    return graph


def _timing_logp(
    cases: TensorVariable, totals: TensorVariable, shares: TensorVariable
) -> TensorVariable:
    """PyMC's own Multinomial would cut fractions to whole numbers."""
    log_shares = pt.log(pt.where(cases > 0, shares, 1))
    return pt.gammaln(totals + 1).sum() + (cases * log_shares - pt.gammaln(cases + 1)).sum()


def _draw_timing(totals: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.multinomial(totals.astype(np.int64), shares / shares.sum(axis=1, keepdims=True))


def observations(areas: Areas, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """The labels and cases of the cells at risk; or of whole areas, where those have effects."""
    if isinstance(likelihood, PoissonLognormal):
        rows = likelihood.areas_at_risk
        return areas.ids[rows], likelihood.cases[rows].sum(axis=1)
    return cells_at_risk(areas, likelihood)


def cells_at_risk(areas: Areas, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """The label and the cases of each area at each time at which it could have any."""
    area, time = np.nonzero(likelihood.expected > 0)
    suffixes = np.array([f" {label}" if areas.has_times else "" for label in areas.times])
    return np.char.add(areas.ids[area], suffixes[time]), likelihood.cases[area, time]


class ClustersLogp(CompiledLogp):
    """The graph's likelihood with its gradient, in the log risks and then any nuisance."""

    def __init__(
        self, likelihood: Likelihood, nuisance: Nuisance, clusters: Sequence[Cylinder]
    ) -> None:
        super().__init__(["cases"], [LOG_RISK, nuisance.name] if nuisance.name else [LOG_RISK])
        self.n_clusters = len(clusters)
        self.nuisance = nuisance
        numbers = cylinder_numbers(clusters, likelihood.cases.shape)
        if isinstance(likelihood, Poisson):  # a cluster's totals are sufficient
            cases, expected = (
                np.bincount(numbers.ravel(), values.ravel())[1:, None]
                for values in (likelihood.cases, likelihood.expected)
            )
            likelihood, numbers = Poisson(cases, expected), np.arange(1, len(cases) + 1)[:, None]
        # Areas outside every cluster matter only to a free nuisance.
        needed = np.flatnonzero(numbers.any(axis=1) | nuisance.is_free)
        self.likelihood = likelihood.subset(needed)
        self.cluster_of_cell = numbers[needed]

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        shift = np.append(0, params[: self.n_clusters])[self.cluster_of_cell]
        value = self.nuisance.unconstrained(params[-1]) if self.nuisance.name else 0.0
        logp, grad_shift, grad_nuisance = self.likelihood.score(shift, value)
        grad_params = np.bincount(self.cluster_of_cell.ravel(), grad_shift.ravel())[1:]
        if self.nuisance.name:
            grad_params = np.append(grad_params, grad_nuisance / self.nuisance.jacobian(value))
        return logp, np.empty(0), grad_params
