"""The compiled density on which NUTS samples all the groups at once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.inference.logp.target import Target
from envbayes.models.grouped.data.baselines import working_values
from envbayes.models.grouped.data.build import GroupedData
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Groups
from envbayes.models.grouped.graph.likelihood import FAMILY_CODES, kernel_table
from envbayes.models.grouped.options import LOG_DISPERSION
from envbayes.models.grouped.sampler import kernels
from envbayes.models.grouped.sampler.decorrelation import Decorrelation


def joint_target(graph: pm.Model, data: GroupedData, baselines: xr.Dataset) -> Target:
    """The joint graph's density, with chains that start near the plain GLMs' estimates."""
    layout = data.layout
    start = {"population_mean": baselines.ungrouped.sel(term=list(layout.pooled)).to_numpy()}
    if layout.shared:
        start["shared"] = baselines.ungrouped.sel(term=list(layout.shared)).to_numpy()
    if layout.unpooled:
        start["unpooled"] = baselines.alone.sel(term=list(layout.unpooled)).to_numpy()
    density = HierarchyLogp(data.groups, layout, baselines)
    target = Target(graph, density, start, adaptation="diag")
    return target.reparameterised(
        Decorrelation.fitted(target, layout, data.scales, density.information)
    )


class _Point(NamedTuple):
    """What the kernels take at one position, with the `sd` and `correlation` behind `precision`."""

    latent: np.ndarray
    terms: np.ndarray
    dispersion: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    precision: np.ndarray
    sd: np.ndarray
    correlation: np.ndarray


class HierarchyLogp(CompiledLogp):
    """The density of `pooled` and `response`.

    Each group's pooled terms are whitened by a normal approximation of their posterior, given all
    the other parameters. That is centred for a group with much data and non-centred for one with
    little, and it follows the shared terms and the dispersion. So NUTS meets neither a funnel nor a
    ridge. The approximation sets only the coordinates, not the posterior.

    Parameters
    ----------
    groups, layout
        The rows and the terms.
    baselines
        The plain GLMs, about whose estimates each group's likelihood is approximated.

    Attributes
    ----------
    information
        Each group's Fisher information there, (group, term, term).
    """

    def __init__(self, groups: Groups, layout: Layout, baselines: xr.Dataset) -> None:
        self.layout, self.n_groups = layout, len(groups)
        n_pooled = len(layout.pooled)
        sizes = {
            "population_mean": n_pooled,
            "population_sd": n_pooled,
            "population_correlation": len(layout.pairs),
            "unpooled": len(groups) * len(layout.unpooled),
            "shared": len(layout.shared),
            "dispersion": 0,
        }
        if layout.has_unpooled_dispersion:
            sizes["dispersion"] = 1 if layout.shares_dispersion else len(groups)
        super().__init__(["pooled", "response"], [name for name in sizes if sizes[name]])
        ends = np.cumsum([*sizes.values()])
        self.slices = {
            name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        self.n_latent = len(groups) * n_pooled
        self.n_whitened = len(layout.columns(layout.pooled))
        self.pairs = np.triu_indices(n_pooled if layout.correlated else 0, 1)

        # A row's information falls as 1 / (poisson_variance + dispersion^2).
        self.poisson_variance = np.zeros(len(groups))
        self.has_size = "size" in layout.distribution.parameters
        if self.has_size:
            self.poisson_variance = 1 / np.array([r.response.mean() + 0.1 for r in groups.values()])
            self.counts = _DistinctCounts.of(groups)
        alone = baselines.sel(term=LOG_DISPERSION)
        self.log_dispersion = alone.alone.to_numpy()
        self.log_dispersion_precision = alone.alone_sd.to_numpy() ** -2
        dispersions = np.exp(self.log_dispersion * layout.dispersed)
        estimates = baselines.alone.sel(term=list(layout.terms)).to_numpy()
        linear, self.information = _expansions(groups, layout, estimates, dispersions)
        self.tables = _tables(groups, layout, linear, self.information, self._weight(dispersions))

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        layout, n_pooled = self.layout, len(self.layout.pooled)
        try:
            point = self._point(latent, params)
        except np.linalg.LinAlgError:  # a correlation has rounded to one
            return -np.inf, np.zeros(len(latent)), np.zeros(len(params))
        dispersion, sd = point.dispersion, point.sd
        shape = dispersion**-2 if self.has_size else dispersion
        logp, grad = kernels.hierarchy_logp(
            self.tables, point.latent, point.terms, shape, point.weight, point.mean, point.precision
        )
        grad_params, slices = np.zeros(len(params)), self.slices
        grad_latent, grad_mean = grad.latent, grad.mean

        # The population's determinant, and the gradient in its covariance.
        logp -= self.n_groups * np.log(sd).sum()
        grad_cov = -point.precision @ (grad.precision + grad.precision.T) @ point.precision
        grad_cov -= self.n_groups * point.precision
        grad_sd = grad_cov * point.correlation @ sd
        if layout.correlated:
            logp -= self.n_groups * np.log(np.linalg.det(point.correlation)) / 2
            grad_params[slices["population_correlation"]] = (grad_cov * sd * sd[:, None])[
                self.pairs
            ]

        if layout.dispersed:
            grad_dispersion = grad.shape
            if self.has_size:
                size_logp, grad_size = self.counts.size_terms(shape)
                logp += size_logp
                grad_dispersion = -2 * (grad.shape + grad_size) * shape / dispersion
            grad_dispersion -= 2 * grad.weight * point.weight**2 * dispersion
            if layout.pools_dispersion:
                grad_log = grad.terms[:, n_pooled - 1] + grad_dispersion * dispersion
                centre, scale = self._dispersion_coordinates(point.mean[-1], sd[-1])
                z = latent[n_pooled - 1 :: n_pooled]
                logp += np.log(scale).sum()
                grad_latent = np.column_stack([grad_latent, grad_log * scale])
                prior_share = (scale / sd[-1]) ** 2
                grad_mean[-1] += grad_log @ prior_share
                moved = 2 * (centre - point.mean[-1]) + z * scale
                grad_sd[-1] += (grad_log * moved + 1) @ prior_share / sd[-1]
            elif layout.shares_dispersion:
                grad_params[slices["dispersion"]] = grad_dispersion.sum()
            else:
                grad_params[slices["dispersion"]] = grad_dispersion

        n_own = n_pooled + len(layout.unpooled)
        grad_params[slices["population_mean"]] = grad_mean
        grad_params[slices["population_sd"]] = grad_sd
        grad_params[slices["unpooled"]] = grad.terms[:, n_pooled:n_own].ravel()
        grad_params[slices["shared"]] = grad.terms[:, n_own:].sum(axis=0)
        return logp, grad_latent.ravel(), grad_params

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        point = self._point(latent, params)
        kernels.whiten(
            self.tables, point.latent, point.terms, point.weight, point.mean, point.precision
        )
        return {"pooled": point.terms[:, : len(self.layout.pooled)]}

    def _point(self, latent: np.ndarray, params: np.ndarray) -> _Point:
        layout, slices = self.layout, self.slices
        mean, sd = params[slices["population_mean"]], params[slices["population_sd"]]
        correlation = inverse = np.eye(len(sd))
        if layout.correlated:
            correlation[self.pairs] = params[slices["population_correlation"]]
            correlation.T[self.pairs] = correlation[self.pairs]
            inverse = np.linalg.inv(correlation)

        latent = latent.reshape(self.n_groups, len(sd))
        n_own = len(sd) + len(layout.unpooled)
        terms = np.empty((self.n_groups, n_own + len(layout.shared)))
        terms[:, len(sd) : n_own] = params[slices["unpooled"]].reshape(self.n_groups, -1)
        terms[:, n_own:] = params[slices["shared"]]
        dispersion = np.ones(self.n_groups)
        if layout.pools_dispersion:
            centre, scale = self._dispersion_coordinates(mean[-1], sd[-1])
            terms[:, len(sd) - 1] = centre + scale * latent[:, -1]
            dispersion = np.exp(terms[:, len(sd) - 1])
        elif layout.dispersed:
            dispersion *= params[slices["dispersion"]]
        whitened = np.ascontiguousarray(latent[:, : self.n_whitened])
        weight, precision = self._weight(dispersion), inverse / sd / sd[:, None]
        return _Point(whitened, terms, dispersion, weight, mean, precision, sd, correlation)

    def _dispersion_coordinates(self, mean: float, sd: float) -> tuple[np.ndarray, np.ndarray]:
        """The centre and scale of each group's pooled log dispersion, which is whitened first."""
        precision = self.log_dispersion_precision + sd**-2
        data_share = self.log_dispersion_precision / precision
        return mean + (self.log_dispersion - mean) * data_share, precision**-0.5

    def _weight(self, dispersion: np.ndarray) -> np.ndarray:
        return 1 / (self.poisson_variance + dispersion**2)


