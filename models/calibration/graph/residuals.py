"""The residuals' covariance at the cells that have readings, N, in its two forms.

R is their (site, site) covariance at one time. Z takes the (field, site) fields to the readings,
through the basis functions. `solved` is (time, site): the readings' precision times their
residuals. `field_cov` is the fields' (field, site, field, site) posterior covariance.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from envbayes.models.calibration.graph import gap_kernels, kernels
from envbayes.models.calibration.graph.autoregression import Autoregression
from envbayes.models.calibration.graph.gap_kernels import Blocks, Tridiagonal
from envbayes.models.calibration.graph.readings import Readings

MAX_SWEPT_SITES = 48  # up to which a call to LAPACK would cost more than its work


def invert(matrix: np.ndarray) -> float:
    """Invert a covariance in place, from its lower triangle, and return its log determinant."""
    cholesky, failed = lapack.dpotrf(matrix.T, overwrite_a=1, clean=0)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    log_det = 2 * np.log(cholesky.diagonal()).sum()
    lapack.dpotri(cholesky, overwrite_c=1)
    kernels.mirror(matrix)
    return log_det


def _field_means(projected: np.ndarray, field_cov: np.ndarray) -> np.ndarray:
    flat = projected.reshape(len(projected), -1)
    return (flat @ field_cov.reshape(flat.shape[1], -1)).reshape(projected.shape)


class Residuals(ABC):
    """N, factorised. `log_det` is its log determinant."""

    log_det: float

    @abstractmethod
    def solve(self, columns: np.ndarray, field_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Work out `Factorised.solve`, by Woodbury's identity.

        means = field_cov Z' inv(N) columns,    solved = inv(N) (columns - Z means)
        """

    @abstractmethod
    def add_information(self, precision: np.ndarray) -> None:
        """Add Z' inv(N) Z to the fields' precision, at least in its lower triangle."""

    @abstractmethod
    def gradients(self, solved: np.ndarray, field_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Twice the log-likelihood's gradient in R, and its gradient in any timescale's log."""

    @abstractmethod
    def correlate(self, values: np.ndarray) -> np.ndarray:
        """Multiply (time, site) values by the residuals' correlation between times."""


class IndependentResiduals(Residuals):
    """Residuals that are new at each time, so that N has a block for each.

    Attributes
    ----------
    blocks
        Their precision for each pattern of gaps, as `kernels` lays it out.
    """

    def __init__(self, readings: Readings, cov: np.ndarray) -> None:
        self.readings = readings
        patterns = readings.patterns
        self.blocks = np.empty(patterns.block_starts[-1])
        kernels.gather(patterns, cov, self.blocks)
        if len(cov) <= MAX_SWEPT_SITES:
            self.log_det = kernels.invert_small(patterns, self.blocks)
        else:
            parts = (
                kernels.unpack(patterns, self.blocks, p) for p in range(len(readings.products))
            )
            self.log_det = sum(len(times) * invert(block) for _, times, block in parts)

    def solve(self, columns: np.ndarray, field_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis, patterns = self.readings.basis, self.readings.patterns
        means = _field_means(basis.T @ kernels.multiply(patterns, self.blocks, columns), field_cov)
        return kernels.multiply(patterns, self.blocks, columns - basis @ means), means

    def add_information(self, precision: np.ndarray) -> None:
        readings = self.readings
        kernels.add_information(readings.patterns, self.blocks, readings.products, precision)

    def gradients(self, solved: np.ndarray, field_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        readings, weight = self.readings, solved.T @ solved
        kernels.subtract_precision(
            readings.patterns, self.blocks, readings.products, field_cov, weight
        )
        return weight, np.empty(0)

    def correlate(self, values: np.ndarray) -> np.ndarray:
        return values


class PersistentResiduals(Residuals):
    """Residuals with the covariance C[t, u] * R[s, r], for an `Autoregression`'s correlation C.

    With no gaps, the precision is the Kronecker product K of the two inverses. The missing cells
    are integrated out of that exactly. With G the part of K that lies between them,

        inv(N) = K - K[:, missing] inv(G) K[missing, :],    det N = det G / det K

    Attributes
    ----------
    process
        The correlation between times.
    weighted_basis
        (time, field): that correlation's inverse times the basis.
    cov, precision
        R and its inverse.
    factor
        G, as `gap_kernels.factorise` leaves it.
    loadings
        (missing cell, field * site): how the expected reading in each gap follows the fields,
        given the other readings. `add_information` sets it.
    """

    def __init__(self, readings: Readings, cov: np.ndarray, timescale: float) -> None:
        self.readings, self.gaps = readings, readings.gaps
        self.process = Autoregression(readings.days, timescale)
        self.weighted_basis = gap_kernels.multiply(self.process.precision, readings.basis)
        self.cov, self.precision = cov, cov.copy()
        n_times, n_sites = readings.y.shape
        self.log_det = n_times * invert(self.precision) + n_sites * self.process.log_det
        self.factor = Blocks(
            np.zeros(self.gaps.within_starts[-1]), np.zeros(self.gaps.across_starts[-1])
        )
        self.log_det += gap_kernels.factorise(
            self.gaps, self.process.precision, self.precision, self.factor
        )

    def fill(self, columns: np.ndarray) -> np.ndarray:
        """(column, time, site) residuals, with their conditional means at the missing cells."""
        filled, cells = columns * self.readings.seen, (self.gaps.times, self.gaps.sites)
        if len(self.gaps.times):
            pulls = np.ascontiguousarray(self._multiply_whole(filled)[:, *cells].T)
            filled[:, *cells] = -gap_kernels.solve(self.gaps, self.factor, pulls).T
        return filled

    def solve(self, columns: np.ndarray, field_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # inv(N) is K after filling, and `loadings` says how the filling follows the fields.
        filled = self.fill(columns)
        means = _field_means(self.weighted_basis.T @ filled @ self.precision, field_cov)
        filled -= self.readings.basis @ means
        filled[:, self.gaps.times, self.gaps.sites] += (
            means.reshape(len(means), -1) @ self.loadings.T
        )
        return self._multiply_whole(filled) * self.readings.seen, means

    def add_information(self, precision: np.ndarray) -> None:
        gaps, basis, weighted = self.gaps, self.readings.basis, self.weighted_basis
        n_fields, n_sites = precision.shape[:2]
        coupling = weighted[gaps.times, :, None] * self.precision[gaps.sites, None]
        coupling = coupling.reshape(len(coupling), n_fields * n_sites)
        self.loadings = gap_kernels.solve(gaps, self.factor, coupling)
        lost = self.precision @ gap_kernels.sum_by_site(gaps, weighted, self.loadings, n_sites)
        precision += (basis.T @ weighted)[:, None, :, None] * self.precision[:, None]
        precision -= lost.reshape(precision.shape)

    def gap_covariances(self, field_cov: np.ndarray) -> tuple[Blocks, np.ndarray]:
        """The missing readings' posterior covariance with each other, and with the fields.

        The second is (missing cell, field * site).
        """
        with_fields = self.loadings @ field_cov.reshape(self.loadings.shape[1], -1)
        cov = Blocks(self.factor.within.copy(), np.zeros(len(self.factor.across)))
        gap_kernels.add_inverse(self.gaps, self.factor, cov)
        gap_kernels.add_outer(self.gaps, with_fields, self.loadings, cov)
        return cov, with_fields

    def gradients(self, solved: np.ndarray, field_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # By Fisher's identity, each is the posterior mean of the whole table's gradient.
        process, basis = self.process, self.readings.basis
        n_times, n_sites = solved.shape
        mean = process.correlate(solved) @ self.cov
        gap_cov, with_fields = self.gap_covariances(field_cov)

        def expected_squares(matrix: Tridiagonal) -> np.ndarray:
            """E[e' matrix e], for the whole table's (time, site) residuals e."""
            weighted = gap_kernels.multiply(matrix, basis)
            cross = gap_kernels.sum_by_site(self.gaps, weighted, with_fields, n_sites)
            cross = np.einsum("isir->sr", cross.reshape(field_cov.shape))
            total = mean.T @ gap_kernels.multiply(matrix, mean) - cross - cross.T
            total += np.einsum("ij,isjr->sr", basis.T @ weighted, field_cov)
            gap_kernels.add_by_sites(self.gaps, gap_cov, matrix, total)
            return total

        squares = expected_squares(process.precision)
        weight = self.precision @ squares @ self.precision - n_times * self.precision
        grad_squares = np.vdot(self.precision, expected_squares(process.grad_precision))
        return weight, np.array([-(n_sites * process.grad_log_det + grad_squares) / 2])

    def correlate(self, values: np.ndarray) -> np.ndarray:
        return self.process.correlate(values)

    def timescale_product(self, solved: np.ndarray) -> np.ndarray:
        """(time, site): the covariance's derivative in the timescale's log, times `solved`."""
        inner = gap_kernels.multiply(self.process.grad_precision, self.correlate(solved))
        return -self.correlate(inner) @ self.cov

    def _multiply_whole(self, columns: np.ndarray) -> np.ndarray:
        between_times = self.process.precision
        return np.array([gap_kernels.multiply(between_times, x @ self.precision) for x in columns])
