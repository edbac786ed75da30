"""The marginal likelihood and its gradients. The readings' covariance is never formed.

It is the residuals' covariance, plus the fields', whose rank is the sites times the basis
functions. Woodbury's identity then leaves the work of `residuals`, and one inverse for the fields.

`cov_params` is the parameters of `COVARIANCE` end to end, and `params` is the coefficients and
then those. `solved` is (time, site): the readings' precision times their residuals.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from envbayes.models.calibration.graph import kernels
from envbayes.models.calibration.graph.autoregression import Autoregression
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.graph.residuals import (
    IndependentResiduals,
    PersistentResiduals,
    Residuals,
    invert,
)
from envbayes.models.calibration.options import FIELD, RESIDUAL, TIMESCALE

RESIDUAL_PART = -1  # in place of a field's number, so that it indexes the last of a list


class SiteCovariances:
    """The covariances between sites at some `cov_params`, which `values` holds by name."""

    def __init__(self, readings: Readings, cov_params: np.ndarray) -> None:
        self.readings = readings
        self.values = {name: cov_params[index] for name, index in readings.indices.items()}
        self.timescale = self.values[TIMESCALE][0] if readings.persistent else None

    def residual_covariance(self) -> np.ndarray:
        """(site, site): of the residuals at one time."""
        range_, sill, nuggets = (self.values[name] for name in RESIDUAL)
        return sill * self._correlation(range_[0])[0] + np.diag(nuggets[self.readings.types])

    def field_covariance(self, field: int) -> np.ndarray:
        """(site, site): of the field that multiplies one basis function."""
        range_, sill, nugget = (self.values[name][field] for name in FIELD)
        cov = sill * self._correlation(range_)[0]
        cov.flat[:: len(cov) + 1] += nugget + self.readings.jitter * sill
        return cov

    def field_covariances(self) -> list[np.ndarray]:
        """That of every field."""
        return [self.field_covariance(field) for field in range(self.readings.basis.shape[1])]

    def _correlation(self, range_: float) -> tuple[np.ndarray, np.ndarray]:
        return self.readings.sites.correlation(self.readings.sites.distances, range_)


class Factorised:
    """The readings' covariance, factorised.

    Parameters
    ----------
    readings
        Their pattern, and the basis.
    field_covs, residual_cov
        (site, site): each field's covariance, which is inverted in place, and the residuals'.
    timescale
        That of the residuals in days, if they persist.

    Attributes
    ----------
    residuals
        Their part of the covariance.
    prior_precisions
        (site, site) for each field.
    field_cov
        (field, site, field, site): the fields' posterior covariance.
    log_det
        The log determinant of the readings' covariance.
    """

    def __init__(
        self,
        readings: Readings,
        field_covs: list[np.ndarray],
        residual_cov: np.ndarray,
        timescale: float | None = None,
    ) -> None:
        self.readings = readings
        n_fields, n_sites = readings.basis.shape[1], readings.y.shape[1]
        self.residuals: Residuals
        if timescale is None:
            self.residuals = IndependentResiduals(readings, residual_cov)
        else:
            self.residuals = PersistentResiduals(readings, residual_cov, timescale)
        self.log_det = self.residuals.log_det

        # Each matrix is inverted in place: `field_cov` is a precision until the last step.
        self.field_cov = np.zeros((n_fields, n_sites, n_fields, n_sites))
        self.prior_precisions = field_covs
        for field, matrix in enumerate(self.prior_precisions):
            self.log_det += invert(matrix)
            self.field_cov[field, :, field] = matrix
        self.residuals.add_information(self.field_cov)
        self.log_det += invert(self.field_cov.reshape(n_fields * n_sites, -1))
        if not np.isfinite(self.log_det):
            raise np.linalg.LinAlgError("a covariance is not positive definite")

    def solve(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Multiply (column, time, site) values by the readings' precision.

        Returns the product, and the fields' (column, field, site) posterior means for each column.
        """
        return self.residuals.solve(columns, self.field_cov)

    def log_likelihood(self, residuals: np.ndarray, solved: np.ndarray) -> float:
        """The normal log density of (time, site) residuals, with its constant."""
        constant = self.readings.seen.sum() * np.log(2 * np.pi)
        return -(constant + self.log_det + np.vdot(residuals, solved)) / 2

    def gradients(self, solved: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The log-likelihood's gradients.

        Returns
        -------
        weights
            Twice that in each field's covariance, and then in the residuals'. Each is
            solved solved' - precision, reduced to (site, site).
        grad_log_timescale
            One element, or none if the residuals do not persist.
        """
        weights = []
        for field, projected in enumerate(self.readings.basis.T @ solved):
            prior = self.prior_precisions[field]
            correction = prior @ self.field_cov[field, :, field] @ prior
            weights.append(np.outer(projected, projected) - prior + correction)
        residual_weight, grad_log_timescale = self.residuals.gradients(solved, self.field_cov)
        return [*weights, residual_weight], grad_log_timescale

    def site_log_likelihood(self, solved: np.ndarray) -> np.ndarray:
        """(site,): the log density of all of a site's readings, given the other sites'.

        With Q the block of the readings' precision that is the site's, and g its part of `solved`,

            logp = (log det Q - g' inv(Q) g - n log(2 pi)) / 2,    Q = D - U field_cov U'

        D is the site's residual precision at each time, and U its coupling to the fields. The
        residuals must be independent in time.
        """
        assert isinstance(self.residuals, IndependentResiduals)
        readings, n_sites = self.readings, solved.shape[1]
        by_pattern = np.zeros((len(readings.products), n_sites, n_sites))
        for number, matrix in enumerate(by_pattern):
            sites, _, block = kernels.unpack(readings.patterns, self.residuals.blocks, number)
            matrix[np.ix_(sites, sites)] = block
        size = self.field_cov.shape[0] * n_sites
        root = np.linalg.cholesky(self.field_cov.reshape(size, size))
        logp = np.empty(n_sites)
        for site, times in enumerate(readings.seen.T):
            rows = by_pattern[readings.pattern[times], site]
            scale = np.sqrt(rows[:, site])
            coupling = readings.basis[times, :, None] * (rows / scale[:, None])[:, None]
            white, score = coupling.reshape(len(rows), size) @ root, solved[times, site] / scale
            inner = np.linalg.cholesky(np.eye(size) - white.T @ white)
            projected = solve_triangular(inner, score @ white, lower=True, check_finite=False)
            squares = score @ score + projected @ projected + len(rows) * np.log(2 * np.pi)
            logp[site] = np.log(scale).sum() + np.log(inner.diagonal()).sum() - squares / 2
        return logp


class Covariance(SiteCovariances, Factorised):
    """The readings' covariance at some `cov_params`, factorised, with its derivatives in them."""

    def __init__(self, readings: Readings, cov_params: np.ndarray) -> None:
        SiteCovariances.__init__(self, readings, cov_params)
        covs = self.field_covariances(), self.residual_covariance()
        Factorised.__init__(self, readings, *covs, self.timescale)

    def gradient(self, solved: np.ndarray) -> np.ndarray:
        """The log-likelihood's gradient with respect to the logs of `cov_params`.

        Each element is trace((solved solved' - precision) d covariance) / 2.
        """
        weights, grad_log_timescale = self.gradients(solved)
        grad = np.zeros(sum(map(len, self.values.values())))
        grad[self.readings.indices[TIMESCALE]] = grad_log_timescale
        for index, part, derivative in self._derivatives():
            weight = weights[part] if derivative.ndim == 2 else weights[part].diagonal()
            grad[index] = np.vdot(weight, derivative) / 2
        return grad

    def derivative_products(self, solved: np.ndarray) -> np.ndarray:
        """(parameter, time, site): the covariance's derivative in each log, times `solved`."""
        basis = self.readings.basis
        products = {}
        if isinstance(self.residuals, PersistentResiduals):
            products[self.readings.indices[TIMESCALE][0]] = self.residuals.timescale_product(solved)
        correlated = self.residuals.correlate(solved)
        for index, part, derivative in self._derivatives():
            values = correlated if part == RESIDUAL_PART else basis[:, part] @ solved
            values = values @ derivative if derivative.ndim == 2 else values * derivative
            products[index] = values if part == RESIDUAL_PART else np.outer(basis[:, part], values)
        return np.array([products[index] for index in sorted(products)]) * self.readings.seen

    def _derivatives(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each parameter's index, its field or `RESIDUAL_PART`, and that part's derivative.

        The derivative is (site, site), or for a nugget just its diagonal.
        """
        readings, values = self.readings, self.values
        indices = readings.indices
        n_sites = readings.y.shape[1]
        for part in (RESIDUAL_PART, *range(len(self.prior_precisions))):
            range_, sill, nugget = RESIDUAL if part == RESIDUAL_PART else FIELD
            correlation, derivative = self._correlation(values[range_][part])
            if part != RESIDUAL_PART:
                correlation.flat[:: n_sites + 1] += readings.jitter
                yield indices[nugget][part], part, np.full(n_sites, values[nugget][part])
            yield indices[range_][part], part, values[sill][part] * derivative
            yield indices[sill][part], part, values[sill][part] * correlation
        for kind, index in enumerate(indices["residual_nugget"]):
            diagonal = np.where(readings.types == kind, values["residual_nugget"][kind], 0.0)
            yield index, RESIDUAL_PART, diagonal


def evaluate(readings: Readings, params: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-likelihood and its gradient with respect to `params`."""
    coefficients, cov_params = np.split(params, [len(readings.design)])
    try:
        covariance = Covariance(readings, cov_params)
    except np.linalg.LinAlgError:
        return -np.inf, np.zeros(len(params))
    residuals = readings.residuals(coefficients)
    (solved,), _ = covariance.solve(residuals[None])
    grad_coefficients = readings.flat_design @ solved.ravel()
    grad_cov_params = covariance.gradient(solved) / np.where(cov_params > 0, cov_params, 1)
    logp = covariance.log_likelihood(residuals, solved)
    return logp, np.append(grad_coefficients, grad_cov_params)


def log_likelihood(readings: Readings, params: np.ndarray) -> float:
    """The log-likelihood alone."""
    coefficients, cov_params = np.split(params, [len(readings.design)])
    covariance, residuals = Covariance(readings, cov_params), readings.residuals(coefficients)
    return covariance.log_likelihood(residuals, covariance.solve(residuals[None])[0][0])


def site_log_likelihood(readings: Readings, draws: np.ndarray) -> np.ndarray:
    """(draw, site): the log density of each site's readings given the others', at some `params`."""
    n_sites = readings.y.shape[1]
    logp = np.empty((len(draws), n_sites))
    if readings.persistent:
        # A site's block of the precision is dense in time, so it is quicker to leave the site out.
        whole = np.array([log_likelihood(readings, params) for params in draws])
        for site in range(n_sites):
            others = readings.part(np.arange(n_sites) != site)
            logp[:, site] = whole - [log_likelihood(others, params) for params in draws]
        return logp
    for row, params in zip(logp, draws, strict=True):
        coefficients, cov_params = np.split(params, [len(readings.design)])
        covariance = Covariance(readings, cov_params)
        (solved,), _ = covariance.solve(readings.residuals(coefficients)[None])
        row[:] = covariance.site_log_likelihood(solved)
    return logp


def logp_and_grad(
    readings: Readings,
    value: np.ndarray,
    mean: np.ndarray,
    field_covs: np.ndarray,
    residual_cov: np.ndarray,
    timescale: np.ndarray | None = None,
) -> tuple[float | np.ndarray, ...]:
    """The log density of a value for each reading, and its gradient in each later argument."""
    residuals = np.zeros(readings.y.shape)
    residuals[readings.seen] = value - mean
    timescales = [] if timescale is None else [float(timescale)]
    try:
        covariance = Factorised(readings, list(field_covs.copy()), residual_cov.copy(), *timescales)
    except np.linalg.LinAlgError:
        return -np.inf, *map(np.zeros_like, (mean, field_covs, residual_cov, *timescales))
    (solved,), _ = covariance.solve(residuals[None])
    weights, grad_log_timescale = covariance.gradients(solved)
    grad_covs = np.array(weights) / 2
    return (
        covariance.log_likelihood(residuals, solved),
        solved[readings.seen],
        grad_covs[:RESIDUAL_PART],
        grad_covs[RESIDUAL_PART],
        *grad_log_timescale / timescales,
    )


def draw_readings(
    readings: Readings,
    mean: np.ndarray,
    field_covs: Iterable[np.ndarray],
    residual_cov: np.ndarray,
    timescale: float | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a new value for each reading that was made, from new fields and residuals."""
    zeros = np.zeros(readings.y.shape[1])
    fields = [rng.multivariate_normal(zeros, cov) for cov in field_covs]
    noise = rng.multivariate_normal(zeros, residual_cov, len(readings.y))
    if timescale is not None:
        noise = Autoregression(readings.days, timescale).colour(noise)
    return mean + (readings.basis @ fields + noise)[readings.seen]


def simulate(readings: Readings, params: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`draw_readings`, at some `params`."""
    coefficients, cov_params = np.split(params, [len(readings.design)])
    covs, mean = SiteCovariances(readings, cov_params), readings.mean(coefficients)[readings.seen]
    return draw_readings(
        readings, mean, covs.field_covariances(), covs.residual_covariance(), covs.timescale, rng
    )
