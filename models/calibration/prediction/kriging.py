"""The readings' predictive distribution at any places and times.

It is normal on the transformed scale, and `moments` is (2, ...): its mean and its variance.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.tables.transforms import BACK, Transform
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, normal_multiplier
from envbayes.models.calibration.data.bases import Basis
from envbayes.models.calibration.data.network import CalibrationData, transform_outputs
from envbayes.models.calibration.graph import kernels
from envbayes.models.calibration.graph.likelihood import Covariance
from envbayes.models.calibration.graph.readings import Readings, regressors
from envbayes.models.calibration.options import FIELD, RESIDUAL

RAW = "raw_model"  # the first model output, which stands beside every prediction
CHUNK = 2_000_000  # numbers in a working array
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class Kriging:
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
        rows = pd.Index(self.readings.times).get_indexer(times)  # -1 at a time with no readings
        per_place = max(self.field_means.size, len(times) * len(self.coefficients) // 4)
        size = max(CHUNK // per_place, 1)
        moments = np.empty((2, *outputs.shape[1:]))
        for first in range(0, outputs.shape[2], size):
            part = slice(first, first + size)
            moments[..., part] = self._chunk(
                places.isel(site=part), rows, outputs[..., part], *basis
            )
        return moments

    def _field_weights(
        self, places: xr.Dataset, distances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each field at a place is a weighted sum of those at the sites, plus an independent part.

        Returns the (field, site, place) weights, and that part's (field, place) variance.
        """
        sites = self.readings.sites
        same_id = sites.ids[:, None] == places["site"].to_numpy().astype(str)
        same_site = same_id & (distances < 1e-6)
        weights = np.empty((len(self.field_means), *distances.shape))
        variances = []
        for field, precision in enumerate(self.covariance.prior_precisions):
            range_, sill, nugget = (self.covariance.values[name][field] for name in FIELD)
            nugget += self.readings.jitter * sill
            cross_cov = sill * sites.correlation(distances, range_)[0] + nugget * same_site
            weights[field] = precision @ cross_cov
            variances.append((sill + nugget - (weights[field] * cross_cov).sum(axis=0)).clip(min=0))
        return weights, np.array(variances)

    def _chunk(
        self,
        places: xr.Dataset,
        rows: np.ndarray,
        outputs: np.ndarray,
        basis: np.ndarray,
        basis_variance: np.ndarray,
    ) -> np.ndarray:
        readings, covariance, sites = self.readings, self.covariance, self.readings.sites
        distances = sites.distances_to(places)
        field_weights, field_variance = self._field_weights(places, distances)
        range_, sill, nuggets = (covariance.values[name] for name in RESIDUAL)
        cross_cov = sill * sites.correlation(distances, range_[0])[0]
        # A place of unknown type, -1, takes the sites' mean nugget.
        nugget = np.append(nuggets, nuggets[readings.types].mean())[sites.type_of(places)]
        designs = [sites.design(name, places).to_numpy() for name in readings.field_names]
        design = regressors(outputs, basis, designs)

        mean = np.tensordot(self.coefficients, design, 1)
        variance = basis**2 @ field_variance
        patterns = np.where(rows < 0, -1, readings.pattern[rows])
        for pattern in np.unique(patterns):
            at = patterns == pattern
            functions = basis[at]
            residual_weights = np.zeros(distances.shape)
            if pattern >= 0:  # the residual is kriged from those of the sites that report then
                present, _, block = kernels.unpack(readings.patterns, covariance.blocks, pattern)
                residual_weights[present] = block @ cross_cov[present]
            # `residuals` still hold the fields, so the fields' weights make up for that.
            weights = field_weights - residual_weights
            mean[at] += self.residuals[rows[at]] @ residual_weights
            mean[at] += functions @ np.einsum("is,isp->ip", self.field_means, weights)
            variance[at] += sill + nugget - (residual_weights * cross_cov).sum(axis=0)
            for i, j in combinations_with_replacement(range(len(weights)), 2):
                cov = (weights[i] * (covariance.field_cov[i, :, j] @ weights[j])).sum(axis=0)
                n_pairs = 1 if i == j else 2
                variance[at] += np.outer(functions[:, i] * functions[:, j] * n_pairs, cov)
            if self.coefficient_cov is not None:
                grad = design[:, at] - readings.design[:, rows[at]] @ residual_weights
                grad -= functions @ (self.design_fields.swapaxes(0, 1) @ weights).swapaxes(0, 1)
                variance[at] += (grad * np.tensordot(self.coefficient_cov, grad, 1)).sum(axis=0)

        # Beyond the readings, the basis functions are themselves uncertain.
        ends = np.cumsum([columns.shape[1] for columns in designs])
        alphas = np.split(self.coefficients[len(outputs) :], ends[:-1])
        for i, (columns, alpha) in enumerate(zip(designs, alphas, strict=True)):
            field_mean = columns @ alpha + self.field_means[i] @ field_weights[i]
            variance += np.outer(basis_variance[:, i], field_mean**2 + field_variance[i])
        return np.array([mean, variance])


