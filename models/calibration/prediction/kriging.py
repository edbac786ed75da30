"""The readings' predictive distribution at any places and times.

It is normal on the transformed scale, and `moments` is (2, ...): its mean and its variance.
"""

from abc import ABC, abstractmethod
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.models.calibration.graph import kernels
from envbayes.models.calibration.graph.likelihood import Covariance
from envbayes.models.calibration.graph.readings import Readings, regressors
from envbayes.models.calibration.graph.residuals import IndependentResiduals
from envbayes.models.calibration.options import FIELD, RESIDUAL

CHUNK = 2_000_000  # numbers in a working array


class Targets(NamedTuple):
    """Places and times to predict, with their ties to the fitted sites.

    Each field at a place is a weighted sum of those at the sites, plus an independent part.
    """

    times: np.ndarray
    basis: np.ndarray  # (time, field)
    design: np.ndarray  # (coefficient, time, place)
    same_site: np.ndarray  # (site, place)
    field_weights: np.ndarray  # (field, site, place)
    field_variance: np.ndarray  # (field, place): of the independent part
    field_means: np.ndarray  # (field, place): the posterior's, with the site terms
    residual_cov: np.ndarray  # (site, place), without any nugget
    residual_variance: np.ndarray  # (place,), with it


class Kriging(ABC):
    """The predictive distribution at one set of parameters.

    Parameters
    ----------
    readings
        Those to condition on.
    cov_params
        The parameters of `COVARIANCE`, end to end.
    coefficients
        By default they are estimated, and their error is counted (universal kriging).
    """

    def __init__(
        self, readings: Readings, cov_params: np.ndarray, coefficients: np.ndarray | None = None
    ) -> None:
        self.readings = readings
        self.covariance = Covariance(readings, cov_params)
        self.coefficient_cov: np.ndarray | None = None
        if coefficients is None:
            design = readings.flat_design
            solved, self.design_fields = self.covariance.solve(readings.design)
            solved = solved.reshape(design.shape)
            self.coefficient_cov = np.linalg.inv(solved @ design.T)
            coefficients = self.coefficient_cov @ solved @ readings.y.ravel()
        self.coefficients = coefficients
        self.residuals = readings.residuals(coefficients)
        _, (self.field_means,) = self.covariance.solve(self.residuals[None])

    def __call__(
        self,
        places: xr.Dataset,
        times: np.ndarray,
        outputs: np.ndarray,
        basis: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """(2, time, place) moments, from transformed outputs and what `Basis` gives at `times`."""
        moments = np.empty((2, *outputs.shape[1:]))
        values, variances = basis
        size = max(CHUNK // self._numbers_a_place(len(times)), 1)
        for first in range(0, outputs.shape[2], size):
            part = slice(first, first + size)
            targets = self.targets(places.isel(site=part), times, outputs[..., part], values)
            mean, variance = self._given_sites(targets)
            mean += np.tensordot(self.coefficients, targets.design, 1)
            variance += values**2 @ targets.field_variance
            # Beyond the readings, the basis functions are themselves uncertain.
            variance += variances @ (targets.field_means**2 + targets.field_variance)
            moments[..., part] = mean, variance
        return moments

    def targets(
        self, places: xr.Dataset, times: np.ndarray, outputs: np.ndarray, basis: np.ndarray
    ) -> Targets:
        """Tie places to the sites, given their transformed outputs and the basis at `times`."""
        readings, values, sites = self.readings, self.covariance.values, self.readings.sites
        distances = sites.distances_to(places)
        same_id = sites.ids[:, None] == places["site"].to_numpy().astype(str)
        same_site = same_id & (distances < 1e-6)
        designs = [sites.design(name, places).to_numpy() for name in readings.field_names]
        ends = np.cumsum([columns.shape[1] for columns in designs])
        alphas = np.split(self.coefficients[len(outputs) :], ends[:-1])

        weights = np.empty((len(designs), *distances.shape))
        variances, means = np.empty((2, len(designs), distances.shape[1]))
        for i, precision in enumerate(self.covariance.prior_precisions):
            range_, sill, nugget = (values[name][i] for name in FIELD)
            nugget += readings.jitter * sill
            cross_cov = sill * sites.correlation(distances, range_)[0] + nugget * same_site
            weights[i] = precision @ cross_cov
            variances[i] = (sill + nugget - (weights[i] * cross_cov).sum(axis=0)).clip(min=0)
            means[i] = designs[i] @ alphas[i] + self.field_means[i] @ weights[i]

        range_, sill, nuggets = (values[name] for name in RESIDUAL)
        # A place of unknown type, -1, takes the sites' mean nugget.
        nugget = np.append(nuggets, nuggets[readings.types].mean())[sites.type_of(places)]
        return Targets(
            times=times,
            basis=basis,
            design=regressors(outputs, basis, designs),
            same_site=same_site,
            field_weights=weights,
            field_variance=variances,
            field_means=means,
            residual_cov=sill * sites.correlation(distances, range_[0])[0],
            residual_variance=sill + nugget,
        )

    def _numbers_a_place(self, n_times: int) -> int:
        """The size of the largest working array, for each place."""
        return max(self.field_means.size, n_times * len(self.coefficients) // 4)

    @abstractmethod
    def _given_sites(self, targets: Targets) -> np.ndarray:
        """(2, time, place): the moments of the residual, plus the fields' weighted sums.

        The variance includes any error of the coefficients.
        """


class IndependentKriging(Kriging):
    """For residuals that are new at each time. They are kriged from the sites that report then."""

    def _given_sites(self, targets: Targets) -> np.ndarray:
        readings, covariance, cross_cov = self.readings, self.covariance, targets.residual_cov
        assert isinstance(covariance.residuals, IndependentResiduals)
        blocks = covariance.residuals.blocks
        rows = pd.Index(readings.times).get_indexer(targets.times)  # -1 at a time with no readings
        moments = np.zeros((2, *targets.design.shape[1:]))
        mean, variance = moments
        patterns = np.where(rows < 0, -1, readings.pattern[rows])
        for pattern in np.unique(patterns):
            at = patterns == pattern
            functions = targets.basis[at]
            residual_weights = np.zeros(cross_cov.shape)
            if pattern >= 0:
                present, _, block = kernels.unpack(readings.patterns, blocks, pattern)
                residual_weights[present] = block @ cross_cov[present]
            # `residuals` still hold the fields, so the fields' weights make up for that.
            weights = targets.field_weights - residual_weights
            mean[at] += self.residuals[rows[at]] @ residual_weights
            mean[at] += functions @ np.einsum("is,isp->ip", self.field_means, weights)
            variance[at] += targets.residual_variance - (residual_weights * cross_cov).sum(axis=0)
            for i, j in combinations_with_replacement(range(len(weights)), 2):
                cov = (weights[i] * (covariance.field_cov[i, :, j] @ weights[j])).sum(axis=0)
                n_pairs = 1 if i == j else 2
                variance[at] += np.outer(functions[:, i] * functions[:, j] * n_pairs, cov)
            if self.coefficient_cov is not None:
                grad = targets.design[:, at] - readings.design[:, rows[at]] @ residual_weights
                grad -= functions @ (self.design_fields.swapaxes(0, 1) @ weights).swapaxes(0, 1)
                variance[at] += (grad * np.tensordot(self.coefficient_cov, grad, 1)).sum(axis=0)
        return moments
