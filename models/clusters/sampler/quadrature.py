"""The paper's model for each window, by quadrature, and for several that do not overlap."""

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from envbayes.data.core.errors import InputError
from envbayes.inference.core.priors import Prior, dump_prior, parse_prior
from envbayes.inference.core.support import log_density
from envbayes.inference.jobs.progress import tracked
from envbayes.models.clusters.data.windows import Cylinder, Windows, shift_of
from envbayes.models.clusters.graph.likelihoods import Likelihood, Poisson
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.options import PARAMETERS, PLAUSIBLE_EXCESS, RISK
from envbayes.models.clusters.sampler import quadrature_kernels as kernels
from envbayes.models.clusters.sampler.statistic import Gains, leading

RESULTS = ("dic", "log_bayes_factor", "log_risk", "log_risk_sd", "prob_no_excess", "log_excess")
PRIOR_GRID = np.arange(-kernels.REACH, kernels.REACH + 2 * kernels.PRIOR_STEP, kernels.PRIOR_STEP)
TABLE_STEP, WIDEST_TABLE = 0.25, 18.0
N_FINE, N_LEADING = 2001, 3
FLOOR = -1e12  # stands in for the log of zero, which cannot be interpolated


class Fine(NamedTuple):
    """One window on a fine grid of log risks, with (risk, nuisance) gains and log masses."""

    cylinder: Cylinder
    results: dict[str, float]
    risks: np.ndarray
    gains: np.ndarray
    log_mass: np.ndarray


class Scan:
    """`nuisances` is a grid, with the rows that `kernels.posteriors` describes."""

    def __init__(
        self,
        likelihood: Likelihood,
        nuisance: Nuisance,
        prior: Prior,
        windows: Windows,
        intervals: np.ndarray,
    ) -> None:
        self.likelihood, self.nuisance = likelihood, nuisance
        self.windows, self.intervals = windows, intervals
        self.priors, self.bounds = prior_tables(json.dumps(dump_prior(prior)))
        self.risks = np.empty(0) if isinstance(likelihood, Poisson) else _table_risks(likelihood)
        self.grid = np.array([self.risks.min(initial=0), TABLE_STEP])
        nodes, log_prior = nuisance.nodes(
            likelihood, self._strong_shifts() if nuisance.free else []
        )
        fit = np.array([likelihood.score(0.0, one)[0] for one in nodes])
        self.null_evidence = float(special.logsumexp(fit + log_prior))
        self.nuisances = np.array(
            [nodes, fit + log_prior - self.null_evidence, fit, nuisance.scale(nodes)]
        )
        self.null_dic = self.joint_dic([])

    def results(self, progressbar: bool = False) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each interval's number with a run of windows, and the rows of `RESULTS` for them."""
        parts = self.likelihood.parts(self.intervals, self.risks, self.nuisances[0])
        for number, part in enumerate(tracked(parts, "Scanning", progressbar, len(self.intervals))):
            first = 0
            for block in self.windows.blocks():
                yield (
                    number,
                    slice(first, first := first + len(block.order)),
                    self._run(block, *part),
                )

    def fine(self, cylinder: Cylinder) -> Fine:
        own, size = self.likelihood.only(cylinder.members), len(cylinder.members)
        totals, table = next(own.parts(np.array([cylinder[1:]]), self.risks, self.nuisances[0]))
        alone = Windows(
            np.array([0, size]), np.arange(size, dtype=np.int32), np.arange(size) == size - 1
        )
        results = dict(zip(RESULTS, self._run(alone, totals, table)[:, -1].tolist(), strict=True))
        reach = results["log_risk"] + 12 * results["log_risk_sd"] * np.array([-1, 1])
        low, high = reach.clip(self.bounds.min(), self.bounds.max())
        edges = np.linspace(low, high, N_FINE + 1)
        risks, gains = (edges[1:] + edges[:-1]) / 2, np.empty((N_FINE, self.nuisances.shape[1]))
        summed = *totals.sum(axis=0), table.sum(axis=0, dtype=float)
        kernels.gains(risks, *summed, self.grid, gains.ravel(), np.empty(kernels.ORDER))
        log_mass = gains + np.interp(risks, PRIOR_GRID, self.priors[0])[:, None]
        below = special.softmax(log_mass + self.nuisances[1]).sum(axis=1).cumsum()
        ends = np.interp([0.025, 0.975], np.append(0, below), edges).tolist()
        results |= zip(("log_risk_lower", "log_risk_upper"), ends, strict=True)
        return Fine(cylinder, results, risks, gains, log_mass)

    def joint_dic(self, windows: Sequence[Fine]) -> float:
        """Given the nuisance, windows that do not overlap are independent."""
        nodes, log_shares, fit = self.nuisances[:3].copy()
        given = [special.softmax(one.log_mass, axis=0) for one in windows]
        for one, mass in zip(windows, given, strict=True):
            log_shares += special.logsumexp(one.log_mass, axis=0)
            fit += (mass * one.gains).sum(axis=0)
        shares = special.softmax(log_shares)
        means = [one.risks @ mass @ shares for one, mass in zip(windows, given, strict=True)]
        shift = shift_of([one.cylinder for one in windows], means, self.likelihood.cases.shape)
        at_mean = self.likelihood.score(shift, self.nuisance.typical(nodes, shares))[0]
        return float(2 * at_mean - 4 * shares @ fit)

    def _run(self, windows: Windows, totals: np.ndarray, table: np.ndarray) -> np.ndarray:
        shared = self.grid, self.priors, self.bounds, self.nuisances, self.likelihood.kind
        return kernels.posteriors(
            windows.starts, windows.order, windows.kept, totals, table, *shared
        )

    def _strong_shifts(self) -> list[np.ndarray]:
        """The log risks of the strongest windows, which move the nuisance's posterior furthest."""
        statistic = Gains(self.likelihood, self.nuisance)
        found = leading(statistic, self.windows, self.intervals, N_LEADING)
        cases, expected = self.likelihood.cases, self.likelihood.expected
        risks = [np.log(cases[one.cells].sum() / expected[one.cells].sum()) for one in found]
        return [shift_of(found, risks, cases.shape)]


