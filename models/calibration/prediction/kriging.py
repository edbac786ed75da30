"""The readings' predictive distribution at any places and times."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.tables.transforms import BACK, Transform
from envbayes.inference.diagnostics.summary import Z
from envbayes.models.calibration.graph import kernels
from envbayes.models.calibration.graph.likelihood import Covariance, Readings, regressors
from envbayes.models.calibration.options import FIELD, RESIDUAL

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration

CHUNK = 2_000_000  # numbers in a working array
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class Kriging:
    """At one set of parameters. With no `coefficients`, they are estimated with their error."""

    def __init__(
        self,
        model: Calibration,
        readings: Readings,
        vector: np.ndarray,
        coefficients: np.ndarray | None = None,
    ) -> None:
        self.model, self.readings = model, readings
        self.covariance, flat = (
            Covariance(readings, vector),
            readings.design.reshape(len(readings.design), -1),
        )
        self.spread: np.ndarray | None = None
        if coefficients is None:
            weighted, self.response = self.covariance.solve(readings.design)
            self.spread = np.linalg.inv(weighted.reshape(flat.shape) @ flat.T)
            coefficients = self.spread @ weighted.reshape(flat.shape) @ readings.y.ravel()
        self.coefficients, self.residuals = coefficients, readings.residuals(coefficients)
        self.fields = self.covariance.solve(self.residuals[None])[1][0]

    def __call__(
        self,
        places: xr.Dataset,
        times: np.ndarray,
        outputs: np.ndarray,
        basis: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """(2, time, place): the mean and variance on the transformed scale."""
        rows = pd.Index(self.model.times).get_indexer(times)
        width = max(self.fields.size, len(times) * len(self.coefficients) // 4)
        found, size = np.empty((2, *outputs.shape[1:])), max(CHUNK // width, 1)
        for first in range(0, outputs.shape[2], size):
            at = slice(first, first + size)
            found[..., at] = self._chunk(places.isel(site=at), rows, outputs[..., at], *basis)
        return found

    def _chunk(
        self,
        places: xr.Dataset,
        rows: np.ndarray,
        outputs: np.ndarray,
        basis: np.ndarray,
        doubt: np.ndarray,
    ) -> np.ndarray:
        readings, covariance, sites = self.readings, self.covariance, self.readings.sites
        values, distances = covariance.values, sites.distances_to(places)
        same = (sites.ids[:, None] == places["site"].to_numpy().astype(str)) & (distances < 1e-6)
        # Each field at a place is a weighted sum of the sites' own, plus an independent part.
        weights, left = np.empty((len(self.fields), *distances.shape)), []
        for i, prior in enumerate(covariance.priors):
            reach, sill, nugget = (values[name][i] for name in FIELD)
            nugget += readings.jitter * sill
            shared = sill * sites.correlation(distances, reach)[0] + nugget * same
            weights[i] = prior @ shared
            left.append((sill + nugget - (weights[i] * shared).sum(axis=0)).clip(min=0))

        reach, sill, nuggets = (values[name] for name in RESIDUAL)
        shared = sill * sites.correlation(distances, reach[0])[0]
        noise = np.append(nuggets, nuggets[readings.types].mean())[sites.type_of(places)]
        designs = [sites.design(name, places).to_numpy() for name in self.model.basis.names]
        design = regressors(outputs, basis, designs)
        mean, variance = np.tensordot(self.coefficients, design, 1), basis**2 @ np.array(left)
        patterns = np.where(rows < 0, -1, readings.pattern[rows])
        for pattern in np.unique(patterns):
            at, local = patterns == pattern, np.zeros(distances.shape)
            if pattern >= 0:  # the residual is kriged from those of the sites that report then
                present, _, block = kernels.parts(readings.patterns, covariance.blocks, pattern)
                local[present] = block @ shared[present]
            own, functions = weights - local, basis[at]
            mean[at] += self.residuals[rows[at]] @ local
            mean[at] += functions @ np.einsum("is,isp->ip", self.fields, own)
            variance[at] += sill + noise - (local * shared).sum(axis=0)
            for i, j in combinations_with_replacement(range(len(own)), 2):
                both = (own[i] * (covariance.fields[i, :, j] @ own[j])).sum(axis=0)
                variance[at] += np.outer(functions[:, i] * functions[:, j] * (1 + (i != j)), both)
            if self.spread is not None:
                lever = design[:, at] - readings.design[:, rows[at]] @ local
                lever -= functions @ (self.response.swapaxes(0, 1) @ own).swapaxes(0, 1)
                variance[at] += (lever * np.tensordot(self.spread, lever, 1)).sum(axis=0)

        # Beyond the readings, the basis functions are themselves uncertain.
        parts = np.split(
            self.coefficients[len(outputs) :], np.cumsum([one.shape[1] for one in designs])
        )
        for i, (columns, part) in enumerate(zip(designs, parts, strict=False)):
            size = columns @ part + self.fields[i] @ weights[i]
            variance += np.outer(doubt[:, i], size**2 + left[i])
        return np.array([mean, variance])


def mixture(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The mean and variance over several sets of parameters."""
    count, centre, spread = 0, np.zeros(()), np.zeros(())
    for count, (mean, variance) in enumerate(parts, 1):
        step = mean - centre
        centre = centre + step / count
        spread = spread + variance + step * (mean - centre)
    return np.array([centre, spread / count])


def summary(moments: np.ndarray, transform: Transform) -> dict[str, np.ndarray]:
    """In the readings' units. The whole distribution is transformed back, and not just its mean."""
    centre, sd, back = moments[0], np.sqrt(moments[1]), BACK[transform]
    median, first, second = back(centre), 0, 0
    for node, weight in zip(NODES, WEIGHTS / WEIGHTS.sum(), strict=True):
        gap = back(centre + node * sd) - median
        first, second = first + weight * gap, second + weight * gap**2
    return {
        "mean": median + first,
        "sd": np.sqrt(second - first**2),
        "median": median,
        "lower": back(centre - Z * sd),
        "upper": back(centre + Z * sd),
    }
