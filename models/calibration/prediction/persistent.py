"""Kriging with residuals that persist in time, and draws of whole series.

The covariance is separable, so a place's residual is the same weighted sum of the sites' at every
time, plus a series of its own. The sites' residuals are their readings less the fields. A missing
reading is uncertain, and a time between two of the record's is bridged from them.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from envbayes.models.calibration.data.bases import in_days
from envbayes.models.calibration.graph import gap_kernels
from envbayes.models.calibration.graph.autoregression import Autoregression, Bridge
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.graph.residuals import PersistentResiduals
from envbayes.models.calibration.prediction.kriging import CHUNK, Kriging, Targets


class PersistentKriging(Kriging):
    """The predictive distribution, given the readings at all times.

    A fitted site's local noise persists too, so its own record informs its gaps and its forecast.
    Where it has a reading, the moments are those of a second reading with new local noise.
    """

    def __init__(
        self, readings: Readings, cov_params: np.ndarray, coefficients: np.ndarray | None = None
    ) -> None:
        super().__init__(readings, cov_params, coefficients)
        assert isinstance(self.covariance.residuals, PersistentResiduals)
        self.noise = self.covariance.residuals

    def draws(
        self, targets: Targets, basis_variance: np.ndarray, n_draws: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield (draw, time, place) series, a few at once, by Matheron's rule.

        At a fitted site they pass through its readings. Each place's are right on their own, but
        two places that have no station are not drawn jointly.
        """
        readings, noise = self.readings, self.noise
        days = in_days(targets.times)
        bridge = noise.process.bridge(days)
        process = Autoregression(np.union1d(readings.days, days), noise.process.timescale)
        known, wanted = (np.searchsorted(process.days, part) for part in (readings.days, days))
        weights, own_variance = self._residual_weights(targets, is_shared=True)
        n_sites, n_places = weights.shape
        size = max(CHUNK // (len(process.days) * (n_sites + n_places)), 1)
        for first in range(0, n_draws, size):
            n = min(size, n_draws - first)
            shifts, fields = self._draw_coefficients_and_fields(n, rng)
            series = process.colour(rng.normal(size=(n, len(process.days), n_sites + n_places)))
            prior = series[..., :n_sites] @ self._site_root.T
            residuals = self.residuals - np.tensordot(shifts, readings.design, 1)
            correction = noise.fill(residuals - readings.basis @ fields - prior[:, known])
            values = prior[:, wanted] @ weights + bridge(correction @ weights)
            values += series[:, wanted, n_sites:] * np.sqrt(own_variance)

            own = np.sqrt(targets.field_variance) * rng.normal(size=(n, fields.shape[1], n_places))
            kriged = (fields.swapaxes(0, 1) @ targets.field_weights).swapaxes(0, 1)
            values += targets.basis @ (kriged + own)
            # A function's error beyond the readings is taken to last, which errs on the wide side.
            errors = np.sqrt(basis_variance) * rng.normal(size=(n, 1, fields.shape[1]))
            values += errors @ (targets.field_means + own)
            yield values + np.tensordot(self.coefficients + shifts, targets.design, 1)

    def _draw_coefficients_and_fields(
        self, n: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """(draw, coefficient) errors of the estimates, and the (draw, field, site) fields."""
        errors = rng.normal(size=(n, self.field_means.size)) @ self._field_root.T
        fields = self.field_means + errors.reshape(n, *self.field_means.shape)
        shifts = np.zeros((n, len(self.coefficients)))
        if self.coefficient_cov is not None:
            shifts = rng.normal(size=shifts.shape) @ np.linalg.cholesky(self.coefficient_cov).T
            fields -= np.tensordot(shifts, self.design_fields, 1)
        return shifts, fields

    def _numbers_a_place(self, n_times: int) -> int:
        n_fields = len(self.field_means)
        own = max(len(self.readings.gaps.times), n_fields * n_times)
        return max(super()._numbers_a_place(n_times), own // 4)

    def _given_sites(self, targets: Targets) -> np.ndarray:
        days = in_days(targets.times)
        bridge = self.noise.process.bridge(days)
        moments = self._moments(targets, bridge, is_shared=False)
        has_reading = self.readings.seen[bridge.rows[0]] & (bridge.variance == 0)[:, None]
        places, sites = np.nonzero(targets.same_site.T)
        in_gap = np.zeros(moments.shape[1:], bool)
        in_gap[:, places] = ~has_reading[:, sites]
        if in_gap.any():
            moments[:, in_gap] = self._moments(targets, bridge, is_shared=True)[:, in_gap]
        return moments

    def _residual_weights(self, targets: Targets, is_shared: bool) -> tuple[np.ndarray, np.ndarray]:
        """The sites' (site, place) weights, and the variance of each place's own series.

        `is_shared` says whether a fitted site keeps its own local noise.
        """
        weights = self.noise.precision @ targets.residual_cov
        variance = targets.residual_variance - (weights * targets.residual_cov).sum(axis=0)
        if is_shared:
            is_fitted = targets.same_site.any(axis=0)
            weights[:, is_fitted], variance[is_fitted] = targets.same_site[:, is_fitted], 0
        return weights, variance.clip(min=0)

    def _moments(self, targets: Targets, bridge: Bridge, is_shared: bool) -> np.ndarray:
        weights, own_variance = self._residual_weights(targets, is_shared)
        # The fields enter twice: at the place, and within the sites' readings, which are weighted.
        n_fields = len(self.field_means)
        functions = np.hstack([targets.basis, -bridge(self.readings.basis)])
        field_weights = np.concatenate([targets.field_weights, [weights] * n_fields])
        fields = np.tile(np.arange(n_fields), 2)

        def expected(filled: np.ndarray, field_means: np.ndarray) -> np.ndarray:
            """(column, time, place), from the residuals and the fields that some columns imply."""
            at_places = field_means.swapaxes(0, 1) @ targets.field_weights
            return bridge(filled) @ weights + targets.basis @ at_places.swapaxes(0, 1)

        (mean,) = expected(self._filled, self.field_means[None])
        site_variance = (weights * (self.noise.cov @ weights)).sum(axis=0)
        variance = own_variance + np.outer(bridge.variance, site_variance)
        variance += self._gap_variance(bridge, weights)
        for a, i in enumerate(fields):
            with_gaps = self._gap_field_covariance(bridge, weights, i, field_weights[a])
            spread = self.covariance.field_cov[:, :, i] @ field_weights[a]
            with_fields = (spread[fields] * field_weights).sum(axis=1)
            variance += functions[:, [a]] * (2 * with_gaps + functions @ with_fields)
        if self.coefficient_cov is not None:
            grad = targets.design - expected(self._filled_design, self.design_fields)
            variance += (grad * np.tensordot(self.coefficient_cov, grad, 1)).sum(axis=0)
        return np.array([mean, variance.clip(min=0)])

    def _gap_variance(self, bridge: Bridge, weights: np.ndarray) -> np.ndarray:
        """(time, place): that of the missing readings' part in the weighted sum."""
        gaps, (cov, _) = self.readings.gaps, self._gap_covariances
        rows, index = np.unique(bridge.rows, return_inverse=True)
        within, across = gap_kernels.weighted_covariances(gaps, cov, weights[gaps.sites], rows)
        before, after = bridge.weights[..., None]
        variance = before**2 * within[index[0]] + after**2 * within[index[1]]
        return variance + 2 * before * after * across[index[0]]

    def _gap_field_covariance(
        self, bridge: Bridge, weights: np.ndarray, field: int, field_weights: np.ndarray
    ) -> np.ndarray:
        """(time, place): the covariance of that part with a weighted sum of one field."""
        gaps, (_, with_fields) = self.readings.gaps, self._gap_covariances
        rows, index = np.unique(bridge.rows, return_inverse=True)
        cells = np.flatnonzero(np.isin(gaps.times, rows))
        with_field = with_fields.reshape(len(with_fields), *self.field_means.shape)[cells, field]
        terms = (with_field @ field_weights) * weights[gaps.sites[cells]]
        totals = np.zeros((len(rows), weights.shape[1]))
        has_gaps, starts = np.unique(np.searchsorted(rows, gaps.times[cells]), return_index=True)
        totals[has_gaps] = np.add.reduceat(terms, starts)
        return bridge._replace(rows=index)(totals)

    @cached_property
    def _gap_covariances(self) -> tuple[gap_kernels.Blocks, np.ndarray]:
        return self.noise.gap_covariances(self.covariance.field_cov)

    @cached_property
    def _filled(self) -> np.ndarray:
        """(1, time, site): the sites' expected residuals, gaps included."""
        return self.noise.fill((self.residuals - self.readings.basis @ self.field_means)[None])

    @cached_property
    def _filled_design(self) -> np.ndarray:
        """(coefficient, time, site): the same for each column of the design."""
        return self.noise.fill(self.readings.design - self.readings.basis @ self.design_fields)

    @cached_property
    def _site_root(self) -> np.ndarray:
        return np.linalg.cholesky(self.noise.cov)

    @cached_property
    def _field_root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance.field_cov.reshape(self.field_means.size, -1))
