"""The marginal likelihood and its gradients. The readings' covariance is never formed.

It is a block for each time, plus the fields, whose rank is the sites times the basis functions.
Woodbury's identity then leaves one small inverse for each missing pattern, and one for the fields.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.linalg import lapack

from envbayes.models.calibration.data.sites import Sites
from envbayes.models.calibration.graph import kernels
from envbayes.models.calibration.options import COVARIANCE, FIELD, RESIDUAL

type Values = Mapping[str, np.ndarray]

SMALL = 48  # sites, up to which a call to LAPACK would cost more than its work
JITTER = 1e-6  # of a field's sill, where its correlations could be singular


class Readings:
    """`y` is (time, site), and `design` (coefficient, time, site). Both are zero where missing."""

    def __init__(
        self,
        y: np.ndarray,
        outputs: np.ndarray,
        basis: np.ndarray,
        sites: Sites,
        designs: list[np.ndarray],
    ) -> None:
        self.seen, self.basis, self.sites = ~np.isnan(y), basis, sites
        self.y, self.types = np.nan_to_num(y), sites.type_of(sites.table)
        self.design = np.where(self.seen, regressors(outputs, basis, designs), 0)
        masks, self.pattern = np.unique(self.seen, axis=0, return_inverse=True)
        sizes, counts = masks.sum(axis=1), np.bincount(self.pattern)
        starts, firsts, corners = (np.append(0, one.cumsum()) for one in (sizes, counts, sizes**2))
        members, times = np.nonzero(masks)[1], np.argsort(self.pattern, kind="stable")
        self.patterns = members.astype(np.uint32), starts, times, firsts, corners
        self.products = np.add.reduceat((basis[:, :, None] * basis[:, None])[times], firsts[:-1])
        m, n = basis.shape[1], y.shape[1]
        self.work = float(5 * (sizes**3.0).sum() + (m * n) ** 3.0 + 8 * m * n**3.0)  # flops
        self.jitter = JITTER * bool(sites.smoothness > 0.5 or (sites.distances == 0).sum() > n)
        self.sizes = dict(zip(COVARIANCE, (m, m, m, 1, 1, len(sites.types)), strict=True))
        ends = np.cumsum([*self.sizes.values()])
        self.places = dict(zip(COVARIANCE, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def named(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        return {name: vector[at] for name, at in self.places.items()}

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """(time, site): the design times the coefficients."""
        return (coefficients @ self.design.reshape(len(self.design), -1)).reshape(self.y.shape)

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """(time, site): the readings less their mean, and zero where they are missing."""
        return self.y - self.mean(coefficients)


def regressors(outputs: np.ndarray, basis: np.ndarray, designs: list[np.ndarray]) -> np.ndarray:
    """The model outputs, and each basis function times each of its site covariates."""
    own = [design.T[:, None] * basis[:, [n]] for n, design in enumerate(designs)]
    return np.concatenate([outputs, *own])


def invert(matrix: np.ndarray) -> float:
    """In place, from its lower triangle. Returns its log determinant."""
    root, failed = lapack.dpotrf(matrix.T, overwrite_a=1, clean=0)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    size = 2 * np.log(root.diagonal()).sum()
    lapack.dpotri(root, overwrite_c=1)
    kernels.mirror(matrix)
    return size


class SiteCovariances:
    """The covariances between sites, at one `vector` of the parameters in `COVARIANCE`."""

    def __init__(self, readings: Readings, vector: np.ndarray) -> None:
        self.readings, self.values = readings, readings.named(vector)

    def residual_covariance(self) -> np.ndarray:
        """(site, site): of the residuals at one time."""
        reach, sill, nuggets = (self.values[name] for name in RESIDUAL)
        return sill * self._correlation(reach[0])[0] + np.diag(nuggets[self.readings.types])

    def field_covariance(self, i: int) -> np.ndarray:
        """(site, site): of the field that multiplies basis function `i`."""
        reach, sill, nugget = (self.values[name][i] for name in FIELD)
        found = sill * self._correlation(reach)[0]
        found.flat[:: len(found) + 1] += nugget + self.readings.jitter * sill
        return found

    def _correlation(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        return self.readings.sites.correlation(self.readings.sites.distances, reach)


class Covariance(SiteCovariances):
    """The readings' covariance, factorised. `fields` is the fields' posterior covariance."""

    def __init__(self, readings: Readings, vector: np.ndarray) -> None:
        super().__init__(readings, vector)
        (_, n), m, patterns = readings.y.shape, readings.basis.shape[1], readings.patterns
        self.blocks = np.empty(patterns[-1][-1])
        kernels.gather(patterns, self.residual_covariance(), self.blocks)
        if n <= SMALL:
            self.log_size = kernels.invert_small(patterns, self.blocks)
        else:
            parts = (kernels.parts(patterns, self.blocks, p) for p in range(len(readings.products)))
            self.log_size = sum(len(times) * invert(block) for _, times, block in parts)

        self.fields, self.priors = np.zeros((m, n, m, n)), []
        for i in range(m):
            self.priors.append(precision := self.field_covariance(i))
            self.log_size += invert(precision)
            self.fields[i, :, i] = precision
        kernels.add_information(patterns, self.blocks, readings.products, self.fields)
        self.log_size += invert(self.fields.reshape(m * n, -1))
        if not np.isfinite(self.log_size):
            raise np.linalg.LinAlgError("a covariance is not positive definite")

    def solve(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The precision times (column, time, site) values; and the fields that they suggest."""
        patterns, basis = self.readings.patterns, self.readings.basis
        pull = basis.T @ kernels.multiply(patterns, self.blocks, columns)
        flat = pull.reshape(len(pull), -1)
        means = (flat @ self.fields.reshape(flat.shape[1], -1)).reshape(pull.shape)
        return kernels.multiply(patterns, self.blocks, columns - basis @ means), means

    def log_likelihood(self, residuals: np.ndarray, solved: np.ndarray) -> float:
        constant = self.readings.seen.sum() * np.log(2 * np.pi)
        return -(constant + self.log_size + np.vdot(residuals, solved)) / 2

    def gradient(self, solved: np.ndarray) -> np.ndarray:
        """In the parameters' logs, from the residuals times the precision."""
        readings = self.readings
        weights = []
        for i, (pull, prior) in enumerate(zip(readings.basis.T @ solved, self.priors, strict=True)):
            weights.append(np.outer(pull, pull) - prior + prior @ self.fields[i, :, i] @ prior)
        weights.append(solved.T @ solved)
        given = readings.patterns, self.blocks, readings.products, self.fields
        kernels.subtract_precision(*given, weights[-1])
        found = np.zeros(sum(readings.sizes.values()))
        for at, i, slope in self._slopes():
            own = weights[i] if slope.ndim == 2 else weights[i].diagonal()
            found[at] = np.vdot(own, slope) / 2
        return found

    def changes(self, solved: np.ndarray) -> np.ndarray:
        """(parameter, time, site): the covariance's slope in each log, times `solved`."""
        basis, found = self.readings.basis, {}
        for at, i, slope in self._slopes():
            own = solved if i < 0 else basis[:, i] @ solved
            own = own @ slope if slope.ndim == 2 else own * slope
            found[at] = own if i < 0 else np.outer(basis[:, i], own)
        return np.array([found[at] for at in sorted(found)]) * self.readings.seen

    def _slopes(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each parameter's place, its field or -1, and that covariance's slope or its diagonal."""
        readings, values = self.readings, self.values
        for i in range(-1, len(self.priors)):
            reach, sill, nugget = RESIDUAL if i < 0 else FIELD
            correlation, slope = self._correlation(values[reach][i])
            correlation.flat[:: len(slope) + 1] += readings.jitter * (i >= 0)
            yield readings.places[reach][i], i, values[sill][i] * slope
            yield readings.places[sill][i], i, values[sill][i] * correlation
            if i >= 0:
                yield readings.places[nugget][i], i, np.full(len(slope), values[nugget][i])
        for kind, at in enumerate(readings.places[RESIDUAL[2]]):
            yield at, -1, values[RESIDUAL[2]][kind] * (readings.types == kind)


def evaluate(
    readings: Readings, params: np.ndarray, y: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """The log-likelihood and its gradient, at the coefficients and then the other parameters.

    `y` is (time, site) values to take the place of `readings.y`.
    """
    coefficients, vector = np.split(params, [len(readings.design)])
    try:
        covariance = Covariance(readings, vector)
    except np.linalg.LinAlgError:
        return -np.inf, np.zeros(len(params))
    residuals = (readings.y if y is None else y) - readings.mean(coefficients)
    (solved,), _ = covariance.solve(residuals[None])
    grad_coefficients = readings.design.reshape(len(coefficients), -1) @ solved.ravel()
    grad_vector = covariance.gradient(solved) / np.where(vector > 0, vector, 1)
    return covariance.log_likelihood(residuals, solved), np.append(grad_coefficients, grad_vector)


def logp_and_grad(
    readings: Readings, value: np.ndarray, params: np.ndarray
) -> tuple[float, np.ndarray]:
    """`evaluate`, for a vector with a value for each reading that was made."""
    y = np.zeros(readings.y.shape)
    y[readings.seen] = value
    return evaluate(readings, params, y)


def simulate(readings: Readings, params: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a new value for each reading that was made, from new fields and residuals."""
    coefficients, vector = np.split(params, [len(readings.design)])
    covariances, zeros = SiteCovariances(readings, vector), np.zeros(readings.y.shape[1])
    fields = [
        rng.multivariate_normal(zeros, covariances.field_covariance(i))
        for i in range(readings.basis.shape[1])
    ]
    noise = rng.multivariate_normal(zeros, covariances.residual_covariance(), len(readings.y))
    return (readings.mean(coefficients) + readings.basis @ fields + noise)[readings.seen]


class Profile:
    """A covariance with the best coefficients for it, by generalised least squares."""

    def __init__(self, readings: Readings, vector: np.ndarray) -> None:
        self.covariance = Covariance(readings, vector)
        # Starting from ordinary least squares keeps a large mean from swamping the digits.
        flat = readings.design.reshape(len(readings.design), -1)
        rough = np.linalg.lstsq(flat.T, readings.y.ravel())[0]
        solved, _ = self.covariance.solve(
            np.vstack([readings.residuals(rough)[None], readings.design])
        )
        self.weighted = solved[1:].reshape(flat.shape)
        self.spread = np.linalg.inv(self.weighted @ flat.T)
        step = self.spread @ flat @ solved[0].ravel()
        self.coefficients = rough + step
        self.solved = solved[0] - (step @ self.weighted).reshape(readings.y.shape)
        self.value = self.covariance.log_likelihood(
            readings.residuals(self.coefficients), self.solved
        )

    def information(self) -> np.ndarray:
        """The average of the observed and expected information (Gilmour and others 1995)."""
        changes = self.covariance.changes(self.solved)
        flat = changes.reshape(len(changes), -1)
        across = flat @ self.weighted.T
        whole = self.covariance.solve(changes)[0].reshape(flat.shape) @ flat.T
        return (whole - across @ self.spread @ across.T) / 2