@dataclass(frozen=True)
class Predictor:
    """Predictions that are mixed over sets of parameters.

    Attributes
    ----------
    data, basis
        What was fitted.
    krigings
        Yields a `Kriging` for each set. They are made one at a time, as each is large.
    """

    data: CalibrationData
    basis: Basis
    krigings: Callable[[], Iterable[Kriging]]

    def moments(self, places: xr.Dataset, times: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """(2, time, place) moments, from (output, time, place) values that are transformed."""
        basis = self.basis(times)
        return mixture(kriging(places, times, outputs, basis) for kriging in self.krigings())

    def predict(
        self, places: xr.Dataset, times: np.ndarray, outputs: np.ndarray, prob: float
    ) -> xr.Dataset:
        """Predictions by time and site, from (output, time, place) values in their own units."""
        data = self.data
        coords = {"time": times, "site": places["site"].to_numpy()}
        labelled = xr.DataArray(outputs, {"name": data.output_names, **coords})
        moments = self.moments(places, times, transform_outputs(labelled, data.options))
        columns = summary(moments, data.options.transform, prob)
        if len(outputs):
            columns[RAW] = outputs[0]
        distance = data.sites.nearest(places)
        by_time = {name: (("time", "site"), values) for name, values in columns.items()}
        by_site = {"distance": ("site", distance), "far": ("site", distance > data.sites.far)}
        return xr.Dataset(by_time | by_site, coords)

    def predict_table(self, table: xr.Dataset, prob: float) -> xr.Dataset:
        """`predict`, at every time and site of what `read_rows` gave."""
        return self.predict(table, table["time"].to_numpy(), table["output"].to_numpy(), prob)


def mixture(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The moments of an equal mixture, from those of its parts, by Welford's running update."""
    count = 0
    mean = sum_of_squares = np.zeros(())
    for count, (part_mean, part_variance) in enumerate(parts, 1):
        deviation = part_mean - mean
        mean = mean + deviation / count
        sum_of_squares = sum_of_squares + part_variance + deviation * (part_mean - mean)
    return np.array([mean, sum_of_squares / count])


def summary(
    moments: np.ndarray, transform: Transform, prob: float = DEFAULT_PROB
) -> dict[str, np.ndarray]:
    """Transform the whole distribution back, for its mean, sd, median and interval."""
    mu, sd = moments[0], np.sqrt(moments[1])
    back = BACK[transform]
    median = back(mu)
    first = second = 0  # moments about the median, by Gauss-Hermite quadrature
    for node, weight in zip(NODES, WEIGHTS / WEIGHTS.sum(), strict=True):
        deviation = back(mu + node * sd) - median
        first = first + weight * deviation
        second = second + weight * deviation**2
    half_width = normal_multiplier(prob) * sd
    return {
        "mean": median + first,
        "sd": np.sqrt(second - first**2),
        "median": median,
        "lower": back(mu - half_width),
        "upper": back(mu + half_width),
    }
