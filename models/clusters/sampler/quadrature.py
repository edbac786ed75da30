"""The paper's model for each window, by quadrature, and for several that do not overlap."""

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from envbayes.data.core.errors import InputError
from envbayes.inference.core.prior_tables import dump_prior, parse_prior
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.core.support import log_density
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, interval_levels
from envbayes.inference.jobs.progress import tracked
from envbayes.models.clusters.data.windows import Cylinder, Windows, fill_cylinders
from envbayes.models.clusters.graph.likelihoods import AreaGains, Likelihood, Poisson
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.options import LOG_RISK, PLAUSIBLE_EXCESS, VAGUE_RISK_PRIORS
from envbayes.models.clusters.sampler import quadrature_kernels as kernels
from envbayes.models.clusters.sampler.statistic import GridRatio, Rule, leading_cylinders

PRIOR_GRID = np.arange(
    -kernels.PRIOR_REACH, kernels.PRIOR_REACH + 2 * kernels.PRIOR_STEP, kernels.PRIOR_STEP
)
TABLE_STEP, MAX_TABLE_RISK = 0.25, 18.0  # of the log risks at which areas' gains are tabulated
N_FINE = 2001  # log risks in one window's fine grid
N_LEADING = 3  # windows whose effect on the nuisance its grid allows for
FLOOR = -1e12  # stands in for the log of zero, which cannot be interpolated
SIDE_WORDS = ("deficit", "below"), ("excess", "above")


class WindowPosterior(NamedTuple):
    """One window's posterior on a fine grid of log risks.

    Attributes
    ----------
    cylinder
        The window.
    results
        What the scan gives for it, by the names in `quadrature_kernels.RESULTS`.
    risks, edges
        The midpoints and the edges of the grid's bins.
    cdf
        The posterior probability below each edge.
    gains
        (risk, nuisance): the log-likelihood less the null's.
    log_mass
        (risk, nuisance): that, plus the log prior of the log risk.
    """

    cylinder: Cylinder
    results: dict[str, float]
    risks: np.ndarray
    edges: np.ndarray
    cdf: np.ndarray
    gains: np.ndarray
    log_mass: np.ndarray

    def interval(self, prob: float = DEFAULT_PROB) -> tuple[float, float]:
        """The equal-tailed interval of the log risk."""
        lower, upper = np.interp(interval_levels(prob), self.cdf, self.edges).tolist()
        return lower, upper


class Quadrature:
    """The grids on which every window's posterior is integrated.

    Attributes
    ----------
    sides
        Whether low rates are looked for, and whether high ones are.
    nuisance_grid
        (4, node), with the rows that `quadrature_kernels` names.
    null_evidence, null_dic
        The log marginal likelihood and the DIC with no cluster.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        nuisance: Nuisance,
        risk_prior: PriorOrConstant,
        windows: Windows,
        intervals: np.ndarray,
        sides: tuple[bool, bool] = (False, True),
    ) -> None:
        self.likelihood = likelihood
        self.nuisance = nuisance
        self.windows = windows
        self.intervals = intervals
        self.sides = sides
        self.priors, self.bounds = tabulate_prior(risk_prior, sides)
        self.is_sought = np.where(self.bounds[:, 1] <= 0, *sides)
        self.table_risks = _table_risks(likelihood)
        self.table_grid = np.array([self.table_risks.min(initial=0), TABLE_STEP])
        shifts = [self._leading_shift()] if nuisance.is_free else []
        nodes, log_prior = nuisance.nodes(likelihood, shifts)
        null_logp = np.array([likelihood.score(0.0, node).logp for node in nodes])
        self.null_evidence = float(special.logsumexp(null_logp + log_prior))
        null_posterior = null_logp + log_prior - self.null_evidence
        self.nuisance_grid = np.array(
            [nodes, null_posterior, null_logp, nuisance.plug_in_scale(nodes)]
        )
        self.null_dic = self.joint_dic([])

    def scan(self, progressbar: bool = False) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield an interval's index, a block of windows, and their (result, window) summaries."""
        all_gains = self._area_gains(self.likelihood, self.intervals)
        steps = tracked(all_gains, "Scanning", progressbar, len(self.intervals))
        for interval, gains in enumerate(steps):
            for span, block in self.windows.blocks():
                yield interval, span, self._summarise(block, gains)

    def posterior(self, cylinder: Cylinder) -> WindowPosterior:
        """The posterior of any one set of areas and run of periods."""
        size = len(cylinder.members)
        inside = self.likelihood.subset(cylinder.members)
        area_gains = next(self._area_gains(inside, cylinder.intervals))
        # One centre, whose only kept window is the one with all of the areas.
        order = np.arange(size, dtype=np.int32)
        alone = Windows(np.array([0, size]), order, order == size - 1)
        summary = self._summarise(alone, area_gains)[:, -1].tolist()
        results = dict(zip(kernels.RESULTS, summary, strict=True))

        ends = results["log_risk"] + 12 * results["log_risk_sd"] * np.array([-1, 1])
        low, high = ends.clip(self.bounds.min(), self.bounds.max())
        edges = np.linspace(low, high, N_FINE + 1)
        risks = (edges[1:] + edges[:-1]) / 2
        gains = np.empty((N_FINE, self.nuisance_grid.shape[1]))
        cases, expected = area_gains.totals.sum(axis=0)
        table = area_gains.table.sum(axis=0, dtype=float)
        scratch = np.empty(kernels.ORDER)
        kernels.fill_gains(risks, cases, expected, table, self.table_grid, gains.ravel(), scratch)
        log_mass = gains + np.interp(risks, PRIOR_GRID, self.priors[kernels.LOG_PRIOR])[:, None]
        mass = special.softmax(log_mass + self.nuisance_grid[kernels.NULL_POSTERIOR])
        cdf = np.append(0, mass.sum(axis=1).cumsum())
        return WindowPosterior(cylinder, results, risks, edges, cdf, gains, log_mass)

    def joint_dic(self, windows: Sequence[WindowPosterior]) -> float:
        """The DIC of windows that do not overlap, and so are independent given the nuisance."""
        log_weights = self.nuisance_grid[kernels.NULL_POSTERIOR].copy()
        mean_logp = self.nuisance_grid[kernels.NULL_LOGP].copy()  # given each node
        conditional_means = []
        for window in windows:
            conditional = special.softmax(window.log_mass, axis=0)
            log_weights += special.logsumexp(window.log_mass, axis=0)
            mean_logp += (conditional * window.gains).sum(axis=0)
            conditional_means.append(window.risks @ conditional)
        weights = special.softmax(log_weights)
        cylinders = [window.cylinder for window in windows]
        means = [node_means @ weights for node_means in conditional_means]
        shift = fill_cylinders(cylinders, means, self.likelihood.cases.shape)
        plug_in = self.nuisance.plug_in(self.nuisance_grid[kernels.VALUE], weights)
        return float(2 * self.likelihood.score(shift, plug_in).logp - 4 * weights @ mean_logp)

    def _area_gains(self, likelihood: Likelihood, intervals: np.ndarray) -> Iterator[AreaGains]:
        return likelihood.area_gains(intervals, self.table_risks, self.nuisance_grid[kernels.VALUE])

    def _summarise(self, windows: Windows, gains: AreaGains) -> np.ndarray:
        return kernels.window_posteriors(
            windows.starts,
            windows.order,
            windows.kept,
            gains.totals,
            gains.table,
            self.table_grid,
            self.priors,
            self.bounds,
            self.is_sought,
            self.nuisance_grid,
            self.likelihood.nuisance_kind,
        )

    def _leading_shift(self) -> np.ndarray:
        """The log risks of the strongest windows, which move the nuisance's posterior furthest."""
        statistic = GridRatio(self.likelihood, self.nuisance, Rule(*self.sides))
        leading = leading_cylinders(statistic, self.windows, self.intervals, N_LEADING)
        cases, expected = self.likelihood.cases, self.likelihood.expected
        risks = [
            np.log((cases[cylinder.cells].sum() or 0.5) / expected[cylinder.cells].sum())
            for cylinder in leading
        ]
        return fill_cylinders(leading, risks, cases.shape)