def _table_risks(likelihood: Likelihood) -> np.ndarray:
    """They reach to where even the largest area expects no case, and the smallest a good many."""
    used = likelihood.expected > 0
    low = -np.log1p(likelihood.expected.sum(axis=1).max()) - 8
    high = np.log(((likelihood.cases + 1)[used] / likelihood.expected[used]).max()) + 5
    return np.arange(max(low, -WIDEST_TABLE), np.clip(high, 6, WIDEST_TABLE), TABLE_STEP)


@lru_cache(16)
def prior_tables(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `priors` and `bounds`. The second prior is that of a cluster's excess."""
    prior = parse_prior(json.loads(text))
    with np.errstate(all="ignore"):
        logp = np.nan_to_num(log_density(prior, PRIOR_GRID), nan=FLOOR, posinf=FLOOR, neginf=FLOOR)
    density, positive = np.exp(logp), PRIOR_GRID >= 0
    if (
        not (excess := np.trapezoid(density[positive], dx=kernels.PRIOR_STEP)) > 1e-6
        or (logp > logp.max() - 2).sum() < 10
    ):
        raise InputError(f"priors.{RISK}: is too narrow, or allows no excess. Widen it above zero.")
    low, high = PRIOR_GRID[np.flatnonzero(logp > FLOOR)[[0, -1]]].clip(max=kernels.REACH)
    second = positive / excess
    if prior == PARAMETERS[RISK].default:
        second = np.exp(log_density(PLAUSIBLE_EXCESS, PRIOR_GRID) - logp)
    # A cusp, such as a Laplace prior's, would spoil the quadrature of a piece that held it.
    mode = int(logp.argmax())
    bends = np.abs(np.diff(logp[max(mode - 6, 0) : mode + 7], 2))
    cusp = PRIOR_GRID[mode] if bends.max() > 20 * np.median(bends) + 1e-9 else 0
    cuts = np.unique(np.clip([low, 0, cusp, high], low, high))
    return np.array([logp, second]), np.column_stack([cuts[:-1], cuts[1:]])
