"""The final model, as a PyMC graph and in NumPy. docs/clusters.md has the equations.

Cases may be fractions, which PyMC's own count distributions would cut to whole numbers.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.distributions.lognormal import poisson_lognormal_counts
from envbayes.inference.distributions.poisson import draw_poisson
from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.clusters.data.areas import Areas
from envbayes.models.clusters.data.windows import Cylinder, shift_of
from envbayes.models.clusters.graph.likelihoods import Binomial, Likelihood, PoissonLognormal
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.options import PRECISION, RISK, ZEROS


def build(
    areas: Areas,
    data: Likelihood,
    clusters: Sequence[Cylinder],
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    numbers = range(1, len(clusters) + 1)
    member, used = shift_of(clusters, numbers, areas.shape).astype(int), data.expected > 0
    labels, cases = observations(areas, data)
    with pm.Model(coords={"cluster": numbers, "observation": labels}, model=None) as model:
        risk = add_parameter(RISK, priors[RISK], dims=("cluster",))
        shift = pt.concatenate([pt.zeros(1), risk])[member]
        observed = {"observed": cases, "dims": "observation", "dtype": "float64"}
        if isinstance(data, Binomial):
            odds = special.logit(data.chance[used]) + shift[used]
            pm.CustomDist(
                "cases", data.trials[used], odds, logp=_binomial, random=_draw_binomial, **observed
            )
        elif isinstance(data, PoissonLognormal):
            sd = add_parameter(PRECISION, priors[PRECISION]) ** -0.5
            mean = data.expected[data.used] * pt.exp(shift[data.used])
            total = pt.log(mean.sum(axis=1))
            poisson_lognormal_counts("cases", total, sd, **observed)
            if areas.timed:  # given an area's total, its cases are multinomial over the times
                pm.Potential("timing", (data.cases * shift).sum() - (cases * total).sum())
        else:
            zeros = add_parameter(ZEROS, priors[ZEROS]) if ZEROS in priors else 0.0
            mean = data.expected[used] * pt.exp(shift[used])
            pm.CustomDist("cases", mean, zeros, logp=_poisson, random=_draw_poisson, **observed)
    return model


def observations(areas: Areas, data: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """The labels and cases of the cells at risk; or of whole areas, where those have effects."""
    if isinstance(data, PoissonLognormal):
        return areas.ids[data.used], data.cases[data.used].sum(axis=1)
    area, time = np.nonzero(data.expected > 0)
    times = np.array([f" {one}" * areas.timed for one in areas.times])
    return np.char.add(areas.ids[area], times[time]), data.cases[area, time]


def _poisson(cases: Any, mean: Any, zeros: Any) -> Any:
    plain = cases * pt.log(mean) - mean - pt.gammaln(cases + 1) + pt.log1p(-zeros)
    return pt.where(cases > 0, plain, pt.logaddexp(pt.log(zeros), plain))


def _binomial(cases: Any, trials: Any, odds: Any) -> Any:
    ways = pt.gammaln(trials + 1) - pt.gammaln(cases + 1) - pt.gammaln(trials - cases + 1)
    return ways + cases * odds - trials * pt.softplus(odds)


def _draw_poisson(mean: Any, zeros: Any, rng: np.random.Generator, size: Any = None) -> Any:
    present = rng.random(size or mean.shape) >= zeros
    return draw_poisson(mean * present, rng).astype(float)


def _draw_binomial(trials: Any, odds: Any, rng: np.random.Generator, size: Any = None) -> Any:
    return rng.binomial(trials.astype(np.int64), special.expit(odds), size).astype(float)


class FinalLikelihood(CompiledLogp):
    """The graph's likelihood with its gradient, in the log risks and then any nuisance."""

    def __init__(self, data: Likelihood, nuisance: Nuisance, clusters: Sequence[Cylinder]) -> None:
        super().__init__(["cases"], [RISK, data.nuisance] if data.nuisance else [RISK])
        self.count, self.nuisance = len(clusters), nuisance
        member = shift_of(clusters, range(1, self.count + 1), data.cases.shape).astype(int)
        # Other areas matter only to a nuisance.
        needed = np.flatnonzero(member.any(axis=1) | nuisance.free)
        self.data, self.member = data.only(needed), member[needed]

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        shift = np.append(0, params[: self.count])[self.member]
        value = self.nuisance.of(params[-1]) if self.data.nuisance else 0.0
        logp, grad_shift, grad_value = self.data.score(shift, value)
        grad_params = np.bincount(self.member.ravel(), grad_shift.ravel())[1:]
        if self.data.nuisance:
            grad_params = np.append(grad_params, grad_value / self.data.natural(value)[1])
        return logp, np.empty(0), grad_params