def _table_risks(likelihood: Likelihood) -> np.ndarray:
    """They reach to where even the largest area expects no case, and the smallest a good many."""
    if isinstance(likelihood, Poisson):
        return np.empty(0)
    at_risk = likelihood.expected > 0
    low = -np.log1p(likelihood.expected.sum(axis=1).max()) - 8
    high = np.log(((likelihood.cases + 1)[at_risk] / likelihood.expected[at_risk]).max()) + 5
    return np.arange(max(low, -MAX_TABLE_RISK), np.clip(high, 6, MAX_TABLE_RISK), TABLE_STEP)


def tabulate_prior(
    prior: PriorOrConstant, sides: tuple[bool, bool]
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `priors` and `bounds` for the log risk's prior. An unusable one is refused."""
    return _tabulate_prior(json.dumps(dump_prior(prior)), sides)


@lru_cache(16)
def _tabulate_prior(prior_json: str, sides: tuple[bool, bool]) -> tuple[np.ndarray, np.ndarray]:
    prior = parse_prior(json.loads(prior_json))
    with np.errstate(all="ignore"):
        logp = np.nan_to_num(log_density(prior, PRIOR_GRID), nan=FLOOR, posinf=FLOOR, neginf=FLOOR)
    masses = [
        np.trapezoid(np.exp(logp)[sign * PRIOR_GRID >= 0], dx=kernels.PRIOR_STEP)
        for sign in (-1, 1)
    ]
    at_zero = np.exp(logp[PRIOR_GRID == 0]).sum() * kernels.PRIOR_STEP / 2  # is on neither side
    for is_sought, mass, (what, where) in zip(sides, masses, SIDE_WORDS, strict=True):
        if is_sought and (not mass - at_zero > 1e-6 or (logp > logp.max() - 2).sum() < 10):
            raise InputError(
                f"priors.{LOG_RISK}: is too narrow, or allows no {what}. Widen it {where} zero."
            )
    excess_ratio = np.full(len(logp), 1 / np.dot(sides, masses))
    if prior in VAGUE_RISK_PRIORS:
        excess_ratio = np.exp(log_density(PLAUSIBLE_EXCESS, abs(PRIOR_GRID)) - logp) / sum(sides)
    low, high = PRIOR_GRID[np.flatnonzero(logp > FLOOR)[[0, -1]]].clip(max=kernels.PRIOR_REACH)
    # A cusp, such as a Laplace prior's, would spoil the quadrature of a piece that held it.
    mode = int(logp.argmax())
    curvature = np.abs(np.diff(logp[max(mode - 6, 0) : mode + 7], 2))
    cusp = PRIOR_GRID[mode] if curvature.max() > 20 * np.median(curvature) + 1e-9 else 0
    cuts = np.unique(np.clip([low, 0, cusp, high], low, high))
    return np.array([logp, excess_ratio]), np.column_stack([cuts[:-1], cuts[1:]])
