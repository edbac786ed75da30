"""Predictions that are mixed over sets of parameters, and given in the readings' own units."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from envbayes.data.tables.transforms import BACK, Transform
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, normal_multiplier
from envbayes.models.calibration.data.bases import Basis
from envbayes.models.calibration.data.network import CalibrationData, transform_outputs
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.prediction.kriging import IndependentKriging, Kriging
from envbayes.models.calibration.prediction.persistent import PersistentKriging

RAW = "raw_model"  # the first model output, which stands beside every prediction
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


def build_kriging(
    readings: Readings, cov_params: np.ndarray, coefficients: np.ndarray | None = None
) -> Kriging:
    """The `Kriging` for the readings' form of residuals."""
    kind = PersistentKriging if readings.persistent else IndependentKriging
    return kind(readings, cov_params, coefficients)


@dataclass(frozen=True)
class Predictor:
    """Predictions that are mixed over sets of parameters.

    Attributes
    ----------
    data, basis
        What was fitted.
    krigings
        Yields a `Kriging` for each set. They are made one at a time, as each is large.
    n_krigings
        How many it yields.
    """

    data: CalibrationData
    basis: Basis
    krigings: Callable[[], Iterable[Kriging]]
    n_krigings: int = 1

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
        labelled = xr.DataArray(outputs, {"name": data.regressor_names, **coords})
        scaled = transform_outputs(labelled, len(data.output_names), data.options)
        moments = self.moments(places, times, scaled)
        columns = summary(moments, data.options.transform, prob)
        if data.output_names:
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