def _expansions(
    groups: Groups, layout: Layout, estimates: np.ndarray, dispersions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Near its estimates, a group's score is linear - information @ coefficients. Returns both."""
    linear, information = [], []
    for rows, estimate, dispersion in zip(groups.values(), estimates, dispersions, strict=True):
        fitted = rows.design @ estimate
        weight, score = working_values(rows, layout, fitted + rows.offset, dispersion)
        linear.append(rows.design.T @ (weight * fitted + score))
        information.append(rows.design.T * weight @ rows.design)
    return np.array(linear), np.array(information)


def _tables(
    groups: Groups, layout: Layout, linear: np.ndarray, information: np.ndarray, weight: np.ndarray
) -> kernels.GroupTables:
    """The kernel's data, from expansions that were made at the groups' `weight`."""
    whitened = layout.columns(layout.pooled)
    curvature = np.zeros((len(groups), len(whitened), len(layout.terms) + layout.pools_dispersion))
    curvature[..., layout.order] = information[:, whitened] / weight[:, None, None]
    tables = [kernel_table(rows).ravel() for rows in groups.values()]
    return kernels.GroupTables(
        family=FAMILY_CODES[layout.family],
        values=np.concatenate(tables),
        ends=np.cumsum([len(table) for table in tables]),
        order=np.array(layout.order),
        linear=np.ascontiguousarray(linear[:, whitened] / weight[:, None]),
        curvature=curvature,
    )


class _DistinctCounts(NamedTuple):
    """Each count, or `value`, that a `group` has, with its `repeats`. Gamma functions are slow."""

    group: np.ndarray
    value: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, groups: Groups) -> "_DistinctCounts":
        parts = [np.unique(rows.response, return_counts=True) for rows in groups.values()]
        group = np.repeat(np.arange(len(parts)), [len(count) for count, _ in parts])
        return cls(group, *map(np.concatenate, zip(*parts, strict=True)))

    def size_terms(self, sizes: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative binomial's terms that the kernel leaves out, and their gradient by group."""
        size, count = sizes[self.group], self.value
        logp = special.gammaln(count + size) - special.gammaln(size) - count * np.log(size)
        grad = special.digamma(count + size) - special.digamma(size) - count / size
        return self.repeats @ logp, np.bincount(self.group, self.repeats * grad)
